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
/// The most fields that one hash loses in one background step, or to one reader.
pub(super) const FIELDS_PER_STEP: usize = 1000;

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

    /// Works on one shard for one slice. Returns whether the pass over the shard is complete.
    fn expire_slice(&mut self, shard: ShardId, pass: &mut Pass) -> bool {
        let (started, now_ms) = (Instant::now(), self.now_ms());
        while started.elapsed() < SLICE {
            if let Some(key) = pass.due_keys.last() {
                let place = self.place_of(shard, key);
                if place.slot.is_some_and(|slot| self.db(shard)[slot].is_due(now_ms)) {
                    let is_left = self.remove_expired(place, key, FIELDS_PER_STEP).is_some();
                    self.end_unit();
                    // A hash may have more to lose.
                    if is_left {
                        continue;
                    }
                }
                pass.due_keys.pop();
                continue;
            }
            let dbs = self.keyspace_mut(shard).dbs_mut().iter_mut().enumerate();
            let Some((index, db)) = dbs.skip(pass.db).find(|(_, db)| db.has_deadlines()) else {
                pass.db = 0;
                return true;
            };
            pass.db = index + usize::from(!db.sweep_expired(now_ms, &mut pass.due_keys));
            self.session.db = index;
        }
        false
    }
}

/// How far a pass over one shard has come.
#[derive(Default)]
struct Pass {
    /// The first database that is not finished.
    db: usize,
    /// Found by the last sweep, in the session's selected database.
    due_keys: Vec<Box<[u8]>>,
}

/// `hz` times a second, makes a pass over the shards, or as much of one as its budget allows.
pub(super) async fn run(engine: Arc<Engine>) {
    let mut session = Session::internal(&engine, Role::Client);
    let mut shards = std::iter::repeat_with(|| engine.router.all().iter()).flatten().peekable();
    let mut pass = Pass::default();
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
            let is_complete = ctx.expire_slice(shard, &mut pass);
            ctx.release();
            if is_complete {
                shards.next();
                shards_left -= 1;
            } else {
                tokio::task::yield_now().await;
            }
        }
    }
}
