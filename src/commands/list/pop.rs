//! Taking elements off the ends of lists, at once or after a wait.
//!
//! A command that may wait, or that chooses among keys, is journaled as the plain pop or move that
//! it turned out to be.

use super::{node_limit, push_all};
use crate::commands::multi_pop::MultiPop;
use crate::engine::Wait;
use crate::engine::kit::*;
use crate::value::Type;
use crate::value::list::{End, List};

pub fn pop(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, end: End) -> Result {
    match *args {
        [_, key] => {
            if take(ctx, key, end, 1, out, |_, _| {})?.is_none() {
                out.null();
            }
        }
        [_, key, count] => {
            let count = args::at_least(count, 0, Error::NOT_POSITIVE)?;
            if take(ctx, key, end, count, out, |out, len| out.array(len))?.is_none() {
                out.null_array();
            }
        }
        _ => return Err(Error::arity(ctx.command().name)),
    }
    Ok(())
}

pub fn bpop(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, end: End) -> Result {
    let (keys, timeout) = (&args[1..args.len() - 1], args[args.len() - 1]);
    let timeout_ms = args::timeout_from_secs(ctx, timeout)?;
    for &key in keys {
        if take(ctx, key, end, 1, out, |out, _| open_keyed_reply(out, key))?.is_some() {
            ctx.journal_as(&[pop_command(end), key]);
            return Ok(());
        }
    }
    if !ctx.block(Wait::new(args, keys, Type::List, timeout_ms)) {
        out.null_array();
    }
    Ok(())
}

pub fn lmpop(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    if !take_from_first(ctx, &MultiPop::parse(&args[1..], parse_end)?, out)? {
        out.null_array();
    }
    Ok(())
}

pub fn blmpop(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let pop = MultiPop::parse(&args[2..], parse_end)?;
    let timeout_ms = args::timeout_from_secs(ctx, args[1])?;
    if !take_from_first(ctx, &pop, out)?
        && !ctx.block(Wait::new(args, pop.keys, Type::List, timeout_ms))
    {
        out.null_array();
    }
    Ok(())
}

pub fn lmove(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let ends = (parse_end(args[3])?, parse_end(args[4])?);
    out.bulk_or_null(transfer(ctx, args[1], args[2], ends)?.as_deref());
    Ok(())
}

pub fn rpoplpush(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    out.bulk_or_null(transfer(ctx, args[1], args[2], (End::Right, End::Left))?.as_deref());
    Ok(())
}

pub fn blmove(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let ends = (parse_end(args[3])?, parse_end(args[4])?);
    transfer_or_wait(ctx, args, out, ends, &[b"LMOVE", args[1], args[2], args[3], args[4]])
}

pub fn brpoplpush(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    transfer_or_wait(ctx, args, out, (End::Right, End::Left), &[b"RPOPLPUSH", args[1], args[2]])
}

/// Returns whether any of the keys had a list, and so whether it replied.
fn take_from_first(ctx: &mut Ctx, pop: &MultiPop<End>, out: &mut dyn Reply) -> Result<bool> {
    for &key in pop.keys {
        let open = |out: &mut dyn Reply, len| {
            open_keyed_reply(out, key);
            out.array(len);
        };
        if let Some(taken) = take(ctx, key, pop.end, pop.count, out, open)? {
            let mut digits = itoa::Buffer::new();
            ctx.journal_as(&[pop_command(pop.end), key, digits.format(taken).as_bytes()]);
            return Ok(true);
        }
    }
    Ok(false)
}

/// Pops up to `count` elements into the reply, after whatever `open` writes for their number.
/// Returns that number, or `None` without replying if there is no list.
fn take(
    ctx: &mut Ctx,
    key: &[u8],
    end: End,
    count: usize,
    out: &mut dyn Reply,
    open: impl FnOnce(&mut dyn Reply, usize),
) -> Result<Option<usize>> {
    let limit = node_limit(ctx);
    let Some(mut edit) = ctx.edit::<List>(key)? else { return Ok(None) };
    let list = &mut *edit;
    let count = count.min(list.len());
    open(out, count);
    list.iter_at(end).take(count).for_each(|element| out.bulk(&element.text()));
    list.discard(end, count, limit);
    edit.commit_if(count > 0, pop_event(end));
    Ok(Some(count))
}

/// Moves one element, and returns it. The push comes first: it is the half that can fail, and a
/// list of one element that is rotated then keeps its key and its expiry.
fn transfer(
    ctx: &mut Ctx,
    source: &[u8],
    destination: &[u8],
    (from, to): (End, End),
) -> Result<Option<Vec<u8>>> {
    let element = ctx.get::<List>(source)?.and_then(|list| list.iter_at(from).next());
    let Some(value) = element.map(|element| element.to_vec()) else { return Ok(None) };
    push_all(ctx, destination, to, &[&value])?;
    let limit = node_limit(ctx);
    let mut list = ctx.edit::<List>(source)?.expect("the source was just read");
    list.discard(from, 1, limit);
    list.commit(pop_event(from));
    Ok(Some(value))
}

/// For commands of the form `name source destination … timeout`.
fn transfer_or_wait(
    ctx: &mut Ctx,
    args: Args,
    out: &mut dyn Reply,
    ends: (End, End),
    journaled: Args,
) -> Result {
    let timeout_ms = args::timeout_from_secs(ctx, args[args.len() - 1])?;
    if let Some(value) = transfer(ctx, args[1], args[2], ends)? {
        ctx.journal_as(journaled);
        out.bulk(&value);
    } else if !ctx.block(Wait::new(args, &args[1..2], Type::List, timeout_ms)) {
        out.null();
    }
    Ok(())
}

fn open_keyed_reply(out: &mut dyn Reply, key: &[u8]) {
    out.array(2);
    out.bulk(key);
}

fn parse_end(arg: &[u8]) -> Result<End> {
    match &*Keyword::of(arg) {
        b"LEFT" => Ok(End::Left),
        b"RIGHT" => Ok(End::Right),
        _ => Err(Error::SYNTAX),
    }
}

fn pop_command(end: End) -> &'static [u8] {
    if end == End::Left { b"LPOP" } else { b"RPOP" }
}

fn pop_event(end: End) -> Event {
    Event::list(if end == End::Left { "lpop" } else { "rpop" })
}
