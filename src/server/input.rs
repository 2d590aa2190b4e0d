//! A connection's input buffer. It grows only as bytes arrive, never on a client's say-so.

use std::pin::pin;
use std::task::{Context, Poll};
use std::{io, mem};

use tokio::io::AsyncReadExt;

use super::spare::Spare;
use crate::engine::Socket;

/// The least room that a read is offered.
const READ_BYTES: usize = 64 * 1024;
/// Unread input up to this size is copied out, so that the thread can have its buffer back.
const MAX_PARKED_BYTES: usize = READ_BYTES / 2;

#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    consumed: usize,
}

impl Input {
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
        if self.bytes.capacity() < READ_BYTES {
            let mut spare = Spare::Input.borrow();
            spare.extend_from_slice(self.unread());
            (self.bytes, self.consumed) = (spare, 0);
        } else if self.consumed >= self.unread().len() {
            // Moving no more than was consumed keeps the total cost linear.
            self.bytes.drain(..mem::take(&mut self.consumed));
        }
        self.bytes.reserve(READ_BYTES);
        let result = pin!(socket.read_buf(&mut self.bytes)).poll(cx);
        if result.is_pending() {
            self.park();
        }
        result
    }

    /// Gives the thread its buffer back, unless much of it is still needed.
    pub fn park(&mut self) {
        if self.bytes.capacity() >= READ_BYTES && self.unread().len() <= MAX_PARKED_BYTES {
            let unread = self.unread().to_vec();
            Spare::Input.give_back(mem::replace(&mut self.bytes, unread));
            self.consumed = 0;
        }
    }
}
