//! Turns what a script returned or raised into a reply.
//!
//! Tables are read raw, so no Lua code runs once the script has ended.

use super::formats::number::{General, truncate};
use super::to_lua::COUNTED_FIELD;
use super::vm::{OUT_OF_MEMORY, Stack, Table, Value, View};
use crate::protocol::{Error, Protocol, Reply};

const MAX_DEPTH: usize = 1000;
/// The fields that make a table something other than an array. The first that fits counts.
const TAGS: [&str; 7] = ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"];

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
    let Value::Table(table) = stack.view(stack.top()) else { return None };
    let Value::String(text) = table.field("err") else { return None };
    let is_counted = table.field(COUNTED_FIELD) == Value::Boolean(true);
    Some(Failure { error: Error::new(until_nul(text)), is_counted })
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
    Writer { protocol, out, depth_left: MAX_DEPTH, has_hit_limit: false }
        .value(stack.view(stack.top()));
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
    fn value(&mut self, value: View) {
        match (value, self.protocol) {
            (Value::String(bytes), _) => self.out.bulk(bytes),
            (Value::Number(number), _) => self.out.integer(truncate(number)),
            (Value::Boolean(value), Protocol::Resp3) => self.out.boolean(value),
            (Value::Boolean(true), Protocol::Resp2) => self.out.integer(1),
            (Value::Table(table), _) => self.nested(table),
            _ => self.out.null(),
        }
    }

    fn nested(&mut self, table: Table) {
        self.has_hit_limit |= self.depth_left == 0;
        if self.has_hit_limit {
            return self.out.error(b"ERR reached lua stack limit");
        }
        self.depth_left -= 1;
        if !TAGS.into_iter().any(|tag| self.tagged(tag, table.field(tag))) {
            self.array(table);
        }
        self.depth_left += 1;
    }

    /// Writes the value of a field that names a reply type, if it is of the right kind.
    fn tagged(&mut self, tag: &str, value: View) -> bool {
        match (value, tag) {
            (Value::String(text), "err") => self.out.error(until_nul(text)),
            (Value::String(text), "ok") => self.out.simple(until_nul(text)),
            (Value::Number(number), "double") => self.out.double(number),
            (Value::String(digits), "big_number") => {
                let on_one_line =
                    digits.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte });
                self.out.big_number(&on_one_line.collect::<Vec<_>>());
            }
            (Value::Table(parts), "verbatim_string") => return self.verbatim(parts),
            (Value::Table(entries), "map" | "set") => self.entries(entries, tag == "map"),
            _ => return false,
        }
        true
    }

    fn verbatim(&mut self, parts: Table) -> bool {
        let Value::String(name) = parts.field("format") else { return false };
        let format = std::array::from_fn(|at| until_nul(name).get(at).copied().unwrap_or(b' '));
        let Value::String(text) = parts.field("string") else { return false };
        self.out.verbatim(format, text);
        true
    }

    fn entries(&mut self, table: Table, with_values: bool) {
        let len = table.entries().count();
        if with_values {
            self.out.map(len)
        } else {
            self.out.set(len)
        }
        for (key, value) in table.entries() {
            self.value(key);
            if with_values {
                self.value(value);
            }
            if self.out.is_overflowing() {
                break;
            }
        }
    }

    /// An array ends at its first nil.
    fn array(&mut self, table: Table) {
        let pending = self.out.begin_array();
        let mut len = 0;
        for item in (1..).map(|position| table.item(position)) {
            if matches!(item, Value::Nil) || self.out.is_overflowing() {
                break;
            }
            self.value(item);
            len += 1;
        }
        self.out.end_array(pending, len);
    }
}

/// Redis reads these texts as C strings.
pub fn until_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}
