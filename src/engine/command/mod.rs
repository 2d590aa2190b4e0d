//! Commands as data. One row gives a command's arity, keys, flags, ACL categories and summary,
//! and so drives routing, admission, ACLs, `COMMAND`, `HELP` and the command page in the docs.

mod keys;
mod table;

use bitflags::bitflags;

pub use self::keys::{Access, Keys, Positions, Search};
pub use self::table::{Command, CommandTable};
use crate::engine::plugin::{ChooseShards, Handler, RefineFlags};
use crate::protocol::Args;

bitflags! {
    /// Those before `CONTROL` are Redis's command flags, and `COMMAND` shows them in lower case.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        /// May use more memory, so it is refused above `maxmemory`.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// Allowed while the data is loading.
        const LOADING = 1 << 7;
        /// Allowed on a replica that has lost its primary.
        const STALE = 1 << 8;
        /// Runs other commands, so MONITOR shows it before it runs instead of after.
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const FAST = 1 << 11;
        const NO_AUTH = 1 << 12;
        const NO_MANDATORY_KEYS = 1 << 13;
        const NO_MULTI = 1 << 14;
        /// Allowed while a script overruns. Such a command must need no turn.
        const ALLOW_BUSY = 1 << 15;

        /// Runs at once inside MULTI, instead of being queued.
        const CONTROL = 1 << 16;
        /// Allowed to a RESP2 client that has subscriptions.
        const SUBSCRIBED = 1 << 17;
        /// Replies with push messages, which CLIENT REPLY does not silence.
        const PUSHES = 1 << 18;
        /// Not a write, but it may reach the journal, so a pause of writes holds it back.
        const MAY_REPLICATE = 1 << 19;
        /// Tells of keys, although Redis does not count it as a read.
        const SHOWS_DATA = 1 << 23;
        /// Refused with the writes when a disk has failed, so that Sentinel fails the server over.
        const HEALTH_CHECK = 1 << 24;
        /// Acts on the world outside the server, so that no rollback can take it back.
        const IRREVERSIBLE = 1 << 31;
    }
}

impl Flags {
    /// The flags of every DEBUG subcommand, wherever it is declared.
    pub const DEBUG: Self =
        Self::ADMIN.union(Self::NOSCRIPT).union(Self::LOADING).union(Self::STALE);
}

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1 << 0;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

/// Which turns a command needs.
#[derive(Clone, Copy)]
pub enum Scope {
    /// The shards of its keys, which may be none.
    Keys,
    Broker,
    /// Every shard and the broker: it can reach keys that it did not name.
    Everything,
    /// Everything if the test passes, and otherwise the shards of its keys.
    EverythingIf(fn(Args) -> bool),
    /// Everything inside a transaction or a script. As a request of its own, just the shards that
    /// the function picks, and the command makes do with whichever it then holds.
    Chosen(ChooseShards),
    /// The shards of its keys to begin with, and then whatever the commands that it calls need.
    Growing,
    /// Whatever the queued commands and the watched keys need.
    Transaction,
}

/// Related commands, declared together.
#[derive(Clone, Copy)]
pub struct Family {
    /// The group that `COMMAND DOCS` reports, such as `sorted-set`.
    pub group: &'static str,
    /// The ACL categories of every member, beyond those that its flags imply.
    pub categories: Categories,
    pub commands: fn() -> Vec<Spec>,
}

/// One row of the command table.
#[derive(Clone)]
pub struct Spec {
    /// In lower case. A subcommand is `container|name`.
    pub name: &'static str,
    /// The number of words, the name included. A negative number is a minimum.
    pub arity: i32,
    pub flags: Flags,
    pub extra_categories: Categories,
    pub keys: Vec<Keys>,
    /// See [`Spec::member`].
    pub(super) member: Option<usize>,
    /// Shard channels, which are no keys, but by which a cluster routes the command.
    pub channels: Option<Search>,
    pub scope: Scope,
    /// The arguments after the name, as a manual writes them: `key value [NX | XX] [EX seconds]`.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// The Redis version that introduced the command.
    pub since: &'static str,
    pub(super) handler: Option<Handler>,
    pub(super) is_secret: Option<fn(Args, usize) -> bool>,
    pub(super) refine_flags: Option<RefineFlags>,
    refine_access: Option<fn(Args) -> Access>,
}

