//! The CLIENT family.

mod filter;
mod list;
mod tracking;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::engine::kit::*;
use crate::engine::{ClientId, Conditions, ReplyMode};

pub const FAMILY: Family =
    Family { group: "connection", categories: Categories::CONNECTION, commands };

const PAUSED: Conditions = Conditions::PAUSED_WRITES.union(Conditions::PAUSED_ALL);

macro_rules! filters {
    () => {
        "[ID client-id [client-id ...]] [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] \
         [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>] [MAXAGE seconds] \
         [IDLE seconds] [NAME name] [FLAGS flags] [LIB-NAME libname] [LIB-VER libver] [DB db] \
         [CAPA capa] [IP ip] [NOT-ID client-id [client-id ...]] \
         [NOT-TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [NOT-USER username] [NOT-ADDR ip:port] \
         [NOT-LADDR ip:port] [NOT-NAME name] [NOT-FLAGS flags] [NOT-LIB-NAME libname] \
         [NOT-LIB-VER libver] [NOT-DB db] [NOT-CAPA capa] [NOT-IP ip]"
    };
}

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let own = Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    let admin = own | Flags::ADMIN;
    vec![
        Spec::container("client").doc("2.4.0", "", "Inspects and controls connections."),
        Spec::new("client|id", id).arity(2).flags(own)
            .doc("5.0.0", "", "Tells the connection's ID."),
        Spec::new("client|getname", getname).arity(2).flags(own)
            .doc("2.6.9", "", "Tells the connection's name."),
        Spec::new("client|setname", setname).arity(3).flags(own)
            .doc("2.6.9", "connection-name", "Names the connection."),
        Spec::new("client|setinfo", setinfo).arity(4).flags(own)
            .doc("7.2.0", "<LIB-NAME libname | LIB-VER libver>", "Records which client library is in use."),
        Spec::new("client|capa", capa).arity(-3).flags(own | Flags::ALLOW_BUSY)
            .doc("8.0.0", "capability [capability ...]", "Says what the client can handle: with REDIRECT, a replica sends it to the primary."),
        Spec::new("client|reply", reply).arity(3).flags(own)
            .doc("3.2.0", "<ON | OFF | SKIP>", "Turns replies on or off, or skips the next one."),
        Spec::new("client|no-evict", no_evict).arity(3).flags(admin)
            .doc("7.0.0", "<ON | OFF>", "Exempts the connection from client eviction under maxmemory-clients."),
        Spec::new("client|no-touch", no_touch).arity(3).flags(own)
            .doc("7.2.0", "<ON | OFF>", "Stops the connection's commands from counting as uses of their keys."),
        Spec::new("client|info", list::info).arity(2).flags(own)
            .doc("6.2.0", "", "Describes the connection."),
        Spec::new("client|list", list::list).arity(-2).flags(admin)
            .doc("2.4.0", filters!(), "Describes connections."),
        Spec::new("client|kill", list::kill).arity(-3).flags(admin)
            .doc("2.4.0", concat!("[ip:port] ", filters!()), "Closes the connections that match."),
        Spec::new("client|unblock", unblock).arity(-3).flags(admin)
            .doc("5.0.0", "client-id [TIMEOUT | ERROR]", "Ends another connection's wait for a key."),
        Spec::new("client|pause", pause).arity(-3).flags(admin).scope(Scope::Everything)
            .doc("3.0.0", "timeout [WRITE | ALL]", "Holds back writes, or all commands, for some milliseconds."),
        Spec::new("client|unpause", unpause).arity(2).flags(admin).scope(Scope::Broker)
            .doc("6.2.0", "", "Ends a pause."),
        Spec::new("client|tracking", tracking::tracking).arity(-3).flags(own)
            .doc("6.0.0", "<ON | OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]", "Asks to be told when cached keys change."),
        Spec::new("client|caching", tracking::caching).arity(3).flags(own)
            .doc("6.0.0", "<YES | NO>", "Says whether to track the keys of the next command."),
        Spec::new("client|getredir", tracking::getredir).arity(2).flags(own)
            .doc("6.0.0", "", "Tells which connection receives this one's invalidations."),
        Spec::new("client|trackinginfo", tracking::trackinginfo).arity(2).flags(own)
            .doc("6.2.0", "", "Describes the connection's tracking options."),
    ]
}

