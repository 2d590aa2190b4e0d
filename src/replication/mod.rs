//! Replication over Redis's PSYNC2 protocol, as a primary and as a replica.
//!
//! A dataset's identity is a history's ID and an offset in its [`stream`]. A primary's stream is
//! the journal. A replica's is its primary's, byte for byte, added to as each unit is applied, so
//! it can serve replicas of its own and be promoted without anyone needing a full sync.
//!
//! The role, the history and the journal's attachment change only while every turn is held.
//!
//! | Module | Job |
//! |---|---|
//! | [`history`], [`stream`] | the ID, also across restarts; the backlog |
//! | [`primary`], [`transfer`] | serving a replica; sending it a full sync |
//! | [`synchronous`], [`confirmation`] | `min-sync-replicas`, and its rules |
//! | [`replica`], [`handshake`], [`download`], [`apply`] | following a primary, step by step |
//! | [`commands`], [`failover`], [`wait`], [`info`] | what clients can ask |
//! | [`steering`] | what cluster mode can ask |

mod apply;
mod commands;
mod confirmation;
mod download;
mod failover;
mod handshake;
mod history;
mod info;
mod primary;
mod replica;
mod steering;
mod stream;
mod synchronous;
mod transfer;
mod wait;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

pub use self::commands::{FAMILY, during_a_sync};
use self::failover::Failover;
use self::history::History;
use self::primary::{Greeting, Replica};
use self::replica::Upstream;
use self::stream::{GETACK, Stream};
use self::transfer::Route;
use crate::config::{Config, Primary};
use crate::engine::{
    BoxFuture, ClientId, Conditions, Ctx, Engine, Feeds, Report, Role, Section, Service, Shutdown,
};
use crate::persistence::{Dataset, Persistence};
use crate::protocol::{Error, Result};

const DEMOTED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);
const PRIMARY_DOWN: Error = Error::fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);
const TOO_FEW_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
const TOO_FEW_IN_SYNC: Error = Error::fixed("NOSYNCREPLICAS Not enough replicas in sync to write.");
const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

#[derive(Default)]
pub struct Replication {
    state: Mutex<State>,
    stream: Arc<Stream>,
    /// A replica has confirmed an offset, or the role has changed.
    progress: Notify,
    /// Wakes the supervisor of synchronous replication.
    needs_review: Notify,
    reconfigured: Notify,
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
    /// It has not been in sync since it started or was demoted, so it may lack confirmed writes.
    is_unproven: bool,
    /// It was demoted with writes unconfirmed, and has not synced since.
    has_abandoned_writes: bool,
    /// The data made room for a full sync, and none has finished since.
    has_dropped_data: bool,
    /// When the last shutdown was to stop waiting for the replicas.
    shutdown_due: Option<Instant>,
    /// How the last full sync was sent, if the next had better go the other way.
    failed_route: Option<Route>,
    /// The setting, once no CONFIG SET can take it back.
    min_sync_replicas: usize,
    replicas_in_sync: usize,
    imposed: Conditions,
    counts: Counts,
}

/// What CONFIG RESETSTAT clears.
#[derive(Clone, Copy, Default)]
struct Counts {
    full_syncs: u64,
    partial_syncs: u64,
    refused_partial_syncs: u64,
    /// Of the primary's.
    failed_commands: u64,
    skipped_commands: u64,
}

impl State {
    /// Replicas must reconnect to learn of a new ID. They then resume where they were.
    fn disconnect_replicas(&mut self) {
        std::mem::take(&mut self.replicas).into_values().for_each(|replica| replica.client.close());
    }

    /// Whether promoting this replica would keep what it is expected to have.
    fn is_fit_to_lead(&self) -> bool {
        !self.has_dropped_data && (!self.is_unproven || self.min_sync_replicas == 0)
    }

