//! Whether a cost depends on how many other clients there are.

use anyhow::Result;

use super::Entry;
use crate::report::Unit;
use crate::scenario::{Cliff, Trial};

const CONNECTED: &str = "connected_clients";
const BLOCKED: &str = "blocked_clients";
const TRACKING: &str = "tracking_clients";

pub fn entries() -> Vec<Entry> {
    vec![
        ("clients-info", "INFO with N idle clients: CPU", among(400, "PING", CONNECTED, "INFO")),
        (
            "clients-idle",
            "N idle clients with a timeout: CPU",
            Cliff::flat(400, idle).with("--timeout 9000").in_unit(Unit::Share, 0.002),
        ),
        ("clients-connect", "Connecting beside N clients: CPU", Cliff::flat(400, connect)),
        ("bcast", "10,000 SETs with N BCAST listeners: CPU", Cliff::linear(50, broadcast)),
        (
            "bcast-prefixes",
            "SET beside N BCAST prefixes that it misses: CPU",
            among(200, "HELLO 3\nCLIENT TRACKING on BCAST PREFIX p#:", TRACKING, "SET key:# v"),
        ),
        (
            "blocked-group",
            "XADD with N blocked consumers of one group: CPU",
            Cliff::flat(200, |trial| {
                trial.call("XGROUP CREATE s g $ MKSTREAM")?;
                wake(trial, "XREADGROUP GROUP g c# BLOCK 0 STREAMS s >", "XADD s * f v")
            }),
        ),
        (
            "blocked-queues",
            "LPUSH with N clients in BRPOP on three queues: CPU",
            Cliff::flat(200, |trial| wake(trial, "BRPOP high default low 0", "LPUSH default job")),
        ),
        (
            "blocked-others",
            "LPUSH and RPOP beside N clients blocked elsewhere: CPU",
            among(200, "BRPOP a:# b:# 0", BLOCKED, "LPUSH list:# job\nRPOP list:#"),
        ),
        (
            "watchers",
            "SET beside N clients that watch other keys: CPU",
            among(200, "WATCH watched:#", CONNECTED, "SET key:# v"),
        ),
        (
            "subscribers",
            "PUBLISH beside N subscribers of other channels: CPU",
            among(200, "SUBSCRIBE room:#", "pubsub_channels", "PUBLISH news v"),
        ),
    ]
}

/// The cost of `request` once N other clients have sent `theirs`.
fn among(
    size: u64,
    theirs: &'static str,
    counted_in: &'static str,
    request: &'static str,
) -> Cliff {
    Cliff::flat(size, move |trial| {
        trial.gather(theirs, counted_in)?;
        trial.cpu_per_request(request, 16)
    })
}

fn idle(trial: &mut Trial) -> Result<f64> {
    trial.gather("PING", CONNECTED)?;
    trial.idle_share()
}

fn connect(trial: &mut Trial) -> Result<f64> {
    const CONNECTIONS: u32 = 200;
    trial.gather("PING", CONNECTED)?;
    let visit = |trial: &mut Trial| trial.server.client()?.call("PING").map(drop);
    Ok(trial.cpu(|trial| (0..CONNECTIONS).try_for_each(|_| visit(trial)))? / f64::from(CONNECTIONS))
}

fn broadcast(trial: &mut Trial) -> Result<f64> {
    trial.gather("HELLO 3\nCLIENT TRACKING on BCAST", TRACKING)?;
    trial.cpu(|trial| {
        trial.fill("SET key:# v", 10_000)?;
        // The last invalidations may still be on their way out.
        std::thread::sleep(trial.time / 10);
        Ok(())
    })
}

/// The cost of each `request` that wakes one of N clients, until half of them are awake.
fn wake(trial: &mut Trial, blocking: &str, request: &str) -> Result<f64> {
    trial.gather(blocking, BLOCKED)?;
    let count = (trial.n / 2).min(100);
    Ok(trial.cpu(|trial| (0..count).try_for_each(|_| trial.call(request)))? / count as f64)
}
