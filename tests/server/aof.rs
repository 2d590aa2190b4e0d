//! The append-only file: replay, rewrites, turning it on and off, and faults of the disk.

use std::fs;
use std::path::PathBuf;

use crate::support::disk::{SAMPLE, SAMPLE_IS_THERE, check_file, make_pipe};
use crate::support::{Server, eventually};

const ON: [&str; 2] = ["--appendonly", "yes"];
const SET_A: &str = "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n";
const MULTI: &str = "*1\r\n$5\r\nMULTI\r\n";
const INCR_A: &str = "*2\r\n$4\r\nINCR\r\n$1\r\na\r\n";

fn logging(policy: &str) -> Server {
    Server::with_args(&["--appendonly", "yes", "--appendfsync", policy])
}

fn part(server: &Server, suffix: &str) -> PathBuf {
    server.dir().join(format!("appendonlydir/appendonly.aof.{suffix}"))
}

/// A stopped server whose log is these increments.
fn with_increments(increments: &[&str]) -> Server {
    let (server, mut manifest) = (Server::stopped(), String::new());
    fs::create_dir(server.dir().join("appendonlydir")).unwrap();
    for (seq, commands) in (1..).zip(increments) {
        fs::write(part(&server, &format!("{seq}.incr.aof")), commands).unwrap();
        manifest += &format!("file appendonly.aof.{seq}.incr.aof seq {seq} type i\n");
    }
    fs::write(part(&server, "manifest"), manifest).unwrap();
    server
}

#[test]
fn acknowledged_writes_outlive_the_process_under_every_policy() {
    for policy in ["always", "everysec", "no"] {
        let mut server = logging(policy);
        server.client().check(SAMPLE);
        server.restart();
        server.client().check("INCR counter");
        server.restart_with(&["--appendonly", "yes", "--shards", "3"]);
        server.client().check(&format!("{SAMPLE_IS_THERE}GET counter -> \"1\""));
    }
}

#[test]
fn a_replay_does_not_depend_on_when_it_happens() {
    let mut server = logging("everysec");
    let mut client = server.client();
    client.check("SET kept 1 PX 300\nBGREWRITEAOF");
    client.await_rewrite();
    let is_kept = client.call("PERSIST kept").integer();
    client.check("MULTI\nSET brief 1 PX 300\nINCR brief\nEXEC");
    client.eventually("EXISTS brief -> 0");
    server.restart();
    server.client().check(&format!("EXISTS kept -> {is_kept}\nEXISTS brief -> 0"));
}

#[test]
fn bgrewriteaof_leaves_one_base_and_one_increment() {
    let mut server = logging("everysec");
    let mut client = server.client();
    client.check(SAMPLE);
    client.check(
        "SELECT 3\nINCR n\nBGREWRITEAOF -> +Background append only file rewriting started\nINCR n",
    );
    client.await_rewrite();
    client.check("INCR n\nDEBUG LOADAOF -> OK\nINCR n -> 4");
    let size = client.info_number("aof_current_size") as usize;
    server.terminate();
    assert_eq!(
        fs::read_to_string(part(&server, "manifest")).unwrap(),
        "file appendonly.aof.2.base.rdb seq 2 type b\nfile appendonly.aof.2.incr.aof seq 2 type i\n"
    );
    let sizes: Vec<_> = server.files().values().map(Vec::len).collect();
    assert_eq!((sizes.len(), sizes[0] + sizes[1]), (3, size));
    server.restart();
    server.client().check(&format!("{SAMPLE_IS_THERE}SELECT 3\nGET n -> \"4\""));
}

#[test]
fn growth_starts_a_rewrite() {
    let server = Server::with_args(&["--appendonly", "yes", "--auto-aof-rewrite-min-size", "10kb"]);
    let mut client = server.client();
    client.pipeline(["INCR n"; 2000]);
    eventually("the log shrinks", || client.info_number("aof_current_size") <= 10 * 1024);
    client.check("DEBUG LOADAOF\nGET n -> \"2000\"");
}

