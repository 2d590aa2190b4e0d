//! Following a primary: connect, sync, apply its stream, and start again when the link breaks.
//!
//! The link has a thread of its own. It applies a batch of commands while holding every turn,
//! and checks under those turns that it is still wanted, so a REPLICAOF takes effect between two
//! units. A transaction counts towards the offset only once its EXEC has run.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::handshake::{Answer, Resume, Wire};
use super::{History, Replication, failover, synced_log_offset, transfer};
use crate::config::Primary;
use crate::engine::{Conditions, Ctx, Engine, Role, Runner, Session, Sink};
use crate::protocol::Args;
use crate::protocol::number::parse_u64;
use crate::protocol::request::{Limits, Scan, Scanner};

const RETRY_DELAY: Duration = Duration::from_millis(500);
const ACK_PERIOD: Duration = Duration::from_secs(1);
/// How often to look whether the log has been synced, so that WAITAOF hears of it promptly.
const SYNC_POLL_PERIOD: Duration = Duration::from_millis(50);
/// With `appendfsync no`, a sync may never come. Beyond this many marks, the last one moves on.
const MAX_UNSYNCED_MARKS: usize = 1024;
/// Readers get a turn after this many commands.
const COMMANDS_PER_BATCH: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Connecting,
    Syncing,
    Connected,
}

impl Phase {
    pub fn name(self) -> &'static str {
        match self {
            Self::Connecting => "connect",
            Self::Syncing => "sync",
            Self::Connected => "connected",
        }
    }
}

/// What the rest of the server knows of the link. Dropping it ends the link.
pub struct Upstream {
    pub primary: Primary,
    pub phase: Phase,
    pub heard_at: Instant,
    pub down_since: Option<Instant>,
    /// Tells this link from its successors.
    token: Arc<()>,
    _stop: oneshot::Sender<()>,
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
                        () = follower.run() => {}
                        _ = stopped => {}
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
            token,
            _stop: stop,
        })
    }

    pub fn is_up(&self) -> bool {
        self.phase == Phase::Connected
    }
}

