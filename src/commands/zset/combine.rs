//! Unions, intersections and differences. A plain set takes part with every score at one.

use std::borrow::Cow;

use either::Either;
use hashbrown::HashMap;

use super::{GROWS, READS, collect, journal_in_decimal, limits, store, write_members};
use crate::engine::kit::*;
use crate::keyspace::Entry;
use crate::protocol::number::parse_f64;
use crate::structures::listpack::Element;
use crate::value::Typed;
use crate::value::set::Set;
use crate::value::zset::{Scored, SortedSet};

const BAD_WEIGHT: Error = Error::fixed("ERR weight value is not a float");
const BAD_LIMIT: Error = Error::fixed("ERR LIMIT can't be negative");

#[rustfmt::skip]
pub fn commands() -> Vec<Spec> {
    use Operation::{Difference, Intersection, Union};
    let reader = |spec: Spec| spec.arity(-3).flags(READS).keys(Search::counted(1), Access::READ);
    let writer = |spec: Spec| spec.arity(-4).flags(GROWS).key(1, Access::OVERWRITE).keys(Search::counted(2), Access::READ);
    vec![
        reader(Spec::new("zunion", |c, a, o| read(c, a, o, Union)))
            .doc("6.2.0", "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM | MIN | MAX] [WITHSCORES]", "Reads the members that are in any of the sorted sets."),
        reader(Spec::new("zinter", |c, a, o| read(c, a, o, Intersection)))
            .doc("6.2.0", "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM | MIN | MAX] [WITHSCORES]", "Reads the members that are in all of the sorted sets."),
        reader(Spec::new("zdiff", |c, a, o| read(c, a, o, Difference)))
            .doc("6.2.0", "numkeys key [key ...] [WITHSCORES]", "Reads the members that are only in the first sorted set."),
        reader(Spec::new("zintercard", zintercard))
            .doc("7.0.0", "numkeys key [key ...] [LIMIT limit]", "Counts the members that are in all of the sorted sets."),
        writer(Spec::new("zunionstore", |c, a, o| write(c, a, o, Union)))
            .doc("2.0.0", "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM | MIN | MAX]", "Stores the members that are in any of the sorted sets."),
        writer(Spec::new("zinterstore", |c, a, o| write(c, a, o, Intersection)))
            .doc("2.0.0", "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM | MIN | MAX]", "Stores the members that are in all of the sorted sets."),
        writer(Spec::new("zdiffstore", |c, a, o| write(c, a, o, Difference)))
            .doc("6.2.0", "destination numkeys key [key ...]", "Stores the members that are only in the first sorted set."),
    ]
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// Merges two scores of one member.
type Aggregate = fn(f64, f64) -> f64;

const SUM: Aggregate = |left, right| or_zero(left + right);

/// Infinities that cancel out, or that are weighted by zero, count as zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Missing,
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

impl<'a> Source<'a> {
    fn of(entry: Option<&'a Entry>) -> Result<Self> {
        let Some(entry) = entry else { return Ok(Self::Missing) };
        let sorted = SortedSet::from_view(entry.view()).map(Self::Sorted);
        sorted.or_else(|| Set::from_view(entry.view()).map(Self::Plain)).ok_or(Error::WRONG_TYPE)
    }

    fn len(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Plain(set) => set.len(),
            Self::Sorted(set) => set.len(),
        }
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Missing => None,
            Self::Plain(set) => set.contains(member).then_some(1.0),
            Self::Sorted(set) => set.score(member),
        }
    }

    fn members(self) -> impl Iterator<Item = Member<'a>> {
        let members = match self {
            Self::Missing => None,
            Self::Plain(set) => Some(Either::Left(set.iter().map(|member| (member, 1.0)))),
            Self::Sorted(set) => Some(Either::Right(set.iter())),
        };
        members.into_iter().flatten().map(|(member, score): Scored| match member {
            Element::Bytes(bytes) => (bytes.into(), score),
            Element::Int(_) => (member.to_vec().into(), score),
        })
    }
}

type Member<'a> = (Cow<'a, [u8]>, f64);

#[derive(Clone, Copy)]
struct Input<'a> {
    source: Source<'a>,
    weight: f64,
}

fn read(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, operation: Operation) -> Result {
    let (mut inputs, options) = inputs(ctx, &args[1..])?;
    let (aggregate, with_scores) = read_options(options, operation, &mut inputs, true)?;
    let members = combine(operation, inputs, aggregate);
    write_members(out, members.len(), members.into_iter(), with_scores);
    Ok(())
}

fn write(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, operation: Operation) -> Result {
    let (limits, event) = (limits(ctx), ctx.command().name);
    let (mut inputs, options) = inputs(ctx, &args[2..])?;
    let first_option = args.len() - options.rest().len();
    let (aggregate, _) = read_options(options, operation, &mut inputs, false)?;
    let result = collect(combine(operation, inputs, aggregate), limits);
    store(ctx, args[1], result, event, out)?;
    journal_in_decimal(ctx, args, first_option..args.len());
    Ok(())
}

