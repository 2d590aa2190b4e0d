//! Replication's part of INFO. Sentinel parses it, so the names and their order are Redis's.

use std::time::Instant;

use super::failover::Failover;
use super::replica::Upstream;
use super::{Replication, State, primary};
use crate::config::Config;
use crate::engine::{Conditions, Engine, Report, Section};

pub fn report(replication: &Replication, engine: &Engine, section: Section, report: &mut Report) {
    let (state, config) = (replication.state.lock(), engine.config());
    let (start, end) = replication.stream.span();
    match section {
        Section::Server if engine.conditions().contains(Conditions::SHUTTING_DOWN) => {
            let left = state.shutdown_due.map(|due| due.saturating_duration_since(Instant::now()));
            report.field("shutdown_in_milliseconds", left.unwrap_or_default().as_millis());
        }
        Section::Memory => report.field("mem_replication_backlog", end - start),
        Section::Stats => {
            report.field("sync_full", state.counts.full_syncs);
            report.field("sync_partial_ok", state.counts.partial_syncs);
            report.field("sync_partial_err", state.counts.refused_partial_syncs);
            let (failed, skipped) = (state.counts.failed_commands, state.counts.skipped_commands);
            report.field("unexpected_error_replies", failed + skipped);
            report.field("replica_skipped_commands", skipped);
        }
        Section::Replication => {
            report.field("role", if state.upstream.is_some() { "slave" } else { "master" });
            state
                .upstream
                .iter()
                .for_each(|upstream| report_upstream(upstream, &state, end, &config, report));
            report_replicas(&state, &config, report);
            let history = &state.history;
            report.field("master_replid", &history.id);
            report.field(
                "master_replid2",
                history.parent.as_ref().map_or(&"0".repeat(40), |(id, _)| id),
            );
            report.field("master_repl_offset", end);
            report.field(
                "second_repl_offset",
                history.parent.as_ref().map_or(-1, |&(_, until)| until as i64 + 1),
            );
            report.field("repl_backlog_active", u8::from(history.is_recorded));
            report.field("repl_backlog_size", config.repl_backlog_size);
            report.field(
                "repl_backlog_first_byte_offset",
                if history.is_recorded { start + 1 } else { 0 },
            );
            report.field("repl_backlog_histlen", end - start);
            let quorum = &engine.journal.quorum;
            if state.upstream.is_none() {
                report.field("min_sync_replicas", state.min_sync_replicas);
                report.field("sync_replicas", state.replicas_in_sync);
                report.field(
                    "sync_unconfirmed_bytes",
                    quorum.required().saturating_sub(quorum.confirmed()),
                );
            }
        }
        _ => {}
    }
}

fn report_upstream(
    upstream: &Upstream,
    state: &State,
    offset: u64,
    config: &Config,
    report: &mut Report,
) {
    report.field("master_host", &upstream.primary.host);
    report.field("master_port", upstream.primary.port);
    report.field("master_link_status", if upstream.is_up() { "up" } else { "down" });
    report.field(
        "master_last_io_seconds_ago",
        if upstream.is_up() { upstream.heard_at.elapsed().as_secs() as i64 } else { -1 },
    );
    report.field("master_sync_in_progress", u8::from(upstream.is_syncing()));
    report.field("slave_read_repl_offset", offset);
    report.field("slave_repl_offset", offset);
    if !upstream.is_up() {
        report.field(
            "master_link_down_since_seconds",
            upstream.down_since.map_or(-1, |since| since.elapsed().as_secs() as i64),
        );
    }
    // Sentinel never promotes a replica of priority 0.
    report
        .field("slave_priority", if state.is_fit_to_lead() { config.replica_priority } else { 0 });
    report.field("slave_read_only", u8::from(config.replica_read_only));
    report.field("replica_announced", u8::from(config.replica_announced));
    report.field("replica_failed_syncs", upstream.failed_syncs);
    report.field("replica_halted", u8::from(upstream.halt.is_some()));
    upstream.halt.iter().for_each(|halt| report.field("replica_halt_cause", &halt.cause));
}

fn report_replicas(state: &State, config: &Config, report: &mut Report) {
    report.field("connected_slaves", state.replicas.len());
    if config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0 {
        report.field("min_slaves_good_slaves", state.good_replicas(config));
    }
    for (index, replica) in state.replicas.values().enumerate() {
        let (phase, lag_secs) = match replica.phase {
            primary::Phase::AwaitingSnapshot => ("wait_bgsave", 0),
            primary::Phase::ReceivingSnapshot => ("send_bulk", 0),
            primary::Phase::Online => ("online", replica.lag_secs()),
        };
        let (host, port, offset) = (&replica.host, replica.port, replica.applied.unwrap_or(0));
        report.field(
            format_args!("slave{index}"),
            format_args!("ip={host},port={port},state={phase},offset={offset},lag={lag_secs}"),
        );
    }
    let failover = match state.failover {
        None => "no-failover",
        Some(Failover::WaitingForSync(_)) => "waiting-for-sync",
        Some(Failover::HandingOver) => "failover-in-progress",
    };
    report.field("master_failover_state", failover);
}
