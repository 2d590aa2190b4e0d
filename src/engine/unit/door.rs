//! The one door to the keys.
//!
//! Every lookup passes [`Ctx::find`], which expires the key and counts the use. Every change is
//! shown to the [undo log](super::undo), and followed by [`Ctx::after_change`], which feeds WATCH,
//! tracking, keyspace events, blocked clients and the journal. A command has no other way to reach
//! a key, so it cannot forget any of them.

use super::{Ctx, Event, FIELDS_PER_STEP};
use crate::engine::command::{Access, Command, Flags};
use crate::engine::observe::{Count, Counter};
use crate::engine::session::Author;
use crate::keyspace::{Db, Entry, Router, ShardId, slot_of};
use crate::protocol::{Args, Error, Result};
use crate::structures::table::{HashCode, Slot};
use crate::value::{Typed, Value};

/// What a new value does to its key's expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Clear,
    Keep,
    AtMs(u64),
}

/// Where a key is, or would be, in the selected database.
#[derive(Clone, Copy)]
pub(in crate::engine) struct Place {
    pub shard: ShardId,
    pub hash: HashCode,
    pub slot: Option<Slot>,
}

/// What routing worked out about a key, so that the command need not do it again.
#[derive(Clone, Copy)]
pub(in crate::engine) struct RoutedKey {
    /// The key is known by where its bytes are, which holds for as long as its request is borrowed.
    address_and_len: (usize, usize),
    pub shard: ShardId,
    pub hash: HashCode,
}

impl RoutedKey {
    #[inline]
    pub fn new(key: &[u8], shard: ShardId) -> Self {
        Self { address_and_len: (key.as_ptr().addr(), key.len()), shard, hash: HashCode::of(key) }
    }

    /// Also returns the key's slot.
    #[inline(always)]
    pub fn route(router: Router, key: &[u8]) -> (Self, u16) {
        let slot = slot_of(key);
        (Self::new(key, router.shard_of_slot(slot)), slot)
    }

