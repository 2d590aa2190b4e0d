//! `maxmemory-clients`: a size, or a share of `maxmemory` that follows it.

use super::Config;
use super::syntax::{Bytes, Own, Parsed, Syntax};

/// A lower limit would leave nobody able to connect and raise it.
const MIN_BYTES: u64 = 128 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowance {
    Bytes(u64),
    Percent(u8),
}

impl Config {
    /// How much memory all clients together may hold.
    #[inline]
    pub fn client_memory_limit(&self) -> Option<usize> {
        let bytes = match self.maxmemory_clients {
            Allowance::Bytes(bytes) => bytes,
            Allowance::Percent(percent) => self.maxmemory.saturating_mul(percent.into()) / 100,
        };
        (bytes > 0).then(|| bytes.max(MIN_BYTES) as usize)
    }
}

impl Syntax<Allowance> for Own {
    fn parse(&self, text: &[u8]) -> Parsed<Allowance> {
        let percent =
            text.strip_suffix(b"%").map(|digits| str::from_utf8(digits).ok()?.parse::<u64>().ok());
        let parsed = match percent {
            None => Bytes(0..=i64::MAX as u64).parse(text).ok().map(Allowance::Bytes),
            Some(Some(101..)) => {
                return Err("percentage argument must be less or equal to 100".into());
            }
            Some(percent) => percent.map(|percent| Allowance::Percent(percent as u8)),
        };
        Ok(parsed.ok_or("argument must be a memory or percent value")?)
    }

    fn format(&self, value: &Allowance) -> Vec<u8> {
        match value {
            Allowance::Bytes(bytes) => bytes.to_string().into(),
            Allowance::Percent(percent) => format!("{percent}%").into(),
        }
    }

    fn notation(&self) -> String {
        "size or percentage".into()
    }
}
