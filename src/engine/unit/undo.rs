//! Undoing part of a unit, at the cost of what it changed.
//!
//! | Change | What the log keeps |
//! |---|---|
//! | A key is created, replaced or removed | The old entry itself, or that there was none |
//! | A compact value changes | A copy of its entry |
//! | A large value changes | The steps that reverse the change, on a [`Trail`] |
//! | A large value's expiry changes; a key is renamed or moved | The old expiry; the old name |
//! | A database is flushed or swapped | The old database; the two numbers |
//!
//! A key whose old entry is in the log is *covered*: its later changes need no record. That lasts
//! until the next savepoint, or until names come to mean other entries.
//!
//! Effects need no undoing, since they have not been released. They are cut back.

use std::cell::Cell;
use std::ops::Range;

use hashbrown::HashMap;

use super::Ctx;
use super::door::Place;
use crate::keyspace::{Db, Entry, ShardId};
use crate::structures::table::{HashCode, Slot};
use crate::value::{Mark, Trail, Value};

/// How much of each of its buffers a log keeps for the next unit.
const SPARE_BYTES: usize = 16 << 10;
/// A log smaller than this never prefers a copy of a large value to its steps.
const FIRST_REVIEW_BYTES: usize = 64 << 10;

thread_local! {
    /// An empty log, so that most units record without allocating.
    static SPARE: Cell<Option<Box<UndoLog>>> = const { Cell::new(None) };
}

struct Key {
    shard: ShardId,
    db: usize,
    hash: HashCode,
    /// Where it lies among the log's names.
    name: Range<usize>,
}

enum Undo {
    Entry { key: Key, old: Option<Entry>, frees_lazily: bool },
    Value { key: Key, since: Mark },
    Expiry { key: Key, old_ms: Option<u64> },
    Move { from: Key, to: Key },
    Db { shard: ShardId, db: usize, old: Box<Db>, frees_lazily: bool },
    Swap(usize, usize),
}

/// How much the unit had done when a rollback was begun.
struct Savepoint {
    steps: usize,
    names: usize,
    notices: usize,
    journal_records: usize,
    changes: u64,
}

pub(super) struct UndoLog {
    /// The innermost is last. A log that is in use has at least one.
    savepoints: Vec<Savepoint>,
    steps: Vec<Undo>,
    names: Vec<u8>,
    /// `None` while it is lent to a value.
    trail: Option<Box<Trail>>,
    /// By database and hash, a step that may cover a key. It is only a hint.
    covers: HashMap<(u32, u32), usize>,
    /// No earlier step covers anything.
    first_cover: usize,
    review_at_bytes: usize,
}

impl UndoLog {
    fn new() -> Box<Self> {
        Box::new(Self {
            savepoints: Vec::new(),
            steps: Vec::new(),
            names: Vec::new(),
            trail: Some(Box::default()),
            covers: HashMap::new(),
            first_cover: 0,
            review_at_bytes: FIRST_REVIEW_BYTES,
        })
    }

    pub fn add_swap(&mut self, first: usize, second: usize) {
        self.add_renaming(Undo::Swap(first, second));
    }

    pub fn add_db(&mut self, shard: ShardId, db: usize, old: Db, frees_lazily: bool) {
        self.add_renaming(Undo::Db { shard, db, old: Box::new(old), frees_lazily });
    }

    /// Notes that an entry has moved. Each end is a database, a place and a name.
    pub fn add_move(&mut self, ends: [(usize, Place, &[u8]); 2]) {
        let [from, to] = ends.map(|(db, place, name)| self.key(db, place, name));
        self.add_renaming(Undo::Move { from, to });
    }

    /// Adds a step after which the same names mean other entries.
    fn add_renaming(&mut self, step: Undo) {
        self.steps.push(step);
        self.first_cover = self.steps.len();
    }

    #[inline]
    fn add_entry(&mut self, key: Key, old: Option<Entry>, frees_lazily: bool) {
        self.covers.insert((key.db as u32, key.hash.0), self.steps.len());
        self.steps.push(Undo::Entry { key, old, frees_lazily });
    }

    #[inline]
    fn key(&mut self, db: usize, Place { shard, hash, .. }: Place, name: &[u8]) -> Key {
        let start = self.names.len();
        self.names.extend_from_slice(name);
        Key { shard, db, hash, name: start..self.names.len() }
    }

    #[inline]
    fn covers(&self, db: usize, hash: HashCode, name: &[u8]) -> bool {
        let index = self.covers.get(&(db as u32, hash.0)).filter(|&&at| at >= self.first_cover);
        matches!(
            index.and_then(|&index| self.steps.get(index)),
            Some(Undo::Entry { key, .. }) if key.db == db && self.names[key.name.clone()] == *name
        )
    }

