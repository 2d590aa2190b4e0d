//! What a unit tells the rest of the world, collected as it runs and released when it ends.
//!
//! Holding effects back is what lets a script roll back unseen. Releasing them before the turns
//! are given up is what puts them in the same order for every observer. Nothing is collected for
//! an audience that is empty.

use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use super::{Ctx, News};
use crate::config::EventClasses;
use crate::engine::client::Role;
use crate::engine::journal::Feeds;
use crate::engine::observe::Counter;
use crate::engine::session::{Author, Message, Notice};
use crate::engine::shard::DbKey;
use crate::keyspace::ShardId;
use crate::pubsub::Kind;

/// A keyspace notification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    class: EventClasses,
    name: &'static str,
}

macro_rules! event_classes {
    ($($constructor:ident => $class:ident),*) => {$(
        pub const fn $constructor(name: &'static str) -> Self {
            Self { class: EventClasses::$class, name }
        }
    )*};
}

impl Event {
    pub const DEL: Self = Self::generic("del");
    pub const EXPIRE: Self = Self::generic("expire");
    pub const PERSIST: Self = Self::generic("persist");
    pub const EXPIRED: Self = Self { class: EventClasses::EXPIRED, name: "expired" };
    pub const FIELDS_EXPIRED: Self = Self::hash("hexpired");
    pub const EVICTED: Self = Self { class: EventClasses::EVICTED, name: "evicted" };
    pub(super) const KEY_MISS: Self = Self { class: EventClasses::KEY_MISS, name: "keymiss" };
    pub(super) const NEW: Self = Self { class: EventClasses::NEW, name: "new" };

    event_classes!(generic => GENERIC, string => STRING, list => LIST, set => SET, hash => HASH, zset => ZSET, stream => STREAM);

    pub fn class(self) -> EventClasses {
        self.class
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    /// Whether the tap hears of it as a [`News::Loss`], while the value is still there.
    pub(super) fn is_loss(self) -> bool {
        self.class.intersects(EventClasses::EXPIRED | EventClasses::EVICTED)
    }
}

impl Ctx<'_> {
    /// Says that the command changed something that is stored, such as a function library.
    /// Changes to keys say so themselves. Unless the command gives the journal other records,
    /// its arguments are journaled as they came.
    #[inline]
    pub fn mark_changed(&mut self) {
        self.call.has_changed = true;
        self.session.effects.changes += 1;
    }

    /// Whether the unit has changed anything that the journal has yet to get.
    pub fn has_unreleased_changes(&self) -> bool {
        self.session.effects.changes > 0
    }

    /// Whether anything reads the journal. Worth asking before building a costly record.
    #[inline]
    pub fn is_journaling(&self) -> bool {
        !self.open_feeds().is_empty()
    }

    /// Journals this command in place of the one that is running, which depends on the time or
    /// on chance. Each further call adds another.
    #[inline(always)]
    pub fn journal_as(&mut self, args: &[impl AsRef<[u8]>]) {
        self.call.is_journaled = true;
        if self.is_journaling() {
            self.journal(self.feeds, args);
        }
    }

    /// Keeps the running command out of the journal, although it changed something.
    pub fn skip_journal(&mut self) {
        self.call.is_journaled = true;
    }

    /// Limits the rest of the present script to these feeds.
    pub fn set_journal_feeds(&mut self, feeds: Feeds) {
        self.feeds = feeds;
        if !feeds.contains(Feeds::LOG) {
            self.engine.journal.was_log_bypassed.store(true, Relaxed);
        }
    }

    /// Journals a command to those of `feeds` that are attached, whatever the running one does.
    #[inline]
    pub fn journal(&mut self, feeds: Feeds, args: &[impl AsRef<[u8]>]) {
        let feeds = feeds & self.attached_feeds();
        if !feeds.is_empty() {
            self.session.effects.journal.add(self.session.db, feeds, args);
        }
    }

    /// Adds a keyspace event to the one that came with a change.
    #[inline]
    pub fn notify(&mut self, key: &[u8], event: Event) {
        if self.session.heard_events.intersects(event.class)
            && (self.session.tapped_keys.passes(key)
                || self.config().notify_keyspace_events.intersects(event.class))
        {
            self.add_event(key, event);
        }
    }

    /// Has the commands that wait on `key` run again, after a change that nobody else is told of.
    pub fn wake_waiters(&mut self, key: &[u8]) {
        if self.shards.get(self.shard_of(key)).is_observed() {
            self.session.effects.notices.push(Notice::Stirred(DbKey(self.session.db, key.into())));
        }
    }

