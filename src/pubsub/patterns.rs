//! Finds the subscribed patterns that match a channel.

use super::Name;
use crate::structures::glob;

#[derive(Default)]
pub struct PatternIndex(hashbrown::HashSet<Name>);

impl PatternIndex {
    pub fn insert(&mut self, pattern: Name) {
        self.0.insert(pattern);
    }

    pub fn remove(&mut self, pattern: &[u8]) {
        self.0.remove(pattern);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn for_each_match(&self, channel: &[u8], mut visit: impl FnMut(&[u8])) {
        self.0
            .iter()
            .filter(|pattern| glob::matches(pattern, channel))
            .for_each(|pattern| visit(pattern));
    }
}
