use crate::support::{Server, check};

#[test]
fn queued_commands_run_together_and_a_failure_stops_none() {
    check(
        r#"
        MULTI -> OK
        SET a 1 -> QUEUED
        LPUSH a x -> QUEUED
        MSET b 2 c 3 d 4 -> QUEUED
        MULTI -> -ERR MULTI calls can not be nested
        WATCH a -> -ERR WATCH inside MULTI is not allowed
        MGET a b c d -> QUEUED
        EXEC -> [OK, -"WRONGTYPE...", OK, ["1", "2", "3", "4"]]
        EXEC -> -ERR EXEC without MULTI
        DISCARD -> -ERR DISCARD without MULTI
        MULTI
        DEL a
        DISCARD -> OK
        EXISTS a -> 1
        "#,
    );
}

#[test]
fn a_queueing_error_runs_nothing() {
    for bad in ["NOPE", "GET", "SHUTDOWN"] {
        check(&format!(
            "MULTI
             SET a 1 -> QUEUED
             {bad} -> -ERR ...
             SET b 1 -> QUEUED
             EXEC -> -EXECABORT Transaction discarded because of previous errors.
             DBSIZE -> 0"
        ));
    }
}

#[test]
fn the_queue_has_a_limit() {
    let server = Server::with_args(&["--max-queued-commands", "1"]);
    server.client().check("MULTI \n PING \n PING -> -ERR transaction exceeds max-queued-commands \n EXEC -> -EXECABORT...");
}

#[test]
fn an_outsize_reply_closes_the_connection_but_splits_nothing() {
    let server = Server::start();
    let mut client = server.client();
    client.check("SETRANGE big 9999999 x \n MULTI");
    client.pipeline(["GET big"; 5_000].into_iter().chain(["SET last 1"]));
    client.send("EXEC");
    client.expect_closed();
    server.client().check("EXISTS last -> 1");
}

#[test]
fn commands_of_every_reach_work_inside() {
    check(
        r#"
        MULTI
        SELECT 2
        SET k v
        EVAL "return redis.call('GET', 'k')" 0
        PUBLISH c m
        BLPOP nothing 0
        CONFIG SET maxmemory-samples 7
        FLUSHDB
        DBSIZE
        EXEC -> [OK, OK, "v", 0, nil, OK, OK, 0]
        "#,
    );
}

/// Watches `k` after `setup`, lets another client do `action`, and says whether EXEC was refused.
fn trips(setup: &str, action: &str) -> bool {
    let server = Server::start();
    let (mut watcher, mut other) = (server.client(), server.client());
    other.check(setup);
    watcher.check("WATCH j k l");
    other.check(action);
    watcher.check("MULTI \n SET elsewhere 1");
    !watcher.call("EXEC").matches("[OK]")
}

#[test]
fn watch_trips_on_every_real_change() {
    for (setup, action) in [
        ("", "SET k v"),
        ("SET k v", "SET k v"),
        ("SET k v", "EXPIRE k 100"),
        ("SET k v", "FLUSHALL"),
        ("SET k v", "SWAPDB 0 1"),
        ("SELECT 1 \n SET k v", "SWAPDB 0 1"),
        ("SET a v", "RENAME a k"),
        ("SADD k x", "SREM k x"),
        (
            "SET k v",
            "CONFIG SET maxmemory-policy allkeys-random maxmemory 1 \n PING \n CONFIG SET maxmemory 0",
        ),
        ("DEBUG SET-ACTIVE-EXPIRE 0 \n SET k v PX 500", "DEBUG SLEEP 0.6"),
    ] {
        assert!(trips(setup, action), "{setup}, then {action}");
    }
}

#[test]
fn watch_ignores_what_changed_nothing() {
    for (setup, action) in [
        ("SET k v", "SET k w NX"),
        ("SET k v", "PERSIST k"),
        ("SET k v", "LPUSH k x -> -WRONGTYPE..."),
        ("SET k v", "SELECT 1 \n SET k w \n FLUSHDB"),
        ("SADD k x", "SADD k x \n SREM k y"),
        ("SET other v", "DEL k \n SWAPDB 0 1 \n FLUSHALL"),
        ("DEBUG SET-ACTIVE-EXPIRE 0 \n SET k v PX 1 \n DEBUG SLEEP 0.01", "GET k"),
    ] {
        assert!(!trips(setup, action), "{setup}, then {action}");
    }
}

#[test]
fn watches_end_with_unwatch_exec_or_the_connection() {
    let server = Server::start();
    let (mut watcher, mut observer) = (server.client(), server.client());
    watcher.check("WATCH a \n SET a 1 \n UNWATCH -> OK \n MULTI \n EXEC -> []");
    watcher.check("WATCH a \n SET a 2 \n MULTI \n EXEC -> nil-array \n MULTI \n EXEC -> []");
    watcher.check("WATCH a b c d");
    observer.await_info("total_watched_keys", 4);
    drop(watcher);
    observer.await_info("total_watched_keys", 0);
}

#[test]
fn a_blocked_client_sees_only_the_end_of_a_transaction() {
    let server = Server::start();
    let (mut waiter, mut writer) = (server.client(), server.client());
    waiter.send("BLPOP l 0");
    writer.await_info("blocked_clients", 1);
    writer.check("MULTI \n RPUSH l fleeting \n DEL l \n RPUSH l lasting \n LLEN l \n EXEC -> [1, 1, 1, 1] \n LLEN l -> 0");
    waiter.check(r#"-> ["l", "lasting"]"#);
}
