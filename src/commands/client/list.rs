//! Describing connections, and choosing among them: CLIENT INFO, LIST and KILL.

use std::sync::Arc;

use crate::engine::kit::*;
use crate::engine::{Client, ClientId, Role, Suspension};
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

fn write_list(ctx: &Ctx, clients: &[Arc<Client>], out: &mut dyn Reply) {
    ctx.session.publish(None);
    let text: String = clients.iter().map(|client| client.describe(ctx.now_ms()) + "\n").collect();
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
            ctx.engine().disconnect(&victim);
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
