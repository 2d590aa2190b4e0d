//! Whether a cost depends on data that the job does not concern.

use std::io::{Read, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::Entry;
use crate::catalog::scripts::job_json;
use crate::client::{connect, items, text};
use crate::drive::lean;
use crate::report::Unit;
use crate::scenario::{Cliff, Trial, beside, longest_wait};

const DATABASES: &str = "--databases #";

pub fn entries() -> Vec<Entry> {
    let idle = |size, measure: fn(&mut Trial) -> Result<f64>| {
        Cliff::flat(size, measure).in_unit(Unit::Share, 0.002)
    };
    let pause = |size, measure: fn(&mut Trial) -> Result<f64>| {
        Cliff::flat(size, measure).in_unit(Unit::Seconds, 0.0005)
    };
    vec![
        (
            "script-lrange",
            "A script's LRANGE of N similar JSON jobs: CPU",
            Cliff::linear(3_000, script_lrange),
        ),
        ("expiry-idle", "500 expiries a second beside N keys: CPU", idle(300_000, trickle)),
        (
            "expiry-refresh",
            "SET EX over N keys with an expiry: CPU",
            beside_data(50_000, "SET key:# v EX 9000", "SET key:# v EX 9000"),
        ),
        (
            "hset-due",
            "HSET after N fields fall due: CPU",
            pause(50_000, |trial| after_fields_fall_due(trial, "HSET hash new value"))
                .with("--enable-debug-command yes"),
        ),
        (
            "expire-due",
            "EXPIRE after N fields fall due: CPU",
            pause(10_000, |trial| after_fields_fall_due(trial, "EXPIRE hash 9000"))
                .with("--enable-debug-command yes"),
        ),
        (
            "tracking-trim",
            "A full tracking table of N: hot keys invalidated in a pass",
            Cliff::flat(5_000, tracking_trim)
                .with("--tracking-table-max-keys #")
                .in_unit(Unit::Share, 0.02),
        ),
        ("xadd-acked", "XADD MAXLEN ACKED with N pending: CPU", Cliff::flat(5_000, xadd_acked)),
        (
            "stream-consumers",
            "XADD and XREADGROUP with N consumers: CPU",
            beside_data(
                2_000,
                "XGROUP CREATE s g# $ MKSTREAM\nXGROUP CREATECONSUMER s g000000000000 c#",
                "XADD s MAXLEN 9 * f v\nXREADGROUP GROUP g000000000000 c# NOACK STREAMS s >",
            ),
        ),
        (
            "bgsave-zset",
            "ZADD to N members during BGSAVE: longest wait",
            Cliff::flat(100_000, wait_during_save).in_unit(Unit::Seconds, 0.01),
        ),
        (
            "scripts-cached",
            "EVALSHA beside N cached scripts: CPU",
            Cliff::flat(1_000, |trial| {
                trial.fill("SCRIPT LOAD return'#'", trial.n)?;
                let sha = trial.client.load_script("return 1")?;
                trial.cpu_per_request(&format!("EVALSHA {sha} 0"), 16)
            }),
        ),
        (
            "libraries",
            "FCALL beside N libraries: CPU",
            Cliff::flat(50, |trial| beside_libraries(trial, "FCALL f0 0")),
        ),
        (
            "libraries-info",
            "INFO beside N libraries: CPU",
            Cliff::flat(50, |trial| beside_libraries(trial, "INFO")),
        ),
        (
            "users",
            "AUTH beside N users: CPU",
            beside_data(500, "ACL SETUSER u# on >p", "AUTH u# p"),
        ),
        ("databases-idle", "N databases, idle: CPU", idle(1_000, one_key_idle).with(DATABASES)),
        (
            "databases-used",
            "N databases in use, idle: CPU",
            idle(1_000, every_database_idle).with(DATABASES),
        ),
        (
            "databases-info",
            "INFO with N databases: CPU",
            beside_data(1_000, "SET key:# v", "INFO").with(DATABASES),
        ),
        (
            "databases-multi",
            "EXEC in the first and last of N databases: CPU",
            Cliff::flat(1_000, first_and_last_database).with(DATABASES),
        ),
        (
            "databases-scrape",
            "A scrape with N databases: CPU",
            Cliff::flat(1_000, scrape).with("--databases # --metrics-port 0").only_skerry(),
        ),
    ]
}

/// The cost of `request` after N of `fill`.
fn beside_data(size: u64, fill: &'static str, request: &'static str) -> Cliff {
    Cliff::flat(size, move |trial| {
        trial.fill(fill, trial.n)?;
        trial.cpu_per_request(request, 16)
    })
}

fn script_lrange(trial: &mut Trial) -> Result<f64> {
    trial.fill(&format!("RPUSH jobs {}", job_json("#")), trial.n)?;
    let sha = trial.client.load_script("return #redis.call('LRANGE', KEYS[1], 0, -1)")?;
    trial.cpu(|trial| trial.call(&format!("EVALSHA {sha} 1 jobs")))
}

fn trickle(trial: &mut Trial) -> Result<f64> {
    trial.fill("SET # v EX 9000", trial.n)?;
    let due = (1..=trial.time.as_millis()).map(|n| format!("SET due:{n} v PX {}\n", 2 * n));
    trial.call(&due.collect::<String>())?;
    sleep(trial.time / 2);
    trial.idle_share()
}

fn after_fields_fall_due(trial: &mut Trial, request: &str) -> Result<f64> {
    trial.fill("HSET hash # v", trial.n + 1)?;
    // One command, or the first fields would fall due before the last had their deadline.
    let names: String = (0..trial.n).map(|number| format!(" {number:012}")).collect();
    trial.call("DEBUG SET-ACTIVE-EXPIRE 0\nHPEXPIRE hash 9000000 FIELDS 1 missing")?;
    let expire = format!("HPEXPIRE hash 5 FIELDS {}{names}", trial.n);
    lean::fill(trial.server.port, &expire, 0..1)?;
    sleep(Duration::from_millis(20));
    trial.cpu(|trial| trial.call(request))
}

/// A client keeps a tenth of the table hot, and in each pass reads a hundredth as many cold keys.
fn tracking_trim(trial: &mut Trial) -> Result<f64> {
    const PASSES: u64 = 3;
    let mut listener = trial.server.client()?;
    let id = listener.integer("CLIENT ID")?;
    listener.call("SUBSCRIBE __redis__:invalidate")?;
    trial.call(&format!("CLIENT TRACKING on REDIRECT {id}"))?;
    let reads =
        |name: &str, count| -> String { (0..count).map(|n| format!("GET {name}:{n}\n")).collect() };
    let hot = (trial.n / 10).max(1);
    trial.call(&reads("cold", trial.n - hot))?;
    for pass in 0..PASSES {
        trial.call(&(reads("hot", hot) + &reads(&format!("cold:{pass}"), trial.n / 100 + 1)))?;
        sleep(trial.time / 7);
    }
    listener.send("PING")?;
    let mut invalidated = 0;
    while let [_, _, keys] = items(&listener.receive()?)? {
        let is_hot = |key: &&_| text(key).is_ok_and(|key| key.starts_with("hot"));
        invalidated += items(keys)?.iter().filter(is_hot).count();
    }
    Ok(invalidated as f64 / (PASSES * hot) as f64)
}

fn xadd_acked(trial: &mut Trial) -> Result<f64> {
    trial.call("XGROUP CREATE s g $ MKSTREAM\nXADD s MAXLEN 1000 ACKED * f v")?;
    trial.fill("XADD s * f v\nXREADGROUP GROUP g c STREAMS s >", trial.n)?;
    trial.cpu_per_request("XADD s MAXLEN 1000 ACKED * f v", 16)
}

fn wait_during_save(trial: &mut Trial) -> Result<f64> {
    trial.fill("ZADD z # member:#", trial.n)?;
    let port = trial.server.port;
    let save = || {
        sleep(Duration::from_millis(5));
        trial.call("BGSAVE")?;
        trial.server.settle()
    };
    let ((), wait) = beside(|go_on| longest_wait(port, "ZINCRBY z 1 member", go_on), save)?;
    Ok(wait.as_secs_f64())
}

fn beside_libraries(trial: &mut Trial, request: &str) -> Result<f64> {
    for n in 0..trial.n {
        let source = format!("#!lua name=l{n}\nredis.register_function('f{n}', function() end)");
        trial.client.call_words(&["FUNCTION", "LOAD", &source])?;
    }
    trial.cpu_per_request(request, 16)
}

fn one_key_idle(trial: &mut Trial) -> Result<f64> {
    trial.call("SET k v EX 9000")?;
    trial.idle_share()
}

fn every_database_idle(trial: &mut Trial) -> Result<f64> {
    let fill = (0..trial.n).map(|db| format!("SELECT {db}\nSET key:{db} v EX 9000\n"));
    trial.call(&fill.collect::<String>())?;
    trial.idle_share()
}

fn first_and_last_database(trial: &mut Trial) -> Result<f64> {
    let last = trial.n - 1;
    trial.cpu_per_request(&format!("MULTI\nSELECT 0\nINCR k\nSELECT {last}\nINCR k\nEXEC"), 16)
}

fn scrape(trial: &mut Trial) -> Result<f64> {
    trial.fill("SET key:# v", 1_000)?;
    let port = trial.server.metrics_port()?;
    let (started, mut scrapes) = (Instant::now(), 0);
    let cpu = trial.cpu(|trial| {
        while scrapes == 0 || started.elapsed() < trial.time / 8 {
            let (mut socket, mut page) = (connect(port)?, String::new());
            socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
            socket.read_to_string(&mut page)?;
            ensure!(page.contains("redis_up"), "the scrape failed: {page}");
            scrapes += 1;
        }
        Ok(())
    })?;
    Ok(cpu / f64::from(scrapes))
}
