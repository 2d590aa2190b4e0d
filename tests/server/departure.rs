//! Clients that quit, are killed or are evicted.

use crate::support::{Client, Server, eventually};

#[test]
fn a_client_that_has_quit_or_been_killed_is_gone_for_everyone() {
    let server = Server::with_args(&["--threads", "3"]);
    let (mut cache, mut admin) = (server.client_resp3(), server.client());
    for round in 0..200 {
        let mut target = server.client_resp3();
        let id = target.call("CLIENT ID").integer();
        target.check("CLIENT TRACKING ON BCAST PREFIX other \n SUBSCRIBE news");
        cache.check(&format!("CLIENT TRACKING ON REDIRECT {id} \n GET k"));
        if round % 2 == 0 {
            target.check("QUIT -> OK");
        } else {
            admin.check(&format!("CLIENT KILL ID {id} -> 1"));
        }
        admin.send_raw(
            format!("INCR k\r\nPUBLISH news x\r\nCLIENT LIST ID {id}\r\nINFO clients\r\n")
                .as_bytes(),
        );
        admin.check(
            r#"
            -> _
            -> 0
            -> ""
            -> like"...connected_clients:2\r...tracking_clients:1\r...pubsub_clients:0\r..."
            "#,
        );
        cache.check(&format!("-> push['tracking-redir-broken', {id}]"));
    }
}

#[test]
fn a_killed_client_is_no_longer_blocked() {
    let server = Server::start();
    let (mut admin, mut blocked) = (server.client(), server.client());
    blocked.send("BLPOP jobs 0");
    admin.await_info("blocked_clients", 1);
    let replies = admin.pipeline(["CLIENT KILL TYPE normal", "INFO clients"]);
    replies[1].check(r#"like"...blocked_clients:0...""#);
    blocked.expect_closed();
}

#[test]
fn a_place_is_free_as_soon_as_its_client_has_quit() {
    let server = Server::with_args(&["--maxclients", "1"]);
    (0..200).for_each(|_| server.client().check("QUIT -> OK"));
}

fn total_memory(admin: &mut Client, id: i64) -> Option<usize> {
    let line = admin.call(&format!("CLIENT LIST ID {id}")).text();
    line.split_once("tot-mem=")?.1.split(' ').next()?.parse().ok()
}

#[test]
fn whatever_a_client_piles_up_gets_it_evicted() {
    let server = Server::with_args(&["--maxmemory-clients", "1mb"]);
    let mut admin = server.client();
    let name = "x".repeat(10_000);
    let hoards = [
        ("HELLO 3", "SUBSCRIBE"),
        ("HELLO 3", "PSUBSCRIBE"),
        ("PING", "WATCH"),
        ("MULTI", "GET"),
        ("PING", "CLIENT TRACKING ON BCAST PREFIX"),
    ];
    for (evicted, (first, command)) in (1..).zip(hoards) {
        let mut client = server.client();
        client.check(first);
        let survived =
            (0..200).take_while(|n| client.try_call(&format!("{command} {n}:{name}")).is_ok());
        assert!((30..120).contains(&survived.count()), "{command}");
        assert_eq!(admin.info_number("evicted_clients"), evicted);
    }
    admin.check("SETRANGE big 100000 x");
    let mut deaf = server.client();
    deaf.send_raw(&b"GET big\r\n".repeat(1000));
    admin.await_info("evicted_clients", 6);
}

#[test]
fn the_largest_go_first_unless_they_are_exempt() {
    let server = Server::with_args(&["--maxmemory", "100mb"]);
    let mut admin = server.client();
    let clients = [("on", 4_000_000), ("off", 3_000_000), ("off", 500_000)].map(|(exempt, len)| {
        let mut client = server.client();
        let id = client.call("CLIENT ID").integer();
        client.check(&format!("CLIENT NO-EVICT {exempt}"));
        client
            .send_raw(format!("*2\r\n$4\r\nECHO\r\n${len}\r\n{}", "x".repeat(len - 1)).as_bytes());
        eventually("its input counts", || total_memory(&mut admin, id) > Some(len));
        (id, client)
    });
    admin.check(
        r#"
        CONFIG SET maxmemory-clients 101% -> -ERR CONFIG SET failed...
        CONFIG SET maxmemory-clients 5% -> OK
        CONFIG GET maxmemory-clients -> ["maxmemory-clients", "5%"]
        "#,
    );
    let survivors = clients.each_ref().map(|(id, _)| total_memory(&mut admin, *id).is_some());
    assert_eq!(survivors, [true, false, true]);
}
