//! A string that has an allocation of its own, because it is long or is changed in place.
//!
//! It reads as a slice. A change says which bytes it is about, so that only those are recorded.

use std::ops::{Deref, Range};

use super::trail::{Recorder, Span};
use crate::structures::shared::Shared;

/// Up to this length, one copy of a string costs about as much as one step.
const MAX_COMPACT_BYTES: usize = 256;

#[derive(Clone, Default)]
pub struct Str {
    bytes: Shared<Vec<u8>>,
    recorder: Recorder,
}

pub(super) enum Step {
    Grown { from_len: usize },
    Overwritten { at: usize, old: Span },
    Rewritten { old: Span },
}

impl Str {
    /// A string that is these very bytes, not a copy.
    pub fn sharing(bytes: &Shared<Vec<u8>>) -> Self {
        Self { bytes: bytes.clone(), recorder: Recorder::default() }
    }

    /// The bytes, for a reply that is sent from where they are.
    pub fn as_shared(&self) -> &Shared<Vec<u8>> {
        &self.bytes
    }

    pub fn append(&mut self, suffix: &[u8]) {
        self.make_room(self.len() + suffix.len()).extend_from_slice(suffix);
    }

    /// Lengthens the string to at least `len` with zero bytes.
    #[inline]
    pub fn pad(&mut self, len: usize) {
        if len > self.len() {
            self.make_room(len).resize(len, 0);
        }
    }

    /// Some of the bytes, for changing.
    #[inline]
    pub fn range_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        let (at, bytes) = (range.start, &mut self.bytes[range]);
        self.recorder.note(|trail| Step::Overwritten { at, old: trail.keep(bytes) });
        bytes
    }

    /// All the bytes, for a change that may move any of them.
    pub fn whole_mut(&mut self) -> &mut Vec<u8> {
        self.recorder.note(|trail| Step::Rewritten { old: trail.keep(&self.bytes) });
        &mut self.bytes
    }

    pub fn memory_usage(&self) -> usize {
        Shared::<Vec<u8>>::BYTES + self.bytes.capacity()
    }

    pub(super) fn is_shared(&self) -> bool {
        self.bytes.is_shared()
    }

    pub(super) fn unshare(&mut self) {
        self.bytes.unshare();
    }

    pub(super) fn is_compact(&self) -> bool {
        self.len() <= MAX_COMPACT_BYTES
    }

    pub(super) fn recorder(&mut self) -> &mut Recorder {
        &mut self.recorder
    }

    pub(super) fn undo(&mut self, step: Step, texts: &[u8]) {
        match step {
            Step::Grown { from_len } => {
                self.bytes.truncate(from_len);
                if self.bytes.capacity() > 2 * from_len {
                    self.bytes.shrink_to_fit();
                }
            }
            Step::Overwritten { at, old } => {
                self.range_mut(at..at + old.len()).copy_from_slice(&texts[old]);
            }
            Step::Rewritten { old } => *self = texts[old].to_vec().into(),
        }
    }

    /// Makes room for `len` bytes. Growth by a quarter keeps appends amortised, and wastes less
    /// than a `Vec`'s doubling.
    fn make_room(&mut self, len: usize) -> &mut Vec<u8> {
        let bytes = &mut *self.bytes;
        self.recorder.note(|_| Step::Grown { from_len: bytes.len() });
        if len > bytes.capacity() {
            bytes.reserve_exact((len - bytes.len()).max(bytes.len() / 4));
        }
        bytes
    }
}

impl From<Vec<u8>> for Str {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes: bytes.into(), recorder: Recorder::default() }
    }
}

impl Deref for Str {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}
