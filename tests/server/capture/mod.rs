//! `stream-keyspace-events` and `stream-channels`.
//!
//! With four shards, the keys `b`, `c`, `d` and `a` are on one each, in that order. The tests keep
//! their streams on other shards than the keys that feed them.

mod contention;
mod durability;
mod losses;

use std::fs;

use crate::support::{Client, Reply, Server};

fn capturing(rules: &str) -> Server {
    Server::with_args(&["--stream-keyspace-events", rules])
}

/// The values of each entry, joined by spaces.
pub fn entries(client: &mut Client, stream: &str) -> Vec<String> {
    let values = |entry: &Reply| {
        let values = entry.items()[1].items().iter().skip(1).step_by(2);
        values.map(Reply::text).collect::<Vec<_>>().join(" ")
    };
    client.call_args(&["XRANGE", stream, "-", "+"]).items().iter().map(values).collect()
}

#[test]
fn matching_events_become_entries() {
    capturing("a $g b* 0").client().check(
        r#"
        SET b 1 EX 100
        SET other 1
        RPUSH b:list x
        DEL b nothing
        XRANGE a - + -> [[_, ["event", "set", "key", "b"]], [_, ["event", "expire", "key", "b"]],
            [_, ["event", "del", "key", "b"]]]
        SELECT 3
        EXISTS a -> 0
        SET b 1
        XLEN a -> 1
        CONFIG GET notify-keyspace-events -> ["notify-keyspace-events", ""]
        INFO stats -> like"...captured_entries:4\r\ncaptures_dropped:0..."
        "#,
    );
}

#[test]
fn a_stream_that_a_capture_makes_keeps_the_window_of_that_moment() {
    capturing("a $ b* 0").client().check(
        r#"
        CONFIG SET stream-idmp-maxsize 7
        SET b 1
        CONFIG SET stream-idmp-maxsize 9
        XADD a IDMP producer message * f v
        XINFO STREAM a -> pairs{"idmp-maxsize": 7, ...}
        "#,
    );
}

