//! Reading, counting and removing a run of members, chosen by index, by score or by name.
//!
//! The journal gets a run by its indexes: servers differ in which bounds they take, and in what a
//! range of names means where the scores are not all the same.

use std::ops::Range;

use either::Either;

use super::{GROWS, READS, SHRINKS, collect, limits, store, write_members};
use crate::engine::kit::*;
use crate::protocol::number::{is_hexadecimal, parse_f64};
use crate::structures::listpack::Text;
use crate::value::zset::SortedSet;

const BAD_SCORE_BOUND: Error = Error::fixed("ERR min or max is not a float");
const BAD_NAME_BOUND: Error = Error::fixed("ERR min or max not valid string range item");
const LIMIT_BY_INDEX: Error = Error::fixed(
    "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
);
const SCORES_BY_NAME: Error =
    Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX");

#[rustfmt::skip]
pub fn commands() -> Vec<Spec> {
    use By::{Index, Name, Score};
    use Direction::{Down, Up};
    vec![
        Spec::new("zrange", |c, a, o| read(c, a, o, None, None)).arity(-4).flags(READS).key(1, Access::READ)
            .doc("1.2.0", "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]", "Reads a run of members, chosen by index, score or name."),
        Spec::new("zrevrange", |c, a, o| read(c, a, o, Some(Index), Some(Down))).arity(-4).flags(READS).key(1, Access::READ)
            .doc("1.2.0", "key start stop [WITHSCORES]", "Reads the members between two indexes, highest first."),
        Spec::new("zrangebyscore", |c, a, o| read(c, a, o, Some(Score), Some(Up))).arity(-4).flags(READS).key(1, Access::READ)
            .doc("1.0.5", "key min max [WITHSCORES] [LIMIT offset count]", "Reads the members between two scores."),
        Spec::new("zrevrangebyscore", |c, a, o| read(c, a, o, Some(Score), Some(Down))).arity(-4).flags(READS).key(1, Access::READ)
            .doc("2.2.0", "key max min [WITHSCORES] [LIMIT offset count]", "Reads the members between two scores, highest first."),
        Spec::new("zrangebylex", |c, a, o| read(c, a, o, Some(Name), Some(Up))).arity(-4).flags(READS).key(1, Access::READ)
            .doc("2.8.9", "key min max [LIMIT offset count]", "Reads the members between two names."),
        Spec::new("zrevrangebylex", |c, a, o| read(c, a, o, Some(Name), Some(Down))).arity(-4).flags(READS).key(1, Access::READ)
            .doc("2.8.9", "key max min [LIMIT offset count]", "Reads the members between two names, last first."),
        Spec::new("zrangestore", zrangestore).arity(-5).flags(GROWS).key(1, Access::OVERWRITE).key(2, Access::READ)
            .doc("6.2.0", "destination source start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count]", "Copies a run of members to another key."),
        Spec::new("zcount", |c, a, o| count(c, a, o, Score)).arity(4).flags(READS | Flags::FAST).key(1, Access::READ)
            .doc("2.0.0", "key min max", "Counts the members between two scores."),
        Spec::new("zlexcount", |c, a, o| count(c, a, o, Name)).arity(4).flags(READS | Flags::FAST).key(1, Access::READ)
            .doc("2.8.9", "key min max", "Counts the members between two names."),
        Spec::new("zremrangebyrank", |c, a, o| remove(c, a, o, Index)).arity(4).flags(SHRINKS).key(1, Access::TRIM)
            .doc("2.0.0", "key start stop", "Removes the members between two indexes."),
        Spec::new("zremrangebyscore", |c, a, o| remove(c, a, o, Score)).arity(4).flags(SHRINKS).key(1, Access::TRIM)
            .doc("1.2.0", "key min max", "Removes the members between two scores."),
        Spec::new("zremrangebylex", |c, a, o| remove(c, a, o, Name)).arity(4).flags(SHRINKS).key(1, Access::TRIM)
            .doc("2.8.9", "key min max", "Removes the members between two names."),
    ]
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Index,
    Score,
    Name,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Up,
    Down,
}

