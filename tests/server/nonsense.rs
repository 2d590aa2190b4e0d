//! Every command in the table, with boundary and nonsense arguments.

use crate::support::{Client, Reply, Server};

const ROUNDS_PER_COMMAND: usize = 150;

/// Used as meant, these stop the server, stall it, or make it connect to another.
const LEFT_OUT: &[&str] = &[
    "shutdown",
    "debug|sleep",
    "debug|populate",
    "client|pause",
    "replicaof",
    "slaveof",
    "migrate",
    "config|set",
    "acl|setuser",
    "acl|deluser",
];

const KEYS: &str = "string number bits hll list set ints hash zset geo stream missing";
const WORDS: &str = "0 0 0 1 1 1 2 2 3 -1 -2 64 100 2147483647 2147483648 -2147483649 4294967296 4611686018427387904 \
    9223372036854775807 -9223372036854775807 -9223372036854775808 18446744073709551615 1e308 -1e308 1e-320 0.5 inf -inf nan \
    - + ( [ (1 [a * $ > ~ = 0-0 1-1 1-* 18446744073709551615-18446744073709551615 #1 u8 i64 u63 a b group consumer km \u{0}";

fn populate(client: &mut Client) {
    client.check(
        "FLUSHALL
         MSET string text number 10
         SETBIT bits 100 1
         PFADD hll a b
         RPUSH list a b 1
         SADD set a b
         SADD ints 1 2 3
         HSET hash a 1 b text
         ZADD zset 1 a 2 b inf c
         GEOADD geo 13 38 a 15 37 b
         XADD stream 1-1 a b
         XGROUP CREATE stream group 0
         XREADGROUP GROUP group consumer STREAMS stream >",
    );
}

/// The keywords that `COMMAND DOCS` gives for a command.
fn keywords(docs: &Reply, found: &mut Vec<String>) {
    let Reply::Array(items) = docs else { return };
    found.extend(
        items.windows(2).filter(|pair| pair[0].matches("\"token\"")).map(|pair| pair[1].text()),
    );
    items.iter().for_each(|item| keywords(item, found));
}

#[test]
fn no_arguments_crash_or_hang_the_server() {
    let server = Server::with_args(&[
        "--proto-max-bulk-len",
        "1mb",
        "--client-output-buffer-limit",
        "normal 4mb 0 0",
    ]);
    let (mut admin, mut rng) = (server.client(), fastrand::Rng::with_seed(11));
    let names = admin.call("COMMAND LIST").texts();
    let (keys, words): (Vec<_>, Vec<_>) =
        (KEYS.split(' ').collect(), WORDS.split(' ').chain([""]).collect());
    for name in names.iter().filter(|name| !LEFT_OUT.contains(&name.as_str())) {
        populate(&mut admin);
        let arity = admin.call_args(&["COMMAND", "INFO", name]).items()[0].items()[1].integer();
        let mut own = vec!["x".to_owned()];
        keywords(&admin.call_args(&["COMMAND", "DOCS", name]), &mut own);
        let mut client = server.client();
        for _ in 0..ROUNDS_PER_COMMAND {
            let mut args: Vec<&str> = name.split('|').collect();
            let (first, len) = (
                args.len(),
                arity.unsigned_abs() as usize + if arity < 0 { rng.usize(..7) } else { 0 },
            );
            while args.len() < len {
                args.push(match rng.u32(..10) {
                    roll if roll < 2 || (args.len() == first && roll < 8) => {
                        keys[rng.usize(..keys.len())]
                    }
                    2..5 => &own[rng.usize(..own.len())],
                    _ => words[rng.usize(..words.len())],
                });
            }
            if !survives(&mut client, &args) {
                client = server.client();
                assert!(
                    client.try_call("PING").is_ok() && !server.log().contains("panicked"),
                    "{args:?}\n{}",
                    server.log()
                );
            }
        }
    }
    admin.check("PING -> PONG");
}

/// Runs a command where it cannot block. Returns whether the connection is fit for another.
fn survives(client: &mut Client, args: &[&str]) -> bool {
    client.send("MULTI");
    client.send_args(args);
    client.send_raw(b"EXEC\r\nRESET\r\nECHO done\r\n");
    loop {
        match client.try_receive() {
            Ok(reply) if reply.matches("\"done\"") => return true,
            Ok(_) => {}
            Err(error)
                if matches!(
                    error.kind(),
                    std::io::ErrorKind::WouldBlock | std::io::ErrorKind::TimedOut
                ) =>
            {
                panic!("{args:?} hangs")
            }
            Err(_) => return false,
        }
    }
}
