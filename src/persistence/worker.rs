//! The one thread that loads, saves and rewrites, so that none of these ever meets another.
//!
//! It runs *errands* in the order that they were sent, and between them whatever the
//! [`Schedule`](super::schedule::Schedule) says is due.

use std::io::{self, Write};
use std::mem;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::Persistence;
use super::files::Draft;
use super::schedule::{Need, Saved, Schedule, Task};
use super::snapshot::{self, Cancel, Permit, Snapshot, WhenBehind};
use crate::config::Config;
use crate::engine::{Conditions, Counter, Ctx, Engine};
use crate::protocol::{Error, Result};

const TICK: Duration = Duration::from_millis(100);
const SAVE_FAILED: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
     disk. Commands that may modify the data set are disabled, because this instance is configured \
     to report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error \
     option). Please check the Redis logs for details about the RDB error.",
);

pub type Errand = Box<dyn FnOnce(&Persistence, &Arc<Engine>) + Send>;

/// A save at its instant.
struct Save {
    snapshot: Snapshot,
    path: PathBuf,
    changes: u64,
}

impl Save {
    fn begin(ctx: &mut Ctx, permit: Permit) -> Self {
        Self {
            snapshot: Snapshot::begin(ctx, permit, WhenBehind::HoldWrites),
            path: snapshot_path(ctx.config()),
            changes: present(ctx.engine()).changes,
        }
    }
}

pub fn snapshot_path(config: &Config) -> PathBuf {
    config.dir.join(&config.dbfilename)
}

pub fn present(engine: &Engine) -> Saved {
    let changes = engine.stats.since_start(Counter::Changes);
    Saved { changes, at_secs: engine.clock.now_ms() / 1000 }
}

impl Persistence {
    pub(super) fn work(&self, engine: &Arc<Engine>) -> ! {
        loop {
            if let Ok(errand) = self.errands.1.recv_timeout(TICK) {
                errand(self, engine);
            }
            while self.errands.1.is_empty()
                && let Some((task, cancel)) = self.start_next(engine)
            {
                _ = self.run(engine, task, &cancel);
            }
        }
    }

