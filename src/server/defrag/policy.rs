//! When a round of defragmentation is worth its cost, and how fast it should go.
//!
//! All that can be seen cheaply is the *slack*: anonymous memory less what is used. Much of that may
//! be nothing that moving data could help, so a round is not repeated without a reason to expect more.

use std::time::{Duration, Instant};

use crate::config::Config;
use crate::engine::{Counter, Engine};
use crate::memory;

/// Slack varies by about this much for no reason at all.
const MIN_MARGIN_BYTES: u64 = 512 << 10;
const FIRST_WAIT: Duration = Duration::from_secs(1);
/// The longest that rounds which found nothing can put off the next.
const MAX_TRUCE: Duration = Duration::from_secs(20);

/// The state of the process at one moment.
#[derive(Clone, Copy)]
pub struct Reading {
    pub at: Instant,
    pub used_bytes: u64,
    pub slack_bytes: u64,
    /// A count of changes to the data.
    pub changes: u64,
}

impl Reading {
    pub fn take(engine: &Engine) -> Option<Self> {
        let used_bytes = memory::used_bytes();
        let slack_bytes = memory::anonymous_bytes()?.saturating_sub(used_bytes);
        let changes = engine.stats.since_start(Counter::Changes);
        Some(Self { at: Instant::now(), used_bytes, slack_bytes, changes })
    }

    pub fn anonymous_bytes(self) -> u64 {
        self.used_bytes + self.slack_bytes
    }

    /// The slack above which a round may start.
    pub fn threshold_bytes(self, config: &Config) -> u64 {
        let share = self.used_bytes / 100 * u64::from(config.active_defrag_threshold_lower);
        share.max(config.active_defrag_ignore_bytes)
    }

    /// The least rise in slack that is news.
    fn margin_bytes(self, config: &Config) -> u64 {
        (self.threshold_bytes(config) / 2).max(MIN_MARGIN_BYTES)
    }

    /// Whether the data has about reached `maxmemory`.
    pub fn is_full(self, config: &Config) -> bool {
        config.maxmemory > 0 && self.used_bytes > config.maxmemory / 10 * 9
    }

    /// How far slack has taken the process beyond `maxmemory`, less the threshold.
    pub fn overshoot_bytes(self, config: &Config) -> u64 {
        if config.maxmemory == 0 {
            return 0;
        }
        let room_bytes = config.maxmemory.saturating_sub(self.used_bytes);
        self.slack_bytes.saturating_sub(room_bytes.saturating_add(self.threshold_bytes(config)))
    }

    /// Judges the gain that a census promises, which began at `start` and has just ended. It need
    /// not be as much as the threshold, or the last round would often leave nearly that much.
    pub fn worthwhile_gain(self, promised_bytes: u64, start: Self, config: &Config) -> Option<u64> {
        // Data that arrived behind the census made its pages look sparse.
        let unseen_bytes = self.used_bytes.saturating_sub(start.used_bytes);
        let gain_bytes = promised_bytes.saturating_sub(unseen_bytes).min(self.slack_bytes);
        (gain_bytes > self.threshold_bytes(config) / 4).then_some(gain_bytes)
    }

    /// The share of one core that a round may take, which rises from one threshold to the other.
    pub fn cpu_percent(self, config: &Config) -> u32 {
        let (lower, upper) =
            (config.active_defrag_threshold_lower, config.active_defrag_threshold_upper);
        let (least, most) = (config.active_defrag_cycle_min, config.active_defrag_cycle_max);
        if self.overshoot_bytes(config) > 0 {
            return least.max(most);
        }
        let range = upper.saturating_sub(lower).max(1);
        let excess = (self.slack_bytes * 100 / self.used_bytes.max(1)).saturating_sub(lower.into());
        least + most.saturating_sub(least) * excess.min(range.into()) as u32 / range
    }
}

#[derive(Default)]
pub struct Trigger {
    /// The least slack since the last round began.
    floor_bytes: u64,
    next: Next,
    /// How many rounds in a row have found nothing. Slack also comes and goes with short-lived
    /// data, so from the second on, each is followed by a longer truce.
    false_alarms: u32,
    truce_end: Option<Instant>,
    /// What the last round began with. Clearly more is too urgent for any truce.
    overshoot_bytes: u64,
    /// The settings that those were learnt under.
    settings: (bool, u64, u32),
}

/// What else starts a round, besides a rise in slack.
#[derive(Clone, Copy, Default)]
enum Next {
    #[default]
    Nothing,
    /// The last round helped, and may have left more to do.
    AtOnce,
    /// The last round moved data, to no effect that shows. Writers may have taken what it freed,
    /// or the pages hold something that cannot be moved, so each wait is twice the last.
    AfterChanges { since: Reading, wait: Duration },
}

impl Trigger {
    pub fn is_due(&mut self, now: Reading, config: &Config) -> bool {
        let settings = (
            config.activedefrag,
            config.active_defrag_ignore_bytes,
            config.active_defrag_threshold_lower,
        );
        if settings != self.settings {
            *self = Self { settings, ..Self::default() };
        }
        let overshoot_bytes = now.overshoot_bytes(config);
        let is_urgent = overshoot_bytes > self.overshoot_bytes + now.margin_bytes(config);
        let has_reason = self.has_reason(now, config) && Some(now.at) >= self.truce_end;
        let is_due = config.activedefrag && (has_reason || is_urgent);
        if is_due {
            self.overshoot_bytes = overshoot_bytes;
        }
        is_due
    }

