//! Publishing and subscribing.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::support::*;

#[test]
fn messages_reach_channels_then_patterns() {
    let server = Server::start();
    let (mut subscriber, mut publisher) = (server.client(), server.client());
    subscriber.check(
        r#"
        PSUBSCRIBE n[aeiou]w? *:sport -> ["psubscribe", "n[aeiou]w?", 1]
        -> ["psubscribe", "*:sport", 2]
        SUBSCRIBE news news -> ["subscribe", "news", 3]
        -> ["subscribe", "news", 3]
        "#,
    );
    publisher.check(
        r#"
        PUBLISH news "a\r\nb" -> 2
        PUBLISH weather rain -> 0
        PUBLISH uk:sport goal -> 1
        "#,
    );
    subscriber.check(
        r#"
        -> ["message", "news", "a\r\nb"]
        -> ["pmessage", "n[aeiou]w?", "news", "a\r\nb"]
        -> ["pmessage", "*:sport", "uk:sport", "goal"]
        UNSUBSCRIBE other -> ["unsubscribe", "other", 3]
        UNSUBSCRIBE -> ["unsubscribe", "news", 2]
        UNSUBSCRIBE -> ["unsubscribe", nil, 2]
        PUNSUBSCRIBE -> ["punsubscribe", _, 1]
        -> ["punsubscribe", _, 0]
        PUBLISH news gone -> 0
        "#,
    );
}

#[test]
fn shard_channels_are_a_namespace_of_their_own() {
    check_resp3(
        r#"
        PSUBSCRIBE * -> push["psubscribe", "*", 1]
        SSUBSCRIBE c -> push["ssubscribe", "c", 1]
        SPUBLISH c x -> 1
        -> push["smessage", "c", "x"]
        PUBLISH c y -> 1
        -> push["pmessage", "*", "c", "y"]
        PUBSUB CHANNELS -> []
        PUBSUB SHARDCHANNELS -> ["c"]
        PUBSUB SHARDNUMSUB c d -> ["c", 1, "d", 0]
        SUNSUBSCRIBE -> push["sunsubscribe", "c", 0]
        SPUBLISH c z -> 0
        "#,
    );
}

#[test]
fn only_a_resp2_subscriber_is_restricted() {
    check(
        r#"
        SUBSCRIBE c
        GET k -> -ERR Can't execute 'get': only (P|S)SUBSCRIBE...
        PING -> ["pong", ""]
        PING hi -> ["pong", "hi"]
        RESET -> RESET
        PUBLISH c x -> 0
        "#,
    );
    check_resp3("SUBSCRIBE c \n GET k -> nil \n PING -> PONG");
}

#[test]
fn queries_follow_subscribers_as_they_come_and_go() {
    let server = Server::start();
    let [mut first, mut second, mut observer] = [(); 3].map(|()| server.client());
    first.check("SUBSCRIBE a:1 \n SUBSCRIBE b \n PSUBSCRIBE a*");
    second.check("SUBSCRIBE a:1 \n PSUBSCRIBE a*");
    observer.check(
        r#"
        PUBSUB CHANNELS -> unordered["a:1", "b"]
        PUBSUB CHANNELS a* -> ["a:1"]
        PUBSUB CHANNELS a b -> -ERR unknown subcommand or wrong number of arguments for 'CHANNELS'...
        PUBSUB NUMSUB a:1 a* -> ["a:1", 2, "a*", 0]
        PUBSUB NUMSUB -> []
        PUBSUB NUMPAT -> 1
        PUBSUB HELP -> [_, ...]
        PUBLISH a:1 x -> 4
        "#,
    );
    drop((first, second));
    observer.eventually("PUBSUB CHANNELS -> []");
    observer.check("PUBSUB NUMPAT -> 0");
}

#[test]
fn a_transaction_publishes_when_it_ends() {
    check_resp3(
        r#"
        SUBSCRIBE c
        MULTI
        PUBLISH c 1
        PUBLISH c 2
        EXEC -> [1, 1]
        -> push["message", "c", "1"]
        -> push["message", "c", "2"]
        "#,
    );
}

