//! Geospatial indexes, which are sorted sets whose scores are geohashes.

mod search;

use super::zset::{self, AddOptions};
use crate::engine::kit::*;
use crate::protocol::Protocol;
use crate::structures::geohash::Position;
use crate::value::zset::SortedSet;

const BAD_UNIT: Error = Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI");

pub const FAMILY: Family = Family { group: "geo", categories: Categories::GEO, commands };

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    const READS: Flags = Flags::READONLY;
    const GROWS: Flags = Flags::WRITE.union(Flags::DENYOOM);
    vec![
        Spec::new("geoadd", geoadd).arity(-5).flags(GROWS).key(1, Access::CHANGE)
            .doc("3.2.0", "key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]", "Adds members at positions, or moves them."),
        Spec::new("geodist", geodist).arity(-4).flags(READS).key(1, Access::READ)
            .doc("3.2.0", "key member1 member2 [M | KM | FT | MI]", "Measures how far apart two members are."),
        Spec::new("geohash", geohash).arity(-2).flags(READS).key(1, Access::READ)
            .doc("3.2.0", "key [member [member ...]]", "Reads members' positions as standard geohashes."),
        Spec::new("geopos", geopos).arity(-2).flags(READS).key(1, Access::READ)
            .doc("3.2.0", "key [member [member ...]]", "Reads members' longitudes and latitudes."),
        Spec::new("georadius", search::georadius).arity(-6).flags(GROWS).key(1, Access::READ)
            .keys(Search::Parsed(search::destination::<6>), Access::OVERWRITE)
            .doc("3.2.0", "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]", "Finds the members near a position, and can store them."),
        Spec::new("georadius_ro", search::georadius).arity(-6).flags(READS).key(1, Access::READ)
            .doc("3.2.10", "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]", "Finds the members near a position."),
        Spec::new("georadiusbymember", search::georadiusbymember).arity(-5).flags(GROWS).key(1, Access::READ)
            .keys(Search::Parsed(search::destination::<5>), Access::OVERWRITE)
            .doc("3.2.0", "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]", "Finds the members near another, and can store them."),
        Spec::new("georadiusbymember_ro", search::georadiusbymember).arity(-5).flags(READS).key(1, Access::READ)
            .doc("3.2.10", "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]", "Finds the members near another."),
        Spec::new("geosearch", search::geosearch).arity(-7).flags(READS).key(1, Access::READ)
            .doc("6.2.0", "key [FROMMEMBER member | FROMLONLAT longitude latitude] <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI> | BYPOLYGON num-vertices longitude latitude [longitude latitude ...]> [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]", "Finds the members inside a circle, a box or a polygon."),
        Spec::new("geosearchstore", search::geosearchstore).arity(-8).flags(GROWS).key(1, Access::OVERWRITE).key(2, Access::READ)
            .doc("6.2.0", "destination source [FROMMEMBER member | FROMLONLAT longitude latitude] <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI> | BYPOLYGON num-vertices longitude latitude [longitude latitude ...]> [ASC | DESC] [COUNT count [ANY]] [STOREDIST]", "Stores the members inside a circle, a box or a polygon."),
    ]
}

fn geoadd(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (mut options, mut rest) = (AddOptions::default(), &args[2..]);
    while let Some(word) = rest.first() {
        match &*Keyword::of(word) {
            b"NX" => options.only_new = true,
            b"XX" => options.only_existing = true,
            b"CH" => options.counts_changes = true,
            _ => break,
        }
        rest = &rest[1..];
    }
    let (triples @ [_, ..], []) = rest.as_chunks() else { return Err(Error::SYNTAX) };
    if options.only_new && options.only_existing {
        return Err(Error::SYNTAX);
    }
    let scored = |&[longitude, latitude, member]: &[_; 3]| {
        Ok((member, position(longitude, latitude)?.hash() as f64))
    };
    let members: Vec<_> = triples.iter().map(scored).collect::<Result<_>>()?;
    zset::add(ctx, args[1], &members, options, out)?;
    let longitudes = (args.len() - rest.len()..args.len()).step_by(3);
    zset::journal_in_decimal(ctx, args, longitudes.flat_map(|at| [at, at + 1]));
    Ok(())
}

fn geodist(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let unit_m = match args[4..] {
        [] => 1.0,
        [unit] => unit_m(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = ctx.get::<SortedSet>(args[1])?;
    match position_of(set, args[2]).zip(position_of(set, args[3])) {
        Some((from, to)) => write_distance(out, from.distance_m(to) / unit_m),
        None => out.null(),
    }
    Ok(())
}

fn geohash(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let set = ctx.get::<SortedSet>(args[1])?;
    out.array(args.len() - 2);
    for member in &args[2..] {
        match position_of(set, member) {
            Some(position) => out.bulk(&position.text()),
            None => out.null(),
        }
    }
    Ok(())
}

fn geopos(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let set = ctx.get::<SortedSet>(args[1])?;
    out.array(args.len() - 2);
    for member in &args[2..] {
        match position_of(set, member) {
            Some(position) => write_position(out, position),
            None => out.null_array(),
        }
    }
    Ok(())
}

fn position(longitude: &[u8], latitude: &[u8]) -> Result<Position> {
    let (longitude, latitude) = (args::float(longitude)?, args::float(latitude)?);
    Position::new(longitude, latitude).ok_or_else(|| {
        Error::other(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

fn position_of(set: Option<&SortedSet>, member: &[u8]) -> Option<Position> {
    Some(Position::from_hash(set?.score(member)? as u64))
}

/// The length of a unit in metres.
fn unit_m(name: &[u8]) -> Result<f64> {
    match &*Keyword::of(name) {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(BAD_UNIT),
    }
}

fn write_distance(out: &mut dyn Reply, distance: f64) {
    out.text(&format!("{distance:.4}"));
}

/// Redis rounds coordinates to seventeen decimal places, unlike any other double.
fn write_position(out: &mut dyn Reply, position: Position) {
    out.array(2);
    for degrees in [position.longitude, position.latitude] {
        let text = format!("{degrees:.17}");
        match out.protocol() {
            Protocol::Resp2 => out.text(text.trim_end_matches('0').trim_end_matches('.')),
            Protocol::Resp3 => out.double(text.parse().unwrap_or(degrees)),
        }
    }
}
