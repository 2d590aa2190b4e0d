//! Finds the subscribed patterns that match a channel, without trying those that cannot.
//!
//! A pattern is filed under its literal prefix, and there under its literal suffix, reversed.
//! Either may be empty. Walking down both trees along a channel's name passes exactly the
//! patterns whose two ends fit it.
//!
//! ```text
//! prefix      suffix, reversed   patterns
//! ""          ""                 *  *error*
//! ""          "24resu:"          *:user42
//! "room:"     "rood:"            room:*:door
//! "room:7:"   ""                 room:7:*
//! ```

use hashbrown::HashSet;
use smallvec::SmallVec;

use super::Name;
use crate::structures::glob;
use crate::structures::radix::RadixTree;

/// Invariant: no inner tree or set is empty.
#[derive(Default)]
pub struct PatternIndex(RadixTree<RadixTree<HashSet<Name>>>);

impl PatternIndex {
    pub fn insert(&mut self, pattern: Name) {
        let (prefix, suffix) = ends_of(&pattern);
        get_or_default(get_or_default(&mut self.0, &prefix), &suffix).insert(pattern);
    }

    pub fn remove(&mut self, pattern: &[u8]) {
        let (prefix, suffix) = ends_of(pattern);
        let Some(by_suffix) = self.0.get_mut(&prefix) else { return };
        let Some(patterns) = by_suffix.get_mut(&suffix) else { return };
        patterns.remove(pattern);
        if patterns.is_empty() {
            by_suffix.remove(&suffix);
        } else if patterns.len() < patterns.capacity() / 8 {
            patterns.shrink_to(patterns.len() * 2);
        }
        if by_suffix.is_empty() {
            self.0.remove(&prefix);
        }
    }

    pub fn for_each_match(&self, channel: &[u8], mut visit: impl FnMut(&[u8])) {
        self.for_each_candidate(channel, |pattern| {
            if glob::matches(pattern, channel) {
                visit(pattern);
            }
        });
    }

    fn for_each_candidate(&self, channel: &[u8], mut visit: impl FnMut(&[u8])) {
        if self.0.is_empty() {
            return;
        }
        let mut reversed = SmallVec::<[u8; 128]>::from_slice(channel);
        reversed.reverse();
        for by_suffix in self.0.prefixes_of(channel) {
            by_suffix.prefixes_of(&reversed).flatten().for_each(|pattern| visit(pattern));
        }
    }
}

/// A pattern's literal prefix, and its literal suffix reversed.
fn ends_of(pattern: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let mut suffix = glob::literal_suffix(pattern);
    suffix.reverse();
    (glob::literal_prefix(pattern), suffix)
}

fn get_or_default<'a, V: Default>(tree: &'a mut RadixTree<V>, key: &[u8]) -> &'a mut V {
    if tree.get_mut(key).is_none() {
        tree.insert(key, V::default());
    }
    tree.get_mut(key).expect("it was just inserted")
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_index_agrees_with_plain_glob_matching() {
        let mut rng = fastrand::Rng::with_seed(11);
        let mut word = |alphabet: &[u8]| -> Vec<u8> {
            (0..rng.usize(..6)).map(|_| *rng.choice(alphabet).unwrap()).collect()
        };
        let (mut index, mut model) = (PatternIndex::default(), BTreeSet::new());
        for _ in 0..1_500 {
            let pattern = word(br"aaabbb***?[]\");
            if model.remove(&pattern) {
                index.remove(&pattern);
            } else {
                index.insert(pattern.as_slice().into());
                model.insert(pattern);
            }

            let channel = word(b"aaabbb*]");
            let mut found = Vec::new();
            index.for_each_match(&channel, |pattern| found.push(pattern.to_vec()));
            found.sort();
            let expected = model.iter().filter(|pattern| glob::matches(pattern, &channel));
            assert!(found.iter().eq(expected), "{}", channel.escape_ascii());
        }
        model.iter().for_each(|pattern| index.remove(pattern));
        assert!(index.0.is_empty());
    }

    #[test]
    fn patterns_that_cannot_match_are_not_tried() {
        let mut index = PatternIndex::default();
        for n in 0..1_000 {
            for pattern in [format!("room:{n}:*"), format!("*:user{n}"), format!("room:*:{n}")] {
                index.insert(pattern.as_bytes().into());
            }
        }
        let mut tried = Vec::new();
        index.for_each_candidate(b"room:7:user42", |pattern| tried.push(pattern.to_vec()));
        assert_eq!(tried, [b"*:user42", b"room:7:*"]);
    }
}