    fn good_replicas(&self, config: &Config) -> usize {
        self.replicas
            .values()
            .filter(|replica| {
                replica.is_online() && replica.lag_secs() <= config.min_replicas_max_lag
            })
            .count()
    }
}

impl Replication {
    /// How far into its history the data is.
    fn offset(&self) -> u64 {
        self.stream.end()
    }

    /// Becomes a replica of `primary`. The unit holds every turn.
    fn follow(&self, ctx: &mut Ctx, primary: Primary, is_ordered: bool) -> Result {
        let engine = ctx.engine();
        let was_primary = {
            let mut state = self.state.lock();
            let upstream =
                Upstream::start(engine, primary.clone(), is_ordered).map_err(Error::other)?;
            engine.journal.attach(Feeds::REPLICAS, None);
            // Writes earlier in this transaction will never be in the stream.
            state.history.is_recorded &= !ctx.has_unreleased_changes();
            self.abandon_unconfirmed(&mut state, ctx);
            let was_primary = state.upstream.replace(upstream).is_none();
            state.is_unproven |= was_primary;
            self.restrict(&mut state, engine);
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
        let mut state = self.state.lock();
        if state.upstream.take().is_none() {
            return Ok(());
        }
        (state.awaits_first_sync, state.history.has_drifted) = (false, false);
        state.history.branch(crate::identity::random_id(), self.offset());
        state.disconnect_replicas();
        if state.history.is_recorded {
            ctx.engine().journal.attach(Feeds::REPLICAS, Some(self.stream.clone()));
        }
        let has_dropped_data = std::mem::take(&mut state.has_dropped_data);
        self.restrict(&mut state, ctx.engine());
        drop(state);
        if has_dropped_data {
            tracing::warn!(
                "Promoted with no data: the old was dropped for an unfinished full sync"
            );
            Dataset::empty(ctx.config()).install(ctx).map_err(Error::other)?;
        }
        tracing::info!("Now a primary");
        ctx.reconfigure(Config { replicaof: None, ..ctx.config().clone() })
    }

    /// Makes the engine's conditions follow from the state.
    fn restrict(&self, state: &mut State, engine: &Engine) {
        let (config, is_replica) = (engine.config(), state.upstream.is_some());
        let is_cut_off = state.upstream.as_ref().is_some_and(|upstream| !upstream.is_up());
        // Until a handover is certain, writes are held back and not refused: they may yet run here.
        let is_read_only = is_replica && config.replica_read_only && state.failover.is_none();
        let lacks_replicas = !is_replica
            && config.min_replicas_max_lag > 0
            && state.good_replicas(&config) < config.min_replicas_to_write;
        let is_loading =
            state.has_dropped_data || state.upstream.as_ref().is_some_and(Upstream::is_loading);
        let is_short = self.review_quorum(state, engine);
        // Only changes are passed on: this runs for every acknowledgement, and start-up has a
        // LOADING of its own.
        for (condition, applies, error) in [
            (Conditions::REPLICA, is_replica, None),
            (Conditions::READ_ONLY, is_read_only, Some(Error::READ_ONLY)),
            (Conditions::STALE, is_cut_off && !config.replica_serve_stale_data, Some(PRIMARY_DOWN)),
            (Conditions::LOADING, is_loading, Some(Error::LOADING)),
            (Conditions::TOO_FEW_REPLICAS, lacks_replicas, Some(TOO_FEW_REPLICAS)),
            (Conditions::TOO_FEW_IN_SYNC, is_short, Some(TOO_FEW_IN_SYNC)),
        ] {
            if applies != state.imposed.contains(condition) {
                state.imposed.toggle(condition);
                match (applies, error) {
                    (true, Some(error)) => engine.gate.refuse(condition, error),
                    (true, None) => engine.gate.impose(condition),
                    (false, _) => engine.gate.lift(condition),
                }
                self.needs_review.notify_one();
            }
        }
    }

    /// Sends the replicas a command that changes nothing. Only a primary writes to its stream, and
    /// not while it hands over, when its offset must stay what they have confirmed.
    fn tell_replicas(&self, command: &[u8]) {
        let state = self.state.lock();
        if state.upstream.is_none() && state.failover.is_none() && !state.replicas.is_empty() {
            self.stream.extend(command);
        }
    }

    fn ask_for_acks(&self) {
        self.tell_replicas(GETACK);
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
        let mut state = self.state.lock();
        state.min_sync_replicas = config.min_sync_replicas;
        self.restrict(&mut state, engine);
        self.reconfigured.notify_waiters();
    }

    /// Stops recording, if this is still a primary with no replica. The unit holds every turn.
    fn drop_backlog(&self, engine: &Engine) {
        let mut state = self.state.lock();
        if state.upstream.is_none() && state.replicas.is_empty() {
            engine.journal.attach(Feeds::REPLICAS, None);
            state.history = History::default();
            self.stream.restart_at(self.offset());
        }
    }
}

impl Service for Replication {
    fn start(&self, engine: &Arc<Engine>) -> std::result::Result<(), String> {
        if let Some(primary) = engine.config().replicaof.clone() {
            let mut state = self.state.lock();
            state.upstream = Some(Upstream::start(engine, primary, false)?);
            (state.awaits_first_sync, state.is_unproven) = (true, true);
        }
        engine.service::<Persistence>().consult(|engine| engine.service::<Self>());
        self.apply_config(engine);
        engine.control.spawn(keep_house(engine.clone()));
        engine.control.spawn(synchronous::supervise(engine.clone()));
        Ok(())
    }

