//! Memory, pauses and cost at scale. These vary little between runs, so each is measured once.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{Bench, beside, figure, longest_wait};
use crate::client::Frame;
use crate::drive::{Load, Outcome, RANDOM, SERIAL, lean};
use crate::report::{Row, Target, Unit};
use crate::server::{Server, wait_until};

impl Bench<'_> {
    pub(super) fn footprint(
        &self,
        title: &str,
        request: &str,
        count: u64,
        target: Target,
    ) -> Result<Vec<Row>> {
        self.once("", [Row::new(title.into(), Unit::Bytes, Some(target))], |server| {
            let before = server.process().resident_bytes()?;
            lean::fill(server.port, request, 0..count)?;
            Ok([(self.resident_at_rest(server)? - before) / count as f64])
        })
    }

    pub(super) fn idle(&self, title: &str, connections: u64) -> Result<Vec<Row>> {
        let row = figure(title, "resident bytes each", Unit::Bytes, Some(Target::Within(16_384.0)));
        self.once(&format!("--maxclients {}", connections + 10), [row], |server| {
            let before = server.process().resident_bytes()?;
            let mut clients = Vec::new();
            for _ in 0..connections {
                clients.push_mut(server.client()?).call("PING")?;
            }
            // Redis trims the buffers of a client that has been idle for two seconds.
            sleep(2 * self.options.seconds);
            let after = self.resident_at_rest(server)?;
            clients.iter_mut().try_for_each(|client| client.call("PING").map(drop))?;
            Ok([(after - before) / connections as f64])
        })
    }

    pub(super) fn eviction(&self, title: &str, limit_bytes: u64) -> Result<Vec<Row>> {
        const VALUE_BYTES: usize = 1000;
        let row =
            figure(title, "peak memory over the limit", Unit::Times, Some(Target::Within(1.25)));
        let settings = format!("--maxmemory {limit_bytes} --maxmemory-policy allkeys-lru");
        let request = format!("SET key:{SERIAL} {}", "x".repeat(VALUE_BYTES));
        self.once(&settings, [row], |server| {
            lean::fill(server.port, &request, 0..3 * limit_bytes / VALUE_BYTES as u64)?;
            Ok([server.process().peak_resident_bytes()? / limit_bytes as f64])
        })
    }

    pub(super) fn snapshot(&self, title: &str, keys: u64) -> Result<Vec<Row>> {
        let rows = [
            figure(title, "peak memory over steady", Unit::Times, Some(Target::Within(1.1))),
            figure(title, "time to save", Unit::Seconds, None),
            figure(title, "longest wait for a GET", Unit::Seconds, None),
            figure(title, "time to start and load", Unit::Seconds, Some(Target::AtMost(1.0))),
        ];
        let set = format!("SET key:{RANDOM} {}", "x".repeat(32));
        self.once("", rows, |server| {
            let port = server.port;
            lean::fill(port, &set.replace(RANDOM, SERIAL), 0..keys)?;
            let overwrites = Load::new(&set, keys, 50, 64);
            let overwrite =
                |go_on: &dyn Fn() -> bool| lean::run(port, &overwrites, 0..u64::MAX, go_on);
            let (((growth, saving), wait), _) = beside(overwrite, || {
                sleep(self.options.seconds);
                beside(|go_on| longest_wait(port, "GET probe", go_on), || watch_save(server))
            })?;
            let loading = server.restart()?;
            let loaded = server.client()?.call("DBSIZE")?;
            ensure!(loaded == Frame::Integer(keys as i64), "loaded {loaded:?} keys of {keys}");
            Ok([growth, saving.as_secs_f64(), wait.as_secs_f64(), loading.as_secs_f64()])
        })
    }

    pub(super) fn growth(
        &self,
        title: &str,
        write: &str,
        read: &str,
        from: u64,
    ) -> Result<Vec<Row>> {
        let to = 10 * from;
        let rows = [
            format!("CPU per write, up to {from}"),
            format!("CPU per write, from there to {to}"),
            format!("CPU per read at {from}"),
            format!("CPU per read at {to}"),
            "longest wait for a GET while growing".into(),
        ];
        self.once("", rows.map(|what| figure(title, &what, Unit::Seconds, None)), |server| {
            let port = server.port;
            let writes = |numbers| cpu_per_request(server, || lean::fill(port, write, numbers));
            let reads = |keys| {
                let load = Load::new(read, keys, 50, 64);
                cpu_per_request(server, || lean::run_for(port, &load, self.options.seconds))
            };
            let (early_write, early_read) = (writes(0..from)?, reads(from)?);
            let (late_write, wait) =
                beside(|go_on| longest_wait(port, "GET probe", go_on), || writes(from..to))?;
            Ok([early_write, late_write, early_read, reads(to)?, wait.as_secs_f64()])
        })
    }

    /// Gives the server a moment to finish rehashing and to return memory that it has freed.
    fn resident_at_rest(&self, server: &Server) -> Result<f64> {
        sleep(self.options.seconds);
        server.process().resident_bytes()
    }
}

/// Runs BGSAVE, and returns the peak of memory over what it was before, and the time that it took.
fn watch_save(server: &Server) -> Result<(f64, Duration)> {
    let (mut client, process) = (server.client()?, server.process());
    let steady = process.family_bytes()?;
    let (started, mut peak) = (Instant::now(), steady);
    client.call("BGSAVE")?;
    wait_until("the save ends", || {
        peak = peak.max(process.family_bytes()?);
        sleep(Duration::from_millis(20));
        Ok(client.info("rdb_bgsave_in_progress")? == "0")
    })?;
    ensure!(client.info("rdb_last_bgsave_status")? == "ok", "the save failed");
    Ok((peak / steady, started.elapsed()))
}

fn cpu_per_request(server: &Server, run: impl FnOnce() -> Result<Outcome>) -> Result<f64> {
    let before = server.process().cpu_time()?;
    let requests = run()?.requests;
    Ok((server.process().cpu_time()? - before).as_secs_f64() / requests as f64)
}
