//! A string that has an allocation of its own, because it is long or is changed in place.
//!
//! It reads as a slice. A change says which bytes it is about, so that only those are recorded
//! or saved for a [`Loan`].

use std::ops::{Deref, Range};

use super::loan::{Lender, Loan};
use super::trail::{Recorder, Span, Trail};
use crate::structures::shared::Shared;

/// Up to this length, one copy of a string costs about as much as one step.
const MAX_COMPACT_BYTES: usize = 256;

#[derive(Default)]
pub struct Str {
    bytes: Shared<Vec<u8>>,
    /// Few strings ever have any.
    observers: Option<Box<Observers>>,
}

/// Who must hear of a change before it is made.
#[derive(Clone, Default)]
struct Observers {
    recorder: Recorder,
    lender: Lender,
}

pub(super) enum Step {
    Grown { from_len: usize },
    Overwritten { at: usize, old: Span },
    Rewritten { old: Span },
}

impl Str {
    /// A string that is these very bytes, not a copy.
    pub fn sharing(bytes: &Shared<Vec<u8>>) -> Self {
        Self { bytes: bytes.clone(), observers: None }
    }

    /// The bytes, for a reply that is sent from where they are.
    pub fn as_shared(&self) -> &Shared<Vec<u8>> {
        &self.bytes
    }

    pub fn append(&mut self, suffix: &[u8]) {
        self.grow(self.len() + suffix.len(), |bytes| bytes.extend_from_slice(suffix));
    }

    /// Lengthens the string to at least `len` with zero bytes.
    #[inline]
    pub fn pad(&mut self, len: usize) {
        if len > self.len() {
            self.grow(len, |bytes| bytes.resize(len, 0));
        }
    }

    /// Lets `change` have the bytes in `range`.
    #[inline]
    pub fn change(&mut self, range: Range<usize>, change: impl FnOnce(&mut [u8])) {
        let at = range.start;
        self.note(|trail, bytes| Step::Overwritten { at, old: trail.keep(&bytes[range.clone()]) });
        self.write(range.clone(), |bytes| change(&mut bytes[range]));
    }

    /// All the bytes, for a change that may move any of them.
    pub fn whole_mut(&mut self) -> &mut Vec<u8> {
        self.note(|trail, bytes| Step::Rewritten { old: trail.keep(bytes) });
        &mut self.bytes
    }

    /// The string as it is now, for reading on another thread. Unlike a clone, it does not make
    /// the next change copy the whole string.
    pub fn lend(&mut self) -> Loan {
        let (loan, lender) = Loan::of(&self.bytes);
        self.observers.get_or_insert_default().lender = lender;
        loan
    }

    pub fn memory_usage(&self) -> usize {
        Shared::<Vec<u8>>::BYTES + self.bytes.capacity()
    }

    pub(super) fn unshare(&mut self) {
        self.bytes.unshare();
    }

    pub(super) fn is_compact(&self) -> bool {
        self.len() <= MAX_COMPACT_BYTES
    }

    pub(super) fn recorder(&mut self) -> &mut Recorder {
        &mut self.observers.get_or_insert_default().recorder
    }

    pub(super) fn undo(&mut self, step: Step, texts: &[u8]) {
        match step {
            Step::Grown { from_len } => self.write(0..0, |bytes| {
                bytes.truncate(from_len);
                if bytes.capacity() > 2 * from_len {
                    bytes.shrink_to_fit();
                }
            }),
            Step::Overwritten { at, old } => {
                self.change(at..at + old.len(), |bytes| bytes.copy_from_slice(&texts[old]));
            }
            Step::Rewritten { old } => *self = texts[old].to_vec().into(),
        }
    }

    /// Makes room for `len` bytes, and lets `fill` add them. Growth by a quarter keeps appends
    /// amortised, and wastes less than a `Vec`'s doubling.
    fn grow(&mut self, len: usize, fill: impl FnOnce(&mut Vec<u8>)) {
        self.note(|_, bytes| Step::Grown { from_len: bytes.len() });
        self.write(0..0, |bytes| {
            if len > bytes.capacity() {
                bytes.reserve_exact((len - bytes.len()).max(bytes.len() / 4));
            }
            fill(bytes);
        });
    }

    #[inline]
    fn note(&mut self, step: impl FnOnce(&mut Trail, &[u8]) -> Step) {
        if let Some(observers) = &mut self.observers {
            observers.recorder.note(|trail| step(trail, &self.bytes));
        }
    }

    #[inline]
    fn write(&mut self, overwritten: Range<usize>, write: impl FnOnce(&mut Vec<u8>)) {
        match &self.observers {
            Some(observers) => observers.lender.change(&mut self.bytes, overwritten, write),
            None => write(&mut self.bytes),
        }
    }
}

/// The clone takes part in a loan, since a key that is renamed carries on with a clone.
impl Clone for Str {
    fn clone(&self) -> Self {
        let observers = self.observers.as_ref().filter(|observers| observers.lender.is_lending());
        Self { bytes: self.bytes.clone(), observers: observers.cloned() }
    }
}

impl From<Vec<u8>> for Str {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes: bytes.into(), observers: None }
    }
}

impl Deref for Str {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}
