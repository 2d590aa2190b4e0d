//! The part of a client that other tasks can reach: its outbox, and what CLIENT LIST shows.
//!
//! Everything else about a client is in its session, which needs no lock.

mod describe;
mod roster;
mod tracking;
mod waiter;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Poll, Waker};
use std::{fmt, mem};

use hashbrown::HashSet;
use parking_lot::{Mutex, MutexGuard};

use self::roster::Standing;
pub use self::roster::{Roster, Total};
pub(super) use self::tracking::{Audience, Change};
pub use self::tracking::{Trackers, TrackingMode, TrackingOptions};
pub use self::waiter::{BlockedCount, Cohort, Links, WaitState, Waiter};
use crate::engine::command::Command;
use crate::engine::plugin::User;
use crate::protocol::Protocol;
use crate::pubsub::{Broker, Kind, Subscriber};

/// What a connection takes before it has any buffer or state: its task, session and profile.
const BASE_BYTES: usize = 2048;

/// Who is at the other end of a session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// An ordinary client, or the server's own background work.
    #[default]
    Client,
    Replica,
    /// This replica's primary. Nothing expires for it, and its writes are journaled to disk only.
    Primary,
    /// The append-only file being replayed. Nothing expires for it, and nothing is journaled.
    Log,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The two ends of a client's socket.
#[derive(Clone, Debug, Default)]
pub struct Endpoints {
    /// `ip:port`, or `path:0` for a Unix socket.
    pub remote: String,
    pub local: String,
    pub is_unix: bool,
    pub is_loopback: bool,
    pub fd: i32,
}

/// What others may know about a client.
#[derive(Default)]
pub struct Profile {
    pub name: Vec<u8>,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
    pub user: Option<Arc<dyn User>>,
    pub tracking: Option<TrackingOptions>,
    /// The names that it is subscribed to, by [`Kind`].
    pub subscribed: [HashSet<Box<[u8]>>; 3],
    pub(super) waiter: Option<Arc<Waiter>>,
    /// Shard channels that the server has unsubscribed it from, as its session has yet to learn.
    pub(super) revoked_channels: Vec<Box<[u8]>>,
    pub activity: Activity,
    pub buffers: Buffers,
    standing: Standing,
}

impl Profile {
    /// What `maxmemory-clients` counts, and CLIENT LIST shows as `tot-mem`.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        let Self { activity, buffers, .. } = self;
        let labels = self.name.len() + self.library_name.len() + self.library_version.len();
        let held = activity.state_bytes + activity.queued.map_or(0, |(_, bytes)| bytes);
        BASE_BYTES + labels + held + buffers.input_capacity + buffers.output_capacity
    }

    /// A client that is leaving is still counted and listed only while its last replies are stuck.
    #[inline]
    fn is_listed(&self) -> bool {
        !self.activity.is_leaving || self.buffers.output_bytes > 0
    }
}

/// A copy of the session's state, which it publishes after each batch of commands.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub role: Role,
    pub worker: Option<usize>,
    pub db: usize,
    pub last_command: Option<&'static Command>,
    pub last_active_ms: u64,
    /// To channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    /// The number and the size of the queued commands, inside MULTI.
    pub queued: Option<(usize, usize)>,
    pub watched_keys: usize,
    pub is_watch_tripped: bool,
    pub is_monitoring: bool,
    /// Waiting for a key, for replicas, or for a pause to end.
    pub is_waiting: bool,
    /// It will run no more commands. This is published before its last reply is sent.
    pub is_leaving: bool,
    /// The memory of its subscriptions, watches and tracking prefixes.
    pub state_bytes: usize,
    pub no_evict: bool,
    pub no_touch: bool,
    pub reads_from_replica: bool,
    pub follows_redirects: bool,
}

impl Activity {
    pub fn is_evictable(&self) -> bool {
        self.role == Role::Client && !self.no_evict
    }

    pub fn is_subscriber(&self) -> bool {
        self.subscriptions != [0; 3]
    }
}

#[derive(Clone, Copy, Default)]
pub struct Buffers {
    pub input_bytes: usize,
    pub input_capacity: usize,
    pub output_bytes: usize,
    pub output_capacity: usize,
}

#[derive(Default)]
struct Outbox {
    frames: Vec<u8>,
    /// While this is set, the frames from here on must wait for a reply.
    held_from: Option<usize>,
    waker: Option<Waker>,
}

pub struct Client {
    pub id: ClientId,
    pub endpoints: Endpoints,
    pub created_ms: u64,
    outbox: Mutex<Outbox>,
    has_mail: AtomicBool,
    /// How large the outbox may grow before its connection next looks at it.
    outbox_limit_bytes: AtomicUsize,
    has_overflowed: AtomicBool,
    is_closed: AtomicBool,
    is_resp3: AtomicBool,
    profile: Mutex<Profile>,
    /// The server's own sessions are on none.
    roster: Option<Arc<Roster>>,
    /// The janitor will visit it in its next round.
    is_laden: AtomicBool,
}

impl Client {
    pub(super) fn new(
        id: ClientId,
        endpoints: Endpoints,
        created_ms: u64,
        roster: Option<Arc<Roster>>,
    ) -> Self {
        Self {
            id,
            endpoints,
            created_ms,
            outbox: Mutex::default(),
            has_mail: AtomicBool::new(false),
            outbox_limit_bytes: AtomicUsize::new(usize::MAX),
            has_overflowed: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            is_resp3: AtomicBool::new(false),
            profile: Mutex::default(),
            roster,
            is_laden: AtomicBool::new(false),
        }
    }

