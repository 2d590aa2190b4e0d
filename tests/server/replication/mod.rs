//! Replication between Skerry servers.

mod drift;
mod full_sync;
mod impostor;
mod resume;
mod synchronous;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use crate::support::{Client, Server, Signal, eventually, http_get};

fn replica_of(primary: &Server, args: &[&str]) -> Server {
    let port = primary.port().to_string();
    let replica = Server::with_args(&[&["--replicaof", "localhost", &port], args].concat());
    replica.client().await_info("master_link_status", "up");
    replica
}

fn follow(client: &mut Client, primary: &Server) {
    client.check(&format!("REPLICAOF 127.0.0.1 {} -> OK", primary.port()));
    client.await_info("master_link_status", "up");
}

#[track_caller]
fn await_same_data(primary: &Server, replica: &Server) {
    let (mut primary, mut replica) = (primary.client(), replica.client());
    replica.await_info("master_link_status", "up");
    eventually("both have the same data", || {
        primary.call("DEBUG DIGEST") == replica.call("DEBUG DIGEST")
    });
}

fn await_online(primary: &mut Client) {
    eventually("a replica is online", || {
        primary.call("INFO replication").text().contains("state=online")
    });
}

#[test]
fn a_replica_gets_old_data_new_effects_and_messages() {
    for diskless in ["yes", "no"] {
        let primary = Server::with_args(&["--repl-diskless-sync", diskless]);
        let mut writer = primary.client();
        writer.check("SELECT 2 \n SADD s a b c");
        let replica = replica_of(&primary, &["--shards", "3"]);
        let (mut reader, mut subscriber) = (replica.client(), replica.client());
        subscriber.check("SUBSCRIBE news");
        writer.check(
            r#"EVAL "redis.call('SPOP', 's') redis.call('PUBLISH', 'news', 'hi')" 0
                        WAIT 1 0 -> 1
                        ROLE -> ["master", 1..9999, [[like"...", _, _]]]"#,
        );
        subscriber.check(r#"-> ["message", "news", "hi"]"#);
        reader.check(
            r#"SELECT 2
                        SET k v -> -READONLY You can't write against a read only replica.
                        WAIT 0 0 -> -ERR WAIT cannot be used with replica instances...
                        ROLE -> ["slave", "localhost", _, "connected", 1..9999]"#,
        );
        assert_eq!(reader.call("SORT_RO s ALPHA"), writer.call("SORT_RO s ALPHA"));
    }
}

#[test]
fn a_replica_hides_expired_data_but_leaves_its_removal_to_the_primary() {
    let primary = Server::start();
    let replica = replica_of(&primary, &[]);
    let (mut writer, mut reader) = (primary.client(), replica.client());
    writer.check("DEBUG SET-ACTIVE-EXPIRE 0 \n SET k v PX 30 \n HSET h a 1 b 2 \n HPEXPIRE h 30 FIELDS 1 a \n WAIT 1 0");
    reader.eventually(r#"HKEYS h -> ["b"]"#);
    reader.check("GET k -> nil \n KEYS * -> [\"h\"] \n DBSIZE -> 2 \n DEBUG OBJECT k");
    writer.check("GET k -> nil \n WAIT 1 0");
    reader.check("DBSIZE -> 1");
}

#[test]
fn a_promotion_needs_no_full_sync_along_a_chain() {
    let first = Server::start();
    let second = replica_of(&first, &[]);
    let (mut old, mut new) = (first.client(), second.client());
    old.check("SELECT 5 \n INCR n \n WAIT 1 0");
    let third = replica_of(&second, &[]);
    let mut last = third.client();
    old.check("INCR n \n WAIT 1 0");
    last.check("SELECT 5");
    last.eventually(r#"GET n -> "2""#);

    new.check("SLAVEOF NO ONE -> OK \n SELECT 5 \n INCR n -> 3 \n CONFIG RESETSTAT");
    follow(&mut old, &second);
    [old, last].iter_mut().for_each(|client| client.eventually(r#"GET n -> "3""#));
    assert_eq!(new.info("sync_full"), "0");
}

#[test]
fn a_write_in_the_transaction_that_demotes_is_not_kept() {
    let first = Server::start();
    let second = replica_of(&first, &[]);
    second.client().check("REPLICAOF NO ONE");
    let mut old = first.client();
    old.check(&format!(
        "MULTI \n SET stray 1 \n REPLICAOF 127.0.0.1 {} \n EXEC -> [OK, OK]",
        second.port()
    ));
    old.await_info("master_link_status", "up");
    old.check("EXISTS stray -> 0");
}

#[test]
fn a_write_after_the_demotion_in_a_transaction_is_refused() {
    let first = Server::start();
    let second = replica_of(&first, &[]);
    second.client().check("REPLICAOF NO ONE");
    let mut old = first.client();
    old.check(&format!("MULTI \n REPLICAOF 127.0.0.1 {} \n SET stray 1 \n EXEC", second.port()));
    old.await_info("master_link_status", "up");
    old.check("EXISTS stray -> 0");
}

#[test]
fn wait_remembers_a_write_across_the_full_sync_of_another_replica() {
    let primary = Server::start();
    let frozen = replica_of(&primary, &[]);
    let mut writer = primary.client();
    writer.check("SET k old \n WAIT 1 0 -> 1");
    frozen.signal(Signal::STOP);
    writer.check("SET k new");
    let _other = replica_of(&primary, &[]);
    writer.check("WAIT 1 0 -> 1 \n WAIT 2 20 -> 1 \n WAIT 2 20 -> 1");
}

#[test]
fn a_reconnected_replica_does_not_claim_unsynced_writes() {
    let primary = Server::start();
    let replica = replica_of(&primary, &["--appendonly", "yes", "--appendfsync", "no"]);
    let mut writer = primary.client();
    replica.client().await_info("aof_rewrite_in_progress", 0);
    writer.check("SET k v \n WAIT 1 0 -> 1 \n WAITAOF 0 1 50 -> [0, 0]");
    writer.check("CLIENT KILL TYPE replica -> 1");
    writer.await_info("sync_partial_ok", 1);
    writer.check("WAIT 1 0 -> 1 \n WAITAOF 0 1 200 -> [0, 0]");
}

#[test]
fn a_gap_beyond_the_backlog_takes_a_full_sync() {
    let primary = Server::with_args(&["--repl-backlog-size", "16kb"]);
    let replica = replica_of(&primary, &["--appendonly", "yes"]);
    let mut writer = primary.client();
    replica.signal(Signal::STOP);
    writer.check("CLIENT KILL TYPE replica -> 1");
    writer.await_info("connected_slaves", 0);
    writer.check("DEBUG POPULATE 100 key 2000");
    replica.signal(Signal::CONT);
    writer.check("WAIT 1 0 -> 1 \n INCR n \n WAITAOF 0 1 0 -> [0, 1]");
    assert_eq!([writer.info("sync_full"), writer.info("sync_partial_err")], ["2", "1"]);

    let mut replica = replica;
    replica.kill();
    replica.restart_with(&["--appendonly", "yes"]);
    replica.client().eventually("DBSIZE -> 101");
}

#[test]
fn a_stalled_replica_is_dropped_and_never_stalls_the_primary() {
    let primary = Server::with_args(&["--client-output-buffer-limit", "replica 2mb 0 0"]);
    let (mut writer, value) = (primary.client(), "x".repeat(100_000));
    for keys_before_sync in [0, 400] {
        writer.check(&format!(
            "DEBUG POPULATE {keys_before_sync} key 100000 \n CONFIG SET rdbcompression no"
        ));
        let mut stalled = primary.client();
        stalled.send("SYNC");
        writer.await_info("connected_slaves", 1);
        (0..400).for_each(|n| writer.call_args(&["SET", &format!("key:{n}"), &value]).check("OK"));
        writer.await_info("connected_slaves", 0);
    }
}

#[test]
fn a_sync_that_breaks_halfway_leaves_the_old_data() {
    let impostor = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut replica = Server::start();
    let mut client = replica.client();
    client.check(&format!(
        "SET old data \n REPLICAOF 127.0.0.1 {}",
        impostor.local_addr().unwrap().port()
    ));
    for (payload, complaint) in
        [("$900\r\nREDIS0011", "closed the connection"), ("$12\r\nREDIS0011\0\x01k", "snapshot")]
    {
        let (mut link, _) = impostor.accept().unwrap();
        write!(link, "+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {} 0\r\n{payload}", "a".repeat(40)).unwrap();
        assert!(BufReader::new(&link).lines().any(|line| line.unwrap() == "-1"));
        link.shutdown(std::net::Shutdown::Write).unwrap();
        replica.await_log(complaint);
        client.check(r#"GET old -> "data""#);
    }
    client.check("CONFIG SET replica-serve-stale-data no \n GET old -> -MASTERDOWN... \n REPLICAOF NO ONE \n DBSIZE -> 1");
}

#[test]
fn a_replica_logs_in_and_is_ready_only_after_its_first_sync() {
    let primary = Server::start();
    primary
        .client()
        .check("ACL SETUSER copier on >secret +psync +replconf \n ACL SETUSER default off");
    let port = primary.port().to_string();
    let mut replica =
        Server::with_args(&["--replicaof", "127.0.0.1", &port, "--metrics-port", "0"]);
    replica.await_log("NOAUTH");
    assert_eq!(http_get(replica.metrics_port(), "/readyz").0, 503);
    replica.client().check("CONFIG SET masteruser copier masterauth secret");
    eventually("the replica is ready", || http_get(replica.metrics_port(), "/readyz").0 == 200);
}

#[test]
fn writes_can_demand_replicas() {
    let primary = Server::with_args(&["--min-replicas-to-write", "1", "--appendonly", "yes"]);
    let mut writer = primary.client();
    writer.check("SET k v -> -NOREPLICAS Not enough good replicas to write. \n WAIT 1 10 -> 0");
    let _replica = replica_of(
        &primary,
        &["--replica-announce-ip", "pod-1.example", "--replica-announce-port", "7"],
    );
    writer.eventually("SET k v -> OK");
    writer.check(
        r#"WAITAOF 1 0 0 -> [1, 0]
                    INFO replication -> like"...slave0:ip=pod-1.example,port=7,state=online,..."
                    REPLCONF ip-address "a,port=1" -> -ERR Invalid host name or address
                    PSYNC ? -1 FAILOVER -> -ERR PSYNC FAILOVER can't be sent to a master."#,
    );
}

#[test]
fn a_planned_failover_loses_no_acknowledged_write() {
    let first = Server::start();
    let mut admin = first.client();
    admin.check("FAILOVER -> -ERR FAILOVER requires connected replicas.");
    let second = replica_of(&first, &[]);
    await_online(&mut admin);
    let mut writer = first.client();
    let writes = std::thread::spawn(move || {
        (0..1_000_000).take_while(|_| !writer.call("INCR n").matches("-READONLY...")).count()
    });
    admin.eventually("EXISTS n -> 1");
    admin.check("FAILOVER -> OK");
    let acknowledged = writes.join().unwrap();
    second.client().check(&format!("INCR n -> {} \n WAIT 1 0 -> 1", acknowledged + 1));
    assert_eq!(admin.info("master_failover_state"), "no-failover");
}

#[test]
fn a_failover_that_cannot_finish_gives_the_writes_back() {
    let primary = Server::start();
    let replica = replica_of(&primary, &[]);
    let mut admin = primary.client();
    await_online(&mut admin);
    replica.signal(Signal::STOP);
    admin.check("INCR n \n FAILOVER TIMEOUT 50 \n INCR n -> 2 \n FAILOVER \n FAILOVER ABORT -> OK \n INCR n -> 3");
}

#[test]
fn writes_wait_for_the_outcome_of_a_handover() {
    let primary = Server::start();
    let replica = replica_of(&primary, &["--replica-announce-ip", "127.0.0.1"]);
    let (mut admin, mut writer) = (primary.client(), primary.client());
    await_online(&mut admin);
    replica.signal(Signal::STOP);
    admin.check(&format!("FAILOVER TO 127.0.0.1 {} FORCE TIMEOUT 1", replica.port()));
    admin.await_info("master_failover_state", "failover-in-progress");
    writer.send("INCR n");
    admin.await_info("blocked_clients", 1);
    admin.check("FAILOVER ABORT -> OK");
    writer.check("-> 1");
}

#[test]
fn demotion_frees_blocked_clients_and_can_close_the_rest() {
    let (primary, server) = (Server::start(), Server::start());
    let (mut admin, mut blocked) = (server.client(), server.client());
    blocked.send("BLPOP l 0");
    admin.await_info("blocked_clients", 1);
    follow(&mut admin, &primary);
    blocked.check("-> -UNBLOCKED... \n PING -> PONG");
    admin.check("REPLICAOF NO ONE \n CONFIG SET close-clients-on-demotion yes");
    follow(&mut admin, &primary);
    blocked.expect_closed();
}

#[test]
fn a_primary_that_restarts_empty_need_not_wipe_its_replica() {
    let mut primary = Server::start();
    primary.client().check("SET precious data");
    let mut replica = replica_of(&primary, &["--replica-refuse-empty-sync", "yes"]);
    let port = primary.port().to_string();
    primary.kill();
    primary.restart_with(&["--port", &port]);
    replica.await_log("restarted empty");
    let mut client = replica.client();
    client.check("DBSIZE -> 1 \n CONFIG SET replica-refuse-empty-sync no");
    client.eventually("DBSIZE -> 0");
}
