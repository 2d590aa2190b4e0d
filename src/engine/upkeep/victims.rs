//! Choosing the keys to evict, while holding one shard at a time.
//!
//! A *lap* tours the shards and samples each in proportion to its keys, so every key is as likely
//! to be seen as any other, however they are spread. A sample is a victim if it is as stale as the
//! stalest `1 / maxmemory-samples` of the previous lap. That cutoff is what compares shards with
//! each other: one full of hot keys loses none. Each thread runs its own laps.

use smallvec::SmallVec;

use super::tour::{Stop, Tour};
use crate::config::{Config, EvictionPolicy};
use crate::engine::runner::Runner;
use crate::keyspace::{Db, Entry, ShardId, ShardSet, UsageClock};
use crate::structures::table::Hashed;

/// About how many victims one visit to a shard yields: enough to pay for taking its turn.
const VICTIMS_PER_VISIT: usize = 4;
/// A lap evicts at most about one in this many keys, so that its cutoff holds to the end.
const MIN_KEYS_PER_VICTIM: usize = 8;
/// A score ends in this many random bits, which break ties.
const TIE_BITS: u32 = 16;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Preference {
    LeastRecent,
    LeastFrequent,
    SoonestExpiry,
    #[default]
    Any,
}

/// What the settings say about victims.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Rule {
    preference: Preference,
    is_volatile_only: bool,
    samples_per_victim: usize,
}

impl Rule {
    pub fn of(config: &Config) -> Option<Self> {
        let (preference, is_volatile_only) = match config.maxmemory_policy {
            EvictionPolicy::NoEviction => return None,
            EvictionPolicy::AllkeysLru => (Preference::LeastRecent, false),
            EvictionPolicy::AllkeysLfu => (Preference::LeastFrequent, false),
            EvictionPolicy::AllkeysRandom => (Preference::Any, false),
            EvictionPolicy::VolatileLru => (Preference::LeastRecent, true),
            EvictionPolicy::VolatileLfu => (Preference::LeastFrequent, true),
            EvictionPolicy::VolatileRandom => (Preference::Any, true),
            EvictionPolicy::VolatileTtl => (Preference::SoonestExpiry, true),
        };
        let samples_per_victim =
            if preference == Preference::Any { 1 } else { config.maxmemory_samples };
        Some(Self { preference, is_volatile_only, samples_per_victim })
    }

    fn candidates(self, db: &Db) -> usize {
        if self.is_volatile_only { db.volatile_len() } else { db.entries().len() }
    }

    fn sample(self, db: &Db) -> Option<&Entry> {
        if self.is_volatile_only { db.random_volatile() } else { db.entries().random() }
    }

    /// Higher is staler. A score does not rise with time, so laps can be compared.
    fn score(self, entry: &Entry, clock: UsageClock) -> u64 {
        const MAX: u64 = u64::MAX >> TIE_BITS;
        let worth = match self.preference {
            Preference::LeastRecent => {
                clock.now_secs.saturating_sub(clock.idle_secs(entry.usage()))
            }
            Preference::LeastFrequent => clock.frequency(entry.usage()).into(),
            Preference::SoonestExpiry => entry.expires_at_ms().unwrap_or(MAX),
            Preference::Any => 0,
        };
        MAX.saturating_sub(worth) << TIE_BITS | fastrand::u64(..1 << TIE_BITS)
    }
}

pub struct Victim {
    pub db: usize,
    pub key: Box<[u8]>,
    pub bytes: u64,
}

pub enum Draw {
    /// The runner holds this shard, and [`Sampler::choose`] may follow.
    From(ShardId),
    Busy(ShardId),
    /// If there is anything to evict, it is on stalled shards.
    Stalled,
    Exhausted,
}

#[derive(Default)]
pub struct Sampler {
    pub tour: Tour,
    rule: Rule,
    /// The candidates that the last lap counted, and the score that it set for victims.
    candidates: usize,
    cutoff: Option<u64>,
    lap: Lap,
}

#[derive(Default)]
struct Lap {
    /// Whether all of it has been in the present slice of eviction, and so shows how things stand.
    is_fresh: bool,
    candidates: usize,
    /// For each shard that has been counted, how many samples it has yet to give.
    quotas: Vec<Option<usize>>,
    scores: Vec<u64>,
}

