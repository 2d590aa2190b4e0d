//! A client's own side of CLIENT TRACKING.

use super::Session;
use crate::engine::client::{TrackingMode, TrackingOptions};

/// A session's own copy of what decides whether a read is remembered.
#[derive(Default)]
pub(in crate::engine) struct ReadTracking {
    mode: Option<TrackingMode>,
    /// CLIENT CACHING was sent, and applies to the next command or transaction.
    has_chosen: bool,
}

impl ReadTracking {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.mode.is_some()
    }

    /// Whether the client is to hear of changes to what the present command reads.
    pub fn remembers_reads(&self) -> bool {
        match self.mode {
            Some(TrackingMode::Default) => true,
            Some(TrackingMode::OptIn) => self.has_chosen,
            Some(TrackingMode::OptOut) => !self.has_chosen,
            Some(TrackingMode::Broadcast) | None => false,
        }
    }
}

impl Session {
    pub fn start_tracking(&mut self, options: TrackingOptions) {
        self.tracking = ReadTracking { mode: Some(options.mode), has_chosen: false };
        self.engine.trackers.clients.write().insert(self.client.id, self.client.clone());
        self.engine.trackers.set_prefixes(self.client.id, &options.prefixes);
        self.client.profile().tracking = Some(options);
    }

    pub fn stop_tracking(&mut self) {
        if std::mem::take(&mut self.tracking).is_on() {
            self.engine.trackers.clients.write().remove(&self.client.id);
            self.engine.trackers.set_prefixes(self.client.id, &[]);
            self.client.profile().tracking = None;
        }
    }

    /// CLIENT CACHING: the next command is an exception to the mode's rule.
    pub fn choose_caching(&mut self) {
        self.tracking.has_chosen = true;
    }

    pub fn has_chosen_caching(&self) -> bool {
        self.tracking.has_chosen
    }

    /// The choice lasts through other CLIENT commands, and through a transaction.
    pub(in crate::engine) fn forget_caching_choice(&mut self) {
        let is_client_command =
            self.last_command.is_some_and(|command| command.container() == Some("client"));
        self.tracking.has_chosen &= is_client_command || self.transaction.is_some();
    }
}
