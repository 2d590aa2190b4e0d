//! The journal: every change, as commands that give the same result wherever they are replayed.
//!
//! A unit drafts its records privately and appends them in one piece before it gives up its
//! turns. Units that touch the same key therefore appear in the order that they ran, and a unit
//! of several records is wrapped in MULTI and EXEC. With no sink attached, nothing is drafted.
//!
//! Replies wait at the [`barrier`] for the log, and at the [`quorum`] for synchronous replicas.

mod barrier;
mod draft;
mod quorum;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};

use bitflags::bitflags;
use parking_lot::Mutex;

use self::barrier::Barrier;
pub(super) use self::draft::Draft;
pub use self::draft::Unit;
pub use self::quorum::Doubts;
use self::quorum::Quorum;

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Feeds: u8 {
        const LOG = 1;
        const REPLICAS = 2;
    }
}

/// A position in each feed, as its sink counts them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offsets {
    pub log: u64,
    pub replicas: u64,
}

/// Where a feed goes: the append-only file, or the replication backlog.
pub trait Sink: Send + Sync {
    /// Takes one whole unit and returns the offset of its end. Shards are waiting: never block.
    fn append(&self, unit: Unit<'_>) -> u64;

    /// Called with no turn held, before replies go to a client whose last write ended at `offset`.
    fn before_reply(&self, _offset: u64) {}

    /// Memory that eviction must not count, since evicting a key would only add to it.
    fn buffered_bytes(&self) -> u64;
}

struct Feed {
    sink: Arc<dyn Sink>,
    selected_db: Option<usize>,
    end: u64,
}

#[derive(Default)]
pub struct Journal {
    attached: AtomicU8,
    log: Mutex<Option<Feed>>,
    replicas: Mutex<Option<Feed>>,
    /// A script has kept its changes out of the log, which then matches no offset of the replicas' feed.
    pub was_log_bypassed: AtomicBool,
    /// This replica's own clients have written to it since its last full sync.
    pub has_local_writes: AtomicBool,
    pub barrier: Barrier,
    pub quorum: Quorum,
}

impl Journal {
    #[inline]
    pub fn attached(&self) -> Feeds {
        Feeds::from_bits_retain(self.attached.load(Relaxed))
    }

    /// Sends one feed to `sink` from now on, starting with a SELECT, or stops it.
    /// The caller holds every turn, so that no unit is half drafted.
    pub fn attach(&self, feed: Feeds, sink: Option<Arc<dyn Sink>>) {
        let mut attached = self.attached();
        attached.set(feed, sink.is_some());
        let mut slot = self.slot(feed).lock();
        // Offsets carry on from one sink to the next, and clients still wait for the old ones.
        let end = slot.as_ref().map_or(0, |old| old.end);
        *slot = sink.map(|sink| Feed { sink, selected_db: None, end });
        self.attached.store(attached.bits(), Relaxed);
    }

    /// Where the last unit of each feed ended.
    pub fn offsets(&self) -> Offsets {
        let end = |feed| self.slot(feed).lock().as_ref().map_or(0, |attached| attached.end);
        Offsets { log: end(Feeds::LOG), replicas: end(Feeds::REPLICAS) }
    }

    /// The database that a feed's next record will be for, unless it starts with a SELECT.
    pub fn selected_db(&self, feed: Feeds) -> Option<usize> {
        self.slot(feed).lock().as_ref()?.selected_db
    }

    /// See [`Sink::before_reply`].
    pub fn before_reply(&self, offsets: Offsets) {
        for (feed, offset) in [(Feeds::LOG, offsets.log), (Feeds::REPLICAS, offsets.replicas)] {
            self.sink(feed).inspect(|sink| sink.before_reply(offset));
        }
    }

    pub fn buffered_bytes(&self) -> u64 {
        self.attached()
            .iter()
            .filter_map(|feed| self.sink(feed))
            .map(|sink| sink.buffered_bytes())
            .sum()
    }

