//! All the rows, indexed by name.
//!
//! `rename-command` changes only the names that clients and scripts can reach a row by. Whoever
//! looks one up puts its real name back in the arguments, so no command, log or replica sees another.

use std::borrow::Cow;
use std::ops::Deref;

use hashbrown::HashMap;

use super::{Categories, Family, Flags, Keys, Scope, Search, Spec};
use crate::engine::plugin::help;
use crate::protocol::{Args, Error, Result};

const MAX_NAME_BYTES: usize = 32;
/// How much of a client's input an error repeats back.
const MAX_ECHO_BYTES: usize = 128;

/// Commands of Redis and Valkey that Skerry lacks in whole or in part.
const ABSENT: &str = "cluster clusterscan client|import-source debug module pfselftest \
    vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim";
/// What comes before the dot in the commands of the modules that they bundle.
const ABSENT_FAMILIES: &str = "_ft bf cf cms ft json search tdigest timeseries topk ts";

/// A row, with what follows from its place in the table.
pub struct Command {
    spec: Spec,
    /// Its index in [`CommandTable::all`].
    pub id: usize,
    pub group: &'static str,
    pub categories: Categories,
    /// Clients know it, or its container, by another name or by none.
    pub is_renamed: bool,
    /// The index of its key, if it always has just that one and needs no other turn.
    pub sole_key: Option<usize>,
    subcommands: HashMap<&'static [u8], usize>,
}

impl Deref for Command {
    type Target = Spec;

    #[inline]
    fn deref(&self) -> &Spec {
        &self.spec
    }
}

impl Command {
    /// The name of the container, if this is a subcommand.
    pub fn container(&self) -> Option<&'static str> {
        self.name.split_once('|').map(|(container, _)| container)
    }

    /// Whether undoing a unit takes back all that this command does: it changes only keys.
    #[inline]
    pub fn is_reversible(&self) -> bool {
        !self.flags.intersects(Flags::ADMIN | Flags::NOSCRIPT | Flags::IRREVERSIBLE)
            || matches!(self.scope, Scope::Growing)
            || self.categories.contains(Categories::TRANSACTION)
    }

    #[inline]
    pub fn has_subcommands(&self) -> bool {
        !self.subcommands.is_empty()
    }

    /// The word that a request for it starts with, if nothing is renamed.
    pub fn first_word(&self) -> &'static [u8] {
        self.container().unwrap_or(self.name).as_bytes()
    }

    /// The arguments of a request for this command, under its real name.
    #[inline]
    pub fn real_args<'a>(&self, args: Args<'a>) -> Cow<'a, [&'a [u8]]> {
        if self.is_renamed {
            [&[self.first_word()], &args[1..]].concat().into()
        } else {
            args.into()
        }
    }
}

pub struct CommandTable {
    commands: Vec<Command>,
    real_names: HashMap<&'static [u8], usize>,
    /// The names that clients use.
    top_level: HashMap<&'static [u8], usize>,
}

impl CommandTable {
    /// # Panics
    /// If a name is declared twice, or a subcommand has no container.
    pub fn new(families: &[Family]) -> Self {
        let mut table =
            Self { commands: Vec::new(), real_names: HashMap::new(), top_level: HashMap::new() };
        let mut rows: Vec<_> = families
            .iter()
            .flat_map(|family| (family.commands)().into_iter().map(move |spec| (spec, family)))
            .collect();
        let mut helped: Vec<_> =
            rows.iter().filter_map(|(spec, _)| Some(spec.name.split_once('|')?.0)).collect();
        helped.sort_unstable();
        helped.dedup();
        for at in 0..rows.len() {
            let (spec, family) = &rows[at];
            if helped.contains(&spec.name) {
                rows.push((help_row(spec), family));
            }
        }
        // By name, so that each container comes before its subcommands.
        rows.sort_by_key(|(spec, _)| spec.name);
        rows.into_iter().for_each(|(spec, family)| table.add(spec, family));
        table.real_names = table.top_level.clone();
        table
    }

