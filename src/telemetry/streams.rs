//! Gauges for the streams that match `metrics-stream-pattern`.
//!
//! Nothing indexes keys by type, so a background task passes over the keyspace in short turns,
//! and a scrape repeats what the last pass found.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sha1::{Digest, Sha1};

use super::Telemetry;
use super::exposition::{Exposition, Labels};
use crate::engine::{Engine, Shard};
use crate::keyspace::ShardId;
use crate::structures::glob;
use crate::value::View;
use crate::value::stream::{Group, Stream};

const BUCKETS_PER_TURN: usize = 256;
/// The task rests this many times as long as a pass took, and at least a second.
const REST_FACTOR: u32 = 50;

/// A metric's name and help.
type Metric = (&'static str, &'static str);

const LENGTH: Metric = ("redis_stream_length", "Entries in the stream.");
const LAG: Metric =
    ("redis_stream_group_lag", "Entries that the group has yet to read, where that is known.");
const PENDING: Metric = (
    "redis_stream_group_messages_pending",
    "Entries that the group has read but not acknowledged.",
);

/// A metric, and how to measure it.
type Detail<T> = (Metric, fn(&T) -> u64);

#[rustfmt::skip]
const STREAM_DETAILS: [Detail<Stream>; 5] = [
    (("redis_stream_groups", "Groups of the stream."), |it| it.groups().len() as u64),
    (("redis_stream_entries_added_total", "Entries ever added."), |it| it.log.history().entries_added),
    (("redis_stream_last_generated_id", "The milliseconds of the last ID."), |it| it.log.history().last_id.ms),
    (("redis_stream_radix_tree_keys", "Nodes of entries."), |it| it.log.node_count() as u64),
    (("redis_stream_radix_tree_nodes", "Nodes of the tree over them."), |it| it.log.tree_node_count() as u64),
];
#[rustfmt::skip]
const GROUP_DETAILS: [Detail<Group>; 2] = [
    (("redis_stream_group_consumers", "Consumers in the group."), |it| it.consumers().len() as u64),
    (("redis_stream_group_last_delivered_id", "The milliseconds of the last ID that the group has read."), |it| it.position().last_delivered_id.ms),
];
const CONSUMER_PENDING: Metric = (
    "redis_stream_group_consumer_messages_pending",
    "Entries that the consumer has read but not acknowledged.",
);
const CONSUMER_IDLE: Metric = (
    "redis_stream_group_consumer_idle_seconds",
    "Time since the consumer last tried to read or claim.",
);

#[derive(Default)]
pub struct StreamGauges(Mutex<Findings>);

#[derive(Default)]
struct Findings {
    /// Length, lag and pending entries.
    essentials: Tier,
    /// The rest, which get only the room that the essentials leave.
    details: Tier,
}

#[derive(Default)]
struct Tier {
    series: Vec<(Metric, Labels, f64)>,
    room: usize,
    omitted: usize,
}

impl Tier {
    fn add(&mut self, metric: Metric, labels: &Labels, value: f64) {
        if self.room == 0 {
            self.omitted += 1;
        } else {
            self.room -= 1;
            self.series.push((metric, labels.clone(), value));
        }
    }

    /// Keeps at most `max_series`, and puts them in order. A scan may have met a key twice.
    fn finish(&mut self, max_series: usize) {
        self.omitted += self.series.len().saturating_sub(max_series);
        self.series.truncate(max_series);
        self.series.sort_by(|a, b| (a.0, &a.1).cmp(&(b.0, &b.1)));
        self.series.dedup_by(|a, b| (a.0, &a.1) == (b.0, &b.1));
    }

    fn expose(&self, page: &mut Exposition) {
        for family in self.series.chunk_by(|a, b| a.0 == b.0) {
            let (name, help) = family[0].0;
            page.family(
                name,
                help,
                family.iter().map(|(_, labels, value)| (labels.clone(), value)),
            );
        }
    }
}

impl StreamGauges {
    pub fn expose(&self, page: &mut Exposition) {
        let Findings { essentials, details } = &*self.0.lock();
        essentials.expose(page);
        details.expose(page);
        page.single(
            "skerry_stream_series_omitted",
            "Series of length, lag and pending entries left out for metrics-stream-max-series.",
            essentials.omitted,
        );
        page.single(
            "skerry_stream_details_omitted",
            "Other series of streams left out for metrics-stream-max-series.",
            details.omitted,
        );
    }
}

