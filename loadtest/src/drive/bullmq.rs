//! Runs real BullMQ jobs, with the Node packages of the interop tests. A request is one job.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::Outcome;
use crate::client::Client;
use crate::server::interop_cache;

pub fn run_for(port: u16, duration: Duration) -> Result<Outcome> {
    let packages = interop_cache().map(|cache| cache.join("node/node_modules"));
    let packages = packages.filter(|path| path.exists());
    Client::connect(port)?.call("FLUSHALL SYNC")?;
    let output = Command::new("node")
        .env("NODE_PATH", packages.context("tests/interop/run has yet to install BullMQ")?)
        .args(["--eval", include_str!("bullmq.js")])
        .args([port.to_string(), duration.as_secs_f64().to_string()])
        .stdin(Stdio::null())
        .output()
        .context("cannot run node")?;
    ensure!(output.status.success(), "node: {}", String::from_utf8_lossy(&output.stderr));
    let report = String::from_utf8_lossy(&output.stdout);
    let figures: Vec<f64> = report.split(' ').filter_map(|word| word.parse().ok()).collect();
    let &[jobs, seconds, p99] = &figures[..] else { bail!("node printed {report}") };
    let [elapsed, p99] = [seconds, p99].map(Duration::from_secs_f64);
    Ok(Outcome { requests: jobs as u64, elapsed, p99 })
}
