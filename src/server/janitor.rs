//! Looks over the clients once a second, so that no connection needs a timer of its own.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::{Client, Engine, Role};

/// A client that has been quiet for this long gives back its spare buffer space.
pub const IDLE_MS: u64 = 2000;
const IDLE_BUFFER_BYTES: usize = 4096;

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
    let has_spare_room =
        buffers.input_capacity + buffers.output_capacity > IDLE_BUFFER_BYTES + buffers.input_bytes;
    if timeout_secs > 0 && idle_ms / 1000 > timeout_secs && !is_listening {
        client.close();
    } else if buffers.output_bytes > 0 || (idle_ms >= IDLE_MS && has_spare_room) {
        client.poke();
    }
}
