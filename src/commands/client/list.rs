//! Describing connections, and closing them: CLIENT INFO, LIST and KILL.

use std::sync::Arc;

use super::filter::{Filter, Purpose};
use crate::engine::kit::*;
use crate::engine::{Client, Suspension};

fn write_list(ctx: &Ctx, clients: &[Arc<Client>], out: &mut dyn Reply) {
    let text: String = clients.iter().map(|client| client.describe(ctx.now_ms()) + "\n").collect();
    out.verbatim(*b"txt", text.as_bytes());
}

pub fn info(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    ctx.session.publish(None);
    write_list(ctx, std::slice::from_ref(&ctx.session.client), out);
    Ok(())
}

pub fn list(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    write_list(ctx, &Filter::parse(ctx, &args[2..], Purpose::List)?.select(ctx), out);
    Ok(())
}

pub fn kill(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let victims = if let [_, _, address] = args {
        let filters = [b"ADDR", *address, b"SKIPME", b"NO"];
        let victims = Filter::parse(ctx, &filters, Purpose::Kill)?.select(ctx);
        if victims.is_empty() {
            return Err(Error::fixed("ERR No such client"));
        }
        out.ok();
        victims
    } else {
        let victims = Filter::parse(ctx, &args[2..], Purpose::Kill)?.select(ctx);
        out.count(victims.len());
        victims
    };
    for victim in victims {
        if victim.id == ctx.session.client.id {
            ctx.session.suspension = Some(Suspension::Close);
        } else {
            ctx.engine().disconnect(&victim);
        }
    }
    Ok(())
}