/// Joins and leaves over and over. While subscribed, each publisher's numbers must run without a
/// gap; outside that, nothing may arrive.
fn churn(mut client: Client, join: &str, leave: &str) {
    let is_message = |reply: &Reply| reply.matches(r#"["message", ...] | ["pmessage", ...]"#);
    for _ in 0..60 {
        client.call(join).check("[_, _, 1]");
        let (mut last_seen, mut reply) = ([None; 2], client.receive());
        client.send(leave);
        while is_message(&reply) {
            let payload = reply.items().last().unwrap().text();
            let (publisher, number) = payload.split_once(':').unwrap();
            let number: u64 = number.parse().unwrap();
            let previous = last_seen[publisher.parse::<usize>().unwrap()].replace(number);
            assert!(
                previous.is_none_or(|previous| previous + 1 == number),
                "{payload} after {previous:?}"
            );
            reply = client.receive();
        }
        reply.check("[_, _, 0] | RESET");
        client.check("PING -> PONG");
    }
}

#[test]
fn order_holds_while_subscribers_come_and_go() {
    let (server, is_done) = (&Server::start(), &AtomicBool::new(false));
    thread::scope(|scope| {
        for publisher in 0..2 {
            let mut client = server.client();
            scope.spawn(move || {
                for first in (0_u64..).step_by(10).take_while(|_| !is_done.load(Relaxed)) {
                    client.pipeline(
                        (first..first + 10).map(|n| format!("PUBLISH c {publisher}:{n}")),
                    );
                }
            });
        }
        let outcomes = [
            ("SUBSCRIBE c", "UNSUBSCRIBE"),
            ("PSUBSCRIBE c*", "PUNSUBSCRIBE"),
            ("SUBSCRIBE c", "RESET"),
        ]
        .map(|(join, leave)| scope.spawn(move || churn(server.client(), join, leave)))
        .map(|subscriber| subscriber.join());
        is_done.store(true, Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
    });
}

#[test]
fn subscribers_agree_on_the_order_of_messages_from_several_workers() {
    const PUBLISHERS: usize = 4;
    const EACH: usize = 2_000;
    let server = Server::with_args(&["--threads", "4"]);
    let mut subscribers = [server.client(), server.client_resp3(), server.client()];
    for (subscriber, join) in subscribers.iter_mut().zip(["SUBSCRIBE", "SUBSCRIBE", "PSUBSCRIBE"]) {
        (0..3).for_each(|channel| _ = subscriber.call(&format!("{join} c{channel}")));
    }
    thread::scope(|scope| {
        for publisher in 0..PUBLISHERS {
            let mut client = server.client();
            scope.spawn(move || {
                for first in (0..EACH).step_by(100) {
                    let publish = |n| format!("PUBLISH c{} {publisher}:{n}", n % 3);
                    let replies = client.pipeline((first..first + 100).map(publish));
                    assert!(replies.iter().all(|reply| reply.integer() == 3));
                }
            });
        }
    });
    let [first, second, third] = subscribers.map(|mut subscriber| {
        // Each message was answered, so it must come before the reply to this.
        subscriber.send("PING");
        let payload = |_| subscriber.receive().items().last().unwrap().text();
        (0..PUBLISHERS * EACH).map(payload).collect::<Vec<_>>()
    });
    assert!(first == second && second == third);
    for publisher in 0..PUBLISHERS {
        let own = first.iter().filter_map(|payload| payload.strip_prefix(&format!("{publisher}:")));
        assert!(own.map(|number| number.parse::<usize>().unwrap()).eq(0..EACH));
    }
}

#[test]
fn a_publisher_hears_each_of_its_own_messages_before_its_next_reply() {
    let server = Server::start();
    let mut client = server.client_resp3();
    client.call("SUBSCRIBE c");
    client.send_raw(b"PUBLISH c 1\r\nPUBLISH c 2\r\n");
    let message = |n| format!(":1\r\n>3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$1\r\n{n}\r\n");
    client.expect_raw((message(1) + &message(2)).as_bytes());
}

#[test]
fn a_stalled_subscriber_is_dropped_and_holds_nobody_up() {
    for limit in ["pubsub 1mb 0 0", "pubsub 0 256kb 1"] {
        let server = Server::with_args(&["--client-output-buffer-limit", limit]);
        let [mut stalled, mut healthy, mut publisher] = [(); 3].map(|()| server.client());
        stalled.check("SUBSCRIBE c");
        healthy.check("SUBSCRIBE c");

        let payload = "x".repeat(128 << 10);
        eventually("the stalled subscriber is dropped", || {
            let receivers = publisher.call_args(&["PUBLISH", "c", &payload]).integer();
            assert!(healthy.receive().items()[2].bytes() == payload.as_bytes());
            receivers == 1
        });
        while stalled.try_receive().is_ok() {}
    }
}
