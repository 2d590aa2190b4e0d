//! Durability in Redis's own file formats. `docs/persistence.md` says what each mode can lose.
//!
//! | Module | Job |
//! |---|---|
//! | [`rdb`], [`files`] | the snapshot format; atomic replacement and locks |
//! | [`snapshot`], [`dataset`] | all the data out to any writer, and in from any reader |
//! | [`aof`] | the append-only file |
//! | [`position`], [`intake`] | for replication: where a file's data stands; taking in a full sync |
//! | [`schedule`], [`worker`], [`loading`], [`progress`] | the thread that saves, rewrites and loads |
//! | [`commands`], [`transfer`], [`check`] | SAVE and its kin; DUMP and RESTORE; `skerry check` |

mod aof;
mod check;
mod commands;
mod dataset;
mod files;
mod intake;
mod loading;
mod position;
mod progress;
mod rdb;
mod schedule;
mod snapshot;
mod transfer;
mod worker;

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{SetOnce, oneshot};

pub use self::check::check;
pub use self::commands::FAMILY;
pub use self::dataset::Dataset;
pub use self::files::{Context, Draft, Lock, scratch_file};
pub use self::position::{Historian, Position, STREAM_DB};
pub use self::rdb::payload;
use self::schedule::{Schedule, Task};
pub use self::snapshot::{Cancel, Permit, Snapshot, WhenBehind};
pub use self::transfer::FAMILY as TRANSFER_FAMILY;
#[cfg(feature = "internals")]
pub use self::{aof::LogReader, rdb::FileReader, rdb::Record};
use crate::config::Config;
use crate::engine::{BoxFuture, Conditions, Ctx, Engine, Report, Section, Service, Shutdown};
use crate::protocol::{Error, Result};

pub struct Persistence {
    aof: aof::Aof,
    /// Taken before any lock of the log's, and never held while waiting for a turn.
    schedule: Mutex<Schedule>,
    errands: (Sender<worker::Errand>, Receiver<worker::Errand>),
    /// Clients in SAVE, who wait for a snapshot that has yet to begin.
    awaiting_save: Mutex<Vec<oneshot::Sender<Result>>>,
    /// What a [`Permit`] holds.
    snapshots: Arc<tokio::sync::Mutex<()>>,
    snapshot_lock: Mutex<files::Lock>,
    progress: progress::Progress,
    /// Unless this is set, the files hold more than the memory does, and must not be replaced.
    is_loaded: AtomicBool,
    has_started: SetOnce<()>,
    historian: OnceLock<fn(&Engine) -> &dyn Historian>,
    loaded_keys: AtomicU64,
    expired_keys: AtomicU64,
}

impl Default for Persistence {
    fn default() -> Self {
        Self {
            aof: Default::default(),
            schedule: Default::default(),
            errands: crossbeam_channel::unbounded(),
            awaiting_save: Default::default(),
            snapshots: Default::default(),
            snapshot_lock: Default::default(),
            progress: Default::default(),
            is_loaded: Default::default(),
            has_started: Default::default(),
            historian: Default::default(),
            loaded_keys: Default::default(),
            expired_keys: Default::default(),
        }
    }
}

impl Persistence {
    /// Reads the files. Until it is done, commands that need the data are answered with LOADING.
    pub async fn load(&self) -> std::result::Result<(), String> {
        self.send(Self::start_up).await.map_err(|error| format!("cannot load the data: {error}"))
    }

    /// Waits until [`Persistence::load`] has succeeded.
    pub async fn started(&self) {
        self.has_started.wait().await;
    }

    /// Says who knows the positions that files are to carry. It is called before they are loaded.
    pub fn consult(&self, historian: fn(&Engine) -> &dyn Historian) {
        self.historian.get_or_init(|| historian);
    }

    /// Whether a restart would find in the append-only file all that has been synced.
    pub fn is_log_sound(&self) -> bool {
        self.aof.is_sound()
    }

