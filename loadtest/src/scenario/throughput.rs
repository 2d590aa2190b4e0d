//! Rates. The servers take turns, round after round, so that a noisy moment costs each of them alike.

use std::time::Duration;

use anyhow::Result;

use super::{Bench, Scenario, median};
use crate::client::Client;
use crate::drive::limit::Limit;
use crate::drive::{Driver, Load, Outcome, RANDOM, benchmark, lean};
use crate::report::{Row, Table, Target, Unit};
use crate::server::{Contender, Server};

/// In a request, stands for the digest of the script that [`Step::LoadScript`] loaded.
pub const SCRIPT_SHA: &str = "__script_sha__";

#[derive(Clone, Copy, Default)]
pub struct Targets {
    pub rate: Option<Target>,
    pub cpu: Option<Target>,
    pub p99: Option<Target>,
}

/// Something done to a server before it is measured.
#[derive(Clone)]
pub enum Step {
    Fill(String, u64),
    LoadScript(&'static str),
    /// Subscribes to patterns that match nothing: half with a literal prefix, half with a suffix.
    HoldPatterns(u64),
    /// Starts a replica of the same kind, and waits until it has all the data.
    AttachReplica,
    Call(&'static str),
}

/// One request, sent over and over.
#[derive(Clone)]
pub struct Requests {
    pub load: Load,
    pub targets: Targets,
    pub drivers: Vec<Driver>,
    pub settings: &'static str,
    pub preparation: Vec<Step>,
    /// For a request that removes something: one that puts it there, sent as often before each run.
    pub refill: Option<String>,
    /// Runs for half of the time, to keep a long list of minor workloads quick.
    pub brief: bool,
    pub is_skerry_only: bool,
}

impl Requests {
    pub fn new(load: Load, targets: Targets) -> Requests {
        Requests {
            load,
            targets,
            drivers: vec![Driver::RedisBenchmark],
            settings: "",
            preparation: Vec::new(),
            refill: None,
            brief: false,
            is_skerry_only: false,
        }
    }

    pub fn after(mut self, step: Step) -> Requests {
        self.preparation.push(step);
        self
    }

    pub fn lean(self) -> Requests {
        Requests { drivers: vec![Driver::Lean], ..self }
    }

    /// Whether the data is made by the run itself, so that its cost depends on its length.
    fn starts_empty(&self) -> bool {
        self.preparation.is_empty()
    }

    /// Puts a server in the state that a run of `count` requests starts from.
    fn reset(&self, port: u16, count: u64) -> Result<()> {
        if self.starts_empty() {
            Client::connect(port)?.call("FLUSHALL SYNC")?;
        }
        self.refill.iter().try_for_each(|request| lean::fill(port, request, 0..count).map(drop))
    }
}

impl From<Requests> for Scenario {
    fn from(requests: Requests) -> Scenario {
        Scenario::Requests(requests)
    }
}

/// A prepared server.
struct Subject {
    server: Server,
    /// It made the preparations, and holds their subscriptions.
    _client: Client,
    _replica: Option<Server>,
    load: Load,
}

impl Subject {
    fn prepare(contender: &Contender, requests: &Requests) -> Result<Subject> {
        let (server, mut replica) = (contender.start(requests.settings)?, None);
        let (mut client, mut load) = (server.client()?, requests.load.clone());
        for step in &requests.preparation {
            match step {
                Step::Fill(request, count) => {
                    lean::fill(server.port, request, 0..*count)?;
                }
                Step::LoadScript(source) => {
                    load.request = load.request.replace(SCRIPT_SHA, &client.load_script(source)?);
                }
                Step::AttachReplica => replica = Some(contender.start_replica(&server, "")?),
                Step::Call(line) => _ = client.call(line)?,
                Step::HoldPatterns(count) => {
                    let pair = |i| format!("PSUBSCRIBE room:{i}:*\nPSUBSCRIBE *:user{i}\n");
                    client.call(&(0..count / 2).map(pair).collect::<String>())?;
                }
            }
        }
        server.settle()?;
        Ok(Subject { server, _client: client, _replica: replica, load })
    }

    /// Starts a server that answers every request as this one answers it now.
    fn imitate(&self, requests: &Requests) -> Result<Limit> {
        requests.reset(self.server.port, 1)?;
        let request = self.load.request.replace(RANDOM, &"0".repeat(RANDOM.len()));
        let mut client = self.server.client()?;
        client.send(&request)?;
        let replies = request.lines().map(|_| Ok(client.receive_raw()?.1.to_vec()));
        Limit::start(replies.collect::<Result<_>>()?)
    }
}

struct Sample {
    outcome: Outcome,
    cpu: Duration,
}

impl Bench<'_> {
    pub(super) fn requests(&self, title: &str, requests: &Requests) -> Result<Vec<Row>> {
        let subjects =
            self.each("preparing", |i| Subject::prepare(&self.contenders[i], requests))?;
        let duration = self.options.seconds / if requests.brief { 2 } else { 1 };
        let is_one_command = requests.load.request.lines().count() == 1;
        let overridden = is_one_command && !self.options.client.is_empty();

        let mut rows = Vec::new();
        for &driver in if overridden { &self.options.client } else { &requests.drivers } {
            let mut counts = self.each("warming up", |i| {
                let Subject { server, load, .. } = &subjects[i];
                calibrate(load, duration, |count| {
                    requests.reset(server.port, count)?;
                    let outcome = drive(driver, server.port, load, count)?;
                    server.settle().map(|()| outcome)
                })
            })?;
            if requests.starts_empty() {
                let common = median(counts.iter().map(|&count| count as f64)) as u64;
                counts.fill(requests.load.whole_batches(common));
            }
            let samples = self.rounds(|i| {
                let Subject { server, load, .. } = &subjects[i];
                requests.reset(server.port, counts[i])?;
                sample(server, || drive(driver, server.port, load, counts[i]))
            })?;
            let client = if driver == Driver::Lean { " (lean client)" } else { "" };
            let [mut rate, cpu, p99] =
                summarise(&format!("{title}{client}"), requests.targets, &samples);
            if requests.load.pipeline > 1 {
                let (limit, load) = (subjects[0].imitate(requests)?, &subjects[0].load);
                rate.limit = Some(drive(driver, limit.port, load, counts[0])?.per_second());
            }
            rows.extend([rate, cpu, p99]);
        }
        Ok(rows)
    }

    /// Measures a generator that needs no preparation and keeps its own time.
    pub(super) fn generated(
        &self,
        title: &str,
        targets: Targets,
        generate: impl Fn(u16) -> Result<Outcome>,
    ) -> Result<Vec<Row>> {
        let servers = self.each("starting", |i| self.contenders[i].start(""))?;
        let samples = self.rounds(|i| sample(&servers[i], || generate(servers[i].port)))?;
        Ok(summarise(title, targets, &samples).into())
    }

    /// For each round, a sample of each contender.
    fn rounds(&self, run: impl Fn(usize) -> Result<Sample>) -> Result<Vec<Vec<Sample>>> {
        (1..=self.options.rounds).map(|round| self.each(&format!("round {round}"), &run)).collect()
    }
}

fn drive(driver: Driver, port: u16, load: &Load, count: u64) -> Result<Outcome> {
    match driver {
        Driver::RedisBenchmark => benchmark::run(port, load, count),
        Driver::Lean => lean::run(port, load, 0..count, || true),
    }
}

/// How many requests last about `duration`, found by ever longer runs that also warm the server up.
fn calibrate(load: &Load, duration: Duration, run: impl Fn(u64) -> Result<Outcome>) -> Result<u64> {
    let mut count = load.whole_batches(1);
    loop {
        let outcome = run(count)?;
        let wanted = (outcome.per_second() * duration.as_secs_f64()) as u64;
        if outcome.elapsed >= duration / 16 {
            return Ok(load.whole_batches(wanted));
        }
        count = load.whole_batches((wanted / 10).max(2 * count));
    }
}

fn sample(server: &Server, run: impl FnOnce() -> Result<Outcome>) -> Result<Sample> {
    let before = server.process().cpu_time()?;
    let outcome = run()?;
    server.settle()?;
    Ok(Sample { outcome, cpu: server.process().cpu_time()? - before })
}

fn summarise(title: &str, targets: Targets, rounds: &[Vec<Sample>]) -> [Row; 3] {
    let row = |table, unit, target, figure: fn(&Sample) -> f64| {
        let of_contender = |i: usize| median(rounds.iter().map(|round| figure(&round[i])));
        let values = (0..rounds[0].len()).map(of_contender).collect();
        Row { table, values, ..Row::new(title.into(), unit, target) }
    };
    [
        row(Table::Throughput, Unit::PerSecond, targets.rate, |s| s.outcome.per_second()),
        row(Table::Cpu, Unit::Seconds, targets.cpu, |s| {
            s.cpu.as_secs_f64() / s.outcome.requests as f64
        }),
        row(Table::Latency, Unit::Seconds, targets.p99, |s| s.outcome.p99.as_secs_f64()),
    ]
}
