//! Commands for keys of any type: here those that remove, examine, rename and copy them.

mod expiry;
mod listing;
mod sort;
#[cfg(test)]
mod tests;

use self::expiry::{expire, persist, ttl};
use crate::engine::kit::args::TimeForm::{AtMs, AtSecs, InMs, InSecs};
use crate::engine::kit::*;
use crate::keyspace::Entry;

pub const FAMILY: Family = Family { group: "generic", categories: Categories::KEYSPACE, commands };
pub use self::sort::FAMILY as SORT_FAMILY;

const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");
const FREQUENCY_UNTRACKED: Error = Error::fixed(
    "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note that \
     when switching between policies at runtime LRU and LFU data will take some time to adjust.",
);
const IDLE_TIME_UNTRACKED: Error = Error::fixed(
    "ERR An LFU maxmemory policy is selected, idle time not tracked. Please note that \
     when switching between policies at runtime LRU and LFU data will take some time to adjust.",
);

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let (read, write, fast) = (Flags::READONLY, Flags::WRITE, Flags::FAST);
    let expiring = |spec: Spec| spec.arity(-3).flags(write | fast).key(1, Access::CHANGE);
    let timing = |spec: Spec| spec.arity(2).flags(read | fast).key(1, Access::READ);
    let object = |spec: Spec| spec.arity(3).flags(read).key(2, Access::INSPECT);
    vec![
        Spec::new("del", del).arity(-2).flags(write).keys(Search::from(1), Access::REMOVE)
            .doc("1.0.0", "key [key ...]", "Removes keys."),
        Spec::new("unlink", unlink).arity(-2).flags(write | fast).keys(Search::from(1), Access::REMOVE)
            .doc("4.0.0", "key [key ...]", "Removes keys, and frees large values in the background."),
        Spec::new("exists", exists).arity(-2).flags(read | fast).keys(Search::from(1), Access::INSPECT)
            .doc("1.0.0", "key [key ...]", "Counts how many of the keys exist."),
        Spec::new("touch", touch).arity(-2).flags(read | fast).keys(Search::from(1), Access::INSPECT)
            .doc("3.2.1", "key [key ...]", "Marks keys as used, and counts how many exist."),
        Spec::new("type", type_of).arity(2).flags(read | fast).key(1, Access::INSPECT)
            .doc("1.0.0", "key", "Names the type of a key's value."),
        Spec::new("rename", rename).arity(3).flags(write).key(1, Access::POP).key(2, Access::OVERWRITE)
            .doc("1.0.0", "key newkey", "Gives a key another name, replacing whatever had it."),
        Spec::new("renamenx", renamenx).arity(3).flags(write | fast).key(1, Access::POP).key(2, Access::OW | Access::INSERT)
            .doc("1.0.0", "key newkey", "Gives a key another name, if that name is free."),
        Spec::new("copy", copy).arity(-3).flags(write | Flags::DENYOOM).key(1, Access::READ).key(2, Access::OVERWRITE)
            .doc("6.2.0", "source destination [DB destination-db] [REPLACE]", "Copies a value and its expiry to another key."),
        Spec::new("move", move_to_db).arity(3).flags(write | fast).key(1, Access::EXCHANGE)
            .doc("1.0.0", "key db", "Moves a key to another database, if its name is free there."),
        Spec::new("keys", listing::keys).arity(2).flags(read).categories(Categories::DANGEROUS).scope(Scope::Everything)
            .doc("1.0.0", "pattern", "Lists every key that matches a pattern."),
        Spec::new("scan", listing::scan).arity(-2).flags(read).scope(Scope::Chosen(listing::shards_to_scan))
            .doc("2.8.0", "cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys a page at a time."),
        Spec::new("randomkey", listing::randomkey).arity(1).flags(read).scope(Scope::Chosen(listing::random_shard))
            .doc("1.0.0", "", "Picks a key at random."),
        expiring(Spec::new("expire", |ctx, args, out| expire(ctx, args, out, InSecs)))
            .doc("1.0.0", "key seconds [NX | XX | GT | LT]", "Makes a key expire after some seconds."),
        expiring(Spec::new("pexpire", |ctx, args, out| expire(ctx, args, out, InMs)))
            .doc("2.6.0", "key milliseconds [NX | XX | GT | LT]", "Makes a key expire after some milliseconds."),
        expiring(Spec::new("expireat", |ctx, args, out| expire(ctx, args, out, AtSecs)))
            .doc("1.2.0", "key unix-time-seconds [NX | XX | GT | LT]", "Makes a key expire at a Unix time in seconds."),
        expiring(Spec::new("pexpireat", |ctx, args, out| expire(ctx, args, out, AtMs)))
            .doc("2.6.0", "key unix-time-milliseconds [NX | XX | GT | LT]", "Makes a key expire at a Unix time in milliseconds."),
        Spec::new("persist", persist).arity(2).flags(write | fast).key(1, Access::CHANGE)
            .doc("2.2.0", "key", "Cancels a key's expiry."),
        timing(Spec::new("ttl", |ctx, args, out| ttl(ctx, args, out, InSecs)))
            .doc("1.0.0", "key", "Tells how many seconds a key has left."),
        timing(Spec::new("pttl", |ctx, args, out| ttl(ctx, args, out, InMs)))
            .doc("2.6.0", "key", "Tells how many milliseconds a key has left."),
        timing(Spec::new("expiretime", |ctx, args, out| ttl(ctx, args, out, AtSecs)))
            .doc("7.0.0", "key", "Tells when a key expires, as a Unix time in seconds."),
        timing(Spec::new("pexpiretime", |ctx, args, out| ttl(ctx, args, out, AtMs)))
            .doc("7.0.0", "key", "Tells when a key expires, as a Unix time in milliseconds."),
        Spec::container("object").doc("2.2.3", "", "Shows how a key is stored and used."),
        object(Spec::new("object|encoding", object_encoding))
            .doc("2.2.3", "key", "Names the form in which a value is stored."),
        object(Spec::new("object|refcount", object_refcount))
            .doc("2.2.3", "key", "Replies with 1 if the key exists."),
        object(Spec::new("object|idletime", object_idletime))
            .doc("2.2.3", "key", "Tells how many seconds ago a key was last used."),
        object(Spec::new("object|freq", object_freq))
            .doc("4.0.0", "key", "Tells how often a key is used, on a logarithmic scale."),
    ]
}

