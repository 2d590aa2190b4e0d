//! A connection's input. It grows with the bytes that arrive, never on a client's say-so alone, and
//! a failure to grow is that client's error.
//!
//! A large argument is read into an allocation of its own, which a command may keep as the value.
//! An empty argument holds its place in the buffer.
//!
//! ```text
//! bytes   │ *3␍␊ $3␍␊SET␍␊ $1␍␊k␍␊ $0␍␊␍␊ │
//! large                               ▲ 100 MB
//! ```

use std::pin::pin;
use std::task::{Context, Poll};
use std::{io, iter, mem};

use tokio::io::AsyncReadExt;

use super::spare::Spare;
use crate::engine::Socket;
use crate::protocol::request::{Limits, ProtocolError, Scan, Scanner};
use crate::structures::shared::Shared;

/// The least room that a read is offered.
const READ_BYTES: usize = 64 * 1024;
/// Unread input up to this size is copied out, so that the thread can have its buffer back.
const MAX_PARKED_BYTES: usize = READ_BYTES / 2;
/// The buffer doubles up to this size, and then grows by halves.
const MAX_DOUBLED_BYTES: usize = 16 << 20;
const MIN_LARGE_BYTES: usize = 2 * READ_BYTES;
/// A large argument's room grows by this factor, ending exactly at its length. So the last step
/// copies a sixteenth of it, and a client must send a sixteenth of what it has reserved.
const LARGE_GROWTH: usize = 16;

#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    consumed: usize,
    /// The large arguments of the first unread request, each with the number of words after it.
    large: Vec<(usize, Shared<Vec<u8>>)>,
    arriving: Option<Arriving>,
}

/// A large argument that is not yet whole.
struct Arriving {
    words_after: usize,
    len: usize,
    bytes: Vec<u8>,
}

impl Arriving {
    fn make_room(&mut self) -> io::Result<()> {
        if self.bytes.len() == self.bytes.capacity() {
            let steps = iter::successors(Some(self.len), |room| Some(room / LARGE_GROWTH));
            let least = self.bytes.len().max(READ_BYTES);
            let room = steps.take_while(|&room| room > least).last().unwrap_or(self.len);
            self.bytes.try_reserve_exact(room - self.bytes.len())?;
        }
        Ok(())
    }
}

impl Input {
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }

    pub fn consume(&mut self, len: usize) {
        self.consumed += len;
        if len > 0 && !self.large.is_empty() {
            self.large = Vec::new();
        }
    }

    /// The size of all that has arrived but not run.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.unread().len() + self.apart().map(Vec::len).sum::<usize>()
    }

    fn apart(&self) -> impl Iterator<Item = &Vec<u8>> {
        let arriving = self.arriving.iter().map(|arriving| &arriving.bytes);
        self.large.iter().map(|(_, bytes)| &**bytes).chain(arriving)
    }

    /// Gives the argument that `scanner` is waiting for an allocation of its own, if it is large.
    pub fn set_large_argument_apart(&mut self, scanner: &Scanner) {
        let Some(bulk) = scanner.awaited(self.unread()) else { return };
        let arrived = &self.unread()[bulk.start..];
        if bulk.len >= MIN_LARGE_BYTES && arrived.len() < bulk.len {
            let (words_after, len, bytes) = (bulk.words_after, bulk.len, arrived.to_vec());
            // Its room counts towards the client's memory at once. The next read reports a failure.
            _ = self.arriving.insert(Arriving { words_after, len, bytes }).make_room();
            self.bytes.truncate(self.consumed + bulk.header);
            self.bytes.extend_from_slice(b"$0\r\n");
        }
    }

    #[inline]
    pub fn large_arguments(&self) -> impl ExactSizeIterator<Item = &Shared<Vec<u8>>> {
        self.large.iter().map(|(_, bytes)| bytes)
    }

    /// Scans a first request that has large arguments, and puts them in their places among `words`.
    /// Returns its length in the buffer, if it is whole.
    pub fn scan_with_large_arguments<'a>(
        &'a self,
        scanner: &mut Scanner,
        limits: Limits,
        words: &mut Vec<&'a [u8]>,
    ) -> Result<Option<usize>, ProtocolError> {
        let Scan::Request { len } = scanner.scan(self.unread(), limits, words)? else {
            return Ok(None);
        };
        let last = words.len() - 1;
        self.large.iter().for_each(|(words_after, bytes)| words[last - words_after] = bytes);
        Ok(Some(len))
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

    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.apart().map(Vec::capacity).sum::<usize>()
    }

    /// Reads once. Zero means that the client has finished sending.
    pub fn poll_fill(
        &mut self,
        socket: &mut Box<dyn Socket>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        if let Some(arriving) = &mut self.arriving {
            arriving.make_room()?;
            let missing = (arriving.len - arriving.bytes.len()) as u64;
            let mut socket = socket.take(missing);
            let result = pin!(socket.read_buf(&mut arriving.bytes)).poll(cx);
            if let Some(whole) = self.arriving.take_if(|large| large.bytes.len() == large.len) {
                self.large.push((whole.words_after, whole.bytes.into()));
            }
            return result;
        }
        if self.bytes.capacity() < READ_BYTES {
            let mut spare = Spare::Input.borrow();
            spare.extend_from_slice(self.unread());
            (self.bytes, self.consumed) = (spare, 0);
        } else if self.consumed >= self.unread().len() {
            // Moving no more than was consumed keeps the total cost linear.
            self.bytes.drain(..mem::take(&mut self.consumed));
        }
        if self.bytes.len() < MAX_DOUBLED_BYTES {
            self.bytes.try_reserve(READ_BYTES)?;
        } else if self.bytes.capacity() - self.bytes.len() < READ_BYTES {
            self.bytes.try_reserve_exact(self.bytes.len() / 2)?;
        }
        let result = pin!(socket.read_buf(&mut self.bytes)).poll(cx);
        if result.is_pending() {
            self.park();
        }
        result
    }

    /// Gives the thread its buffer back, unless much of it is still needed.
    pub fn park(&mut self) {
        let (capacity, unread) = (self.bytes.capacity(), self.unread().len());
        let is_oversized = capacity > MAX_DOUBLED_BYTES.max(8 * unread);
        if capacity >= READ_BYTES && (unread <= MAX_PARKED_BYTES || is_oversized) {
            let unread = self.unread().to_vec();
            Spare::Input.give_back(mem::replace(&mut self.bytes, unread));
            self.consumed = 0;
        }
    }
}
