//! `min-sync-replicas`: drives the journal's quorum from the replicas' acknowledgements.
//!
//! A write runs at once, and its reply and all that could reveal it wait for the quorum. While too
//! few replicas keep up, writes are refused. Those that had run by then are *in doubt*: their keys
//! are found in the stream, so that all other keys can still be read. They stay so through a demotion,
//! until the server has synced with its successor.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::apply::{ACK_PERIOD, STREAM_LIMITS};
use super::confirmation::ranked;
use super::primary::Replica;
use super::{Replication, State};
use crate::engine::{CommandTable, Conditions, Ctx, Doubts, Engine, Flags, Scope};
use crate::protocol::request::{Scan, Scanner};

const REVIEW_PERIOD: Duration = Duration::from_millis(100);
/// Beyond this much of unconfirmed changes, everything is in doubt.
const MAX_SURVEY_BYTES: u64 = 8 << 20;

impl Replication {
    /// Passes on what the replicas have confirmed. Returns whether too few of them keep up.
    pub(super) fn review_quorum(&self, state: &mut State, engine: &Engine) -> bool {
        let quorum = &engine.journal.quorum;
        let wanted = if state.upstream.is_none() { state.min_sync_replicas } else { 0 };
        match (wanted > 0, quorum.is_on()) {
            (true, false) => {
                quorum.turn_on(self.offset());
                self.stream.set_asks_for_acks(true);
                self.needs_review.notify_one();
            }
            (false, true) => {
                quorum.turn_off();
                self.stream.set_asks_for_acks(false);
            }
            _ => {}
        }
        let (required, now) = (quorum.required(), Instant::now());
        let timeout = Duration::from_millis(engine.config().sync_replica_timeout);
        for replica in state.replicas.values_mut() {
            if let Some(applied) = replica.applied {
                replica.pace.review(applied, required, timeout, now);
            }
        }
        let offsets = |counts: &dyn Fn(&Replica) -> bool| {
            let replicas = state.replicas.values().filter(|it| it.confirms() && counts(it));
            ranked(replicas.filter_map(|it| Some(((&it.host, it.port), it.applied?))))
        };
        if let Some(&offset) = offsets(&|_| true).get(wanted.wrapping_sub(1)) {
            quorum.confirm(offset);
        }
        let is_heard = |it: &Replica| now.duration_since(it.heard_at) <= timeout + ACK_PERIOD;
        state.replicas_in_sync = offsets(&|it| it.pace.is_kept() && is_heard(it)).len();
        // A sync has either kept those writes or undone them, and a promotion has adopted them.
        state.has_abandoned_writes &= state.upstream.as_ref().is_some_and(|link| !link.is_up());
        state.replicas_in_sync < wanted || state.has_abandoned_writes
    }

    /// Follows a demotion, after which no confirmation will come. The unit holds every turn.
    pub(super) fn abandon_unconfirmed(&self, state: &mut State, ctx: &Ctx) {
        let quorum = &ctx.engine().journal.quorum;
        if quorum.is_holding() || (quorum.is_on() && ctx.has_unreleased_changes()) {
            let keys = self.find_doubts(ctx.engine()).keys;
            quorum.abandon(keys.filter(|_| !ctx.has_unreleased_changes()));
            self.stream.set_asks_for_acks(false);
            state.has_abandoned_writes = true;
        }
    }

    fn survey_doubts(&self, engine: &Engine) {
        let quorum = &engine.journal.quorum;
        let is_stuck =
            quorum.is_holding() && engine.conditions().contains(Conditions::TOO_FEW_IN_SYNC);
        if is_stuck && quorum.doubts().is_some() {
            return;
        }
        let doubts = is_stuck.then(|| self.find_doubts(engine));
        let state = self.state.lock();
        if !state.has_abandoned_writes {
            quorum.set_doubts(doubts);
        }
    }

    fn find_doubts(&self, engine: &Engine) -> Doubts {
        let quorum = &engine.journal.quorum;
        let (from, up_to) = (quorum.confirmed(), quorum.required());
        let is_brief = up_to.saturating_sub(from) <= MAX_SURVEY_BYTES;
        let changes = is_brief.then(|| self.stream.excerpt(from..up_to)).flatten();
        Doubts {
            up_to,
            keys: changes.and_then(|changes| keys_changed_by(&changes, engine.commands())),
        }
    }
}

/// Notices replicas that have fallen silent, and says what is in doubt.
pub async fn supervise(engine: Arc<Engine>) {
    let (replication, quorum) = (engine.service::<Replication>(), &engine.journal.quorum);
    let mut was_short = false;
    loop {
        let period = if quorum.is_on() { REVIEW_PERIOD } else { Duration::MAX };
        _ = tokio::time::timeout(period, replication.needs_review.notified()).await;
        replication.restrict(&mut replication.state.lock(), &engine);
        replication.survey_doubts(&engine);
        let is_short = quorum.is_on() && engine.conditions().contains(Conditions::TOO_FEW_IN_SYNC);
        match (std::mem::replace(&mut was_short, is_short), is_short) {
            (false, true) => tracing::warn!("Refusing writes: too few replicas are in sync"),
            (true, false) => tracing::info!("No longer short of replicas in sync"),
            _ => {}
        }
    }
}

/// The keys that a stretch of the stream changes, in whichever database, if they can be told.
fn keys_changed_by(mut stream: &[u8], commands: &CommandTable) -> Option<HashSet<Box<[u8]>>> {
    let mut keys = HashSet::new();
    while !stream.is_empty() {
        let mut args = Vec::new();
        let Ok(Scan::Request { len }) = Scanner::default().scan(stream, STREAM_LIMITS, &mut args)
        else {
            return None;
        };
        stream = &stream[len..];
        args.first()?;
        let command = commands.resolve(&args).ok()?;
        if command.flags.intersects(Flags::WRITE | Flags::READONLY) {
            // What reaches further than its keys, such as FLUSHALL, has none or a wider scope.
            if command.keys.is_empty() || !matches!(command.scope, Scope::Keys) {
                return None;
            }
            keys.extend(command.keys_in(&args).map(|(key, _)| key.into()));
        }
    }
    Some(keys)
}
