//! Running one command, at the top of a unit or nested in another, and accounting for it.

use std::mem;

use super::Ctx;
use super::trial::Route;
use crate::engine::client::Role;
use crate::engine::command::{Command, Flags};
use crate::engine::observe::Count;
use crate::engine::plugin::Attempt;
use crate::protocol::{Args, Error, Reply, Result};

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

impl Ctx<'_> {
    /// Checks a command against the client's ACL rules.
    #[inline(always)]
    pub fn authorize(&self, command: &'static Command, args: Args) -> Result {
        let Some(user) = self.session.restricted_user() else { return Ok(()) };
        user.authorize(
            self.engine,
            Attempt { session: self.session, command, args, origin: self.origin },
        )
    }

    /// The same, for a nested command that has passed [`Ctx::reach_for`]. On trial, that has checked.
    #[inline]
    pub fn authorize_nested(&self, command: &'static Command, args: Args) -> Result {
        if self.is_on_trial() { Ok(()) } else { self.authorize(command, args) }
    }

    /// The verdict of [`Ctx::authorize`], with no record of a refusal.
    #[inline]
    pub fn is_permitted(&self, command: &Command, args: Args) -> bool {
        self.session
            .restricted_user()
            .is_none_or(|user| user.permits(self.session.db, command, args))
    }

    /// Checks whether the server's conditions allow a command with these flags.
    #[inline]
    pub fn admit(&self, flags: Flags) -> Result {
        let conditions = self.engine.conditions();
        if conditions.is_empty() || self.is_replaying() {
            return Ok(());
        }
        self.engine.gate.check(conditions.refusing(flags))
    }

    /// Counts a command that was refused before it could run.
    pub fn count_rejection(&mut self, command: Option<&'static Command>, error: &Error) {
        command.inspect(|command| self.count(Count::Rejection(command)));
        self.count_error(error);
    }

    /// Says that the running command is about to fail with the error of one that it called, which
    /// the error statistics must not count twice.
    pub fn pass_error_on(&mut self) {
        self.call.is_error_counted = true;
    }

    /// Runs `work`, whose calls to [`Ctx::call`] are nested in the present command.
    pub fn with_origin<T>(&mut self, origin: Origin, work: impl FnOnce(&mut Self) -> T) -> T {
        let (outer_origin, outer_feeds) = (mem::replace(&mut self.origin, origin), self.feeds);
        let result = work(self);
        (self.origin, self.feeds) = (outer_origin, outer_feeds);
        result
    }

    /// Runs an admitted command whose turns are held, and accounts for it. If it fails, the
    /// caller decides what becomes of the error.
    #[inline(always)]
    pub fn call(&mut self, command: &'static Command, args: Args, out: &mut dyn Reply) -> Result {
        if self.engine.monitors.any() | self.engine.hot_keys.is_on() {
            return self.call_in_view(command, args, out);
        }
        self.perform(command, args, out).0
    }

    /// The same, for a command whose `route` came from these very arguments.
    #[inline(always)]
    pub fn call_routed(
        &mut self,
        command: &'static Command,
        args: Args,
        Route(key): Route,
        out: &mut dyn Reply,
    ) -> Result {
        self.routed_key = key;
        let result = self.call(command, args, out);
        self.routed_key = None;
        result
    }

    /// Also returns the command's time in nanoseconds, unless it has blocked and will run again.
    #[inline(always)]
    pub(super) fn perform(
        &mut self,
        command: &'static Command,
        args: Args,
        out: &mut dyn Reply,
    ) -> (Result, Option<u64>) {
        let handler = command.handler.expect("a container's arity demands a subcommand");
        if self.origin == Origin::Script {
            self.tick = self.engine.clock.tick();
        }
        let started = self.tick;
        let outer =
            mem::replace(&mut self.call, Call { command: Some(command), ..Call::default() });
        let result = self.expose(command, args).and_then(|()| handler(self, args, out));
        debug_assert!(
            result.is_err() || !self.call.has_unsettled_edit,
            "{} left an edit unsettled",
            command.name
        );
        if self.call.has_changed && !self.call.is_journaled {
            self.journal_as(args);
        }
        let call = mem::replace(&mut self.call, outer);
        self.tick = self.engine.clock.tick();

        let nanos = (!call.is_blocked).then(|| self.tick.nanos_since(started));
        if let Some(nanos) = nanos {
            self.account(command, args, nanos);
            if let Err(error) = &result {
                self.account_failure(command, error, call.is_error_counted);
            }
        }
        if self.session.tracking.is_on() && self.origin != Origin::Wakeup {
            self.track_reads(command, args);
        }
        (result, nanos)
    }

    #[inline(always)]
    fn account(&mut self, command: &'static Command, args: Args, nanos: u64) {
        if self.session.role == Role::Log {
            return;
        }
        self.count(Count::Call(command, nanos));
        if nanos >= self.session.thresholds.nanos {
            self.note_duration(command, args, nanos);
        }
    }

    #[cold]
    fn account_failure(&mut self, command: &'static Command, error: &Error, is_counted: bool) {
        if self.is_replaying() && self.origin != Origin::Script {
            self.session.replay_failures.push((command.name, error.clone()));
        }
        if self.session.role != Role::Log {
            self.count(Count::Failure(command));
            if !is_counted {
                self.count_error(error);
            }
        }
    }

    fn count_error(&mut self, error: &Error) {
        let error = error.clone();
        self.do_once(error.text().len(), move |engine| {
            engine.stats.record_error(&engine.stats.shared(), &error)
        });
    }
}
