//! Many clients at once, on keys that lie on different shards.

mod checker;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use self::checker::{Action, LISTS, NUMBERS, Operation, is_strictly_serializable};
use crate::support::{Client, Reply, Server};

const TRANSFER: &str =
    "redis.call('DECRBY', ARGV[1], ARGV[3]) return redis.call('INCRBY', ARGV[2], ARGV[3])";
const PARALLEL: &[&str] = &["--threads", "4", "--shards", "16"];
const DAWDLE: &str = "for i = 1, 5000 do end";

/// A way to get it wrong, which the clients act out so that the checker can be seen to catch it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    None,
    /// A transfer gives up its first shard before it takes its second.
    BrokenLock,
    /// A script that starts again gives up its shard before it has undone its write.
    BrokenRestart,
}

fn start() -> Server {
    Server::with_args(PARALLEL)
}

fn number(reply: &Reply) -> i64 {
    match reply {
        Reply::Nil => 0,
        Reply::Integer(value) => *value,
        text => text.text().parse().unwrap(),
    }
}

/// Runs commands in MULTI, and returns EXEC's reply.
fn transact(client: &mut Client, commands: &[String]) -> Reply {
    let lines =
        ["MULTI".to_owned()].into_iter().chain(commands.iter().cloned()).chain(["EXEC".to_owned()]);
    client.pipeline(lines).pop().unwrap()
}

#[test]
fn transfers_never_change_the_total() {
    const ACCOUNTS: usize = 12;
    const ROUNDS: usize = 1_000;
    let server = start();
    let read_all =
        (0..ACCOUNTS).fold("MGET".to_owned(), |line, account| format!("{line} account:{account}"));
    let work = |worker: usize| {
        let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(worker as u64));
        for _ in 0..ROUNDS {
            let from = rng.usize(..ACCOUNTS);
            let [from, to] = [from, (from + rng.usize(1..ACCOUNTS)) % ACCOUNTS]
                .map(|account| format!("account:{account}"));
            let amount = rng.i64(1..100);
            match worker % 4 {
                0 => transact(
                    &mut client,
                    &[format!("DECRBY {from} {amount}"), format!("INCRBY {to} {amount}")],
                )
                .check("[_, _]"),
                1 => client.check(&format!("EVAL \"{TRANSFER}\" 0 {from} {to} {amount}")),
                2 => {
                    client.check(&format!("WATCH {from} {to}"));
                    let [has, gets] =
                        [&from, &to].map(|account| number(&client.call(&format!("GET {account}"))));
                    transact(
                        &mut client,
                        &[
                            format!("SET {from} {}", has - amount),
                            format!("SET {to} {}", gets + amount),
                        ],
                    )
                    .check("[OK, OK] | nil");
                }
                _ => assert_eq!(client.call(&read_all).items().iter().map(number).sum::<i64>(), 0),
            }
        }
    };
    thread::scope(|scope| (0..12).for_each(|worker| drop(scope.spawn(move || work(worker)))));
    let balances = server.client().call(&read_all);
    assert_eq!(balances.items().iter().map(number).sum::<i64>(), 0);
    assert!(balances.items().iter().any(|balance| number(balance) != 0));
}

