//! Runs commands atomically over the shards.
//!
//! | Module | Job |
//! |---|---|
//! | [`actor`] | turns, mailboxes and the cross-shard lock |
//! | [`command`] | the command table |
//! | [`unit`] | one atomic unit: admission, the door for writes, and its effects |
//! | [`batch`] | routing and prefetching for a pipeline |
//! | [`session`], [`client`] | a client's private and shared state |
//! | [`transaction`], [`blocking`], [`tracking`], [`monitor`], [`journal`] | who hears of a command or a change |
//! | [`expiry`], [`eviction`], [`reclaim`] | removing keys that nobody asked to remove, and freeing them |
//! | [`conditions`], [`service`], [`shutdown`] | how features steer an engine that does not know them |

mod actor;
mod batch;
mod blocking;
mod client;
mod clock;
mod command;
mod conditions;
mod eviction;
mod expiry;
mod journal;
mod monitor;
mod reclaim;
mod service;
mod session;
mod shard;
mod shutdown;
mod slow;
mod stats;
mod sync;
mod tracking;
mod transaction;
mod unit;

use std::any::{Any, TypeId};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use arc_swap::ArcSwap;
use dashmap::DashMap;
use tokio::runtime::Handle;

pub use self::actor::Actor;
pub use self::batch::{Batch, Halt};
pub use self::blocking::Wait;
pub use self::client::{Activity, Buffers, Client, ClientId, Endpoints, Profile};
pub use self::clock::Clock;
pub use self::command::{
    Access, Categories, Command, CommandTable, Family, Flags, Keys, Positions, Scope, Search, Spec,
};
pub use self::conditions::{Conditions, Gate};
pub use self::journal::{Feeds, Journal, Offsets, Sink};
pub use self::monitor::MonitorFilter;
pub use self::service::{Report, Section, Service};
pub use self::session::{
    Attempt, BoxFuture, Cause, Link, ReplyMode, Role, Session, Socket, Suspension, User,
};
pub use self::shard::Shard;
pub use self::shutdown::Shutdown;
pub use self::slow::SlowCommand;
pub use self::stats::{CommandTotals, Counter, LATENCY_BUCKETS, Stats, Totals, bucket_bound_nanos};
pub use self::tracking::{TrackingMode, TrackingOptions};
pub use self::transaction::Transaction;
pub use self::unit::{Ctx, Event, Expiry, Origin};
use crate::config::Config;
use crate::keyspace::{Router, ShardId, ShardSet};

/// The state of the broker actor.
pub type Broker = crate::pubsub::Broker<Arc<Client>>;

/// The turns that a unit needs. The broker's comes after every shard's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    pub shards: ShardSet,
    pub broker: bool,
}

impl Reach {
    pub const NOTHING: Self = Self { shards: ShardSet::EMPTY, broker: false };

    fn union(self, other: Self) -> Self {
        Self { shards: self.shards | other.shards, broker: self.broker || other.broker }
    }
}

impl From<ShardId> for Reach {
    fn from(shard: ShardId) -> Self {
        Self { shards: shard.into(), broker: false }
    }
}

pub struct Engine {
    pub router: Router,
    pub broker: Actor<Broker>,
    pub clients: DashMap<ClientId, Arc<Client>>,
    pub gate: Gate,
    pub journal: Journal,
    pub stats: Stats,
    pub clock: Clock,
    pub slow_commands: slow::SlowCommands,
    pub monitors: monitor::Monitors,
    pub trackers: tracking::Trackers,
    pub reclaimer: reclaim::Reclaimer,
    /// Where background tasks run. It also answers probes, so nothing on it may block.
    pub control: Handle,
    shards: Box<[Actor<Shard>]>,
    commands: &'static CommandTable,
    services: Vec<(TypeId, Box<dyn Service>)>,
    config: ArcSwap<Config>,
    config_version: AtomicU64,
    last_client_id: AtomicU64,
    blocked_clients: AtomicUsize,
    lifecycle: shutdown::Lifecycle,
}

