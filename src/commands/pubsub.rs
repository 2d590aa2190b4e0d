//! Subscribing and publishing.
//!
//! Every command here holds the broker's turn, or a share of it, and a client's waiting messages
//! are moved to its output before a command replies. So no message comes before the reply to its
//! subscription, or after the reply that ends it.

use crate::engine::Feeds;
use crate::engine::kit::*;
use crate::pubsub::Kind::{self, Channel, Pattern, Shard};

pub const FAMILY: Family = Family { group: "pubsub", categories: Categories::empty(), commands };

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let query = Flags::PUBSUB | Flags::LOADING | Flags::STALE;
    let listen = query | Flags::NOSCRIPT | Flags::SUBSCRIBED | Flags::PUSHES;
    let send = query | Flags::FAST | Flags::MAY_REPLICATE;
    let row = |name, handler| Spec::new(name, handler).scope(Scope::Broker);
    vec![
        row("subscribe", |ctx, args, out| subscribe(Channel, ctx, args, out)).arity(-2).flags(listen)
            .doc("2.0.0", "channel [channel ...]", "Starts listening to channels."),
        row("psubscribe", |ctx, args, out| subscribe(Pattern, ctx, args, out)).arity(-2).flags(listen)
            .doc("2.0.0", "pattern [pattern ...]", "Starts listening to every channel that matches a pattern."),
        row("ssubscribe", |ctx, args, out| subscribe(Shard, ctx, args, out)).arity(-2).flags(listen).channels(Search::from(1))
            .doc("7.0.0", "shardchannel [shardchannel ...]", "Starts listening to shard channels."),
        row("unsubscribe", |ctx, args, out| unsubscribe(Channel, ctx, args, out)).arity(-1).flags(listen)
            .doc("2.0.0", "[channel [channel ...]]", "Stops listening to some channels, or to all."),
        row("punsubscribe", |ctx, args, out| unsubscribe(Pattern, ctx, args, out)).arity(-1).flags(listen)
            .doc("2.0.0", "[pattern [pattern ...]]", "Stops listening to some patterns, or to all."),
        row("sunsubscribe", |ctx, args, out| unsubscribe(Shard, ctx, args, out)).arity(-1).flags(listen).channels(Search::from(1))
            .doc("7.0.0", "[shardchannel [shardchannel ...]]", "Stops listening to some shard channels, or to all."),
        row("publish", |ctx, args, out| publish(Channel, ctx, args, out)).arity(3).flags(send)
            .doc("2.0.0", "channel message", "Sends a message to a channel, and counts its receivers."),
        row("spublish", |ctx, args, out| publish(Shard, ctx, args, out)).arity(3).flags(send).channels(Search::Range { first: 1, last: 1, step: 1 })
            .doc("7.0.0", "shardchannel message", "Sends a message to a shard channel, and counts its receivers."),
        Spec::container("pubsub").doc("2.8.0", "", "Inspects subscriptions."),
        row("pubsub|channels", |ctx, args, out| channels(Channel, ctx, args, out)).arity(-2).flags(query)
            .doc("2.8.0", "[pattern]", "Lists the channels that have a subscriber."),
        row("pubsub|shardchannels", |ctx, args, out| channels(Shard, ctx, args, out)).arity(-2).flags(query)
            .doc("7.0.0", "[pattern]", "Lists the shard channels that have a subscriber."),
        row("pubsub|numsub", |ctx, args, out| numsub(Channel, ctx, args, out)).arity(-2).flags(query)
            .doc("2.8.0", "[channel [channel ...]]", "Counts each channel's subscribers, leaving patterns aside."),
        row("pubsub|shardnumsub", |ctx, args, out| numsub(Shard, ctx, args, out)).arity(-2).flags(query)
            .doc("7.0.0", "[shardchannel [shardchannel ...]]", "Counts each shard channel's subscribers."),
        row("pubsub|numpat", numpat).arity(2).flags(query)
            .doc("2.8.0", "", "Counts the distinct patterns that have a subscriber."),
    ]
}

fn subscribe(kind: Kind, ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    // Rules that changed before this turn began found no subscription to take away.
    ctx.authorize(ctx.command(), args)?;
    let client = ctx.session.client.clone();
    for &name in &args[1..] {
        if ctx.broker().subscribe(kind, name, &client) {
            ctx.session.add_subscription(kind, name);
        }
        confirm(kind, ctx, Some(name), out);
    }
    Ok(())
}

fn unsubscribe(kind: Kind, ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let mut leave = |ctx: &mut Ctx, name: &[u8]| {
        let id = ctx.session.client.id.0;
        ctx.broker().unsubscribe(kind, name, id);
        ctx.session.remove_subscription(kind, name);
        confirm(kind, ctx, Some(name), out);
    };
    if args.len() > 1 {
        args[1..].iter().for_each(|name| leave(ctx, name));
        return Ok(());
    }
    let all: Vec<_> =
        ctx.session.client.profile().subscribed[kind as usize].iter().cloned().collect();
    all.iter().for_each(|name| leave(ctx, name));
    if all.is_empty() {
        confirm(kind, ctx, None, out);
    }
    Ok(())
}

/// Ends all of a client's subscriptions within this turn, so that no message follows the reply.
pub(super) fn unsubscribe_silently(ctx: &mut Ctx) {
    ctx.session.subscriptions = Default::default();
    ctx.session.client.clone().unsubscribe_from_all(ctx.broker());
    ctx.session.publish(None);
}

/// Tells the client of one change, and how many subscriptions it now has.
fn confirm(kind: Kind, ctx: &Ctx, name: Option<&[u8]>, out: &mut dyn Reply) {
    let [channels, patterns, shard_channels] = ctx.session.subscriptions.counts();
    // Redirected invalidations go by what is published.
    ctx.session.publish(None);
    out.push(3);
    out.text(ctx.command().name);
    out.bulk_or_null(name);
    out.count(if kind == Shard { shard_channels } else { channels + patterns });
}

fn publish(kind: Kind, ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    out.count(ctx.publish(kind, args[1], args[2]));
    if !ctx.relay(kind, args[1], args[2]) {
        ctx.journal(Feeds::REPLICAS, args);
    }
    Ok(())
}

fn channels(kind: Kind, ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let filter: &[u8] = match args[2..] {
        [] => b"*",
        [pattern] => pattern,
        _ => {
            let before = "ERR unknown subcommand or wrong number of arguments for '";
            return Err(Error::quoting(before, args[1], "'. Try PUBSUB HELP."));
        }
    };
    out.bulks(ctx.broker().names(kind, filter));
    Ok(())
}

fn numsub(kind: Kind, ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    out.array(args[2..].len() * 2);
    for channel in &args[2..] {
        out.bulk(channel);
        out.count(ctx.broker().subscribers(kind, channel));
    }
    Ok(())
}

fn numpat(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    out.count(ctx.broker().name_count(Pattern));
    Ok(())
}
