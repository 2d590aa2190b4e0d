//! Changing a value in place.

use std::mem;
use std::ops::{Deref, DerefMut};

use super::door::{Place, Purpose};
use super::{Ctx, Event};
use crate::engine::session::Author;
use crate::keyspace::Entry;
use crate::protocol::{Args, Error, Result};
use crate::structures::table::Slot;
use crate::value::hash::Hash;
use crate::value::{Type, Typed};

/// Mutable access to the value at a key.
///
/// Only the command knows whether it really changed the value, so an edit ends with a verdict:
/// [`Edit::commit`] or one of its variants. It may be dropped without one only if it was never
/// borrowed mutably, or if the command fails having changed nothing.
///
/// A new key comes into being with the commit, and an emptied collection's key goes with it.
#[must_use = "an edit ends with a commit"]
pub struct Edit<'e, 'a, T: Typed> {
    ctx: &'e mut Ctx<'a>,
    key: &'e [u8],
    place: Place,
    /// The value, if the key does not exist yet. The box keeps an edit cheap to pass around.
    new: Option<Box<T>>,
    old_field_expiry_ms: Option<u64>,
    progress: Progress,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    /// The stored value has only been read, so the undo log knows nothing of it.
    Reading,
    Changing,
    /// It is changing, and has the undo log's trail.
    Recording,
}

impl<'a> Ctx<'a> {
    /// The value at `key` for changing, if there is one.
    #[inline]
    pub fn edit<'e, T: Typed>(&'e mut self, key: &'e [u8]) -> Result<Option<Edit<'e, 'a, T>>> {
        let place = self.find_whole::<T>(key);
        place.slot.map(|slot| self.open(key, place, slot)).transpose()
    }

    /// The value at `key` for changing, or else an empty one.
    #[inline]
    pub fn edit_or_create<'e, T: Typed>(&'e mut self, key: &'e [u8]) -> Result<Edit<'e, 'a, T>> {
        let place = self.find_whole::<T>(key);
        self.open_or_create(key, place)
    }

    /// Like [`Ctx::edit`], for a command that touches no field but those among `names`.
    /// Its cost does not depend on how many others have expired.
    #[inline]
    pub fn edit_fields<'e>(
        &'e mut self,
        key: &'e [u8],
        names: Args,
    ) -> Result<Option<Edit<'e, 'a, Hash>>> {
        let place = self.find_fields(key, Some(names));
        place.slot.map(|slot| self.open(key, place, slot)).transpose()
    }

    #[inline]
    pub fn edit_or_create_fields<'e>(
        &'e mut self,
        key: &'e [u8],
        names: Args,
    ) -> Result<Edit<'e, 'a, Hash>> {
        let place = self.find_fields(key, Some(names));
        self.open_or_create(key, place)
    }

    #[inline]
    fn find_whole<T: Typed>(&mut self, key: &[u8]) -> Place {
        match T::TYPE {
            Type::Hash => self.find_fields(key, None),
            _ => self.find(key, Purpose::Write),
        }
    }

    #[inline]
    fn open_or_create<'e, T: Typed>(
        &'e mut self,
        key: &'e [u8],
        place: Place,
    ) -> Result<Edit<'e, 'a, T>> {
        match place.slot {
            Some(slot) => self.open(key, place, slot),
            None => Ok(Edit {
                ctx: self,
                key,
                place,
                new: Some(Box::default()),
                old_field_expiry_ms: None,
                progress: Progress::Reading,
            }),
        }
    }

    #[inline(always)]
    pub(super) fn open<'e, T: Typed>(
        &'e mut self,
        key: &'e [u8],
        place: Place,
        slot: Slot,
    ) -> Result<Edit<'e, 'a, T>> {
        let entry = &self.db(place.shard)[slot];
        if entry.view().kind() != T::TYPE {
            return Err(Error::WRONG_TYPE);
        }
        let (old_field_expiry_ms, is_inline) =
            (entry.next_field_expiry_ms(), entry.value().is_none());
        if is_inline {
            self.db_mut(place.shard).value_mut(slot);
        }
        let progress = Progress::Reading;
        Ok(Edit { ctx: self, key, place, new: None, old_field_expiry_ms, progress })
    }
}