impl Engine {
    pub fn new(
        config: Config,
        commands: &'static CommandTable,
        services: Vec<Box<dyn Service>>,
        control: Handle,
    ) -> Arc<Self> {
        let type_of = |service: &dyn Any| service.type_id();
        let stats = Stats::new(config.threads, commands.all().len());
        Arc::new(Self {
            router: Router::new(config.shards),
            broker: Actor::new(Broker::default()),
            clients: DashMap::new(),
            gate: Gate::default(),
            journal: Journal::default(),
            reclaimer: reclaim::Reclaimer::start(stats.shared()),
            stats,
            clock: Clock::new(),
            slow_commands: Default::default(),
            monitors: Default::default(),
            trackers: Default::default(),
            blocked_clients: AtomicUsize::new(0),
            lifecycle: Default::default(),
            control,
            shards: (0..config.shards).map(|_| Actor::new(Shard::new(config.databases))).collect(),
            commands,
            services: services.into_iter().map(|service| (type_of(&*service), service)).collect(),
            config: ArcSwap::from_pointee(config),
            config_version: AtomicU64::new(0),
            last_client_id: AtomicU64::new(0),
        })
    }

    /// Starts background expiry, and the chores that need no turn and so outlast a long script.
    pub fn start(self: &Arc<Self>) {
        self.control.spawn(expiry::run(self.clone()));
        let engine = self.clone();
        self.control.spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                engine.clock.resynchronise();
            }
        });
    }

    pub fn commands(&self) -> &'static CommandTable {
        self.commands
    }

    /// One shard's actor. To read or change keys, go through a [`Ctx`].
    #[inline]
    pub fn shard(&self, id: ShardId) -> &Actor<Shard> {
        &self.shards[id.index()]
    }

    #[inline]
    pub fn everything(&self) -> Reach {
        Reach { shards: self.router.all(), broker: true }
    }

    #[inline]
    pub fn conditions(&self) -> Conditions {
        self.gate.conditions()
    }

    /// # Panics
    /// If the server did not install a `T`.
    pub fn service<T: Service>(&self) -> &T {
        let found = self.services.iter().find(|(id, _)| *id == TypeId::of::<T>());
        found
            .and_then(|(_, service)| (&**service as &dyn Any).downcast_ref())
            .expect("an installed service")
    }

    pub fn services(&self) -> impl Iterator<Item = &dyn Service> {
        self.services.iter().map(|(_, service)| &**service)
    }

    /// The present settings. A command has them more cheaply from [`Ctx::config`].
    pub fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }

    /// Runs `work` as one unit of the server's own, holding the turns of `reach`.
    pub async fn run<T>(self: &Arc<Self>, reach: Reach, work: impl FnOnce(&mut Ctx) -> T) -> T {
        let mut session = Session::internal(self, Role::Client);
        let mut ctx = Ctx::new(self, &mut session);
        ctx.acquire(reach).await;
        let result = work(&mut ctx);
        ctx.end_unit();
        result
    }

    /// The connected clients, oldest first.
    pub fn all_clients(&self) -> Vec<Arc<Client>> {
        let mut clients: Vec<_> = self
            .clients
            .iter()
            .filter(|client| !client.is_closed())
            .map(|client| client.clone())
            .collect();
        clients.sort_unstable_by_key(|client| client.id);
        clients
    }

    /// Counts one more client as blocked, until the result is dropped.
    pub fn count_as_blocked(self: &Arc<Self>) -> BlockedCount {
        self.blocked_clients.fetch_add(1, Relaxed);
        BlockedCount(self.clone())
    }

    pub fn blocked_clients(&self) -> usize {
        self.blocked_clients.load(Relaxed)
    }

    fn set_config(&self, config: Arc<Config>) {
        self.config.store(config);
        self.config_version.fetch_add(1, Release);
    }

    #[inline]
    fn config_version(&self) -> u64 {
        self.config_version.load(Acquire)
    }

    fn next_client_id(&self) -> ClientId {
        ClientId(self.last_client_id.fetch_add(1, Relaxed) + 1)
    }
}

pub struct BlockedCount(Arc<Engine>);

impl Drop for BlockedCount {
    fn drop(&mut self) {
        self.0.blocked_clients.fetch_sub(1, Relaxed);
    }
}

/// Lets this worker's other clients carry on, on another thread, while the caller stays busy.
///
/// The worker's duties go to a fresh thread, which keeps them if it starts within the pause.
/// Calling this again once they are gone costs only the pause.
pub fn release_worker() {
    tokio::task::block_in_place(|| std::thread::sleep(Duration::from_micros(200)));
}
