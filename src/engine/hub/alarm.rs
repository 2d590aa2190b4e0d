//! When background expiry must next look at the shards.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;

use super::Clock;

/// Its one sleeper sets it before visiting the shards. Whoever holds a shard and sees an earlier
/// deadline there brings it forward, so the shard's turn is what orders the two.
#[derive(Default)]
pub struct Alarm {
    at_ms: AtomicU64,
    brought_forward: Notify,
}

impl Alarm {
    pub fn set(&self, at_ms: u64) {
        self.at_ms.store(at_ms, Relaxed);
    }

    #[inline]
    pub fn ring_by(&self, at_ms: u64) {
        if at_ms < self.at_ms.load(Relaxed) {
            self.at_ms.fetch_min(at_ms, Relaxed);
            self.brought_forward.notify_one();
        }
    }

    /// Sleeps until the alarm rings, but for at least `rest`. It sleeps no more than `longest`
    /// beyond that, even if the time of day is set back.
    pub async fn wait(&self, clock: &Clock, rest: Duration, longest: Duration) {
        let rested = tokio::time::Instant::now() + rest;
        loop {
            let ahead_ms = self.at_ms.load(Relaxed).saturating_sub(clock.now_ms());
            let rings = tokio::time::Instant::now() + Duration::from_millis(ahead_ms);
            tokio::select! {
                () = tokio::time::sleep_until(rings.clamp(rested, rested + longest)) => return,
                () = self.brought_forward.notified(), if rings > rested => {}
            }
        }
    }
}
