//! What a client is subscribed to.
//!
//! The names are in its profile, where whoever disconnects it can find them.

use super::Session;
use crate::pubsub::Kind;

/// What the broker and the profile spend on a subscription, beside two copies of its name.
const OVERHEAD_BYTES: usize = 160;

/// The session's own summary, which needs no lock.
#[derive(Default)]
pub struct Subscriptions {
    counts: [usize; 3],
    name_bytes: usize,
}

impl Subscriptions {
    /// By [`Kind`].
    #[inline]
    pub fn counts(&self) -> [usize; 3] {
        self.counts
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.counts == [0; 3]
    }

    #[inline]
    pub(super) fn memory_bytes(&self) -> usize {
        2 * self.name_bytes + OVERHEAD_BYTES * self.counts.iter().sum::<usize>()
    }
}

impl Session {
    /// Follows a subscription at the broker.
    pub fn add_subscription(&mut self, kind: Kind, name: &[u8]) {
        if self.client.profile().subscribed[kind as usize].insert(name.into()) {
            self.subscriptions.counts[kind as usize] += 1;
            self.subscriptions.name_bytes += name.len();
        }
    }

    /// Follows the end of one.
    pub fn remove_subscription(&mut self, kind: Kind, name: &[u8]) {
        if self.client.profile().subscribed[kind as usize].remove(name) {
            self.subscriptions.counts[kind as usize] -= 1;
            self.subscriptions.name_bytes -= name.len();
        }
    }
}
