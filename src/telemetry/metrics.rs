//! `/metrics`. Where redis_exporter has a name for something, that is the name used here.

use std::collections::HashMap;

use super::Telemetry;
use super::census::Census;
use super::exposition::{Exposition, Labels};
use super::info::{Facts, SECTIONS};
use crate::engine::{CommandTotals, Counter, Engine, LATENCY_BUCKETS, Section, bucket_bound_nanos};

/// An INFO field, the metric that repeats it, and its help. A field that is absent has no metric.
#[rustfmt::skip]
const FROM_INFO: &[(&str, &str, &str)] = &[
    ("uptime_in_seconds", "redis_uptime_in_seconds", "Time since the server started."),
    ("process_id", "redis_process_id", "The server's process ID."),
    ("threads", "skerry_threads", "Worker threads."),
    ("threads_in_use", "skerry_threads_in_use", "Worker threads that the active connections are spread over."),
    ("connection_moves", "skerry_connection_moves_total", "Times that a connection moved to another worker."),
    ("shards", "skerry_shards", "Shards."),
    ("connected_clients", "redis_connected_clients", "Open connections, without replicas."),
    ("maxclients", "redis_config_maxclients", "The limit on connections."),
    ("blocked_clients", "redis_blocked_clients", "Clients waiting for a key, for replicas or for a pause to end."),
    ("tracking_clients", "redis_tracking_clients", "Clients with CLIENT TRACKING on."),
    ("client_recent_max_input_buffer", "redis_client_recent_max_input_buffer_bytes", "The largest input buffer."),
    ("client_recent_max_output_buffer", "redis_client_recent_max_output_buffer_bytes", "The most unsent output of any client."),
    ("used_memory", "redis_memory_used_bytes", "Allocated memory."),
    ("used_memory_rss", "redis_memory_used_rss_bytes", "Resident memory."),
    ("used_memory_peak", "redis_memory_used_peak_bytes", "The most memory ever allocated."),
    ("used_memory_overhead", "redis_memory_used_overhead_bytes", "Memory in tables and buffers."),
    ("used_memory_startup", "redis_memory_used_startup_bytes", "Memory allocated at start-up."),
    ("used_memory_dataset", "redis_memory_used_dataset_bytes", "Memory in keys and values."),
    ("used_memory_lua", "redis_memory_used_lua_bytes", "Memory in the Lua state."),
    ("used_memory_scripts", "redis_memory_used_scripts_bytes", "Memory in cached scripts."),
    ("maxmemory", "redis_memory_max_bytes", "The memory limit, or zero."),
    ("maxmemory", "redis_config_maxmemory", "The memory limit, or zero."),
    ("mem_fragmentation_ratio", "redis_mem_fragmentation_ratio", "Resident memory over allocated memory."),
    ("mem_fragmentation_bytes", "redis_mem_fragmentation_bytes", "Resident memory less allocated memory."),
    ("mem_not_counted_for_evict", "redis_mem_not_counted_for_eviction_bytes", "Memory in journal buffers, or kept only for a running snapshot."),
    ("mem_clients_normal", "redis_mem_clients_normal", "Memory that clients hold, as maxmemory-clients counts it."),
    ("mem_clients_slaves", "redis_mem_clients_slaves", "Memory in replicas' buffers."),
    ("lazyfree_pending_objects", "redis_lazyfree_pending_objects", "Values waiting to be freed."),
    ("number_of_cached_scripts", "redis_number_of_cached_scripts", "Scripts in the cache."),
    ("number_of_functions", "skerry_functions", "Loaded functions."),
    ("script_restarts", "skerry_script_restarts_total", "Scripts that were undone and started again with more shards."),
    ("evicted_scripts", "skerry_evicted_scripts_total", "Scripts dropped from the cache."),
    ("loading", "redis_loading_dump_file", "Whether the data is loading."),
    ("rdb_changes_since_last_save", "redis_rdb_changes_since_last_save", "Changes that no snapshot holds."),
    ("rdb_bgsave_in_progress", "redis_rdb_bgsave_in_progress", "Whether a snapshot is being written."),
    ("rdb_last_save_time", "redis_rdb_last_save_timestamp_seconds", "When the last snapshot was saved."),
    ("rdb_last_bgsave_status", "redis_rdb_last_bgsave_status", "Whether the last snapshot succeeded."),
    ("rdb_last_bgsave_time_sec", "skerry_rdb_last_save_duration_seconds", "How long the last snapshot took."),
    ("rdb_saves", "skerry_rdb_saves_total", "Snapshots."),
    ("aof_enabled", "redis_aof_enabled", "Whether the append-only file is on."),
    ("aof_rewrite_in_progress", "redis_aof_rewrite_in_progress", "Whether the log is being rewritten."),
    ("aof_rewrite_scheduled", "redis_aof_rewrite_scheduled", "Whether a rewrite is waiting."),
    ("aof_last_bgrewrite_status", "redis_aof_last_bgrewrite_status", "Whether the last rewrite succeeded."),
    ("aof_last_write_status", "redis_aof_last_write_status", "Whether the last write to the log succeeded."),
    ("aof_last_rewrite_time_sec", "skerry_aof_last_rewrite_duration_seconds", "How long the last rewrite took."),
    ("aof_rewrites", "skerry_aof_rewrites_total", "Rewrites of the log."),
    ("aof_current_size", "redis_aof_current_size_bytes", "The size of the log."),
    ("aof_base_size", "redis_aof_base_size_bytes", "The size of the log after its last rewrite."),
    ("aof_buffer_length", "redis_aof_buffer_length", "Bytes not yet written to the log."),
    ("total_connections_received", "redis_connections_received_total", "Accepted connections."),
    ("rejected_connections", "redis_rejected_connections_total", "Refused connections."),
    ("total_commands_processed", "redis_commands_processed_total", "Commands run."),
    ("total_net_input_bytes", "redis_net_input_bytes_total", "Bytes read from clients."),
    ("total_net_output_bytes", "redis_net_output_bytes_total", "Bytes written to clients."),
    ("total_error_replies", "redis_total_error_replies", "Error replies."),
    ("expired_keys", "redis_expired_keys_total", "Expired keys."),
    ("evicted_keys", "redis_evicted_keys_total", "Evicted keys."),
    ("evicted_clients", "skerry_evicted_clients_total", "Clients disconnected for maxmemory-clients."),
    ("keyspace_hits", "redis_keyspace_hits_total", "Reads that found their key."),
    ("keyspace_misses", "redis_keyspace_misses_total", "Reads that did not find their key."),
    ("pubsub_channels", "redis_pubsub_channels", "Channels with subscribers."),
    ("pubsub_patterns", "redis_pubsub_patterns", "Patterns with subscribers."),
    ("pubsub_deliveries", "skerry_pubsub_deliveries_total", "Messages handed to subscribers."),
    ("pubsub_dropped_subscribers", "skerry_pubsub_dropped_subscribers_total", "Subscribers and monitors disconnected for falling behind."),
    ("tracking_total_keys", "redis_tracking_total_keys", "Keys tracked for clients' caches."),
    ("cross_shard_lock_waits", "skerry_cross_shard_lock_waits_total", "Units of several shards that had to wait."),
    ("sync_full", "redis_replica_resyncs_full", "Full syncs served."),
    ("sync_partial_ok", "redis_replica_partial_resync_accepted", "Partial resyncs served."),
    ("sync_partial_err", "redis_replica_partial_resync_denied", "Partial resyncs refused."),
    ("connected_slaves", "redis_connected_slaves", "Connected replicas."),
    ("master_repl_offset", "redis_master_repl_offset", "The replication offset."),
    ("repl_backlog_size", "redis_replication_backlog_bytes", "The limit on the replication backlog."),
    ("repl_backlog_histlen", "redis_repl_backlog_history_bytes", "Bytes in the replication backlog."),
    ("master_link_status", "redis_master_link_up", "Whether the link to the primary is up."),
    ("master_last_io_seconds_ago", "redis_master_last_io_seconds_ago", "Time since the primary was last heard."),
    ("master_sync_in_progress", "redis_master_sync_in_progress", "Whether a full sync is under way."),
    ("slave_repl_offset", "redis_slave_repl_offset", "How far this replica has got."),
    ("replica_halted", "skerry_replica_halted", "Whether this replica has stopped at a command that it cannot apply."),
    ("replica_failed_syncs", "skerry_replica_failed_syncs", "Syncs that have failed or halted since the link last worked."),
    ("replica_skipped_commands", "skerry_replica_skipped_commands_total", "Unknown commands from the primary that were skipped."),
    ("unexpected_error_replies", "redis_unexpected_error_replies", "Commands from the primary that failed or were skipped."),
    ("min_sync_replicas", "skerry_min_sync_replicas", "Replicas that must confirm each write."),
    ("sync_replicas", "skerry_sync_replicas", "Replicas that confirm writes in time."),
    ("sync_unconfirmed_bytes", "skerry_sync_unconfirmed_bytes", "Bytes of writes that too few replicas have confirmed."),
    ("used_cpu_sys", "redis_cpu_sys_seconds_total", "CPU time in the kernel."),
    ("used_cpu_user", "redis_cpu_user_seconds_total", "CPU time outside the kernel."),
    ("cluster_enabled", "redis_cluster_enabled", "Whether cluster mode is on."),
    ("cluster_state", "redis_cluster_state", "Whether this node sees the cluster as up."),
    ("cluster_slots_assigned", "redis_cluster_slots_assigned", "Slots that have an owner."),
    ("cluster_slots_ok", "redis_cluster_slots_ok", "Slots whose owner is reachable."),
    ("cluster_slots_pfail", "redis_cluster_slots_pfail", "Slots whose owner is suspected."),
    ("cluster_slots_fail", "redis_cluster_slots_fail", "Slots whose owner has failed."),
    ("cluster_known_nodes", "redis_cluster_known_nodes", "Nodes that this one knows, itself included."),
    ("cluster_size", "redis_cluster_size", "Primaries that have slots."),
    ("cluster_current_epoch", "redis_cluster_current_epoch", "The highest epoch that this node knows."),
    ("cluster_my_epoch", "redis_cluster_my_epoch", "The epoch of this shard's claim to its slots."),
    ("cluster_connections", "redis_cluster_connections", "Links of the cluster bus."),
    ("cluster_stats_messages_sent", "redis_cluster_messages_sent_total", "Messages sent on the cluster bus."),
    ("cluster_stats_messages_received", "redis_cluster_messages_received_total", "Messages received on the cluster bus."),
];

