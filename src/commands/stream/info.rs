//! XINFO and XPENDING.

use super::{
    EVERY_ID, find_group, limit_of, no_group, parse_end, parse_start, write_array, write_entries,
    write_entry, write_id,
};
use crate::engine::kit::*;
use crate::value::stream::{Group, Log, Pending, Stream, StreamId, Window};

/// How many entries of each list XINFO STREAM FULL shows, unless it is told.
const DEFAULT_COUNT: usize = 10;

pub fn xpending(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (min_idle_ms, rest) = match &args[3..] {
        [] => {
            summarize_pending(out, find_group(ctx, args[1], args[2])?.1);
            return Ok(());
        }
        rest if !(3..=6).contains(&rest.len()) => return Err(Error::SYNTAX),
        [idle, ms, rest @ ..] if idle.eq_ignore_ascii_case(b"IDLE") => {
            (args::integer(ms)?.max(0) as u64, rest)
        }
        rest => (0, rest),
    };
    let &[start, end, count, ref owner @ ..] = rest else { return Err(Error::SYNTAX) };
    let count = args::integer(count)?.max(0) as usize;
    let (ids, now_ms) = (parse_start(start)?..=parse_end(end)?, ctx.now_ms());
    let (_, group) = find_group(ctx, args[1], args[2])?;
    let pending = group.pending_in(ids, owner.first().copied());
    let idle = pending.filter(|(_, pending)| pending.has_idled_for(min_idle_ms, now_ms));
    write_array(out, idle.take(count), |out, (id, pending)| {
        write_pending(out, id, pending, true, pending.idle_ms(now_ms));
    });
    Ok(())
}

fn summarize_pending(out: &mut dyn Reply, group: &Group) {
    let pending = group.pending();
    out.array(4);
    out.count(pending.len());
    for end in [pending.keys().next(), pending.keys().next_back()] {
        out.bulk_or_null(end.map(|id| id.text()).as_deref());
    }
    if pending.is_empty() {
        return out.null_array();
    }
    let owners = group.consumers().iter().filter(|(_, consumer)| !consumer.pending().is_empty());
    write_array(out, owners, |out, (name, consumer)| {
        out.bulks([name, itoa::Buffer::new().format(consumer.pending().len()).as_bytes()]);
    });
}

pub fn stream(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (configured, now_ms) = (ctx.config().stream_window(), ctx.now_ms());
    let stream = ctx.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let (log, groups) = (&stream.log, stream.groups());
    let facts = producer_facts(stream, configured, now_ms);
    let Some(count) = parse_full(args)? else {
        describe_log(out, log, &facts, 3);
        field(out, "groups").count(groups.len());
        for (name, entry) in [
            ("first-entry", log.range(EVERY_ID).next()),
            ("last-entry", log.range_back(EVERY_ID).next()),
        ] {
            match entry {
                Some(entry) => write_entry(field(out, name), entry),
                None => field(out, name).null(),
            }
        }
        return Ok(());
    };
    describe_log(out, log, &facts, 2);
    write_entries(field(out, "entries"), log.range(EVERY_ID).take(count));
    field(out, "groups").array(groups.len());
    groups.iter().for_each(|(name, group)| describe_group(out, log, name, group, count));
    Ok(())
}

pub fn groups(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let stream = ctx.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let (log, groups) = (&stream.log, stream.groups());
    out.array(groups.len());
    for (name, group) in groups {
        out.map(6);
        field(out, "name").bulk(name);
        field(out, "consumers").count(group.consumers().len());
        field(out, "pending").count(group.pending().len());
        describe_position(out, log, group);
    }
    Ok(())
}

pub fn consumers(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let now_ms = ctx.now_ms();
    let stream = ctx.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.groups().get(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    out.array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        out.map(4);
        field(out, "name").bulk(name);
        field(out, "pending").count(consumer.pending().len());
        write_ms(field(out, "idle"), Some(now_ms.saturating_sub(consumer.seen_at_ms)));
        write_ms(
            field(out, "inactive"),
            consumer.active_at_ms.map(|at_ms| now_ms.saturating_sub(at_ms)),
        );
    }
    Ok(())
}

