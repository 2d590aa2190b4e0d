//! `min-sync-replicas`.

use std::io::ErrorKind::WouldBlock;
use std::time::Duration;

use super::{follow, replica_of};
use crate::support::{Client, PATIENCE, Server, Signal, eventually};

const REFUSED: &str = "-NOSYNCREPLICAS Not enough replicas in sync to write.";

/// A primary that needs its one replica, and is slow to give up on it.
fn pair() -> (Server, Server, Client) {
    let primary =
        Server::with_args(&["--min-sync-replicas", "1", "--sync-replica-timeout", "600000"]);
    let mut admin = primary.client();
    admin.check(&format!("SET k v -> {REFUSED} \n GET k -> nil"));
    let replica = replica_of(&primary, &[]);
    admin.eventually("MSET k old other old -> OK");
    (primary, replica, admin)
}

/// A client whose write has run, and cannot be confirmed yet.
fn stuck_writer(primary: &Server, command: &str) -> Client {
    let (mut writer, mut admin) = (primary.client(), primary.client());
    let before = admin.info_number("sync_unconfirmed_bytes");
    writer.send(command);
    eventually("the write has run", || admin.info_number("sync_unconfirmed_bytes") > before);
    writer
}

#[track_caller]
fn expect_silence(client: &Client) {
    client.socket().set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    assert_eq!(client.socket().peek(&mut [0]).map_err(|error| error.kind()), Err(WouldBlock));
    client.socket().set_read_timeout(Some(PATIENCE)).unwrap();
}