impl<T: Typed> Edit<'_, '_, T> {
    /// Whether the key does not exist yet.
    pub fn is_new(&self) -> bool {
        self.new.is_some()
    }

    /// The value changed, and this is the keyspace event for it.
    #[inline]
    pub fn commit(self, event: Event) {
        self.commit_all(&[event]);
    }

    #[inline]
    pub fn commit_if(self, has_changed: bool, event: Event) {
        if has_changed { self.commit(event) } else { self.unchanged() }
    }

    /// The value is as it was. A new key is not created.
    #[inline]
    pub fn unchanged(self) {
        self.ctx.call.has_unsettled_edit = false;
    }

    /// The value changed, with several events. With none, the change is journaled but nobody is
    /// told, not even WATCH: that is how Redis treats a consumer group's bookkeeping.
    #[inline]
    pub fn commit_all(mut self, events: &[Event]) {
        let (key, place) = (self.key, self.place);
        self.ctx.call.has_unsettled_edit = false;
        let is_exhausted = match self.new.take().map(|new| new.into_value()) {
            Some(value) if value.is_exhausted() => return,
            Some(value) => {
                self.ctx.install(place, key, Entry::new(key, value, None));
                false
            }
            None => self.settle_stored(),
        };
        let ctx = &mut *self.ctx;
        ctx.mark_changed();
        if let Some((&first, rest)) = events.split_first() {
            ctx.announce_change(place.shard, key, first, Author::Client);
            rest.iter().for_each(|&event| ctx.notify(key, event));
        }
        if is_exhausted {
            ctx.notify(key, Event::DEL);
        }
    }

    /// Ends a change that the server made on its own account, and of which the caller will tell.
    /// Returns whether the value was an emptied collection, whose key is now gone.
    pub(super) fn settle(mut self) -> bool {
        self.ctx.call.has_unsettled_edit = false;
        self.settle_stored()
    }

    /// Brings the database into line with a value that changed in place.
    #[inline]
    fn settle_stored(&mut self) -> bool {
        self.stop_recording();
        let (place, slot) = (self.place, self.place.slot.expect("an edit has a value"));
        let entry = &self.ctx.db(place.shard)[slot];
        let is_exhausted = entry.value().is_some_and(|value| value.is_exhausted());
        if entry.next_field_expiry_ms() != self.old_field_expiry_ms {
            self.ctx.db_mut(place.shard).reindex_fields(place.hash, slot, self.old_field_expiry_ms);
        }
        if is_exhausted {
            self.ctx.uninstall(place, slot, false);
        }
        is_exhausted
    }

    #[inline]
    fn stop_recording(&mut self) {
        if mem::replace(&mut self.progress, Progress::Reading) == Progress::Recording
            && let Some(slot) = self.place.slot
        {
            self.ctx.stop_recording(self.place.shard, slot);
        }
    }
}

impl<T: Typed> Drop for Edit<'_, '_, T> {
    #[inline]
    fn drop(&mut self) {
        self.stop_recording();
    }
}

impl<T: Typed> Deref for Edit<'_, '_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        let stored = || T::from_value(self.ctx.db(self.place.shard)[self.place.slot?].value()?);
        self.new.as_deref().or_else(stored).expect("the type was checked")
    }
}

impl<T: Typed> DerefMut for Edit<'_, '_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.ctx.call.has_unsettled_edit = true;
        let Some(slot) = self.place.slot else {
            return self.new.as_deref_mut().expect("an edit has a value");
        };
        if self.progress == Progress::Reading {
            let has_trail = self.ctx.record_value(self.place, slot, self.key);
            self.progress = if has_trail { Progress::Recording } else { Progress::Changing };
        }
        let value = self.ctx.db_in_place(self.place.shard).value_mut(slot);
        T::from_value_mut(value).expect("the type was checked")
    }
}
