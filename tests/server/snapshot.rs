//! Snapshots: SAVE, BGSAVE, LASTSAVE, the rules, loading, and saving at shutdown.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use crate::support::disk::{SAMPLE, SAMPLE_IS_THERE, check_file, make_pipe};
use crate::support::{Client, Server, eventually};

const RULES: [&str; 2] = ["--save", "3600 1"];

/// A server that starts from these bytes as its snapshot.
pub fn loaded_from(snapshot: &[u8], args: &[&str]) -> Server {
    let mut server = Server::stopped();
    fs::write(server.dir().join("dump.rdb"), snapshot).unwrap();
    server.restart_with(args);
    server
}

fn snapshot_of(server: &Server) -> Vec<u8> {
    fs::read(server.dir().join("dump.rdb")).unwrap()
}

fn sample_snapshot() -> Vec<u8> {
    let server = Server::start();
    let mut client = server.client();
    client.check(SAMPLE);
    client.check("SAVE -> OK");
    snapshot_of(&server)
}

#[test]
fn every_type_comes_back_under_any_shard_count() {
    let snapshot = sample_snapshot();
    for shards in ["1", "7", "64"] {
        let server = loaded_from(&snapshot, &["--shards", shards]);
        let mut client = server.client();
        client.check(SAMPLE_IS_THERE);
        assert_eq!(client.info_number("rdb_last_load_keys_loaded"), 8);
        assert_eq!(client.info_number("rdb_changes_since_last_save"), 0);
    }
}

#[test]
fn the_version_rises_only_for_data_that_needs_it() {
    let server = Server::start();
    let mut client = server.client();
    for (command, signature) in [
        ("HSET h a 1", "REDIS0011"),
        ("CONFIG SET rdb-version 10", "REDIS0010"),
        ("HEXPIRE h 1000 FIELDS 1 a", "REDIS0012"),
        ("CONFIG SET rdb-version 80", "VALKEY080"),
    ] {
        client.check(&format!("{command}\nSAVE"));
        assert!(snapshot_of(&server).starts_with(signature.as_bytes()), "after {command}");
    }
    assert_eq!(server.log().matches("Writing RDB version 12").count(), 1);
}

#[test]
fn bgsave_holds_its_own_instant_however_slow_the_disk() {
    let server = Server::start();
    let (mut client, pipe) = (server.client(), server.dir().join("dump.rdb.tmp"));
    client.check(SAMPLE);
    make_pipe(&pipe);
    client.check(
        "BGSAVE -> +Background saving started
        BGSAVE -> -ERR Background save already in progress
        BGSAVE NOW -> -ERR syntax error
        BGREWRITEAOF -> +Background append only file rewriting scheduled
        APPEND string c
        LPOP list
        HPERSIST hash FIELDS 1 a
        XACK stream group 1-1
        SWAPDB 0 5
        DEL other
        FLUSHDB
        FUNCTION FLUSH
        SET new 1",
    );
    assert_eq!(client.info_number("rdb_bgsave_in_progress"), 1);
    let copy = loaded_from(&fs::read(&pipe).unwrap(), &[]);
    copy.client().check(&format!("{SAMPLE_IS_THERE}EXISTS new -> 0"));
}

