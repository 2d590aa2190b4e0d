//! Numbers as Redis reads and prints them.

use std::io::Write;

use super::long_double::LongDouble;
pub use crate::structures::decimal::{parse_i64, parse_u64};

/// Parses a float. Infinities are allowed when spelled out; NaN, overflow and underflow are not.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    if let Some(integer) = parse_i64(text) {
        return Some(integer as f64);
    }
    if is_hexadecimal(text) {
        return LongDouble::parse(text)?.to_f64();
    }
    let value: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let mut mantissa = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let out_of_range =
        (value == 0.0 || value.is_infinite()) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// Redis takes a float in hexadecimal, as C does. Valkey does not.
#[inline]
pub fn is_hexadecimal(text: &[u8]) -> bool {
    matches!(text, [b'0', b'x' | b'X', ..] | [b'+' | b'-', b'0', b'x' | b'X', ..])
}

/// The shortest text that parses back to the same double, laid out as Redis lays it out.
#[derive(Clone, Copy)]
pub struct DoubleText {
    bytes: [u8; Self::CAPACITY],
    len: usize,
}

impl DoubleText {
    const CAPACITY: usize = 32;
    const ZEROS: &[u8] = b"00000000";

    pub fn new(value: f64) -> Self {
        let mut text = Self { bytes: [0; Self::CAPACITY], len: 0 };
        if value.is_nan() {
            text.push(b"nan");
            return text;
        }
        if value.is_sign_negative() {
            text.push(b"-");
        }
        let size = value.abs();
        if size.is_infinite() {
            text.push(b"inf");
        } else if size <= (1_u64 << 62) as f64 && (size as u64) as f64 == size {
            text.push(itoa::Buffer::new().format(size as u64).as_bytes());
        } else {
            let (digits, exponent) = shortest_digits(size);
            text.push_decimal(itoa::Buffer::new().format(digits).as_bytes(), exponent);
        }
        text
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    /// Appends `digits` x 10^`exponent`, in scientific form only where zeros would dominate.
    fn push_decimal(&mut self, digits: &[u8], exponent: i32) {
        let point = digits.len() as i32 + exponent;
        if (0..8).contains(&exponent) {
            self.push(digits);
            self.push(&Self::ZEROS[..exponent as usize]);
        } else if exponent < 0 && (exponent > -7 || (point - 1).abs() < 4) {
            let (whole, fraction) = digits.split_at(point.max(0) as usize);
            self.push(if whole.is_empty() { b"0" } else { whole });
            self.push(b".");
            self.push(&Self::ZEROS[..(-point).max(0) as usize]);
            self.push(fraction);
        } else {
            self.push(&digits[..1]);
            if digits.len() > 1 {
                self.push(b".");
                self.push(&digits[1..]);
            }
            self.push(if point > 0 { b"e+" } else { b"e" });
            self.push(itoa::Buffer::new().format(point - 1).as_bytes());
        }
    }

    fn push(&mut self, part: &[u8]) {
        (&mut self.bytes[self.len..]).write_all(part).expect("a double's text fits");
        self.len += part.len();
    }
}

/// A positive finite double as `digits` x 10^`exponent`, with no trailing zero in `digits`.
fn shortest_digits(value: f64) -> (u64, i32) {
    let mut buffer = ryu::Buffer::new();
    let text = buffer.format_finite(value);
    let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut exponent = exponent.parse::<i32>().expect("a decimal exponent") - fraction.len() as i32;
    let mut digits = whole
        .bytes()
        .chain(fraction.bytes())
        .fold(0, |sum, byte| sum * 10 + u64::from(byte - b'0'));
    while digits % 10 == 0 {
        digits /= 10;
        exponent += 1;
    }
    (digits, exponent)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        for value in [0, 1, -1, i64::MAX, i64::MIN] {
            assert_eq!(parse_i64(value.to_string().as_bytes()), Some(value));
        }
        for text in ["", "-", "+1", "01", "-0", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(parse_i64(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn floats_stay_in_range() {
        assert_eq!(parse_f64(b"-1.5e3"), Some(-1500.0));
        assert_eq!(parse_f64(b"+Infinity"), Some(f64::INFINITY));
        assert_eq!(parse_f64(b"0.0e12"), Some(0.0));
        assert_eq!(parse_f64(b"-0x1.8p4"), Some(-24.0));
        for text in ["", "nan", " 1", "1x", "1e999", "1e-999", "0x", "0x1p9999", "0x1p-9999"] {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn doubles_print_as_in_redis() {
        let texts = "0 -0 3 -2.5 0.1 0.000001 1e-7 0.001234567 1.2345678e-4 1e+20 -inf \
                     1.7976931348623157e+308 5e-324 9223372036854776000 1.23456789012345e+5";
        for text in texts.split_whitespace() {
            assert_eq!(DoubleText::new(text.parse().unwrap()).as_bytes(), text.as_bytes());
        }
    }

    #[test]
    fn doubles_survive_the_round_trip() {
        let mut rng = fastrand::Rng::with_seed(1);
        for value in (0..20_000).map(|_| f64::from_bits(rng.u64(..))).filter(|v| !v.is_nan()) {
            assert_eq!(parse_f64(DoubleText::new(value).as_bytes()), Some(value));
        }
    }
}
