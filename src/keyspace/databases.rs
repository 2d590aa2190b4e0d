//! One shard's slice of every database, with an agenda of those that are in use.
//!
//! There may be thousands of databases, so nothing routine walks them all. The agenda lists those
//! that hold anything, by their next deadline. It is exact but for the *open* database, the last to
//! be borrowed mutably, which is filed again when another is opened and is asked directly till then.

use std::collections::BTreeSet;
use std::ops::{Deref, Index, IndexMut};
use std::{mem, slice};

use super::{Db, Whose};

/// Stands for the next deadline of a database that is in use and has none.
const NEVER: u64 = u64::MAX;

/// A database's place in the agenda for each value of [`Whose`].
type Filing = [Option<u64>; 2];

pub struct Databases {
    dbs: Box<[Db]>,
    agendas: [BTreeSet<(u64, usize)>; 2],
    open: usize,
    open_filed_as: Filing,
}

impl Databases {
    pub(super) fn new(count: usize) -> Self {
        Self {
            dbs: (0..count).map(|_| Db::default()).collect(),
            agendas: Default::default(),
            open: 0,
            open_filed_as: Filing::default(),
        }
    }

    /// The databases that have keys or owe some to a snapshot, with their numbers, in no order.
    pub fn in_use(&self) -> impl Iterator<Item = (usize, &Db)> {
        let open = self[self.open].is_in_use().then_some(self.open);
        let filed = self.filed(Whose::All).map(|(_, index)| index);
        open.into_iter().chain(filed).map(|index| (index, &self[index]))
    }

    /// The first millisecond at which anything is due, and the database that it is in.
    pub fn next_due(&self, whose: Whose) -> Option<(u64, usize)> {
        let open = self[self.open].next_due_ms(whose).map(|at_ms| (at_ms, self.open));
        let filed = self.filed(whose).next().filter(|&(at_ms, _)| at_ms != NEVER);
        open.into_iter().chain(filed).min()
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        if first != second {
            let moved = mem::take(&mut self[first]);
            self[first] = mem::replace(&mut self[second], moved);
        }
    }

    fn filed(&self, whose: Whose) -> impl Iterator<Item = (u64, usize)> {
        self.agendas[whose as usize].iter().copied().filter(|&(_, index)| index != self.open)
    }

    fn filing(&self, index: usize) -> Filing {
        let db = &self[index];
        let any = db.is_in_use().then(|| db.next_due_ms(Whose::All).unwrap_or(NEVER));
        [any, db.next_due_ms(Whose::Own)]
    }

    #[cold]
    fn open_another(&mut self, index: usize) {
        let changes = self.open_filed_as.into_iter().zip(self.filing(self.open));
        for (agenda, (old, new)) in self.agendas.iter_mut().zip(changes) {
            if old != new {
                old.inspect(|&at_ms| _ = agenda.remove(&(at_ms, self.open)));
                agenda.extend(new.map(|at_ms| (at_ms, self.open)));
            }
        }
        (self.open, self.open_filed_as) = (index, self.filing(index));
    }
}

impl Deref for Databases {
    type Target = [Db];

    #[inline]
    fn deref(&self) -> &[Db] {
        &self.dbs
    }
}

impl<'a> IntoIterator for &'a Databases {
    type Item = &'a Db;
    type IntoIter = slice::Iter<'a, Db>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl Index<usize> for Databases {
    type Output = Db;

    #[inline]
    fn index(&self, index: usize) -> &Db {
        &self.dbs[index]
    }
}

impl IndexMut<usize> for Databases {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut Db {
        if index != self.open {
            self.open_another(index);
        }
        &mut self.dbs[index]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::Entry;

    #[test]
    fn the_agenda_agrees_with_a_walk_over_every_database() {
        let mut rng = fastrand::Rng::with_seed(4);
        let mut dbs = Databases::new(8);
        for _ in 0..5_000 {
            let index = rng.usize(..dbs.len());
            match rng.u32(..6) {
                0 => dbs.swap(index, rng.usize(..8)),
                1 | 2 => dbs[index] = Db::default(),
                _ => {
                    let expiry = rng.bool().then(|| rng.u64(..100));
                    dbs[index].set_writer_is_own(rng.bool());
                    dbs[index].put(Entry::string(&[rng.u8(..3)], b"v", expiry));
                }
            }
            let all = || dbs.iter().enumerate();
            let mut in_use: Vec<_> = dbs.in_use().map(|(index, _)| index).collect();
            in_use.sort_unstable();
            assert!(all().filter(|(_, db)| db.is_in_use()).map(|(index, _)| index).eq(in_use));
            for whose in [Whose::All, Whose::Own] {
                let due = all().filter_map(|(index, db)| Some((db.next_due_ms(whose)?, index)));
                assert_eq!(dbs.next_due(whose), due.min());
            }
        }
    }
}
