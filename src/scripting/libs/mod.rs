//! The libraries that scripts have beyond stock Lua's.

mod arguments;
mod bit;
mod cjson;
mod cmsgpack;
mod random;
mod redis;
mod registration;
mod structs;

pub use self::arguments::Arguments;
pub use self::cjson::reset_settings as reset_json_settings;
pub use self::random::Random;
use super::formats::Builder;
use super::vm::{Handle, Native, Slot, Stack, Value};

/// What a level of nesting may need on the Lua stack.
const SLOTS_PER_LEVEL: i32 = 4;

/// Adds every library to the globals, and returns the settings of the shared `cjson`.
pub fn install(stack: &mut Stack) -> Handle {
    let globals = stack.push_globals();
    stack.set_field(globals, "redis", redis::push_library);
    stack.set_field(globals, "cmsgpack", cmsgpack::push_library);
    stack.set_field(globals, "struct", |stack| _ = push_functions(stack, structs::FUNCTIONS));
    stack.set_field(globals, "bit", |stack| _ = push_functions(stack, bit::FUNCTIONS));
    stack.push_field(globals, "math");
    add_functions(stack, stack.top(), random::FUNCTIONS);
    let json_settings = stack.push_table(0, 0);
    stack.set_field(globals, "cjson", |stack| cjson::push_library(stack, json_settings));
    stack.keep(json_settings)
}

pub fn add_functions(stack: &mut Stack, table: Slot, functions: &[(&str, Native)]) {
    for &(name, function) in functions {
        stack.set_field(table, name, |stack| stack.push_native(function, None));
    }
}

fn push_functions(stack: &mut Stack, functions: &[(&str, Native)]) -> Slot {
    let table = stack.push_table(0, functions.len());
    add_functions(stack, table, functions);
    table
}

fn set_text(stack: &mut Stack, table: Slot, name: &str, text: &str) {
    stack.set_field(table, name, |stack| stack.push_bytes(text.as_bytes()));
}

/// Builds a decoded document on top of the stack.
struct Tables<'s, 'a> {
    stack: &'s mut Stack<'a>,
    push_null: fn(&mut Stack<'a>),
}

impl Builder for Tables<'_, '_> {
    fn null(&mut self) {
        (self.push_null)(self.stack);
    }

    fn boolean(&mut self, value: bool) {
        self.stack.push_boolean(value);
    }

    fn number(&mut self, value: f64) {
        self.stack.push_number(value);
    }

    fn string(&mut self, bytes: &[u8]) {
        self.stack.push_bytes(bytes);
    }

    fn open(&mut self) -> bool {
        let has_room = !self.stack.is_exhausted() && self.stack.reserve(SLOTS_PER_LEVEL);
        if has_room {
            self.stack.push_table(0, 0);
        }
        has_room
    }

    fn add_item(&mut self, position: usize) {
        self.stack.pop_into_item(self.stack.top().below(1), position);
    }

    fn add_entry(&mut self) -> bool {
        self.stack.pop_into(self.stack.top().below(2))
    }
}

/// How the keys of a table look to an encoder.
struct Census {
    entries: usize,
    /// The largest key, if all of them are positions in an array.
    last_position: Option<usize>,
}

impl Census {
    fn of(stack: &mut Stack, table: Slot) -> Self {
        let mut census = Self { entries: 0, last_position: Some(0) };
        let Ok(()) = stack.for_each::<std::convert::Infallible>(table, |stack, key, _| {
            census.entries += 1;
            census.last_position = census.last_position.and_then(|last| match stack.value(key) {
                Value::Number(key) if key >= 1.0 && f64::from(key as i32) == key => {
                    Some(last.max(key as usize))
                }
                _ => None,
            });
            Ok(())
        });
        census
    }
}
