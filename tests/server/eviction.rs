//! Eviction under load: that it keeps pace, and is fair. `memory` has the policies' basics.

use std::thread;
use std::time::Duration;

use crate::support::{Client, Server, eventually};

/// Sets `ARGV[2]` keys named `ARGV[1]` and a number, of `ARGV[3]` bytes, with any further options.
const FILL: &str = "local value = string.rep('x', ARGV[3]) \
    for n = 1, ARGV[2] do redis.call('SET', ARGV[1] .. n, value, unpack(ARGV, 4)) end";

fn fill(client: &mut Client, arguments: &str) {
    client.check(&format!(r#"EVAL "{FILL}" 0 {arguments} -> nil"#));
}

fn count(client: &mut Client, prefix: &str) -> usize {
    client.call(&format!("KEYS {prefix}*")).items().len()
}

/// Evicts about `bytes`, and lifts the limit again so that looking costs nothing.
fn squeeze(client: &mut Client, bytes: i64) {
    let limit = client.info_number("used_memory") - bytes;
    client.check(&format!("CONFIG SET maxmemory {limit}"));
    eventually("memory is at the limit", || client.info_number("used_memory") < limit + 200_000);
    client.check("CONFIG SET maxmemory 0");
}

/// Each kind of write once. None adds more than 600 KB. `check` runs after each.
fn write_a_mix(client: &mut Client, name: &str, options: &str, check: impl Fn(&mut Client)) {
    let sets = |kind: &str, count: usize, bytes: usize| {
        let value = "x".repeat(bytes);
        (0..count).map(|n| format!("SET {name}:{kind}:{n} {value} {options}")).collect::<Vec<_>>()
    };
    let transaction = [vec!["MULTI".into()], sets("exec", 400, 1_000), vec!["EXEC".into()]];
    let pairs = (0..2_000).map(|n| format!(" {name}:mset:{n} {}", "x".repeat(200)));
    let mset = options.is_empty().then(|| format!("MSET{}", pairs.collect::<String>()));
    let script = format!(r#"EVAL "{FILL}" 0 {name}:script: 2000 200 {options}"#);
    for requests in [
        transaction.concat(),
        sets("large", 2, 400_000),
        sets("small", 500, 10),
        [Some(script), mset].into_iter().flatten().collect(),
    ] {
        assert!(!client.pipeline(requests).iter().any(|reply| reply.is_error()));
        check(client);
    }
}

#[test]
fn no_writer_outruns_eviction() {
    const LIMIT: i64 = 24 << 20;
    let check = |client: &mut Client| {
        let used = client.info_number("used_memory");
        assert!(used < LIMIT * 105 / 100 + 600_000, "{used}");
    };
    for threads in ["1", "4"] {
        let server = Server::with_args(&["--threads", threads, "--shards", "16"]);
        let mut client = server.client();
        // At this tenacity, a command's own slice of eviction is next to nothing.
        client.check(&format!(
            "CONFIG SET maxmemory {LIMIT} maxmemory-policy volatile-lru maxmemory-eviction-tenacity 0"
        ));
        (0..60).for_each(|n| fill(&mut client, &format!("old:{n}: 400 1000 EX 9000")));
        for (keys, preferences, options) in [
            ("volatile", &["lru", "lfu", "random", "ttl"][..], "EX 9000"),
            ("allkeys", &["lru", "lfu", "random"], ""),
        ] {
            for policy in preferences.iter().map(|preference| format!("{keys}-{preference}")) {
                client.check(&format!("CONFIG SET maxmemory-policy {policy}"));
                thread::scope(|scope| {
                    for writer in 0..2 {
                        let (mut client, name) = (server.client(), format!("{policy}:{writer}"));
                        scope.spawn(move || write_a_mix(&mut client, &name, options, check));
                    }
                });
            }
        }
        assert!(client.info_number("used_memory") > LIMIT * 3 / 4);
    }
}

#[test]
fn a_lower_limit_is_reached_with_no_command_to_drive_it() {
    let server = Server::with_args(&["--maxmemory-policy", "allkeys-lru"]);
    let (mut client, mut listener) = (server.client(), server.client());
    client.check("DEBUG POPULATE 20000 key 100 \n CONFIG SET notify-keyspace-events Ee");
    listener.call("SUBSCRIBE __keyevent@0__:evicted");
    client.check("CONFIG SET maxmemory 1");
    (0..20_000).for_each(|_| _ = listener.receive());
    client.check("DBSIZE -> 0 \n SET k v -> -OOM...");
}

#[test]
fn keys_are_equally_at_risk_however_they_are_spread() {
    for policy in ["allkeys-random", "volatile-lru"] {
        let server = Server::with_args(&["--shards", "32", "--maxmemory-policy", policy]);
        let mut client = server.client();
        let groups = [(0, "{tag}", 6_000), (0, "spread", 1_000), (7, "{other}", 1_000)];
        client.check("MULTI");
        for (db, prefix, keys) in groups {
            client.call(&format!("SELECT {db}"));
            client.call(&format!(r#"EVAL "{FILL}" 0 {prefix} {keys} 1000 EX 9000"#));
        }
        client.call("EXEC");
        squeeze(&mut client, 4_400_000);
        for (db, prefix, keys) in groups {
            client.check(&format!("SELECT {db}"));
            let percent_left = 100 * count(&mut client, prefix) / keys;
            assert!((35..65).contains(&percent_left), "{policy} {prefix} {percent_left}");
        }
    }
}

#[test]
fn a_shard_of_valuable_keys_is_spared() {
    let server = Server::with_args(&["--shards", "32", "--maxmemory-policy", "volatile-ttl"]);
    let mut client = server.client();
    fill(&mut client, "{lasting} 3000 1000 EX 9000");
    fill(&mut client, "brief 5000 1000 EX 1000");
    squeeze(&mut client, 2_500_000);
    assert_eq!(count(&mut client, "{lasting}"), 3_000);
    assert!(count(&mut client, "brief") < 3_100);
}

#[test]
fn lazy_eviction_keeps_to_the_limit_without_taking_too_much() {
    const LIMIT: i64 = 12 << 20;
    let server = Server::with_args(&["--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.client();
    client.check(&format!("CONFIG SET maxmemory {LIMIT} lazyfree-lazy-eviction yes"));
    let elements = format!(" {}", "x".repeat(500)).repeat(100);
    for round in 0..30 {
        client.pipeline((0..20).map(|n| format!("RPUSH {round}:{n}{elements}")));
        assert!(client.info_number("used_memory") < LIMIT * 105 / 100 + 200_000);
    }
    assert!(client.info_number("lazyfreed_objects") > 0);
    assert!(client.call("DBSIZE").integer() > 120);
}

#[test]
fn evicting_a_stream_wakes_a_reader_that_awaits_it_with_others() {
    let server = Server::with_args(&["--maxmemory-policy", "volatile-lru"]);
    let (mut client, mut reader) = (server.client(), server.client());
    client.check("XGROUP CREATE a g $ MKSTREAM \n XGROUP CREATE b g $ MKSTREAM \n EXPIRE b 9000");
    reader.send("XREADGROUP GROUP g c BLOCK 0 STREAMS a b > >");
    client.await_info("blocked_clients", 1);
    client.check("CONFIG SET maxmemory 1");
    assert!(reader.receive().is_error());
}

#[test]
fn a_long_script_holds_up_neither_eviction_nor_expiry_on_other_shards() {
    let server = Server::with_args(&[
        "--maxmemory-policy",
        "allkeys-lru",
        "--busy-reply-threshold",
        "600000",
    ]);
    let (mut client, mut scripter) = (server.client(), server.client());
    let limit = client.info_number("used_memory") + 2_000_000;
    client.check(&format!("CONFIG SET maxmemory {limit}"));
    // The tags are on different shards. The script runs until the server is killed.
    scripter.send(r#"EVAL "while true do end" 1 {a}"#);
    eventually("the script has its shard", || {
        let mut probe = server.client();
        probe.socket().set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        probe.try_call("GET {a}").is_err()
    });
    client.check("SET {b}brief v PX 1");
    client.await_info("expired_keys", 1);
    let value = "x".repeat(2_000);
    let replies = client.pipeline((0..2_000).map(|n| format!("SET {{b}}{n} {value}")));
    assert!(replies.iter().all(|reply| reply.matches("OK")));
    assert!(client.info_number("evicted_keys") > 800);
}