    /// Gives the command that clients now know as `from` the name `to`, or none if that is empty.
    /// Both are in lower case.
    pub fn rename(&mut self, from: &[u8], to: &[u8]) -> std::result::Result<(), &'static str> {
        let Some(id) = self.top_level.remove(from) else {
            return if Self::is_absent(from) { Ok(()) } else { Err("there is no such command") };
        };
        if !to.is_empty() && self.top_level.insert(to.to_vec().leak(), id).is_some() {
            return Err("another command has the new name");
        }
        let name = self.commands[id].first_word();
        let family = self.commands.iter_mut().filter(|command| command.first_word() == name);
        family.for_each(|command| command.is_renamed = true);
        Ok(())
    }

    /// Whether a lower-case name is of a command that other servers have more of. Settings and
    /// ACL rules may name those, so that files written for such a server load.
    pub fn is_absent(name: &[u8]) -> bool {
        let has = |list: &str, word: &[u8]| list.split(' ').any(|it| it.as_bytes() == word);
        let before = |mark| memchr::memchr(mark, name).map(|at| &name[..at]);
        has(ABSENT, name)
            || before(b'|').is_some_and(|container| has(ABSENT, container))
            || before(b'.').is_some_and(|family| has(ABSENT_FAMILIES, family))
    }

    /// Whether clients have any name for the command.
    pub fn is_reachable(&self, command: &Command) -> bool {
        let is_its_own = |&id: &usize| self.commands[id].first_word() == command.first_word();
        !command.is_renamed || self.top_level.values().any(is_its_own)
    }

    /// Every command and subcommand, by name.
    pub fn all(&self) -> &[Command] {
        &self.commands
    }

    pub fn subcommands_of(&self, container: &Command) -> impl Iterator<Item = &Command> {
        let name = container.name;
        self.commands[container.id..]
            .iter()
            .filter(move |command| command.container() == Some(name))
    }

    /// Finds `name` or `container|name` by its real name, in any letter case.
    pub fn by_name(&self, name: &[u8]) -> Option<&Command> {
        self.lookup_path(&self.real_names, name)
    }

    /// The same by the name that clients use.
    pub fn by_public_name(&self, name: &[u8]) -> Option<&Command> {
        self.lookup_path(&self.top_level, name)
    }

    /// The command or subcommand that a client's `args` name, whatever its arity.
    #[inline]
    pub fn find(&self, args: Args) -> Option<&Command> {
        self.descend(self.lookup(&self.top_level, args[0])?, args)
    }

    /// The command in a log or a replication stream, if it has the right number of arguments.
    /// Skerry writes real names there, and Redis the names that its clients used.
    pub fn resolve(&self, args: Args) -> Result<&Command> {
        let real = self.lookup(&self.real_names, args[0]);
        let command = real.map_or_else(|| self.find(args), |real| self.descend(real, args));
        let command = command.ok_or_else(|| self.unknown(args))?;
        if command.accepts_arity(args.len()) {
            Ok(command)
        } else {
            Err(Error::arity(command.name))
        }
    }

    #[inline]
    fn descend<'a>(&'a self, command: &'a Command, args: Args) -> Option<&'a Command> {
        match args.get(1) {
            Some(name) if command.has_subcommands() => self.lookup(&command.subcommands, name),
            _ => Some(command),
        }
    }

    fn lookup_path(&self, names: &HashMap<&[u8], usize>, path: &[u8]) -> Option<&Command> {
        let mut parts = path.splitn(2, |&byte| byte == b'|');
        let command = self.lookup(names, parts.next()?)?;
        parts.next().map_or(Some(command), |name| self.lookup(&command.subcommands, name))
    }

    #[inline]
    fn lookup(&self, names: &HashMap<&[u8], usize>, name: &[u8]) -> Option<&Command> {
        let mut buffer = [0; MAX_NAME_BYTES];
        let Some(lowered) = buffer.get_mut(..name.len()) else {
            return self.lookup_long(names, name);
        };
        lowered.iter_mut().zip(name).for_each(|(to, from)| *to = from.to_ascii_lowercase());
        names.get(&*lowered).map(|&id| &self.commands[id])
    }

    /// A name that was chosen to be unguessable may be of any length.
    #[cold]
    fn lookup_long(&self, names: &HashMap<&[u8], usize>, name: &[u8]) -> Option<&Command> {
        let found = names.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|(_, &id)| &self.commands[id])
    }

    pub(in crate::engine) fn unknown(&self, args: Args) -> Error {
        let clipped = |word: &[u8], limit: usize| word[..word.len().min(limit)].to_vec();
        if self.lookup(&self.top_level, args[0]).is_some_and(Command::has_subcommands) {
            let advice = format!("'. Try {} HELP.", args[0].to_ascii_uppercase().escape_ascii());
            return Error::quoting(
                "ERR unknown subcommand '",
                &clipped(args[1], MAX_ECHO_BYTES),
                &advice,
            );
        }
        let mut echo = Vec::new();
        for arg in &args[1..] {
            let Some(room @ 1..) = MAX_ECHO_BYTES.checked_sub(echo.len()) else { break };
            echo.extend([b"'", &clipped(arg, room)[..], b"' "].concat());
        }
        let name = clipped(args[0], MAX_ECHO_BYTES);
        Error::new(
            [b"ERR unknown command '", &name[..], b"', with args beginning with: ", &echo].concat(),
        )
    }

    fn add(&mut self, spec: Spec, family: &Family) {
        let id = self.commands.len();
        let (names, name) = match spec.name.split_once('|') {
            Some((container, name)) => {
                (&mut self.commands[self.top_level[container.as_bytes()]].subcommands, name)
            }
            None => (&mut self.top_level, spec.name),
        };
        assert!(names.insert(name.as_bytes(), id).is_none(), "{} is declared twice", spec.name);
        let categories = categories_of(&spec, family);
        self.commands.push(Command {
            sole_key: sole_key_of(&spec),
            spec,
            id,
            group: family.group,
            categories,
            is_renamed: false,
            subcommands: HashMap::new(),
        });
    }
}

