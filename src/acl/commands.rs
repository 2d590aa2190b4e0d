//! AUTH and ACL.

use std::path::PathBuf;

use super::account::Account;
use super::declarations::{BAD_NAME, Declarations};
use super::rules::RuleError;
use super::selector::{self, Dialect, Selector};
use super::{Acl, DEFAULT_USER, authenticate};
use crate::config::file;
use crate::engine::kit::*;
use crate::pubsub::Kind;

pub const FAMILY: Family =
    Family { group: "connection", categories: Categories::CONNECTION, commands: auth_row };
pub const SERVER_FAMILY: Family =
    Family { group: "server", categories: Categories::empty(), commands };

const ANY_TIME: Flags = Flags::NOSCRIPT.union(Flags::LOADING).union(Flags::STALE);

const NO_PASSWORD_SET: Error = Error::fixed(
    "ERR AUTH <password> called without any password configured for the default user. Are you \
     sure your configuration is correct?",
);
const NO_ACL_FILE: Error = Error::fixed(
    "ERR This Redis instance is not configured to use an ACL file. You may want to specify users \
     via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis \
     configuration file set) in order to store users in the Redis configuration.",
);
const BAD_PASSWORD_SIZE: Error = Error::fixed(
    "ERR ACL GENPASS argument must be the number of bits for the output password, a positive \
     number up to 4096",
);

#[rustfmt::skip]
fn auth_row() -> Vec<Spec> {
    vec![
        Spec::new("auth", auth).arity(-2).flags(ANY_TIME | Flags::FAST | Flags::NO_AUTH | Flags::ALLOW_BUSY).secrets(|_, at| at > 0)
            .doc("1.0.0", "[username] password", "Logs the connection in."),
    ]
}

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let open = |name, handler, arity| Spec::new(name, handler).arity(arity).flags(ANY_TIME);
    let admin = |name, handler, arity| open(name, handler, arity).flags(ANY_TIME | Flags::ADMIN);
    // With every turn held, no unit runs partly under the old rules and partly under the new.
    let change = |name, handler, arity| admin(name, handler, arity).scope(Scope::Everything);
    vec![
        Spec::container("acl").doc("6.0.0", "", "Manages users and their permissions."),
        open("acl|cat", cat, -2)
            .doc("6.0.0", "[category]", "Lists the categories, or the commands in one."),
        change("acl|deluser", deluser, -3).secrets(|_, at| at > 1)
            .doc("6.0.0", "username [username ...]", "Deletes users and closes their connections."),
        admin("acl|dryrun", dryrun, -4)
            .doc("7.0.0", "username command [arg [arg ...]]", "Tells whether a user may run a command, without running it."),
        open("acl|genpass", genpass, -2)
            .doc("6.0.0", "[bits]", "Makes a random password."),
        admin("acl|getuser", getuser, 3).secrets(|_, at| at > 1)
            .doc("6.0.0", "username", "Describes a user."),
        admin("acl|list", list, 2)
            .doc("6.0.0", "", "Lists the users with their rules."),
        change("acl|load", load, 2)
            .doc("6.0.0", "", "Replaces the users with those of the ACL file."),
        admin("acl|log", log, -2)
            .doc("6.0.0", "[count | RESET]", "Lists recent refusals, or forgets them."),
        admin("acl|save", save, 2)
            .doc("6.0.0", "", "Writes the users to the ACL file."),
        change("acl|setuser", setuser, -3).secrets(|_, at| at > 1)
            .doc("6.0.0", "username [rule [rule ...]]", "Creates a user, or adds to its rules."),
        admin("acl|users", users, 2)
            .doc("6.0.0", "", "Lists the users' names."),
        open("acl|whoami", whoami, 2)
            .doc("6.0.0", "", "Tells which user the connection is logged in as."),
    ]
}

