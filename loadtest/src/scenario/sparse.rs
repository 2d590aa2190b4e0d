//! Bitmaps with a few thousand bits at random 32-bit offsets, which is how user IDs are marked.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::{Bench, figure};
use crate::report::{Row, Target, Unit};
use crate::server::{Contender, Server};

const PEAK: Option<Target> = Some(Target::Within(32.0 * 1024.0 * 1024.0));
const HUNDRED_TIMES: Option<Target> = Some(Target::AtLeast(100.0));

impl Bench<'_> {
    /// Sets `bits` bits in each of two bitmaps, and stores their intersection and their union.
    /// With fewer than 5,000, the bitmaps are shorter in proportion.
    pub(super) fn sparse_bitmaps(&self, title: &str, bits: u64) -> Result<Vec<Row>> {
        let rows = [
            ("BITCOUNT per second of CPU", Unit::PerSecond, HUNDRED_TIMES),
            ("BITOP AND per second of CPU", Unit::PerSecond, HUNDRED_TIMES),
            ("BITOP OR per second of CPU", Unit::PerSecond, HUNDRED_TIMES),
            ("time to save", Unit::Seconds, None),
            ("time to start and load", Unit::Seconds, None),
            ("peak memory, with the save", Unit::Bytes, PEAK),
            ("peak memory of a restart and a full sync", Unit::Bytes, PEAK),
            ("peak memory of the replica", Unit::Bytes, PEAK),
        ]
        .map(|(what, unit, target)| figure(title, what, unit, target));
        self.fill(rows, |contender| self.measure_sparse(contender, bits))
    }

    fn measure_sparse(&self, contender: &Contender, bits: u64) -> Result<[f64; 8]> {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut server = contender.start("")?;
        let mut client = server.client()?;
        let span = (bits.min(5_000) << 32) / 5_000;
        for key in ["a", "b"].repeat(bits as usize) {
            client.call(&format!("SETBIT {key} {} 1", rng.u64(..span)))?;
        }
        let count = self.calls_per_cpu_second(&server, "BITCOUNT a")?;
        let and = self.calls_per_cpu_second(&server, "BITOP AND both a b")?;
        let or = self.calls_per_cpu_second(&server, "BITOP OR either a b")?;
        let (marked, started) = (client.integer("BITCOUNT either")?, Instant::now());
        client.call("SAVE")?;
        let (saving, peak) = (started.elapsed(), server.process().peak_resident_bytes()?);

        let loading = server.restart()?;
        let replica = contender.start_replica(&server, "")?;
        let copied = replica.client()?.integer("BITCOUNT either")?;
        ensure!(copied == marked, "the replica has {copied} bits of {marked}");
        let [restarted, follower] =
            [&server, &replica].map(|server| server.process().peak_resident_bytes());
        let [saving, loading] = [saving, loading].map(|time| time.as_secs_f64());
        Ok([count, and, or, saving, loading, peak, restarted?, follower?])
    }

    fn calls_per_cpu_second(&self, server: &Server, request: &str) -> Result<f64> {
        let (mut client, mut calls) = (server.client()?, 0);
        let (before, started) = (server.process().precise_cpu_time()?, Instant::now());
        while calls == 0 || started.elapsed() < self.options.seconds {
            client.call(request)?;
            calls += 1;
        }
        Ok(f64::from(calls) / (server.process().precise_cpu_time()? - before).as_secs_f64())
    }
}
