//! From a request to its command's function: admission, turns, and the bookkeeping of a call.

use std::mem;
use std::ops::ControlFlow;
use std::time::Duration;

use super::{Call, Ctx, Origin};
use crate::engine::batch::Request;
use crate::engine::shard::DbKeyRef;
use crate::engine::{
    Attempt, Categories, Cause, Command, Conditions, Flags, Reach, ReplyMode, Role, Scope,
    Suspension,
};
use crate::protocol::{Args, Discard, Error, Protocol, Reply, RespWriter, Result};

const NOT_IN_TRANSACTION: Error = Error::fixed("ERR Command not allowed inside a transaction");
const DEBUG_FORBIDDEN: Error = Error::fixed(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you \
     can run it from a local connection, otherwise you need to set this option in the \
     configuration file, and then restart the server.",
);

const SNAPSHOT_RECHECK_PERIOD: Duration = Duration::from_millis(2);

/// What stands between an admitted command and its running.
enum Obstacle {
    /// Eviction may make room for it.
    Memory,
    /// These are the flags that it is held back by.
    Pause(Flags),
    /// It would change a large value that the running snapshot has yet to write.
    Snapshot,
    Turns(Reach),
}

/// Either the verdict on a request, with its turns held if it is to run, or a reason to wait.
type Step = ControlFlow<Result<&'static Command>, Obstacle>;

