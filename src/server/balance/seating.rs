//! Which connection runs on which worker.
//!
//! Nobody keeps a list. Orders are posted here, and each connection looks at them between its rounds
//! and moves itself, so an idle connection costs nothing and stays where it is.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use super::policy::Shift;

/// A connection that takes this share of a worker is *heavy*.
const HEAVY: f64 = 0.3;
/// A connection's share is taken over at least and at most this long.
const SPAN_NS: (u64, u64) = (25_000_000, 400_000_000);

#[derive(Default)]
#[repr(align(128))]
struct Place {
    connections: AtomicUsize,
    is_shedding: AtomicBool,
    /// What is left of the shift that this worker was asked for.
    shift: Mutex<Option<Shift>>,
}

pub struct Seating {
    places: Box<[Place]>,
    /// The workers in use are the first so many.
    width: AtomicUsize,
    deal: AtomicU64,
    period: AtomicU64,
    /// How many light and heavy connections have been dealt. They go round separately, so that
    /// light ones cannot put two heavy ones together.
    dealt: [AtomicUsize; 2],
    heavy_connections: AtomicUsize,
}

impl Seating {
    pub fn new(workers: usize) -> Self {
        Self {
            places: (0..workers).map(|_| Place::default()).collect(),
            width: AtomicUsize::new(1),
            deal: AtomicU64::new(0),
            period: AtomicU64::new(0),
            dealt: Default::default(),
            heavy_connections: AtomicUsize::new(0),
        }
    }

    /// Has each connection, when it next runs, take the next of the first `width` workers.
    pub(super) fn deal(&self, width: usize) {
        self.post(Vec::new());
        self.width.store(width, Relaxed);
        self.deal.fetch_add(1, Release);
    }

    /// Replaces the shifts that are on order.
    pub(super) fn post(&self, shifts: Vec<Shift>) {
        self.places.iter().for_each(|place| place.is_shedding.store(false, Relaxed));
        for shift in shifts {
            let place = &self.places[shift.from];
            *place.shift.lock() = Some(shift);
            place.is_shedding.store(true, Relaxed);
        }
    }

    pub(super) fn heavy_connections(&self) -> usize {
        self.heavy_connections.load(Relaxed)
    }

    pub(super) fn start_period(&self) {
        self.heavy_connections.store(0, Relaxed);
        self.period.fetch_add(1, Relaxed);
    }

    /// Seats a new connection. `by_count` picks the worker with the fewest, however busy they are.
    pub fn admit(self: &Arc<Self>, by_count: bool, now_ns: u64) -> Seat {
        let deal = self.deal.load(Acquire);
        let count = |&worker: &usize| self.places[worker].connections.load(Relaxed);
        let emptiest = by_count.then(|| (0..self.places.len()).min_by_key(count)).flatten();
        let worker = emptiest.unwrap_or_else(|| self.deal_one(false));
        self.places[worker].connections.fetch_add(1, Relaxed);
        Seat { seating: self.clone(), worker, deal, period: 0, since_ns: now_ns, spent_ns: 0 }
    }

    fn deal_one(&self, is_heavy: bool) -> usize {
        self.dealt[usize::from(is_heavy)].fetch_add(1, Relaxed) % self.width.load(Relaxed)
    }
}

/// One connection's place, and how much of that worker's time it has been taking.
pub struct Seat {
    seating: Arc<Seating>,
    worker: usize,
    /// The last deal that it took part in, and the last period in which it was weighed.
    deal: u64,
    period: u64,
    since_ns: u64,
    spent_ns: u64,
}

impl Seat {
    pub fn worker(&self) -> usize {
        self.worker
    }

    /// Takes note of some work that has just ended. Returns whether the seat is now elsewhere.
    #[inline]
    pub fn reconsider(&mut self, spent_ns: u64, now_ns: u64) -> bool {
        self.spent_ns += spent_ns;
        let seating = &*self.seating;
        (self.period != seating.period.load(Relaxed)
            || self.deal != seating.deal.load(Relaxed)
            || seating.places[self.worker].is_shedding.load(Relaxed))
            && self.follow_orders(now_ns)
    }

    #[cold]
    fn follow_orders(&mut self, now_ns: u64) -> bool {
        let (share, seating) = (self.share(now_ns), &*self.seating);
        let (period, deal) = (seating.period.load(Relaxed), seating.deal.load(Acquire));
        if std::mem::replace(&mut self.period, period) != period && share >= HEAVY {
            seating.heavy_connections.fetch_add(1, Relaxed);
        }
        let place = &seating.places[self.worker];
        let worker = if std::mem::replace(&mut self.deal, deal) != deal {
            seating.deal_one(share >= HEAVY)
        } else {
            place.shed(share).unwrap_or(self.worker)
        };
        if worker == self.worker {
            return false;
        }
        place.connections.fetch_sub(1, Relaxed);
        seating.places[worker].connections.fetch_add(1, Relaxed);
        self.worker = worker;
        true
    }

    /// Forgets older work as it goes, so that the share is a recent one.
    fn share(&mut self, now_ns: u64) -> f64 {
        let span_ns = now_ns.saturating_sub(self.since_ns).max(SPAN_NS.0);
        let share = self.spent_ns as f64 / span_ns as f64;
        if span_ns > SPAN_NS.1 {
            let kept_ns = SPAN_NS.1 / 4;
            (self.since_ns, self.spent_ns) = (now_ns - kept_ns, (share * kept_ns as f64) as u64);
        }
        share
    }
}

impl Place {
    /// Where a connection with this share is to go, if that would leave the workers more even.
    fn shed(&self, share: f64) -> Option<usize> {
        if !self.is_shedding.load(Relaxed) {
            return None;
        }
        let mut shift = self.shift.lock();
        let shift = shift.as_mut().filter(|shift| share < 1.5 * shift.share)?;
        shift.share -= share;
        self.is_shedding.store(shift.share > 0.0, Relaxed);
        Some(shift.to)
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seating.places[self.worker].connections.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW_NS: u64 = 100_000_000;

    /// Where connections that have taken these percentages of worker 0 end up after `order`.
    fn workers_after(percents: &[u64], order: fn(&Seating)) -> Vec<usize> {
        let seating = Arc::new(Seating::new(2));
        let mut seats: Vec<_> = percents.iter().map(|_| seating.admit(false, 0)).collect();
        order(&seating);
        for (seat, percent) in seats.iter_mut().zip(percents) {
            seat.reconsider(percent * NOW_NS / 100, NOW_NS);
        }
        seats.iter().map(Seat::worker).collect()
    }

    #[test]
    fn a_deal_parts_heavy_connections_whatever_comes_between() {
        assert_eq!(workers_after(&[45, 1, 45, 1], |seating| seating.deal(2)), [0, 0, 1, 1]);
    }

    #[test]
    fn a_shift_moves_about_its_share() {
        let half = |seating: &Seating| seating.post(vec![Shift { from: 0, to: 1, share: 0.5 }]);
        assert_eq!(workers_after(&[50, 50], half), [1, 0]);
        assert_eq!(workers_after(&[25, 25, 25, 25], half), [1, 1, 0, 0]);
        assert_eq!(workers_after(&[95, 2, 3], half), [0, 1, 1]);
    }
}
