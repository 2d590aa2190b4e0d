//! The libraries that scripts have beyond stock Lua's.

mod arguments;
mod bit;
mod cjson;
mod cmsgpack;
mod random;
mod redis;
mod registration;
mod structs;
mod tables;

pub use self::arguments::Arguments;
pub use self::cjson::reset_settings as reset_json_settings;
pub use self::random::Random;
use super::vm::{Handle, Native, Slot, Stack};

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