#[test]
fn nobody_learns_of_a_write_before_it_is_confirmed() {
    let (primary, replica, mut admin) = pair();
    let [mut reader, mut blocked, mut subscriber, mut watcher, mut script] =
        [(); 5].map(|()| primary.client());
    let mut tracker = primary.client_resp3();
    admin.check("CONFIG SET notify-keyspace-events Kl");
    subscriber.check("SUBSCRIBE __keyspace@0__:l");
    tracker.check("CLIENT TRACKING ON \n GET k");
    watcher.check("WATCH k \n MULTI");
    blocked.send_raw(b"PING\r\nBLPOP l 0\r\n");
    blocked.check("-> PONG");
    admin.await_info("blocked_clients", 1);

    replica.signal(Signal::STOP);
    let [mut writer, mut pusher] =
        ["SET k new", "RPUSH l a"].map(|write| stuck_writer(&primary, write));
    reader.send("GET k");
    script.send(r#"EVAL "return redis.call('GET', 'k')" 0"#);
    watcher.send("EXEC");
    for client in [&writer, &pusher, &reader, &blocked, &subscriber, &tracker, &watcher, &script] {
        expect_silence(client);
    }
    replica.signal(Signal::CONT);
    writer.check("-> OK");
    pusher.check("-> 1");
    [reader, script].iter_mut().for_each(|client| client.check(r#"-> "new""#));
    blocked.check(r#"-> ["l", "a"]"#);
    subscriber.check(r#"-> ["message", _, "rpush"]"#);
    assert!(tracker.receive().to_string().contains("invalidate"));
    assert!(!watcher.receive().matches("[]"));
}

#[test]
fn sentinel_is_always_answered_and_a_demotion_answers_no_held_write() {
    let (primary, replica, _) = pair();
    let (mut sentinel, mut hellos) = (primary.client(), primary.client());
    replica.signal(Signal::STOP);
    let (mut writer, mut reader) = (stuck_writer(&primary, "SET k new"), primary.client());
    reader.send("GET k");
    sentinel.eventually(r#"INFO commandstats -> like"...cmdstat_get:calls=2,...""#);
    hellos.check("CLIENT SETNAME hellos \n SUBSCRIBE __sentinel__:hello");
    sentinel.check(
        "PING -> PONG \n ROLE \n PUBLISH __sentinel__:hello hi -> 1 \n SCRIPT KILL -> -NOTBUSY...",
    );
    hellos.check(r#"-> ["message", _, "hi"]"#);
    sentinel.check(
        "MULTI \n SLAVEOF 127.0.0.1 0 \n CLIENT KILL TYPE pubsub \n EXEC -> [OK, 1] \n GET other",
    );
    writer.expect_closed();
    reader.expect_closed();
    assert_eq!(sentinel.info_number("slave_priority"), 0);
    sentinel.check("GET k -> -NOSYNCREPLICAS... \n SET k v -> -READONLY... \n PING -> PONG");

    let successor = Server::start();
    follow(&mut sentinel, &successor);
    sentinel.check("GET k -> nil");
}

#[test]
fn a_demoted_server_shows_no_abandoned_write_to_a_transaction() {
    let (primary, replica, mut admin) = pair();
    replica.signal(Signal::STOP);
    let mut writer = stuck_writer(&primary, "SET k new");
    admin.check("REPLICAOF 127.0.0.1 0 -> OK");
    writer.expect_closed();
    admin.check(
        r#"MULTI
        EXEC IFEQ k new -> -EXECABORT Transaction discarded because of: NOSYNCREPLICAS...
        GET other -> "old"
        MULTI
        GET k"#,
    );
    let reply = admin.call("EXEC XX other").to_string();
    assert!(reply.contains("NOSYNCREPLICAS"), "{reply}");
}

#[test]
fn a_write_in_the_transaction_that_demotes_is_not_answered() {
    let (_primary, _replica, mut admin) = pair();
    admin.check("MULTI \n SET k new \n REPLICAOF 127.0.0.1 0 \n EXEC &");
    admin.expect_closed();
}

#[test]
fn without_its_replica_a_primary_serves_the_keys_that_are_not_in_doubt() {
    let (primary, replica, mut admin) = pair();
    replica.signal(Signal::STOP);
    let mut writer = stuck_writer(&primary, "SET k new");
    admin.check("CONFIG SET sync-replica-timeout 1");
    admin.await_info("sync_replicas", 0);
    admin.eventually(r#"GET other -> "old""#);
    admin.check(&format!(
        r#"SET other new -> {REFUSED}
        EVAL "return redis.call('GET', 'other')" 0 -> "old"
        EVAL "return redis.call('GET', 'k')" 0 -> -NOSYNCREPLICAS...
        MGET other k -> -NOSYNCREPLICAS...
        KEYS * -> -NOSYNCREPLICAS...
        CONFIG SET sync-replica-timeout 600000"#
    ));
    expect_silence(&writer);
    replica.signal(Signal::CONT);
    writer.check("-> OK");
    admin.eventually("SET other new -> OK");
}

#[test]
fn a_flush_puts_every_key_in_doubt_until_the_setting_is_lifted() {
    let (primary, mut replica, mut admin) = pair();
    replica.signal(Signal::STOP);
    let mut writer = stuck_writer(&primary, "FLUSHALL");
    replica.kill();
    admin.await_info("sync_replicas", 0);
    admin.check(
        "GET other -> -NOSYNCREPLICAS... \n CONFIG SET min-sync-replicas 0 \n GET other -> nil",
    );
    writer.check("-> OK");
}

#[test]
fn expiry_and_messages_hold_nobody_while_replicas_are_short() {
    let (_primary, mut replica, mut admin) = pair();
    admin.check("DEBUG SET-ACTIVE-EXPIRE 0 \n SET brief v PX 1");
    replica.kill();
    admin.await_info("sync_replicas", 0);
    admin.eventually("GET brief -> nil");
    admin.check("PUBLISH news hi -> 0 \n DBSIZE -> 3");
}

#[test]
fn a_held_write_is_never_answered_by_a_kill_a_timeout_or_a_shutdown() {
    for end in ["CLIENT KILL TYPE normal", "SHUTDOWN NOW &"] {
        let (primary, replica, mut admin) = pair();
        replica.signal(Signal::STOP);
        let mut writer = stuck_writer(&primary, "SET k new");
        admin.check(end);
        writer.expect_closed();
    }
    let (primary, replica, mut admin) = pair();
    replica.signal(Signal::STOP);
    let _first = stuck_writer(&primary, "SET k new");
    admin.check("CONFIG SET repl-timeout 1");
    assert!(!primary.client().try_call("GET k").is_ok_and(|reply| !reply.is_error()));
}

#[test]
fn two_links_from_one_replica_are_one_confirmation() {
    let primary =
        Server::with_args(&["--min-sync-replicas", "2", "--sync-replica-timeout", "600000"]);
    let mut admin = primary.client();
    let link = |port: u16| {
        let mut link = primary.client();
        link.check(&format!("REPLCONF listening-port {port} \n PSYNC ? -1 & \n REPLCONF ACK 0 &"));
        link
    };
    let mut links = [link(1), link(1), link(2)];
    admin.await_info("sync_replicas", 2);
    let mut writer = stuck_writer(&primary, "SET k v");
    let ack = format!("REPLCONF ACK {}", admin.info("master_repl_offset"));
    links[..2].iter_mut().for_each(|link| link.send(&ack));
    links[2].send("REPLCONF ACK 99999999");
    expect_silence(&writer);
    links[2].send(&ack);
    writer.check("-> OK");
}

#[test]
fn a_pipeline_shares_its_round_trips() {
    let (_primary, replica, mut writer) = pair();
    let before = writer.info_number("master_repl_offset");
    writer.pipeline(["INCR n"; 1000]);
    replica.client().check(r#"GET n -> "1000""#);
    let (incr_bytes, getack_bytes) = (21, 37);
    let asked =
        (writer.info_number("master_repl_offset") - before - 1000 * incr_bytes) / getack_bytes;
    assert!((1..100).contains(&asked), "{asked}");
}
