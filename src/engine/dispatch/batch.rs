//! A run of pipelined requests, routed together so that [`lookahead`](super::lookahead) can see
//! what is coming. They run in order, each as a unit of its own.

use std::ops::Range;

use super::lookahead::{Hints, MAX_KEYS};
use crate::engine::actor::Reach;
use crate::engine::command::{Command, Scope};
use crate::engine::hub::Engine;
use crate::engine::runner::Runner;
use crate::engine::unit::RoutedKey;
use crate::keyspace::ShardSet;
use crate::protocol::request::{Limits, ProtocolError, Scan, Scanner};
use crate::protocol::{Args, request_len};

/// Enough to spread the cost of taking turns, and few enough that what was loaded for them is
/// still in the nearest cache.
const MAX_REQUESTS: usize = 64;

/// One request, looked up and routed.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub args: Args<'a>,
    /// `None` if there is no such command. Its arity has not been checked.
    pub command: Option<&'static Command>,
    /// Does not cover a transaction, which depends on the commands before it.
    pub reach: Reach,
    pub(super) first_key: Option<RoutedKey>,
    /// The slot of its key, if its command always has just one.
    pub(super) slot: Option<u16>,
    /// Its size as it arrived.
    pub(super) bytes: usize,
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
    bytes: usize,
    words: Range<usize>,
    command: Option<&'static Command>,
    reach: Reach,
    first_key: Option<RoutedKey>,
    slot: Option<u16>,
}

pub struct Batch<'a> {
    engine: &'a Engine,
    /// The words of every request.
    words: Vec<&'a [u8]>,
    requests: Vec<Routed>,
    hints: Hints,
    /// A pipeline tends to repeat one command, spelled one way.
    last_found: Option<(&'a [u8], &'static Command)>,
}

impl<'a> Batch<'a> {
    pub fn new(engine: &'a Engine) -> Self {
        Self {
            engine,
            words: Vec::with_capacity(MAX_REQUESTS),
            requests: Vec::with_capacity(MAX_REQUESTS / 8),
            hints: Hints::default(),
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
        self.clear();
        let mut end = 0;
        while self.requests.len() < MAX_REQUESTS && self.hints.len() < MAX_KEYS {
            let first_word = self.words.len();
            match scanner.scan(&input[end..], limits, &mut self.words) {
                Ok(Scan::Request { len }) => {
                    end += len;
                    self.route(first_word, end, len);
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
        self.clear();
        self.words = words;
        // Its large arguments are no part of that span.
        self.route(0, len, request_len(&self.words));
    }

    fn clear(&mut self) {
        self.words.clear();
        self.requests.clear();
        self.hints.clear();
    }

    /// The offset in the input at which the first `count` requests end.
    pub fn span_of(&self, count: usize) -> usize {
        self.requests[..count].last().map_or(0, |last| last.end)
    }

    /// Makes a request of the words from `first_word` on, if there are any.
    #[inline(always)]
    fn route(&mut self, first_word: usize, end: usize, bytes: usize) {
        let words = first_word..self.words.len();
        let Some(&name) = self.words.get(first_word) else { return };
        let command = match self.last_found {
            Some((last_name, command)) if last_name == name => Some(command),
            _ => self.find_command(first_word),
        };
        let args = &self.words[first_word..];
        let (reach, first_key, slot) = (Reach::NOTHING, None, None);
        let unrouted = Routed { end, bytes, words, command, reach, first_key, slot };
        // The common case has a push of its own, which keeps its fields in registers.
        match command.filter(|it| it.accepts_arity(args.len())) {
            Some(command @ &Command { sole_key: Some(at), .. }) => {
                let (key, slot) = RoutedKey::route(self.engine.router, args[at]);
                self.hints.add(key.shard, key.hash, command.member.map(|at| args[at]));
                let (reach, first_key, slot) = (key.shard.into(), Some(key), Some(slot));
                self.requests.push(Routed { reach, first_key, slot, ..unrouted });
            }
            Some(command) => {
                let routed = self.requests.push_mut(unrouted);
                route_keys(self.engine, command, args, routed, &mut self.hints);
            }
            None => self.requests.push(unrouted),
        }
    }

    /// Looks up the request that starts at `first_word`, and gives it its command's real name.
    fn find_command(&mut self, first_word: usize) -> Option<&'static Command> {
        let name = self.words[first_word];
        let command = self.engine.commands().find(&self.words[first_word..])?;
        if command.is_renamed {
            self.words[first_word] = command.first_word();
        } else if !command.has_subcommands() && command.name.len() == name.len() {
            self.last_found = Some((name, command));
        }
        Some(command)
    }

    /// The request to run now. It also gets ready for the one after it.
    #[inline(always)]
    pub fn get(&self, index: usize) -> Request<'_> {
        if let Some(Routed { first_key: Some(next), .. }) = self.requests.get(index + 1) {
            self.engine.shard(next.shard).prefetch_turn();
        }
        let &Routed { ref words, command, reach, first_key, slot, bytes, .. } =
            &self.requests[index];
        Request { args: &self.words[words.clone()], command, reach, first_key, slot, bytes }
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

    #[inline]
    fn only_publishes(&self) -> bool {
        let publishes = |request: &Routed| request.command.is_some_and(|it| it.publishes());
        !self.requests.is_empty() && self.requests.iter().all(publishes)
    }

    fn has_script(&self) -> bool {
        let mut commands = self.requests.iter().filter_map(|request| request.command);
        commands.any(|command| matches!(command.scope, Scope::Growing))
    }
}

/// Finds the turns and the first key of a command that may have any number of keys.
fn route_keys(
    engine: &Engine,
    command: &Command,
    args: Args,
    into: &mut Routed,
    hints: &mut Hints,
) {
    into.reach = engine.reach_of(command, args, |shard, key| {
        let key = RoutedKey::new(key, shard);
        into.first_key.get_or_insert(key);
        hints.add(shard, key.hash, None);
    });
}

impl Runner<'_> {
    /// Gets ready to run `batch`, unless that takes waiting. Then [`Runner::stage`] must finish it.
    #[inline]
    pub fn try_stage(&mut self, batch: &Batch<'_>) -> bool {
        // Publishers share the broker, so that workers can run side by side.
        if batch.only_publishes() && self.engine.is_spread() && self.may_share_broker() {
            return self.try_share_broker();
        }
        if batch.hints.len() < 2 {
            return true;
        }
        // Commands on scattered keys take a turn each, so that workers can run side by side.
        // A script would give up all but its own.
        if batch.has_script() || (self.engine.is_spread() && !batch.is_contentious()) {
            batch.hints.prefetch_idle(self.engine, self.session.db);
        } else if self.try_acquire(batch.whole_reach()) {
            batch.hints.prefetch_held(self);
        } else {
            return false;
        }
        self.read_clock();
        true
    }

    /// Waits for whatever [`Runner::try_stage`] found busy.
    pub async fn stage(&mut self, batch: &Batch<'_>) {
        if batch.only_publishes() {
            self.share_broker().await;
        } else if self.wait_unless_busy(batch.whole_reach()).await {
            batch.hints.prefetch_held(self);
        }
    }
}
