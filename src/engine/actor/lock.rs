//! The cross-shard lock: the turns of a set of actors.
//!
//! A holder waits only for an actor above all those that it holds, so no cycle can form. It
//! may *try* for any other, since a try that fails gives up.

use std::marker::PhantomData;
use std::mem;

use super::sync::SPINS;
use super::turn::{Actor, Turn};
use crate::keyspace::{ShardId, ShardSet};

pub struct Turns<'a, T> {
    actors: &'a [Actor<T>],
    /// Invariant: this value has the turn of each actor in the set.
    held: ShardSet,
    _state: PhantomData<&'a mut T>,
}

impl<'a, T> Turns<'a, T> {
    pub fn none_of(actors: &'a [Actor<T>]) -> Self {
        Self { actors, held: ShardSet::EMPTY, _state: PhantomData }
    }

    #[inline]
    pub fn held(&self) -> ShardSet {
        self.held
    }

    /// Gives up what it holds, then takes `wanted` in order as far as the first busy actor.
    /// Returns that actor, if there is one; [`Turns::take_rest`] can carry on from it.
    #[inline]
    pub fn try_take(&mut self, wanted: ShardSet) -> Option<ShardId> {
        self.release();
        for id in wanted.iter() {
            match self.actors[id.index()].try_turn() {
                Some(turn) => self.keep(id, turn),
                None => return Some(id),
            }
        }
        None
    }

    /// Waits for the part of `wanted` that [`Turns::try_take`] did not reach.
    pub async fn take_rest(&mut self, wanted: ShardSet) {
        for id in wanted.without(self.held).iter() {
            assert!(
                self.held.iter().all(|held| held.index() < id.index()),
                "turns are taken in order"
            );
            let turn = self.actors[id.index()].turn().await;
            self.keep(id, turn);
        }
    }

    /// Keeps what it holds and adds `wanted`, in any order, as far as the first actor that stays
    /// busy. Returns that actor, if there is one.
    pub fn try_add(&mut self, wanted: ShardSet) -> Option<ShardId> {
        for id in wanted.without(self.held).iter() {
            // Of two holders that want each other's turns, the one out of order yields first.
            let is_in_order = self.held.highest().is_none_or(|top| top.index() < id.index());
            let spins = if is_in_order { SPINS } else { SPINS.div_ceil(4) };
            match self.actors[id.index()].try_turn_soon(spins) {
                Some(turn) => self.keep(id, turn),
                None => return Some(id),
            }
        }
        None
    }

    #[inline]
    pub fn release(&mut self) {
        self.keep_only(ShardSet::EMPTY);
    }

    /// Ends the other turns from the top down, so that the next holder finds its whole set free.
    #[inline]
    pub fn keep_only(&mut self, kept: ShardSet) {
        while let Some(id) = self.held.without(kept).highest() {
            self.held = self.held.without(id.into());
            drop(self.actors[id.index()].assume_turn());
        }
    }

    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.held.iter().any(|id| self.actors[id.index()].is_wanted())
    }

    #[inline]
    pub fn get(&self, id: ShardId) -> &T {
        // SAFETY: `state` checks that this value has the actor's turn.
        unsafe { &*self.state(id) }
    }

    #[inline]
    pub fn get_mut(&mut self, id: ShardId) -> &mut T {
        // SAFETY: as in `get`, and the turn is borrowed exclusively.
        unsafe { &mut *self.state(id) }
    }

    #[inline]
    fn state(&self, id: ShardId) -> *mut T {
        assert!(self.held.contains(id), "a command reached a shard that it did not declare");
        self.actors[id.index()].state.get()
    }

    #[inline]
    fn keep(&mut self, id: ShardId, turn: Turn<'a, T>) {
        mem::forget(turn);
        self.held |= id;
    }
}

impl<T> Drop for Turns<'_, T> {
    fn drop(&mut self) {
        self.release();
    }
}
