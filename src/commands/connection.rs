//! The handshake, and the other commands that concern only their own connection.

use super::client::checked_name;
use crate::engine::kit::*;
use crate::engine::{Conditions, Suspension};
use crate::identity::REDIS_VERSION;
use crate::protocol::Protocol;
use crate::protocol::number::parse_i64;

pub const FAMILY: Family =
    Family { group: "connection", categories: Categories::CONNECTION, commands };

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let any_time = Flags::LOADING | Flags::STALE | Flags::FAST;
    let handshake = any_time | Flags::NOSCRIPT | Flags::NO_AUTH | Flags::ALLOW_BUSY;
    let parting = handshake | Flags::CONTROL | Flags::SUBSCRIBED;
    vec![
        Spec::new("ping", ping).arity(-1).flags(Flags::FAST | Flags::SUBSCRIBED | Flags::HEALTH_CHECK)
            .doc("1.0.0", "[message]", "Answers PONG, or the message."),
        Spec::new("echo", echo).arity(2).flags(any_time)
            .doc("1.0.0", "message", "Answers with the message."),
        Spec::new("select", select).arity(2).flags(any_time)
            .doc("1.0.0", "index", "Switches to another database."),
        Spec::new("hello", hello).arity(-1).flags(handshake).secrets(follows_auth)
            .doc("6.0.0", "[protover [AUTH username password] [SETNAME clientname]]", "Chooses the protocol version and describes the server."),
        Spec::new("readonly", allow).flags(any_time)
            .doc("3.0.0", "", "Lets a cluster's replica answer this connection's reads. Any other server does already."),
        Spec::new("readwrite", allow).flags(any_time)
            .doc("3.0.0", "", "Undoes READONLY."),
        Spec::new("quit", quit).arity(-1).flags(parting)
            .doc("1.0.0", "", "Closes the connection."),
        Spec::new("reset", reset).flags(parting - Flags::ALLOW_BUSY).scope(Scope::Broker)
            .doc("6.2.0", "", "Returns the connection to its initial state."),
    ]
}

fn ping(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let is_subscriber = !ctx.session.subscriptions.is_empty() && out.protocol() == Protocol::Resp2;
    match *args {
        [_, _, _, ..] => return Err(Error::arity("ping")),
        _ if is_subscriber => out.bulks([b"pong", args.get(1).copied().unwrap_or_default()]),
        [_, message] => out.bulk(message),
        _ => out.simple(b"PONG"),
    }
    Ok(())
}

fn echo(_: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    out.bulk(args[1]);
    Ok(())
}

fn select(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    if args::integer(args[1])? != 0 {
        ctx.refuse_in_cluster("ERR SELECT is not allowed in cluster mode")?;
    }
    ctx.session.db = args::db(ctx, args[1])?;
    out.ok();
    Ok(())
}

/// Redis refuses these outside a cluster, but Valkey's tools send them to any server.
fn allow(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    ctx.session.reads_from_replica = ctx.command().name == "readonly";
    out.ok();
    Ok(())
}

fn hello(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let protocol = match args.get(1).map(|version| parse_i64(version)) {
        None => out.protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(Error::fixed("ERR Protocol version is not an integer or out of range"));
        }
    };
    let (mut name, mut login) = (None, None);
    let mut options = Options::new(args.get(2..).unwrap_or_default());
    while let Some(option) = options.keyword() {
        match (&*option, options.rest().len()) {
            (b"AUTH", 2..) => login = Some((options.value()?, options.value()?)),
            (b"SETNAME", 1..) => name = Some(checked_name(options.value()?)?),
            _ => {
                return Err(Error::quoting(
                    "ERR Syntax error in HELLO option '",
                    options.last(),
                    "'",
                ));
            }
        }
    }
    if let Some((user, password)) = login {
        let mut services = ctx.engine().services();
        services
            .find_map(|service| service.log_in(ctx, user, password))
            .expect("a service keeps the users")?;
    }
    if !ctx.session.is_authenticated {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
             select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        ctx.session.client.profile().name = name.to_vec();
    }
    switch_protocol(ctx, protocol, out);
    describe_server(ctx, out);
    Ok(())
}

fn follows_auth(args: Args, at: usize) -> bool {
    args[at.saturating_sub(2)..at].iter().any(|word| word.eq_ignore_ascii_case(b"auth"))
}

fn describe_server(ctx: &Ctx, out: &mut dyn Reply) {
    let is_replica = ctx.engine().conditions().contains(Conditions::REPLICA);
    let zone = ctx.config().availability_zone.as_deref();
    out.map(7 + usize::from(zone.is_some()));
    ["server", "redis", "version", REDIS_VERSION, "proto"]
        .into_iter()
        .for_each(|word| out.text(word));
    out.integer(if out.protocol() == Protocol::Resp3 { 3 } else { 2 });
    out.text("id");
    out.integer(ctx.session.client.id.0 as i64);
    ["mode", ctx.config().mode(), "role", if is_replica { "replica" } else { "master" }, "modules"]
        .into_iter()
        .for_each(|word| out.text(word));
    out.array(0);
    zone.into_iter().flat_map(|zone| ["availability_zone", zone]).for_each(|word| out.text(word));
}

fn switch_protocol(ctx: &Ctx, protocol: Protocol, out: &mut dyn Reply) {
    ctx.session.client.set_protocol(protocol);
    out.switch_protocol(protocol);
}

fn quit(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    ctx.session.suspension = Some(Suspension::Close);
    out.ok();
    Ok(())
}

fn reset(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    super::pubsub::unsubscribe_silently(ctx);
    ctx.session.reset();
    ctx.session.client.profile().name.clear();
    switch_protocol(ctx, Protocol::Resp2, out);
    let engine = ctx.engine();
    engine.services().try_for_each(|service| service.admit(engine, ctx.session))?;
    out.simple(b"RESET");
    Ok(())
}