type Info = HashMap<String, String>;

pub fn scrape(engine: &Engine) -> String {
    let telemetry = engine.service::<Telemetry>();
    let census = Census::of(engine);
    let facts = Facts::new(engine, &census);
    let is_wanted =
        |section: &Section| !matches!(section, Section::Commandstats | Section::Latencystats);
    let info: Info = SECTIONS
        .into_iter()
        .map(|(section, _)| section)
        .filter(is_wanted)
        .flat_map(|section| facts.report(section).0)
        .collect();

    let mut page = Exposition::default();
    instance(&mut page, engine, &info);
    for (field, name, help) in FROM_INFO {
        if let Some(value) = info.get(*field).and_then(|value| number(value)) {
            page.single(name, help, value);
        }
    }
    keys(&mut page, engine, &census, &facts);
    commands(&mut page, engine, &facts);
    slowlog(&mut page, engine);
    replicas(&mut page, &info);
    telemetry.streams.expose(&mut page);
    page.0
}

fn number(value: &str) -> Option<f64> {
    match value {
        "ok" | "up" => Some(1.0),
        "err" | "down" | "fail" => Some(0.0),
        _ => value.parse().ok(),
    }
}

fn instance(page: &mut Exposition, engine: &Engine, info: &Info) {
    let names = [
        "redis_version",
        "skerry_version",
        "redis_mode",
        "role",
        "os",
        "maxmemory_policy",
        "tcp_port",
        "run_id",
        "process_id",
    ];
    let labels = names.map(|name| (name, info.get(name).cloned().unwrap_or_default()));
    page.single("redis_up", "Whether the server answers.", 1);
    page.family(
        "redis_instance_info",
        "Facts about the server, as labels.",
        [(labels.to_vec(), 1)],
    );
    page.single(
        "redis_start_time_seconds",
        "When the server started.",
        engine.clock.unix_us(Default::default()) / 1_000_000,
    );
}

