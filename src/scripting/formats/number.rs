//! Numbers as C converts, prints and reads them, which is what scripts have come to rely on.

use std::fmt;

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
}

impl fmt::Display for General {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { value, digits } = *self;
        if value.is_sign_negative() {
            f.write_str("-")?;
        }
        let size = value.abs();
        if !size.is_finite() {
            return f.write_str(if size.is_nan() { "nan" } else { "inf" });
        }
        if (size as u64) as f64 == size && (size as u64) < 10_u64.pow(digits as u32) {
            return f.write_str(itoa::Buffer::new().format(size as u64));
        }
        let scientific = format!("{size:.*e}", digits - 1);
        let (mantissa, exponent) = scientific.split_once('e').expect("scientific notation");
        let exponent: i32 = exponent.parse().expect("a decimal exponent");
        if (-4..digits as i32).contains(&exponent) {
            f.write_str(without_trailing_zeros(&format!(
                "{size:.*}",
                (digits as i32 - 1 - exponent) as usize
            )))
        } else {
            write!(f, "{}e{exponent:+03}", without_trailing_zeros(mantissa))
        }
    }
}

fn without_trailing_zeros(text: &str) -> &str {
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
}

/// Reads the longest number at the start of `text`, as `strtod` does, and says how long it was.
pub fn parse_prefix(text: &[u8]) -> Option<(f64, usize)> {
    let sign_len = usize::from(matches!(text.first(), Some(b'+' | b'-')));
    let rest = &text[sign_len..];
    let (size, len) = named(rest).or_else(|| hexadecimal(rest)).or_else(|| decimal(rest))?;
    Some((if text[0] == b'-' { -size } else { size }, sign_len + len))
}

pub fn starts_with_word(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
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
