//! Keeping the table of tracked keys within its limit.

use crate::engine::runner::Runner;
use crate::engine::session::Author;

const KEYS_PER_TURN: usize = 256;

/// Invalidates keys that have not changed, until no more than `tracking-table-max-keys` remain.
///
/// Every key is as likely to go as any other. A hot key is read again at once, so any bias would
/// have the same hot keys invalidated over and over.
pub async fn trim_table(runner: &mut Runner<'_>) {
    let engine = runner.engine;
    let (limit, mut unseen) =
        (engine.config().tracking_table_max_keys, engine.trackers.key_count());
    let mut excess = if limit == 0 { 0 } else { unseen.saturating_sub(limit) };
    for shard in engine.router.all().iter() {
        if excess == 0 {
            break;
        }
        runner.acquire(shard.into()).await;
        // Rounded at random, or a small excess would always fall on the same shard.
        let len = runner.shards.get(shard).tracked.len().min(unseen);
        let quota = (excess * len + fastrand::usize(..unseen)) / unseen;
        (excess, unseen) = (excess - quota, unseen - len);
        for drawn in 1..=quota {
            let tracked = &runner.shards.get(shard).tracked;
            let Some(index) = fastrand::choice(0..tracked.len()) else { break };
            let key = tracked.keys()[index].clone();
            runner.invalidate(shard, &key, Author::Server);
            if drawn % KEYS_PER_TURN == 0 {
                runner.release();
                tokio::task::yield_now().await;
                runner.acquire(shard.into()).await;
            }
        }
        runner.release();
    }
}