impl Ctx<'_> {
    /// Runs a client's request as one unit and writes its reply, unless it has to wait for
    /// something first. Then nothing has happened yet, and [`Ctx::execute`] can take over.
    ///
    /// Turns may be kept for the next request. Call [`Ctx::release`] before doing anything else.
    #[inline]
    pub fn try_execute(&mut self, request: &Request<'_>, out: &mut RespWriter) -> bool {
        self.was_out_of_memory = false;
        let ControlFlow::Break(verdict) = self.prepare(request, out.protocol(), true) else {
            return false;
        };
        self.conclude(request, verdict, out);
        true
    }

    /// Runs a client's request as one unit, waiting for whatever it needs, and writes its reply.
    pub async fn execute(&mut self, request: &Request<'_>, out: &mut RespWriter) {
        self.was_out_of_memory = false;
        let protocol = out.protocol();
        let mut step = self.prepare(request, protocol, true);
        let verdict = loop {
            step = match step {
                ControlFlow::Break(verdict) => break verdict,
                ControlFlow::Continue(Obstacle::Memory) => {
                    self.evict().await;
                    self.prepare(request, protocol, false)
                }
                // The connection does this waiting, so that it can send replies and see a hang-up.
                ControlFlow::Continue(Obstacle::Pause(flags)) => {
                    return self.suspend_until_unpaused(flags);
                }
                ControlFlow::Continue(Obstacle::Snapshot) => {
                    return self
                        .retry_after(Cause::Work, tokio::time::sleep(SNAPSHOT_RECHECK_PERIOD));
                }
                ControlFlow::Continue(Obstacle::Turns(reach)) => {
                    if self.wait_unless_busy(reach).await {
                        self.reconsider(request, protocol)
                    } else {
                        self.prepare(request, protocol, false)
                    }
                }
            };
        };
        self.conclude(request, verdict, out);
    }

    /// Runs a command from the log or the primary as one unit. Every turn must be held.
    ///
    /// Returns an error if the command is unknown or fails, which a sound stream never causes.
    pub fn replay(&mut self, args: Args) -> Result {
        let command = self.engine.commands().resolve(args)?;
        self.start_unit();
        self.session.last_command = Some(command);
        if self.must_queue(command) {
            return self.queue(command, args, Reach::NOTHING);
        }
        let result = self.call(command, args, &mut Discard);
        self.end_unit();
        result
    }

    /// Checks a command against the client's ACL rules.
    #[inline]
    pub fn authorize(&self, command: &'static Command, args: Args) -> Result {
        let Some(user) = &self.session.user else { return Ok(()) };
        user.authorize(
            self.engine,
            Attempt { session: self.session, command, args, origin: self.origin },
        )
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
    pub fn count_rejection(&self, command: Option<&Command>, error: &Error) {
        command.inspect(|command| self.session.counters.record_rejection(command));
        self.engine.stats.record_error(&self.session.counters, error);
    }

    /// Says that the running command is about to fail with the error of one that it called, which
    /// the error statistics must not count twice.
    pub fn pass_error_on(&mut self) {
        self.call.is_error_counted = true;
    }

    /// Runs an admitted command whose turns are held, and accounts for it. If it fails, the
    /// caller decides what becomes of the error.
    #[inline]
    pub fn call(&mut self, command: &'static Command, args: Args, out: &mut dyn Reply) -> Result {
        let handler = command.handler.expect("a container's arity demands a subcommand");
        let is_monitored = self.engine.monitors.any() && self.origin != Origin::Wakeup;
        if is_monitored && command.flags.contains(Flags::SKIP_MONITOR) {
            self.show_to_monitors(command, args);
        }
        if self.origin == Origin::Script {
            self.tick = self.engine.clock.tick();
        }
        let started = self.tick;
        let outer =
            mem::replace(&mut self.call, Call { command: Some(command), ..Call::default() });
        let result = handler(self, args, out);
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

        if !call.is_blocked {
            self.account(command, args, self.tick.nanos_since(started));
            if let Err(error) = &result {
                self.account_failure(command, (!call.is_error_counted).then_some(error));
            }
        }
        if self.session.tracking.is_on() && self.origin != Origin::Wakeup {
            self.track_reads(command, args);
        }
        if is_monitored && !command.flags.contains(Flags::SKIP_MONITOR) {
            self.show_to_monitors(command, args);
        }
        result
    }

    #[inline]
    fn account(&mut self, command: &'static Command, args: Args, nanos: u64) {
        if self.session.role == Role::Log {
            return;
        }
        self.session.counters.record_call(command, nanos);
        if self.is_slow(nanos)
            && self.origin != Origin::Script
            && !command.flags.contains(Flags::SKIP_SLOWLOG)
        {
            self.report_slow(command, args, nanos);
        }
    }

    #[cold]
    fn account_failure(&self, command: &Command, uncounted: Option<&Error>) {
        if self.session.role != Role::Log {
            let counters = &self.session.counters;
            counters.record_failure(command);
            uncounted.inspect(|error| self.engine.stats.record_error(counters, error));
        }
    }

    /// Decides whether the request may run, and takes its turns if they are free.
    #[inline]
    fn prepare(&mut self, request: &Request<'_>, protocol: Protocol, may_evict: bool) -> Step {
        self.session.last_command = request.command;
        self.session.refresh_config();
        let command = match self.screen(request, protocol) {
            Ok(command) => command,
            Err(error) => return ControlFlow::Break(Err(error)),
        };
        let conditions = self.engine.conditions();
        // While writes are held back, so is eviction. Memory is judged when they go on.
        let is_over_limit = self.is_over_memory_limit() && !conditions.holds_writes();
        if is_over_limit && may_evict && self.may_evict(conditions) {
            return ControlFlow::Continue(Obstacle::Memory);
        }
        self.was_out_of_memory = is_over_limit && (may_evict || self.was_out_of_memory);
        if self.was_out_of_memory || !conditions.is_empty() {
            match self.restrain(command, request.args) {
                Ok(None) => {}
                Ok(Some(obstacle)) => return ControlFlow::Continue(obstacle),
                Err(error) => return ControlFlow::Break(Err(error)),
            }
        }
        if self.must_queue(command) {
            return ControlFlow::Break(Ok(command));
        }
        let reach = self.reach_for(command, request);
        if !self.try_acquire(reach) {
            return ControlFlow::Continue(Obstacle::Turns(reach));
        }
        if self.may_wake_linked_waiter(command, request)
            && !self.try_acquire(self.engine.everything())
        {
            return ControlFlow::Continue(Obstacle::Turns(self.engine.everything()));
        }
        if self.engine.conditions() != conditions {
            return self.prepare(request, protocol, false);
        }
        self.proceed(command, request.args, conditions)
    }

    /// The last check, which needs the command's turns.
    #[inline]
    fn proceed(&mut self, command: &'static Command, args: Args, conditions: Conditions) -> Step {
        if conditions.contains(Conditions::SNAPSHOT_GOES_FIRST)
            && self.yields_to_snapshot(command, args)
        {
            return ControlFlow::Continue(Obstacle::Snapshot);
        }
        ControlFlow::Break(Ok(command))
    }

    /// Looks at a request again after a wait for its turns, in which anything may have changed.
    fn reconsider(&mut self, request: &Request<'_>, protocol: Protocol) -> Step {
        self.session.refresh_config();
        match self
            .screen(request, protocol)
            .and_then(|command| Ok((command, self.restrain(command, request.args)?)))
        {
            Ok((_, Some(obstacle))) => ControlFlow::Continue(obstacle),
            Ok((command, None)) if self.may_wake_linked_waiter(command, request) => {
                self.release();
                ControlFlow::Continue(Obstacle::Turns(self.engine.everything()))
            }
            Ok((command, None)) => self.proceed(command, request.args, self.engine.conditions()),
            Err(error) => ControlFlow::Break(Err(error)),
        }
    }

    /// The checks that depend only on the request and on who sent it.
    #[inline]
    fn screen(&self, request: &Request<'_>, protocol: Protocol) -> Result<&'static Command> {
        let session = &*self.session;
        let command =
            request.command.ok_or_else(|| self.engine.commands().unknown(request.args))?;
        if !command.accepts_arity(request.args.len()) {
            return Err(Error::arity(command.name));
        }
        if !session.is_authenticated && !command.flags.contains(Flags::NO_AUTH) {
            return Err(Error::NO_AUTH);
        }
        if command.flags.contains(Flags::ADMIN) && self.is_forbidden_debug(command) {
            return Err(DEBUG_FORBIDDEN);
        }
        if command.flags.contains(Flags::NO_MULTI) && session.transaction.is_some() {
            return Err(NOT_IN_TRANSACTION);
        }
        self.authorize(command, request.args)?;
        if !session.subscriptions.is_empty()
            && protocol == Protocol::Resp2
            && !command.flags.contains(Flags::SUBSCRIBED)
        {
            return Err(Error::other(format_args!(
                "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
                command.name
            )));
        }
        if session.is_monitoring
            && command.flags.intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE)
        {
            return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
        }
        Ok(command)
    }

    #[cold]
    fn is_forbidden_debug(&self, command: &Command) -> bool {
        let is_local = self.session.client.endpoints.is_loopback;
        command.container() == Some("debug") && !self.config().enable_debug_command.admits(is_local)
    }

    /// The checks that depend on the state of the server.
    #[cold]
    fn restrain(&self, command: &Command, args: Args) -> Result<Option<Obstacle>> {
        let flags = match (&self.session.transaction, command.scope) {
            (Some(transaction), Scope::Transaction) => transaction.flags(),
            _ => command
                .refine_flags
                .and_then(|refine| refine(self.engine, args))
                .unwrap_or(command.flags),
        };
        if self.was_out_of_memory && flags.contains(Flags::DENYOOM) {
            return Err(Error::OUT_OF_MEMORY);
        }
        self.admit(flags)?;
        let is_held_back =
            self.session.role == Role::Client && self.engine.conditions().holds_back(flags);
        Ok(is_held_back.then_some(Obstacle::Pause(flags)))
    }

    #[inline]
    fn must_queue(&self, command: &Command) -> bool {
        self.session.transaction.is_some() && !command.flags.contains(Flags::CONTROL)
    }

    #[inline]
    fn reach_for(&self, command: &Command, request: &Request<'_>) -> Reach {
        match command.scope {
            Scope::Transaction => self.session.transaction_reach(),
            _ => request.reach,
        }
    }

    /// Whether the command needs more turns than it has, to serve a client with several keys.
    #[inline]
    fn may_wake_linked_waiter(&self, command: &Command, request: &Request<'_>) -> bool {
        self.shards.held() != self.engine.router.all()
            && (self.reach_for(command, request).shards.iter())
                .any(|shard| self.shards.get(shard).waiters.any_linked())
            && self.may_touch_linked_key(command, request.args)
    }

    fn may_touch_linked_key(&self, command: &Command, args: Args) -> bool {
        matches!(command.scope, Scope::Transaction)
            // MOVE and COPY write to a database that only they know.
            || command.categories.contains(Categories::KEYSPACE)
            || command.keys_in(args).any(|(key, _)| {
                self.shards.get(self.shard_of(key)).waiters.any_linked_on(DbKeyRef(self.session.db, key))
            })
    }

    /// Returns false, holding nothing, if a script overruns in the meantime.
    pub(in crate::engine) async fn wait_unless_busy(&mut self, reach: Reach) -> bool {
        let gate = &self.engine.gate;
        tokio::select! {
            biased;
            () = self.wait_for_turns(reach) => return true,
            () = gate.until(|conditions| conditions.contains(Conditions::BUSY)) => {}
        }
        self.release();
        self.read_clock();
        false
    }

    fn suspend_until_unpaused(&mut self, flags: Flags) {
        let engine = self.engine.clone();
        let is_pause = (engine.conditions() - Conditions::SNAPSHOT_BEHIND).holds_back(flags);
        self.retry_after(if is_pause { Cause::Asked } else { Cause::Work }, async move {
            engine.gate.until(|conditions| !conditions.holds_back(flags)).await;
        });
    }

    fn retry_after(&mut self, cause: Cause, wait: impl Future<Output = ()> + Send + 'static) {
        let counted = self.engine.count_as_blocked();
        let wait = Box::pin(async move {
            wait.await;
            drop(counted);
        });
        self.session.suspension = Some(Suspension::Retry(wait, cause));
    }

    /// Runs, queues or refuses the request.
    #[inline]
    fn conclude(
        &mut self,
        request: &Request<'_>,
        verdict: Result<&'static Command>,
        out: &mut RespWriter,
    ) {
        self.start_unit();
        // With the turns held, whatever was pushed before this command is sent before its reply.
        if self.session.client.has_mail() {
            self.session.client.collect_mail(&mut out.outgoing_mut().bytes);
        }
        let reply_start = out.outgoing().bytes.len();
        match verdict {
            Ok(command) if self.must_queue(command) => {
                match self.queue(command, request.args, request.reach) {
                    Ok(()) => out.simple(b"QUEUED"),
                    Err(error) => self.refuse(request.command, error, out),
                }
            }
            Ok(command) => {
                self.routed_key = request.first_key;
                if let Err(error) = self.call(command, request.args, out) {
                    out.error(error.text());
                }
                self.routed_key = None;
                self.end_unit();
            }
            Err(error) => self.refuse(request.command, error, out),
        }
        if self.session.tracking.is_on() {
            self.session.forget_caching_choice();
        }
        if self.session.reply_mode != ReplyMode::On {
            self.silence(request.command, reply_start, out);
        }
    }

    #[cold]
    fn refuse(&mut self, command: Option<&Command>, mut error: Error, out: &mut RespWriter) {
        if command.is_some_and(|command| matches!(command.scope, Scope::Transaction)) {
            self.session.discard_transaction();
            let cause = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
            error = Error::quoting("EXECABORT Transaction discarded because of: ", cause, "");
        } else if let Some(transaction) = &mut self.session.transaction {
            transaction.is_spoiled = true;
        }
        self.count_rejection(command, &error);
        out.error(error.text());
    }

    fn silence(&mut self, command: Option<&Command>, reply_start: usize, out: &mut RespWriter) {
        if !command.is_some_and(|command| command.flags.contains(Flags::PUSHES)) {
            out.outgoing_mut().truncate(reply_start);
        }
        if !matches!(self.session.suspension, Some(Suspension::Await(..))) {
            self.session.pass_reply();
        }
    }
}
