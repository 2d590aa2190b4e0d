//! How many workers to use, and which should give work to which. It does no I/O and reads no clock.
//!
//! More workers are not always faster. They contend for shards, are woken more often, and may take
//! the CPU from a client on the same machine. Nothing measured beforehand says which will happen, so
//! the policy finds out: when its workers are saturated it doubles their number, and it keeps a
//! doubling only for as long as that pays. One that never did is tried again ever more seldom, or as
//! soon as the load looks different.

use std::time::Duration;

/// A worker that runs for this share of the time has no more to give.
const SATURATED: f64 = 0.75;
/// What a saturated worker runs for when nothing else wants its CPU.
const FULL: f64 = 0.9;
/// Workers that would be less busy than this without the last doubling can do without it.
const COMFORTABLE: f64 = 0.6;
/// The part of its ideal gain in commands that a doubling must bring.
const MIN_GAIN: f64 = 0.2;
/// The part of a CPU that each added worker must get. Less means that the machine has none to give.
const MIN_ADDED_CPU: f64 = 0.3;
/// Rates that are this many times apart come from different loads.
const DIFFERENT: f64 = 2.0;
/// The difference between two workers' shares that is worth moving connections for.
const MIN_GAP: f64 = 0.25;
/// A doubling gains one credit for each period in which it pays, up to this, and loses one otherwise.
const FULL_CREDIT: u8 = 4;
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(8);

/// What happened in one period, during which no connection moved.
pub struct Period {
    pub length: Duration,
    /// The share of the period for which each worker in use was running.
    pub shares: Vec<f64>,
    pub commands: u64,
    /// How many connections each took a large part of a worker.
    pub heavy_connections: usize,
}

impl Period {
    /// Whether it says enough to go by. Slow commands need longer.
    pub fn is_complete(&self) -> bool {
        self.length >= Duration::from_millis(45)
            && (self.commands >= 32 || !self.has_saturation() || self.length.as_secs() >= 1)
    }

    fn rate(&self) -> f64 {
        self.commands as f64 / self.length.as_secs_f64()
    }

    fn cpus(&self) -> f64 {
        self.shares.iter().sum()
    }

    fn has_saturation(&self) -> bool {
        self.shares.iter().any(|&share| share >= SATURATED)
    }

    /// Pairs the busiest workers with the idlest.
    fn shifts(&self) -> Vec<Shift> {
        let mut workers: Vec<_> = self.shares.iter().copied().enumerate().collect();
        workers.sort_by(|(_, one), (_, other)| other.total_cmp(one));
        let pairs = workers.iter().zip(workers.iter().rev());
        pairs
            .filter(|((_, high), (_, low))| *high >= SATURATED && high - low >= MIN_GAP)
            .map(|(&(from, high), &(to, low))| Shift { from, to, share: (high - low) / 2.0 })
            .collect()
    }
}

#[derive(Debug, PartialEq)]
pub enum Order {
    /// Deal the connections out afresh, among this many workers.
    Deal(usize),
    Shift(Vec<Shift>),
}

/// Connections that take about this share of a worker's time are to move.
#[derive(Debug, PartialEq)]
pub struct Shift {
    pub from: usize,
    pub to: usize,
    pub share: f64,
}

struct Doubling {
    /// How many workers were in use before it, and the most that those could do.
    from: usize,
    old_rate: f64,
    heavy_connections: usize,
    credit: u8,
    is_proven: bool,
}

/// The last doubling that was given up without ever having paid.
struct Failure {
    doubling: Doubling,
    retry_after: Duration,
    waited: Duration,
}

impl Failure {
    fn applies_to(&self, period: &Period) -> bool {
        let Doubling { from, old_rate, heavy_connections, .. } = self.doubling;
        from == period.shares.len()
            && (old_rate / DIFFERENT..=old_rate * DIFFERENT).contains(&period.rate())
            && period.heavy_connections.min(2) <= heavy_connections.max(1)
    }
}

pub struct Policy {
    workers: usize,
    /// Of the machine, however many this process may use.
    cpus: usize,
    /// Those in force, oldest first.
    doublings: Vec<Doubling>,
    failure: Option<Failure>,
}

impl Policy {
    /// It starts with one worker in use.
    pub fn new(workers: usize, cpus: usize) -> Self {
        Self { workers, cpus, doublings: Vec::new(), failure: None }
    }

    pub fn decide(&mut self, period: &Period) -> Order {
        self.failure.iter_mut().for_each(|failure| failure.waited += period.length);
        let width = self.gather(period).or_else(|| self.spread(period));
        width.map_or_else(|| Order::Shift(period.shifts()), Order::Deal)
    }

    fn gather(&mut self, period: &Period) -> Option<usize> {
        let pays = self.pays(self.doublings.last()?, period);
        let last = self.doublings.last_mut()?;
        last.credit = if pays { FULL_CREDIT.min(last.credit + 1) } else { last.credit - 1 };
        last.is_proven |= last.credit == FULL_CREDIT;
        if last.is_proven {
            self.failure.take_if(|failure| failure.doubling.from == last.from);
        }
        let doubling = self.doublings.pop_if(|last| last.credit == 0)?;
        let from = doubling.from;
        let has_load_ended = period.cpus() < from as f64 * COMFORTABLE / DIFFERENT;
        if !doubling.is_proven && !has_load_ended {
            let earlier = self.failure.take().map(|failure| failure.retry_after);
            let retry_after = earlier.map_or(FIRST_RETRY, |earlier| LAST_RETRY.min(earlier * 4));
            self.failure = Some(Failure { doubling, retry_after, waited: Duration::ZERO });
        }
        Some(from)
    }

