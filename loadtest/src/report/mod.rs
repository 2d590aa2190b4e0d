//! Results, and their Markdown form. Losses are printed as plainly as wins.

mod chart;
mod cliffs;

use std::fmt;

use self::chart::Chart;
pub use self::cliffs::CliffRow;
use crate::options::Options;
use crate::procfs;
use crate::server::Contender;

#[derive(Clone, Copy, PartialEq)]
pub enum Table {
    Throughput,
    Cpu,
    Latency,
    Resources,
}

/// More is better for `PerSecond`, and less for the others.
#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    PerSecond,
    Seconds,
    Bytes,
    Times,
    /// A fraction, shown as a percentage.
    Share,
}

#[derive(Clone, Copy)]
pub enum Target {
    /// A bound on Skerry's figure over the better peer's.
    AtLeast(f64),
    AtMost(f64),
    /// A bound on Skerry's figure itself.
    Within(f64),
}

pub struct Row {
    pub table: Table,
    pub title: String,
    pub unit: Unit,
    pub target: Option<Target>,
    /// Skerry's, then those of the peers that ran.
    pub values: Vec<f64>,
    /// The figure of a server that only replies.
    pub limit: Option<f64>,
}

impl Row {
    pub fn new(title: String, unit: Unit, target: Option<Target>) -> Row {
        Row { table: Table::Resources, title, unit, target, values: Vec::new(), limit: None }
    }

    /// Skerry's figure over the better peer's.
    fn ratio(&self) -> Option<f64> {
        let better = if self.unit == Unit::PerSecond { f64::max } else { f64::min };
        let best = self.values[1..].iter().copied().reduce(better)?;
        Some(self.values[0] / best).filter(|ratio| ratio.is_finite())
    }

    fn meets_target(&self) -> Option<bool> {
        Some(match self.target? {
            Target::AtLeast(ratio) => self.ratio()? >= ratio,
            Target::AtMost(ratio) => self.ratio()? <= ratio,
            Target::Within(bound) => self.values[0] <= bound,
        })
    }

    fn verdict(&self) -> Option<String> {
        let target = match self.target? {
            Target::AtLeast(ratio) => format!("ratio ≥ {ratio}"),
            Target::AtMost(ratio) => format!("ratio ≤ {ratio}"),
            Target::Within(bound) => format!("≤ {}", self.unit.show(bound)),
        };
        Some(format!("{target}: {}", if self.meets_target()? { "met" } else { "**missed**" }))
    }

    fn cells(&self, servers: usize) -> Vec<String> {
        let mut figures: Vec<_> = (0..servers).map(|i| self.values.get(i).copied()).collect();
        figures.extend((self.table == Table::Throughput).then_some(self.limit));
        let mut cells = vec![Some(self.title.clone())];
        cells.extend(figures.into_iter().map(|figure| Some(self.unit.show(figure?))));
        cells.extend([self.ratio().map(|ratio| Unit::Times.show(ratio)), self.verdict()]);
        cells.into_iter().map(Option::unwrap_or_default).collect()
    }
}

impl Unit {
    fn show(self, value: f64) -> String {
        let (scaled, suffix) = match (self, value) {
            (Unit::Times, _) => return format!("{value:.2}x"),
            (Unit::Share, _) => (value * 100.0, "%"),
            (Unit::PerSecond, 1e6..) => (value / 1e6, "M/s"),
            (Unit::PerSecond, 1e3..) => (value / 1e3, "k/s"),
            (Unit::PerSecond, _) => (value, "/s"),
            (Unit::Seconds, 1.0..) => (value, " s"),
            (Unit::Seconds, 1e-3..) => (value * 1e3, " ms"),
            (Unit::Seconds, 1e-6..) => (value * 1e6, " µs"),
            (Unit::Seconds, _) => (value * 1e9, " ns"),
            (Unit::Bytes, 1e6..) => (value / f64::from(1 << 20), " MB"),
            (Unit::Bytes, 1e3..) => (value / 1024.0, " KB"),
            (Unit::Bytes, _) => (value, " B"),
        };
        let decimals = usize::from(scaled < 100.0) + usize::from(scaled < 10.0);
        format!("{scaled:.decimals$}{suffix}")
    }
}