    /// Whether to cover an entry with a copy. For a large value that pays once the log has
    /// outgrown it, so the log stops growing and the copies never cost much more than the log did.
    #[inline]
    fn prefers_copy_of(&mut self, entry: &Entry) -> bool {
        if entry.value().is_none_or(Value::is_compact) {
            return true;
        }
        let size_bytes =
            size_of_val(&self.steps[..]) + self.names.len() + self.trail().size_bytes();
        if size_bytes < self.review_at_bytes {
            return false;
        }
        let copy_bytes = entry.memory_usage();
        let pays = copy_bytes <= size_bytes;
        self.review_at_bytes += if pays { copy_bytes } else { size_bytes };
        pays
    }

    #[inline]
    fn trail(&mut self) -> &mut Trail {
        self.trail.as_mut().expect("no edit is under way")
    }

    /// Puts a log with no steps by for the thread's next unit.
    fn put_by(mut self: Box<Self>) {
        self.savepoints.clear();
        self.steps.shrink_to(SPARE_BYTES / size_of::<Undo>());
        self.names.clear();
        self.names.shrink_to(SPARE_BYTES);
        self.trail().clear(SPARE_BYTES);
        self.covers.clear();
        if self.covers.allocation_size() > SPARE_BYTES {
            self.covers = HashMap::new();
        }
        self.review_at_bytes = FIRST_REVIEW_BYTES;
        SPARE.set(Some(self));
    }
}

/// Savepoints. They nest, and each ends with [`Ctx::keep_changes`], [`Ctx::roll_back`] or the unit.
impl Ctx<'_> {
    /// Sets a savepoint, and records changes from here on.
    pub fn begin_rollback(&mut self) {
        let log = self.undo.get_or_insert_with(|| SPARE.take().unwrap_or_else(UndoLog::new));
        let effects = &self.session.effects;
        log.first_cover = log.steps.len();
        log.savepoints.push(Savepoint {
            steps: log.steps.len(),
            names: log.names.len(),
            notices: effects.notices.len(),
            journal_records: effects.journal.len(),
            changes: effects.changes,
        });
    }

    /// Drops the innermost savepoint. Its changes stand, unless an outer one is rolled back to.
    pub fn keep_changes(&mut self) {
        match &mut self.undo {
            Some(log) if log.savepoints.len() > 1 => _ = log.savepoints.pop(),
            _ => self.keep_all_changes(),
        }
    }

    /// Drops every savepoint, and frees what the changes displaced.
    pub(super) fn keep_all_changes(&mut self) {
        let Some(mut log) = self.undo.take() else { return };
        for step in log.steps.drain(..) {
            match step {
                Undo::Entry { old: Some(old), frees_lazily, .. } => self.dispose(old, frees_lazily),
                Undo::Db { shard, old, frees_lazily, .. } => {
                    self.retire_db(shard, *old, frees_lazily);
                }
                _ => {}
            }
        }
        log.put_by();
    }

    /// Undoes every change and effect since the innermost savepoint, and drops it.
    pub fn roll_back(&mut self) {
        let mut log = self.undo.take().expect("a rollback was begun");
        let savepoint = log.savepoints.pop().expect("a log in use has a savepoint");
        let effects = &mut self.session.effects;
        effects.notices.truncate(savepoint.notices);
        effects.journal.truncate(savepoint.journal_records);
        effects.changes = savepoint.changes;
        self.stand_in = None;
        let trail = log.trail.as_mut().expect("no edit is under way");
        for step in log.steps.drain(savepoint.steps..).rev() {
            self.undo(step, &log.names, trail);
        }
        log.names.truncate(savepoint.names);
        log.first_cover = savepoint.steps;
        if log.savepoints.is_empty() { log.put_by() } else { self.undo = Some(log) }
    }

    fn undo(&mut self, step: Undo, names: &[u8], trail: &mut Trail) {
        const THERE: &str = "later steps have been undone, so the key is there";
        match step {
            Undo::Entry { key, old, .. } => match (old, self.revisit(&key, names)) {
                (Some(entry), (db, _)) => _ = db.put(entry),
                (None, (db, Some(slot))) => _ = db.remove(key.hash, slot),
                (None, (_, None)) => {}
            },
            Undo::Value { key, since } => {
                let (db, slot) = self.revisit(&key, names);
                let slot = slot.expect(THERE);
                let field_expiry_ms = db[slot].next_field_expiry_ms();
                trail.undo(since, db.value_mut(slot));
                db.reindex_fields(key.hash, slot, field_expiry_ms);
            }
            Undo::Expiry { key, old_ms } => {
                let (db, slot) = self.revisit(&key, names);
                db.set_expiry(key.hash, slot.expect(THERE), old_ms);
            }
            Undo::Move { from, to } => {
                let (db, slot) = self.revisit(&to, names);
                let entry = db.remove(to.hash, slot.expect(THERE));
                self.revisit(&from, names).0.put(entry.with_key(&names[from.name]));
            }
            Undo::Db { shard, db, old, .. } => self.keyspace_mut(shard).dbs_mut()[db] = *old,
            Undo::Swap(first, second) => {
                for shard in self.engine.router.all().iter() {
                    self.keyspace_mut(shard).dbs_mut().swap(first, second);
                }
            }
        }
    }

    fn revisit(&mut self, key: &Key, names: &[u8]) -> (&mut Db, Option<Slot>) {
        let db = &mut self.keyspace_mut(key.shard).dbs_mut()[key.db];
        let slot = db.locate(key.hash, &names[key.name.clone()]);
        (db, slot)
    }
}

