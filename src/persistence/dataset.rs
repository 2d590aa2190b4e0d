//! A snapshot read into fresh databases, which then take the place of the live ones in one step.
//!
//! The calling thread parses and builds values. Other threads, each with its own shards, put them
//! into the key tables, which is where the cache misses are. Live data is not touched until
//! [`Dataset::install`], so a snapshot that turns out to be damaged costs nothing.

use std::io::{self, BufRead};
use std::sync::atomic::Ordering::Release;
use std::time::Duration;
use std::{mem, thread};

use crossbeam_channel::{Receiver, Sender};

use super::Persistence;
use super::files::invalid;
use super::position::{Position, STREAM_DB};
use super::rdb::{Damage, FileReader, Record};
use crate::config::Config;
use crate::engine::{Ctx, Engine};
use crate::keyspace::{Db, Entry, Router, UsageClock};
use crate::memory;
use crate::protocol::number::parse_u64;

const BATCH_ENTRIES: usize = 512;
const QUEUED_BATCHES: usize = 8;
/// One parser cannot keep more than this many busy.
const MAX_INSERTERS: usize = 4;

/// What to do with keys whose time has passed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expired {
    Drop,
    /// For a snapshot that commands will follow, which may rely on those keys.
    Keep,
}

pub struct Dataset {
    /// By shard, then by database.
    shards: Vec<Vec<Db>>,
    libraries: Vec<Vec<u8>>,
    aux: Vec<(Vec<u8>, Vec<u8>)>,
    pub keys: u64,
    pub expired_keys: u64,
    /// Those keys by database, if replicas that resume from this snapshot must be told of them.
    pub(super) dropped: Vec<(usize, Box<[u8]>)>,
}

impl Dataset {
    pub fn empty(config: &Config) -> Self {
        let empty = |_| {
            let mut db = Db::default();
            if config.cluster_enabled {
                db.index_slots();
            }
            db
        };
        let databases = || (0..config.databases).map(empty).collect();
        let shards = (0..config.shards).map(|_| databases()).collect();
        let (libraries, aux, dropped) = Default::default();
        Self { shards, libraries, aux, keys: 0, expired_keys: 0, dropped }
    }

    /// Reads one snapshot, and not a byte more. This blocks, so it needs a thread of its own.
    pub fn read(engine: &Engine, input: &mut dyn BufRead, expired: Expired) -> io::Result<Self> {
        let (config, now_ms) = (engine.config(), engine.clock.now_ms());
        let mut file = FileReader::open(input, &config, UsageClock::new(&config, now_ms))?;
        let mut dataset = Self::empty(&config);
        let mut shards = mem::take(&mut dataset.shards);
        let group_len = shards.len().div_ceil(config.threads.min(MAX_INSERTERS));
        thread::scope(|scope| {
            let (mut lanes, mut inserters) = (Vec::new(), Vec::new());
            for group in shards.chunks_mut(group_len) {
                let (queue, batches) = crossbeam_channel::bounded(QUEUED_BATCHES);
                let inserter = thread::Builder::new().name("loader".into());
                inserters.push(inserter.spawn_scoped(scope, || insert(group, batches))?);
                lanes.push(Lane { queue, batch: Vec::new() });
            }
            let lanes = Lanes { router: engine.router, group_len, lanes };
            let cutoff_ms = if expired == Expired::Drop { now_ms } else { 0 };
            dataset.parse(&mut file, lanes, &config, cutoff_ms)?;
            inserters.into_iter().try_for_each(|inserter| inserter.join().expect("no panic"))
        })?;
        Ok(Self { shards, ..dataset })
    }

    /// The database that the replication stream has selected at the snapshot's instant.
    pub fn stream_db(&self) -> usize {
        self.aux(STREAM_DB).and_then(parse_u64).unwrap_or(0) as usize
    }

    pub(super) fn position(&self) -> Option<Position> {
        Position::from_fields(|name| self.aux(name))
    }

    fn aux(&self, name: &str) -> Option<&[u8]> {
        self.aux.iter().find(|(other, _)| other == name.as_bytes()).map(|(_, value)| &value[..])
    }

