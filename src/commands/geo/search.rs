//! GEOSEARCH, and the older GEORADIUS commands that ask the same question in other words.

use super::{position, position_of, unit_m, write_distance, write_position};
use crate::commands::{result, zset};
use crate::engine::Positions;
use crate::engine::kit::*;
use crate::protocol::number::{parse_f64, parse_i64};
use crate::structures::geohash::{Area, Position, Shape};
use crate::structures::listpack::Element;
use crate::value::Typed;
use crate::value::zset::SortedSet;

const NO_SUCH_MEMBER: Error = Error::fixed("ERR could not decode requested zset member");
const NEGATIVE_RADIUS: Error = Error::fixed("ERR radius cannot be negative");
const NEGATIVE_SIDE: Error = Error::fixed("ERR height or width cannot be negative");
const BAD_COUNT: Error = Error::fixed("ERR COUNT must be > 0");
const BAD_VERTEX_COUNT: Error = Error::fixed("ERR invalid number of vertices");
const TOO_FEW_VERTICES: Error =
    Error::fixed("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices");
const ANY_NEEDS_COUNT: Error = Error::fixed("ERR the ANY argument requires COUNT argument");

/// Which options a command takes, beyond those that all of them do.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Dialect {
    #[default]
    Radius,
    RadiusStore,
    Search,
    SearchStore,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Centre {
    Member,
    Coordinates,
    /// The middle of a polygon.
    Centroid,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Nearest,
    Farthest,
}

#[derive(Default)]
struct Query<'a> {
    dialect: Dialect,
    centre_kind: Option<Centre>,
    /// Unknown if it is a member of a key that does not exist.
    centre: Option<Position>,
    shape: Option<Shape>,
    unit_m: f64,
    order: Option<Order>,
    count: Option<usize>,
    takes_any: bool,
    with_distance: bool,
    with_hash: bool,
    with_position: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

struct Hit<'a> {
    member: Element<'a>,
    score: f64,
    /// In the query's unit.
    distance: f64,
}

pub fn georadius(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (mut query, mut options) = (Query::by_radius(ctx), Options::new(&args[2..]));
    run(ctx, args, 1, out, |set| {
        query.read_centre(Centre::Coordinates, &mut options, set)?;
        query.read_circle(&mut options)?;
        query.read_options(options, set)
    })
}

pub fn georadiusbymember(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let mut query = Query::by_radius(ctx);
    run(ctx, args, 1, out, |set| {
        // Redis does not look at the radius if the key is missing.
        if set.is_some() {
            let mut circle = Options::new(&args[2..5]);
            query.read_centre(Centre::Member, &mut circle, set)?;
            query.read_circle(&mut circle)?;
        }
        query.read_options(Options::new(&args[5..]), set)
    })
}

pub fn geosearch(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let query = Query { dialect: Dialect::Search, ..Query::default() };
    run(ctx, args, 1, out, |set| query.read_options(Options::new(&args[2..]), set))
}

pub fn geosearchstore(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let query =
        Query { dialect: Dialect::SearchStore, destination: Some(args[1]), ..Query::default() };
    run(ctx, args, 2, out, |set| query.read_options(Options::new(&args[3..]), set))
}

/// The key after the last STORE or STOREDIST, for a command whose options start at `FIRST`.
pub fn destination<const FIRST: usize>(args: Args) -> Positions {
    let (mut options, mut found) = (Options::new(&args[FIRST..]), Positions::NONE);
    while let Some(keyword) = options.keyword() {
        if matches!(&*keyword, b"STORE" | b"STOREDIST") && options.value().is_ok() {
            let end = args.len() - options.rest().len();
            found = Positions::of(end - 1..end);
        }
    }
    found
}

/// Runs the query that `parse` reads, once it is shown the set at `args[key_index]`.
fn run<'a>(
    ctx: &mut Ctx,
    args: Args,
    key_index: usize,
    out: &mut dyn Reply,
    parse: impl FnOnce(Option<&SortedSet>) -> Result<Query<'a>>,
) -> Result {
    let limits = zset::limits(ctx);
    let set = ctx.get::<SortedSet>(args[key_index])?;
    let query = parse(set)?;
    query.check(args[0])?;
    let hits = set.and_then(|set| query.find(set)).unwrap_or_default();
    let Some(destination) = query.destination else {
        query.write(&hits, out);
        return Ok(());
    };
    let score = |hit: &Hit| if query.stores_distance { hit.distance } else { hit.score };
    let found = zset::collect(hits.iter().map(|hit| (hit.member.text(), score(hit))), limits);
    let is_search = query.dialect == Dialect::SearchStore;
    let event = if is_search { "geosearchstore" } else { "georadiusstore" };
    out.count(found.len());
    result::store(ctx, destination, found.into_value(), Event::zset(event));
    Ok(())
}

