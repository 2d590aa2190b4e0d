//! Looks after the clients once a second, so that no connection needs a timer of its own.
//!
//! It visits only those that hold buffers, and those whose idle time may have run out.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::{Activity, ClientId, Engine, Role};

pub async fn run(engine: Arc<Engine>) {
    let mut timeouts = Timeouts::default();
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        for client in engine.roster.next_round() {
            client.shrink_outbox();
            let buffers = client.profile().buffers;
            if buffers.input_capacity + buffers.output_bytes > 0 {
                client.poke();
            }
        }
        timeouts.enforce(&engine);
    }
}

/// The `timeout` setting.
#[derive(Default)]
struct Timeouts {
    timeout_secs: u64,
    /// Each client, under the earliest time at which it could have been idle for too long.
    checks: BinaryHeap<Reverse<(u64, ClientId)>>,
    /// Clients up to this one are in `checks`. IDs are given out in order, on this thread.
    last_seen_id: u64,
}

impl Timeouts {
    fn enforce(&mut self, engine: &Engine) {
        let (now_ms, timeout_secs) = (engine.clock.now_ms(), engine.config().timeout);
        let last_id = engine.last_client_id().0;
        if timeout_secs == 0 {
            *self = Self::default();
            return;
        } else if timeout_secs != self.timeout_secs || self.checks.len() > 2 * engine.clients.len()
        {
            self.checks = engine.clients.iter().map(|client| Reverse((0, client.id))).collect();
        } else {
            let newcomers = self.last_seen_id + 1..=last_id;
            self.checks.extend(newcomers.map(|id| Reverse((0, ClientId(id)))));
        }
        (self.timeout_secs, self.last_seen_id) = (timeout_secs, last_id);

        while let Some(&Reverse((_, id))) = self.checks.peek().filter(|check| check.0.0 <= now_ms) {
            self.checks.pop();
            let Some(client) = engine.clients.get(&id).map(|client| client.clone()) else {
                continue;
            };
            let activity = client.profile().activity;
            let idle_since_ms =
                if may_time_out(&activity) { activity.last_active_ms } else { now_ms };
            let due_ms = idle_since_ms.saturating_add((timeout_secs + 1).saturating_mul(1000));
            if due_ms <= now_ms {
                engine.disconnect(&client);
            } else {
                self.checks.push(Reverse((due_ms, id)));
            }
        }
    }
}

fn may_time_out(activity: &Activity) -> bool {
    let is_listening = activity.is_waiting || activity.is_monitoring || activity.is_subscriber();
    activity.role == Role::Client && !is_listening
}