    #[inline]
    fn is(&self, key: &[u8]) -> bool {
        self.address_and_len == (key.as_ptr().addr(), key.len())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A look that does not count as a use of the key.
    Inspect,
    Read,
    Write,
}

impl Ctx<'_> {
    /// The value at `key`, if it has the type `T`.
    #[inline]
    pub fn get<T: Typed>(&mut self, key: &[u8]) -> Result<Option<T::Borrowed<'_>>> {
        self.entry(key).map(view_as::<T>).transpose()
    }

    /// The values at several keys at once. All must have the type `T`, or be missing.
    pub fn get_all<T: Typed>(&mut self, keys: Args) -> Result<Vec<Option<T::Borrowed<'_>>>> {
        keys.iter().try_for_each(|key| self.get::<T>(key).map(drop))?;
        keys.iter().map(|key| self.peek(key).map(view_as::<T>).transpose()).collect()
    }

    /// The entry at `key`, whatever its type.
    pub fn entry(&mut self, key: &[u8]) -> Option<&Entry> {
        self.look_up(key, Purpose::Read)
    }

    /// Like [`Ctx::entry`], for commands such as EXISTS and TTL that do not count as a use.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        self.look_up(key, Purpose::Inspect)
    }

    /// Counts a hit or a miss. A command that reads and writes one key must do this itself.
    #[inline(always)]
    pub fn count_lookup(&mut self, key: &[u8], is_hit: bool) {
        self.count(Count::Of(
            if is_hit { Counter::KeyspaceHits } else { Counter::KeyspaceMisses },
            1,
        ));
        if !is_hit {
            self.notify(key, Event::KEY_MISS);
        }
    }

    /// Applies any expiry that is due at `key`, and tells whether the key is left. It counts as
    /// neither a use nor a lookup, so it suits keys that came straight from [`Ctx::db`].
    pub fn survives_expiry(&mut self, key: &[u8]) -> bool {
        self.find(key, Purpose::Inspect).slot.is_some()
    }

    /// A look with no side effect at all, so that several can be held together.
    /// Look each key up in the ordinary way first.
    pub fn peek(&self, key: &[u8]) -> Option<&Entry> {
        let is_there = |entry: &&Entry| {
            !entry.is_due(self.now_ms) || self.is_replaying() || entry.as_of(self.now_ms).is_some()
        };
        self.db(self.shard_of(key)).get(key).filter(is_there)
    }

    /// Whether an entry that came straight from [`Ctx::db`] must be treated as gone.
    #[inline]
    pub fn is_expired(&self, entry: &Entry) -> bool {
        entry.is_expired(self.now_ms) && !self.is_replaying()
    }

    /// Whether a new expiry of `at_ms` should delete its key or field at once. It never should
    /// in a replay, where later commands may rely on the key, and a deletion follows if it is due.
    pub fn has_passed(&self, at_ms: i64) -> bool {
        at_ms <= self.now_ms as i64 && !self.is_replaying()
    }

    /// A held shard's part of the selected database, expired keys included.
    #[inline]
    pub fn db(&self, shard: ShardId) -> &Db {
        &self.shards.get(shard).keyspace.dbs()[self.session.db]
    }

    /// Stores a string over whatever is at `key`. It does not allocate if the old one was as long.
    pub fn set_string(&mut self, key: &[u8], bytes: &[u8], expiry: Expiry, event: Event) {
        let place = self.find_inline(key, Purpose::Write);
        self.write_string(place, key, bytes, expiry, event);
    }

    /// Like [`Ctx::set_string`], for a string that depends on the old entry, in one lookup.
    /// If `decide` gives none, nothing changes. Returns what it gave.
    #[inline]
    pub fn update_string<B: AsRef<[u8]>>(
        &mut self,
        key: &[u8],
        expiry: Expiry,
        event: Event,
        decide: impl FnOnce(Option<&Entry>) -> Result<Option<B>>,
    ) -> Result<Option<B>> {
        let place = self.find(key, Purpose::Write);
        let new = decide(place.slot.map(|slot| &self.db(place.shard)[slot]))?;
        Ok(new.inspect(|bytes| self.write_string(place, key, bytes.as_ref(), expiry, event)))
    }

    #[inline(always)]
    fn write_string(
        &mut self,
        place: Place,
        key: &[u8],
        bytes: &[u8],
        expiry: Expiry,
        event: Event,
    ) {
        // The undo log takes the old entry as it is, which is cheaper than a copy.
        let reusable = place.slot.filter(|_| !self.must_record(place, key));
        let expires_at_ms = match expiry {
            Expiry::Clear => None,
            Expiry::Keep => place.slot.and_then(|slot| self.db(place.shard)[slot].expires_at_ms()),
            Expiry::AtMs(at_ms) => Some(at_ms),
        };
        let db = match expires_at_ms {
            Some(_) => self.db_mut(place.shard),
            None => self.db_in_place(place.shard),
        };
        match reusable {
            Some(slot) if db.try_overwrite(place.hash, slot, bytes, expires_at_ms) => {}
            _ => _ = self.install(place, key, self.session.string_entry(key, bytes, expires_at_ms)),
        }
        self.after_change(place.shard, key, event);
    }

    /// Stores a command's result over whatever is at `key`. An empty collection deletes the key.
    pub fn store(&mut self, key: &[u8], value: Value, event: Event) {
        if value.is_exhausted() {
            self.delete(key, Event::DEL);
        } else {
            let place = self.find(key, Purpose::Write);
            self.install(place, key, Entry::new(key, value, None));
            self.after_change(place.shard, key, event);
        }
    }

    /// Stores an entry, with its expiry and its usage, over whatever is at its key, as a new key.
    pub fn put(&mut self, entry: Entry, event: Event) {
        let key = entry.key().to_vec();
        self.put_as(&key, entry, event);
    }

    /// Moves the entry at `key` over whatever is at `new_key` in `new_db`, which is another place.
    /// The events are for the two ends. Returns whether `key` was there.
    pub fn relocate(
        &mut self,
        key: &[u8],
        (new_db, new_key): (usize, &[u8]),
        [left, arrived]: [Event; 2],
    ) -> bool {
        let from = self.find(key, Purpose::Write);
        let Some(slot) = from.slot else { return false };
        let entry = self.db_mut(from.shard).remove(from.hash, slot).with_key(new_key);
        self.after_change(from.shard, key, left);
        let to = self.in_db(new_db, |ctx| ctx.put_as(new_key, entry, arrived));
        if let Some(log) = &mut self.undo {
            log.add_move([(self.session.db, from, key), (new_db, to, new_key)]);
        }
        true
    }

    fn put_as(&mut self, key: &[u8], entry: Entry, event: Event) -> Place {
        let (place, usage) = (self.find(key, Purpose::Write), entry.usage());
        let slot = self.install(place, key, entry);
        if place.slot.is_some() {
            self.notify(key, Event::NEW);
        }
        self.db_mut(place.shard).set_usage(slot, usage);
        self.after_change(place.shard, key, event);
        place
    }

    /// Removes `key`, freeing it off the shard if `lazily` is set. Returns whether it was there.
    pub fn remove(&mut self, key: &[u8], event: Event, lazily: bool) -> bool {
        let place = self.find(key, Purpose::Write);
        let Some(slot) = place.slot else { return false };
        self.uninstall(place, slot, lazily);
        self.after_change(place.shard, key, event);
        true
    }

    /// Removes `key` as the side effect of a command. Returns whether it was there.
    pub fn delete(&mut self, key: &[u8], event: Event) -> bool {
        self.remove(key, event, self.config().lazyfree_lazy_server_del)
    }

    /// Sets or clears the expiry of `key`. Returns whether the key is there.
    pub fn set_expiry(&mut self, key: &[u8], expires_at_ms: Option<u64>, event: Event) -> bool {
        let place = self.find(key, Purpose::Write);
        let Some(slot) = place.slot else { return false };
        self.record_expiry(place, slot, key);
        self.db_mut(place.shard).set_expiry(place.hash, slot, expires_at_ms);
        self.after_change(place.shard, key, event);
        true
    }

    /// Frees an entry; off the shard, if `lazily` is set and that is worth the trouble.
    #[inline]
    pub(super) fn dispose(&self, entry: Entry, lazily: bool) {
        const WORTHWHILE_ELEMENTS: usize = 64;
        if lazily && entry.view().element_count() > WORTHWHILE_ELEMENTS {
            self.engine.reclaimer.free(entry, 1);
        }
    }

    #[inline(always)]
    fn look_up(&mut self, key: &[u8], purpose: Purpose) -> Option<&Entry> {
        let place = self.find_inline(key, purpose);
        // What a write looks up counts only if it has sources, as SUNIONSTORE has.
        let counts = |command: &Command| {
            command.flags.contains(Flags::READONLY)
                || (purpose == Purpose::Read
                    && command.keys.iter().any(|keys| keys.access == Access::READ))
        };
        if self.call.command.is_some_and(counts) {
            self.count_lookup(key, place.slot.is_some());
        }
        let slot = place.slot?;
        Some(match &self.stand_in {
            Some(stand_in) => stand_in,
            None => &self.db(place.shard)[slot],
        })
    }

    #[inline(never)]
    fn route(&self, key: &[u8]) -> (ShardId, HashCode) {
        (self.shard_of(key), HashCode::of(key))
    }

    #[inline(never)]
    pub(super) fn find(&mut self, key: &[u8], purpose: Purpose) -> Place {
        self.find_inline(key, purpose)
    }

    /// For the most common reads and writes, to which a call would add a tenth.
    #[inline(always)]
    fn find_inline(&mut self, key: &[u8], purpose: Purpose) -> Place {
        let (shard, hash) = match &self.routed_key {
            Some(routed) if routed.is(key) => (routed.shard, routed.hash),
            _ => self.route(key),
        };
        self.stand_in = None;
        if purpose == Purpose::Write {
            self.name_writer(shard);
        }
        let found = self.db(shard).search(hash, key);
        let mut place = Place { shard, hash, slot: found.map(|(slot, _)| slot) };
        let Some((_, entry)) = found else { return place };
        let usage = entry.usage();
        if entry.is_due(self.now_ms) && !self.is_replaying() {
            place.slot = self.expire_on_access(place, key, purpose);
        }
        // Usage seldom changes, and a line that is only read can stay in the caches of all cores.
        if let Some(slot) = place.slot
            && purpose != Purpose::Inspect
            && !self.session.no_touch
            && let touched = self.usage_clock().touched(usage)
            && touched != usage
        {
            self.db_in_place(shard).set_usage(slot, touched);
        }
        place
    }

    /// Removes whatever has expired at `place`, or else hides it. Returns what is left.
    #[cold]
    fn expire_on_access(&mut self, place: Place, key: &[u8], purpose: Purpose) -> Option<Slot> {
        let is_write = purpose == Purpose::Write
            || self.call.command.is_some_and(|command| command.flags.contains(Flags::WRITE));
        if is_write {
            // What a write reads, it must read as a replica will. An edit sees to its own fields.
            let max_fields = if purpose == Purpose::Read { usize::MAX } else { FIELDS_PER_STEP };
            return self.remove_expired(place, key, max_fields);
        }
        let may_remove = self.engine.conditions().allows_removal();
        let slot =
            if may_remove { self.remove_expired(place, key, FIELDS_PER_STEP) } else { place.slot }?;
        let entry = &self.db(place.shard)[slot];
        if entry.is_due(self.now_ms) {
            self.stand_in = Some(entry.as_of(self.now_ms)?);
        }
        Some(slot)
    }

    /// Puts `entry` at `place`, whose key it must have. It inherits the old entry's usage.
    #[inline]
    pub(super) fn install(&mut self, place: Place, key: &[u8], mut entry: Entry) -> Slot {
        let fresh = self.usage_clock().fresh();
        let db = self.db_mut(place.shard);
        entry.set_usage(place.slot.map_or(fresh, |slot| db[slot].usage()));
        let Some(slot) = place.slot else {
            let slot = db.insert(place.hash, entry);
            self.record_creation(place, key);
            self.notify(key, Event::NEW);
            return slot;
        };
        let old = db.replace(place.hash, slot, entry);
        self.retire(place, old, self.config().lazyfree_lazy_server_del);
        slot
    }

    #[inline]
    pub(super) fn uninstall(&mut self, place: Place, slot: Slot, lazily: bool) {
        let old = self.db_mut(place.shard).remove(place.hash, slot);
        self.retire(place, old, lazily);
    }

    /// A held shard's part of the selected database, whose counts are about to change.
    #[inline]
    pub(in crate::engine) fn db_mut(&mut self, shard: ShardId) -> &mut Db {
        self.altered.add(shard, self.session.db);
        self.db_in_place(shard)
    }

    /// For a change that adds or removes no key and no deadline, and so leaves the tallies true.
    #[inline]
    pub(super) fn db_in_place(&mut self, shard: ShardId) -> &mut Db {
        &mut self.shards.get_mut(shard).keyspace.dbs_mut()[self.session.db]
    }

    /// Comes after every change that a command makes to a key.
    #[inline]
    pub(super) fn after_change(&mut self, shard: ShardId, key: &[u8], event: Event) {
        self.mark_changed();
        self.announce_change(shard, key, event, Author::Client);
    }
}

#[inline]
fn view_as<T: Typed>(entry: &Entry) -> Result<T::Borrowed<'_>> {
    T::from_view(entry.view()).ok_or(Error::WRONG_TYPE)
}
