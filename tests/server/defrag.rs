//! Active defragmentation: it gives memory back, and no client can tell that anything has moved.

// Resident memory is known only from `/proc`.
#![cfg(target_os = "linux")]

use std::collections::HashSet;

use crate::support::{Client, Server, eventually};

/// Any slack starts a round, which goes at full speed and pauses as often as it can.
const EAGER: &str = "CONFIG SET active-defrag-ignore-bytes 0 active-defrag-threshold-lower 0 \
    active-defrag-cycle-min 99 active-defrag-cycle-us 0 active-defrag-max-scan-fields 100 \
    activedefrag yes";
const MB: i64 = 1 << 20;

fn switched_off() -> (Server, Client) {
    let server = Server::with_args(&["--activedefrag", "no"]);
    let client = server.client();
    (server, client)
}

fn run(client: &mut Client, lines: impl Iterator<Item = String>) {
    for batch in lines.collect::<Vec<_>>().chunks(500) {
        assert_eq!(client.pipeline(batch).into_iter().find(|reply| reply.is_error()), None);
    }
}

/// Writes `count` strings of a kilobyte, and deletes all but every tenth.
fn leave_sparse_strings(client: &mut Client, count: usize) {
    run(client, (0..count).map(|n| format!("SET key:{n} {n:01000}")));
    run(client, (0..count).filter(|n| n % 10 > 0).map(|n| format!("DEL key:{n}")));
}

/// For item `n` of every type, small and large: the command that adds it, and one that removes it.
fn every_type(n: usize) -> [(String, String); 11] {
    let (text, id) = (format!("{n:050}"), n + 1);
    let small = |add: &str, name: &str, rest: &str| {
        (format!("{add} {name}:{n} {rest} {text}"), format!("DEL {name}:{n}"))
    };
    [
        small("PSETEX", "string", "86400000"),
        small("APPEND", "grown", ""),
        small("RPUSH", "list", ""),
        small("SADD", "set", ""),
        small("HSET", "hash", "field"),
        small("ZADD", "zset", "1"),
        small("XADD", "stream", "1-1 field"),
        (format!("SADD set {text}"), format!("SREM set {text}")),
        (format!("HSET hash {text} {n}"), format!("HDEL hash {text}")),
        (format!("ZADD zset {} {text}", n % 7), format!("ZREM zset {text}")),
        (format!("XADD stream {id}-1 field {text}"), format!("XDEL stream {id}-1")),
    ]
}

fn await_hits(client: &mut Client, hits: i64) {
    eventually("blocks have moved", || client.info_number("active_defrag_hits") >= hits);
}

fn await_round(client: &mut Client, hits: i64) {
    await_hits(client, hits);
    client.await_info("active_defrag_running", 0);
}

#[test]
fn by_default_a_primary_and_its_replica_give_back_the_memory_of_deleted_keys() {
    let primary = Server::start();
    let replica = Server::with_args(&["--replicaof", "127.0.0.1", &primary.port().to_string()]);
    let (mut writer, mut reader) = (primary.client(), replica.client());
    reader.await_info("master_link_status", "up");
    let slack = |client: &mut Client| client.info_number("mem_fragmentation_bytes");
    let at_start = [slack(&mut writer), slack(&mut reader)];
    leave_sparse_strings(&mut writer, 60_000);
    writer.check("WAIT 1 0 -> 1");
    for (client, at_start) in [&mut writer, &mut reader].into_iter().zip(at_start) {
        await_hits(client, 3_000);
        eventually("the memory is given back", || slack(client) < at_start + 20 * MB);
    }
    assert_eq!(writer.call("DEBUG DIGEST"), reader.call("DEBUG DIGEST"));
}

#[test]
fn data_of_every_type_is_unchanged_beside_writes_and_a_snapshot() {
    const ITEMS: usize = 3_000;
    let ((mut server, mut client), (_still, mut model)) = (switched_off(), switched_off());
    for client in [&mut client, &mut model] {
        run(client, (0..ITEMS).flat_map(every_type).map(|(add, _)| add));
        client.check("XGROUP CREATE stream group 0 \n XREADGROUP GROUP group me STREAMS stream >");
        let doomed = (0..ITEMS).filter(|n| n % 4 > 0).flat_map(every_type);
        run(client, doomed.map(|(_, remove)| remove));
    }
    let saved = client.call("DEBUG DIGEST");
    client.check(&format!("CONFIG SET rdb-key-save-delay 100 \n BGSAVE \n {EAGER}"));
    let mut next = 0..;
    eventually("a round has ended", || {
        for n in next.by_ref().take(5) {
            let (added, removed) = (every_type(ITEMS + n), every_type(4 * n));
            let lines = added.into_iter().zip(removed).flat_map(|(new, old)| [new.0, old.1]);
            let lines: Vec<_> = lines.collect();
            assert_eq!(client.pipeline(&lines), model.pipeline(&lines));
        }
        client.info_number("active_defrag_hits") > 1_000
            && client.info("active_defrag_running") == "0"
    });
    for read in ["DEBUG DIGEST", "ZRANGE zset 0 -1 WITHSCORES", "XPENDING stream group"] {
        assert_eq!(client.call(read), model.call(read), "{read}");
    }
    client.await_info("rdb_bgsave_in_progress", 0);
    server.restart();
    assert_eq!(server.client().call("DEBUG DIGEST"), saved);
}