    pub(super) fn append(&self, draft: &mut Draft, offsets: &mut Offsets) {
        draft.finish();
        for (feed, offset) in
            [(Feeds::LOG, &mut offsets.log), (Feeds::REPLICAS, &mut offsets.replicas)]
        {
            if self.attached().contains(feed)
                && let Some(Feed { sink, selected_db, end }) = &mut *self.slot(feed).lock()
                && let Some(new_end) = draft.send(feed, selected_db, |unit| sink.append(unit))
            {
                (*end, *offset) = (new_end, new_end);
                if feed == Feeds::REPLICAS && self.quorum.is_on() && draft.has_changes() {
                    self.quorum.require(new_end);
                }
            }
        }
    }

    fn sink(&self, feed: Feeds) -> Option<Arc<dyn Sink>> {
        self.slot(feed).lock().as_ref().map(|attached| attached.sink.clone())
    }

    fn slot(&self, feed: Feeds) -> &Mutex<Option<Feed>> {
        if feed == Feeds::LOG { &self.log } else { &self.replicas }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Sink for Mutex<Vec<u8>> {
        fn append(&self, unit: Unit<'_>) -> u64 {
            match unit {
                Unit::Small(bytes) => self.lock().extend_from_slice(bytes),
                Unit::Large(pieces) => self.lock().extend(pieces.concat()),
            }
            self.buffered_bytes()
        }

        fn buffered_bytes(&self) -> u64 {
            self.lock().len() as u64
        }
    }

    /// A journal, and what its log and its replicas have been sent.
    fn attached() -> (Journal, [Arc<Mutex<Vec<u8>>>; 2]) {
        let (journal, sinks) =
            (Journal::default(), [(); 2].map(|()| Arc::<Mutex<Vec<u8>>>::default()));
        journal.attach(Feeds::LOG, Some(sinks[0].clone()));
        journal.attach(Feeds::REPLICAS, Some(sinks[1].clone()));
        (journal, sinks)
    }

    fn append(journal: &Journal, unit: &[(usize, Feeds, &str)]) {
        let mut draft = Draft::default();
        unit.iter().for_each(|&(db, feeds, name)| draft.add(db, feeds, &[name]));
        journal.append(&mut draft, &mut Offsets::default());
    }

    #[test]
    fn each_feed_gets_its_own_selects_and_transactions() {
        for first in ["A".into(), "A".repeat(1 << 20)] {
            let ((journal, sinks), all) = (attached(), Feeds::all());
            append(&journal, &[(0, all, &first), (1, Feeds::LOG, "B")]);
            append(&journal, &[(1, all, &first)]);
            append(
                &journal,
                &[(1, all, &first), (1, all, "C"), (1, Feeds::LOG, "D"), (1, all, "E")],
            );
            let words = sinks.map(|sink| {
                let text = String::from_utf8(sink.lock().clone()).unwrap().replace(&first, "A");
                text.lines()
                    .filter(|line| !line.starts_with(['*', '$']))
                    .collect::<Vec<_>>()
                    .join(" ")
            });
            assert_eq!(words[0], "SELECT 0 MULTI A SELECT 1 B EXEC A MULTI A C D E EXEC");
            assert_eq!(words[1], "SELECT 0 A SELECT 1 A MULTI A C E EXEC");
        }
    }

    #[test]
    fn only_changes_need_confirming() {
        let (journal, _) = attached();
        journal.quorum.turn_on(0);
        append(&journal, &[(0, Feeds::REPLICAS, "publish")]);
        append(&journal, &[(0, Feeds::LOG, "SET")]);
        assert!(!journal.quorum.is_holding());
        append(&journal, &[(0, Feeds::REPLICAS, "PUBLISH"), (0, Feeds::all(), "SET")]);
        assert_eq!(journal.quorum.required(), journal.offsets().replicas);
    }
}
