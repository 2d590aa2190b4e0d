//! Taking members off either end of a sorted set, waiting for them if need be.
//!
//! Whatever the command, the journal gets a ZPOPMIN or ZPOPMAX of the one key that was chosen.

use super::range::Direction;
use super::{SHRINKS, write_members, write_scored};
use crate::commands::multi_pop::MultiPop;
use crate::engine::Wait;
use crate::engine::kit::*;
use crate::structures::listpack::Text;
use crate::value::Type;
use crate::value::zset::SortedSet;

#[rustfmt::skip]
pub fn commands() -> Vec<Spec> {
    use Direction::{Down, Up};
    const WAITS: Flags = SHRINKS.union(Flags::BLOCKING);
    const ALL_BUT_TIMEOUT: Search = Search::Range { first: 1, last: -2, step: 1 };
    vec![
        Spec::new("zpopmin", |c, a, o| zpop(c, a, o, Up)).arity(-2).flags(SHRINKS | Flags::FAST).key(1, Access::POP)
            .doc("5.0.0", "key [count]", "Takes the members with the lowest scores."),
        Spec::new("zpopmax", |c, a, o| zpop(c, a, o, Down)).arity(-2).flags(SHRINKS | Flags::FAST).key(1, Access::POP)
            .doc("5.0.0", "key [count]", "Takes the members with the highest scores."),
        Spec::new("bzpopmin", |c, a, o| bzpop(c, a, o, Up)).arity(-3).flags(WAITS | Flags::FAST).keys(ALL_BUT_TIMEOUT, Access::POP)
            .doc("5.0.0", "key [key ...] timeout", "Takes the lowest member of the first sorted set that has one, waiting if none does."),
        Spec::new("bzpopmax", |c, a, o| bzpop(c, a, o, Down)).arity(-3).flags(WAITS | Flags::FAST).keys(ALL_BUT_TIMEOUT, Access::POP)
            .doc("5.0.0", "key [key ...] timeout", "Takes the highest member of the first sorted set that has one, waiting if none does."),
        Spec::new("zmpop", zmpop).arity(-4).flags(SHRINKS).keys(Search::counted(1), Access::POP)
            .doc("7.0.0", "numkeys key [key ...] <MIN | MAX> [COUNT count]", "Takes members from the first sorted set that has any."),
        Spec::new("bzmpop", bzmpop).arity(-5).flags(WAITS).keys(Search::counted(2), Access::POP)
            .doc("7.0.0", "timeout numkeys key [key ...] <MIN | MAX> [COUNT count]", "Takes members from the first sorted set that has any, waiting if none does."),
    ]
}

/// The shape of a reply.
#[derive(Clone, Copy)]
enum Layout {
    /// `[member, score]`
    One,
    /// Members with scores, as ZRANGE gives them.
    Several,
    /// `[key, member, score]`
    KeyAndOne,
    /// `[key, [[member, score], …]]`
    KeyAndSeveral,
}

fn zpop(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, end: Direction) -> Result {
    let (count, layout) = match args[2..] {
        [] => (1, Layout::One),
        [count] => (args::at_least(count, 0, Error::NOT_POSITIVE)?, Layout::Several),
        _ => return Err(Error::SYNTAX),
    };
    if !pop(ctx, &MultiPop { keys: &args[1..2], end, count }, layout, out)? {
        out.array(0);
    }
    Ok(())
}

fn bzpop(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, end: Direction) -> Result {
    let (keys, timeout) = (&args[1..args.len() - 1], args[args.len() - 1]);
    pop_or_wait(ctx, args, &MultiPop { keys, end, count: 1 }, timeout, Layout::KeyAndOne, out)
}

fn zmpop(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    if !pop(ctx, &MultiPop::parse(&args[1..], parse_end)?, Layout::KeyAndSeveral, out)? {
        out.null_array();
    }
    Ok(())
}

fn bzmpop(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let request = MultiPop::parse(&args[2..], parse_end)?;
    pop_or_wait(ctx, args, &request, args[1], Layout::KeyAndSeveral, out)
}

fn parse_end(word: &[u8]) -> Result<Direction> {
    match &*Keyword::of(word) {
        b"MIN" => Ok(Direction::Up),
        b"MAX" => Ok(Direction::Down),
        _ => Err(Error::SYNTAX),
    }
}

fn pop_or_wait(
    ctx: &mut Ctx,
    args: Args,
    request: &MultiPop<Direction>,
    timeout: &[u8],
    layout: Layout,
    out: &mut dyn Reply,
) -> Result {
    let wait =
        Wait::new(args, request.keys, Type::SortedSet, args::timeout_from_secs(ctx, timeout)?);
    if !pop(ctx, request, layout, out)? && !ctx.block(wait) {
        out.null_array();
    }
    Ok(())
}

/// Pops from the first key that exists. Returns false, without replying, if none does.
fn pop(
    ctx: &mut Ctx,
    request: &MultiPop<Direction>,
    layout: Layout,
    out: &mut dyn Reply,
) -> Result<bool> {
    let (command, event): (&[u8], _) = match request.end {
        Direction::Up => (b"ZPOPMIN", Event::zset("zpopmin")),
        Direction::Down => (b"ZPOPMAX", Event::zset("zpopmax")),
    };
    for &key in request.keys {
        let Some(mut set) = ctx.edit::<SortedSet>(key)? else { continue };
        let ranks = request.end.select(0..set.len(), 0..request.count);
        let count = ranks.len();
        layout.write(out, key, count, request.end.walk(&set, ranks.clone()));
        if count > 0 {
            set.remove_range(ranks);
            set.commit(event);
            ctx.journal_as(&[command, key, itoa::Buffer::new().format(count).as_bytes()]);
        }
        return Ok(true);
    }
    Ok(false)
}

impl Layout {
    fn write<'a>(
        self,
        out: &mut dyn Reply,
        key: &[u8],
        count: usize,
        members: impl Iterator<Item = (Text<'a>, f64)>,
    ) {
        match self {
            Self::Several => return write_members(out, count, members, true),
            Self::One => out.array(2),
            Self::KeyAndOne => {
                out.array(3);
                out.bulk(key);
            }
            Self::KeyAndSeveral => {
                out.array(2);
                out.bulk(key);
                out.array(count);
            }
        }
        for (member, score) in members {
            if let Self::KeyAndSeveral = self {
                out.array(2);
            }
            write_scored(out, &member, score);
        }
    }
}
