//! Measures Skerry beside Redis and Valkey, on loopback, and prints the results as Markdown.
//!
//! | Module | Job |
//! |---|---|
//! | `catalog` | the workloads, as data |
//! | `scenario` | how each kind of workload is run and measured |
//! | `drive` | load generators, and the server that only replies |
//! | `server`, `client`, `procfs` | server processes, and how they are asked and watched |
//! | `report` | tables and the chart |

mod catalog;
mod client;
mod drive;
mod options;
mod procfs;
mod report;
mod scenario;
mod server;

use std::fs;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::options::Options;
use crate::report::Report;
use crate::scenario::Bench;

fn main() -> Result<()> {
    let options = Options::parse();
    if options.list {
        print!("{}", catalog::listing(options.keys));
        return Ok(());
    }
    let workloads = catalog::select(&options.workloads, options.keys)?;
    let contenders = server::find_contenders(&options)?;

    // The servers inherit this too.
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;

    let style = ProgressStyle::with_template("{elapsed:>4} {bar:30} {pos}/{len} {prefix} {msg}")?;
    let progress = ProgressBar::new(workloads.len() as u64).with_style(style);
    let bench = Bench { options: &options, contenders: &contenders, progress: &progress };
    let mut report = Report::new(&options, &contenders);
    let mut failed = Vec::new();
    for workload in &workloads {
        progress.set_prefix(workload.name.clone());
        if let Err(error) = bench.run(workload, &mut report) {
            progress.suspend(|| eprintln!("{}: {error:#}", workload.name));
            failed.push(workload.name.as_str());
        }
        progress.inc(1);
    }
    progress.finish_and_clear();

    print!("{report}");
    if let Some(path) = &options.chart {
        fs::write(path, report.chart().to_string())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    ensure!(failed.is_empty(), "these workloads failed: {}", failed.join(", "));
    Ok(())
}
