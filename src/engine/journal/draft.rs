//! The records of the unit in progress, and how they are laid out for each feed.

use std::mem;
use std::ops::Range;

use bytes::Bytes;

use super::Feeds;
use crate::protocol::encode_request;

/// From this size on, a unit's records are shared with the sinks and not copied for each.
const LARGE_BYTES: usize = 256 * 1024;
const KEPT_BYTES: usize = 4096;

/// One whole unit, as a sink gets it.
#[derive(Clone, Copy)]
pub enum Unit<'a> {
    Small(&'a [u8]),
    /// In pieces, which the sink can keep without copying them.
    Large(&'a [Bytes]),
}

#[derive(Default)]
pub(in crate::engine) struct Draft {
    bytes: Vec<u8>,
    /// Takes the place of `bytes` once a large draft is finished.
    shared: Option<Bytes>,
    records: Vec<Record>,
}

struct Record {
    db: usize,
    feeds: Feeds,
    /// It is a published message, which changes nothing.
    is_message: bool,
    bytes: Range<usize>,
}

enum Piece {
    Framing(Bytes),
    Records(Range<usize>),
}

impl Draft {
    #[inline]
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn add(&mut self, db: usize, feeds: Feeds, args: &[impl AsRef<[u8]>]) {
        const MAX_FRAMING_BYTES: usize = 25;
        let (start, name) = (self.bytes.len(), args[0].as_ref());
        // All at once, or a short argument after a large one would double the buffer.
        let len: usize = args.iter().map(|arg| arg.as_ref().len() + MAX_FRAMING_BYTES).sum();
        self.bytes.reserve(len + MAX_FRAMING_BYTES);
        encode_request(&mut self.bytes, args);
        let is_message =
            name.eq_ignore_ascii_case(b"publish") || name.eq_ignore_ascii_case(b"spublish");
        self.records.push(Record { db, feeds, is_message, bytes: start..self.bytes.len() });
    }

    pub fn truncate(&mut self, len: usize) {
        self.records.truncate(len);
        self.bytes.truncate(self.records.last().map_or(0, |last| last.bytes.end));
        if len == 0 && (self.bytes.capacity() > KEPT_BYTES || self.shared.is_some()) {
            *self = Self::default();
        }
    }

    pub(super) fn has_changes(&self) -> bool {
        self.records.iter().any(|record| !record.is_message)
    }

    /// No record may be added after this, until the draft has been emptied.
    #[inline]
    pub(super) fn finish(&mut self) {
        if self.bytes.len() >= LARGE_BYTES {
            self.shared = Some(mem::take(&mut self.bytes).into());
        }
    }

    /// Gives `take` the unit for a feed that has `selected_db`, unless that feed has no records.
    #[inline]
    pub(super) fn send<T>(
        &self,
        feed: Feeds,
        selected_db: &mut Option<usize>,
        take: impl FnOnce(Unit<'_>) -> T,
    ) -> Option<T> {
        if let ([only], None) = (&self.records[..], &self.shared)
            && only.feeds.contains(feed)
            && *selected_db == Some(only.db)
        {
            return Some(take(Unit::Small(&self.bytes)));
        }
        if let Some(shared) = &self.shared {
            let mut pieces = Vec::new();
            self.lay_out(feed, selected_db, |piece| match piece {
                Piece::Framing(bytes) => pieces.push(bytes),
                Piece::Records(range) => pieces.push(shared.slice(range)),
            })?;
            return Some(take(Unit::Large(&pieces)));
        }
        let mut unit = Vec::with_capacity(self.bytes.len() + 64);
        self.lay_out(feed, selected_db, |piece| match piece {
            Piece::Framing(bytes) => unit.extend_from_slice(&bytes),
            Piece::Records(range) => unit.extend_from_slice(&self.bytes[range]),
        })?;
        Some(take(Unit::Small(&unit)))
    }

    /// Emits the feed's records, neighbours as one piece, with the commands that frame them.
    fn lay_out(
        &self,
        feed: Feeds,
        selected_db: &mut Option<usize>,
        mut emit: impl FnMut(Piece),
    ) -> Option<()> {
        let records = || self.records.iter().filter(|record| record.feeds.contains(feed));
        let (first, is_transaction) = (records().next()?, records().nth(1).is_some());
        let mut select = |db| (selected_db.replace(db) != Some(db)).then(|| Piece::select(db));
        select(first.db).map(&mut emit);
        if is_transaction {
            emit(Piece::Framing(MULTI));
        }
        let mut run = first.bytes.clone();
        for record in records().skip(1) {
            let framing = select(record.db);
            if framing.is_none() && record.bytes.start == run.end {
                run.end = record.bytes.end;
            } else {
                emit(Piece::Records(mem::replace(&mut run, record.bytes.clone())));
                framing.map(&mut emit);
            }
        }
        emit(Piece::Records(run));
        if is_transaction {
            emit(Piece::Framing(EXEC));
        }
        Some(())
    }
}

const MULTI: Bytes = Bytes::from_static(b"*1\r\n$5\r\nMULTI\r\n");
const EXEC: Bytes = Bytes::from_static(b"*1\r\n$4\r\nEXEC\r\n");

impl Piece {
    fn select(db: usize) -> Self {
        let mut bytes = Vec::new();
        encode_request(&mut bytes, &["SELECT", itoa::Buffer::new().format(db)]);
        Self::Framing(bytes.into())
    }
}
