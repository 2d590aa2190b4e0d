use std::io::Write;
use std::net::{Shutdown, TcpListener};
use std::os::unix::net::UnixStream;

use crate::support::{Server, Signal, check, eventually};

#[test]
fn the_basics_answer() {
    check(
        r#"
        PING -> PONG
        ping "a b" -> "a b"
        PING a b -> -ERR wrong number of arguments for 'ping' command
        ECHO "\x00\r\n" -> "\x00\r\n"
        READONLY -> OK
        READWRITE -> OK
        TIME -> [_, _]
        MODULE LIST -> []
        CLUSTER INFO -> -ERR This instance has cluster support disabled
        CLUSTER NODES -> -ERR This instance has cluster support disabled
        CLUSTER SHARDS -> -ERR This instance has cluster support disabled
        CLUSTER SLOTS -> -ERR This instance has cluster support disabled
        LOLWUT -> like"...7.4.0..."
        NOPE a "b\r\nc" -> -ERR unknown command 'NOPE', with args beginning with: 'a' 'b  c'...
        CLIENT NOPE -> -ERR unknown subcommand 'NOPE'. Try CLIENT HELP.
        CLIENT -> -ERR wrong number of arguments for 'client' command
        CLIENT ID 1 -> -ERR wrong number of arguments for 'client|id' command
        "#,
    );
}

#[test]
fn databases_are_separate_until_swapped_or_flushed() {
    check(
        r#"
        MSET a 0 b 0 c 0 d 0
        SELECT 15 -> OK
        SET a 15
        DBSIZE -> 1
        SELECT 16 -> -ERR DB index is out of range
        SWAPDB 0 x -> -ERR invalid second DB index
        SWAPDB 0 15 -> OK
        MGET a b c d -> ["0", "0", "0", "0"]
        FLUSHDB ASYNC -> OK
        DBSIZE -> 0
        SELECT 0
        GET a -> "15"
        FLUSHALL NOW -> -ERR syntax error
        FLUSHALL -> OK
        DBSIZE -> 0
        "#,
    );
}

#[test]
fn hello_switches_the_protocol_and_reset_undoes_everything() {
    check(
        r#"
        HELLO 4 -> -NOPROTO unsupported protocol version
        HELLO 3 SETNAME "a b" -> -ERR Client names cannot contain...
        HELLO -> pairs{"server": "redis", "proto": 2, "mode": "standalone", "role": "master", ...}
        HELLO 3 SETNAME me -> {"version": "7.4.0", "proto": 3, "modules": [], ...}
        CLIENT GETNAME -> "me"
        SELECT 3
        WATCH k
        MULTI
        RESET -> RESET
        CLIENT INFO -> like"... name= ... flags=N db=0 ... multi=-1 watch=0 ... resp=2 ..."
        "#,
    );
}

#[test]
fn quit_answers_and_runs_nothing_after_it() {
    let server = Server::start();
    let mut client = server.client();
    client.send_raw(b"QUIT\r\nSET k v\r\n");
    client.expect_raw(b"+OK\r\n");
    client.expect_closed();
    server.client().check("EXISTS k -> 0");
}

#[test]
fn inline_and_framed_requests_mix_in_a_pipeline() {
    let server = Server::start();
    let mut client = server.client();
    client.send_raw(
        b"SET \"a b\" 'c d'\r\n\r\n*0\r\n*2\r\n$3\r\nGET\r\n$3\r\na b\r\nGET \"a\\x20b\"\nPING\r\n",
    );
    client.expect_raw(b"+OK\r\n$3\r\nc d\r\n$3\r\nc d\r\n+PONG\r\n");
}

#[test]
fn a_malformed_request_closes_only_its_own_connection() {
    let server = Server::start();
    let mut bystander = server.client();
    for (request, cause) in [
        (&b"*x\r\n"[..], "invalid multibulk length"),
        (b"*1\r\n$-5\r\n", "invalid bulk length"),
        (b"*1\r\n$600000000\r\n", "invalid bulk length"),
        (b"*1\r\nPING\r\n", "expected '$', got 'P'"),
        (b"SET \"open\r\n", "unbalanced quotes in request"),
    ] {
        let mut client = server.client();
        client.send_raw(&[b"PING\r\n", request].concat());
        client.expect_raw(format!("+PONG\r\n-ERR Protocol error: {cause}\r\n").as_bytes());
        client.expect_closed();
        bystander.check("PING -> PONG");
    }
}

