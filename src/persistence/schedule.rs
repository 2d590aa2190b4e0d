//! Which save or rewrite runs next, and how the last ones went. Time is passed in.
//!
//! One runs at a time. A request is remembered until it can start, and one that failed is not
//! tried again of the server's own accord until a pause has passed, which doubles each time.

use std::time::{Duration, Instant};

use super::snapshot::Cancel;
use crate::config::SaveRule;

const FIRST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    Save,
    Rewrite,
}

/// Why the server wants a task done.
#[derive(Clone, Copy)]
pub enum Need {
    /// Data is at risk until it succeeds.
    Urgent,
    /// It only saves room, and each failed try leaves another file in the log.
    Routine,
}

#[derive(Default)]
pub struct Record {
    pub is_requested: bool,
    /// The last request was a side effect of another command, which a client need not know of.
    pub is_incidental: bool,
    pub attempts: u64,
    pub consecutive_failures: u32,
    pub last_duration: Option<Duration>,
    failed_at: Option<Instant>,
}

impl Record {
    pub fn has_failed(&self) -> bool {
        self.consecutive_failures > 0
    }

    pub fn forget_failures(&mut self) {
        (self.consecutive_failures, self.failed_at) = (0, None);
    }

    fn is_pausing(&self, need: Need, now: Instant) -> bool {
        let max_doublings = match need {
            Need::Urgent => 4,
            Need::Routine => 12,
        };
        let doublings = self.consecutive_failures.saturating_sub(1).min(max_doublings);
        self.failed_at.is_some_and(|at| now < at + FIRST_PAUSE * (1 << doublings))
    }
}

pub struct Running {
    pub task: Task,
    pub started: Instant,
    pub cancel: Cancel,
}

/// The instant that the snapshot file holds.
#[derive(Clone, Copy, Default)]
pub struct Saved {
    /// The engine's count of changes at that instant.
    pub changes: u64,
    pub at_secs: u64,
}

impl Saved {
    pub fn is_outdated(self, rules: &[SaveRule], now: Self) -> bool {
        let (changes, seconds) =
            (now.changes.saturating_sub(self.changes), now.at_secs.saturating_sub(self.at_secs));
        rules.iter().any(|rule| changes >= rule.changes && seconds > rule.seconds)
    }
}

#[derive(Default)]
pub struct Schedule {
    pub running: Option<Running>,
    pub saved: Saved,
    pub save: Record,
    pub rewrite: Record,
}

impl Schedule {
    pub fn record(&mut self, task: Task) -> &mut Record {
        match task {
            Task::Save => &mut self.save,
            Task::Rewrite => &mut self.rewrite,
        }
    }

    pub fn running(&self, task: Task) -> Option<&Running> {
        self.running.as_ref().filter(|running| running.task == task)
    }

    /// Whether `task` is running, and has not been cancelled.
    pub fn is_wanted(&self, task: Task) -> bool {
        self.running(task).is_some_and(|running| !running.cancel.is_cancelled())
    }

    /// Whether `task` is running, or is about to. A client that has just asked for it must not
    /// take it for finished.
    pub fn is_under_way(&mut self, task: Task) -> bool {
        self.running(task).is_some() || (self.running.is_none() && self.record(task).is_requested)
    }

    /// The task to start now: one that was requested, or that has a `need` and is not pausing.
    pub fn next(&mut self, now: Instant, need: impl Fn(Task) -> Option<Need>) -> Option<Task> {
        if self.running.is_some() {
            return None;
        }
        let tasks = [Task::Rewrite, Task::Save];
        tasks.into_iter().find(|&task| self.record(task).is_requested).or_else(|| {
            tasks.into_iter().find(|&task| {
                need(task).is_some_and(|need| !self.record(task).is_pausing(need, now))
            })
        })
    }

    pub fn start(&mut self, task: Task, now: Instant) -> Cancel {
        let record = self.record(task);
        record.is_requested = false;
        record.attempts += 1;
        let running = Running { task, started: now, cancel: Cancel::default() };
        self.running.insert(running).cancel.clone()
    }

    pub fn cancel(&self, task: Task) {
        self.running(task).inspect(|running| running.cancel.cancel());
    }

    /// Ends the running task. One that fails after it was cancelled does not count as a failure.
    pub fn finish(&mut self, has_succeeded: bool, now: Instant) {
        let running = self.running.take().expect("a task is running");
        let record = self.record(running.task);
        record.is_incidental &= record.is_requested;
        record.last_duration = Some(now - running.started);
        if has_succeeded {
            record.forget_failures();
        } else if !running.cancel.is_cancelled() {
            record.failed_at = Some(now);
            record.consecutive_failures += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_back_off_but_requests_do_not() {
        let (mut schedule, mut now) = (Schedule::default(), Instant::now());
        let is_needed = |task| (task == Task::Save).then_some(Need::Urgent);
        for pause_secs in [1, 2, 4, 8, 16, 16] {
            assert_eq!(schedule.next(now, is_needed), Some(Task::Save));
            schedule.start(Task::Save, now);
            assert_eq!(schedule.next(now, is_needed), None);
            schedule.finish(false, now);
            now += Duration::from_secs(pause_secs);
            assert_eq!(schedule.next(now - Duration::from_millis(1), is_needed), None);
        }
        assert_eq!(schedule.next(now, |_| Some(Need::Routine)), Some(Task::Rewrite));
        assert!(schedule.save.is_pausing(Need::Routine, now));
        schedule.save.is_requested = true;
        assert_eq!(schedule.next(now - FIRST_PAUSE, |_| None), Some(Task::Save));
    }
}
