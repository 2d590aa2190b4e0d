//! Large requests and replies.

use std::io::{Read, Write};

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::support::Server;

const MB: usize = 1 << 20;

#[test]
fn large_arguments_arrive_whole_wherever_they_stand() {
    let server = Server::start();
    let mut client = server.client();
    let mut rng = fastrand::Rng::with_seed(3);
    let mut word =
        |len| std::iter::repeat_with(|| rng.alphanumeric()).take(len).collect::<String>();
    let [key, first, second] = [200_000, 131_072, 3_000_001].map(&mut word);
    client.send_args(&["MSET", "a", &first, &key, "small", "b", &second]);
    client.send("APPEND a !");
    client.send_args(&["MGET", "a", &key, "b"]);
    let values = format!("$131073\r\n{first}!\r\n$5\r\nsmall\r\n$3000001\r\n{second}\r\n");
    client.expect_raw(format!("+OK\r\n:131073\r\n*3\r\n{values}").as_bytes());

    // A request that has to wait is scanned again.
    let mut admin = server.client();
    admin.check("CLIENT PAUSE 600000 WRITE");
    client.send_args(&["SET", "c", &second, "EX", "1000"]);
    admin.await_info("blocked_clients", 1);
    admin.check("CLIENT UNPAUSE");
    client.check("-> OK \n TTL c -> 900..1000");
    assert!(client.call("GET c").text() == second);
}

#[test]
fn a_large_string_is_stored_without_a_copy_and_leaves_nothing_behind() {
    let server = Server::start();
    let mut client = server.client();
    let before = client.info_number("used_memory");
    client.call_args(&["SET", "k", &"x".repeat(64 * MB)]);
    assert!(client.info_number("used_memory_peak") - before < 72 * MB as i64);
    client.check("DEL k -> 1");
    assert!(client.info_number("used_memory") - before < 2 * MB as i64);
}

#[test]
fn a_client_whose_input_cannot_be_held_is_closed() {
    let server = Server::with_args(&["--client-query-buffer-limit", "100gb"]);
    let (mut admin, mut blocked, mut declarer) =
        (server.client(), server.client(), server.client());
    admin.check("CONFIG SET proto-max-bulk-len 2000mb");
    let statm = std::fs::read_to_string(format!("/proc/{}/statm", server.pid())).unwrap();
    let pages: u64 = statm.split(' ').next().unwrap().parse().unwrap();
    let cap = Some(pages * rustix::param::page_size() as u64 + (256 << 20));
    let limit = Rlimit { current: cap, maximum: cap };
    prlimit(Pid::from_raw(server.pid().cast_signed()), Resource::As, limit).unwrap();

    blocked.send("BLPOP none 0");
    declarer.send_raw(b"*2\r\n$4\r\nECHO\r\n$2000000000\r\n");
    let filler = vec![b'x'; MB];
    for client in [declarer, blocked] {
        assert!((0..4096).any(|_| client.socket().write_all(&filler).is_err()));
    }
    admin.await_info("client_query_buffer_limit_disconnections", 2);
}

#[test]
fn replies_that_are_read_late_may_fill_the_output_limit() {
    let server = Server::with_args(&["--client-output-buffer-limit", "normal 2gb 0 0"]);
    let (mut client, mut admin) = (server.client(), server.client());
    admin.check(&format!("SETRANGE k {} x", MB - 1));
    client.send_raw(&[&b"MGET k\r\n".repeat(600)[..], b"SET done 1\r\n"].concat());
    admin.eventually("EXISTS done -> 1");
    let len = 600 * (MB + b"*1\r\n$1048576\r\n\r\n".len()) + b"+OK\r\n".len();
    let copied = std::io::copy(&mut client.socket().take(len as u64), &mut std::io::sink());
    assert_eq!(copied.unwrap(), len as u64);
    client.check("PING -> PONG");
}
