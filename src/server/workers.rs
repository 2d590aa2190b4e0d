//! The threads that run connections.
//!
//! Each worker is a tokio runtime of its own with one thread. Sharing one runtime would spend a
//! wake-up on another thread for almost every request, which costs more than a GET, so connections
//! are moved only when [`balance`] finds that it pays. The runtimes are of the multi-threaded kind
//! only so that [`release_worker`] works, which is also how a worker can come to have more threads.
//!
//! [`balance`]: super::balance
//! [`release_worker`]: crate::engine::release_worker

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

use super::balance::Seating;
use crate::memory;

/// Lua and its libraries recurse on the worker's stack, up to their own nesting limits.
const STACK_BYTES: usize = 16 << 20;
/// Whether one thread can read another's CPU time here.
pub const CAN_MEASURE: bool = cfg!(target_os = "linux");

thread_local! {
    static WORKER: Cell<Option<usize>> = const { Cell::new(None) };
}

/// The number of the worker that the calling thread belongs to.
#[inline]
pub fn this_worker() -> Option<usize> {
    WORKER.get()
}

struct Worker {
    runtime: Runtime,
    meter: Arc<Mutex<Meter>>,
}

pub struct Workers {
    all: Vec<Worker>,
    pub seating: Arc<Seating>,
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let start_one = |index| {
            let meter = Arc::<Mutex<Meter>>::default();
            let (at_start, at_stop) = (meter.clone(), meter.clone());
            let runtime = Builder::new_multi_thread()
                .worker_threads(1)
                .thread_name(format!("worker-{index}"))
                .thread_stack_size(STACK_BYTES)
                .on_thread_start(move || {
                    WORKER.set(Some(index));
                    at_start.lock().running.extend(CpuClock::of_this_thread());
                })
                .on_thread_stop(move || {
                    at_stop.lock().retire_this_thread();
                    memory::settle();
                })
                .enable_io()
                .enable_time()
                .build()?;
            Ok(Worker { runtime, meter })
        };
        let all = (0..count).map(start_one).collect::<io::Result<_>>()?;
        Ok(Self { all, seating: Arc::new(Seating::new(count)) })
    }

    pub async fn run_on_each(&self, work: fn()) {
        for worker in &self.all {
            _ = worker.runtime.spawn(async move { work() }).await;
        }
    }

    pub fn spawn(&self, worker: usize, task: impl Future<Output = ()> + Send + 'static) {
        self.all[worker].runtime.spawn(Box::pin(task));
    }

    /// How long a worker's threads have run, in all.
    pub fn cpu_time(&self, worker: usize) -> Duration {
        let meter = self.all[worker].meter.lock();
        meter.running.iter().map(|clock| clock.read()).sum::<Duration>() + meter.retired
    }
}

#[derive(Default)]
struct Meter {
    running: Vec<CpuClock>,
    retired: Duration,
}

impl Meter {
    fn retire_this_thread(&mut self) {
        let Some(own) = CpuClock::of_this_thread() else { return };
        self.running.retain(|&clock| clock != own);
        self.retired += own.read();
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct CpuClock(libc::clockid_t);

impl CpuClock {
    #[cfg(target_os = "linux")]
    fn of_this_thread() -> Option<Self> {
        let mut id = 0;
        // SAFETY: the thread is alive, being this one, and the call only fills in `id`.
        let status = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &raw mut id) };
        (status == 0).then_some(Self(id))
    }

    #[cfg(not(target_os = "linux"))]
    fn of_this_thread() -> Option<Self> {
        None
    }

    fn read(self) -> Duration {
        let mut time = libc::timespec::default();
        // SAFETY: the call only fills in `time`, and leaves it at zero if it fails.
        unsafe { libc::clock_gettime(self.0, &raw mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }
}