impl Sampler {
    /// Starts a slice of eviction. It carries on with the last one's lap, however long ago that
    /// was: starting afresh would put the first shards at more risk than the rest.
    pub fn resume(&mut self, runner: &Runner, rule: Rule) {
        let shards = runner.engine.router.all();
        if rule != self.rule || self.lap.quotas.len() != runner.engine.router.shard_count() {
            *self = Self { rule, ..Self::default() };
            self.begin_lap(shards);
        }
        self.lap.is_fresh = self.tour.left() == shards && self.lap.candidates == 0;
    }

    pub fn next_shard(&mut self, runner: &mut Runner) -> Draw {
        loop {
            match self.tour.next_stop(runner) {
                Stop::At(shard) => return Draw::From(shard),
                Stop::Busy(shard) => return Draw::Busy(shard),
                Stop::End => {}
            }
            let (found_none, passed_by) =
                (self.lap.is_fresh && self.lap.candidates == 0, self.tour.left());
            self.end_lap();
            self.begin_lap(runner.engine.router.all());
            if found_none {
                return if passed_by.is_empty() { Draw::Exhausted } else { Draw::Stalled };
            }
        }
    }

    /// A few victims from a held shard, or none. It stops once they amount to `wanted_bytes`.
    pub fn choose(
        &mut self,
        runner: &Runner,
        shard: ShardId,
        mut wanted_bytes: u64,
    ) -> SmallVec<[Victim; 2 * VICTIMS_PER_VISIT]> {
        let (rule, dbs) = (self.rule, runner.shards.get(shard).keyspace.dbs());
        let candidates: usize = dbs.in_use().map(|(_, db)| rule.candidates(db)).sum();
        let quota = self.lap.quotas[shard.index()].unwrap_or_else(|| self.count(candidates));
        // The shard may have lost most of its keys since it was counted.
        let mut quota = quota.min(candidates * rule.samples_per_victim);
        let mut victims = SmallVec::new();
        let mut pick = fastrand::usize(..candidates.max(1));
        let is_picked = |(_, db): &(usize, &Db)| {
            pick.checked_sub(rule.candidates(db)).map(|rest| pick = rest).is_none()
        };
        match dbs.in_use().find(is_picked) {
            Some((index, db)) => {
                let count = quota.min((VICTIMS_PER_VISIT + 1) * rule.samples_per_victim);
                let samples = (0..count).map_while(|_| rule.sample(db));
                let samples: SmallVec<[_; 32]> = samples.inspect(|e| e.prefetch()).collect();
                for entry in samples {
                    quota -= 1;
                    if self.is_victim(rule.score(entry, runner.usage_clock())) {
                        let bytes = entry.memory_usage() as u64;
                        victims.push(Victim { db: index, key: entry.key().into(), bytes });
                        wanted_bytes = wanted_bytes.saturating_sub(bytes);
                    }
                    if wanted_bytes == 0 {
                        break;
                    }
                }
            }
            None => quota = 0,
        }
        self.lap.quotas[shard.index()] = Some(quota);
        if quota == 0 {
            self.tour.finish(shard);
        }
        victims
    }

    fn is_victim(&mut self, score: u64) -> bool {
        self.lap.scores.push(score);
        self.rule.samples_per_victim == 1 || self.cutoff.is_some_and(|cutoff| score >= cutoff)
    }

    /// Counts a shard's candidates, and returns its share of the lap's samples.
    fn count(&mut self, candidates: usize) -> usize {
        self.lap.candidates += candidates;
        if self.candidates == 0 {
            return 0;
        }
        let most_victims = VICTIMS_PER_VISIT * self.lap.quotas.len();
        let victims = (self.candidates / MIN_KEYS_PER_VICTIM).clamp(1, most_victims);
        let share = victims * self.rule.samples_per_victim * candidates.min(self.candidates);
        (share + fastrand::usize(..self.candidates)) / self.candidates
    }

    fn end_lap(&mut self) {
        let scores = &mut self.lap.scores;
        let victims = scores.len() / self.rule.samples_per_victim;
        let spared = scores.len() - victims;
        self.cutoff = (victims > 0).then(|| *scores.select_nth_unstable(spared).1);
        self.candidates = self.lap.candidates;
    }

    fn begin_lap(&mut self, shards: ShardSet) {
        self.tour.begin(shards);
        let lap = &mut self.lap;
        (lap.is_fresh, lap.candidates) = (true, 0);
        lap.scores.clear();
        lap.quotas.clear();
        lap.quotas.extend(shards.iter().map(|_| None));
    }
}
