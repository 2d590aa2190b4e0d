//! An actor is state, a mailbox and a turn. It has no thread: whoever has the turn runs it.
//!
//! - At most one turn exists at a time, and only a turn reaches the state.
//! - Readers can hold one turn between them, as *shares*. None joins once there is mail, and the
//!   last to leave ends the turn.
//! - Whoever ends a turn first deals with the mailbox, so an idle actor has no mail, and a message
//!   runs before any turn that was asked for after it was sent.
//! - A waiter is normally just woken to try again. Handing the turn to a sleeping task would
//!   stall the actor until that task is scheduled, and everyone else would queue up behind it for
//!   good. Only a waiter that keeps losing insists on a handover, so none starves.
//! - Waiting can be cancelled at any point, and never blocks a thread.

use std::cell::UnsafeCell;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::mem;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::task::{Poll, Waker};

use super::sync::{
    Arc, AtomicU8, Mutex, PATIENCE, Receiver, SPINS, Sender, prefetch_for_write, unbounded,
};

const IDLE: u8 = 0;
const BUSY: u8 = 1;
/// Set beside `BUSY` when the mailbox may hold something.
const MAIL: u8 = 2;
/// The bits from this one up count the shares of the turn.
const SHARE: u8 = 4;

#[repr(C, align(128))]
pub struct Actor<T> {
    status: AtomicU8,
    pub(super) state: UnsafeCell<T>,
    letterbox: Sender<Letter<T>>,
    mailbox: Receiver<Letter<T>>,
}

// SAFETY: the state is reached only by the one holder of the turn, which may be on any thread.
// Shares are given only if `T` is `Sync`.
unsafe impl<T: Send> Sync for Actor<T> {}

enum Letter<T> {
    Message(Box<dyn FnOnce(&mut T) + Send>),
    WakeMe(Arc<Ticket>),
    HandOver(Arc<Ticket>),
}

impl<T> Actor<T> {
    pub fn new(state: T) -> Self {
        let (letterbox, mailbox) = unbounded();
        Self { status: AtomicU8::new(IDLE), state: UnsafeCell::new(state), letterbox, mailbox }
    }

    #[inline]
    pub fn try_turn(&self) -> Option<Turn<'_, T>> {
        self.status.compare_exchange(IDLE, BUSY, Acquire, Relaxed).ok().map(|_| self.assume_turn())
    }

    /// Like [`Actor::try_turn`], but looks again this many times.
    #[inline]
    pub fn try_turn_soon(&self, spins: u32) -> Option<Turn<'_, T>> {
        self.try_turn().or_else(|| self.spin(spins, |status| status == IDLE, Self::try_turn))
    }

    /// Says that a turn is about to be asked for. Its line is often in another core's cache.
    #[inline]
    pub fn prefetch_turn(&self) {
        prefetch_for_write(&self.status);
    }

    pub async fn turn(&self) -> Turn<'_, T> {
        self.persist(|| self.try_turn_soon(SPINS), |turn| turn).await
    }

    /// Runs `message` now if the actor is idle, and otherwise as the present turn ends.
    pub fn send(&self, message: impl FnOnce(&mut T) + Send + 'static) {
        match self.try_turn() {
            Some(mut turn) => message(&mut turn),
            None => self.deliver(Letter::Message(Box::new(message))),
        }
    }

    /// Whether anyone is waiting for the present turn to end.
    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.status.load(Relaxed) & MAIL != 0
    }

    /// Whether the turn was free a moment ago.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.status.load(Relaxed) == IDLE
    }

    pub fn backlog(&self) -> usize {
        self.mailbox.len()
    }

    /// Only for a caller that has made the actor busy, or been handed its turn.
    #[inline]
    pub(super) fn assume_turn(&self) -> Turn<'_, T> {
        Turn { actor: self, _state: PhantomData }
    }

    /// Repeats `attempt` whenever the status looks promising. Gives up at once if there is mail:
    /// others have already spun for this turn in vain.
    fn spin<'a, H>(
        &'a self,
        spins: u32,
        is_promising: impl Fn(u8) -> bool,
        attempt: impl Fn(&'a Self) -> Option<H>,
    ) -> Option<H> {
        (0..spins)
            .map(|_| {
                std::hint::spin_loop();
                self.status.load(Relaxed)
            })
            .take_while(|status| status & MAIL == 0)
            .find_map(|status| if is_promising(status) { attempt(self) } else { None })
    }

    /// Repeats `attempt` as each turn ends, until it succeeds or it is time to insist.
    async fn persist<'a, H>(
        &'a self,
        attempt: impl Fn() -> Option<H>,
        from_turn: impl FnOnce(Turn<'a, T>) -> H,
    ) -> H {
        for _ in 0..PATIENCE {
            if let Some(hold) = attempt() {
                return hold;
            }
            self.wait(Letter::WakeMe).await;
        }
        from_turn(self.wait(Letter::HandOver).await.expect("a handover brings the turn"))
    }

    async fn wait(&self, letter: fn(Arc<Ticket>) -> Letter<T>) -> Option<Turn<'_, T>> {
        let waiter =
            Waiter { actor: self, ticket: Arc::new(Ticket(Mutex::new(Stage::Waiting(None)))) };
        self.deliver(letter(waiter.ticket.clone()));
        poll_fn(|cx| match waiter.ticket.advance(Stage::Waiting(Some(cx.waker().clone()))) {
            Stage::Waiting(_) => Poll::Pending,
            Stage::HandedOver => Poll::Ready(Some(self.assume_turn())),
            Stage::Woken | Stage::Done => Poll::Ready(None),
        })
        .await
    }

    fn post(&self, letter: Letter<T>) {
        assert!(self.letterbox.send(letter).is_ok(), "the actor owns its mailbox");
    }

    fn deliver(&self, letter: Letter<T>) {
        self.post(letter);
        if self.status.fetch_or(BUSY | MAIL, AcqRel) == IDLE {
            // The turn ended before the letter arrived, so this sender has one, and must end it.
            drop(self.assume_turn());
        }
    }

    #[inline]
    fn try_rest(&self) -> bool {
        self.status.compare_exchange(BUSY, IDLE, Release, Relaxed).is_ok()
    }

    /// Ends the caller's turn by working through the mailbox.
    #[cold]
    fn open_mail(&self) {
        let mut sleepers = Vec::new();
        'turn: loop {
            self.status.swap(BUSY, Acquire);
            while let Ok(letter) = self.mailbox.try_recv() {
                match letter {
                    // SAFETY: the caller's turn lasts until the actor rests or is handed over.
                    Letter::Message(message) => message(unsafe { &mut *self.state.get() }),
                    Letter::WakeMe(ticket) => sleepers.push(ticket),
                    Letter::HandOver(ticket) => {
                        // The rest of the mail goes with the turn. So do the sleepers, who could
                        // only lose again, and would soon all be insisting too.
                        sleepers.drain(..).for_each(|sleeper| self.post(Letter::WakeMe(sleeper)));
                        self.status.fetch_or(MAIL, Relaxed);
                        if ticket.answer(Stage::HandedOver) {
                            break 'turn;
                        }
                    }
                }
            }
            if self.try_rest() {
                break;
            }
        }
        for ticket in sleepers {
            ticket.answer(Stage::Woken);
        }
    }
}

