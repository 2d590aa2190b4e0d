//! The clients that wait on one shard's keys, oldest first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{DbKey, DbKeyRef, KeyMap, Tally};
use crate::engine::client::Waiter;
use crate::value::Type;

#[derive(Default)]
struct Queue {
    by_ticket: BTreeMap<u64, Arc<Waiter>>,
    linked: usize,
    waking_on_loss: usize,
}

pub(in crate::engine) struct Waiters {
    queues: KeyMap<Queue>,
    linked: usize,
    tally: Arc<Tally>,
}

impl Waiters {
    pub fn new(tally: Arc<Tally>) -> Self {
        Self { queues: KeyMap::default(), linked: 0, tally }
    }

    #[inline]
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &DbKey> {
        self.queues.keys()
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

    pub fn add(&mut self, key: &[u8], waiter: &Arc<Waiter>) {
        let queue = self.queues.entry(DbKey(waiter.db, key.into())).or_default();
        if queue.by_ticket.insert(waiter.ticket, waiter.clone()).is_none() {
            queue.waking_on_loss += usize::from(waiter.wake_on_loss);
            queue.linked += usize::from(waiter.is_linked);
            self.linked += usize::from(waiter.is_linked);
            if waiter.wake_on_loss && queue.waking_on_loss == 1 {
                self.tally.interest.keys_awaited_on_loss.fetch_add(1, Relaxed);
            }
        }
        self.tally.interest.awaited_keys.store(self.queues.len(), Relaxed);
    }

    pub fn remove(&mut self, key: &[u8], waiter: &Waiter) {
        let key = DbKeyRef(waiter.db, key);
        let Some(queue) = self.queues.get_mut(&key) else { return };
        if queue.by_ticket.remove(&waiter.ticket).is_some() {
            queue.waking_on_loss -= usize::from(waiter.wake_on_loss);
            queue.linked -= usize::from(waiter.is_linked);
            self.linked -= usize::from(waiter.is_linked);
            if waiter.wake_on_loss && queue.waking_on_loss == 0 {
                self.tally.interest.keys_awaited_on_loss.fetch_sub(1, Relaxed);
            }
        }
        if queue.by_ticket.is_empty() {
            self.queues.remove(&key);
            self.tally.interest.awaited_keys.store(self.queues.len(), Relaxed);
        }
    }

    /// The oldest waiter from `ticket` on that should run, now that `key` holds `kind`.
    pub fn next(&self, key: &DbKey, ticket: u64, kind: Option<Type>) -> Option<Arc<Waiter>> {
        let queue =
            self.queues.get(key).filter(|queue| kind.is_some() || queue.waking_on_loss > 0)?;
        let mut waiters = queue.by_ticket.range(ticket..).map(|(_, waiter)| waiter);
        waiters.find(|waiter| waiter.wake_on_loss || Some(waiter.wants) == kind).cloned()
    }
}
