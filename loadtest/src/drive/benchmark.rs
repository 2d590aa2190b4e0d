//! Runs redis-benchmark.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Load, Outcome};

/// It sends a single command over and over, and stops at the first error reply.
pub fn run(port: u16, load: &Load, requests: u64) -> Result<Outcome> {
    let (connections, pipeline, keys) = (load.connections, load.pipeline, load.keys);
    let flags =
        format!("-h 127.0.0.1 -p {port} -n {requests} -c {connections} -P {pipeline} -r {keys}");
    // PING is the only command that it can send inline.
    let request = if load.inline { "-t ping_inline" } else { &load.request };
    let output = Command::new("redis-benchmark")
        .args(flags.split(' '))
        .arg("--csv")
        .args(request.split_whitespace())
        .stdin(Stdio::null())
        .output()
        .context("cannot run redis-benchmark, which is in Debian's redis-tools")?;
    ensure!(
        output.status.success(),
        "redis-benchmark: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    let csv = String::from_utf8_lossy(&output.stdout);
    parse(&csv, requests).with_context(|| format!("redis-benchmark printed {csv}"))
}

/// The columns are the test's name, the rate, and the mean, min, p50, p95, p99 and max in ms.
fn parse(csv: &str, requests: u64) -> Option<Outcome> {
    let from_the_end = |index| -> Option<f64> {
        csv.lines().last()?.rsplit(',').nth(index)?.trim_matches('"').parse().ok()
    };
    // Its clock ticks in milliseconds, so a very short run has an infinite rate.
    let seconds = (requests as f64 / from_the_end(6)?).max(0.001);
    let (elapsed, p99) = (Duration::from_secs_f64(seconds), from_the_end(1)? / 1000.0);
    Some(Outcome { requests, elapsed, p99: Duration::from_secs_f64(p99) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_and_p99_are_read_from_the_last_line() {
        let csv =
            "\"test\",\"rps\"\n\"SET a,b\",\"500.00\",\"1\",\"2\",\"3\",\"4\",\"250.0\",\"600\"\n";
        let outcome = parse(csv, 1000).unwrap();
        assert_eq!((outcome.per_second(), outcome.p99), (500.0, Duration::from_millis(250)));
    }
}
