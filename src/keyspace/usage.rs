//! How recently or how often a key is used, in the 24 bits that its entry has for it.
//!
//! ```text
//! by recency:    │ second of the last use: 24                       │
//! by frequency:  │ minute of the last use: 16 │ logarithmic count: 8 │
//! ```
//!
//! Both clocks wrap, after 194 and 45 days. Changing the eviction policy reinterprets the bits,
//! which corrects itself as keys are used.

use crate::config::{Config, EvictionPolicy};

const MASK: u32 = (1 << 24) - 1;
/// A new key starts above zero, so that it is not evicted before it has had a chance.
const INITIAL_FREQUENCY: u8 = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage(pub(super) u32);

impl Usage {
    pub fn bits(self) -> u32 {
        self.0
    }
}

/// The present moment, and the way that usage is being measured.
#[derive(Clone, Copy, Debug)]
pub struct UsageClock {
    pub now_secs: u64,
    pub by_frequency: bool,
    /// The higher this is, the more uses it takes to raise a count.
    pub log_factor: u32,
    /// A count falls by one for each such period without a use. Zero means never.
    pub decay_minutes: u32,
}

impl UsageClock {
    #[inline]
    pub fn new(config: &Config, now_ms: u64) -> Self {
        Self {
            now_secs: now_ms / 1000,
            by_frequency: matches!(
                config.maxmemory_policy,
                EvictionPolicy::AllkeysLfu | EvictionPolicy::VolatileLfu
            ),
            log_factor: config.lfu_log_factor,
            decay_minutes: config.lfu_decay_time,
        }
    }

    /// The usage of a key that was just created.
    #[inline]
    pub fn fresh(self) -> Usage {
        if self.by_frequency {
            self.with_frequency(INITIAL_FREQUENCY)
        } else {
            self.with_idle_secs(0)
        }
    }

    /// The usage of a key after one more use.
    #[inline]
    pub fn touched(self, usage: Usage) -> Usage {
        if !self.by_frequency {
            return self.with_idle_secs(0);
        }
        let count = self.frequency(usage);
        let odds = u64::from(count.saturating_sub(INITIAL_FREQUENCY)) * u64::from(self.log_factor);
        self.with_frequency(count.saturating_add((fastrand::u64(..=odds) == 0).into()))
    }

    #[inline]
    pub fn with_idle_secs(self, idle_secs: u64) -> Usage {
        Usage(self.now_secs.wrapping_sub(idle_secs.min(u64::from(MASK) - 1)) as u32 & MASK)
    }

    pub fn with_frequency(self, count: u8) -> Usage {
        Usage(u32::from(self.minute()) << 8 | u32::from(count))
    }

    pub fn idle_secs(self, usage: Usage) -> u64 {
        match (self.now_secs as u32).wrapping_sub(usage.0) & MASK {
            // Another thread's clock had already reached the next second.
            MASK => 0,
            idle_secs => idle_secs.into(),
        }
    }

    pub fn frequency(self, usage: Usage) -> u8 {
        let idle_minutes = u32::from(self.minute().wrapping_sub((usage.0 >> 8) as u16));
        let decay = idle_minutes.checked_div(self.decay_minutes).unwrap_or(0);
        (usage.0 as u8).saturating_sub(decay.try_into().unwrap_or(u8::MAX))
    }

    fn minute(self) -> u16 {
        (self.now_secs / 60) as u16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLOCK: UsageClock = UsageClock {
        now_secs: (1 << 30) - 5,
        by_frequency: false,
        log_factor: 10,
        decay_minutes: 1,
    };

    #[test]
    fn idle_time_survives_the_clock_wrapping() {
        let later = UsageClock { now_secs: CLOCK.now_secs + 100, ..CLOCK };
        assert_eq!(later.idle_secs(CLOCK.fresh()), 100);
    }

    #[test]
    fn frequency_rises_slowly_and_decays() {
        fastrand::seed(7);
        let clock = UsageClock { by_frequency: true, ..CLOCK };
        let usage = (0..1000).fold(clock.fresh(), |usage, _| clock.touched(usage));
        let count = clock.frequency(usage);
        assert!((12..30).contains(&count), "{count}");
        let later = UsageClock { now_secs: clock.now_secs + 180, ..clock };
        assert_eq!(later.frequency(usage), count - 3);
    }
}
