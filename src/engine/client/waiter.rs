//! The command of a client that waits for a key.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Client;
use crate::engine::command::Command;
use crate::keyspace::ShardSet;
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
    pub cohort: Cohort,
    pub links: Links,
    /// What it waits for may also come about by time alone.
    pub is_timed: bool,
    pub state: Mutex<WaitState>,
    pub state_changed: Notify,
}

/// What a waiter hopes to find at a key.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cohort {
    pub wants: Type,
    pub wake_on_loss: bool,
    /// Waiters with the same one compete for the same thing. If one finds nothing, so would all.
    pub rivalry: Option<Arc<[u8]>>,
}

impl Cohort {
    /// Whether its waiters should run, now that their key holds `kind`.
    pub fn is_stirred_by(&self, kind: Option<Type>) -> bool {
        self.wake_on_loss || Some(self.wants) == kind
    }
}

/// What it takes to serve waiters that have more than one key.
#[derive(Clone, Copy, Default)]
pub struct Links {
    /// The shards of all their keys.
    pub shards: ShardSet,
    /// One of them writes to a key that it does not wait on, and so may wake others in turn.
    pub forwards: bool,
}

impl Links {
    pub fn union(self, other: Self) -> Self {
        Self { shards: self.shards | other.shards, forwards: self.forwards || other.forwards }
    }
}

/// Whoever moves a waiter out of `Waiting` decides its fate, so a timeout cannot lose an element.
pub enum WaitState {
    Waiting { recheck_at_ms: Option<u64>, _counted: BlockedCount, _timed: Option<BlockedCount> },
    Answered(Vec<u8>),
    Finished,
}

impl Waiter {
    /// Has its connection run it again at this time, if it is still waiting.
    pub fn recheck_at(&self, at_ms: u64) {
        if let WaitState::Waiting { recheck_at_ms, .. } = &mut *self.state.lock() {
            *recheck_at_ms = Some(at_ms);
            self.state_changed.notify_one();
        }
    }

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
