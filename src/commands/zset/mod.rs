//! Sorted sets.

mod combine;
mod members;
mod pop;
mod range;

use std::ops::Deref;

pub(super) use self::members::{AddOptions, add};
use crate::engine::kit::*;
use crate::protocol::number::{DoubleText, is_hexadecimal, parse_f64};
use crate::value::Typed;
use crate::value::pairs::PackLimits;
use crate::value::zset::SortedSet;

pub const FAMILY: Family =
    Family { group: "sorted-set", categories: Categories::SORTEDSET, commands };

const READS: Flags = Flags::READONLY;
const SHRINKS: Flags = Flags::WRITE;
const GROWS: Flags = Flags::WRITE.union(Flags::DENYOOM);

fn commands() -> Vec<Spec> {
    [members::commands(), range::commands(), pop::commands(), combine::commands()].concat()
}

#[inline]
pub(super) fn limits(ctx: &Ctx) -> PackLimits {
    ctx.config().zset_limits()
}

pub(super) fn collect(
    members: impl IntoIterator<Item = (impl Deref<Target = [u8]>, f64)>,
    limits: PackLimits,
) -> SortedSet {
    let mut set = SortedSet::default();
    for (member, score) in members {
        set.insert(&member, score, limits);
    }
    set
}

/// Stores a command's result, and replies with its size.
pub(super) fn store(
    ctx: &mut Ctx,
    key: &[u8],
    set: SortedSet,
    event: &'static str,
    out: &mut dyn Reply,
) -> Result {
    out.count(set.len());
    ctx.store(key, set.into_value(), Event::zset(event));
    Ok(())
}

/// Has the journal get the floats at these positions in decimal, which Valkey insists on.
#[inline]
pub(super) fn journal_in_decimal(
    ctx: &mut Ctx,
    args: Args,
    floats: impl Iterator<Item = usize> + Clone,
) {
    if ctx.is_journaling() && floats.clone().any(|at| is_hexadecimal(args[at])) {
        let mut words: Vec<_> = args.iter().map(|word| word.to_vec()).collect();
        for (at, float) in floats.filter_map(|at| Some((at, parse_f64(args[at])?))) {
            words[at] = DoubleText::new(float).as_bytes().to_vec();
        }
        ctx.journal_as(&words);
    }
}

/// Replies with `len` members, and with their scores if asked.
fn write_members(
    out: &mut dyn Reply,
    len: usize,
    members: impl Iterator<Item = (impl Deref<Target = [u8]>, f64)>,
    with_scores: bool,
) {
    if with_scores {
        out.pairs(len);
        for (member, score) in members {
            out.pair();
            write_scored(out, &member, score);
        }
    } else {
        out.array(len);
        members.for_each(|(member, _)| out.bulk(&member));
    }
}

fn write_scored(out: &mut dyn Reply, member: &[u8], score: f64) {
    out.bulk(member);
    out.double(score);
}