fn del(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let lazily = ctx.config().lazyfree_lazy_user_del;
    out.count(args[1..].iter().filter(|key| ctx.remove(key, Event::DEL, lazily)).count());
    Ok(())
}

fn unlink(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    out.count(args[1..].iter().filter(|key| ctx.remove(key, Event::DEL, true)).count());
    Ok(())
}

fn exists(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    out.count(args[1..].iter().filter(|key| ctx.inspect(key).is_some()).count());
    Ok(())
}

fn touch(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    // CLIENT NO-TOUCH exempts this one command.
    let no_touch = std::mem::take(&mut ctx.session.no_touch);
    out.count(args[1..].iter().filter(|key| ctx.entry(key).is_some()).count());
    ctx.session.no_touch = no_touch;
    Ok(())
}

fn type_of(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    out.simple(ctx.inspect(args[1]).map_or("none", |entry| entry.view().kind().name()).as_bytes());
    Ok(())
}

fn rename(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.entry(args[1]).ok_or(Error::NO_SUCH_KEY)?;
    if args[1] != args[2] {
        change_name(ctx, args[1], args[2]);
    }
    out.ok();
    Ok(())
}

fn renamenx(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.entry(args[1]).ok_or(Error::NO_SUCH_KEY)?;
    let is_free = ctx.entry(args[2]).is_none();
    if is_free {
        change_name(ctx, args[1], args[2]);
    }
    out.integer(is_free.into());
    Ok(())
}

fn change_name(ctx: &mut Ctx, old: &[u8], new: &[u8]) {
    ctx.relocate(old, (ctx.session.db, new), ["rename_from", "rename_to"].map(Event::generic));
}

/// The copy is a real one. If it shared the value, a later change that is allowed above
/// `maxmemory`, such as HDEL, would be the one to take the memory.
fn copy(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (source, destination) = (args[1], args[2]);
    let (mut db, mut may_replace) = (ctx.session.db, false);
    let mut options = Options::new(&args[3..]);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"DB" => db = args::db(ctx, options.value()?)?,
            b"REPLACE" => may_replace = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    if db == ctx.session.db && source == destination {
        return Err(SAME_OBJECT);
    }
    let may_copy = ctx.entry(source).is_some()
        && (may_replace || ctx.in_db(db, |ctx| ctx.inspect(destination).is_none()));
    let copy = ctx.peek(source).filter(|_| may_copy).map(|entry| entry.copy_as(destination));
    out.integer(copy.is_some().into());
    if let Some(mut copy) = copy {
        copy.set_usage(ctx.usage_clock().fresh());
        ctx.in_db(db, |ctx| ctx.put(copy, Event::generic("copy_to")));
    }
    Ok(())
}

fn move_to_db(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.refuse_in_cluster("ERR MOVE is not allowed in cluster mode")?;
    let (key, db) = (args[1], args::db(ctx, args[2])?);
    if db == ctx.session.db {
        return Err(SAME_OBJECT);
    }
    let is_free = ctx.in_db(db, |ctx| ctx.inspect(key).is_none());
    let events = ["move_from", "move_to"].map(Event::generic);
    out.integer((is_free && ctx.relocate(key, (db, key), events)).into());
    Ok(())
}

fn object_encoding(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    out.bulk_or_null(ctx.inspect(args[2]).map(|entry| entry.view().encoding().as_bytes()));
    Ok(())
}

fn object_refcount(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    reply_with_fact(ctx.inspect(args[2]), out, |_| Ok(1))
}

fn object_idletime(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let clock = ctx.usage_clock();
    reply_with_fact(ctx.inspect(args[2]), out, |entry| {
        let idle_secs = (!clock.by_frequency).then(|| clock.idle_secs(entry.usage()) as i64);
        idle_secs.ok_or(IDLE_TIME_UNTRACKED)
    })
}

fn object_freq(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let clock = ctx.usage_clock();
    reply_with_fact(ctx.inspect(args[2]), out, |entry| {
        clock.by_frequency.then(|| clock.frequency(entry.usage()).into()).ok_or(FREQUENCY_UNTRACKED)
    })
}

fn reply_with_fact(
    entry: Option<&Entry>,
    out: &mut dyn Reply,
    fact: impl FnOnce(&Entry) -> Result<i64>,
) -> Result {
    match entry {
        Some(entry) => out.integer(fact(entry)?),
        None => out.null(),
    }
    Ok(())
}
