//! Decides whether a recorded history is strictly serializable.
//!
//! It searches for one order of all the operations that respects real time, and in which a plain
//! single-threaded model gives every client what it saw. States already explored are skipped.

use std::collections::{HashSet, VecDeque};

pub const NUMBERS: usize = 4;
pub const LISTS: usize = 2;

#[derive(Debug)]
pub struct Operation {
    pub began: u64,
    pub ended: u64,
    pub action: Action,
}

#[derive(Debug)]
pub enum Action {
    Read {
        key: usize,
        saw: i64,
    },
    ReadAll {
        saw: Vec<i64>,
    },
    Write {
        keys: [usize; 2],
        value: i64,
    },
    /// A transaction that committed while watching `key`, in which it had seen `saw`.
    WriteIf {
        key: usize,
        saw: i64,
        to: usize,
        value: i64,
    },
    Transfer {
        from: usize,
        to: usize,
        value: i64,
        saw: i64,
    },
    Push {
        list: usize,
        value: i64,
        saw_len: i64,
    },
    /// Takes `value` from a number, and pushes it.
    Withdraw {
        from: usize,
        list: usize,
        value: i64,
        saw: [i64; 2],
    },
    Move {
        source: usize,
        destination: Option<usize>,
        saw: i64,
    },
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Model {
    numbers: [i64; NUMBERS],
    lists: [VecDeque<i64>; LISTS],
}

impl Model {
    /// Applies an action, and returns whether the client saw what it should have.
    fn apply(&mut self, action: &Action) -> bool {
        match *action {
            Action::Read { key, saw } => self.numbers[key] == saw,
            Action::ReadAll { ref saw } => self.numbers == saw[..],
            Action::Write { keys, value } => {
                keys.into_iter().for_each(|key| self.numbers[key] = value);
                true
            }
            Action::WriteIf { key, saw, to, value } => {
                let is_unchanged = self.numbers[key] == saw;
                self.numbers[to] = value;
                is_unchanged
            }
            Action::Transfer { from, to, value, saw } => {
                self.numbers[from] -= value;
                self.numbers[to] += value;
                self.numbers[to] == saw
            }
            Action::Push { list, value, saw_len } => {
                self.lists[list].push_back(value);
                self.lists[list].len() as i64 == saw_len
            }
            Action::Withdraw { from, list, value, saw } => {
                self.numbers[from] -= value;
                self.lists[list].push_back(value);
                [self.numbers[from], self.lists[list].len() as i64] == saw
            }
            Action::Move { source, destination, saw } => {
                let element = self.lists[source].pop_front();
                destination.into_iter().for_each(|list| self.lists[list].extend(element));
                element == Some(saw)
            }
        }
    }
}

/// `history` has each client's operations, in the order that it made them.
pub fn is_strictly_serializable(history: &[Vec<Operation>]) -> bool {
    let mut explored = HashSet::new();
    let mut open = vec![(vec![0; history.len()], Model::default())];
    while let Some((done, model)) = open.pop() {
        let next =
            || {
                history.iter().zip(&done).enumerate().filter_map(
                    |(client, (operations, &count))| Some((client, operations.get(count)?)),
                )
            };
        let Some(first_end) = next().map(|(_, operation)| operation.ended).min() else {
            return true;
        };
        for (client, operation) in next().filter(|(_, operation)| operation.began < first_end) {
            let (mut done, mut model) = (done.clone(), model.clone());
            done[client] += 1;
            if model.apply(&operation.action) && explored.insert((done.clone(), model.clone())) {
                open.push((done, model));
            }
        }
    }
    false
}

#[test]
fn a_stale_read_is_serializable_but_not_strictly() {
    let history = |read_began| {
        let write =
            Operation { began: 1, ended: 3, action: Action::Write { keys: [0, 0], value: 7 } };
        [
            vec![write],
            vec![Operation {
                began: read_began,
                ended: 5,
                action: Action::Read { key: 0, saw: 0 },
            }],
        ]
    };
    assert!(is_strictly_serializable(&history(2)));
    assert!(!is_strictly_serializable(&history(4)));
}