    /// Removes the lock files, as the process is about to exit.
    pub fn release_files(&self) {
        *self.snapshot_lock.lock() = files::Lock::default();
        self.aof.release();
    }

    fn is_loaded(&self) -> bool {
        self.is_loaded.load(Acquire)
    }

    fn historian<'a>(&self, engine: &'a Engine) -> Option<&'a dyn Historian> {
        self.historian.get().map(|find| find(engine))
    }

    /// Where the data stands in its replication history. It is exact if every turn is held.
    fn position(&self, engine: &Engine) -> Option<Position> {
        self.historian(engine)?.position(engine)
    }

    /// Closes the log and, if it is on, begins another from the data. `ctx` holds every turn.
    fn restart_log(&self, ctx: &Ctx) {
        self.aof.stop(ctx);
        let mut schedule = self.schedule.lock();
        schedule.cancel(Task::Rewrite);
        schedule.rewrite.is_requested = false;
        if ctx.config().appendonly {
            self.request(&mut schedule, Task::Rewrite);
        }
    }

    /// Follows the replacement of all the data, which an older snapshot would undo at the next start.
    fn supersede_snapshot(&self, ctx: &Ctx) {
        let mut schedule = self.schedule.lock();
        schedule.cancel(Task::Save);
        if !ctx.config().save.is_empty() && self.is_loaded() {
            schedule.save.is_incidental = true;
            self.request(&mut schedule, Task::Save);
        }
    }

    /// Completes the log and saves if `saves` is set. Writes have stopped.
    fn conclude(&self, engine: &Arc<Engine>, saves: bool) -> io::Result<()> {
        if engine.config().appendonly && (self.aof.sync().is_err() || !self.aof.is_sound()) {
            self.rewrite_now(engine)?;
        }
        // With nothing to write, a script that has yet to count as overrunning must not delay the exit.
        if !saves && (!self.aof.is_sound() || self.position(engine).is_none()) {
            return Ok(());
        }
        engine.control.block_on(engine.run(engine.everything(), |ctx| {
            let is_log_whole =
                self.aof.is_sound() && !engine.journal.was_log_bypassed.load(Relaxed);
            if let Some(position) = self.position(engine).filter(|_| is_log_whole)
                && let Err(error) = self.aof.annotate(&position)
            {
                tracing::warn!("The next start will need a full sync: {error}");
            }
            if saves { self.save_in_place(ctx) } else { Ok(()) }
        }))
    }

    fn report_tasks(&self, engine: &Engine, report: &mut Report) {
        let mut schedule = self.schedule.lock();
        let secs = |duration: Option<Duration>| duration.map_or(-1, |time| time.as_secs() as i64);
        let unsaved = worker::present(engine).changes.saturating_sub(schedule.saved.changes);
        report.field("rdb_changes_since_last_save", unsaved);
        report.field("rdb_last_save_time", schedule.saved.at_secs);
        for (task, prefix, name, status, total) in [
            (Task::Save, "rdb", "bgsave", "rdb_last_bgsave_status", "rdb_saves"),
            (Task::Rewrite, "aof", "rewrite", "aof_last_bgrewrite_status", "aof_rewrites"),
        ] {
            let is_under_way = schedule.is_under_way(task);
            let elapsed = schedule.running(task).map(|running| running.started.elapsed());
            let record = schedule.record(task);
            let is_scheduled = record.is_requested && !is_under_way;
            report.field(format_args!("{prefix}_{name}_in_progress"), u8::from(is_under_way));
            report.field(format_args!("{prefix}_{name}_scheduled"), u8::from(is_scheduled));
            report.field(format_args!("{prefix}_last_{name}_time_sec"), secs(record.last_duration));
            report.field(format_args!("{prefix}_current_{name}_time_sec"), secs(elapsed));
            report.field(status, status_word(record.has_failed()));
            report.field(total, record.attempts);
            report.field(format_args!("{total}_consecutive_failures"), record.consecutive_failures);
        }
    }
}

