//! Remembering what tracking clients read, and telling them what a unit changed.

use std::collections::BTreeMap;
use std::mem;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use hashbrown::HashSet;

use super::Ctx;
use crate::engine::client::{Audience, Change, ClientId, TrackingMode};
use crate::engine::command::{Command, Flags};
use crate::engine::hub::{Engine, Invalidation};
use crate::engine::session::{Author, Session};
use crate::keyspace::ShardId;
use crate::protocol::Args;

impl Ctx<'_> {
    pub(super) fn track_reads(&mut self, command: &Command, args: Args) {
        // A script's reads are tracked one by one, not by the keys that it declared.
        if !self.session.tracking.remembers_reads()
            || !command.flags.contains(Flags::READONLY)
            || command.flags.contains(Flags::SKIP_MONITOR)
        {
            return;
        }
        command.keys_in(args).for_each(|(key, _)| self.announce_read(key));
    }

    pub(super) fn remember_read(&mut self, shard: ShardId, key: Box<[u8]>) {
        let trackers = &self.engine.trackers;
        let readers = self.shards.get_mut(shard).tracked.entry(key).or_default();
        trackers.keys.fetch_add(readers.is_empty().into(), Relaxed);
        trackers.items.fetch_add(readers.insert(self.session.client.id).into(), Relaxed);
    }

    /// Tells those who have read `key` that it has changed.
    pub(in crate::engine) fn invalidate(&mut self, shard: ShardId, key: &[u8], author: Author) {
        let Some(readers) = self.shards.get_mut(shard).tracked.swap_remove(key) else { return };
        let (trackers, keys) = (&self.engine.trackers, [key]);
        trackers.uncount(&readers);
        let mut invalidation = Invalidation::of(self.engine, Some(&keys));
        for reader in readers {
            let Some(client) = trackers.clients.read().get(&reader).cloned() else { continue };
            let is_own = author == Author::Client && reader == self.session.client.id;
            invalidation.tell(&client, |options| {
                options.mode != TrackingMode::Broadcast && !(is_own && options.no_loop)
            });
        }
    }

    /// Adds a unit's changes to the next broadcast.
    ///
    /// One message for each change and listener would cost a pipeline far more than its writes do.
    /// A connection broadcasts once for all that it has run, before it replies. For anything else
    /// the control thread does.
    pub(super) fn broadcast_invalidations(&mut self, changes: Vec<(Box<[u8]>, Author)>) {
        let (engine, id) = (self.engine, self.session.client.id);
        if changes.is_empty() || !engine.trackers.any_broadcast() {
            return;
        }
        let changes =
            changes.into_iter().map(|(key, by)| (key, (by == Author::Client).then_some(id)));
        engine.trackers.unannounced.lock().extend(changes);
        if self.session.worker.is_some() {
            self.session.owes_broadcast = true;
        } else if !engine.trackers.is_broadcast_scheduled.swap(true, AcqRel) {
            let engine = engine.clone();
            self.engine.control.spawn(async move {
                engine.trackers.is_broadcast_scheduled.swap(false, AcqRel);
                broadcast(&engine);
            });
        }
    }

    pub(super) fn invalidate_everything(&mut self) {
        let trackers = &self.engine.trackers;
        for shard in self.shards.held().iter() {
            mem::take(&mut self.shards.get_mut(shard).tracked)
                .values()
                .for_each(|readers| trackers.uncount(readers));
        }
        broadcast(self.engine);
        let clients: Vec<_> = trackers.clients.read().values().cloned().collect();
        let mut invalidation = Invalidation::of(self.engine, None);
        clients.iter().for_each(|client| invalidation.tell(client, |_| true));
    }
}

impl Session {
    /// Comes before a connection's replies are sent, so that no write is confirmed unannounced.
    #[inline]
    pub fn send_broadcasts(&mut self) {
        if mem::take(&mut self.owes_broadcast) {
            broadcast(&self.engine);
        }
    }
}

/// Tells each broadcast client, in one message a prefix, which of its keys have changed.
fn broadcast(engine: &Engine) {
    let by_prefix = engine.trackers.by_prefix.lock();
    let mut changes = mem::take(&mut *engine.trackers.unannounced.lock());
    changes.sort_unstable();
    changes.dedup_by(|(key, author), (kept, kept_author)| {
        // A change that two have had a hand in is nobody's own.
        kept_author.take_if(|kept_author| key == kept && Some(*kept_author) != *author);
        key == kept
    });
    let mut news: BTreeMap<&[u8], (&Audience, Vec<&Change>)> = BTreeMap::new();
    for change in &changes {
        for audience in by_prefix.prefixes_of(&change.0) {
            let prefix = &change.0[..audience.prefix_len];
            news.entry(prefix).or_insert((audience, Vec::new())).1.push(change);
        }
    }
    news.values().for_each(|(audience, changes)| announce(engine, audience, changes));
}

fn announce(engine: &Engine, audience: &Audience, changes: &[&Change]) {
    let keys_not_by = |spared: Option<ClientId>| -> Vec<&[u8]> {
        let told = changes.iter().filter(|(_, author)| spared.is_none() || *author != spared);
        told.map(|(key, _)| &**key).collect()
    };
    let authors: HashSet<_> = changes.iter().filter_map(|(_, author)| *author).collect();
    let keys = keys_not_by(None);
    let mut invalidation = Invalidation::of(engine, Some(&keys));
    for (&id, listener) in &audience.listeners {
        let is_author = authors.contains(&id);
        invalidation.tell(listener, |options| !(is_author && options.no_loop));
        if is_author && let others @ [_, ..] = &keys_not_by(Some(id))[..] {
            Invalidation::of(engine, Some(others)).tell(listener, |options| options.no_loop);
        }
    }
}
