//! One set of permissions: some commands, in some databases, on some keys and some channels.

use super::databases::Databases;
use crate::config::{Config, DefaultChannels};
use crate::engine::{Access, Categories, Command, CommandTable, Flags};
use crate::protocol::Args;
use crate::pubsub::Kind;
use crate::structures::glob;

pub const SYNTAX: &str = "Syntax error";
const UNKNOWN_COMMAND: &str = "Unknown command or category name in ACL";
const NESTED_ARGUMENT: &str = "Allowing first-arg of a subcommand is not supported";
const AFTER_ALL_KEYS: &str = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid \
    and does not have any effect. Try 'resetkeys' to start with an empty list of patterns";
const AFTER_ALL_CHANNELS: &str = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not \
    valid and does not have any effect. Try 'resetchannels' to start with an empty list of channels";

/// The categories of Redis 8's modules. Rules may name them, so that its ACL files load.
const ABSENT_CATEGORIES: [&[u8]; 8] =
    [b"bloom", b"cms", b"cuckoo", b"json", b"search", b"tdigest", b"timeseries", b"topk"];

/// What the meaning of a rule depends on.
#[derive(Clone, Copy)]
pub struct Dialect {
    commands: &'static CommandTable,
    default_channels: DefaultChannels,
    database_count: usize,
}

impl Dialect {
    pub fn new(commands: &'static CommandTable, config: &Config) -> Self {
        Self {
            commands,
            default_channels: config.acl_pubsub_default,
            database_count: config.databases,
        }
    }
}

