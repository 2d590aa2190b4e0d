//! Checks that run before stock functions, and the few functions that are replaced outright.
//!
//! They keep from stock Lua the arguments that it mishandles.

use super::host::Host;
use super::libs::Arguments;
use super::vm::{Guard, Raise, Returns, Stack, Value};

/// Lua's limit on the values in one C function's frame.
const MAX_RESULTS: i64 = 8000;
/// The stock matcher recurses on the C stack, without a limit, once for each of these in a pattern.
const RECURSING_PATTERN_ITEMS: &[u8] = b"?*+-()";
const MAX_PATTERN_DEPTH: usize = 5000;

/// The library, the function, and its guard.
pub const GUARDS: &[(&str, &str, Guard)] = &[
    ("_G", "collectgarbage", retunes_collector),
    ("_G", "unpack", unpacks),
    ("string", "find", finds),
    ("string", "gfind", matches_pattern),
    ("string", "gmatch", matches_pattern),
    ("string", "gsub", matches_pattern),
    ("string", "match", matches_pattern),
];

fn retunes_collector(stack: &mut Stack) -> Result<(), Raise> {
    stack.note_retuning();
    Ok(())
}

/// The stock function counts its results in an `int` that can overflow (CVE-2025-46817).
fn unpacks(stack: &mut Stack) -> Result<(), Raise> {
    let table = stack.table(1)?;
    let first = stack.optional_int(2)?.unwrap_or(1);
    let last = stack.optional_int(3)?.unwrap_or_else(|| stack.length(table) as i32);
    if i64::from(last) - i64::from(first) >= MAX_RESULTS || last == i32::MAX {
        return Err(Raise::message("too many results to unpack"));
    }
    Ok(())
}

fn finds(stack: &mut Stack) -> Result<(), Raise> {
    let is_plain = !matches!(stack.argument(4), Value::Absent | Value::Nil | Value::Boolean(false));
    if is_plain { Ok(()) } else { matches_pattern(stack) }
}

fn matches_pattern(stack: &mut Stack) -> Result<(), Raise> {
    if let Value::String(pattern) = stack.argument(2)
        && pattern.len() > MAX_PATTERN_DEPTH
        && pattern.iter().filter(|byte| RECURSING_PATTERN_ITEMS.contains(byte)).count()
            > MAX_PATTERN_DEPTH
    {
        return Err(Raise::message("pattern too complex"));
    }
    Ok(())
}

/// The stock function lacks the precautions of [`Stack::compile`].
pub fn loadstring(stack: &mut Stack, _: &mut dyn Host) -> Returns {
    let source = stack.string(1)?;
    let name = if stack.is_omitted(2) { source } else { stack.string(2)? };
    stack.push_nil();
    Ok(if stack.compile(source, name) { 1 } else { 2 })
}

pub fn seal(stack: &mut Stack, _: &mut dyn Host) -> Returns {
    let table = stack.table(1)?;
    stack.seal(table);
    stack.push_copy(table);
    Ok(1)
}

pub fn refuse_read(stack: &mut Stack, _: &mut dyn Host) -> Returns {
    let Ok(name) = stack.string(2) else {
        return Err(Raise::message(
            "Second argument to luaProtectedTableError must be a string or number",
        ));
    };
    let name = String::from_utf8_lossy(name);
    Err(Raise::message(format!("Script attempted to access nonexistent global variable '{name}'")))
}

pub fn is_stopping(stack: &mut Stack, host: &mut dyn Host) -> Returns {
    stack.push_boolean(host.must_stop());
    Ok(1)
}
