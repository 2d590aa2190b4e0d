//! Gauges for the streams that match `metrics-stream-pattern`.
//!
//! Nothing indexes keys by type, so a background task passes over the keyspace in short turns,
//! and a scrape repeats what the last pass found.

use std::collections::BTreeMap;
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
use crate::value::stream::Stream;

const BUCKETS_PER_TURN: usize = 256;
/// The task rests this many times as long as a pass took, and at least a second.
const REST_FACTOR: u32 = 50;

const LENGTH: usize = 0;
const LAG: usize = 1;
const PENDING: usize = 2;
const FAMILIES: [(&str, &str); 3] = [
    ("redis_stream_length", "Entries in the stream."),
    ("redis_stream_group_lag", "Entries that the group has yet to read, where that is known."),
    (
        "redis_stream_group_messages_pending",
        "Entries that the group has read but not acknowledged.",
    ),
];

#[derive(Default)]
pub struct StreamGauges(Mutex<Findings>);

#[derive(Default)]
struct Findings {
    series: [BTreeMap<Labels, u64>; FAMILIES.len()],
    room: usize,
    omitted: usize,
}

impl StreamGauges {
    pub fn expose(&self, page: &mut Exposition) {
        let findings = self.0.lock();
        for ((name, help), series) in FAMILIES.into_iter().zip(&findings.series) {
            page.family(name, help, series.clone());
        }
        page.single(
            "skerry_stream_series_omitted",
            "Series left out for metrics-stream-max-series.",
            findings.omitted,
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
                    );
                }
            })
        })
    }

    fn add_stream(&mut self, labels: Labels, stream: &Stream) {
        self.add(LENGTH, &labels, stream.len() as u64);
        for (name, group) in stream.groups() {
            let labels = [&labels[..], &[("group", label(name))]].concat();
            self.add(PENDING, &labels, group.pending().len() as u64);
            group
                .position()
                .lag(&stream.log)
                .into_iter()
                .for_each(|lag| self.add(LAG, &labels, lag.max(0) as u64));
        }
    }

    fn add(&mut self, family: usize, labels: &Labels, value: u64) {
        if self.room == 0 {
            self.omitted += 1;
        } else {
            self.room -= 1;
            self.series[family].insert(labels.clone(), value);
        }
    }
}

/// A label must be short, printable UTF-8. A name that is cut gets a digest, to keep it apart.
fn label(name: &[u8]) -> String {
    const MAX_BYTES: usize = 256;
    let shown = &name[..name.len().min(MAX_BYTES)];
    // The format has an escape of its own for a line feed only.
    let is_unprintable = |letter: char| letter.is_control() && letter != '\n';
    let text = str::from_utf8(shown).ok().filter(|text| !text.contains(is_unprintable));
    let text = text.map_or_else(|| shown.escape_ascii().to_string(), str::to_owned);
    if shown == name { text } else { format!("{text}...{}", hex::encode(&Sha1::digest(name)[..4])) }
}

/// Each shard's databases that have keys.
async fn places(engine: &Engine) -> Vec<(ShardId, usize)> {
    let mut places = Vec::new();
    for shard in engine.router.all().iter() {
        let turn = engine.shard(shard).turn().await;
        let used =
            turn.keyspace.dbs().iter().enumerate().filter(|(_, db)| !db.entries().is_empty());
        places.extend(used.map(|(index, _)| (shard, index)));
    }
    places
}

pub async fn run(engine: Arc<Engine>) {
    loop {
        let (config, mut worked) = (engine.config(), Duration::ZERO);
        let mut findings =
            Findings { room: config.metrics_stream_max_series, ..Findings::default() };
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
