//! Moves connections between workers by load.
//!
//! This module measures, [`policy`] decides, [`seating`] tells the connections, and their
//! [`roaming`] sockets follow them.

mod policy;
mod roaming;
mod seating;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use self::policy::{Order, Period, Policy};
pub use self::roaming::Roaming;
pub use self::seating::{Seat, Seating};
use super::workers::{CAN_MEASURE, Workers};
use crate::config::{self, Config};
use crate::engine::{Counter, Engine};

const TICK: Duration = Duration::from_millis(25);
/// Connections move as they come to run. Measuring waits for that, but no longer than this.
const MAX_SETTLING_TICKS: usize = 12;

pub fn is_on(config: &Config) -> bool {
    config.balance_connections && CAN_MEASURE
}

pub async fn run(engine: Arc<Engine>, workers: Arc<Workers>) {
    let balancer = Balancer { engine: &engine, workers: &workers };
    while engine.config().threads > 1 {
        if is_on(&engine.config()) {
            balancer.balance().await;
            balancer.deal(engine.config().threads);
        }
        tokio::time::sleep(TICK).await;
    }
}

struct Balancer<'a> {
    engine: &'a Engine,
    workers: &'a Workers,
}

impl Balancer<'_> {
    /// Returns once balancing is turned off.
    async fn balance(&self) {
        let mut policy = Policy::new(self.engine.config().threads, config::machine_cpus());
        let mut order = Order::Deal(1);
        while is_on(&self.engine.config()) {
            match order {
                Order::Shift(shifts) if shifts.is_empty() => self.workers.seating.post(shifts),
                Order::Shift(shifts) => {
                    self.workers.seating.post(shifts);
                    self.settle().await;
                }
                Order::Deal(width) => {
                    self.deal(width);
                    self.settle().await;
                }
            }
            order = policy.decide(&self.measure().await);
        }
    }

    fn deal(&self, width: usize) {
        tracing::debug!("Dealing connections among {width} threads");
        self.workers.seating.deal(width);
        self.engine.workers_in_use.store(width, Relaxed);
    }

    async fn settle(&self) {
        let moves = || self.engine.stats.since_start(Counter::ConnectionMoves);
        for _ in 0..MAX_SETTLING_TICKS {
            let before = moves();
            tokio::time::sleep(TICK).await;
            if moves() == before {
                break;
            }
        }
    }

    async fn measure(&self) -> Period {
        let read = || {
            let in_use = 0..self.engine.workers_in_use.load(Relaxed);
            let cpu_times: Vec<_> = in_use.map(|worker| self.workers.cpu_time(worker)).collect();
            (Instant::now(), cpu_times, self.engine.stats.since_start(Counter::Calls))
        };
        self.workers.seating.start_period();
        let (started, first_times, first_calls) = read();
        loop {
            tokio::time::sleep(2 * TICK).await;
            let (now, times, calls) = read();
            let length = now - started;
            let spent =
                times.iter().zip(&first_times).map(|(time, first)| time.saturating_sub(*first));
            let period = Period {
                length,
                shares: spent.map(|spent| spent.div_duration_f64(length)).collect(),
                commands: calls.saturating_sub(first_calls),
                heavy_connections: self.workers.seating.heavy_connections(),
            };
            if period.is_complete() {
                return period;
            }
        }
    }
}
