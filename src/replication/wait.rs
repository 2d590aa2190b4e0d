//! WAIT and WAITAOF.

use std::sync::Arc;
use std::time::Duration;

use super::primary::Replica;
use super::{DEMOTED, Replication, State, synced_log_offset};
use crate::engine::kit::*;
use crate::engine::{Conditions, Engine, Offsets, Origin};
use crate::protocol::Frame;

/// How often to look at the log's progress, which is not announced.
const POLL_PERIOD: Duration = Duration::from_millis(5);

const NO_LOG: Error =
    Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

pub fn wait(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    refuse_on_replica(
        ctx,
        "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is configured to be writable (which is not the default) writes to replicas are just local and are not propagated.",
    )?;
    let (wanted, timeout_ms) = (args::integer(args[1])?, args::timeout_from_ms(ctx, args[2])?);
    let written = own_writes(ctx);
    let progress = move |_: &Engine, state: &State| {
        let replicas = count(state, |replica| replica.has_applied(written.replicas));
        (Frame::Integer(replicas), replicas >= wanted)
    };
    reply_when_done(ctx, out, timeout_ms, false, progress)
}

pub fn waitaof(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let wanted_local = args::integer_in(args[1], 0..=1)?;
    let wanted = args::at_least(args[2], 0, Error::NOT_POSITIVE)? as i64;
    let timeout_ms = args::timeout_from_ms(ctx, args[3])?;
    refuse_on_replica(
        ctx,
        "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and are not propagated.",
    )?;
    if wanted_local > 0 && !ctx.config().appendonly {
        return Err(NO_LOG);
    }
    let written = own_writes(ctx);
    let progress = move |engine: &Engine, state: &State| {
        let local = i64::from(synced_log_offset(engine) >= Some(written.log));
        let replicas = count(state, |replica| replica.synced >= Some(written.replicas));
        (
            Frame::Array(vec![Frame::Integer(local), Frame::Integer(replicas)]),
            local >= wanted_local && replicas >= wanted,
        )
    };
    reply_when_done(ctx, out, timeout_ms, wanted_local > 0, progress)
}

fn refuse_on_replica(ctx: &Ctx, text: &'static str) -> Result {
    if ctx.config().replicaof.is_some() { Err(Error::fixed(text)) } else { Ok(()) }
}

/// An offset from before a full sync may lie beyond the present stream's end.
fn own_writes(ctx: &Ctx) -> Offsets {
    let written = ctx.session.journaled;
    Offsets { replicas: written.replicas.min(ctx.service::<Replication>().offset()), ..written }
}

fn count(state: &State, has_it: impl Fn(&Replica) -> bool) -> i64 {
    state.replicas.values().filter(|replica| replica.is_online() && has_it(replica)).count() as i64
}

/// `progress` gives the reply as things stand, and whether that is enough.
fn reply_when_done(
    ctx: &mut Ctx,
    out: &mut dyn Reply,
    timeout_ms: u64,
    needs_log: bool,
    progress: impl Fn(&Engine, &State) -> (Frame, bool) + Send + Sync + 'static,
) -> Result {
    let engine = Arc::clone(ctx.engine());
    let (reply, is_enough) = progress(&engine, &ctx.service::<Replication>().state.lock());
    if is_enough || ctx.origin() != Origin::Client {
        reply.write(out);
        return Ok(());
    }
    // A shutdown has asked already, and its offset is about to be saved.
    if !engine.conditions().contains(Conditions::SHUTTING_DOWN) {
        ctx.service::<Replication>().ask_for_acks();
    }
    let counted = engine.count_as_blocked();
    ctx.defer(async move {
        let (replication, _counted) = (engine.service::<Replication>(), counted);
        let outcome = |state: &State| match progress(&engine, state) {
            _ if state.upstream.is_some() => Some(Err(DEMOTED)),
            _ if needs_log && !engine.config().appendonly => Some(Err(NO_LOG)),
            (reply, is_enough) => is_enough.then_some(Ok(reply)),
        };
        let done = async {
            loop {
                if let Ok(outcome) = tokio::time::timeout(
                    if needs_log { POLL_PERIOD } else { Duration::MAX },
                    replication.until(outcome),
                )
                .await
                {
                    return outcome;
                }
            }
        };
        let timeout =
            if timeout_ms == 0 { Duration::MAX } else { Duration::from_millis(timeout_ms) };
        tokio::time::timeout(timeout, done)
            .await
            .unwrap_or_else(|_| Ok(progress(&engine, &replication.state.lock()).0))
    });
    Ok(())
}
