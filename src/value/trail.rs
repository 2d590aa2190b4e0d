//! Taking back changes to a value, at the cost of those changes and not of the value.
//!
//! A value that is too large to copy has a [`Recorder`]. For the length of one edit it is lent a
//! [`Trail`], on which each change leaves the step that reverses it.
//!
//! - A value keeps its large form for as long as it records.
//! - Steps are undone last first, on a value whose contents are as those steps left them.

use std::ops::Range;

use super::{Value, hash, list, set, stream, string, zset};

/// The steps of any number of edits, to any number of values.
#[derive(Default)]
pub struct Trail {
    steps: Vec<Step>,
    /// The names and old contents that steps refer to, so that a step seldom allocates.
    texts: Vec<u8>,
    /// What the steps have taken over from their values.
    owned_bytes: usize,
}

/// Where some bytes lie among a trail's texts.
pub(super) type Span = Range<usize>;

/// A length that a trail has had.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Mark {
    steps: usize,
    texts: usize,
}

pub(super) enum Step {
    String(string::Step),
    List(list::Step),
    Set(set::Step),
    Hash(hash::Step),
    SortedSet(zset::Step),
    Stream(stream::Step),
}

impl Trail {
    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { steps: self.steps.len(), texts: self.texts.len() }
    }

    /// About how much memory has been recorded.
    #[inline]
    pub fn size_bytes(&self) -> usize {
        size_of_val(&self.steps[..]) + self.texts.len() + self.owned_bytes
    }

    /// Forgets every step, and keeps up to `spare_bytes` of each buffer for the next.
    #[inline]
    pub fn clear(&mut self, spare_bytes: usize) {
        self.steps.clear();
        self.steps.shrink_to(spare_bytes / size_of::<Step>());
        self.texts.clear();
        self.texts.shrink_to(spare_bytes);
        self.owned_bytes = 0;
    }

    /// Undoes the steps since `mark`, all of which `value` has recorded.
    pub fn undo(&mut self, mark: Mark, value: &mut Value) {
        let texts = &self.texts[..];
        for step in self.steps.drain(mark.steps..).rev() {
            match (step, &mut *value) {
                (Step::String(step), Value::String(string)) => string.undo(step, texts),
                (Step::List(step), Value::List(list)) => list.undo(step, texts),
                (Step::Set(step), Value::Set(set)) => set.undo(step, texts),
                (Step::Hash(step), Value::Hash(hash)) => hash.undo(step, texts),
                (Step::SortedSet(step), Value::SortedSet(zset)) => zset.undo(step, texts),
                (Step::Stream(step), Value::Stream(stream)) => stream.undo(step, texts),
                _ => unreachable!("a step is undone on the value that recorded it"),
            }
        }
        self.texts.truncate(mark.texts);
    }

    #[inline]
    pub(super) fn keep(&mut self, text: &[u8]) -> Span {
        let start = self.texts.len();
        self.texts.extend_from_slice(text);
        start..self.texts.len()
    }

    /// Counts memory that a step is about to take over.
    #[inline]
    pub(super) fn charge(&mut self, bytes: usize) {
        self.owned_bytes += bytes;
    }
}

/// A value's place for a trail. It is empty outside an edit, and in a clone.
#[derive(Default)]
pub(super) struct Recorder(Option<Box<Trail>>);

impl Recorder {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// Adds a step, which is only made if there is a trail.
    #[inline]
    pub fn note<S: Into<Step>>(&mut self, step: impl FnOnce(&mut Trail) -> S) {
        if let Some(trail) = &mut self.0 {
            let step = step(trail).into();
            trail.steps.push(step);
        }
    }
}

impl Clone for Recorder {
    fn clone(&self) -> Self {
        Self(None)
    }
}

macro_rules! steps {
    ($($variant:ident: $module:ident),*) => {$(
        impl From<$module::Step> for Step {
            #[inline]
            fn from(step: $module::Step) -> Self {
                Self::$variant(step)
            }
        }
    )*};
}

steps!(String: string, List: list, Set: set, Hash: hash, SortedSet: zset, Stream: stream);

impl Value {
    /// Whether the value is small enough to be copied whole, and so has no means to record.
    #[inline]
    pub fn is_compact(&self) -> bool {
        match self {
            Self::String(string) => string.is_compact(),
            Self::List(list) => list.is_compact(),
            Self::Set(set) => set.is_compact(),
            Self::Hash(hash) => hash.is_compact(),
            Self::SortedSet(zset) => zset.as_listpack().is_some(),
            Self::Stream(_) => false,
        }
    }

    /// Has a value that is not compact record its changes, until [`Value::stop_recording`].
    #[inline]
    pub fn record_on(&mut self, trail: Box<Trail>) {
        self.recorder().0 = Some(trail);
    }

    #[inline]
    pub fn stop_recording(&mut self) -> Box<Trail> {
        let trail = self.recorder().0.take().expect("the value is recording");
        if let Self::List(list) = self {
            list.pack_if_put_off();
        }
        trail
    }

    #[inline]
    fn recorder(&mut self) -> &mut Recorder {
        let recorder = match self {
            Self::String(string) => Some(string.recorder()),
            Self::List(list) => list.recorder(),
            Self::Set(set) => set.recorder(),
            Self::Hash(hash) => hash.recorder(),
            Self::SortedSet(zset) => zset.recorder(),
            Self::Stream(stream) => Some(stream.recorder()),
        };
        recorder.expect("the value is not compact")
    }
}
