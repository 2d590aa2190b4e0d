//! What the server says about its own work.

mod monitor;
mod report;
mod slow;
mod stats;

pub use self::monitor::{MonitorFilter, Monitors, Sighting};
pub use self::report::{Report, Section};
pub use self::slow::{SlowCommand, SlowCommands};
pub use self::stats::{
    CommandTotals, Count, Counter, Counters, HeldCounts, LATENCY_BUCKETS, Stats, Totals,
    bucket_bound_nanos,
};
