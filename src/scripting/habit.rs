//! Whether a script is better started with every shard.
//!
//! Starting again wastes part of a run, and holding everything wastes the other workers. A script
//! goes wide once about a quarter of its runs start again, and is tried narrow again later.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// What a restart adds to the debt. Each run that reaches its end pays off one.
const RESTART_DEBT: u32 = 4;
const MAX_DEBT: u32 = 8 * RESTART_DEBT;
const WIDE_RUNS: u32 = 1024;

/// Updates may race and be lost, which only delays a decision. A script that never starts again
/// only reads this, so its workers share the cache line.
#[derive(Default)]
pub struct Habit {
    debt: AtomicU32,
    wide_runs_left: AtomicU32,
}

impl Habit {
    /// Decides for one run.
    #[inline]
    pub fn starts_wide(&self) -> bool {
        count_down(&self.wide_runs_left)
    }

    #[inline]
    pub fn note_completion(&self) {
        count_down(&self.debt);
    }

    pub fn note_restart(&self) {
        if self.debt.fetch_add(RESTART_DEBT, Relaxed) >= MAX_DEBT {
            self.debt.store(0, Relaxed);
            self.wide_runs_left.store(WIDE_RUNS, Relaxed);
        }
    }
}

/// Returns false if the count was zero already.
#[inline]
fn count_down(count: &AtomicU32) -> bool {
    count.load(Relaxed).checked_sub(1).map(|less| count.store(less, Relaxed)).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of runs that start wide, in percent, if one narrow run in `period` starts again.
    fn wide_share(habit: &Habit, period: u32) -> usize {
        let run = |&number: &u32| {
            let is_wide = habit.starts_wide();
            if !is_wide && number % period == 0 {
                habit.note_restart();
            }
            habit.note_completion();
            is_wide
        };
        (0..100_000).filter(run).count() / 1000
    }

    #[test]
    fn only_frequent_restarts_make_a_script_wide_and_only_while_they_last() {
        let habit = Habit::default();
        assert_eq!(wide_share(&habit, 5), 0);
        assert!(wide_share(&habit, 2) > 95);
        assert!(wide_share(&habit, 100) <= 1);
    }
}
