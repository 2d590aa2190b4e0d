//! A run of pipelined requests, routed ahead of time so that their cache misses overlap.
//!
//! Finding a key costs two misses, its bucket and then its entry, and the second depends on the
//! first. Taken one command at a time they are most of a GET. A batch starts loading all its
//! buckets, then all its entries, and only then runs the commands, in order.

use std::ops::Range;

use smallvec::SmallVec;

use super::{Command, Engine, Reach, Scope};
use crate::keyspace::{Db, ShardId, ShardSet};
use crate::protocol::Args;
use crate::protocol::request::{Limits, ProtocolError, Scan, Scanner};
use crate::structures::table::HashCode;

/// Enough to hide memory latency; few enough that what was loaded is still in the nearest cache.
const MAX_REQUESTS: usize = 32;
const MAX_HINTS: usize = u64::BITS as usize;

/// One request, looked up and routed.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub args: Args<'a>,
    /// `None` if there is no such command. Its arity has not been checked.
    pub command: Option<&'static Command>,
    /// Does not cover a transaction, which depends on the commands before it.
    pub reach: Reach,
}

/// Why a batch ended.
pub enum Halt {
    Full,
    Incomplete,
    /// The next `len` bytes are an inline request that cannot be borrowed as it stands.
    Quoted {
        len: usize,
        words: Vec<Vec<u8>>,
    },
    Malformed(ProtocolError),
}

struct Routed {
    /// The offset in the input at which the request ends.
    end: usize,
    words: Range<usize>,
    command: Option<&'static Command>,
    reach: Reach,
}

pub struct Batch<'a> {
    engine: &'a Engine,
    /// The words of every request.
    words: Vec<&'a [u8]>,
    requests: Vec<Routed>,
    hints: SmallVec<[(ShardId, HashCode); MAX_HINTS]>,
    /// A pipeline tends to repeat one command, spelled one way.
    last_found: Option<(&'a [u8], &'static Command)>,
}

impl<'a> Batch<'a> {
    pub fn new(engine: &'a Engine) -> Self {
        Self {
            engine,
            words: Vec::with_capacity(MAX_REQUESTS * 2),
            requests: Vec::with_capacity(MAX_REQUESTS / 2),
            hints: SmallVec::new(),
            last_found: None,
        }
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    /// Replaces the batch with the requests at the start of `input`.
    /// Returns the number of bytes that they span, and why there are no more.
    pub fn fill(
        &mut self,
        input: &'a [u8],
        scanner: &mut Scanner,
        limits: Limits,
    ) -> (usize, Halt) {
        self.words.clear();
        self.requests.clear();
        self.hints.clear();
        let mut end = 0;
        while self.requests.len() < MAX_REQUESTS && self.hints.len() < MAX_HINTS {
            match scanner.scan(&input[end..], limits, &mut self.words) {
                Ok(Scan::Request { len }) => {
                    end += len;
                    self.route(end);
                }
                Ok(Scan::Quoted { len, words }) => return (end, Halt::Quoted { len, words }),
                Ok(Scan::Incomplete) => return (end, Halt::Incomplete),
                Err(error) => return (end, Halt::Malformed(error)),
            }
        }
        (end, Halt::Full)
    }

    /// The offset in the input at which the first `count` requests end.
    pub fn span_of(&self, count: usize) -> usize {
        self.requests[..count].last().map_or(0, |last| last.end)
    }

    /// Makes a request of the words that were just scanned, if there are any.
    #[inline]
    fn route(&mut self, end: usize) {
        let words = self.requests.last().map_or(0, |last| last.words.end)..self.words.len();
        let args = &self.words[words.clone()];
        let Some(&name) = args.first() else { return };
        let command = match self.last_found {
            Some((last_name, command)) if last_name == name => Some(command),
            _ => self.engine.commands.find(args).inspect(|&command| {
                let is_whole_name = !command.has_subcommands() && command.name.len() == name.len();
                self.last_found = is_whole_name.then_some((name, command));
            }),
        };
        let reach = match command {
            Some(command) if command.accepts_arity(args.len()) => {
                self.engine.reach_of(command, args, |shard, key| {
                    if self.hints.len() < MAX_HINTS {
                        self.hints.push((shard, HashCode::of(key)));
                    }
                })
            }
            _ => Reach::NOTHING,
        };
        self.requests.push(Routed { end, words, command, reach });
    }

    #[inline]
    pub fn get(&self, index: usize) -> Request<'_> {
        let Routed { words, command, reach, .. } = &self.requests[index];
        Request { args: &self.words[words.clone()], command: *command, reach: *reach }
    }

    /// Starts loading the batch's keys. The caller must hold no turn.
    pub fn prefetch(&self, db: usize) {
        if self.hints.len() < 2 {
            return;
        }
        let mut shards = ShardSet::EMPTY;
        let mut hints_by_shard = [0_u64; ShardSet::CAPACITY];
        for (index, &(shard, _)) in self.hints.iter().enumerate() {
            shards |= shard;
            hints_by_shard[shard.index()] |= 1 << index;
        }
        self.hint(db, shards, &hints_by_shard, |db, hash| db.entries().prefetch_bucket(hash));
        self.hint(db, shards, &hints_by_shard, |db, hash| db.entries().prefetch_item(hash));
    }

    /// A hint is never worth waiting for, so busy shards are skipped.
    #[inline]
    fn hint(
        &self,
        db: usize,
        shards: ShardSet,
        hints_by_shard: &[u64],
        load: impl Fn(&Db, HashCode),
    ) {
        for shard in shards.iter() {
            let Some(turn) = self.engine.shard(shard).try_turn() else { continue };
            let db = &turn.keyspace.dbs()[db];
            let mut rest = hints_by_shard[shard.index()];
            while rest != 0 {
                load(db, self.hints[rest.trailing_zeros() as usize].1);
                rest &= rest - 1;
            }
        }
    }
}

impl Engine {
    /// The turns that a command needs. Each of its keys is also shown to `routed`.
    #[inline]
    pub(super) fn reach_of(
        &self,
        command: &Command,
        args: Args,
        mut routed: impl FnMut(ShardId, &[u8]),
    ) -> Reach {
        let mut shards = ShardSet::EMPTY;
        for keys in &command.keys {
            for at in keys.search.find(args) {
                let shard = self.router.shard_of(args[at]);
                routed(shard, args[at]);
                shards |= shard;
            }
        }
        match command.scope {
            Scope::Everything => self.everything(),
            Scope::EverythingIf(test) if test(args) => self.everything(),
            Scope::Broker => Reach { shards, broker: true },
            Scope::Keys | Scope::EverythingIf(_) | Scope::Transaction => {
                Reach { shards, broker: false }
            }
        }
    }
}
