//! The commands that save, rewrite and reload.

use tokio::sync::oneshot;

use super::Persistence;
use super::schedule::Task;
use crate::engine::Origin;
use crate::engine::kit::*;
use crate::protocol::Frame;
use crate::value::View;

pub const FAMILY: Family = Family { group: "server", categories: Categories::empty(), commands };

const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");
const BUSY_REWRITING: Error = Error::fixed(
    "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in \
     order to schedule a BGSAVE whenever possible.",
);

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let admin = Flags::ADMIN | Flags::NOSCRIPT;
    let reloading = (Flags::DEBUG | Flags::NO_MULTI) - Flags::LOADING;
    vec![
        Spec::new("save", save).flags(admin | Flags::NO_MULTI)
            .doc("1.0.0", "", "Writes a snapshot, and answers once it is on disk."),
        Spec::new("bgsave", bgsave).arity(-1).flags(admin).scope(Scope::Everything)
            .doc("1.0.0", "[SCHEDULE | CANCEL]", "Starts writing a snapshot, or abandons one."),
        Spec::new("lastsave", lastsave).flags(Flags::LOADING | Flags::STALE | Flags::FAST).categories(Categories::ADMIN | Categories::DANGEROUS)
            .doc("1.0.0", "", "Tells when the last snapshot was saved."),
        Spec::new("bgrewriteaof", bgrewriteaof).flags(admin)
            .doc("1.0.0", "", "Starts replacing the append-only file with a shorter one."),
        Spec::new("debug|object", describe).arity(3).flags(Flags::DEBUG).scope(Scope::Everything)
            .doc("1.0.0", "key", "Describes how a value is stored."),
        Spec::new("debug|reload", reload).arity(-2).flags(reloading)
            .doc("1.0.0", "[NOSAVE]", "Saves a snapshot and loads it again."),
        Spec::new("debug|loadaof", load_aof).arity(2).flags(reloading)
            .doc("1.0.0", "", "Replaces the data with what the append-only file holds."),
    ]
}

/// Only the client that asked waits. The others are served as during BGSAVE.
fn save(ctx: &mut Ctx, _: Args, _: &mut dyn Reply) -> Result {
    refuse_in_replay(ctx)?;
    let persistence = ctx.service::<Persistence>();
    let (done, result) = oneshot::channel();
    persistence.awaiting_save.lock().push(done);
    persistence.request(&mut persistence.schedule.lock(), Task::Save);
    ctx.defer(async { result.await.map_err(Error::other)?.map(|()| Frame::OK) });
    Ok(())
}

fn bgsave(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    refuse_in_replay(ctx)?;
    let mut options = Options::new(&args[1..]);
    if options.accept("CANCEL") {
        options.finish()?;
        return cancel_save(ctx.service(), out);
    }
    let may_wait = options.accept("SCHEDULE");
    options.finish()?;
    // A snapshot must not fall between two commands of a transaction.
    let is_nested = ctx.origin() != Origin::Client;
    let persistence = ctx.service::<Persistence>();
    let mut schedule = persistence.schedule.lock();
    let is_replaced = schedule.running(Task::Save).is_some() && schedule.save.is_requested;
    if std::mem::take(&mut schedule.save.is_incidental) {
        schedule.cancel(Task::Save);
    } else if schedule.is_wanted(Task::Save) || is_replaced {
        return Err(ALREADY_SAVING);
    }
    if !is_nested && !schedule.is_under_way(Task::Rewrite) {
        persistence.save_in_background(ctx, &mut schedule);
        out.simple(b"Background saving started");
    } else if is_nested || may_wait {
        persistence.request(&mut schedule, Task::Save);
        out.simple(b"Background saving scheduled");
    } else {
        return Err(BUSY_REWRITING);
    }
    Ok(())
}

fn cancel_save(persistence: &Persistence, out: &mut dyn Reply) -> Result {
    let mut schedule = persistence.schedule.lock();
    if schedule.is_wanted(Task::Save) {
        schedule.cancel(Task::Save);
        out.simple(b"Background saving cancelled");
    } else if schedule.save.is_requested {
        out.simple(b"Scheduled background saving cancelled");
    } else {
        return Err(Error::fixed(
            "ERR Background saving is currently not in progress or scheduled",
        ));
    }
    // A client in SAVE still gets its snapshot.
    schedule.save.is_requested &= !persistence.awaiting_save.lock().is_empty();
    Ok(())
}

fn lastsave(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    out.integer(ctx.service::<Persistence>().schedule.lock().saved.at_secs as i64);
    Ok(())
}

fn bgrewriteaof(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    let persistence = ctx.service::<Persistence>();
    let mut schedule = persistence.schedule.lock();
    if schedule.is_under_way(Task::Rewrite) {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    persistence.request(&mut schedule, Task::Rewrite);
    out.simple(if schedule.running.is_some() || ctx.origin() != Origin::Client {
        b"Background append only file rewriting scheduled"
    } else {
        b"Background append only file rewriting started"
    });
    Ok(())
}

fn reload(ctx: &mut Ctx, args: Args, _: &mut dyn Reply) -> Result {
    refuse_in_replay(ctx)?;
    let mut options = Options::new(&args[2..]);
    let saves = !options.accept("NOSAVE");
    options.finish().map_err(|_| Error::other("DEBUG RELOAD only supports the NOSAVE option."))?;
    let result =
        ctx.service::<Persistence>().send(move |this, engine| this.reload_snapshot(engine, saves));
    ctx.defer(async { result.await.map(|()| Frame::OK).map_err(Error::other) });
    Ok(())
}

fn load_aof(ctx: &mut Ctx, _: Args, _: &mut dyn Reply) -> Result {
    refuse_in_replay(ctx)?;
    let result = ctx.service::<Persistence>().send(Persistence::reload_log);
    ctx.defer(async { result.await.map(|()| Frame::OK).map_err(Error::other) });
    Ok(())
}

/// A replay is admitted whatever its flags, but these would act on data that is half loaded.
fn refuse_in_replay(ctx: &Ctx) -> Result {
    if ctx.is_replaying() { Err(Error::other("only a client may ask for this")) } else { Ok(()) }
}

/// It is here because it tells how long the value is in a snapshot.
fn describe(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    /// What DUMP puts around a value: its kind, the version and a checksum.
    const FRAME_BYTES: usize = 1 + 2 + 8;
    let (clock, config) = (ctx.usage_clock(), ctx.engine().config());
    // A key that has expired is still stored until it is removed.
    let entry =
        ctx.db(ctx.engine().router.shard_of(args[2])).get(args[2]).ok_or(Error::NO_SUCH_KEY)?;
    let (usage, encoding) = (entry.usage(), entry.view().encoding());
    let mut text = format!(
        "Value at:{:p} refcount:1 encoding:{encoding} serializedlength:{} lru:{} ",
        entry.key().as_ptr(),
        super::payload::dump(entry, &config).len() - FRAME_BYTES,
        usage.bits()
    );
    text += &if clock.by_frequency {
        format!("lfu_freq:{}", clock.frequency(usage))
    } else {
        format!("lru_seconds_idle:{}", clock.idle_secs(usage))
    };
    if let View::List(list) = entry.view() {
        let nodes = list.nodes().count();
        text += &format!(
            " ql_nodes:{nodes} ql_avg_node:{:.2} ql_listpack_max:{} ql_compressed:0 ql_uncompressed_size:{}",
            list.len() as f64 / nodes as f64,
            config.list_max_listpack_size,
            list.nodes().map(|node| node.byte_len()).sum::<usize>()
        );
    }
    out.simple(text.as_bytes());
    Ok(())
}
