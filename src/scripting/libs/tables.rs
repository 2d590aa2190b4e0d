//! Between Lua's tables and the documents of `cjson` and `cmsgpack`.

use smallvec::SmallVec;

use crate::scripting::formats::Builder;
use crate::scripting::vm::{Stack, Table, Value};

/// What a level of nesting may need on the Lua stack.
pub const SLOTS_PER_LEVEL: i32 = 4;
/// The first items or entries of a table wait on the stack, so that it can be made at once.
const MAX_WAITING: usize = 32;
/// Only the outer levels do that, which leaves the stack's room for nesting.
const MAX_WAITING_LEVELS: usize = 4;

/// A table that is being built.
#[derive(Clone, Copy)]
enum Open {
    /// So many items are on the stack.
    Items(usize),
    /// So many keys and values are.
    Entries(usize),
    /// The table itself is.
    Made,
}

/// Builds a decoded document on top of the stack.
pub struct Tables<'s, 'a> {
    stack: &'s mut Stack<'a>,
    push_null: fn(&mut Stack<'a>),
    open: SmallVec<[Open; 8]>,
}

impl<'s, 'a> Tables<'s, 'a> {
    pub fn new(stack: &'s mut Stack<'a>, push_null: fn(&mut Stack<'a>)) -> Self {
        Self { stack, push_null, open: SmallVec::new() }
    }

    #[inline]
    fn innermost(&mut self) -> &mut Open {
        self.open.last_mut().expect("a table is open")
    }

    /// Lets the value on top wait, unless it is the last that may.
    #[inline]
    fn wait(&mut self, open: Open) {
        *self.innermost() = open;
        if let Open::Items(MAX_WAITING) | Open::Entries(MAX_WAITING) = open {
            self.make(open);
            *self.innermost() = Open::Made;
        }
    }

    fn make(&mut self, open: Open) {
        match open {
            Open::Items(len) => self.stack.gather_items(len),
            Open::Entries(len) => self.stack.gather_entries(len),
            Open::Made => {}
        }
    }
}

impl Builder for Tables<'_, '_> {
    fn null(&mut self) {
        (self.push_null)(self.stack);
    }

    #[inline]
    fn boolean(&mut self, value: bool) {
        self.stack.push_boolean(value);
    }

    #[inline]
    fn number(&mut self, value: f64) {
        self.stack.push_number(value);
    }

    #[inline]
    fn string(&mut self, bytes: &[u8]) {
        self.stack.push_bytes(bytes);
    }

    fn open(&mut self) -> bool {
        if self.stack.is_exhausted() {
            return false;
        }
        if self.open.len() < MAX_WAITING_LEVELS
            && self.stack.reserve(2 * MAX_WAITING as i32 + SLOTS_PER_LEVEL)
        {
            self.open.push(Open::Items(0));
        } else if self.stack.reserve(SLOTS_PER_LEVEL) {
            self.stack.push_table(0, 0);
            self.open.push(Open::Made);
        } else {
            return false;
        }
        true
    }

    #[inline]
    fn add_item(&mut self, position: usize) {
        match self.innermost() {
            Open::Made => self.stack.pop_into_item(self.stack.top().below(1), position),
            _ => self.wait(Open::Items(position)),
        }
    }

    #[inline]
    fn add_entry(&mut self) -> bool {
        let waiting = match *self.innermost() {
            Open::Made => return self.stack.pop_into(self.stack.top().below(2)),
            Open::Items(len) | Open::Entries(len) => len,
        };
        let is_key = self.stack.value(self.stack.top().below(1)).is_key();
        self.wait(Open::Entries(waiting + 1));
        is_key
    }

    fn close(&mut self) {
        let open = self.open.pop().expect("a table is open");
        self.make(open);
    }
}

/// The keys of a table that has only positions in an array for keys.
pub struct Positions {
    pub count: usize,
    /// Zero for an empty table.
    pub last: usize,
}

impl Positions {
    pub fn of(table: Table) -> Option<Self> {
        table.entries().try_fold(Self { count: 0, last: 0 }, |seen, (key, _)| match key {
            Value::Number(key) if key >= 1.0 && f64::from(key as i32) == key => {
                Some(Self { count: seen.count + 1, last: seen.last.max(key as usize) })
            }
            _ => None,
        })
    }
}
