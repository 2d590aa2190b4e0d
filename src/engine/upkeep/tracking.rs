//! Keeping the table of tracked keys within its limit.

use crate::engine::runner::Runner;
use crate::engine::session::Author;

/// Invalidates keys that have not changed, until no more than `tracking-table-max-keys` remain.
pub async fn trim_table(runner: &mut Runner<'_>) {
    let limit = runner.engine.config().tracking_table_max_keys;
    for shard in runner.engine.router.all().iter().filter(|_| limit > 0) {
        let excess = runner.engine.trackers.key_count().saturating_sub(limit);
        if excess == 0 {
            break;
        }
        runner.acquire(shard.into()).await;
        let keys: Vec<_> = runner.shards.get(shard).tracked.keys().take(excess).cloned().collect();
        keys.iter().for_each(|key| runner.invalidate(shard, key, Author::Server));
    }
    runner.release();
}
