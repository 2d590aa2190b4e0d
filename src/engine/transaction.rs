//! The state behind MULTI and WATCH.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use hashbrown::HashSet;
use smallvec::SmallVec;

use super::shard::{DbKey, KeyMap};
use super::{Command, Ctx, Flags, Origin, Reach, Session};
use crate::keyspace::{Entry, ShardSet};
use crate::protocol::{Args, Discard, Error, Reply, Result};

const ABORTED: Error = Error::fixed("EXECABORT Transaction discarded because of previous errors.");
const TOO_LARGE: Error = Error::fixed("ERR transaction exceeds client-query-buffer-limit");
const TOO_LONG: Error = Error::fixed("ERR transaction exceeds max-queued-commands");

/// Commands queued since MULTI, packed into three buffers whatever their number.
#[derive(Default)]
pub struct Transaction {
    /// Each command, with the number of its words.
    commands: Vec<(&'static Command, usize)>,
    word_lengths: Vec<usize>,
    words: Vec<u8>,
    reach: Reach,
    /// The flags that any queued command has, and those that any lacks.
    any_flags: Flags,
    missing_flags: Flags,
    /// A command could not be queued, so none will run.
    pub(super) is_spoiled: bool,
}

impl Transaction {
    pub fn new() -> Self {
        Self {
            commands: Vec::with_capacity(8),
            word_lengths: Vec::with_capacity(32),
            words: Vec::with_capacity(512),
            ..Self::default()
        }
    }

    /// The number of queued commands, and their size in bytes.
    pub(super) fn size(&self) -> (usize, usize) {
        (self.commands.len(), self.words.len() + size_of_val(&self.word_lengths[..]))
    }

    /// The flags by which EXEC is admitted: what any command needs, and what all may do.
    pub(super) fn flags(&self) -> Flags {
        let needs = self.any_flags & (Flags::WRITE | Flags::DENYOOM | Flags::MAY_REPLICATE);
        needs | ((Flags::LOADING | Flags::STALE) - self.missing_flags)
    }

    /// Visits the queued commands in order.
    #[inline]
    pub(super) fn for_each(&self, mut visit: impl FnMut(&'static Command, Args)) {
        let mut rest = &self.words[..];
        let mut words =
            self.word_lengths.iter().map(|&len| rest.split_off(..len).expect("a queued word"));
        let mut args = SmallVec::<[&[u8]; 16]>::new();
        for &(command, word_count) in &self.commands {
            args.clear();
            args.extend(words.by_ref().take(word_count));
            visit(command, &args);
        }
    }
}

/// The keys that one client watches.
#[derive(Default)]
pub(super) struct Watch {
    keys: HashSet<DbKey>,
    shards: ShardSet,
    touched: Arc<AtomicBool>,
    /// Expiry is a change even if nothing has removed the key yet. Any earlier change to a
    /// deadline sets `touched`, so the deadlines seen by WATCH are the ones that count.
    first_expiry_ms: Option<u64>,
}

impl Watch {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn was_touched(&self) -> bool {
        self.touched.load(Acquire)
    }
}

/// The watches on one shard's keys.
#[derive(Default)]
pub(super) struct Watchers(KeyMap<SmallVec<[Arc<AtomicBool>; 1]>>);

impl Watchers {
    #[inline]
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &DbKey> {
        self.0.keys()
    }

    /// A watch trips only once, so it is forgotten as it does.
    pub fn trip(&mut self, key: &DbKey) {
        self.0.remove(key).into_iter().flatten().for_each(|touched| touched.store(true, Release));
    }

    fn remove(&mut self, key: &DbKey, touched: &Arc<AtomicBool>) {
        let Some(watches) = self.0.get_mut(key) else { return };
        watches.retain(|other| !Arc::ptr_eq(other, touched));
        if watches.is_empty() {
            self.0.remove(key);
        }
    }
}

impl Session {
    /// Leaves MULTI, if the client is in it, and forgets its watched keys.
    pub fn discard_transaction(&mut self) {
        self.transaction = None;
        self.unwatch();
    }

