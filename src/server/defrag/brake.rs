//! Slowing down writers who would outrun a round, so that the process stays near `maxmemory`.
//!
//! A container is killed for its peak. Writers are held only for what they add to the memory beyond
//! the limit, so those who fill the holes, or stay under it, never wait.

use std::convert::Infallible;
use std::future::pending;
use std::time::Duration;

use super::Defrag;
use super::policy::Reading;
use crate::engine::{Conditions, Engine};

const PERIOD: Duration = Duration::from_millis(1);
/// A round gets through several times as much of the heap in a second.
const GROWTH_BYTES_PER_SECOND: f64 = 64e6;
const MAX_HOLD: Duration = Duration::from_millis(25);

/// Works until it is dropped.
pub async fn run(engine: &Engine) -> Infallible {
    let config = engine.config();
    let overshoot = || Reading::take(engine).map_or(0, |now| now.overshoot_bytes(&config));
    if config.maxmemory == 0 {
        return pending().await;
    }
    let mut highest = overshoot();
    loop {
        tokio::time::sleep(PERIOD).await;
        let now = overshoot();
        if let Some(length) = hold_for(now.saturating_sub(highest)) {
            engine.service::<Defrag>().record_hold(length);
            let _hold = Hold::begin(engine);
            tokio::time::sleep(length).await;
            highest = now;
        }
    }
}

/// How long writers must wait for having added this much, unless it is too little to time.
fn hold_for(growth_bytes: u64) -> Option<Duration> {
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
    use super::*;

    #[test]
    fn a_hold_is_in_proportion_to_the_growth_and_never_long() {
        let millis = |bytes| hold_for(bytes).map(|length| length.as_millis());
        assert_eq!([0, 4096, 1_000_000, 1 << 30].map(millis), [None, None, Some(15), Some(25)]);
    }
}