    fn settle_config(&self, ctx: &Ctx, _: &Config) {
        self.apply_config(ctx.engine());
    }

    fn report(&self, engine: &Engine, section: Section, report: &mut Report) {
        info::report(self, engine, section, report);
    }

    fn readiness(&self) -> std::result::Result<(), &'static str> {
        match &*self.state.lock() {
            State { upstream: Some(Upstream { halt: Some(_), .. }), .. } => {
                Err("replication has halted")
            }
            State { awaits_first_sync: true, .. } => Err("waiting for the first sync"),
            _ => Ok(()),
        }
    }

    fn reset_stats(&self) {
        self.state.lock().counts = Counts::default();
    }

    /// Gives the replicas a chance to catch up, so that one can take over with nothing lost.
    fn shut_down<'a>(&'a self, engine: &'a Arc<Engine>, how: Shutdown) -> BoxFuture<'a, Result> {
        Box::pin(async move {
            let patience =
                Duration::from_secs(if how.now { 0 } else { engine.config().shutdown_timeout });
            self.state.lock().shutdown_due = Some(Instant::now() + patience);
            let end = self.offset();
            let is_caught_up = |state: &State| {
                state
                    .replicas
                    .values()
                    .all(|replica| !replica.confirms() || replica.has_applied(end))
            };
            // A request that arrived too late would leave the replicas short of the saved offset.
            if !how.now && !is_caught_up(&self.state.lock()) {
                self.ask_for_acks();
            }
            let caught_up = self.until(|state| is_caught_up(state).then_some(()));
            if tokio::time::timeout(patience, caught_up).await.is_err() {
                tracing::warn!("Shutting down while a replica is behind");
            }
            Ok(())
        })
    }
}

/// The unit holds every shard.
fn has_keys(ctx: &Ctx) -> bool {
    ctx.shards().flat_map(|shard| shard.keyspace.dbs()).any(|db| !db.entries().is_empty())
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
            && !engine.conditions().is_paused()
        {
            replication.tell_replicas(PING);
        }
        {
            let mut state = replication.state.lock();
            state.greetings.retain(|id, _| engine.clients.contains_key(id));
            primary::look_over_replicas(&mut state, &replication.stream, &config);
            replication.restrict(&mut state, &engine);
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
