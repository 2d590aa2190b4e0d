//! The replication stream: one buffer that is both the backlog and every replica's output.
//!
//! ```text
//!  start                                                       end
//!    │ chunk │ chunk │ chunk │ chunk │ chunk │ chunk │ chu…     │
//!        ▲ the slowest reader            ▲ end - repl-backlog-size
//! ```
//!
//! An offset counts the bytes before a position, since the history began. A chunk is dropped once
//! every reader and the backlog have passed it. A reader that would keep too much alive is cut
//! off instead, so appending never waits and memory stays bounded.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::engine::{Client, Sink, Unit};

const CHUNK_BYTES: usize = 32 * 1024;
const MAX_READ_BYTES: u64 = 8 * CHUNK_BYTES as u64;
pub const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

#[derive(Default)]
pub struct Stream {
    buffer: Mutex<Buffer>,
    grown: Notify,
}

#[derive(Default)]
struct Buffer {
    /// Each with its offset. One that is larger than usual is shared with the journal's other sink.
    chunks: VecDeque<(u64, Bytes)>,
    /// The chunk that is being filled.
    tail: Vec<u8>,
    end: u64,
    readers: Vec<(Arc<Client>, u64)>,
    has_sleepers: bool,
    backlog_bytes: u64,
    /// Zero is no limit.
    max_lag_bytes: u64,
    asks_for_acks: bool,
    /// The next reader adds a GETACK, which then serves all the units since the last one.
    is_ack_due: bool,
}

impl Buffer {
    fn start(&self) -> u64 {
        self.chunks.front().map_or(self.tail_start(), |&(offset, _)| offset)
    }

    fn tail_start(&self) -> u64 {
        self.end - self.tail.len() as u64
    }

    fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let room = CHUNK_BYTES - self.tail.len();
            let (head, rest) = bytes.split_at(bytes.len().min(room));
            self.tail.reserve_exact(room);
            self.tail.extend_from_slice(head);
            (self.end, bytes) = (self.end + head.len() as u64, rest);
            if self.tail.len() == CHUNK_BYTES {
                self.close_tail();
                self.trim();
            }
        }
    }

    fn push_shared(&mut self, piece: &Bytes) {
        if piece.len() <= CHUNK_BYTES {
            return self.push(piece);
        }
        self.close_tail();
        self.chunks.push_back((self.end, piece.clone()));
        self.end += piece.len() as u64;
        self.trim();
    }

    fn close_tail(&mut self) {
        if !self.tail.is_empty() {
            let offset = self.tail_start();
            self.chunks.push_back((offset, mem::take(&mut self.tail).into_boxed_slice().into()));
        }
    }

    /// Adds a stretch of the stream, all of which is kept, to `bytes`.
    fn copy(&self, range: Range<u64>, bytes: &mut Vec<u8>) {
        let first = self.chunks.partition_point(|&(offset, _)| offset <= range.start);
        let chunks = self.chunks.range(first.saturating_sub(1)..);
        let chunks = chunks.map(|(offset, chunk)| (*offset, &chunk[..]));
        for (offset, chunk) in chunks.chain([(self.tail_start(), &self.tail[..])]) {
            if offset >= range.end {
                break;
            }
            let within = |at: u64| at.saturating_sub(offset).min(chunk.len() as u64) as usize;
            bytes.extend_from_slice(&chunk[within(range.start)..within(range.end)]);
        }
    }

    fn trim(&mut self) {
        let (end, max_lag_bytes) = (self.end, self.max_lag_bytes.max(self.backlog_bytes));
        let has_limit = self.max_lag_bytes > 0;
        for (client, _) in
            self.readers.extract_if(.., |(_, at)| has_limit && end - *at > max_lag_bytes)
        {
            tracing::warn!(
                replica = client.endpoints.remote,
                "Disconnected a replica for exceeding client-output-buffer-limit"
            );
            client.close();
        }
        let backlog_from = end.saturating_sub(self.backlog_bytes);
        let needed_from = self.readers.iter().map(|&(_, at)| at).fold(backlog_from, u64::min);
        let is_passed =
            |(offset, chunk): &mut (u64, Bytes)| *offset + chunk.len() as u64 <= needed_from;
        while self.chunks.pop_front_if(is_passed).is_some() {}
        // The backlog must not keep a large value alive for the sake of its last part.
        if let Some((offset, chunk)) = self.chunks.front_mut()
            && let passed = needed_from.saturating_sub(*offset) as usize
            && needed_from == backlog_from
            && passed > CHUNK_BYTES.max(chunk.len() / 2)
        {
            (*offset, *chunk) = (needed_from, Bytes::copy_from_slice(&chunk[passed..]));
        }
    }
}

impl Stream {
    pub fn set_limits(&self, backlog_bytes: u64, max_lag_bytes: u64) {
        let mut buffer = self.buffer.lock();
        (buffer.backlog_bytes, buffer.max_lag_bytes) = (backlog_bytes, max_lag_bytes);
        buffer.trim();
    }

    /// Whether the replicas are asked to acknowledge the journal's units as soon as they have them.
    pub fn set_asks_for_acks(&self, asks: bool) {
        let mut buffer = self.buffer.lock();
        (buffer.asks_for_acks, buffer.is_ack_due) = (asks, false);
    }

    /// Adds whole commands that do not come from the journal.
    pub fn extend(&self, commands: &[u8]) {
        self.grow(|buffer| buffer.push(commands));
    }

