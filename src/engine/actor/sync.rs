//! What the actor is built from. The model checker compiles it against its own versions.

pub use std::sync::atomic::AtomicU8;
pub use std::sync::{Arc, Mutex};

pub use crossbeam_channel::{Receiver, Sender, unbounded};

pub use crate::structures::cache::prefetch_for_write;

/// How often a sender looks again before it goes to the mailbox: some tens of microseconds,
/// which outlasts a pipeline's turn and is about what it takes to wake a sleeping thread.
pub const SPINS: u32 = 1000;

/// How often a waiter may be woken and find the turn taken again before it is handed one.
pub const PATIENCE: u32 = 8;
