//! Idempotent producers: XADD's IDMP and IDMPAUTO, XCFGSET and XIDMPRECORD.
//!
//! As in Redis, what a stream remembers of producers is no change for WATCH, and has no event.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use twox_hash::XxHash3_128;

use super::journal::Changes;
use super::parse_id;
use super::sweep::Sweeper;
use crate::engine::kit::*;
use crate::value::stream::{ProducersEdit, Stream, StreamId, Window};

const NO_PARAMETER: Error = Error::fixed("ERR At least one parameter must be specified");
const EMPTY_PRODUCER: Error = Error::fixed("ERR producer ID must be non-empty");
const EMPTY_MESSAGE: Error = Error::fixed("ERR idempotent ID must be non-empty");
const NO_ENTRY: Error = Error::fixed("ERR No such message in stream");
const OTHER_ENTRY: Error =
    Error::fixed("ERR IID already exists for this producer with a different stream ID");

/// More than one, so that producers alone get rid of old messages faster than they add new ones.
const FORGOTTEN_PER_MESSAGE: usize = 2;

/// Who sent a message, and what they call it. Without a name it is known by its fields.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub producer: &'a [u8],
    name: Option<&'a [u8]>,
}

impl<'a> Sender<'a> {
    /// Reads what follows IDMP, or else IDMPAUTO.
    pub fn parse(options: &mut Options<'a>, has_name: bool) -> Result<Self> {
        let mut take = |what| match options.value()? {
            b"" => Err(Error::other(format_args!(
                "syntax error, {} requires a non-empty {what} ID",
                if has_name { "IDMP" } else { "IDMPAUTO" }
            ))),
            word => Ok(word),
        };
        let producer = take("producer")?;
        Ok(Self { producer, name: has_name.then(|| take("idempotent")).transpose()? })
    }

    pub fn message(self, fields: Args) -> Cow<'a, [u8]> {
        self.name.map_or_else(|| fingerprint(fields).into(), Cow::from)
    }
}

/// The name that Redis's files give a message with these fields, in whatever order. Each pair is
/// hashed alone, and the sum of each half of the hashes is mixed with the parity of the other half.
fn fingerprint(fields: Args) -> Vec<u8> {
    let (mut sums, mut parity) = ([0_u64; 2], 0);
    for pair in fields.chunks(2) {
        let text = [pair[0], &(pair[0].len() as u64).to_le_bytes(), pair[1]].concat();
        let hash = XxHash3_128::oneshot(&text);
        sums = [sums[0].wrapping_add(hash as u64), sums[1].wrapping_add((hash >> 64) as u64)];
        parity ^= hash;
    }
    let mix = |sum: u64, parity: u128| (sum ^ (parity as u64).rotate_left(1)).to_le_bytes();
    [mix(sums[0], parity >> 64), mix(sums[1], parity)].concat()
}

pub fn xcfgset(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let configured = ctx.config().stream_window();
    let old = ctx.get::<Stream>(args[1])?.ok_or(Error::NO_SUCH_KEY)?.window().unwrap_or(configured);
    let (mut options, mut secs, mut messages) = (Options::new(&args[2..]), None, None);
    while let Some(keyword) = options.keyword() {
        let mut set = |place: &mut Option<u32>, range: RangeInclusive<u32>, unit| {
            let (name, value) = (keyword.escape_ascii(), options.value()?);
            if place.is_some() {
                return Err(Error::other(format_args!("{name} specified multiple times")));
            }
            *place = args::integer(value)?.try_into().ok().filter(|value| range.contains(value));
            let (least, most) = range.into_inner();
            place.map(drop).ok_or_else(|| {
                Error::other(format_args!("{name} must be between {least} and {most} {unit}"))
            })
        };
        match &*keyword {
            b"IDMP-DURATION" => set(&mut secs, Window::SECS, "seconds")?,
            b"IDMP-MAXSIZE" => set(&mut messages, Window::MESSAGES, "entries")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    secs.or(messages).ok_or(NO_PARAMETER)?;
    let (secs, messages) = (secs.unwrap_or(old.secs), messages.unwrap_or(old.messages));
    set_window(ctx, args[1], Window { secs, messages })?;
    out.ok();
    Ok(())
}

pub fn xidmprecord(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (key, producer, message) = (args[1], args[2], args[3]);
    let id = parse_id(args[4])?;
    match (producer, message) {
        (b"", _) => return Err(EMPTY_PRODUCER),
        (_, b"") => return Err(EMPTY_MESSAGE),
        _ if !ctx.get::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?.log.contains(id) => {
            return Err(NO_ENTRY);
        }
        _ => {}
    }
    match recall(ctx, key, producer, message)? {
        Some(known) if known == id => {}
        Some(_) if !ctx.is_replaying() => return Err(OTHER_ENTRY),
        _ => remember(ctx, key, producer, message, id)?,
    }
    out.ok();
    Ok(())
}

/// The entry that a message became, if the stream at `key` remembers it.
pub fn recall(
    ctx: &mut Ctx,
    key: &[u8],
    producer: &[u8],
    message: &[u8],
) -> Result<Option<StreamId>> {
    let now_ms = ctx.now_ms();
    Ok(ctx
        .get::<Stream>(key)?
        .and_then(|stream| stream.producers()?.recall(producer, message, now_ms)))
}

pub fn remember(
    ctx: &mut Ctx,
    key: &[u8],
    producer: &[u8],
    message: &[u8],
    id: StreamId,
) -> Result {
    let (sweeper, db, now_ms) = (ctx.service::<Sweeper>(), ctx.session.db, ctx.now_ms());
    change(ctx, key, None, |mut producers, changes| {
        producers.remember(producer, message, id);
        producers.forget_expired(now_ms, FORGOTTEN_PER_MESSAGE);
        sweeper.keep_in_mind(&mut producers, db, key, now_ms);
        changes.remembered(producer, message, id);
    })
}

pub fn count_duplicate(ctx: &mut Ctx, key: &[u8]) -> Result {
    change(ctx, key, None, |mut producers, changes| {
        producers.count_duplicate();
        changes.recognised();
    })
}

pub fn set_window(ctx: &mut Ctx, key: &[u8], window: Window) -> Result {
    change(ctx, key, Some(window), |_, _| {})
}

/// Runs `work` on a stream's producers. The first time, their window is journaled as well, so that
/// it does not depend on the settings of whoever replays this.
fn change(
    ctx: &mut Ctx,
    key: &[u8],
    new_window: Option<Window>,
    work: impl FnOnce(ProducersEdit, &mut Changes),
) -> Result {
    let (mut changes, configured) = (Changes::new(ctx, key), ctx.config().stream_window());
    let mut stream = ctx.edit::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let window = new_window.or(stream.window()).unwrap_or(configured);
    if stream.producers().is_none_or(|old| old.window() != window) {
        changes.window_set(window);
    }
    work(stream.set_window(window), &mut changes);
    if changes.is_empty() {
        stream.unchanged()
    } else {
        stream.commit_all(&[])
    }
    changes.journal(ctx);
    Ok(())
}
