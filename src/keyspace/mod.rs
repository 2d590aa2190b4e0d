//! The data of one shard: entries, their deadlines, and their place in a running snapshot.
//!
//! Nothing here knows of clients, commands or other shards, and time is always passed in.

mod databases;
mod db;
mod deadlines;
mod entry;
mod route;
mod slots;
mod usage;

pub use databases::Databases;
pub use db::{Db, SnapshotBatch};
pub use deadlines::Whose;
pub use entry::Entry;
pub use route::{Router, SLOTS, ShardId, ShardSet, slot_of, slot_of_prefix};
pub use usage::{Usage, UsageClock};

use crate::memory::Exemption;

/// One shard's slice of every database.
pub struct Keyspace {
    dbs: Databases,
    /// Databases that were flushed before the running snapshot had read them.
    retired: Vec<(Db, Exemption)>,
}

impl Keyspace {
    pub fn new(databases: usize) -> Self {
        Self { dbs: Databases::new(databases), retired: Vec::new() }
    }

    #[inline]
    pub fn dbs(&self) -> &Databases {
        &self.dbs
    }

    #[inline]
    pub fn dbs_mut(&mut self) -> &mut Databases {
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
        let in_use: Vec<_> = self.dbs.in_use().map(|(index, _)| index).collect();
        in_use.into_iter().for_each(|index| self.dbs[index].begin_snapshot(index));
    }

    /// Some more of the snapshot, or `None` once all of it has been handed out.
    pub fn next_snapshot_batch(&mut self) -> Option<SnapshotBatch> {
        self.retired.retain(|(db, _)| db.is_in_snapshot());
        let live = self.dbs.in_use().max_by_key(|(_, db)| db.snapshot_urgency());
        let live = live.map(|(index, _)| index).map(|index| &mut self.dbs[index]);
        let all = live.into_iter().chain(self.retired.iter_mut().map(|(db, _)| db));
        all.max_by_key(|db| db.snapshot_urgency())?.next_snapshot_batch()
    }

    /// The size of the old entries that are kept only because the snapshot has yet to take them.
    pub fn snapshot_backlog_bytes(&self) -> usize {
        self.dbs.in_use().map(|(_, db)| db.snapshot_backlog_bytes()).sum()
    }
}