/// What a selector refused, ordered by how far its check got: `nth` keys or channels passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial<'a> {
    Database { name: &'a [u8] },
    Command,
    Key { nth: usize, name: &'a [u8] },
    Channel { nth: usize, name: &'a [u8] },
}

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    struct Rights: u8 {
        const READ = 1;
        const WRITE = 1 << 1;
    }
}

impl Rights {
    fn needed_for(access: Access) -> Self {
        let mut rights = Self::empty();
        rights.set(Self::READ, access.contains(Access::ACCESS));
        rights
            .set(Self::WRITE, access.intersects(Access::UPDATE | Access::INSERT | Access::DELETE));
        rights
    }
}

#[derive(Clone, Default)]
enum Grant {
    #[default]
    Never,
    Always,
    /// Only with one of these first arguments, as in `+select|0`.
    WithFirst(Vec<Vec<u8>>),
}

#[derive(Clone, Default)]
pub struct Selector {
    /// By command ID. Empty until a rule names a command.
    grants: Vec<Grant>,
    /// Whether `command_rules` start from `+@all`, and not from `-@all`.
    starts_with_all: bool,
    /// The rules that led to `grants`, in lower case, without those that later ones replaced.
    command_rules: Vec<Vec<u8>>,
    /// If `*` has every right, it is the only pattern. The same goes for channels.
    keys: Vec<(Vec<u8>, Rights)>,
    channels: Vec<Vec<u8>>,
    pub databases: Databases,
}

impl Selector {
    pub fn new(dialect: Dialect) -> Self {
        let has_all = dialect.default_channels == DefaultChannels::All;
        Self { channels: has_all.then(|| b"*".to_vec()).into_iter().collect(), ..Self::default() }
    }

    pub fn apply(&mut self, rule: &[u8], dialect: Dialect) -> Result<(), &'static str> {
        // Rules are written out with spaces between them, and must read back the same.
        if !is_one_word(rule) {
            return Err(SYNTAX);
        }
        let lowered = rule.to_ascii_lowercase();
        match &lowered[..] {
            b"allkeys" | b"~*" => self.keys = vec![(b"*".into(), Rights::all())],
            b"resetkeys" => self.keys.clear(),
            b"allchannels" | b"&*" => self.channels = vec![b"*".into()],
            b"resetchannels" => self.channels.clear(),
            b"allcommands" | b"+@all" => self.start_over(true, dialect),
            b"nocommands" | b"-@all" => self.start_over(false, dialect),
            b"alldbs" => self.databases = Databases::All,
            b"resetdbs" => self.databases = Databases::none(dialect.database_count),
            [b'd', b'b', b'=', list @ ..] => {
                self.databases = Databases::parse(list, dialect.database_count)?;
            }
            [b'~', ..] => self.add_keys(&rule[1..], Rights::all())?,
            [b'%', ..] => self.add_limited_keys(&rule[1..])?,
            [b'&', ..] => self.add_channels(&rule[1..])?,
            [sign @ (b'+' | b'-'), target @ ..] => {
                self.grant(target, *sign == b'+', dialect.commands)?;
                let is_replaced =
                    |rule: &[u8]| matches!(rule[1..].strip_prefix(target), Some([] | [b'|', ..]));
                self.command_rules.retain(|rule| !is_replaced(rule));
                self.command_rules.push(lowered);
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn start_over(&mut self, with_all: bool, dialect: Dialect) {
        self.grants =
            vec![if with_all { Grant::Always } else { Grant::Never }; dialect.commands.all().len()];
        self.starts_with_all = with_all;
        self.command_rules.clear();
    }

    fn grant(
        &mut self,
        target: &[u8],
        is_allowed: bool,
        table: &CommandTable,
    ) -> Result<(), &'static str> {
        self.grants.resize(table.all().len(), Grant::Never);
        let mut set = |command: &Command| {
            self.grants[command.id] = if is_allowed { Grant::Always } else { Grant::Never };
        };
        if let Some(name) = target.strip_prefix(b"@") {
            if ABSENT_CATEGORIES.contains(&name) {
                return Ok(());
            }
            let category = category(name).ok_or(UNKNOWN_COMMAND)?;
            table
                .all()
                .iter()
                .filter(|command| command.categories.contains(category))
                .for_each(set);
        } else if let Some(command) = table.by_name(target) {
            set(command);
            table.subcommands_of(command).for_each(set);
        } else if !CommandTable::is_absent(target) {
            let bar = target.iter().rposition(|&byte| byte == b'|').filter(|_| is_allowed);
            let (name, argument) = target.split_at(bar.ok_or(UNKNOWN_COMMAND)?);
            self.grant_with_first(table.by_name(name).ok_or(UNKNOWN_COMMAND)?, &argument[1..])?;
        }
        Ok(())
    }

    fn grant_with_first(&mut self, command: &Command, argument: &[u8]) -> Result<(), &'static str> {
        match &mut self.grants[command.id] {
            _ if command.container().is_some() => return Err(NESTED_ARGUMENT),
            _ if argument.is_empty() => return Err(SYNTAX),
            _ if command.has_subcommands() => return Err(UNKNOWN_COMMAND),
            Grant::Always => {}
            Grant::WithFirst(arguments) => arguments.push(argument.into()),
            grant @ Grant::Never => *grant = Grant::WithFirst(vec![argument.into()]),
        }
        Ok(())
    }

    /// Reads what follows the `%` of `%R~pattern`.
    fn add_limited_keys(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        let mut parts = rule.splitn(2, |&byte| byte == b'~');
        let right = |letter: &u8| match letter.to_ascii_uppercase() {
            b'R' => Some(Rights::READ),
            b'W' => Some(Rights::WRITE),
            _ => None,
        };
        let rights: Option<Rights> = parts.next().unwrap_or_default().iter().map(right).collect();
        self.add_keys(
            parts.next().unwrap_or_default(),
            rights.filter(|rights| !rights.is_empty()).ok_or(SYNTAX)?,
        )
    }

    fn add_keys(&mut self, pattern: &[u8], mut rights: Rights) -> Result<(), &'static str> {
        if self.has_all_keys() {
            return Err(AFTER_ALL_KEYS);
        }
        match self.keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, held)) => {
                rights |= *held;
                *held = rights;
            }
            None => self.keys.push((pattern.into(), rights)),
        }
        if pattern == b"*" && rights.is_all() {
            self.keys.retain(|(pattern, _)| pattern == b"*");
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), &'static str> {
        if self.has_all_channels() {
            return Err(AFTER_ALL_CHANNELS);
        }
        if !self.channels.iter().any(|known| known == pattern) {
            self.channels.push(pattern.into());
        }
        Ok(())
    }

    fn has_all_keys(&self) -> bool {
        matches!(&self.keys[..], [(pattern, rights)] if pattern == b"*" && rights.is_all())
    }

    fn has_all_channels(&self) -> bool {
        self.channels == [b"*"]
    }

    pub fn is_unrestricted(&self) -> bool {
        self.starts_with_all
            && self.command_rules.is_empty()
            && self.has_all_keys()
            && self.has_all_channels()
            && self.databases.is_all()
    }

    pub fn reads_all_keys(&self) -> bool {
        self.keys.iter().any(|(pattern, rights)| pattern == b"*" && rights.contains(Rights::READ))
    }

    pub fn check<'a>(
        &self,
        db: usize,
        command: &Command,
        args: Args<'a>,
    ) -> Result<(), Denial<'a>> {
        self.databases.check(db, command, args).map_err(|name| Denial::Database { name })?;
        if !self.allows_command(command, args) {
            return Err(Denial::Command);
        }
        for (nth, (name, access)) in command.keys_in(args).enumerate() {
            if !self.allows_key(name, Rights::needed_for(access)) {
                return Err(Denial::Key { nth, name });
            }
        }
        let (kind, names) = match command.name {
            "publish" | "spublish" => (Kind::Channel, &args[1..2]),
            "subscribe" | "ssubscribe" => (Kind::Channel, &args[1..]),
            "psubscribe" => (Kind::Pattern, &args[1..]),
            _ => return Ok(()),
        };
        match names.iter().position(|name| !self.allows_channel(kind, name)) {
            Some(nth) => Err(Denial::Channel { nth, name: names[nth] }),
            None => Ok(()),
        }
    }

    fn allows_command(&self, command: &Command, args: Args) -> bool {
        match self.grants.get(command.id) {
            // Whoever may do nothing may still become someone else, or leave.
            _ if command.flags.contains(Flags::NO_AUTH) => true,
            Some(Grant::Always) => true,
            Some(Grant::WithFirst(allowed)) => args
                .get(1)
                .is_some_and(|first| allowed.iter().any(|word| word.eq_ignore_ascii_case(first))),
            Some(Grant::Never) | None => false,
        }
    }

    fn allows_key(&self, key: &[u8], needed: Rights) -> bool {
        self.keys
            .iter()
            .any(|(pattern, rights)| rights.contains(needed) && glob::matches(pattern, key))
    }

    /// A pattern subscription must be one of the allowed patterns, letter for letter.
    pub fn allows_channel(&self, kind: Kind, name: &[u8]) -> bool {
        let covers = |allowed: &Vec<u8>| match kind {
            Kind::Pattern => allowed == name,
            Kind::Channel | Kind::Shard => glob::matches(allowed, name),
        };
        self.has_all_channels() || self.channels.iter().any(covers)
    }

    pub fn command_words(&self) -> Vec<Vec<u8>> {
        let start = if self.starts_with_all { b"+@all" } else { b"-@all" };
        [start.to_vec()].into_iter().chain(self.command_rules.iter().cloned()).collect()
    }

    pub fn key_words(&self) -> Vec<Vec<u8>> {
        let prefix = |rights| match rights {
            Rights::READ => "%R~",
            Rights::WRITE => "%W~",
            _ => "~",
        };
        self.keys
            .iter()
            .map(|(pattern, rights)| [prefix(*rights).as_bytes(), pattern].concat())
            .collect()
    }

    pub fn channel_words(&self) -> Vec<Vec<u8>> {
        self.channels.iter().map(|pattern| [b"&", &pattern[..]].concat()).collect()
    }

    /// The rules that rebuild this selector, whatever `acl-pubsub-default` is.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let reset =
            if self.has_all_channels() { Vec::new() } else { vec![b"resetchannels".to_vec()] };
        // Without the word for all of them, Redis can still read the rules.
        let databases = Vec::from_iter((!self.databases.is_all()).then(|| self.databases.word()));
        [self.key_words(), reset, self.channel_words(), databases, self.command_words()].concat()
    }
}

pub fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|&byte| byte == 0 || byte.is_ascii_whitespace())
}

pub fn category(name: &[u8]) -> Option<Categories> {
    Categories::from_name(&str::from_utf8(name).ok()?.to_ascii_uppercase())
}