/// Whatever appears in CLIENT LIST must be one printable word, or it could forge fields there.
fn is_one_word(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_graphic)
}

pub(super) fn checked_name(name: &[u8]) -> Result<&[u8]> {
    is_one_word(name).then_some(name).ok_or(Error::fixed(
        "ERR Client names cannot contain spaces, newlines or special characters.",
    ))
}

fn switch(arg: &[u8]) -> Result<bool> {
    match &*Keyword::of(arg) {
        b"ON" => Ok(true),
        b"OFF" => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}

fn id(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    out.integer(ctx.session.client.id.0 as i64);
    Ok(())
}

fn getname(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    out.bulk_or_null(Some(&*ctx.session.client.profile().name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.session.client.profile().name = checked_name(args[2])?.to_vec();
    out.ok();
    Ok(())
}

fn setinfo(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let mut profile = ctx.session.client.profile();
    let field = match &*Keyword::of(args[2]) {
        b"LIB-NAME" => &mut profile.library_name,
        b"LIB-VER" => &mut profile.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", args[2], "'")),
    };
    if !is_one_word(args[3]) {
        return Err(Error::quoting(
            "ERR ",
            args[2],
            " cannot contain spaces, newlines or special characters.",
        ));
    }
    *field = args[3].to_vec();
    out.ok();
    Ok(())
}

/// Capabilities that are not known are passed over, so that a newer client can name them all.
fn capa(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.session.follows_redirects |=
        args[2..].iter().any(|arg| arg.eq_ignore_ascii_case(b"redirect"));
    out.ok();
    Ok(())
}

fn reply(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.session.reply_mode = match (&*Keyword::of(args[2]), ctx.session.reply_mode) {
        (b"ON", _) => ReplyMode::On,
        (b"OFF", _) | (b"SKIP", ReplyMode::Off) => ReplyMode::Off,
        (b"SKIP", _) => ReplyMode::SkipNext,
        _ => return Err(Error::SYNTAX),
    };
    out.ok();
    Ok(())
}

fn no_evict(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.session.no_evict = switch(args[2])?;
    out.ok();
    Ok(())
}

fn no_touch(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.session.no_touch = switch(args[2])?;
    out.ok();
    Ok(())
}

fn unblock(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let error = match &args[3..] {
        [] => None,
        [reason] => match &*Keyword::of(reason) {
            b"TIMEOUT" => None,
            b"ERROR" => Some(Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
            _ => return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        },
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let id = ClientId(args::integer(args[2])? as u64);
    let client = ctx.engine().client(id);
    out.integer(client.is_some_and(|client| ctx.engine().unblock(&client, error.as_ref())).into());
    Ok(())
}

/// A pause is only ever extended or made stricter, until it ends.
fn pause(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let condition = match &args[3..] {
        [] => Conditions::PAUSED_ALL,
        [mode] => match &*Keyword::of(mode) {
            b"ALL" => Conditions::PAUSED_ALL,
            b"WRITE" => Conditions::PAUSED_WRITES,
            _ => return Err(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        },
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let timeout_ms = args::timeout_from_ms(ctx, args[2])?;
    let (engine, ends_ms) = (ctx.engine().clone(), ctx.now_ms() + timeout_ms);
    let is_extended = engine.gate.pause_ends_ms.fetch_max(ends_ms, Relaxed) < ends_ms;
    engine.gate.impose(condition);
    if is_extended {
        ctx.engine().control.spawn(async move {
            tokio::select! {
                () = tokio::time::sleep(Duration::from_millis(timeout_ms)) => {}
                () = engine.gate.until(|_| engine.gate.pause_ends_ms.load(Relaxed) != ends_ms) => return,
            }
            // Holding the turns keeps a new pause from starting between the test and the lift.
            let end_if_current = |_: &mut Ctx| {
                if engine.gate.pause_ends_ms.compare_exchange(ends_ms, 0, Relaxed, Relaxed).is_ok() {
                    engine.gate.lift(PAUSED);
                }
            };
            engine.run(engine.everything(), end_if_current).await;
        });
    }
    out.ok();
    Ok(())
}

fn unpause(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    ctx.engine().gate.pause_ends_ms.store(0, Relaxed);
    ctx.engine().gate.lift(PAUSED);
    out.ok();
    Ok(())
}
