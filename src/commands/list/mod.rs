//! Lists. The commands that take elements off an end, and may wait for one, are in [`pop`].

mod pop;

use crate::engine::kit::*;
use crate::structures::listpack::Element;
use crate::value::list::{End, List, NodeLimit};

pub const FAMILY: Family = Family { group: "list", categories: Categories::LIST, commands };

const RANK_ZERO: Error = Error::fixed(
    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
     or use negative to start from the end of the list",
);
const COUNT_NEGATIVE: Error = Error::fixed("ERR COUNT can't be negative");
const MAXLEN_NEGATIVE: Error = Error::fixed("ERR MAXLEN can't be negative");

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let (read, write, grow) = (Flags::READONLY, Flags::WRITE, Flags::WRITE | Flags::DENYOOM);
    let (fast, blocking) = (Flags::FAST, Flags::BLOCKING);
    let all_but_timeout = Search::Range { first: 1, last: -2, step: 1 };
    vec![
        Spec::new("lpush", |ctx, args, out| push(ctx, args, out, End::Left)).arity(-3).flags(grow | fast).key(1, Access::ADD)
            .doc("1.0.0", "key element [element ...]", "Adds elements at the head of a list."),
        Spec::new("rpush", |ctx, args, out| push(ctx, args, out, End::Right)).arity(-3).flags(grow | fast).key(1, Access::ADD)
            .doc("1.0.0", "key element [element ...]", "Adds elements at the tail of a list."),
        Spec::new("lpushx", |ctx, args, out| pushx(ctx, args, out, End::Left)).arity(-3).flags(grow | fast).key(1, Access::ADD)
            .doc("2.2.0", "key element [element ...]", "Adds elements at the head of a list that already exists."),
        Spec::new("rpushx", |ctx, args, out| pushx(ctx, args, out, End::Right)).arity(-3).flags(grow | fast).key(1, Access::ADD)
            .doc("2.2.0", "key element [element ...]", "Adds elements at the tail of a list that already exists."),
        Spec::new("linsert", linsert).arity(5).flags(grow).key(1, Access::ADD)
            .doc("2.2.0", "key <BEFORE | AFTER> pivot element", "Puts an element beside the first occurrence of another."),
        Spec::new("lset", lset).arity(4).flags(grow).key(1, Access::CHANGE)
            .doc("1.0.0", "key index element", "Replaces the element at an index."),
        Spec::new("lrem", lrem).arity(4).flags(write).key(1, Access::TRIM)
            .doc("1.0.0", "key count element", "Removes occurrences of an element, counting from either end."),
        Spec::new("ltrim", ltrim).arity(4).flags(write).key(1, Access::TRIM)
            .doc("1.0.0", "key start stop", "Keeps only a range of a list."),
        Spec::new("llen", llen).arity(2).flags(read | fast).key(1, Access::INSPECT)
            .doc("1.0.0", "key", "Counts a list's elements."),
        Spec::new("lindex", lindex).arity(3).flags(read).key(1, Access::READ)
            .doc("1.0.0", "key index", "Reads the element at an index."),
        Spec::new("lrange", lrange).arity(4).flags(read).key(1, Access::READ)
            .doc("1.0.0", "key start stop", "Reads a range of a list."),
        Spec::new("lpos", lpos).arity(-3).flags(read).key(1, Access::READ)
            .doc("6.0.6", "key element [RANK rank] [COUNT num-matches] [MAXLEN len]", "Finds the indexes at which an element occurs."),
        Spec::new("lpop", |ctx, args, out| pop::pop(ctx, args, out, End::Left)).arity(-2).flags(write | fast).key(1, Access::POP)
            .doc("1.0.0", "key [count]", "Takes elements off the head of a list."),
        Spec::new("rpop", |ctx, args, out| pop::pop(ctx, args, out, End::Right)).arity(-2).flags(write | fast).key(1, Access::POP)
            .doc("1.0.0", "key [count]", "Takes elements off the tail of a list."),
        Spec::new("blpop", |ctx, args, out| pop::bpop(ctx, args, out, End::Left)).arity(-3).flags(write | blocking).keys(all_but_timeout, Access::POP)
            .doc("2.0.0", "key [key ...] timeout", "Takes the head of the first list that has one, waiting if none has."),
        Spec::new("brpop", |ctx, args, out| pop::bpop(ctx, args, out, End::Right)).arity(-3).flags(write | blocking).keys(all_but_timeout, Access::POP)
            .doc("2.0.0", "key [key ...] timeout", "Takes the tail of the first list that has one, waiting if none has."),
        Spec::new("lmpop", pop::lmpop).arity(-4).flags(write).keys(Search::counted(1), Access::POP)
            .doc("7.0.0", "numkeys key [key ...] <LEFT | RIGHT> [COUNT count]", "Takes elements off the first list that has any."),
        Spec::new("blmpop", pop::blmpop).arity(-5).flags(write | blocking).keys(Search::counted(2), Access::POP)
            .doc("7.0.0", "timeout numkeys key [key ...] <LEFT | RIGHT> [COUNT count]", "Takes elements off the first list that has any, waiting if none has."),
        Spec::new("lmove", pop::lmove).arity(5).flags(grow).key(1, Access::POP).key(2, Access::ADD)
            .doc("6.2.0", "source destination <LEFT | RIGHT> <LEFT | RIGHT>", "Moves an element from an end of one list to an end of another."),
        Spec::new("blmove", pop::blmove).arity(6).flags(grow | blocking).key(1, Access::POP).key(2, Access::ADD)
            .doc("6.2.0", "source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout", "Moves an element between lists, waiting for one if need be."),
        Spec::new("rpoplpush", pop::rpoplpush).arity(3).flags(grow).key(1, Access::POP).key(2, Access::ADD)
            .doc("1.2.0", "source destination", "Moves the tail of one list to the head of another."),
        Spec::new("brpoplpush", pop::brpoplpush).arity(4).flags(grow | blocking).key(1, Access::POP).key(2, Access::ADD)
            .doc("2.2.0", "source destination timeout", "Moves the tail of one list to the head of another, waiting for one if need be."),
    ]
}

