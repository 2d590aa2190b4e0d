//! Full syncs where memory or the disk is short, and what large values leave behind.

use std::fs;

use super::impostor::Impostor;
use super::{await_same_data, follow, replica_of};
use crate::support::{Client, Server, eventually};

const MB: i64 = 1 << 20;

/// A server whose `maxmemory` is what 20 MB of keys take.
fn full_server(args: &[&str]) -> (Server, Client) {
    let server = Server::with_args(args);
    let mut client = server.client();
    client.check("DEBUG POPULATE 10000 old 2000");
    let used_bytes = client.info_number("used_memory");
    client.check(&format!("CONFIG SET maxmemory {used_bytes}"));
    (server, client)
}

fn snapshot_after(commands: &str) -> Vec<u8> {
    let server = Server::start();
    server.client().check(&format!("CONFIG SET rdbcompression no \n {commands} \n SAVE"));
    fs::read(server.dir().join("dump.rdb")).unwrap()
}

fn full_sync_of(len: usize) -> String {
    format!("+FULLRESYNC {} 0\r\n${len}\r\n", "a".repeat(40))
}

/// A server whose `dir` is gone, which stops root too.
fn without_dir(args: &[&str]) -> (Server, String) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().to_str().unwrap();
    (Server::with_args(&[&["--dir", path], args].concat()), path.into())
}

#[test]
fn a_full_replica_stays_near_its_limit() {
    for data in ["DEBUG POPULATE 10000 new 2000", "DEBUG POPULATE 1 huge 15000000"] {
        let primary = Server::start();
        primary.client().check(data);
        for mode in ["disabled", "swapdb"] {
            let (replica, mut client) = full_server(&["--repl-diskless-load", mode]);
            follow(&mut client, &primary);
            let [peak, limit] =
                ["used_memory_peak", "maxmemory"].map(|field| client.info_number(field));
            assert!(peak * 100 <= limit * 115, "{peak} of {limit} with {mode} after {data}");
            await_same_data(&primary, &replica);
        }
    }
}

#[test]
fn old_data_is_served_while_both_fit_and_no_data_answers_loading() {
    let snapshot = snapshot_after("DEBUG POPULATE 100 new 2000");
    for (mode, before, during) in [
        ("swapdb", "SET old 1", "GET old -> \"1\""),
        ("flush-before-load", "SET old 1", "GET old -> -LOADING..."),
        ("disabled", "PING", "PING -> -LOADING..."),
        ("on-empty-db", "PING", "PING -> -LOADING..."),
    ] {
        let (primary, replica) =
            (Impostor::new(), Server::with_args(&["--repl-diskless-load", mode]));
        let mut client = replica.client();
        client.check(&format!("{before} \n REPLICAOF 127.0.0.1 {}", primary.port()));
        let (mut link, _) = primary.accept();
        link.write(full_sync_of(snapshot.len()));
        link.write(&snapshot[..100_000]);
        client.await_info(if mode == "swapdb" { "async_loading" } else { "loading" }, 1);
        client.check(during);
        link.write(&snapshot[100_000..]);
        client.eventually("DBSIZE -> 100");
    }
}

#[test]
fn a_damaged_download_costs_a_full_replica_nothing() {
    for data in ["DEBUG POPULATE 2000 new 2000", "DEBUG POPULATE 1 huge 8000000"] {
        let (mut snapshot, primary) = (snapshot_after(data), Impostor::new());
        let near_the_end = snapshot.len() - 100;
        snapshot[near_the_end] ^= 1;
        let (mut replica, mut client) = full_server(&[]);
        client.check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
        let (mut link, _) = primary.accept();
        link.write(full_sync_of(snapshot.len()));
        link.write(snapshot);
        replica.await_log("the checksum does not match");
        client.check("DBSIZE -> 10000");
    }
}

#[test]
fn a_replica_that_dropped_its_data_keeps_its_files_and_is_not_promoted() {
    let snapshot = snapshot_after("DEBUG POPULATE 100 new 2000");
    for files in [["--save", "3600 1"], ["--appendonly", "yes"]] {
        let mut replica = Server::with_args(
            &[&["--repl-diskless-load", "flush-before-load"], &files[..]].concat(),
        );
        let empty = |replica: &Server| {
            let (primary, mut client) = (Impostor::new(), replica.client());
            client.check(&format!("GET old -> \"1\" \n REPLICAOF 127.0.0.1 {}", primary.port()));
            let (mut link, _) = primary.accept();
            link.write(full_sync_of(snapshot.len()));
            link.write(&snapshot[..100_000]);
            client.await_info("slave_priority", 0);
            drop(link);
            client.await_info("replica_failed_syncs", 1);
            client.check("GET old -> -LOADING... \n REPLICAOF 127.0.0.1 0 -> OK");
            client
        };
        replica.client().check("SET old 1 \n SAVE");
        empty(&replica);
        replica.terminate();
        replica.restart();
        empty(&replica).check("REPLICAOF NO ONE -> OK \n SET new 1");
        replica.terminate();
        replica.restart();
        replica.client().check(r#"KEYS * -> ["new"]"#);
    }
}

#[test]
fn a_replica_without_a_dir_says_so_backs_off_and_can_do_without() {
    let primary = Server::start();
    let mut admin = primary.client();
    admin.check("SET k v");
    let (mut replica, dir) = without_dir(&["--replicaof", "127.0.0.1", "0"]);
    let mut client = replica.client();
    client.check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    let cause = replica.await_log("cannot store the snapshot");
    assert!(cause.contains(&format!("{dir}: No such file")), "{cause}");
    assert!(client.info_number("replica_failed_syncs") > 0);
    client.check("CONFIG SET repl-diskless-load on-empty-db");
    await_same_data(&primary, &replica);
    assert_eq!(client.info_number("replica_failed_syncs"), 0);
}

#[test]
fn a_primary_with_a_bad_disk_recovers_from_an_interrupted_sync() {
    let full = Server::start();
    full.limit_file_size(Some(100_000));
    for primary in [full, without_dir(&[]).0] {
        let (mut admin, mut quitter) = (primary.client(), primary.client());
        admin.check("DEBUG POPULATE 300 key 100000 \n CONFIG SET rdbcompression no");
        quitter.check("REPLCONF capa eof \n PSYNC ? -1");
        drop(quitter);
        admin.await_info("connected_slaves", 0);
        replica_of(&primary, &[]).client().check("DBSIZE -> 300");
    }
}

#[test]
fn a_large_value_is_copied_once_and_leaves_nothing_behind() {
    const LEN: i64 = 32 * MB;
    let primary = Server::with_args(&["--appendonly", "yes"]);
    let replica = replica_of(&primary, &["--appendonly", "yes"]);
    let (plain, value) = (Server::start(), "x".repeat(LEN as usize));
    let mut clients = [&plain, &primary, &replica].map(Server::client);
    clients[2].await_rewrite();
    let before = clients.each_mut().map(|client| client.info_number("used_memory"));
    for writer in &mut clients[..2] {
        writer.call_args(&["SET", "big", &value, "EX", "1000"]).check("OK");
    }
    clients[1].check("WAIT 1 0 \n DEL big \n WAIT 1 0");
    let [plain_peak, peak, _] =
        clients.each_mut().map(|client| client.info_number("used_memory_peak"));
    assert!(peak < plain_peak + LEN + 4 * MB, "{peak} against {plain_peak}");
    for (client, before) in clients.iter_mut().zip(before).skip(1) {
        eventually("the memory is back", || client.info_number("used_memory") < before + 4 * MB);
    }
}
