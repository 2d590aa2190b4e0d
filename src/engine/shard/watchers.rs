//! The watches on one shard's keys. A watch is a flag, which any change to its keys sets.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, Release};

use hashbrown::HashMap;

use super::{DbKey, KeyMap, Tally};

type Flag = Arc<AtomicBool>;

pub(in crate::engine) struct Watchers {
    /// Each key's flags, by address, so that one of many leaves in constant time.
    flags: KeyMap<HashMap<usize, Flag>>,
    tally: Arc<Tally>,
}

impl Watchers {
    pub fn new(tally: Arc<Tally>) -> Self {
        Self { flags: KeyMap::default(), tally }
    }

    #[inline]
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &DbKey> {
        self.flags.keys()
    }

    /// A watch trips only once, so it is forgotten as it does.
    pub fn trip(&mut self, key: &DbKey) {
        let Some(flags) = self.flags.remove(key) else { return };
        flags.values().for_each(|touched| touched.store(true, Release));
        self.publish();
    }

    pub fn add(&mut self, key: DbKey, touched: &Flag) {
        self.flags.entry(key).or_default().insert(Arc::as_ptr(touched).addr(), touched.clone());
        self.publish();
    }

    pub fn remove(&mut self, key: &DbKey, touched: &Flag) {
        let Some(flags) = self.flags.get_mut(key) else { return };
        flags.remove(&Arc::as_ptr(touched).addr());
        if flags.is_empty() {
            self.flags.remove(key);
            self.publish();
        }
    }

    fn publish(&self) {
        self.tally.interest.watched_keys.store(self.flags.len(), Relaxed);
    }
}
