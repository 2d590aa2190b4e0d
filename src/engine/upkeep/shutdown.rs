//! Stopping in order: writes first, then each service, and only then the process.

use std::sync::Arc;

use crate::engine::hub::{Conditions, Engine, Shutdown};
use crate::protocol::{Error, Result};

const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");

impl Engine {
    /// Makes the data safe and lets the process exit, in which case this never returns.
    /// Otherwise the server carries on serving.
    pub async fn shut_down(self: Arc<Self>, how: Shutdown) -> Error {
        // NOSAVE must get through even if an earlier attempt is stuck behind a script.
        if how.save == Some(false) {
            self.abort_shutdown();
        }
        let _alone = self.lifecycle.in_progress.lock().await;
        let aborted = self.lifecycle.aborted.notified();
        self.gate.impose(Conditions::SHUTTING_DOWN);
        let result = tokio::select! {
            result = self.stop_services(how) => result,
            () = aborted => Err(Error::fixed("ERR it was aborted")),
        };
        if let Err(error) = result {
            tracing::warn!(%error, "The shutdown was cancelled");
            self.gate.lift(Conditions::SHUTTING_DOWN);
            return FAILED;
        }
        self.lifecycle.stopped.notify_one();
        std::future::pending().await
    }

    /// Returns whether there was a shutdown to abort.
    pub fn abort_shutdown(&self) -> bool {
        let was_under_way = self.conditions().contains(Conditions::SHUTTING_DOWN);
        self.lifecycle.aborted.notify_waiters();
        was_under_way
    }

    /// Waits until a shutdown has succeeded.
    pub async fn stopped(&self) {
        self.lifecycle.stopped.notified().await;
    }

    async fn stop_services(self: &Arc<Self>, how: Shutdown) -> Result {
        // Once every turn has been free, no write is in flight. A script that never ends has
        // released none of its writes, so there is no need to wait for it here.
        tokio::select! {
            () = self.run(self.everything(), |_| ()) => {}
            () = self.gate.until(|conditions| conditions.contains(Conditions::BUSY)) => {}
        }
        for service in self.services() {
            match service.shut_down(self, how).await {
                Err(error) if how.force => tracing::warn!(%error, "Exiting regardless"),
                result => result?,
            }
        }
        Ok(())
    }
}
