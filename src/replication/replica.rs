//! Following a primary: connect, sync, apply its stream, and start again when the link breaks.
//!
//! The link has a thread of its own. It changes the data or the history only while holding every
//! turn, and checks under those turns that it is still wanted.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::apply::Applier;
use super::handshake::{Answer, Resume, Wire};
use super::history::History;
use super::{Replication, download, failover, has_keys};
use crate::config::Primary;
use crate::engine::{Conditions, Ctx, Engine, Role, Session};
use crate::persistence::{Dataset, Persistence};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Connecting,
    Syncing,
    /// Syncing, with no data to serve meanwhile.
    Loading,
    Connected,
}

/// What the rest of the server knows of the link. Dropping it ends the link.
pub struct Upstream {
    pub primary: Primary,
    phase: Phase,
    pub heard_at: Instant,
    pub down_since: Option<Instant>,
    pub halt: Option<Halt>,
    /// Since the link last worked. A halt counts as one.
    pub failed_syncs: u32,
    /// Tells this link from its successors.
    token: Arc<()>,
    _stop: oneshot::Sender<()>,
}

/// A place in the stream that cannot be applied. It lasts until a later link gets past it.
pub struct Halt {
    pub offset: u64,
    pub cause: String,
}

impl Upstream {
    /// `is_ordered` says that somebody chose this primary just now, knowing what it holds.
    pub fn start(engine: &Arc<Engine>, primary: Primary, is_ordered: bool) -> Result<Self, String> {
        let ((stop, stopped), token) = (oneshot::channel(), Arc::new(()));
        let follower = Follower {
            engine: engine.clone(),
            primary: primary.clone(),
            token: token.clone(),
            is_ordered,
        };
        let spawn = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            std::thread::Builder::new().name("replica".into()).spawn(move || {
                runtime.block_on(async {
                    tokio::select! {
                        biased;
                        _ = stopped => {}
                        () = follower.run() => {}
                    }
                });
                crate::memory::settle();
            })
        };
        spawn().map_err(|error| format!("cannot start replication: {error}"))?;
        Ok(Self {
            primary,
            phase: Phase::Connecting,
            heard_at: Instant::now(),
            down_since: None,
            halt: None,
            failed_syncs: 0,
            token,
            _stop: stop,
        })
    }

    pub fn is_up(&self) -> bool {
        self.phase == Phase::Connected && self.halt.is_none()
    }

    pub fn is_syncing(&self) -> bool {
        matches!(self.phase, Phase::Syncing | Phase::Loading)
    }

    pub fn is_loading(&self) -> bool {
        self.phase == Phase::Loading
    }

    /// As ROLE names it.
    pub fn state_name(&self) -> &'static str {
        match (self.is_up(), self.is_syncing()) {
            (true, _) => "connected",
            (_, true) => "sync",
            _ => "connect",
        }
    }

    /// Takes note that the link has broken after `lasted`, and says when to try again.
    fn note_break(&mut self, lasted: Duration) -> Duration {
        let setback = match self.phase {
            Phase::Connecting => Setback::Unanswered,
            Phase::Connected if self.halt.is_none() => Setback::Broke { lasted },
            _ => {
                self.failed_syncs = self.failed_syncs.saturating_add(1);
                Setback::Failed { times: self.failed_syncs }
            }
        };
        setback.pause()
    }
}

#[derive(Clone, Copy)]
enum Setback {
    Unanswered,
    Broke {
        lasted: Duration,
    },
    /// A full sync failed, which has cost the primary a snapshot, or the stream halted.
    Failed {
        times: u32,
    },
}

impl Setback {
    fn pause(self) -> Duration {
        match self {
            Self::Unanswered => Duration::from_millis(500),
            Self::Broke { lasted } => Duration::from_millis(100).saturating_sub(lasted),
            Self::Failed { times } => Duration::from_secs(1 << times.saturating_sub(1).min(5)),
        }
    }
}

#[derive(Clone)]
pub struct Follower {
    pub engine: Arc<Engine>,
    primary: Primary,
    token: Arc<()>,
    is_ordered: bool,
}

