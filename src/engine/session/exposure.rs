//! What a client's unsent output could reveal, and so what it has to wait for.
//!
//! No client may learn of a change that a crash or a failover could still undo. Output that says
//! nothing of the data, such as the replies to PING, INFO and the rest of Sentinel's commands, waits
//! for nothing.

use std::time::Duration;

use super::{Cause, Session, Suspension};
use crate::pubsub::Kind;

/// Sentinels find each other here. They write no data, so their messages tell of none.
const SENTINEL_CHANNEL: &[u8] = b"__sentinel__:hello";
/// How long the last output of a client that has been closed may still wait.
const PARTING_GRACE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) enum Awaits {
    Nothing,
    /// The output shows only keys that are known to be on the replicas.
    Log,
    LogAndReplicas,
}

pub(in crate::engine) struct Exposure {
    pub awaits: Awaits,
    /// The quorum's epoch, at a time before any of the output was made.
    epoch: u64,
}

impl Exposure {
    pub fn none(epoch: u64) -> Self {
        Self { awaits: Awaits::Nothing, epoch }
    }
}

impl Session {
    /// Comes before a command that shows or changes data. Its turns are held.
    #[inline]
    pub(in crate::engine) fn expose(&mut self, awaits: Awaits) {
        if self.exposure.awaits != Awaits::LogAndReplicas {
            self.exposure.epoch = self.engine.journal.quorum.epoch();
        }
        self.exposure.awaits = self.exposure.awaits.max(awaits);
    }

    /// Follows output that another client's unit made, at some time since the last was sent.
    pub(super) fn expose_to_others(&mut self) {
        self.exposure.awaits = Awaits::LogAndReplicas;
    }

    /// Moves what has been pushed to the client to the end of `output`.
    pub fn collect_mail(&mut self, output: &mut Vec<u8>) {
        let len = output.len();
        self.client.collect_mail(output);
        let is_sentinel = self.engine.journal.quorum.is_on()
            && self.subscriptions.counts() == [1, 0, 0]
            && !self.tracking.is_on()
            && self.client.profile().subscribed[Kind::Channel as usize].contains(SENTINEL_CHANNEL);
        if output.len() > len && !is_sentinel {
            self.expose_to_others();
        }
    }

    /// Waits until the output so far may be sent. If it never may, this returns false, and the
    /// connection must end without it: the client cannot be told whether its writes happened.
    #[inline]
    pub async fn until_output_is_safe(&mut self) -> bool {
        let journal = &self.engine.journal;
        let is_held = self.exposure.awaits != Awaits::Nothing
            && (journal.barrier.is_holding() || journal.quorum.is_holding());
        if is_held && !Box::pin(self.wait_for_journal()).await {
            return false;
        }
        let epoch = self.engine.journal.quorum.epoch();
        if epoch != self.exposure.epoch {
            if self.exposure.awaits == Awaits::LogAndReplicas {
                return false;
            }
            if !self.client.has_mail() {
                self.exposure.epoch = epoch;
            }
        }
        // A deferred reply, such as RANDOMKEY's, has yet to join the output.
        if !matches!(self.suspension, Some(Suspension::Await(_, Cause::Work))) {
            self.exposure.awaits = Awaits::Nothing;
        }
        true
    }

    async fn wait_for_journal(&mut self) -> bool {
        let Self { engine, client, exposure, journaled, config, .. } = self;
        let (journal, patience) = (&engine.journal, Duration::from_secs(config.repl_timeout));
        let replicas = async {
            // A hang-up goes unnoticed here, so the wait must have an end.
            exposure.awaits != Awaits::LogAndReplicas
                || tokio::time::timeout(patience, journal.quorum.pass(exposure.epoch)).await
                    == Ok(true)
        };
        let both = async { tokio::join!(journal.barrier.pass(journaled.log), replicas).1 };
        let parting = async {
            client.closed().await;
            tokio::time::sleep(PARTING_GRACE).await;
        };
        tokio::select! {
            biased;
            is_safe = both => is_safe,
            () = parting => false,
        }
    }
}
