//! Reports of slow commands, on their way to the metrics task.

use crossbeam_channel::{Receiver, Sender, TrySendError};
use tokio::sync::Notify;

use super::{Command, Ctx, Flags};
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

    fn send(&self, mut report: SlowCommand) {
        while let Err(TrySendError::Full(returned)) = self.sender.try_send(report) {
            report = returned;
            drop(self.receiver.try_recv());
        }
        self.arrived.notify_one();
    }
}

impl Ctx<'_> {
    #[inline]
    pub(super) fn is_slow(&self, nanos: u64) -> bool {
        self.is_for_slowlog(nanos) || self.is_spike(nanos)
    }

    #[inline]
    fn is_spike(&self, nanos: u64) -> bool {
        let threshold_ms = self.config().latency_monitor_threshold;
        threshold_ms > 0 && nanos / 1_000_000 >= threshold_ms
    }

    #[inline]
    fn is_for_slowlog(&self, nanos: u64) -> bool {
        u64::try_from(self.config().slowlog_log_slower_than)
            .is_ok_and(|limit_us| nanos >= limit_us.saturating_mul(1000))
    }

    #[cold]
    pub(super) fn report_slow(&self, command: &Command, args: Args, nanos: u64) {
        let shown = if args.len() > MAX_ARGS { MAX_ARGS - 1 } else { args.len() };
        let mut words: Vec<_> = command.redacted(args).take(shown).map(abridge).collect();
        if shown < args.len() {
            words.push(format!("... ({} more arguments)", args.len() - shown).into_bytes());
        }
        let client = &self.session.client;
        let client_name = client.profile().name.clone();
        self.engine.slow_commands.send(SlowCommand {
            at_secs: self.now_ms() / 1000,
            duration_us: nanos / 1000,
            args: words,
            client_address: client.endpoints.remote.clone(),
            client_name,
            is_for_slowlog: self.is_for_slowlog(nanos),
            is_spike: self.is_spike(nanos),
            is_fast_command: command.flags.contains(Flags::FAST),
        });
    }
}

fn abridge(word: &[u8]) -> Vec<u8> {
    match word.split_at_checked(MAX_ARG_BYTES) {
        Some((head, rest @ [_, ..])) => {
            [head, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    }
}
