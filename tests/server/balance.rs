//! Moving connections between workers. Turning `balance-connections` off deals them among all the
//! workers, and turning it on gathers them, so these tests need no load.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixStream;

use crate::support::{Client, Server, eventually};

pub fn set_balancing(admin: &mut Client, is_on: bool) {
    admin.check(&format!("CONFIG SET balance-connections {}", if is_on { "yes" } else { "no" }));
    eventually("the setting is followed", || (admin.info_number("threads_in_use") == 1) == is_on);
}

fn worker_of(client: &mut Client) -> String {
    client.call("CLIENT INFO").text().split_once("io-thread=").unwrap().1[..1].into()
}

#[test]
fn a_light_load_stays_on_one_worker_unless_balancing_is_off() {
    let server = Server::with_args(&["--threads", "3", "--balance-connections", "yes"]);
    assert_eq!([(); 3].map(|()| server.client()).each_mut().map(worker_of), ["0"; 3]);
    let server = Server::with_args(&["--threads", "3"]);
    assert_eq!([(); 3].map(|()| server.client()).each_mut().map(worker_of), ["0", "1", "2"]);
}

#[test]
fn a_connection_keeps_all_its_state_as_it_moves() {
    let server = Server::with_args(&["--threads", "4"]);
    let [mut admin, mut blocked, mut subscriber, mut queuer] = [(); 4].map(|()| server.client());
    subscriber.check("SUBSCRIBE news");
    for (round, is_on) in [true, false, true].into_iter().enumerate() {
        blocked.send("BLPOP jobs 0");
        admin.await_info("blocked_clients", 1);
        queuer.check("WATCH n\nMULTI\nINCR n -> QUEUED");
        queuer.send_raw(b"*2\r\n$4\r\nECHO\r\n$4\r\nha");
        set_balancing(&mut admin, is_on);

        // Input makes a blocked connection look at its seat while it still waits.
        blocked.send("PING");
        queuer.send_raw(b"lf\r\n");
        queuer.expect_raw(b"+QUEUED\r\n");
        queuer.check(&format!("EXEC -> [{}, \"half\"]", round + 1));
        for _ in 0..2 {
            admin.check("PUBLISH news hello -> 1");
            assert_eq!(subscriber.receive().to_string(), r#"["message", "news", "hello"]"#);
        }
        admin.check("RPUSH jobs x -> 1");
        blocked.expect_raw(b"*2\r\n$4\r\njobs\r\n$1\r\nx\r\n+PONG\r\n");
    }
    eventually("all are on one worker", || {
        admin.call("CLIENT LIST").text().matches("io-thread=0").count() == 4
    });
    assert!(admin.info_number("connection_moves") >= 3);
    assert!(admin.info("cmdstat_incr").starts_with("calls=3,"));
}

#[test]
fn a_timeout_that_began_on_another_worker_still_ends() {
    let server = Server::start();
    let (mut admin, mut blocked) = (server.client(), server.client());
    blocked.send("BLPOP jobs 1");
    set_balancing(&mut admin, true);
    blocked.send("PING");
    blocked.expect_raw(b"*-1\r\n+PONG\r\n");
}

#[test]
fn a_unix_socket_moves() {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let server = Server::with_args(&["--port", &port.to_string(), "--unixsocket", "s"]);
    let mut admin = server.client();
    let mut socket = UnixStream::connect(server.dir().join("s")).unwrap();
    let mut ping = || {
        socket.write_all(b"PING\r\n").unwrap();
        socket.read_exact(&mut [0; 7]).unwrap();
    };
    ping();
    set_balancing(&mut admin, true);
    ping();
    admin.await_info("connection_moves", 1);
    ping();
}
