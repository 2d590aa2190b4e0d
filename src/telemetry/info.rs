//! INFO. Each service adds its own fields, and [`super::stock`] those that only tools need.

use std::cell::OnceCell;
use std::sync::atomic::Ordering::Relaxed;

use super::Telemetry;
use super::census::Census;
use super::cpu::CpuTimes;
use super::memory::Breakdown;
use crate::engine::kit::*;
use crate::engine::{
    CommandTotals, Conditions, Counter, DbTally, Engine, Report, Section, Total, Totals,
    bucket_bound_nanos,
};
use crate::identity::REDIS_VERSION;
use crate::pubsub::Kind;

#[rustfmt::skip]
pub fn commands() -> Vec<Spec> {
    vec![
        Spec::new("info", info).arity(-1).flags(Flags::LOADING | Flags::STALE).categories(Categories::DANGEROUS)
            .doc("1.0.0", "[section [section ...]]", "Reports the server's state and statistics."),
    ]
}

/// Each section, its title, and whether INFO shows it by default.
pub const SECTIONS: [(Section, &str, bool); 14] = [
    (Section::Server, "Server", true),
    (Section::Clients, "Clients", true),
    (Section::Memory, "Memory", true),
    (Section::Persistence, "Persistence", true),
    (Section::Stats, "Stats", true),
    (Section::Replication, "Replication", true),
    (Section::Cpu, "CPU", true),
    (Section::Hotkeys, "Hotkeys", true),
    (Section::Modules, "Modules", true),
    (Section::Commandstats, "Commandstats", false),
    (Section::Errorstats, "Errorstats", true),
    (Section::Latencystats, "Latencystats", false),
    (Section::Cluster, "Cluster", true),
    (Section::Keyspace, "Keyspace", true),
];

fn info(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let is_asked =
        |name: &str| args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    ctx.session.publish(None);
    let census = Census::take(ctx);
    let facts = Facts::new(ctx.engine(), &census);
    let mut text = String::new();
    for (section, title, is_default) in SECTIONS {
        if is_asked(title)
            || is_asked("all")
            || is_asked("everything")
            || (is_default && (args.len() == 1 || is_asked("default")))
        {
            let gap = if text.is_empty() { "" } else { "\r\n" };
            text.extend([gap, "# ", title, "\r\n", facts.report(section).text()]);
        }
    }
    out.verbatim(*b"txt", text.as_bytes());
    Ok(())
}

pub struct Facts<'a> {
    engine: &'a Engine,
    census: &'a Census,
    totals: OnceCell<Totals>,
}

impl<'a> Facts<'a> {
    pub fn new(engine: &'a Engine, census: &'a Census) -> Self {
        Self { engine, census, totals: OnceCell::new() }
    }

    /// Costly, so that no default section uses it.
    pub fn totals(&self) -> &Totals {
        self.totals.get_or_init(|| self.engine.stats.totals())
    }

    pub fn report(&self, section: Section) -> Report {
        let mut report = Report::default();
        match section {
            Section::Server => self.server(&mut report),
            Section::Clients => self.clients(&mut report),
            Section::Memory => self.memory(&mut report),
            Section::Stats => self.stats(&mut report),
            Section::Cpu => CpuTimes::of(libc::RUSAGE_SELF).report("", &mut report),
            Section::Hotkeys => super::hotkeys::report(self.engine, &mut report),
            Section::Commandstats => self.commands(&mut report),
            Section::Errorstats => self.errors(&mut report),
            Section::Latencystats => self.percentiles(&mut report),
            Section::Cluster => {
                report.field("cluster_enabled", u8::from(self.engine.config().cluster_enabled))
            }
            Section::Keyspace => self.keyspace(&mut report),
            Section::Persistence | Section::Replication | Section::Modules => {}
        }
        self.engine
            .services()
            .for_each(|service| service.report(self.engine, section, &mut report));
        report
    }

