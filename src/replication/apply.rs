//! Applying one unbroken stretch of the primary's stream, and acknowledging it.
//!
//! A batch of commands is applied while holding every turn, after checking under those turns that
//! the link is still wanted, so a REPLICAOF takes effect between two units. A transaction counts
//! towards the offset only once its EXEC has run. At a command that cannot be understood the replica
//! *halts*: it applies nothing of that unit, and so never confirms it.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::time::{Duration, Instant};

use super::handshake::Wire;
use super::replica::{Follower, Halt};
use super::{Replication, synced_log_offset};
use crate::config::OnReplayError;
use crate::engine::kit::args;
use crate::engine::{Runner, Session};
use crate::protocol::request::{Limits, Scan, Scanner};
use crate::protocol::{Args, Error};

pub const ACK_PERIOD: Duration = Duration::from_secs(1);
pub const STREAM_LIMITS: Limits = Limits { max_bulk_bytes: i32::MAX as usize, authenticated: true };
/// How often to look whether the log has been synced, so that WAITAOF hears of it promptly.
const SYNC_POLL_PERIOD: Duration = Duration::from_millis(50);
/// With `appendfsync no`, a sync may never come. Beyond this many marks, the last one moves on.
const MAX_UNSYNCED_MARKS: usize = 1024;
/// Readers get a turn after this many commands.
const COMMANDS_PER_BATCH: usize = 256;
/// After this many failures, only every doubling of their number is logged.
const ALWAYS_LOGGED_FAILURES: u64 = 16;

pub struct Applier<'a> {
    follower: &'a Follower,
    wire: Wire,
    session: Session,
    scanner: Scanner,
    /// How much of the wire's input has been applied.
    applied: usize,
    /// How much has been read. The difference is a transaction whose EXEC has yet to come.
    scanned: usize,
    /// The primary waits for an acknowledgement.
    is_asked: bool,
    /// Offsets in the log that may not be synced yet, each with the stream's offset at the time.
    unsynced: VecDeque<(u64, u64)>,
    synced: Option<u64>,
}

/// Why a batch ended.
enum Stop {
    Full,
    NeedsInput,
    Halted(String),
}

impl<'a> Applier<'a> {
    pub fn new(follower: &'a Follower, wire: Wire, session: Session) -> Self {
        Self {
            follower,
            wire,
            session,
            scanner: Scanner::default(),
            applied: 0,
            scanned: 0,
            is_asked: false,
            unsynced: VecDeque::new(),
            synced: None,
        }
    }

    pub async fn run(mut self) -> io::Result<Infallible> {
        let (mut ack_due, mut heard_at) = (Instant::now(), Instant::now());
        loop {
            let stop = self.apply_batch().await?;
            let is_last = matches!(stop, Stop::Halted(_));
            if self.has_synced_more() || self.is_asked || is_last || Instant::now() >= ack_due {
                self.acknowledge().await?;
                ack_due = Instant::now() + ACK_PERIOD;
            }
            match stop {
                Stop::Full => {}
                Stop::NeedsInput => self.receive(&mut heard_at, ack_due).await?,
                Stop::Halted(cause) => return Err(io::Error::other(cause)),
            }
        }
    }

    /// Waits for more of the stream, but not beyond the time for an acknowledgement.
    async fn receive(&mut self, heard_at: &mut Instant, ack_due: Instant) -> io::Result<()> {
        self.wire.discard(self.applied);
        (self.scanned, self.applied) = (self.scanned - self.applied, 0);
        self.wire.timeout = Duration::from_secs(self.follower.engine.config().repl_timeout);
        let poll_due = (!self.unsynced.is_empty()).then(|| Instant::now() + SYNC_POLL_PERIOD);
        tokio::select! {
            biased;
            () = self.session.client.closed() => Err(io::Error::other("the link was killed")),
            received = self.wire.receive() => {
                received?;
                *heard_at = Instant::now();
                Ok(self.follower.update(|upstream| upstream.heard_at = *heard_at)?)
            }
            () = tokio::time::sleep_until(poll_due.unwrap_or(ack_due).into()) => {
                if heard_at.elapsed() > self.wire.timeout {
                    return Err(io::Error::other("the primary has been silent for repl-timeout"));
                }
                Ok(())
            }
        }
    }