    /// Has the thread do `errand`, whether or not the result is awaited.
    pub(super) fn send<T: Send + 'static, F>(
        &self,
        errand: F,
    ) -> impl Future<Output = T> + use<T, F>
    where
        F: FnOnce(&Self, &Arc<Engine>) -> T + Send + 'static,
    {
        let (done, result) = oneshot::channel();
        let errand: Errand = Box::new(|this, engine| _ = done.send(errand(this, engine)));
        self.errands.0.send(errand).expect("the receiver is kept beside the sender");
        async { result.await.expect("the thread never ends") }
    }

    pub(super) fn request(&self, schedule: &mut Schedule, task: Task) {
        schedule.record(task).is_requested = true;
        drop(self.send(|_, _| ()));
    }

    /// Saves this very instant if nothing is in the way, and otherwise as soon as possible.
    /// `ctx` holds every turn, and its unit has changed nothing.
    pub(super) fn save_in_background(&self, ctx: &mut Ctx, schedule: &mut Schedule) {
        let engine = ctx.engine();
        if schedule.running.is_none()
            && !schedule.save.is_requested
            && !engine.conditions().contains(Conditions::SHUTTING_DOWN)
            && let Some(permit) = Permit::try_acquire(engine)
        {
            let (cancel, save) =
                (schedule.start(Task::Save, Instant::now()), Save::begin(ctx, permit));
            drop(self.send(move |this, engine| {
                let result = this.write_save(engine, save, &cancel);
                this.finish(engine, Task::Save, &cancel, &result);
            }));
        } else {
            self.request(schedule, Task::Save);
        }
    }

    /// Saves with every turn held, on the worker's thread.
    pub(super) fn save_in_place(&self, ctx: &Ctx) -> io::Result<()> {
        let (engine, path) = (ctx.engine(), snapshot_path(ctx.config()));
        self.write_snapshot_file(
            engine,
            path,
            present(engine).changes,
            &Cancel::default(),
            |file| snapshot::write_in_place(ctx, file),
        )?;
        let mut schedule = self.schedule.lock();
        schedule.save.forget_failures();
        refuse_writes_if_unsaved(engine, &schedule);
        Ok(())
    }

    /// Rewrites the log now, on the worker's thread, in an errand.
    pub(super) fn rewrite_now(&self, engine: &Arc<Engine>) -> io::Result<()> {
        let mut schedule = self.schedule.lock();
        if schedule.running.is_some() {
            return Err(io::Error::other("a save has begun meanwhile"));
        }
        let cancel = schedule.start(Task::Rewrite, Instant::now());
        drop(schedule);
        self.run(engine, Task::Rewrite, &cancel)
    }

    fn start_next(&self, engine: &Engine) -> Option<(Task, Cancel)> {
        let (config, now, mut schedule) = (engine.config(), Instant::now(), self.schedule.lock());
        if !self.is_loaded() || engine.conditions().contains(Conditions::SHUTTING_DOWN) {
            return None;
        }
        // Saving again after a failure is what lets writes in again, so it waits for no rule.
        let needs_save = schedule.saved.is_outdated(&config.save, present(engine))
            || (schedule.save.has_failed() && !config.save.is_empty());
        let task = schedule.next(now, |task| match task {
            Task::Save => needs_save.then_some(Need::Urgent),
            Task::Rewrite if !config.appendonly => None,
            Task::Rewrite if !self.aof.is_sound() => Some(Need::Urgent),
            Task::Rewrite => self.has_log_grown(&config).then_some(Need::Routine),
        })?;
        Some((task, schedule.start(task, now)))
    }

    fn has_log_grown(&self, config: &Config) -> bool {
        let (sizes, percentage) = (self.aof.sizes(), config.auto_aof_rewrite_percentage);
        let growth_bytes = sizes.current_bytes.saturating_sub(sizes.rewritten_bytes);
        percentage > 0
            && sizes.current_bytes > config.auto_aof_rewrite_min_size
            && growth_bytes.saturating_mul(100) / sizes.rewritten_bytes.max(1) >= percentage
    }

    fn run(&self, engine: &Arc<Engine>, task: Task, cancel: &Cancel) -> io::Result<()> {
        let clients = match task {
            Task::Save => mem::take(&mut *self.awaiting_save.lock()),
            Task::Rewrite => Vec::new(),
        };
        let permit = engine.control.block_on(async {
            tokio::select! {
                permit = Permit::acquire(engine) => Ok(permit),
                () = cancel.cancelled() => Err(Cancel::error()),
            }
        });
        let result = permit.and_then(|permit| match task {
            Task::Rewrite => self.aof.rewrite(engine, permit, cancel),
            Task::Save => {
                let begin = engine.run(engine.everything(), |ctx| Save::begin(ctx, permit));
                self.write_save(engine, engine.control.block_on(begin), cancel)
            }
        });
        self.finish(engine, task, cancel, &result);
        let is_stopping = engine.conditions().contains(Conditions::SHUTTING_DOWN);
        if result.is_err() && cancel.is_cancelled() && !is_stopping && !clients.is_empty() {
            // They asked for a snapshot of some instant after their request, so another will do.
            self.awaiting_save.lock().extend(clients);
            self.request(&mut self.schedule.lock(), Task::Save);
        } else {
            let reply: Result = result.as_ref().copied().map_err(Error::other);
            clients.into_iter().for_each(|client| _ = client.send(reply.clone()));
        }
        result
    }

    fn finish(&self, engine: &Engine, task: Task, cancel: &Cancel, result: &io::Result<()>) {
        let what = match task {
            Task::Save => "save the snapshot",
            Task::Rewrite => "rewrite the append-only file",
        };
        match result {
            Ok(()) if task == Task::Rewrite => tracing::info!("Rewrote the append-only file"),
            Ok(()) => {}
            Err(_) if cancel.is_cancelled() => tracing::info!("Abandoned an attempt to {what}"),
            Err(error) => tracing::error!("Could not {what}: {error}"),
        }
        let mut schedule = self.schedule.lock();
        schedule.finish(result.is_ok(), Instant::now());
        refuse_writes_if_unsaved(engine, &schedule);
    }

    fn write_save(&self, engine: &Engine, save: Save, cancel: &Cancel) -> io::Result<()> {
        let Save { snapshot, path, changes } = save;
        self.write_snapshot_file(engine, path, changes, cancel, |file| {
            snapshot.write_to(file, cancel)
        })
    }

    fn write_snapshot_file(
        &self,
        engine: &Engine,
        path: PathBuf,
        changes: u64,
        cancel: &Cancel,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        self.snapshot_lock.lock().hold(&path)?;
        let mut draft = Draft::of(&path)?;
        write(&mut draft)?;
        // Saves are cancelled under this lock, so none lands after its canceller has been answered.
        draft.commit_if(|| {
            Some(self.schedule.lock()).filter(|_| !cancel.is_cancelled()).ok_or_else(Cancel::error)
        })?;
        self.schedule.lock().saved = Saved { changes, ..present(engine) };
        tracing::info!("Saved the snapshot {}", path.display());
        Ok(())
    }
}

/// Imposes or lifts MISCONF, by the last save and the present settings.
pub fn refuse_writes_if_unsaved(engine: &Engine, schedule: &Schedule) {
    let config = engine.config();
    if schedule.save.has_failed() && config.stop_writes_on_bgsave_error && !config.save.is_empty() {
        engine.gate.refuse(Conditions::SNAPSHOT_FAILED, SAVE_FAILED);
    } else {
        engine.gate.lift(Conditions::SNAPSHOT_FAILED);
    }
}
