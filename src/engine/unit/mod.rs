//! A *unit* is what happens atomically: one command, one EXEC, one script.
//!
//! 1. [`dispatch`] admits the command and takes the turns that it needs.
//! 2. The command reads and writes keys through [`door`], [`edit`] and [`databases`]. Each change
//!    is recorded among the unit's [`effects`], and in its [`rollback`] log if it keeps one.
//! 3. [`Ctx::end_unit`] releases the effects and serves blocked clients, still holding the turns.
//!
//! Time stands still for a unit: the clock is read once, as it starts.

mod databases;
mod dispatch;
mod door;
mod edit;
mod effects;
mod large_values;
mod rollback;

use std::mem;
use std::sync::Arc;

pub use self::door::Expiry;
pub(super) use self::door::Place;
pub use self::effects::Event;
pub(super) use self::effects::{Author, Effects};
use super::actor::{Turn, Turns};
use super::batch::RoutedKey;
use super::clock::Tick;
use super::stats::Counter;
use super::{
    Broker, Cause, Command, Engine, Feeds, Flags, Reach, Role, Service, Session, Shard, Suspension,
};
use crate::config::Config;
use crate::keyspace::{Entry, Keyspace, ShardId, UsageClock};
use crate::protocol::{Frame, Reply, RespWriter, Result};

/// How long a batch may keep turns from one command to the next while others want them.
const MAX_STAY_NS: u64 = 200_000;

/// What is running the present command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    Transaction,
    Script,
    /// Another client's unit, on behalf of a client that was blocked.
    Wakeup,
}

/// What the present command has done so far. A nested command has its own.
#[derive(Clone, Copy, Default)]
pub(super) struct Call {
    pub command: Option<&'static Command>,
    pub has_changed: bool,
    /// It gave the journal its own records, so its arguments are not needed.
    pub is_journaled: bool,
    pub is_blocked: bool,
    /// Its error is that of a nested command, and has been counted as that.
    pub is_error_counted: bool,
    /// It had mutable access to a value, and did not say whether it changed it.
    pub has_unsettled_edit: bool,
}

/// A session, the turns that it holds, and the unit that it is running.
pub struct Ctx<'a> {
    pub session: &'a mut Session,
    pub(super) engine: &'a Arc<Engine>,
    pub(super) shards: Turns<'a, Shard>,
    broker: Option<Turn<'a, Broker>>,
    origin: Origin,
    pub(super) call: Call,
    /// Set only while its request runs.
    routed_key: Option<RoutedKey>,
    /// The last reading of the clock. One command's end is the next one's start.
    tick: Tick,
    /// When the turns were taken.
    acquired: Tick,
    now_us: u64,
    now_ms: u64,
    feeds: Feeds,
    pub(super) was_out_of_memory: bool,
    undo: Option<Box<rollback::UndoLog>>,
    /// A stand-in for a hash whose expired fields cannot be removed here, or not all at once.
    stand_in: Option<Entry>,
    /// When a waiter that was just run in vain wants to run again.
    pub(super) recheck_at_ms: Option<u64>,
}

impl<'a> Ctx<'a> {
    pub fn new(engine: &'a Arc<Engine>, session: &'a mut Session) -> Self {
        let mut ctx = Self {
            session,
            engine,
            shards: Turns::none_of(&engine.shards),
            broker: None,
            origin: Origin::Client,
            call: Call::default(),
            routed_key: None,
            tick: Tick::default(),
            acquired: Tick::default(),
            now_us: 0,
            now_ms: 0,
            feeds: Feeds::all(),
            was_out_of_memory: false,
            undo: None,
            stand_in: None,
            recheck_at_ms: None,
        };
        ctx.session.refresh_config();
        ctx.read_clock();
        ctx.session.last_active_ms = ctx.now_ms;
        ctx
    }

