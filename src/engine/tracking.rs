//! CLIENT TRACKING: telling clients when keys that they may have cached change.
//!
//! In the default modes a shard remembers who read each key, and forgets once it has told them.
//! In broadcast mode nothing is remembered, and a client hears of every key under its prefixes.
//! As in Redis, a key is tracked by name alone, whatever its database.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use hashbrown::{HashMap, HashSet};
use parking_lot::RwLock;

use super::unit::Author;
use super::{Client, ClientId, Command, Ctx, Engine, Flags, Session};
use crate::keyspace::ShardId;
use crate::protocol::{Args, Protocol, Reply, RespWriter};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackingMode {
    /// Every key that the client reads.
    Default,
    /// Only keys read just after CLIENT CACHING YES.
    OptIn,
    /// All but keys read just after CLIENT CACHING NO.
    OptOut,
    Broadcast,
}

#[derive(Clone, Debug)]
pub struct TrackingOptions {
    pub mode: TrackingMode,
    pub prefixes: Vec<Vec<u8>>,
    /// The connection that gets the invalidations instead.
    pub redirect: Option<ClientId>,
    pub is_redirect_broken: bool,
    /// Say nothing of the client's own writes.
    pub no_loop: bool,
}

/// A session's own copy of what decides whether a read is remembered.
#[derive(Default)]
pub(super) struct ReadTracking {
    mode: Option<TrackingMode>,
    /// CLIENT CACHING was sent, and applies to the next command or transaction.
    has_chosen: bool,
}

impl ReadTracking {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.mode.is_some()
    }
}

/// Who has read each of a shard's keys. Clients that have left are skipped when a key changes.
pub(super) type TrackedKeys = HashMap<Box<[u8]>, HashSet<ClientId>>;

#[derive(Default)]
pub struct Trackers {
    clients: RwLock<HashMap<ClientId, Arc<Client>>>,
    by_prefix: RwLock<BTreeMap<Vec<u8>, Vec<ClientId>>>,
    any_broadcast: AtomicBool,
    keys: AtomicUsize,
    items: AtomicUsize,
}

impl Trackers {
    pub fn client_count(&self) -> usize {
        self.clients.read().len()
    }

    pub fn prefix_count(&self) -> usize {
        self.by_prefix.read().len()
    }

    pub fn key_count(&self) -> usize {
        self.keys.load(Relaxed)
    }

    /// The number of pairs of a key and a client that has read it.
    pub fn item_count(&self) -> usize {
        self.items.load(Relaxed)
    }

    #[inline]
    pub(super) fn any_broadcast(&self) -> bool {
        self.any_broadcast.load(Relaxed)
    }

    fn set_prefixes(&self, id: ClientId, prefixes: &[Vec<u8>]) {
        let mut by_prefix = self.by_prefix.write();
        by_prefix.retain(|_, ids| {
            ids.retain(|&other| other != id);
            !ids.is_empty()
        });
        prefixes.iter().for_each(|prefix| by_prefix.entry(prefix.clone()).or_default().push(id));
        self.any_broadcast.store(!by_prefix.is_empty(), Relaxed);
    }

    fn uncount(&self, readers: &HashSet<ClientId>) {
        self.keys.fetch_sub(1, Relaxed);
        self.items.fetch_sub(readers.len(), Relaxed);
    }
}

impl Session {
    pub fn start_tracking(&mut self, options: TrackingOptions) {
        self.tracking = ReadTracking { mode: Some(options.mode), has_chosen: false };
        self.engine.trackers.clients.write().insert(self.client.id, self.client.clone());
        self.engine.trackers.set_prefixes(self.client.id, &options.prefixes);
        self.client.profile().tracking = Some(options);
    }

    pub fn stop_tracking(&mut self) {
        if std::mem::take(&mut self.tracking).is_on() {
            self.engine.trackers.clients.write().remove(&self.client.id);
            self.engine.trackers.set_prefixes(self.client.id, &[]);
            self.client.profile().tracking = None;
        }
    }

    /// CLIENT CACHING: the next command is an exception to the mode's rule.
    pub fn choose_caching(&mut self) {
        self.tracking.has_chosen = true;
    }

    pub fn has_chosen_caching(&self) -> bool {
        self.tracking.has_chosen
    }

    /// The choice lasts through other CLIENT commands, and through a transaction.
    pub(super) fn forget_caching_choice(&mut self) {
        let is_client_command =
            self.last_command.is_some_and(|command| command.container() == Some("client"));
        self.tracking.has_chosen &= is_client_command || self.transaction.is_some();
    }
}

impl Ctx<'_> {
    pub(super) fn track_reads(&mut self, command: &Command, args: Args) {
        let is_wanted = match self.session.tracking.mode {
            Some(TrackingMode::Default) => true,
            Some(TrackingMode::OptIn) => self.session.tracking.has_chosen,
            Some(TrackingMode::OptOut) => !self.session.tracking.has_chosen,
            Some(TrackingMode::Broadcast) | None => false,
        };
        // A script's reads are tracked one by one, not by the keys that it declared.
        if !is_wanted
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
    pub(super) fn invalidate(&mut self, shard: ShardId, key: &[u8], author: Author) {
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

    /// Invalidates keys that have not changed, until no more than `tracking-table-max-keys` remain.
    pub(super) async fn trim_tracking_table(&mut self) {
        let limit = self.engine.config().tracking_table_max_keys;
        for shard in self.engine.router.all().iter().filter(|_| limit > 0) {
            let excess = self.engine.trackers.key_count().saturating_sub(limit);
            if excess == 0 {
                break;
            }
            self.acquire(shard.into()).await;
            let keys: Vec<_> =
                self.shards.get(shard).tracked.keys().take(excess).cloned().collect();
            keys.iter().for_each(|key| self.invalidate(shard, key, Author::Server));
        }
        self.release();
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
