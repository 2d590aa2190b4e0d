//! Removing expired keys and hash fields in the background, in short slices.

use std::time::{Duration, Instant};

use crate::engine::hub::Conditions;
use crate::engine::runner::Runner;
use crate::engine::unit::FIELDS_PER_STEP;
use crate::keyspace::ShardId;

/// The longest that background expiry keeps a shard, give or take one segment of keys.
const SLICE: Duration = Duration::from_micros(250);

/// How far the pass over the shards has come.
#[derive(Default)]
pub struct Pass {
    shard: usize,
    /// The shard's first database that is not finished.
    db: usize,
    /// Found by the last sweep, in the session's selected database.
    due_keys: Vec<Box<[u8]>>,
}

impl Pass {
    /// Visits each shard once, or as many as its share of `period` allows.
    pub async fn carry_on(&mut self, runner: &mut Runner<'_>, period: Duration) {
        let engine = runner.engine;
        let budget = period * (23 + 2 * runner.config().active_expire_effort) / 100;
        let (started, mut shards_left) = (Instant::now(), engine.router.shard_count());
        while shards_left > 0 && started.elapsed() < budget {
            let shard = engine.router.all().iter().nth(self.shard).expect("a shard's number");
            runner.acquire(shard.into()).await;
            let conditions = engine.conditions();
            if !conditions.allows_removal() || conditions.contains(Conditions::NO_ACTIVE_EXPIRY) {
                break;
            }
            let is_complete = self.slice(runner, shard);
            runner.release();
            if is_complete {
                self.shard = (self.shard + 1) % engine.router.shard_count();
                shards_left -= 1;
            } else {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Works on one shard for one slice. Returns whether the pass over the shard is complete.
    fn slice(&mut self, runner: &mut Runner, shard: ShardId) -> bool {
        let (started, now_ms) = (Instant::now(), runner.now_ms());
        while started.elapsed() < SLICE {
            if let Some(key) = self.due_keys.last() {
                let place = runner.place_of(shard, key);
                if place.slot.is_some_and(|slot| runner.db(shard)[slot].is_due(now_ms)) {
                    let is_left = runner.remove_expired(place, key, FIELDS_PER_STEP).is_some();
                    runner.end_unit();
                    // A hash may have more to lose.
                    if is_left {
                        continue;
                    }
                }
                self.due_keys.pop();
                continue;
            }
            let dbs = runner.keyspace_mut(shard).dbs_mut().iter_mut().enumerate();
            let Some((index, db)) = dbs.skip(self.db).find(|(_, db)| db.has_deadlines()) else {
                self.db = 0;
                return true;
            };
            self.db = index + usize::from(!db.sweep_expired(now_ms, &mut self.due_keys));
            runner.session.db = index;
        }
        false
    }
}
