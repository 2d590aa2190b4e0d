//! The arithmetic of INCRBYFLOAT, HINCRBYFLOAT and INCREX.
//!
//! Redis adds in C's `long double` and prints 17 decimals, which is why 0.1 + 0.2 gives `0.3`
//! there. The 80-bit format of x86-64 is emulated here, so every platform gives those results.

use std::fmt::{self, Write};
use std::ops::{Add, Sub};

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

/// Longer text is not a number. The largest finite value has 4,933 digits.
const MAX_TEXT_BYTES: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;
const DECIMAL_SCALE: u128 = 10_u128.pow(DECIMALS as u32);

/// An 80-bit float. Only arithmetic on two infinities makes one that is NaN.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Parses decimal or hexadecimal text. Infinities are allowed when spelled out; NaN, overflow
    /// and underflow to zero are not.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT_BYTES)?;
        let size = text.strip_prefix(['+', '-']).unwrap_or(text);
        let value = match size.as_bytes() {
            [b'0', b'x' | b'X', ..] if size.contains(['p', 'P']) => parse_finite(size)?,
            [b'0', b'x' | b'X', ..] => parse_finite(&format!("{size}p0"))?,
            // The standard library's grammar is C's; the emulation's is more lenient.
            [b'0'..=b'9' | b'.', ..] => {
                size.parse::<f64>().ok().and_then(|_| parse_finite(size))?
            }
            [b'i' | b'I', ..] => size.parse::<f64>().ok().map(|_| X87DoubleExtended::INFINITY)?,
            _ => return None,
        };
        Some(Self(if text.starts_with('-') { -value } else { value }))
    }

    pub fn largest() -> Self {
        Self(X87DoubleExtended::largest())
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The nearest double, unless the number is too large or too small to have one.
    pub fn to_f64(self) -> Option<f64> {
        let double: Double = self.0.convert(&mut false).value;
        (double.is_finite() && double.is_zero() == self.0.is_zero())
            .then(|| f64::from_bits(double.to_bits() as u64))
    }

    /// The text of the sum, or `None` if it is not finite.
    pub fn add_to_text(self, other: Self) -> Option<String> {
        let sum = self + other;
        sum.is_finite().then(|| to_text(sum.0))
    }
}

impl Add for LongDouble {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self((self.0 + other.0).value)
    }
}

impl Sub for LongDouble {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self((self.0 - other.0).value)
    }
}

/// A finite number, without exponent or trailing zeros.
impl fmt::Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&to_text(self.0))
    }
}

fn parse_finite(text: &str) -> Option<X87DoubleExtended> {
    let parsed = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
    let underflowed = parsed.value.is_zero() && parsed.status != Status::OK;
    (parsed.value.is_finite() && !underflowed).then_some(parsed.value)
}

/// ```text
///  79     78..64     63..0
/// [sign] [exponent] [significand]    size = significand x 2^(exponent - 16383 - 63)
/// ```
fn to_text(value: X87DoubleExtended) -> String {
    let significand = value.to_bits() as u64;
    let exponent = (value.to_bits() >> 64 & 0x7fff) as i32 - 16383 - 63;
    let mut text = match u32::try_from(exponent) {
        Ok(exponent) => whole_text(significand, exponent),
        Err(_) => fractional_text(significand, exponent.unsigned_abs()),
    };
    if value.is_negative() && text != "0" {
        text.insert(0, '-');
    }
    text
}

/// `significand` / 2^`shift`, rounded half to even at the last decimal.
fn fractional_text(significand: u64, shift: u32) -> String {
    // The product is below 2^121, so every larger shift gives zero too.
    let (scaled, shift) = (u128::from(significand) * DECIMAL_SCALE, shift.min(127));
    let rounded = (scaled + (1 << (shift - 1)) - 1 + (scaled >> shift & 1)) >> shift;
    let mut text = format!("{}.{:0DECIMALS$}", rounded / DECIMAL_SCALE, rounded % DECIMAL_SCALE);
    text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
    text
}

/// `significand` x 2^`shift`, by long multiplication on groups of decimal digits.
fn whole_text(significand: u64, mut shift: u32) -> String {
    let mut groups = vec![u128::from(significand)];
    loop {
        let step = shift.min(32);
        let mut carry = 0;
        for group in &mut groups {
            let product = (*group << step) + carry;
            (*group, carry) = (product % DECIMAL_SCALE, product / DECIMAL_SCALE);
        }
        groups.extend((carry > 0).then_some(carry));
        shift -= step;
        if shift == 0 {
            break;
        }
    }
    let mut text = groups.pop().unwrap_or(0).to_string();
    for group in groups.iter().rev() {
        write!(text, "{group:0DECIMALS$}").expect("a String accepts any text");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(a: &str, b: &str) -> Option<String> {
        let parse = |text: &str| LongDouble::parse(text.as_bytes()).expect(text);
        parse(a).add_to_text(parse(b))
    }

    #[test]
    fn sums_print_as_in_redis() {
        for (a, b, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "0.1", "10.6"),
            ("5.0e3", "2.0e2", "5200"),
            ("1000", "1.8", "1001.79999999999999999"),
            ("-1e-18", "-0", "0"),
            ("+.5", "-2.", "-1.5"),
            ("0x10", "0X1p-1", "16.5"),
            ("9223372036854775807", "1", "9223372036854775808"),
            ("1e30", "0", "1000000000000000000024696061952"),
        ] {
            assert_eq!(sum(a, b).as_deref(), Some(expected), "{a} + {b}");
        }
        assert_eq!(sum("1.1e4932", "0").map(|text| text.len()), Some(4_933));
        for (a, b) in [("1e4932", "1e4932"), ("1", "-Infinity"), ("inf", "-INF")] {
            assert_eq!(sum(a, b), None);
        }
    }

    #[test]
    fn refuses_what_is_not_a_number() {
        let texts = "| 1|1 |.|1e|--1|nan|infinite|0x|1e5000|1e-5000|1e99999999999999999999|1\0";
        for text in texts.split('|') {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text}");
        }
    }

    #[test]
    fn whatever_prints_parses_again() {
        let mut rng = fastrand::Rng::with_seed(8);
        for start in ["", "0x"].repeat(10_000) {
            let rest = (0..rng.usize(..16))
                .map(|_| char::from(*rng.choice(b"0000111999..eep-+f").unwrap()));
            let text: String = start.chars().chain(rest).collect();
            let printed =
                LongDouble::parse(text.as_bytes()).and_then(|n| n.add_to_text(LongDouble::ZERO));
            assert!(
                printed.is_none_or(|text| LongDouble::parse(text.as_bytes()).is_some()),
                "{text}"
            );
        }
    }
}
