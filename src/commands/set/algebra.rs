//! Intersections, unions and differences. A missing key counts as an empty set.

use super::{limits, write_set};
use crate::engine::kit::*;
use crate::structures::listpack::Element;
use crate::value::Value;
use crate::value::set::{Set, SetLimits};

const NO_KEYS: Error = Error::fixed("ERR numkeys should be greater than 0");
const TOO_FEW_KEYS: Error = Error::fixed("ERR Number of keys can't be greater than number of args");
const LIMIT_NEGATIVE: Error = Error::fixed("ERR LIMIT can't be negative");

type Operation = for<'a> fn(Vec<Option<&'a Set>>, SetLimits) -> Combined<'a>;

/// A result, in whichever form the operation arrived at it.
pub enum Combined<'a> {
    Picked(Vec<Element<'a>>),
    Built(Set),
}

pub fn reply(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, operation: Operation) -> Result {
    let limits = limits(ctx);
    match operation(ctx.get_all::<Set>(&args[1..])?, limits) {
        Combined::Picked(members) => write_set(out, members.len(), members.into_iter()),
        Combined::Built(set) => write_set(out, set.len(), set.iter()),
    }
    Ok(())
}

pub fn store(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, operation: Operation) -> Result {
    let limits = limits(ctx);
    let set = match operation(ctx.get_all::<Set>(&args[2..])?, limits) {
        Combined::Picked(members) => build(members, limits),
        Combined::Built(set) => set,
    };
    out.count(set.len());
    ctx.store(args[1], Value::Set(set), Event::set(ctx.command().name));
    Ok(())
}

pub fn sintercard(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let key_count = args::at_least(args[1], 1, NO_KEYS)?;
    let (keys, rest) = args[2..].split_at_checked(key_count).ok_or(TOO_FEW_KEYS)?;
    let (mut options, mut limit) = (Options::new(rest), 0);
    while options.accept("LIMIT") {
        limit = args::at_least(options.value()?, 0, LIMIT_NEGATIVE)?;
    }
    options.finish()?;
    let common = common_members(ctx.get_all::<Set>(keys)?);
    out.count(common.take(if limit == 0 { usize::MAX } else { limit }).count());
    Ok(())
}

pub fn intersection(sets: Vec<Option<&Set>>, _: SetLimits) -> Combined<'_> {
    Combined::Picked(common_members(sets).collect())
}

pub fn union(sets: Vec<Option<&Set>>, limits: SetLimits) -> Combined<'_> {
    Combined::Built(build(sets.into_iter().flatten().flat_map(Set::iter), limits))
}

/// Either looks each of the first set's members up in the others, or strikes the others' members
/// off a copy of the first: whichever is less work.
pub fn difference(sets: Vec<Option<&Set>>, limits: SetLimits) -> Combined<'_> {
    let Some(first) = sets[0] else { return Combined::Picked(Vec::new()) };
    let others = || sets[1..].iter().flatten();
    // A lookup is taken to cost half as much as an insertion or a removal.
    let lookups = first.len().saturating_mul(others().count());
    if lookups / 2 <= first.len() + others().map(|other| other.len()).sum::<usize>() {
        let is_only_in_first = |&member: &Element| !others().any(|other| other.contains(member));
        return Combined::Picked(first.iter().filter(is_only_in_first).collect());
    }
    let mut rest = build(first.iter(), limits);
    for member in others().flat_map(|other| other.iter()) {
        rest.remove(&member.text());
    }
    Combined::Built(rest)
}

/// Walks the smallest set, and asks the others from the smallest up, which refuses soonest.
fn common_members(sets: Vec<Option<&Set>>) -> impl Iterator<Item = Element<'_>> {
    let mut sets: Vec<&Set> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let candidates = sets.first().copied().into_iter().flat_map(Set::iter);
    candidates.filter(move |&member| sets[1..].iter().all(|set| set.contains(member)))
}

fn build<'a>(members: impl IntoIterator<Item = Element<'a>>, limits: SetLimits) -> Set {
    let mut set = Set::default();
    for member in members {
        set.insert(&member.text(), limits);
    }
    set
}
