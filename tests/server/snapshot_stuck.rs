//! What writers and memory go through while a snapshot's disk takes nothing.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use crate::snapshot::loaded_from;
use crate::support::disk::make_pipe;
use crate::support::{Client, Server, eventually};

/// Starts a save that gets nowhere until the returned path is read.
fn start_stuck_save(server: &Server) -> PathBuf {
    let pipe = server.dir().join("dump.rdb.tmp");
    make_pipe(&pipe);
    server.client().check("BGSAVE -> +Background saving started");
    pipe
}

/// Leaves 8 MB to the snapshot alone.
fn replace_every_key(client: &mut Client) {
    let script = "for i = 0, 3999 do redis.call('SET', 'key:' .. i, string.rep('y', 1999)) end";
    client.call_args(&["EVAL", script, "0"]).check("nil");
}

fn outgrow_limit_beside_stuck_save(server: &Server, client: &mut Client) -> PathBuf {
    client.check("DEBUG POPULATE 4000 key 2000");
    let limit_bytes = client.info_number("used_memory") + 2_000_000;
    client.check(&format!("CONFIG SET maxmemory {limit_bytes}"));
    let pipe = start_stuck_save(server);
    replace_every_key(client);
    pipe
}

#[test]
fn writes_go_on_while_there_is_memory() {
    let server = Server::start();
    let mut client = server.client();
    client.check("DEBUG POPULATE 4000 key 2000");
    let pipe = start_stuck_save(&server);
    replace_every_key(&mut client);
    for count in 1..=10 {
        client.check(&format!("DEBUG SLEEP 0.01\nINCR counter -> {count}"));
    }
    let copy = loaded_from(&fs::read(pipe).unwrap(), &[]);
    copy.client().check("DBSIZE -> 4000\nSTRLEN key:7 -> 2000");
}

#[test]
fn writes_wait_rather_than_go_far_past_maxmemory() {
    let server = Server::start();
    let mut client = server.client();
    let pipe = outgrow_limit_beside_stuck_save(&server, &mut client);
    let is_over = AtomicBool::new(false);
    let snapshot = thread::scope(|scope| {
        scope.spawn(|| {
            let mut writer = server.client();
            while !is_over.load(Relaxed) {
                writer.check("INCR counter");
            }
        });
        // Longer than a wait that is only meant to let the snapshot catch up.
        client.await_info("blocked_clients", 1);
        let count = client.call("GET counter").to_string();
        client.check("DEBUG SLEEP 0.05\nSTRLEN key:7 -> 1999\nDEBUG SLEEP 0.05");
        let later_count = client.call("GET counter").to_string();
        is_over.store(true, Relaxed);
        let snapshot = fs::read(pipe).unwrap();
        assert_eq!(later_count, count);
        snapshot
    });
    loaded_from(&snapshot, &[]).client().check("DBSIZE -> 4000\nSTRLEN key:7 -> 2000");
}

#[test]
fn a_waiting_write_is_dropped_if_its_client_hangs_up_during_a_later_pause() {
    let server = Server::start();
    let mut client = server.client();
    let _pipe = outgrow_limit_beside_stuck_save(&server, &mut client);
    let mut writer = server.client();
    eventually("a write waits", || {
        writer.send("DEL nothing");
        client.info("blocked_clients") == "1"
    });
    client.check(r#"INFO clients -> like"...paused_actions:none...""#);
    client.check("CLIENT PAUSE 100000 WRITE");
    drop(writer);
    client.await_info("connected_clients", 1);
}

#[test]
fn a_large_value_is_neither_copied_nor_waited_for() {
    let server = Server::start();
    let mut client = server.client();
    let fill = "redis.call('SETRANGE', 'string', 10000000, 'x')
        redis.call('XGROUP', 'CREATE', 'stream', 'g', 0, 'MKSTREAM')
        for i = 1, 20000 do
            local text = string.rep('x', 100) .. i
            redis.call('HSETEX', 'hash', 'EX', 9999, 'FIELDS', 1, i, text)
            redis.call('ZADD', 'zset', i, text) redis.call('SADD', 'set', text)
            redis.call('RPUSH', 'list', text) redis.call('XADD', 'stream', i, 'f', text)
        end
        redis.call('XREADGROUP', 'GROUP', 'g', 'c', 'STREAMS', 'stream', '>')";
    client.call_args(&["EVAL", fill, "0"]).check("nil");
    let pipe = start_stuck_save(&server);
    let used_before = client.info_number("used_memory");
    client.check(
        r#"EXPIRE string 9999 -> 1
        SETBIT string 0 1 -> 0
        RENAME string renamed
        SETRANGE renamed 10000000 y -> 10000001
        HDEL hash 7 -> 1
        ZREMRANGEBYRANK zset 7 7 -> 1
        EVAL "redis.call('SPOP', 'set')" 0 -> nil
        LPOP list
        XDEL stream 7 -> 1
        XACK stream g 7 -> 1"#,
    );
    assert!(client.info_number("used_memory") < used_before + 1_000_000);

    let lengths = |len: u32| {
        let commands = ["HLEN hash", "ZCARD zset", "SCARD set", "LLEN list", "XLEN stream"];
        commands.map(|command| format!("{command} -> {len}\n")).concat()
    };
    let copy = loaded_from(&fs::read(pipe).unwrap(), &[]);
    copy.client().check(&lengths(20_000));
    copy.client().check("BITCOUNT string -> 4\nTTL string -> -1\nXACK stream g 7 -> 1");
    client.check(&lengths(19_999));
    client.check("BITCOUNT renamed -> 6");
}
