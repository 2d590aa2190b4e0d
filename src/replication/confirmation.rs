//! Which replicas keep up, and how much they have confirmed between them. Time is passed in.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

/// Whether one replica confirms in time what it is sent.
#[derive(Default)]
pub struct Pace {
    /// An offset that it has yet to confirm, and since when.
    owed: Option<(u64, Instant)>,
    is_kept: bool,
}

impl Pace {
    pub fn is_kept(&self) -> bool {
        self.is_kept
    }

    /// One that has fallen behind counts again once it has everything, or pays a debt in time.
    pub fn review(&mut self, applied: u64, required: u64, timeout: Duration, now: Instant) {
        let is_timely = |since| now.saturating_duration_since(since) <= timeout;
        let next = Some((required, now));
        (self.owed, self.is_kept) = match self.owed {
            _ if applied >= required => (None, true),
            None => (next, self.is_kept),
            Some((offset, since)) if applied >= offset => (next, is_timely(since)),
            Some((_, since)) => (self.owed, self.is_kept && is_timely(since)),
        };
    }
}

/// The offset of each distinct address, highest first, so that `n` replicas have the `n`th.
///
/// A replica that reconnects has two links until the old one times out, and must count once.
pub fn ranked<A: Ord>(links: impl Iterator<Item = (A, u64)>) -> SmallVec<[u64; 8]> {
    let mut links: SmallVec<[_; 8]> = links.map(|(address, at)| (address, Reverse(at))).collect();
    links.sort_unstable();
    links.dedup_by(|next, first| next.0 == first.0);
    links.sort_unstable_by_key(|&(_, offset)| offset);
    links.into_iter().map(|(_, Reverse(offset))| offset).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_with_two_links_counts_once() {
        let links = [("a", 90), ("b", 40), ("a", 100), ("c", 70)];
        assert_eq!(ranked(links.into_iter())[..], [100, 70, 40]);
    }

    #[test]
    fn a_replica_keeps_pace_while_it_pays_in_time() {
        let (mut pace, start) = (Pace::default(), Instant::now());
        for (at_secs, applied, required, is_kept) in [
            // A newcomer has to catch up first.
            (0, 0, 100, false),
            (1, 100, 200, true),
            // It is always behind, but never by long.
            (5, 200, 300, true),
            (10, 250, 400, true),
            (11, 250, 400, false),
            // A late payment is not enough.
            (12, 300, 500, false),
            (13, 500, 600, true),
            (99, 550, 600, false),
            (99, 600, 600, true),
            // Idleness is no debt.
            (200, 600, 700, true),
        ] {
            let now = start + Duration::from_secs(at_secs);
            pace.review(applied, required, Duration::from_secs(5), now);
            assert_eq!(pace.is_kept(), is_kept, "at {at_secs} s with {applied}");
        }
    }
}