    /// Replaces all keys and libraries, or nothing, and starts the files afresh from them.
    /// `ctx` holds every turn.
    pub fn install(self, ctx: &mut Ctx) -> io::Result<()> {
        self.swap_in(ctx)?;
        let persistence = ctx.service::<Persistence>();
        persistence.is_loaded.store(true, Release);
        persistence.restart_log(ctx);
        persistence.supersede_snapshot(ctx);
        Ok(())
    }

    pub(super) fn swap_in(mut self, ctx: &mut Ctx) -> io::Result<()> {
        let engine = ctx.engine();
        engine
            .services()
            .try_for_each(|service| service.replace_libraries(engine, &self.libraries))
            .map_err(|error| invalid(format_args!("a function library does not load: {error}")))?;
        ctx.replace_all(|shard, db| mem::take(&mut self.shards[shard.index()][db]), true);
        Ok(())
    }

    fn parse(
        &mut self,
        file: &mut FileReader,
        mut lanes: Lanes,
        config: &Config,
        cutoff_ms: u64,
    ) -> Result<(), Damage> {
        let (delay, mut has_position) = (Duration::from_micros(config.key_load_delay), None);
        while let Some(record) = next_record(file, config)? {
            match record {
                Record::Aux(name, value) => self.aux.push((name, value)),
                Record::Library(source) => self.libraries.push(source),
                Record::Key { db, entry } if entry.is_expired(cutoff_ms) => {
                    self.expired_keys += 1;
                    if *has_position.get_or_insert_with(|| self.position().is_some()) {
                        self.dropped.push((db as usize, entry.key().into()));
                    }
                }
                Record::Key { db, entry } => {
                    thread::sleep(delay);
                    self.keys += 1;
                    lanes.send(db as usize, entry, file.offset());
                }
            }
        }
        lanes.lanes.iter_mut().for_each(Lane::flush);
        Ok(())
    }
}

/// The next record, unless it is a key that this server has no database for.
pub(super) fn next_record(
    file: &mut FileReader,
    config: &Config,
) -> Result<Option<Record>, Damage> {
    match (file.read()?, config.databases) {
        (Some(Record::Key { db, .. }), databases) if db >= databases as u64 => {
            let cause = format!("a key is in database {db}, but `databases` is {databases}");
            Err(Damage::new(file.offset(), cause))
        }
        (record, _) => Ok(record),
    }
}

struct Parsed {
    /// Counted within the inserter's group.
    shard: usize,
    db: usize,
    entry: Entry,
    offset: u64,
}

/// The ways to the inserters. Each has a group of `group_len` neighbouring shards.
struct Lanes {
    router: Router,
    group_len: usize,
    lanes: Vec<Lane>,
}

impl Lanes {
    fn send(&mut self, db: usize, entry: Entry, offset: u64) {
        let shard = self.router.shard_of(entry.key()).index();
        let lane = &mut self.lanes[shard / self.group_len];
        lane.batch.push(Parsed { shard: shard % self.group_len, db, entry, offset });
        if lane.batch.len() == BATCH_ENTRIES {
            lane.flush();
        }
    }
}

struct Lane {
    queue: Sender<Vec<Parsed>>,
    batch: Vec<Parsed>,
}

impl Lane {
    fn flush(&mut self) {
        // An inserter that has stopped gives its reason when it is joined.
        _ = self.queue.send(mem::replace(&mut self.batch, Vec::with_capacity(BATCH_ENTRIES)));
    }
}

fn insert(group: &mut [Vec<Db>], batches: Receiver<Vec<Parsed>>) -> io::Result<()> {
    let result =
        batches.into_iter().flatten().try_for_each(|Parsed { shard, db, entry, offset }| {
            group[shard][db].put(entry).map_or(Ok(()), |first| {
                let cause = format!("the key \"{}\" occurs twice", first.key().escape_ascii());
                Err(Damage::new(offset, cause).into())
            })
        });
    memory::settle();
    result
}