fn keys(page: &mut Exposition, engine: &Engine, census: &Census, facts: &Facts<'_>) {
    /// Empty databases are listed only this far, so that `databases` cannot inflate the page.
    const ALWAYS_LISTED: usize = 16;
    let mut dbs = census.dbs.clone();
    dbs.resize(dbs.len().max(ALWAYS_LISTED.min(engine.config().databases)), Default::default());
    let dbs = || {
        dbs.iter()
            .enumerate()
            .filter(|(index, db)| *index < ALWAYS_LISTED || db.keys > 0)
            .map(|(index, db)| (vec![("db", format!("db{index}"))], db))
    };
    page.family("redis_db_keys", "Keys.", dbs().map(|(labels, db)| (labels, db.keys)));
    page.family(
        "redis_db_keys_expiring",
        "Keys with an expiry.",
        dbs().map(|(labels, db)| (labels, db.volatile_keys)),
    );

    let shards = || {
        engine.router.all().iter().map(|shard| (vec![("shard", shard.index().to_string())], shard))
    };
    page.family(
        "skerry_shard_keys",
        "Keys on each shard.",
        shards().map(|(labels, shard)| (labels, census.keys_by_shard[shard.index()])),
    );
    let contention = shards().map(|(labels, shard)| (labels, facts.totals().waits(shard)));
    page.family(
        "skerry_shard_contention_total",
        "Times that a command found the shard busy.",
        contention,
    );
    let waited = secs(facts.totals().get(Counter::CrossShardWaitNanos));
    page.single(
        "skerry_cross_shard_lock_wait_seconds_total",
        "Time that units of several shards have waited.",
        waited,
    );
}

