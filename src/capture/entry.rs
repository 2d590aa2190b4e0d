//! Adding one entry to a capturing stream, as its unit ends.
//!
//! A change that was made is always recorded, whatever has befallen the log or the replicas since it
//! was admitted. An entry that would be its unit's only change is admitted as XADD would be.

use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::Capture;
use super::losses::Reason;
use crate::config::{CaptureRule, EventClasses};
use crate::engine::{Conditions, Ctx, Event, Feeds, Flags, News, Sequel, Tenure};
use crate::keyspace::{self, Router, ShardId, slot_of};
use crate::protocol::Args;
use crate::value::stream::{MAX_ENTRY_BYTES, NodeLimits, Precision, Stream, StreamId, Threshold};
use crate::value::{Str, Typed};

/// Evicted keys may fill a stream up to `maxmemory` over this. Their entries hold their values, so
/// they free little, and with no bound eviction would move the whole keyspace into the stream.
const EVICTION_SHARE: u64 = 4;
/// One entry trims no more than this many nodes, as under XADD's `~`.
const MAX_TRIMMED_NODES: usize = 100;

const ADDED: Event = Event::stream("xadd");
const TRIMMED: Event = Event::stream("xtrim");

/// Where a rule's entries go.
pub struct Target {
    pub stream: Box<[u8]>,
    pub shard: ShardId,
    slot: u16,
    max_len: Option<usize>,
}

impl Target {
    pub fn new(rule: &CaptureRule, router: Router) -> Self {
        let (slot, max_len) = (slot_of(&rule.stream), Some(rule.max_len).filter(|&len| len > 0));
        Self { stream: rule.stream[..].into(), shard: router.shard_of_slot(slot), slot, max_len }
    }

    pub fn tenure(&self, ctx: &Ctx) -> Tenure {
        ctx.engine().cluster.get().map_or(Tenure::Here, |node| node.tenure(self.slot))
    }

    fn is_on_this_node(&self, ctx: &Ctx) -> bool {
        match self.tenure(ctx) {
            Tenure::Here => true,
            // A second stream of the name would collide with the first, or replace it.
            Tenure::Moving => ctx.peek(&self.stream).is_some(),
            Tenure::Elsewhere => false,
        }
    }

    fn has_room_for_evictions(&self, ctx: &Ctx) -> bool {
        let stream = ctx.peek(&self.stream).and_then(|entry| Stream::from_view(entry.view()));
        stream.is_none_or(|stream| {
            self.max_len.is_some_and(|max_len| stream.len() >= max_len)
                || stream.memory_usage() as u64 <= ctx.config().maxmemory / EVICTION_SHARE
        })
    }
}

/// A longer sparse string is left out, or evicting a few bytes could take 512 MB.
const MAX_EXPANDED_BYTES: usize = 1 << 20;

/// Whether an entry can hold a sparse string of this length. Unlike any other value, that takes more
/// memory than its key gives back.
fn has_room_to_expand(ctx: &Ctx, len: usize) -> bool {
    let limit = ctx.config().maxmemory;
    len <= MAX_EXPANDED_BYTES && (limit == 0 || ctx.engine().counted_bytes() + len as u64 <= limit)
}

/// Most names and many payloads then need no allocation of their own.
type Bytes = SmallVec<[u8; 32]>;

pub enum Entry {
    Event { event: Event, key: Bytes, value: Option<Bytes> },
    Message { channel: Bytes, payload: Bytes },
}

impl Entry {
    pub fn of(ctx: &Ctx, news: News<'_>) -> Self {
        let own: fn(&[u8]) -> Bytes = Bytes::from_slice;
        match news {
            News::Event(key, event) => Self::Event { event, key: own(key), value: None },
            News::Loss(lost, event) => {
                let value = Str::from_view(lost.view())
                    .filter(|value| {
                        value.as_dense().is_some() || has_room_to_expand(ctx, value.len())
                    })
                    .map(|value| own(&value.expand()));
                Self::Event { event, key: own(lost.key()), value }
            }
            News::Message { channel, payload } => {
                Self::Message { channel: own(channel), payload: own(payload) }
            }
        }
    }

    pub fn add_to(&self, ctx: &mut Ctx, target: &Target) {
        let capture = ctx.service::<Capture>();
        match self.admit(ctx, target).and_then(|()| append(ctx, target, &self.fields())) {
            Ok(()) => _ = capture.entries.fetch_add(1, Relaxed),
            Err(reason) => capture.losses.add(ctx, &target.stream, reason, 1),
        }
    }