    #[inline]
    pub fn engine(&self) -> &'a Arc<Engine> {
        self.engine
    }

    pub fn service<T: Service>(&self) -> &'a T {
        self.engine.service()
    }

    #[inline]
    pub fn config(&self) -> &Config {
        &self.session.config
    }

    /// The unit's time, in Unix milliseconds.
    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    pub fn now_us(&self) -> u64 {
        self.now_us
    }

    #[inline]
    pub fn origin(&self) -> Origin {
        self.origin
    }

    /// The command that is running.
    pub fn command(&self) -> &'static Command {
        self.call.command.expect("a command is running")
    }

    /// Whether commands come from the primary or the log, and so must be obeyed as they are.
    #[inline]
    pub fn is_replaying(&self) -> bool {
        matches!(self.session.role, Role::Primary | Role::Log)
    }

    /// Whether memory was over its limit, even after eviction, when this unit was admitted.
    pub fn was_out_of_memory(&self) -> bool {
        self.was_out_of_memory
    }

    #[inline]
    pub fn usage_clock(&self) -> UsageClock {
        UsageClock::new(self.config(), self.now_ms)
    }

    /// Runs `work` with another database selected.
    pub fn in_db<T>(&mut self, db: usize, work: impl FnOnce(&mut Self) -> T) -> T {
        let selected = mem::replace(&mut self.session.db, db);
        let result = work(self);
        self.session.db = selected;
        result
    }

    /// Runs `work`, whose calls to [`Ctx::call`] are nested in the present command.
    pub fn with_origin<T>(&mut self, origin: Origin, work: impl FnOnce(&mut Self) -> T) -> T {
        let (outer_origin, outer_feeds) = (mem::replace(&mut self.origin, origin), self.feeds);
        let result = work(self);
        (self.origin, self.feeds) = (outer_origin, outer_feeds);
        result
    }

    /// Answers the client later, when `reply` is ready, and after this unit's turns are gone.
    ///
    /// Only for [`Origin::Client`]. The future is dropped if the client is killed, so work that must
    /// finish belongs in a task of its own.
    pub fn defer(&mut self, reply: impl Future<Output = Result<Frame>> + Send + 'static) {
        assert_eq!(self.origin, Origin::Client, "a nested command must reply at once");
        let (engine, mut out) =
            (self.engine.clone(), RespWriter::new(self.session.client.protocol()));
        let reply = Box::pin(async move {
            match reply.await {
                Ok(frame) => frame.write(&mut out),
                Err(error) => {
                    engine.stats.record_error(&engine.stats.shared(), &error);
                    out.error(error.text());
                }
            }
            out.into_bytes()
        });
        let is_blocking = self.command().flags.contains(Flags::BLOCKING);
        let cause = if is_blocking { Cause::Asked } else { Cause::Work };
        self.session.suspension = Some(Suspension::Await(reply, cause));
    }

    /// Puts new settings into force and tells every service, or changes nothing.
    /// The unit must hold every turn.
    pub fn reconfigure(&mut self, config: Config) -> Result {
        let (old, new) = (self.engine.config(), Arc::new(config));
        self.adopt_config(&new);
        let engine = self.engine;
        for (followed, service) in engine.services().enumerate() {
            let Err(refusal) = service.reconfigure(self, &old) else { continue };
            self.adopt_config(&old);
            for service in engine.services().take(followed) {
                if let Err(error) = service.reconfigure(self, &new) {
                    tracing::error!(%error, "Could not restore the previous settings");
                }
            }
            return Err(refusal);
        }
        Ok(())
    }

    fn adopt_config(&mut self, config: &Arc<Config>) {
        self.engine.set_config(config.clone());
        self.session.refresh_config();
    }

    /// The broker, for a command whose scope includes it.
    pub fn broker(&mut self) -> &mut Broker {
        self.broker.as_mut().expect("a command reached the broker without declaring it")
    }

    /// The shards that the unit holds.
    pub fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.shards.held().iter().map(|id| self.shards.get(id))
    }

    /// A held shard's data, behind the door: for snapshots and loading, not for commands.
    pub fn keyspace_mut(&mut self, shard: ShardId) -> &mut Keyspace {
        &mut self.shards.get_mut(shard).keyspace
    }

    /// Gives up any turns, then waits for those of `reach`. The unit's clock starts then.
    pub async fn acquire(&mut self, reach: Reach) {
        if !self.try_acquire(reach) {
            self.wait_for_turns(reach).await;
        }
        // A change to any key might wake a linked waiter.
        if self.shards.held() != self.engine.router.all()
            && self.shards().any(|shard| shard.waiters.any_linked())
        {
            self.release();
            self.wait_for_turns(self.engine.everything()).await;
        }
        self.session.refresh_config();
        self.read_clock();
    }

    /// Gives up every turn. The unit must have ended.
    #[inline]
    pub fn release(&mut self) {
        self.broker = None;
        self.shards.release();
    }

    #[inline]
    fn held(&self) -> Reach {
        Reach { shards: self.shards.held(), broker: self.broker.is_some() }
    }

    /// Takes as much of `reach` as is free, in order, and returns whether that was all of it.
    /// Turns left from earlier in the batch are kept if they will do, and have not been kept long.
    #[inline]
    pub(super) fn try_acquire(&mut self, reach: Reach) -> bool {
        let held = self.held();
        if held.union(reach) == held && !self.has_overstayed() {
            return true;
        }
        self.acquired = self.tick;
        self.broker = None;
        if let Some(busy) = self.shards.try_take(reach.shards) {
            self.session.counters.record_wait(busy);
            return false;
        }
        if reach.broker {
            self.broker = self.engine.broker.try_turn();
        }
        self.broker.is_some() == reach.broker
    }

    #[inline]
    fn has_overstayed(&self) -> bool {
        self.tick.nanos_since(self.acquired) > MAX_STAY_NS
            && (self.shards.is_wanted()
                || (self.broker.is_some() && self.engine.broker.is_wanted()))
    }

    /// Finishes what [`Ctx::try_acquire`] began.
    async fn wait_for_turns(&mut self, reach: Reach) {
        let started = self.tick;
        self.shards.take_rest(reach.shards).await;
        if reach.broker {
            self.broker = Some(self.engine.broker.turn().await);
        }
        self.read_clock();
        self.acquired = self.tick;
        if !reach.shards.is_empty() && reach.shards.only().is_none() {
            self.session.counters.add(Counter::CrossShardWaits, 1);
            self.session.counters.add(Counter::CrossShardWaitNanos, self.tick.nanos_since(started));
        }
    }

    /// Starts the next unit's clock afresh, after time spent on something other than a command.
    #[inline]
    pub fn read_clock(&mut self) {
        self.tick = self.engine.clock.tick();
        self.start_unit();
    }

    #[inline]
    fn start_unit(&mut self) {
        self.now_us = self.engine.clock.unix_us(self.tick);
        self.now_ms = self.now_us / 1000;
    }

    /// The shard of a key that the command declared.
    #[inline]
    pub(super) fn shard_of(&self, key: &[u8]) -> ShardId {
        let shard = self.shards.held().only().unwrap_or_else(|| self.engine.router.shard_of(key));
        debug_assert_eq!(
            shard,
            self.engine.router.shard_of(key),
            "a command reached an undeclared key"
        );
        shard
    }
}
