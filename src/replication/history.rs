//! Which line of changes the data belongs to, and how that outlives the process.
//!
//! A file's position is trusted whether or not its server stopped cleanly, since it was recorded at
//! the same instant as the data. What a restart must never do is add to the old history, whose later
//! offsets may already mean something else to a replica. So a primary always starts a branch.

use std::sync::atomic::Ordering::Relaxed;

use super::Replication;
use crate::engine::{Ctx, Engine, Feeds};
use crate::identity::random_id;
use crate::persistence::{Historian, Position};
use crate::protocol::encode_request;

pub struct History {
    pub id: String,
    /// The ID before the last promotion, and the offset up to which the two histories agree.
    pub parent: Option<(String, u64)>,
    /// Whether every change is going into the stream. Until a first replica asks, none does.
    pub is_recorded: bool,
    /// The data is known not to be what the stream gives, so no file may say that it is.
    pub has_drifted: bool,
    /// The database that a replica's stream has selected.
    pub db: usize,
}

impl Default for History {
    fn default() -> Self {
        Self { id: random_id(), parent: None, is_recorded: false, has_drifted: false, db: 0 }
    }
}

impl History {
    pub fn recorded(id: String, db: usize) -> Self {
        Self { id, parent: None, is_recorded: true, has_drifted: false, db }
    }

    pub fn branch(&mut self, id: String, offset: u64) {
        self.parent = Some((std::mem::replace(&mut self.id, id), offset));
    }

    /// Whether a dataset at `offset` in history `id` is an earlier state of this one.
    pub fn includes(&self, id: &[u8], offset: u64) -> bool {
        let is_parent = |(parent, until): &(String, u64)| {
            id.eq_ignore_ascii_case(parent.as_bytes()) && offset <= *until
        };
        self.is_recorded
            && (id.eq_ignore_ascii_case(self.id.as_bytes())
                || self.parent.as_ref().is_some_and(is_parent))
    }
}

impl Historian for Replication {
    fn position(&self, engine: &Engine) -> Option<Position> {
        let state = self.state.lock();
        let history = Some(&state.history).filter(|it| it.is_recorded && !it.has_drifted)?;
        let db = match state.upstream {
            Some(_) if engine.journal.has_local_writes.load(Relaxed) => return None,
            Some(_) => history.db,
            None => engine.journal.selected_db(Feeds::REPLICAS).unwrap_or(0),
        };
        Some(Position { id: history.id.clone(), offset: self.offset(), db })
    }

    fn resume(&self, ctx: &Ctx, position: Position, dropped: &[(usize, Box<[u8]>)]) {
        let Position { id, offset, db } = position;
        tracing::info!(id, offset, "Resuming replication where the files left off");
        let mut state = self.state.lock();
        state.history = History::recorded(id, db);
        self.stream.restart_at(offset);
        if state.upstream.is_some() {
            return;
        }
        state.history.branch(random_id(), offset);
        for keys in dropped.chunk_by(|(db, _), (next_db, _)| db == next_db) {
            let mut bytes = Vec::new();
            encode_request(&mut bytes, &["SELECT", &keys[0].0.to_string()]);
            keys.iter().for_each(|(_, key)| encode_request(&mut bytes, &[b"DEL", &key[..]]));
            self.stream.extend(&bytes);
        }
        ctx.engine().journal.attach(Feeds::REPLICAS, Some(self.stream.clone()));
    }

    fn note_drift(&self) {
        self.state.lock().history.has_drifted = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_branch_shares_its_parent_only_up_to_the_fork() {
        let mut history = History::recorded("a".into(), 0);
        history.branch("b".into(), 100);
        let includes = |history: &History| {
            [("A", 100), ("a", 101), ("b", 500), ("c", 0)]
                .map(|(id, offset)| history.includes(id.as_bytes(), offset))
        };
        assert_eq!(includes(&history), [true, false, true, false]);
        history.is_recorded = false;
        assert_eq!(includes(&history), [false; 4]);
    }
}
