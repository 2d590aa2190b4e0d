//! MessagePack as Redis's `cmsgpack` knows it: without the binary and extension types.

use super::Builder;
use super::number::truncate;

pub const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT: u8 = 0xca;
const DOUBLE: u8 = 0xcb;
/// Each of these starts a run of tags whose payloads double in width.
const UNSIGNED_8: u8 = 0xcc;
const SIGNED_8: u8 = 0xd0;
const STRING_8: u8 = 0xd9;
const ARRAY_16: u8 = 0xdc;
const MAP_16: u8 = 0xde;
/// Each of these has a small length in its low bits.
const SHORT_MAP: u8 = 0x80;
const SHORT_ARRAY: u8 = 0x90;
const SHORT_STRING: u8 = 0xa0;

const MAX_DEPTH: usize = 4000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("Missing bytes in input.")]
    Truncated,
    #[error("Bad data format in input.")]
    UnknownTag,
    #[error("table index is nil or NaN")]
    BadKey,
    #[error("stack overflow (the data is nested too deeply)")]
    TooDeep,
}

pub fn put_boolean(out: &mut Vec<u8>, value: bool) {
    out.push(if value { TRUE } else { FALSE });
}

/// Uses the smallest form that loses nothing.
pub fn put_number(out: &mut Vec<u8>, value: f64) {
    let integer = truncate(value);
    if integer as f64 == value {
        put_integer(out, integer);
    } else if f64::from(value as f32) == value {
        put_tagged(out, FLOAT, (value as f32).to_bits().into(), 4);
    } else {
        put_tagged(out, DOUBLE, value.to_bits(), 8);
    }
}

pub fn put_string(out: &mut Vec<u8>, bytes: &[u8]) {
    match bytes.len() {
        len @ ..32 => out.push(SHORT_STRING | len as u8),
        len => put_unsigned(out, STRING_8, 0, len as u64),
    }
    out.extend_from_slice(bytes);
}

pub fn put_array_header(out: &mut Vec<u8>, len: usize) {
    if len < 16 {
        out.push(SHORT_ARRAY | len as u8)
    } else {
        put_unsigned(out, ARRAY_16, 1, len as u64)
    }
}

pub fn put_map_header(out: &mut Vec<u8>, len: usize) {
    if len < 16 {
        out.push(SHORT_MAP | len as u8)
    } else {
        put_unsigned(out, MAP_16, 1, len as u64)
    }
}

fn put_integer(out: &mut Vec<u8>, value: i64) {
    match value {
        -32..128 => out.push(value as u8),
        128.. => put_unsigned(out, UNSIGNED_8, 0, value as u64),
        _ => {
            let order = (0..3).find(|order| value >> ((8 << order) - 1) == -1).unwrap_or(3);
            put_tagged(out, SIGNED_8 + order, value as u64, 1 << order);
        }
    }
}

/// Picks from a run of tags, whose first has a payload of `1 << first_order` bytes.
fn put_unsigned(out: &mut Vec<u8>, first_tag: u8, first_order: u8, value: u64) {
    let order = (first_order..3).find(|order| value >> (8 << order) == 0).unwrap_or(3);
    put_tagged(out, first_tag + order - first_order, value, 1 << order);
}

fn put_tagged(out: &mut Vec<u8>, tag: u8, payload: u64, width: usize) {
    out.push(tag);
    out.extend_from_slice(&payload.to_be_bytes()[8 - width..]);
}

/// Decodes one value from the front of `input`.
pub fn decode(input: &mut &[u8], builder: &mut impl Builder) -> Result<(), Malformed> {
    Decoder { input, builder }.value(0)
}

struct Decoder<'d, 'a, B> {
    input: &'d mut &'a [u8],
    builder: &'d mut B,
}

impl<'a, B: Builder> Decoder<'_, 'a, B> {
    fn value(&mut self, depth: usize) -> Result<(), Malformed> {
        let tag = self.bytes(1)?[0];
        let number = match tag {
            ..SHORT_MAP | 0xe0.. => f64::from(tag as i8),
            FLOAT => f32::from_bits(self.unsigned(4)? as u32).into(),
            DOUBLE => f64::from_bits(self.unsigned(8)?),
            // As in Redis, the upper half of the 64-bit range comes out negative.
            UNSIGNED_8..SIGNED_8 => self.unsigned(1 << (tag - UNSIGNED_8))? as i64 as f64,
            SIGNED_8..=0xd3 => {
                let width = 1 << (tag - SIGNED_8);
                let unused_bits = 64 - 8 * width;
                ((self.unsigned(width)? << unused_bits) as i64 >> unused_bits) as f64
            }
            _ => return self.other(tag, depth),
        };
        self.builder.number(number);
        Ok(())
    }

    fn other(&mut self, tag: u8, depth: usize) -> Result<(), Malformed> {
        match tag {
            NIL => self.builder.null(),
            FALSE | TRUE => self.builder.boolean(tag == TRUE),
            SHORT_STRING..NIL => self.string((tag - SHORT_STRING).into())?,
            STRING_8..ARRAY_16 => {
                self.unsigned(1 << (tag - STRING_8)).and_then(|len| self.string(len))?
            }
            SHORT_ARRAY..SHORT_STRING => self.array((tag - SHORT_ARRAY).into(), depth)?,
            ARRAY_16..MAP_16 => {
                self.unsigned(2 << (tag - ARRAY_16)).and_then(|len| self.array(len, depth))?
            }
            SHORT_MAP..SHORT_ARRAY => self.map((tag - SHORT_MAP).into(), depth)?,
            MAP_16..=0xdf => {
                self.unsigned(2 << (tag - MAP_16)).and_then(|len| self.map(len, depth))?
            }
            _ => return Err(Malformed::UnknownTag),
        }
        Ok(())
    }

    fn string(&mut self, len: u64) -> Result<(), Malformed> {
        self.bytes(len).map(|bytes| self.builder.string(bytes))
    }

    fn array(&mut self, len: u64, depth: usize) -> Result<(), Malformed> {
        self.open(depth)?;
        for position in 1..=len as usize {
            self.value(depth + 1)?;
            self.builder.add_item(position);
        }
        self.builder.close();
        Ok(())
    }

    fn map(&mut self, len: u64, depth: usize) -> Result<(), Malformed> {
        self.open(depth)?;
        for _ in 0..len {
            self.value(depth + 1)?;
            self.value(depth + 1)?;
            self.builder.add_entry().then_some(()).ok_or(Malformed::BadKey)?;
        }
        self.builder.close();
        Ok(())
    }

    fn open(&mut self, depth: usize) -> Result<(), Malformed> {
        (depth < MAX_DEPTH && self.builder.open()).then_some(()).ok_or(Malformed::TooDeep)
    }

    fn unsigned(&mut self, width: u64) -> Result<u64, Malformed> {
        Ok(self.bytes(width)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    fn bytes(&mut self, len: u64) -> Result<&'a [u8], Malformed> {
        self.input.split_off(..len as usize).ok_or(Malformed::Truncated)
    }
}
