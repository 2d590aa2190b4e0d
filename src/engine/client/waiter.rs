//! The command of a client that waits for a key.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Client;
use crate::engine::command::Command;
use crate::protocol::RespWriter;
use crate::value::Type;

pub struct Waiter {
    /// Orders waiters by arrival.
    pub ticket: u64,
    pub client: Arc<Client>,
    pub command: &'static Command,
    pub args: Vec<Box<[u8]>>,
    pub db: usize,
    pub keys: Vec<Box<[u8]>>,
    pub wants: Type,
    pub wake_on_loss: bool,
    pub is_linked: bool,
    pub state: Mutex<WaitState>,
    pub state_changed: Notify,
}

/// Whoever moves a waiter out of `Waiting` decides its fate, so a timeout cannot lose an element.
pub enum WaitState {
    Waiting { recheck_at_ms: Option<u64>, _counted: BlockedCount },
    Answered(Vec<u8>),
    Finished,
}

impl Waiter {
    pub fn answer(&self, state: &mut WaitState, reply: RespWriter) {
        *state = WaitState::Answered(reply.into_bytes());
        self.state_changed.notify_one();
    }
}

/// Counts one client as blocked, until it is dropped.
pub struct BlockedCount(Arc<AtomicUsize>);

impl BlockedCount {
    pub(in crate::engine) fn among(blocked: &Arc<AtomicUsize>) -> Self {
        blocked.fetch_add(1, Relaxed);
        Self(blocked.clone())
    }
}

impl Drop for BlockedCount {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