#[test]
fn a_snapshot_among_transfers_has_the_right_total() {
    const ACCOUNTS: u32 = 3000;
    let server = Server::start();
    let mut client = server.client();
    client.pipeline((0..ACCOUNTS).map(|account| format!("SET {account} 100")));
    let transfer = |client: &mut Client, from: u32, to: u32| {
        match from % 2 {
        0 => client.check(&format!("MULTI\nDECRBY {from} 7\nINCRBY {to} 7\nEXEC")),
        _ => client.check(&format!(
            r#"EVAL 'redis.call("INCRBY", KEYS[2], redis.call("GETDEL", KEYS[1]) or 0)' 2 {from} {to}"#
        )),
    }
    };
    let (is_over, server) = (&AtomicBool::new(false), &server);
    let mut snapshots = Vec::new();
    thread::scope(|scope| {
        for seed in 0..3 {
            scope.spawn(move || {
                let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(seed));
                while !is_over.load(Relaxed) {
                    transfer(&mut client, rng.u32(..ACCOUNTS), rng.u32(..ACCOUNTS));
                }
            });
        }
        for _ in 0..12 {
            eventually("there are transfers", || {
                client.info_number("rdb_changes_since_last_save") > 50
            });
            client.check("BGSAVE");
            client.await_save();
            snapshots.push(snapshot_of(server));
        }
        is_over.store(true, Relaxed);
    });
    for snapshot in snapshots {
        loaded_from(&snapshot, &[]).client().check(&format!(
            r#"EVAL 'local sum = 0 for _, key in ipairs(redis.call("KEYS", "*")) do sum = sum + redis.call("GET", key) end return sum' 0 -> {}"#,
            ACCOUNTS * 100
        ));
    }
}

#[test]
fn bgsave_in_a_transaction_waits_for_its_end() {
    let mut server = Server::start();
    let mut client = server.client();
    client.check(
        r#"MULTI
        SET a 1
        BGSAVE
        SET b 1
        EXEC -> [OK, +"Background saving scheduled", OK]"#,
    );
    client.await_save();
    server.restart();
    server.client().check("DBSIZE -> 2");
}

#[test]
fn a_rule_saves_once_its_time_and_its_changes_are_reached() {
    let mut server = Server::with_args(&["--save", "1 2"]);
    let mut client = server.client();
    let started = client.call("LASTSAVE").integer();
    client.check("SET a 1\nSET b 1");
    eventually("the rule saves", || client.call("LASTSAVE").integer() > started);
    assert_eq!(client.info_number("rdb_changes_since_last_save"), 0);
    server.restart();
    server.client().check("DBSIZE -> 2");
}

#[test]
fn flushed_data_does_not_come_back() {
    let mut server = Server::with_args(&RULES);
    let mut client = server.client();
    client.check("SET a 1\nSAVE\nFLUSHALL");
    client.await_save();
    server.restart();
    server.client().check("DBSIZE -> 0");
}

#[test]
fn a_flush_takes_the_place_of_a_running_save() {
    let mut server = Server::with_args(&RULES);
    let (mut client, mut saver) = (server.client(), server.client());
    client.check("DEBUG POPULATE 3000\nCONFIG SET rdb-key-save-delay 1000");
    saver.send("SAVE");
    client.await_info("rdb_saves", 1);
    client.check("FLUSHALL");
    saver.check("-> OK");
    server.restart();
    server.client().check("DBSIZE -> 0");
}

#[test]
fn bgsave_takes_the_place_of_the_save_that_follows_a_flush() {
    let server = Server::with_args(&RULES);
    let mut client = server.client();
    make_pipe(&server.dir().join("dump.rdb.tmp"));
    client.check("FLUSHALL");
    client.await_info("rdb_saves", 1);
    client.check("BGSAVE -> +Background saving started\nBGSAVE -> -ERR Background save already...");
}

#[test]
fn a_replica_saves_what_a_full_sync_brought() {
    let (primary, mut replica) = (Server::start(), Server::with_args(&RULES));
    primary.client().check("SET a 1");
    replica.client().check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    replica.await_log("Saved the snapshot");
    replica.restart();
    replica.client().check("DBSIZE -> 1");
}

#[test]
fn a_hang_up_is_ignored() {
    let mut server = Server::with_args(&RULES);
    server.client().check("SET a 1");
    server.signal(crate::support::Signal::HUP);
    server.terminate();
    server.restart();
    server.client().check("DBSIZE -> 1");
}

#[test]
fn shutting_down_saves_as_the_rules_and_options_say() {
    for (rules, command, keys) in [
        ("3600 1", None, 1),
        ("", None, 0),
        ("3600 1", Some("SHUTDOWN"), 1),
        ("3600 1", Some("SHUTDOWN NOSAVE"), 0),
        ("", Some("SHUTDOWN SAVE"), 1),
    ] {
        let mut server = Server::with_args(&["--save", rules]);
        let mut client = server.client();
        client.check("SET a 1");
        match command {
            Some(command) => client.send(command),
            None => server.terminate(),
        }
        assert!(server.wait().success());
        assert_eq!(server.files().len(), keys, "only the snapshot is left");
        server.restart();
        server.client().check(&format!("DBSIZE -> {keys}"));
    }
}

