//! Removing keys and hash fields on the server's own account.

use super::door::Place;
use super::{Ctx, Event};
use crate::engine::hub::Conditions;
use crate::engine::journal::Feeds;
use crate::engine::observe::{Count, Counter};
use crate::engine::session::Author;
use crate::keyspace::{ShardId, Whose};
use crate::structures::table::{HashCode, Slot};
use crate::value::hash::Hash;

/// The most fields that one hash loses in one step of expiry, or to one command.
pub(in crate::engine) const FIELDS_PER_STEP: usize = 64;
/// A shard is in arrears if something has been due there for longer than this.
const MAX_LAG_MS: u64 = 50;

impl Ctx<'_> {
    #[inline]
    pub(in crate::engine) fn whose_deadlines(&self) -> Whose {
        if self.engine.conditions().contains(Conditions::REPLICA) { Whose::Own } else { Whose::All }
    }

    /// Tells the database whether the deadlines that it is about to get are a replica's own.
    #[inline]
    pub(in crate::engine) fn name_writer(&mut self, shard: ShardId) {
        let is_own = self.whose_deadlines() == Whose::Own && !self.is_replaying();
        let db = self.session.db;
        self.keyspace_mut(shard).dbs_mut()[db].set_writer_is_own(is_own);
    }

    /// After a write, has background expiry wake for the next deadline, and notes any arrears.
    #[inline]
    pub(super) fn mind_deadlines(&mut self, shard: ShardId) {
        let Some(due_ms) = self.db(shard).next_due_ms(self.whose_deadlines()) else { return };
        self.engine.alarm.ring_by(due_ms);
        if due_ms + MAX_LAG_MS < self.now_ms {
            self.session.effects.in_arrears |= shard;
        }
    }

    /// Removes the key at `place` if it has expired, and otherwise up to `max_fields` of its
    /// expired fields. Returns its slot if it is still there.
    pub(in crate::engine) fn remove_expired(
        &mut self,
        place: Place,
        key: &[u8],
        max_fields: usize,
    ) -> Option<Slot> {
        let (slot, now_ms) = (place.slot?, self.now_ms());
        if self.db(place.shard)[slot].is_expired(now_ms) {
            self.remove_unasked(place, key, Event::EXPIRED, self.config().lazyfree_lazy_expire);
            self.count(Count::Of(Counter::ExpiredKeys, 1));
            return None;
        }
        let Ok(mut hash) = self.open::<Hash>(key, place, slot) else { return Some(slot) };
        let fields = hash.remove_expired(now_ms, max_fields);
        let is_gone = hash.settle();
        self.count(Count::Of(Counter::ExpiredFields, fields.len() as u64));
        let record: Vec<&[u8]> =
            [b"HDEL", key].into_iter().chain(fields.iter().map(Vec::as_slice)).collect();
        self.journal(Feeds::all(), &record);
        self.announce_change(place.shard, key, Event::hash("hexpired"), Author::Server);
        if is_gone {
            self.notify(key, Event::DEL);
        }
        (!is_gone).then_some(slot)
    }

    /// Removes a key on the server's own account, so that it is no change of the running command.
    pub(in crate::engine) fn remove_unasked(
        &mut self,
        place: Place,
        key: &[u8],
        event: Event,
        lazily: bool,
    ) {
        let Some(slot) = place.slot else { return };
        self.uninstall(place, slot, lazily);
        self.journal(Feeds::all(), &[if lazily { &b"UNLINK"[..] } else { b"DEL" }, key]);
        self.announce_change(place.shard, key, event, Author::Server);
    }

    pub(in crate::engine) fn place_of(&self, shard: ShardId, key: &[u8]) -> Place {
        let hash = HashCode::of(key);
        Place { shard, hash, slot: self.db(shard).locate(hash, key) }
    }
}
