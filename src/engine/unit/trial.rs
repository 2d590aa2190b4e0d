//! A unit that learns as it runs which turns it needs, as a script does.
//!
//! Such a unit is *on trial*. It starts with the shards of its declared keys. At any other it tries
//! that turn without waiting, which cannot deadlock, and it keeps every turn to its end, which is
//! two-phase locking. If a turn is busy, the unit is undone and starts again with more. At worst
//! it ends up with everything, which needs no trial.
//!
//! Nobody can tell that it started again. Its changes are recorded for undoing, its effects wait for
//! its end as any unit's do, and what observers would hear at once is held back here.

use std::mem;

use super::{BrokerHold, Ctx, Origin, RoutedKey};
use crate::engine::actor::{Reach, SPINS};
use crate::engine::command::Command;
use crate::engine::hub::Engine;
use crate::engine::observe::{Count, HeldCounts, Sighting};
use crate::keyspace::ShardSet;
use crate::protocol::{Args, Error};

/// A unit that has this much to tell observers is better run with everything.
const MAX_HELD_BYTES: usize = 4 << 20;
/// A change that seems further ahead than this was made before the system's clock was set back.
const MAX_CLOCK_CORRECTION_US: u64 = 1_000_000;

/// Why a unit on trial cannot go on. It must be passed to [`Ctx::start_again`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub enum Restart {
    With(Reach),
    WithEverything,
}

/// What routing has learnt of a command's first key, for [`Ctx::call_routed`].
#[derive(Clone, Copy)]
pub struct Route(pub(in crate::engine) Option<RoutedKey>);

type Deed = Box<dyn FnOnce(&Engine) + Send>;

/// It outlasts its units for the sake of its buffers.
#[derive(Default)]
pub(super) struct Trial {
    is_open: bool,
    /// The turns that the unit asked for. It may hold more, left over from its batch.
    own: Reach,
    /// The engine's count of exclusive units, when the unit last knew that none was running.
    exclusive_units: u64,
    pub has_told_time: bool,
    next_attempt: Option<Reach>,
    counts: HeldCounts,
    sightings: Vec<Sighting<'static>>,
    deeds: Vec<Deed>,
    held_bytes: usize,
}

