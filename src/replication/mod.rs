//! Asynchronous replication over Redis's PSYNC2 protocol, as a primary and as a replica.
//!
//! A dataset's identity is a history's ID and an offset in its [`stream`]. A primary's stream is
//! the journal. A replica's is its primary's, byte for byte, added to as each unit is applied, so
//! it can serve replicas of its own and be promoted without anyone needing a full sync.
//!
//! The role, the history and the journal's attachment change only while every turn is held.

mod commands;
mod failover;
mod handshake;
mod info;
mod primary;
mod replica;
mod steering;
mod stream;
mod transfer;
mod wait;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

pub use self::commands::FAMILY;
use self::failover::Failover;
use self::primary::{Greeting, Replica};
use self::replica::Upstream;
use self::stream::Stream;
use crate::config::{Config, Primary};
use crate::engine::{
    BoxFuture, ClientId, Conditions, Ctx, Engine, Feeds, Report, Role, Section, Service, Shutdown,
    Sink,
};
use crate::persistence::Persistence;
use crate::protocol::{Error, Result, encode_request};

const DEMOTED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);
const PRIMARY_DOWN: Error = Error::fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);
const TOO_FEW_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");

#[derive(Default)]
pub struct Replication {
    state: Mutex<State>,
    stream: Arc<Stream>,
    /// A replica has confirmed an offset, or the role has changed.
    progress: Notify,
}

#[derive(Default)]
struct State {
    history: History,
    /// The primary, if this is a replica.
    upstream: Option<Upstream>,
    replicas: BTreeMap<ClientId, Replica>,
    /// What clients have said with REPLCONF, before asking to sync.
    greetings: BTreeMap<ClientId, Greeting>,
    failover: Option<Failover>,
    /// A server that starts as a replica has nothing to serve until then.
    awaits_first_sync: bool,
    has_diskless_failed: bool,
    syncs: SyncCounts,
}

struct History {
    id: String,
    /// The ID before the last promotion, and the offset up to which the two histories agree.
    parent: Option<(String, u64)>,
    /// Whether every change is going into the stream. Until a first replica asks, none does.
    is_recorded: bool,
    /// The database that a replica's stream has selected.
    db: usize,
}

impl Default for History {
    fn default() -> Self {
        Self { id: crate::identity::random_id(), parent: None, is_recorded: false, db: 0 }
    }
}

impl History {
    fn branch(&mut self, id: String, offset: u64) {
        self.parent = Some((std::mem::replace(&mut self.id, id), offset));
    }

    /// Whether a dataset at `offset` in history `id` is an earlier state of this one.
    fn includes(&self, id: &[u8], offset: u64) -> bool {
        let is_parent = |(parent, until): &(String, u64)| {
            id.eq_ignore_ascii_case(parent.as_bytes()) && offset <= *until
        };
        self.is_recorded
            && (id.eq_ignore_ascii_case(self.id.as_bytes())
                || self.parent.as_ref().is_some_and(is_parent))
    }
}

#[derive(Clone, Copy, Default)]
struct SyncCounts {
    full: u64,
    partial_ok: u64,
    partial_refused: u64,
}

impl State {
    /// Replicas must reconnect to learn of a new ID. They then resume where they were.
    fn disconnect_replicas(&mut self) {
        std::mem::take(&mut self.replicas).into_values().for_each(|replica| replica.client.close());
    }

    fn good_replicas(&self, config: &Config) -> usize {
        self.replicas
            .values()
            .filter(|replica| {
                replica.is_online() && replica.lag_secs() <= config.min_replicas_max_lag
            })
            .count()
    }

    /// Makes the engine's conditions follow from this state.
    fn restrict(&self, engine: &Engine) {
        let (config, is_replica) = (engine.config(), self.upstream.is_some());
        let is_cut_off = self.upstream.as_ref().is_some_and(|upstream| !upstream.is_up());
        // Until a handover is certain, writes are held back and not refused: they may yet run here.
        let is_read_only = is_replica && config.replica_read_only && self.failover.is_none();
        let needs_replicas = !is_replica && config.min_replicas_max_lag > 0;
        for (condition, applies, error) in [
            (Conditions::READ_ONLY, is_read_only, Error::READ_ONLY),
            (Conditions::STALE, is_cut_off && !config.replica_serve_stale_data, PRIMARY_DOWN),
            (
                Conditions::TOO_FEW_REPLICAS,
                needs_replicas && self.good_replicas(&config) < config.min_replicas_to_write,
                TOO_FEW_REPLICAS,
            ),
        ] {
            if applies { engine.gate.refuse(condition, error) } else { engine.gate.lift(condition) }
        }
        if is_replica {
            engine.gate.impose(Conditions::REPLICA)
        } else {
            engine.gate.lift(Conditions::REPLICA)
        }
    }
}

impl Replication {
    /// Becomes a replica of `primary`. The unit holds every turn.
    fn follow(&self, ctx: &mut Ctx, primary: Primary) -> Result {
        let engine = ctx.engine();
        let was_primary = {
            let mut state = self.state.lock();
            let upstream = Upstream::start(engine, primary.clone(), true).map_err(Error::other)?;
            engine.journal.attach(Feeds::REPLICAS, None);
            // Writes earlier in this transaction will never be in the stream.
            state.history.is_recorded &= !ctx.has_unreleased_changes();
            let was_primary = state.upstream.replace(upstream).is_none();
            state.restrict(engine);
            was_primary
        };
        self.progress.notify_waiters();
        for client in engine.all_clients().into_iter().filter(|_| was_primary) {
            engine.unblock(&client, Some(&DEMOTED));
            let is_ordinary = client.profile().activity.role == Role::Client;
            if ctx.config().close_clients_on_demotion
                && !ctx.config().cluster_enabled
                && is_ordinary
                && client.id != ctx.session.client.id
            {
                client.close();
            }
        }
        tracing::info!("Now a replica of {}:{}", primary.host.escape_debug(), primary.port);
        ctx.reconfigure(Config { replicaof: Some(primary), ..ctx.config().clone() })
    }

