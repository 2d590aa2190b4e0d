//! The work that no command asks for.

pub(super) mod eviction;
mod expiry;
mod shutdown;
mod tracking;

use std::sync::Arc;
use std::time::Duration;

use crate::engine::client::Role;
use crate::engine::hub::Engine;
use crate::engine::runner::Runner;
use crate::engine::session::Session;

impl Engine {
    /// Starts background expiry, and the chores that need no turn and so outlast a long script.
    pub fn start(self: &Arc<Self>) {
        self.control.spawn(run(self.clone()));
        let engine = self.clone();
        self.control.spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                engine.clock.resynchronise();
            }
        });
    }
}

/// Does the chores that need turns, `hz` times a second.
async fn run(engine: Arc<Engine>) {
    let mut session = Session::internal(&engine, Role::Client);
    let mut expiry = expiry::Pass::default();
    loop {
        let period = Duration::from_secs(1) / engine.config().hz;
        tokio::time::sleep(period).await;

        let runner = &mut Runner::new(&engine, &mut session);
        tracking::trim_table(runner).await;
        if eviction::is_over_limit(runner) && eviction::may_evict(runner, engine.conditions()) {
            eviction::evict(runner).await;
        }
        expiry.carry_on(runner, period).await;
    }
}
