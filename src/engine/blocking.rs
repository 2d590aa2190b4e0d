//! Clients that wait for a key.
//!
//! A command that finds nothing leaves a [`Waiter`] in the queue of each of its keys. The unit
//! that later changes such a key runs the waiting commands again, oldest first, before it gives
//! up its turns. No later command can therefore see the key first.
//!
//! A waiter with several keys is *linked*: running it may need other shards, and may wake further
//! waiters there. A unit that finds a linked waiter on one of its keys takes every shard instead.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::Notify;

use super::shard::{DbKey, DbKeyRef, KeyMap};
use super::{BlockedCount, Cause, Client, Command, Ctx, Engine, Origin, Role, Suspension};
use crate::protocol::{Args, Error, Reply, RespWriter};
use crate::value::Type;

/// What a command waits for.
#[derive(Clone, Copy)]
pub struct Wait<'a> {
    /// The command as it is to be run again.
    pub args: Args<'a>,
    pub keys: Args<'a>,
    /// It is run again when one of the keys has changed and holds this type.
    pub wants: Type,
    /// Zero waits for ever. A timeout is answered with a null array.
    pub timeout_ms: u64,
    /// Run it again also when a key is deleted or takes another type.
    pub wake_on_loss: bool,
    /// Run it again at this time, even if no key has changed.
    pub recheck_at_ms: Option<u64>,
}

impl<'a> Wait<'a> {
    pub fn new(args: Args<'a>, keys: Args<'a>, wants: Type, timeout_ms: u64) -> Self {
        Self { args, keys, wants, timeout_ms, wake_on_loss: false, recheck_at_ms: None }
    }
}

pub struct Waiter {
    /// Orders waiters by arrival.
    ticket: u64,
    client: Arc<Client>,
    command: &'static Command,
    args: Vec<Box<[u8]>>,
    db: usize,
    keys: Vec<Box<[u8]>>,
    wants: Type,
    wake_on_loss: bool,
    is_linked: bool,
    state: Mutex<State>,
    state_changed: Notify,
}

/// Whoever moves a waiter out of `Waiting` decides its fate, so a timeout cannot lose an element.
enum State {
    Waiting { recheck_at_ms: Option<u64>, _counted: BlockedCount },
    Answered(Vec<u8>),
    Finished,
}

impl Waiter {
    /// Ends the wait with `error`, or else as a timeout would. Returns false if it had ended.
    pub fn interrupt(&self, engine: &Engine, error: Option<&Error>) -> bool {
        let mut state = self.state.lock();
        if !matches!(*state, State::Waiting { .. }) {
            return false;
        }
        let mut out = RespWriter::new(self.client.protocol());
        let counters = engine.stats.shared();
        counters.record_call(self.command, 0);
        match error {
            Some(error) => {
                counters.record_failure(self.command);
                engine.stats.record_error(&counters, error);
                out.error(error.text());
            }
            None => out.null_array(),
        }
        self.answer(&mut state, out);
        true
    }

    fn answer(&self, state: &mut State, reply: RespWriter) {
        *state = State::Answered(reply.into_bytes());
        self.state_changed.notify_one();
    }
}

#[derive(Default)]
struct Queue {
    by_ticket: BTreeMap<u64, Arc<Waiter>>,
    linked: usize,
    waking_on_loss: usize,
}

/// The waiters on one shard's keys.
#[derive(Default)]
pub(super) struct Waiters {
    queues: KeyMap<Queue>,
    linked: usize,
}

impl Waiters {
    #[inline]
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &DbKey> {
        self.queues.keys()
    }

    pub fn keys_awaited_on_loss(&self) -> usize {
        self.queues.values().filter(|queue| queue.waking_on_loss > 0).count()
    }

    pub fn contains(&self, key: &DbKey) -> bool {
        self.queues.contains_key(key)
    }

    #[inline]
    pub fn any_linked(&self) -> bool {
        self.linked > 0
    }

    pub fn any_linked_on(&self, key: DbKeyRef<'_>) -> bool {
        self.queues.get(&key).is_some_and(|queue| queue.linked > 0)
    }

