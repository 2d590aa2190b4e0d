//! What Linux knows about a process. Servers are measured from outside, so all are measured alike.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};

#[derive(Clone, Copy)]
pub struct Process(pub u32);

impl Process {
    /// User and system time of all its threads, and of the children that it has reaped.
    pub fn cpu_time(self) -> Result<Duration> {
        let stat = self.stat()?;
        let ticks: u64 = stat[11..15].iter().sum();
        Ok(Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64))
    }

    /// To the nanosecond, but only of the threads that are still running.
    pub fn precise_cpu_time(self) -> Result<Duration> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.0))?.flatten();
        let nanos = threads.filter_map(|thread| {
            let schedstat = fs::read_to_string(thread.path().join("schedstat")).ok()?;
            schedstat.split(' ').next()?.parse::<u64>().ok()
        });
        Ok(Duration::from_nanos(nanos.sum()))
    }

    pub fn resident_bytes(self) -> Result<f64> {
        self.bytes("smaps_rollup", "Rss:")
    }

    /// The part of that which is not the program's code, or any other file.
    pub fn anonymous_bytes(self) -> Result<f64> {
        self.bytes("smaps_rollup", "Anonymous:")
    }

    pub fn peak_resident_bytes(self) -> Result<f64> {
        self.bytes("status", "VmHWM:")
    }

    /// The memory of the process and its children, counting each page that they share once.
    pub fn family_bytes(self) -> Result<f64> {
        let mut total = self.bytes("smaps_rollup", "Pss:")?;
        for entry in fs::read_dir("/proc")?.flatten() {
            let Ok(other) = entry.file_name().to_string_lossy().parse().map(Process) else {
                continue;
            };
            // Any other process may exit between two reads.
            if other.stat().is_ok_and(|stat| stat[1] == u64::from(self.0)) {
                total += other.bytes("smaps_rollup", "Pss:").unwrap_or(0.0);
            }
        }
        Ok(total)
    }

    /// The fields that follow the name, which may itself hold spaces. Those that are not counts are 0.
    fn stat(self) -> Result<Vec<u64>> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0))?;
        let (_, fields) = stat.rsplit_once(')').context("no name in stat")?;
        Ok(fields.split_whitespace().map(|field| field.parse().unwrap_or(0)).collect())
    }

    fn bytes(self, file: &str, label: &str) -> Result<f64> {
        let value = field(&format!("/proc/{}/{file}", self.0), label)?;
        Ok(value.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
    }
}

/// The processor and how many of its cores this process may use.
pub fn hardware() -> String {
    let model = field("/proc/cpuinfo", "model name").unwrap_or(std::env::consts::ARCH.into());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("{cores} cores of {model}")
}

fn field(path: &str, label: &str) -> Result<String> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    let value = text.lines().find_map(|line| line.strip_prefix(label));
    Ok(value
        .with_context(|| format!("no {label} in {path}"))?
        .trim_matches([' ', '\t', ':'])
        .into())
}
