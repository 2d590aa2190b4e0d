//! What a stream remembers of its producers' messages, so that one which is sent again is not added again.
//!
//! ```text
//! by_name   producer ──▶ message ──▶ its entry's ID, and the messages in order of arrival
//! by_age    (time of its oldest message, producer)
//! ```
//!
//! - A message's time is that of its entry's ID. The entry itself may be gone.
//! - Every producer has a message, and no more than [`Window::messages`].
//! - A message that is past its time counts as forgotten, whether or not it has been removed yet.
//!   So each server removes such messages when it likes, and tells no other.

use std::collections::VecDeque;
use std::mem;
use std::ops::{Deref, RangeInclusive};
use std::sync::Arc;

use hashbrown::HashMap;

use super::{Stream, StreamId};
use crate::memory::{Relocate, Sweep};
use crate::structures::piece_map::{PieceMap, PieceSet};
use crate::structures::shared::Shared;
use crate::value::estimate_sum;
use crate::value::trail::Recorder;

type Name = Arc<[u8]>;

/// For how long a message is remembered, and how many are for each producer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub secs: u32,
    pub messages: u32,
}

impl Window {
    pub const DEFAULT: Self = Self { secs: 100, messages: 100 };
    pub const SECS: RangeInclusive<u32> = 1..=86_400;
    pub const MESSAGES: RangeInclusive<u32> = 1..=10_000;

    /// Returns `None` if either is out of range.
    pub fn new(secs: u64, messages: u64) -> Option<Self> {
        let (secs, messages) = (secs.try_into().ok()?, messages.try_into().ok()?);
        (Self::SECS.contains(&secs) && Self::MESSAGES.contains(&messages))
            .then_some(Self { secs, messages })
    }

    fn end_ms(self, start_ms: u64) -> u64 {
        start_ms.saturating_add(u64::from(self.secs) * 1000)
    }

    fn is_over(self, start_ms: u64, now_ms: u64) -> bool {
        self.end_ms(start_ms) <= now_ms
    }
}

/// How many messages a stream has ever remembered, and how many it has recognised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub added: u64,
    pub duplicates: u64,
}

#[derive(Clone, Default)]
pub struct Producer {
    ids: HashMap<Name, StreamId>,
    arrivals: VecDeque<Name>,
}

impl Producer {
    /// Each message with its entry's ID, oldest first.
    pub fn messages(&self) -> impl ExactSizeIterator<Item = (&[u8], StreamId)> {
        self.arrivals.iter().map(|name| (&**name, self.ids[name]))
    }

    fn oldest_ms(&self) -> Option<u64> {
        self.messages().next().map(|(_, id)| id.ms)
    }

    fn memory_usage(&self) -> usize {
        let names = self.arrivals.iter().map(|name| name_bytes(name));
        Shared::<Self>::BYTES
            + self.ids.allocation_size()
            + self.arrivals.capacity() * size_of::<Name>()
            + estimate_sum(self.arrivals.len(), names)
    }
}

fn name_bytes(name: &[u8]) -> usize {
    2 * size_of::<usize>() + name.len()
}

#[derive(Clone)]
pub struct Producers {
    window: Window,
    totals: Totals,
    by_name: PieceMap<Name, Shared<Producer>>,
    by_age: PieceSet<(u64, Name)>,
    messages: usize,
    /// When somebody means to remove the messages that are past their time.
    sweep_at_ms: u64,
}

impl Producers {
    fn new(window: Window, totals: Totals) -> Self {
        let (by_name, by_age) = Default::default();
        Self { window, totals, by_name, by_age, messages: 0, sweep_at_ms: 0 }
    }

