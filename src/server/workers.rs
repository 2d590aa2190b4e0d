//! The threads that run connections.
//!
//! Each worker is a tokio runtime of its own with one thread, and a connection stays on the
//! worker that it was given. Sharing one runtime would balance load better, but it would spend a
//! wake-up on another thread for almost every request, which costs more than a GET. The runtimes
//! are of the multi-threaded kind only so that [`release_worker`] works.
//!
//! [`release_worker`]: crate::engine::release_worker

use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, Runtime};

use crate::memory;

/// Lua and its libraries recurse on the worker's stack, up to their own nesting limits.
const STACK_BYTES: usize = 16 << 20;

struct Worker {
    runtime: Runtime,
    /// Each connection holds a clone, so the reference count is the worker's load.
    load: Arc<()>,
}

pub struct Workers(Vec<Worker>);

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let start_one = |index| {
            let runtime = Builder::new_multi_thread()
                .worker_threads(1)
                .thread_name(format!("worker-{index}"))
                .thread_stack_size(STACK_BYTES)
                .on_thread_stop(memory::settle)
                .enable_io()
                .enable_time()
                .build()?;
            Ok(Worker { runtime, load: Arc::default() })
        };
        (0..count).map(start_one).collect::<io::Result<_>>().map(Self)
    }

    pub async fn run_on_each(&self, work: fn()) {
        for worker in &self.0 {
            _ = worker.runtime.spawn(async move { work() }).await;
        }
    }

    /// Runs a connection on the worker that has the fewest. `connect` is told its number.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(&self, connect: impl FnOnce(usize) -> F) {
        let by_load =
            self.0.iter().enumerate().min_by_key(|(_, worker)| Arc::strong_count(&worker.load));
        let (index, worker) = by_load.expect("there is at least one worker");
        let (load, connection) = (worker.load.clone(), Box::pin(connect(index)));
        worker.runtime.spawn(async move {
            connection.await;
            drop(load);
        });
    }
}
