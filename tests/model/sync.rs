//! Loom's stand-ins for what the actor is built from.

use std::collections::VecDeque;
pub use std::sync::Arc;

pub use loom::sync::Mutex;
pub use loom::sync::atomic::AtomicU8;

/// The smallest values that still reach every path.
pub const SPINS: u32 = 1;
pub const PATIENCE: u32 = 1;

pub struct Queue<T>(Arc<Mutex<VecDeque<T>>>);
pub type Sender<T> = Queue<T>;
pub type Receiver<T> = Queue<T>;

pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    let queue = Arc::new(Mutex::new(VecDeque::new()));
    (Queue(queue.clone()), Queue(queue))
}

impl<T> Queue<T> {
    pub fn send(&self, item: T) -> Result<(), T> {
        self.0.lock().unwrap().push_back(item);
        Ok(())
    }

    pub fn try_recv(&self) -> Result<T, ()> {
        self.0.lock().unwrap().pop_front().ok_or(())
    }

    pub fn len(&self) -> usize {
        self.0.lock().unwrap().len()
    }
}

pub fn prefetch_for_write<T>(_: *const T) {}
