//! Turns what a script returned or raised into a reply.
//!
//! Tables are read raw, so no Lua code runs once the script has ended.

use std::convert::Infallible;

use super::formats::number::{General, truncate};
use super::to_lua::COUNTED_FIELD;
use super::vm::{OUT_OF_MEMORY, Slot, Stack, Value};
use crate::protocol::{Error, Protocol, Reply};

const MAX_DEPTH: usize = 1000;
const SLOTS_PER_LEVEL: i32 = 8;

/// An error that ends a script.
pub struct Failure {
    pub error: Error,
    /// Whether it came from a command, and so is in the statistics already.
    pub is_counted: bool,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, is_counted: false }
    }
}

/// The error that the value on top stands for, if it is a table such as `redis.error_reply` makes.
#[inline]
pub fn returned_failure(stack: &mut Stack) -> Option<Failure> {
    let Value::Table(table) = stack.peek() else { return None };
    let failure = match stack.push_field(table, "err") {
        Value::String(text) => Some(Error::new(until_nul(text))),
        _ => None,
    }
    .map(|error| Failure {
        error,
        is_counted: stack.push_field(table, COUNTED_FIELD) == Value::Boolean(true),
    });
    stack.pop_to(table);
    failure
}

/// The error for the value on top, which was raised.
pub fn raised_failure(stack: &mut Stack) -> Failure {
    returned_failure(stack).unwrap_or_else(|| {
        Failure::from(match stack.peek() {
            Value::String(OUT_OF_MEMORY) => {
                Error::fixed("ERR not enough memory: Lua may use no more than 'script-max-memory'")
            }
            Value::String(text) => Error::quoting("ERR ", until_nul(text), ""),
            Value::Number(number) => Error::other(General::lua(number)),
            Value::Boolean(value) => Error::other(value),
            Value::Table(_) => Error::other("unknown error"),
            other => Error::other(other.type_name()),
        })
    })
}

/// Writes the value on top. `protocol` is the script's, which decides what booleans mean.
#[inline]
pub fn write_result(stack: &mut Stack, protocol: Protocol, out: &mut dyn Reply) {
    Writer { protocol, out, depth_left: MAX_DEPTH, has_hit_limit: false }.value(stack, stack.top());
}

struct Writer<'o> {
    protocol: Protocol,
    out: &'o mut dyn Reply,
    depth_left: usize,
    /// From then on no table is entered: a cycle with two branches would otherwise never end.
    has_hit_limit: bool,
}

impl Writer<'_> {
    #[inline]
    fn value(&mut self, stack: &mut Stack, slot: Slot) {
        match (stack.value(slot), self.protocol) {
            (Value::String(bytes), _) => self.out.bulk(bytes),
            (Value::Number(number), _) => self.out.integer(truncate(number)),
            (Value::Boolean(value), Protocol::Resp3) => self.out.boolean(value),
            (Value::Boolean(true), Protocol::Resp2) => self.out.integer(1),
            (Value::Table(table), _) => self.nested(stack, table),
            _ => self.out.null(),
        }
    }

    fn nested(&mut self, stack: &mut Stack, table: Slot) {
        self.has_hit_limit |= self.depth_left == 0 || !stack.reserve(SLOTS_PER_LEVEL);
        if self.has_hit_limit {
            return self.out.error(b"ERR reached lua stack limit");
        }
        let top = stack.top();
        self.depth_left -= 1;
        if !self.tagged(stack, table) {
            self.array(stack, table);
        }
        self.depth_left += 1;
        stack.pop_to(top);
    }

    /// Writes a table that has one of the fields that name a reply type.
    fn tagged(&mut self, stack: &mut Stack, table: Slot) -> bool {
        let top = stack.top();
        ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"].into_iter().any(
            |tag| {
                stack.pop_to(top);
                match (stack.push_field(table, tag), tag) {
                    (Value::Nil, _) => return false,
                    (Value::String(text), "err") => self.out.error(until_nul(text)),
                    (Value::String(text), "ok") => self.out.simple(until_nul(text)),
                    (Value::Number(number), "double") => self.out.double(number),
                    (Value::String(digits), "big_number") => {
                        let on_one_line = digits
                            .iter()
                            .map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte });
                        self.out.big_number(&on_one_line.collect::<Vec<_>>());
                    }
                    (Value::Table(parts), "verbatim_string") => return self.verbatim(stack, parts),
                    (Value::Table(entries), "map" | "set") => {
                        self.entries(stack, entries, tag == "map")
                    }
                    _ => return false,
                }
                true
            },
        )
    }

    fn verbatim(&mut self, stack: &mut Stack, parts: Slot) -> bool {
        let Value::String(name) = stack.push_field(parts, "format") else { return false };
        let format = std::array::from_fn(|at| until_nul(name).get(at).copied().unwrap_or(b' '));
        let Value::String(text) = stack.push_field(parts, "string") else { return false };
        self.out.verbatim(format, text);
        true
    }

    fn entries(&mut self, stack: &mut Stack, table: Slot, with_values: bool) {
        let mut len = 0;
        let Ok(()) = stack.for_each::<Infallible>(table, |_, _, _| {
            len += 1;
            Ok(())
        });
        if with_values {
            self.out.map(len)
        } else {
            self.out.set(len)
        }
        _ = stack.for_each(table, |stack, key, value| {
            self.value(stack, key);
            if with_values {
                self.value(stack, value);
            }
            if self.out.is_overflowing() { Err(()) } else { Ok(()) }
        });
    }

    /// An array ends at its first nil.
    fn array(&mut self, stack: &mut Stack, table: Slot) {
        let pending = self.out.begin_array();
        let mut len = 0;
        while stack.push_item(table, len + 1) != Value::Nil && !self.out.is_overflowing() {
            self.value(stack, stack.top());
            stack.pop(1);
            len += 1;
        }
        self.out.end_array(pending, len);
    }
}

/// Redis reads these texts as C strings.
pub fn until_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}
