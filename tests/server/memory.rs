use crate::support::disk::make_pipe;
use crate::support::{Client, Server, check, eventually};

const VALUE_BYTES: usize = 2_000;
const ROOM_BYTES: i64 = 2_000_000;

/// A server with room for about a thousand values.
fn limited(policy: &str) -> (Server, Client) {
    let server = Server::with_args(&["--maxmemory-policy", policy]);
    let mut client = server.client();
    let limit = client.info_number("used_memory") + ROOM_BYTES;
    client.check(&format!("CONFIG SET maxmemory {limit}"));
    (server, client)
}

/// Returns how many of the writes were accepted.
fn fill(client: &mut Client, prefix: &str, count: usize, options: &str) -> usize {
    let value = "x".repeat(VALUE_BYTES);
    (0..count)
        .filter(|n| client.call(&format!("SET {prefix}:{n} {value} {options}")).matches("OK"))
        .count()
}

fn survivors(client: &mut Client, prefix: &str) -> usize {
    client.call(&format!("KEYS {prefix}:*")).items().len()
}

#[test]
fn without_eviction_only_what_needs_memory_is_refused() {
    let (_server, mut client) = limited("noeviction");
    assert!((500..1_100).contains(&fill(&mut client, "k", 1_500, "")));
    client.check(
        r#"
        CONFIG SET maxmemory 1
        SET more v -> -OOM command not allowed when used memory > 'maxmemory'.
        STRLEN k:0 -> 2000
        DEL k:0 -> 1
        MULTI
        SET more v -> -OOM...
        EXEC -> -EXECABORT...
        "#,
    );
}

#[test]
fn info_reports_the_memory_that_the_limit_is_held_against() {
    let server = Server::start();
    let mut client = server.client();
    client.check("SET k v \n CONFIG SET maxmemory 0");
    // A background thread's first allocations may fall between the two looks.
    eventually("they agree", || {
        let used = client.info_number("used_memory");
        [(16_000, "OK"), (-16_000, "-OOM...")].into_iter().all(|(room, reply)| {
            client.check(&format!("CONFIG SET maxmemory {}", used + room));
            client.call("SET k v").matches(reply)
        })
    });
}

#[test]
fn every_policy_keeps_to_the_limit() {
    for policy in [
        "allkeys-lru",
        "allkeys-lfu",
        "allkeys-random",
        "volatile-lru",
        "volatile-lfu",
        "volatile-random",
        "volatile-ttl",
    ] {
        let (_server, mut client) = limited(policy);
        assert_eq!(
            fill(&mut client, "lasting", 200, "") + fill(&mut client, "k", 2_000, "EX 1000"),
            2_200,
            "{policy}"
        );
        assert!(
            client.info_number("used_memory") < client.info_number("maxmemory") + 200_000,
            "{policy}"
        );
        client.check("CONFIG SET maxmemory 0");
        assert_eq!(
            client.info_number("evicted_keys") + client.call("DBSIZE").integer(),
            2_200,
            "{policy}"
        );
        assert_eq!(
            survivors(&mut client, "lasting") == 200,
            policy.starts_with("volatile"),
            "{policy}"
        );
    }
}

#[test]
fn nothing_is_evicted_for_a_limit_that_has_been_lifted() {
    let (_server, mut client) = limited("allkeys-random");
    let await_background_pass = |client: &mut Client, expired: i64| {
        client.check("SET brief v PX 1");
        client.await_info("expired_keys", expired);
    };
    await_background_pass(&mut client, 1);
    client.check("MULTI \n CONFIG SET maxmemory 0 \n DEBUG POPULATE 100 key 100000 \n EXEC");
    await_background_pass(&mut client, 2);
    client.check("DBSIZE -> 100");
}

#[test]
fn a_volatile_policy_refuses_writes_when_nothing_expires() {
    let (_server, mut client) = limited("volatile-lru");
    assert!(fill(&mut client, "k", 1_500, "") < 1_100);
    assert_eq!(client.info_number("evicted_keys"), 0);
}

#[test]
fn policies_keep_what_they_prefer() {
    for policy in ["allkeys-lru", "allkeys-lfu", "volatile-ttl"] {
        let (_server, mut client) = limited(policy);
        fill(&mut client, "cold", 700, "EX 100");
        client.check(if policy == "allkeys-lru" { "DEBUG SLEEP 1.1" } else { "" });
        fill(&mut client, "hot", 100, "EX 9000");
        (0..300).for_each(|n| client.check(&format!("STRLEN hot:{}", n % 100)));
        fill(&mut client, "new", 450, "EX 5000");
        assert!(client.info_number("evicted_keys") > 200, "{policy}");
        assert!(survivors(&mut client, "hot") >= 90, "{policy}");
    }
}

#[test]
fn keys_and_fields_expire_without_being_touched() {
    let server = Server::start();
    let mut client = server.client();
    client.check("SET lasting v EX 1000 \n SELECT 9 \n HSET h f v \n HPEXPIRE h 20 FIELDS 1 f");
    client.pipeline((0..5_000).map(|n| format!("SET k:{n} v PX 20")));
    client.await_info("expired_keys", 5_000);
    client.await_info("expired_subkeys", 1);
    client.check("DBSIZE -> 0 \n SELECT 0 \n DBSIZE -> 1");
}

