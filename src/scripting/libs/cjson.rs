//! `cjson`: JSON, with the interface and the settings of Lua CJSON 2.1.
//!
//! The functions of one instance share a private table of the settings that were changed.

use super::tables::{Positions, Tables};
use super::{Arguments, set_text};
use crate::scripting::formats::json::{self, Leniency};
use crate::scripting::formats::number::General;
use crate::scripting::host::Host;
use crate::scripting::vm::{Handle, Native, Raise, Returns, Slot, Stack, Table, Value, View};

/// However far a script raises its setting, the encoder recurses no deeper than this. An object
/// counts twice. That is what Lua's stack allows the encoder in Redis.
const MAX_NESTING: usize = 8000;

const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode),
    ("decode", decode),
    ("new", new),
    ("encode_sparse_array", |stack, _| {
        configure(stack, &[SPARSE_CONVERT, SPARSE_RATIO, SPARSE_SAFE])
    }),
    ("encode_max_depth", |stack, _| configure(stack, &[ENCODE_DEPTH])),
    ("decode_max_depth", |stack, _| configure(stack, &[DECODE_DEPTH])),
    ("encode_number_precision", |stack, _| configure(stack, &[PRECISION])),
    ("encode_keep_buffer", |stack, _| configure(stack, &[KEEP_BUFFER])),
    ("encode_invalid_numbers", |stack, _| configure(stack, &[ENCODE_ODD_NUMBERS])),
    ("decode_invalid_numbers", |stack, _| configure(stack, &[DECODE_ODD_NUMBERS])),
];

#[derive(Clone, Copy)]
enum Domain {
    Integer {
        min: i32,
        max: i32,
    },
    /// An index into these words. A boolean stands for one of the first two.
    Choice(&'static [&'static str]),
}

#[derive(Clone, Copy)]
struct Setting {
    position: usize,
    default: usize,
    domain: Domain,
}

const SWITCH: Domain = Domain::Choice(&["off", "on"]);
const COUNT: Domain = Domain::Integer { min: 0, max: i32::MAX };
const DEPTH: Domain = Domain::Integer { min: 1, max: i32::MAX };

const SPARSE_CONVERT: Setting = Setting { position: 1, default: 0, domain: SWITCH };
const SPARSE_RATIO: Setting = Setting { position: 2, default: 2, domain: COUNT };
const SPARSE_SAFE: Setting = Setting { position: 3, default: 10, domain: COUNT };
const ENCODE_DEPTH: Setting = Setting { position: 4, default: 1000, domain: DEPTH };
const DECODE_DEPTH: Setting = Setting { position: 5, default: 1000, domain: DEPTH };
const PRECISION: Setting =
    Setting { position: 6, default: 14, domain: Domain::Integer { min: 1, max: 14 } };
const ENCODE_ODD_NUMBERS: Setting =
    Setting { position: 7, default: 0, domain: Domain::Choice(&["off", "on", "null"]) };
const DECODE_ODD_NUMBERS: Setting = Setting { position: 8, default: 1, domain: SWITCH };
/// Only reported back: no buffer outlives a call.
const KEEP_BUFFER: Setting = Setting { position: 9, default: 1, domain: SWITCH };

impl Setting {
    #[inline]
    fn get(self, settings: Table) -> usize {
        match settings.item(self.position) {
            Value::Number(value) => value as usize,
            _ => self.default,
        }
    }

    fn parse(self, stack: &mut Stack, number: usize) -> Result<usize, Raise> {
        match (self.domain, stack.argument(number)) {
            (Domain::Integer { min, max }, _) => match stack.int(number)? {
                value if (min..=max).contains(&value) => Ok(value as usize),
                _ => Err(Raise::argument(1, format!("expected integer between {min} and {max}"))),
            },
            (Domain::Choice(_), Value::Boolean(is_on)) => Ok(is_on.into()),
            (Domain::Choice(words), _) => {
                let word = String::from_utf8_lossy(stack.string(number)?);
                words
                    .iter()
                    .position(|&known| known == word)
                    .ok_or_else(|| Raise::argument(number, format!("invalid option '{word}'")))
            }
        }
    }
}

pub fn push_library(stack: &mut Stack, settings: Slot) {
    let library = stack.push_table(0, FUNCTIONS.len());
    for &(name, function) in FUNCTIONS {
        stack.set_field(library, name, |stack| stack.push_native(function, Some(settings)));
    }
    stack.set_field(library, "null", Stack::push_null);
    set_text(stack, library, "_NAME", "cjson");
    set_text(stack, library, "_VERSION", "2.1.0");
}

pub fn reset_settings(stack: &mut Stack, settings: Handle) {
    let settings = stack.push_kept(settings);
    for position in SPARSE_CONVERT.position..=KEEP_BUFFER.position {
        stack.push_nil();
        stack.pop_into_item(settings, position);
    }
    stack.pop(1);
}

fn new(stack: &mut Stack, _: &mut dyn Host) -> Returns {
    let settings = stack.push_table(0, 0);
    push_library(stack, settings);
    Ok(1)
}

