//! A reply sink that builds a Lua value on top of the stack.

use smallvec::SmallVec;

use super::vm::{Slot, Stack};
use crate::protocol::number::DoubleText;
use crate::protocol::{Pending, Protocol, Reply};

/// Marks an error that the statistics have seen, so that it is not counted again as the script's.
pub const COUNTED_FIELD: &str = "ignore_error_stats_update";

/// A table, a key, and a value that is two tables deep.
const SLOTS_PER_LEVEL: i32 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Array,
    Set,
    Map,
}

/// A table that is being filled.
struct Open {
    table: Slot,
    shape: Shape,
    filled: usize,
    /// Keys and values count separately.
    expected: usize,
}

pub struct ToLua<'s, 'a> {
    stack: &'s mut Stack<'a>,
    protocol: Protocol,
    /// The top of the stack before the reply.
    base: Slot,
    open: SmallVec<[Open; 4]>,
}

impl<'s, 'a> ToLua<'s, 'a> {
    #[inline]
    pub fn new(stack: &'s mut Stack<'a>, protocol: Protocol) -> Self {
        Self { base: stack.top(), stack, protocol, open: SmallVec::new() }
    }

    /// Once the reply has proved too large, all of it is thrown away as it arrives.
    #[inline]
    fn is_abandoned(&mut self) -> bool {
        let is_abandoned = self.stack.is_exhausted();
        if is_abandoned {
            self.open.clear();
            self.stack.pop_to(self.base);
        }
        is_abandoned
    }

    fn open(&mut self, shape: Shape, len: usize, expected: usize) {
        if !self.stack.reserve(SLOTS_PER_LEVEL) {
            self.stack.exhaust();
        }
        if !self.is_abandoned() {
            let (numbered, named) = if shape == Shape::Array { (len, 0) } else { (0, len) };
            let table = self.stack.push_table(numbered, named);
            self.open.push(Open { table, shape, filled: 0, expected });
        }
    }

    /// Files the value on top into its table, and that into its own if it is now full.
    #[inline]
    fn place(&mut self) {
        while !self.is_abandoned()
            && let Some(open) = self.open.last_mut()
        {
            open.filled += 1;
            match open.shape {
                Shape::Array => self.stack.pop_into_item(open.table, open.filled),
                Shape::Set => {
                    self.stack.push_boolean(true);
                    self.stack.pop_into(open.table);
                }
                Shape::Map if open.filled % 2 == 0 => _ = self.stack.pop_into(open.table),
                Shape::Map => {}
            }
            if open.filled < open.expected {
                return;
            }
            self.close();
        }
    }

    fn begin(&mut self, shape: Shape, len: usize) {
        let shape = match (self.protocol, shape) {
            (Protocol::Resp2, Shape::Map) => return self.begin(Shape::Array, len * 2),
            (Protocol::Resp2, _) => Shape::Array,
            (Protocol::Resp3, shape) => shape,
        };
        self.open(shape, len, if shape == Shape::Map { len * 2 } else { len });
        if len == 0 {
            self.close();
            self.place();
        }
    }

    /// Leaves the innermost open table on top, as the value that it stands for.
    fn close(&mut self) {
        let Some(Open { table, shape, .. }) = self.open.pop() else { return };
        let field = match shape {
            Shape::Array => return,
            Shape::Set => "set",
            Shape::Map => "map",
        };
        push_wrapped(self.stack, field, |stack| stack.push_copy(table));
        self.stack.pop_onto(table);
    }

    #[inline]
    fn wrapped(&mut self, field: &str, push: impl FnOnce(&mut Stack)) {
        push_wrapped(self.stack, field, push);
        self.place();
    }
}

/// Pushes `{field = value}`.
#[inline]
pub fn push_wrapped(stack: &mut Stack, field: &str, push_value: impl FnOnce(&mut Stack)) -> Slot {
    let table = stack.push_table(0, 1);
    stack.set_field(table, field, push_value);
    table
}

/// Pushes the table for a command's error.
pub fn push_counted_error(stack: &mut Stack, text: &[u8]) {
    let table = push_wrapped(stack, "err", |stack| stack.push_bytes(text));
    stack.set_field(table, COUNTED_FIELD, |stack| stack.push_boolean(true));
}

impl Reply for ToLua<'_, '_> {
    fn protocol(&self) -> Protocol {
        self.protocol
    }

    fn simple(&mut self, text: &[u8]) {
        self.wrapped("ok", |stack| stack.push_bytes(text));
    }

    fn error(&mut self, text: &[u8]) {
        self.wrapped("err", |stack| stack.push_bytes(text));
    }

    fn integer(&mut self, value: i64) {
        self.stack.push_number(value as f64);
        self.place();
    }

    fn bulk(&mut self, bytes: &[u8]) {
        self.stack.push_bytes(bytes);
        self.place();
    }

    fn null(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.stack.push_boolean(false),
            Protocol::Resp3 => self.stack.push_nil(),
        }
        self.place();
    }

    fn null_array(&mut self) {
        self.null();
    }

    fn double(&mut self, value: f64) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(DoubleText::new(value).as_bytes()),
            Protocol::Resp3 => self.wrapped("double", |stack| stack.push_number(value)),
        }
    }

    fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.stack.push_number(value.into()),
            Protocol::Resp3 => self.stack.push_boolean(value),
        }
        self.place();
    }

    fn big_number(&mut self, digits: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(digits),
            Protocol::Resp3 => self.wrapped("big_number", |stack| stack.push_bytes(digits)),
        }
    }

    fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.wrapped("verbatim_string", |stack| {
                let table = push_wrapped(stack, "string", |stack| stack.push_bytes(text));
                stack.set_field(table, "format", |stack| stack.push_bytes(&format));
            }),
        }
    }

    fn array(&mut self, len: usize) {
        self.begin(Shape::Array, len);
    }

    fn set(&mut self, len: usize) {
        self.begin(Shape::Set, len);
    }

    fn map(&mut self, len: usize) {
        self.begin(Shape::Map, len);
    }

    fn begin_array(&mut self) -> Pending {
        self.open(Shape::Array, 0, usize::MAX);
        Pending(0)
    }

    fn end_array(&mut self, _: Pending, _: usize) {
        self.close();
        self.place();
    }

    fn is_overflowing(&mut self) -> bool {
        self.stack.is_exhausted()
    }
}
