//! Keeping memory under `maxmemory`.
//!
//! Eviction holds every shard, so that it samples the whole keyspace evenly however the keys are
//! spread. To pay for that rarely, each round frees a little more than it must.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use super::{Conditions, Counter, Ctx, Event};
use crate::config::EvictionPolicy;
use crate::keyspace::{Db, Entry, ShardId};
use crate::memory;

/// Each draw samples `maxmemory-samples` keys per victim. Ranking a whole draw together picks
/// better victims than taking the best of each few.
const VICTIMS_PER_DRAW: usize = 8;
/// A round stops this far under the limit: 1/4096 of it, up to this many bytes.
const MAX_HEADROOM_BYTES: u64 = 256 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Preference {
    LeastRecent,
    LeastFrequent,
    SoonestExpiry,
    Any,
}

/// Which keys a policy prefers to evict, and whether it takes only those with an expiry.
#[inline]
fn rule(policy: EvictionPolicy) -> Option<(Preference, bool)> {
    Some(match policy {
        EvictionPolicy::NoEviction => return None,
        EvictionPolicy::AllkeysLru => (Preference::LeastRecent, false),
        EvictionPolicy::AllkeysLfu => (Preference::LeastFrequent, false),
        EvictionPolicy::AllkeysRandom => (Preference::Any, false),
        EvictionPolicy::VolatileLru => (Preference::LeastRecent, true),
        EvictionPolicy::VolatileLfu => (Preference::LeastFrequent, true),
        EvictionPolicy::VolatileRandom => (Preference::Any, true),
        EvictionPolicy::VolatileTtl => (Preference::SoonestExpiry, true),
    })
}

struct Victim {
    shard: ShardId,
    db: usize,
    key: Box<[u8]>,
}

impl Ctx<'_> {
    #[inline]
    pub(super) fn is_over_memory_limit(&self) -> bool {
        let limit = self.config().maxmemory;
        limit > 0
            && memory::used_bytes() > limit
            && self.evictable_bytes() > limit
            && !self.leaves_memory_to_primary()
    }

    pub(super) fn may_evict(&self, conditions: Conditions) -> bool {
        let conditions = conditions - Conditions::REPLICA;
        rule(self.config().maxmemory_policy).is_some()
            && conditions.allows_removal()
            && !conditions.contains(Conditions::BUSY)
    }

    /// Evicts until memory is under the limit, or for as long as `maxmemory-eviction-tenacity`
    /// allows. The unit is out of memory only if there was nothing left to evict.
    pub(super) async fn evict(&mut self) {
        if !self.try_acquire(self.engine.everything())
            && !self.wait_unless_busy(self.engine.everything()).await
        {
            return;
        }
        // The limit may have been raised or lifted since this session last looked.
        self.session.refresh_config();
        let limit = self.config().memory_ceiling_bytes();
        let target = limit - (limit / 4096).min(MAX_HEADROOM_BYTES);
        let (started, allowance) = (Instant::now(), self.eviction_allowance());
        let mut is_stuck = false;
        // Memory that is being freed in the background will come back without more victims.
        'round: while self.may_evict(self.engine.conditions())
            && self.evictable_bytes() > target
            && self.engine.reclaimer.pending() == 0
        {
            let victims = self.draw_victims();
            is_stuck = victims.is_empty();
            for Victim { shard, db, key } in victims {
                self.in_db(db, |ctx| ctx.evict_key(shard, &key));
                if self.evictable_bytes() <= target {
                    break 'round;
                }
            }
            if is_stuck || started.elapsed() > allowance {
                break;
            }
        }
        self.was_out_of_memory = is_stuck;
        self.release();
        self.read_clock();
    }

    fn evict_key(&mut self, shard: ShardId, key: &[u8]) {
        let place = self.place_of(shard, key);
        if place.slot.is_some() {
            self.remove_unasked(place, key, Event::EVICTED, self.config().lazyfree_lazy_eviction);
            self.session.counters.add(Counter::EvictedKeys, 1);
            self.end_unit();
        }
    }

    /// The best few of a sample of the keys that the policy may evict, best first.
    fn draw_victims(&self) -> Vec<Victim> {
        let Some((preference, volatile_only)) = rule(self.config().maxmemory_policy) else {
            return Vec::new();
        };
        let mut total = 0;
        let mut pools: Vec<(usize, ShardId, usize, &Db)> = Vec::new();
        for shard in self.shards.held().iter() {
            for (index, db) in self.shards.get(shard).keyspace.dbs().iter().enumerate() {
                if let len @ 1.. =
                    if volatile_only { db.volatile_len() } else { db.entries().len() }
                {
                    total += len;
                    pools.push((total, shard, index, db));
                }
            }
        }
        let samples =
            if preference == Preference::Any { 1 } else { self.config().maxmemory_samples };
        let mut sample: Vec<_> = (0..(VICTIMS_PER_DRAW * samples).min(total * samples))
            .filter_map(|_| {
                let pick = fastrand::usize(..total);
                let (_, shard, index, db) = pools[pools.partition_point(|&(end, ..)| end <= pick)];
                Some((
                    shard,
                    index,
                    if volatile_only { db.random_volatile() } else { db.entries().random() }?,
                ))
            })
            .collect();
        sample.sort_by_cached_key(|&(_, _, entry)| Reverse(self.staleness(entry, preference)));
        sample.truncate(VICTIMS_PER_DRAW.min(total.div_ceil(VICTIMS_PER_DRAW)));
        sample
            .into_iter()
            .map(|(shard, db, entry)| Victim { shard, db, key: entry.key().into() })
            .collect()
    }

    fn staleness(&self, entry: &Entry, preference: Preference) -> u64 {
        match preference {
            Preference::LeastRecent => self.usage_clock().idle_secs(entry.usage()),
            Preference::LeastFrequent => {
                (u8::MAX - self.usage_clock().frequency(entry.usage())).into()
            }
            Preference::SoonestExpiry => u64::MAX - entry.expires_at_ms().unwrap_or(u64::MAX),
            Preference::Any => 0,
        }
    }

    /// Redis's scale: 50 µs a step up to 10, then 15% more a step, and no limit at 100.
    fn eviction_allowance(&self) -> Duration {
        match self.config().maxmemory_eviction_tenacity as i32 {
            tenacity @ ..=10 => Duration::from_micros(50 * tenacity as u64),
            tenacity @ ..100 => Duration::from_micros(500).mul_f64(1.15_f64.powi(tenacity - 10)),
            _ => Duration::MAX,
        }
    }

    fn evictable_bytes(&self) -> u64 {
        let passing_bytes = self.engine.journal.buffered_bytes() + memory::exempt_bytes();
        memory::used_bytes().saturating_sub(passing_bytes)
    }

    fn leaves_memory_to_primary(&self) -> bool {
        self.config().replica_ignore_maxmemory
            && self.engine.conditions().contains(Conditions::REPLICA)
    }
}