impl<'a> Query<'a> {
    fn by_radius(ctx: &Ctx) -> Self {
        let may_store = ctx.command().flags.contains(Flags::WRITE);
        let dialect = if may_store { Dialect::RadiusStore } else { Dialect::Radius };
        Self { dialect, ..Self::default() }
    }

    fn is_search(&self) -> bool {
        matches!(self.dialect, Dialect::Search | Dialect::SearchStore)
    }

    fn read_options(mut self, mut options: Options<'a>, set: Option<&SortedSet>) -> Result<Self> {
        while let Some(keyword) = options.keyword() {
            match &*keyword {
                b"WITHDIST" => self.with_distance = true,
                b"WITHHASH" => self.with_hash = true,
                b"WITHCOORD" => self.with_position = true,
                b"ANY" => self.takes_any = true,
                b"ASC" => self.order = Some(Order::Nearest),
                b"DESC" => self.order = Some(Order::Farthest),
                b"COUNT" => {
                    let count = usize::try_from(options.integer()?).ok();
                    self.count = Some(count.filter(|&count| count > 0).ok_or(BAD_COUNT)?);
                }
                b"STORE" | b"STOREDIST" if self.dialect == Dialect::RadiusStore => {
                    self.destination = Some(options.value()?);
                    self.stores_distance = *keyword == *b"STOREDIST";
                }
                b"STOREDIST" if self.dialect == Dialect::SearchStore => self.stores_distance = true,
                _ if !self.is_search() => return Err(Error::SYNTAX),
                b"FROMMEMBER" => self.read_centre(Centre::Member, &mut options, set)?,
                b"FROMLONLAT" => self.read_centre(Centre::Coordinates, &mut options, set)?,
                b"BYRADIUS" => self.read_circle(&mut options)?,
                b"BYBOX" => self.read_box(&mut options)?,
                b"BYPOLYGON" => self.read_polygon(&mut options)?,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(self)
    }

    fn read_centre(
        &mut self,
        kind: Centre,
        options: &mut Options,
        set: Option<&SortedSet>,
    ) -> Result {
        self.settle_centre(kind)?;
        self.centre = match kind {
            Centre::Member => position_of(set, options.value()?),
            _ => Some(position(options.value()?, options.value()?)?),
        };
        if set.is_some() && self.centre.is_none() { Err(NO_SUCH_MEMBER) } else { Ok(()) }
    }

    fn settle_centre(&mut self, kind: Centre) -> Result {
        let earlier = self.centre_kind.replace(kind);
        if earlier.is_some_and(|earlier| earlier != kind) { Err(Error::SYNTAX) } else { Ok(()) }
    }

    fn read_circle(&mut self, options: &mut Options) -> Result {
        let (radius, unit) = (options.value()?, options.value()?);
        if let Some(Shape::Box { .. } | Shape::Polygon(_)) = self.shape {
            return Err(Error::SYNTAX);
        }
        let radius = length(radius, "radius")?;
        if radius < 0.0 {
            return Err(NEGATIVE_RADIUS);
        }
        self.unit_m = unit_m(unit)?;
        self.shape = Some(Shape::Circle { radius_m: radius * self.unit_m });
        Ok(())
    }

    fn read_box(&mut self, options: &mut Options) -> Result {
        let (width, height, unit) = (options.value()?, options.value()?, options.value()?);
        if let Some(Shape::Circle { .. } | Shape::Polygon(_)) = self.shape {
            return Err(Error::SYNTAX);
        }
        let (width, height) = (length(width, "width")?, length(height, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(NEGATIVE_SIDE);
        }
        self.unit_m = unit_m(unit)?;
        self.shape =
            Some(Shape::Box { width_m: width * self.unit_m, height_m: height * self.unit_m });
        Ok(())
    }

    fn read_polygon(&mut self, options: &mut Options) -> Result {
        self.settle_centre(Centre::Centroid)?;
        let (count, rest) = (options.value()?, options.rest().len());
        if rest == 0 || matches!(self.shape, Some(Shape::Circle { .. } | Shape::Box { .. })) {
            return Err(Error::SYNTAX);
        }
        let count = parse_i64(count).and_then(|count| i32::try_from(count).ok());
        let count = usize::try_from(count.ok_or(BAD_VERTEX_COUNT)?).ok();
        let count = count.filter(|count| (3..=rest / 2).contains(count)).ok_or(TOO_FEW_VERTICES)?;
        let vertices = (0..count).map(|_| position(options.value()?, options.value()?));
        let vertices: Vec<_> = vertices.collect::<Result<_>>()?;
        (self.centre, self.unit_m) = (Some(Position::centroid(&vertices)), 1.0);
        self.shape = Some(Shape::Polygon(vertices));
        Ok(())
    }

    /// Refuses options that are missing or do not go together.
    fn check(&self, command: &[u8]) -> Result {
        let needs_one = |choice: &str| {
            Error::quoting(
                &format!("ERR exactly one of {choice} can be specified for "),
                command,
                "",
            )
        };
        if self.destination.is_some() && self.extras() > 0 {
            let what =
                if self.is_search() { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(Error::other(format_args!(
                "{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )))
        } else if self.is_search() && self.centre_kind.is_none() {
            Err(needs_one("FROMMEMBER or FROMLONLAT"))
        } else if self.is_search() && self.shape.is_none() {
            Err(needs_one("BYRADIUS and BYBOX"))
        } else if self.takes_any && self.count.is_none() {
            Err(ANY_NEEDS_COUNT)
        } else {
            Ok(())
        }
    }

    /// How many facts go with each member in the reply.
    fn extras(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_position].map(usize::from).iter().sum()
    }

    fn find<'s>(&self, set: &'s SortedSet) -> Option<Vec<Hit<'s>>> {
        let area = Area { centre: self.centre?, shape: self.shape.as_ref()? };
        let rank_of = |hash: u64| set.partition_by_score(|score| score < hash as f64);
        let ranges = if self.takes_any { area.hash_ranges_outwards() } else { area.hash_ranges() };
        let candidates = ranges
            .into_iter()
            .flat_map(|range| set.range(rank_of(range.start)..rank_of(range.end)));
        let hits = candidates.filter_map(|(member, score)| {
            let distance = area.distance_m(Position::from_hash(score as u64))? / self.unit_m;
            Some(Hit { member, score, distance })
        });

        let count = self.count.unwrap_or(usize::MAX);
        let mut hits: Vec<_> = hits.take(if self.takes_any { count } else { usize::MAX }).collect();
        let implied = (self.count.is_some() && !self.takes_any).then_some(Order::Nearest);
        if let Some(order) = self.order.or(implied) {
            let compare = |left: &Hit, right: &Hit| match order {
                Order::Nearest => left.distance.total_cmp(&right.distance),
                Order::Farthest => right.distance.total_cmp(&left.distance),
            };
            // Ties are settled in full, so that a search can be repeated.
            let compare = |left: &Hit, right: &Hit| {
                compare(left, right).then_with(|| left.member.text()[..].cmp(&right.member.text()))
            };
            if count < hits.len() {
                hits.select_nth_unstable_by(count, compare);
                hits.truncate(count);
            }
            hits.sort_unstable_by(compare);
        }
        Some(hits)
    }

    fn write(&self, hits: &[Hit], out: &mut dyn Reply) {
        let extras = self.extras();
        out.array(hits.len());
        for hit in hits {
            if extras > 0 {
                out.array(1 + extras);
            }
            out.bulk(&hit.member.text());
            if self.with_distance {
                write_distance(out, hit.distance);
            }
            if self.with_hash {
                out.integer(hit.score as i64);
            }
            if self.with_position {
                write_position(out, Position::from_hash(hit.score as u64));
            }
        }
    }
}

fn length(arg: &[u8], name: &str) -> Result<f64> {
    parse_f64(arg).ok_or_else(|| Error::other(format_args!("need numeric {name}")))
}
