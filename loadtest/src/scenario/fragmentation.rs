//! The memory that a server holds on to after its data has left the allocator's pages sparse.

use std::thread::sleep;
use std::time::Instant;

use anyhow::Result;

use super::{Bench, beside, figure, longest_wait};
use crate::drive::{SERIAL, lean};
use crate::report::{Row, Target, Unit};
use crate::server::Server;

const TARGET: Option<Target> = Some(Target::Within(1.3));

pub enum Fragmentation {
    /// Nine in every ten of so many keys are deleted.
    Deletion { keys: u64 },
    /// A full cache is rewritten several times, each with values of another size.
    ShiftingSizes { limit_bytes: u64 },
}

impl Bench<'_> {
    pub(super) fn fragmentation(&self, title: &str, workload: &Fragmentation) -> Result<Vec<Row>> {
        match *workload {
            Fragmentation::Deletion { keys } => self.deletion(title, keys),
            Fragmentation::ShiftingSizes { limit_bytes } => self.shifting_sizes(title, limit_bytes),
        }
    }

    fn deletion(&self, title: &str, keys: u64) -> Result<Vec<Row>> {
        let rows = [
            figure(title, "resident memory over used", Unit::Times, TARGET),
            figure(title, "the same without the program's code", Unit::Times, None),
            figure(title, "resident bytes", Unit::Bytes, None),
            figure(title, "longest wait for a GET afterwards", Unit::Seconds, None),
        ];
        self.once("", rows, |server| {
            switch_on(server)?;
            // One request has ten keys, so that the one which is kept lies among the others.
            let key = |digit| format!(" key:{SERIAL}{digit}");
            let pairs: String = (0..10).map(|digit| key(digit) + " " + &"x".repeat(100)).collect();
            lean::fill(server.port, &format!("MSET{pairs}"), 0..keys / 10)?;
            let doomed: String = (1..10).map(key).collect();
            lean::fill(server.port, &format!("DEL{doomed}"), 0..keys / 10)?;
            let probe = |go_on: &dyn Fn() -> bool| longest_wait(server.port, "GET probe", go_on);
            let (resident, wait) = beside(probe, || self.resident_once_packed(server))?;
            let used = server.client()?.info_number("used_memory")?;
            let anonymous = server.process().anonymous_bytes()?;
            Ok([resident / used, anonymous / used, resident, wait.as_secs_f64()])
        })
    }

    fn shifting_sizes(&self, title: &str, limit_bytes: u64) -> Result<Vec<Row>> {
        const VALUE_BYTES: [u64; 5] = [100, 400, 1500, 4000, 200];
        let rows = [
            figure(title, "peak memory over the limit", Unit::Times, TARGET),
            figure(title, "memory afterwards over the limit", Unit::Times, TARGET),
            figure(title, "time for the writes", Unit::Seconds, None),
        ];
        let settings = format!("--maxmemory {limit_bytes} --maxmemory-policy allkeys-lru");
        self.once(&settings, rows, |server| {
            switch_on(server)?;
            let started = Instant::now();
            for bytes in VALUE_BYTES {
                let request = format!("SET {bytes}:{SERIAL} {}", "x".repeat(bytes as usize));
                lean::fill(server.port, &request, 0..limit_bytes / bytes)?;
            }
            let (writing, resident) = (started.elapsed(), self.resident_once_packed(server)?);
            let (peak, limit) = (server.process().peak_resident_bytes()?, limit_bytes as f64);
            Ok([peak / limit, resident / limit, writing.as_secs_f64()])
        })
    }

    /// Waits thirty times the length of a run, or less once defragmentation has been still for three.
    fn resident_once_packed(&self, server: &Server) -> Result<f64> {
        let (mut client, run) = (server.client()?, self.options.seconds);
        let (started, mut last_seen_running) = (Instant::now(), Instant::now());
        while started.elapsed() < 30 * run && last_seen_running.elapsed() < 3 * run {
            if client.info("active_defrag_running")? != "0" {
                last_seen_running = Instant::now();
            }
            sleep(run / 10);
        }
        server.process().resident_bytes()
    }
}

/// Gives a peer Skerry's defaults. One that is built without jemalloc refuses, and goes without.
fn switch_on(server: &Server) -> Result<()> {
    let settings = "activedefrag yes active-defrag-ignore-bytes 8mb \
        active-defrag-threshold-upper 30 active-defrag-cycle-max 50";
    server.client()?.is_accepted(&format!("CONFIG SET {settings}")).map(drop)
}
