//! Counts of what the shards and the broker hold.
//!
//! INFO holds every turn and counts on the spot. A scrape or a probe must not wait for a long
//! script, so it sends each actor a message and goes by the last answers. How long a message has
//! gone unanswered is also how a stuck shard is recognised.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::engine::{Broker, Ctx, Engine, Shard};
use crate::pubsub::Kind;

#[derive(Clone, Copy, Default)]
pub struct DbCensus {
    pub keys: usize,
    pub volatile_keys: usize,
    pub volatile_hashes: usize,
    pub total_expiry_ms: u128,
    pub table_bytes: usize,
    pub deadline_bytes: usize,
}

#[derive(Clone, Default)]
pub struct ShardCensus {
    pub dbs: Vec<DbCensus>,
    /// Keys that are watched, waited for and tracked.
    pub interest: [usize; 3],
    /// Keys whose deletion would wake a client.
    pub awaited_on_loss: usize,
}

impl ShardCensus {
    fn of(shard: &Shard) -> Self {
        let dbs = shard.keyspace.dbs().iter().map(|db| {
            let (table_bytes, deadline_bytes) = db.overhead_bytes();
            DbCensus {
                keys: db.entries().len(),
                volatile_keys: db.volatile_len(),
                volatile_hashes: db.volatile_hashes_len(),
                total_expiry_ms: u128::from(db.mean_expiry_ms().unwrap_or(0))
                    * db.volatile_len() as u128,
                table_bytes,
                deadline_bytes,
            }
        });
        Self {
            dbs: dbs.collect(),
            interest: shard.interest(),
            awaited_on_loss: shard.keys_awaited_on_loss(),
        }
    }
}

#[derive(Clone, Default)]
pub struct Census {
    pub shards: Vec<ShardCensus>,
    /// Channels, patterns and shard channels that have subscribers.
    pub subscribed: [usize; 3],
}

impl Census {
    /// The unit must hold every turn.
    pub fn take(ctx: &mut Ctx) -> Self {
        Self {
            shards: ctx.shards().map(ShardCensus::of).collect(),
            subscribed: count_subscribed(ctx.broker()),
        }
    }

    /// Each database, summed over the shards.
    pub fn dbs(&self) -> Vec<DbCensus> {
        let mut sums = vec![
            DbCensus::default();
            self.shards.iter().map(|shard| shard.dbs.len()).max().unwrap_or(0)
        ];
        for shard in &self.shards {
            for (sum, db) in sums.iter_mut().zip(&shard.dbs) {
                sum.keys += db.keys;
                sum.volatile_keys += db.volatile_keys;
                sum.volatile_hashes += db.volatile_hashes;
                sum.total_expiry_ms += db.total_expiry_ms;
                sum.table_bytes += db.table_bytes;
                sum.deadline_bytes += db.deadline_bytes;
            }
        }
        sums
    }

    pub fn interest(&self) -> [usize; 3] {
        std::array::from_fn(|kind| self.shards.iter().map(|shard| shard.interest[kind]).sum())
    }
}

fn count_subscribed(broker: &Broker) -> [usize; 3] {
    [Kind::Channel, Kind::Pattern, Kind::Shard].map(|kind| broker.name_count(kind))
}

#[derive(Default)]
pub struct CensusTaker(Arc<Mutex<Answers>>);

#[derive(Default)]
struct Answers {
    census: Census,
    /// When each actor, the broker last, was sent the message that it has yet to answer.
    asked_at: Vec<Option<Instant>>,
}

impl CensusTaker {
    /// The newest counts that can be had promptly, and the longest that any actor has been silent.
    pub async fn ask(&self, engine: &Engine) -> (Census, Duration) {
        const GRACE: Duration = Duration::from_millis(20);
        self.send_questions(engine);
        if self.0.lock().asked_at.iter().any(Option::is_some) {
            tokio::time::sleep(GRACE).await;
        }
        let answers = self.0.lock();
        (
            answers.census.clone(),
            answers.asked_at.iter().flatten().map(Instant::elapsed).max().unwrap_or_default(),
        )
    }

    /// Starts every silence afresh, because it has a known cause.
    pub fn excuse_silence(&self) {
        self.0.lock().asked_at.iter_mut().flatten().for_each(|asked_at| *asked_at = Instant::now());
    }

    fn send_questions(&self, engine: &Engine) {
        let broker = engine.router.shard_count();
        let should_ask = |actor: usize| {
            let mut answers = self.0.lock();
            answers.census.shards.resize_with(broker, ShardCensus::default);
            answers.asked_at.resize(broker + 1, None);
            let is_new = answers.asked_at[actor].is_none();
            answers.asked_at[actor].get_or_insert_with(Instant::now);
            is_new.then(|| self.0.clone())
        };
        for id in engine.router.all().iter() {
            let Some(answers) = should_ask(id.index()) else { continue };
            engine.shard(id).send(move |shard| {
                let (counts, mut answers) = (ShardCensus::of(shard), answers.lock());
                (answers.census.shards[id.index()], answers.asked_at[id.index()]) = (counts, None);
            });
        }
        if let Some(answers) = should_ask(broker) {
            engine.broker.send(move |state| {
                let mut answers = answers.lock();
                (answers.census.subscribed, answers.asked_at[broker]) =
                    (count_subscribed(state), None);
            });
        }
    }
}
