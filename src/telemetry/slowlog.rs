//! SLOWLOG.

use std::collections::VecDeque;

use super::Telemetry;
use crate::engine::SlowCommand;
use crate::engine::kit::*;
use crate::protocol::number::parse_i64;

#[rustfmt::skip]
pub fn commands() -> Vec<Spec> {
    let row = |name, handler, arity| Spec::new(name, handler).arity(arity).flags(Flags::ADMIN | Flags::LOADING | Flags::STALE);
    vec![
        Spec::container("slowlog").doc("2.2.12", "", "The log of slow commands."),
        row("slowlog|get", get, -2).doc("2.2.12", "[count]", "Lists the newest entries: ten, or this many, or all for -1."),
        row("slowlog|len", len, 2).doc("2.2.12", "", "Counts the entries."),
        row("slowlog|reset", reset, 2).doc("2.2.12", "", "Empties the log."),
    ]
}

#[derive(Default)]
pub struct Slowlog {
    /// With their IDs, newest first.
    pub entries: VecDeque<(u64, SlowCommand)>,
    /// How many entries there have ever been, and so the next ID.
    pub total: u64,
}

impl Slowlog {
    pub fn add(&mut self, command: SlowCommand, max_len: usize) {
        self.entries.push_front((self.total, command));
        self.entries.truncate(max_len);
        self.total += 1;
    }
}

fn with_slowlog<T>(ctx: &Ctx, read: impl FnOnce(&mut Slowlog) -> T) -> T {
    let telemetry = ctx.service::<Telemetry>();
    telemetry.gather(ctx.engine());
    read(&mut telemetry.slowlog.lock())
}

fn get(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let count = match args[2..] {
        [] => 10,
        [count] => match parse_i64(count) {
            Some(-1) => usize::MAX,
            Some(count @ 0..) => count as usize,
            _ => return Err(Error::fixed("ERR count should be greater than or equal to -1")),
        },
        _ => return Err(Error::subcommand_syntax(args)),
    };
    with_slowlog(ctx, |slowlog| {
        out.array(count.min(slowlog.entries.len()));
        for (id, command) in slowlog.entries.iter().take(count) {
            out.array(6);
            [*id, command.at_secs, command.duration_us]
                .into_iter()
                .for_each(|number| out.integer(number as i64));
            out.bulks(&command.args);
            out.text(&command.client_address);
            out.bulk(&command.client_name);
        }
    });
    Ok(())
}

fn len(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    out.count(with_slowlog(ctx, |slowlog| slowlog.entries.len()));
    Ok(())
}

fn reset(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    with_slowlog(ctx, |slowlog| slowlog.entries.clear());
    out.ok();
    Ok(())
}
