//! The clients that wait on one shard's keys.
//!
//! A key's waiters are ordered by cohort and then by arrival, so that a whole cohort can be passed
//! over in one step, however many wait in it.

use std::collections::BTreeMap;
use std::iter;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{DbKey, DbKeyRef, KeyMap, Tally};
use crate::engine::client::{Cohort, Links, Waiter};
use crate::keyspace::ShardSet;

#[derive(Default)]
struct Queue {
    waiters: BTreeMap<(Cohort, u64), Arc<Waiter>>,
    links: LinkCounts,
    waking_on_loss: usize,
}

impl Queue {
    fn after(&self, cohort: &Cohort, ticket: u64) -> Option<&Arc<Waiter>> {
        let rest = (Excluded((cohort.clone(), ticket)), Unbounded);
        self.waiters.range(rest).next().map(|(_, waiter)| waiter)
    }

    fn behind(&self, waiter: &Waiter) -> Option<&Arc<Waiter>> {
        self.after(&waiter.cohort, waiter.ticket).filter(|next| next.cohort == waiter.cohort)
    }
}

pub(in crate::engine) struct Waiters {
    queues: KeyMap<Queue>,
    links: LinkCounts,
    tally: Arc<Tally>,
}

impl Waiters {
    pub fn new(tally: Arc<Tally>) -> Self {
        Self { queues: KeyMap::default(), links: LinkCounts::default(), tally }
    }

    #[inline]
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &DbKey> {
        self.queues.keys()
    }

    /// Every waiter, once for each of its keys here.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Waiter>> {
        self.queues.values().flat_map(|queue| queue.waiters.values())
    }

    pub fn contains(&self, key: &DbKey) -> bool {
        self.queues.contains_key(key)
    }

    /// The links of all the waiters here.
    #[inline]
    pub fn links(&self) -> Links {
        self.links.union
    }

    pub fn links_of(&self, key: DbKeyRef<'_>) -> Links {
        self.queues.get(&key).map(|queue| queue.links.union).unwrap_or_default()
    }

    /// The oldest waiter of each cohort on `key`.
    pub fn heads(&self, key: &DbKey) -> impl Iterator<Item = &Arc<Waiter>> {
        let queue = self.queues.get(key);
        let first = queue.and_then(|queue| queue.waiters.values().next());
        iter::successors(first, move |head| queue?.after(&head.cohort, u64::MAX))
    }

    /// The next of `waiter`'s cohort on `key`.
    pub fn behind(&self, key: &DbKey, waiter: &Waiter) -> Option<&Arc<Waiter>> {
        self.queues.get(key)?.behind(waiter)
    }

    pub fn add(&mut self, key: &[u8], waiter: &Arc<Waiter>) {
        let queue = self.queues.entry(DbKey(waiter.db, key.into())).or_default();
        if queue.waiters.insert((waiter.cohort.clone(), waiter.ticket), waiter.clone()).is_some() {
            return;
        }
        queue.links.count(waiter.links, 1);
        self.links.count(waiter.links, 1);
        if waiter.cohort.wake_on_loss {
            let is_first = queue.waking_on_loss == 0;
            self.tally.interest.keys_awaited_on_loss.fetch_add(is_first.into(), Relaxed);
            queue.waking_on_loss += 1;
        }
        self.tally.interest.awaited_keys.store(self.queues.len(), Relaxed);
    }

    pub fn remove(&mut self, key: &[u8], waiter: &Waiter) {
        let key = DbKeyRef(waiter.db, key);
        let Some(queue) = self.queues.get_mut(&key) else { return };
        if queue.waiters.remove(&(waiter.cohort.clone(), waiter.ticket)).is_none() {
            return;
        }
        queue.links.count(waiter.links, -1);
        self.links.count(waiter.links, -1);
        if waiter.cohort.wake_on_loss {
            queue.waking_on_loss -= 1;
            let was_last = queue.waking_on_loss == 0;
            self.tally.interest.keys_awaited_on_loss.fetch_sub(was_last.into(), Relaxed);
        }
        // It may have been the only one of its cohort to know when to look again.
        if waiter.is_timed {
            queue.behind(waiter).inspect(|next| next.recheck_at(0));
        }
        if queue.waiters.is_empty() {
            self.queues.remove(&key);
            self.tally.interest.awaited_keys.store(self.queues.len(), Relaxed);
        }
    }
}

/// The union of some waiters' links, kept as they come and go.
#[derive(Default)]
struct LinkCounts {
    union: Links,
    /// How many of them need each shard. It is empty until one has links.
    by_shard: Vec<i32>,
    forwarding: i32,
}

impl LinkCounts {
    fn count(&mut self, links: Links, change: i32) {
        for shard in links.shards.iter() {
            self.by_shard.resize(ShardSet::CAPACITY, 0);
            self.by_shard[shard.index()] += change;
            self.union.shards = match self.by_shard[shard.index()] {
                0 => self.union.shards.without(shard.into()),
                _ => self.union.shards | shard,
            };
        }
        self.forwarding += change * i32::from(links.forwards);
        self.union.forwards = self.forwarding > 0;
    }
}
