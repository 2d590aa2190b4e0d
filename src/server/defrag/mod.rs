//! Active defragmentation: moving live data out of sparse pages, so that they can be given back.
//!
//! A *round* is two passes over the keyspace. The first counts the blocks in each page. If that
//! shows enough to gain, the second moves those in the pages that it chose.

mod brake;
mod pass;
mod policy;
#[cfg(test)]
mod tests;

use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::policy::{Reading, Trigger};
use super::purger::{aside, give_back};
use super::workers::Workers;
use crate::config::Config;
use crate::engine::{Conditions, Engine, Report, Section, Service};
use crate::memory::{self, Census, HugePages, Moves, Plan, Purpose, SmallPagesOnly, Sweep};

/// How often the slack is looked at, while the data is changing and while it is not.
const BUSY_PERIOD: Duration = Duration::from_millis(50);
const IDLE_PERIOD: Duration = Duration::from_millis(500);
/// Both are this many times shorter in a full cache, where slack takes the process over its limit.
const HASTE_WHEN_FULL: u32 = 10;

/// The statistics.
#[derive(Default)]
pub struct Defrag(Mutex<Stats>);

#[derive(Default)]
struct Stats {
    /// When the present round began, and the share of a core that it may take.
    round: Option<(Instant, u32)>,
    earlier_rounds: Duration,
    /// How long writers have been held.
    held: Duration,
    blocks: Moves,
    keys: Moves,
}

impl Defrag {
    fn record_slice(&self, sweep: &mut Sweep, percent: u32) {
        let stats = &mut *self.0.lock();
        stats.blocks += mem::take(&mut sweep.blocks);
        stats.keys += mem::take(&mut sweep.items);
        stats.round.get_or_insert((Instant::now(), 0)).1 = percent;
    }

    fn record_hold(&self, length: Duration) {
        self.0.lock().held += length;
    }

    fn end_round(&self) {
        let stats = &mut *self.0.lock();
        stats.earlier_rounds += stats.round.take().map_or(Duration::ZERO, |(at, _)| at.elapsed());
    }
}

impl Service for Defrag {
    fn start(&self, _: &Arc<Engine>) -> Result<(), String> {
        memory::share_sparse_pages();
        Ok(())
    }

    fn report(&self, _: &Engine, section: Section, report: &mut Report) {
        let stats = self.0.lock();
        let (current, percent) =
            stats.round.map_or((Duration::ZERO, 0), |(at, percent)| (at.elapsed(), percent));
        match section {
            Section::Memory => report.field("active_defrag_running", percent),
            Section::Stats => {
                report.field("active_defrag_hits", stats.blocks.hits);
                report.field("active_defrag_misses", stats.blocks.misses);
                report.field("active_defrag_key_hits", stats.keys.hits);
                report.field("active_defrag_key_misses", stats.keys.misses);
                report.field(
                    "total_active_defrag_time",
                    (stats.earlier_rounds + current).as_millis(),
                );
                report.field("current_active_defrag_time", current.as_millis());
                report.field("total_active_defrag_hold_time", stats.held.as_millis());
            }
            _ => {}
        }
    }

    fn reset_stats(&self) {
        let stats = &mut *self.0.lock();
        *stats = Stats { round: stats.round, ..Stats::default() };
    }
}

pub async fn run(engine: Arc<Engine>, workers: Arc<Workers>) {
    let mut defragmenter = Defragmenter {
        engine: &engine,
        workers: &workers,
        trigger: Trigger::default(),
        has_moved_data: false,
        small_pages: None,
    };
    let mut changes = 0;
    while let Some(now) = Reading::take(&engine) {
        defragmenter.check(now).await;
        let is_idle = mem::replace(&mut changes, now.changes) == now.changes;
        let period = if is_idle { IDLE_PERIOD } else { BUSY_PERIOD };
        let haste = if now.is_full(&engine.config()) { HASTE_WHEN_FULL } else { 1 };
        tokio::time::sleep(period / haste).await;
    }
}

struct Defragmenter<'a> {
    engine: &'a Engine,
    workers: &'a Workers,
    trigger: Trigger,
    /// Until it has, and once that data is gone, huge pages are left to the kernel.
    has_moved_data: bool,
    /// Kept for as long as the memory in use stays in this range.
    small_pages: Option<(SmallPagesOnly, Range<u64>)>,
}

impl Defragmenter<'_> {
    /// Runs a round if one is due.
    async fn check(&mut self, before: Reading) {
        let (engine, config) = (self.engine, self.engine.config());
        let is_over = |(_, range): &mut (_, Range<u64>)| !range.contains(&before.used_bytes);
        if let Some((_, range)) = self.small_pages.take_if(is_over) {
            self.has_moved_data = before.used_bytes > range.start;
        }
        if self.trigger.is_due(before, &config)
            && !engine.conditions().contains(Conditions::LOADING)
        {
            let hoped_bytes = tokio::select! {
                hoped_bytes = self.round(before, &config) => hoped_bytes,
                never = brake::run(engine, before) => match never {},
            };
            self.trigger.end_round(before, hoped_bytes, Reading::take(engine).unwrap_or(before));
            engine.service::<Defrag>().end_round();
        }
    }

    /// Returns the gain for which it moved data, if it did.
    async fn round(&mut self, before: Reading, config: &Config) -> Option<u64> {
        let (plan, huge_pages) = self.survey(before).await?;
        let now = Reading::take(self.engine)?;
        let gain_bytes = now.worthwhile_gain(plan.gain_bytes, before, config);
        if gain_bytes.is_some() {
            self.has_moved_data = true;
            self.keep_to_small_pages(now, &huge_pages);
            pass::run(self.engine, &mut Sweep::new(Purpose::Move(plan))).await?;
            give_back(self.workers).await;
        } else if self.has_moved_data && now.slack_bytes > now.threshold_bytes(config) {
            self.keep_to_small_pages(now, &huge_pages);
            aside(move || huge_pages.split_sparse()).await;
        }
        gain_bytes
    }

    async fn survey(&self, now: Reading) -> Option<(Plan, HugePages)> {
        let census = Census::for_heap_of(now.anonymous_bytes());
        let mut sweep = Sweep::new(Purpose::Count(census));
        pass::run(self.engine, &mut sweep).await?;
        let Purpose::Count(census) = sweep.purpose else { unreachable!("it began as a count") };
        aside(move || (census.plan(), census.into_huge_pages())).await
    }

    /// Huge pages come back once the data has grown to fill the holes, or most of it has gone.
    fn keep_to_small_pages(&mut self, now: Reading, huge_pages: &HugePages) {
        let guard = self.small_pages.take().map_or_else(SmallPagesOnly::begin, |(guard, _)| guard);
        let filled_bytes = huge_pages.span_bytes().max(now.used_bytes / 4 * 5);
        self.small_pages = Some((guard, now.used_bytes / 4..filled_bytes));
    }
}
