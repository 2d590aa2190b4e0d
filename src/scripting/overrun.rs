//! A script that runs for long: keeping the server responsive, BUSY, and KILL.
//!
//! A short script shares nothing and may never read the clock. One that outlasts [`GRACE`] posts
//! itself here, where other threads can see it and kill it, and hands its worker's other clients
//! to another thread.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::sandbox::Kind;
use crate::engine::{self, Conditions, Ctx, Engine};
use crate::protocol::{Args, Error, Result};

const GRACE: Duration = Duration::from_millis(10);
/// Handing the clients over does not always take, so it is repeated.
const HANDOVER_PERIOD: Duration = Duration::from_millis(50);
/// A shutdown waits for a script until it is declared busy, so then the threshold is at most this.
const SHUTDOWN_THRESHOLD: Duration = Duration::from_secs(5);

pub const KILLED: Error = Error::fixed("ERR Script killed by user with SCRIPT KILL...");
const NOT_BUSY: Error = Error::fixed("NOTBUSY No scripts in execution right now.");
const UNKILLABLE: Error = Error::fixed(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the script \
     termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
);

fn busy(kind: Kind) -> Error {
    Error::fixed(match kind {
        Kind::Script => {
            "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
        }
        Kind::Function => {
            "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
        }
    })
}

fn threshold(ctx: &Ctx) -> Duration {
    let configured = match ctx.config().busy_reply_threshold {
        0 => Duration::MAX,
        threshold_ms => Duration::from_millis(threshold_ms),
    };
    let is_shutting_down = ctx.engine().conditions().contains(Conditions::SHUTTING_DOWN);
    if is_shutting_down { configured.min(SHUTDOWN_THRESHOLD) } else { configured }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Killable,
    /// It has made a write that cannot be undone.
    Committed,
    Killed,
}

#[derive(Clone)]
pub struct Running {
    pub kind: Kind,
    pub started: Instant,
    /// The FCALL that started it. Empty for a script.
    pub command: Vec<Vec<u8>>,
    fate: Fate,
}

#[derive(Default)]
pub struct Overrun(Mutex<Option<Running>>);

impl Overrun {
    pub fn kill(&self, kind: Kind) -> Result {
        match self.0.lock().as_mut().ok_or(NOT_BUSY)? {
            running if running.kind != kind => Err(busy(running.kind)),
            Running { fate: Fate::Committed, .. } => Err(UNKILLABLE),
            Running { fate, .. } => {
                *fate = Fate::Killed;
                Ok(())
            }
        }
    }

    pub fn running(&self) -> Option<Running> {
        self.0.lock().clone()
    }
}

#[derive(Clone, Copy)]
enum Stage {
    /// The clock starts at the first poll.
    Untimed,
    Timed {
        started: Instant,
    },
    Posted {
        started: Instant,
        next_handover: Instant,
        is_busy: bool,
    },
}

/// One run's side of [`Overrun`].
pub struct Watchdog<'a> {
    overrun: &'a Overrun,
    kind: Kind,
    command: Args<'a>,
    stage: Stage,
    /// Once the run is posted, `Killable` here may be out of date.
    fate: Fate,
}

impl<'a> Watchdog<'a> {
    #[inline]
    pub fn new(overrun: &'a Overrun, kind: Kind, command: Args<'a>) -> Self {
        Self { overrun, kind, command, stage: Stage::Untimed, fate: Fate::Killable }
    }

    #[inline]
    pub fn is_killed(&self) -> bool {
        self.fate == Fate::Killed
    }

    /// Puts the run beyond killing, unless it has been killed already.
    #[inline]
    pub fn commit(&mut self) -> Result {
        if self.fate == Fate::Killable {
            self.fate = match self.stage {
                Stage::Posted { .. } => self.with_posted(|fate| {
                    if *fate == Fate::Killable {
                        *fate = Fate::Committed;
                    }
                }),
                _ => Fate::Committed,
            };
        }
        if self.is_killed() { Err(KILLED) } else { Ok(()) }
    }

    pub fn poll(&mut self, ctx: &Ctx) {
        let now = Instant::now();
        let threshold = threshold(ctx);
        match &mut self.stage {
            // Stored commands must run to their end, and their thread serves no clients.
            Stage::Untimed if ctx.is_replaying() => {}
            Stage::Untimed => self.stage = Stage::Timed { started: now },
            &mut Stage::Timed { started } if now - started >= threshold.min(GRACE) => {
                self.post(started, now)
            }
            Stage::Timed { .. } => {}
            Stage::Posted { started, next_handover, is_busy } => {
                if !*is_busy && now - *started >= threshold {
                    *is_busy = true;
                    tracing::warn!(
                        elapsed_ms = (now - *started).as_millis(),
                        "A slow script is making the server busy"
                    );
                    ctx.engine().gate.refuse(Conditions::BUSY, busy(self.kind));
                }
                if now >= *next_handover {
                    *next_handover = now + HANDOVER_PERIOD;
                    engine::release_worker();
                }
                self.fate = self.with_posted(|_| {});
            }
        }
    }

    /// Withdraws the run. A KILL that was answered with OK shows in [`Watchdog::is_killed`] by now.
    #[inline]
    pub fn finish(&mut self, engine: &Engine) {
        if let Stage::Posted { .. } = self.stage {
            engine.gate.lift(Conditions::BUSY);
            self.fate = self.overrun.0.lock().take().expect("the run was posted").fate;
        }
    }

    fn post(&mut self, started: Instant, now: Instant) {
        let shown = if self.kind == Kind::Function { self.command } else { &[] };
        let command = shown.iter().map(|word| word.to_vec()).collect();
        *self.overrun.0.lock() =
            Some(Running { kind: self.kind, started, command, fate: self.fate });
        self.stage = Stage::Posted { started, next_handover: now, is_busy: false };
    }

    /// Returns the posted fate after `change` has seen it.
    fn with_posted(&self, change: impl FnOnce(&mut Fate)) -> Fate {
        let mut posted = self.overrun.0.lock();
        let fate = &mut posted.as_mut().expect("the run was posted").fate;
        change(fate);
        *fate
    }
}
