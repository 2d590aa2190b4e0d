use crate::support::{Server, check};

#[test]
fn a_connection_describes_itself() {
    check(
        r#"
        CLIENT ID -> 1..100
        CLIENT GETNAME -> nil
        CLIENT LIST -> like"id=... addr=127.0.0.1:... name= age=... cmd=client|list user=default redir=-1 resp=2 lib-name= lib-ver= io-thread=0 capa=\n"
        CLIENT SETNAME "two\nlines" -> -ERR Client names cannot contain spaces, newlines or special characters.
        CLIENT SETNAME worker -> OK
        CLIENT SETINFO lib-name redis-py -> OK
        CLIENT SETINFO LIB-VER "1 2" -> -ERR LIB-VER cannot contain spaces, newlines or special characters.
        CLIENT NO-EVICT on -> OK
        CLIENT NO-TOUCH on -> OK
        CLIENT INFO -> like"... name=worker ... flags=eT ... lib-name=redis-py lib-ver= io-thread=0 capa=\n"
        CLIENT LIST TYPE pubsub -> ""
        CLIENT LIST ID 999 -> ""
        CLIENT HELP -> [like"CLIENT <subcommand>...", ...]
        "#,
    );
}

#[test]
fn replies_can_be_skipped_or_turned_off() {
    check(
        r#"
        CLIENT REPLY SKIP &
        INCR n &
        INCR n -> 2
        CLIENT REPLY OFF &
        INCR n &
        NOPE &
        CLIENT REPLY ON -> OK
        INCR n -> 4
        "#,
    );
}

#[test]
fn kill_closes_the_connections_that_match() {
    let server = Server::start();
    let (mut killer, mut plain, mut subscriber) =
        (server.client(), server.client(), server.client());
    subscriber.check("SUBSCRIBE c");
    plain.check("PING");
    killer.check(
        r#"
        CLIENT KILL 127.0.0.1:1 -> -ERR No such client
        CLIENT KILL USER nobody -> -ERR No such user 'nobody'
        CLIENT KILL MAXAGE 1000 -> 0
        CLIENT KILL TYPE pubsub -> 1
        CLIENT KILL TYPE normal -> 1
        CLIENT KILL TYPE normal SKIPME no -> 1
        "#,
    );
    [killer, plain, subscriber].iter_mut().for_each(|client| client.expect_closed());
}

#[test]
fn unblock_ends_a_wait_before_it_takes_anything() {
    let server = Server::start();
    let (mut admin, mut waiter) = (server.client(), server.client());
    let id = waiter.call("CLIENT ID").integer();
    for (reason, reply) in
        [("TIMEOUT", "nil"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")]
    {
        waiter.send("BLPOP l 0");
        admin.await_info("blocked_clients", 1);
        admin.check(&format!("CLIENT UNBLOCK {id} {reason} -> 1 \n RPUSH l x \n DEL l -> 1 \n CLIENT UNBLOCK {id} -> 0"));
        waiter.check(&format!("-> {reply}"));
    }
}

#[test]
fn a_pause_holds_writes_and_expiry_but_not_reads() {
    let server = Server::start();
    let (mut admin, mut writer) = (server.client(), server.client());
    admin.check("MULTI \n SET brief v PX 1 \n CLIENT PAUSE 600000 WRITE \n EXEC");
    writer.send_raw(b"PING\r\nINCR n\r\n");
    writer.check("-> PONG");
    admin.await_info("blocked_clients", 1);
    admin.eventually("GET brief -> nil");
    admin.check("GET n -> nil \n DBSIZE -> 1 \n CLIENT UNPAUSE -> OK");
    writer.check("-> 1");
    admin.check("CLIENT PAUSE 20 -> OK \n INCR n -> 2");
}

#[test]
fn filters_choose_the_same_clients_for_list_and_kill() {
    let server = Server::start();
    let (mut admin, mut one, mut two) = (server.client(), server.client(), server.client());
    one.check("CLIENT SETNAME one \n SELECT 3 \n CLIENT CAPA redirect other \n MULTI");
    two.check("CLIENT SETINFO LIB-NAME lib \n CLIENT SETINFO LIB-VER 7 \n SUBSCRIBE c");
    for (filters, expected) in [
        ("", "1 2 3"),
        ("ID 3 2 99 TYPE normal", "2"),
        ("NOT-ID 1 3", "2"),
        ("NOT-TYPE pubsub SKIPME yes", "2"),
        ("NAME one DB 3 CAPA r FLAGS x", "2"),
        ("NOT-NAME one NOT-DB 3 NOT-CAPA r NOT-FLAGS N", "3"),
        ("LIB-NAME lib LIB-VER 7 USER default IP 127.0.0.1", "3"),
        ("NOT-LIB-NAME lib NOT-ADDR a NOT-LADDR a NOT-IP 127.0", "1 2"),
        ("NAME ''", ""),
        ("IDLE 1000", ""),
    ] {
        let list = admin.call(&format!("CLIENT LIST {filters}")).text();
        let ids: Vec<_> = list.lines().map(|line| &line[3..4]).collect();
        assert_eq!(ids.join(" "), expected, "{filters}");
    }
    admin.check(
        r#"
        CLIENT LIST FLAGS z -> -ERR Unknown flags found in the provided filter: z
        CLIENT LIST NOT-DB 16 -> -ERR NOT-DB number should be between 0 and 15
        CLIENT LIST IDLE 0 -> -ERR idle should be greater than 0
        CLIENT LIST NOT-IDLE 1 -> -ERR syntax error
        CLIENT LIST NAME -> -ERR syntax error
        CLIENT KILL ID 2 0 -> -ERR client-id should be greater than 0
        CLIENT KILL ID 1 2 3 NOT-NAME one -> 1
        "#,
    );
    two.expect_closed();
}

#[test]
fn a_replica_redirects_a_client_that_can_follow() {
    let primary = Server::start();
    let (replica, port) = (Server::start(), primary.port());
    replica.client().check(&format!(
        r#"
        REPLICAOF 127.0.0.1 {port}
        CLIENT CAPA redirect -> OK
        PING -> PONG
        SET k v -> -REDIRECT 127.0.0.1:{port}
        GET k -> -REDIRECT 127.0.0.1:{port}
        READONLY
        SET k v -> -REDIRECT 127.0.0.1:{port}
        "#
    ));
    let mut reader = replica.client();
    reader.check("CLIENT CAPA redirect \n READONLY");
    reader.eventually("GET k -> nil");
    reader.check("READWRITE \n REPLICAOF NO ONE \n SET k v -> OK");
}
