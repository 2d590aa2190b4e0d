//! Reports of slow commands, on their way to the metrics task.

use crossbeam_channel::{Receiver, Sender, TrySendError};
use tokio::sync::Notify;

use crate::config::Config;
use crate::engine::client::Client;
use crate::engine::command::{Command, Flags};
use crate::protocol::Args;

const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;
/// If the metrics task falls this far behind, the oldest reports are dropped.
const MAX_BACKLOG: usize = 4096;

pub struct SlowCommand {
    pub at_secs: u64,
    pub duration_us: u64,
    /// Redacted and truncated.
    pub args: Vec<Vec<u8>>,
    pub client_address: String,
    pub client_name: Vec<u8>,
    /// Whether it reached `slowlog-log-slower-than`.
    pub is_for_slowlog: bool,
    /// Whether it reached `latency-monitor-threshold`.
    pub is_spike: bool,
    pub is_fast_command: bool,
}

impl SlowCommand {
    /// Whether a call that took this long is worth a report.
    #[inline]
    pub(in crate::engine) fn is_due(config: &Config, nanos: u64) -> bool {
        is_for_slowlog(config, nanos) || is_spike(config, nanos)
    }

    #[cold]
    pub(in crate::engine) fn new(
        config: &Config,
        client: &Client,
        command: &Command,
        args: Args,
        nanos: u64,
        now_ms: u64,
    ) -> Self {
        let shown = if args.len() > MAX_ARGS { MAX_ARGS - 1 } else { args.len() };
        let mut words: Vec<_> = command.redacted(args).take(shown).map(abridge).collect();
        if shown < args.len() {
            words.push(format!("... ({} more arguments)", args.len() - shown).into_bytes());
        }
        Self {
            at_secs: now_ms / 1000,
            duration_us: nanos / 1000,
            args: words,
            client_address: client.endpoints.remote.clone(),
            client_name: client.profile().name.clone(),
            is_for_slowlog: is_for_slowlog(config, nanos),
            is_spike: is_spike(config, nanos),
            is_fast_command: command.flags.contains(Flags::FAST),
        }
    }
}

pub struct SlowCommands {
    sender: Sender<SlowCommand>,
    receiver: Receiver<SlowCommand>,
    arrived: Notify,
}

impl Default for SlowCommands {
    fn default() -> Self {
        let (sender, receiver) = crossbeam_channel::bounded(MAX_BACKLOG);
        Self { sender, receiver, arrived: Notify::new() }
    }
}

impl SlowCommands {
    /// The reports that have arrived, oldest first. One arrives before its command's reply leaves.
    pub fn drain(&self) -> impl Iterator<Item = SlowCommand> {
        self.receiver.try_iter().take(MAX_BACKLOG)
    }

    pub async fn arrival(&self) {
        self.arrived.notified().await;
    }

    pub(in crate::engine) fn send(&self, mut report: SlowCommand) {
        while let Err(TrySendError::Full(returned)) = self.sender.try_send(report) {
            report = returned;
            drop(self.receiver.try_recv());
        }
        self.arrived.notify_one();
    }
}

#[inline]
fn is_spike(config: &Config, nanos: u64) -> bool {
    let threshold_ms = config.latency_monitor_threshold;
    threshold_ms > 0 && nanos / 1_000_000 >= threshold_ms
}

#[inline]
fn is_for_slowlog(config: &Config, nanos: u64) -> bool {
    u64::try_from(config.slowlog_log_slower_than)
        .is_ok_and(|limit_us| nanos >= limit_us.saturating_mul(1000))
}

fn abridge(word: &[u8]) -> Vec<u8> {
    match word.split_at_checked(MAX_ARG_BYTES) {
        Some((head, rest @ [_, ..])) => {
            [head, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    }
}
