//! An SVG bar chart of Skerry's throughput over the faster peer's, with each target marked.

use std::fmt;

use super::{Report, Row, Table, Target, Unit};

const WIDTH: f64 = 900.0;
const LEFT: f64 = 360.0;
const BARS_WIDTH: f64 = 420.0;
const TOP: f64 = 84.0;
const ROW_HEIGHT: f64 = 22.0;
/// A longer bar is cut off here, so that one huge ratio does not flatten the rest.
const MOST_RATIO: f64 = 5.0;

pub struct Chart<'a> {
    report: &'a Report,
    bars: Vec<(&'a Row, f64)>,
    full_scale: f64,
}

impl Chart<'_> {
    pub fn new(report: &Report) -> Chart<'_> {
        let rates = report.rows.iter().filter(|row| row.table == Table::Throughput);
        let bars: Vec<_> = rates.filter_map(|row| Some((row, row.ratio()?))).collect();
        let longest = bars.iter().fold(2.0, |most, (_, ratio)| ratio.max(most));
        Chart { report, bars, full_scale: longest.ceil().min(MOST_RATIO) }
    }

    fn x(&self, ratio: f64) -> f64 {
        (LEFT + BARS_WIDTH * (ratio / self.full_scale).min(1.0)).round()
    }

    fn bar(&self, f: &mut fmt::Formatter, y: f64, row: &Row, ratio: f64) -> fmt::Result {
        let colour = if row.meets_target() == Some(false) { "#d98324" } else { "#2a7ab0" };
        let width = self.x(ratio) - LEFT;
        writeln!(
            f,
            r#"<rect x="{LEFT}" y="{}" width="{width}" height="14" fill="{colour}"/>"#,
            y + 4.0
        )?;
        if let Some(Target::AtLeast(target)) = row.target {
            let (x, y) = (self.x(target), y + 2.0);
            writeln!(f, r##"<path d="M{x} {y}v18" stroke="#111" stroke-width="2"/>"##)?;
        }
        text(f, LEFT - 8.0, y + 15.0, r#"text-anchor="end""#, &row.title)?;
        let (right, rate) = (LEFT + BARS_WIDTH, row.unit.show(row.values[0]));
        text(f, right + 8.0, y + 15.0, r#"font-weight="bold""#, &Unit::Times.show(ratio))?;
        text(f, WIDTH - 8.0, y + 15.0, r#"text-anchor="end""#, &rate)
    }
}

impl fmt::Display for Chart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let bars_height = ROW_HEIGHT * self.bars.len() as f64;
        let size = format!(r#"width="{WIDTH}" height="{}""#, TOP + bars_height + 28.0);
        let font = r#"font-family="sans-serif" font-size="12""#;
        writeln!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>"#)?;
        writeln!(f, r#"<rect {size} fill="white"/>"#)?;
        let peers = self.report.servers[1..].join(" and ");
        let title = format!("Skerry's throughput over the faster of {peers}");
        text(f, 16.0, 26.0, r#"font-size="16" font-weight="bold""#, &title)?;
        text(f, 16.0, 46.0, "", &self.report.conditions)?;
        text(f, 16.0, 64.0, "", "A black mark is the target. An orange bar falls short of it.")?;
        for ratio in (0..=self.full_scale as u32).map(f64::from) {
            let (x, colour) = (self.x(ratio), if ratio == 1.0 { "#888" } else { "#ddd" });
            writeln!(f, r#"<path d="M{x} {TOP}v{bars_height}" stroke="{colour}"/>"#)?;
            text(f, x, TOP + bars_height + 16.0, r#"text-anchor="middle""#, &format!("{ratio}x"))?;
        }
        for (index, &(row, ratio)) in self.bars.iter().enumerate() {
            self.bar(f, TOP + ROW_HEIGHT * index as f64, row, ratio)?;
        }
        writeln!(f, "</svg>")
    }
}

fn text(f: &mut fmt::Formatter, x: f64, y: f64, attributes: &str, content: &str) -> fmt::Result {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    writeln!(f, r#"<text x="{x}" y="{y}" {attributes}>{content}</text>"#)
}
