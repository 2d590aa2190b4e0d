//! What small hashes and small sorted sets share: a listpack of names, each followed by its value.

use smallvec::SmallVec;

use crate::structures::listpack::{self, Element, Listpack, Offset};

/// How large a listpack of pairs may grow.
#[derive(Clone, Copy, Debug)]
pub struct PackLimits {
    pub entries: usize,
    pub value_bytes: usize,
}

impl PackLimits {
    /// Whether `pack` may hold `len` pairs, these `texts` among them.
    pub(super) fn allow(self, pack: &Listpack, len: usize, texts: &[&[u8]]) -> bool {
        len <= self.entries
            && texts.iter().all(|text| text.len() <= self.value_bytes)
            && pack.has_room_for(texts.iter().map(|text| text.len()).sum())
    }
}

pub(super) struct Pairs<'a>(pub listpack::Iter<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (Element<'a>, Element<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, self.0.next()?))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let value = self.0.next_back()?;
        Some((self.0.next_back()?, value))
    }
}

/// Where the pair called `name` starts, and its value.
#[inline]
pub(super) fn find<'a>(pack: &'a Listpack, name: &[u8]) -> Option<(Offset, Element<'a>)> {
    let at = pack.find(name, 2)?;
    Some((at, pack.get(pack.next(at))?))
}

/// Returns whether the pair was there.
pub(super) fn remove(pack: &mut Listpack, name: &[u8]) -> bool {
    pack.find(name, 2).map(|at| pack.remove(at, 2)).is_some()
}

/// A pair chosen uniformly at random.
pub(super) fn random(pack: &Listpack) -> Option<(Element<'_>, Element<'_>)> {
    Pairs(pack.iter_from(pack.seek(2 * fastrand::choice(0..pack.len() / 2)?))).next()
}

/// Whether an untrusted listpack consists of whole pairs with distinct names.
pub(super) fn is_well_formed(pack: &Listpack) -> bool {
    let mut names: SmallVec<[_; 16]> = pack.iter().step_by(2).map(Element::text).collect();
    names.sort_unstable_by(|left, right| left[..].cmp(right));
    pack.len() == 2 * names.len() && names.windows(2).all(|pair| *pair[0] != *pair[1])
}