#[test]
fn large_values_are_freed_in_the_background() {
    let server = Server::start();
    let mut client = server.client();
    let empty = client.info_number("used_memory");
    client.pipeline((0..100).map(|n| format!("SADD s member:{n}")));
    client.check("UNLINK s \n DEBUG POPULATE 1000 key 10000 \n FLUSHALL ASYNC");
    client.await_info("lazyfreed_objects", 1_001);
    eventually("the memory is back", || client.info_number("used_memory") < empty + 1_000_000);
}

#[cfg(target_os = "linux")]
#[test]
fn a_quiet_server_gives_freed_memory_back() {
    let server = Server::start();
    let mut client = server.client();
    client.check("DEBUG POPULATE 2000 key 100000");
    let full = client.info_number("used_memory_rss");
    client.check("FLUSHALL");
    eventually("the memory is returned", || {
        client.info_number("used_memory_rss") < full - 150_000_000
    });
}

#[test]
fn memory_can_be_inspected() {
    check(
        r#"
        MEMORY USAGE k -> nil
        SETRANGE k 9999 x
        MEMORY USAGE k SAMPLES 5 -> 10000..21000
        MEMORY USAGE k SAMPLES -> -ERR syntax error
        MEMORY STATS -> pairs{"keys.count": 1, "db.0": _, "total.allocated": 10000..100000000, ...}
        MEMORY DOCTOR -> like"..."
        MEMORY MALLOC-STATS -> like"mimalloc..."
        MEMORY PURGE -> OK
        "#,
    );
}

#[test]
fn an_eviction_that_waited_while_the_limit_was_lifted_takes_nothing() {
    let server = Server::with_args(&["--maxmemory-policy", "allkeys-random"]);
    let mut client = server.client();
    client.check(
        "DEBUG POPULATE 100
         MULTI
         CONFIG SET maxmemory 1
         DEBUG SLEEP 0.3
         CONFIG SET maxmemory 0
         EXEC -> [OK, OK, OK]
         DEBUG SLEEP 0.05
         DBSIZE -> 100",
    );
}

#[cfg(target_os = "linux")]
#[test]
fn input_past_a_limit_is_refused_under_a_memory_cap() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let server = Server::start();
    let mut client = server.client();
    client.check("SADD s a \n SETRANGE long 99999 x");
    // Each worker has now served a client, and so has set up its own part of the allocator.
    server.client().check("PING");
    // From here on the process can map no more memory than it already has.
    let cap = Rlimit { current: Some(1), maximum: Some(1) };
    prlimit(Pid::from_raw(server.pid() as i32), Resource::As, cap).unwrap();
    client.check(
        r#"
        SETRANGE k 9000000000 x -> -ERR string exceeds maximum allowed size...
        SETBIT k 99000000000 1 -> -ERR bit offset is not an integer or out of range
        BITFIELD k SET u8 99000000000 1 -> -ERR bit offset is not an integer or out of range
        LCS long long -> -ERR Insufficient memory...
        SRANDMEMBER s 9000000000000 -> ["a"]
        SINTERCARD 9000000000000 s -> -ERR Number of keys can't be greater than number of args
        "#,
    );
    for request in [&b"*1\r\n$9000000000\r\n"[..], b"*9000000000\r\n"] {
        let mut sender = server.client();
        sender.send_raw(request);
        sender.check("-> -ERR Protocol error: invalid ...");
    }
    client.check("DBSIZE -> 2");
}

#[test]
fn what_a_snapshot_keeps_causes_no_eviction_and_no_refusal() {
    let (server, mut client) = limited("allkeys-lru");
    fill(&mut client, "old", 1_200, "");
    make_pipe(&server.dir().join("dump.rdb.tmp"));
    client.check("BGSAVE\nCONFIG RESETSTAT");
    assert_eq!(fill(&mut client, "new", 100, ""), 100);
    assert!((50..200).contains(&client.info_number("evicted_keys")));
    client.check("FLUSHALL\nCONFIG RESETSTAT");
    assert_eq!(fill(&mut client, "newer", 500, ""), 500);
    assert_eq!(client.info_number("evicted_keys"), 0);
}

#[test]
fn a_paused_write_waits_for_eviction_instead_of_being_refused() {
    let (server, mut client) = limited("allkeys-lru");
    fill(&mut client, "k", 900, "");
    let limit = client.info_number("maxmemory") - ROOM_BYTES / 2;
    client.check(&format!("CLIENT PAUSE 100000 WRITE\nCONFIG SET maxmemory {limit}"));
    let mut writer = server.client();
    writer.send("SET a 1");
    client.await_info("blocked_clients", 1);
    client.check("CLIENT UNPAUSE");
    writer.check("-> OK");
}

#[test]
fn a_stuck_snapshot_of_flushed_data_holds_writes_back_at_the_limit() {
    let server = Server::with_args(&["--maxmemory", "20mb", "--maxmemory-policy", "allkeys-lru"]);
    let (mut client, mut writer) = (server.client(), server.client());
    make_pipe(&server.dir().join("dump.rdb.tmp"));
    client.check("DEBUG POPULATE 7000 old 2000\nBGSAVE\nFLUSHDB\nDEBUG POPULATE 5000 new 2000");
    eventually("a write waits", || {
        writer.send("SET a 1");
        client.info_number("blocked_clients") == 1
    });
    assert_eq!(client.info_number("evicted_keys"), 0);
}
