//! A shard's counts, which anyone can read without its turn.
//!
//! Only the holder of the turn writes them. A unit publishes its keys as it ends, before anybody is
//! told of it, so the counts include every finished write and no part of an unfinished one.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize, fence};

use crate::keyspace::Db;

/// Measuring a table walks its segments, so that waits until it has changed by this part.
const REMEASURE_DIVISOR: usize = 128;

/// One shard's part of one database.
#[derive(Clone, Copy, Default)]
pub struct DbTally {
    pub keys: usize,
    pub volatile_keys: usize,
    pub volatile_hashes: usize,
    pub total_expiry_ms: u128,
    pub table_bytes: usize,
    pub deadline_bytes: usize,
}

#[derive(Default)]
struct DbCells {
    /// As [`counts_of`] gives them.
    counts: [AtomicU64; 4],
    table_bytes: AtomicUsize,
    deadline_bytes: AtomicUsize,
    /// The number of keys and deadlines when the bytes were measured.
    measured_items: AtomicUsize,
}

#[inline]
fn counts_of(db: &Db) -> [u64; 4] {
    let [keys, volatile_keys, volatile_hashes] =
        [db.entries().len(), db.volatile_len(), db.volatile_hashes_len()].map(|len| len as u64);
    [keys, volatile_keys, volatile_hashes, db.mean_expiry_ms().unwrap_or(0)]
}

impl DbTally {
    fn new(counts: [u64; 4], (table_bytes, deadline_bytes): (usize, usize)) -> Self {
        let [keys, volatile_keys, volatile_hashes, mean_expiry_ms] = counts;
        Self {
            keys: keys as usize,
            volatile_keys: volatile_keys as usize,
            volatile_hashes: volatile_hashes as usize,
            total_expiry_ms: u128::from(mean_expiry_ms) * u128::from(volatile_keys),
            table_bytes,
            deadline_bytes,
        }
    }

    pub(in crate::engine) fn of(db: &Db) -> Self {
        Self::new(counts_of(db), db.overhead_bytes())
    }
}

impl DbCells {
    #[inline]
    fn counts(&self) -> [u64; 4] {
        self.counts.each_ref().map(|count| count.load(Relaxed))
    }

    fn update(&self, db: &Db) {
        self.counts.iter().zip(counts_of(db)).for_each(|(cell, count)| cell.store(count, Relaxed));
        let items = db.entries().len() + db.volatile_len() + db.volatile_hashes_len();
        if items.abs_diff(self.measured_items.load(Relaxed)) >= items / REMEASURE_DIVISOR {
            let (table_bytes, deadline_bytes) = db.overhead_bytes();
            self.table_bytes.store(table_bytes, Relaxed);
            self.deadline_bytes.store(deadline_bytes, Relaxed);
            self.measured_items.store(items, Relaxed);
        }
    }
}

/// How many of a shard's keys clients have an interest in.
#[derive(Default)]
pub struct Interest {
    pub watched_keys: AtomicUsize,
    pub awaited_keys: AtomicUsize,
    /// Those whose deletion would wake a client.
    pub keys_awaited_on_loss: AtomicUsize,
}

#[repr(align(128))]
pub struct Tally {
    /// Odd while the databases' cells are being written.
    version: AtomicU64,
    dbs: Box<[DbCells]>,
    /// No database from this one on has ever had a key.
    first_unused_db: AtomicUsize,
    pub interest: Interest,
}

impl Tally {
    pub(in crate::engine) fn new(databases: usize) -> Self {
        Self {
            version: AtomicU64::new(0),
            dbs: (0..databases).map(|_| DbCells::default()).collect(),
            first_unused_db: AtomicUsize::new(0),
            interest: Interest::default(),
        }
    }

    pub fn keys(&self, db: usize) -> usize {
        self.dbs[db].counts[0].load(Relaxed) as usize
    }

    /// The databases in order, as far as the last that has been used.
    pub fn dbs(&self) -> impl Iterator<Item = DbTally> {
        self.dbs[..self.first_unused_db.load(Relaxed)].iter().map(|cells| {
            let bytes = (cells.table_bytes.load(Relaxed), cells.deadline_bytes.load(Relaxed));
            DbTally::new(cells.counts(), bytes)
        })
    }

    #[inline]
    pub(in crate::engine) fn is_behind(&self, dbs: &[Db], among: &[usize]) -> bool {
        among.iter().any(|&db| self.dbs[db].counts() != counts_of(&dbs[db]))
    }

    /// A unit opens the tallies of all its shards before it updates any, so that they change as one.
    pub(in crate::engine) fn open(&self) {
        self.version.store(self.version.load(Relaxed) + 1, Relaxed);
        fence(Release);
    }

    /// Brings an open tally up to date, and closes it.
    pub(in crate::engine) fn update(&self, dbs: &[Db], among: &[usize]) {
        for &db in among {
            self.dbs[db].update(&dbs[db]);
            if db >= self.first_unused_db.load(Relaxed) && !dbs[db].entries().is_empty() {
                self.first_unused_db.store(db + 1, Relaxed);
            }
        }
        self.version.store(self.version.load(Relaxed) + 1, Release);
    }

    /// The keys that `db` had at one instant, unless units keep changing that number.
    pub(in crate::engine) fn total_keys(all: &[impl AsRef<Self>], db: usize) -> Option<usize> {
        const ATTEMPTS: usize = 64;
        // Versions only rise, so their sum stays the same only if each does.
        let versions = || {
            let mut versions = all.iter().map(|tally| tally.as_ref().version.load(Acquire));
            versions.try_fold(0, |sum, version| version.is_multiple_of(2).then(|| sum + version))
        };
        (0..ATTEMPTS).find_map(|_| {
            let before = versions()?;
            let total = all.iter().map(|tally| tally.as_ref().keys(db)).sum();
            fence(Acquire);
            (versions()? == before).then_some(total)
        })
    }
}