fn commands(page: &mut Exposition, engine: &Engine, facts: &Facts<'_>) {
    const DURATION: &str = "skerry_command_duration_seconds";
    let used: Vec<_> = facts
        .used_commands()
        .map(|(name, totals)| (vec![("cmd", name.to_owned())], totals))
        .collect();
    let mut family = |name, help, value: fn(&CommandTotals<'_>) -> f64| {
        page.family(
            name,
            help,
            used.iter().map(|(labels, totals)| (labels.clone(), value(totals))),
        );
    };
    family("redis_commands_total", "Calls of each command.", |totals| totals.calls as f64);
    family("redis_commands_duration_seconds_total", "Time spent in each command.", |totals| {
        secs(totals.nanos)
    });
    family("redis_commands_rejected_calls_total", "Calls refused before they ran.", |totals| {
        totals.rejected as f64
    });
    family("redis_commands_failed_calls_total", "Calls that ran and failed.", |totals| {
        totals.failed as f64
    });

    page.header(DURATION, "How long commands take to run.", "histogram");
    for (labels, totals) in &used {
        let with_bound = |bound: String| [&labels[..], &[("le", bound)]].concat();
        // Every other bucket, from a microsecond up, keeps the number of series in check.
        for bucket in (2..LATENCY_BUCKETS - 1).step_by(2) {
            let calls: u64 = totals.histogram[..=bucket].iter().sum();
            page.sample(
                DURATION,
                Some("bucket"),
                &with_bound(secs(bucket_bound_nanos(bucket)).to_string()),
                calls,
            );
        }
        page.sample(DURATION, Some("bucket"), &with_bound("+Inf".into()), totals.calls);
        page.sample(DURATION, Some("sum"), labels, secs(totals.nanos));
        page.sample(DURATION, Some("count"), labels, totals.calls);
    }
    let errors = engine
        .stats
        .errors()
        .into_iter()
        .map(|(code, count)| (vec![("err", code.escape_ascii().to_string())], count));
    page.family("redis_errors_total", "Error replies, by code.", errors);
}

fn slowlog(page: &mut Exposition, engine: &Engine) {
    let slowlog = engine.service::<Telemetry>().slowlog.lock();
    let (last_id, last_us) =
        slowlog.entries.front().map_or((0, 0), |(id, command)| (*id, command.duration_us));
    page.single("redis_slowlog_length", "Entries in the slowlog.", slowlog.entries.len());
    page.single("redis_slowlog_last_id", "The ID of the newest slowlog entry.", last_id);
    page.single(
        "redis_last_slow_execution_duration_seconds",
        "How long the last slow command took.",
        secs(last_us * 1000),
    );
    page.single(
        "skerry_slowlog_entries_total",
        "Commands that have entered the slowlog.",
        slowlog.total,
    );
}

/// From the lines `slave0:ip=…,port=…,state=…,offset=…,lag=…`.
fn replicas(page: &mut Exposition, info: &Info) {
    let lines = (0..).map_while(|index| info.get(&format!("slave{index}")));
    let replicas: Vec<HashMap<_, _>> = lines
        .map(|line| line.split(',').filter_map(|part| part.split_once('=')).collect())
        .collect();
    let series = |field: &'static str| {
        replicas.iter().filter_map(move |replica| {
            let names = [("slave_ip", "ip"), ("slave_port", "port"), ("slave_state", "state")];
            let labels: Option<Labels> = names
                .into_iter()
                .map(|(label, field)| Some((label, replica.get(field)?.to_string())))
                .collect();
            Some((labels?, number(replica.get(field)?)?))
        })
    };
    let offset = info.get("master_repl_offset").and_then(|value| number(value)).unwrap_or(0.0);
    page.family(
        "redis_connected_slave_offset_bytes",
        "The offset that each replica has confirmed.",
        series("offset"),
    );
    page.family(
        "redis_connected_slave_lag_seconds",
        "Time since each replica last confirmed its offset.",
        series("lag"),
    );
    let behind =
        series("offset").map(|(labels, confirmed)| (labels, (offset - confirmed).max(0.0)));
    page.family("skerry_replica_lag_bytes", "Bytes that each replica has yet to confirm.", behind);
}

fn secs(nanos: u64) -> f64 {
    nanos as f64 / 1e9
}