    fn add(&mut self, key: &[u8], waiter: &Arc<Waiter>) {
        let queue = self.queues.entry(DbKey(waiter.db, key.into())).or_default();
        if queue.by_ticket.insert(waiter.ticket, waiter.clone()).is_none() {
            queue.waking_on_loss += usize::from(waiter.wake_on_loss);
            queue.linked += usize::from(waiter.is_linked);
            self.linked += usize::from(waiter.is_linked);
        }
    }

    fn remove(&mut self, key: &[u8], waiter: &Waiter) {
        let key = DbKeyRef(waiter.db, key);
        let Some(queue) = self.queues.get_mut(&key) else { return };
        if queue.by_ticket.remove(&waiter.ticket).is_some() {
            queue.waking_on_loss -= usize::from(waiter.wake_on_loss);
            queue.linked -= usize::from(waiter.is_linked);
            self.linked -= usize::from(waiter.is_linked);
        }
        if queue.by_ticket.is_empty() {
            self.queues.remove(&key);
        }
    }

    /// The oldest waiter from `ticket` on that should run, now that `key` holds `kind`.
    fn next(&self, key: &DbKey, ticket: u64, kind: Option<Type>) -> Option<Arc<Waiter>> {
        let queue =
            self.queues.get(key).filter(|queue| kind.is_some() || queue.waking_on_loss > 0)?;
        let mut waiters = queue.by_ticket.range(ticket..).map(|(_, waiter)| waiter);
        waiters.find(|waiter| waiter.wake_on_loss || Some(waiter.wants) == kind).cloned()
    }
}

impl Ctx<'_> {
    /// Makes the client wait; the command must then return `Ok` without replying.
    ///
    /// Returns false inside a transaction or a script, where a command replies at once instead.
    #[must_use]
    pub fn block(&mut self, wait: Wait<'_>) -> bool {
        match self.origin() {
            Origin::Client if self.session.role == Role::Client => self.enqueue(wait),
            Origin::Wakeup => self.recheck_at_ms = wait.recheck_at_ms,
            _ => return false,
        }
        self.call.is_blocked = true;
        true
    }

    fn enqueue(&mut self, wait: Wait<'_>) {
        static TICKETS: AtomicU64 = AtomicU64::new(0);
        let command = self.call.command.expect("only a command can block");
        let owned = |words: Args| words.iter().map(|&word| word.into()).collect();
        let waiter = Arc::new(Waiter {
            ticket: TICKETS.fetch_add(1, Relaxed),
            client: self.session.client.clone(),
            command,
            args: owned(wait.args),
            db: self.session.db,
            keys: owned(wait.keys),
            wants: wait.wants,
            wake_on_loss: wait.wake_on_loss,
            is_linked: command.keys_in(wait.args).any(|(key, _)| key != wait.keys[0]),
            state: Mutex::new(State::Waiting {
                recheck_at_ms: wait.recheck_at_ms,
                _counted: self.engine.count_as_blocked(),
            }),
            state_changed: Notify::new(),
        });
        for key in wait.keys {
            let shard = self.shard_of(key);
            self.shards.get_mut(shard).waiters.add(key, &waiter);
        }
        waiter.client.profile().waiter = Some(waiter.clone());
        let blocked = Blocked { engine: self.engine.clone(), waiter };
        self.session.suspension =
            Some(Suspension::Await(Box::pin(blocked.reply(wait.timeout_ms)), Cause::Asked));
    }

    /// Runs the waiters on `key` for as long as it has something for them.
    pub(super) fn serve_waiters(&mut self, key: &DbKey) {
        let shard = self.shard_of(&key.1);
        let mut ticket = 0;
        loop {
            let kind = self.in_db(key.0, |ctx| ctx.peek(&key.1).map(|entry| entry.view().kind()));
            let Some(waiter) = self.shards.get(shard).waiters.next(key, ticket, kind) else {
                return;
            };
            ticket = waiter.ticket + 1;
            if !self.serve(&waiter) {
                self.shards.get_mut(shard).waiters.remove(&key.1, &waiter);
            }
        }
    }

    /// Runs a waiter's command as its client. Returns whether it is still waiting afterwards.
    fn serve(&mut self, waiter: &Waiter) -> bool {
        let user = waiter.client.profile().user.clone();
        let mut state = waiter.state.lock();
        if !matches!(*state, State::Waiting { .. }) || waiter.client.is_closed() {
            return false;
        }
        let args: SmallVec<[&[u8]; 8]> = waiter.args.iter().map(|arg| &**arg).collect();
        let mut out = RespWriter::new(waiter.client.protocol());
        let own_client = std::mem::replace(&mut self.session.client, waiter.client.clone());
        let own_user = std::mem::replace(&mut self.session.user, user);
        let result = self.in_db(waiter.db, |ctx| {
            ctx.with_origin(Origin::Wakeup, |ctx| {
                let permitted = ctx.authorize(waiter.command, &args);
                permitted.inspect_err(|error| ctx.count_rejection(Some(waiter.command), error))?;
                ctx.call(waiter.command, &args, &mut out)
            })
        });
        if let Err(error) = result {
            out.error(error.text());
        }
        let is_still_waiting = out.as_bytes().is_empty();
        if !is_still_waiting {
            // A client hears of its own command's effects after that command's reply.
            waiter.client.hold_later_mail();
        }
        self.release_effects();
        (self.session.client, self.session.user) = (own_client, own_user);
        if !is_still_waiting {
            waiter.answer(&mut state, out);
        } else if let (State::Waiting { recheck_at_ms, .. }, Some(at_ms)) =
            (&mut *state, self.recheck_at_ms.take())
        {
            *recheck_at_ms = Some(at_ms);
            waiter.state_changed.notify_one();
        }
        is_still_waiting
    }
}

