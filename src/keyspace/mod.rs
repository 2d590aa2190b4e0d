//! The data of one shard: entries, their deadlines, and their place in a running snapshot.
//!
//! Nothing here knows of clients, commands or other shards, and time is always passed in.

mod db;
mod deadlines;
mod entry;
mod route;
mod usage;

pub use db::{Db, SnapshotBatch};
pub use entry::Entry;
pub use route::{Router, ShardId, ShardSet};
pub use usage::{Usage, UsageClock};

use crate::memory::Exemption;

/// One shard's slice of every database.
pub struct Keyspace {
    dbs: Box<[Db]>,
    /// Databases that were flushed before the running snapshot had read them.
    retired: Vec<(Db, Exemption)>,
}

impl Keyspace {
    pub fn new(databases: usize) -> Self {
        Self { dbs: (0..databases).map(|_| Db::default()).collect(), retired: Vec::new() }
    }

    #[inline]
    pub fn dbs(&self) -> &[Db] {
        &self.dbs
    }

    #[inline]
    pub fn dbs_mut(&mut self) -> &mut [Db] {
        &mut self.dbs
    }

    /// Takes a database that is out of service, and gives it back unless a snapshot needs it.
    pub fn retire(&mut self, db: Db) -> Option<Db> {
        if !db.is_in_snapshot() {
            return Some(db);
        }
        let mut cost = Exemption::default();
        cost.add(db.estimated_bytes());
        self.retired.push((db, cost));
        None
    }

    /// Fixes this instant as the contents of a snapshot, in time independent of the data's size.
    ///
    /// The previous snapshot must have been read to its end.
    pub fn begin_snapshot(&mut self) {
        self.dbs.iter_mut().enumerate().for_each(|(index, db)| db.begin_snapshot(index));
    }

    /// Some more of the snapshot, or `None` once all of it has been handed out.
    pub fn next_snapshot_batch(&mut self) -> Option<SnapshotBatch> {
        self.retired.retain(|(db, _)| db.is_in_snapshot());
        let all = self.dbs.iter_mut().chain(self.retired.iter_mut().map(|(db, _)| db));
        all.max_by_key(|db| db.snapshot_urgency())?.next_snapshot_batch()
    }

    /// The size of the old entries that are kept only because the snapshot has yet to take them.
    pub fn snapshot_backlog_bytes(&self) -> usize {
        self.dbs.iter().map(Db::snapshot_backlog_bytes).sum()
    }
}