    async fn apply_batch(&mut self) -> io::Result<Stop> {
        let (engine, replication) = (&self.follower.engine, self.follower.replication());
        if self.scanned == self.wire.input.len() {
            return Ok(Stop::NeedsInput);
        }
        let mut db = self.session.db;
        let mut runner = Runner::new(engine, &mut self.session);
        loop {
            engine.gate.until(|conditions| !conditions.holds_writes()).await;
            runner.acquire(engine.everything()).await;
            if !engine.conditions().holds_writes() {
                break;
            }
            runner.release();
        }
        self.follower.update(|_| ())?;
        let (mut args, start, mut stop) = (Vec::new(), self.applied, Stop::Full);
        for _ in 0..COMMANDS_PER_BATCH {
            args.clear();
            let step =
                match self.scanner.scan(&self.wire.input[self.scanned..], STREAM_LIMITS, &mut args)
                {
                    Ok(Scan::Request { len }) => {
                        apply(&mut runner, &args).map(|is_asked| (len, is_asked))
                    }
                    Ok(Scan::Incomplete) => Err(Stop::NeedsInput),
                    _ => Err(Stop::Halted("the primary's stream is malformed".into())),
                };
            match step {
                Ok((len, is_asked)) => {
                    self.scanned += len;
                    self.is_asked |= is_asked;
                }
                Err(reason) => {
                    stop = reason;
                    break;
                }
            }
            if runner.session.transaction.is_none() {
                (self.applied, db) = (self.scanned, runner.session.db);
            }
        }
        replication.stream.extend(&self.wire.input[start..self.applied]);
        self.follower.note_progress(db, stop.halt(replication.offset()));
        runner.release();
        runner.session.publish(None);
        engine.journal.before_reply(runner.session.journaled);
        Ok(stop)
    }

    /// Follows the log's progress. Returns whether more of the stream is now safe on disk.
    fn has_synced_more(&mut self) -> bool {
        let engine = &self.follower.engine;
        let Some(log_synced) = synced_log_offset(engine) else {
            self.unsynced.clear();
            return false;
        };
        let now = (self.session.journaled.log, self.follower.replication().offset());
        if self.synced < Some(now.1) && self.unsynced.back() != Some(&now) {
            self.unsynced.truncate(MAX_UNSYNCED_MARKS - 1);
            self.unsynced.push_back(now);
        }
        let before = self.synced;
        while let Some((_, offset)) =
            self.unsynced.pop_front_if(|&mut (log_offset, _)| log_offset <= log_synced)
        {
            self.synced = Some(offset);
        }
        self.synced != before
    }

    async fn acknowledge(&mut self) -> io::Result<()> {
        self.is_asked = false;
        let offset = self.follower.replication().offset();
        let mut ack = vec!["REPLCONF".into(), "ACK".into(), offset.to_string()];
        ack.extend(self.synced.into_iter().flat_map(|offset| ["FACK".into(), offset.to_string()]));
        self.wire.send(&ack).await
    }
}

impl Stop {
    fn halt(&self, offset: u64) -> Option<Halt> {
        let Self::Halted(cause) = self else { return None };
        Some(Halt { offset, cause: cause.clone() })
    }
}

/// Runs or queues one command of the stream. Returns whether it asks for an acknowledgement.
fn apply(runner: &mut Runner, args: Args) -> Result<bool, Stop> {
    let Some(name) = args.first() else { return Ok(false) };
    if name.eq_ignore_ascii_case(b"replconf") {
        return Ok(true);
    }
    let Ok(command) = runner.engine().commands().resolve(args) else {
        return pass_over_unknown(runner, name).map(|()| false);
    };
    // Going on would put the writes that follow into another database.
    if command.name == "select" && args::db(runner, args[1]).is_err() {
        let db = clipped(args[1]);
        return Err(Stop::Halted(format!(
            "the primary uses database {db}, which this server lacks"
        )));
    }
    for (name, error) in runner.replay(command, &command.real_args(args)) {
        handle_failure(runner, name, &error);
    }
    Ok(false)
}

#[cold]
fn pass_over_unknown(runner: &Runner, name: &[u8]) -> Result<(), Stop> {
    let name = clipped(name);
    if !runner.config().replica_skip_unknown_commands {
        return Err(Stop::Halted(format!("the primary sent the unknown command {name}")));
    }
    let mut state = runner.service::<Replication>().state.lock();
    state.history.has_drifted = true;
    if count_and_ask_to_log(&mut state.counts.skipped_commands) {
        tracing::warn!(
            "Skipped the unknown command {name}, so this replica differs from its primary"
        );
    }
    Ok(())
}

#[cold]
fn handle_failure(runner: &Runner, name: &str, error: &Error) {
    let (config, name) = (runner.config(), name.to_uppercase());
    let is_fatal = match config.propagation_error_behavior {
        OnReplayError::Ignore => false,
        OnReplayError::Panic => true,
        OnReplayError::PanicOnReplicas => config.replica_read_only,
    };
    let mut state = runner.service::<Replication>().state.lock();
    state.history.has_drifted = true;
    if count_and_ask_to_log(&mut state.counts.failed_commands) || is_fatal {
        let error = error.text().escape_ascii();
        tracing::error!(%error, "{name} from the primary failed here, so this replica may differ from it");
    }
    if is_fatal {
        tracing::error!("Exiting without saving, as propagation-error-behavior asks");
        std::process::exit(1);
    }
}

fn count_and_ask_to_log(count: &mut u64) -> bool {
    *count += 1;
    *count <= ALWAYS_LOGGED_FAILURES || count.is_power_of_two()
}

/// A word of the primary's, fit for the log and INFO.
fn clipped(word: &[u8]) -> String {
    word[..word.len().min(64)].escape_ascii().to_string()
}
