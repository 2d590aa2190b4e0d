//! A script that runs for long: keeping the server responsive, BUSY, and KILL.
//!
//! A short script shares nothing and may never read the clock. One that outlasts [`GRACE`] posts
//! itself here, where other threads can see it and kill it, and hands its worker's other clients
//! to another thread.
//!
//! Long scripts that share a CPU must not make each other overrun, where one after the other would
//! not have. So only one for each worker hands over, and a script's time counts at its share.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::sandbox::Kind;
use crate::engine::{self, Conditions, Ctx, Engine};
use crate::protocol::{Args, Error, Result};

const GRACE: Duration = Duration::from_millis(10);
/// How often a posted script looks at its post.
const LOOK_PERIOD: Duration = Duration::from_micros(200);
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

/// In the order that a KILL prefers them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    Killable,
    Killed,
    /// It has made a write that cannot be undone.
    Committed,
}

#[derive(Clone)]
pub struct Running {
    pub kind: Kind,
    pub started: Instant,
    /// The FCALL that started it. Empty for a script.
    pub command: Vec<Vec<u8>>,
    id: u64,
    fate: Fate,
    is_busy: bool,
}

/// The posted runs, oldest first.
#[derive(Default)]
pub struct Overrun(Mutex<Vec<Running>>);

impl Overrun {
    /// Kills the oldest run of this kind that can be killed.
    pub fn kill(&self, kind: Kind) -> Result {
        let mut posted = self.0.lock();
        let oldest = posted.first().ok_or(NOT_BUSY)?.kind;
        let of_kind = posted.iter_mut().filter(|running| running.kind == kind);
        match of_kind.min_by_key(|running| running.fate).ok_or_else(|| busy(oldest))? {
            Running { fate: Fate::Committed, .. } => Err(UNKILLABLE),
            Running { fate, .. } => {
                *fate = Fate::Killed;
                Ok(())
            }
        }
    }

    pub fn oldest(&self) -> Option<Running> {
        self.0.lock().first().cloned()
    }
}

#[derive(Clone, Copy)]
enum Stage {
    /// The clock starts at the first poll.
    Untimed,
    Timed {
        started: Instant,
    },
    Posted(Post),
}

#[derive(Clone, Copy)]
struct Post {
    id: u64,
    last_look: Instant,
    next_handover: Instant,
    /// How long the run would have taken with a CPU to itself.
    charged: Duration,
}

impl Post {
    fn index_in(self, posted: &[Running]) -> usize {
        posted.iter().position(|running| running.id == self.id).expect("the run was posted")
    }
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
                Stage::Posted(post) => self.commit_posted(post),
                _ => Fate::Committed,
            };
        }
        if self.is_killed() { Err(KILLED) } else { Ok(()) }
    }

    pub fn poll(&mut self, ctx: &Ctx) {
        let now = Instant::now();
        match self.stage {
            // Stored commands must run to their end, and their thread serves no clients.
            Stage::Untimed if ctx.is_replaying() => {}
            Stage::Untimed => self.stage = Stage::Timed { started: now },
            Stage::Timed { started } if now - started >= threshold(ctx).min(GRACE) => {
                self.post(started, now)
            }
            Stage::Posted(post) if now - post.last_look >= LOOK_PERIOD => {
                self.stage = Stage::Posted(self.look(post, now, ctx))
            }
            Stage::Timed { .. } | Stage::Posted(_) => {}
        }
    }

    /// Withdraws the run. A KILL that was answered with OK shows in [`Watchdog::is_killed`] by now.
    #[inline]
    pub fn finish(&mut self, engine: &Engine) {
        let Stage::Posted(post) = self.stage else { return };
        let mut posted = self.overrun.0.lock();
        let index = post.index_in(&posted);
        self.fate = posted.remove(index).fate;
        match posted.iter().find(|running| running.is_busy) {
            Some(other) => engine.gate.refuse(Conditions::BUSY, busy(other.kind)),
            None => engine.gate.lift(Conditions::BUSY),
        }
    }

    fn post(&mut self, started: Instant, now: Instant) {
        static POSTS: AtomicU64 = AtomicU64::new(0);
        let shown = if self.kind == Kind::Function { self.command } else { &[] };
        let (id, command) =
            (POSTS.fetch_add(1, Relaxed), shown.iter().map(|word| word.to_vec()).collect());
        self.overrun.0.lock().push(Running {
            kind: self.kind,
            started,
            command,
            id,
            fate: self.fate,
            is_busy: false,
        });
        self.stage =
            Stage::Posted(Post { id, last_look: now, next_handover: now, charged: now - started });
    }

    /// Declares the server busy if it is time to, learns of a KILL, and gives the worker away.
    fn look(&mut self, mut post: Post, now: Instant, ctx: &Ctx) -> Post {
        let (engine, threads) = (ctx.engine(), ctx.config().threads);
        let mut posted = self.overrun.0.lock();
        post.charged += (now - post.last_look) / posted.len().div_ceil(threads) as u32;
        post.last_look = now;
        let index = post.index_in(&posted);
        let running = &mut posted[index];
        if !running.is_busy && post.charged >= threshold(ctx) {
            running.is_busy = true;
            let elapsed_ms = (now - running.started).as_millis();
            tracing::warn!(elapsed_ms, "A slow script is making the server busy");
            engine.gate.refuse(Conditions::BUSY, busy(self.kind));
        }
        self.fate = running.fate;
        drop(posted);
        let may_hand_over = index < threads || engine.conditions().contains(Conditions::BUSY);
        if may_hand_over && now >= post.next_handover {
            post.next_handover = now + HANDOVER_PERIOD;
            engine::release_worker();
        }
        post
    }

    fn commit_posted(&self, post: Post) -> Fate {
        let mut posted = self.overrun.0.lock();
        let index = post.index_in(&posted);
        if posted[index].fate == Fate::Killable {
            posted[index].fate = Fate::Committed;
        }
        posted[index].fate
    }
}