    /// Lets the unit's changes stand, and releases its effects.
    #[inline]
    pub(in crate::engine) fn commit(&mut self) {
        // It shares its value, which the next writer would have to copy.
        self.stand_in = None;
        if self.is_on_trial() {
            self.close_trial();
        }
        if self.broker.is_some() && self.holds_every_shard() {
            self.engine.count_exclusive_unit();
        }
        if self.undo.is_some() {
            self.keep_all_changes();
        }
        self.release_effects();
    }

    #[inline(always)]
    pub(super) fn announce_change(
        &mut self,
        shard: ShardId,
        key: &[u8],
        event: Event,
        author: Author,
    ) {
        self.shards.get_mut(shard).changed_at_us = self.now_us;
        if author == Author::Client {
            self.mind_deadlines(shard);
        }
        // A tracking client may have read the key earlier in this very unit.
        if self.shards.get(shard).is_observed()
            || self.engine.trackers.any_broadcast()
            || self.session.tracking.is_on()
        {
            self.add_change(shard, key, author);
        }
        self.notify(key, event);
    }

    #[inline(never)]
    fn add_change(&mut self, shard: ShardId, key: &[u8], author: Author) {
        let key = DbKey(self.session.db, key.into());
        self.session.effects.notices.push(Notice::Changed(shard, key, author));
    }

    pub(super) fn announce_read(&mut self, key: &[u8]) {
        let shard = self.shard_of(key);
        self.session.effects.notices.push(Notice::Read(shard, key.into()));
    }

    #[inline(always)]
    pub(in crate::engine) fn release_effects(&mut self) {
        if !self.session.effects.notices.is_empty() {
            self.run_sequels();
        }
        let session = &mut *self.session;
        if session.effects.changes > 0 && session.role != Role::Log {
            session.counters.add(Counter::Changes, session.effects.changes);
        }
        session.effects.changes = 0;
        // The journal goes first, so that nobody hears of a change before the log's barrier does.
        if session.effects.journal.len() > 0 {
            self.engine.journal.append(&mut session.effects.journal, &mut session.journaled);
            session.effects.journal.truncate(0);
        }
        self.publish_tallies();
        if !self.session.effects.notices.is_empty() {
            self.send_notices();
        }
    }

    fn add_event(&mut self, key: &[u8], event: Event) {
        if self.config().notify_keyspace_events.intersects(event.class) {
            self.publish_event(key, event);
        }
        if !event.is_loss() {
            self.tell_tap(News::Event(key, event));
        }
    }

    fn publish_event(&mut self, key: &[u8], event: Event) {
        let (classes, db) = (self.config().notify_keyspace_events, self.session.db);
        let name = event.name.as_bytes();
        for (class, space, subject, payload) in [
            (EventClasses::KEYSPACE, "keyspace", key, name),
            (EventClasses::KEYEVENT, "keyevent", name, key),
        ] {
            if classes.contains(class) {
                let channel = [format!("__{space}@{db}__:").as_bytes(), subject].concat();
                let message = Message { kind: Kind::Channel, channel, payload: payload.to_vec() };
                self.session.effects.notices.push(Notice::Message(message));
            }
        }
    }

    fn send_notices(&mut self) {
        let (mut messages, mut changed) = (Vec::new(), Vec::new());
        for notice in mem::take(&mut self.session.effects.notices) {
            match notice {
                Notice::Changed(shard, key, author) => {
                    self.invalidate(shard, &key.1, author);
                    let shard = self.shards.get_mut(shard);
                    shard.watchers.trip(&key);
                    if shard.waiters.contains(&key) {
                        self.session.effects.ready.push_back(key.clone());
                    }
                    changed.push((key.1, author));
                }
                Notice::Read(shard, key) => self.remember_read(shard, key),
                Notice::Stirred(key) => self.session.effects.ready.push_back(key),
                Notice::Flushed => self.invalidate_everything(),
                Notice::FlushedAll => self.report_flush_all(),
                Notice::Message(message) => messages.push(message),
                Notice::Relayed(message) => self.send_to_cluster(message),
                Notice::Sequel(_) => unreachable!("sequels have run"),
            }
        }
        self.broadcast_invalidations(changed);
        if !messages.is_empty() {
            self.send_messages(messages);
        }
    }

    #[inline]
    fn open_feeds(&self) -> Feeds {
        self.feeds & self.attached_feeds()
    }

    #[inline]
    fn attached_feeds(&self) -> Feeds {
        self.engine.journal.attached()
            & match self.session.role {
                Role::Client | Role::Replica => Feeds::all(),
                Role::Primary => Feeds::LOG,
                Role::Log => Feeds::empty(),
            }
    }
}
