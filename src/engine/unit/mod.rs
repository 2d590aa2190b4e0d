//! A *unit* is what happens atomically: one command, one EXEC, one script. A [`Ctx`] is all that
//! its commands can do. It cannot wait for a turn, give one up or end the unit.
//!
//! | Module | Job |
//! |---|---|
//! | [`call`], [`witness`] | running one command, and accounting for it; telling observers of it |
//! | [`door`], [`edit`], [`databases`], [`expiry`] | reading and changing keys |
//! | [`effects`], [`publish`], [`tracking`], [`tally`] | telling others of it |
//! | [`tap`] | letting a feature answer its events with further changes |
//! | [`exposure`] | making replies wait until what they show is safe |
//! | [`cluster`] | what cluster mode adds |
//! | [`undo`], [`trial`] | taking it back; taking more turns, or starting again |
//! | [`block`], [`transaction`] | waiting for a key; WATCH and EXEC |
//!
//! Time stands still for a unit: the clock is read once, as it starts.

mod block;
mod call;
mod cluster;
mod databases;
mod door;
mod edit;
mod effects;
mod expiry;
mod exposure;
mod publish;
mod tally;
mod tap;
mod tracking;
mod transaction;
mod trial;
mod undo;
mod witness;

use std::mem;
use std::sync::Arc;

pub use self::block::Wait;
use self::call::Call;
pub use self::call::Origin;
pub use self::door::Expiry;
pub(super) use self::door::RoutedKey;
pub use self::effects::Event;
pub(super) use self::expiry::FIELDS_PER_STEP;
pub(super) use self::publish::BrokerHold;
pub(super) use self::tap::When;
pub use self::tap::{News, Topic};
pub use self::transaction::{Condition, Exec};
pub use self::trial::{Restart, Route};
use crate::config::Config;
use crate::engine::actor::{Reach, Turns};
use crate::engine::client::{Role, Waiter};
use crate::engine::command::{Command, Flags};
use crate::engine::hub::{Engine, Tick};
use crate::engine::journal::Feeds;
use crate::engine::plugin::Service;
use crate::engine::session::{Cause, Session, Suspension};
use crate::engine::shard::Shard;
use crate::keyspace::{Entry, Keyspace, ShardId, UsageClock};
use crate::protocol::{Frame, Reply, RespWriter, Result};

/// A session, the turns that it holds, and the unit that it is running.
pub struct Ctx<'a> {
    pub session: &'a mut Session,
    pub(super) engine: &'a Arc<Engine>,
    pub(super) shards: Turns<'a, Shard>,
    pub(super) broker: Option<BrokerHold<'a>>,
    origin: Origin,
    call: Call,
    /// Set only while its request runs.
    pub(super) routed_key: Option<RoutedKey>,
    /// The last reading of the clock. One command's end is the next one's start.
    pub(super) tick: Tick,
    now_us: u64,
    now_ms: u64,
    feeds: Feeds,
    altered: tally::Altered,
    pub(super) was_out_of_memory: bool,
    undo: Option<Box<undo::UndoLog>>,
    trial: trial::Trial,
    /// The unit is an EXEC ROLLBACK.
    is_all_or_nothing: bool,
    /// A stand-in for a hash whose expired fields cannot be removed here, or not all at once.
    stand_in: Option<Entry>,
    /// When a waiter that was just run in vain wants to run again.
    pub(super) recheck_at_ms: Option<u64>,
    /// What the client must now wait for, and for how many milliseconds at most.
    pub(super) blocked: Option<(Arc<Waiter>, u64)>,
}

impl<'a> Ctx<'a> {
    pub(super) fn new(engine: &'a Arc<Engine>, session: &'a mut Session) -> Self {
        let mut ctx = Self {
            session,
            engine,
            shards: Turns::none_of(&engine.shards),
            broker: None,
            origin: Origin::Client,
            call: Call::default(),
            routed_key: None,
            tick: Tick::default(),
            now_us: 0,
            now_ms: 0,
            feeds: Feeds::all(),
            altered: tally::Altered::default(),
            was_out_of_memory: false,
            undo: None,
            trial: trial::Trial::default(),
            is_all_or_nothing: false,
            stand_in: None,
            recheck_at_ms: None,
            blocked: None,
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

    #[inline]
    pub(super) fn now_us(&self) -> u64 {
        self.now_us
    }

    /// The unit's time in Unix microseconds, for a client to see. It cannot move after that.
    pub fn tell_time_us(&mut self) -> u64 {
        self.trial.has_told_time = true;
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
        engine.services().for_each(|service| service.settle_config(self, &old));
        Ok(())
    }

    fn adopt_config(&mut self, config: &Arc<Config>) {
        self.engine.set_config(config.clone());
        self.session.refresh_config();
    }

    #[inline]
    pub(super) fn held(&self) -> Reach {
        Reach { shards: self.shards.held(), broker: self.broker.is_some() }
    }

    /// The shards that the unit holds.
    pub fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.shards.held().iter().map(|id| self.shards.get(id))
    }

    /// Fixes this instant as the contents of a snapshot. The unit holds every turn.
    pub fn begin_snapshot(&mut self) {
        self.engine.router.all().iter().for_each(|shard| self.keyspace_mut(shard).begin_snapshot());
    }

    /// A held shard's data, behind the door.
    pub(super) fn keyspace_mut(&mut self, shard: ShardId) -> &mut Keyspace {
        &mut self.shards.get_mut(shard).keyspace
    }

    /// Starts the next unit's clock afresh, after time spent on something other than a command.
    #[inline]
    pub(super) fn read_clock(&mut self) {
        self.tick = self.engine.clock.tick();
        self.start_unit();
    }

    #[inline]
    pub(super) fn start_unit(&mut self) {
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
