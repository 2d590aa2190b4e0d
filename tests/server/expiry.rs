//! Expiry that no lookup asks for.

use crate::support::{Client, Server, eventually};

#[test]
fn deadlines_are_found_in_every_database_and_after_a_swap() {
    let server = Server::with_args(&["--databases", "10000"]);
    let mut client = server.client();
    for db in [9_999, 3, 5_000] {
        client.check(&format!("SELECT {db} \n SET lasting v EX 1000 \n SET brief v PX 100"));
    }
    client.check("SWAPDB 5000 7");
    client.await_info("expired_keys", 3);
    client.check("DBSIZE -> 0 \n SELECT 7 \n KEYS * -> [\"lasting\"]");
}

#[test]
fn a_writer_works_off_arrears() {
    let server = Server::with_args(&["--shards", "1"]);
    let mut client = server.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0");
    client.pipeline((0..2_000).map(|n| format!("SET k:{n} v PX 1")));
    client.check("DEBUG SLEEP 0.1");
    // The background task gets one slice at most before the last command.
    let slow_write = ["MULTI", "DEBUG SET-ACTIVE-EXPIRE 1", "DEBUG SLEEP 1", "SET k v", "EXEC"];
    let replies = client.pipeline(slow_write.into_iter().chain(["DBSIZE"]));
    assert_eq!(replies[5].integer(), 1);
}

#[test]
fn a_writable_replica_removes_its_own_keys_and_leaves_the_primarys() {
    let primary = Server::start();
    let port = primary.port().to_string();
    let replica =
        Server::with_args(&["--replicaof", "127.0.0.1", &port, "--replica-read-only", "no"]);
    let (mut upstream, mut client) = (primary.client(), replica.client());
    client.await_info("master_link_status", "up");
    client.check("SET taken-over v PX 2000");
    upstream.check("DEBUG SET-ACTIVE-EXPIRE 0 \n SET taken-over v PX 50 \n SET theirs v PX 50");
    client.eventually("DBSIZE -> 2");
    client.check("SET own v PX 2100 \n HSET h f v \n HPEXPIRE h 50 FIELDS 1 f");
    eventually("its own are gone", || client.call("DBSIZE").integer() == 2);
    client.check("MGET taken-over theirs own -> [nil, nil, nil] \n DBSIZE -> 2");
    upstream.check("DEBUG SET-ACTIVE-EXPIRE 1");
    client.eventually("DBSIZE -> 0");
}

#[test]
fn a_deadline_wakes_a_server_that_seldom_ticks() {
    let server = Server::with_args(&["--hz", "1", "--notify-keyspace-events", "Ex"]);
    let (mut client, mut listener) = (server.client(), server.client());
    listener.call("SUBSCRIBE __keyevent@0__:expired");
    // At one tick a second, these would outlast the harness's patience.
    let started = std::time::Instant::now();
    for _ in 0..100 {
        client.check("SET timer v PX 1");
        listener.check(r#"-> ["message", _, "timer"]"#);
        assert!(started.elapsed() < crate::support::PATIENCE);
    }
}

/// Gives `h` the fields 1 to 5000, due in a millisecond, once `first` has run.
fn let_fields_fall_due(client: &mut Client, first: &str) {
    client.check(first);
    client.check(
        r#"
        DEBUG SET-ACTIVE-EXPIRE 0
        EVAL 'for i = 1, 5000 do redis.call("HSETEX", "h", "PX", 1, "FIELDS", 1, i, 7) end' 0
        DEBUG SLEEP 0.01
        "#,
    );
}

#[test]
fn a_write_removes_few_of_many_expired_fields_and_is_replayed_alike() {
    let mut server = Server::with_args(&["--appendonly", "yes", "--appendfsync", "always"]);
    let mut client = server.client();
    let_fields_fall_due(&mut client, "HSET h kept 1");
    // Fields that fall due together are removed in order of name, so these would be the last.
    client.check(
        r#"
        HSET h 999 a -> 1
        HSETNX h 998 b -> 1
        HINCRBY h 997 1 -> 1
        HINCRBYFLOAT h 996 1.5 -> "1.5"
        HDEL h 995 995 -> 0
        HPERSIST h FIELDS 1 994 -> [-2]
        HEXPIRE h 9000 FIELDS 1 993 -> [-2]
        HGETEX h PERSIST FIELDS 1 992 -> [nil]
        HSETEX h FNX KEEPTTL FIELDS 1 991 c -> 1
        EXPIRE h 9000 -> 1
        "#,
    );
    let contents = r#"
        HMGET h kept 999 998 997 996 991 -> ["1", "a", "b", "1", "1.5", "c"]
        HLEN h -> 6
        "#;
    client.check(contents);
    assert!(client.info_number("expired_subkeys") < 2_000);
    server.restart();
    server.client().check(contents);
}

#[test]
fn a_hash_goes_at_once_when_all_that_is_left_of_it_is_due() {
    let mut server = Server::with_args(&["--appendonly", "yes", "--appendfsync", "always"]);
    let mut client = server.client();
    let_fields_fall_due(&mut client, "HSET h kept 1 \n EXPIRE h 9000");
    client.check("HDEL h kept -> 1 \n HSET h new 1 -> 1");
    assert_eq!(client.info_number("expired_subkeys"), 5_000);
    let contents = r#"
        HGETALL h -> ["new", "1"]
        TTL h -> -1
        "#;
    client.check(contents);
    server.restart();
    server.client().check(contents);
}
