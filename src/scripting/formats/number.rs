//! Numbers as C converts, prints and reads them, which is what scripts have come to rely on.

use std::{fmt, io};

/// Each is exact.
const POWERS_OF_TEN: [f64; 18] = [
    1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16,
    1e17,
];
/// `%g` turns to scientific notation below 10 to the minus this.
const MAX_LEADING_ZEROS: usize = 4;

/// C's cast to a 64-bit integer as x86 performs it: whatever does not fit becomes the minimum.
#[inline]
pub fn truncate(value: f64) -> i64 {
    if value < -(i64::MIN as f64) { value as i64 } else { i64::MIN }
}

/// The same for an unsigned integer: a negative number wraps, and one too large becomes zero.
pub fn truncate_unsigned(value: f64) -> u64 {
    match value {
        _ if value >= u64::MAX as f64 => 0,
        0.0.. => value as u64,
        _ => truncate(value) as u64,
    }
}

/// Displays a number as `%.{digits}g` does.
pub struct General {
    pub value: f64,
    /// From 1 to 14.
    pub digits: usize,
}

impl General {
    /// As Lua's `tostring` does.
    pub fn lua(value: f64) -> Self {
        Self { value, digits: 14 }
    }

    pub fn write(&self, out: &mut impl io::Write) -> io::Result<()> {
        if self.value.is_sign_negative() {
            out.write_all(b"-")?;
        }
        let size = self.value.abs();
        let Some((scaled, decimals)) = self.as_fixed_point(size) else {
            return self.write_unusual(size, out);
        };
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(scaled).as_bytes();
        let (whole, fraction) = digits.split_at(digits.len().saturating_sub(decimals));
        out.write_all(if whole.is_empty() { b"0" } else { whole })?;
        let Some(last) = fraction.iter().rposition(|&digit| digit != b'0') else { return Ok(()) };
        out.write_all(&b".000"[..1 + decimals - fraction.len()])?;
        out.write_all(&fraction[..=last])
    }

    /// The rounded digits as an integer, and how many of them are decimals, for nearly every
    /// number that is written without an exponent.
    #[inline]
    fn as_fixed_point(&self, size: f64) -> Option<(u64, usize)> {
        let (least, limit) = (POWERS_OF_TEN[self.digits - 1], POWERS_OF_TEN[self.digits]);
        // NaN is not below the limit either.
        let whole = (size < limit - 0.5).then_some(size as i64)?;
        if whole as f64 == size {
            return Some((whole as u64, 0));
        }
        let scales = &POWERS_OF_TEN[..self.digits + MAX_LEADING_ZEROS];
        let decimals = scales.partition_point(|scale| size * scale < least);
        let scale = *scales.get(decimals)?;
        let scaled = size * scale;
        let below = scaled as i64;
        // Rounding the product can move it onto a half, but never across one. Then the error of
        // that rounding, which a fused multiply-add gives exactly, says where it came from.
        let mut past_half = scaled - below as f64 - 0.5;
        if past_half == 0.0 {
            past_half = size.mul_add(scale, -scaled);
        }
        let rounds_up = past_half > 0.0 || (past_half == 0.0 && below % 2 == 1);
        Some((below as u64 + u64::from(rounds_up), decimals))
    }

    #[cold]
    fn write_unusual(&self, size: f64, out: &mut impl io::Write) -> io::Result<()> {
        if !size.is_finite() {
            return out.write_all(if size.is_nan() { b"nan" } else { b"inf" });
        }
        let digits = self.digits as i32;
        let scientific = format!("{size:.*e}", self.digits - 1);
        let (mantissa, exponent) = scientific.split_once('e').expect("scientific notation");
        let exponent: i32 = exponent.parse().expect("a decimal exponent");
        if (-(MAX_LEADING_ZEROS as i32)..digits).contains(&exponent) {
            let fixed = format!("{size:.*}", (digits - 1 - exponent) as usize);
            out.write_all(without_trailing_zeros(&fixed).as_bytes())
        } else {
            write!(out, "{}e{exponent:+03}", without_trailing_zeros(mantissa))
        }
    }
}

impl fmt::Display for General {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text).map_err(|_| fmt::Error)?;
        f.write_str(&String::from_utf8_lossy(&text))
    }
}

fn without_trailing_zeros(text: &str) -> &str {
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
}

