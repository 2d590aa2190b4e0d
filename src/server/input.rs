//! A connection's input buffer. It grows only as bytes arrive, never on a client's say-so.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncReadExt;

use crate::engine::Socket;

const MIN_READ_BYTES: usize = 1024;
const MAX_READ_BYTES: usize = 128 * 1024;

pub struct Input {
    bytes: Vec<u8>,
    consumed: usize,
    /// The room to offer the next read. It doubles whenever a read fills it.
    read_bytes: usize,
}

impl Input {
    pub fn new() -> Self {
        Self { bytes: Vec::new(), consumed: 0, read_bytes: MIN_READ_BYTES }
    }

    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }

    pub fn consume(&mut self, len: usize) {
        self.consumed += len;
    }

    /// Puts `bytes` in front of the unread input.
    pub fn unconsume(&mut self, bytes: &[u8]) {
        if bytes.len() > self.consumed {
            // Spare room in proportion to the move, so that repeating this stays linear.
            let room = bytes.len() + self.bytes.len() / 4;
            self.bytes.splice(..0, std::iter::repeat_n(0, room));
            self.consumed += room;
        }
        self.consumed -= bytes.len();
        self.bytes[self.consumed..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Reads once. Zero means that the client has finished sending.
    pub fn poll_fill(
        &mut self,
        socket: &mut Box<dyn Socket>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        // Moving no more than was consumed keeps the total cost linear.
        if self.consumed >= self.unread().len() {
            self.compact();
        }
        self.bytes.reserve(self.read_bytes);
        let len = ready!(pin!(socket.read_buf(&mut self.bytes)).poll(cx))?;
        if self.bytes.len() == self.bytes.capacity() {
            self.read_bytes = (self.read_bytes * 2).min(MAX_READ_BYTES);
        }
        Poll::Ready(Ok(len))
    }

    /// Gives back the memory that a burst left behind.
    pub fn shrink(&mut self) {
        self.compact();
        self.read_bytes = MIN_READ_BYTES;
        self.bytes.shrink_to(self.bytes.len() + MIN_READ_BYTES);
    }

    fn compact(&mut self) {
        self.bytes.drain(..std::mem::take(&mut self.consumed));
    }
}