    pub fn window(&self) -> Window {
        self.window
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn by_name(&self) -> &PieceMap<Name, Shared<Producer>> {
        &self.by_name
    }

    pub fn sweep_at_ms(&self) -> u64 {
        self.sweep_at_ms
    }

    /// The entry that a message became, if it is still remembered.
    pub fn recall(&self, producer: &[u8], message: &[u8], now_ms: u64) -> Option<StreamId> {
        let id = self.by_name.get(producer)?.ids.get(message);
        id.copied().filter(|id| !self.window.is_over(id.ms, now_ms))
    }

    /// How many producers, and how many messages, are still remembered.
    pub fn counts(&self, now_ms: u64) -> (usize, usize) {
        let is_past = |at_ms| self.window.is_over(at_ms, now_ms);
        let (mut producers, mut messages) = (self.by_name.len(), self.messages);
        for (_, name) in self.by_age.iter().take_while(|(at_ms, _)| is_past(*at_ms)) {
            let producer = &self.by_name[name];
            let past = producer.messages().take_while(|(_, id)| is_past(id.ms)).count();
            producers -= usize::from(past == producer.arrivals.len());
            messages -= past;
        }
        (producers, messages)
    }

    /// When the oldest message's time is up.
    pub fn next_expiry_ms(&self) -> Option<u64> {
        self.by_age.iter().next().map(|&(at_ms, _)| self.window.end_ms(at_ms))
    }

    pub(super) fn memory_usage(&self) -> usize {
        const INDEX_BYTES: usize = 2 * size_of::<(u64, Name)>();
        let each = self.by_name.iter().map(|(name, of)| name_bytes(name) + of.memory_usage());
        size_of::<Self>()
            + self.by_name.len() * INDEX_BYTES
            + estimate_sum(self.by_name.len(), each)
    }

    pub(super) fn unshare(&mut self) {
        self.by_name.values_mut().for_each(Shared::unshare);
        self.by_age.unshare();
    }

    pub(super) fn undo(&mut self, step: Step) {
        match step {
            Step::Totals(old) => self.totals = old,
            Step::Inserted { producer, index } => _ = self.remove(&producer, index),
            Step::Removed { producer, index, message, id } => {
                self.insert(&producer, index, message, id)
            }
        }
    }

    fn insert(&mut self, producer: &Name, index: usize, message: Name, id: StreamId) {
        if !self.by_name.contains_key(producer) {
            self.by_name.insert(producer.clone(), Shared::default());
        }
        self.messages += 1;
        self.change(producer, |producer| {
            producer.ids.insert(message.clone(), id);
            producer.arrivals.insert(index, message);
        });
    }

    fn remove(&mut self, producer: &Name, index: usize) -> (Name, StreamId) {
        self.messages -= 1;
        self.change(producer, |Producer { ids, arrivals }| {
            let message = arrivals.remove(index).expect("the message is there");
            let removed = ids.remove_entry(&message).expect("every message has an ID");
            if arrivals.len() < arrivals.capacity() / 8 {
                arrivals.shrink_to_fit();
                ids.shrink_to_fit();
            }
            removed
        })
    }

    /// Changes a producer's messages, and keeps its place by age.
    fn change<T>(&mut self, name: &Name, change: impl FnOnce(&mut Producer) -> T) -> T {
        let producer = &mut **self.by_name.get_mut(name).expect("the producer is there");
        let (old_ms, result) = (producer.oldest_ms(), change(producer));
        let new_ms = producer.oldest_ms();
        if new_ms != old_ms {
            old_ms.inspect(|&at_ms| self.by_age.remove(&(at_ms, name.clone())));
            match new_ms {
                Some(at_ms) => self.by_age.insert((at_ms, name.clone())),
                None => _ = self.by_name.remove(name),
            }
        }
        result
    }
}

/// Not the messages, which are soon forgotten.
impl Relocate for Producers {
    fn relocate(&mut self, sweep: &mut Sweep) {
        self.by_name.relocate_with(sweep, |producer, sweep| _ = producer.relocate_box(sweep));
        self.by_age.relocate(sweep);
    }
}

/// The inverse of a change.
pub(in crate::value) enum Step {
    Totals(Totals),
    Inserted { producer: Name, index: usize },
    Removed { producer: Name, index: usize, message: Name, id: StreamId },
}

impl Stream {
    /// What is remembered of producers, once the stream has had one or has been given a window.
    pub fn producers(&self) -> Option<&Producers> {
        self.producers.as_deref()
    }

