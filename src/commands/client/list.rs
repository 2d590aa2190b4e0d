//! Describing connections, and choosing among them: CLIENT INFO, LIST and KILL.

use std::borrow::Cow;
use std::sync::Arc;

use crate::commands::prelude::*;
use crate::engine::{Activity, Client, ClientId, Profile, Role, Suspension, TrackingMode};
use crate::protocol::Protocol;
use crate::protocol::number::parse_i64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum ClientType {
    Normal,
    Primary,
    Replica,
    Subscriber,
}

impl ClientType {
    fn parse(name: &[u8]) -> Result<Self> {
        match &*Keyword::of(name) {
            b"NORMAL" => Ok(Self::Normal),
            b"MASTER" => Ok(Self::Primary),
            b"REPLICA" | b"SLAVE" => Ok(Self::Replica),
            b"PUBSUB" => Ok(Self::Subscriber),
            _ => Err(Error::quoting("ERR Unknown client type '", name, "'")),
        }
    }

    fn of(client: &Client) -> Self {
        let activity = client.profile().activity;
        match activity.role {
            Role::Primary => Self::Primary,
            Role::Replica => Self::Replica,
            _ if activity.is_subscriber() => Self::Subscriber,
            _ => Self::Normal,
        }
    }
}

/// One line of CLIENT LIST, without its line break. Every field is there even if it is empty.
pub fn describe(client: &Client, now_ms: u64) -> String {
    let profile = client.profile();
    let Profile { activity, buffers, tracking, .. } = &*profile;
    let Activity { db, subscriptions: [channels, patterns, shard_channels], watched_keys, .. } =
        activity;
    let text = String::from_utf8_lossy;
    let queued_bytes = activity.queued.map_or(0, |(_, bytes)| bytes);
    [
        format!(
            "id={} addr={} laddr={}",
            client.id, client.endpoints.remote, client.endpoints.local
        ),
        format!("fd={} name={}", client.endpoints.fd, text(&profile.name)),
        format!("age={}", now_ms.saturating_sub(client.created_ms) / 1000),
        format!("idle={}", now_ms.saturating_sub(activity.last_active_ms) / 1000),
        format!("flags={} db={db}", flags(client, &profile)),
        format!("sub={channels} psub={patterns} ssub={shard_channels}"),
        format!(
            "multi={} watch={watched_keys}",
            activity.queued.map_or(-1, |(commands, _)| commands as i64)
        ),
        format!(
            "qbuf={} qbuf-free={}",
            buffers.input_bytes,
            buffers.input_capacity - buffers.input_bytes
        ),
        format!("argv-mem=0 multi-mem={queued_bytes} rbs={0} rbp={0}", buffers.output_capacity),
        format!(
            "obl=0 oll={} omem={}",
            usize::from(buffers.output_bytes > 0),
            buffers.output_bytes
        ),
        format!("tot-mem={}", buffers.input_capacity + buffers.output_capacity + queued_bytes),
        format!("events={}", if buffers.output_bytes > 0 { "rw" } else { "r" }),
        format!("cmd={}", activity.last_command.map_or("NULL", |command| command.name)),
        format!(
            "user={}",
            profile.user.as_ref().map_or(Cow::from("(superuser)"), |user| text(user.name()))
        ),
        format!("redir={}", super::tracking::redirect_number(tracking.as_ref())),
        format!("resp={}", if client.protocol() == Protocol::Resp3 { 3 } else { 2 }),
        format!(
            "lib-name={} lib-ver={}",
            text(&profile.library_name),
            text(&profile.library_version)
        ),
    ]
    .join(" ")
}

fn flags(client: &Client, profile: &Profile) -> String {
    let (activity, tracking) = (&profile.activity, profile.tracking.as_ref());
    let letters = [
        ('O', activity.is_monitoring),
        ('S', activity.role == Role::Replica),
        ('M', activity.role == Role::Primary),
        ('P', activity.is_subscriber()),
        ('x', activity.queued.is_some()),
        ('b', activity.is_waiting),
        ('t', tracking.is_some()),
        ('R', tracking.is_some_and(|options| options.is_redirect_broken)),
        ('B', tracking.is_some_and(|options| options.mode == TrackingMode::Broadcast)),
        ('d', activity.is_watch_tripped),
        ('U', client.endpoints.is_unix),
        ('e', activity.no_evict),
        ('T', activity.no_touch),
    ];
    let flags: String =
        letters.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
    if flags.is_empty() { "N".into() } else { flags }
}

