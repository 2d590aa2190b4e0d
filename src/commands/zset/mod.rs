//! Sorted sets.

mod combine;
mod members;
mod pop;
mod range;

use std::ops::Deref;

pub(super) use self::members::{AddOptions, add};
use crate::engine::kit::*;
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