#[test]
fn a_full_disk_keeps_the_old_snapshot_and_refuses_writes_until_it_has_room() {
    let mut server = Server::with_args(&["--save", "3600 1", "--rdbcompression", "no"]);
    let mut client = server.client();
    client.check("SET a 1\nSAVE\nSETRANGE big 200000 x");
    let old = snapshot_of(&server);
    server.limit_file_size(Some(100_000));
    client.check("BGSAVE");
    client.await_info("rdb_last_bgsave_status", "err");
    client.check(
        r#"SET a 2 -> -MISCONF Redis is configured to save RDB snapshots...
        GET a -> "1"
        PING -> -MISCONF Redis is configured to save RDB snapshots...
        SAVE -> -ERR ...File too large...
        SHUTDOWN -> -ERR Errors trying to SHUTDOWN. Check logs.
        CONFIG SET stop-writes-on-bgsave-error no
        SET a 2 -> OK
        CONFIG SET stop-writes-on-bgsave-error yes
        SET a 3 -> -MISCONF..."#,
    );
    assert_eq!(snapshot_of(&server), old);
    server.limit_file_size(None);
    client.eventually("SET b 1 -> OK");
    server.restart();
    server.client().check("GET a -> \"2\"\nSTRLEN big -> 200001");
}

#[test]
fn clients_hear_loading_and_a_signal_does_not_save_half_the_data() {
    let (snapshot, mut server) = (sample_snapshot(), Server::stopped());
    let pipe = server.dir().join("dump.rdb");
    make_pipe(&pipe);
    let start = |server: &mut Server| {
        server.spawn(&RULES);
        server.await_log("Answering LOADING on");
        Client::connect(server.logged_port("Answering LOADING on"))
    };
    start(&mut server);
    server.terminate();
    assert!(!pipe.is_file());

    let mut client = start(&mut server);
    client.check("GET string -> -LOADING Redis is loading the dataset in memory");
    assert_eq!(client.info_number("loading"), 1);
    fs::write(&pipe, snapshot).unwrap();
    client.await_info("loading", 0);
    client.check(SAMPLE_IS_THERE);
}

#[test]
fn loading_drops_expired_keys_keeps_usage_and_ignores_maxmemory() {
    let mut server = Server::with_args(&["--maxmemory-policy", "volatile-lru"]);
    let mut client = server.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0\nDEBUG POPULATE 5000\nSET gone 1 PX 1");
    let payload = client.call("DUMP key:0");
    client.call_args(&[&b"RESTORE"[..], b"idle", b"0", payload.bytes(), b"IDLETIME", b"5000"]);
    client.check("DEBUG SLEEP 0.01\nSAVE");
    server.restart_with(&["--maxmemory-policy", "volatile-lru", "--maxmemory", "1"]);
    let mut client = server.client();
    client.check("DBSIZE -> 5001\nOBJECT IDLETIME idle -> 5000..5100");
    assert_eq!(client.info_number("rdb_last_load_keys_expired"), 1);
}

#[test]
fn a_bad_snapshot_stops_start_up_and_nothing_is_touched() {
    let whole = sample_snapshot();
    let mut flipped = whole.clone();
    flipped[21] ^= 1;
    let twice: &[u8] = b"REDIS0003\x00\x01k\x01a\x00\x01k\x01b\xff";
    for (bytes, args, cause) in [
        (&whole[..200], &[] as &[&str], "the data ends too soon"),
        (&flipped, &[], "the checksum does not match"),
        (&whole, &["--databases", "2"], "a key is in database 5, but `databases` is 2"),
        (b"REDIS0000", &[], "0: this is not an RDB file"),
        (b"", &[], "0: the data ends too soon"),
        (twice, &[], "19: the key \"k\" occurs twice"),
        (b"REDIS0009\xf7\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03", &[], "module type ReJSON-RL"),
    ] {
        let mut server = Server::stopped();
        fs::write(server.dir().join("dump.rdb"), bytes).unwrap();
        let before = server.files();
        let log = server.fail_to_start(&[&RULES[..], &["--appendonly", "yes"], args].concat());
        assert!(log.contains("dump.rdb: at offset ") && log.contains(cause), "{log}");
        assert_eq!(server.files(), before);
    }
}

