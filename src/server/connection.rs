//! One client's loop: run what has arrived, send the replies in one write, wait for more.
//!
//! The socket is read whenever no command can run, even while one is blocked or the replies are
//! piling up. That is how a hang-up is noticed at once, and why a client that sends
//! everything before it reads anything cannot deadlock. Only a wait for the server's own work,
//! which ends by itself, leaves the input in the socket.

mod limits;

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use smallvec::SmallVec;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::balance::Seat;
use super::input::Input;
use super::spare::Spare;
use crate::engine::{
    Batch, Cause, Counter, Engine, Halt, Link, Offsets, ReplyMode, Runner, Session, Socket,
    Suspension,
};
use crate::protocol::request::{Limits, Scanner};
use crate::protocol::{Error, Reply, RespWriter, encode_request};

/// After this many commands, or this much input or output, the worker's other clients get to run.
const COMMANDS_PER_ROUND: usize = 1024;
const BYTES_PER_ROUND: usize = 256 * 1024;
/// With no output limit set, commands wait while more than this is unsent.
const BACKPRESSURE_BYTES: usize = 16 << 20;
/// Whatever the setting says: a field and its value must fit in a 32-bit length together.
const MAX_ARGUMENT_BYTES: u64 = 2000 << 20;
/// Writers wait for the broker if it falls this many messages behind their keyspace events.
const MAX_BROKER_BACKLOG: usize = 4096;
/// About what the system calls of one round cost.
const ROUND_OVERHEAD_NS: u64 = 4_000;
const MAX_PARTS_PER_WRITE: usize = 128;

pub struct Connection {
    engine: Arc<Engine>,
    /// It is dropped first, so that a peer who sees the socket close finds no trace of it.
    session: Session,
    socket: Box<dyn Socket>,
    seat: Seat,
    input: Input,
    scanner: Scanner,
    /// The input may hold whole requests that have not run.
    has_backlog: bool,
    read_since_yield: usize,
    output: RespWriter,
    /// The last write found the socket full.
    is_stalled: bool,
    over_soft_limit_since_ms: Option<u64>,
    /// Where the journal stood at the last reply.
    replied_at: Offsets,
    peer: Peer,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Peer {
    Present,
    /// It will send no more, but may still be reading.
    Finished,
    /// Commands that arrived still run, but their replies are dropped.
    Gone,
}

impl Connection {
    pub fn new(engine: Arc<Engine>, socket: Box<dyn Socket>, session: Session, seat: Seat) -> Self {
        Self {
            engine,
            socket,
            session,
            seat,
            input: Input::default(),
            scanner: Scanner::default(),
            has_backlog: false,
            read_since_yield: 0,
            output: RespWriter::for_socket(),
            is_stalled: false,
            over_soft_limit_since_ms: None,
            replied_at: Offsets::default(),
            peer: Peer::Present,
        }
    }

    pub fn worker(&self) -> usize {
        self.seat.worker()
    }

    /// Gives the connection back if it is to carry on elsewhere.
    pub async fn serve(mut self: Box<Self>) -> Option<Box<Self>> {
        self.session.run_on(self.worker());
        self.session.client.wake_this_task().await;
        loop {
            let started_ns = self.engine.clock.uptime_ns();
            if self.output.outgoing().bytes.capacity() == 0 {
                self.output.outgoing_mut().bytes = Spare::Output.borrow();
            }
            if self.can_run() {
                self.run_round().await;
                self.input.park();
                self.session.send_broadcasts();
            }
            self.collect_mail();
            let now_ns = self.engine.clock.uptime_ns();
            if !self.is_within_limits() {
                return None;
            }
            self.publish();
            if !self.wait_until_durable().await {
                return None;
            }
            if self.session.client.is_closed() {
                self.send_what_fits().await;
                return None;
            }
            if self.is_done() {
                // Like Redis, keep no backlog of messages for a listener that has hung up.
                let is_deserted = self.peer != Peer::Present && self.session.receives_pushes();
                self.wind_down();
                self.send_what_fits().await;
                match self.unsent() {
                    0 => {
                        Box::pin(self.finish()).await;
                        return None;
                    }
                    _ if is_deserted => return None,
                    _ => self.publish(),
                }
            }
            if self.seat.reconsider(now_ns.saturating_sub(started_ns) + ROUND_OVERHEAD_NS, now_ns) {
                self.session.counters().add(Counter::ConnectionMoves, 1);
                self.send_what_fits().await;
                return Some(self);
            }
            if self.can_run() || self.read_since_yield > BYTES_PER_ROUND {
                self.read_since_yield = 0;
                self.send_what_fits().await;
                tokio::task::yield_now().await;
            } else {
                poll_fn(|cx| self.poll_progress(cx)).await;
            }
        }
    }

