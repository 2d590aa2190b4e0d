//! SIGKILL at random moments, under cross-shard transactions and constant rewrites.
//! `CRASH_KILLS` sets how many times.

use std::thread;
use std::time::Duration;

use crate::support::{Client, Reply, Server};

const WRITERS: usize = 4;
const KEYS_PER_WRITER: usize = 6;

fn keys(writer: usize) -> Vec<String> {
    (0..KEYS_PER_WRITER).map(|key| format!("writer:{writer}:{key}")).collect()
}

/// Adds one to all of a writer's keys in one unit, and returns their new value.
fn increment(client: &mut Client, writer: usize) -> Option<i64> {
    let keys = keys(writer);
    let reply = if writer.is_multiple_of(2) {
        client.try_call("MULTI").ok()?;
        keys.iter().try_for_each(|key| client.try_call(&format!("INCR {key}")).map(drop)).ok()?;
        client.try_call("EXEC").ok()?.items()[0].clone()
    } else {
        let script =
            r#"local n for _, key in ipairs(KEYS) do n = redis.call("INCR", key) end return n"#;
        client.try_call(&format!("EVAL '{script}' {} {}", keys.len(), keys.join(" "))).ok()?
    };
    Some(reply.integer())
}

/// The value that all of a writer's keys must share.
fn stored(client: &mut Client, writer: usize) -> i64 {
    let number = |reply: &Reply| if reply.is_nil() { 0 } else { reply.text().parse().unwrap() };
    let reply = client.call(&format!("MGET {}", keys(writer).join(" ")));
    let values: Vec<i64> = reply.items().iter().map(number).collect();
    assert_eq!(values, [values[0]; KEYS_PER_WRITER], "a transaction was split");
    values[0]
}

#[test]
fn no_acknowledged_write_is_lost_and_no_transaction_is_split() {
    let kills = std::env::var("CRASH_KILLS").map_or(20, |kills| kills.parse().expect("a number"));
    let mut rng = fastrand::Rng::with_seed(7);
    let mut server = Server::with_args(&["--appendonly", "yes", "--appendfsync", "always"]);
    // Enough for a rewrite to take a while.
    server.client().check("DEBUG POPULATE 3000");
    let mut acknowledged = [0; WRITERS];
    for _ in 0..kills {
        thread::scope(|scope| {
            for (writer, acknowledged) in acknowledged.iter_mut().enumerate() {
                let mut client = server.client();
                *acknowledged = increment(&mut client, writer).unwrap();
                scope.spawn(move || {
                    while let Some(value) = increment(&mut client, writer) {
                        *acknowledged = value;
                    }
                });
            }
            let mut rewriter = server.client();
            scope.spawn(move || {
                while rewriter.try_call("BGREWRITEAOF").is_ok() {
                    thread::sleep(Duration::from_millis(5));
                }
            });
            thread::sleep(Duration::from_millis(rng.u64(..200)));
            server.kill();
        });
        server.restart();
        let mut client = server.client();
        for (writer, &acknowledged) in acknowledged.iter().enumerate() {
            let stored = stored(&mut client, writer);
            assert!(
                (acknowledged..=acknowledged + 1).contains(&stored),
                "{stored} after {acknowledged}"
            );
        }
        client.check(&format!("DBSIZE -> {}", 3000 + WRITERS * KEYS_PER_WRITER));
    }
}
