//! The keys that a client watches.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Acquire;

use hashbrown::HashSet;

use super::Session;
use crate::engine::shard::{DbKey, Shard};
use crate::keyspace::{ShardId, ShardSet};

/// What the session and the shard spend on a watched key, beside two copies of its name.
const OVERHEAD_BYTES: usize = 176;

#[derive(Default)]
pub(in crate::engine) struct Watch {
    keys: HashSet<DbKey>,
    memory_bytes: usize,
    pub(super) shards: ShardSet,
    touched: Arc<AtomicBool>,
    /// Expiry is a change even if nothing has removed the key yet. Any earlier change to a
    /// deadline sets `touched`, so the deadlines seen by WATCH are the ones that count.
    first_expiry_ms: Option<u64>,
}

impl Watch {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    pub fn was_touched(&self) -> bool {
        self.touched.load(Acquire)
    }

    pub fn has_tripped(&self, now_ms: u64) -> bool {
        self.was_touched() || self.first_expiry_ms.is_some_and(|at_ms| at_ms < now_ms)
    }

    pub fn add(&mut self, key: DbKey, expiry_ms: Option<u64>, id: ShardId, shard: &mut Shard) {
        if self.keys.insert(key.clone()) {
            self.shards |= id;
            self.memory_bytes += 2 * key.1.len() + OVERHEAD_BYTES;
            self.first_expiry_ms = self.first_expiry_ms.into_iter().chain(expiry_ms).min();
            shard.watchers.add(key, &self.touched);
        }
    }
}

impl Session {
    pub fn unwatch(&mut self) {
        let Some(watch) = self.watch.take() else { return };
        for key in watch.keys {
            let (shard, touched) = (self.engine.router.shard_of(&key.1), watch.touched.clone());
            self.engine.shard(shard).send(move |shard| shard.watchers.remove(&key, &touched));
        }
    }
}
