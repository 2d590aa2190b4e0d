//! Freeing large values on a thread of their own, so that no shard waits for it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::Sender;

use crate::engine::observe::{Counter, Counters};
use crate::memory;

pub struct Reclaimer {
    garbage: Sender<(Box<dyn Send>, usize)>,
    pending: Arc<AtomicUsize>,
}

impl Reclaimer {
    pub(in crate::engine) fn start(counters: Arc<Counters>) -> Self {
        let (garbage, queue) = crossbeam_channel::unbounded::<(Box<dyn Send>, usize)>();
        let reclaimer = Self { garbage, pending: Arc::default() };
        let pending = reclaimer.pending.clone();
        let work = move || {
            for (garbage, objects) in queue {
                drop(garbage);
                memory::settle();
                counters.add(Counter::LazilyFreed, objects as u64);
                pending.fetch_sub(objects, Relaxed);
            }
        };
        std::thread::Builder::new()
            .name("reclaim".into())
            .spawn(work)
            .expect("a thread at start-up");
        reclaimer
    }

    /// Drops `garbage`, which holds this many values, in the background.
    pub fn free(&self, garbage: impl Send + 'static, objects: usize) {
        self.pending.fetch_add(objects, Relaxed);
        assert!(
            self.garbage.send((Box::new(garbage), objects)).is_ok(),
            "the thread outlives its sender"
        );
    }

    /// The number of values that have yet to be freed.
    pub fn pending(&self) -> usize {
        self.pending.load(Relaxed)
    }
}
