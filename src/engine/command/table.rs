//! All the rows, indexed by name.

use std::ops::Deref;

use hashbrown::HashMap;

use super::{Categories, Family, Flags, Spec};
use crate::engine::plugin::help;
use crate::protocol::{Args, Error, Result};

const MAX_NAME_BYTES: usize = 32;
/// How much of a client's input an error repeats back.
const MAX_ECHO_BYTES: usize = 128;

/// A row, with what follows from its place in the table.
pub struct Command {
    spec: Spec,
    /// Its index in [`CommandTable::all`].
    pub id: usize,
    pub group: &'static str,
    pub categories: Categories,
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

    #[inline]
    pub fn has_subcommands(&self) -> bool {
        !self.subcommands.is_empty()
    }
}

pub struct CommandTable {
    commands: Vec<Command>,
    top_level: HashMap<&'static [u8], usize>,
}

impl CommandTable {
    /// # Panics
    /// If a name is declared twice, or a subcommand has no container.
    pub fn new(families: &[Family]) -> Self {
        let mut table = Self { commands: Vec::new(), top_level: HashMap::new() };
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
        table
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

    /// Finds `name` or `container|name`, in any letter case.
    pub fn by_name(&self, name: &[u8]) -> Option<&Command> {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let command = self.lookup(&self.top_level, parts.next()?)?;
        parts.next().map_or(Some(command), |name| self.lookup(&command.subcommands, name))
    }

    /// The command or subcommand that `args` names, whatever its arity.
    #[inline]
    pub fn find(&self, args: Args) -> Option<&Command> {
        let command = self.lookup(&self.top_level, args[0])?;
        match args.get(1) {
            Some(name) if command.has_subcommands() => self.lookup(&command.subcommands, name),
            _ => Some(command),
        }
    }

    /// The command that `args` names, if it has the right number of arguments.
    pub fn resolve(&self, args: Args) -> Result<&Command> {
        let command = self.find(args).ok_or_else(|| self.unknown(args))?;
        if command.accepts_arity(args.len()) {
            Ok(command)
        } else {
            Err(Error::arity(command.name))
        }
    }

    #[inline]
    fn lookup(&self, names: &HashMap<&[u8], usize>, name: &[u8]) -> Option<&Command> {
        let mut buffer = [0; MAX_NAME_BYTES];
        let lowered = buffer.get_mut(..name.len())?;
        lowered.iter_mut().zip(name).for_each(|(to, from)| *to = from.to_ascii_lowercase());
        names.get(&*lowered).map(|&id| &self.commands[id])
    }

    pub(in crate::engine) fn unknown(&self, args: Args) -> Error {
        let clipped = |word: &[u8], limit: usize| word[..word.len().min(limit)].to_vec();
        if let Some(container) = self.lookup(&self.top_level, args[0]) {
            let advice = format!("'. Try {} HELP.", container.name.to_uppercase());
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
            spec,
            id,
            group: family.group,
            categories,
            subcommands: HashMap::new(),
        });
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
