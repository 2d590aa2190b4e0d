//! Restarts that need no full sync, and those that must take one.

use std::fs;

use super::{await_same_data, follow, replica_of};
use crate::support::{Server, Signal, eventually};

const FILES: [[&str; 2]; 2] = [["--save", "3600 1"], ["--appendonly", "yes"]];

/// Full syncs and partial ones.
fn syncs(primary: &Server) -> [i64; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| primary.client().info_number(field))
}

fn restart_on_its_port(server: &mut Server, args: &[&str]) {
    let port = server.port().to_string();
    server.restart_with(&[&["--port", &port], args].concat());
}

#[test]
fn a_replica_that_was_stopped_resumes_in_the_same_database() {
    for files in FILES {
        let primary = Server::start();
        let (mut replica, mut writer) = (replica_of(&primary, &files), primary.client());
        for _ in 0..2 {
            writer.check("SELECT 7 \n INCR n \n WAIT 1 0");
            replica.terminate();
            writer.check("INCR n");
            replica.restart();
            await_same_data(&primary, &replica);
        }
        assert_eq!(syncs(&primary), [1, 2]);
    }
}

#[test]
fn a_primary_that_was_stopped_keeps_its_replicas_under_a_new_id() {
    for files in FILES {
        let mut primary = Server::with_args(&files);
        let replica = replica_of(&primary, &[]);
        let mut writer = primary.client();
        writer.check("DEBUG SET-ACTIVE-EXPIRE 0 \n SELECT 3 \n INCR n \n SET brief v PX 1 \n WAIT 1 0 \n INCR n");
        let old_id = writer.info("master_replid");
        primary.terminate();
        restart_on_its_port(&mut primary, &files);
        let mut writer = primary.client();
        writer.check("SELECT 3 \n GET brief -> nil \n INCR n -> 3 \n WAIT 1 0");
        await_same_data(&primary, &replica);
        assert_eq!(syncs(&primary), [0, 1]);
        assert_eq!(writer.info("master_replid2"), old_id);
    }
}

#[test]
fn a_primary_that_was_stopped_can_come_back_as_a_replica() {
    for files in FILES {
        let mut first = Server::with_args(&files);
        let second = replica_of(&first, &[]);
        first.client().check("INCR n \n WAIT 1 0");
        first.terminate();
        second.client().check("REPLICAOF NO ONE \n INCR n -> 2");
        let port = second.port().to_string();
        first.restart_with(&[&["--replicaof", "127.0.0.1", &port], &files[..]].concat());
        await_same_data(&second, &first);
        assert_eq!(syncs(&second), [0, 1]);
    }
}

#[test]
fn a_backup_of_a_running_primary_seeds_a_replica() {
    let primary = Server::start();
    let (_first, mut second) = (replica_of(&primary, &[]), Server::stopped());
    primary.client().check("SELECT 4 \n INCR n \n SAVE \n INCR n");
    fs::copy(primary.dir().join("dump.rdb"), second.dir().join("dump.rdb")).unwrap();
    second.restart_with(&["--replicaof", "127.0.0.1", &primary.port().to_string()]);
    await_same_data(&primary, &second);
    assert_eq!(syncs(&primary), [1, 1]);
}

#[test]
fn a_primary_that_lost_writes_does_not_reuse_their_offsets() {
    let mut primary = Server::start();
    let replica = replica_of(&primary, &[]);
    primary.client().check("SET a 1 \n SAVE \n SET lost 1 \n WAIT 1 0");
    replica.signal(Signal::STOP);
    restart_on_its_port(&mut primary, &[]);
    primary.client().check("DEBUG POPULATE 100");
    replica.signal(Signal::CONT);
    await_same_data(&primary, &replica);
    assert_eq!(syncs(&primary), [1, 0]);
}

#[test]
fn a_log_that_lacks_what_the_replicas_were_sent_has_no_position() {
    let mut primary = Server::with_args(&FILES[1]);
    let replica = replica_of(&primary, &[]);
    primary.client().check(
        r#"EVAL "redis.set_repl(redis.REPL_REPLICA) redis.call('SET', 'k', 'v')" 0
        WAIT 1 0 -> 1"#,
    );
    primary.terminate();
    restart_on_its_port(&mut primary, &FILES[1]);
    await_same_data(&primary, &replica);
    assert_eq!(syncs(&primary), [1, 0]);
}

#[test]
fn a_replica_with_writes_of_its_own_has_no_position() {
    for files in FILES {
        let primary = Server::start();
        let mut replica =
            replica_of(&primary, &[&files[..], &["--replica-read-only", "no"]].concat());
        replica.client().check("SET local v");
        replica.terminate();
        replica.restart();
        await_same_data(&primary, &replica);
        assert_eq!(syncs(&primary), [2, 0]);
    }
}

#[test]
fn a_log_has_no_position_once_it_has_changed() {
    let changes: [fn(&Server, &mut Server); 3] = [
        |primary, replica| {
            replica.restart();
            primary.client().check("INCR n \n WAIT 1 0");
        },
        |primary, replica| {
            replica.restart();
            primary.client().check("INCR n \n WAIT 1 0");
            replica.client().check("BGREWRITEAOF");
            replica.client().await_rewrite();
        },
        |_, replica| {
            let (name, log) = replica
                .files()
                .into_iter()
                .find(|(name, _)| name.to_string_lossy().ends_with("incr.aof"))
                .unwrap();
            let edited =
                String::from_utf8(log).unwrap().replace("*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n", "");
            fs::write(replica.dir().join(name), edited).unwrap();
        },
    ];
    for change in changes {
        let primary = Server::start();
        let mut replica = replica_of(&primary, &FILES[1]);
        replica.client().await_rewrite();
        primary.client().check("INCR n \n WAIT 1 0");
        replica.terminate();
        change(&primary, &mut replica);
        replica.restart();
        await_same_data(&primary, &replica);
        assert_eq!(syncs(&primary)[0], 2);
    }
}

#[test]
fn data_that_was_swapped_behind_the_stream_has_no_position() {
    let (primary, mut server) = (Server::start(), Server::with_args(&FILES[0]));
    let mut client = server.client();
    client.check("SET stale 1 \n SAVE \n CONFIG SET save \"\"");
    follow(&mut client, &primary);
    client.check("DEBUG RELOAD NOSAVE \n SAVE");
    server.restart_with(&["--replicaof", "127.0.0.1", &primary.port().to_string()]);
    await_same_data(&primary, &server);
    assert_eq!(syncs(&primary), [2, 0]);
}

#[test]
fn a_stopping_replica_does_not_reconnect() {
    let primary = Server::start();
    let middle = replica_of(&primary, &["--shutdown-timeout", "600"]);
    let last = replica_of(&middle, &[]);
    let (mut writer, mut admin) = (primary.client(), middle.client());
    last.signal(Signal::STOP);
    writer.check("INCR n \n WAIT 1 0");
    middle.signal(Signal::TERM);
    admin.await_info("paused_actions", "write");
    eventually("it waits", || admin.info_number("shutdown_in_milliseconds") > 0);
    admin.check("CLIENT KILL TYPE master -> 1");
    writer.await_info("connected_slaves", 0);
    writer.check("WAIT 1 300 -> 0");
    assert_eq!(syncs(&primary), [1, 0]);
    admin.check("SHUTDOWN ABORT");
    writer.check("WAIT 1 0 -> 1");
}