    /// The stream's window, unless it was loaded without one.
    pub fn window(&self) -> Option<Window> {
        self.producers().map(Producers::window).or(self.first_window)
    }

    /// Gives a new stream the window that it will have if it ever gets a producer.
    pub fn start_with_window(&mut self, window: Window) {
        self.first_window = Some(window);
    }

    /// For a stream from a format in which every stream has producers, whether it used them or not.
    pub fn drop_unused_producers(&mut self) {
        let is_unused = |all: &mut Box<Producers>| {
            (all.window, all.totals, all.messages) == (Window::DEFAULT, Totals::default(), 0)
        };
        self.producers.take_if(is_unused);
    }

    pub fn edit_producers(&mut self) -> Option<ProducersEdit<'_>> {
        Some(ProducersEdit {
            producers: self.producers.as_mut()?,
            recorder: &mut self.log.recorder,
        })
    }

    /// Has the stream remember messages within `window`. If that is a change, it starts afresh.
    pub fn set_window(&mut self, window: Window) -> ProducersEdit<'_> {
        if self.producers().is_none_or(|old| old.window != window) {
            let totals = self.producers().map(Producers::totals).unwrap_or_default();
            let old = self.producers.replace(Producers::new(window, totals).into());
            self.recorder().note(|_| super::Step::ProducersReplaced(old));
        }
        self.edit_producers().expect("they were just made")
    }
}

/// A stream's producers for changing. This is the only way, so that its recorder misses nothing.
pub struct ProducersEdit<'a> {
    producers: &'a mut Producers,
    recorder: &'a mut Recorder,
}

impl ProducersEdit<'_> {
    /// Notes that a message became the entry `id`, in place of whatever it became before.
    pub fn remember(&mut self, producer: &[u8], message: &[u8], id: StreamId) {
        let known = self.by_name.get_key_value(producer);
        let producer = known.map_or_else(|| producer.into(), |(name, _)| name.clone());
        let mut index = known.map_or(0, |(_, known)| known.arrivals.len());
        let displaced = match known {
            Some((_, known)) if known.ids.contains_key(message) => {
                known.arrivals.iter().position(|name| **name == *message)
            }
            _ => (index == self.window.messages as usize).then_some(0),
        };
        if let Some(displaced) = displaced {
            self.forget(producer.clone(), displaced);
            index -= 1;
        }
        self.producers.insert(&producer, index, message.into(), id);
        self.note(Step::Inserted { producer, index });
        self.set_totals(Totals { added: self.totals.added.saturating_add(1), ..self.totals });
    }

    pub fn count_duplicate(&mut self) {
        let duplicates = self.totals.duplicates.saturating_add(1);
        self.set_totals(Totals { duplicates, ..self.totals });
    }

    pub fn set_totals(&mut self, totals: Totals) {
        let old = mem::replace(&mut self.producers.totals, totals);
        self.note(Step::Totals(old));
    }

    /// Removes up to `most` of the messages that are past their time.
    pub fn forget_expired(&mut self, now_ms: u64, most: usize) {
        for _ in 0..most {
            let oldest = self.by_age.iter().next();
            match oldest.filter(|(at_ms, _)| self.window.is_over(*at_ms, now_ms)) {
                Some((_, producer)) => self.forget(producer.clone(), 0),
                None => break,
            }
        }
    }

    /// No rollback takes this back, as it does not take back the plan itself.
    pub fn plan_sweep(&mut self, at_ms: u64) {
        self.producers.sweep_at_ms = at_ms;
    }

    fn forget(&mut self, producer: Name, index: usize) {
        let (message, id) = self.producers.remove(&producer, index);
        self.note(Step::Removed { producer, index, message, id });
    }

    fn note(&mut self, step: Step) {
        self.recorder.note(|_| super::Step::Producers(step));
    }
}

impl Deref for ProducersEdit<'_> {
    type Target = Producers;

    fn deref(&self) -> &Producers {
        self.producers
    }
}
