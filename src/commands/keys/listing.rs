//! Finding keys without knowing their names. KEYS holds every shard; SCAN and RANDOMKEY go by the
//! shards' tallies to take only those that they will read.
//!
//! They read the tables directly, where an entry that is due may still be lying. Such a key is
//! passed through the door, which removes or hides it, before it is shown to anybody.

use crate::commands::scan::{Page, parse_cursor};
use crate::engine::kit::*;
use crate::keyspace::{Entry, ShardId, ShardSet};
use crate::protocol::Frame;
use crate::structures::glob;
use crate::structures::table::Table;

/// How often RANDOMKEY may draw an expired key that this server is not allowed to remove.
const MAX_FUTILE_DRAWS: usize = 100;

pub fn keys(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (array, mut len, mut doubtful) = (out.begin_array(), 0, Vec::new());
    let entries = tables(ctx).flat_map(Table::iter).filter(|entry| !ctx.is_expired(entry));
    for entry in entries.filter(|entry| glob::matches(args[1], entry.key())) {
        if entry.is_due(ctx.now_ms()) {
            doubtful.push(entry.key().to_vec());
        } else {
            out.bulk(entry.key());
            len += 1;
        }
    }
    for key in doubtful.iter().filter(|key| ctx.survives_expiry(key)) {
        out.bulk(key);
        len += 1;
    }
    out.end_array(array, len);
    Ok(())
}

/// The cursor's shard, of which little may be left, and as many after it as would fill the page.
pub fn shards_to_scan(ctx: &Ctx, args: Args) -> ShardSet {
    let (Ok(cursor), Ok(page)) = (parse_cursor(args[1]), Page::parse(&args[2..], None)) else {
        return ShardSet::EMPTY;
    };
    let (mut chosen, mut later_keys) = (ShardSet::EMPTY, 0);
    for shard in shards_from(ctx, cursor) {
        let keys = published_keys(ctx, shard);
        if keys > 0 && later_keys < page.room() {
            later_keys += if chosen.is_empty() { 0 } else { keys };
            chosen |= shard;
        }
    }
    chosen
}

/// Scans the shards one after another. A key never changes shard, so each table's own guarantee
/// carries over to the whole.
pub fn scan(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let cursor = parse_cursor(args[1])?;
    let mut page = Page::parse(&args[2..], None)?;
    let (mut start, mut doubtful) = (cursor as u32, Vec::new());
    let next = shards_from(ctx, cursor).find_map(|shard| {
        let start = std::mem::take(&mut start);
        let cursor_at = |position| (shard.index() as u64) << 32 | u64::from(position);
        if !ctx.holds(shard) {
            // Zero would end the scan. The first shard was empty when it was passed over just now.
            return Some(cursor_at(start)).filter(|&at| at > 0 && published_keys(ctx, shard) > 0);
        }
        let table = ctx.db(shard).entries();
        if table.is_empty() {
            return None;
        }
        let position = page.fill(start, |position, page| {
            table.scan(position, |entry| {
                if entry.is_due(ctx.now_ms()) {
                    page.pass_over();
                    doubtful.push((entry.key().to_vec(), entry.view().kind()));
                } else {
                    page.add_key(entry.key(), entry.view().kind());
                }
            })
        })?;
        Some(cursor_at(position))
    });
    for (key, kind) in doubtful.iter().filter(|(key, _)| ctx.survives_expiry(key)) {
        page.add_key(key, *kind);
    }
    page.reply(next.unwrap_or(0), out);
    Ok(())
}

/// Picks a shard in proportion to its keys, so that every key is as likely as any other.
pub fn random_shard(ctx: &Ctx, _: Args) -> ShardSet {
    let shards: Vec<_> = shards_from(ctx, 0).map(|id| (id, published_keys(ctx, id))).collect();
    draw(&shards).map_or(ShardSet::EMPTY, ShardSet::from)
}

pub fn randomkey(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    let key = random_key(ctx);
    let is_final = ctx.holds_every_shard()
        || match &key {
            Some(key) => ctx.survives_expiry(key),
            None => ctx.key_count() == Some(0),
        };
    if is_final {
        out.bulk_or_null(key.as_deref());
    } else {
        // The chosen shard had only expired keys, or has lost its last.
        ctx.defer_to_everything(|ctx| Frame::BulkOrNull(random_key(ctx)));
    }
    Ok(())
}

/// One of the keys on the shards that are held.
fn random_key(ctx: &mut Ctx) -> Option<Vec<u8>> {
    let held_keys = |ctx: &Ctx| tables(ctx).map(Table::len).sum::<usize>();
    let mut futile_draws = 0;
    loop {
        let key = random_entry(ctx)?.key().to_vec();
        let len_before = held_keys(ctx);
        let is_alive = ctx.survives_expiry(&key);
        futile_draws += usize::from(held_keys(ctx) == len_before);
        if is_alive || futile_draws == MAX_FUTILE_DRAWS {
            return Some(key);
        }
    }
}

fn random_entry<'a>(ctx: &'a Ctx) -> Option<&'a Entry> {
    draw(&tables(ctx).map(|table| (table, table.len())).collect::<Vec<_>>())?.random()
}

/// Picks a choice in proportion to its weight.
fn draw<T: Copy>(choices: &[(T, usize)]) -> Option<T> {
    let rank = fastrand::choice(0..choices.iter().map(|(_, weight)| weight).sum())?;
    let mut passed = 0;
    choices.iter().find_map(|&(choice, weight)| {
        passed += weight;
        (rank < passed).then_some(choice)
    })
}

fn published_keys(ctx: &Ctx, shard: ShardId) -> usize {
    ctx.engine().tally(shard).keys(ctx.session.db)
}

fn shards_from(ctx: &Ctx, cursor: u64) -> impl Iterator<Item = ShardId> {
    ctx.engine().router.all().iter().skip((cursor >> 32) as usize)
}

/// Each held shard's part of the selected database.
fn tables<'a>(ctx: &'a Ctx) -> impl Iterator<Item = &'a Table<Entry>> {
    ctx.shards().map(|shard| shard.keyspace.dbs()[ctx.session.db].entries())
}