    pub fn unwatch(&mut self) {
        let Some(watch) = self.watch.take() else { return };
        for key in watch.keys {
            let (shard, touched) = (self.engine.router.shard_of(&key.1), watch.touched.clone());
            self.engine.shard(shard).send(move |shard| shard.watchers.remove(&key, &touched));
        }
    }

    /// The turns that EXEC needs.
    pub(super) fn transaction_reach(&self) -> Reach {
        let queued =
            self.transaction.as_ref().map(|transaction| transaction.reach).unwrap_or_default();
        Reach {
            shards: queued.shards
                | self.watch.as_ref().map_or(ShardSet::EMPTY, |watch| watch.shards),
            ..queued
        }
    }
}

impl Ctx<'_> {
    pub fn watch(&mut self, key: &[u8]) {
        // If the key has already expired, its removal must not count as a change.
        let expiry_ms = self.inspect(key).and_then(Entry::expires_at_ms);
        self.release_effects();
        let (shard, key) = (self.shard_of(key), DbKey(self.session.db, key.into()));
        let watch = self.session.watch.get_or_insert_default();
        if watch.keys.insert(key.clone()) {
            watch.shards |= shard;
            watch.first_expiry_ms = watch.first_expiry_ms.into_iter().chain(expiry_ms).min();
            self.shards
                .get_mut(shard)
                .watchers
                .0
                .entry(key)
                .or_default()
                .push(watch.touched.clone());
        }
    }

    pub(super) fn queue(&mut self, command: &'static Command, args: Args, reach: Reach) -> Result {
        let config = &self.session.config;
        let transaction = self.session.transaction.as_mut().expect("the client is in MULTI");
        if transaction.is_spoiled {
            return Ok(());
        }
        let (commands, bytes) = transaction.size();
        if self.session.role == super::Role::Client {
            if commands >= config.max_queued_commands {
                return Err(TOO_LONG);
            }
            if bytes as u64 > config.client_query_buffer_limit {
                return Err(TOO_LARGE);
            }
        }
        let flags = command
            .refine_flags
            .and_then(|refine| refine(self.engine, args))
            .unwrap_or(command.flags);
        transaction.any_flags |= flags;
        transaction.missing_flags |= !flags;
        transaction.reach = transaction.reach.union(reach);
        transaction.commands.push((command, args.len()));
        for word in args {
            transaction.word_lengths.push(word.len());
            transaction.words.extend_from_slice(word);
        }
        Ok(())
    }

    /// An earlier command of the transaction may have made this server a replica. A write would
    /// then be in no stream, and a partial resync would keep it.
    fn refuse_if_demoted(&self, command: &Command) -> Result {
        if self.session.role != super::Role::Client {
            return Ok(());
        }
        let refusing = self.engine.conditions().refusing(command.flags);
        self.engine.gate.check(refusing & super::Conditions::READ_ONLY)
    }

    /// Runs the queued commands as one unit, unless a watched key has changed.
    pub fn run_transaction(&mut self, transaction: Transaction, out: &mut dyn Reply) -> Result {
        let has_changed = self.session.watch.as_ref().is_some_and(|watch| {
            watch.was_touched() || watch.first_expiry_ms.is_some_and(|at_ms| at_ms < self.now_ms())
        });
        self.session.unwatch();
        if transaction.is_spoiled {
            return Err(ABORTED);
        }
        if has_changed {
            out.null_array();
            return Ok(());
        }
        out.array(transaction.commands.len());
        self.with_origin(Origin::Transaction, |ctx| {
            transaction.for_each(|command, args| {
                // Every command must run, even if their replies have outgrown the connection.
                let out: &mut dyn Reply = if out.is_overflowing() { &mut Discard } else { out };
                // The user's rules may have changed since the command was queued.
                let permitted = ctx
                    .authorize(command, args)
                    .and_then(|()| ctx.refuse_if_demoted(command))
                    .inspect_err(|error| ctx.count_rejection(Some(command), error));
                if let Err(error) = permitted.and_then(|()| ctx.call(command, args, out)) {
                    out.error(error.text());
                }
            });
        });
        Ok(())
    }
}