impl Direction {
    /// The ranks of `part`, which counts through `ranks` in this direction and is cut to fit.
    pub fn select(self, ranks: Range<usize>, part: Range<usize>) -> Range<usize> {
        let (skipped, end) = (part.start.min(ranks.len()), part.end.min(ranks.len()));
        match self {
            Self::Up => ranks.start + skipped..ranks.start + end,
            Self::Down => ranks.end - end..ranks.end - skipped,
        }
    }

    /// The members with the given ranks, in this direction.
    pub fn walk(
        self,
        set: &SortedSet,
        ranks: Range<usize>,
    ) -> impl Iterator<Item = (Text<'_>, f64)> {
        let members = set.range(ranks).map(|(member, score)| (member.text(), score));
        match self {
            Self::Up => Either::Left(members),
            Self::Down => Either::Right(members.rev()),
        }
    }
}

/// A place between two members. Either end of a range is one, be it inclusive or exclusive.
#[derive(Clone, Copy)]
enum Cut<'a> {
    Start,
    End,
    BeforeScore(f64),
    AfterScore(f64),
    BeforeName(&'a [u8]),
    AfterName(&'a [u8]),
}

impl<'a> Cut<'a> {
    /// `is_upper` tells which end of a range `arg` is.
    fn parse(by: By, arg: &'a [u8], is_upper: bool) -> Result<Self> {
        let is_after = is_upper != arg.starts_with(b"(");
        if by == By::Score {
            let score =
                score_bound(arg.strip_prefix(b"(").unwrap_or(arg)).ok_or(BAD_SCORE_BOUND)?;
            return Ok(if is_after { Self::AfterScore(score) } else { Self::BeforeScore(score) });
        }
        match arg {
            b"-" => Ok(Self::Start),
            b"+" => Ok(Self::End),
            [b'(' | b'[', name @ ..] if is_after => Ok(Self::AfterName(name)),
            [b'(' | b'[', name @ ..] => Ok(Self::BeforeName(name)),
            _ => Err(BAD_NAME_BOUND),
        }
    }

    /// How many members come before the cut.
    fn rank(self, set: &SortedSet) -> usize {
        match self {
            Self::Start => 0,
            Self::End => set.len(),
            Self::BeforeScore(bound) => set.partition_by_score(|score| score < bound),
            Self::AfterScore(bound) => set.partition_by_score(|score| score <= bound),
            Self::BeforeName(bound) => set.partition_by_name(|name| name < bound),
            Self::AfterName(bound) => set.partition_by_name(|name| name <= bound),
        }
    }
}

/// Redis is laxer with a bound than with a score: it may be empty, indented or too large.
fn score_bound(text: &[u8]) -> Option<f64> {
    match text.trim_ascii_start() {
        _ if text.is_empty() => Some(0.0),
        text if is_hexadecimal(text) => parse_f64(text),
        text => str::from_utf8(text).ok()?.parse().ok().filter(|bound: &f64| !bound.is_nan()),
    }
}

#[derive(Clone, Copy)]
enum Bounds<'a> {
    Indexes { start: i64, stop: i64 },
    Between { lower: Cut<'a>, upper: Cut<'a> },
}

/// A run of members, and the direction in which to read it.
struct Selection<'a> {
    bounds: Bounds<'a>,
    direction: Direction,
    /// The part of the run that is wanted, counted in that direction.
    part: Range<usize>,
}

impl<'a> Selection<'a> {
    fn new(by: By, direction: Direction, from: &'a [u8], to: &'a [u8]) -> Result<Self> {
        let bounds = if by == By::Index {
            Bounds::Indexes { start: args::integer(from)?, stop: args::integer(to)? }
        } else {
            let (min, max) = if direction == Direction::Up { (from, to) } else { (to, from) };
            Bounds::Between {
                lower: Cut::parse(by, min, false)?,
                upper: Cut::parse(by, max, true)?,
            }
        };
        Ok(Self { bounds, direction, part: 0..usize::MAX })
    }

