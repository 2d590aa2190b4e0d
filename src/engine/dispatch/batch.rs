//! A run of pipelined requests, routed ahead of time so that their cache misses overlap.
//!
//! Finding a key costs two misses, its bucket and then its entry, and the second depends on the
//! first. Taken one command at a time they are most of a GET. A batch starts loading all its
//! buckets, then all its entries, and only then runs the commands, in order.

use std::ops::Range;

use smallvec::SmallVec;

use crate::engine::actor::Reach;
use crate::engine::command::{Command, Scope};
use crate::engine::hub::Engine;
use crate::engine::runner::Runner;
use crate::engine::unit::{Ctx, RoutedKey};
use crate::keyspace::{ShardId, ShardSet};
use crate::protocol::Args;
use crate::protocol::request::{Limits, ProtocolError, Scan, Scanner};
use crate::structures::table::HashCode;

/// Enough to hide memory latency; few enough that what was loaded is still in the nearest cache.
const MAX_REQUESTS: usize = 32;
const MAX_KEYS: usize = u64::BITS as usize;
/// The request that fills a batch is not cut short, unless its keys would not stay in the cache.
const MAX_HINTS: usize = 1024;

/// One request, looked up and routed.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub args: Args<'a>,
    /// `None` if there is no such command. Its arity has not been checked.
    pub command: Option<&'static Command>,
    /// Does not cover a transaction, which depends on the commands before it.
    pub reach: Reach,
    pub(super) first_key: Option<RoutedKey>,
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
    first_key: Option<RoutedKey>,
}

pub struct Batch<'a> {
    engine: &'a Engine,
    /// The words of every request.
    words: Vec<&'a [u8]>,
    requests: Vec<Routed>,
    hints: SmallVec<[(ShardId, HashCode); 2 * MAX_KEYS]>,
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
        while self.requests.len() < MAX_REQUESTS && self.hints.len() < MAX_KEYS {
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

    /// Replaces the batch with one request, which was scanned elsewhere and spans `len` bytes.
    pub fn fill_with_one(&mut self, words: Vec<&'a [u8]>, len: usize) {
        self.words = words;
        self.requests.clear();
        self.hints.clear();
        self.route(len);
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
            _ => self.engine.commands().find(args).inspect(|&command| {
                let is_whole_name = !command.has_subcommands() && command.name.len() == name.len();
                self.last_found = is_whole_name.then_some((name, command));
            }),
        };
        if let Some(command) = command.filter(|command| command.is_renamed) {
            self.words[words.start] = command.first_word();
        }
        let args = &self.words[words.clone()];
        let mut first_key = None;
        let reach = match command {
            Some(command) if command.accepts_arity(args.len()) => {
                self.engine.reach_of(command, args, |shard, key| {
                    if self.hints.len() < MAX_HINTS {
                        let routed = RoutedKey::new(key, shard);
                        first_key.get_or_insert(routed);
                        self.hints.push((shard, routed.hash));
                    }
                })
            }
            _ => Reach::NOTHING,
        };
        self.requests.push(Routed { end, words, command, reach, first_key });
    }

    /// The request to run now. It also gets ready for the one after it.
    #[inline]
    pub fn get(&self, index: usize) -> Request<'_> {
        if let Some(Routed { first_key: Some(next), .. }) = self.requests.get(index + 1) {
            self.engine.shard(next.shard).prefetch_turn();
        }
        let &Routed { ref words, command, reach, first_key, .. } = &self.requests[index];
        Request { args: &self.words[words.clone()], command, reach, first_key }
    }

    fn whole_reach(&self) -> Reach {
        self.known_reaches().fold(Reach::NOTHING, Reach::union)
    }

    /// Leaves out the requests that choose their shards as they come to run.
    fn known_reaches(&self) -> impl Iterator<Item = Reach> {
        let chooses = |command: &Command| matches!(command.scope, Scope::Chosen(_));
        let known =
            self.requests.iter().filter(move |request| !request.command.is_some_and(chooses));
        known.map(|request| request.reach)
    }

    /// Whether two workers with such batches would meet on nearly every command, because all the
    /// commands want one shard or some want several. Passing turns back and forth that often
    /// costs far more than the commands do.
    fn is_contentious(&self) -> bool {
        let is_wide = |shards: ShardSet| !shards.is_empty() && shards.only().is_none();
        !is_wide(self.whole_reach().shards)
            || self.known_reaches().any(|reach| is_wide(reach.shards))
    }

    fn has_script(&self) -> bool {
        let mut commands = self.requests.iter().filter_map(|request| request.command);
        commands.any(|command| matches!(command.scope, Scope::Growing))
    }

    fn prefetch_held(&self, ctx: &Ctx) {
        self.hints.iter().for_each(|&(shard, hash)| ctx.db(shard).entries().prefetch_bucket(hash));
        self.hints.iter().for_each(|&(shard, hash)| ctx.db(shard).entries().prefetch_item(hash));
    }

    /// Visits one shard at a time. A hint is never worth waiting for, so busy ones are skipped.
    fn prefetch_idle(&self, db: usize) {
        let mut shards = ShardSet::EMPTY;
        let mut hints_by_shard = [0_u64; ShardSet::CAPACITY];
        for (index, &(shard, _)) in self.hints.iter().enumerate().take(MAX_KEYS) {
            shards |= shard;
            hints_by_shard[shard.index()] |= 1 << index;
        }
        for is_first_step in [true, false] {
            shards.iter().for_each(|shard| self.engine.shard(shard).prefetch_turn());
            for shard in shards.iter() {
                let Some(turn) = self.engine.shard(shard).try_turn() else { continue };
                let entries = turn.keyspace.dbs()[db].entries();
                let mut rest = hints_by_shard[shard.index()];
                while rest != 0 {
                    let (_, hash) = self.hints[rest.trailing_zeros() as usize];
                    if is_first_step {
                        entries.prefetch_bucket(hash)
                    } else {
                        entries.prefetch_item(hash)
                    }
                    rest &= rest - 1;
                }
            }
        }
    }
}

impl Runner<'_> {
    /// Gets ready to run `batch`, unless that takes waiting. Then [`Runner::stage`] must finish it.
    #[inline]
    pub fn try_stage(&mut self, batch: &Batch<'_>) -> bool {
        if batch.hints.len() < 2 {
            return true;
        }
        // Commands on scattered keys take a turn each, so that workers can run side by side.
        // A script would give up all but its own.
        if batch.has_script() || (self.engine.is_spread() && !batch.is_contentious()) {
            batch.prefetch_idle(self.session.db);
        } else if self.try_acquire(batch.whole_reach()) {
            batch.prefetch_held(self);
        } else {
            return false;
        }
        self.read_clock();
        true
    }

    pub async fn stage(&mut self, batch: &Batch<'_>) {
        if self.wait_unless_busy(batch.whole_reach()).await {
            batch.prefetch_held(self);
        }
    }
}