pub(super) fn node_limit(ctx: &Ctx) -> NodeLimit {
    ctx.config().list_limit()
}

fn push(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, end: End) -> Result {
    out.count(push_all(ctx, args[1], end, &args[2..])?);
    Ok(())
}

fn pushx(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, end: End) -> Result {
    let exists = ctx.inspect(args[1]).is_some();
    out.count(if exists { push_all(ctx, args[1], end, &args[2..])? } else { 0 });
    Ok(())
}

/// Returns the list's new length.
fn push_all(ctx: &mut Ctx, key: &[u8], end: End, values: Args) -> Result<usize> {
    let limit = node_limit(ctx);
    let mut edit = ctx.edit_or_create::<List>(key)?;
    let list = &mut *edit;
    values.iter().for_each(|value| list.push(end, value, limit));
    let len = list.len();
    edit.commit(Event::list(if end == End::Left { "lpush" } else { "rpush" }));
    Ok(len)
}

fn linsert(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let side = match &*Keyword::of(args[2]) {
        b"BEFORE" => End::Left,
        b"AFTER" => End::Right,
        _ => return Err(Error::SYNTAX),
    };
    let limit = node_limit(ctx);
    let Some(mut list) = ctx.edit::<List>(args[1])? else {
        out.integer(0);
        return Ok(());
    };
    let has_pivot = list.insert(args[3], side, args[4], limit);
    if has_pivot {
        out.count(list.len())
    } else {
        out.integer(-1)
    }
    list.commit_if(has_pivot, Event::list("linsert"));
    Ok(())
}

