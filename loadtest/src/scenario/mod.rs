//! How each kind of workload is run. Every workload gets new server processes.

mod capture;
mod cliff;
mod fragmentation;
mod resources;
mod soak;
mod sparse;
mod throughput;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indicatif::ProgressBar;

pub use self::capture::Capture;
pub use self::cliff::{Cliff, Trial};
pub use self::fragmentation::Fragmentation;
pub use self::throughput::{Requests, SCRIPT_SHA, Step, Targets};
use crate::catalog::Workload;
use crate::client::Client;
use crate::drive::{bullmq, fan_out, queue};
use crate::options::Options;
use crate::report::{Report, Row, Target, Unit};
use crate::server::{Contender, Server};

pub enum Scenario {
    Requests(Requests),
    FanOut {
        subscribers: usize,
        target: Option<Target>,
    },
    Queue,
    Capture(Capture),
    BullMq,
    /// Memory for each of `count` requests.
    Footprint {
        request: String,
        count: u64,
        target: Target,
    },
    Snapshot {
        keys: u64,
    },
    Eviction {
        limit_bytes: u64,
    },
    Idle {
        connections: u64,
    },
    /// The cost of two requests with `from` items, and with ten times as many.
    Growth {
        write: String,
        read: String,
        from: u64,
    },
    Fragmentation(Fragmentation),
    SparseBitmaps {
        bits: u64,
    },
    Cliff(Cliff),
    Soak,
}

impl From<Cliff> for Scenario {
    fn from(cliff: Cliff) -> Scenario {
        Scenario::Cliff(cliff)
    }
}

pub struct Bench<'a> {
    pub options: &'a Options,
    /// Skerry is the first.
    pub contenders: &'a [Contender],
    pub progress: &'a ProgressBar,
}

impl Bench<'_> {
    pub fn run(&self, workload: &Workload, report: &mut Report) -> Result<()> {
        let (title, duration) = (&workload.title, self.options.seconds);
        let lean_title = &format!("{title} (lean client)");
        let rows = match &workload.scenario {
            Scenario::Requests(requests) if requests.is_skerry_only => {
                Bench { contenders: &self.contenders[..1], ..*self }.requests(title, requests)
            }
            Scenario::Requests(requests) => self.requests(title, requests),
            &Scenario::FanOut { subscribers, target } => {
                let targets = Targets { rate: target, ..Targets::default() };
                self.generated(lean_title, targets, |port| {
                    fan_out::run_for(port, subscribers, duration)
                })
            }
            Scenario::Queue => {
                let targets = Targets { rate: Some(Target::AtLeast(2.0)), ..Targets::default() };
                self.generated(lean_title, targets, |port| queue::run_for(port, duration))
            }
            Scenario::Capture(what) => self.capture(title, *what),
            Scenario::BullMq => {
                self.generated(title, Targets::default(), |port| bullmq::run_for(port, duration))
            }
            Scenario::Footprint { request, count, target } => {
                self.footprint(title, request, *count, *target)
            }
            Scenario::Snapshot { keys } => self.snapshot(title, *keys),
            Scenario::Eviction { limit_bytes } => self.eviction(title, *limit_bytes),
            Scenario::Idle { connections } => self.idle(title, *connections),
            Scenario::Growth { write, read, from } => self.growth(title, write, read, *from),
            Scenario::Fragmentation(workload) => self.fragmentation(title, workload),
            Scenario::SparseBitmaps { bits } => self.sparse_bitmaps(title, *bits),
            Scenario::Soak => soak::run(&self.contenders[0], self.options.soak_seconds),
            Scenario::Cliff(cliff) => {
                report.cliffs.push(self.cliff(title, cliff)?);
                return Ok(());
            }
        };
        report.rows.extend(rows?);
        Ok(())
    }

    /// Calls `work` for each contender in turn, with its index.
    fn each<T>(&self, stage: &str, mut work: impl FnMut(usize) -> Result<T>) -> Result<Vec<T>> {
        let named = |(index, contender): (usize, &Contender)| {
            self.progress.set_message(format!("{stage} {}", contender.name));
            work(index).with_context(|| contender.name.clone())
        };
        self.contenders.iter().enumerate().map(named).collect()
    }

    /// Measures a new server of each kind once, and fills a row with each of its figures.
    fn once<const N: usize>(
        &self,
        settings: &str,
        rows: [Row; N],
        measure: impl Fn(&mut Server) -> Result<[f64; N]>,
    ) -> Result<Vec<Row>> {
        self.fill(rows, |contender| measure(&mut contender.start(settings)?))
    }

    /// Like [`Bench::once`], for a measurement that starts its own servers.
    fn fill<const N: usize>(
        &self,
        mut rows: [Row; N],
        measure: impl Fn(&Contender) -> Result<[f64; N]>,
    ) -> Result<Vec<Row>> {
        for figures in self.each("on", |i| measure(&self.contenders[i]))? {
            rows.iter_mut().zip(figures).for_each(|(row, figure)| row.values.push(figure));
        }
        Ok(rows.into())
    }
}

/// Runs `background` on another thread, with a function that says whether `work` is still running.
pub fn beside<T, B: Send>(
    background: impl FnOnce(&dyn Fn() -> bool) -> Result<B> + Send,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, B)> {
    let running = AtomicBool::new(true);
    thread::scope(|scope| {
        let thread = scope.spawn(|| background(&|| running.load(Relaxed)));
        let result = work();
        running.store(false, Relaxed);
        Ok((result?, thread.join().expect("background work does not panic")?))
    })
}

/// Sends `probe` every millisecond while `go_on`, and returns the longest wait for its reply.
pub fn longest_wait(port: u16, probe: &str, go_on: &dyn Fn() -> bool) -> Result<Duration> {
    let (mut client, mut longest) = (Client::connect(port)?, Duration::ZERO);
    while go_on() {
        let sent = Instant::now();
        client.call(probe).context("the watchdog got no answer")?;
        longest = longest.max(sent.elapsed());
        thread::sleep(Duration::from_millis(1));
    }
    Ok(longest)
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
}

fn figure(title: &str, what: &str, unit: Unit, target: Option<Target>) -> Row {
    Row::new(format!("{title}: {what}"), unit, target)
}