/// A connection's side of a wait. Dropping it takes the waiter out of every queue.
struct Blocked {
    engine: Arc<Engine>,
    waiter: Arc<Waiter>,
}

impl Blocked {
    async fn reply(self, timeout_ms: u64) -> Vec<u8> {
        let mut timeout = std::pin::pin!(sleep_if((timeout_ms > 0).then_some(timeout_ms)));
        loop {
            let recheck_at_ms = match &mut *self.waiter.state.lock() {
                State::Waiting { recheck_at_ms, .. } => *recheck_at_ms,
                State::Answered(reply) => return std::mem::take(reply),
                State::Finished => unreachable!("only dropping finishes a wait"),
            };
            let recheck_in_ms =
                recheck_at_ms.map(|at_ms| at_ms.saturating_sub(self.engine.clock.now_ms()) + 1);
            tokio::select! {
                () = self.waiter.state_changed.notified() => {}
                () = &mut timeout => {
                    self.waiter.interrupt(&self.engine, None);
                }
                () = sleep_if(recheck_in_ms) => self.recheck().await,
            }
        }
    }

    async fn recheck(&self) {
        self.engine.gate.until(|conditions| !conditions.holds_writes()).await;
        let recheck = |ctx: &mut Ctx| {
            if self.engine.conditions().holds_writes() {
                return;
            }
            if let State::Waiting { recheck_at_ms, .. } = &mut *self.waiter.state.lock() {
                *recheck_at_ms = None;
            }
            self.waiter
                .keys
                .iter()
                .for_each(|key| ctx.serve_waiters(&DbKey(self.waiter.db, key.clone())));
        };
        self.engine.run(self.engine.everything(), recheck).await;
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        *self.waiter.state.lock() = State::Finished;
        self.waiter.client.profile().waiter = None;
        for (index, key) in self.waiter.keys.iter().enumerate() {
            let (shard, waiter) = (self.engine.router.shard_of(key), self.waiter.clone());
            self.engine
                .shard(shard)
                .send(move |shard| shard.waiters.remove(&waiter.keys[index], &waiter));
        }
    }
}

async fn sleep_if(duration_ms: Option<u64>) {
    match duration_ms {
        Some(duration_ms) => tokio::time::sleep(Duration::from_millis(duration_ms)).await,
        None => std::future::pending().await,
    }
}
