//! The table of cliffs, which flags a cost that outgrows its job or is far above Redis's.

use super::Unit;

/// Caches alone make ten times the data cost up to this much more for each item.
const MAX_EXCESS_GROWTH: f64 = 3.0;
const MAX_OVER_REDIS: f64 = 2.0;

pub struct CliffRow {
    pub title: String,
    pub sizes: [u64; 2],
    /// How many times larger the job is at the second size.
    pub job_growth: f64,
    pub unit: Unit,
    /// Figures below this are judged as if they were this.
    pub floor: f64,
    /// For each server that could run it, Skerry first, the cost at each size.
    pub figures: Vec<Option<[f64; 2]>>,
}

pub(super) fn header(servers: &[String]) -> Vec<String> {
    let names = servers.iter().map(String::as_str);
    let columns = ["Cliffs", "N"].into_iter().chain(names).chain(["Growth", "Over Redis", "Flags"]);
    columns.map(String::from).collect()
}

impl CliffRow {
    pub(super) fn cells(&self, servers: &[String]) -> Vec<String> {
        let judged =
            |figures: &Option<[f64; 2]>| Some((*figures)?.map(|cost| cost.max(self.floor)));
        let own = judged(&self.figures[0]);
        let growth = own.map(|[small, large]| large / small);
        // The newest Redis that ran is the one to beat.
        let redises = servers.iter().zip(&self.figures).filter(|(name, _)| is_redis(name));
        let redis = redises.filter_map(|(_, figures)| judged(figures)).next_back();
        let over_redis = own.zip(redis).map(|(own, redis)| own[1] / redis[1]);
        let flags = [
            (growth > Some(MAX_EXCESS_GROWTH * self.job_growth), "**outgrows its job**"),
            (over_redis > Some(MAX_OVER_REDIS), "**over twice Redis**"),
        ];
        let flags: Vec<_> = flags.iter().filter(|(is_up, _)| *is_up).map(|flag| flag.1).collect();

        let pair = |pair: [f64; 2]| pair.map(|cost| self.unit.show(cost)).join(" → ");
        let mut cells = vec![self.title.clone(), format!("{} → {}", self.sizes[0], self.sizes[1])];
        cells.extend(self.figures.iter().map(|figures| figures.map(pair).unwrap_or_default()));
        let times = |ratio: Option<f64>| ratio.map(|ratio| Unit::Times.show(ratio));
        cells.extend([growth, over_redis].map(|ratio| times(ratio).unwrap_or_default()));
        cells.push(flags.join(", "));
        cells
    }
}

fn is_redis(server: &str) -> bool {
    server.starts_with("Redis")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(job_growth: f64, own: [f64; 2], redis: Option<[f64; 2]>, expected: &str) {
        let servers = ["skerry 0.1.0", "Redis 7.0", "Redis 8.2", "Valkey 9.1"].map(String::from);
        let figures = vec![Some(own), Some([9.0; 2]), redis, Some([1.0; 2])];
        let (title, unit) = (String::new(), Unit::Seconds);
        let row = CliffRow { title, sizes: [1, 10], job_growth, unit, floor: 1.0, figures };
        assert_eq!(row.cells(&servers)[6..].join(" | "), expected);
    }

    #[test]
    fn a_cost_is_judged_against_its_job_and_the_newest_redis() {
        check(10.0, [1.0, 12.0], None, "12.00x | 1.33x | ");
        check(1.0, [1.0, 12.0], None, "12.00x | 1.33x | **outgrows its job**");
        check(1.0, [5.0, 5.0], Some([2.0; 2]), "1.00x | 2.50x | **over twice Redis**");
        check(1.0, [0.01, 0.9], Some([0.01; 2]), "1.00x | 1.00x | ");
    }
}