fn status_word(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}

impl Service for Persistence {
    fn start(&self, engine: &Arc<Engine>) -> std::result::Result<(), String> {
        engine.gate.refuse(Conditions::LOADING, Error::LOADING);
        let engine = engine.clone();
        // With a handler, a file that reaches its size limit fails a write instead of the process.
        signal(SignalKind::from_raw(libc::SIGXFSZ))
            .and_then(|_| {
                let worker = thread::Builder::new().name("persistence".into());
                worker.spawn(move || engine.service::<Self>().work(&engine))
            })
            .map(drop)
            .map_err(|error| format!("cannot start persistence: {error}"))
    }

    fn reconfigure(&self, ctx: &mut Ctx, old: &Config) -> Result {
        let new = ctx.config();
        if new.appendonly != old.appendonly || (new.appendonly && new.dir != old.dir) {
            if !self.is_loaded() {
                return Err(Error::fixed("ERR the data is still loading"));
            }
            if new.appendonly {
                self.aof.claim(new).map_err(Error::other)?;
            }
            self.restart_log(ctx);
        }
        self.aof.follow_policy();
        worker::refuse_writes_if_unsaved(ctx.engine(), &self.schedule.lock());
        Ok(())
    }

    fn report(&self, engine: &Engine, section: Section, report: &mut Report) {
        if section != Section::Persistence {
            return;
        }
        let (conditions, is_logging) = (engine.conditions(), engine.config().appendonly);
        let is_loading = conditions.contains(Conditions::LOADING);
        report.field("loading", u8::from(is_loading));
        report.field("async_loading", u8::from(!is_loading && self.progress.is_running()));
        self.progress.report(report);
        report.field("rdb_last_load_keys_expired", self.expired_keys.load(Relaxed));
        report.field("rdb_last_load_keys_loaded", self.loaded_keys.load(Relaxed));
        self.report_tasks(engine, report);
        report.field("aof_enabled", u8::from(is_logging));
        report.field(
            "aof_last_write_status",
            status_word(conditions.contains(Conditions::LOG_FAILED)),
        );
        if is_logging {
            let sizes = self.aof.sizes();
            report.field("aof_current_size", sizes.current_bytes);
            report.field("aof_base_size", sizes.rewritten_bytes);
            report.field("aof_buffer_length", sizes.buffered_bytes);
        }
    }

    fn reset_stats(&self) {
        let mut schedule = self.schedule.lock();
        (schedule.save.attempts, schedule.rewrite.attempts) = (0, 0);
    }

    fn after_flush_all(&self, ctx: &Ctx) {
        self.supersede_snapshot(ctx);
    }

    fn shut_down<'a>(&'a self, engine: &'a Arc<Engine>, how: Shutdown) -> BoxFuture<'a, Result> {
        Box::pin(async move {
            if !self.is_loaded() {
                return Ok(());
            }
            let saves = how.save.unwrap_or(!engine.config().save.is_empty());
            let needs_rewrite = engine.config().appendonly && !self.aof.is_sound();
            let result = if !saves && engine.conditions().contains(Conditions::BUSY) {
                if needs_rewrite && how.save.is_none() {
                    return Err(Error::other("a script keeps the append-only file incomplete"));
                }
                // The worker may be waiting for the turns of a script that never ends.
                let engine = engine.clone();
                let sync = tokio::task::spawn_blocking(move || engine.service::<Self>().aof.sync());
                sync.await.expect("no panic")
            } else {
                self.schedule.lock().cancel(Task::Save);
                if !needs_rewrite {
                    self.schedule.lock().cancel(Task::Rewrite);
                }
                self.send(move |this, engine| this.conclude(engine, saves)).await
            };
            result.map_err(Error::other)
        })
    }
}
