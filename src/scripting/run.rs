//! One run of a script or a function: whether it may start, which commands it may call, and what
//! remains of it when it fails or must start again.

use std::sync::atomic::Ordering::Relaxed;

use super::Scripting;
use super::from_lua::{Failure, raised_failure, returned_failure, write_result};
use super::habit::Habit;
use super::header::ScriptFlags;
use super::host::{Host, LogLine, Server};
use super::libraries::Library;
use super::libs::Random;
use super::overrun::{KILLED, Watchdog};
use super::sandbox::Sandbox;
use super::vm::{Fault, Handle, Position};
use crate::engine::{Command, Conditions, Ctx, Feeds, Flags, Origin, Restart, Route};
use crate::keyspace::slot_of;
use crate::protocol::{Args, Discard, Error, Protocol, Reply, Result};

const UNKNOWN_COMMAND: Error = Error::fixed("ERR Unknown Redis command called from script");
const WRONG_ARITY: Error =
    Error::fixed("ERR Wrong number of args calling Redis command from script");
const NOT_FROM_SCRIPT: Error = Error::fixed("ERR This Redis command is not allowed from script");
const NO_WRITES: Error = Error::fixed("ERR Write commands are not allowed from read-only scripts.");
const MAY_WRITE: Error =
    Error::fixed("ERR Can not execute a script with write flag using *_ro command.");
const IRREVERSIBLE: Error = Error::fixed("ERR MIGRATE cannot be rolled back");
const ABANDONED: Error = Error::fixed("ERR The script will start again");
const STALE: Error = Error::fixed("ERR Can not execute the command on a stale replica");

/// What no longer stands in the way of a script that has started.
const UNDER_WAY: Flags = Flags::ALLOW_BUSY.union(Flags::LOADING);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Breadth {
    /// The run takes shards as it comes to them, and may have to start again.
    Narrow,
    /// It holds every turn, and runs once.
    Wide,
}

/// Where a run finds the variables that outlast it.
#[derive(Clone, Copy)]
pub enum Variables<'a> {
    None,
    AtHome(&'a Library),
    Copied(&'a Library),
}

pub struct Invocation<'a> {
    /// What errors call it.
    pub name: &'a [u8],
    pub code: Handle,
    /// `None` for a script without a `#!` line.
    pub flags: Option<ScriptFlags>,
    pub habit: &'a Habit,
    pub variables: Variables<'a>,
    pub command: Args<'a>,
    pub keys: Args<'a>,
    pub args: Args<'a>,
}

