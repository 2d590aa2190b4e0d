//! The format strings of the `struct` library, and the bytes of the numbers that they describe.

use super::number::truncate_unsigned;

const MAX_INTEGER_BYTES: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadFormat {
    #[error("invalid format option '{}'", char::from(*.0))]
    Option(u8),
    #[error("integral size overflow")]
    Overflow,
    #[error("integral size {0} is larger than limit of {MAX_INTEGER_BYTES}")]
    TooWide(usize),
    #[error("alignment {0} is not a power of 2")]
    Alignment(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A string of the field's size. Size zero is a whole string, or one as long as the last value says.
    Chars,
    /// A string that ends with a NUL.
    Terminated,
}

#[derive(Clone, Copy, Debug)]
pub struct Field {
    pub content: Content,
    pub size: usize,
    max_alignment: usize,
    is_big_endian: bool,
}

impl Field {
    /// The padding that goes before this field if it would start at `offset`.
    pub fn padding(self, offset: usize) -> usize {
        if self.size == 0 || self.content == Content::Chars {
            return 0;
        }
        // By masking, as Redis does, which matters for sizes that are not powers of two.
        let unit = self.size.min(self.max_alignment);
        (unit - (offset & (unit - 1))) & (unit - 1)
    }

    pub fn put_number(self, out: &mut Vec<u8>, value: f64) {
        let bits = match self.content {
            Content::Float if self.size == 4 => (value as f32).to_bits().into(),
            Content::Float => value.to_bits(),
            _ => truncate_unsigned(value),
        };
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(self.size));
        if self.is_big_endian {
            out[start..].reverse();
        }
    }

    /// Reads the field from exactly its bytes. Only the low 64 bits of an integer count.
    pub fn number(self, bytes: &[u8]) -> f64 {
        let shift_in = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        let bits = if self.is_big_endian {
            bytes.iter().fold(0, shift_in)
        } else {
            bytes.iter().rfold(0, shift_in)
        };
        match self.content {
            Content::Float if self.size == 4 => f32::from_bits(bits as u32).into(),
            Content::Float => f64::from_bits(bits),
            Content::Signed => {
                let unused_bits = 64 - 8 * self.size.clamp(1, 8);
                ((bits << unused_bits) as i64 >> unused_bits) as f64
            }
            _ => bits as f64,
        }
    }
}

/// The fields of a format string.
pub struct Fields<'a> {
    rest: &'a [u8],
    max_alignment: usize,
    is_big_endian: bool,
}

impl<'a> Fields<'a> {
    pub fn of(format: &'a [u8]) -> Self {
        Self { rest: format, max_alignment: 1, is_big_endian: cfg!(target_endian = "big") }
    }

    pub fn next_field(&mut self) -> Result<Option<Field>, BadFormat> {
        while let Some(&option @ 1..) = self.rest.split_off_first() {
            let integer =
                if option.is_ascii_lowercase() { Content::Signed } else { Content::Unsigned };
            let (content, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.count(4)? {
                    size @ ..=MAX_INTEGER_BYTES => (integer, size),
                    size => return Err(BadFormat::TooWide(size)),
                },
                b'f' => (Content::Float, 4),
                b'd' => (Content::Float, 8),
                b'x' => (Content::Padding, 1),
                b'c' => (Content::Chars, self.count(1)?),
                b's' => (Content::Terminated, 0),
                _ => {
                    self.switch_mode(option)?;
                    continue;
                }
            };
            return Ok(Some(Field {
                content,
                size,
                max_alignment: self.max_alignment,
                is_big_endian: self.is_big_endian,
            }));
        }
        Ok(None)
    }

    fn switch_mode(&mut self, option: u8) -> Result<(), BadFormat> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.count(NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.max_alignment = alignment,
                other => return Err(BadFormat::Alignment(other)),
            },
            _ => return Err(BadFormat::Option(option)),
        }
        Ok(())
    }

    fn count(&mut self, default: usize) -> Result<usize, BadFormat> {
        let (digits, rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let count = digits.iter().try_fold(0_i32, |count, digit| {
            count.checked_mul(10)?.checked_add((digit - b'0').into())
        });
        count.map(|count| count as usize).ok_or(BadFormat::Overflow)
    }
}
