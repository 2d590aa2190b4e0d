//! Counting and listing keys and clients without holding every shard.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::{Reply, Server, check};

#[test]
fn counts_follow_every_kind_of_change() {
    let server = Server::start();
    let (mut writer, mut reader) = (server.client(), server.client());
    for (command, expected) in [
        ("MSET a 1 b 2 c 3", "db0:keys=3,expires=0"),
        ("EXPIRE a 1000", "db0:keys=3,expires=1"),
        ("MOVE a 9", "db0:keys=2,expires=0 db9:keys=1,expires=1"),
        ("SWAPDB 0 12", "db9:keys=1,expires=1 db12:keys=2,expires=0"),
        ("SADD s x", "db0:keys=1,expires=0 db9:keys=1,expires=1 db12:keys=2,expires=0"),
        ("SREM s x", "db9:keys=1,expires=1 db12:keys=2,expires=0"),
        ("DEBUG RELOAD", "db9:keys=1,expires=1 db12:keys=2,expires=0"),
        ("FLUSHALL", ""),
    ] {
        writer.check(command);
        let info = reader.call("INFO keyspace").text();
        let dbs = info.lines().filter_map(|line| Some(line.split_once(",avg_ttl")?.0));
        assert_eq!(dbs.collect::<Vec<_>>().join(" "), expected, "after {command}");
    }
}

#[test]
fn a_unit_counts_its_own_changes() {
    let server = Server::start();
    let mut client = server.client();
    client.check("MULTI\nMSET a 1 b 2\nINFO keyspace");
    assert!(client.call("EXEC").to_string().contains("db0:keys=2,"));
    let script = "EVAL \"redis.call('DEL', KEYS[1]) return redis.call('INFO', 'keyspace')\" 1 a";
    assert!(client.call(script).text().contains("db0:keys=1,"));
    client.check("MULTI\nDEL b\nSET c 1\nDBSIZE\nRANDOMKEY\nSCAN 0");
    client.check(r#"EXEC -> [1, OK, 1, "c", ["0", ["c"]]]"#);
}

#[test]
fn dbsize_never_sees_part_of_a_unit() {
    let (server, is_done) = (Server::start(), AtomicBool::new(false));
    let mut reader = server.client();
    std::thread::scope(|scope| {
        let mut writer = server.client();
        writer.check("SET a 1");
        let round = ["RENAME a b", "MSET c 1 d 1 e 1 f 1", "RENAME b a", "DEL c d e f"];
        let is_done = &is_done;
        scope.spawn(move || {
            (0..200).for_each(|_| drop(writer.pipeline(round.repeat(16))));
            is_done.store(true, Relaxed);
        });
        while !is_done.load(Relaxed) {
            for size in reader.pipeline(["DBSIZE"; 64]) {
                assert!(matches!(size, Reply::Integer(1 | 5)), "{size}");
            }
        }
    });
}

#[test]
fn a_page_of_scan_spans_as_many_shards_as_it_needs() {
    let server = Server::with_args(&["--shards", "64"]);
    let mut client = server.client();
    client.check("DEBUG POPULATE 40");
    assert!(client.call("SCAN 0 COUNT 100").to_string().starts_with(r#"["0", "#));
    let drawn: BTreeSet<_> = client.pipeline(["RANDOMKEY"; 2000]).iter().map(Reply::text).collect();
    assert_eq!(drawn.len(), 40);
}

#[test]
fn randomkey_looks_past_shards_whose_keys_have_expired() {
    check(
        r#"
        DEBUG SET-ACTIVE-EXPIRE 0
        EVAL "for n = 1, 200 do redis.call('SET', n, n, 'PX', 1) end" 0
        SET alive 1
        DEBUG SLEEP 0.01
        RANDOMKEY -> "alive"
        RANDOMKEY -> "alive"
        "#,
    );
}

#[test]
fn totals_over_clients_follow_them_in_and_out() {
    let server = Server::start();
    let (mut admin, mut subscriber, mut watcher) =
        (server.client(), server.client(), server.client());
    subscriber.check("SUBSCRIBE news");
    watcher.check("WATCH a b");
    let fields = ["connected_clients", "pubsub_clients", "watching_clients"];
    assert_eq!(fields.map(|field| admin.info_number(field)), [3, 1, 1]);
    assert_eq!(
        ["pubsub_channels", "total_watched_keys"].map(|name| admin.info_number(name)),
        [1, 2]
    );
    admin.check("CLIENT KILL SKIPME yes -> 2");
    assert_eq!(fields.map(|field| admin.info_number(field)), [1, 0, 0]);
    admin.await_info("total_watched_keys", 0);
    admin.await_info("pubsub_channels", 0);
}
