//! COMMAND DOCS.

use super::syntax::{self, Argument, Shape};
use super::{top_level, write_statuses};
use crate::engine::kit::*;
use crate::engine::{Command, CommandTable};

pub fn docs(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let table = ctx.engine().commands();
    let commands: Vec<_> = match &args[2..] {
        [] => top_level(table).collect(),
        names => names.iter().filter_map(|name| table.by_public_name(name)).collect(),
    };
    write_commands(table, &commands, out);
    Ok(())
}

fn write_commands(table: &CommandTable, commands: &[&Command], out: &mut dyn Reply) {
    out.map(commands.len());
    for command in commands {
        let arguments = syntax::parse(command.syntax);
        let subcommands: Vec<_> = table.subcommands_of(command).collect();
        out.text(command.name);
        out.map(3 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
        ["summary", command.summary, "since", command.since, "group", command.group]
            .into_iter()
            .for_each(|word| out.text(word));
        if !arguments.is_empty() {
            write_arguments(&arguments, out);
        }
        if !subcommands.is_empty() {
            out.text("subcommands");
            write_commands(table, &subcommands, out);
        }
    }
}

fn write_arguments(arguments: &[Argument], out: &mut dyn Reply) {
    out.text("arguments");
    out.array(arguments.len());
    for argument in arguments {
        let (kind, parts) = match &argument.shape {
            Shape::Value if argument.name == "key" => ("key", None),
            Shape::Value => ("string", None),
            Shape::PureToken => ("pure-token", None),
            Shape::OneOf(choices) => ("oneof", Some(choices)),
            Shape::Block(parts) => ("block", Some(parts)),
        };
        let flags = [
            ("optional", argument.is_optional),
            ("multiple", argument.is_multiple),
            ("multiple_token", argument.repeats_token),
        ];
        let flags: Vec<String> =
            flags.into_iter().filter(|&(_, is_set)| is_set).map(|(name, _)| name.into()).collect();
        out.map(
            2 + usize::from(argument.token.is_some())
                + usize::from(!flags.is_empty())
                + usize::from(parts.is_some()),
        );
        let token = argument.token.into_iter().flat_map(|token| ["token", token]);
        ["name", &argument.name, "type", kind].into_iter().for_each(|word| out.text(word));
        token.for_each(|word| out.text(word));
        if !flags.is_empty() {
            out.text("flags");
            write_statuses(flags.into_iter(), out);
        }
        parts.inspect(|parts| write_arguments(parts, out));
    }
}
