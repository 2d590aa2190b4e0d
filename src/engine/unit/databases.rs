//! The door for changes to whole databases. The unit holds every shard.

use std::mem;

use super::Ctx;
use crate::engine::session::{Author, Notice};
use crate::engine::shard::DbKey;
use crate::keyspace::{Db, ShardId};

impl Ctx<'_> {
    /// Empties one database, freeing it off the shards if `lazily` is set.
    pub fn flush_db(&mut self, db: usize, lazily: bool) {
        self.announce_flush();
        for shard in self.engine.router.all().iter() {
            self.replace_db(shard, db, Db::default(), lazily);
        }
    }

    pub fn flush_all(&mut self, lazily: bool) {
        self.replace_all(|_, _| Db::default(), lazily);
    }

    /// Replaces each shard's part of each database with what `contents` gives for it.
    pub fn replace_all(&mut self, mut contents: impl FnMut(ShardId, usize) -> Db, lazily: bool) {
        self.announce_flush();
        for shard in self.engine.router.all().iter() {
            for db in 0..self.config().databases {
                self.replace_db(shard, db, contents(shard, db), lazily);
            }
        }
    }

    /// Tells the services of a FLUSHALL, once it cannot be undone.
    pub fn report_flush_all(&mut self) {
        if self.undo.is_some() {
            self.session.effects.notices.push(Notice::FlushedAll);
        } else {
            self.engine.services().for_each(|service| service.after_flush_all(self));
        }
    }

    pub fn swap_dbs(&mut self, first: usize, second: usize) {
        self.mark_changed();
        if first == second {
            return;
        }
        self.session.effects.notices.push(Notice::Flushed);
        for shard in self.engine.router.all().iter() {
            for (db, other) in [(first, second), (second, first)] {
                let notices =
                    self.exchange_notices(shard, db, &self.shards.get(shard).keyspace.dbs()[other]);
                self.session.effects.notices.extend(notices);
                self.altered.add(shard, db);
            }
            self.keyspace_mut(shard).dbs_mut().swap(first, second);
        }
        if let Some(log) = &mut self.undo {
            log.add_swap(first, second);
        }
    }

    fn announce_flush(&mut self) {
        self.mark_changed();
        self.session.effects.notices.push(Notice::Flushed);
    }

    fn replace_db(&mut self, shard: ShardId, db: usize, mut contents: Db, lazily: bool) {
        if self.config().cluster_enabled {
            contents.index_slots();
        }
        let notices = self.exchange_notices(shard, db, &contents);
        self.session.effects.notices.extend(notices);
        self.altered.add(shard, db);
        let old = mem::replace(&mut self.keyspace_mut(shard).dbs_mut()[db], contents);
        self.session.effects.changes += old.entries().len() as u64;
        match &mut self.undo {
            Some(log) => log.add_db(shard, db, old, lazily),
            None => self.retire_db(shard, old, lazily),
        }
    }

    pub(super) fn retire_db(&mut self, shard: ShardId, db: Db, lazily: bool) {
        if let Some(db) = self.keyspace_mut(shard).retire(db)
            && let keys @ 1.. = db.entries().len()
            && lazily
        {
            self.engine.reclaimer.free(db, keys);
        }
    }

    /// What watchers and waiters must hear when `db` becomes `incoming`.
    /// A watch trips only if its key is alive in either.
    fn exchange_notices(&self, shard: ShardId, db: usize, incoming: &Db) -> Vec<Notice> {
        let state = self.shards.get(shard);
        let sides = [&state.keyspace.dbs()[db], incoming];
        let is_alive = |key: &[u8]| {
            sides
                .iter()
                .filter_map(|side| side.get(key))
                .any(|entry| !entry.is_expired(self.now_ms))
        };
        let watched = state.watchers.keys().filter(|DbKey(of, key)| *of == db && is_alive(key));
        let awaited = state.waiters.keys().filter(|DbKey(of, _)| *of == db);
        watched
            .map(|key| Notice::Changed(shard, key.clone(), Author::Client))
            .chain(awaited.cloned().map(Notice::Stirred))
            .collect()
    }
}