/// The limit on each list, if FULL was asked for.
fn parse_full(args: Args) -> Result<Option<usize>> {
    let is = |word: &[u8], keyword: &str| word.eq_ignore_ascii_case(keyword.as_bytes());
    match args[3..] {
        [] => Ok(None),
        [full] if is(full, "FULL") => Ok(Some(DEFAULT_COUNT)),
        [full, keyword, count] if is(full, "FULL") && is(keyword, "COUNT") => {
            match args::integer(count)? {
                ..0 => Ok(Some(DEFAULT_COUNT)),
                count => Ok(Some(limit_of(count))),
            }
        }
        _ => Err(Error::subcommand_syntax(args)),
    }
}

/// Redis 8.6's fields. Client libraries from before it fail on a field that they do not know, so a
/// stream has these only once it has something to tell.
fn producer_facts(stream: &Stream, configured: Window, now_ms: u64) -> Vec<(&'static str, u64)> {
    let (window, known) = (stream.window().unwrap_or(configured), stream.producers());
    if known.is_none() && window == Window::DEFAULT {
        return Vec::new();
    }
    let ((producers, messages), totals) =
        known.map(|known| (known.counts(now_ms), known.totals())).unwrap_or_default();
    vec![
        ("idmp-duration", window.secs.into()),
        ("idmp-maxsize", window.messages.into()),
        ("pids-tracked", producers as u64),
        ("iids-tracked", messages as u64),
        ("iids-added", totals.added),
        ("iids-duplicates", totals.duplicates),
    ]
}

/// Opens a map, and leaves the last `more_fields` of it to the caller.
fn describe_log(out: &mut dyn Reply, log: &Log, facts: &[(&str, u64)], more_fields: usize) {
    let history = log.history();
    out.map(7 + facts.len() + more_fields);
    field(out, "length").count(log.len());
    field(out, "radix-tree-keys").count(log.node_count());
    field(out, "radix-tree-nodes").count(log.tree_node_count());
    write_id(field(out, "last-generated-id"), history.last_id);
    write_id(field(out, "max-deleted-entry-id"), history.max_deleted_id);
    field(out, "entries-added").integer(history.entries_added as i64);
    write_id(field(out, "recorded-first-entry-id"), log.first_id());
    facts.iter().for_each(|&(name, number)| field(out, name).integer(number as i64));
}

fn describe_group(out: &mut dyn Reply, log: &Log, name: &[u8], group: &Group, count: usize) {
    let list_pending = |out: &mut dyn Reply, len: usize, owner: Option<&[u8]>| {
        field(out, "pel-count").count(len);
        write_array(
            field(out, "pending"),
            group.pending_in(EVERY_ID, owner).take(count),
            |out, (id, pending)| {
                write_pending(out, id, pending, owner.is_none(), Some(pending.at_ms));
            },
        );
    };
    out.map(7);
    field(out, "name").bulk(name);
    describe_position(out, log, group);
    list_pending(out, group.pending().len(), None);
    field(out, "consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        out.map(5);
        field(out, "name").bulk(name);
        write_ms(field(out, "seen-time"), Some(consumer.seen_at_ms));
        write_ms(field(out, "active-time"), consumer.active_at_ms);
        list_pending(out, consumer.pending().len(), Some(name));
    }
}

fn describe_position(out: &mut dyn Reply, log: &Log, group: &Group) {
    let position = group.position();
    write_id(field(out, "last-delivered-id"), position.last_delivered_id);
    for (name, number) in [
        ("entries-read", position.entries_read.map(|read| read as i64)),
        ("lag", position.lag(log)),
    ] {
        match number {
            Some(number) => field(out, name).integer(number),
            None => field(out, name).null(),
        }
    }
}

fn write_pending(
    out: &mut dyn Reply,
    id: StreamId,
    pending: &Pending,
    shows_owner: bool,
    ms: Option<u64>,
) {
    out.array(3 + usize::from(shows_owner));
    write_id(out, id);
    if shows_owner {
        out.bulk(pending.owner());
    }
    write_ms(out, ms);
    out.integer(pending.deliveries as i64);
}

/// A time or a duration, with -1 for none.
fn write_ms(out: &mut dyn Reply, ms: Option<u64>) {
    out.integer(ms.map_or(-1, |ms| ms as i64));
}

/// Writes the key of a map's entry, ready for its value.
fn field<'o, 'r>(out: &'o mut (dyn Reply + 'r), name: &str) -> &'o mut (dyn Reply + 'r) {
    out.text(name);
    out
}