impl Findings {
    /// Looks at a little of one database, and returns the cursor to go on from.
    fn search(
        &mut self,
        shard: &Shard,
        db: usize,
        pattern: &[u8],
        now_ms: u64,
        cursor: u32,
    ) -> Option<u32> {
        (0..BUCKETS_PER_TURN).try_fold(cursor, |cursor, _| {
            shard.keyspace.dbs()[db].entries().scan(cursor, |entry| {
                if let View::Stream(stream) = entry.view()
                    && !entry.is_expired(now_ms)
                    && glob::matches(pattern, entry.key())
                {
                    self.add_stream(
                        vec![("db", format!("db{db}")), ("stream", label(entry.key()))],
                        stream,
                        now_ms,
                    );
                }
            })
        })
    }

    fn add_stream(&mut self, labels: Labels, stream: &Stream, now_ms: u64) {
        self.essentials.add(LENGTH, &labels, stream.len() as f64);
        for (metric, measure) in STREAM_DETAILS {
            self.details.add(metric, &labels, measure(stream) as f64);
        }
        for (name, group) in stream.groups() {
            // The shard is held, and a group that is only counted needs no labels.
            let labels = match self.essentials.room.max(self.details.room) {
                0 => Labels::new(),
                _ => [&labels[..], &[("group", label(name))]].concat(),
            };
            self.essentials.add(PENDING, &labels, group.pending().len() as f64);
            if let Some(lag) = group.position().lag(&stream.log) {
                self.essentials.add(LAG, &labels, lag.max(0) as f64);
            }
            for (metric, measure) in GROUP_DETAILS {
                self.details.add(metric, &labels, measure(group) as f64);
            }
            self.add_consumers(&labels, group, now_ms);
        }
    }

    /// Visits no more of them than there is room for.
    fn add_consumers(&mut self, labels: &Labels, group: &Group, now_ms: u64) {
        let shown = group.consumers().len().min(self.details.room / 2);
        self.details.omitted += 2 * (group.consumers().len() - shown);
        for (name, consumer) in group.consumers().iter().take(shown) {
            let labels = [&labels[..], &[("consumer", label(name))]].concat();
            let idle_ms = now_ms.saturating_sub(consumer.seen_at_ms);
            self.details.add(CONSUMER_PENDING, &labels, consumer.pending().len() as f64);
            self.details.add(CONSUMER_IDLE, &labels, idle_ms as f64 / 1e3);
        }
    }
}

/// A label must be short, printable UTF-8. A name that is cut gets a digest, to keep it apart.
pub fn label(name: &[u8]) -> String {
    const MAX_BYTES: usize = 256;
    let shown = &name[..name.len().min(MAX_BYTES)];
    // The format has an escape of its own for a line feed only.
    let is_unprintable = |letter: char| letter.is_control() && letter != '\n';
    let text = str::from_utf8(shown).ok().filter(|text| !text.contains(is_unprintable));
    let text = text.map_or_else(|| shown.escape_ascii().to_string(), str::to_owned);
    if shown == name { text } else { format!("{text}...{}", hex::encode(&Sha1::digest(name)[..4])) }
}

/// Each shard's databases that are in use, in a fixed order.
async fn places(engine: &Engine) -> Vec<(ShardId, usize)> {
    let mut places = Vec::new();
    for shard in engine.router.all().iter() {
        let turn = engine.shard(shard).turn().await;
        let first = places.len();
        places.extend(turn.keyspace.dbs().in_use().map(|(index, _)| (shard, index)));
        places[first..].sort_unstable_by_key(|&(_, index)| index);
    }
    places
}

pub async fn run(engine: Arc<Engine>) {
    loop {
        let (config, mut worked) = (engine.config(), Duration::ZERO);
        let tier = || Tier { room: config.metrics_stream_max_series, ..Tier::default() };
        let mut findings = Findings { essentials: tier(), details: tier() };
        if let Some(pattern) = &config.metrics_stream_pattern {
            for (shard, db) in places(&engine).await {
                let mut cursor = Some(0);
                while let Some(at) = cursor {
                    let turn = engine.shard(shard).turn().await;
                    let started = Instant::now();
                    cursor = findings.search(&turn, db, pattern, engine.clock.now_ms(), at);
                    worked += started.elapsed();
                    drop(turn);
                    tokio::task::yield_now().await;
                }
            }
        }
        findings.essentials.finish(config.metrics_stream_max_series);
        findings.details.finish(findings.essentials.room);
        *engine.service::<Telemetry>().streams.0.lock() = findings;
        tokio::time::sleep((worked * REST_FACTOR).max(Duration::from_secs(1))).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_printable_and_stay_apart() {
        assert_eq!(label("größe".as_bytes()), "größe");
        assert_eq!(label(b"x\r\x1b\0"), r"x\r\x1b\x00");
        let long = |last: u8| label(&[&[b'a'; 300][..], &[last]].concat());
        assert!(long(1) != long(2) && long(1).len() < 300);
    }
}