fn zintercard(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (mut inputs, mut options) = inputs(ctx, &args[1..])?;
    let mut limit = 0;
    while options.accept("LIMIT") {
        limit = args::at_least(options.value()?, 0, BAD_LIMIT)?;
    }
    options.finish()?;
    let limit = if limit == 0 { usize::MAX } else { limit };
    out.count(intersection(&mut inputs, SUM).take(limit).count());
    Ok(())
}

/// Looks up `numkeys key [key ...]`, which gives at least one input, and returns what follows.
fn inputs<'c, 'a>(ctx: &'c mut Ctx, args: Args<'a>) -> Result<(Vec<Input<'c>>, Options<'a>)> {
    let Ok(count @ 1..) = usize::try_from(args::integer(args[0])?) else {
        let name = ctx.command().name;
        return Err(Error::other(format_args!(
            "at least 1 input key is needed for '{name}' command"
        )));
    };
    let (keys, rest) = args[1..].split_at_checked(count).ok_or(Error::SYNTAX)?;
    keys.iter().try_for_each(|key| Source::of(ctx.entry(key)).map(drop))?;
    let ctx = &*ctx;
    let inputs =
        keys.iter().map(|key| Ok(Input { source: Source::of(ctx.peek(key))?, weight: 1.0 }));
    Ok((inputs.collect::<Result<_>>()?, Options::new(rest)))
}

/// Sets the inputs' weights. Returns the aggregate, and whether WITHSCORES was given.
fn read_options(
    mut options: Options,
    operation: Operation,
    inputs: &mut [Input],
    allows_scores: bool,
) -> Result<(Aggregate, bool)> {
    let (mut aggregate, mut with_scores) = (SUM, false);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"WITHSCORES" if allows_scores => with_scores = true,
            _ if operation == Operation::Difference => return Err(Error::SYNTAX),
            b"WEIGHTS" if options.rest().len() >= inputs.len() => {
                for input in &mut *inputs {
                    input.weight = parse_f64(options.value()?).ok_or(BAD_WEIGHT)?;
                }
            }
            b"AGGREGATE" => {
                aggregate = match &*Keyword::of(options.value()?) {
                    b"SUM" => SUM,
                    b"MIN" => |kept, next| if next < kept { next } else { kept },
                    b"MAX" => |kept, next| if next > kept { next } else { kept },
                    _ => return Err(Error::SYNTAX),
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok((aggregate, with_scores))
}

/// The resulting members, in order.
fn combine(operation: Operation, mut inputs: Vec<Input>, aggregate: Aggregate) -> Vec<Member> {
    let mut members: Vec<_> = match operation {
        Operation::Union => union(&mut inputs, aggregate),
        Operation::Intersection => intersection(&mut inputs, aggregate).collect(),
        Operation::Difference => difference(&inputs),
    };
    members.sort_unstable_by(|(left, left_score), (right, right_score)| {
        (left_score, left).partial_cmp(&(right_score, right)).expect("a score is never NaN")
    });
    members
}

fn union<'a>(inputs: &mut [Input<'a>], aggregate: Aggregate) -> Vec<Member<'a>> {
    // Redis adds scores up from the smallest input to the largest, and rounding depends on that.
    inputs.sort_by_key(|input| input.source.len());
    let mut scores = HashMap::with_capacity(inputs.last().map_or(0, |input| input.source.len()));
    for input in inputs {
        for (member, score) in input.source.members() {
            let score = or_zero(score * input.weight);
            scores
                .entry(member)
                .and_modify(|kept| *kept = aggregate(*kept, score))
                .or_insert(score);
        }
    }
    scores.into_iter().collect()
}

fn intersection<'a>(
    inputs: &mut [Input<'a>],
    aggregate: Aggregate,
) -> impl Iterator<Item = Member<'a>> {
    inputs.sort_by_key(|input| input.source.len());
    let (smallest, others) = (inputs[0], &inputs[1..]);
    smallest.source.members().filter_map(move |(member, score)| {
        let score = others.iter().try_fold(or_zero(score * smallest.weight), |kept, other| {
            Some(aggregate(kept, other.source.score(&member)? * other.weight))
        })?;
        Some((member, score))
    })
}

fn difference<'a>(inputs: &[Input<'a>]) -> Vec<Member<'a>> {
    let first = inputs[0].source;
    // Probing every input for every member would be quadratic when there are many small inputs,
    // so those are walked instead. Each input then costs the lesser of the two sizes.
    let (small, large): (Vec<_>, Vec<_>) =
        inputs[1..].iter().map(|input| input.source).partition(|other| other.len() < first.len());
    let excluded: HashMap<_, _> = small.into_iter().flat_map(Source::members).collect();
    let is_kept = |(member, _): &Member| {
        !excluded.contains_key(&**member) && large.iter().all(|other| other.score(member).is_none())
    };
    first.members().filter(is_kept).collect()
}
