//! COMMAND: the command table, as clients ask for it.

mod docs;
mod syntax;

use crate::engine::kit::*;
use crate::engine::{Command, CommandTable, Keys};
use crate::structures::glob;

pub const FAMILY: Family = Family { group: "server", categories: Categories::CONNECTION, commands };

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let row = |name, handler, arity| Spec::new(name, handler).arity(arity).flags(Flags::LOADING | Flags::STALE);
    vec![
        row("command", info, -1).doc("2.8.13", "", "Describes every command."),
        row("command|count", count, 2).doc("2.8.13", "", "Counts the commands."),
        row("command|info", info, -2).doc("2.8.13", "[command-name [command-name ...]]", "Gives commands' arity, flags and key positions."),
        row("command|docs", docs::docs, -2).doc("7.0.0", "[command-name [command-name ...]]", "Gives commands' summaries and arguments."),
        row("command|list", list, -2).doc("7.0.0", "[FILTERBY <MODULE module-name | ACLCAT category | PATTERN pattern>]", "Lists the names of commands."),
        row("command|getkeys", getkeys, -3).doc("2.8.13", "command [arg [arg ...]]", "Picks out the keys of a command."),
        row("command|getkeysandflags", getkeysandflags, -3).doc("7.0.0", "command [arg [arg ...]]", "Picks out the keys of a command, and what it does to them."),
    ]
}

fn top_level(table: &CommandTable) -> impl Iterator<Item = &Command> {
    reachable(table).filter(|command| command.container().is_none())
}

fn reachable(table: &CommandTable) -> impl Iterator<Item = &Command> {
    table.all().iter().filter(|command| table.is_reachable(command))
}

fn count(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    out.count(top_level(ctx.engine().commands()).count());
    Ok(())
}

fn info(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let table = ctx.engine().commands();
    let commands: Vec<_> = match args {
        [_, _, names @ ..] if !names.is_empty() => {
            names.iter().map(|name| table.by_public_name(name)).collect()
        }
        _ => top_level(table).map(Some).collect(),
    };
    out.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(table, command, out),
            None => out.null(),
        }
    }
    Ok(())
}

fn write_info(table: &CommandTable, command: &Command, out: &mut dyn Reply) {
    let channels = command.channels.map(|search| Keys { search, access: Access::empty() });
    let keys: Vec<_> = command.keys.iter().copied().chain(channels).collect();
    let (span, is_movable) = key_span(&keys);
    let public = command.flags.iter_names().filter(|(_, flag)| flag.bits() < Flags::CONTROL.bits());
    out.array(10);
    out.text(command.name);
    out.integer(command.arity.into());
    write_statuses(
        public.map(|(name, _)| name.to_lowercase()).chain(is_movable.then(|| "movablekeys".into())),
        out,
    );
    span.into_iter().for_each(|number| out.integer(number));
    write_statuses(
        command.categories.iter_names().map(|(name, _)| format!("@{}", name.to_lowercase())),
        out,
    );
    out.set(0);
    out.set(keys.len());
    keys.iter().for_each(|keys| write_key_spec(keys, out));
    let subcommands: Vec<_> = table.subcommands_of(command).collect();
    if subcommands.is_empty() {
        out.set(0)
    } else {
        out.array(subcommands.len())
    }
    subcommands.into_iter().for_each(|subcommand| write_info(table, subcommand, out));
}

/// The first key, the last key and the step, and whether there are keys that those cannot express.
fn key_span(keys: &[Keys]) -> ([i64; 3], bool) {
    let (mut span, mut is_movable) = (None::<[i64; 3]>, false);
    for keys in keys {
        match (keys.search, &mut span) {
            (Search::Range { first, last, step }, None) => {
                span = Some([first as i64, last as i64, step as i64])
            }
            (Search::Range { first, last, step: 1 }, Some([_, end, 1]))
                if first as i64 == *end + 1 =>
            {
                *end = last as i64
            }
            _ => is_movable = true,
        }
    }
    (span.unwrap_or_default(), is_movable)
}

fn write_key_spec(keys: &Keys, out: &mut dyn Reply) {
    type Step<'a> = (&'a str, &'a [(&'a str, i64)]);
    let [begin, find]: [Step; 2] = match keys.search {
        Search::Range { first, last, step } => {
            let last = if last < 0 { last as i64 } else { last as i64 - first as i64 };
            [
                ("index", &[("index", first as i64)]),
                ("range", &[("lastkey", last), ("keystep", step as i64), ("limit", 0)]),
            ]
        }
        Search::Counted { at, step } => [
            ("index", &[("index", at as i64)]),
            ("keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", step as i64)]),
        ],
        Search::Parsed(_) | Search::Stepped(_) => [("unknown", &[]); 2],
    };
    out.map(3);
    out.text("flags");
    write_access(keys.access, out);
    for (name, (kind, fields)) in [("begin_search", begin), ("find_keys", find)] {
        out.text(name);
        out.map(2);
        ["type", kind, "spec"].into_iter().for_each(|word| out.text(word));
        out.map(fields.len());
        for &(field, number) in fields {
            out.text(field);
            out.integer(number);
        }
    }
}

/// The two-letter flags keep their capitals. A channel has none.
fn write_access(access: Access, out: &mut dyn Reply) {
    write_statuses(
        access
            .iter_names()
            .map(|(name, _)| if name.len() == 2 { name.into() } else { name.to_lowercase() })
            .chain(access.is_empty().then(|| "not_key".into())),
        out,
    );
}

fn write_statuses(names: impl Iterator<Item = String>, out: &mut dyn Reply) {
    let names: Vec<_> = names.collect();
    out.set(names.len());
    names.iter().for_each(|name| out.simple(name.as_bytes()));
}

fn list(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let mut commands: Vec<_> = reachable(ctx.engine().commands()).collect();
    match args[2..] {
        [] => {}
        [filterby, filter, value] if filterby.eq_ignore_ascii_case(b"filterby") => {
            match &*Keyword::of(filter) {
                b"MODULE" => commands.clear(),
                b"ACLCAT" => {
                    let category =
                        Categories::from_name(&String::from_utf8_lossy(&Keyword::of(value)));
                    commands.retain(|command| {
                        category.is_some_and(|category| command.categories.contains(category))
                    });
                }
                b"PATTERN" => commands
                    .retain(|command| glob::matches_ignore_case(value, command.name.as_bytes())),
                _ => return Err(Error::SYNTAX),
            }
        }
        _ => return Err(Error::SYNTAX),
    }
    out.bulks(commands.iter().map(|command| command.name));
    Ok(())
}

fn keys_of(ctx: &Ctx, args: Args) -> Result<Vec<(Vec<u8>, Access)>> {
    let command =
        ctx.engine().commands().find(args).ok_or(Error::fixed("ERR Invalid command specified"))?;
    if command.keys.is_empty() {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !command.accepts_arity(args.len()) {
        return Err(Error::fixed("ERR Invalid number of arguments specified for command"));
    }
    let real_args = command.real_args(args);
    let keys: Vec<_> = command.keys_in(&real_args).map(|(key, how)| (key.to_vec(), how)).collect();
    if keys.is_empty() && !command.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    Ok(keys)
}

fn getkeys(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    out.bulks(keys_of(ctx, &args[2..])?.into_iter().map(|(key, _)| key));
    Ok(())
}

fn getkeysandflags(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let keys = keys_of(ctx, &args[2..])?;
    out.array(keys.len());
    for (key, access) in keys {
        out.array(2);
        out.bulk(&key);
        write_access(access, out);
    }
    Ok(())
}
