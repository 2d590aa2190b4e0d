//! Counts of what the shards hold, read from their tallies. Nothing here waits for a turn.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::engine::{Ctx, DbTally, Engine, Interest};
use crate::keyspace::ShardId;

#[derive(Default)]
pub struct Census {
    /// Each database, summed over the shards. Those past the end are empty.
    pub dbs: Vec<DbTally>,
    pub keys_by_shard: Vec<usize>,
    pub watched_keys: usize,
    pub awaited_keys: usize,
    pub keys_awaited_on_loss: usize,
}

impl Census {
    /// What finished units have left.
    pub fn of(engine: &Engine) -> Self {
        Self::add_up(engine, |shard| engine.tally(shard).dbs())
    }

    /// The same, with the changes of the unit that asks.
    pub fn take(ctx: &Ctx) -> Self {
        Self::add_up(ctx.engine(), |shard| ctx.db_tallies(shard))
    }

    fn add_up<I: Iterator<Item = DbTally>>(engine: &Engine, dbs_of: impl Fn(ShardId) -> I) -> Self {
        let shards = || engine.router.all().iter();
        let sum = |cell: fn(&Interest) -> &AtomicUsize| {
            shards().map(|shard| cell(&engine.tally(shard).interest).load(Relaxed)).sum()
        };
        let mut census = Self {
            watched_keys: sum(|interest| &interest.watched_keys),
            awaited_keys: sum(|interest| &interest.awaited_keys),
            keys_awaited_on_loss: sum(|interest| &interest.keys_awaited_on_loss),
            ..Self::default()
        };
        for shard in shards() {
            let keys = dbs_of(shard).enumerate().map(|(index, db)| census.add(index, db)).sum();
            census.keys_by_shard.push(keys);
        }
        census
    }

    /// Returns the number of keys that it added.
    fn add(&mut self, index: usize, db: DbTally) -> usize {
        if index == self.dbs.len() {
            self.dbs.push(DbTally::default());
        }
        let sum = &mut self.dbs[index];
        sum.keys += db.keys;
        sum.volatile_keys += db.volatile_keys;
        sum.volatile_hashes += db.volatile_hashes;
        sum.total_expiry_ms += db.total_expiry_ms;
        sum.table_bytes += db.table_bytes;
        sum.deadline_bytes += db.deadline_bytes;
        db.keys
    }
}