impl Follower {
    async fn run(mut self) {
        // The control thread gets to this once every service has started. A command that started
        // the link holds every turn until it has recorded the new role.
        let engine = self.engine.clone();
        let ready = self.engine.control.spawn(async move {
            engine.service::<Persistence>().started().await;
            engine.run(engine.everything(), |_| ()).await;
        });
        _ = ready.await;
        let mut last_failure = String::new();
        loop {
            self.engine.gate.until(|conditions| !is_stopping(conditions)).await;
            let started = Instant::now();
            let Err(failure) = self.follow().await;
            let setback = self.update(|link| (link.phase, link.note_break(started.elapsed())));
            let (Ok((phase, pause)), Ok(())) = (setback, self.enter(Phase::Connecting)) else {
                return;
            };
            let is_repeated = std::mem::replace(&mut last_failure, failure.to_string())
                == last_failure
                && phase == Phase::Connecting;
            if !is_repeated && !is_stopping(self.engine.conditions()) {
                let Primary { host, port } = &self.primary;
                tracing::warn!(cause = last_failure, "No link to the primary {host}:{port}");
            }
            failover::abandon_handover(&self.engine).await;
            // A new setting may be the remedy.
            _ = tokio::time::timeout(pause, self.replication().reconfigured.notified()).await;
        }
    }

    async fn follow(&mut self) -> io::Result<Infallible> {
        let engine = self.engine.clone();
        let resume = {
            let state = self.replication().state.lock();
            let (id, offset) = (state.history.id.clone(), self.replication().offset());
            let is_failover = state.failover.is_some();
            (state.history.is_recorded || is_failover).then_some(Resume { id, offset, is_failover })
        };
        let mut wire = Wire::connect(&engine, &self.primary).await?;
        let answer = wire.handshake(&engine.config(), resume).await?;
        failover::complete_handover(&engine);
        match answer {
            Answer::Continue(id) => self.alone(|_| self.resume(id)).await?,
            Answer::FullSync(id, offset) => {
                self.enter(Phase::Syncing)?;
                let snapshot = download::receive(self, &mut wire).await?;
                self.alone(|ctx| self.install(ctx, snapshot, id, offset)).await??;
            }
        }
        self.is_ordered = false;
        let mut session = Session::connected(&engine, wire.endpoints.clone(), None);
        (session.role, session.db) = (Role::Primary, self.replication().state.lock().history.db);
        // What an earlier link wrote to the log may not be synced yet.
        session.journaled = engine.journal.offsets();
        session.publish(None);
        self.enter(Phase::Connected)?;
        Applier::new(self, wire, session).run().await
    }

    fn resume(&self, new_id: Option<String>) {
        let mut state = self.replication().state.lock();
        if let Some(id) = new_id.filter(|id| *id != state.history.id) {
            state.history.branch(id, self.replication().offset());
            state.disconnect_replicas();
        }
        tracing::info!("The primary accepted a partial resync");
    }

    fn install(&self, ctx: &mut Ctx, snapshot: Dataset, id: String, offset: u64) -> io::Result<()> {
        let is_unrelated = !self.is_ordered && self.replication().state.lock().history.id != id;
        let is_wipe = is_unrelated && snapshot.keys == 0 && has_keys(ctx);
        if is_wipe && ctx.config().replica_refuse_empty_sync {
            let cause = "the primary has restarted empty, and replica-refuse-empty-sync is set";
            return Err(io::Error::other(cause));
        }
        let db = snapshot.stream_db();
        if db >= ctx.config().databases {
            let cause = format!("the primary uses database {db}, which this server lacks");
            return Err(io::Error::other(cause));
        }
        snapshot.install(ctx)?;
        self.update(|upstream| upstream.halt = None)?;
        let mut state = self.replication().state.lock();
        state.disconnect_replicas();
        (state.history, state.has_dropped_data) = (History::recorded(id, db), false);
        self.replication().stream.restart_at(offset);
        self.engine.journal.has_local_writes.store(false, Relaxed);
        tracing::info!("Finished a full sync from the primary");
        Ok(())
    }