    /// Returns the new end.
    #[inline]
    fn grow(&self, add: impl FnOnce(&mut Buffer)) -> u64 {
        let mut buffer = self.buffer.lock();
        add(&mut buffer);
        if mem::take(&mut buffer.has_sleepers) {
            self.grown.notify_waiters();
        }
        buffer.end
    }

    /// A copy of a stretch of the stream, if it is still here.
    pub fn excerpt(&self, range: Range<u64>) -> Option<Vec<u8>> {
        let (buffer, mut bytes) = (self.buffer.lock(), Vec::new());
        let is_kept =
            buffer.start() <= range.start && range.start <= range.end && range.end <= buffer.end;
        is_kept.then(|| buffer.copy(range, &mut bytes)).map(|()| bytes)
    }

    pub fn end(&self) -> u64 {
        self.buffer.lock().end
    }

    /// The offsets of the first byte that is kept, and of the end.
    pub fn span(&self) -> (u64, u64) {
        let buffer = self.buffer.lock();
        (buffer.start(), buffer.end)
    }

    /// Forgets everything, cuts off every reader, and carries on from `offset`.
    pub fn restart_at(&self, offset: u64) {
        let mut buffer = self.buffer.lock();
        buffer.readers.drain(..).for_each(|(client, _)| client.close());
        (buffer.chunks, buffer.tail, buffer.end) = (VecDeque::new(), Vec::new(), offset);
    }

    /// Keeps the stream from `offset` on for `client`, if it is still here.
    pub fn reader(self: &Arc<Self>, client: &Arc<Client>, offset: u64) -> Option<Reader> {
        let mut buffer = self.buffer.lock();
        (buffer.start()..=buffer.end).contains(&offset).then(|| {
            buffer.readers.push((client.clone(), offset));
            Reader { stream: self.clone(), client: client.clone() }
        })
    }

    /// How far each reader is from the end.
    pub fn lags(&self) -> Vec<(Arc<Client>, u64)> {
        let buffer = self.buffer.lock();
        buffer.readers.iter().map(|(client, at)| (client.clone(), buffer.end - at)).collect()
    }
}

impl Sink for Stream {
    fn append(&self, unit: Unit<'_>) -> u64 {
        self.grow(|buffer| {
            match unit {
                Unit::Small(bytes) => buffer.push(bytes),
                Unit::Large(pieces) => pieces.iter().for_each(|piece| buffer.push_shared(piece)),
            }
            buffer.is_ack_due = buffer.asks_for_acks;
        })
    }

    /// The backlog counts towards `maxmemory`, as in Redis. What slow replicas add does not.
    fn buffered_bytes(&self) -> u64 {
        let buffer = self.buffer.lock();
        (buffer.end - buffer.start()).saturating_sub(buffer.backlog_bytes)
    }
}

/// One replica's place in the stream.
pub struct Reader {
    stream: Arc<Stream>,
    client: Arc<Client>,
}

impl Reader {
    /// Waits for more of the stream and puts it in `bytes`. A reader that was cut off waits for
    /// ever: its client has been closed.
    pub async fn read(&mut self, bytes: &mut Vec<u8>) {
        bytes.clear();
        loop {
            let grown = self.stream.grown.notified();
            self.copy_or_sleep(bytes);
            if !bytes.is_empty() {
                return;
            }
            grown.await;
        }
    }

    fn copy_or_sleep(&self, bytes: &mut Vec<u8>) {
        let buffer = &mut *self.stream.buffer.lock();
        let place = |buffer: &Buffer| {
            buffer.readers.iter().position(|(client, _)| client.id == self.client.id)
        };
        if place(buffer).is_some() && mem::take(&mut buffer.is_ack_due) {
            buffer.push(GETACK);
        }
        let Some(index) = place(buffer) else { return };
        let from = buffer.readers[index].1;
        let to = buffer.end.min(from + MAX_READ_BYTES);
        buffer.copy(from..to, bytes);
        buffer.readers[index].1 = to;
        buffer.has_sleepers |= bytes.is_empty();
        buffer.trim();
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut buffer = self.stream.buffer.lock();
        buffer.readers.retain(|(client, _)| client.id != self.client.id);
        buffer.trim();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_backlog_is_the_end_of_all_that_was_added_and_little_more() {
        const BACKLOG_BYTES: u64 = 100_000;
        let (stream, mut model, mut rng) =
            (Stream::default(), Vec::new(), fastrand::Rng::with_seed(3));
        stream.set_limits(BACKLOG_BYTES, 0);
        for _ in 0..300 {
            let scale = rng.choice([100, 40_000, 400_000]).unwrap();
            let mut bytes = vec![0; rng.usize(..scale)];
            rng.fill(&mut bytes);
            model.extend_from_slice(&bytes);
            let end = match rng.bool() {
                true => stream.append(Unit::Small(&bytes)),
                false => stream.append(Unit::Large(&[bytes.into()])),
            };
            let start = stream.span().0;
            assert!(start <= end.saturating_sub(BACKLOG_BYTES) && end - start < 3 * BACKLOG_BYTES);
            let from = rng.u64(start..=end);
            let to = rng.u64(from..=end);
            assert_eq!(stream.excerpt(from..to).unwrap(), model[from as usize..to as usize]);
            assert!(start == 0 || stream.excerpt(start - 1..end).is_none());
        }
    }
}
