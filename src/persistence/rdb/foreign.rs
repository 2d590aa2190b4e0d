//! Records of features that Skerry lacks.
//!
//! A value that Skerry cannot hold is refused by name. What only accompanies the values is read
//! past, and counted in [`Omissions`] so that it can be reported.

use std::collections::BTreeMap;
use std::fmt;

use super::decode::Decoder;
use super::{Damage, Family, Result, Version, kind};

/// What was left out of the data that was read, and how often.
#[derive(Default)]
pub struct Omissions(BTreeMap<String, u64>);

impl Omissions {
    /// A file can name any number of modules.
    const MAX_KINDS: usize = 32;

    pub(super) fn add(&mut self, what: &str) {
        let is_listed = self.0.len() < Self::MAX_KINDS || self.0.contains_key(what);
        *self.0.entry(if is_listed { what } else { "other things" }.into()).or_default() += 1;
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl fmt::Display for Omissions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<_> =
            self.0.iter().map(|(what, count)| format!("{what} ({count})")).collect();
        f.write_str(&parts.join(", "))
    }
}

/// What a value of this kind is, if it is of a type that Skerry knows only by name.
pub fn name_of(kind: u8, version: Version) -> Option<&'static str> {
    Some(match (version.family(), kind) {
        (_, kind::MODULE_1 | kind::MODULE_2) => "a module's data",
        (Family::Valkey, 23) => "a path hash",
        (Family::Valkey, _) => return None,
        _ if version <= Version::REDIS_7_4 => return None,
        (_, 28) => "an array",
        (_, 33) => "a compressed bitmap or a rate limiter",
        (_, 34 | 35) => "a set whose members expire",
        (_, 36) => "a rate limiter",
        _ => return None,
    })
}

impl Decoder<'_> {
    /// Why a value of this kind, which no decoder has taken, cannot be read.
    pub(super) fn refusal(&mut self, kind: u8) -> Damage {
        let cause = match (kind, name_of(kind, self.version)) {
            (kind::MODULE_1 | kind::MODULE_2, _) => match self.module_name() {
                Ok(name) => format!("data of the module type {name}; Skerry has no modules"),
                Err(damage) => return damage,
            },
            (_, Some(name)) => format!("{name} (type {kind}), which Skerry does not have"),
            (_, None) => format!("type {kind} of RDB version {} is unknown", self.version),
        };
        self.input.damage(cause)
    }

    /// Reads past what a module saved beside the keys, such as the definitions of search indexes.
    pub(super) fn skip_module_state(&mut self) -> Result {
        let what = format!("the state of the module type {}", self.module_name()?);
        self.omissions.add(&what);
        self.skip_module_items().map_err(|Damage { offset, cause }| {
            Damage::new(offset, format_args!("in {what}: {cause}"))
        })
    }

    /// Each item starts with what it is: the end, an integer of either sign, a float or a string.
    fn skip_module_items(&mut self) -> Result {
        loop {
            match self.input.length()? {
                0 => return Ok(()),
                1 | 2 => _ = self.input.length()?,
                3 => _ = self.input.array::<{ size_of::<f32>() }>()?,
                4 => _ = self.input.array::<{ size_of::<f64>() }>()?,
                5 => _ = self.input.string()?,
                _ => return self.valid("an item", None),
            }
        }
    }

    pub(super) fn omit_eviction_mark(&mut self) {
        self.omissions.add("a key's NO-EVICT mark");
    }

    /// From the ID that starts a module's data: nine 6-bit letters, then a version.
    fn module_name(&mut self) -> Result<String> {
        const LETTERS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        let id = self.input.length()?;
        Ok((0..9)
            .map(|index| char::from(LETTERS[(id >> (58 - 6 * index)) as usize % 64]))
            .collect())
    }
}