/// Recording. The door calls one of these for each change, and they do nothing without a log.
impl Ctx<'_> {
    /// Whether a change to `name` must be recorded.
    #[inline]
    pub(super) fn must_record(&self, place: Place, name: &[u8]) -> bool {
        self.undo.as_ref().is_some_and(|log| !log.covers(self.session.db, place.hash, name))
    }

    /// Notes that there was no key called `name`.
    #[inline]
    pub(super) fn record_creation(&mut self, place: Place, name: &[u8]) {
        if let Some((log, key)) = self.log_for(place, name) {
            log.add_entry(key, None, false);
        }
    }

    /// Takes an entry that has left `place`, and frees it now or when the change is kept.
    #[inline]
    pub(super) fn retire(&mut self, place: Place, old: Entry, lazily: bool) {
        match self.log_for(place, old.key()) {
            Some((log, key)) => log.add_entry(key, Some(old), lazily),
            None => self.dispose(old, lazily),
        }
    }

    /// Comes before the expiry at `slot` changes.
    #[inline]
    pub(super) fn record_expiry(&mut self, place: Place, slot: Slot, name: &[u8]) {
        if self.undo.is_some()
            && let Some(key) = self.cover_if_cheap(place, slot, name)
        {
            let old_ms = self.db(place.shard)[slot].expires_at_ms();
            self.log().steps.push(Undo::Expiry { key, old_ms });
        }
    }

    /// Comes before the value at `slot` changes. Returns whether the value has been lent the
    /// trail, in which case [`Ctx::stop_recording`] must come before anything else.
    #[inline]
    pub(super) fn record_value(&mut self, place: Place, slot: Slot, name: &[u8]) -> bool {
        if self.undo.is_none() {
            return false;
        }
        let Some(key) = self.cover_if_cheap(place, slot, name) else { return false };
        let log = self.log();
        let trail = log.trail.take().expect("one edit at a time");
        log.steps.push(Undo::Value { key, since: trail.mark() });
        self.db_in_place(place.shard).value_mut(slot).record_on(trail);
        true
    }

    pub(super) fn stop_recording(&mut self, shard: ShardId, slot: Slot) {
        let trail = self.db_in_place(shard).value_mut(slot).stop_recording();
        let log = self.log();
        if let Some(Undo::Value { key, since }) = log.steps.last()
            && *since == trail.mark()
        {
            log.names.truncate(key.name.start);
            log.steps.pop();
        }
        log.trail = Some(trail);
    }

    /// Returns the key for a step, unless the entry is covered or is better copied.
    fn cover_if_cheap(&mut self, place: Place, slot: Slot, name: &[u8]) -> Option<Key> {
        let (_, key) = self.log_for(place, name)?;
        let entry = &self.shards.get(place.shard).keyspace.dbs()[key.db][slot];
        let log = self.undo.as_mut()?;
        if !log.prefers_copy_of(entry) {
            return Some(key);
        }
        log.add_entry(key, Some(entry.clone()), false);
        None
    }

    /// The log and the key for a step, if a change to `name` must be recorded.
    #[inline]
    fn log_for(&mut self, place: Place, name: &[u8]) -> Option<(&mut UndoLog, Key)> {
        let db = self.session.db;
        let log = self.undo.as_mut().filter(|log| !log.covers(db, place.hash, name))?;
        let key = log.key(db, place, name);
        Some((log, key))
    }

    fn log(&mut self) -> &mut UndoLog {
        self.undo.as_mut().expect("changes are being recorded")
    }
}
