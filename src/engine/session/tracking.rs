//! A client's own side of CLIENT TRACKING.

use std::mem;

use super::Session;
use crate::engine::client::{TrackingMode, TrackingOptions};

/// What the profile and the index spend on a prefix, beside two copies of it.
const PREFIX_OVERHEAD_BYTES: usize = 256;

/// A session's own copy of what decides whether a read is remembered.
#[derive(Default)]
pub(in crate::engine) struct ReadTracking {
    mode: Option<TrackingMode>,
    /// CLIENT CACHING was sent, and applies to the next command or transaction.
    has_chosen: bool,
    memory_bytes: usize,
}

impl ReadTracking {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.mode.is_some()
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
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
    /// Puts new options into force. Their prefixes are added to any that the client has.
    pub fn start_tracking(&mut self, mut options: TrackingOptions) {
        (self.tracking.mode, self.tracking.has_chosen) = (Some(options.mode), false);
        let (trackers, added) = (&self.engine.trackers, mem::take(&mut options.prefixes));
        trackers.clients.write().insert(self.client.id, self.client.clone());
        added.iter().for_each(|prefix| trackers.listen(&self.client, prefix));
        let mut profile = self.client.profile();
        options.prefixes = profile.tracking.take().map(|old| old.prefixes).unwrap_or_default();
        for prefix in added {
            let bytes = 2 * prefix.len() + PREFIX_OVERHEAD_BYTES;
            self.tracking.memory_bytes += if options.prefixes.insert(prefix) { bytes } else { 0 };
        }
        profile.tracking = Some(options);
    }

    pub fn stop_tracking(&mut self) {
        if mem::take(&mut self.tracking).is_on() {
            self.engine.trackers.withdraw(&self.client);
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