fn write_list(ctx: &Ctx, clients: &[Arc<Client>], out: &mut dyn Reply) {
    ctx.session.publish(None);
    let text: String = clients.iter().map(|client| describe(client, ctx.now_ms()) + "\n").collect();
    out.verbatim(*b"txt", text.as_bytes());
}

pub fn info(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    write_list(ctx, std::slice::from_ref(&ctx.session.client), out);
    Ok(())
}

pub fn list(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let mut clients = ctx.engine().all_clients();
    match &args[2..] {
        [] => {}
        [option, name] if option.eq_ignore_ascii_case(b"type") => {
            let wanted = ClientType::parse(name)?;
            clients.retain(|client| ClientType::of(client) == wanted);
        }
        [option, ids @ ..] if option.eq_ignore_ascii_case(b"id") && !ids.is_empty() => {
            let ids: Option<Vec<_>> = ids.iter().map(|id| parse_i64(id)).collect();
            let ids = ids.ok_or(Error::fixed("ERR Invalid client ID"))?;
            clients.retain(|client| ids.contains(&(client.id.0 as i64)));
        }
        _ => return Err(Error::SYNTAX),
    }
    write_list(ctx, &clients, out);
    Ok(())
}

pub fn kill(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let mut victims = ctx.engine().all_clients();
    if let [_, _, address] = args {
        victims.retain(|client| client.endpoints.remote.as_bytes() == *address);
        if victims.is_empty() {
            return Err(Error::fixed("ERR No such client"));
        }
        out.ok();
    } else {
        apply_filters(ctx, Options::new(&args[2..]), &mut victims)?;
        out.count(victims.len());
    }
    for victim in victims {
        if victim.id == ctx.session.client.id {
            ctx.session.suspension = Some(Suspension::Close);
        } else {
            victim.close();
        }
    }
    Ok(())
}

fn apply_filters(ctx: &Ctx, mut filters: Options, clients: &mut Vec<Arc<Client>>) -> Result {
    let mut skips_caller = true;
    while let Some(filter) = filters.keyword() {
        let value = filters.value()?;
        match &*filter {
            b"ID" => {
                let id = args::at_least(
                    value,
                    1,
                    Error::fixed("ERR client-id should be greater than 0"),
                )?;
                clients.retain(|client| client.id == ClientId(id as u64));
            }
            b"TYPE" => {
                let wanted = ClientType::parse(value)?;
                clients.retain(|client| ClientType::of(client) == wanted);
            }
            b"ADDR" => clients.retain(|client| client.endpoints.remote.as_bytes() == value),
            b"LADDR" => clients.retain(|client| client.endpoints.local.as_bytes() == value),
            b"USER" => {
                if !ctx.engine().services().any(|service| service.has_user(value)) {
                    return Err(Error::quoting("ERR No such user '", value, "'"));
                }
                clients.retain(|client| {
                    client.profile().user.as_ref().is_some_and(|user| user.name() == value)
                });
            }
            b"MAXAGE" => {
                parse_i64(value)
                    .ok_or(Error::fixed("ERR maxage is not an integer or out of range"))?;
                let secs =
                    args::at_least(value, 1, Error::fixed("ERR maxage should be greater than 0"))?;
                clients.retain(|client| {
                    ctx.now_ms().saturating_sub(client.created_ms) / 1000 >= secs as u64
                });
            }
            b"SKIPME" if value.eq_ignore_ascii_case(b"yes") => skips_caller = true,
            b"SKIPME" if value.eq_ignore_ascii_case(b"no") => skips_caller = false,
            _ => return Err(Error::SYNTAX),
        }
    }
    clients.retain(|client| !(skips_caller && client.id == ctx.session.client.id));
    Ok(())
}
