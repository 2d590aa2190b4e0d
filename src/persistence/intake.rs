//! Taking in a primary's snapshot where memory is short.
//!
//! The old data may have to go before the new is complete. From then until a [`Dataset::install`]
//! the files are left as they were, so a restart finds the old data and not a part of the new.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read};
use std::sync::atomic::Ordering::Release;

use tokio::sync::oneshot;

use super::Persistence;
use super::dataset::{Dataset, Expired, next_record};
use super::files::invalid;
use super::rdb::{CHECKSUM, FileReader};
use super::schedule::Task;
use super::snapshot::Permit;
use crate::engine::{Ctx, Engine};
use crate::keyspace::UsageClock;
use crate::memory;

/// Memory is looked at after each step. Compressed input can grow about ninetyfold.
const STEP_BYTES: usize = 8 * 1024;
const READ_BYTES: usize = 256 * 1024;
/// A check may add this share to the memory in use.
const CHECK_SHARE: u64 = 16;

impl Dataset {
    /// Reads a snapshot of `len` bytes, or zero if that is not known, and calls `between_steps`
    /// all along, even within a value. This blocks.
    pub fn receive(
        engine: &Engine,
        input: impl Read,
        len: u64,
        between_steps: impl FnMut() -> io::Result<()>,
    ) -> io::Result<Self> {
        let progress = &engine.service::<Persistence>().progress;
        progress.begin_with(len);
        let mut input = in_steps(progress.watch(input), between_steps);
        let dataset = Self::read(engine, &mut input, Expired::Keep);
        progress.end();
        dataset
    }

    /// Reads a snapshot to its end and keeps nothing. If one of its values is too large to be
    /// built even briefly, only the checksum is verified. This blocks.
    pub fn check<R: Read>(engine: &Engine, open: impl Fn() -> R) -> io::Result<()> {
        let (config, is_too_large) = (engine.config(), Cell::new(false));
        let limit_bytes = memory::used_bytes() / CHECK_SHARE * (CHECK_SHARE + 1);
        let mut input = in_steps(open(), || {
            is_too_large.set(memory::used_bytes() > limit_bytes);
            if is_too_large.get() { Err(io::ErrorKind::OutOfMemory.into()) } else { Ok(()) }
        });
        let parsed = FileReader::open(&mut input, &config, UsageClock::new(&config, 0)).and_then(
            |mut file| {
                while next_record(&mut file, &config)?.is_some() {}
                Ok(())
            },
        );
        match parsed {
            Err(_) if is_too_large.get() => verify_checksum(open()),
            parsed => Ok(parsed?),
        }
    }
}

impl Persistence {
    /// Drops all the data, and stops writing the files. `ctx` holds every turn.
    pub fn vacate(&self, ctx: &mut Ctx) -> io::Result<()> {
        let schedule = self.schedule.lock();
        self.is_loaded.store(false, Release);
        [Task::Save, Task::Rewrite].into_iter().for_each(|task| schedule.cancel(task));
        drop(schedule);
        self.aof.stop(ctx);
        Dataset::empty(ctx.config()).swap_in(ctx)
    }

    /// Waits until the data that [`Persistence::vacate`] dropped has been freed.
    pub async fn vacated(&self, engine: &Engine) {
        // A snapshot keeps the data until it has ended. The reclaimer then works in order.
        drop(Permit::acquire(engine).await);
        let (last_garbage, freed) = oneshot::channel::<()>();
        engine.reclaimer.free(last_garbage, 0);
        _ = freed.await;
    }
}

fn in_steps(input: impl Read, between: impl FnMut() -> io::Result<()>) -> impl BufRead {
    let input = BufReader::with_capacity(READ_BYTES, input);
    BufReader::with_capacity(STEP_BYTES, Steps { input, between, read_bytes: 0 })
}

struct Steps<R, F> {
    input: R,
    between: F,
    read_bytes: usize,
}

impl<R: Read, F: FnMut() -> io::Result<()>> Read for Steps<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // A snapshot of less than one step, such as an empty one, always fits.
        if self.read_bytes >= STEP_BYTES {
            (self.between)()?;
        }
        let len = buffer.len().min(STEP_BYTES);
        self.input.read(&mut buffer[..len]).inspect(|len| self.read_bytes += len)
    }
}

/// A snapshot ends with the checksum of all before it, or with zero for none.
fn verify_checksum(mut input: impl Read) -> io::Result<()> {
    let (mut digest, mut bytes) = (CHECKSUM.digest(), Vec::new());
    while input.by_ref().take(READ_BYTES as u64).read_to_end(&mut bytes)? > 0 {
        digest.update(bytes.drain(..bytes.len().saturating_sub(size_of::<u64>())).as_slice());
    }
    match bytes.try_into().map(u64::from_le_bytes) {
        Ok(stated) if stated == 0 || stated == digest.finalize() => Ok(()),
        _ => Err(invalid("the checksum does not match the data before it")),
    }
}