#[test]
fn a_rewrite_that_fails_loses_nothing() {
    let mut server = logging("always");
    let (mut client, pipe) = (server.client(), part(&server, "2.base.rdb.tmp"));
    make_pipe(&pipe);
    client.check("INCR n\nBGREWRITEAOF");
    client.check("BGREWRITEAOF -> -ERR Background append only file rewriting already in progress");
    client.check("BGSAVE -> -ERR Another child process is active...");
    client.check("BGSAVE SCHEDULE -> +Background saving scheduled");
    // The pipe takes the base, but cannot be synced.
    fs::read(&pipe).unwrap();
    client.await_info("aof_last_bgrewrite_status", "err");
    client.await_info("rdb_saves", 1);
    client.check("INCR n");
    server.restart();
    server.client().check("GET n -> \"2\"");
}

#[test]
fn turning_it_on_keeps_the_data_that_was_there() {
    let mut server = Server::start();
    server.client().check(&format!("{SAMPLE}SAVE"));
    server.restart_with(&ON);
    fs::remove_file(server.dir().join("dump.rdb")).unwrap();
    server.restart();
    let mut client = server.client();
    client.check(SAMPLE_IS_THERE);

    client.check("CONFIG SET appendonly no\nINCR n\nCONFIG SET appendonly yes\nINCR n");
    server.terminate();
    server.restart();
    server.client().check(&format!("{SAMPLE_IS_THERE}GET n -> \"2\""));
}

#[test]
fn it_can_be_switched_and_moved_at_any_pace() {
    let mut server = Server::with_args(&["--enable-protected-configs", "yes"]);
    let (mut client, moved) = (server.client(), server.dir().join("moved"));
    for policy in ["always", "no", "everysec"].repeat(10) {
        client.check("CONFIG SET appendonly no\nINCR n\nCONFIG SET appendonly yes\nINCR n");
        client.check(&format!("CONFIG SET appendfsync {policy}\nINCR n"));
    }
    fs::create_dir(&moved).unwrap();
    client.check(&format!("CONFIG SET dir {}\nINCR n", moved.display()));
    client.await_rewrite();
    client.check("INCR n");
    server.restart_with(&["--appendonly", "yes", "--dir", moved.to_str().unwrap()]);
    server.client().check("GET n -> \"92\"");
}

#[test]
fn a_rewrite_with_the_log_off_writes_a_base_to_start_from() {
    let mut server = Server::start();
    let mut client = server.client();
    client.check("INCR n\nBGREWRITEAOF");
    client.await_rewrite();
    for expected in [2, 3] {
        server.restart_with(&ON);
        server.client().check(&format!("INCR n -> {expected}"));
    }
}

#[test]
fn the_single_file_of_older_versions_loads() {
    let preamble = b"REDIS0009\x00\x01a\x011\xff\0\0\0\0\0\0\0\0";
    for start in [SET_A.as_bytes(), preamble] {
        let mut server = Server::stopped();
        fs::write(server.dir().join("appendonly.aof"), [start, INCR_A.as_bytes()].concat())
            .unwrap();
        for expected in [3, 4] {
            server.restart_with(&ON);
            server.client().check(&format!("INCR a -> {expected}"));
        }
    }
}

#[test]
fn a_stream_id_that_only_redis_7_0_accepts_is_replayed() {
    let encode = |command: &str| {
        let words: Vec<_> =
            command.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
        format!("*{}\r\n{}", words.len(), words.concat())
    };
    let commands = ["XADD s 5-0 a 1", "XDEL s 5-0", "XSETID s 2-0", "XADD s 3-0 a 2"];
    let mut server = with_increments(&[&commands.map(encode).concat()]);
    server.restart_with(&ON);
    server.client().check("DEBUG RELOAD\nXRANGE s - + -> [[\"3-0\", _]]");
}