impl Ctx<'_> {
    /// Puts the unit on trial, before its first command. It holds at least one turn.
    pub(in crate::engine) fn open_trial(&mut self, own: Reach) {
        self.begin_rollback();
        let trial = &mut self.trial;
        (trial.is_open, trial.own, trial.has_told_time) = (true, own, false);
        trial.exclusive_units = self.engine.exclusive_units();
    }

    /// Whether the unit may yet have to start again.
    #[inline]
    pub fn is_on_trial(&self) -> bool {
        self.trial.is_open
    }

    /// Gives up the turns that the unit did not ask for, unless it is too far along for that.
    #[inline]
    pub fn narrow(&mut self) {
        if self.origin == Origin::Client {
            self.shards.keep_only(self.trial.own.shards);
            self.broker.take_if(|_| !self.trial.own.broker);
        }
    }

    /// Before a script: takes every turn, and so ends the trial.
    pub fn widen(&mut self) -> Result<(), Restart> {
        if !self.trial.is_open {
            return Ok(());
        }
        let everything = self.engine.everything();
        if self.origin == Origin::Client {
            // It has done nothing yet, so no reading of the clock binds it.
            self.add_turns(everything)?;
            self.start_after_last_change();
            self.keep_changes();
        } else {
            self.extend(everything)?;
        }
        self.close_trial();
        Ok(())
    }

    /// Takes whatever a nested command needs, if the unit is on trial. Otherwise it has that already.
    #[inline]
    pub fn reach_for(&mut self, command: &'static Command, args: Args) -> Result<Route, Restart> {
        if !self.trial.is_open {
            return Ok(Route(None));
        }
        // A refusal goes into the ACL log, which cannot be undone either.
        if !command.is_reversible() || !self.is_permitted(command, args) {
            return Err(Restart::WithEverything);
        }
        let key = command.sole_key.map(|at| RoutedKey::route(self.engine.router, args[at]).0);
        let own = match key {
            Some(key) => key.shard.into(),
            None => self.engine.reach_of(command, args, |_, _| {}),
        };
        let mut wanted = own;
        loop {
            if !self.held().covers(wanted) {
                self.extend(wanted)?;
            }
            let to_wake = self.shards_to_wake(command, args, own.shards);
            wanted = (to_wake | self.shards_for_sequels(command, args)).into();
            if self.held().covers(wanted) {
                return Ok(Route(key));
            }
        }
    }

    /// Gives the unit up. The command must fail with the result, which no client will see.
    pub fn start_again(&mut self, restart: Restart) -> Error {
        assert!(self.trial.is_open, "only a unit on trial can start again");
        self.trial.next_attempt = Some(match restart {
            Restart::With(reach) => reach,
            Restart::WithEverything => self.engine.everything(),
        });
        Error::fixed("ERR The unit will start again")
    }

    /// Does something that cannot be undone: now, or when the unit is sure not to start again.
    /// `bytes` is about how much `deed` holds.
    pub fn do_once(&mut self, bytes: usize, deed: impl FnOnce(&Engine) + Send + 'static) {
        if self.trial.is_open {
            self.trial.held_bytes += bytes + size_of_val(&deed) + size_of::<Deed>();
            self.trial.deeds.push(Box::new(deed));
        } else {
            deed(self.engine);
        }
    }

    /// A unit that can run for long must ask this now and then, and if so start again with everything.
    pub fn holds_back_too_much(&self) -> bool {
        self.trial.held_bytes > MAX_HELD_BYTES
    }

    /// Adds to the statistics, once.
    #[inline(always)]
    pub(in crate::engine) fn count(&mut self, count: Count) {
        if self.trial.is_open {
            self.trial.counts.record(count);
        } else {
            self.session.counters.record(count);
        }
    }

    pub(super) fn show(&mut self, sighting: Sighting<'_>) {
        if self.trial.is_open {
            self.trial.held_bytes += sighting.size_bytes();
            self.trial.sightings.push(sighting.into_owned());
        } else {
            self.show_now(&[sighting]);
        }
    }

    /// No command that changes the client's user runs on trial.
    fn show_now(&self, sightings: &[Sighting<'_>]) {
        let user = self.session.user().map_or(&b"(superuser)"[..], |user| user.name());
        self.engine.monitors.show(&self.session.client, user, sightings);
    }

    #[inline]
    pub(super) fn is_given_up(&self) -> bool {
        self.trial.next_attempt.is_some()
    }

    /// If the unit was given up, removes every trace of it, and returns the turns to start again with.
    #[inline]
    pub(in crate::engine) fn undo_if_given_up(&mut self) -> Option<Reach> {
        let reach = self.trial.next_attempt.take()?;
        self.roll_back();
        self.trial = Trial::default();
        self.session.effects.in_arrears = ShardSet::EMPTY;
        self.commit();
        Some(reach)
    }

    /// Tells observers what was held back. One unit's lines reach a monitor together.
    pub(super) fn close_trial(&mut self) {
        let trial = &mut self.trial;
        trial.is_open = false;
        trial.counts.drain_into(&self.session.counters);
        if mem::take(&mut trial.held_bytes) > 0 {
            let (sightings, deeds) = (mem::take(&mut trial.sightings), mem::take(&mut trial.deeds));
            if !sightings.is_empty() {
                self.show_now(&sightings);
            }
            deeds.into_iter().for_each(|deed| deed(self.engine));
        }
    }

    /// Takes further turns, if the unit can carry on as though it had held them from its start.
    fn extend(&mut self, wanted: Reach) -> Result<(), Restart> {
        let before = self.held();
        self.add_turns(wanted)?;
        // With no turn, nothing kept out a change of settings, role or libraries.
        let is_first = before == Reach::NOTHING;
        if is_first && self.engine.exclusive_units() != self.trial.exclusive_units {
            return Err(Restart::With(self.held()));
        }
        if is_first && !self.trial.has_told_time {
            self.start_after_last_change();
        } else if !self.catch_up_with(wanted.shards.without(before.shards)) {
            return Err(Restart::With(self.held()));
        }
        Ok(())
    }

    fn add_turns(&mut self, wanted: Reach) -> Result<(), Restart> {
        let busy = self.shards.try_add(wanted.shards);
        busy.inspect(|&shard| self.session.counters.record_wait(shard));
        if busy.is_none() && wanted.broker && self.broker.is_none() {
            self.broker = self.engine.broker.try_turn_soon(SPINS).map(BrokerHold::Turn);
        }
        let held = self.held();
        if held.covers(wanted) { Ok(()) } else { Err(Restart::With(held.union(wanted))) }
    }

    /// Reads the clock for a unit that has yet to use it. Time must not run backwards from one unit
    /// to the next, though another worker has just run, or the clock's drift has been corrected.
    #[inline]
    pub(in crate::engine) fn start_after_last_change(&mut self) {
        self.read_clock();
        if let Some(at_us) = self.later_change_in(self.shards.held()) {
            (self.now_us, self.now_ms) = (at_us, at_us / 1000);
        }
    }

    /// If a later unit has changed these shards, this one's time moves up to it, unless that could
    /// contradict what it has seen.
    fn catch_up_with(&mut self, shards: ShardSet) -> bool {
        let Some(at_us) = self.later_change_in(shards) else { return true };
        let is_unnoticed = !self.trial.has_told_time && at_us / 1000 == self.now_ms;
        if is_unnoticed {
            self.now_us = at_us;
        }
        is_unnoticed
    }

    /// The time of the last change to these shards, if that is after this unit's.
    #[inline]
    fn later_change_in(&self, shards: ShardSet) -> Option<u64> {
        let clock = &self.engine.clock;
        let is_real = |at_us| at_us <= clock.unix_us(clock.tick()) + MAX_CLOCK_CORRECTION_US;
        let changes = shards.iter().map(|shard| self.shards.get(shard).changed_at_us);
        changes.filter(|&at_us| at_us > self.now_us && is_real(at_us)).max()
    }
}