    /// Stops being a replica, and starts a history of its own. The unit holds every turn.
    fn promote(&self, ctx: &mut Ctx) -> Result {
        {
            let mut state = self.state.lock();
            if state.upstream.take().is_none() {
                return Ok(());
            }
            state.awaits_first_sync = false;
            state.history.branch(crate::identity::random_id(), self.stream.end());
            state.disconnect_replicas();
            if state.history.is_recorded {
                ctx.engine().journal.attach(Feeds::REPLICAS, Some(self.stream.clone()));
            }
        }
        tracing::info!("Now a primary");
        ctx.reconfigure(Config { replicaof: None, ..ctx.config().clone() })
    }

    /// Sends the replicas a command that changes nothing. Only a primary writes to its stream.
    fn tell_replicas(&self, command: &[&str]) {
        let state = self.state.lock();
        if state.upstream.is_none() && state.failover.is_none() && !state.replicas.is_empty() {
            let mut bytes = Vec::new();
            encode_request(&mut bytes, command);
            self.stream.append(&bytes);
        }
    }

    fn ask_for_acks(&self) {
        self.tell_replicas(&["REPLCONF", "GETACK", "*"]);
    }

    /// Waits until `test` gives a value. It is tried again after each confirmation from a replica.
    async fn until<T>(&self, test: impl Fn(&State) -> Option<T>) -> T {
        loop {
            let progress = self.progress.notified();
            let found = test(&self.state.lock());
            match found {
                Some(value) => return value,
                None => progress.await,
            }
        }
    }

    fn apply_config(&self, engine: &Engine) {
        let config = engine.config();
        self.stream.set_limits(
            config.repl_backlog_size,
            config.client_output_buffer_limit.replica.hard_bytes,
        );
        self.state.lock().restrict(engine);
    }

    /// Stops recording, if this is still a primary with no replica. The unit holds every turn.
    fn drop_backlog(&self, engine: &Engine) {
        let mut state = self.state.lock();
        if state.upstream.is_none() && state.replicas.is_empty() {
            engine.journal.attach(Feeds::REPLICAS, None);
            state.history = History::default();
            self.stream.restart_at(self.stream.end());
        }
    }
}

impl Service for Replication {
    fn start(&self, engine: &Arc<Engine>) -> std::result::Result<(), String> {
        if let Some(primary) = engine.config().replicaof.clone() {
            let mut state = self.state.lock();
            state.upstream = Some(Upstream::start(engine, primary, false)?);
            state.awaits_first_sync = true;
        }
        self.apply_config(engine);
        engine.control.spawn(keep_house(engine.clone()));
        Ok(())
    }

    fn reconfigure(&self, ctx: &mut Ctx, _: &Config) -> Result {
        self.apply_config(ctx.engine());
        Ok(())
    }

    fn report(&self, engine: &Engine, section: Section, report: &mut Report) {
        info::report(self, engine, section, report);
    }

    fn is_ready(&self) -> bool {
        !self.state.lock().awaits_first_sync
    }

    fn reset_stats(&self) {
        self.state.lock().syncs = SyncCounts::default();
    }

    /// Gives the replicas a chance to catch up, so that one can take over with nothing lost.
    fn shut_down<'a>(&'a self, engine: &'a Arc<Engine>, how: Shutdown) -> BoxFuture<'a, Result> {
        Box::pin(async move {
            let (end, patience) = (
                self.stream.end(),
                Duration::from_secs(if how.now { 0 } else { engine.config().shutdown_timeout }),
            );
            self.ask_for_acks();
            let caught_up = self.until(|state| {
                state
                    .replicas
                    .values()
                    .all(|replica| !replica.confirms() || replica.has_applied(end))
                    .then_some(())
            });
            if tokio::time::timeout(patience, caught_up).await.is_err() {
                tracing::warn!("Shutting down while a replica is behind");
            }
            Ok(())
        })
    }
}

/// How far the append-only file is synced, if there is one that holds all the data.
fn synced_log_offset(engine: &Engine) -> Option<u64> {
    (engine.config().appendonly && engine.service::<Persistence>().is_log_sound())
        .then(|| engine.journal.barrier.synced())
}

/// Once a second: heartbeats, timeouts, `min-replicas-to-write` and the backlog's lifetime.
async fn keep_house(engine: Arc<Engine>) {
    let replication = engine.service::<Replication>();
    let mut backlog_needed_at = Instant::now();
    for second in 1_u64.. {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let config = engine.config();
        if second.is_multiple_of(config.repl_ping_replica_period)
            && !engine.conditions().holds_writes()
        {
            replication.tell_replicas(&["PING"]);
        }
        {
            let mut state = replication.state.lock();
            state.greetings.retain(|id, _| engine.clients.contains_key(id));
            primary::look_over_replicas(&mut state, &replication.stream, &config);
            state.restrict(&engine);
            if !state.history.is_recorded || state.upstream.is_some() || !state.replicas.is_empty()
            {
                backlog_needed_at = Instant::now();
            }
        }
        if config.repl_backlog_ttl > 0
            && backlog_needed_at.elapsed().as_secs() > config.repl_backlog_ttl
        {
            engine.run(engine.everything(), |_| replication.drop_backlog(&engine)).await;
        }
    }
}