    fn has_reason(&mut self, now: Reading, config: &Config) -> bool {
        let threshold_bytes = now.threshold_bytes(config);
        self.floor_bytes = self.floor_bytes.min(now.slack_bytes);
        if now.slack_bytes > self.floor_bytes + now.margin_bytes(config) {
            self.next = Next::Nothing;
            return now.slack_bytes > threshold_bytes;
        }
        match self.next {
            Next::Nothing => false,
            Next::AtOnce => true,
            Next::AfterChanges { since, wait } => {
                now.slack_bytes > threshold_bytes
                    && now.changes != since.changes
                    && now.at >= since.at + wait
            }
        }
    }

    /// `hoped_bytes` is the gain for which the round moved data, if it did.
    pub fn end_round(&mut self, before: Reading, hoped_bytes: Option<u64>, after: Reading) {
        self.floor_bytes = before.slack_bytes.min(after.slack_bytes);
        self.false_alarms = if hoped_bytes.is_some() { 0 } else { (self.false_alarms + 1).min(8) };
        let truce = (after.at - before.at) * ((1 << self.false_alarms) / 4);
        self.truce_end = Some(after.at + truce.min(MAX_TRUCE));
        let since = Reading { at: after.at, ..before };
        self.next = match (hoped_bytes, self.next) {
            (None, _) => Next::Nothing,
            (Some(hoped), _) if before.slack_bytes - self.floor_bytes > hoped / 4 => Next::AtOnce,
            (_, Next::AfterChanges { wait, .. }) => Next::AfterChanges { since, wait: wait * 2 },
            _ => Next::AfterChanges { since, wait: FIRST_WAIT },
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1 << 20;

    /// The seconds at which rounds start, with 1,000 MB in use. Each takes half a second, and
    /// leaves the slack as it was.
    fn rounds(hoped: Option<u64>, slack_mb_and_changes: impl Fn(u64) -> (u64, u64)) -> Vec<u64> {
        rounds_under(0, hoped, slack_mb_and_changes)
    }

    fn rounds_under(
        limit_mb: u64,
        hoped: Option<u64>,
        slack_mb_and_changes: impl Fn(u64) -> (u64, u64),
    ) -> Vec<u64> {
        let config = Config { maxmemory: limit_mb * MB, ..Config::default() };
        let (start, mut trigger) = (Instant::now(), Trigger::default());
        let has_round = |&second: &u64| {
            let ((slack_mb, changes), at) =
                (slack_mb_and_changes(second), start + Duration::from_secs(second));
            let now = Reading { at, used_bytes: 1000 * MB, slack_bytes: slack_mb * MB, changes };
            let after = Reading { at: at + Duration::from_millis(500), ..now };
            trigger.is_due(now, &config).then(|| trigger.end_round(now, hoped, after)).is_some()
        };
        (0..100).filter(has_round).collect()
    }

    #[test]
    fn a_heap_that_cannot_be_improved_is_left_alone() {
        assert!(rounds(None, |second| (99, second)).is_empty());
        assert_eq!(rounds(None, |second| (500, second)), [0]);
        assert_eq!(rounds(Some(400 * MB), |_| (500, 0)), [0]);
        assert_eq!(rounds(Some(400 * MB), |second| (500, second)), [0, 2, 5, 10, 19, 36, 69]);
    }

    #[test]
    fn more_slack_starts_another_round() {
        assert_eq!(rounds(None, |second| (500 + 2 * second, 0)), [0, 26, 52, 78]);
        assert_eq!(rounds(None, |second| (if second == 40 { 20 } else { 500 }, 0)), [0, 41]);
    }

    #[test]
    fn slack_that_comes_and_goes_starts_ever_fewer_rounds() {
        let starts = rounds(None, |second| (500 * (second % 2), second));
        assert_eq!(starts, [1, 3, 5, 7, 11, 17, 27, 45, 67, 89]);
    }

    #[test]
    fn no_truce_holds_while_the_process_goes_further_over_its_limit() {
        let slack = |second: u64| (if second == 50 { 600 } else { 500 * (second % 2) }, second);
        assert_eq!(rounds_under(1000, None, slack)[6..9], [27, 45, 50]);
        assert_eq!(rounds_under(2000, None, slack)[6..9], [27, 45, 67]);
    }

    #[test]
    fn data_that_arrives_during_a_census_is_not_taken_for_holes() {
        let start = Reading { at: Instant::now(), used_bytes: 0, slack_bytes: 60 * MB, changes: 0 };
        let gain = |used_bytes| {
            Reading { used_bytes, ..start }.worthwhile_gain(50 * MB, start, &Config::default())
        };
        assert_eq!([gain(0), gain(50 * MB)], [Some(50 * MB), None]);
    }

    #[test]
    fn effort_rises_between_the_thresholds() {
        let percent = |slack_bytes, config: &Config| {
            Reading { at: Instant::now(), used_bytes: 100, slack_bytes, changes: 0 }
                .cpu_percent(config)
        };
        let mut config = Config::default();
        assert_eq!([0, 10, 20, 30, 900].map(|slack| percent(slack, &config)), [1, 1, 25, 50, 50]);
        (config.active_defrag_threshold_upper, config.active_defrag_cycle_min) = (0, 60);
        assert_eq!([0, 900].map(|slack| percent(slack, &config)), [60, 60]);
    }
}