impl Invocation<'_> {
    /// Settles which turns the run starts with.
    #[inline]
    pub fn choose_reach(&self, ctx: &mut Ctx, must_be_wide: bool) -> Result<Breadth> {
        if ctx.is_on_trial() && !must_be_wide && !self.habit.starts_wide() {
            ctx.narrow();
            return Ok(Breadth::Narrow);
        }
        ctx.widen().map_err(|restart| ctx.start_again(restart))?;
        Ok(Breadth::Wide)
    }

    #[inline]
    pub fn run(
        &self,
        ctx: &mut Ctx,
        scripting: &Scripting,
        sandbox: &mut Sandbox,
        out: &mut dyn Reply,
    ) -> Result {
        let flags = self.admit(ctx)?;
        let rolls_back = flags.contains(ScriptFlags::ROLLBACK);
        if rolls_back {
            ctx.begin_rollback();
        }
        let can_be_undone = rolls_back || ctx.is_all_or_nothing();
        let watchdog = Watchdog::new(&scripting.overrun, sandbox.kind, self.command);
        let outcome = ctx.in_db(ctx.session.db, |ctx| {
            ctx.with_origin(Origin::Script, |ctx| {
                let run = Run {
                    ctx,
                    flags,
                    can_be_undone,
                    restart: None,
                    watchdog,
                    protocol: Protocol::Resp2,
                    random: Random::default(),
                    has_written: false,
                    only_slot: self.only_slot(),
                };
                self.complete(run, sandbox)
            })
        });
        let result = match outcome {
            Ok(protocol) => {
                if rolls_back {
                    ctx.keep_changes();
                }
                write_result(&mut sandbox.vm.stack(), protocol, out);
                Ok(())
            }
            Err(Failure { error, is_counted }) => {
                if rolls_back {
                    ctx.roll_back();
                }
                if is_counted {
                    ctx.pass_error_on();
                }
                Err(error)
            }
        };
        // Collecting its garbage is part of a script's time, and can be most of it.
        sandbox.tidy();
        result
    }

    /// Returns the flags to run under. A script that declares flags is judged by them before it
    /// starts, which the engine has not done if it was queued in a transaction.
    #[inline]
    fn admit(&self, ctx: &Ctx) -> Result<ScriptFlags> {
        let is_read_only_command = ctx.command().flags.contains(Flags::READONLY);
        let Some(flags) = self.flags else {
            ctx.admit(UNDER_WAY)?;
            return Ok(if is_read_only_command {
                ScriptFlags::NO_WRITES
            } else {
                ScriptFlags::empty()
            });
        };
        if flags.contains(ScriptFlags::NO_CLUSTER) {
            ctx.refuse_in_cluster("ERR Can not run script on cluster, 'no-cluster' flag is set.")?;
        }
        let command_flags = flags.as_command_flags();
        ctx.admit(command_flags | UNDER_WAY)?;
        if is_read_only_command && command_flags.contains(Flags::WRITE) {
            return Err(MAY_WRITE);
        }
        if ctx.was_out_of_memory() && command_flags.contains(Flags::DENYOOM) {
            return Err(Error::OUT_OF_MEMORY);
        }
        Ok(flags)
    }

    #[inline]
    fn only_slot(&self) -> Option<Option<u16>> {
        let flags = self.flags.filter(|flags| !flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS));
        flags.map(|_| self.keys.first().map(|key| slot_of(key)))
    }

    /// On success the result is on the stack, and this is the protocol that the script ended in.
    #[inline]
    fn complete(
        &self,
        mut run: Run,
        sandbox: &mut Sandbox,
    ) -> std::result::Result<Protocol, Failure> {
        let ending = sandbox.run(self.code, self.keys, self.args, &mut run);
        run.watchdog.finish(run.ctx.engine());
        let is_killed = run.watchdog.is_killed();
        if let Variables::AtHome(library) | Variables::Copied(library) = self.variables
            && sandbox.take_state_change()
        {
            library.must_run_at_home.store(true, Relaxed);
            if let Variables::Copied(_) = self.variables {
                run.restart = Some(Restart::WithEverything);
            }
        }
        // A run that could be killed has left nothing behind, so it need not be run again.
        if let Some(restart) = run.restart.filter(|_| !is_killed) {
            self.habit.note_restart();
            return Err(run.ctx.start_again(restart).into());
        }
        self.habit.note_completion();
        let stack = &mut sandbox.vm.stack();
        match ending {
            Ok(()) if is_killed => Err(KILLED.into()),
            Ok(()) => returned_failure(stack).map_or(Ok(run.protocol), Err),
            Err(Fault { position }) => {
                let mut failure = if is_killed { KILLED.into() } else { raised_failure(stack) };
                if let Some(Position { chunk, line }) = position {
                    let place = format!(", on @{chunk}:{line}.");
                    failure.error = Error::new(
                        [failure.error.text(), b" script: ", self.name, place.as_bytes()].concat(),
                    );
                }
                Err(failure)
            }
        }
    }
}

struct Run<'r, 'c> {
    ctx: &'r mut Ctx<'c>,
    flags: ScriptFlags,
    can_be_undone: bool,
    /// Once this is set no command runs, and whatever the script still does will be forgotten.
    restart: Option<Restart>,
    watchdog: Watchdog<'r>,
    protocol: Protocol,
    random: Random,
    has_written: bool,
    /// If it must keep to one slot of a cluster: that slot, once it is known.
    only_slot: Option<Option<u16>>,
}