    /// Makes room for a full sync, and waits until the memory is free.
    pub async fn drop_old_data(&self) -> io::Result<()> {
        let (replication, persistence) = (self.replication(), self.engine.service::<Persistence>());
        let drop_it = |ctx: &mut Ctx| {
            tracing::warn!("Dropping the old data, to make room for the primary's");
            let mut state = replication.state.lock();
            state.disconnect_replicas();
            (state.history, state.has_dropped_data) = (History::default(), true);
            replication.stream.restart_at(0);
            replication.restrict(&mut state, &self.engine);
            drop(state);
            persistence.vacate(ctx)
        };
        self.alone(drop_it).await??;
        persistence.vacated(&self.engine).await;
        Ok(())
    }

    /// Runs `work` with every turn, if this link is still wanted. It waits out a shutdown, whose
    /// files must stay the last word.
    async fn alone<T>(&self, work: impl FnOnce(&mut Ctx) -> T) -> Result<T, Superseded> {
        let (engine, mut work) = (&self.engine, Some(work));
        loop {
            engine.gate.until(|conditions| !is_stopping(conditions)).await;
            let attempt = |ctx: &mut Ctx| {
                let work = work.take_if(|_| !is_stopping(engine.conditions()))?;
                Some(self.update(|_| ()).map(|()| work(ctx)))
            };
            if let Some(outcome) = engine.run(engine.everything(), attempt).await {
                return outcome;
            }
        }
    }

    pub fn enter(&self, phase: Phase) -> Result<(), Superseded> {
        self.change_link(|upstream| (upstream.phase, upstream.heard_at) = (phase, Instant::now()))
    }

    /// Follows a batch of the stream, which ended in `db`, and at `halt` if there is one.
    pub fn note_progress(&self, db: usize, halt: Option<Halt>) {
        let (mut state, offset) = (self.replication().state.lock(), self.replication().offset());
        state.history.db = db;
        let old = state.upstream.as_ref().and_then(|upstream| upstream.halt.as_ref());
        let is_past = old.is_some_and(|old| offset > old.offset);
        if let Some(Halt { offset, cause }) = halt.as_ref().filter(|_| old.is_none() || is_past) {
            tracing::error!(
                offset,
                cause,
                "Replication has halted, and nothing further is applied"
            );
        }
        drop(state);
        if halt.is_some() || is_past {
            _ = self.change_link(|upstream| upstream.halt = halt);
        }
    }

    /// Makes a change that may take the link up or down.
    fn change_link(&self, change: impl FnOnce(&mut Upstream)) -> Result<(), Superseded> {
        let mut state = self.replication().state.lock();
        let upstream = self.own(&mut state.upstream)?;
        let was_up = upstream.is_up();
        change(upstream);
        if upstream.is_up() {
            upstream.failed_syncs = 0;
            (state.awaits_first_sync, state.is_unproven) = (false, false);
        } else if was_up {
            upstream.down_since = Some(Instant::now());
        }
        self.replication().restrict(&mut state, &self.engine);
        Ok(())
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut Upstream) -> T) -> Result<T, Superseded> {
        self.own(&mut self.replication().state.lock().upstream).map(change)
    }

    fn own<'a>(&self, upstream: &'a mut Option<Upstream>) -> Result<&'a mut Upstream, Superseded> {
        upstream.as_mut().filter(|link| Arc::ptr_eq(&link.token, &self.token)).ok_or(Superseded)
    }

    pub fn replication(&self) -> &Replication {
        self.engine.service()
    }
}

fn is_stopping(conditions: Conditions) -> bool {
    conditions.contains(Conditions::SHUTTING_DOWN)
}

pub struct Superseded;

impl From<Superseded> for io::Error {
    fn from(_: Superseded) -> Self {
        Self::other("the server no longer follows this primary")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failed_syncs_back_off_and_a_broken_link_does_not() {
        let pauses =
            [1, 2, 3, 6, u32::MAX].map(|times| Setback::Failed { times }.pause().as_secs());
        assert_eq!(pauses, [1, 2, 4, 32, 32]);
        assert_eq!(Setback::Broke { lasted: Duration::from_secs(1) }.pause(), Duration::ZERO);
    }
}
