//! The append-only file, in Redis 7's layout: a *base* snapshot, *increments* of the journal's
//! commands, and a *manifest* that lists them.
//!
//! A rewrite starts a new increment and a snapshot at one instant, and then makes those two the
//! whole log. If the log was sound, the manifest lists the new increment from that instant, so
//! nothing depends on the rewrite finishing. Turning the log on, replacing the data and recovering
//! from a failed sync are all the same rewrite, except that the increment is listed only at its end.

mod increment;
mod manifest;
mod reader;
mod replay;
mod store;

use std::fs::{self, File};
use std::io;
use std::io::ErrorKind::{QuotaExceeded, StorageFull};
use std::sync::Arc;

use parking_lot::Mutex;

use self::increment::{Increment, Standing};
pub use self::manifest::Manifest;
use self::manifest::Part;
#[cfg(feature = "internals")]
pub use self::reader::LogReader;
pub use self::replay::{Visitor, load, walk};
use self::store::Store;
use super::files::{Context, Draft, Lock};
use super::position::Position;
use super::snapshot::{Cancel, Permit, Snapshot, WhenBehind};
use crate::config::Config;
use crate::engine::{Conditions, Ctx, Engine, Feeds, Sink, Unit};

#[derive(Default)]
pub struct Aof {
    /// Never held while waiting for a turn. Which increment is open changes only under all turns.
    state: Mutex<State>,
    lock: Mutex<Lock>,
}

#[derive(Default)]
struct State {
    open: Option<Arc<Increment>>,
    /// Where the last increment ended, while there is no open one.
    end_offset: u64,
    /// The size of the listed files before the open one.
    closed_bytes: u64,
    /// The size of the log after its last rewrite, or at start-up.
    rewritten_bytes: u64,
}

pub struct Sizes {
    pub current_bytes: u64,
    pub rewritten_bytes: u64,
    pub buffered_bytes: u64,
}

/// A rewrite at its instant.
struct Rewrite {
    snapshot: Snapshot,
    /// Absent if `appendonly` is off, when the base alone is written.
    increment: Option<Arc<Increment>>,
}

impl Aof {
    /// Becomes the only writer of the log's folder, creating it if need be.
    pub fn claim(&self, config: &Config) -> io::Result<()> {
        Store::of(config).claim(&mut self.lock.lock())
    }

    /// Locks a log that is there already, before it is read.
    pub fn claim_existing(&self, config: &Config) -> io::Result<()> {
        if Store::of(config).exists() { self.claim(config) } else { Ok(()) }
    }

    pub fn release(&self) {
        *self.lock.lock() = Lock::default();
    }

    /// Whether a restart would find everything that has been written.
    pub fn is_sound(&self) -> bool {
        self.open().is_some_and(|open| open.standing() == Standing::Sound)
    }