#[test]
fn a_torn_end_is_cut_and_kept_aside() {
    let zeros = "\0".repeat(10_000);
    let transaction = format!("{MULTI}{INCR_A}");
    for tail in
        [&INCR_A[..18], &transaction, &zeros, &format!("{transaction}{}{zeros}", &SET_A[..24])]
    {
        let mut server = with_increments(&[&format!("{SET_A}{tail}")]);
        let (is_sound, report) = check_file(&part(&server, "manifest"));
        assert!(!is_sound && report.contains("at offset 27: the last"), "{report}");
        let log = server.fail_to_start(&["--appendonly", "yes", "--aof-load-truncated", "no"]);
        assert!(log.contains("1.incr.aof: at offset 27: its end is torn"), "{log}");

        server.restart_with(&ON);
        server.client().check("INCR a -> 2");
        assert!(server.log().contains("had a torn end. It was cut at offset 27"));
        assert_eq!(fs::read_to_string(part(&server, "1.incr.aof.torn-1")).unwrap(), tail);
        server.restart();
        server.client().check("INCR a -> 3");
        let (is_sound, report) = check_file(&server.dir().join("appendonlydir"));
        assert!(is_sound && report.contains("commands: 5"), "{report}");
    }
}

#[test]
fn damage_stops_start_up_and_nothing_is_touched() {
    let refuses = |mut server: Server, cause: &str| {
        let before = server.files();
        let log = server.fail_to_start(&ON);
        assert!(log.contains(cause), "{log}");
        assert_eq!(server.files(), before);
    };
    for (middle, cause) in [
        ("\0\0\0\0", "expected the start of a command"),
        ("*2\r\n$4\r\nINCR\r\n$91\r\na\r\n", "a length runs over the commands after it"),
        ("*1\r\n$8\r\nJSON.SET\r\n", "ERR unknown command 'JSON.SET'"),
        ("*2\r\n$6\r\nSELECT\r\n$2\r\n16\r\n", "it selects database 16, but `databases` is 16"),
    ] {
        let server = with_increments(&[&format!("{SET_A}{middle}{INCR_A}")]);
        refuses(server, &format!("appendonly.aof.1.incr.aof: at offset 27: {cause}"));
    }
    refuses(
        with_increments(&[&SET_A[..9], INCR_A]),
        "at offset 0: it is torn, but is not the last",
    );
    for (lost, cause) in
        [("1.incr.aof", "1.incr.aof: No such file"), ("manifest", "manifest: it is missing")]
    {
        let server = with_increments(&[SET_A, INCR_A]);
        fs::remove_file(part(&server, lost)).unwrap();
        refuses(server, cause);
    }
}

#[test]
fn a_full_disk_refuses_writes_until_it_has_room() {
    for policy in ["no", "everysec", "always"] {
        let mut server = logging(policy);
        let (mut writer, mut other) = (server.client(), server.client());
        other.check("SET a 1");
        server.limit_file_size(Some(100_000));
        writer.send_args(&["SET", "big", &"x".repeat(200_000)]);
        other.await_info("aof_last_write_status", "err");
        other.check("SET a 2 -> -MISCONF Errors writing to the AOF file: ...\nGET a -> \"1\"");
        other.check("WAIT 1 1 -> 0\nPING -> -MISCONF Errors writing to the AOF file: ...");
        writer.socket().set_nonblocking(true).unwrap();
        assert!(writer.try_receive().is_err(), "a reply came before its write");
        writer.socket().set_nonblocking(false).unwrap();
        server.limit_file_size(None);
        writer.check("-> OK");
        other.eventually("SET b 1 -> OK");
        server.restart();
        server.client().check("MGET a b -> [\"1\", \"1\"]\nSTRLEN big -> 200000");
    }
}

#[test]
fn a_rewrite_does_not_give_up_a_log_that_only_lacks_room() {
    let mut server = with_increments(&[SET_A, ""]);
    fs::remove_file(part(&server, "2.incr.aof")).unwrap();
    std::os::unix::fs::symlink("/dev/full", part(&server, "2.incr.aof")).unwrap();
    server.restart_with(&ON);
    let mut client = server.client();
    let mut writer = server.client();
    writer.send("INCR a");
    client.await_info("aof_last_write_status", "err");
    client.check("BGREWRITEAOF");
    client.await_info("aof_last_bgrewrite_status", "err");
    assert!(client.info_number("aof_buffer_length") > 0);
}

