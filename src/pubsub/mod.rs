//! The broker's state: who listens to which channels and patterns.
//!
//! This is a plain data structure. The engine wraps it in an actor, whose turn orders every
//! subscription against every message. A name with no subscriber is never kept.

mod message;
mod patterns;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::mem;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use indexmap::map::RawEntryApiV1;
use parking_lot::Mutex;

use crate::protocol::Protocol;
use crate::structures::glob;
pub use message::Postbag;
use message::Staged;
use patterns::PatternIndex;

/// A connection, as the broker sees it.
pub trait Subscriber: Clone {
    fn id(&self) -> u64;
    fn protocol(&self) -> Protocol;
    /// Queues an encoded message. It must not wait for the receiver.
    fn deliver(&self, frame: &[u8]);
}

/// The three separate namespaces of subscriptions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    /// The channels of SSUBSCRIBE and SPUBLISH, which patterns do not see.
    Shard,
}

/// A channel or pattern. The pattern index shares it with the table of subscriptions.
type Name = Arc<[u8]>;

/// Subscribers by ID. They lie side by side for fan-out, and leave in constant time.
type Audience<S> = IndexMap<u64, S, RandomState>;

/// The number of names of each kind that have a subscriber, for readers without the broker's turn.
#[derive(Clone, Default)]
pub struct NameCounts(Arc<[AtomicUsize; 3]>);

impl NameCounts {
    pub fn of(&self, kind: Kind) -> usize {
        self.0[kind as usize].load(Relaxed)
    }
}

/// The shard channels in order of slot, so that a cluster can move one slot at that slot's cost.
struct SlotIndex {
    slot_of: fn(&[u8]) -> u16,
    names: BTreeSet<(u16, Name)>,
}

pub struct Broker<S: Subscriber> {
    /// One table for each [`Kind`].
    topics: [IndexMap<Name, Audience<S>, RandomState>; 3],
    index: PatternIndex,
    by_slot: Option<SlotIndex>,
    /// Empty between messages, and kept for its buffers.
    staged: Staged,
    /// Held while a [`Postbag`] is emptied.
    delivery: CachePadded<Mutex<()>>,
    name_counts: NameCounts,
}

impl<S: Subscriber> Default for Broker<S> {
    fn default() -> Self {
        Self {
            topics: Default::default(),
            index: PatternIndex::default(),
            by_slot: None,
            staged: Staged::default(),
            delivery: CachePadded::default(),
            name_counts: NameCounts::default(),
        }
    }
}

impl<S: Subscriber> Broker<S> {
    /// Returns whether the subscription is new.
    pub fn subscribe(&mut self, kind: Kind, name: &[u8], subscriber: &S) -> bool {
        let entry = self.topics[kind as usize].raw_entry_mut_v1().from_key(name);
        let (name, audience) = entry.or_insert_with(|| (name.into(), Audience::default()));
        if audience.is_empty() {
            self.name_counts.0[kind as usize].fetch_add(1, Relaxed);
            if kind == Kind::Pattern {
                self.index.insert(name.clone());
            } else if let (Kind::Shard, Some(index)) = (kind, &mut self.by_slot) {
                index.names.insert(((index.slot_of)(name), name.clone()));
            }
        }
        audience.insert(subscriber.id(), subscriber.clone()).is_none()
    }

    /// Returns whether there was such a subscription.
    pub fn unsubscribe(&mut self, kind: Kind, name: &[u8], id: u64) -> bool {
        let topics = &mut self.topics[kind as usize];
        let Some(audience) = topics.get_mut(name) else { return false };
        let was_subscribed = audience.swap_remove(&id).is_some();
        if audience.is_empty() {
            topics.swap_remove(name);
            self.name_counts.0[kind as usize].fetch_sub(1, Relaxed);
            if topics.len() < topics.capacity() / 8 {
                topics.shrink_to(topics.len() * 2);
            }
            if kind == Kind::Pattern {
                self.index.remove(name);
            } else if let (Kind::Shard, Some(index)) = (kind, &mut self.by_slot) {
                index.names.remove(&((index.slot_of)(name), name.into()));
            }
        }
        was_subscribed
    }