/// Reads the longest number at the start of `text`, as `strtod` does, and says how long it was.
pub fn parse_prefix(text: &[u8]) -> Option<(f64, usize)> {
    let sign_len = usize::from(matches!(text.first(), Some(b'+' | b'-')));
    let rest = &text[sign_len..];
    let (size, len) = short_decimal(rest)
        .or_else(|| named(rest))
        .or_else(|| hexadecimal(rest))
        .or_else(|| decimal(rest))?;
    Some((if text[0] == b'-' { -size } else { size }, sign_len + len))
}

pub fn starts_with_word(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

/// Up to 15 digits, with no exponent. Both they and their scale are exact, so the one division
/// rounds correctly.
#[inline]
fn short_decimal(text: &[u8]) -> Option<(f64, usize)> {
    const MAX_DIGITS: usize = 15;
    let mut mantissa = 0_i64;
    let mut read_digits = |from: usize| {
        let digits = text[from..].iter().map(|byte| byte.wrapping_sub(b'0'));
        let digits = digits.take_while(|&digit| digit < 10).take(MAX_DIGITS + 1);
        digits.fold(0, |count, digit| {
            mantissa = mantissa.wrapping_mul(10).wrapping_add(digit.into());
            count + 1
        })
    };
    let whole = read_digits(0);
    let has_point = text.get(whole) == Some(&b'.');
    let decimals = if has_point { read_digits(whole + 1) } else { 0 };
    let len = whole + usize::from(has_point) + decimals;
    let is_all = !matches!(text.get(len), Some(b'e' | b'E' | b'x' | b'X'));
    (is_all && (1..=MAX_DIGITS).contains(&(whole + decimals)))
        .then(|| (mantissa as f64 / POWERS_OF_TEN[decimals], len))
}

fn named(text: &[u8]) -> Option<(f64, usize)> {
    let names = [("infinity", f64::INFINITY), ("inf", f64::INFINITY), ("nan", f64::NAN)];
    names
        .into_iter()
        .find(|(name, _)| starts_with_word(text, name))
        .map(|(name, value)| (value, name.len()))
}

fn decimal(text: &[u8]) -> Option<(f64, usize)> {
    let mantissa_len = mantissa_len(text, u8::is_ascii_digit)?;
    let len = mantissa_len + exponent_len(&text[mantissa_len..], b'e');
    Some((str::from_utf8(&text[..len]).ok()?.parse().ok()?, len))
}

fn hexadecimal(text: &[u8]) -> Option<(f64, usize)> {
    let text = starts_with_word(text, "0x").then(|| &text[2..])?;
    let (mantissa, rest) = text.split_at(mantissa_len(text, u8::is_ascii_hexdigit)?);
    let exponent = &rest[..exponent_len(rest, b'p')];
    let written: f64 = exponent
        .get(1..)
        .and_then(|digits| str::from_utf8(digits).ok()?.parse().ok())
        .unwrap_or(0.0);
    let fraction_digits = mantissa.iter().skip_while(|&&byte| byte != b'.').skip(1).count();
    let (mut bits, mut scale) = (0_u64, written - 4.0 * fraction_digits as f64);
    for digit in mantissa.iter().filter_map(|&byte| char::from(byte).to_digit(16)) {
        if bits >> 60 == 0 {
            bits = bits << 4 | u64::from(digit);
        } else {
            // Digits that do not fit still decide which way a tie rounds.
            bits |= u64::from(digit != 0);
            scale += 4.0;
        }
    }
    // In two steps, as the scale alone may be out of range when the product is not.
    let scale = scale.clamp(-2000.0, 2000.0) as i32;
    Some((
        bits as f64 * 2_f64.powi(scale / 2) * 2_f64.powi(scale - scale / 2),
        2 + mantissa.len() + exponent.len(),
    ))
}

/// The length of digits with at most one point among them, if there is any digit.
fn mantissa_len(text: &[u8], is_digit: fn(&u8) -> bool) -> Option<usize> {
    let digits = |from: usize| text[from..].iter().take_while(|byte| is_digit(byte)).count();
    let whole = digits(0);
    let fraction = (text.get(whole) == Some(&b'.')).then(|| digits(whole + 1));
    (whole + fraction.unwrap_or(0) > 0).then(|| whole + fraction.map_or(0, |digits| digits + 1))
}

fn exponent_len(text: &[u8], letter: u8) -> usize {
    if text.first().map(u8::to_ascii_lowercase) != Some(letter) {
        return 0;
    }
    let start = 1 + usize::from(matches!(text.get(1), Some(b'+' | b'-')));
    match text[start..].iter().take_while(|byte| byte.is_ascii_digit()).count() {
        0 => 0,
        digits => start + digits,
    }
}
