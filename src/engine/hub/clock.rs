//! One cheap reading that serves both to time a command and to tell the time of day.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

/// Drift below this is left alone, so that jitter does not step the time of day back and forth.
const MAX_DRIFT_NS: u64 = 200_000;

/// Nanoseconds since the clock was made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tick(u64);

impl Tick {
    #[inline]
    pub fn nanos_since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// The processor's cycle counter where it is reliable, tied to the system's time of day.
pub struct Clock {
    source: quanta::Clock,
    origin: u64,
    origin_unix_ns: AtomicU64,
}

impl Clock {
    pub(in crate::engine) fn new() -> Self {
        let source = quanta::Clock::new();
        let clock = Self { origin: source.raw(), source, origin_unix_ns: AtomicU64::new(0) };
        clock.resynchronise();
        clock
    }

    #[inline]
    pub fn tick(&self) -> Tick {
        Tick(self.source.delta_as_nanos(self.origin, self.source.raw()))
    }

    #[inline]
    pub fn unix_us(&self, tick: Tick) -> u64 {
        self.origin_unix_ns.load(Relaxed).wrapping_add(tick.0) / 1000
    }

    pub fn now_ms(&self) -> u64 {
        self.unix_us(self.tick()) / 1000
    }

    #[inline]
    pub fn uptime_ns(&self) -> u64 {
        self.tick().0
    }

    pub fn uptime_secs(&self) -> u64 {
        self.tick().0 / 1_000_000_000
    }

    /// Follows the system's clock if that has drifted or been set.
    pub(in crate::engine) fn resynchronise(&self) {
        loop {
            let before = self.tick();
            let unix = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            // If the thread was preempted between the readings, they do not describe one moment.
            if self.tick().nanos_since(before) < MAX_DRIFT_NS / 2 {
                let origin_unix_ns = (unix.as_nanos() as u64).wrapping_sub(before.0);
                if origin_unix_ns.abs_diff(self.origin_unix_ns.load(Relaxed)) > MAX_DRIFT_NS {
                    self.origin_unix_ns.store(origin_unix_ns, Relaxed);
                }
                return;
            }
        }
    }
}