    /// Whether no more commands will run here.
    fn is_done(&self) -> bool {
        let has_left = self.peer != Peer::Present;
        match self.session.suspension {
            None => has_left && !self.has_backlog,
            Some(Suspension::Await(_, cause) | Suspension::Retry(_, cause)) => {
                has_left && cause == Cause::Asked
            }
            Some(Suspension::TakeOver(_) | Suspension::Close) => true,
        }
    }

    /// Lets go of all that the client holds, so that only its last replies remain.
    fn wind_down(&mut self) {
        if !matches!(self.session.suspension, Some(Suspension::TakeOver(_))) {
            self.session.suspension = Some(Suspension::Close);
            self.session.reset();
        }
    }

    async fn send_what_fits(&mut self) {
        poll_fn(|cx| {
            self.poll_send(cx);
            Poll::Ready(())
        })
        .await;
    }

    fn unsent(&self) -> usize {
        self.output.outgoing().unsent()
    }

    /// A client that is not reading fills one buffer or the other; let it be the smaller.
    fn can_run(&self) -> bool {
        let is_backed_up = self.unsent() > BACKPRESSURE_BYTES.max(self.input.held_bytes())
            && self.session.config().client_output_buffer_limit.normal.hard_bytes == 0;
        self.has_backlog && self.session.suspension.is_none() && !is_backed_up
    }

    /// Runs the requests that have arrived, up to one round's allowance.
    async fn run_round(&mut self) {
        self.output.allow_for(self.session.config().client_output_buffer_limit.normal.hard_bytes);
        let mut allowance =
            Allowance { commands: COMMANDS_PER_ROUND, output_end: self.unsent() + BYTES_PER_ROUND };
        loop {
            let (consumed, halt) = self.run_batches(&mut allowance).await;
            self.session.large_arguments.clear();
            self.input.consume(consumed);
            match halt {
                Halt::Full => break,
                Halt::Incomplete => {
                    self.has_backlog = false;
                    self.input.set_large_argument_apart(&self.scanner);
                    break;
                }
                Halt::Quoted { len, words } => {
                    let mut request = Vec::new();
                    encode_request(&mut request, &words);
                    self.input.consume(len);
                    self.input.unconsume(&request);
                }
                Halt::Malformed(error) => {
                    let error = Error::other(format_args!("Protocol error: {error}"));
                    self.engine.stats.record_error(self.session.counters(), &error);
                    self.output.error(error.text());
                    self.session.suspension = Some(Suspension::Close);
                    break;
                }
            }
        }
        if self.session.config().notify_keyspace_events.bits() != 0
            && self.engine.broker.backlog() > MAX_BROKER_BACKLOG
        {
            drop(self.engine.broker.turn().await);
        }
    }

