//! A command that finds nothing, and leaves a [`Waiter`] in the queue of each of its keys.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Ctx, Origin};
use crate::engine::client::{Role, WaitState, Waiter};
use crate::protocol::Args;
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
            state: Mutex::new(WaitState::Waiting {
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
        self.blocked = Some((waiter, wait.timeout_ms));
    }
}