#[test]
fn a_rewrite_replaces_a_log_that_can_grow_no_further() {
    let mut server = logging("everysec");
    let mut client = server.client();
    server.limit_file_size(Some(100_000));
    let mut writer = server.client();
    writer.send_args(&["SET", "big", &"x".repeat(200_000)]);
    client.await_info("aof_last_write_status", "err");
    client.check("SET a 1 -> -MISCONF...\nBGREWRITEAOF");
    writer.check("-> OK");
    client.eventually("SET a 1 -> OK");
    server.restart();
    server.client().check("DBSIZE -> 2");
}

#[test]
fn a_failed_sync_is_made_good_by_a_rewrite() {
    let mut server = with_increments(&[SET_A, ""]);
    // This takes every write, and fails every sync.
    fs::remove_file(part(&server, "2.incr.aof")).unwrap();
    std::os::unix::fs::symlink("/dev/null", part(&server, "2.incr.aof")).unwrap();
    server.restart_with(&["--appendonly", "yes", "--appendfsync", "always"]);
    let mut client = server.client();
    client.check("INCR a -> 2");
    assert!(server.log().contains("Refusing writes"));
    client.eventually("INCR a -> 3");
    server.restart();
    server.client().check("GET a -> \"3\"");
}

#[test]
fn two_servers_cannot_write_one_log() {
    let first = logging("everysec");
    let (mut second, dir) = (Server::stopped(), first.dir().to_str().unwrap());
    let log = second.fail_to_start(&["--dir", dir, "--appendonly", "yes"]);
    assert!(log.contains("appendonly.aof: another server is using it"), "{log}");
    second.restart_with(&["--dir", dir]);
    second.client().check(
        r#"CONFIG SET appendonly yes -> -ERR ...another server is using it...
        CONFIG GET appendonly -> ["appendonly", "no"]"#,
    );
}

#[test]
fn a_refused_setting_leaves_the_log_open() {
    let other = logging("no");
    let mut server = Server::with_args(&[&ON[..], &["--enable-protected-configs", "yes"]].concat());
    let mut client = server.client();
    client.check(&format!(
        "SET a 1
        CONFIG SET rdb-key-save-delay 10000000
        CONFIG SET dir {} -> -ERR ...another server is using it...
        CONFIG SET appendonly no tls-cert-file absent tls-replication yes -> -ERR ...
        SET b 1",
        other.dir().display()
    ));
    assert_eq!(client.info_number("aof_rewrites"), 1);
    server.restart();
    server.client().check("DBSIZE -> 2");
}

#[test]
fn an_emptied_base_is_damage() {
    let mut server = logging("everysec");
    server.terminate();
    fs::write(part(&server, "1.base.rdb"), "").unwrap();
    let cause = "1.base.rdb: at offset 0: the data ends too soon";
    assert!(server.fail_to_start(&ON).contains(cause));
    assert!(check_file(&part(&server, "1.base.rdb")).1.contains(cause));
}

#[test]
fn a_torn_end_is_cut_even_if_there_is_no_room_to_keep_it() {
    let mut server = with_increments(&[&format!("{SET_A}{}", &INCR_A[..18])]);
    std::os::unix::fs::symlink("/dev/full", part(&server, "1.incr.aof.torn-1.tmp")).unwrap();
    server.restart_with(&ON);
    server.client().check("INCR a -> 2");
    assert!(server.log().contains("18 bytes after that could not be kept"));
}

#[test]
fn waitaof_ends_when_the_log_is_turned_off() {
    let server = logging("no");
    let (mut waiter, mut admin) = (server.client(), server.client());
    waiter.check("SET a 1\nWAITAOF 1 0 0 &");
    admin.await_info("blocked_clients", 1);
    admin.check("CONFIG SET appendonly no");
    waiter.check("-> -ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
}

#[test]
fn a_logged_command_that_fails_can_stop_start_up() {
    let mut server = with_increments(&[&format!(
        "{}{MULTI}{INCR_A}*1\r\n$4\r\nEXEC\r\n",
        SET_A.replace("\n1\r", "\nx\r")
    )]);
    let log = server.fail_to_start(&[&ON[..], &["--propagation-error-behavior", "panic"]].concat());
    assert!(log.contains("incr fails, and propagation-error-behavior is panic"), "{log}");
    server.restart_with(&ON);
    assert!(server.log().contains("A logged incr failed"));
}