#[test]
fn a_declared_length_reserves_no_memory() {
    let server = Server::start();
    let (mut observer, mut client) = (server.client(), server.client());
    client.send_raw(b"*2000000000\r\n$500000000\r\nabc");
    // A large argument's length line is held as `$0`.
    eventually("the bytes arrive", || observer.call("CLIENT LIST").text().contains("qbuf=20 "));
    assert!(observer.info_number("used_memory") < 32 << 20);
}

#[test]
fn an_http_request_is_dropped() {
    let server = Server::start();
    let mut client = server.client();
    client.send_raw(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET k v\r\n");
    client.expect_closed();
    server.client().check("EXISTS k -> 0");
}

#[test]
fn a_client_may_send_a_million_commands_before_it_reads() {
    const COMMANDS: usize = 1_000_000;
    let server = Server::start();
    let mut client = server.client();
    client.check("SET k 0123456789012345678901234567890123456789");
    client.send_raw(&b"GET k\r\n".repeat(COMMANDS));
    let thousand = b"$40\r\n0123456789012345678901234567890123456789\r\n".repeat(1000);
    (0..COMMANDS / 1000).for_each(|_| client.expect_raw(&thousand));
}

#[test]
fn an_endless_pipeline_does_not_starve_its_worker() {
    let server = Server::with_args(&["--threads", "1"]);
    let mut greedy = server.client();
    greedy.send("CLIENT REPLY OFF");
    let mut socket = greedy.socket().try_clone().unwrap();
    let flood = std::thread::spawn(move || {
        let commands = b"INCR n\r\n".repeat(2_000);
        (0..50_000).take_while(|_| socket.write_all(&commands).is_ok()).count()
    });
    let mut polite = server.client();
    eventually("the flood starts", || polite.call("EXISTS n").integer() == 1);
    (0..20).for_each(|_| polite.check("PING -> PONG"));
    greedy.socket().shutdown(Shutdown::Both).unwrap();
    assert!(flood.join().unwrap() < 50_000, "the flood was still running");
}

#[test]
fn a_client_that_has_finished_sending_still_gets_its_replies() {
    let server = Server::start();
    let mut client = server.client();
    client.send_raw(&b"INCR n\r\n".repeat(5_000));
    client.socket().shutdown(Shutdown::Write).unwrap();
    (1..=5_000).for_each(|count| assert_eq!(client.receive().integer(), count));
    client.expect_closed();
}

#[test]
fn a_fast_sender_is_slowed_down_and_not_buffered() {
    let server = Server::with_args(&["--client-query-buffer-limit", "1mb"]);
    let mut client = server.client();
    client.send_raw(&[&b"CLIENT REPLY OFF\r\n"[..], &b"INCR n\r\n".repeat(400_000)].concat());
    client.check("CLIENT REPLY ON -> OK \n INCR n -> 400001");
}

#[test]
fn buffers_have_limits() {
    let server = Server::with_args(&[
        "--client-query-buffer-limit",
        "1mb",
        "--client-output-buffer-limit",
        "normal 1mb 0 0",
    ]);
    let (mut sender, mut reader, mut inflater, mut observer) =
        (server.client(), server.client(), server.client(), server.client());
    sender.send_raw(b"*1\r\n$9000000\r\n");
    _ = sender.socket().write_all(&vec![b'x'; 2 << 20]);
    observer.await_info("client_query_buffer_limit_disconnections", 1);

    reader.check("SETRANGE big 2000000 x");
    reader.send("GET big");
    reader.expect_closed();
    inflater.send_args(&["SADD", "s", &"x".repeat(500_000)]);
    inflater.check("-> 1 \n SRANDMEMBER s -4000000000000000000 &");
    inflater.expect_closed();
    observer.await_info("client_output_buffer_limit_disconnections", 2);
}

#[test]
fn clients_beyond_the_limit_are_told_so() {
    let server = Server::with_args(&["--maxclients", "1"]);
    let mut first = server.client();
    eventually("only this client is left", || {
        first.try_call("PING").is_ok_and(|reply| reply.matches("PONG")) || {
            first = server.client();
            false
        }
    });
    server.client().check("-> -ERR max number of clients reached");
    first.check("PING -> PONG");
}

#[cfg(target_os = "linux")]
#[test]
fn running_out_of_descriptors_is_survived() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let mut server = Server::start();
    let mut first = server.client();
    first.check("SET k v");
    prlimit(
        Pid::from_raw(server.pid() as i32),
        Resource::Nofile,
        Rlimit { current: Some(60), maximum: Some(60) },
    )
    .unwrap();
    let crowd: Vec<_> = (0..80).map(|_| server.client()).collect();
    server.await_log("Cannot accept connections");
    first.check(r#"GET k -> "v""#);
    drop(crowd);
    server.client().check(r#"GET k -> "v""#);
}

#[test]
fn idle_clients_time_out_unless_they_are_listening() {
    let server = Server::with_args(&["--timeout", "1"]);
    let (mut blocked, mut idle) = (server.client(), server.client());
    blocked.send("BLPOP l 0");
    idle.expect_closed();
    server.client().check("RPUSH l x");
    blocked.check(r#"-> ["l", "x"]"#);
}

#[test]
fn a_unix_socket_serves_and_is_removed_at_exit() {
    let mut server = Server::stopped();
    let path = server.dir().join("skerry.sock");
    server.spawn(&["--unixsocket", path.to_str().unwrap()]);
    server.await_log("Ready to accept connections");
    let mut socket = UnixStream::connect(&path).unwrap();
    socket.write_all(b"PING\r\nQUIT\r\n").unwrap();
    assert_eq!(std::io::read_to_string(socket).unwrap(), "+PONG\r\n+OK\r\n");
    server.signal(Signal::TERM);
    assert!(server.wait().success() && !path.exists());
}

#[test]
fn a_taken_port_stops_start_up() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let log = Server::stopped().fail_to_start(&["--port", &port]);
    assert!(
        log.contains(&format!("cannot listen on 127.0.0.1:{port}: Address already in use")),
        "{log}"
    );
}

#[test]
fn shutdown_answers_what_came_before_it() {
    let mut server = Server::start();
    let mut client = server.client();
    client.check("SHUTDOWN ABORT -> -ERR No shutdown in progress. \n SHUTDOWN SAVE NOSAVE -> -ERR syntax error");
    client.send_raw(b"INCR n\r\nSHUTDOWN NOSAVE\r\n");
    client.expect_raw(b":1\r\n");
    client.expect_closed();
    assert!(server.wait().success());
}

#[test]
fn what_follows_a_save_runs_although_the_client_has_finished_sending() {
    let server = Server::start();
    let mut client = server.client();
    client.send_raw(b"SAVE\r\nINCR after\r\n");
    client.socket().shutdown(Shutdown::Write).unwrap();
    client.expect_raw(b"+OK\r\n:1\r\n");
    client.expect_closed();
}

#[test]
fn a_reply_that_comes_late_is_skipped_too() {
    let server = Server::start();
    let mut client = server.client();
    for late in ["BLPOP none 0.01", "WAIT 1 10", "SAVE"] {
        client.send_raw(format!("CLIENT REPLY SKIP\r\n{late}\r\nECHO a\r\n").as_bytes());
        client.expect_raw(b"$1\r\na\r\n");
    }
}

#[test]
fn a_client_that_is_still_receiving_is_not_idle() {
    const PIECE_BYTES: usize = 1 << 20;
    let server = Server::with_args(&["--timeout", "1"]);
    let mut client = server.client();
    client.check(&format!("SETRANGE big {} \"\\x00\"", 48 * PIECE_BYTES - 1));
    client.send("GET big");
    client.expect_raw(b"$50331648\r\n");
    for _ in 0..48 {
        client.expect_raw(&vec![0; PIECE_BYTES]);
        std::thread::sleep(std::time::Duration::from_millis(80));
    }
}

#[test]
fn a_subscriber_that_hangs_up_without_reading_is_let_go() {
    let server = Server::start();
    let (mut subscriber, mut publisher) = (server.client(), server.client());
    subscriber.check("SUBSCRIBE c");
    for _ in 0..20 {
        publisher.call_args(&["PUBLISH", "c", &"x".repeat(1 << 20)]);
    }
    subscriber.socket().shutdown(Shutdown::Write).unwrap();
    publisher.await_info("connected_clients", 1);
}
