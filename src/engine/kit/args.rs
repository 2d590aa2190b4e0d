//! Reading a command's arguments, with Redis's error for each way that they can be wrong.

use std::ops::{Range, RangeInclusive};

use crate::engine::unit::Ctx;
use crate::protocol::number::{parse_f64, parse_i64};
use crate::protocol::{Args, Error, Result};

#[inline]
pub fn integer(arg: &[u8]) -> Result<i64> {
    parse_i64(arg).ok_or(Error::NOT_INTEGER)
}

/// An integer within `range`, or else Redis's error that names the bounds.
pub fn integer_in(arg: &[u8], range: RangeInclusive<i64>) -> Result<i64> {
    Some(integer(arg)?).filter(|value| range.contains(value)).ok_or_else(|| {
        Error::other(format_args!(
            "value is out of range, value must between {} and {}",
            range.start(),
            range.end()
        ))
    })
}

/// An integer of at least `min`, where anything else gets the same `error`.
pub fn at_least(arg: &[u8], min: usize, error: Error) -> Result<usize> {
    parse_i64(arg)
        .and_then(|value| usize::try_from(value).ok())
        .filter(|&value| value >= min)
        .ok_or(error)
}

#[inline]
pub fn float(arg: &[u8]) -> Result<f64> {
    parse_f64(arg).ok_or(Error::NOT_FLOAT)
}

pub fn db(ctx: &Ctx, arg: &[u8]) -> Result<usize> {
    let index = integer_in(arg, i32::MIN.into()..=i32::MAX.into())?;
    usize::try_from(index)
        .ok()
        .filter(|&db| db < ctx.config().databases)
        .ok_or(Error::DB_OUT_OF_RANGE)
}

/// A blocking command's timeout, given in seconds with a fraction, as milliseconds.
pub fn timeout_from_secs(ctx: &Ctx, arg: &[u8]) -> Result<u64> {
    let secs = parse_f64(arg).ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
    checked_timeout(ctx, (secs * 1000.0).ceil() as i64)
}

/// A blocking command's timeout, given in whole milliseconds.
pub fn timeout_from_ms(ctx: &Ctx, arg: &[u8]) -> Result<u64> {
    checked_timeout(
        ctx,
        parse_i64(arg).ok_or(Error::fixed("ERR timeout is not an integer or out of range"))?,
    )
}

fn checked_timeout(ctx: &Ctx, timeout_ms: i64) -> Result<u64> {
    timeout_ms.checked_add_unsigned(ctx.now_ms()).ok_or(Error::TIMEOUT_OUT_OF_RANGE)?;
    u64::try_from(timeout_ms).map_err(|_| Error::TIMEOUT_NEGATIVE)
}

/// The part of `0..len` from `start` to `stop` inclusive, where negative indexes count from the end.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_front = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = from_front(stop).saturating_add(1).clamp(0, len as i64);
    from_front(start).clamp(0, end) as usize..end as usize
}

/// The four ways to say when something expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeForm {
    InSecs,
    InMs,
    AtSecs,
    AtMs,
}

impl TimeForm {
    pub fn from_keyword(keyword: &[u8]) -> Option<Self> {
        match keyword {
            b"EX" => Some(Self::InSecs),
            b"PX" => Some(Self::InMs),
            b"EXAT" => Some(Self::AtSecs),
            b"PXAT" => Some(Self::AtMs),
            _ => None,
        }
    }

    /// The Unix time in milliseconds that `amount` means, unless that overflows.
    pub fn deadline_ms(self, amount: i64, now_ms: u64) -> Option<i64> {
        let ms = if matches!(self, Self::InSecs | Self::AtSecs) {
            amount.checked_mul(1000)?
        } else {
            amount
        };
        if matches!(self, Self::InSecs | Self::InMs) {
            ms.checked_add_unsigned(now_ms)
        } else {
            Some(ms)
        }
    }
}

/// A word in upper case, for matching against byte strings: `match &*Keyword::of(arg) { b"NX" => … }`.
pub struct Keyword {
    letters: [u8; Self::MAX_BYTES],
    len: usize,
}

impl Keyword {
    const MAX_BYTES: usize = 24;

    /// A word too long to be any keyword becomes the empty one.
    #[inline]
    pub fn of(word: &[u8]) -> Self {
        let word = if word.len() > Self::MAX_BYTES { &[] } else { word };
        let mut letters = [0; Self::MAX_BYTES];
        letters.iter_mut().zip(word).for_each(|(to, from)| *to = from.to_ascii_uppercase());
        Self { letters, len: word.len() }
    }
}

impl std::ops::Deref for Keyword {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.letters[..self.len]
    }
}

/// The optional arguments at the end of a command, read from left to right.
pub struct Options<'a> {
    rest: Args<'a>,
    last: &'a [u8],
}

impl<'a> Options<'a> {
    #[inline]
    pub fn new(rest: Args<'a>) -> Self {
        Self { rest, last: &[] }
    }

    #[inline]
    pub fn keyword(&mut self) -> Option<Keyword> {
        self.value().ok().map(Keyword::of)
    }

    /// The next argument, whose absence is a syntax error.
    #[inline]
    pub fn value(&mut self) -> Result<&'a [u8]> {
        self.last = self.rest.split_off_first().ok_or(Error::SYNTAX)?;
        Ok(self.last)
    }

    pub fn integer(&mut self) -> Result<i64> {
        integer(self.value()?)
    }

    /// Consumes the next argument if it is `keyword`.
    #[inline]
    pub fn accept(&mut self, keyword: &str) -> bool {
        self.rest.first().is_some_and(|next| next.eq_ignore_ascii_case(keyword.as_bytes()))
            && self.value().is_ok()
    }

    /// The argument that was read last, as the client spelled it.
    pub fn last(&self) -> &'a [u8] {
        self.last
    }

    pub fn rest(&self) -> Args<'a> {
        self.rest
    }

    /// Any argument that is left over is a syntax error.
    pub fn finish(self) -> Result {
        if self.rest.is_empty() { Ok(()) } else { Err(Error::SYNTAX) }
    }
}