pub struct Report {
    conditions: String,
    servers: Vec<String>,
    pub rows: Vec<Row>,
    pub cliffs: Vec<CliffRow>,
}

impl Report {
    pub fn new(options: &Options, contenders: &[Contender]) -> Report {
        let Options { keys, rounds, seconds, .. } = options;
        let hardware = procfs::hardware();
        Report {
            conditions: format!(
                "{hardware}, shared by server and client; {keys} keys; medians of {rounds} × {seconds:?}"
            ),
            servers: contenders.iter().map(|contender| contender.name.clone()).collect(),
            rows: Vec::new(),
            cliffs: Vec::new(),
        }
    }

    pub fn chart(&self) -> Chart<'_> {
        Chart::new(self)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}. Each ratio is Skerry's figure over the better peer's.", self.conditions)?;
        for (table, heading) in [
            (Table::Throughput, "Throughput"),
            (Table::Cpu, "Server CPU per request"),
            (Table::Latency, "p99 latency"),
            (Table::Resources, "Memory and pauses"),
        ] {
            let mut header = vec![heading];
            header.extend(self.servers.iter().map(String::as_str));
            header.extend((table == Table::Throughput).then_some("Replies only"));
            header.extend(["Ratio", "Target"]);
            let mut lines = vec![header.into_iter().map(String::from).collect()];
            let rows = self.rows.iter().filter(|row| row.table == table);
            lines.extend(rows.map(|row| row.cells(self.servers.len())));
            if lines.len() > 1 {
                write_table(f, &lines)?;
            }
        }
        if !self.cliffs.is_empty() {
            let mut lines = vec![cliffs::header(&self.servers)];
            lines.extend(self.cliffs.iter().map(|row| row.cells(&self.servers)));
            write_table(f, &lines)?;
        }
        Ok(())
    }
}

/// Pads the columns, so that the table reads well in a terminal too. Figures are set to the right.
fn write_table(f: &mut fmt::Formatter, lines: &[Vec<String>]) -> fmt::Result {
    let columns = 0..lines[0].len();
    let is_figure = |column| column != 0 && column != columns.end - 1;
    let width =
        |column: usize| lines.iter().fold(3, |most, line| line[column].chars().count().max(most));
    let rule = |column| "-".repeat(width(column) - 1) + if is_figure(column) { ":" } else { "-" };
    let rule = columns.clone().map(rule).collect();
    writeln!(f)?;
    for line in [&lines[0], &rule].into_iter().chain(&lines[1..]) {
        for (column, cell) in line.iter().enumerate() {
            match width(column) {
                width if is_figure(column) => write!(f, "| {cell:>width$} ")?,
                width => write!(f, "| {cell:width$} ")?,
            }
        }
        writeln!(f, "|")?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(unit: Unit, values: &[f64], target: Target, expected: &str) {
        let row = Row { values: values.into(), ..Row::new("row".into(), unit, Some(target)) };
        assert_eq!(row.cells(3)[1..].join(" | "), expected);
    }

    #[test]
    fn a_row_is_judged_against_the_better_peer() {
        check(
            Unit::PerSecond,
            &[1.5e6, 5e5, 1e6],
            Target::AtLeast(2.0),
            "1.50M/s | 500k/s | 1.00M/s | 1.50x | ratio ≥ 2: **missed**",
        );
        check(
            Unit::Bytes,
            &[72.0, 120.0, 96.0],
            Target::AtMost(0.8),
            "72.0 B | 120 B | 96.0 B | 0.75x | ratio ≤ 0.8: met",
        );
    }

    #[test]
    fn without_peers_only_an_absolute_target_is_judged() {
        check(Unit::Seconds, &[2.5e-6], Target::AtMost(0.4), "2.50 µs |  |  |  | ");
        check(Unit::Times, &[1.3], Target::Within(1.25), "1.30x |  |  |  | ≤ 1.25x: **missed**");
    }
}
