//! The `rollback` flag: a script that fails leaves nothing, and nothing of it was seen.

use std::collections::BTreeMap;

use crate::support::{Client, Reply, Server, check};

/// Runs each argument as a command, then fails or not as the key says.
const RUN_ALL: &str = "#!lua flags=rollback
    for _, line in ipairs(ARGV) do
        local words = {}
        for word in line:gmatch('%S+') do words[#words + 1] = word end
        redis.pcall(unpack(words))
    end
    if KEYS[1] == 'fail' then error('undo') end";

/// `K` stands for a key, and `N` for a number.
const WRITES: &str = "SET K N, SET K N EX 999N, APPEND K N, SETRANGE K N x, SETBIT K N 1, INCRBY K N, GETDEL K, MSET K N K N, \
    PFADD K N, DEL K K, UNLINK K, EXPIRE K 999N, EXPIRE K -1, PERSIST K, RENAME K K, COPY K K REPLACE, MOVE K 1, SELECT 1, \
    SELECT 0, RPUSH K N N N, LPOP K, LSET K 0 N, LMOVE K K LEFT RIGHT, SORT K STORE K, SADD K N N, SPOP K, SMOVE K K N, \
    SUNIONSTORE K K K, HSET K N N N N, HDEL K N, HINCRBY K N N, HEXPIRE K 999N FIELDS 1 N, ZADD K N N N N, ZPOPMIN K, \
    ZUNIONSTORE K 2 K K, XADD K * f N, XADD K MAXLEN 2 * f N, XGROUP CREATE K g 0 MKSTREAM, XGROUP DESTROY K g, \
    XREADGROUP GROUP g cN COUNT 1 STREAMS K >, XAUTOCLAIM K g cN 0 0, XGROUP SETID K g 0";
const RARE_WRITES: [&str; 3] = ["FLUSHDB", "FLUSHALL ASYNC", "SWAPDB 0 1"];

fn run_all(client: &mut Client, ending: &str, commands: &[impl AsRef<str>]) -> Reply {
    let head = ["EVAL", RUN_ALL, "1", ending].into_iter();
    client.call_args(&head.chain(commands.iter().map(AsRef::as_ref)).collect::<Vec<_>>())
}

fn random_writes(rng: &mut fastrand::Rng) -> Vec<String> {
    let templates: Vec<_> = WRITES.split(", ").collect();
    let mut write = |_| {
        let template = if rng.u8(..60) == 0 {
            RARE_WRITES[rng.usize(..3)]
        } else {
            templates[rng.usize(..templates.len())]
        };
        let mut fill = |word: &str| match word {
            "K" => format!("key{}", rng.u8(..14)),
            "N" | "999N" | "cN" => word.replace('N', &rng.u8(..6).to_string()),
            _ => word.to_owned(),
        };
        template.split(' ').map(&mut fill).collect::<Vec<_>>().join(" ")
    };
    (0..30).map(&mut write).collect()
}

/// Each key's value and every deadline in it, by database and name.
fn contents(client: &mut Client) -> BTreeMap<(u8, String), String> {
    let mut contents = BTreeMap::new();
    for db in [1, 0] {
        client.check(&format!("SELECT {db}"));
        for key in client.call("KEYS *").texts() {
            let readers: &[&str] = match client.call(&format!("TYPE {key}")).text().as_str() {
                "string" => &["GET K"],
                "list" => &["LRANGE K 0 -1"],
                "set" => &["SORT K ALPHA"],
                "hash" => &["HMGET K 0 1 2 3 4 5", "HPEXPIRETIME K FIELDS 6 0 1 2 3 4 5"],
                "zset" => &["ZRANGE K 0 -1 WITHSCORES"],
                _ => &["XINFO STREAM K FULL COUNT 0"],
            };
            let replies = client.pipeline(
                readers
                    .iter()
                    .chain(&["PEXPIRETIME K"])
                    .map(|line| line.replace(" K", &format!(" {key}"))),
            );
            assert!(!replies.iter().any(Reply::is_error));
            contents.insert((db, key), replies.iter().map(Reply::to_string).collect());
        }
    }
    contents
}

#[test]
fn random_writes_are_all_undone() {
    let server = Server::with_args(&["--shards", "4"]);
    let mut client = server.client();
    let mut rng = fastrand::Rng::with_seed(11);
    let (mut before, mut changed_rounds) = (BTreeMap::new(), 0);
    for _ in 0..150 {
        let writes = random_writes(&mut rng);
        run_all(&mut client, "fail", &writes).check("-ERR user_script:...: undo ...");
        assert_eq!(contents(&mut client), before, "{writes:?}");

        run_all(&mut client, "succeed", &writes).check("nil");
        let after = contents(&mut client);
        changed_rounds += usize::from(after != before);
        before = after;
    }
    assert!(changed_rounds > 140, "the writes do change things when they are kept");
}

#[test]
fn nobody_hears_of_what_was_undone() {
    let server = Server::with_args(&["--notify-keyspace-events", "KA"]);
    let [mut runner, mut listener, mut watcher, mut waiter] = [(); 4].map(|()| server.client());
    let mut tracker = server.client_resp3();
    listener.check("PSUBSCRIBE *");
    watcher.check("WATCH list");
    tracker.check("CLIENT TRACKING ON\nLLEN list -> 0");
    waiter.check("BLPOP list 0 &");
    runner.await_info("blocked_clients", 1);

    run_all(&mut runner, "fail", &["RPUSH list undone", "PUBLISH news undone"]).check("-ERR ...");
    watcher.check("MULTI\nEXEC -> []");
    tracker.check("PING -> PONG");
    run_all(&mut runner, "succeed", &["PUBLISH news kept", "RPUSH list kept"]).check("nil");
    listener.check(r#"-> ["pmessage", "*", "news", "kept"]"#);
    waiter.check(r#"-> ["list", "kept"]"#);
}

#[test]
fn any_error_reply_rolls_back_the_script_and_no_more() {
    check(
        r##"
        EVAL "#!lua flags=rollback\nredis.call('SET', 'k', 'x') return redis.error_reply('NO way')" 0 -> -NO way
        EXISTS k -> 0
        FUNCTION LOAD "#!lua name=l\nredis.register_function{function_name='f', flags={'rollback'}, callback=function() redis.call('INCR', 'k') redis.call('LPOP', 'k') end}"
        MULTI
        INCR k
        FCALL f 0
        INCR k
        EXEC -> [1, -"WRONGTYPE...", 2]
        EVAL "#!lua\nredis.call('INCR', 'k') error('kept')" 0 -> -ERR ...
        GET k -> "3"
        "##,
    );
}

#[test]
fn what_cannot_be_undone_is_refused() {
    let server = Server::start();
    let migrate = format!("'MIGRATE', '127.0.0.1', {}, 'k', 1, 100", server.port());
    let script = format!("#!lua flags=rollback\nredis.call({migrate})");
    server
        .client()
        .call_args(&["EVAL", &script, "0"])
        .check("-ERR MIGRATE cannot be rolled back...");
}