impl Spec {
    pub fn new(name: &'static str, handler: Handler) -> Self {
        Self { handler: Some(handler), arity: 1, ..Self::container(name) }
    }

    /// A command that only has subcommands. It gains a `HELP` made from their rows.
    pub fn container(name: &'static str) -> Self {
        Self {
            name,
            arity: -2,
            flags: Flags::empty(),
            extra_categories: Categories::empty(),
            keys: Vec::new(),
            member: None,
            channels: None,
            scope: Scope::Keys,
            syntax: "",
            summary: "",
            since: "",
            handler: None,
            is_secret: None,
            refine_flags: None,
            refine_access: None,
        }
    }

    pub fn arity(self, arity: i32) -> Self {
        Self { arity, ..self }
    }

    pub fn flags(self, flags: Flags) -> Self {
        Self { flags, ..self }
    }

    pub fn categories(self, extra_categories: Categories) -> Self {
        Self { extra_categories, ..self }
    }

    /// Declares the key at `index`.
    pub fn key(self, index: usize, access: Access) -> Self {
        self.keys(Search::Range { first: index, last: index as isize, step: 1 }, access)
    }

    pub fn keys(mut self, search: Search, access: Access) -> Self {
        self.keys.push(Keys { search, access });
        self
    }

    /// Says which argument the command usually looks up in its key's value, so that a pipeline can
    /// load it early.
    pub fn member(self, index: usize) -> Self {
        Self { member: Some(index), ..self }
    }

    pub fn channels(self, search: Search) -> Self {
        Self { channels: Some(search), ..self }
    }

    pub fn scope(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }

    pub fn doc(self, since: &'static str, syntax: &'static str, summary: &'static str) -> Self {
        Self { since, syntax, summary, ..self }
    }

    /// Says which arguments, by index, MONITOR and the slowlog must not show.
    pub fn secrets(self, is_secret: fn(Args, usize) -> bool) -> Self {
        Self { is_secret: Some(is_secret), ..self }
    }

    /// For a command such as EVAL, whose arguments may say more exactly what it can do.
    /// Admission asks only when something is restricted, and without holding any turn.
    pub fn refine_flags(self, refine: RefineFlags) -> Self {
        Self { refine_flags: Some(refine), ..self }
    }

    /// For a command such as SET, whose options say whether it reads its key.
    pub fn refine_access(self, refine: fn(Args) -> Access) -> Self {
        Self { refine_access: Some(refine), ..self }
    }

    /// The keys in `args`, with what the command does to each.
    #[inline]
    pub fn keys_in<'a>(&self, args: Args<'a>) -> impl Iterator<Item = (&'a [u8], Access)> {
        self.keys.iter().flat_map(move |keys| {
            let access = self.refine_access.map_or(keys.access, |refine| refine(args));
            keys.search.find(args).map(move |at| (args[at], access))
        })
    }

    /// Whether it sends its second argument to the channel in its first.
    #[inline]
    pub fn publishes(&self) -> bool {
        self.flags.contains(Flags::PUBSUB | Flags::MAY_REPLICATE)
    }

    /// The arguments as a log may show them.
    pub fn redacted<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> {
        let is_secret = move |at| self.is_secret.is_some_and(|is_secret| is_secret(args, at));
        args.iter()
            .enumerate()
            .map(move |(at, &arg)| if is_secret(at) { b"(redacted)" } else { arg })
    }

    #[inline]
    pub fn accepts_arity(&self, words: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        if self.arity < 0 { words >= arity } else { words == arity }
    }
}
