//! EVAL, EVALSHA and SCRIPT.

use super::{is_flush_mode, keys_and_args, refined};
use crate::engine::Engine;
use crate::engine::kit::*;
use crate::scripting::Scripting;
use crate::scripting::cache::{Digest, Script, Tenure};
use crate::scripting::header::ScriptSource;
use crate::scripting::run::Invocation;

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

pub fn eval(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let limit_bytes = ctx.config().script_max_memory;
    run(ctx, args, out, |scripting| {
        scripting.scripts.load(args[1], Tenure::WhileRecent, limit_bytes)
    })
}

pub fn evalsha(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let digest = Digest::parse(args[1]).ok_or(NO_SCRIPT)?;
    run(ctx, args, out, |scripting| Ok((digest, scripting.scripts.get(&digest).ok_or(NO_SCRIPT)?)))
}

#[inline]
fn run(
    ctx: &mut Ctx,
    command: Args,
    out: &mut dyn Reply,
    find: impl FnOnce(&Scripting) -> Result<(Digest, Script)>,
) -> Result {
    let (keys, args) = keys_and_args(args::integer(command[2])?, command)?;
    let scripting = ctx.service::<Scripting>();
    let (digest, Script { code, flags, .. }) = find(scripting)?;
    let invocation = Invocation { name: digest.as_bytes(), code, flags, command, keys, args };
    scripting.scripts.sandbox.enter(ctx.config().script_max_memory, |sandbox| {
        invocation.run(ctx, scripting, sandbox, out)
    })
}

pub fn flags_of_source(_: &Engine, args: Args) -> Option<Flags> {
    refined(args, ScriptSource::parse(args[1]).ok()?.flags?)
}

pub fn flags_of_digest(engine: &Engine, args: Args) -> Option<Flags> {
    refined(args, engine.service::<Scripting>().scripts.peek(&Digest::parse(args[1])?)?.flags?)
}

pub fn load(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (digest, _) = ctx.service::<Scripting>().scripts.load(
        args[2],
        Tenure::UntilFlushed,
        ctx.config().script_max_memory,
    )?;
    out.bulk(digest.as_bytes());
    Ok(())
}

pub fn exists(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let scripts = &ctx.service::<Scripting>().scripts;
    out.array(args.len() - 2);
    for arg in &args[2..] {
        out.integer(Digest::parse(arg).and_then(|digest| scripts.peek(&digest)).is_some().into());
    }
    Ok(())
}

pub fn flush(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    if !is_flush_mode(&args[2..]) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    ctx.service::<Scripting>().scripts.flush();
    out.ok();
    Ok(())
}

pub fn debug(_: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    match &*Keyword::of(args[2]) {
        b"NO" => out.ok(),
        b"YES" | b"SYNC" => return Err(Error::fixed("ERR this server has no Lua debugger")),
        _ => return Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
