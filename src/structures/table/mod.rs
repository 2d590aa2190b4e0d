//! A hash table that grows and shrinks one small segment at a time.
//!
//! Each hash maps to a 32-bit *position*. A directory indexed by the position's top bits names a
//! segment, and the following bits pick a bucket in it (extendible hashing):
//!
//! ```text
//! position    │ directory index │ home bucket │ … │
//! directory     00   01   10   11
//!                └─┬──┘    │    │
//! segments      depth 1  depth 2  depth 2
//! ```
//!
//! - No operation moves more than two segments' items, so there is no pause to rehash.
//! - Items are laid out in order of position whatever the table's size. A scan's cursor is simply
//!   a position, so it survives any growth or shrinkage and never repeats an item.
//! - A clone shares the segments. Each is copied only if one side then changes it.
//! - Each table scrambles hashes with its own salt. Otherwise copying one table into another, in
//!   order, would pile every item onto one bucket after another.

mod segment;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, Hasher};
use std::ops::{Index, IndexMut};
use std::sync::LazyLock;

use self::segment::{Bucket, Probe, SLOTS, Segment};
use super::cache::prefetch;
use crate::memory::Sweep;

/// A full segment of this many buckets (16 KiB) splits instead of growing.
const MAX_BUCKETS: usize = 256;
/// Segments this deep grow instead of splitting, which bounds the directory.
const MAX_DEPTH: u32 = 22;
/// Two sibling segments merge when they hold fewer items than this between them.
const MERGE_BELOW: usize = MAX_BUCKETS * SLOTS / 4;

/// The hash of a byte string, under a seed chosen when the process starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HashCode(pub u32);

impl HashCode {
    #[inline]
    pub fn of(bytes: &[u8]) -> Self {
        static SEED: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
        let mut hasher = SEED.build_hasher();
        hasher.write(bytes);
        Self(hasher.finish() as u32)
    }
}

/// An item of a [`Table`]. It should be one non-null word, so that a bucket is one cache line.
pub trait Hashed {
    fn hash_code(&self) -> HashCode;

    /// Starts loading whatever `hash_code` and a comparison will read.
    fn prefetch(&self) {}
}

/// The two cache misses of a lookup, in their order.
#[derive(Clone, Copy)]
pub enum Fetch {
    Bucket,
    Item,
}

/// Where an item is. Valid until the next insertion or removal.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    segment: u32,
    bucket: u32,
    slot: u32,
}

#[derive(Clone)]
pub struct Table<T> {
    /// `1 << depth` indexes into `segments`. Both are empty while the table is.
    directory: Vec<u32>,
    segments: Vec<Segment<T>>,
    depth: u32,
    salt: u32,
    len: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        let salt = fastrand::u32(..) | 1;
        Self { directory: Vec::new(), segments: Vec::new(), depth: 0, salt, len: 0 }
    }
}

