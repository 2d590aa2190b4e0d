//! `cmsgpack`: MessagePack, with the interface of lua-cmsgpack 0.4.

use super::tables::{Positions, SLOTS_PER_LEVEL, Tables};
use super::{Arguments, push_functions, set_text};
use crate::scripting::formats::msgpack;
use crate::scripting::host::Host;
use crate::scripting::vm::{Native, Raise, Returns, Stack, Table, Value, View};

/// Tables nested more deeply are packed as nil, which is also what ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;

const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |stack, _| unpack_from(stack, 0, 0)),
    ("unpack_one", |stack, _| unpack_from(stack, stack.optional_int(2)?.unwrap_or(0), 1)),
    ("unpack_limit", |stack, _| {
        let limit = stack.int(2)?;
        unpack_from(stack, stack.optional_int(3)?.unwrap_or(0), limit)
    }),
];

pub fn push_library(stack: &mut Stack) {
    let library = push_functions(stack, FUNCTIONS);
    set_text(stack, library, "_NAME", "cmsgpack");
    set_text(stack, library, "_VERSION", "lua-cmsgpack 0.4.0");
}

fn pack(stack: &mut Stack, _: &mut dyn Host) -> Returns {
    if stack.argument_count() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    let mut out = Vec::with_capacity(256);
    for number in 1..=stack.argument_count() {
        let value = stack.view(stack.argument_slot(number).expect("a counted argument"));
        put_value(&mut out, stack, value, 0)?;
    }
    stack.push_bytes(&out);
    Ok(1)
}

fn put_value(out: &mut Vec<u8>, stack: &Stack, value: View, depth: usize) -> Result<(), Raise> {
    match value {
        Value::String(bytes) => msgpack::put_string(out, bytes),
        Value::Number(number) => msgpack::put_number(out, number),
        Value::Boolean(value) => msgpack::put_boolean(out, value),
        Value::Table(table) if depth < MAX_PACKED_DEPTH => put_table(out, stack, table, depth + 1)?,
        _ => out.push(msgpack::NIL),
    }
    if stack.has_room_for(out.len()) { Ok(()) } else { Err(Raise::Memory) }
}

fn put_table(out: &mut Vec<u8>, stack: &Stack, table: Table, depth: usize) -> Result<(), Raise> {
    if let Some(Positions { count, last }) = Positions::of(table)
        && count == last
    {
        msgpack::put_array_header(out, last);
        return (1..=last).try_for_each(|at| put_value(out, stack, table.item(at), depth));
    }
    msgpack::put_map_header(out, table.entries().count());
    table.entries().try_for_each(|(key, value)| {
        put_value(out, stack, key, depth)?;
        put_value(out, stack, value, depth)
    })
}

/// Returns the next offset, or -1 at the end, and up to `limit` values. With both `offset` and
/// `limit` zero it returns every value, and no offset.
fn unpack_from(stack: &mut Stack, offset: i32, limit: i32) -> Returns {
    let input = stack.string(1)?;
    let len = input.len();
    let (Ok(start), Ok(limit)) = (usize::try_from(offset), usize::try_from(limit)) else {
        return Err(Raise::message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )));
    };
    let mut rest = input.get(start..).ok_or_else(|| {
        Raise::message(format!("Start offset {start} greater than input length {len}."))
    })?;
    let wants_all = start == 0 && limit == 0;
    stack.push_nil();
    let next_offset = stack.top();
    let mut count = 0;
    while !rest.is_empty() && (wants_all || count < limit) {
        if !stack.reserve(SLOTS_PER_LEVEL) {
            return Err(Raise::message(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            ));
        }
        msgpack::decode(&mut rest, &mut Tables::new(stack, Stack::push_nil))
            .map_err(|problem| Raise::message(problem.to_string()))?;
        count += 1;
    }
    stack.push_number(if rest.is_empty() { -1.0 } else { (len - rest.len()) as f64 });
    stack.pop_onto(next_offset);
    Ok(count + usize::from(!wants_all))
}
