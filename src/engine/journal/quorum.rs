//! How far the replicas' feed must be confirmed before clients may know of it, and how far it is.
//!
//! It is on only in a primary with `min-sync-replicas`, and is switched while every turn is held.
//! A primary that steps down with changes unconfirmed will never learn their fate. That starts a
//! new *epoch*, and output from an earlier one is never sent.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use arc_swap::ArcSwapOption;
use tokio::sync::Notify;

#[derive(Default)]
pub struct Quorum {
    is_on: AtomicBool,
    /// Where the last change ended. Zero while it is off.
    required: AtomicU64,
    confirmed: AtomicU64,
    epoch: AtomicU64,
    doubts: ArcSwapOption<Doubts>,
    changed: Notify,
}

/// What the unconfirmed changes up to an offset have touched.
pub struct Doubts {
    pub up_to: u64,
    /// `None` is anything at all.
    pub keys: Option<Keys>,
}

type Keys = HashSet<Box<[u8]>>;

impl Quorum {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(SeqCst)
    }

    /// Asks for confirmation of the changes after `offset`.
    pub fn turn_on(&self, offset: u64) {
        self.confirmed.store(offset, SeqCst);
        self.is_on.store(true, SeqCst);
    }

    /// Lets through all that is held.
    pub fn turn_off(&self) {
        self.is_on.store(false, SeqCst);
        self.required.store(0, SeqCst);
        self.doubts.store(None);
        self.changed.notify_waiters();
    }

    /// Lets through nothing that is held. The changes to `keys` stay in doubt.
    pub fn abandon(&self, keys: Option<Keys>) {
        self.epoch.fetch_add(1, SeqCst);
        self.turn_off();
        self.set_doubts(Some(Doubts { up_to: self.required(), keys }));
    }

    pub(super) fn require(&self, offset: u64) {
        self.required.fetch_max(offset, SeqCst);
    }

    pub fn confirm(&self, offset: u64) {
        if self.confirmed.fetch_max(offset, SeqCst) < offset {
            self.changed.notify_waiters();
        }
    }

    pub fn required(&self) -> u64 {
        self.required.load(SeqCst)
    }

    pub fn confirmed(&self) -> u64 {
        self.confirmed.load(SeqCst)
    }

    #[inline]
    pub fn is_holding(&self) -> bool {
        self.confirmed() < self.required()
    }

    #[inline]
    pub fn epoch(&self) -> u64 {
        self.epoch.load(SeqCst)
    }

    pub fn set_doubts(&self, doubts: Option<Doubts>) {
        self.doubts.store(doubts.map(Arc::new));
    }

    /// The doubts, if they cover every change so far.
    pub fn doubts(&self) -> Option<Arc<Doubts>> {
        self.doubts.load_full().filter(|doubts| doubts.up_to == self.required())
    }

    /// Waits for the changes so far. Returns whether output from `epoch` may be sent.
    pub async fn pass(&self, epoch: u64) -> bool {
        let goal = self.required();
        loop {
            let changed = self.changed.notified();
            // In this order, as `abandon` starts the epoch before it lowers what is required.
            let is_through = self.confirmed() >= goal.min(self.required());
            match (is_through, self.epoch() == epoch) {
                (false, true) => changed.await,
                (_, is_current) => return is_current,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::{Pin, pin};
    use std::task::{Context, Poll, Waker};

    use super::*;

    fn poll(pass: Pin<&mut impl Future<Output = bool>>) -> Poll<bool> {
        pass.poll(&mut Context::from_waker(Waker::noop()))
    }

    fn holding() -> Quorum {
        let quorum = Quorum::default();
        quorum.turn_on(100);
        quorum.require(150);
        quorum
    }

    #[test]
    fn output_waits_for_earlier_changes_only() {
        let quorum = holding();
        let mut pass = pin!(quorum.pass(0));
        quorum.confirm(149);
        assert_eq!(poll(pass.as_mut()), Poll::Pending);
        quorum.require(200);
        quorum.confirm(150);
        assert_eq!(poll(pass), Poll::Ready(true));
    }

    #[test]
    fn what_was_abandoned_stays_so_whatever_follows() {
        let quorum = holding();
        let mut pass = pin!(quorum.pass(0));
        assert_eq!(poll(pass.as_mut()), Poll::Pending);
        quorum.abandon(None);
        quorum.turn_on(500);
        assert_eq!(poll(pass), Poll::Ready(false));
        assert_eq!(poll(pin!(quorum.pass(0))), Poll::Ready(false));
        assert_eq!(poll(pin!(quorum.pass(quorum.epoch()))), Poll::Ready(true));
    }

    #[test]
    fn stepping_down_loses_nothing_that_was_confirmed() {
        let quorum = holding();
        let mut pass = pin!(quorum.pass(0));
        assert_eq!(poll(pass.as_mut()), Poll::Pending);
        quorum.confirm(150);
        quorum.turn_off();
        quorum.turn_on(10);
        assert_eq!(poll(pass), Poll::Ready(true));
    }
}
