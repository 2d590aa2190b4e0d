//! Recognises a stuck actor, by how long a message to it has gone unanswered.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::engine::{Actor, Engine};

/// When each actor, the broker last, was sent the message that it has yet to answer.
#[derive(Default)]
pub struct Pulse(Arc<Mutex<Vec<Option<Instant>>>>);

impl Pulse {
    /// Asks each actor that owes no answer. Returns the longest that any has been silent.
    pub fn take(&self, engine: &Engine) -> Duration {
        let broker = engine.router.shard_count();
        self.0.lock().resize(broker + 1, None);
        engine.router.all().iter().for_each(|id| self.ask(id.index(), engine.shard(id)));
        self.ask(broker, &engine.broker);
        self.0.lock().iter().flatten().map(Instant::elapsed).max().unwrap_or_default()
    }

    /// Starts every silence afresh, because it has a known cause.
    pub fn excuse_silence(&self) {
        self.0.lock().iter_mut().flatten().for_each(|asked_at| *asked_at = Instant::now());
    }

    fn ask<T>(&self, index: usize, actor: &Actor<T>) {
        let asked_at = self.0.clone();
        if asked_at.lock()[index].is_none() {
            asked_at.lock()[index] = Some(Instant::now());
            actor.send(move |_| asked_at.lock()[index] = None);
        }
    }
}
