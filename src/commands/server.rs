//! Commands on whole databases, and on the server itself.

use crate::engine::kit::*;
use crate::engine::{Engine, Origin, Shutdown};
use crate::keyspace::ShardSet;
use crate::protocol::Frame;

pub const FAMILY: Family = Family { group: "server", categories: Categories::empty(), commands };

const SHUTDOWN: Flags = Flags::ADMIN
    .union(Flags::NOSCRIPT)
    .union(Flags::LOADING)
    .union(Flags::STALE)
    .union(Flags::NO_MULTI);

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let wholesale = |spec: Spec| spec.scope(Scope::Everything).categories(Categories::KEYSPACE | Categories::DANGEROUS);
    vec![
        Spec::new("dbsize", dbsize).flags(Flags::READONLY | Flags::FAST).scope(Scope::Chosen(|_, _| ShardSet::EMPTY)).categories(Categories::KEYSPACE)
            .doc("1.0.0", "", "Counts the keys in the database."),
        wholesale(Spec::new("flushdb", flushdb)).arity(-1).flags(Flags::WRITE)
            .doc("1.0.0", "[ASYNC | SYNC]", "Deletes every key in the database."),
        wholesale(Spec::new("flushall", flushall)).arity(-1).flags(Flags::WRITE)
            .doc("1.0.0", "[ASYNC | SYNC]", "Deletes every key in every database."),
        wholesale(Spec::new("swapdb", swapdb)).arity(3).flags(Flags::WRITE | Flags::FAST)
            .doc("4.0.0", "index1 index2", "Exchanges the contents of two databases."),
        Spec::new("time", time).flags(Flags::LOADING | Flags::STALE | Flags::FAST)
            .doc("2.6.0", "", "Tells the time in seconds and microseconds."),
        Spec::new("lolwut", lolwut).arity(-1).flags(Flags::READONLY | Flags::FAST)
            .doc("5.0.0", "[VERSION version]", "Tells the server's version."),
        Spec::container("module").doc("4.0.0", "", "Redis modules, which Skerry cannot load."),
        Spec::new("module|list", module_list).arity(2).flags(Flags::ADMIN | Flags::NOSCRIPT)
            .doc("4.0.0", "", "Tells clients that probe for modules that there are none."),
        Spec::new("shutdown", shutdown).arity(-1).flags(SHUTDOWN | Flags::ALLOW_BUSY).refine_flags(shutdown_flags)
            .doc("1.0.0", "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]", "Makes the data safe and stops the server."),
    ]
}

fn dbsize(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    match ctx.key_count() {
        Some(count) => out.count(count),
        None => ctx.defer_to_everything(|ctx| {
            Frame::Integer(ctx.key_count().expect("every shard is held") as i64)
        }),
    }
    Ok(())
}

fn flushdb(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.flush_db(ctx.session.db, is_lazy_flush(ctx, &args[1..])?);
    out.ok();
    Ok(())
}

fn flushall(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.flush_all(is_lazy_flush(ctx, &args[1..])?);
    ctx.report_flush_all();
    out.ok();
    Ok(())
}

fn is_lazy_flush(ctx: &Ctx, options: Args) -> Result<bool> {
    match options {
        [] => Ok(ctx.config().lazyfree_lazy_user_flush),
        [mode] if mode.eq_ignore_ascii_case(b"async") => Ok(true),
        [mode] if mode.eq_ignore_ascii_case(b"sync") => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}

fn swapdb(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.refuse_in_cluster("ERR SWAPDB is not allowed in cluster mode")?;
    for (arg, which) in args[1..].iter().zip(["first", "second"]) {
        args::integer_in(arg, i32::MIN.into()..=i32::MAX.into())
            .map_err(|_| Error::other(format_args!("invalid {which} DB index")))?;
    }
    ctx.swap_dbs(args::db(ctx, args[1])?, args::db(ctx, args[2])?);
    out.ok();
    Ok(())
}

fn time(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    let now_us = ctx.tell_time_us();
    out.bulks([now_us / 1_000_000, now_us % 1_000_000].map(|part| part.to_string()));
    Ok(())
}

fn module_list(_: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    out.array(0);
    Ok(())
}

fn lolwut(_: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    let text = format!(
        "Skerry {}, speaking for Redis ver. {}\n",
        env!("CARGO_PKG_VERSION"),
        crate::identity::REDIS_VERSION
    );
    out.verbatim(*b"txt", text.as_bytes());
    Ok(())
}

/// Saving would have to wait for an overrunning script, so only NOSAVE gets past one.
fn shutdown_flags(_: &Engine, args: Args) -> Option<Flags> {
    (!args.iter().any(|arg| arg.eq_ignore_ascii_case(b"nosave"))).then_some(SHUTDOWN)
}

fn shutdown(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let mut how = Shutdown::default();
    for arg in &args[1..] {
        match (&*Keyword::of(arg), how.save) {
            (b"NOSAVE", None | Some(false)) => how.save = Some(false),
            (b"SAVE", None | Some(true)) => how.save = Some(true),
            (b"NOW", _) => how.now = true,
            (b"FORCE", _) => how.force = true,
            (b"ABORT", _) if args.len() == 2 => {
                return ctx
                    .engine()
                    .abort_shutdown()
                    .then(|| out.ok())
                    .ok_or(Error::fixed("ERR No shutdown in progress."));
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    if ctx.origin() != Origin::Client {
        return Err(Error::fixed(
            "ERR SHUTDOWN without NOW or ABORT isn't allowed for DENY BLOCKING client",
        ));
    }
    tracing::warn!("A client asked for a shutdown");
    let attempt = ctx.engine().control.spawn(ctx.engine().clone().shut_down(how));
    // A shutdown that succeeds closes the connection instead of answering.
    ctx.defer(async { Err(attempt.await.unwrap_or_else(Error::other)) });
    Ok(())
}