    /// Returns how much input was used, and what stopped it. No turn outlasts a batch.
    async fn run_batches(&mut self, allowance: &mut Allowance) -> (usize, Halt) {
        let Self { engine, session, input, scanner, output, .. } = self;
        let mut runner = Runner::new(engine, session);
        let mut batch = Batch::new(engine);
        let mut consumed = 0;
        while allowance.commands > 0 {
            let max_bulk_bytes =
                runner.config().proto_max_bulk_len.min(MAX_ARGUMENT_BYTES) as usize;
            let limits = Limits { max_bulk_bytes, authenticated: runner.session.is_authenticated };
            let (span, halt) = if input.large_arguments().len() == 0 {
                batch.fill(&input.unread()[consumed..], scanner, limits)
            } else {
                // It runs alone, so that a value that it stores is not shared for any longer.
                allowance.commands = 0;
                runner.session.large_arguments.extend(input.large_arguments().cloned());
                fill_with_large_request(&mut batch, input, scanner, limits)
            };
            if !runner.try_stage(&batch) {
                Box::pin(runner.stage(&batch)).await;
            }
            for index in 0..batch.len() {
                let request = batch.get(index);
                if runner.session.client.is_closed()
                    || output.outgoing().unsent() > allowance.output_end
                {
                    *scanner = Scanner::default();
                    return (consumed + batch.span_of(index), Halt::Full);
                } else if request.command.is_none() && is_http(request.args[0]) {
                    tracing::warn!(
                        client = runner.session.client.endpoints.remote,
                        "Dropped an HTTP request"
                    );
                    runner.session.client.close();
                } else if !runner.try_execute(&request, output) {
                    Box::pin(runner.execute(&request, output)).await;
                }
                if let Some(suspension) = &runner.session.suspension {
                    let has_run = !matches!(suspension, Suspension::Retry(..));
                    *scanner = Scanner::default();
                    return (consumed + batch.span_of(index + usize::from(has_run)), Halt::Full);
                }
            }
            runner.release();
            consumed += span;
            allowance.commands = allowance.commands.saturating_sub(batch.len());
            match halt {
                Halt::Full => {}
                // The commands before it may have raised the limits, as AUTH does: look again.
                Halt::Malformed(_) if batch.len() > 0 => {}
                _ => return (consumed, halt),
            }
        }
        (consumed, Halt::Full)
    }

    fn collect_mail(&mut self) {
        if self.session.client.has_mail() {
            self.session.collect_mail(&mut self.output.outgoing_mut().bytes);
        }
        if self.peer == Peer::Gone {
            self.forget_output();
        }
    }

    /// Returns false if the output must never be sent.
    async fn wait_until_durable(&mut self) -> bool {
        if self.session.journaled != self.replied_at {
            self.replied_at = self.session.journaled;
            self.engine.journal.before_reply(self.replied_at);
        }
        self.unsent() == 0 || self.session.until_output_is_safe().await
    }

    /// Sends, resumes and receives what it can. Ready once the main loop has something to do.
    fn poll_progress(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let before = (self.is_stalled, self.peer);
        self.poll_send(cx);
        let mut has_news =
            self.poll_suspension(cx).is_ready() || (self.is_stalled, self.peer) != before;
        // Reading ahead of commands that can run would let a fast sender fill the input buffer.
        if self.peer == Peer::Present
            && !self.can_run()
            && self.session.suspension.as_ref().and_then(Suspension::cause) != Some(Cause::Work)
            && let Poll::Ready(result) = self.input.poll_fill(&mut self.socket, cx)
        {
            has_news = true;
            match result {
                Ok(0) => self.peer = Peer::Finished,
                Ok(len) => {
                    self.has_backlog = true;
                    self.read_since_yield += len;
                    self.session.counters().add(Counter::SocketReads, 1);
                    self.session.counters().add(Counter::InputBytes, len as u64);
                }
                Err(error) => {
                    self.peer = Peer::Gone;
                    if error.kind() == io::ErrorKind::OutOfMemory {
                        self.report_breach(Counter::InputLimitDisconnections, "the memory left");
                    }
                }
            }
        }
        let client = &self.session.client;
        has_news |= self.can_run() || client.has_mail() || client.is_closed();
        if has_news { Poll::Ready(()) } else { Poll::Pending }
    }

