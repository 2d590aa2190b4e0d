//! Looks over the clients once a second, so that no connection needs a timer of its own.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::{Client, Engine, Role};

pub async fn run(engine: Arc<Engine>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let (now_ms, timeout_secs) = (engine.clock.now_ms(), engine.config().timeout);
        engine.all_clients().iter().for_each(|client| look_over(client, now_ms, timeout_secs));
    }
}

fn look_over(client: &Client, now_ms: u64, timeout_secs: u64) {
    let (activity, buffers) = {
        let profile = client.profile();
        (profile.activity, profile.buffers)
    };
    if activity.role != Role::Client {
        return;
    }
    let idle_ms = now_ms.saturating_sub(activity.last_active_ms);
    let is_listening = activity.is_waiting || activity.is_monitoring || activity.is_subscriber();
    if timeout_secs > 0 && idle_ms / 1000 > timeout_secs && !is_listening {
        client.close();
    } else if buffers.output_bytes > 0 {
        client.poke();
    }
    client.shrink_outbox();
}
