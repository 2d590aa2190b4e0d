//! A request to stop, and how far it has come.

use tokio::sync::{Mutex, Notify};

/// The options of SHUTDOWN. A signal gives the default.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shutdown {
    /// `None` saves if there are `save` rules.
    pub save: Option<bool>,
    /// Do not wait for replicas.
    pub now: bool,
    /// Exit even if saving fails.
    pub force: bool,
}

#[derive(Default)]
pub(in crate::engine) struct Lifecycle {
    pub in_progress: Mutex<()>,
    pub aborted: Notify,
    pub stopped: Notify,
}