fn sole_key_of(spec: &Spec) -> Option<usize> {
    let least_words = spec.arity.unsigned_abs() as usize;
    assert!(spec.member.is_none_or(|at| at < least_words), "{} may lack its member", spec.name);
    match (spec.scope, &spec.keys[..]) {
        (Scope::Keys, &[Keys { search: Search::Range { first, last, .. }, .. }]) => {
            (last == first as isize && first < least_words).then_some(first)
        }
        _ => None,
    }
}

fn categories_of(spec: &Spec, family: &Family) -> Categories {
    if spec.handler.is_none() {
        return Categories::SLOW;
    }
    let mut categories = family.categories | spec.extra_categories;
    let reads = spec.flags.contains(Flags::READONLY) && !categories.contains(Categories::SCRIPTING);
    for (applies, implied) in [
        (reads, Categories::READ),
        (spec.flags.contains(Flags::WRITE), Categories::WRITE),
        (spec.flags.contains(Flags::ADMIN), Categories::ADMIN | Categories::DANGEROUS),
        (spec.flags.contains(Flags::PUBSUB), Categories::PUBSUB),
        (spec.flags.contains(Flags::BLOCKING), Categories::BLOCKING),
        (spec.flags.contains(Flags::FAST), Categories::FAST),
        (!spec.flags.contains(Flags::FAST), Categories::SLOW),
    ] {
        if applies {
            categories |= implied;
        }
    }
    categories
}

fn help_row(container: &Spec) -> Spec {
    Spec::new(format!("{}|help", container.name).leak(), help)
        .arity(2)
        .flags(Flags::LOADING | Flags::STALE)
        .doc(container.since, "", "Lists the subcommands.")
}
