//! The watches on one shard's keys. A watch is a flag, which any change to its keys sets.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Release;

use smallvec::SmallVec;

use super::{DbKey, KeyMap};

#[derive(Default)]
pub(in crate::engine) struct Watchers(KeyMap<SmallVec<[Arc<AtomicBool>; 1]>>);

impl Watchers {
    #[inline]
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &DbKey> {
        self.0.keys()
    }

    /// A watch trips only once, so it is forgotten as it does.
    pub fn trip(&mut self, key: &DbKey) {
        self.0.remove(key).into_iter().flatten().for_each(|touched| touched.store(true, Release));
    }

    pub fn add(&mut self, key: DbKey, touched: &Arc<AtomicBool>) {
        self.0.entry(key).or_default().push(touched.clone());
    }

    pub fn remove(&mut self, key: &DbKey, touched: &Arc<AtomicBool>) {
        let Some(watches) = self.0.get_mut(key) else { return };
        watches.retain(|other| !Arc::ptr_eq(other, touched));
        if watches.is_empty() {
            self.0.remove(key);
        }
    }
}
