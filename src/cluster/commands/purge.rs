//! How Redis 8 and Valkey 9 tell a log or a replica that whole slots have left a node.
//!
//! Skerry removes a slot's keys by itself when it loses the slot, so clients are refused these.

use std::ops::RangeInclusive;

use super::{Local, parse_slot};
use crate::engine::kit::*;
use crate::keyspace::{Entry, slot_of};

const ONLY_REPLAYED: Error = Error::fixed("ERR this is taken only from a log or a primary");
const BAD_SLOT: Error = Error::fixed("ERR Invalid or out of range slot");

pub fn flush_slot(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    check_origin(ctx)?;
    let slot = parse_slot(args[2]).ok_or(BAD_SLOT)?;
    purge(ctx, &[slot..=slot]);
    out.ok();
    Ok(())
}

pub fn trim_slots(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    check_origin(ctx)?;
    let (ends, []) = args[3..].as_chunks() else { return Err(Error::SYNTAX) };
    let ranges = ends.iter().map(|&[first, last]| Some(parse_slot(first)?..=parse_slot(last)?));
    purge(ctx, &ranges.collect::<Option<Vec<_>>>().ok_or(BAD_SLOT)?);
    out.ok();
    Ok(())
}

fn check_origin(ctx: &Ctx) -> Result {
    if ctx.is_replaying() { Ok(()) } else { Local::of(ctx).and(Err(ONLY_REPLAYED)) }
}

/// Removes the keys of these slots from every database, and journals a DEL for each.
fn purge(ctx: &mut Ctx, ranges: &[RangeInclusive<u16>]) {
    let selected = ctx.session.db;
    for db in 0..ctx.config().databases {
        ctx.session.db = db;
        for key in keys_in(ctx, ranges) {
            if ctx.delete(&key, Event::DEL) {
                ctx.journal_as(&[b"DEL", &*key]);
            }
        }
    }
    ctx.session.db = selected;
}

/// A server that is in no cluster has no index by slot, and looks at every key.
fn keys_in(ctx: &Ctx, ranges: &[RangeInclusive<u16>]) -> Vec<Box<[u8]>> {
    let (router, mut keys) = (ctx.engine().router, Vec::new());
    for shard in router.all().iter() {
        let db = ctx.db(shard);
        if db.has_slot_index() {
            let slots = ranges.iter().cloned().flatten();
            let own = slots.filter(|&slot| router.shard_of_slot(slot) == shard);
            keys.extend(own.flat_map(|slot| db.keys_in_slot(slot)).map(Box::from));
        } else {
            let is_named = |key: &&[u8]| ranges.iter().any(|range| range.contains(&slot_of(key)));
            keys.extend(db.entries().iter().map(Entry::key).filter(is_named).map(Box::from));
        }
    }
    keys
}
