//! Taking a sweep through every shard, in short slices and within a share of one core.
//!
//! The shards take turns, slice by slice, and only one is held at a time. No unit is run: clients,
//! the journal and snapshots have nothing to hear of.

use std::collections::VecDeque;
use std::mem;
use std::time::{Duration, Instant};

use super::Defrag;
use super::policy::Reading;
use crate::config::Config;
use crate::engine::{Conditions, Engine};
use crate::keyspace::{Databases, ShardId};
use crate::memory::{Bookmark, Sweep};

/// Time that is lost to a late timer or a busy shard is made up, as far as this.
const MAX_CREDIT: Duration = Duration::from_millis(20);
const MAX_OVERRUN: Duration = Duration::from_millis(5);

/// What is left to do in one shard.
struct Progress {
    shard: ShardId,
    /// The databases that were in use at the first slice. The last is the one under way.
    dbs: Option<Vec<usize>>,
    bookmark: Bookmark,
}

impl Progress {
    /// Returns whether the shard is finished.
    fn slice(&mut self, dbs: &mut Databases, sweep: &mut Sweep, config: &Config) -> bool {
        let end = Instant::now() + Duration::from_micros(config.active_defrag_cycle_us);
        let left = self.dbs.get_or_insert_with(|| dbs.in_use().map(|(index, _)| index).collect());
        while let Some(&index) = left.last() {
            let from = mem::take(&mut self.bookmark);
            match sweep.advance(&mut dbs[index], from, config.active_defrag_max_scan_fields) {
                Some(bookmark) => self.bookmark = bookmark,
                None => _ = left.pop(),
            }
            if Instant::now() >= end {
                break;
            }
        }
        left.is_empty()
    }
}

/// Returns `None` if defragmentation is switched off before the end.
pub async fn run(engine: &Engine, sweep: &mut Sweep) -> Option<()> {
    let start = |shard| Progress { shard, dbs: None, bookmark: Bookmark::default() };
    let mut queue: VecDeque<_> = engine.router.all().iter().map(start).collect();
    let (stats, mut next_slice) = (engine.service::<Defrag>(), Instant::now());
    while let Some(mut progress) = queue.pop_front() {
        let config = Some(engine.config()).filter(|config| config.activedefrag)?;
        let worked = {
            let mut shard = engine.shard(progress.shard).turn().await;
            let started = Instant::now();
            if !progress.slice(shard.keyspace.dbs_mut(), sweep, &config) {
                queue.push_back(progress);
            }
            started.elapsed()
        };
        // Writers who are held have no use for the core.
        let is_awaited = engine.conditions().contains(Conditions::DEFRAG_BEHIND);
        let percent = if is_awaited { 100 } else { Reading::take(engine)?.cpu_percent(&config) };
        stats.record_slice(sweep, percent);
        // A slice that took far too long was interrupted, and did not use the core meanwhile.
        let longest = Duration::from_micros(config.active_defrag_cycle_us) + MAX_OVERRUN;
        let now = Instant::now();
        next_slice = next_slice.max(now - MAX_CREDIT) + worked.min(longest) * 100 / percent;
        if next_slice > now {
            tokio::time::sleep_until(next_slice.into()).await;
        } else {
            tokio::task::yield_now().await;
        }
    }
    Some(())
}
