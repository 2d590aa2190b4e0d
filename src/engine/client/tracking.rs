//! CLIENT TRACKING: telling clients when keys that they may have cached change.
//!
//! In the default modes a shard remembers who read each key, and forgets once it has told them.
//! In broadcast mode nothing is remembered, and a client hears of every key under its prefixes.
//! As in Redis, a key is tracked by name alone, whatever its database.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use hashbrown::{HashMap, HashSet};
use parking_lot::{Mutex, RwLock};

use super::{Client, ClientId};
use crate::structures::radix::RadixTree;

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
    pub prefixes: BTreeSet<Vec<u8>>,
    /// The connection that gets the invalidations instead.
    pub redirect: Option<ClientId>,
    pub is_redirect_broken: bool,
    /// Say nothing of the client's own writes.
    pub no_loop: bool,
}

/// The clients that listen to one prefix.
pub(in crate::engine) struct Audience {
    pub prefix_len: usize,
    pub listeners: HashMap<ClientId, Arc<Client>>,
}

/// A changed key, and the client that changed it unless the server did.
pub(in crate::engine) type Change = (Box<[u8]>, Option<ClientId>);

#[derive(Default)]
pub struct Trackers {
    pub(in crate::engine) clients: RwLock<HashMap<ClientId, Arc<Client>>>,
    /// Whoever sends a broadcast holds this throughout.
    pub(in crate::engine) by_prefix: Mutex<RadixTree<Audience>>,
    prefixes: AtomicUsize,
    /// What the next broadcast will tell of.
    pub(in crate::engine) unannounced: Mutex<Vec<Change>>,
    pub(in crate::engine) is_broadcast_scheduled: AtomicBool,
    pub(in crate::engine) keys: AtomicUsize,
    pub(in crate::engine) items: AtomicUsize,
}

impl Trackers {
    pub fn client_count(&self) -> usize {
        self.clients.read().len()
    }

    pub fn prefix_count(&self) -> usize {
        self.prefixes.load(Relaxed)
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
        self.prefix_count() > 0
    }

    pub(in crate::engine) fn listen(&self, client: &Arc<Client>, prefix: &[u8]) {
        let mut by_prefix = self.by_prefix.lock();
        if by_prefix.get_mut(prefix).is_none() {
            by_prefix
                .insert(prefix, Audience { prefix_len: prefix.len(), listeners: HashMap::new() });
            self.prefixes.store(by_prefix.len(), Relaxed);
        }
        let audience = by_prefix.get_mut(prefix).expect("it was just inserted");
        audience.listeners.insert(client.id, client.clone());
    }

    /// Ends a client's tracking. The shards forget what it has read as those keys change.
    pub(in crate::engine) fn withdraw(&self, client: &Client) {
        let Some(options) = client.profile().tracking.take() else { return };
        self.clients.write().remove(&client.id);
        for prefix in &options.prefixes {
            let mut by_prefix = self.by_prefix.lock();
            let Some(audience) = by_prefix.get_mut(prefix) else { continue };
            audience.listeners.remove(&client.id);
            if audience.listeners.is_empty() {
                by_prefix.remove(prefix);
                self.prefixes.store(by_prefix.len(), Relaxed);
            }
        }
    }

    pub(in crate::engine) fn uncount(&self, readers: &HashSet<ClientId>) {
        self.keys.fetch_sub(1, Relaxed);
        self.items.fetch_sub(readers.len(), Relaxed);
    }
}
