//! How the engine scales from one thread to two, with no sockets in the way.
//!
//! The limit is what two threads reach when each has an engine to itself, and they share nothing
//! but the machine.
//!
//! `cargo bench --features internals --bench engine [-- WORKLOAD [SHARDS]]`

use std::io::{self, Write};
use std::thread;
use std::time::Instant;

use skerrydb::internals::Bench;

const KEYS: usize = 1_000_000;
const ROUNDS: usize = 7;
const VALUE: &str = "0123456789abcdef0123456789abcdef";
const SCRIPT: &str = "redis.call('SET', KEYS[1], ARGV[1]) return redis.call('GET', KEYS[1])";

struct Workload {
    name: &'static str,
    requests: usize,
    /// `KEY` stands for a random key.
    words: &'static [&'static str],
}

const WORKLOADS: [Workload; 4] = [
    Workload { name: "GET, uniform keys", requests: 2_000_000, words: &["GET", "KEY"] },
    Workload { name: "SET, uniform keys", requests: 2_000_000, words: &["SET", "KEY", VALUE] },
    Workload { name: "SET, one hot key", requests: 2_000_000, words: &["SET", "hot", VALUE] },
    Workload {
        name: "EVAL of two calls",
        requests: 200_000,
        words: &["EVAL", SCRIPT, "1", "KEY", VALUE],
    },
];

fn encode(words: &[&str], keys: impl Iterator<Item = usize>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for key in keys.map(|number| format!("key:{number:012}")) {
        write!(bytes, "*{}\r\n", words.len())?;
        for word in words.iter().map(|&word| if word == "KEY" { &key } else { word }) {
            write!(bytes, "${}\r\n{word}\r\n", word.len())?;
        }
    }
    Ok(bytes)
}

/// Gives each bench an input and a thread of its own, and returns the seconds that they took together.
fn time(benches: &[&Bench], inputs: &[Vec<u8>]) -> f64 {
    let started = Instant::now();
    thread::scope(|scope| {
        for (worker, (bench, input)) in benches.iter().zip(inputs).enumerate() {
            scope.spawn(move || bench.run(worker, input).expect("a runtime"));
        }
    });
    started.elapsed().as_secs_f64()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() -> io::Result<()> {
    let mut args = std::env::args().skip(1).filter(|arg| arg != "--bench");
    let filter = args.next().unwrap_or_default();
    let shards = args.next().map(|arg| arg.parse()).transpose().map_err(io::Error::other)?;
    let (first, second) = (&Bench::new(2, shards)?, &Bench::new(2, shards)?);
    for bench in [first, second] {
        bench.run(0, &encode(&["SET", "KEY", VALUE], 0..KEYS)?)?;
    }

    println!("| Workload | 1 thread | 2 threads | Ratio | Limit |\n|---|---:|---:|---:|---:|");
    for Workload { name, requests, words } in
        WORKLOADS.into_iter().filter(|workload| workload.name.contains(&filter))
    {
        let random = || encode(words, (0..requests).map(|_| fastrand::usize(..KEYS)));
        let inputs = [random()?, random()?];
        let rate = |benches: &[&Bench]| (benches.len() * requests) as f64 / time(benches, &inputs);
        let rounds: Vec<_> = (0..ROUNDS)
            .map(|_| [rate(&[first]), rate(&[first, first]), rate(&[first, second])])
            .collect();
        let [one, two, apart] =
            [0, 1, 2].map(|at| median(rounds.iter().map(|rates| rates[at] / 1e6).collect()));
        let (ratio, limit) = (two / one, apart / one);
        println!("| {name} | {one:.2} M/s | {two:.2} M/s | {ratio:.2}x | {limit:.2}x |");
    }
    Ok(())
}
