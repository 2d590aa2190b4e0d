use std::collections::BTreeSet;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use crate::list_blocking::block_in_turn;
use crate::support::{Client, Server, check};

/// A server with the empty streams `a` to `d`, each with a group `g`.
fn with_groups() -> (Server, Client) {
    let server = Server::start();
    let mut client = server.client();
    client.pipeline(["a", "b", "c", "d"].map(|key| format!("XGROUP CREATE {key} g $ MKSTREAM")));
    (server, client)
}

#[test]
fn a_wait_ends_with_its_timeout_and_a_transaction_does_not_wait() {
    check(
        r#"
        XREAD BLOCK 10 STREAMS s $ -> nil-array
        XREAD BLOCK -1 STREAMS s $ -> -ERR timeout is negative
        XGROUP CREATE s g $ MKSTREAM
        XREADGROUP GROUP g c BLOCK 10 STREAMS s > -> nil-array
        MULTI
        XREAD BLOCK 0 STREAMS s $
        XREADGROUP GROUP g c BLOCK 0 STREAMS s >
        EXEC -> [nil-array, nil-array]
        "#,
    );
}

#[test]
fn clients_transactions_and_scripts_wake_every_reader() {
    let (server, mut client) = with_groups();
    for (key, addition) in [
        ("b", "XADD b 1 f v"),
        ("c", "MULTI\nXADD c 1 f v\nEXEC"),
        ("d", r#"EVAL "return redis.call('XADD', 'd', '1', 'f', 'v')" 0"#),
    ] {
        let reads = [
            "XREAD BLOCK 0 STREAMS a b c d $ $ $ $",
            "XREADGROUP GROUP g x BLOCK 0 STREAMS a b c d > > > >",
        ];
        let readers = block_in_turn(&server, [reads[0], reads[1], reads[0]]);
        client.check(addition);
        for mut reader in readers {
            reader.check(&format!(r#"-> [["{key}", [["1-0", ["f", "v"]]]]]"#));
        }
    }
}

#[test]
fn a_reader_waits_past_entries_that_are_not_for_it() {
    let (server, mut client) = with_groups();
    let [mut reader] = block_in_turn(&server, ["XREAD BLOCK 0 STREAMS a 5"]);
    client.check(
        "XADD a 5 f v\nDEL a\nSET a text\nDEL a\nMULTI\nXADD a 6 f v\nXDEL a 6\nEXEC\nXADD a 7 f v",
    );
    reader.check(r#"-> [["a", [["7-0", _]]]]"#);
}

#[test]
fn a_woken_reader_gets_its_own_protocol() {
    let (server, mut client) = with_groups();
    let mut reader = server.client_resp3();
    reader.send("XREADGROUP GROUP g x BLOCK 0 STREAMS a >");
    client.await_info("blocked_clients", 1);
    client.check("XADD a 1 f v");
    reader.check(r#"-> {"a": [["1-0", ["f", "v"]]]}"#);
    reader.send("XREAD BLOCK 1 STREAMS a $");
    reader.expect_raw(b"_\r\n");
}

#[test]
fn consumers_are_served_in_the_order_of_their_arrival() {
    let (server, mut client) = with_groups();
    let [mut first, mut second] = block_in_turn(
        &server,
        ["XREADGROUP GROUP g x BLOCK 0 STREAMS a >", "XREADGROUP GROUP g y BLOCK 0 STREAMS a >"],
    );
    client.check("XADD a 1 f v\nXADD a 2 f v");
    first.check(r#"-> [["a", [["1-0", _]]]]"#);
    second.check(r#"-> [["a", [["2-0", _]]]]"#);
}

#[test]
fn a_consumer_is_told_when_its_stream_or_group_goes() {
    let (server, mut client) = with_groups();
    for (key, loss, error) in [
        ("a", "DEL a", "NOGROUP"),
        ("b", "XGROUP DESTROY b g", "NOGROUP"),
        ("c", "SET c text", "WRONGTYPE"),
        ("d", "FLUSHALL", "NOGROUP"),
    ] {
        let [mut reader] =
            block_in_turn(&server, [&format!("XREADGROUP GROUP g x BLOCK 0 STREAMS {key} >")]);
        client.check(loss);
        reader.check(&format!("-> -{error}..."));
    }
}

#[test]
fn a_claiming_reader_wakes_when_an_entry_grows_idle_or_is_released() {
    let (server, mut client) = with_groups();
    client.check(
        r#"
        XADD a 1 f v
        XREADGROUP GROUP g x STREAMS a >
        XREADGROUP GROUP g y BLOCK 0 CLAIM 50 STREAMS b a > > -> [["a", [["1-0", _, 50..60000, 1]]]]
        "#,
    );
    for (change, deliveries) in
        [("XNACK a g FAIL IDS 1 1", 2), ("XCLAIM a g x 0 1 IDLE 599950 JUSTID", 3)]
    {
        let [mut reader] =
            block_in_turn(&server, ["XREADGROUP GROUP g z BLOCK 0 CLAIM 600000 STREAMS a >"]);
        client.check(change);
        reader.check(&format!(r#"-> [["a", [["1-0", _, _, {deliveries}]]]]"#));
    }
}

#[test]
fn group_bookkeeping_does_not_trip_watch() {
    let (server, mut client) = with_groups();
    client.check("XADD a 1 f v\nWATCH a");
    server
        .client()
        .check("XREADGROUP GROUP g x STREAMS a >\nXACK a g 1\nXGROUP DESTROY a g\nXDEL a 2");
    client.check("MULTI\nEXEC -> []");
}

const WORKERS: usize = 8;
const JOBS_EACH: usize = 400;

#[derive(Default)]
struct Tally {
    /// The jobs that came as new entries.
    received: Vec<String>,
    /// The jobs whose acknowledgement counted.
    finished: Vec<String>,
    abandoned: usize,
}

/// Works until every job is finished. One that `drops_out` leaves with a batch in its hands.
fn consume(mut client: Client, name: usize, drops_out: bool, finished: &AtomicUsize) -> Tally {
    let (mut tally, deadline) = (Tally::default(), Instant::now() + Duration::from_secs(120));
    while finished.load(Relaxed) < WORKERS * JOBS_EACH {
        assert!(Instant::now() < deadline, "jobs were lost");
        let read = client.call(&format!("XREADGROUP GROUP g {name} COUNT 5 BLOCK 20 STREAMS a >"));
        let entries = if read.is_nil() {
            client.call(&format!("XAUTOCLAIM a g {name} 20 - COUNT 5")).items()[1].clone()
        } else {
            read.items()[0].items()[1].clone()
        };
        let jobs = entries
            .items()
            .iter()
            .map(|entry| (entry.items()[0].text(), entry.items()[1].texts().remove(1)));
        if !read.is_nil() {
            tally.received.extend(jobs.clone().map(|(_, job)| job));
        }
        if drops_out && tally.received.len() > 20 {
            tally.abandoned = jobs.len();
            break;
        }
        for (id, job) in jobs {
            if client.call(&format!("XACKDEL a g IDS 1 {id}")).matches("[1]") {
                tally.finished.push(job);
                finished.fetch_add(1, Relaxed);
            }
        }
    }
    tally
}

#[test]
fn no_job_is_lost_or_shared_when_consumers_drop_out() {
    let ((server, mut client), finished) = (with_groups(), &AtomicUsize::new(0));
    let jobs_of = |producer| (0..JOBS_EACH).map(move |job| format!("{producer}:{job}"));
    let tallies: Vec<Tally> = thread::scope(|scope| {
        let start = |name: usize| {
            let (mut producer, consumer) = (server.client(), server.client());
            scope.spawn(move || {
                jobs_of(name).for_each(|job| producer.check(&format!("XADD a * job {job}")))
            });
            scope.spawn(move || consume(consumer, name, name < 3, finished))
        };
        let consumers: Vec<_> = (0..WORKERS).map(start).collect();
        consumers.into_iter().map(|consumer| consumer.join().unwrap()).collect()
    });

    let all: BTreeSet<_> = (0..WORKERS).flat_map(jobs_of).collect();
    let received: Vec<_> = tallies.iter().flat_map(|tally| &tally.received).collect();
    let finished: Vec<_> = tallies.iter().flat_map(|tally| &tally.finished).collect();
    for mut jobs in [received, finished] {
        jobs.sort();
        assert!(jobs.into_iter().eq(&all));
    }
    assert!(tallies.iter().any(|tally| tally.abandoned > 0));
    client.check("XPENDING a g -> [0, ...]\nXLEN a -> 0");
}

#[test]
fn an_entry_reaches_the_oldest_consumer_of_each_group() {
    let server = Server::start();
    let mut client = server.client();
    client.check("XGROUP CREATE s one $ MKSTREAM\nXGROUP CREATE s two $");
    let mut consumers = Vec::new();
    for (count, group) in (1..).zip(["one", "one", "two", "one", "two"]) {
        consumers.push(server.client());
        consumers[count - 1]
            .send(&format!("XREADGROUP GROUP {group} c{count} COUNT 1 BLOCK 0 STREAMS s >"));
        client.await_info("blocked_clients", count);
    }
    client.check("XADD s 1 f v\nMULTI\nXADD s 2 f v\nXADD s 3 f v\nEXEC");
    for (consumer, id) in consumers.iter_mut().zip([1, 2, 1, 3, 2]) {
        consumer.check(&format!(r#"-> [["s", [["{id}-0", _]]]]"#));
    }
}

#[test]
fn a_claim_falls_to_the_next_consumer_when_the_first_has_left() {
    let server = Server::start();
    let [mut client, mut taker, mut first, mut second] = [(); 4].map(|()| server.client());
    client.check("XGROUP CREATE s g $ MKSTREAM");
    for (count, consumer) in (1..).zip([&mut taker, &mut first, &mut second]) {
        consumer.send(&format!("XREADGROUP GROUP g c{count} BLOCK 0 CLAIM 300 STREAMS s >"));
        client.await_info("blocked_clients", count);
    }
    client.check("XADD s 1 f v");
    drop(first);
    second.check(r#"-> [["s", [["1-0", ...]]]]"#);
}
