//! Key → Redis hash slot → shard. Keys with the same `{tag}` share a slot, and so a shard.

use std::ops::{BitOr, BitOrAssign};

use crc::{CRC_16_XMODEM, Crc, Table};

pub const SLOTS: usize = 16384;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardId(u8);

impl ShardId {
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A set of shards. It iterates in ascending order, which is the order that turns are taken in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSet(u64);

impl ShardSet {
    pub const CAPACITY: usize = 64;
    pub const EMPTY: Self = Self(0);

    #[inline]
    pub fn contains(self, shard: ShardId) -> bool {
        self.0 >> shard.0 & 1 == 1
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// The member, if there is exactly one.
    #[inline]
    pub fn only(self) -> Option<ShardId> {
        self.0.is_power_of_two().then(|| ShardId(self.0.trailing_zeros() as u8))
    }

    #[inline]
    pub fn highest(self) -> Option<ShardId> {
        self.0.checked_ilog2().map(|index| ShardId(index as u8))
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = ShardId> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let lowest = (rest != 0).then(|| ShardId(rest.trailing_zeros() as u8))?;
            rest &= rest - 1;
            Some(lowest)
        })
    }
}

impl From<ShardId> for ShardSet {
    #[inline]
    fn from(shard: ShardId) -> Self {
        Self(1 << shard.0)
    }
}

impl<T: Into<Self>> BitOr<T> for ShardSet {
    type Output = Self;

    #[inline]
    fn bitor(self, other: T) -> Self {
        Self(self.0 | other.into().0)
    }
}

impl<T: Into<Self>> BitOrAssign<T> for ShardSet {
    #[inline]
    fn bitor_assign(&mut self, other: T) {
        *self = *self | other;
    }
}

/// Gives each shard an equal range of slots.
#[derive(Clone, Copy, Debug)]
pub struct Router {
    shards: usize,
}

impl Router {
    pub fn new(shards: usize) -> Self {
        assert!((1..=ShardSet::CAPACITY).contains(&shards));
        Self { shards }
    }

    pub fn shard_count(self) -> usize {
        self.shards
    }

    #[inline]
    pub fn all(self) -> ShardSet {
        ShardSet(u64::MAX >> (ShardSet::CAPACITY - self.shards))
    }

    #[inline]
    pub fn shard_of(self, key: &[u8]) -> ShardId {
        self.shard_of_slot(slot_of(key))
    }

    #[inline]
    pub fn shard_of_slot(self, slot: u16) -> ShardId {
        ShardId((usize::from(slot) * self.shards / SLOTS) as u8)
    }
}

#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    static CRC16: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);
    CRC16.checksum(hash_tag(key).unwrap_or(key)) % SLOTS as u16
}

/// The slot of every key that starts with `prefix`, if that has a whole tag.
pub fn slot_of_prefix(prefix: &[u8]) -> Option<u16> {
    hash_tag(prefix).map(|_| slot_of(prefix))
}

#[inline]
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        let mut rng = fastrand::Rng::with_seed(6);
        for _ in 0..5_000 {
            let key: Vec<u8> =
                (0..rng.usize(..40)).map(|_| b"abcdefgh{}"[rng.usize(..10)]).collect();
            assert_eq!(slot_of(&key), redis_protocol::redis_keyslot(&key));
        }
    }

    #[test]
    fn keys_reach_every_shard_and_no_other() {
        for router in [1, 3, 64].map(Router::new) {
            let shards = (0..5_000).map(|n| router.shard_of(format!("key:{n}").as_bytes()));
            assert_eq!(shards.fold(ShardSet::EMPTY, BitOr::bitor), router.all());
        }
    }
}
