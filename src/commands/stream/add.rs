//! XADD and XSETID: the commands that decide a stream's last ID.

use smallvec::SmallVec;

use super::journal::Changes;
use super::producers::{self, Sender};
use super::trim::{self, Trim, TrimOptions};
use super::{INVALID_ID, parse_id};
use crate::engine::kit::*;
use crate::value::stream::{History, MAX_ENTRY_BYTES, Stream, StreamId};

const ID_ZERO: Error = Error::fixed("ERR The ID specified in XADD must be greater than 0-0");
const ID_TOO_SMALL: Error = Error::fixed(
    "ERR The ID specified in XADD is equal or smaller than the target stream top item",
);
pub const IDS_EXHAUSTED: Error =
    Error::fixed("ERR The stream has exhausted the last possible ID, unable to add more items");
const TOO_LARGE: Error = Error::fixed("ERR Elements are too large to be stored");
const TWO_SENDERS: Error = Error::fixed("ERR syntax error, IDMP/IDMPAUTO specified multiple times");
const SENDER_WITH_ID: Error =
    Error::fixed("ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs");
const ADDED_NEGATIVE: Error = Error::fixed("ERR entries_added must be positive");
const ADDED_BELOW_LENGTH: Error = Error::fixed(
    "ERR The entries_added specified in XSETID is smaller than the target stream length",
);

const EVENT: Event = Event::stream("xadd");

/// The ID that a client asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NewId {
    /// `*`
    Now,
    /// `ms-*`
    InMs(u64),
    Exactly(StreamId),
}

impl NewId {
    fn parse(arg: &[u8]) -> Result<Self> {
        match arg.strip_suffix(b"-*") {
            Some(ms) if ms.contains(&b'-') => Err(INVALID_ID),
            Some(ms) => Ok(Self::InMs(parse_id(ms)?.ms)),
            None => parse_id(arg).map(Self::Exactly),
        }
    }

    /// While the clock is behind the last ID, the sequence number carries on instead.
    #[inline]
    fn after(self, last_id: StreamId, now_ms: u64) -> Result<StreamId> {
        let least = last_id.next().ok_or(IDS_EXHAUSTED)?;
        let id = match self {
            Self::Now => least.max(StreamId { ms: now_ms, seq: 0 }),
            Self::InMs(ms) if ms == least.ms => least,
            Self::InMs(ms) => StreamId { ms, seq: 0 },
            Self::Exactly(id) => id,
        };
        if id < least { Err(ID_TOO_SMALL) } else { Ok(id) }
    }
}

struct Addition<'a> {
    id: NewId,
    fields: Args<'a>,
    may_create: bool,
    trim: Option<Trim>,
    sender: Option<Sender<'a>>,
}

impl<'a> Addition<'a> {
    #[inline]
    fn parse(ctx: &Ctx, words: Args<'a>) -> Result<Self> {
        let (mut options, mut trim, mut may_create) =
            (Options::new(words), TrimOptions::default(), true);
        let mut sender = None;
        let id = loop {
            let word = match options.value() {
                Ok(b"*") | Err(_) => break NewId::Now,
                Ok(word) => word,
            };
            match &*Keyword::of(word) {
                b"NOMKSTREAM" => may_create = false,
                keyword @ (b"IDMP" | b"IDMPAUTO")
                    if options.rest().len() > usize::from(keyword == b"IDMP") =>
                {
                    if sender.is_some() {
                        return Err(TWO_SENDERS);
                    }
                    sender = Some(Sender::parse(&mut options, keyword == b"IDMP")?);
                }
                keyword if trim.accept(keyword, &mut options)? => {}
                _ => break NewId::parse(word)?,
            }
        };
        // Redis journals a producer's message with the ID that it got.
        if sender.is_some() && id != NewId::Now && !ctx.is_replaying() {
            return Err(SENDER_WITH_ID);
        }
        let (trim, fields) = (trim.finish(ctx)?, options.rest());
        if fields.is_empty() || !fields.len().is_multiple_of(2) {
            return Err(Error::arity("xadd"));
        }
        if id == NewId::Exactly(StreamId::MIN) {
            return Err(ID_ZERO);
        }
        if fields.iter().map(|cell| cell.len()).sum::<usize>() > MAX_ENTRY_BYTES {
            return Err(TOO_LARGE);
        }
        Ok(Self { id, fields, may_create, trim, sender })
    }

