//! The one type that takes turns, ends units and gives turns up. Commands never see it.

mod wake;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use crate::engine::actor::{Reach, Share};
use crate::engine::client::Role;
use crate::engine::hub::{Broker, Conditions, Engine, Tick};
use crate::engine::observe::Counter;
use crate::engine::session::Session;
use crate::engine::unit::{BrokerHold, Ctx};
use crate::pubsub::Postbag;

/// How long a batch may keep turns from one command to the next while others want them.
const MAX_STAY_NS: u64 = 200_000;
/// How long a unit keeps some of its turns while it waits for the rest, before it lets others by.
/// It doubles each time, so that the unit cannot starve.
const FIRST_PATIENCE: Duration = Duration::from_millis(2);

/// Runs one session's units, one after another.
pub struct Runner<'a> {
    ctx: Ctx<'a>,
    /// When the turns were taken.
    acquired: Tick,
    /// The turns that an abandoned attempt at the present request was found to need.
    pub(super) lesson: Option<Reach>,
}

impl<'a> Runner<'a> {
    pub fn new(engine: &'a Arc<Engine>, session: &'a mut Session) -> Self {
        Self { ctx: Ctx::new(engine, session), acquired: Tick::default(), lesson: None }
    }

    /// Releases the unit's effects, and runs the blocked commands that it has made possible.
    #[inline(always)]
    pub fn end_unit(&mut self) {
        self.ctx.commit();
        if !self.session.effects.ready.is_empty() {
            self.serve_ready_keys();
        }
    }

    #[inline(never)]
    fn serve_ready_keys(&mut self) {
        while let Some(key) = self.session.effects.ready.pop_front() {
            self.serve_waiters(&key);
        }
    }

    /// Gives up any turns, then waits for those of `reach`. The unit's clock starts then.
    pub async fn acquire(&mut self, reach: Reach) {
        if !self.try_acquire(reach) {
            self.wait_for_turns(reach).await;
        }
        self.session.refresh_config();
        self.read_clock();
    }

    /// Gives up every turn. The unit must have ended.
    #[inline]
    pub fn release(&mut self) {
        self.ctx.broker = None;
        self.shards.release();
    }

    /// Takes as much of `reach` as is free, in order, and returns whether that was all of it.
    /// Turns left from earlier in the batch are kept if they will do, and have not been kept long.
    #[inline(always)]
    pub(super) fn try_acquire(&mut self, reach: Reach) -> bool {
        (self.held().covers(reach) && !self.has_overstayed()) || self.try_take(reach)
    }

    fn try_take(&mut self, reach: Reach) -> bool {
        self.acquired = self.ctx.tick;
        self.ctx.broker = None;
        if let Some(busy) = self.shards.try_take(reach.shards) {
            self.session.counters.record_wait(busy);
            return false;
        }
        if reach.broker {
            self.ctx.broker = self.engine.broker.try_turn().map(BrokerHold::Turn);
        }
        self.broker.is_some() == reach.broker
    }

    #[inline]
    fn has_overstayed(&self) -> bool {
        self.tick.nanos_since(self.acquired) > MAX_STAY_NS && self.is_in_the_way()
    }

    #[cold]
    fn is_in_the_way(&self) -> bool {
        self.shards.is_wanted() || (self.broker.is_some() && self.engine.broker.is_wanted())
    }

    /// Finishes what [`Runner::try_acquire`] began.
    async fn wait_for_turns(&mut self, reach: Reach) {
        let started = self.tick;
        let mut patience = FIRST_PATIENCE;
        while !self.take_rest(reach, patience).await {
            // A long script has the next turn. Keeping the others would stall their clients too.
            let busy = reach.shards.without(self.shards.held()).iter().next();
            self.release();
            match busy {
                Some(shard) => drop(self.engine.shard(shard).turn().await),
                None => drop(self.engine.broker.turn().await),
            }
            patience *= 2;
        }
        self.read_clock();
        self.acquired = self.ctx.tick;
        if !reach.shards.is_empty() && reach.shards.only().is_none() {
            self.session.counters.add(Counter::CrossShardWaits, 1);
            self.session.counters.add(Counter::CrossShardWaitNanos, self.tick.nanos_since(started));
        }
    }

    /// Waits for the turns of `reach` that are missing. Returns false if `patience` ran out first.
    async fn take_rest(&mut self, reach: Reach, patience: Duration) -> bool {
        let is_one_turn = reach.shards.iter().count() + usize::from(reach.broker) == 1;
        let take = async {
            self.shards.take_rest(reach.shards).await;
            if reach.broker {
                self.ctx.broker = Some(BrokerHold::Turn(self.engine.broker.turn().await));
            }
        };
        tokio::select! {
            biased;
            () = take => true,
            () = async { tokio::time::sleep(patience).await }, if !is_one_turn => false,
        }
    }

    /// Returns false, holding nothing, if a script overruns in the meantime.
    pub(super) async fn wait_unless_busy(&mut self, reach: Reach) -> bool {
        let has_turns = unless_busy(self.engine, self.wait_for_turns(reach)).await.is_some();
        if !has_turns {
            self.release();
            self.read_clock();
        }
        has_turns
    }

    /// Takes a share of the broker's turn for a batch that only publishes, if one is to be had.
    pub(super) fn try_share_broker(&mut self) -> bool {
        self.engine.broker.try_share().map(|share| self.keep_share(share)).is_some()
    }

    /// Waits for such a share, unless a script overruns in the meantime.
    pub(super) async fn share_broker(&mut self) {
        let share = unless_busy(self.engine, self.engine.broker.share()).await;
        self.read_clock();
        share.into_iter().for_each(|share| self.keep_share(share));
    }

    fn keep_share(&mut self, share: Share<'a, Broker>) {
        // Settings and replicas hold still only from now on.
        self.session.refresh_config();
        if self.may_share_broker() {
            self.acquired = self.ctx.tick;
            self.ctx.broker = Some(BrokerHold::Share(Box::new(Postbag::new(share))));
        }
    }
}

async fn unless_busy<T>(engine: &Engine, wait: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        result = wait => Some(result),
        () = engine.gate.until(|conditions| conditions.contains(Conditions::BUSY)) => None,
    }
}

impl<'a> Deref for Runner<'a> {
    type Target = Ctx<'a>;

    #[inline]
    fn deref(&self) -> &Ctx<'a> {
        &self.ctx
    }
}

impl DerefMut for Runner<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.ctx
    }
}

impl Engine {
    /// Runs `work` as one unit of the server's own, holding the turns of `reach`.
    pub async fn run<T>(self: &Arc<Self>, reach: Reach, work: impl FnOnce(&mut Ctx) -> T) -> T {
        let mut session = Session::internal(self, Role::Client);
        let mut runner = Runner::new(self, &mut session);
        runner.acquire(reach).await;
        let result = work(&mut runner);
        runner.end_unit();
        result
    }
}
