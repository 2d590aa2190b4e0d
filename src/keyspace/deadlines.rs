//! An index of the entries that will expire, at eight bytes each.
//!
//! ```text
//! │ hash of the key: 32 │ deadline in Unix seconds: 32 │
//! ```
//!
//! A sweep reads the index in memory order without touching an entry, so it costs about a
//! nanosecond per key that is not due. What it finds is a hint: the entry has the exact time.

use std::num::NonZeroU64;

use crate::structures::table::{HashCode, Hashed, Table};

#[derive(Clone, Copy, PartialEq, Eq)]
struct Deadline(NonZeroU64);

impl Deadline {
    fn new(HashCode(hash): HashCode, at_ms: u64) -> Self {
        let bits = u64::from(hash) << 32 | u64::from(to_secs(at_ms));
        Self(NonZeroU64::new(bits).expect("seconds start at one"))
    }

    fn at_secs(self) -> u32 {
        self.0.get() as u32
    }
}

impl Hashed for Deadline {
    fn hash_code(&self) -> HashCode {
        HashCode((self.0.get() >> 32) as u32)
    }
}

fn to_secs(ms: u64) -> u32 {
    u32::try_from(ms / 1000).unwrap_or(u32::MAX).max(1)
}

#[derive(Default)]
pub(super) struct Deadlines {
    table: Table<Deadline>,
    total_secs: u64,
    cursor: u32,
    /// No deadline is earlier than this, so until then a sweep has nothing to do.
    earliest_secs: u32,
    /// The earliest deadline seen or added during this pass, which will replace the above.
    earliest_in_pass_secs: u32,
}

impl Deadlines {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn mean_ms(&self) -> Option<u64> {
        self.total_secs.checked_div(self.len() as u64).map(|secs| secs * 1000)
    }

    /// Records that the deadline of the key with this hash has changed.
    #[inline]
    pub fn update(&mut self, hash: HashCode, old_ms: Option<u64>, new_ms: Option<u64>) {
        if old_ms != new_ms {
            self.replace(hash, old_ms, new_ms);
        }
    }

    fn replace(&mut self, hash: HashCode, old_ms: Option<u64>, new_ms: Option<u64>) {
        let old_slot = old_ms.map(|at_ms| {
            let old = Deadline::new(hash, at_ms);
            self.total_secs -= u64::from(old.at_secs());
            self.table.locate(hash, |found| *found == old).expect("every deadline is indexed")
        });
        let new = new_ms.map(|at_ms| Deadline::new(hash, at_ms));
        if let Some(at_secs) = new.map(Deadline::at_secs) {
            self.total_secs += u64::from(at_secs);
            self.earliest_secs = self.earliest_secs.min(at_secs);
            self.earliest_in_pass_secs = self.earliest_in_pass_secs.min(at_secs);
        }
        match (old_slot, new) {
            (Some(slot), Some(new)) => self.table[slot] = new,
            (Some(slot), None) => _ = self.table.remove_at(hash, slot),
            (None, Some(new)) => _ = self.table.insert(hash, new),
            (None, None) => {}
        }
    }

    /// Sweeps one segment for keys that may be due. Returns whether the pass has more to go.
    pub fn sweep(&mut self, now_ms: u64, mut due: impl FnMut(HashCode)) -> bool {
        let now_secs = to_secs(now_ms);
        if now_secs < self.earliest_secs {
            return false;
        }
        let next = self.table.sweep(self.cursor, |deadline| {
            self.earliest_in_pass_secs = self.earliest_in_pass_secs.min(deadline.at_secs());
            if deadline.at_secs() <= now_secs {
                due(deadline.hash_code());
            }
        });
        self.cursor = next.unwrap_or(0);
        if next.is_none() {
            self.earliest_secs = std::mem::replace(&mut self.earliest_in_pass_secs, u32::MAX);
        }
        next.is_some()
    }

    pub fn random(&self) -> Option<HashCode> {
        self.table.random().map(Deadline::hash_code)
    }

    pub fn memory_usage(&self) -> usize {
        self.table.memory_usage()
    }
}
