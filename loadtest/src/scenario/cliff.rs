//! Cliffs: one cost at two sizes, to show whether it grows faster than its job does.
//!
//! Each figure comes from a new server. Most are processor time, which other load hardly disturbs.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Bench;
use crate::client::{Client, Refusal};
use crate::drive::{Load, RANDOM, SERIAL, lean};
use crate::report::{CliffRow, Unit};
use crate::server::{Contender, Server, wait_until};

type Measure = Box<dyn Fn(&mut Trial) -> Result<f64>>;

pub struct Cliff {
    pub sizes: [u64; 2],
    /// Whether the job itself grows with the size.
    pub is_linear: bool,
    pub unit: Unit,
    /// A figure below this is too small to judge.
    pub floor: f64,
    /// `#` stands for the size.
    pub settings: &'static str,
    pub is_skerry_only: bool,
    pub measure: Measure,
}

impl Cliff {
    /// A time that should be the same at `size` and at ten times that.
    pub fn flat(size: u64, measure: impl Fn(&mut Trial) -> Result<f64> + 'static) -> Cliff {
        Cliff {
            sizes: [size, 10 * size],
            is_linear: false,
            unit: Unit::Seconds,
            floor: 0.0,
            settings: "",
            is_skerry_only: false,
            measure: Box::new(measure),
        }
    }

    pub fn linear(size: u64, measure: impl Fn(&mut Trial) -> Result<f64> + 'static) -> Cliff {
        Cliff { is_linear: true, ..Cliff::flat(size, measure) }
    }

    pub fn with(self, settings: &'static str) -> Cliff {
        Cliff { settings, ..self }
    }

    pub fn in_unit(self, unit: Unit, floor: f64) -> Cliff {
        Cliff { unit, floor, ..self }
    }

    pub fn only_skerry(self) -> Cliff {
        Cliff { is_skerry_only: true, ..self }
    }
}

/// One server at one size. In its requests, `#` stands for a serial number when filling and for
/// a random one below the size when measuring.
pub struct Trial<'a> {
    pub n: u64,
    pub server: Server,
    pub client: Client,
    /// How long a measurement of a rate lasts: `--seconds`.
    pub time: Duration,
    contender: &'a Contender,
    crowd: Vec<Client>,
}

impl Trial<'_> {
    pub fn call(&mut self, lines: &str) -> Result<()> {
        self.client.call(lines).map(drop)
    }

    pub fn fill(&self, request: &str, count: u64) -> Result<()> {
        lean::fill(self.server.port, &request.replace('#', SERIAL), 0..count).map(drop)
    }

    /// Opens N more connections, which each send `request`, with their number, and then stay silent.
    /// Waits until INFO's `counted_in` has them all.
    pub fn gather(&mut self, request: &str, counted_in: &str) -> Result<()> {
        for number in 0..self.n {
            let client = self.crowd.push_mut(self.server.client()?);
            // Waiting for a reply keeps the server's backlog of connections from overflowing.
            client.call("PING")?;
            client.send(&request.replace('#', &number.to_string()))?;
        }
        wait_until(counted_in, || Ok(self.client.info_number(counted_in)? >= self.n as f64))
    }

    pub fn replica(&self, settings: &str) -> Result<Server> {
        self.contender.start_replica(&self.server, settings)
    }

    /// The server's processor time, in seconds, while `work` runs.
    pub fn cpu(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<f64> {
        let before = self.server.process().precise_cpu_time()?;
        work(self)?;
        Ok(self.server.process().precise_cpu_time()?.saturating_sub(before).as_secs_f64())
    }

    pub fn cpu_per_request(&mut self, request: &str, pipeline: usize) -> Result<f64> {
        let load = Load::new(request.replace('#', RANDOM), self.n, 1, pipeline);
        let mut requests = 0;
        let cpu = self.cpu(|trial| {
            requests = lean::run_for(trial.server.port, &load, trial.time / 8)?.requests;
            Ok(())
        })?;
        Ok(cpu / requests as f64)
    }

    /// The share of one core that the server takes while nobody asks it for anything.
    pub fn idle_share(&mut self) -> Result<f64> {
        sleep(self.time / 4);
        let started = Instant::now();
        let cpu = self.cpu(|trial| {
            sleep(trial.time / 2);
            Ok(())
        })?;
        Ok(cpu / started.elapsed().as_secs_f64())
    }

    pub fn used_bytes(&mut self) -> Result<f64> {
        self.client.info_number("used_memory")
    }

    /// The seconds until `condition` holds. It gives up after four times `--seconds`.
    pub fn time_until(&self, mut condition: impl FnMut() -> Result<bool>) -> Result<f64> {
        let started = Instant::now();
        wait_until("time is up", || Ok(condition()? || started.elapsed() > 4 * self.time))?;
        Ok(started.elapsed().as_secs_f64())
    }
}

impl Bench<'_> {
    pub(super) fn cliff(&self, title: &str, cliff: &Cliff) -> Result<CliffRow> {
        let figures = self.each("on", |index| {
            let contender = &self.contenders[index];
            if cliff.is_skerry_only && !contender.is_skerry() {
                return Ok(None);
            }
            let at = |n| self.trial(contender, cliff, n).with_context(|| format!("at {n}"));
            match at(cliff.sizes[0]).and_then(|small| Ok([small, at(cliff.sizes[1])?])) {
                // A peer may be too old for the command or the setting.
                Err(error) if index > 0 && error.downcast_ref::<Refusal>().is_some() => Ok(None),
                figures => figures.map(Some),
            }
        })?;
        let Cliff { sizes, unit, floor, .. } = *cliff;
        let job_growth = if cliff.is_linear { sizes[1] as f64 / sizes[0] as f64 } else { 1.0 };
        Ok(CliffRow { title: title.into(), sizes, job_growth, unit, floor, figures })
    }

    fn trial(&self, contender: &Contender, cliff: &Cliff, n: u64) -> Result<f64> {
        let server = contender.start(&cliff.settings.replace('#', &n.to_string()))?;
        let (client, time) = (server.client()?, self.options.seconds);
        (cliff.measure)(&mut Trial { n, server, client, time, contender, crowd: Vec::new() })
    }
}