    /// Returns the new entry's ID, unless there is no stream to add it to.
    #[inline]
    fn apply(&self, ctx: &mut Ctx, key: &[u8]) -> Result<Option<StreamId>> {
        let (config, now_ms) = (ctx.config(), ctx.now_ms());
        let (limits, window) = (config.stream_limits(), config.stream_window());
        let mut changes = Changes::new(ctx, key);
        let mut edit = ctx.edit_or_create::<Stream>(key)?;
        if edit.is_new() {
            if !self.may_create {
                edit.unchanged();
                return Ok(None);
            }
            edit.start_with_window(window);
        }
        let stream = &mut *edit;
        let id = self.id.after(stream.log.history().last_id, now_ms)?;
        stream.log.push(id, self.fields, limits);
        let trimmed = self.trim.map_or(0, |trim| trim.apply(stream, &mut changes));
        edit.commit_all(if trimmed > 0 { &[EVENT, trim::EVENT] } else { &[EVENT] });

        if ctx.is_journaling() {
            let head: [&[u8]; 3] = [b"XADD", key, &id.text()];
            ctx.journal_as(&head.iter().chain(self.fields).collect::<SmallVec<[_; 16]>>());
        }
        changes.journal(ctx);
        Ok(Some(id))
    }

    /// Like [`Addition::apply`], but a message that the stream remembers only gets its old ID.
    #[inline(never)]
    fn apply_once(&self, ctx: &mut Ctx, key: &[u8], sender: Sender) -> Result<Option<StreamId>> {
        let message = sender.message(self.fields);
        let known = producers::recall(ctx, key, sender.producer, &message)?;
        // Redis has judged what it journals, and gives a duplicate no ID.
        let is_duplicate = if ctx.is_replaying() { self.id == NewId::Now } else { known.is_some() };
        if is_duplicate {
            return producers::count_duplicate(ctx, key).map(|()| known);
        }
        let Some(id) = self.apply(ctx, key)? else { return Ok(None) };
        producers::remember(ctx, key, sender.producer, &message, id).map(|()| Some(id))
    }
}

pub fn xadd(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (key, addition) = (args[1], Addition::parse(ctx, &args[2..])?);
    let id = match addition.sender {
        None => addition.apply(ctx, key)?,
        Some(sender) => addition.apply_once(ctx, key, sender)?,
    };
    match id {
        Some(id) => out.bulk(&id.text()),
        None => out.null(),
    }
    Ok(())
}

/// Does what `XADD key * field value …` does, for another command.
pub fn append(ctx: &mut Ctx, key: &[u8], fields: Args) -> Result {
    let addition = Addition { id: NewId::Now, fields, may_create: true, trim: None, sender: None };
    addition.apply(ctx, key).map(drop)
}

pub fn xsetid(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let smaller_than =
        |what| Error::other(format_args!("The ID specified in XSETID is smaller than {what}"));
    let last_id = parse_id(args[2])?;
    let (mut options, mut entries_added, mut max_deleted_id) =
        (Options::new(&args[3..]), None, StreamId::MIN);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"ENTRIESADDED" => {
                entries_added = Some(u64::try_from(options.integer()?).map_err(|_| ADDED_NEGATIVE)?)
            }
            b"MAXDELETEDID" => max_deleted_id = parse_id(options.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
        if last_id < max_deleted_id {
            return Err(smaller_than("the provided max_deleted_entry_id"));
        }
    }
    // Redis 7.0 lacks this check, and its log and its replication stream must be followed.
    let respects_deletions = !ctx.is_replaying();
    let mut stream = ctx.edit::<Stream>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let old = stream.log.history();
    if respects_deletions && last_id < old.max_deleted_id {
        return Err(smaller_than("current max_deleted_entry_id"));
    }
    if Some(last_id) < stream.log.top_id() {
        return Err(smaller_than("the target stream top item"));
    }
    if entries_added.is_some_and(|added| added < stream.len() as u64) {
        return Err(ADDED_BELOW_LENGTH);
    }
    stream.log.set_history(History {
        last_id,
        max_deleted_id: if max_deleted_id == StreamId::MIN {
            old.max_deleted_id
        } else {
            max_deleted_id
        },
        entries_added: entries_added.unwrap_or(old.entries_added),
    });
    stream.commit(Event::stream("xsetid"));
    out.ok();
    Ok(())
}
