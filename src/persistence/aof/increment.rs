//! The open end of the log: the journal's sink, and the thread that syncs it.
//!
//! A unit is *appended* to a buffer under its turns, *written* to the file before its reply is
//! sent, and *synced* as `appendfsync` says. Each step takes all that has gathered since the last,
//! so many clients share one write and one sync. Offsets run on from one increment to the next.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};
use std::{io, mem};

use bytes::Bytes;
use parking_lot::Mutex;

use super::manifest::Part;
use crate::config::Fsync;
use crate::engine::{Conditions, Engine, Sink, Unit};
use crate::protocol::Error;

const SYNC_PERIOD: Duration = Duration::from_secs(1);
/// How soon a unit that no client waits for is written, and a failed write is tried again.
const WRITE_PERIOD: Duration = Duration::from_millis(100);
/// A buffer is written at once at this size, and is not kept for reuse far beyond it.
const LARGE_BUFFER_BYTES: usize = 1024 * 1024;

/// Whether a restart would arrive at the data by replaying this file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Not until its base is written. The log promises nothing yet.
    Starting,
    /// Not until its base is written, as the file before it lost data. Writes are refused.
    AfterGap,
    Sound,
    /// Never. After a failed sync the system may have dropped data and will not say so again.
    Spoiled,
}

struct Health {
    standing: Standing,
    is_closed: bool,
}

/// Units on their way to the file: pieces that are shared with the journal, then copied bytes.
#[derive(Default)]
struct Buffer {
    pieces: Vec<Bytes>,
    tail: Vec<u8>,
    len: usize,
}

impl Buffer {
    /// Returns the unit's length.
    fn push(&mut self, unit: Unit<'_>) -> usize {
        const MIN_SHARED_BYTES: usize = 32 * 1024;
        let before = self.len;
        match unit {
            Unit::Small(bytes) => {
                self.tail.extend_from_slice(bytes);
                self.len += bytes.len();
            }
            Unit::Large(pieces) => {
                for piece in pieces {
                    if piece.len() < MIN_SHARED_BYTES {
                        self.tail.extend_from_slice(piece);
                    } else {
                        self.pieces.extend([mem::take(&mut self.tail).into(), piece.clone()]);
                    }
                    self.len += piece.len();
                }
            }
        }
        self.len - before
    }

    fn write_at(&self, file: &File, mut position: u64) -> io::Result<()> {
        for piece in self.pieces.iter().map(|piece| &piece[..]).chain([&self.tail[..]]) {
            file.write_all_at(piece, position)?;
            position += piece.len() as u64;
        }
        Ok(())
    }

    fn clear(&mut self) {
        (self.pieces, self.len) = (Vec::new(), 0);
        self.tail.clear();
        self.tail.shrink_to(2 * LARGE_BUFFER_BYTES);
    }
}

pub struct Increment {
    pub part: Part,
    engine: Arc<Engine>,
    file: File,
    /// The offset of the first unit, and its position in the file.
    origin: (u64, u64),
    appended: Mutex<Buffer>,
    /// Taken from `appended`, and kept until a write succeeds. Its lock orders the writes.
    writing: Mutex<Buffer>,
    appended_to: AtomicU64,
    written_to: AtomicU64,
    /// Its lock orders the syncs, of which only the first would hear of a failure.
    synced_to: Mutex<u64>,
    holds_replies: AtomicBool,
    is_failing: AtomicBool,
    health: Mutex<Health>,
    syncer: OnceLock<Thread>,
}

impl Increment {
    /// Continues `file`, whose next unit has the offset `offset`.
    pub fn open(
        engine: &Arc<Engine>,
        (part, file): (Part, File),
        offset: u64,
        standing: Standing,
    ) -> io::Result<Arc<Self>> {
        let increment = Arc::new(Self {
            part,
            engine: engine.clone(),
            origin: (offset, file.metadata()?.len()),
            file,
            appended: Mutex::default(),
            writing: Mutex::default(),
            appended_to: offset.into(),
            written_to: offset.into(),
            synced_to: offset.into(),
            holds_replies: false.into(),
            is_failing: (standing == Standing::AfterGap).into(),
            health: Mutex::new(Health { standing, is_closed: false }),
            syncer: OnceLock::new(),
        });
        let shared = increment.clone();
        let syncer =
            thread::Builder::new().name("aof".into()).spawn(move || shared.keep_synced())?;
        increment.syncer.get_or_init(|| syncer.thread().clone());
        increment.follow_policy();
        Ok(increment)
    }

    pub fn standing(&self) -> Standing {
        self.health.lock().standing
    }

    pub fn end_offset(&self) -> u64 {
        self.appended_to.load(Acquire)
    }

    pub fn file_bytes(&self) -> u64 {
        self.position_of(self.written_to.load(Acquire))
    }

    /// Takes up a change of `appendfsync`.
    pub fn follow_policy(&self) {
        let health = self.health.lock();
        let is_always = self.engine.config().appendfsync == Fsync::Always;
        self.holds_replies.store(is_always && health.standing != Standing::Starting, Relaxed);
    }

    /// Takes note that the manifest now lists this file after its base.
    pub fn anchor(&self) -> io::Result<()> {
        {
            let mut health = self.health.lock();
            if health.standing != Standing::Spoiled {
                health.standing = Standing::Sound;
            }
        }
        self.follow_policy();
        self.sync()
    }