    fn poll_suspension(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.session.suspension {
            Some(Suspension::Await(reply, _)) => {
                let reply = ready!(reply.as_mut().poll(cx));
                // Pushes that came during the wait go first, as they do before any other reply.
                self.collect_mail();
                if self.session.reply_mode == ReplyMode::On {
                    self.output.outgoing_mut().bytes.extend_from_slice(&reply);
                }
            }
            Some(Suspension::Retry(wait, _)) => {
                ready!(wait.as_mut().poll(cx))
            }
            _ => return Poll::Pending,
        }
        self.session.resume();
        Poll::Ready(())
    }

    /// Writes as much as the socket will take.
    fn poll_send(&mut self, cx: &mut Context<'_>) {
        while self.unsent() > 0 {
            match self.poll_write(cx) {
                Poll::Ready(Ok(len @ 1..)) => {
                    self.output.outgoing_mut().advance(len);
                    self.session.counters().add(Counter::SocketWrites, 1);
                    self.session.counters().add(Counter::OutputBytes, len as u64);
                    // A client that is working through a long reply is not idle.
                    if self.is_stalled {
                        self.session.note_activity();
                        self.publish();
                    }
                }
                Poll::Ready(_) => {
                    self.peer = Peer::Gone;
                    break;
                }
                Poll::Pending => {
                    self.output.outgoing_mut().compact();
                    self.is_stalled = true;
                    return;
                }
            }
        }
        self.forget_output();
        // TLS keeps bytes of its own.
        if matches!(Pin::new(&mut self.socket).poll_flush(cx), Poll::Ready(Err(_))) {
            self.peer = Peer::Gone;
        }
    }

    #[inline]
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let parts = self.output.outgoing().parts().take(MAX_PARTS_PER_WRITE);
        match &parts.map(IoSlice::new).collect::<SmallVec<[_; 8]>>()[..] {
            [only] => Pin::new(&mut self.socket).poll_write(cx, only),
            parts => Pin::new(&mut self.socket).poll_write_vectored(cx, parts),
        }
    }

    fn forget_output(&mut self) {
        self.is_stalled = false;
        Spare::Output.give_back(std::mem::take(self.output.outgoing_mut()).bytes);
    }

    /// Hangs up or hands the connection over, once the socket has taken every reply.
    async fn finish(mut self) {
        let next = match self.session.suspension.take() {
            Some(Suspension::TakeOver(next)) => Some(next),
            _ => None,
        };
        let stays_open = next.is_some();
        let client = self.session.client.clone();
        let send = async {
            if stays_open { self.socket.flush().await } else { self.socket.shutdown().await }
        };
        let is_sent = tokio::select! {
            biased;
            result = send => result.is_ok(),
            () = client.closed() => false,
        };
        if let Some(next) = next.filter(|_| is_sent) {
            let link = Link {
                unread: self.input.unread().to_vec(),
                socket: self.socket,
                session: self.session,
            };
            drop((self.input, self.output));
            next(link).await;
        }
    }
}

/// What one round may still use.
struct Allowance {
    commands: usize,
    output_end: usize,
}

#[cold]
fn fill_with_large_request<'a>(
    batch: &mut Batch<'a>,
    input: &'a Input,
    scanner: &mut Scanner,
    limits: Limits,
) -> (usize, Halt) {
    let mut words = Vec::new();
    match input.scan_with_large_arguments(scanner, limits, &mut words) {
        Ok(Some(len)) => {
            batch.fill_with_one(words, len);
            (len, Halt::Full)
        }
        Ok(None) => (0, Halt::Incomplete),
        Err(error) => (0, Halt::Malformed(error)),
    }
}

/// A web page can make a browser send this, with commands in its body, to a port on loopback.
fn is_http(word: &[u8]) -> bool {
    word.eq_ignore_ascii_case(b"post") || word.eq_ignore_ascii_case(b"host:")
}