fn auth(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    match *args {
        [_, _] if ctx.service::<Acl>().default_account().rules().needs_no_password() => {
            Err(NO_PASSWORD_SET)
        }
        [_, password] => authenticate(ctx, DEFAULT_USER, password),
        [_, name, password] => authenticate(ctx, name, password),
        _ => Err(Error::SYNTAX),
    }?;
    out.ok();
    Ok(())
}

fn setuser(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (name, dialect) = (args[2], Dialect::new(ctx.engine().commands(), ctx.config()));
    if name.is_empty() || !selector::is_one_word(name) {
        return Err(Error::other(BAD_NAME));
    }
    let refusal = |error| match error {
        RuleError::Invalid { rule, cause } => {
            Error::quoting("ERR Error in ACL SETUSER modifier '", &rule, &format!("': {cause}"))
        }
        RuleError::Unclosed { start } => {
            Error::quoting("ERR Unmatched parenthesis in acl selector starting at '", &start, "'.")
        }
    };
    ctx.service::<Acl>()
        .edit(name, dialect, |rules| rules.apply_all(&args[3..], dialect).map_err(refusal))?;
    close_forbidden_subscribers(ctx, |account| account.name == name);
    out.ok();
    Ok(())
}

fn deluser(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    if args[2..].contains(&DEFAULT_USER) {
        return Err(Error::fixed("ERR The 'default' user cannot be removed"));
    }
    out.count(args[2..].iter().filter(|name| ctx.service::<Acl>().remove(name)).count());
    close_clients_of_deleted_users(ctx);
    Ok(())
}

fn load(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    acl_file(ctx)?;
    let declared = Declarations::read(ctx.engine()).map_err(|cause| {
        Error::other(format_args!(
            "{cause}. WARNING: ACL errors detected, no change to the previously active ACL rules was performed"
        ))
    })?;
    ctx.service::<Acl>().install(declared);
    close_clients_of_deleted_users(ctx);
    close_forbidden_subscribers(ctx, |_| true);
    out.ok();
    Ok(())
}

fn save(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    let (path, acl) = (acl_file(ctx)?, ctx.service::<Acl>());
    let content = || {
        Ok(acl
            .accounts()
            .iter()
            .flat_map(|account| [account.line(), b"\n".into()])
            .flatten()
            .collect())
    };
    file::replace(&path, content).map_err(|error| {
        tracing::warn!(%error, "Could not save the users to {}", path.display());
        Error::fixed("ERR There was an error trying to save the ACLs. Please check the server logs for more information")
    })?;
    out.ok();
    Ok(())
}

fn acl_file(ctx: &Ctx) -> Result<PathBuf> {
    ctx.config().aclfile.clone().ok_or(NO_ACL_FILE)
}

fn close_clients_of_deleted_users(ctx: &Ctx) {
    for client in ctx.engine().all_clients() {
        if Account::of(&client).is_some_and(|account| account.is_deleted()) {
            ctx.engine().disconnect(&client);
        }
    }
}

/// Closes the connections of changed users that listen to what they no longer may.
fn close_forbidden_subscribers(ctx: &mut Ctx, has_changed: impl Fn(&Account) -> bool) {
    let engine = ctx.engine();
    for kind in [Kind::Channel, Kind::Pattern, Kind::Shard] {
        for (name, client) in ctx.broker().subscriptions(kind) {
            let Some(account) = Account::of(client).filter(|account| has_changed(account)) else {
                continue;
            };
            if !account.rules().selectors().any(|selector| selector.allows_channel(kind, name)) {
                engine.disconnect(client);
            }
        }
    }
}