    fn fields(&self) -> SmallVec<[&[u8]; 6]> {
        match self {
            Self::Event { event, key, value } => {
                let mut fields =
                    SmallVec::from_slice(&[&b"event"[..], event.name().as_bytes(), b"key", key]);
                value.iter().for_each(|value| fields.extend([&b"value"[..], value]));
                fields
            }
            Self::Message { channel, payload } => {
                SmallVec::from_slice(&[&b"channel"[..], channel, b"message", payload])
            }
        }
    }

    fn admit(&self, ctx: &Ctx, target: &Target) -> Result<(), Reason> {
        assert!(ctx.holds(target.shard), "an event was not foreseen");
        let conditions = ctx.engine().conditions();
        let event = if let Self::Event { event, .. } = self { Some(*event) } else { None };
        let tells_of_change = event.is_some_and(|event| event.class() != EventClasses::KEY_MISS);
        let may_write = tells_of_change
            || ctx.has_unreleased_changes()
            || (!conditions.is_paused() && ctx.admit(Flags::WRITE | Flags::ALLOW_BUSY).is_ok());
        if !may_write || conditions.contains(Conditions::REPLICA) {
            return Err(Reason::ReadOnly);
        }
        if !target.is_on_this_node(ctx) {
            return Err(Reason::Slot);
        }
        let has_room = match event {
            // The entry takes the place of what has expired.
            Some(Event::EXPIRED | Event::FIELDS_EXPIRED) => true,
            Some(Event::EVICTED) => target.has_room_for_evictions(ctx),
            _ => !ctx.was_out_of_memory(),
        };
        if has_room { Ok(()) } else { Err(Reason::Memory) }
    }
}

/// Does what `XADD stream MAXLEN ~ max_len * fields` does, and journals it alike.
fn append(ctx: &mut Ctx, target: &Target, fields: Args) -> Result<(), Reason> {
    if fields.iter().map(|cell| cell.len()).sum::<usize>() > MAX_ENTRY_BYTES {
        return Err(Reason::Unfit);
    }
    let (key, now) = (&*target.stream, StreamId { ms: ctx.now_ms(), seq: 0 });
    let (limits, window) = (ctx.config().stream_limits(), ctx.config().stream_window());
    let mut stream = ctx.edit_or_create::<Stream>(key).map_err(|_| Reason::WrongType)?;
    if stream.is_new() {
        stream.start_with_window(window);
    }
    let id = stream.log.history().last_id.next().ok_or(Reason::Unfit)?.max(now);
    let log = &mut stream.log;
    log.push(id, fields, limits);
    let trimmed = target.max_len.map_or(0, |len| log.trim(Threshold::MaxLen(len), loosely(limits)));
    let len = log.len();
    stream.commit_all(if trimmed > 0 { &[ADDED, TRIMMED] } else { &[ADDED] });

    if ctx.is_journaling() {
        let id = id.text();
        let head: [&[u8]; 3] = [b"XADD", key, &id];
        ctx.journal(Feeds::all(), &head.iter().chain(fields).collect::<SmallVec<[_; 9]>>());
        if trimmed > 0 {
            ctx.journal(
                Feeds::all(),
                &[b"XTRIM", key, b"MAXLEN", b"=", len.to_string().as_bytes()],
            );
        }
    }
    Ok(())
}

fn loosely(NodeLimits { bytes, entries }: NodeLimits) -> Precision {
    // With no limit on its entries, a node's size bounds them.
    let per_node = [entries, bytes].into_iter().find(|&most| most > 0).unwrap_or(usize::MAX);
    Precision::Approximate { limit: per_node.saturating_mul(MAX_TRIMMED_NODES) }
}

/// Counts the entries of a capturing stream that is evicted. One that expires was meant to.
pub fn count_loss_of_stream(ctx: &Ctx, lost: &keyspace::Entry, event: Event) -> Option<Sequel> {
    let len = Stream::from_view(lost.view()).filter(|_| event == Event::EVICTED)?.len();
    let (db, stream) = (ctx.session.db, lost.key().to_vec());
    Some(Box::new(move |ctx| {
        ctx.in_db(db, |ctx| {
            ctx.service::<Capture>().losses.add(ctx, &stream, Reason::Evicted, len)
        });
    }))
}
