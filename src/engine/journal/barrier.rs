//! Holds back all output that shows data, to every client, until the log is safe up to a given offset.
//!
//! Readers wait too: a client must not learn of a write that a crash could still undo.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::Notify;

#[derive(Default)]
pub struct Barrier {
    required: AtomicU64,
    synced: AtomicU64,
    /// As far as is synced, or further if the log has been turned off.
    cleared: AtomicU64,
    is_stalled: AtomicBool,
    advanced: Notify,
}

impl Barrier {
    pub fn require(&self, offset: u64) {
        self.required.fetch_max(offset, AcqRel);
    }

    /// Says that the log is safe up to `offset`.
    pub fn reach(&self, offset: u64) {
        self.synced.fetch_max(offset, AcqRel);
        self.clear(offset);
    }

    /// Lets through all that is held, since the log is closed.
    pub fn waive(&self) {
        self.set_stalled(false);
        self.clear(self.required.load(Acquire));
    }

    /// While the disk is failing, only the clients whose own writes are unsafe are held.
    /// The others must be able to hear what is wrong.
    pub fn set_stalled(&self, is_stalled: bool) {
        self.is_stalled.store(is_stalled, Release);
        self.advanced.notify_waiters();
    }

    pub fn is_holding(&self) -> bool {
        self.cleared.load(Acquire) < self.required.load(Acquire)
    }

    /// How far the log is safe.
    pub fn synced(&self) -> u64 {
        self.synced.load(Acquire)
    }

    /// Waits for whatever is required at this moment of a client whose writes end at `own_offset`.
    pub async fn pass(&self, own_offset: u64) {
        let required = self.required.load(Acquire);
        let is_free = || {
            let cleared = self.cleared.load(Acquire);
            cleared >= required || (self.is_stalled.load(Acquire) && cleared >= own_offset)
        };
        while !is_free() {
            let advanced = self.advanced.notified();
            if !is_free() {
                advanced.await;
            }
        }
    }

    /// Lets through the writes up to `offset`, although they may not be synced.
    pub fn clear(&self, offset: u64) {
        self.cleared.fetch_max(offset, AcqRel);
        self.advanced.notify_waiters();
    }
}