fn getuser(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let Some(account) = ctx.service::<Acl>().account(args[2]) else {
        out.null();
        return Ok(());
    };
    let rules = account.rules();
    // Only Valkey has the field, so a user that Redis could have is shown as Redis shows it.
    let with_databases = rules.selectors().any(|selector| !selector.databases.is_all());
    out.map(6 + usize::from(with_databases));
    out.text("flags");
    let flags = rules.flags();
    out.set(flags.len());
    flags.iter().for_each(|flag| out.text(flag));
    out.text("passwords");
    out.bulks(rules.hashes().iter().map(hex::encode));
    write_permissions(&rules.root, with_databases, out);
    out.text("selectors");
    out.array(rules.extra_selectors.len());
    for selector in &rules.extra_selectors {
        out.map(3 + usize::from(with_databases));
        write_permissions(selector, with_databases, out);
    }
    Ok(())
}

fn write_permissions(selector: &Selector, with_databases: bool, out: &mut dyn Reply) {
    for (name, words) in [
        ("commands", selector.command_words()),
        ("keys", selector.key_words()),
        ("channels", selector.channel_words()),
    ] {
        out.text(name);
        out.bulk(&words.join(&b' '));
    }
    if with_databases {
        out.text("databases");
        out.bulk(&selector.databases.word());
    }
}

fn list(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    out.bulks(ctx.service::<Acl>().accounts().iter().map(|account| account.line()));
    Ok(())
}

fn users(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    out.bulks(ctx.service::<Acl>().accounts().iter().map(|account| &account.name));
    Ok(())
}

fn whoami(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    out.bulk_or_null(ctx.session.user().map(|user| user.name()));
    Ok(())
}

fn cat(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let names: Vec<String> = match args[2..] {
        [] => Categories::all().iter_names().map(|(name, _)| name.to_ascii_lowercase()).collect(),
        [name] => {
            let category = selector::category(name)
                .ok_or_else(|| Error::quoting("ERR Unknown category '", name, "'"))?;
            let members = ctx
                .engine()
                .commands()
                .all()
                .iter()
                .filter(|command| command.categories.contains(category));
            members.map(|command| command.name.into()).collect()
        }
        _ => return Err(too_many_arguments(args)),
    };
    out.bulks(names);
    Ok(())
}

fn dryrun(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (name, words, table) = (args[2], &args[3..], ctx.engine().commands());
    let account = ctx
        .service::<Acl>()
        .account(name)
        .ok_or_else(|| Error::quoting("ERR User '", name, "' not found"))?;
    let command = table.find(words);
    let command =
        command.ok_or_else(|| Error::quoting("ERR Command '", words[0], "' not found"))?;
    if !command.accepts_arity(words.len()) {
        return Err(Error::arity(command.name));
    }
    let words = command.real_args(words);
    match account.rules().check(ctx.session.db, command, &words) {
        Ok(()) => out.ok(),
        Err(denial) => out.bulk(&account.explain(denial, command, true)),
    }
    Ok(())
}

fn genpass(_: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let bits = match args[2..] {
        [] => 256,
        [bits] => usize::try_from(args::integer(bits)?)
            .ok()
            .filter(|bits| (1..=4096).contains(bits))
            .ok_or(BAD_PASSWORD_SIZE)?,
        _ => return Err(too_many_arguments(args)),
    };
    let mut bytes = vec![0; bits.div_ceil(8)];
    getrandom::fill(&mut bytes).map_err(Error::other)?;
    out.text(&hex::encode(bytes)[..bits.div_ceil(4)]);
    Ok(())
}

fn log(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let log = &ctx.service::<Acl>().log;
    match args[2..] {
        [] => log.write(10, ctx.now_ms(), out),
        [word] if word.eq_ignore_ascii_case(b"reset") => {
            log.trim(0);
            out.ok();
        }
        [count] => log.write(args::integer(count)?.try_into().unwrap_or(0), ctx.now_ms(), out),
        _ => return Err(too_many_arguments(args)),
    }
    Ok(())
}

fn too_many_arguments(args: Args) -> Error {
    Error::quoting(
        "ERR unknown subcommand or wrong number of arguments for '",
        args[1],
        "'. Try ACL HELP.",
    )
}
