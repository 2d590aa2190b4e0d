//! When writers wait for a snapshot, short of running out of memory.
//!
//! If the snapshot is short of CPU, making writers wait lets it catch up, which keeps its memory
//! small. If it is waiting for a slow disk, they would wait for as long as the disk takes. So no
//! wait is long, and one that the snapshot spent on its disk raises the allowance: twice as far as
//! the last time.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// How many looks in a row may leave writers waiting.
const MAX_HELD_LOOKS: u32 = 3;
/// The allowance first rises by this share of itself.
const FIRST_RISE_SHARE: u64 = 4;

pub(super) struct Pace {
    allowance_bytes: u64,
    first_rise_bytes: u64,
    rise_bytes: u64,
    held_looks: u32,
    /// Whether any look during the present wait found the snapshot at work.
    has_seen_work: bool,
}

impl Pace {
    pub fn new(allowance_bytes: u64) -> Self {
        let rise_bytes = allowance_bytes / FIRST_RISE_SHARE;
        Self {
            allowance_bytes,
            first_rise_bytes: rise_bytes,
            rise_bytes,
            held_looks: 0,
            has_seen_work: false,
        }
    }

    /// Takes a look at the snapshot, and tells whether writers are to wait until the next.
    pub fn holds_writes(&mut self, backlog_bytes: u64, is_at_work: bool) -> bool {
        self.has_seen_work = is_at_work || (self.has_seen_work && self.held_looks > 0);
        let is_behind = backlog_bytes > self.allowance_bytes;
        if is_behind && self.held_looks < MAX_HELD_LOOKS {
            self.held_looks += 1;
            return true;
        }
        if is_behind && self.has_seen_work {
            self.rise_bytes = self.first_rise_bytes;
        } else if is_behind {
            self.allowance_bytes = backlog_bytes.saturating_add(self.rise_bytes);
            self.rise_bytes = self.rise_bytes.saturating_mul(2);
        }
        self.held_looks = 0;
        false
    }
}

/// Whether a snapshot's thread is at work, rather than waiting for its disk or yet to start.
#[derive(Clone, Default)]
pub(super) struct Activity(Arc<AtomicBool>);

impl Activity {
    pub fn is_at_work(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// Counts the time in `wait` as waiting, and the time after it as work.
    pub fn wait_for<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.0.store(false, Relaxed);
        let result = wait();
        self.0.store(true, Relaxed);
        result
    }
}

/// A sink whose time counts as waiting.
pub(super) struct Watched<'a>(pub &'a mut dyn Write, pub Activity);

impl Write for Watched<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.wait_for(|| self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.1.wait_for(|| self.0.flush())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The greatest backlog and the number of looks that held writers, who add 10 between looks.
    fn run(drained_per_look: u64, is_at_work: impl Fn(u32) -> bool) -> (u64, u32) {
        let (mut pace, mut backlog, mut peak, mut held) = (Pace::new(100), 0, 0, 0);
        for look in 0..1_000 {
            if pace.holds_writes(backlog, is_at_work(look)) {
                held += 1;
            } else {
                backlog += 10;
            }
            peak = backlog.max(peak);
            backlog = backlog.saturating_sub(drained_per_look);
        }
        (peak, held)
    }

    #[test]
    fn a_snapshot_that_is_at_work_keeps_its_backlog_small() {
        assert!(run(3, |look| look % 2 == 0).0 <= 115);
    }

    #[test]
    fn a_stuck_disk_holds_writers_only_a_few_times() {
        assert_eq!(run(0, |_| false).1, 9 * MAX_HELD_LOOKS);
    }
}