    /// Makes all that has been appended durable.
    pub fn sync(&self) -> io::Result<()> {
        let written = self.write();
        let mut synced_to = self.synced_to.lock();
        let offset = self.written_to.load(Acquire);
        if *synced_to < offset {
            self.file.sync_data().inspect_err(|error| self.fail(error, true))?;
            *synced_to = offset;
        }
        match self.standing() {
            Standing::Sound => self.engine.journal.barrier.reach(offset),
            Standing::Spoiled => return Err(io::Error::other("an earlier sync failed")),
            Standing::Starting | Standing::AfterGap => {}
        }
        written.inspect(|()| self.recover())
    }

    /// Ends the thread. Whatever has not been written by now never will be.
    pub fn close(&self) {
        self.health.lock().is_closed = true;
        self.wake();
    }

    fn keep_synced(&self) {
        let mut last_sync = Instant::now();
        loop {
            thread::park_timeout(WRITE_PERIOD);
            if self.health.lock().is_closed {
                return crate::memory::settle();
            }
            let is_due = self.engine.journal.barrier.is_holding()
                || self.is_failing.load(Relaxed)
                || (self.engine.config().appendfsync != Fsync::No
                    && last_sync.elapsed() + WRITE_PERIOD > SYNC_PERIOD);
            // Both have already acted on any error.
            if is_due {
                last_sync = Instant::now();
                _ = self.sync();
            } else {
                _ = self.write();
            }
        }
    }

    fn write(&self) -> io::Result<()> {
        let goal = self.end_offset();
        let mut writing = self.writing.lock();
        while let offset = self.written_to.load(Acquire)
            && offset < goal
        {
            if writing.len == 0 {
                mem::swap(&mut *writing, &mut *self.appended.lock());
            }
            if let Err(error) = writing.write_at(&self.file, self.position_of(offset)) {
                // If this fails too, the next try overwrites the fragment, or start-up cuts it.
                _ = self.file.set_len(self.position_of(offset));
                self.fail(&error, false);
                return Err(error);
            }
            self.written_to.store(offset + writing.len as u64, Release);
            writing.clear();
        }
        Ok(())
    }

    #[cold]
    fn fail(&self, error: &io::Error, has_lost_data: bool) {
        let mut health = self.health.lock();
        if has_lost_data {
            health.standing = Standing::Spoiled;
        }
        if !health.is_closed && !self.is_failing.swap(true, Relaxed) {
            tracing::error!("Refusing writes: {}: {error}", self.part.name.display());
            let refusal = format!("MISCONF Errors writing to the AOF file: {error}");
            self.engine.gate.refuse(Conditions::LOG_FAILED, Error::new(refusal));
            // Clients whose writes were acknowledged before must not be held with the others.
            if !self.holds_replies.load(Relaxed) {
                self.engine.journal.barrier.clear(self.written_to.load(Acquire));
            }
            self.engine.journal.barrier.set_stalled(true);
        }
    }

    fn recover(&self) {
        let health = self.health.lock();
        if !health.is_closed && matches!(health.standing, Standing::Starting | Standing::Sound) {
            self.is_failing.store(false, Relaxed);
            if self.engine.conditions().contains(Conditions::LOG_FAILED) {
                tracing::warn!("The append-only file can be written again");
                // A log that is still starting has reached nothing, and holds nobody.
                if !self.holds_replies.load(Relaxed) {
                    self.engine.journal.barrier.clear(self.written_to.load(Acquire));
                }
                self.engine.journal.barrier.set_stalled(false);
                self.engine.gate.lift(Conditions::LOG_FAILED);
            }
        }
    }

    fn position_of(&self, offset: u64) -> u64 {
        offset - self.origin.0 + self.origin.1
    }

    fn wake(&self) {
        self.syncer.get().inspect(|syncer| syncer.unpark());
    }
}

impl Sink for Increment {
    fn append(&self, unit: Unit<'_>) -> u64 {
        let mut appended = self.appended.lock();
        let end = self.appended_to.load(Relaxed) + appended.push(unit) as u64;
        self.appended_to.store(end, Release);
        let holds_replies = self.holds_replies.load(Relaxed);
        if holds_replies {
            self.engine.journal.barrier.require(end);
        }
        if (holds_replies || appended.len > LARGE_BUFFER_BYTES) && !self.is_failing.load(Relaxed) {
            self.wake();
        }
        end
    }

    /// The write is what lets a reply outlive a crash of the process. Its wait is also what keeps
    /// clients from filling the buffer faster than the disk takes it. While the log is failing, the
    /// reply waits at the barrier instead, whatever the policy.
    fn before_reply(&self, offset: u64) {
        let unwritten_bytes = offset.saturating_sub(self.written_to.load(Acquire));
        let left_to_syncer = if self.holds_replies.load(Relaxed) { LARGE_BUFFER_BYTES } else { 0 };
        let is_due = unwritten_bytes > left_to_syncer as u64;
        let is_failing = || self.is_failing.load(Relaxed);
        if (is_due && !is_failing() && self.write().is_err()) || is_failing() {
            self.engine.journal.barrier.require(offset);
        }
    }

    fn buffered_bytes(&self) -> u64 {
        self.end_offset().saturating_sub(self.written_to.load(Acquire))
    }
}
