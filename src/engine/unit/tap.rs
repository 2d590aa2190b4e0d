//! A [`Tap`] hears of events and messages, and answers with further changes for the same unit.
//!
//! Those *sequels* run as the unit ends, so they are undone with it for free, and never meet an
//! edit that is under way. By then it is too late to wait for a turn. So the shards that they may
//! need are foreseen from each command's keys, and taken with the command's own. The one event that
//! cannot be foreseen is the expiry of a key that no command named: it stays, hidden, until a unit
//! comes that has those shards.

use std::mem;

use super::{Ctx, Event};
use crate::config::EventClasses;
use crate::engine::command::{Categories, Command, Flags, Scope};
use crate::engine::plugin::Sequel;
use crate::engine::session::{Author, Awaits, Notice};
use crate::keyspace::{Entry, ShardSet, Whose};
use crate::protocol::Args;

/// What the expiry of a hash's fields can raise.
const OF_FIELD_EXPIRY: EventClasses = EventClasses::HASH.union(EventClasses::GENERIC);

/// What a tap may come to hear of.
#[derive(Clone, Copy)]
pub enum Topic<'a> {
    Key(&'a [u8], EventClasses),
    Channel(&'a [u8]),
}

/// What a tap hears. Events are in the selected database.
#[derive(Clone, Copy)]
pub enum News<'a> {
    Event(&'a [u8], Event),
    /// The entry is about to expire or be evicted.
    Loss(&'a Entry, Event),
    Message {
        channel: &'a [u8],
        payload: &'a [u8],
    },
}

/// When a command will run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum When {
    /// Next, and its keys' shards are held.
    Now,
    /// After others or after a wait, by when any key may be due.
    Later,
}

impl Ctx<'_> {
    /// A few instructions that clear most commands whose keys the tap does not want.
    #[inline(always)]
    pub(in crate::engine) fn may_have_sequels(&self, command: &Command, args: Args) -> bool {
        self.session.tap.is_some()
            && command.sole_key.is_none_or(|at| self.session.tapped_keys.passes(args[at]))
    }

    /// The shards that the sequels of a request or a nested command may need, with those of the
    /// waiters that they may wake. The command is about to run.
    #[inline]
    pub(in crate::engine) fn shards_for_sequels(
        &self,
        command: &'static Command,
        args: Args,
    ) -> ShardSet {
        if !self.may_have_sequels(command, args) {
            return ShardSet::EMPTY;
        }
        self.foresee_whole(command, args)
    }

    fn foresee_whole(&self, command: &'static Command, args: Args) -> ShardSet {
        let mut shards = ShardSet::EMPTY;
        if matches!(command.scope, Scope::Transaction) {
            self.for_each_part(command, args, |command, args| {
                shards |= self.foresee(command, args, When::Later);
            });
        } else {
            shards = self.foresee(command, args, When::Now);
        }
        if !shards.is_empty() && self.held().covers(shards.into()) {
            shards |= self.shards_to_wake_any(shards);
        }
        shards
    }

    /// The shards that the sequels of one command may need.
    pub(in crate::engine) fn foresee(&self, command: &Command, args: Args, when: When) -> ShardSet {
        let Some(tap) = &self.session.tap else { return ShardSet::EMPTY };
        if command.publishes() {
            return tap.reach(Topic::Channel(args[1]));
        }
        let mut shards = ShardSet::EMPTY;
        for keys in &command.keys {
            let keys = keys.search.find(args).map(|at| args[at]);
            for key in keys.filter(|key| self.session.tapped_keys.passes(key)) {
                let at_most = tap.reach(Topic::Key(key, EventClasses::all()));
                if at_most.without(shards).is_empty() {
                    continue;
                }
                shards |= tap.reach(Topic::Key(key, classes_of(command)));
                if !at_most.without(shards).is_empty()
                    && (when == When::Later || self.may_find_due(command, key))
                {
                    shards |= tap.reach(Topic::Key(key, EventClasses::EXPIRED | OF_FIELD_EXPIRY));
                }
            }
        }
        shards
    }

    /// The shards that it takes to tell of `topic`.
    pub(in crate::engine) fn shards_to_tell_of(&self, topic: Topic<'_>) -> ShardSet {
        self.session.tap.as_ref().map_or(ShardSet::EMPTY, |tap| tap.reach(topic))
    }

    /// What removing the due part of `entry` would tell of.
    pub(in crate::engine) fn expiry_of<'e>(&self, entry: &'e Entry) -> Topic<'e> {
        let is_whole = entry.is_expired(self.now_ms);
        Topic::Key(entry.key(), if is_whole { EventClasses::EXPIRED } else { OF_FIELD_EXPIRY })
    }

    /// Whether a due entry must stay for now, since the tap could not do its part.
    pub(in crate::engine) fn must_postpone_expiry(&self, entry: &Entry) -> bool {
        let Some(tap) = &self.session.tap else { return false };
        let shards = self.shards_to_expire(entry);
        !shards.is_empty()
            && (!self.held().covers(shards.into())
                || tap.postpones_expiry(self, self.expiry_of(entry), self.call.command))
    }

    /// Whether `key` lies here still, with an expiry that the tap has yet to hear of.
    pub fn has_unheard_expiry(&self, key: &[u8]) -> bool {
        let due = self.db(self.shard_of(key)).get(key).filter(|entry| entry.is_due(self.now_ms));
        due.is_some_and(|entry| !self.shards_to_expire(entry).is_empty())
    }

    /// The shards that the tap needs for the expiry of a due entry of the selected database.
    fn shards_to_expire(&self, entry: &Entry) -> ShardSet {
        let shards = self.shards_to_tell_of(self.expiry_of(entry));
        let is_taps_own =
            || self.session.tap.as_ref().is_some_and(|tap| tap.owns(self.session.db, entry.key()));
        if shards.is_empty() || is_taps_own() { ShardSet::EMPTY } else { shards }
    }

    /// Returns whether the news has a sequel.
    #[inline]
    pub(super) fn tell_tap(&mut self, news: News<'_>) -> bool {
        let notice = self.sequel_to(news);
        notice.map(|notice| self.session.effects.notices.push(notice)).is_some()
    }

    #[inline]
    pub(super) fn sequel_to(&self, news: News<'_>) -> Option<Notice> {
        // What is replayed has its sequels in the journal.
        let tap = self.session.tap.as_ref().filter(|_| !self.is_replaying())?;
        tap.hear(self, news).map(Notice::Sequel)
    }

    pub(super) fn run_sequels(&mut self) {
        let is_sequel = |notice: &Notice| matches!(notice, Notice::Sequel(_));
        while self.session.effects.notices.iter().any(is_sequel) {
            // Their changes are no part of whichever command is running.
            let (call, changes) = (mem::take(&mut self.call), self.session.effects.changes);
            for notice in mem::take(&mut self.session.effects.notices) {
                match notice {
                    Notice::Sequel(sequel) => self.run_sequel(sequel),
                    other => self.session.effects.notices.push(other),
                }
            }
            self.call = call;
            if self.session.effects.changes > changes {
                self.session.expose(Awaits::LogAndReplicas);
            }
        }
    }

    fn run_sequel(&mut self, sequel: Sequel) {
        let earlier = self.session.effects.notices.len();
        sequel(self);
        // The client did not ask for these changes, so NOLOOP must not keep them from it.
        for notice in &mut self.session.effects.notices[earlier..] {
            if let Notice::Changed(_, _, author) = notice {
                *author = Author::Server;
            }
        }
    }

    fn may_find_due(&self, command: &Command, key: &[u8]) -> bool {
        // The unit's clock may have yet to start, and its drift may be corrected before it does.
        let soon_ms = self.now_ms.max(self.engine.clock.unix_us(self.tick) / 1000) + 1;
        let shard = self.engine.router.shard_of(key);
        if !self.holds(shard) {
            return true;
        }
        let next_due = self.shards.get(shard).keyspace.dbs().next_due(Whose::All);
        next_due.is_some_and(|(due_ms, _)| due_ms <= soon_ms)
            // MOVE and COPY look into a database that only they know.
            && (matches!(command.name, "move" | "copy")
                || self.db(shard).get(key).is_some_and(|entry| entry.is_due(soon_ms)))
    }
}

/// The events that a command can raise at its keys, apart from their expiry.
fn classes_of(command: &Command) -> EventClasses {
    let strings = Categories::STRING | Categories::BITMAP | Categories::HYPERLOGLOG;
    let by_type = [
        (strings, EventClasses::STRING),
        (Categories::LIST, EventClasses::LIST),
        (Categories::SET, EventClasses::SET),
        (Categories::HASH, EventClasses::HASH),
        (Categories::SORTEDSET | Categories::GEO, EventClasses::ZSET),
        (Categories::STREAM, EventClasses::STREAM),
    ];
    if !command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
        return EventClasses::KEY_MISS;
    }
    let of_any_type = EventClasses::KEY_MISS | EventClasses::GENERIC | EventClasses::NEW;
    let may_have = |types| command.categories.intersects(types | Categories::SCRIPTING);
    let classes = by_type.into_iter().filter(|&(types, _)| may_have(types));
    classes.fold(of_any_type, |all, (_, class)| all | class)
}