/// Changes the settings that have an argument, and returns them all.
fn configure(stack: &mut Stack, settings: &[Setting]) -> Returns {
    if stack.argument_count() > settings.len() {
        return Err(Raise::argument(settings.len() + 1, "found too many arguments"));
    }
    let table = stack.push_data();
    for (number, &setting) in (1..).zip(settings) {
        if !stack.is_omitted(number) {
            let value = setting.parse(stack, number)?;
            stack.note_retuning();
            stack.push_number(value as f64);
            stack.pop_into_item(table, setting.position);
        }
        match (setting.domain, setting.get(stack.view_table(table))) {
            (Domain::Integer { .. }, value) => stack.push_number(value as f64),
            (Domain::Choice(_), choice @ ..2) => stack.push_boolean(choice == 1),
            (Domain::Choice(words), choice) => stack.push_bytes(words[choice].as_bytes()),
        }
    }
    Ok(settings.len())
}

fn only_argument(stack: &Stack) -> Result<Slot, Raise> {
    stack
        .argument_slot(1)
        .filter(|_| stack.argument_count() == 1)
        .ok_or(Raise::argument(1, "expected 1 argument"))
}

fn decode(stack: &mut Stack, _: &mut dyn Host) -> Returns {
    only_argument(stack)?;
    let text = stack.string(1)?;
    let settings = stack.push_data();
    let settings = stack.view_table(settings);
    let leniency = Leniency {
        max_depth: DECODE_DEPTH.get(settings),
        allows_odd_numbers: DECODE_ODD_NUMBERS.get(settings) == 1,
    };
    json::decode(text, leniency, &mut Tables::new(stack, Stack::push_null))
        .map_err(Raise::message)?;
    Ok(1)
}

fn encode(stack: &mut Stack, _: &mut dyn Host) -> Returns {
    let value = only_argument(stack)?;
    let settings = stack.push_data();
    let settings = stack.view_table(settings);
    let mut encoder = Encoder {
        out: Vec::with_capacity(1024),
        stack,
        settings,
        max_depth: ENCODE_DEPTH.get(settings),
        open_objects: 0,
        digits: PRECISION.get(settings),
    };
    encoder.value(stack.view(value), 0)?;
    let text = encoder.out;
    stack.push_bytes(&text);
    Ok(1)
}

struct Encoder<'s> {
    out: Vec<u8>,
    stack: &'s Stack<'s>,
    settings: Table<'s>,
    max_depth: usize,
    open_objects: usize,
    digits: usize,
}

impl Encoder<'_> {
    #[inline]
    fn value(&mut self, value: View, depth: usize) -> Result<(), Raise> {
        match value {
            Value::String(bytes) => json::encode_string(&mut self.out, bytes),
            Value::Number(number) => self.number(number)?,
            Value::Boolean(value) => {
                self.out.extend_from_slice(if value { b"true" } else { b"false" })
            }
            Value::Nil | Value::Null => self.out.extend_from_slice(b"null"),
            Value::Table(table) => self.table(table, depth + 1)?,
            other => return Err(unfit(other.type_name(), "type not supported")),
        }
        // Tables that share their parts can describe far more text than they occupy.
        if self.stack.has_room_for(self.out.len()) { Ok(()) } else { Err(Raise::Memory) }
    }

    fn number(&mut self, mut value: f64) -> Result<(), Raise> {
        if !value.is_finite() {
            match ENCODE_ODD_NUMBERS.get(self.settings) {
                0 => return Err(unfit("number", "must not be NaN or Inf")),
                1 if value.is_nan() => value = value.abs(),
                1 => {}
                _ => {
                    self.out.extend_from_slice(b"null");
                    return Ok(());
                }
            }
        }
        let number = General { value, digits: self.digits };
        number.write(&mut self.out).expect("a vector takes every write");
        Ok(())
    }

    fn table(&mut self, table: Table, depth: usize) -> Result<(), Raise> {
        if depth > self.max_depth || depth + self.open_objects > MAX_NESTING {
            return Err(Raise::message(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let Some(len) = self.array_len(table)? else {
            return self.object(table, depth);
        };
        for position in 1..=len {
            self.out.push(if position == 1 { b'[' } else { b',' });
            self.value(table.item(position), depth)?;
        }
        self.out.push(b']');
        Ok(())
    }

    /// An empty table is an object.
    fn array_len(&self, table: Table) -> Result<Option<usize>, Raise> {
        let Some(Positions { count, last: len @ 1.. }) = Positions::of(table) else {
            return Ok(None);
        };
        let is_too_sparse = len > count && {
            let ratio = SPARSE_RATIO.get(self.settings);
            ratio > 0 && len > count.saturating_mul(ratio) && len > SPARSE_SAFE.get(self.settings)
        };
        if is_too_sparse && SPARSE_CONVERT.get(self.settings) == 0 {
            return Err(unfit("table", "excessively sparse array"));
        }
        Ok((!is_too_sparse).then_some(len))
    }

    fn object(&mut self, table: Table, depth: usize) -> Result<(), Raise> {
        self.out.push(b'{');
        self.open_objects += 1;
        let start = self.out.len();
        for (key, value) in table.entries() {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match key {
                Value::String(name) => json::encode_string(&mut self.out, name),
                Value::Number(number) => {
                    self.out.push(b'"');
                    self.number(number)?;
                    self.out.push(b'"');
                }
                other => {
                    return Err(unfit(other.type_name(), "table key must be a number or string"));
                }
            }
            self.out.push(b':');
            self.value(value, depth)?;
        }
        self.open_objects -= 1;
        self.out.push(b'}');
        Ok(())
    }
}

fn unfit(type_name: &str, reason: &str) -> Raise {
    Raise::message(format!("Cannot serialise {type_name}: {reason}"))
}
