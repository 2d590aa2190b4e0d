//! MULTI, EXEC and WATCH. The queue and the watches themselves belong to the engine.

use crate::engine::kit::*;
use crate::engine::{Condition, Exec, Transaction};

pub const FAMILY: Family =
    Family { group: "transactions", categories: Categories::TRANSACTION, commands };

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let any_time = Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    let control = any_time | Flags::CONTROL;
    vec![
        Spec::new("multi", multi).flags(control | Flags::FAST | Flags::ALLOW_BUSY)
            .doc("1.2.0", "", "Starts queueing commands for a transaction."),
        Spec::new("exec", exec).arity(-1).flags(control | Flags::SKIP_SLOWLOG | Flags::NO_MANDATORY_KEYS)
            .keys(Search::Stepped(next_condition_key), Access::READ).scope(Scope::Transaction)
            .doc("1.2.0", "[ROLLBACK] [<IFEQ key value | IFNE key value | NX key | XX key> ...]", "Runs the queued commands atomically, unless a watched key has changed or a condition fails."),
        Spec::new("discard", discard).flags(control | Flags::FAST | Flags::ALLOW_BUSY)
            .doc("2.0.0", "", "Drops the queued commands and the watches."),
        Spec::new("watch", watch).arity(-2).flags(control | Flags::FAST).keys(Search::from(1), Access::INSPECT)
            .doc("2.2.0", "key [key ...]", "Makes the next EXEC depend on these keys staying as they are."),
        Spec::new("unwatch", unwatch).flags(any_time | Flags::FAST | Flags::ALLOW_BUSY)
            .doc("2.2.0", "", "Drops the watches."),
    ]
}

fn multi(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    if ctx.session.transaction.is_some() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    ctx.session.transaction = Some(Transaction::new());
    out.ok();
    Ok(())
}

fn exec(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let transaction =
        ctx.session.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    let Ok(exec) = parse_exec(args) else {
        ctx.session.unwatch();
        return Err(Error::fixed("ERR invalid check condition syntax").aborting_transaction());
    };
    ctx.run_transaction(transaction, &exec, out)
}

fn parse_exec(args: Args<'_>) -> Result<Exec<'_>> {
    let (mut exec, mut options) = (Exec::default(), Options::new(&args[1..]));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"ROLLBACK" => exec.rolls_back = true,
            b"IFEQ" => {
                exec.conditions.push((options.value()?, Condition::Equals(options.value()?)))
            }
            b"IFNE" => {
                exec.conditions.push((options.value()?, Condition::Differs(options.value()?)))
            }
            b"NX" => exec.conditions.push((options.value()?, Condition::IsMissing)),
            b"XX" => exec.conditions.push((options.value()?, Condition::Exists)),
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(exec)
}

fn next_condition_key(args: Args, previous: usize) -> Option<usize> {
    let has_value = previous > 0 && matches!(&*Keyword::of(args[previous - 1]), b"IFEQ" | b"IFNE");
    let mut clauses = previous + 1 + usize::from(has_value)..args.len();
    clauses.find(|&at| !args[at].eq_ignore_ascii_case(b"ROLLBACK")).map(|keyword| keyword + 1)
}

fn discard(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    if ctx.session.transaction.is_none() {
        return Err(Error::fixed("ERR DISCARD without MULTI"));
    }
    ctx.session.discard_transaction();
    out.ok();
    Ok(())
}

fn watch(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    if ctx.session.transaction.is_some() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    args[1..].iter().for_each(|key| ctx.watch(key));
    out.ok();
    Ok(())
}

fn unwatch(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    ctx.session.unwatch();
    out.ok();
    Ok(())
}
