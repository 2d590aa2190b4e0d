//! XGROUP. Its changes cause keyspace events but, as in Redis, do not count as changes for WATCH.

use super::{no_group, parse_bound, parse_id};
use crate::engine::kit::*;
use crate::value::stream::{Group, GroupEdit, Position, Stream};

const NO_KEY: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want \
     to use the MKSTREAM option to create an empty stream automatically.",
);
const GROUP_EXISTS: Error = Error::fixed("BUSYGROUP Consumer Group name already exists");
const READ_NEGATIVE: Error = Error::fixed("ERR value for ENTRIESREAD must be positive or -1");

pub const CONSUMER_CREATED: Event = Event::stream("xgroup-createconsumer");

pub fn create(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let event = Event::stream("xgroup-create");
    let (entries_read, may_create) = parse_options(ctx, args, true)?;
    let window = ctx.config().stream_window();
    let mut stream = ctx.edit_or_create::<Stream>(args[2])?;
    if stream.is_new() && !may_create {
        return Err(NO_KEY);
    }
    let last_delivered_id =
        if args[4] == b"$" { stream.log.history().last_id } else { parse_id(args[4])? };
    if !stream.add_group(args[3], Group::new(Position { last_delivered_id, entries_read })) {
        return Err(GROUP_EXISTS);
    }
    if stream.is_new() {
        stream.start_with_window(window);
        stream.commit(event);
    } else {
        stream.commit_all(&[]);
        ctx.notify(args[2], event);
    }
    out.ok();
    Ok(())
}

pub fn set_id(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (entries_read, _) = parse_options(ctx, args, false)?;
    change(ctx, args[2], Event::stream("xgroup-setid"), |stream| {
        let last_id = stream.log.history().last_id;
        let mut group = group_of(stream, args)?;
        let last_delivered_id = if args[4] == b"$" { last_id } else { parse_bound(args[4], 0)? };
        group.move_to(Position { last_delivered_id, entries_read });
        Ok(Some(()))
    })?;
    out.ok();
    Ok(())
}

pub fn destroy(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let removed = change(ctx, args[2], Event::stream("xgroup-destroy"), |stream| {
        Ok(stream.remove_group(args[3]).then_some(()))
    })?;
    if removed.is_some() {
        ctx.wake_waiters(args[2]);
    }
    out.integer(removed.is_some().into());
    Ok(())
}

pub fn create_consumer(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let now_ms = ctx.now_ms();
    let added = change(ctx, args[2], CONSUMER_CREATED, |stream| {
        Ok(group_of(stream, args)?.add_consumer(args[4], now_ms).then_some(()))
    })?;
    out.integer(added.is_some().into());
    Ok(())
}

pub fn delete_consumer(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let pending = change(ctx, args[2], Event::stream("xgroup-delconsumer"), |stream| {
        Ok(group_of(stream, args)?.remove_consumer(args[4]))
    })?;
    out.count(pending.unwrap_or(0));
    Ok(())
}

/// Runs `work` on an existing stream. It returns `None` if it changed nothing.
fn change<T>(
    ctx: &mut Ctx,
    key: &[u8],
    event: Event,
    work: impl FnOnce(&mut Stream) -> Result<Option<T>>,
) -> Result<Option<T>> {
    let mut stream = ctx.edit::<Stream>(key)?.ok_or(NO_KEY)?;
    let result = work(&mut stream)?;
    if result.is_some() {
        stream.commit_all(&[]);
        ctx.notify(key, event);
    } else {
        stream.unchanged();
    }
    Ok(result)
}

fn group_of<'s>(stream: &'s mut Stream, args: Args<'s>) -> Result<GroupEdit<'s>> {
    stream.edit_group(args[3]).ok_or_else(|| no_group(args[2], args[3]))
}

/// The value of ENTRIESREAD, and whether MKSTREAM was given.
fn parse_options(ctx: &Ctx, args: Args, allows_mkstream: bool) -> Result<(Option<u64>, bool)> {
    // A stock replica would refuse more words than this, but a log of Skerry's may hold them.
    if args.len() > 7 + usize::from(allows_mkstream) && !ctx.is_replaying() {
        return Err(Error::subcommand_syntax(args));
    }
    let (mut options, mut entries_read, mut may_create) = (Options::new(&args[5..]), None, false);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"MKSTREAM" if allows_mkstream => may_create = true,
            b"ENTRIESREAD" if !options.rest().is_empty() => {
                entries_read = match options.integer()? {
                    -1 => None,
                    read => Some(u64::try_from(read).map_err(|_| READ_NEGATIVE)?),
                }
            }
            _ => return Err(Error::subcommand_syntax(args)),
        }
    }
    Ok((entries_read, may_create))
}
