//! The journal: every change, as commands that give the same result wherever they are replayed.
//!
//! A unit drafts its records privately and appends them in one piece before it gives up its
//! turns. Units that touch the same key therefore appear in the order that they ran, and a unit
//! of several records is wrapped in MULTI and EXEC. With no sink attached, nothing is drafted.

mod barrier;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use bitflags::bitflags;
use parking_lot::Mutex;

use self::barrier::Barrier;
use crate::protocol::encode_request;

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
    fn append(&self, unit: &[u8]) -> u64;

    /// Called with no turn held, before replies go to a client whose last write ended at `offset`.
    fn before_reply(&self, _offset: u64) {}

    /// Memory that eviction must not count, since evicting a key would only add to it.
    fn buffered_bytes(&self) -> u64;
}

/// The records of the unit in progress.
#[derive(Default)]
pub(super) struct Draft {
    bytes: Vec<u8>,
    records: Vec<Record>,
}

struct Record {
    db: usize,
    feeds: Feeds,
    bytes: Range<usize>,
}

impl Draft {
    #[inline]
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn add(&mut self, db: usize, feeds: Feeds, args: &[impl AsRef<[u8]>]) {
        let start = self.bytes.len();
        encode_request(&mut self.bytes, args);
        self.records.push(Record { db, feeds, bytes: start..self.bytes.len() });
    }

    pub fn truncate(&mut self, len: usize) {
        const KEPT_BYTES: usize = 4096;
        self.records.truncate(len);
        self.bytes.truncate(self.records.last().map_or(0, |last| last.bytes.end));
        if self.bytes.capacity() > KEPT_BYTES && len == 0 {
            *self = Self::default();
        }
    }
}

struct Feed {
    sink: Arc<dyn Sink>,
    selected_db: Option<usize>,
    end: u64,
}

impl Feed {
    fn append(&mut self, feed: Feeds, draft: &Draft) -> Option<u64> {
        if let [only] = &draft.records[..]
            && only.feeds.contains(feed)
            && self.selected_db == Some(only.db)
        {
            return Some(self.sink.append(&draft.bytes));
        }
        let records = || draft.records.iter().filter(|record| record.feeds.contains(feed));
        let is_transaction = records().nth(1).is_some();
        let mut unit = Vec::with_capacity(draft.bytes.len() + 64);
        self.select(records().next()?.db, &mut unit);
        if is_transaction {
            encode_request(&mut unit, &["MULTI"]);
        }
        for record in records() {
            self.select(record.db, &mut unit);
            unit.extend_from_slice(&draft.bytes[record.bytes.clone()]);
        }
        if is_transaction {
            encode_request(&mut unit, &["EXEC"]);
        }
        Some(self.sink.append(&unit))
    }

    fn select(&mut self, db: usize, unit: &mut Vec<u8>) {
        if self.selected_db.replace(db) != Some(db) {
            encode_request(unit, &["SELECT", itoa::Buffer::new().format(db)]);
        }
    }
}

#[derive(Default)]
pub struct Journal {
    attached: AtomicU8,
    log: Mutex<Option<Feed>>,
    replicas: Mutex<Option<Feed>>,
    pub barrier: Barrier,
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

    pub(super) fn append(&self, draft: &Draft, offsets: &mut Offsets) {
        for (feed, offset) in
            [(Feeds::LOG, &mut offsets.log), (Feeds::REPLICAS, &mut offsets.replicas)]
        {
            if self.attached().contains(feed)
                && let Some(attached) = &mut *self.slot(feed).lock()
                && let Some(end) = attached.append(feed, draft)
            {
                (attached.end, *offset) = (end, end);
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
        fn append(&self, unit: &[u8]) -> u64 {
            self.lock().extend_from_slice(unit);
            self.buffered_bytes()
        }

        fn buffered_bytes(&self) -> u64 {
            self.lock().len() as u64
        }
    }

    #[test]
    fn each_feed_gets_its_own_selects_and_transactions() {
        let journal = Journal::default();
        let (log, replicas) = (Arc::new(Mutex::new(Vec::new())), Arc::new(Mutex::new(Vec::new())));
        journal.attach(Feeds::LOG, Some(log.clone()));
        journal.attach(Feeds::REPLICAS, Some(replicas.clone()));
        for unit in [&[(0, Feeds::all(), "A"), (1, Feeds::LOG, "B")][..], &[(1, Feeds::all(), "C")]]
        {
            let mut draft = Draft::default();
            unit.iter().for_each(|&(db, feeds, name)| draft.add(db, feeds, &[name]));
            journal.append(&draft, &mut Offsets::default());
        }
        let words = |sink: &Mutex<Vec<u8>>| {
            let text = String::from_utf8(sink.lock().clone()).unwrap();
            text.lines().filter(|line| !line.starts_with(['*', '$'])).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(words(&log), "SELECT 0 MULTI A SELECT 1 B EXEC C");
        assert_eq!(words(&replicas), "SELECT 0 A SELECT 1 C");
    }
}