#[test]
fn a_move_is_not_a_change_or_a_use() {
    let (server, mut client) = switched_off();
    leave_sparse_strings(&mut client, 5_000);
    client.check("CONFIG SET maxmemory-policy allkeys-lfu lfu-decay-time 0");
    let keys = || (0..5_000).step_by(10).map(|n| format!("key:{n}"));
    let mut watcher = server.client_resp3();
    watcher.check("CLIENT TRACKING ON BCAST");
    run(&mut watcher, keys().map(|key| format!("WATCH {key}")));
    let state = |client: &mut Client| {
        let frequencies = client.pipeline(keys().map(|key| format!("OBJECT FREQ {key}")));
        (frequencies, ["rdb_changes_since_last_save", "master_repl_offset"].map(|f| client.info(f)))
    };
    let (before, mut page) = (state(&mut client), client.call("SCAN 0 COUNT 200"));

    assert_eq!(client.info("active_defrag_hits"), "0");
    client.check(EAGER);
    await_round(&mut client, 300);
    assert!(client.info_number("active_defrag_key_hits") >= 300);

    assert_eq!(state(&mut client), before);
    watcher.check("MULTI -> OK \n PING -> QUEUED \n EXEC -> [PONG]");
    let mut scanned = page.items()[1].texts();
    while page.items()[0].text() != "0" {
        page = client.call(&format!("SCAN {} COUNT 200", page.items()[0].text()));
        scanned.extend(page.items()[1].texts());
    }
    assert_eq!(scanned.len(), 500);
    assert_eq!(HashSet::<String>::from_iter(scanned), keys().collect());

    client.check("CONFIG SET activedefrag no");
    client.await_info("active_defrag_running", 0);
    client.check("CONFIG RESETSTAT");
    assert_eq!(client.info("active_defrag_hits"), "0");
}

#[test]
fn long_strings_and_sparse_bitmaps_move_too() {
    let (_server, mut client) = switched_off();
    let set_bit = |n: usize| format!("SETBIT bits:{n} {} 1", 10_000_000 + n);
    run(&mut client, (0..10_000).map(set_bit));
    run(&mut client, (0..1_000).map(|n| format!("SET long:{n} {n:020000}")));
    run(&mut client, (0..10_000).filter(|n| n % 10 > 0).map(|n| format!("DEL bits:{n} long:{n}")));
    let slack = client.info_number("mem_fragmentation_bytes");
    client.check(EAGER);
    await_round(&mut client, 1_000);
    eventually("the memory is given back", || {
        client.info_number("mem_fragmentation_bytes") < slack - 10 * MB
    });
    for n in (0..1_000).step_by(10) {
        assert_eq!(client.call(&format!("GET long:{n}")).text(), format!("{n:020000}"));
        assert_eq!(client.call(&format!("BITPOS bits:{n} 1")).integer(), 10_000_000 + n);
    }
}

#[test]
fn writers_are_held_only_when_they_take_the_process_over_its_limit() {
    let server = Server::with_args(&["--maxmemory", "1gb", "--maxmemory-policy", "allkeys-random"]);
    let mut client = server.client();
    client.check("CONFIG SET active-defrag-ignore-bytes 1mb");
    leave_sparse_strings(&mut client, 20_000);
    await_hits(&mut client, 1);
    assert_eq!(client.info_number("total_active_defrag_hold_time"), 0);

    client.check("CONFIG SET maxmemory 30mb");
    let (mut sizes, mut keys) = ([300, 20_000, 1_000, 50_000].into_iter().cycle(), 0..);
    eventually("writers have been held", || {
        let value = "x".repeat(sizes.next().unwrap());
        let keys = keys.by_ref().take((10 * MB as usize / value.len()).min(10_000));
        run(&mut client, keys.map(|key| format!("SET {key} {value}")));
        assert_eq!(client.info("paused_actions"), "none");
        client.info_number("total_active_defrag_hold_time") > 0
    });
}

#[test]
fn huge_pages_wait_until_the_heap_is_large() {
    let may_take_them = |pid: u32| {
        std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap().contains("THP_enabled:\t1")
    };
    let (server, mut client) = switched_off();
    assert!(!may_take_them(server.pid()));
    run(&mut client, (0..10_000).map(|n| format!("SET key:{n} {n:01000}")));
    assert_eq!(may_take_them(server.pid()), may_take_them(std::process::id()));
}
