//! Removing expired keys and hash fields: on access, and in the background in short slices.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::unit::{Author, Place};
use super::{Counter, Ctx, Engine, Event, Feeds, Role, Session};
use crate::keyspace::ShardId;
use crate::structures::table::{HashCode, Slot};
use crate::value::Value;

/// The longest that background expiry keeps a shard, give or take one segment of keys.
const SLICE: Duration = Duration::from_micros(250);
/// The most fields that one hash loses in one background step.
const FIELDS_PER_STEP: usize = 1000;

impl Ctx<'_> {
    /// Removes the key at `place` if it has expired, and otherwise up to `max_fields` of its
    /// expired fields. Returns its slot if it is still there.
    pub(super) fn remove_expired(
        &mut self,
        place: Place,
        key: &[u8],
        max_fields: usize,
    ) -> Option<Slot> {
        let (slot, now_ms) = (place.slot?, self.now_ms());
        if self.db(place.shard)[slot].is_expired(now_ms) {
            self.remove_unasked(place, key, Event::EXPIRED, self.config().lazyfree_lazy_expire);
            self.session.counters.add(Counter::ExpiredKeys, 1);
            return None;
        }
        self.before_change(place, key);
        let db = self.db_mut(place.shard);
        let old_field_expiry_ms = db[slot].next_field_expiry_ms();
        let Value::Hash(hash) = db.value_mut(slot) else { return Some(slot) };
        let fields = hash.remove_expired(now_ms, max_fields);
        let is_gone = self.settle_value(place, slot, old_field_expiry_ms);
        self.session.counters.add(Counter::ExpiredFields, fields.len() as u64);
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
    pub(super) fn remove_unasked(&mut self, place: Place, key: &[u8], event: Event, lazily: bool) {
        let Some(slot) = place.slot else { return };
        self.before_change(place, key);
        let entry = self.db_mut(place.shard).remove(place.hash, slot);
        self.dispose(entry, lazily);
        self.journal(Feeds::all(), &[if lazily { &b"UNLINK"[..] } else { b"DEL" }, key]);
        self.announce_change(place.shard, key, event, Author::Server);
    }

    pub(super) fn place_of(&self, shard: ShardId, key: &[u8]) -> Place {
        let hash = HashCode::of(key);
        Place { shard, hash, slot: self.db(shard).locate(hash, key) }
    }

    /// Works on one shard for one slice, from database `db` on.
    /// Returns the database to go on from, or `None` once the pass over the shard is complete.
    fn expire_slice(&mut self, shard: ShardId, mut db: usize) -> Option<usize> {
        let (started, now_ms) = (Instant::now(), self.now_ms());
        let mut keys = Vec::new();
        while db < self.config().databases {
            self.session.db = db;
            if !self.db_mut(shard).sweep_expired(now_ms, &mut keys) {
                db += 1;
            }
            for key in keys.drain(..) {
                let place = self.place_of(shard, &key);
                if place.slot.is_some_and(|slot| self.db(shard)[slot].is_due(now_ms)) {
                    self.remove_expired(place, &key, FIELDS_PER_STEP);
                    self.end_unit();
                }
            }
            if started.elapsed() > SLICE {
                return Some(db);
            }
        }
        None
    }
}

/// `hz` times a second, makes a pass over the shards, or as much of one as its budget allows.
pub(super) async fn run(engine: Arc<Engine>) {
    let mut session = Session::internal(&engine, Role::Client);
    let mut shards = std::iter::repeat_with(|| engine.router.all().iter()).flatten().peekable();
    let mut db = 0;
    loop {
        let config = engine.config();
        let period = Duration::from_secs(1) / config.hz;
        let budget = period * (23 + 2 * config.active_expire_effort) / 100;
        tokio::time::sleep(period).await;

        let mut ctx = Ctx::new(&engine, &mut session);
        ctx.trim_tracking_table().await;
        if ctx.is_over_memory_limit() && ctx.may_evict(engine.conditions()) {
            ctx.evict().await;
        }
        let (started, mut shards_left) = (Instant::now(), engine.router.shard_count());
        while shards_left > 0 && started.elapsed() < budget {
            let shard = *shards.peek().expect("the shards repeat");
            ctx.acquire(shard.into()).await;
            if !engine.conditions().allows_removal()
                || engine.conditions().contains(super::Conditions::NO_ACTIVE_EXPIRY)
            {
                break;
            }
            let rest = ctx.expire_slice(shard, db);
            ctx.release();
            db = rest.unwrap_or(0);
            if rest.is_some() {
                tokio::task::yield_now().await;
            } else {
                shards.next();
                shards_left -= 1;
            }
        }
    }
}
