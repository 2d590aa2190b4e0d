//! Totals over all clients, kept up as each one changes, so that nothing routine has to walk them.

use std::collections::BTreeSet;
use std::mem;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Buffers, Client, ClientId, Profile, Role};

/// For how many of the janitor's rounds a buffer's size counts as recent.
const RECENT_ROUNDS: usize = 8;
/// Clients with this much memory are indexed by it.
const LARGE_BYTES: usize = 48 * 1024;

#[derive(Clone, Copy)]
pub enum Total {
    /// What `maxclients` limits.
    Connections,
    /// Clients other than replicas.
    Connected,
    Subscribed,
    Watching,
    ClientBytes,
    ReplicaBytes,
}

const TOTALS: usize = Total::ReplicaBytes as usize + 1;

/// What the roster has on record for one client.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Standing {
    /// What it adds to each [`Total`].
    shares: [usize; TOTALS],
    /// Its memory, roughly, if it is large and may be evicted.
    size_class: Option<usize>,
}

impl Standing {
    #[inline]
    pub fn of(profile: &Profile) -> Self {
        if !profile.is_listed() {
            return Self::default();
        }
        let (activity, bytes) = (&profile.activity, profile.memory_bytes());
        let is_replica = activity.role == Role::Replica;
        let shares = [
            1,
            usize::from(!is_replica),
            usize::from(activity.is_subscriber()),
            usize::from(activity.watched_keys > 0),
            if is_replica { 0 } else { bytes },
            if is_replica { bytes } else { 0 },
        ];
        // Keeping its top three bits spares the index most changes.
        let class = || bytes & (usize::MAX << (bytes.ilog2() - 2));
        Self { shares, size_class: (bytes >= LARGE_BYTES && activity.is_evictable()).then(class) }
    }
}

#[derive(Default)]
pub struct Roster {
    totals: [AtomicUsize; TOTALS],
    /// The largest input and output buffers of each recent round.
    peaks: [[AtomicUsize; 2]; RECENT_ROUNDS],
    round: AtomicUsize,
    /// The clients that have held buffers in this round. An idle one has none.
    laden: Mutex<Vec<Weak<Client>>>,
    by_size: Mutex<BTreeSet<(usize, ClientId)>>,
    /// Held while clients are evicted, lest two threads each make room for the same excess.
    pub(in crate::engine) evicting: Mutex<()>,
}

impl Roster {
    pub fn total(&self, total: Total) -> usize {
        self.totals[total as usize].load(Relaxed)
    }

    /// The largest input buffer, and the most unsent output, that any client has had lately.
    pub fn recent_peaks(&self) -> [usize; 2] {
        [0, 1].map(|side| self.peaks.iter().map(|peak| peak[side].load(Relaxed)).max().unwrap_or(0))
    }

    /// Starts the janitor's next round, and returns the clients that need a visit.
    pub fn next_round(&self) -> Vec<Arc<Client>> {
        let round = (self.round.load(Relaxed) + 1) % RECENT_ROUNDS;
        self.peaks[round].iter().for_each(|peak| peak.store(0, Relaxed));
        self.round.store(round, Relaxed);
        let laden = mem::take(&mut *self.laden.lock());
        let laden = laden.iter().filter_map(Weak::upgrade);
        laden.inspect(|client| client.is_laden.store(false, Relaxed)).collect()
    }

    /// About the largest of the clients that may be evicted, unless all are small.
    pub(in crate::engine) fn largest(&self) -> Option<ClientId> {
        self.by_size.lock().last().map(|&(_, id)| id)
    }

    pub(super) fn exchange(&self, id: ClientId, old: Standing, new: Standing) {
        if old.size_class != new.size_class {
            let mut by_size = self.by_size.lock();
            old.size_class.into_iter().for_each(|class| _ = by_size.remove(&(class, id)));
            by_size.extend(new.size_class.map(|class| (class, id)));
        }
        for (total, (old, new)) in self.totals.iter().zip(old.shares.into_iter().zip(new.shares)) {
            if old != new {
                total.fetch_add(new.wrapping_sub(old), Relaxed);
            }
        }
    }

    pub(super) fn note_buffers(&self, client: &Arc<Client>, buffers: &Buffers) {
        let peaks = &self.peaks[self.round.load(Relaxed)];
        for (peak, bytes) in peaks.iter().zip([buffers.input_capacity, buffers.output_bytes]) {
            if bytes > peak.load(Relaxed) {
                peak.fetch_max(bytes, Relaxed);
            }
        }
        self.note_laden(client);
    }

    #[inline]
    pub(super) fn note_laden(&self, client: &Arc<Client>) {
        if !client.is_laden.load(Relaxed) {
            client.is_laden.store(true, Relaxed);
            self.laden.lock().push(Arc::downgrade(client));
        }
    }
}
