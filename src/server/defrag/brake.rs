//! Slowing down writers who would outrun a round, so that the process stays near `maxmemory`.
//!
//! A container is killed for its peak. Writers are held only for slack that makes the process larger,
//! beyond the limit. Those who fill holes, make holes or stay under the limit never wait.

use std::convert::Infallible;
use std::time::Duration;

use super::Defrag;
use super::policy::Reading;
use crate::config::Config;
use crate::engine::{Conditions, Engine};

/// How often growth is looked at, and how often whether there is a limit at all.
const PERIOD: Duration = Duration::from_millis(1);
const PERIOD_WITHOUT_LIMIT: Duration = Duration::from_millis(50);
/// A round gets through several times as much of the heap in a second.
const GROWTH_BYTES_PER_SECOND: f64 = 64e6;
const MAX_HOLD: Duration = Duration::from_millis(25);

/// Works until it is dropped.
pub async fn run(engine: &Engine, mut paid_for: Reading) -> Infallible {
    loop {
        let has_limit = engine.config().maxmemory > 0;
        tokio::time::sleep(if has_limit { PERIOD } else { PERIOD_WITHOUT_LIMIT }).await;
        let Some(now) = Reading::take(engine) else { continue };
        if let Some(length) = hold_for(paid_for, now, &engine.config()) {
            engine.service::<Defrag>().record_hold(length);
            let _hold = Hold::begin(engine);
            tokio::time::sleep(length).await;
            paid_for = now;
        }
    }
}

/// How long writers must wait for the growth between two readings, unless it is too little to time.
fn hold_for(before: Reading, now: Reading, config: &Config) -> Option<Duration> {
    let overshoot = now.overshoot_bytes(config).saturating_sub(before.overshoot_bytes(config));
    let growth_bytes =
        overshoot.min(now.anonymous_bytes().saturating_sub(before.anonymous_bytes()));
    let length = Duration::from_secs_f64(growth_bytes as f64 / GROWTH_BYTES_PER_SECOND);
    (length >= PERIOD).then_some(length.min(MAX_HOLD))
}

struct Hold<'a>(&'a Engine);

impl<'a> Hold<'a> {
    fn begin(engine: &'a Engine) -> Self {
        engine.gate.impose(Conditions::DEFRAG_BEHIND);
        Self(engine)
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.gate.lift(Conditions::DEFRAG_BEHIND);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    /// The hold in milliseconds, from 100 MB used and 30 of slack to these figures.
    fn hold(limit_mb: u64, used_mb: u64, slack_mb: u64) -> Option<u128> {
        let reading = |used_mb: u64, slack_mb: u64| Reading {
            at: Instant::now(),
            used_bytes: used_mb << 20,
            slack_bytes: slack_mb << 20,
            changes: 0,
        };
        let config = Config { maxmemory: limit_mb << 20, ..Config::default() };
        hold_for(reading(100, 30), reading(used_mb, slack_mb), &config).map(|it| it.as_millis())
    }

    #[test]
    fn a_hold_is_in_proportion_to_the_growth_and_never_long() {
        assert_eq!([30, 31, 900].map(|slack| hold(100, 100, slack)), [None, Some(16), Some(25)]);
    }

    #[test]
    fn only_slack_that_grows_the_process_beyond_its_limit_is_paid_for() {
        let (deleted, added) = (hold(50, 60, 70), hold(50, 140, 30));
        let (roomy, unlimited) = (hold(500, 100, 90), hold(0, 100, 90));
        assert_eq!([deleted, added, roomy, unlimited], [None; 4]);
    }
}
