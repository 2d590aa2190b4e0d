//! Sets of hash slots.
//!
//! A node's slots are nearly always a few runs, so a set is its runs: sorted, and never touching.
//! A view of a thousand nodes then takes kilobytes, and a heartbeat that says nothing new is
//! recognised in a few comparisons.

use std::ops::RangeInclusive;

use crate::keyspace::SLOTS;

/// The form on the bus: slot `n` is bit `n % 8` of byte `n / 8`.
pub type Bitmap = [u8; SLOTS / 8];

/// The bounds of the runs. Each at an even index starts a run, and the next is one past its end.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotSet(Vec<u16>);

impl SlotSet {
    pub fn of(run: RangeInclusive<u16>) -> Self {
        assert!(!run.is_empty() && usize::from(*run.end()) < SLOTS);
        Self(vec![*run.start(), run.end() + 1])
    }

    pub fn one(slot: u16) -> Self {
        Self::of(slot..=slot)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.as_chunks().0.iter().map(|[start, end]| usize::from(end - start)).sum()
    }

    pub fn contains(&self, slot: u16) -> bool {
        self.0.partition_point(|&bound| bound <= slot) % 2 == 1
    }

    pub fn runs(&self) -> impl ExactSizeIterator<Item = RangeInclusive<u16>> {
        self.0.chunks_exact(2).map(|run| run[0]..=run[1] - 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        self.runs().flatten()
    }

    pub fn with(&self, other: &Self) -> Self {
        self.merge(other, |here, there| here || there)
    }

    pub fn without(&self, other: &Self) -> Self {
        if self == other {
            return Self::default();
        }
        self.merge(other, |here, there| here && !there)
    }

    pub fn within(&self, other: &Self) -> Self {
        if self.is_empty() || other.is_empty() {
            return Self::default();
        }
        self.merge(other, |here, there| here && there)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        !self.within(other).is_empty()
    }

    fn merge(&self, other: &Self, keeps: fn(bool, bool) -> bool) -> Self {
        let (mut here, mut there, mut bounds) = (0, 0, Vec::new());
        while let Some(&at) = self.0.get(here).into_iter().chain(other.0.get(there)).min() {
            here += usize::from(self.0.get(here) == Some(&at));
            there += usize::from(other.0.get(there) == Some(&at));
            if keeps(here % 2 == 1, there % 2 == 1) != (bounds.len() % 2 == 1) {
                bounds.push(at);
            }
        }
        Self(bounds)
    }

    pub fn from_bitmap(bitmap: &Bitmap) -> Self {
        let mut bounds = Vec::new();
        for (index, word) in bitmap.as_chunks().0.iter().enumerate() {
            let word = u64::from_le_bytes(*word);
            let mut edges = word ^ (word << 1 | bounds.len() as u64 & 1);
            while edges != 0 {
                bounds.push(index as u16 * 64 + edges.trailing_zeros() as u16);
                edges &= edges - 1;
            }
        }
        if bounds.len() % 2 == 1 {
            bounds.push(SLOTS as u16);
        }
        Self(bounds)
    }

    pub fn to_bitmap(&self) -> Bitmap {
        let mut bitmap = [0; _];
        for run in self.runs() {
            let (first, last) = (usize::from(*run.start()), usize::from(*run.end()));
            let (head, tail) = (u8::MAX << (first % 8), u8::MAX >> (7 - last % 8));
            match &mut bitmap[first / 8..=last / 8] {
                [only] => *only |= head & tail,
                [start, middle @ .., end] => {
                    *start |= head;
                    middle.fill(u8::MAX);
                    *end |= tail;
                }
                [] => unreachable!("a run has a slot"),
            }
        }
        bitmap
    }
}

impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut bitmap = [0; _];
        slots.into_iter().for_each(|slot| bitmap[usize::from(slot / 8)] |= 1 << (slot % 8));
        Self::from_bitmap(&bitmap)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_set_of_runs_acts_as_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut random = || -> BTreeSet<u16> {
            let base = [0, 16_384 - 200][rng.usize(..2)];
            let runs = (0..rng.usize(..8)).map(|_| (rng.u16(..200), rng.u16(..70)));
            runs.flat_map(|(start, len)| base + start..base + (start + len).min(200)).collect()
        };
        let set = |model: &BTreeSet<u16>| model.iter().copied().collect::<SlotSet>();
        for _ in 0..300 {
            let (a, b) = (random(), random());
            assert!(set(&a).iter().eq(a.iter().copied()));
            assert_eq!(set(&a).len(), a.len());
            assert_eq!(SlotSet::from_bitmap(&set(&a).to_bitmap()), set(&a));
            assert_eq!(set(&a).with(&set(&b)), set(&(&a | &b)));
            assert_eq!(set(&a).without(&set(&b)), set(&(&a - &b)));
            assert_eq!(set(&a).within(&set(&b)), set(&(&a & &b)));
            let slots = set(&a);
            assert!(b.iter().all(|slot| slots.contains(*slot) == a.contains(slot)));
        }
    }
}
