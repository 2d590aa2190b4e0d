//! Remembering what tracking clients read, and telling them what a unit changed.

use std::sync::atomic::Ordering::Relaxed;

use super::Ctx;
use crate::engine::client::{Client, ClientId, TrackingMode, TrackingOptions};
use crate::engine::command::{Command, Flags};
use crate::engine::hub::Engine;
use crate::engine::session::Author;
use crate::keyspace::ShardId;
use crate::protocol::{Args, Protocol, Reply, RespWriter};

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
        let Some(readers) = self.shards.get_mut(shard).tracked.remove(key) else { return };
        self.engine.trackers.uncount(&readers);
        for reader in readers {
            let is_own = author == Author::Client && reader == self.session.client.id;
            tell(self.engine, reader, Some(&[key]), |options| {
                options.mode != TrackingMode::Broadcast && !(is_own && options.no_loop)
            });
        }
    }

    /// Tells each broadcast client, in one message a prefix, which of its keys a unit changed.
    pub(super) fn broadcast_invalidations(&self, mut changes: Vec<(Box<[u8]>, Author)>) {
        if !self.engine.trackers.any_broadcast() {
            return;
        }
        changes.sort_unstable();
        changes.dedup_by(|(key, _), (kept, _)| key == kept);
        for (prefix, listeners) in self.engine.trackers.by_prefix.read().iter() {
            let matching = changes.iter().filter(|(key, _)| key.starts_with(prefix));
            let is_clients_work = matching.clone().all(|(_, author)| *author == Author::Client);
            let keys: Vec<&[u8]> = matching.map(|(key, _)| &**key).collect();
            for &listener in listeners.iter().filter(|_| !keys.is_empty()) {
                let is_own = is_clients_work && listener == self.session.client.id;
                tell(self.engine, listener, Some(&keys), |options| !(is_own && options.no_loop));
            }
        }
    }

    pub(super) fn invalidate_everything(&mut self) {
        let trackers = &self.engine.trackers;
        for shard in self.shards.held().iter() {
            std::mem::take(&mut self.shards.get_mut(shard).tracked)
                .values()
                .for_each(|readers| trackers.uncount(readers));
        }
        let ids: Vec<_> = trackers.clients.read().keys().copied().collect();
        ids.into_iter().for_each(|id| tell(self.engine, id, None, |_| true));
    }
}

/// Sends a tracking client, if `is_interested`, an invalidation of these keys or else of all.
fn tell(
    engine: &Engine,
    id: ClientId,
    keys: Option<Args>,
    is_interested: impl Fn(&TrackingOptions) -> bool,
) {
    let Some(client) = engine.trackers.clients.read().get(&id).cloned() else { return };
    let Some(redirect) = client
        .profile()
        .tracking
        .as_ref()
        .filter(|options| is_interested(options))
        .map(|options| options.redirect)
    else {
        return;
    };
    let receiver = match redirect
        .map(|target| engine.clients.get(&target).map(|found| found.clone()).ok_or(target))
    {
        None => client,
        Some(Ok(target)) => target,
        Some(Err(target)) => return report_broken_redirect(&client, target),
    };
    let mut writer = RespWriter::new(receiver.protocol());
    let out: &mut dyn Reply = &mut writer;
    match out.protocol() {
        Protocol::Resp3 => {
            out.push(2);
            out.text("invalidate");
        }
        // RESP2 has no pushes, so the message must look like one that was subscribed to.
        Protocol::Resp2 if redirect.is_some() => {
            out.push(3);
            out.text("message");
            out.text("__redis__:invalidate");
        }
        Protocol::Resp2 => return,
    }
    match keys {
        Some(keys) => out.bulks(keys),
        None => out.null(),
    }
    if out.protocol() == Protocol::Resp3 {
        return receiver.push(writer.as_bytes());
    }
    // Subscriptions end in the broker's turn, so this cannot follow the reply to UNSUBSCRIBE.
    engine.broker.send(move |_| {
        if receiver.profile().activity.is_subscriber() {
            receiver.push(writer.as_bytes());
        }
    });
}

fn report_broken_redirect(client: &Client, target: ClientId) {
    if let Some(options) = &mut client.profile().tracking {
        options.is_redirect_broken = true;
    }
    if client.protocol() == Protocol::Resp3 {
        let mut out = RespWriter::new(Protocol::Resp3);
        out.push(2);
        out.text("tracking-redir-broken");
        out.integer(target.0 as i64);
        client.push(out.as_bytes());
    }
}