    fn pays(&self, doubling: &Doubling, period: &Period) -> bool {
        let (from, width) = (doubling.from as f64, period.shares.len() as f64);
        let (gain, ideal_gain) = (period.rate() / doubling.old_rate, width / from);
        let is_faster = (1.0 + MIN_GAIN * (ideal_gain - 1.0)..ideal_gain * DIFFERENT)
            .contains(&gain)
            && period.cpus() >= from * FULL + MIN_ADDED_CPU * (width - from);
        // Clients that ask for no more are served sooner, and with CPUs to spare that costs nothing.
        let is_relief = period.shares.len() < self.cpus
            && !period.has_saturation()
            && period.cpus() >= from * COMFORTABLE
            && (doubling.is_proven || gain >= SATURATED);
        is_faster || is_relief
    }

    fn spread(&mut self, period: &Period) -> Option<usize> {
        let from = period.shares.len();
        let is_wanted = from < self.workers
            && period.cpus() >= from as f64 * SATURATED
            && self.doublings.last().is_none_or(|last| last.credit > 1);
        if !is_wanted {
            return None;
        }
        self.failure.take_if(|failure| !failure.applies_to(period));
        if self.failure.as_ref().is_some_and(|failure| failure.waited < failure.retry_after) {
            return None;
        }
        self.doublings.iter_mut().for_each(|earlier| earlier.is_proven = true);
        // A worker that was kept from its CPU for a moment would make any change look like a gain.
        let old_rate = period.rate() * (from as f64 * FULL / period.cpus()).max(1.0);
        let seen = self.failure.as_ref().map_or(0, |failure| failure.doubling.heavy_connections);
        let heavy_connections = period.heavy_connections.max(seen);
        self.doublings.push(Doubling {
            from,
            old_rate,
            heavy_connections,
            credit: 1,
            is_proven: false,
        });
        Some(self.workers.min(from * 2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LENGTH: Duration = Duration::from_millis(50);

    /// Each worker's share, and the commands a second, with this many workers in use.
    type Load = fn(usize) -> (f64, f64);

    const IDLE: Load = |_| (0.0, 0.0);
    const SCRIPTS: Load = |width| (0.95, 50e3 * width as f64);
    const HOT_KEY: Load = |width| (0.95, if width == 1 { 2e6 } else { 1.8e6 });

    struct Simulation {
        policy: Policy,
        width: usize,
        heavy_connections: usize,
    }

    impl Simulation {
        fn new(workers: usize) -> Self {
            Self { policy: Policy::new(workers, workers), width: 1, heavy_connections: 0 }
        }

        /// The number of workers in use after each period.
        fn run(&mut self, load: Load, periods: usize) -> Vec<usize> {
            let step = |_| {
                let (share, rate) = load(self.width);
                let period = Period {
                    length: LENGTH,
                    shares: vec![share; self.width],
                    commands: (rate * LENGTH.as_secs_f64()) as u64,
                    heavy_connections: self.heavy_connections,
                };
                if let Order::Deal(width) = self.policy.decide(&period) {
                    self.width = width;
                }
                self.width
            };
            (0..periods).map(step).collect()
        }
    }

    #[test]
    fn a_light_load_stays_on_one_worker() {
        assert_eq!(Simulation::new(8).run(|_| (0.5, 1e5), 100), [1; 100]);
    }

    #[test]
    fn work_that_scales_spreads_at_once_and_gathers_when_it_ends() {
        let mut simulation = Simulation::new(6);
        assert_eq!(simulation.run(SCRIPTS, 5), [2, 4, 6, 6, 6]);
        assert_eq!(simulation.run(SCRIPTS, 100), [6; 100]);
        assert_eq!(simulation.run(IDLE, 10).last(), Some(&1));
        assert_eq!(simulation.run(SCRIPTS, 3), [2, 4, 6]);
    }

    #[test]
    fn what_does_not_pay_is_seldom_tried() {
        let starved_client: Load = |width| if width == 1 { (0.9, 2e6) } else { (0.55, 2.5e6) };
        for load in [HOT_KEY, starved_client] {
            let widths = Simulation::new(2).run(load, 1000);
            assert!(widths.iter().filter(|&&width| width == 2).count() < 10);
        }
    }

    #[test]
    fn another_load_need_not_wait_for_the_retry() {
        let mut simulation = Simulation::new(2);
        simulation.run(HOT_KEY, 150);
        assert_eq!(simulation.run(SCRIPTS, 20), [2; 20]);
        assert_eq!(simulation.run(HOT_KEY, 4), [2, 2, 2, 1]);

        simulation.run(HOT_KEY, 150);
        simulation.heavy_connections = 2;
        assert_eq!(simulation.run(|width| (0.95, 2e6 * width as f64), 20), [2; 20]);
    }

    #[test]
    fn one_bad_period_does_not_undo_a_good_doubling() {
        let mut simulation = Simulation::new(2);
        simulation.run(SCRIPTS, 10);
        assert_eq!(simulation.run(|_| (0.3, 10e3), 2), [2, 2]);
    }

    #[test]
    fn a_steady_demand_gets_room_only_if_the_machine_has_it() {
        let demand: Load = |width| (0.9 / width as f64, 1e5);
        assert_eq!(Simulation::new(8).run(demand, 50), [2; 50]);
        assert_eq!(Simulation::new(2).run(demand, 3), [2, 1, 1]);
    }

    #[test]
    fn the_busiest_workers_give_to_the_idlest() {
        let shares = vec![0.5, 1.0, 0.0, 0.875, 0.75];
        let period = Period { length: LENGTH, shares, commands: 1000, heavy_connections: 2 };
        let expected =
            [(1, 2, 0.5), (3, 0, 0.1875)].map(|(from, to, share)| Shift { from, to, share });
        assert_eq!(period.shifts(), expected);
    }
}
