//! The databases that a selector may use: Valkey's rules `db=0,1`, `alldbs` and `resetdbs`.

use std::collections::BTreeSet;

use super::selector::SYNTAX;
use crate::engine::{Categories, Command};
use crate::protocol::Args;
use crate::protocol::number::parse_i64;

const OUT_OF_RANGE: &str = "The provided database ID is out of range";

#[derive(Clone, Default)]
pub enum Databases {
    #[default]
    All,
    Only {
        allowed: BTreeSet<usize>,
        /// How many the server has. Naming any other is left for the command to refuse.
        count: usize,
    },
}

impl Databases {
    /// Reads what follows `db=`.
    pub fn parse(list: &[u8], count: usize) -> Result<Self, &'static str> {
        let index = |text: &[u8]| {
            let number: i64 = String::from_utf8_lossy(text).parse().or(Err(SYNTAX))?;
            i32::try_from(number).and_then(usize::try_from).or(Err(OUT_OF_RANGE))
        };
        let allowed = list.split(|&byte| byte == b',').map(index).collect::<Result<_, _>>()?;
        Ok(Self::Only { allowed, count })
    }

    pub fn none(count: usize) -> Self {
        Self::Only { allowed: BTreeSet::new(), count }
    }

    pub fn is_all(&self) -> bool {
        matches!(self, Self::All)
    }

    /// Checks a command that runs with `selected` as its database. The error is the argument that
    /// names a forbidden one, or else the command's own name.
    pub fn check<'a>(
        &self,
        selected: usize,
        command: &Command,
        args: Args<'a>,
    ) -> Result<(), &'a [u8]> {
        let Self::Only { allowed, count } = self else { return Ok(()) };
        let is_forbidden = |arg: &&[u8]| {
            let db = parse_i64(arg).and_then(|db| usize::try_from(db).ok());
            db.is_some_and(|db| db < *count && !allowed.contains(&db))
        };
        let first_forbidden = |named: Args<'a>| named.iter().copied().find(is_forbidden);
        let named = match command.name {
            "select" | "swapdb" => return first_forbidden(&args[1..]).map_or(Ok(()), Err),
            "flushall" if allowed.range(..count).count() < *count => Some(command.first_word()),
            "move" => first_forbidden(&args[2..]),
            "copy" => (args[3..].windows(2))
                .filter(|pair| pair[0].eq_ignore_ascii_case(b"db"))
                .find_map(|pair| first_forbidden(&pair[1..])),
            _ => None,
        };
        match named {
            Some(name) => Err(name),
            None if !allowed.contains(&selected) && uses_data(command, args) => {
                Err(command.first_word())
            }
            None => Ok(()),
        }
    }

    /// The rule that gives exactly these.
    pub fn word(&self) -> Vec<u8> {
        match self {
            Self::All => "alldbs".into(),
            Self::Only { allowed, .. } if allowed.is_empty() => "resetdbs".into(),
            Self::Only { allowed, .. } => {
                let indexes: Vec<_> = allowed.iter().map(usize::to_string).collect();
                format!("db={}", indexes.join(",")).into()
            }
        }
    }
}

fn uses_data(command: &Command, args: Args) -> bool {
    let is_in = |categories| command.categories.intersects(categories);
    let runs_script = is_in(Categories::SCRIPTING) && !command.keys.is_empty();
    let names_key = !is_in(Categories::PUBSUB) && command.keys_in(args).next().is_some();
    runs_script || names_key || is_in(Categories::KEYSPACE | Categories::READ | Categories::WRITE)
}
