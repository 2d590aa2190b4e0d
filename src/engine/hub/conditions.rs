//! Server-wide states in which some commands are refused or held back.
//!
//! They share one word, so a healthy primary admits a command with one load and one comparison.

use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::atomic::{AtomicU32, AtomicU64};

use bitflags::bitflags;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::engine::command::Flags;
use crate::protocol::{Error, Result};

bitflags! {
    /// In the order that they are checked.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Conditions: u32 {
        /// Writes are refused.
        const SNAPSHOT_FAILED = 1 << 0;
        const LOG_FAILED = 1 << 1;
        const TOO_FEW_REPLICAS = 1 << 2;
        const READ_ONLY = 1 << 3;
        /// So are reads of what unconfirmed writes have changed.
        const TOO_FEW_IN_SYNC = 1 << 15;
        /// Commands without the flag of the same name are refused.
        const STALE = 1 << 4;
        const LOADING = 1 << 5;
        /// A script has overrun. Commands without `ALLOW_BUSY` are refused, waiting ones too.
        const BUSY = 1 << 6;

        /// Nothing is refused, but this server leaves expiry and eviction to its primary.
        const REPLICA = 1 << 7;
        /// Commands that may reach the journal wait, and nothing expires or is evicted.
        /// Each cause has its own bit, so that the end of one does not end the others.
        const PAUSED_WRITES = 1 << 8;
        const FAILING_OVER = 1 << 9;
        const SHUTTING_DOWN = 1 << 10;
        /// Every command waits, except those of replicas.
        const PAUSED_ALL = 1 << 11;
        /// For tests: keys expire only when they are looked up.
        const NO_ACTIVE_EXPIRY = 1 << 12;
        /// Holds writes as a pause does, while a snapshot catches up with them.
        const SNAPSHOT_BEHIND = 1 << 13;
        /// Commands that may add keys or values wait, while defragmentation catches up with them.
        const DEFRAG_BEHIND = 1 << 14;
    }
}

impl Conditions {
    const HOLDING_WRITES: Self = Self::PAUSED_WRITES
        .union(Self::FAILING_OVER)
        .union(Self::SHUTTING_DOWN)
        .union(Self::SNAPSHOT_BEHIND)
        .union(Self::PAUSED_ALL);

    #[inline]
    pub fn holds_writes(self) -> bool {
        self.intersects(Self::HOLDING_WRITES)
    }

    /// Whether writes are held so that the journal stands still, and not just to slow them down.
    pub fn is_paused(self) -> bool {
        (self - Self::SNAPSHOT_BEHIND).holds_writes()
    }

    /// Whether the server may remove keys of its own accord.
    #[inline]
    pub fn allows_removal(self) -> bool {
        // A removal that could not be made safe would hold up the reader that set it off.
        let unsafe_writes = Self::LOG_FAILED | Self::TOO_FEW_IN_SYNC;
        !self.intersects(Self::HOLDING_WRITES | Self::REPLICA | Self::LOADING | unsafe_writes)
    }

    pub(in crate::engine) fn holds_back(self, flags: Flags) -> bool {
        let is_script = flags.contains(Flags::MAY_REPLICATE)
            && !flags.intersects(Flags::PUBSUB | Flags::READONLY);
        self.contains(Self::PAUSED_ALL)
            || (self.holds_writes() && flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE))
            || (self.contains(Self::DEFRAG_BEHIND) && (flags.contains(Flags::DENYOOM) || is_script))
    }

    /// Those of the conditions that refuse a command with these flags.
    pub(in crate::engine) fn refusing(self, flags: Flags) -> Self {
        let mut refusing = Self::empty();
        let no_disk = Self::SNAPSHOT_FAILED | Self::LOG_FAILED;
        let no_writes = Self::TOO_FEW_REPLICAS | Self::TOO_FEW_IN_SYNC | Self::READ_ONLY;
        refusing.set(no_disk, flags.intersects(Flags::WRITE | Flags::HEALTH_CHECK));
        refusing.set(no_writes, flags.contains(Flags::WRITE));
        refusing.set(Self::STALE, !flags.contains(Flags::STALE));
        refusing.set(Self::LOADING, !flags.contains(Flags::LOADING));
        refusing.set(Self::BUSY, !flags.contains(Flags::ALLOW_BUSY));
        self & refusing
    }
}

/// The conditions in force. One that must not race with a command in flight, such as
/// `READ_ONLY` or a pause, is imposed while holding every turn.
#[derive(Default)]
pub struct Gate {
    bits: AtomicU32,
    errors: Mutex<Vec<(Conditions, Error)>>,
    changed: Notify,
    /// When CLIENT PAUSE runs out.
    pub pause_ends_ms: AtomicU64,
}

impl Gate {
    #[inline]
    pub fn conditions(&self) -> Conditions {
        Conditions::from_bits_retain(self.bits.load(Acquire))
    }

    /// Imposes a condition that refuses commands with `error`.
    pub fn refuse(&self, condition: Conditions, error: Error) {
        let mut errors = self.errors.lock();
        errors.retain(|(other, _)| *other != condition);
        errors.push((condition, error));
        self.impose(condition);
    }

    /// Imposes a condition that refuses nothing.
    pub fn impose(&self, conditions: Conditions) {
        self.bits.fetch_or(conditions.bits(), AcqRel);
        self.changed.notify_waiters();
    }

    pub fn lift(&self, conditions: Conditions) {
        if self.bits.fetch_and(!conditions.bits(), AcqRel) & conditions.bits() != 0 {
            self.changed.notify_waiters();
        }
    }

    /// Fails with the error of the first of `conditions`, if there is any.
    pub(in crate::engine) fn check(&self, conditions: Conditions) -> Result {
        let Some(first) = conditions.iter().next() else { return Ok(()) };
        let errors = self.errors.lock();
        let (_, error) =
            errors.iter().find(|(other, _)| *other == first).expect("imposed with its error");
        Err(error.clone())
    }

    /// Waits until the conditions pass `test`.
    pub async fn until(&self, test: impl Fn(Conditions) -> bool) {
        loop {
            let changed = self.changed.notified();
            if test(self.conditions()) {
                return;
            }
            changed.await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn defragmentation_holds_back_only_what_may_add_data() {
        let (set, eval) = (Flags::WRITE | Flags::DENYOOM, Flags::MAY_REPLICATE);
        let (del, publish) = (Flags::WRITE, Flags::MAY_REPLICATE | Flags::PUBSUB);
        let behind = Conditions::DEFRAG_BEHIND;
        let held = [set, eval, del, publish, Flags::READONLY].map(|it| behind.holds_back(it));
        assert_eq!(held, [true, true, false, false, false]);
        assert!(behind.allows_removal() && !behind.is_paused());
    }
}
