//! What the server says about its own work.

mod monitor;
mod report;
mod slow;
mod stats;

pub use self::monitor::{Caller, MonitorFilter, Monitors};
pub use self::report::{Report, Section};
pub use self::slow::{SlowCommand, SlowCommands};
pub use self::stats::{
    CommandTotals, Counter, Counters, LATENCY_BUCKETS, Stats, Totals, bucket_bound_nanos,
};
