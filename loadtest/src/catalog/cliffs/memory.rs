//! Whether memory keeps to its limits, and comes back.

use std::io::Write;
use std::thread::sleep;

use anyhow::Result;

use super::{Entry, bytes};
use crate::client::Frame;
use crate::drive::{Load, SERIAL, lean};
use crate::report::Unit;
use crate::scenario::{Cliff, Trial};

const CACHE: &str = "--maxmemory-policy allkeys-lru";
const MB: u64 = 1 << 20;

pub fn entries() -> Vec<Entry> {
    let ratio = |size, measure: fn(&mut Trial) -> Result<f64>| {
        Cliff::flat(size, measure).in_unit(Unit::Times, 0.5)
    };
    vec![
        ("evict-mset", "MSETs of N keys: memory over `maxmemory`", ratio(200, msets).with(CACHE)),
        (
            "evict-set",
            "SET on a full cache of N keys: CPU",
            Cliff::flat(20_000, |trial| evicting_set(trial, "key")).with(CACHE),
        ),
        (
            "evict-tag",
            "The same, all under one hash tag",
            Cliff::flat(20_000, |trial| evicting_set(trial, "{tag}")).with(CACHE),
        ),
        (
            "evict-databases",
            "SET on a full cache with N databases: CPU",
            Cliff::flat(1_000, |trial| evicting_set(trial, "key"))
                .with("--maxmemory-policy allkeys-lru --databases #"),
        ),
        (
            "evict-halve",
            "Halving `maxmemory` on N keys: time to get there",
            Cliff::linear(50_000, halve).with(CACHE).in_unit(Unit::Seconds, 0.02),
        ),
        ("copy", "40 changed COPYs of N fields: memory over `maxmemory`", ratio(10_000, copies)),
        (
            "info-used",
            "N keys: INFO's `used_memory` less what the limit checks",
            Cliff::flat(1_000, overstatement).in_unit(Unit::Bytes, 16_384.0),
        ),
        ("expiry-pace", "N writers of `SET PX 200`: keys held over keys alive", ratio(5, pace)),
        (
            "replica-expiry",
            "N expired keys of a writable replica: time to go",
            Cliff::linear(1_000, replica_expiry).in_unit(Unit::Seconds, 0.1),
        ),
        ("large-set", "SET of N bytes: peak memory over N", ratio(10 * MB, large_set)),
        (
            "large-set-aof",
            "The same, with the append-only file",
            ratio(10 * MB, large_set).with("--appendonly yes"),
        ),
        (
            "large-set-replica",
            "SET of N bytes and DEL: what a replica keeps, over N",
            ratio(5 * MB, replica_remainder),
        ),
        (
            "query-limit",
            "Input past a query limit of N bytes: peak memory over N",
            ratio(10 * MB, query_limit),
        ),
        (
            "client-memory",
            "Subscribing to N names of 1 KB: memory over `maxmemory-clients`",
            ratio(5_000, client_memory),
        ),
    ]
}

/// Sets `maxmemory` this far above what is in use, and returns it.
fn leave_room(trial: &mut Trial, room_bytes: u64) -> Result<f64> {
    let limit = trial.used_bytes()? + room_bytes as f64;
    trial.call(&format!("CONFIG SET maxmemory {limit}"))?;
    Ok(limit)
}

fn msets(trial: &mut Trial) -> Result<f64> {
    let limit = leave_room(trial, (15_000 * trial.n).max(MB))?;
    let pairs: String = (0..trial.n).map(|n| format!(" key:#:{n} {}", bytes(200))).collect();
    trial.fill(&format!("MSET{pairs}"), 250)?;
    Ok(trial.used_bytes()? / limit)
}

fn evicting_set(trial: &mut Trial, prefix: &str) -> Result<f64> {
    let (value, count) = (bytes(100), 2_000 + trial.n / 4);
    trial.fill(&format!("SET {prefix}:# {value}"), 2 * count + trial.n / 2)?;
    leave_room(trial, 0)?;
    Ok(trial.cpu(|trial| trial.fill(&format!("SET {prefix}:new:# {value}"), count))? / count as f64)
}

fn halve(trial: &mut Trial) -> Result<f64> {
    let empty = trial.used_bytes()?;
    trial.fill(&format!("SET key:# {}", bytes(100)), trial.n)?;
    let limit = f64::midpoint(empty, trial.used_bytes()?).round();
    let mut client = trial.server.client()?;
    client.call(&format!("CONFIG SET maxmemory {limit}"))?;
    trial.time_until(|| Ok(client.info_number("used_memory")? < 1.05 * limit))
}

