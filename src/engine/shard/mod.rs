//! The state of one shard actor: its keys, and the clients that have an interest in them.

mod tally;
mod waiters;
mod watchers;

use std::sync::Arc;

use foldhash::fast::RandomState;
use hashbrown::{Equivalent, HashMap, HashSet};
use indexmap::IndexMap;

pub use self::tally::{DbTally, Interest, Tally};
use self::waiters::Waiters;
use self::watchers::Watchers;
use crate::engine::client::ClientId;
use crate::keyspace::Keyspace;

#[repr(C)]
pub struct Shard {
    /// The time of the last unit that changed a key. It shares the cache line of the turn.
    pub(super) changed_at_us: u64,
    pub keyspace: Keyspace,
    pub(super) watchers: Watchers,
    pub(super) waiters: Waiters,
    pub(super) tracked: TrackedKeys,
    pub(super) tally: Arc<Tally>,
}

impl Shard {
    pub(super) fn new(databases: usize, tally: &Arc<Tally>) -> Self {
        Self {
            changed_at_us: 0,
            keyspace: Keyspace::new(databases),
            watchers: Watchers::new(tally.clone()),
            waiters: Waiters::new(tally.clone()),
            tracked: TrackedKeys::default(),
            tally: tally.clone(),
        }
    }

    /// Whether a change to some key here might concern a client.
    #[inline]
    pub(super) fn is_observed(&self) -> bool {
        self.watchers.keys().len() + self.waiters.keys().len() + self.tracked.len() > 0
    }
}

/// A key in a database.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct DbKey(pub usize, pub Box<[u8]>);

/// A borrowed [`DbKey`], which hashes alike.
#[derive(Clone, Copy, Hash)]
pub(super) struct DbKeyRef<'a>(pub usize, pub &'a [u8]);

impl Equivalent<DbKey> for DbKeyRef<'_> {
    fn equivalent(&self, other: &DbKey) -> bool {
        self.0 == other.0 && *self.1 == *other.1
    }
}

type KeyMap<V> = HashMap<DbKey, V>;

/// Who has read each of a shard's keys. Clients that have left are skipped when a key changes.
/// The keys are numbered, so that one can be drawn at random.
type TrackedKeys = IndexMap<Box<[u8]>, HashSet<ClientId>, RandomState>;
