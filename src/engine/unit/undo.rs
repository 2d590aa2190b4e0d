//! Undoing part of a unit, for scripts that ask for it.
//!
//! The log keeps each entry as it was before its first change. That shares the value, so the
//! change itself pays for one copy of it. Effects need no undoing: they have not been released.

use hashbrown::HashSet;

use super::Ctx;
use super::door::Place;
use crate::engine::shard::{DbKey, DbKeyRef};
use crate::keyspace::{Db, Entry, ShardId};
use crate::structures::table::HashCode;

pub(super) enum Undo {
    Key { shard: ShardId, key: DbKey, old: Option<Entry> },
    Replace { shard: ShardId, db: usize, old: Box<Db> },
    Swap(usize, usize),
}

pub(super) struct UndoLog {
    steps: Vec<Undo>,
    /// Keys whose old entry is already among the steps.
    remembered: HashSet<DbKey>,
    notices: usize,
    journal_records: usize,
    changes: u64,
}

impl UndoLog {
    pub fn add_wholesale(&mut self, step: Undo) {
        // From here on, the same names mean other entries.
        self.remembered.clear();
        self.steps.push(step);
    }
}

impl Ctx<'_> {
    /// Starts recording, until [`Ctx::roll_back`], [`Ctx::keep_changes`] or the end of the unit.
    pub fn begin_rollback(&mut self) {
        self.keep_changes();
        let effects = &self.session.effects;
        self.undo = Some(Box::new(UndoLog {
            steps: Vec::new(),
            remembered: HashSet::new(),
            notices: effects.notices.len(),
            journal_records: effects.journal.len(),
            changes: effects.changes,
        }));
    }

    /// Stops recording, and lets the changes stand.
    #[inline]
    pub fn keep_changes(&mut self) {
        for step in self.undo.take().into_iter().flat_map(|log| log.steps) {
            if let Undo::Replace { shard, old, .. } = step {
                self.retire_db(shard, *old, true);
            }
        }
    }

    /// Undoes every change and effect since [`Ctx::begin_rollback`].
    pub fn roll_back(&mut self) {
        let log = self.undo.take().expect("a rollback was begun");
        let effects = &mut self.session.effects;
        effects.notices.truncate(log.notices);
        effects.journal.truncate(log.journal_records);
        effects.changes = log.changes;
        log.steps.into_iter().rev().for_each(|step| self.undo(step));
    }

    fn undo(&mut self, step: Undo) {
        match step {
            Undo::Key { shard, key: DbKey(db, key), old } => {
                let (db, hash) = (&mut self.keyspace_mut(shard).dbs_mut()[db], HashCode::of(&key));
                match (old, db.locate(hash, &key)) {
                    (Some(entry), _) => _ = db.put(entry),
                    (None, Some(slot)) => _ = db.remove(hash, slot),
                    (None, None) => {}
                }
            }
            Undo::Replace { shard, db, old } => self.keyspace_mut(shard).dbs_mut()[db] = *old,
            Undo::Swap(first, second) => {
                for shard in self.engine.router.all().iter() {
                    self.keyspace_mut(shard).dbs_mut().swap(first, second);
                }
            }
        }
    }

    #[cold]
    pub(super) fn remember_for_rollback(&mut self, place: Place, key: &[u8]) {
        let db = self.session.db;
        let Some(log) =
            self.undo.as_mut().filter(|log| !log.remembered.contains(&DbKeyRef(db, key)))
        else {
            return;
        };
        let old =
            place.slot.map(|slot| self.shards.get(place.shard).keyspace.dbs()[db][slot].clone());
        let key = DbKey(db, key.into());
        log.remembered.insert(key.clone());
        log.steps.push(Undo::Key { shard: place.shard, key, old });
    }
}
