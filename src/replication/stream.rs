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
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::engine::{Client, Sink};

const CHUNK_BYTES: usize = 32 * 1024;
const MAX_READ_BYTES: usize = 8 * CHUNK_BYTES;

#[derive(Default)]
pub struct Stream {
    buffer: Mutex<Buffer>,
    grown: Notify,
}

#[derive(Default)]
struct Buffer {
    /// All are full but the last.
    chunks: VecDeque<Vec<u8>>,
    start: u64,
    end: u64,
    readers: Vec<(Arc<Client>, u64)>,
    has_sleepers: bool,
    backlog_bytes: u64,
    /// Zero is no limit.
    max_lag_bytes: u64,
}

impl Buffer {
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
        let needed_from = self
            .readers
            .iter()
            .map(|&(_, at)| at)
            .fold(end.saturating_sub(self.backlog_bytes), u64::min);
        while self.start + CHUNK_BYTES as u64 <= needed_from {
            self.chunks.pop_front();
            self.start += CHUNK_BYTES as u64;
        }
    }
}

impl Stream {
    pub fn set_limits(&self, backlog_bytes: u64, max_lag_bytes: u64) {
        let mut buffer = self.buffer.lock();
        (buffer.backlog_bytes, buffer.max_lag_bytes) = (backlog_bytes, max_lag_bytes);
        buffer.trim();
    }

    pub fn end(&self) -> u64 {
        self.buffer.lock().end
    }

    /// The offsets of the first byte that is kept, and of the end.
    pub fn span(&self) -> (u64, u64) {
        let buffer = self.buffer.lock();
        (buffer.start, buffer.end)
    }

    /// Forgets everything, cuts off every reader, and carries on from `offset`.
    pub fn restart_at(&self, offset: u64) {
        let mut buffer = self.buffer.lock();
        buffer.readers.drain(..).for_each(|(client, _)| client.close());
        (buffer.chunks, buffer.start, buffer.end) = (VecDeque::new(), offset, offset);
    }

    /// Keeps the stream from `offset` on for `client`, if it is still here.
    pub fn reader(self: &Arc<Self>, client: &Arc<Client>, offset: u64) -> Option<Reader> {
        let mut buffer = self.buffer.lock();
        (buffer.start..=buffer.end).contains(&offset).then(|| {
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
    fn append(&self, mut unit: &[u8]) -> u64 {
        let mut buffer = self.buffer.lock();
        let chunks_before = buffer.chunks.len();
        buffer.end += unit.len() as u64;
        while !unit.is_empty() {
            match buffer.chunks.back_mut().filter(|chunk| chunk.len() < CHUNK_BYTES) {
                Some(chunk) => {
                    let (head, rest) = unit.split_at(unit.len().min(CHUNK_BYTES - chunk.len()));
                    chunk.extend_from_slice(head);
                    unit = rest;
                }
                None => buffer.chunks.push_back(Vec::with_capacity(CHUNK_BYTES)),
            }
        }
        if buffer.chunks.len() > chunks_before {
            buffer.trim();
        }
        if std::mem::take(&mut buffer.has_sleepers) {
            self.grown.notify_waiters();
        }
        buffer.end
    }

    /// The backlog counts towards `maxmemory`, as in Redis. What slow replicas add does not.
    fn buffered_bytes(&self) -> u64 {
        let buffer = self.buffer.lock();
        (buffer.end - buffer.start).saturating_sub(buffer.backlog_bytes)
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
        let Some((_, at)) =
            buffer.readers.iter_mut().find(|(client, _)| client.id == self.client.id)
        else {
            return;
        };
        while *at < buffer.end && bytes.len() < MAX_READ_BYTES {
            let position = (*at - buffer.start) as usize;
            let piece = &buffer.chunks[position / CHUNK_BYTES][position % CHUNK_BYTES..];
            bytes.extend_from_slice(piece);
            *at += piece.len() as u64;
        }
        buffer.has_sleepers |= bytes.is_empty();
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut buffer = self.stream.buffer.lock();
        buffer.readers.retain(|(client, _)| client.id != self.client.id);
        buffer.trim();
    }
}
