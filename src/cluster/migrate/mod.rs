//! MIGRATE, which hands keys to another server.

mod target;

use std::time::Duration;

pub use self::target::Migrations;
use self::target::{Destination, Target};
use crate::config::{Config, RdbVersion};
use crate::engine::kit::*;
use crate::engine::{self, Positions};
use crate::keyspace::Entry;
use crate::persistence::payload;

pub const FAMILY: Family = Family { group: "generic", categories: Categories::KEYSPACE, commands };

const KEY_BESIDE_KEYS: Error = Error::fixed(
    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
);

const FIRST_MIGRATE_OPTION: usize = 6;
const DEFAULT_TIMEOUT_MS: u64 = 1000;
/// Between them, these reach every server since Redis 7.0, with all that it can store.
const FALLBACK_VERSIONS: [RdbVersion; 3] =
    [RdbVersion::Redis72, RdbVersion::Redis70, RdbVersion::Valkey9];
const UNREADABLE: &[u8] = b"DUMP payload version or checksum are wrong";

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    vec![
        Spec::new("migrate", migrate).arity(-6).flags(Flags::WRITE | Flags::IRREVERSIBLE).keys(Search::Parsed(migrated_keys), Access::POP).categories(Categories::DANGEROUS).secrets(is_credential)
            .doc("2.6.0", "host port key destination-db timeout [COPY] [REPLACE] [AUTH password | AUTH2 username password] [KEYS key [key ...]]", "Moves keys to another server."),
    ]
}

#[derive(Default)]
struct MigrateOptions {
    copies: bool,
    replaces: bool,
    /// Where the arguments of AUTH or AUTH2 are.
    credentials: std::ops::Range<usize>,
    first_listed_key: Option<usize>,
}

impl MigrateOptions {
    fn parse(args: Args) -> Result<Self> {
        let (mut parsed, mut options) =
            (Self::default(), Options::new(&args[FIRST_MIGRATE_OPTION..]));
        while let Some(keyword) = options.keyword() {
            let next = args.len() - options.rest().len();
            match &*keyword {
                b"COPY" => parsed.copies = true,
                b"REPLACE" => parsed.replaces = true,
                b"AUTH" => parsed.credentials = options.value().map(|_| next..next + 1)?,
                b"AUTH2" => {
                    parsed.credentials =
                        options.value().and(options.value()).map(|_| next..next + 2)?;
                }
                b"KEYS" if args[3].is_empty() => {
                    return Ok(Self { first_listed_key: Some(next), ..parsed });
                }
                b"KEYS" => return Err(KEY_BESIDE_KEYS),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(parsed)
    }
}

fn migrated_keys(args: Args) -> Positions {
    let first_listed = MigrateOptions::parse(args).ok().and_then(|parsed| parsed.first_listed_key);
    Positions::of(first_listed.map_or(3..4, |first| first..args.len()))
}

/// Errs on the side of hiding, since the options may not parse.
fn is_credential(args: Args, at: usize) -> bool {
    let follows = |back: usize, keyword: &[u8]| {
        at >= FIRST_MIGRATE_OPTION + back && args[at - back].eq_ignore_ascii_case(keyword)
    };
    follows(1, b"AUTH") || follows(1, b"AUTH2") || follows(2, b"AUTH2")
}

/// Holds the keys' shards until the target has answered, so no client sees a key in both places.
fn migrate(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let options = MigrateOptions::parse(args)?;
    let timeout_ms = u64::try_from(args::integer(args[5])?).ok().filter(|&ms| ms > 0);
    let timeout_ms = timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS);
    args::integer(args[4])?;
    if ctx.is_replaying() {
        return Err(Error::other("only a client may ask for this"));
    }
    let mut entries: Vec<Entry> = Vec::new();
    entries.extend(migrated_keys(args).filter_map(|at| ctx.entry(args[at]).cloned()));
    if entries.is_empty() {
        out.simple(b"NOKEY");
        return Ok(());
    }

    engine::release_worker();
    let (engine, timeout) = (ctx.engine(), Duration::from_millis(timeout_ms));
    let destination = Destination::new(args[1], args[2], &args[options.credentials.clone()]);
    let mut target = Target::reach(engine, destination, timeout)?;
    target.select(args[4])??;
    let mut outcome = Ok(());
    for batch in entries.chunks(Target::MAX_UNANSWERED) {
        outcome = outcome.and(hand_over(ctx, &mut target, batch.iter().collect(), &options)?);
    }
    target.keep(engine);
    outcome.map(|()| out.ok())
}

/// The outer error is the connection's, and the inner one the target's first.
fn hand_over(
    ctx: &mut Ctx,
    target: &mut Target,
    mut entries: Vec<&Entry>,
    options: &MigrateOptions,
) -> Result<Result> {
    // No server tells which payload versions it reads, so each is offered until one is taken.
    let known = target.version.unwrap_or(ctx.config().rdb_version);
    let others = FALLBACK_VERSIONS.into_iter().filter(|&version| version != known);
    let (mut versions, mut outcome) = ([known].into_iter().chain(others).peekable(), Ok(()));
    while let Some(version) = versions.next().filter(|_| !entries.is_empty()) {
        let config = Config { rdb_version: version, ..ctx.config().clone() };
        for entry in &entries {
            restore(ctx, target, entry, &payload::dump(entry, &config), options.replaces)?;
        }
        for entry in std::mem::take(&mut entries) {
            match target.receive()? {
                Ok(()) => {
                    target.version = Some(version);
                    if !options.copies && ctx.delete(entry.key(), Event::DEL) {
                        ctx.journal_as(&[b"DEL", entry.key()]);
                    }
                }
                Err(error) if error.text().ends_with(UNREADABLE) && versions.peek().is_some() => {
                    entries.push(entry);
                }
                refusal => outcome = outcome.and(refusal),
            }
        }
    }
    Ok(outcome)
}

fn restore(ctx: &Ctx, target: &mut Target, entry: &Entry, value: &[u8], replaces: bool) -> Result {
    // The time left, rather than the deadline, since the target has another clock.
    let left_ms = entry.expires_at_ms().map(|at_ms| at_ms.saturating_sub(ctx.now_ms()).max(1));
    let left_ms = left_ms.unwrap_or(0).to_string();
    let name = if ctx.config().cluster_enabled { "RESTORE-ASKING" } else { "RESTORE" };
    let words = [name.as_bytes(), entry.key(), left_ms.as_bytes(), value, b"REPLACE"];
    target.send(&words[..words.len() - usize::from(!replaces)])
}