/// Does something at random, and says what it did and saw, unless that had no effect or meaning.
fn act(client: &mut Client, rng: &mut fastrand::Rng, fault: Fault) -> Option<Action> {
    let (from, to, value) = (rng.usize(..NUMBERS), rng.usize(..NUMBERS), rng.i64(1..1_000_000));
    let (source, destination) = (rng.usize(..LISTS), rng.usize(..LISTS));
    let transfer = [format!("DECRBY n{from} {value}"), format!("INCRBY n{to} {value}")];
    let mut call = |line: String| client.call(&line);
    Some(match rng.u32(..14) {
        0 => Action::Read { key: from, saw: number(&call(format!("GET n{from}"))) },
        1 => call(format!("MSET n{from} {value} n{to} {value}"))
            .matches("OK")
            .then_some(Action::Write { keys: [from, to], value })?,
        2 | 3 => Action::ReadAll {
            saw: call("MGET n0 n1 n2 n3".into()).items().iter().map(number).collect(),
        },
        4 if fault == Fault::BrokenLock => {
            Action::Transfer { from, to, value, saw: transfer.map(|line| number(&call(line)))[1] }
        }
        4 => Action::Transfer {
            from,
            to,
            value,
            saw: number(&transact(client, &transfer).items()[1]),
        },
        5 => Action::Transfer {
            from,
            to,
            value,
            saw: number(&call(format!("EVAL \"{TRANSFER}\" 0 n{from} n{to} {value}"))),
        },
        6 => {
            call(format!("WATCH n{from}"));
            let saw = number(&call(format!("GET n{from}")));
            transact(client, &[format!("SET n{to} {value}")])
                .matches("[OK]")
                .then_some(Action::WriteIf { key: from, saw, to, value })?
        }
        7 => Action::Push {
            list: source,
            value,
            saw_len: number(&call(format!("RPUSH l{source} {value}"))),
        },
        8 => {
            let moved = call(format!("BLMOVE l{source} l{destination} LEFT RIGHT 0.002"));
            moved.matches("like\"...\"").then(|| Action::Move {
                source,
                destination: Some(destination),
                saw: number(&moved),
            })?
        }
        // Each script is a new one, which is not known to cross shards, and dawdles before it does.
        9..=11 => {
            if fault == Fault::BrokenRestart {
                call(format!("DECRBY n{from} {value}"));
                call(format!("INCRBY n{from} {value}"));
            }
            let script = format!(
                "EVAL \"redis.call('DECRBY', KEYS[1], {value}) {DAWDLE} return redis.call('INCRBY', 'n{to}', {value})\" 1 n{from}"
            );
            let saw = if rng.bool() {
                number(&call(script))
            } else {
                number(&transact(client, &[script]).items()[0])
            };
            Action::Transfer { from, to, value, saw }
        }
        12 => {
            let script = format!(
                "local left = redis.call('DECRBY', 'n{from}', {value}) {DAWDLE} return {{left, redis.call('RPUSH', 'l{source}', {value})}}"
            );
            let saw = call(format!("EVAL \"{script}\" 0"));
            Action::Withdraw {
                from,
                list: source,
                value,
                saw: [0, 1].map(|at| number(&saw.items()[at])),
            }
        }
        _ => {
            let popped = call("BLPOP l0 l1 0.002".into());
            let [list, element] = popped.matches("[_, _]").then(|| popped.items())? else {
                return None;
            };
            Action::Move {
                source: list.text()[1..].parse().unwrap(),
                destination: None,
                saw: number(element),
            }
        }
    })
}

fn record_history(server: &Server, seed: u64, fault: Fault) -> Vec<Vec<Operation>> {
    server.client().check("FLUSHALL");
    let clock = AtomicU64::new(0);
    let record = |index: u64| {
        let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(seed * 100 + index));
        let once = |_| {
            let began = clock.fetch_add(1, SeqCst);
            let action = act(&mut client, &mut rng, fault)?;
            Some(Operation { began, action, ended: clock.fetch_add(1, SeqCst) })
        };
        (0..100).filter_map(once).collect()
    };
    thread::scope(|scope| {
        let clients: Vec<_> = (0..6).map(|index| scope.spawn(move || record(index))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}

#[test]
fn histories_are_strictly_serializable_and_reach_the_replica_and_the_log_in_that_order() {
    let mut server = Server::with_args(
        &[PARALLEL, &["--appendonly", "yes", "--repl-diskless-sync-delay", "0"]].concat(),
    );
    let replica = Server::with_args(&["--replicaof", &format!("127.0.0.1 {}", server.port())]);
    replica.client().await_info("master_link_status", "up");
    let contents = |server: &Server| {
        server.client().pipeline(["MGET n0 n1 n2 n3", "LRANGE l0 0 -1", "LRANGE l1 0 -1"])
    };
    for seed in 0.. {
        let history = record_history(&server, seed, Fault::None);
        assert!(is_strictly_serializable(&history), "seed {seed}: {history:#?}");
        server.client().check("INCR rounds\nWAIT 1 0 -> 1");
        assert_eq!(contents(&replica), contents(&server), "seed {seed}");
        if seed >= 5 && server.client().info_number("script_restarts") >= 25 {
            break;
        }
        assert!(seed < 200, "scripts hardly ever met");
    }
    server.client().check("INCR rounds\nWAITAOF 1 0 0 -> [1, _]");
    server.restart();
    assert_eq!(contents(&server), contents(&replica));
}

#[test]
fn the_checker_catches_a_broken_lock_and_a_broken_restart() {
    let server = start();
    for fault in [Fault::BrokenLock, Fault::BrokenRestart] {
        assert!(
            (0..100).any(|seed| !is_strictly_serializable(&record_history(&server, seed, fault)))
        );
    }
}