#[test]
fn two_servers_cannot_write_one_snapshot() {
    let first = Server::with_args(&RULES);
    let (mut second, dir) = (Server::stopped(), first.dir().to_str().unwrap());
    let log = second.fail_to_start(&["--dir", dir, "--save", "3600 1"]);
    assert!(log.contains("dump.rdb: another server is using it"), "{log}");
    second.restart_with(&["--dir", dir]);
    second.client().check("SAVE -> -ERR ...another server is using it...");
    second.restart_with(&["--dir", dir, "--dbfilename", "other.rdb"]);
    second.client().check("SAVE -> OK");
}

#[test]
fn debug_reload_goes_through_the_file() {
    let server = Server::start();
    let mut client = server.client();
    client.check("DEBUG RELOAD NOSAVE -> -ERR there is no snapshot");
    client.check(SAMPLE);
    client.check(
        "DEBUG RELOAD -> OK\nDEL list\nSET new 1\nDEBUG RELOAD NOSAVE -> OK\nEXISTS new -> 0",
    );
    client.check(SAMPLE_IS_THERE);
}

#[test]
fn check_describes_a_snapshot_or_names_its_fault() {
    let (snapshot, server) = (sample_snapshot(), Server::stopped());
    let path = server.dir().join("copy.rdb");
    fs::write(&path, &snapshot).unwrap();
    let (is_sound, report) = check_file(&path);
    for line in
        ["RDB version: 12", "function libraries: 1", "db0 set keys: 2", "db5 string keys: 1"]
    {
        assert!(is_sound && report.contains(line), "{report}");
    }
    fs::write(&path, &snapshot[..30]).unwrap();
    let (is_sound, report) = check_file(&path);
    assert!(
        !is_sound && report.contains("copy.rdb: at offset 30: the data ends too soon"),
        "{report}"
    );
}

#[test]
fn a_running_save_ends_with_flushall_or_bgsave_cancel() {
    for step in ["FLUSHALL -> OK", "BGSAVE CANCEL -> +Background saving cancelled"] {
        let server = Server::with_args(&["--rdb-key-save-delay", "1000"]);
        let mut client = server.client();
        client.check(&format!("DEBUG POPULATE 100000\nBGSAVE\n{step}"));
        client.await_save();
        assert!(!server.dir().join("dump.rdb").exists());
        assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
        client.check(
            "BGSAVE CANCEL -> -ERR Background saving is currently not in progress or scheduled
            BGSAVE CANCEL SCHEDULE -> -ERR syntax error",
        );
    }
}

#[test]
fn a_scheduled_save_can_be_cancelled() {
    let server = Server::with_args(&["--rdb-key-save-delay", "1000"]);
    server.client().check(
        "DEBUG POPULATE 100000
        BGREWRITEAOF
        BGSAVE SCHEDULE -> +Background saving scheduled
        BGSAVE CANCEL -> +Scheduled background saving cancelled
        BGSAVE CANCEL -> -ERR Background saving is currently not in progress or scheduled",
    );
}

#[test]
fn a_lock_that_cannot_be_had_stops_no_save() {
    let mut server = Server::stopped();
    std::os::unix::fs::symlink("absent/lock", server.dir().join("dump.rdb.lock")).unwrap();
    server.restart_with(&RULES);
    server.client().check("SET a 1\nSAVE -> OK\nSET a 2 -> OK");
    assert_eq!(server.log().matches("Going on without a lock").count(), 1);
}