    fn server(&self, report: &mut Report) {
        let (config, clock, system) =
            (self.engine.config(), &self.engine.clock, rustix::system::uname());
        let os = [system.sysname(), system.release(), system.machine()]
            .map(|part| part.to_string_lossy());
        report.field("redis_version", REDIS_VERSION);
        report.field("skerry_version", env!("CARGO_PKG_VERSION"));
        report.field("redis_mode", self.engine.config().mode());
        report.field("os", os.join(" "));
        report.field("arch_bits", usize::BITS);
        report.field("process_id", std::process::id());
        report.field("run_id", &self.engine.service::<Telemetry>().run_id);
        report.field("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
        report.field("server_time_usec", clock.unix_us(clock.tick()));
        report.field("uptime_in_seconds", clock.uptime_secs());
        report.field("uptime_in_days", clock.uptime_secs() / 86_400);
        report.field("hz", config.hz);
        report.field("configured_hz", config.hz);
        report.field("threads", config.threads);
        report.field("threads_in_use", self.engine.workers_in_use.load(Relaxed));
        report.field("shards", config.shards);
        report.field("executable", self.engine.service::<Telemetry>().executable.display());
        report.field("config_file", config.extras.file.clone().unwrap_or_default().display());
    }

    fn clients(&self, report: &mut Report) {
        let (roster, census) = (&self.engine.roster, self.census);
        let [max_input_bytes, max_output_bytes] = roster.recent_peaks();
        report.field("connected_clients", roster.total(Total::Connected));
        report.field("maxclients", self.engine.config().maxclients);
        report.field("client_recent_max_input_buffer", max_input_bytes);
        report.field("client_recent_max_output_buffer", max_output_bytes);
        report.field("blocked_clients", self.engine.blocked_clients());
        report.field("tracking_clients", self.engine.trackers.client_count());
        report.field("pubsub_clients", roster.total(Total::Subscribed));
        report.field("watching_clients", roster.total(Total::Watching));
        report.field("total_watched_keys", census.watched_keys);
        report.field("total_blocking_keys", census.awaited_keys);
        report.field("total_blocking_keys_on_nokey", census.keys_awaited_on_loss);
        let conditions = self.engine.conditions();
        let paused = if conditions.contains(Conditions::PAUSED_ALL) {
            "all"
        } else if conditions.is_paused() {
            "write"
        } else {
            "none"
        };
        report.field("paused_actions", paused);
        report.field(
            "paused_timeout_milliseconds",
            self.engine.gate.pause_ends_ms.load(Relaxed).saturating_sub(self.engine.clock.now_ms()),
        );
    }

    fn memory(&self, report: &mut Report) {
        let (memory, config) = (Breakdown::new(self.engine, self.census), self.engine.config());
        for (name, bytes) in [
            ("used_memory", memory.used),
            ("used_memory_rss", memory.resident),
            ("used_memory_peak", memory.peak),
            ("total_system_memory", self.engine.service::<Telemetry>().system_bytes),
            ("maxmemory", config.maxmemory),
        ] {
            report.size(name, bytes);
        }
        report.field("maxmemory_policy", config.maxmemory_policy);
        report.field("used_memory_peak_perc", format_args!("{:.2}%", memory.peak_percent()));
        report.field("used_memory_overhead", memory.overhead());
        report.field("used_memory_startup", memory.startup);
        report.field("used_memory_dataset", memory.dataset());
        report.field("used_memory_dataset_perc", format_args!("{:.2}%", memory.dataset_percent()));
        report
            .field("mem_fragmentation_ratio", format_args!("{:.2}", memory.fragmentation_ratio()));
        report.field("mem_fragmentation_bytes", memory.fragmentation_bytes());
        report.field("mem_not_counted_for_evict", self.engine.uncounted_bytes());
        report.field("mem_clients_slaves", memory.replicas);
        report.field("mem_clients_normal", memory.clients);
        report.field("mem_allocator", "mimalloc");
        report.field("lazyfree_pending_objects", self.engine.reclaimer.pending());
        report.field("lazyfreed_objects", self.engine.stats.total(Counter::LazilyFreed));
    }

    fn stats(&self, report: &mut Report) {
        let [commands, input, output] = self.engine.service::<Telemetry>().rates();
        report.field("total_commands_processed", self.engine.stats.total(Counter::Calls));
        report.field("instantaneous_ops_per_sec", commands as u64);
        report.field("instantaneous_input_kbps", format_args!("{:.2}", input / 1024.0));
        report.field("instantaneous_output_kbps", format_args!("{:.2}", output / 1024.0));
        for (name, counter) in [
            ("total_connections_received", Counter::ConnectionsReceived),
            ("rejected_connections", Counter::ConnectionsRejected),
            ("connection_moves", Counter::ConnectionMoves),
            ("total_net_input_bytes", Counter::InputBytes),
            ("total_net_output_bytes", Counter::OutputBytes),
            ("total_reads_processed", Counter::SocketReads),
            ("total_writes_processed", Counter::SocketWrites),
            ("expired_keys", Counter::ExpiredKeys),
            ("expired_subkeys", Counter::ExpiredFields),
            ("evicted_keys", Counter::EvictedKeys),
            ("evicted_clients", Counter::EvictedClients),
            ("keyspace_hits", Counter::KeyspaceHits),
            ("keyspace_misses", Counter::KeyspaceMisses),
            ("total_error_replies", Counter::ErrorReplies),
            ("client_query_buffer_limit_disconnections", Counter::InputLimitDisconnections),
            ("client_output_buffer_limit_disconnections", Counter::OutputLimitDisconnections),
            ("pubsub_deliveries", Counter::Deliveries),
            ("pubsub_dropped_subscribers", Counter::DroppedSubscribers),
            ("cross_shard_lock_waits", Counter::CrossShardWaits),
        ] {
            report.field(name, self.engine.stats.total(counter));
        }
        for (name, kind) in [
            ("pubsub_channels", Kind::Channel),
            ("pubsub_patterns", Kind::Pattern),
            ("pubsubshard_channels", Kind::Shard),
        ] {
            report.field(name, self.engine.subscribed_names.of(kind));
        }
        report.field("tracking_total_keys", self.engine.trackers.key_count());
        report.field("tracking_total_items", self.engine.trackers.item_count());
        report.field("tracking_total_prefixes", self.engine.trackers.prefix_count());
    }

    /// The commands that have been run or refused.
    pub fn used_commands(&self) -> impl Iterator<Item = (&'static str, CommandTotals<'_>)> {
        let all = self
            .engine
            .commands()
            .all()
            .iter()
            .map(|command| (command.name, self.totals().of(command)));
        all.filter(|(_, totals)| totals.calls + totals.rejected > 0)
    }

    fn commands(&self, report: &mut Report) {
        for (name, CommandTotals { calls, nanos, rejected, failed, .. }) in self.used_commands() {
            let (usec, per_call) = (nanos / 1000, nanos as f64 / 1000.0 / calls.max(1) as f64);
            report.field(
                format_args!("cmdstat_{name}"),
                format_args!("calls={calls},usec={usec},usec_per_call={per_call:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }

    fn errors(&self, report: &mut Report) {
        for (code, count) in self.engine.stats.errors() {
            let code = String::from_utf8_lossy(&code)
                .replace(|letter: char| letter.is_control() || "#:".contains(letter), "_");
            report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
        }
    }

    fn percentiles(&self, report: &mut Report) {
        let config = self.engine.config();
        let percents = &config.latency_tracking_info_percentiles;
        let is_on = config.latency_tracking && !percents.is_empty();
        for (name, totals) in self.used_commands().filter(|(_, totals)| is_on && totals.calls > 0) {
            let percentiles = percents.iter().map(|&percent| {
                format!("p{percent}={:.3}", percentile_nanos(&totals, percent) / 1000.0)
            });
            report.field(
                format_args!("latency_percentiles_usec_{name}"),
                percentiles.collect::<Vec<_>>().join(","),
            );
        }
    }

    pub fn mean_ttl_ms(&self, db: &DbTally) -> u64 {
        let mean_expiry_ms = db.total_expiry_ms.checked_div(db.volatile_keys as u128).unwrap_or(0);
        (mean_expiry_ms as u64).saturating_sub(self.engine.clock.now_ms())
    }

    fn keyspace(&self, report: &mut Report) {
        for (index, db) in self.census.dbs.iter().enumerate().filter(|(_, db)| db.keys > 0) {
            let avg_ttl = self.mean_ttl_ms(db);
            report.field(
                format_args!("db{index}"),
                format_args!(
                    "keys={},expires={},avg_ttl={avg_ttl},subexpiry={}",
                    db.keys, db.volatile_keys, db.volatile_hashes
                ),
            );
        }
    }
}

/// Interpolates within the bucket that the percentile falls in.
pub fn percentile_nanos(totals: &CommandTotals<'_>, percent: f64) -> f64 {
    let mut rank = totals.calls as f64 * percent / 100.0;
    for (bucket, count) in totals.histogram.iter().map(|&count| count as f64).enumerate() {
        if count > 0.0 && rank <= count {
            let low = bucket.checked_sub(1).map_or(0, bucket_bound_nanos) as f64;
            return low + (bucket_bound_nanos(bucket) as f64 - low) * rank / count;
        }
        rank -= count;
    }
    0.0
}