impl<T: Hashed> Table<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The item with this hash that `is_match` accepts, and where it is.
    #[inline(always)]
    pub fn search(&self, hash: HashCode, is_match: impl FnMut(&T) -> bool) -> Option<(Slot, &T)> {
        let probe = self.probe(hash);
        let segment = self.segment_at(probe.position)?;
        let (bucket, slot, item) = self.segments[segment].find(probe, is_match)?;
        Some((Slot { segment: segment as u32, bucket: bucket as u32, slot: slot as u32 }, item))
    }

    #[inline]
    pub fn locate(&self, hash: HashCode, is_match: impl FnMut(&T) -> bool) -> Option<Slot> {
        Some(self.search(hash, is_match)?.0)
    }

    #[inline]
    pub fn find(&self, hash: HashCode, is_match: impl FnMut(&T) -> bool) -> Option<&T> {
        Some(self.search(hash, is_match)?.1)
    }

    /// Adds an item that is not in the table yet.
    pub fn insert(&mut self, hash: HashCode, item: T) -> Slot {
        let probe = self.probe(hash);
        let segment = loop {
            match self.segment_at(probe.position) {
                Some(index) if self.segments[index].is_full() => self.grow(index),
                Some(index) => break index,
                None => {
                    self.segments = vec![Segment::with_room_for(1, 0, 0)];
                    self.directory = vec![0];
                }
            }
        };
        let (bucket, slot) = self.segments[segment].insert(probe, item);
        self.len += 1;
        Slot { segment: segment as u32, bucket: bucket as u32, slot: slot as u32 }
    }

    pub fn remove(&mut self, hash: HashCode, is_match: impl FnMut(&T) -> bool) -> Option<T> {
        self.locate(hash, is_match).map(|slot| self.remove_at(hash, slot))
    }

    /// Removes the item at `at`, whose hash is `hash`.
    pub fn remove_at(&mut self, hash: HashCode, at: Slot) -> T {
        let (probe, index) = (self.probe(hash), at.segment as usize);
        let item = self.segments[index].remove(probe, at.bucket as usize, at.slot as usize);
        self.len -= 1;
        if self.len == 0 {
            *self = Self { salt: self.salt, ..Self::default() };
        } else if self.segments[index].len < MERGE_BELOW {
            self.shrink(index);
        }
        item
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.segments.iter().flat_map(Segment::items)
    }

    /// Every item, for changes that keep its hash. No segment is left shared.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.segments.iter_mut().flat_map(Segment::items_mut)
    }

    /// Visits the few items at and just after `cursor`, and returns the cursor that follows them.
    ///
    /// A scan from 0 until `None` visits each item that was there throughout exactly once.
    pub fn scan<'a>(&'a self, cursor: u32, visit: impl FnMut(&'a T)) -> Option<u32> {
        let segment = &self.segments[self.segment_at(cursor)?];
        let home = segment.home(cursor);
        let range = u64::from(cursor)..segment.home_end(home);
        segment
            .chain(home)
            .flat_map(|bucket| segment.buckets[bucket].slots.iter().flatten())
            .filter(|item| range.contains(&self.probe(item.hash_code()).position.into()))
            .for_each(visit);
        range.end.try_into().ok()
    }

    /// Like [`Table::scan`], but a whole segment at a time and without hashing anything.
    /// It may visit an item twice if the table shrinks between calls.
    pub fn sweep(&mut self, cursor: u32, visit: impl FnMut(&mut T)) -> Option<u32> {
        let index = self.segment_at(cursor)?;
        let segment = &mut self.segments[index];
        segment.items().for_each(T::prefetch);
        segment.items_mut().for_each(visit);
        segment.end().try_into().ok()
    }

    /// Shows a sweep the table, and lets `visit` show it each item, keeping the item's hash.
    pub fn relocate_with(&mut self, sweep: &mut Sweep, mut visit: impl FnMut(&mut T, &mut Sweep)) {
        const BUCKETS_AHEAD: usize = 3;
        sweep.buffer(&mut self.directory);
        sweep.buffer(&mut self.segments);
        sweep.repeat(|sweep, position| {
            let index = self.segment_at(position.try_into().ok()?)?;
            let segment = &mut self.segments[index];
            let buckets = segment.buckets.relocate_buffer(sweep).unwrap_or_default();
            sweep.indexes(buckets.len() * SLOTS, |sweep, index| {
                let (bucket, slot) = (index / SLOTS, index % SLOTS);
                let ahead = buckets.get(bucket + BUCKETS_AHEAD);
                ahead.and_then(|ahead| ahead.slots[slot].as_ref()).inspect(|item| item.prefetch());
                if let Some(item) = &mut buckets[bucket].slots[slot] {
                    visit(item, sweep);
                }
            });
            Some(segment.end())
        });
    }

    /// An item chosen uniformly at random, by throwing darts at slots until one is in use.
    pub fn random(&self) -> Option<&T> {
        let widest = match &self.segments[..] {
            [] => return None,
            [only] => only.buckets.len(),
            _ => MAX_BUCKETS,
        };
        std::iter::repeat_with(|| {
            let segment = &self.segments[fastrand::usize(..self.segments.len())];
            let bucket =
                segment.buckets.get(fastrand::usize(..widest.max(segment.buckets.len())))?;
            bucket.slots[fastrand::usize(..SLOTS)].as_ref()
        })
        .find_map(|item| item)
    }

    /// Takes one step of a lookup that is yet to come.
    #[inline(always)]
    pub fn prefetch(&self, hash: HashCode, step: Fetch) {
        match step {
            Fetch::Bucket => self.prefetch_bucket(hash),
            Fetch::Item => self.guess(hash).into_iter().for_each(T::prefetch),
        }
    }

    /// The item that most likely has this hash, found without reading any item.
    #[inline(always)]
    pub fn guess(&self, hash: HashCode) -> Option<&T> {
        Some(self.search(hash, |_| true)?.1)
    }

    #[inline(always)]
    fn prefetch_bucket(&self, hash: HashCode) {
        let position = self.probe(hash).position;
        let Some(segment) = self.segment_at(position).map(|at| &self.segments[at]) else { return };
        prefetch(segment.buckets.as_ptr().wrapping_add(segment.home(position)));
    }

    /// The bytes of the table itself, without whatever its items own.
    pub fn memory_usage(&self) -> usize {
        let buckets: usize = self.segments.iter().map(|segment| segment.buckets.len()).sum();
        buckets * size_of::<Bucket<T>>()
            + self.segments.capacity() * size_of::<Segment<T>>()
            + self.directory.capacity() * size_of::<u32>()
    }

    #[inline]
    fn probe(&self, HashCode(hash): HashCode) -> Probe {
        Probe { position: hash.wrapping_mul(self.salt), tag: (hash as u8).max(1) }
    }

    #[inline]
    fn directory_index(&self, position: u64) -> usize {
        (position >> (32 - self.depth)) as usize
    }

    #[inline]
    fn segment_at(&self, position: u32) -> Option<usize> {
        self.directory.get(self.directory_index(position.into())).map(|&index| index as usize)
    }

    #[cold]
    fn grow(&mut self, index: usize) {
        let Segment { start, depth, ref buckets, .. } = self.segments[index];
        let should_split = buckets.len() >= MAX_BUCKETS && depth < MAX_DEPTH;
        let items = self.take_items(index);
        if !should_split {
            self.segments[index] = build(items, start, depth);
            return;
        }
        if depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&index| [index, index]).collect();
            self.depth += 1;
        }
        let middle = start | 1 << (31 - depth);
        let (low, high) = items.into_iter().partition(|(probe, _)| probe.position < middle);
        self.segments[index] = build(low, start, depth + 1);
        self.segments.push(build(high, middle, depth + 1));
        self.enter_in_directory(self.segments.len() - 1);
    }

    fn shrink(&mut self, mut index: usize) {
        while let Some(sibling) = self.mergeable_sibling(index) {
            index = self.merge(index.min(sibling), index.max(sibling));
        }
        if self.segments[index].is_sparse() {
            let Segment { start, depth, .. } = self.segments[index];
            self.segments[index] = build(self.take_items(index), start, depth);
        }
    }

    fn mergeable_sibling(&self, index: usize) -> Option<usize> {
        let Segment { start, depth, len, .. } = self.segments[index];
        let sibling = self.segment_at(start ^ 1_u32.checked_shl(32 - depth)?)?;
        let other = &self.segments[sibling];
        (other.depth == depth && len + other.len < MERGE_BELOW).then_some(sibling)
    }

    /// Moves segment `gone` into its sibling `kept`, which comes before it, and returns `kept`.
    #[cold]
    fn merge(&mut self, kept: usize, gone: usize) -> usize {
        let start = self.segments[kept].start.min(self.segments[gone].start);
        let mut items = self.take_items(kept);
        items.append(&mut self.take_items(gone));
        self.segments[kept] = build(items, start, self.segments[kept].depth - 1);
        self.enter_in_directory(kept);
        self.segments.swap_remove(gone);
        if gone < self.segments.len() {
            self.enter_in_directory(gone);
        }
        if self.segments.iter().all(|segment| segment.depth < self.depth) {
            self.directory = self.directory.iter().step_by(2).copied().collect();
            self.depth -= 1;
        }
        kept
    }

    fn take_items(&mut self, index: usize) -> Vec<(Probe, T)> {
        let segment = &mut self.segments[index];
        segment.items().for_each(T::prefetch);
        let mut items = Vec::with_capacity(segment.len);
        items.extend(segment.drain().map(|item| (self.probe(item.hash_code()), item)));
        items
    }

    fn enter_in_directory(&mut self, index: usize) {
        let segment = &self.segments[index];
        let entries =
            self.directory_index(segment.start.into())..self.directory_index(segment.end());
        self.directory[entries].fill(index as u32);
    }
}

fn build<T>(items: Vec<(Probe, T)>, start: u32, depth: u32) -> Segment<T> {
    let mut segment = Segment::with_room_for(items.len(), start, depth);
    for (probe, item) in items {
        segment.insert(probe, item);
    }
    segment
}

impl<T> Index<Slot> for Table<T> {
    type Output = T;

    #[inline]
    fn index(&self, at: Slot) -> &T {
        let bucket = &self.segments[at.segment as usize].buckets[at.bucket as usize];
        bucket.slots[at.slot as usize].as_ref().expect("the slot is in use")
    }
}

/// The item may be changed or replaced, as long as its hash stays the same.
impl<T> IndexMut<Slot> for Table<T> {
    #[inline]
    fn index_mut(&mut self, at: Slot) -> &mut T {
        let bucket = &mut self.segments[at.segment as usize].buckets.to_mut()[at.bucket as usize];
        bucket.slots[at.slot as usize].as_mut().expect("the slot is in use")
    }
}
