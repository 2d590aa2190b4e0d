//! Keeping memory under `maxmemory`.
//!
//! Eviction holds every shard, so that it samples the whole keyspace evenly however the keys are
//! spread. To pay for that rarely, each round frees a little more than it must.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use crate::config::EvictionPolicy;
use crate::engine::hub::Conditions;
use crate::engine::observe::Counter;
use crate::engine::runner::Runner;
use crate::engine::unit::Event;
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

#[inline]
pub fn is_over_limit(runner: &Runner) -> bool {
    let limit = runner.config().maxmemory;
    limit > 0
        && memory::used_bytes() > limit
        && evictable_bytes(runner) > limit
        && !leaves_memory_to_primary(runner)
}

pub fn may_evict(runner: &Runner, conditions: Conditions) -> bool {
    let conditions = conditions - Conditions::REPLICA;
    rule(runner.config().maxmemory_policy).is_some()
        && conditions.allows_removal()
        && !conditions.contains(Conditions::BUSY)
}

/// Evicts until memory is under the limit, or for as long as `maxmemory-eviction-tenacity`
/// allows. The unit is out of memory only if there was nothing left to evict.
pub async fn evict(runner: &mut Runner<'_>) {
    if !runner.try_acquire(runner.engine.everything())
        && !runner.wait_unless_busy(runner.engine.everything()).await
    {
        return;
    }
    // The limit may have been raised or lifted since this session last looked.
    runner.session.refresh_config();
    let limit = runner.config().memory_ceiling_bytes();
    let target = limit - (limit / 4096).min(MAX_HEADROOM_BYTES);
    let (started, allowance) = (Instant::now(), eviction_allowance(runner));
    let mut is_stuck = false;
    // Memory that is being freed in the background will come back without more victims.
    'round: while may_evict(runner, runner.engine.conditions())
        && evictable_bytes(runner) > target
        && runner.engine.reclaimer.pending() == 0
    {
        let victims = draw_victims(runner);
        is_stuck = victims.is_empty();
        for Victim { shard, db, key } in victims {
            evict_key(runner, shard, db, &key);
            if evictable_bytes(runner) <= target {
                break 'round;
            }
        }
        if is_stuck || started.elapsed() > allowance {
            break;
        }
    }
    runner.was_out_of_memory = is_stuck;
    runner.release();
    runner.read_clock();
}

fn evict_key(runner: &mut Runner, shard: ShardId, db: usize, key: &[u8]) {
    runner.in_db(db, |ctx| {
        let place = ctx.place_of(shard, key);
        ctx.remove_unasked(place, key, Event::EVICTED, ctx.config().lazyfree_lazy_eviction);
        ctx.session.counters.add(Counter::EvictedKeys, place.slot.is_some().into());
    });
    runner.end_unit();
}

/// The best few of a sample of the keys that the policy may evict, best first.
fn draw_victims(runner: &Runner) -> Vec<Victim> {
    let Some((preference, volatile_only)) = rule(runner.config().maxmemory_policy) else {
        return Vec::new();
    };
    let mut total = 0;
    let mut pools: Vec<(usize, ShardId, usize, &Db)> = Vec::new();
    for shard in runner.shards.held().iter() {
        for (index, db) in runner.shards.get(shard).keyspace.dbs().iter().enumerate() {
            if let len @ 1.. = if volatile_only { db.volatile_len() } else { db.entries().len() } {
                total += len;
                pools.push((total, shard, index, db));
            }
        }
    }
    let samples = if preference == Preference::Any { 1 } else { runner.config().maxmemory_samples };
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
    sample.sort_by_cached_key(|&(_, _, entry)| Reverse(staleness(runner, entry, preference)));
    sample.truncate(VICTIMS_PER_DRAW.min(total.div_ceil(VICTIMS_PER_DRAW)));
    sample
        .into_iter()
        .map(|(shard, db, entry)| Victim { shard, db, key: entry.key().into() })
        .collect()
}

fn staleness(runner: &Runner, entry: &Entry, preference: Preference) -> u64 {
    match preference {
        Preference::LeastRecent => runner.usage_clock().idle_secs(entry.usage()),
        Preference::LeastFrequent => {
            (u8::MAX - runner.usage_clock().frequency(entry.usage())).into()
        }
        Preference::SoonestExpiry => u64::MAX - entry.expires_at_ms().unwrap_or(u64::MAX),
        Preference::Any => 0,
    }
}

/// Redis's scale: 50 µs a step up to 10, then 15% more a step, and no limit at 100.
fn eviction_allowance(runner: &Runner) -> Duration {
    match runner.config().maxmemory_eviction_tenacity as i32 {
        tenacity @ ..=10 => Duration::from_micros(50 * tenacity as u64),
        tenacity @ ..100 => Duration::from_micros(500).mul_f64(1.15_f64.powi(tenacity - 10)),
        _ => Duration::MAX,
    }
}

fn evictable_bytes(runner: &Runner) -> u64 {
    let passing_bytes = runner.engine.journal.buffered_bytes() + memory::exempt_bytes();
    memory::used_bytes().saturating_sub(passing_bytes)
}

fn leaves_memory_to_primary(runner: &Runner) -> bool {
    runner.config().replica_ignore_maxmemory
        && runner.engine.conditions().contains(Conditions::REPLICA)
}
