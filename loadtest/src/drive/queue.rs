//! A stream as a work queue. A request is one entry: added, read by a group, and acknowledged.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::{Latencies, Outcome};
use crate::client::{Client, Frame, PATIENCE, items, text};

const BATCH_ENTRIES: u64 = 64;
/// The producer waits when this many entries are unacknowledged.
const BACKLOG_ENTRIES: u64 = 16 * BATCH_ENTRIES;
const CONSUMERS: usize = 2;

struct Queue {
    port: u16,
    started: Instant,
    duration: Duration,
    /// Counted before they are sent, so that no consumer leaves while some are on their way.
    added: AtomicU64,
    acknowledged: AtomicU64,
}

pub fn run_for(port: u16, duration: Duration) -> Result<Outcome> {
    Client::connect(port)?.call("DEL queue\nXGROUP CREATE queue workers $ MKSTREAM")?;
    let (added, acknowledged) = (AtomicU64::new(0), AtomicU64::new(0));
    let queue = &Queue { port, started: Instant::now(), duration, added, acknowledged };
    thread::scope(|scope| {
        let consumers: Vec<_> =
            (0..CONSUMERS).map(|i| scope.spawn(move || queue.consume(i))).collect();
        queue.produce()?;
        let mut latencies = Latencies::new();
        for consumer in consumers {
            latencies.0.add(consumer.join().expect("a consumer does not panic")?.0)?;
        }
        let requests = queue.acknowledged.load(Relaxed);
        Ok(Outcome { requests, elapsed: queue.started.elapsed(), p99: latencies.p99() })
    })
}

impl Queue {
    fn is_open(&self) -> bool {
        self.started.elapsed() < self.duration
    }

    fn backlog(&self) -> u64 {
        self.added.load(Relaxed).saturating_sub(self.acknowledged.load(Relaxed))
    }

    fn produce(&self) -> Result<()> {
        let mut client = Client::connect(self.port)?;
        while self.is_open() {
            if self.backlog() >= BACKLOG_ENTRIES {
                thread::sleep(Duration::from_micros(100));
                continue;
            }
            self.added.fetch_add(BATCH_ENTRIES, Relaxed);
            let add = format!("XADD queue * sent_us {}\n", self.started.elapsed().as_micros());
            client.call(&add.repeat(BATCH_ENTRIES as usize))?;
        }
        Ok(())
    }

    fn consume(&self, number: usize) -> Result<Latencies> {
        let (mut client, mut latencies) = (Client::connect(self.port)?, Latencies::new());
        let read = format!("XREADGROUP GROUP workers c{number} COUNT 256 BLOCK 1 STREAMS queue >");
        while self.is_open() || self.backlog() > 0 {
            ensure!(self.started.elapsed() < self.duration + PATIENCE, "entries were lost");
            let reply = client.call(&read)?;
            let [stream] = items(&reply)? else { continue };
            let entries: Vec<_> =
                items(second(stream)?)?.iter().map(entry).collect::<Result<_>>()?;
            let ids: Vec<_> = entries.iter().map(|(id, _)| *id).collect();
            let count = client.call(&format!("XACK queue workers {}", ids.join(" ")))?;
            ensure!(count == Frame::Integer(ids.len() as i64), "an entry was delivered twice");
            let now = self.started.elapsed();
            entries.iter().for_each(|(_, sent)| latencies.record(now - *sent));
            self.acknowledged.fetch_add(ids.len() as u64, Relaxed);
        }
        Ok(latencies)
    }
}

/// The ID of an entry, and when it was sent.
fn entry(frame: &Frame) -> Result<(&str, Duration)> {
    let [id, fields] = items(frame)? else { bail!("not an entry: {frame:?}") };
    Ok((text(id)?, Duration::from_micros(text(second(fields)?)?.parse()?)))
}

fn second(pair: &Frame) -> Result<&Frame> {
    let [_, second] = items(pair)? else { bail!("not a pair: {pair:?}") };
    Ok(second)
}