fn lset(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (limit, is_replaying) = (node_limit(ctx), ctx.is_replaying());
    let mut list = ctx.edit::<List>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let index = args::integer(args[2])?;
    // Redis 8 and Valkey use only the low 32 bits of the index, and pass the command on as it came.
    let wrapped = || resolve_index((index as i32).into(), &list).filter(|_| is_replaying);
    let index = resolve_index(index, &list).or_else(wrapped).ok_or(Error::INDEX_OUT_OF_RANGE)?;
    list.set(index, args[3], limit);
    list.commit(Event::list("lset"));
    out.ok();
    Ok(())
}

fn lrem(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (end, most) = match parse_signed_count(args[2])? {
        (end, 0) => (end, usize::MAX),
        counted => counted,
    };
    let (limit, mut removed) = (node_limit(ctx), 0);
    if let Some(mut list) = ctx.edit::<List>(args[1])? {
        removed = list.remove(args[3], end, most, limit);
        list.commit_if(removed > 0, Event::list("lrem"));
    }
    out.count(removed);
    Ok(())
}

fn ltrim(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (start, stop, limit) = (args::integer(args[2])?, args::integer(args[3])?, node_limit(ctx));
    if let Some(mut list) = ctx.edit::<List>(args[1])? {
        let len = list.len();
        let kept = args::index_range(start, stop, len);
        list.discard(End::Right, len - kept.end, limit);
        list.discard(End::Left, kept.start, limit);
        list.commit(Event::list("ltrim"));
    }
    out.ok();
    Ok(())
}

fn llen(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    out.count(ctx.get::<List>(args[1])?.map_or(0, List::len));
    Ok(())
}

fn lindex(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let element = match ctx.get::<List>(args[1])? {
        Some(list) => resolve_index(args::integer(args[2])?, list)
            .and_then(|index| list.iter_from(index).next()),
        None => None,
    };
    out.bulk_or_null(element.map(Element::text).as_deref());
    Ok(())
}

fn lrange(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (start, stop) = (args::integer(args[2])?, args::integer(args[3])?);
    let Some(list) = ctx.get::<List>(args[1])? else {
        out.array(0);
        return Ok(());
    };
    let range = args::index_range(start, stop, list.len());
    out.array(range.len());
    list.iter_from(range.start).take(range.len()).for_each(|element| out.bulk(&element.text()));
    Ok(())
}

fn lpos(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (mut end, mut rank, mut count, mut max_len) = (End::Left, 1, None, 0);
    let mut options = Options::new(&args[3..]);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"RANK" => match parse_signed_count(options.value()?)? {
                (_, 0) => return Err(RANK_ZERO),
                counted => (end, rank) = counted,
            },
            b"COUNT" => count = Some(args::at_least(options.value()?, 0, COUNT_NEGATIVE)?),
            b"MAXLEN" => max_len = args::at_least(options.value()?, 0, MAXLEN_NEGATIVE)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let unless_zero = |limit| if limit == 0 { usize::MAX } else { limit };
    let wanted = Element::new(args[2]);
    let found: Vec<usize> = ctx.get::<List>(args[1])?.map_or_else(Vec::new, |list| {
        let searched = list.iter_at(end).take(unless_zero(max_len)).enumerate();
        let matches = searched.filter(|&(_, element)| element == wanted).skip(rank - 1);
        let index = |(steps, _)| if end == End::Left { steps } else { list.len() - 1 - steps };
        matches.take(count.map_or(1, unless_zero)).map(index).collect()
    });
    match count {
        Some(_) => out.array(found.len()),
        None if found.is_empty() => out.null(),
        None => {}
    }
    found.into_iter().for_each(|index| out.count(index));
    Ok(())
}

/// An index that counts from the tail if it is negative. `None` if it lies outside the list.
fn resolve_index(index: i64, list: &List) -> Option<usize> {
    let base = if index < 0 { list.len() } else { 0 };
    base.checked_add_signed(index as isize).filter(|&index| index < list.len())
}

/// A number whose sign says which end it counts from.
fn parse_signed_count(arg: &[u8]) -> Result<(End, usize)> {
    let count = args::integer_in(arg, -i64::MAX..=i64::MAX)?;
    Ok((if count < 0 { End::Right } else { End::Left }, count.unsigned_abs() as usize))
}
