//! From a request to its command's function, and on to its reply.
//!
//! The steps that every request takes are inlined into [`Runner::try_execute`], because calls between
//! them would cost as much as they do. Whatever only some requests need is kept out of line.

mod admission;
mod batch;
mod cluster;
mod lookahead;
mod reach;

use std::ops::ControlFlow;

use self::admission::Obstacle;
use self::batch::Request;
pub use self::batch::{Batch, Halt};
use crate::engine::actor::Reach;
use crate::engine::command::{Command, Flags, Scope};
use crate::engine::runner::Runner;
use crate::engine::session::{Cause, ReplyMode, Suspension};
use crate::engine::unit::Route;
use crate::engine::upkeep::{eviction, expiry};
use crate::memory::Provisional;
use crate::protocol::{Args, Discard, Error, Reply, RespWriter, Result};

impl Runner<'_> {
    /// Runs a client's request as one unit and writes its reply, unless it has to wait for
    /// something or start again. Then nothing has happened yet, and [`Runner::execute`] can take over.
    ///
    /// Turns may be kept for the next request. Call [`Runner::release`] before doing anything else.
    #[inline(never)]
    pub fn try_execute(&mut self, request: &Request<'_>, out: &mut RespWriter) -> bool {
        (self.was_out_of_memory, self.lesson) = (false, None);
        let ControlFlow::Break(verdict) = self.prepare(request, out.protocol(), true) else {
            return false;
        };
        self.conclude(request, verdict, out)
    }

    /// Runs a client's request as one unit, waiting for whatever it needs, and writes its reply.
    pub async fn execute(&mut self, request: &Request<'_>, out: &mut RespWriter) {
        self.was_out_of_memory = false;
        let protocol = out.protocol();
        let mut step = self.prepare_again(request, protocol, true);
        loop {
            step = match step {
                ControlFlow::Break(verdict) => {
                    if self.conclude(request, verdict, out) {
                        return;
                    }
                    self.prepare_again(request, protocol, false)
                }
                ControlFlow::Continue(Obstacle::Memory) => {
                    eviction::evict(self, request.command).await;
                    self.prepare_again(request, protocol, false)
                }
                // The connection does this waiting, so that it can send replies and see a hang-up.
                ControlFlow::Continue(Obstacle::Pause(flags)) => {
                    return self.suspend_until_unpaused(flags);
                }
                ControlFlow::Continue(Obstacle::Turns(reach)) => {
                    if self.wait_unless_busy(reach).await {
                        self.reconsider(request, protocol)
                    } else {
                        self.prepare_again(request, protocol, false)
                    }
                }
            };
        }
    }

    /// Runs a command from the log or the primary as one unit. Every turn must be held.
    ///
    /// Returns the commands that failed, those of an EXEC included. A sound stream causes none.
    pub fn replay(&mut self, command: &'static Command, args: Args) -> Vec<(&'static str, Error)> {
        self.start_unit();
        self.session.last_command = Some(command);
        if self.must_queue(command) {
            let refusal = self.session.queue(command, args, Reach::NOTHING).err();
            return Vec::from_iter(refusal.map(|error| (command.name, error)));
        }
        _ = self.call(command, args, &mut Discard);
        self.end_unit();
        std::mem::take(&mut self.session.replay_failures)
    }

    fn suspend_until_unpaused(&mut self, flags: Flags) {
        let engine = self.engine.clone();
        let is_pause = engine.conditions().is_paused();
        self.retry_after(if is_pause { Cause::Asked } else { Cause::Work }, async move {
            // A wait whose cause has changed starts again, as the other kind.
            engine.gate.until(|now| !now.holds_back(flags) || now.is_paused() != is_pause).await;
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

    /// Runs, queues or refuses the request. Returns false if it must start again.
    #[inline(always)]
    fn conclude(
        &mut self,
        request: &Request<'_>,
        verdict: Result<&'static Command>,
        out: &mut RespWriter,
    ) -> bool {
        self.start_unit();
        // With the turns held, whatever was pushed before this command is sent before its reply.
        if self.session.client.has_mail() {
            self.session.collect_mail(&mut out.outgoing_mut().bytes);
        }
        let reply_start = out.outgoing().bytes.len();
        let cluster = self.engine.cluster.get();
        let redirection = cluster.and_then(|node| self.consult(&**node, request, &verdict).err());
        match verdict {
            _ if let Some(error) = redirection => out.error(error.text()),
            Ok(command) if self.must_queue(command) => self.queue(command, request, out),
            Ok(command) => {
                let is_compound = matches!(command.scope, Scope::Growing | Scope::Transaction);
                let _until_it_ends = is_compound.then(Provisional::begin);
                if self.may_grow(command) {
                    self.begin_attempt(command, request);
                }
                let route = Route(request.first_key);
                if let Err(error) = self.call_routed(command, request.args, route, out) {
                    out.outgoing_mut().truncate(reply_start);
                    if self.abandon_attempt() {
                        return false;
                    }
                    out.error(error.text());
                }
                if let Some((waiter, timeout_ms)) = self.blocked.take() {
                    self.suspend(waiter, timeout_ms);
                }
                self.end_unit();
                expiry::work_off_arrears(self);
                // One test, which errs on the safe side, spares most commands the exact two.
                if request.bytes + out.pending_bytes() >= self.session.thresholds.bytes {
                    self.note_sizes(command, request, out.outgoing().len_since(reply_start));
                }
            }
            Err(error) => self.refuse(request.command, error, out),
        }
        if self.session.tracking.is_on() {
            self.session.forget_caching_choice();
        }
        if self.session.is_asking {
            self.lapse_asking(request);
        }
        if self.session.reply_mode != ReplyMode::On {
            self.silence(request.command, reply_start, out);
        }
        true
    }

    #[inline(never)]
    fn queue(&mut self, command: &'static Command, request: &Request<'_>, out: &mut RespWriter) {
        match self.session.queue(command, request.args, request.reach) {
            Ok(()) => {
                out.simple(b"QUEUED");
                self.note_request(command, request.args, request.bytes);
            }
            Err(error) => self.refuse(request.command, error, out),
        }
    }

    #[cold]
    fn note_sizes(&mut self, command: &Command, request: &Request<'_>, reply_bytes: usize) {
        self.note_request(command, request.args, request.bytes);
        self.note_reply(command, request.args, reply_bytes);
    }

    #[cold]
    fn refuse(&mut self, command: Option<&'static Command>, error: Error, out: &mut RespWriter) {
        let error = if is_exec(command) { error.aborting_transaction() } else { error };
        self.note_refusal(command, &error);
        out.error(error.text());
    }

    /// A refused EXEC ends its transaction, and any other refusal spoils it.
    #[cold]
    fn note_refusal(&mut self, command: Option<&'static Command>, error: &Error) {
        if is_exec(command) {
            self.session.discard_transaction();
        } else if let Some(transaction) = &mut self.session.transaction {
            transaction.is_spoiled = true;
        }
        self.count_rejection(command, error);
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

fn is_exec(command: Option<&Command>) -> bool {
    command.is_some_and(|command| matches!(command.scope, Scope::Transaction))
}