    /// Never take a turn or another client's profile while holding this.
    pub fn profile(&self) -> MutexGuard<'_, Profile> {
        self.profile.lock()
    }

    /// Updates what others can see, and the totals over all clients.
    #[inline]
    pub(super) fn publish(self: &Arc<Self>, activity: Activity, buffers: Option<Buffers>) {
        let mut profile = self.profile();
        let buffers = buffers.unwrap_or(profile.buffers);
        (profile.activity, profile.buffers) = (activity, buffers);
        let Some(roster) = self.roster.as_ref().filter(|_| !self.is_closed()) else { return };
        let standing = Standing::of(&profile);
        if standing != profile.standing {
            roster.exchange(self.id, mem::replace(&mut profile.standing, standing), standing);
        }
        if buffers.input_capacity + buffers.output_bytes > 0 {
            roster.note_buffers(self, &buffers);
        }
    }

    #[inline]
    pub fn protocol(&self) -> Protocol {
        if self.is_resp3.load(Relaxed) { Protocol::Resp3 } else { Protocol::Resp2 }
    }

    pub fn set_protocol(&self, protocol: Protocol) {
        self.is_resp3.store(protocol == Protocol::Resp3, Relaxed);
    }

    /// Queues an encoded frame without ever waiting for the client. Its connection is woken by
    /// the first frame of a batch only.
    #[inline]
    pub fn push(&self, frame: &[u8]) {
        let mut outbox = self.outbox.lock();
        if outbox.frames.len() + frame.len() > self.outbox_limit_bytes.load(Relaxed)
            || outbox.frames.try_reserve(frame.len()).is_err()
        {
            // Nothing may follow a dropped frame.
            self.outbox_limit_bytes.store(0, Relaxed);
            self.has_overflowed.store(true, Release);
        } else {
            outbox.frames.extend_from_slice(frame);
        }
        if !self.has_mail.load(Relaxed) {
            self.has_mail.store(true, Release);
            outbox.waker.iter().for_each(Waker::wake_by_ref);
        }
    }

    #[inline]
    pub fn has_mail(&self) -> bool {
        self.has_mail.load(Acquire)
    }

    /// Moves the queued frames to the end of `output`.
    pub fn collect_mail(self: &Arc<Self>, output: &mut Vec<u8>) {
        let mut outbox = self.outbox.lock();
        self.has_mail.store(false, Relaxed);
        let len = outbox.held_from.as_mut().map(mem::take).unwrap_or(outbox.frames.len());
        output.extend_from_slice(outbox.frames.drain(..len).as_slice());
        if let Some(roster) = self.roster.as_ref().filter(|_| len > 0) {
            roster.note_laden(self);
        }
    }

    /// Keeps back whatever is pushed from now on, so that a reply can go out before it.
    pub(super) fn hold_later_mail(&self) {
        let mut outbox = self.outbox.lock();
        outbox.held_from = Some(outbox.frames.len());
    }

    /// Returns whether mail was being held.
    pub(super) fn release_mail(&self) -> bool {
        let was_held = self.outbox.lock().held_from.take().is_some();
        self.poke();
        was_held
    }

    pub fn limit_outbox(&self, limit_bytes: usize) {
        if self.outbox_limit_bytes.load(Relaxed) != limit_bytes {
            let _no_push = self.outbox.lock();
            if !self.has_overflowed() {
                self.outbox_limit_bytes.store(limit_bytes, Relaxed);
            }
        }
    }

    pub fn has_overflowed(&self) -> bool {
        self.has_overflowed.load(Acquire)
    }

    pub fn shrink_outbox(&self) {
        self.outbox.lock().frames.shrink_to_fit();
    }

    /// Makes the calling task the one that is woken by mail, and when the client is closed.
    pub async fn wake_this_task(&self) {
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        self.outbox.lock().waker = Some(waker);
    }

    /// Waits until the client is closed. Only for the task that runs its connection.
    pub async fn closed(&self) {
        self.wake_this_task().await;
        poll_fn(|_| if self.is_closed() { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    /// Makes the connection go round its loop, to check its limits.
    pub fn poke(&self) {
        self.push(&[]);
    }

    pub fn is_listed(&self) -> bool {
        !self.is_closed() && self.profile().is_listed()
    }

    /// Whether it can still be sent messages.
    pub fn is_reachable(&self) -> bool {
        !self.is_closed() && !self.profile().activity.is_leaving
    }

    pub fn unsubscribe_from_all(&self, broker: &mut Broker<Arc<Self>>) {
        let subscribed = mem::take(&mut self.profile().subscribed);
        for kind in [Kind::Channel, Kind::Pattern, Kind::Shard] {
            subscribed[kind as usize]
                .iter()
                .for_each(|name| _ = broker.unsubscribe(kind, name, self.id.0));
        }
    }

    /// Ends the connection. It runs no further command, and takes no element. For an ordinary client
    /// use `Engine::disconnect`, which also withdraws what it has registered.
    pub fn close(&self) {
        self.strike_off();
        self.outbox.lock().waker.iter().for_each(Waker::wake_by_ref);
    }

    /// Marks the client as closed, and takes it out of the totals for good.
    pub(super) fn strike_off(&self) {
        self.is_closed.store(true, Release);
        if let Some(roster) = &self.roster {
            roster.exchange(self.id, mem::take(&mut self.profile().standing), Standing::default());
        }
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Acquire)
    }
}

impl Subscriber for Arc<Client> {
    fn id(&self) -> u64 {
        self.id.0
    }

    #[inline]
    fn protocol(&self) -> Protocol {
        Client::protocol(self)
    }

    #[inline]
    fn deliver(&self, frame: &[u8]) {
        self.push(frame);
    }
}
