//! Actors, and the lock over several of them. Nothing here knows what a key is.

mod lock;
mod sync;
mod turn;

pub use self::lock::Turns;
pub use self::sync::SPINS;
pub use self::turn::{Actor, Share, Turn};
use crate::keyspace::{ShardId, ShardSet};

/// The turns that a unit needs. The broker's comes after every shard's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    pub shards: ShardSet,
    pub broker: bool,
}

impl Reach {
    pub const NOTHING: Self = Self { shards: ShardSet::EMPTY, broker: false };
    pub const BROKER: Self = Self { shards: ShardSet::EMPTY, broker: true };

    #[inline]
    pub fn covers(self, other: Self) -> bool {
        self.union(other) == self
    }

    #[inline]
    pub fn union(self, other: Self) -> Self {
        Self { shards: self.shards | other.shards, broker: self.broker || other.broker }
    }
}

impl From<ShardSet> for Reach {
    fn from(shards: ShardSet) -> Self {
        Self { shards, broker: false }
    }
}

impl From<ShardId> for Reach {
    fn from(shard: ShardId) -> Self {
        Self { shards: shard.into(), broker: false }
    }
}