struct Follower {
    engine: Arc<Engine>,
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
            engine.gate.until(|conditions| !conditions.contains(Conditions::LOADING)).await;
            engine.run(engine.everything(), |_| ()).await;
        });
        _ = ready.await;
        let mut last_failure = String::new();
        loop {
            let Err(failure) = self.follow().await;
            let was_up = self.enter(Phase::Connecting) == Ok(Phase::Connected);
            if std::mem::replace(&mut last_failure, failure.to_string()) != last_failure || was_up {
                tracing::warn!(
                    cause = last_failure,
                    "No link to the primary {}:{}",
                    self.primary.host,
                    self.primary.port
                );
            }
            failover::abandon_handover(&self.engine).await;
            if !was_up {
                tokio::time::sleep(RETRY_DELAY).await;
            }
        }
    }

    async fn follow(&mut self) -> io::Result<std::convert::Infallible> {
        let engine = self.engine.clone();
        let resume = {
            let state = self.replication().state.lock();
            let (id, offset) = (state.history.id.clone(), self.replication().stream.end());
            let is_failover = state.failover.is_some();
            (state.history.is_recorded || is_failover).then_some(Resume { id, offset, is_failover })
        };
        let mut wire = Wire::connect(&engine, &self.primary).await?;
        let answer = wire.handshake(&engine.config(), resume).await?;
        failover::complete_handover(&engine);
        match answer {
            Answer::Continue(id) => engine.run(engine.everything(), |_| self.resume(id)).await?,
            Answer::FullSync(id, offset) => self.sync(&mut wire, id, offset).await?,
        }
        self.is_ordered = false;
        let mut session = Session::connected(&engine, wire.endpoints.clone(), None);
        (session.role, session.db) = (Role::Primary, self.replication().state.lock().history.db);
        // What an earlier link wrote to the log may not be synced yet.
        session.journaled = engine.journal.offsets();
        session.publish(None);
        self.enter(Phase::Connected).map_err(io::Error::other)?;
        Applier::new(self, wire, session).run().await
    }

    fn resume(&self, new_id: Option<String>) -> io::Result<()> {
        self.update(|_| ()).map_err(io::Error::other)?;
        let mut state = self.replication().state.lock();
        if let Some(id) = new_id.filter(|id| *id != state.history.id) {
            state.history.branch(id, self.replication().stream.end());
            state.disconnect_replicas();
        }
        tracing::info!("The primary accepted a partial resync");
        Ok(())
    }

    /// The old data is served, and stays whole, until all of the new has arrived and been read.
    async fn sync(&self, wire: &mut Wire, id: String, offset: u64) -> io::Result<()> {
        self.enter(Phase::Syncing).map_err(io::Error::other)?;
        let snapshot = transfer::receive_snapshot(&self.engine, wire).await?;
        let install = |ctx: &mut Ctx| {
            self.update(|_| ()).map_err(io::Error::other)?;
            let is_unrelated = !self.is_ordered && self.replication().state.lock().history.id != id;
            let has_keys = ctx
                .shards()
                .flat_map(|shard| shard.keyspace.dbs())
                .any(|db| !db.entries().is_empty());
            if ctx.config().replica_refuse_empty_sync
                && is_unrelated
                && has_keys
                && snapshot.keys == 0
            {
                return Err(io::Error::other(
                    "the primary has restarted empty, and replica-refuse-empty-sync is set",
                ));
            }
            let db = snapshot.aux(transfer::STREAM_DB).and_then(parse_u64).unwrap_or(0) as usize;
            if db >= ctx.config().databases {
                return Err(io::Error::other(format!(
                    "the primary uses database {db}, which this server lacks"
                )));
            }
            snapshot.install(ctx)?;
            let mut state = self.replication().state.lock();
            state.disconnect_replicas();
            state.history = History { id, parent: None, is_recorded: true, db };
            self.replication().stream.restart_at(offset);
            tracing::info!("Finished a full sync from the primary");
            Ok(())
        };
        self.engine.run(self.engine.everything(), install).await
    }

    /// Returns the phase that it leaves.
    fn enter(&self, phase: Phase) -> Result<Phase, Superseded> {
        let previous = self.update(|upstream| {
            if upstream.is_up() {
                upstream.down_since = Some(Instant::now());
            }
            upstream.heard_at = Instant::now();
            std::mem::replace(&mut upstream.phase, phase)
        })?;
        let mut state = self.replication().state.lock();
        state.awaits_first_sync &= phase != Phase::Connected;
        state.restrict(&self.engine);
        Ok(previous)
    }

    fn update<T>(&self, change: impl FnOnce(&mut Upstream) -> T) -> Result<T, Superseded> {
        let mut state = self.replication().state.lock();
        state
            .upstream
            .as_mut()
            .filter(|upstream| Arc::ptr_eq(&upstream.token, &self.token))
            .map(change)
            .ok_or(Superseded)
    }

    fn replication(&self) -> &Replication {
        self.engine.service()
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the server no longer follows this primary")]
struct Superseded;

/// One unbroken stretch of the stream.
struct Applier<'a> {
    follower: &'a Follower,
    wire: Wire,
    session: Session,
    scanner: Scanner,
    /// How much of the wire's input has been applied.
    consumed: usize,
    /// The bytes of a transaction whose EXEC has yet to come.
    open_transaction: Vec<u8>,
    /// Offsets in the log that may not be synced yet, each with the stream's offset at the time.
    unsynced: VecDeque<(u64, u64)>,
    synced: Option<u64>,
}

impl<'a> Applier<'a> {
    fn new(follower: &'a Follower, wire: Wire, session: Session) -> Self {
        Self {
            follower,
            wire,
            session,
            scanner: Scanner::default(),
            consumed: 0,
            open_transaction: Vec::new(),
            unsynced: VecDeque::new(),
            synced: None,
        }
    }