impl<T: Sync> Actor<T> {
    pub fn try_share(&self) -> Option<Share<'_, T>> {
        self.status.fetch_update(Acquire, Relaxed, joined).ok().map(|_| Share(self))
    }

    pub async fn share(&self) -> Share<'_, T> {
        let is_open = |status| joined(status).is_some();
        let attempt = || self.try_share().or_else(|| self.spin(SPINS, is_open, Self::try_share));
        let from_turn = |turn| {
            mem::forget(turn);
            self.status.fetch_add(SHARE, Release);
            Share(self)
        };
        self.persist(attempt, from_turn).await
    }
}

/// The status with one more share, if there can be one.
fn joined(status: u8) -> Option<u8> {
    match status {
        IDLE => Some(BUSY | SHARE),
        SHARE.. if status & MAIL == 0 => status.checked_add(SHARE),
        _ => None,
    }
}

/// Exclusive access to an actor's state, until it is dropped.
pub struct Turn<'a, T> {
    actor: &'a Actor<T>,
    _state: PhantomData<&'a mut T>,
}

impl<T> Deref for Turn<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this is the only turn.
        unsafe { &*self.actor.state.get() }
    }
}

impl<T> DerefMut for Turn<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the only turn, and it is borrowed exclusively.
        unsafe { &mut *self.actor.state.get() }
    }
}

impl<T> Drop for Turn<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if !self.actor.try_rest() {
            self.actor.open_mail();
        }
    }
}

/// Access to an actor's state beside other readers, until it is dropped.
pub struct Share<'a, T: Sync>(&'a Actor<T>);

impl<T: Sync> Deref for Share<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the turn lasts as long as any share of it, and shares only read.
        unsafe { &*self.0.state.get() }
    }
}

impl<T: Sync> Drop for Share<'_, T> {
    fn drop(&mut self) {
        if self.0.status.fetch_sub(SHARE, AcqRel) / SHARE == 1 {
            drop(self.0.assume_turn());
        }
    }
}

struct Ticket(Mutex<Stage>);

enum Stage {
    Waiting(Option<Waker>),
    Woken,
    HandedOver,
    /// The waiter has collected its answer, or has left.
    Done,
}

impl Ticket {
    /// Answers and wakes the waiter. Returns false if it has left.
    fn answer(&self, answer: Stage) -> bool {
        let mut stage = self.0.lock().expect("nothing panics under this lock");
        let Stage::Waiting(waker) = &mut *stage else { return false };
        let waker = waker.take();
        *stage = answer;
        drop(stage);
        waker.into_iter().for_each(Waker::wake);
        true
    }

    /// The waiter's move: collects the answer if there is one, and otherwise goes to `next`.
    fn advance(&self, next: Stage) -> Stage {
        let mut stage = self.0.lock().expect("nothing panics under this lock");
        let next = if matches!(*stage, Stage::Waiting(_)) { next } else { Stage::Done };
        mem::replace(&mut stage, next)
    }
}

/// Passes the turn on if its task is cancelled between the handover and collecting it.
struct Waiter<'a, T> {
    actor: &'a Actor<T>,
    ticket: Arc<Ticket>,
}

impl<T> Drop for Waiter<'_, T> {
    fn drop(&mut self) {
        if matches!(self.ticket.advance(Stage::Done), Stage::HandedOver) {
            drop(self.actor.assume_turn());
        }
    }
}