    /// Reads `from to [options]`, and also tells whether WITHSCORES was among the options.
    /// A command whose name settles `by` or `direction` does not take them as options.
    fn parse(
        args: Args<'a>,
        mut by: Option<By>,
        mut direction: Option<Direction>,
        allows_scores: bool,
    ) -> Result<(Self, bool)> {
        let (mut options, mut with_scores) = (Options::new(&args[2..]), false);
        let (mut offset, mut count) = (0, -1);
        while let Some(keyword) = options.keyword() {
            match &*keyword {
                b"WITHSCORES" if allows_scores => with_scores = true,
                b"LIMIT" if options.rest().len() >= 2 => {
                    (offset, count) = (options.integer()?, options.integer()?);
                }
                b"REV" if direction.is_none() => direction = Some(Direction::Down),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::SYNTAX),
            }
        }
        // A negative offset selects nothing, and a negative count everything.
        let [offset, len] = [offset, count].map(|n| usize::try_from(n).unwrap_or(usize::MAX));
        let by = by.unwrap_or(By::Index);
        let part = match by {
            By::Index if count != -1 => return Err(LIMIT_BY_INDEX),
            By::Index => 0..usize::MAX,
            By::Name if with_scores => return Err(SCORES_BY_NAME),
            By::Name | By::Score => offset..offset.saturating_add(len),
        };
        let whole = Self::new(by, direction.unwrap_or(Direction::Up), args[0], args[1])?;
        Ok((Self { part, ..whole }, with_scores))
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        match self.bounds {
            Bounds::Indexes { start, stop } => {
                self.direction.select(0..set.len(), args::index_range(start, stop, set.len()))
            }
            Bounds::Between { lower, upper } => {
                let start = lower.rank(set);
                self.direction.select(start..upper.rank(set).max(start), self.part.clone())
            }
        }
    }
}

fn read(
    ctx: &mut Ctx,
    args: Args,
    out: &mut dyn Reply,
    by: Option<By>,
    direction: Option<Direction>,
) -> Result {
    let (selection, with_scores) = Selection::parse(&args[2..], by, direction, true)?;
    match ctx.get::<SortedSet>(args[1])? {
        Some(set) => {
            let ranks = selection.ranks(set);
            write_members(out, ranks.len(), selection.direction.walk(set, ranks), with_scores);
        }
        None => out.array(0),
    }
    Ok(())
}

fn zrangestore(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let ((selection, _), limits) = (Selection::parse(&args[3..], None, None, false)?, limits(ctx));
    let source = ctx.get::<SortedSet>(args[2])?;
    let ranks = source.map_or(0..0, |set| selection.ranks(set));
    let copy = |set| collect(Direction::Up.walk(set, ranks.clone()), limits);
    let result = source.map(copy).unwrap_or_default();
    if ranks.is_empty() {
        out.count(0);
        if ctx.delete(args[1], Event::DEL) {
            ctx.journal_as(&[b"DEL", args[1]]);
        }
        return Ok(());
    }
    store(ctx, args[1], result, "zrangestore", out)?;
    journal_by_index(ctx, &args[..3], ranks);
    Ok(())
}

/// Journals `head`, followed by the first and the last of `ranks`, which is not empty.
fn journal_by_index(ctx: &mut Ctx, head: Args, ranks: Range<usize>) {
    if ctx.is_journaling() {
        let [mut first, mut last] = [itoa::Buffer::new(); 2];
        let ends = [first.format(ranks.start).as_bytes(), last.format(ranks.end - 1).as_bytes()];
        ctx.journal_as(&[head, &ends].concat());
    }
}

fn count(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, by: By) -> Result {
    let selection = Selection::new(by, Direction::Up, args[2], args[3])?;
    out.count(ctx.get::<SortedSet>(args[1])?.map_or(0, |set| selection.ranks(set).len()));
    Ok(())
}

fn remove(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, by: By) -> Result {
    let selection = Selection::new(by, Direction::Up, args[2], args[3])?;
    let (event, mut ranks) = (Event::zset(ctx.command().name), 0..0);
    if let Some(mut set) = ctx.edit::<SortedSet>(args[1])? {
        ranks = selection.ranks(&set);
        if !ranks.is_empty() {
            set.remove_range(ranks.clone());
            set.commit(event);
        }
    }
    out.count(ranks.len());
    if !ranks.is_empty() {
        journal_by_index(ctx, &[b"ZREMRANGEBYRANK", args[1]], ranks);
    }
    Ok(())
}