impl Run<'_, '_> {
    #[inline]
    fn screen(&mut self, command: &'static Command, args: Args) -> Result<Route> {
        let flags = command.flags;
        if !command.accepts_arity(args.len()) {
            return Err(WRONG_ARITY);
        }
        if flags.contains(Flags::NOSCRIPT) {
            return Err(NOT_FROM_SCRIPT);
        }
        let route = self.ctx.reach_for(command, args).map_err(|restart| {
            self.restart = Some(restart);
            ABANDONED
        })?;
        if !flags.contains(Flags::STALE)
            && self.ctx.engine().conditions().contains(Conditions::STALE)
            && !self.ctx.is_replaying()
        {
            return Err(STALE);
        }
        self.ctx.authorize_nested(command, args)?;
        if self.flags.contains(ScriptFlags::NO_WRITES)
            && flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        {
            return Err(NO_WRITES);
        }
        if self.can_be_undone && flags.contains(Flags::IRREVERSIBLE) {
            return Err(IRREVERSIBLE);
        }
        self.ctx.admit_to_cluster(command, args, self.only_slot.as_mut())?;
        // After its first write a script is allowed every other, or it would be left half done.
        if flags.contains(Flags::WRITE) && !self.has_written {
            self.admit_first_write(flags)?;
        }
        Ok(route)
    }

    fn admit_first_write(&mut self, flags: Flags) -> Result {
        self.ctx.admit(flags | UNDER_WAY)?;
        if self.ctx.was_out_of_memory()
            && flags.contains(Flags::DENYOOM)
            && !self.flags.contains(ScriptFlags::ALLOW_OOM)
        {
            return Err(Error::OUT_OF_MEMORY);
        }
        if !self.can_be_undone {
            self.watchdog.commit()?;
        }
        self.has_written = true;
        Ok(())
    }
}

impl Host for Run<'_, '_> {
    fn must_stop(&mut self) -> bool {
        self.watchdog.poll(self.ctx);
        if self.ctx.holds_back_too_much() {
            self.restart = Some(Restart::WithEverything);
        }
        self.watchdog.is_killed() || self.restart.is_some()
    }

    fn log(&mut self, line: LogLine) {
        self.ctx.do_once(line.text.len(), |_| line.write());
    }

    #[inline]
    fn server(&mut self) -> Option<&mut dyn Server> {
        Some(self)
    }
}

impl Server for Run<'_, '_> {
    fn execute(&mut self, args: Args, out: &mut dyn Reply, is_reply_used: bool) -> Result {
        if self.restart.is_some() {
            return Err(ABANDONED);
        }
        let found = self.ctx.engine().commands().find(args);
        let args = &found.map_or(args.into(), |command| command.real_args(args));
        match found
            .ok_or(UNKNOWN_COMMAND)
            .and_then(|command| self.screen(command, args).map(|route| (command, route)))
        {
            Ok((command, route)) => {
                // A read stops early if its reply is discarded, which the statistics would show.
                let is_discarded = !is_reply_used && command.flags.contains(Flags::WRITE);
                let out: &mut dyn Reply = if is_discarded { &mut Discard } else { out };
                self.ctx.call_routed(command, args, route, out)
            }
            Err(error) if self.restart.is_some() => Err(error),
            Err(error) => {
                self.ctx.count_rejection(found, &error);
                Err(error)
            }
        }
    }

    fn permits(&self, args: Args) -> Option<bool> {
        let command = self.ctx.engine().commands().find(args)?;
        let args = &command.real_args(args);
        Some(command.accepts_arity(args.len()) && self.ctx.is_permitted(command, args))
    }

    fn set_feeds(&mut self, feeds: Feeds) {
        self.ctx.set_journal_feeds(feeds);
    }

    fn protocol(&mut self) -> &mut Protocol {
        &mut self.protocol
    }

    fn random(&mut self) -> &mut Random {
        &mut self.random
    }
}