fn copies(trial: &mut Trial) -> Result<f64> {
    let limit = leave_room(trial, (500 * trial.n).max(MB))?;
    trial.fill("HSET hash field:# value", trial.n)?;
    for request in ["COPY hash copy:#", "HDEL copy:# field:000000000000"] {
        for number in 0..40 {
            trial.client.is_accepted(&request.replace('#', &number.to_string()))?;
        }
    }
    Ok(trial.used_bytes()? / limit)
}

/// Finds the lowest limit under which a write is accepted.
fn overstatement(trial: &mut Trial) -> Result<f64> {
    trial.fill("SET key:# value", trial.n)?;
    let (mut refused, mut accepted) = (1, 2 * trial.used_bytes()? as u64);
    while accepted - refused > 256 {
        let limit = u64::midpoint(refused, accepted);
        trial.call(&format!("CONFIG SET maxmemory {limit}"))?;
        *if trial.client.is_accepted("SET k v")? { &mut accepted } else { &mut refused } = limit;
    }
    Ok((trial.used_bytes()? - accepted as f64).abs())
}

fn pace(trial: &mut Trial) -> Result<f64> {
    let life = trial.time / 5;
    let request = format!("SET key:{SERIAL} v PX {}", life.as_millis().max(1));
    let load = Load::new(request, 1, trial.n as usize, 64);
    let rate = lean::run_for(trial.server.port, &load, 6 * life)?.per_second();
    Ok(trial.client.integer("DBSIZE")? as f64 / (rate * life.as_secs_f64()))
}

fn replica_expiry(trial: &mut Trial) -> Result<f64> {
    let replica = trial.replica("--replica-read-only no")?;
    lean::fill(replica.port, &format!("SET key:{SERIAL} v PX 20"), 0..trial.n)?;
    let mut client = replica.client()?;
    trial.time_until(|| Ok(client.call("DBSIZE")? == Frame::Integer(0)))
}

fn peak_during(trial: &mut Trial, work: impl FnOnce(&mut Trial) -> Result<()>) -> Result<f64> {
    let before = trial.server.process().resident_bytes()?;
    work(trial)?;
    Ok((trial.server.process().peak_resident_bytes()? - before) / trial.n as f64)
}

fn large_set(trial: &mut Trial) -> Result<f64> {
    peak_during(trial, |trial| trial.client.set_large("k", trial.n))
}

fn replica_remainder(trial: &mut Trial) -> Result<f64> {
    let replica = trial.replica("")?;
    let mut client = replica.client()?;
    let before = client.info_number("used_memory")?;
    trial.client.set_large("k", trial.n)?;
    trial.call("DEL k\nWAIT 1 0")?;
    let mut kept = || Ok((client.info_number("used_memory")? - before) / trial.n as f64);
    trial.time_until(|| Ok(kept()? < 0.5))?;
    kept()
}

/// One request of many arguments, which never ends.
fn query_limit(trial: &mut Trial) -> Result<f64> {
    trial.call(&format!("CONFIG SET client-query-buffer-limit {}", trial.n.max(MB)))?;
    peak_during(trial, |trial| {
        let argument = format!("${}\r\n{}\r\n", 64 << 10, bytes(64 << 10));
        let mut socket = trial.server.client()?.socket;
        socket.write_all(b"*1000000\r\n")?;
        // Writing fails once the server has closed the connection.
        _ = (0..trial.n.max(MB) >> 15).try_for_each(|_| socket.write_all(argument.as_bytes()));
        Ok(())
    })
}

fn client_memory(trial: &mut Trial) -> Result<f64> {
    let limit = (200 * trial.n).max(MB);
    trial.call(&format!("CONFIG SET maxmemory-clients {limit}"))?;
    let (before, mut hoarder, name) = (trial.used_bytes()?, trial.server.client()?, bytes(1024));
    let batch = |first: u64| -> String {
        (first..first + 100).map(|number| format!("SUBSCRIBE {name}:{number}\n")).collect()
    };
    // This fails once the server has closed the connection.
    _ = (0..trial.n).step_by(100).try_for_each(|first| hoarder.call(&batch(first)).map(drop));
    sleep(trial.time / 4);
    Ok((trial.used_bytes()? - before).max(0.0) / limit as f64)
}
