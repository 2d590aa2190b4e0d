//! CLIENT TRACKING: telling clients when keys that they may have cached change.
//!
//! In the default modes a shard remembers who read each key, and forgets once it has told them.
//! In broadcast mode nothing is remembered, and a client hears of every key under its prefixes.
//! As in Redis, a key is tracked by name alone, whatever its database.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use hashbrown::{HashMap, HashSet};
use parking_lot::RwLock;

use super::{Client, ClientId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackingMode {
    /// Every key that the client reads.
    Default,
    /// Only keys read just after CLIENT CACHING YES.
    OptIn,
    /// All but keys read just after CLIENT CACHING NO.
    OptOut,
    Broadcast,
}

#[derive(Clone, Debug)]
pub struct TrackingOptions {
    pub mode: TrackingMode,
    pub prefixes: Vec<Vec<u8>>,
    /// The connection that gets the invalidations instead.
    pub redirect: Option<ClientId>,
    pub is_redirect_broken: bool,
    /// Say nothing of the client's own writes.
    pub no_loop: bool,
}

#[derive(Default)]
pub struct Trackers {
    pub(in crate::engine) clients: RwLock<HashMap<ClientId, Arc<Client>>>,
    pub(in crate::engine) by_prefix: RwLock<BTreeMap<Vec<u8>, Vec<ClientId>>>,
    any_broadcast: AtomicBool,
    pub(in crate::engine) keys: AtomicUsize,
    pub(in crate::engine) items: AtomicUsize,
}

impl Trackers {
    pub fn client_count(&self) -> usize {
        self.clients.read().len()
    }

    pub fn prefix_count(&self) -> usize {
        self.by_prefix.read().len()
    }

    pub fn key_count(&self) -> usize {
        self.keys.load(Relaxed)
    }

    /// The number of pairs of a key and a client that has read it.
    pub fn item_count(&self) -> usize {
        self.items.load(Relaxed)
    }

    #[inline]
    pub(in crate::engine) fn any_broadcast(&self) -> bool {
        self.any_broadcast.load(Relaxed)
    }

    pub(in crate::engine) fn set_prefixes(&self, id: ClientId, prefixes: &[Vec<u8>]) {
        let mut by_prefix = self.by_prefix.write();
        by_prefix.retain(|_, ids| {
            ids.retain(|&other| other != id);
            !ids.is_empty()
        });
        prefixes.iter().for_each(|prefix| by_prefix.entry(prefix.clone()).or_default().push(id));
        self.any_broadcast.store(!by_prefix.is_empty(), Relaxed);
    }

    pub(in crate::engine) fn uncount(&self, readers: &HashSet<ClientId>) {
        self.keys.fetch_sub(1, Relaxed);
        self.items.fetch_sub(readers.len(), Relaxed);
    }
}