    /// Delivers a message to a channel's subscribers, then to those of each matching pattern.
    /// Returns the number of deliveries. `kind` is that of the channel.
    pub fn publish(&mut self, kind: Kind, channel: &[u8], payload: &[u8]) -> usize {
        let mut staged = mem::take(&mut self.staged);
        let receivers = staged.add(self, kind, channel, payload);
        staged.deliver(self);
        self.staged = staged;
        receivers
    }

    /// What [`Broker::publish`] would return, without delivering anything.
    pub fn receivers(&self, kind: Kind, channel: &[u8]) -> usize {
        let mut count = 0;
        self.for_each_topic(kind, channel, |_, _, subscribers| count += subscribers);
        count
    }

    /// Visits each name that a message goes to: its kind, its place and its number of subscribers.
    #[inline]
    fn for_each_topic(
        &self,
        kind: Kind,
        channel: &[u8],
        mut visit: impl FnMut(Kind, usize, usize),
    ) {
        let mut visit_name = |kind, name: &[u8]| {
            if let Some((place, _, audience)) = self.topics[kind as usize].get_full(name) {
                visit(kind, place, audience.len());
            }
        };
        visit_name(kind, channel);
        if kind == Kind::Channel {
            self.index.for_each_match(channel, |pattern| visit_name(Kind::Pattern, pattern));
        }
    }

    #[inline]
    fn topic(&self, kind: Kind, place: usize) -> (&Name, &Audience<S>) {
        self.topics[kind as usize].get_index(place).expect("no subscription has changed")
    }

    /// The number of subscribers to exactly this name.
    pub fn subscribers(&self, kind: Kind, name: &[u8]) -> usize {
        self.topics[kind as usize].get(name).map_or(0, Audience::len)
    }

    /// Every subscription of one kind: its name and its subscriber.
    pub fn subscriptions(&self, kind: Kind) -> impl Iterator<Item = (&[u8], &S)> {
        let topics = self.topics[kind as usize].iter();
        topics
            .flat_map(|(name, audience)| audience.values().map(|subscriber| (&**name, subscriber)))
    }

    /// Starts to keep track of the shard channels' slots. There must be no such channel yet.
    pub fn index_slots(&mut self, slot_of: fn(&[u8]) -> u16) {
        assert_eq!(self.name_count(Kind::Shard), 0);
        self.by_slot = Some(SlotIndex { slot_of, names: BTreeSet::new() });
    }

    /// Each subscription to a shard channel in one of `slots`: its name and its subscriber.
    pub fn subscriptions_in(
        &self,
        slots: RangeInclusive<u16>,
    ) -> impl Iterator<Item = (&[u8], &S)> {
        let index = self.by_slot.as_ref().expect("cluster mode indexes slots");
        let later = index.names.range((*slots.start(), Name::default())..);
        later.take_while(move |(slot, _)| slots.contains(slot)).flat_map(|(_, name)| {
            let audience = self.topics[Kind::Shard as usize][name].values();
            audience.map(move |subscriber| (&**name, subscriber))
        })
    }

    /// The number of distinct names that have a subscriber.
    pub fn name_count(&self, kind: Kind) -> usize {
        self.topics[kind as usize].len()
    }

    pub fn name_counts(&self) -> NameCounts {
        self.name_counts.clone()
    }

    /// The names that have a subscriber and match the glob `filter`, in no particular order.
    pub fn names(&self, kind: Kind, filter: &[u8]) -> Vec<&[u8]> {
        let names = self.topics[kind as usize].keys().map(|name| &**name);
        names.filter(|name| glob::matches(filter, name)).collect()
    }
}
