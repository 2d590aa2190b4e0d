//! Finding keys without knowing their names. These commands hold every shard.
//!
//! They read the tables directly, where an entry that is due may still be lying. Such a key is
//! passed through the door, which removes or hides it, before it is shown to anybody.

use crate::commands::scan::{Page, parse_cursor};
use crate::engine::kit::*;
use crate::keyspace::Entry;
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

/// Scans the shards one after another. A key never changes shard, so each table's own guarantee
/// carries over to the whole.
pub fn scan(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let cursor = parse_cursor(args[1])?;
    let mut page = Page::parse(&args[2..], None)?;
    let (mut start, mut doubtful) = (cursor as u32, Vec::new());
    let next = tables(ctx).enumerate().skip((cursor >> 32) as usize).find_map(|(shard, table)| {
        let start = std::mem::take(&mut start);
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
        Some((shard as u64) << 32 | u64::from(position))
    });
    for (key, kind) in doubtful.iter().filter(|(key, _)| ctx.survives_expiry(key)) {
        page.add_key(key, *kind);
    }
    page.reply(next.unwrap_or(0), out);
    Ok(())
}

pub fn randomkey(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    let mut futile_draws = 0;
    while let Some(key) = random_entry(ctx).map(|entry| entry.key().to_vec()) {
        let len_before = key_count(ctx);
        let is_alive = ctx.survives_expiry(&key);
        futile_draws += usize::from(key_count(ctx) == len_before);
        if is_alive || futile_draws == MAX_FUTILE_DRAWS {
            out.bulk(&key);
            return Ok(());
        }
    }
    out.null();
    Ok(())
}

/// Picks a shard in proportion to its keys, so that every key is as likely as any other.
fn random_entry<'a>(ctx: &'a Ctx) -> Option<&'a Entry> {
    let (rank, mut passed) = (fastrand::choice(0..key_count(ctx))?, 0);
    let table = tables(ctx).find(|table| {
        passed += table.len();
        rank < passed
    });
    table?.random()
}

fn key_count(ctx: &Ctx) -> usize {
    tables(ctx).map(Table::len).sum()
}

/// Each shard's part of the selected database.
fn tables<'a>(ctx: &'a Ctx) -> impl Iterator<Item = &'a Table<Entry>> {
    ctx.engine().router.all().iter().map(|shard| ctx.db(shard).entries())
}