    async fn run(mut self) -> io::Result<std::convert::Infallible> {
        let client = self.session.client.clone();
        let (mut ack_due, mut heard_at) = (Instant::now(), Instant::now());
        loop {
            let (is_asked, has_more) = self.apply_batch().await?;
            if self.has_synced_more() || is_asked || Instant::now() >= ack_due {
                self.acknowledge().await?;
                ack_due = Instant::now() + ACK_PERIOD;
            }
            if has_more {
                continue;
            }
            self.wire.input.drain(..std::mem::take(&mut self.consumed));
            self.wire.timeout = Duration::from_secs(self.follower.engine.config().repl_timeout);
            let period = if self.unsynced.is_empty() { ACK_PERIOD } else { SYNC_POLL_PERIOD };
            tokio::select! {
                received = self.wire.receive() => {
                    received?;
                    heard_at = Instant::now();
                    self.follower.update(|upstream| upstream.heard_at = heard_at).map_err(io::Error::other)?;
                }
                () = tokio::time::sleep(period) => {
                    if heard_at.elapsed() > self.wire.timeout {
                        return Err(io::Error::other("the primary has been silent for repl-timeout"));
                    }
                }
                () = client.closed() => return Err(io::Error::other("the link was killed")),
            }
        }
    }

    /// Returns whether the primary asked for an acknowledgement, and whether there is more to apply.
    async fn apply_batch(&mut self) -> io::Result<(bool, bool)> {
        const LIMITS: Limits = Limits { max_bulk_bytes: i32::MAX as usize, authenticated: true };
        let (engine, replication) = (&self.follower.engine, self.follower.replication());
        if self.consumed == self.wire.input.len() {
            return Ok((false, false));
        }
        let mut runner = Runner::new(engine, &mut self.session);
        loop {
            engine.gate.until(|conditions| !conditions.holds_writes()).await;
            runner.acquire(engine.everything()).await;
            if !engine.conditions().holds_writes() {
                break;
            }
            runner.release();
        }
        self.follower.update(|_| ()).map_err(io::Error::other)?;
        let (mut args, mut is_asked, mut applied, mut db) = (Vec::new(), false, 0, None);
        let outcome = loop {
            args.clear();
            let input = &self.wire.input[self.consumed..];
            let len = match self.scanner.scan(input, LIMITS, &mut args) {
                Ok(Scan::Request { len }) if applied < COMMANDS_PER_BATCH => len,
                Ok(scan @ (Scan::Request { .. } | Scan::Incomplete)) => {
                    break Ok((is_asked, scan != Scan::Incomplete));
                }
                _ => break Err(io::Error::other("the primary's stream is malformed")),
            };
            is_asked |= apply(&mut runner, &args);
            self.open_transaction.extend_from_slice(&input[..len]);
            if runner.session.transaction.is_none() {
                replication.stream.append(&self.open_transaction);
                self.open_transaction.clear();
                db = Some(runner.session.db);
            }
            (self.consumed, applied) = (self.consumed + len, applied + 1);
        };
        db.inspect(|&db| replication.state.lock().history.db = db);
        runner.release();
        runner.session.publish(None);
        engine.journal.before_reply(runner.session.journaled);
        outcome
    }

    /// Follows the log's progress. Returns whether more of the stream is now safe on disk.
    fn has_synced_more(&mut self) -> bool {
        let engine = &self.follower.engine;
        let Some(log_synced) = synced_log_offset(engine) else {
            self.unsynced.clear();
            return false;
        };
        let now = (self.session.journaled.log, self.follower.replication().stream.end());
        if self.synced < Some(now.1) && self.unsynced.back() != Some(&now) {
            self.unsynced.truncate(MAX_UNSYNCED_MARKS - 1);
            self.unsynced.push_back(now);
        }
        let before = self.synced;
        while let Some((_, offset)) =
            self.unsynced.pop_front_if(|&mut (log_offset, _)| log_offset <= log_synced)
        {
            self.synced = Some(offset);
        }
        self.synced != before
    }

    async fn acknowledge(&mut self) -> io::Result<()> {
        let mut ack = vec![
            "REPLCONF".into(),
            "ACK".into(),
            self.follower.replication().stream.end().to_string(),
        ];
        ack.extend(self.synced.into_iter().flat_map(|offset| ["FACK".into(), offset.to_string()]));
        self.wire.send(&ack).await
    }
}

/// Runs one command of the stream. Returns whether it was a request for an acknowledgement.
fn apply(runner: &mut Runner, args: Args) -> bool {
    let Some(name) = args.first() else { return false };
    if name.eq_ignore_ascii_case(b"replconf") {
        return true;
    }
    if let Err(error) = runner.replay(args) {
        tracing::error!(%error, "{} from the primary failed here, so this replica may differ from it", name.escape_ascii());
    }
    false
}