#[test]
fn a_timer_wakes_a_consumer_with_its_value() {
    let server = capturing("a x b* 0");
    let (mut client, mut worker) = (server.client(), server.client());
    worker.check("XGROUP CREATE a g 0 MKSTREAM \n XREADGROUP GROUP g w BLOCK 0 STREAMS a > &");
    client.await_info("blocked_clients", 1);
    client.check("SET b payload PX 5");
    worker.check(r#"-> [["a", [[_, ["event", "expired", "key", "b", "value", "payload"]]]]]"#);
    client.check("MULTI \n RPUSH b x \n PEXPIRE b 5 \n EXEC");
    worker.check(
        r#"XREADGROUP GROUP g w BLOCK 0 STREAMS a > -> [["a", [[_, ["event", "expired", "key", "b"]]]]]"#,
    );
}

#[test]
fn whatever_finds_a_key_due_gives_its_one_entry() {
    let (_server, mut client) = without_active_expiry("a x b 0");
    for finder in [
        "GET b -> nil",
        "MGET c b -> [nil, nil]",
        "SETNX b new -> 1",
        "DEL b -> 0",
        "WATCH b \n UNWATCH",
        "MULTI \n TTL b \n EXEC -> [-2]",
        "MULTI \n PING \n EXEC NX b -> [PONG]",
        "EVAL \"return redis.call('EXISTS', 'b')\" 0 -> 0",
        "EVAL \"return redis.call('INCR', KEYS[1])\" 1 b -> 1",
        "SET c 1 \n RENAME c b",
        "SELECT 1 \n SET b 1 \n MOVE b 0 -> 1 \n SELECT 0",
        "SELECT 1 \n SET c 1 \n COPY c b DB 0 -> 1 \n SELECT 0",
    ] {
        client.check("FLUSHALL \n SET b old PXAT 1 \n EXISTS a -> 0");
        client.check(finder);
        assert_eq!(entries(&mut client, "a"), ["expired b old"], "{finder}");
    }
    client.check("FLUSHALL \n MULTI \n SET b old PXAT 1 \n INCR b \n EXEC -> [OK, 1]");
    assert_eq!(entries(&mut client, "a"), ["expired b old"]);
}

fn without_active_expiry(rules: &str) -> (Server, Client) {
    let server = capturing(rules);
    let mut client = server.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0");
    (server, client)
}

#[test]
fn a_scan_hides_a_due_key_whose_stream_it_does_not_hold() {
    let (_server, mut client) = without_active_expiry("a x b 0");
    client
        .check("SET b old PXAT 1 \n SCAN 0 -> [_, []] \n DBSIZE -> 1 \n DEBUG SET-ACTIVE-EXPIRE 1");
    client.eventually("XLEN a -> 1");
}

#[test]
fn a_stream_that_is_due_makes_way_for_a_new_one() {
    let (_server, mut client) = without_active_expiry("a x * 0 c $ b 0");
    client.check(r#"CONFIG SET stream-channels "d * 0""#);
    for (stream, cause, entry) in [("c", "SET b 1", "set b"), ("d", "PUBLISH news 1", "news 1")] {
        client.check(&format!("XADD {stream} * old entry \n PEXPIRE {stream} 1"));
        client.eventually(&format!("KEYS {stream} -> []"));
        client.check(cause);
        assert_eq!(entries(&mut client, stream), [entry]);
    }
}

#[test]
fn fields_that_expire_are_captured() {
    let server = capturing("a hg b 0");
    let mut client = server.client();
    client.check("HSETEX b PX 5 FIELDS 1 f v");
    client.eventually("XLEN a -> 4");
    assert_eq!(entries(&mut client, "a"), ["hset b", "hexpire b", "hexpired b", "del b"]);
}

#[test]
fn an_entry_goes_to_the_database_of_its_event() {
    let server = capturing("a gm b 0");
    let mut client = server.client();
    client.check("GET b \n SET b 1 \n MOVE b 1 \n SWAPDB 0 1 \n DEL b");
    assert_eq!(entries(&mut client, "a"), ["move_to b", "del b"]);
    client.check("SELECT 1");
    assert_eq!(entries(&mut client, "a"), ["keymiss b", "move_from b"]);
    client.check("SET b 1 \n FLUSHDB \n DBSIZE -> 0");
}

#[test]
fn entries_come_as_their_unit_ends_unless_it_is_undone() {
    let server = Server::with_args(&[
        "--stream-keyspace-events",
        "a $x b 0",
        "--stream-channels",
        "a news 0",
    ]);
    let mut client = server.client();
    client.check(
        r##"
        DEBUG SET-ACTIVE-EXPIRE 0
        MULTI
        SET b 1 PXAT 1
        PUBLISH news one
        XLEN a
        EXEC -> [OK, 0, 0]
        MULTI
        SET b word
        PUBLISH news two
        INCR b
        EXEC ROLLBACK -> -EXECABORT...
        EVAL "#!lua flags=rollback\nredis.call('SET', 'b', 3) redis.call('PUBLISH', 'news', 3) error()" 0 -> -ERR...
        XLEN a -> 2
        EVAL "redis.call('SET', 'b', 4) redis.call('SPUBLISH', 'news', 4) error()" 0 -> -ERR...
        "##,
    );
    assert_eq!(entries(&mut client, "a"), ["set b", "news one", "expired b 1", "set b", "news 4"]);
    assert_eq!(client.info_number("captured_entries"), 5);
}

#[test]
fn a_blocked_command_is_captured_under_the_rules_of_when_it_is_served() {
    for is_rule_first in [true, false] {
        let server = capturing(if is_rule_first { "a l c 0" } else { "" });
        let [mut client, mut mover, mut reader] = [(); 3].map(|()| server.client());
        mover.check("BLMOVE b c LEFT LEFT 0 &");
        reader.check("XREAD BLOCK 0 STREAMS a d $ $ &");
        client.await_info("blocked_clients", 2);
        client.check("CONFIG SET stream-keyspace-events 'a l c 0' \n RPUSH b x");
        mover.check(r#"-> "x""#);
        reader.check(r#"-> [["a", [[_, ["event", "lpush", "key", "c"]]]]]"#);
    }
}

#[test]
fn messages_are_kept_in_database_zero() {
    let server = Server::with_args(&["--stream-channels", "a", "*", "0"]);
    let (mut client, mut subscriber) = (server.client(), server.client());
    subscriber.check("SUBSCRIBE news");
    client.check(
        r#"
        CONFIG SET notify-keyspace-events KEA
        SELECT 5
        PUBLISH news hello -> 1
        SPUBLISH shard "" -> 0
        PUBLISH __sentinel__:hello x -> 0
        DBSIZE -> 0
        SELECT 0
        XRANGE a - + -> [[_, ["channel", "news", "message", "hello"]], [_, ["channel", "shard", "message", ""]]]
        "#,
    );
    subscriber.check(r#"-> ["message", "news", "hello"]"#);
}

#[test]
fn capturing_streams_feed_neither_themselves_nor_each_other() {
    let server = capturing("a An * 0 b An * 0 a $ c 0");
    let (mut client, mut subscriber) = (server.client(), server.client());
    subscriber.check("CONFIG SET notify-keyspace-events Kt \n SUBSCRIBE __keyspace@0__:a");
    client.check("SET c 1 \n XADD b * by hand \n XTRIM b MAXLEN 1");
    assert_eq!(entries(&mut client, "a"), ["new c", "set c"]);
    assert_eq!(entries(&mut client, "b"), ["hand"]);
    subscriber.check(r#"-> ["message", _, "xadd"]"#);
}

#[test]
fn a_client_that_caches_a_stream_hears_of_the_entries_that_it_causes() {
    capturing("a $ b 0").client_resp3().check(
        r#"
        CLIENT TRACKING ON NOLOOP
        XLEN a -> 0
        SET b 1 -> OK
        -> push["invalidate", ["a"]]
        "#,
    );
}

#[test]
fn maxlen_trims_whole_nodes() {
    let server = capturing("a $ b 25 c $ b 0");
    let mut client = server.client();
    client.check("CONFIG SET stream-node-max-entries 10");
    client.pipeline(["INCR b"; 104]);
    client.check("XLEN a -> 34 \n XLEN c -> 104");
}

#[test]
fn rules_are_checked_and_can_change() {
    Server::start().client().check(
        r#"
        CONFIG SET stream-keyspace-events "a x b" -> -"ERR CONFIG SET failed ... each rule must be STREAM CLASSES KEY-GLOB MAXLEN"
        CONFIG SET stream-channels "a b 0 c" -> -"ERR CONFIG SET failed ... each rule must be STREAM CHANNEL-GLOB MAXLEN"
        CONFIG SET stream-keyspace-events "a q b 0" -> -"ERR CONFIG SET failed ... Invalid event class..."
        CONFIG SET stream-keyspace-events "a KE b 0" -> -"ERR CONFIG SET failed ... a rule needs a class of event"
        CONFIG SET stream-channels "a b -1" -> -"ERR CONFIG SET failed ... MAXLEN must be..."
        CONFIG SET stream-channels "a 'b 0" -> -"ERR CONFIG SET failed ... unbalanced quotes"
        CONFIG SET stream-keyspace-events " a  KEA b 0 " -> OK
        CONFIG GET stream-keyspace-events -> [_, "a A b 0"]
        MULTI
        SET b 1
        CONFIG SET stream-keyspace-events "c A * 0"
        SET b 2
        CONFIG SET stream-keyspace-events ""
        SET b 3
        EXEC
        SET b 4
        XLEN a -> 1
        XLEN c -> 1
        "#,
    );
}

#[test]
fn names_of_any_bytes_survive_a_rewrite() {
    let mut server = Server::stopped();
    fs::write(server.dir().join("main.conf"), "stream-channels 'the log' \"it's *\" 0 # all\n")
        .unwrap();
    server.restart_with(&["main.conf"]);
    let rules = r##""a \"b\"\n" $ "#\xff *" 0 #s x \[ 7"##;
    server.client().call_args(&["CONFIG", "SET", "stream-keyspace-events", rules]).check("OK");
    server.client().check("CONFIG REWRITE -> OK");
    server.restart();
    let mut client = server.client();
    assert_eq!(client.call("CONFIG GET stream-keyspace-events").items()[1].text(), rules);
    client.check(
        r##"
        SET "#\xff k" 1
        XLEN "a \"b\"\n" -> 1
        PUBLISH "it's me" hello
        XLEN "the log" -> 1
        "##,
    );
}
