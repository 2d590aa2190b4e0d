//! The limits on a connection's buffers, and what others are told of their size.

use super::Connection;
use crate::engine::{Buffers, Counter};

const MAX_INPUT_BYTES_BEFORE_AUTH: u64 = 1 << 20;

impl Connection {
    pub(super) fn is_within_limits(&mut self) -> bool {
        self.session.refresh_config();
        let (counter, limit) = if self.input.held_bytes() as u64 > self.input_limit_bytes() {
            (Counter::InputLimitDisconnections, "client-query-buffer-limit")
        } else if self.has_too_much_output() {
            self.session
                .counters()
                .add(Counter::DroppedSubscribers, self.session.receives_pushes().into());
            (Counter::OutputLimitDisconnections, "client-output-buffer-limit")
        } else {
            return true;
        };
        self.report_breach(counter, limit);
        false
    }

    pub(super) fn report_breach(&self, counter: Counter, limit: &str) {
        self.session.counters().add(counter, 1);
        let client = &self.session.client;
        tracing::warn!(
            id = client.id.0,
            client = client.endpoints.remote,
            "Disconnected a client for exceeding {limit}"
        );
    }

    fn input_limit_bytes(&self) -> u64 {
        if self.session.is_authenticated {
            self.session.config().client_query_buffer_limit
        } else {
            MAX_INPUT_BYTES_BEFORE_AUTH
        }
    }

    fn has_too_much_output(&mut self) -> bool {
        let (limits, client) =
            (&self.session.config().client_output_buffer_limit, &self.session.client);
        let limit = if self.session.receives_pushes() { limits.pubsub } else { limits.normal };
        let reached = |bytes: u64| bytes > 0 && self.unsent() as u64 >= bytes;
        let (is_over_hard, is_over_soft) = (reached(limit.hard_bytes), reached(limit.soft_bytes));
        client.limit_outbox(if limit.hard_bytes > 0 {
            limit.hard_bytes as usize
        } else {
            usize::MAX
        });
        let now_ms = || self.engine.clock.now_ms();
        self.over_soft_limit_since_ms =
            is_over_soft.then(|| self.over_soft_limit_since_ms.unwrap_or_else(now_ms));
        let has_lasted = |since_ms: u64| now_ms().saturating_sub(since_ms) / 1000 > limit.soft_secs;
        is_over_hard
            || client.has_overflowed()
            || self.output.is_abandoned()
            || self.over_soft_limit_since_ms.is_some_and(has_lasted)
    }

    /// This may put the clients over their common limit, and so get any of them evicted.
    pub(super) fn publish(&mut self) {
        let (unsent, capacity) = (self.unsent(), self.output.outgoing().bytes.capacity());
        self.session.publish(Some(Buffers {
            input_bytes: self.input.held_bytes(),
            input_capacity: self.input.capacity(),
            output_bytes: if self.is_stalled { unsent } else { 0 },
            output_capacity: if self.is_stalled { capacity.max(unsent) } else { 0 },
        }));
        if let Some(limit_bytes) = self.session.config().client_memory_limit() {
            self.engine.limit_client_memory(limit_bytes);
        }
    }
}