    pub fn sizes(&self) -> Sizes {
        let state = self.state.lock();
        let open_bytes = state.open.as_ref().map_or(0, |open| open.file_bytes());
        Sizes {
            current_bytes: state.closed_bytes + open_bytes,
            rewritten_bytes: state.rewritten_bytes,
            buffered_bytes: state.open.as_ref().map_or(0, |open| open.buffered_bytes()),
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        self.open().map_or(Ok(()), |open| open.sync().about(&open.part.name))
    }

    /// Ends the log with the position of its data. It is sound and synced, and every turn is held.
    pub fn annotate(&self, position: &Position) -> io::Result<()> {
        let line = position.annotation(self.sizes().current_bytes);
        self.open().inspect(|open| _ = open.append(Unit::Small(line.as_bytes())));
        self.sync()
    }

    pub fn follow_policy(&self) {
        self.open().inspect(|open| open.follow_policy());
    }

    /// Appends to the log that was just loaded, if it has a manifest. `ctx` holds every turn.
    pub fn resume(&self, ctx: &Ctx) -> io::Result<()> {
        let store = Store::of(ctx.config());
        store.delete_history();
        let Some(mut manifest) = store.manifest()? else { return Ok(()) };
        let last = match manifest.increments.pop() {
            Some(part) => {
                let path = store.path(&part);
                (part, File::options().write(true).open(&path).about(&path)?)
            }
            None => {
                let new = store.create_increment(&manifest, None)?;
                store.list(&Manifest { increments: vec![new.0.clone()], ..manifest.clone() })?;
                new
            }
        };
        let open = self.switch(ctx.engine(), last, Standing::Sound)?;
        let mut state = self.state.lock();
        state.closed_bytes = store.bytes_of(manifest.parts());
        state.rewritten_bytes = state.closed_bytes + open.file_bytes();
        Ok(())
    }

    /// Syncs and closes the log, and lets go of the clients that it held. `ctx` holds every turn.
    pub fn stop(&self, ctx: &Ctx) {
        if let Err(error) = self.sync() {
            tracing::error!("The append-only file is closed without its last writes: {error}");
        }
        let (engine, mut state) = (ctx.engine(), self.state.lock());
        engine.journal.attach(Feeds::LOG, None);
        if let Some(open) = state.open.take() {
            open.close();
            *state = State { end_offset: open.end_offset(), ..State::default() };
        }
        engine.journal.barrier.waive();
        engine.gate.lift(Conditions::LOG_FAILED);
    }

    /// Replaces the log with a snapshot of the data. This blocks, and only one may run.
    pub fn rewrite(&self, engine: &Arc<Engine>, permit: Permit, cancel: &Cancel) -> io::Result<()> {
        let config = engine.config();
        let store = Store::of(&config);
        self.claim(&config)?;
        let manifest = store.manifest()?;
        if manifest.is_none() {
            store.mark_as_new()?;
        }
        let manifest = manifest.unwrap_or_default();
        let base = store.next_base(&manifest);
        let mut draft = Draft::of(&store.path(&base))?;
        // Leave little for the sync under the turns, which will act on any error.
        _ = self.sync();
        let Rewrite { mut snapshot, increment } =
            engine.control.block_on(engine.run(engine.everything(), |ctx| {
                if cancel.is_cancelled() || Store::of(ctx.config()) != store {
                    return Err(Cancel::error());
                }
                let is_on = ctx.config().appendonly;
                let increment = is_on.then(|| self.rotate(ctx, &store, &manifest)).transpose()?;
                let snapshot = Snapshot::begin(ctx, permit, WhenBehind::HoldWrites);
                Ok(Rewrite { snapshot, increment })
            }))?;
        snapshot.add_aux("aof-base", 1);
        snapshot.write_to(&mut draft, cancel)?;
        draft.commit()?;

        let base_bytes = store.bytes_of([&base]);
        store.replace(manifest, base, increment.as_ref().map(|new| new.part.clone()))?;
        let anchored = increment.map_or(Ok(()), |new| {
            let mut state = self.state.lock();
            (state.closed_bytes, state.rewritten_bytes) =
                (base_bytes, base_bytes + new.file_bytes());
            drop(state);
            new.anchor().about(&new.part.name)
        });
        store.delete_history();
        anchored
    }

    /// Sends the journal to a new increment. `ctx` holds every turn.
    fn rotate(&self, ctx: &Ctx, store: &Store, manifest: &Manifest) -> io::Result<Arc<Increment>> {
        let old = self.open();
        let old_part = old.as_ref().map(|old| &old.part);
        let is_old_listed = old_part.is_some_and(|part| manifest.increments.contains(part));
        let standing = match old.as_ref().map(|old| (old.sync(), old.standing())) {
            Some((Ok(()), Standing::Sound)) if is_old_listed => Standing::Sound,
            // Its unwritten end needs only a little room, where a gap would need a whole new base.
            Some((Err(error), Standing::Sound))
                if is_old_listed
                    && matches!(error.kind(), StorageFull | QuotaExceeded)
                    && !ctx.engine().conditions().contains(Conditions::SHUTTING_DOWN) =>
            {
                return Err(error);
            }
            _ if ctx.engine().conditions().contains(Conditions::LOG_FAILED) => Standing::AfterGap,
            _ => Standing::Starting,
        };
        let new = store.create_increment(manifest, old_part)?;
        if standing == Standing::Sound {
            let mut listed = manifest.clone();
            listed.increments.push(new.0.clone());
            store.list(&listed)?;
        } else if let Some(unlisted) = old_part.filter(|_| !is_old_listed) {
            _ = fs::remove_file(store.path(unlisted));
        }
        self.state.lock().closed_bytes = store.bytes_of(manifest.parts());
        self.switch(ctx.engine(), new, standing)
    }

    fn switch(
        &self,
        engine: &Arc<Engine>,
        file: (Part, File),
        standing: Standing,
    ) -> io::Result<Arc<Increment>> {
        let mut state = self.state.lock();
        let offset = state.open.as_ref().map_or(state.end_offset, |old| old.end_offset());
        let new = Increment::open(engine, file, offset, standing)?;
        engine.journal.attach(Feeds::LOG, Some(new.clone()));
        state.open.replace(new.clone()).inspect(|old| old.close());
        Ok(new)
    }

    fn open(&self) -> Option<Arc<Increment>> {
        self.state.lock().open.clone()
    }
}
