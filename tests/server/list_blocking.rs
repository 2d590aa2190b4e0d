use std::thread;

use crate::support::{Client, Server, check};

/// Connects a client for each command, each of which blocks before the next is sent.
pub fn block_in_turn<const N: usize>(server: &Server, commands: [&str; N]) -> [Client; N] {
    let (mut observer, mut blocked) = (server.client(), 0);
    commands.map(|command| {
        let mut client = server.client();
        client.send(command);
        blocked += 1;
        observer.await_info("blocked_clients", blocked);
        client
    })
}

#[test]
fn what_is_there_is_taken_at_once() {
    check(
        r#"
        RPUSH l 1 2 3 4 5 6
        BLPOP none l 0 -> ["l", "1"]
        BRPOP none l 0 -> ["l", "6"]
        BLMOVE l to LEFT RIGHT 0 -> "2"
        BRPOPLPUSH l to 0 -> "5"
        BLMPOP 0 2 none l RIGHT COUNT 3 -> ["l", ["4", "3"]]
        LRANGE to 0 -1 -> ["5", "2"]
        "#,
    );
}

#[test]
fn a_wait_ends_with_its_timeout() {
    check(
        r#"
        BLPOP a b 0.01 -> nil-array
        BLMPOP 0.0001 1 a LEFT -> nil-array
        BLMOVE a b LEFT LEFT 0.01 -> nil-array
        BRPOP a -1 -> -ERR timeout is negative
        BRPOP a soon -> -ERR timeout is not a float or out of range
        BRPOPLPUSH a b 1e100 -> -ERR timeout is out of range
        "#,
    );
}

#[test]
fn a_transaction_does_not_wait() {
    check(
        r#"
        MULTI
        BLPOP a 0
        BLMPOP 0 1 a LEFT
        BRPOPLPUSH a b 0
        EXEC -> [nil-array, nil-array, nil]
        "#,
    );
}

#[test]
fn the_first_to_come_is_the_first_served_across_shards() {
    let server = Server::start();
    let commands = [
        "BLPOP a b c d jobs 0",
        "BLPOP jobs 0",
        "BLMOVE jobs e LEFT LEFT 0",
        "BLMPOP 0 3 f jobs g LEFT COUNT 2",
        "BRPOP h jobs 0",
    ];
    let clients = block_in_turn(&server, commands);
    // The waiters are served before the next command of the same pipeline looks.
    server.client().check("RPUSH jobs 1 2 3 4 5 6 7 &\nLRANGE jobs 0 -1 &\n-> 7\n-> [\"6\"]");
    let replies = [
        r#"["jobs", "1"]"#,
        r#"["jobs", "2"]"#,
        r#""3""#,
        r#"["jobs", ["4", "5"]]"#,
        r#"["jobs", "7"]"#,
    ];
    clients.into_iter().zip(replies).for_each(|(mut client, reply)| client.receive().check(reply));
}

#[test]
fn one_push_runs_down_a_chain_of_moves() {
    let server = Server::start();
    let clients =
        block_in_turn(&server, ["BRPOPLPUSH c d 0", "BRPOPLPUSH b c 0", "BRPOPLPUSH a b 0"]);
    server.client().check("LPUSH a x\nEXISTS a b c -> 0\nLPOP d -> \"x\"");
    clients.into_iter().for_each(|mut client| client.check(r#"-> "x""#));
}

#[test]
fn a_move_to_the_wrong_type_leaves_the_element_to_the_next_waiter() {
    let server = Server::start();
    let [mut mover, mut popper] = block_in_turn(&server, ["BRPOPLPUSH l text 0", "BLPOP l 0"]);
    server.client().check("SET text x\nLPUSH l a");
    mover.check("-> -WRONGTYPE...");
    popper.check(r#"-> ["l", "a"]"#);
}

#[test]
fn only_a_list_that_outlasts_its_unit_ends_a_wait() {
    let server = Server::start();
    let [mut waiter] = block_in_turn(&server, ["BLPOP l 0"]);
    server.client().check("MULTI\nLPUSH l gone\nDEL l\nEXEC\nSET l text\nRPUSH m kept\nRENAME m l");
    waiter.check(r#"-> ["l", "kept"]"#);
}

#[test]
fn a_list_from_another_database_ends_a_wait() {
    let server = Server::start();
    let clients = block_in_turn(&server, ["BLPOP a moved 0", "BLPOP b copied 0"]);
    server.client().check("SELECT 1\nRPUSH moved x\nCOPY moved copied DB 0\nMOVE moved 0");
    clients.into_iter().for_each(|mut client| client.check(r#"-> [_, "x"]"#));
}

#[test]
fn a_client_that_has_gone_takes_nothing() {
    let server = Server::start();
    let [gone, mut staying] = block_in_turn(&server, ["BLPOP a b l 0", "BLPOP l 0"]);
    drop(gone);
    let mut client = server.client();
    client.await_info("blocked_clients", 1);
    client.check("RPUSH l 1 2\nLRANGE l 0 -1 -> [\"2\"]");
    staying.check(r#"-> ["l", "1"]"#);
}

#[test]
fn replies_before_a_wait_are_sent_and_commands_after_it_wait() {
    let server = Server::start();
    let (mut client, mut other) = (server.client(), server.client());
    client.send_raw(b"ECHO before\r\nBLPOP l 0\r\nSET after x\r\n");
    client.check(r#"-> "before""#);
    other.await_info("blocked_clients", 1);
    other.check("EXISTS after -> 0\nRPUSH l a");
    client.check("-> [\"l\", \"a\"]\n-> OK");
}

#[test]
fn timeouts_that_race_with_pushes_lose_and_repeat_nothing() {
    const JOBS: i64 = 2000;
    const WORKERS: usize = 4;
    let server = Server::start();
    let work = |mut client: Client| {
        let mut jobs = Vec::new();
        loop {
            let reply = client.call("BLPOP q0 q1 q2 q3 stop 0.001");
            match (!reply.is_nil()).then(|| reply.items()) {
                Some([key, _]) if key.text() == "stop" => return jobs,
                Some([_, job]) => jobs.push(job.integer()),
                _ => {}
            }
        }
    };
    let workers = [(); WORKERS].map(|()| server.client()).map(|c| thread::spawn(move || work(c)));
    let mut producer = server.client();
    (0..JOBS).for_each(|job| producer.check(&format!("RPUSH q{} {job}", job % 4)));
    producer.check(&format!("RPUSH stop{}", " x".repeat(WORKERS)));
    let mut done: Vec<_> = workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect();
    done.sort_unstable();
    assert!(done.into_iter().eq(0..JOBS));
}
