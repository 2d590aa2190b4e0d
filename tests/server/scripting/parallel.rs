//! Scripts side by side. With four shards, the keys `b`, `c`, `d` and `a` are on one each, in that order.

use std::thread;

use crate::support::{Client, Server, check, eventually};

const SPIN: &str = "while true do end";

fn server(threads: &str) -> Server {
    Server::with_args(&["--threads", threads, "--shards", "4", "--busy-reply-threshold", "0"])
}

/// Keeps the shard of `key` until FUNCTION KILL, and returns once it has it.
fn hold(server: &Server, key: &str) -> Client {
    let (mut holder, mut other) = (server.client(), server.client());
    let library =
        format!("#!lua name=hold\nredis.register_function('hold', function() {SPIN} end)");
    holder.call_args(&["FUNCTION", "LOAD", "REPLACE", &library]).check("\"hold\"");
    holder.send(&format!("FCALL hold 1 {key}"));
    other.eventually(r#"FUNCTION STATS -> ["running_script", ["name", "hold", ...], ...]"#);
    holder
}

fn release(server: &Server, mut holder: Client) {
    server.client().check("FUNCTION KILL -> OK");
    holder.check("-> -ERR Script killed ...");
}

#[test]
fn a_long_script_holds_up_only_the_clients_of_its_shards() {
    for threads in ["1", "4"] {
        let server = server(threads);
        let holder = hold(&server, "a");
        let (mut same_shard, mut everything) = (server.client(), server.client());
        same_shard.check("INCR a &");
        everything.check("KEYS nothing &");
        for _ in 0..20 {
            server.client().check(
                r#"
                MSET b 1 c 1 d 1 -> OK
                EVAL "redis.call('INCR', KEYS[1]) return redis.call('INCR', 'd')" 1 b -> 2
                EVAL "return redis.call('PUBLISH', 'news', redis.call('GET', 'c'))" 0 -> 0
                SCRIPT EXISTS 00 -> [0]
                MULTI
                EVAL "return redis.call('INCR', 'c')" 0
                EXEC -> [2]
                "#,
            );
        }
        release(&server, holder);
        same_shard.check("-> 1");
        everything.check("-> []");
    }
}

#[test]
fn a_push_to_one_of_several_awaited_lists_needs_only_their_shards() {
    let server = server("2");
    let (mut worker, mut mover, mut client) = (server.client(), server.client(), server.client());
    worker.check("BRPOP b c 0 &");
    mover.check("BLMOVE d c LEFT LEFT 0 &");
    client.await_info("blocked_clients", 2);
    let holder = hold(&server, "a");
    client.check("LPUSH d job -> 1\nEXISTS c d -> 0");
    mover.check("-> \"job\"");
    worker.check("-> [\"c\", \"job\"]");
    for push in [
        "MULTI\nLPUSH c job\nEXEC -> [1]",
        "EVAL \"return redis.call('LPUSH', 'c', 'job')\" 0 -> 1",
    ] {
        worker.check("BRPOP b c 0 &");
        client.await_info("blocked_clients", 1);
        client.check(push);
        worker.check("-> [\"c\", \"job\"]");
    }
    release(&server, holder);
}

#[test]
fn nobody_can_tell_that_a_script_started_again() {
    let script = "redis.call('INCR', KEYS[1]) redis.call('PUBLISH', 'news', 'once') \
        redis.log(redis.LOG_WARNING, 'logged once') redis.pcall('LPUSH', KEYS[1], 'x') redis.call('GET', '{b}missing') \
        local caught = 0 \
        while not pcall(redis.call, 'INCR', 'a') do caught = caught + 1 end \
        return caught";
    for is_queued in [false, true] {
        let server = server("2");
        let [mut client, mut listener, mut monitor, mut admin] = [(); 4].map(|()| server.client());
        admin.check("CONFIG SET notify-keyspace-events E$");
        listener.check("SUBSCRIBE news __keyevent@0__:incrby end\n-> _\n-> _");
        let holder = hold(&server, "a");
        monitor.check("MONITOR COMMAND incr COMMAND eval COMMAND echo");
        if is_queued {
            client.check("WATCH d\nMULTI\nINCR c");
            client.call_args(&["EVAL", script, "1", "b"]).check("QUEUED");
            client.send("EXEC");
        } else {
            client.send_args(&["EVAL", script, "1", "b"]);
        }
        admin.await_info("script_restarts", 1);
        admin.check("MGET b c -> [nil, nil]");
        release(&server, holder);
        client.receive().check(if is_queued { "[1, 0]" } else { "0" });

        admin.check("MGET a b -> [\"1\", \"1\"]\nPUBLISH end x\nECHO end");
        if is_queued {
            listener.check("-> [_, _, \"c\"]");
            monitor.receive().text().ends_with("\"INCR\" \"c\"").then_some(()).unwrap();
        }
        listener
            .check("-> [_, _, \"b\"]\n-> [_, \"news\", _]\n-> [_, _, \"a\"]\n-> [_, \"end\", _]");
        for line in ["\"EVAL\"", "lua] \"INCR\" \"b\"", "lua] \"INCR\" \"a\"", "\"ECHO\""] {
            let shown = monitor.receive().text();
            assert!(shown.contains(line), "{shown} is not {line}");
        }
        assert_eq!(server.log().matches("logged once").count(), 1);
        let increments = format!("calls={},", 2 + u8::from(is_queued));
        for (field, start) in [
            ("cmdstat_incr", &*increments),
            ("cmdstat_eval", "calls=1,"),
            ("errorstat_WRONGTYPE", "count=1"),
        ] {
            assert!(admin.info(field).starts_with(start), "{field}");
        }
        // The other two misses are the first MGET's, and the other error is the kill's.
        assert_eq!(admin.info_number("keyspace_misses"), 3);
        assert_eq!(admin.info_number("total_error_replies"), 2);
    }
}

#[test]
fn a_refusal_is_logged_once_by_a_script_that_starts_again() {
    check(
        r#"
        ACL SETUSER limited on nopass +@all ~b
        AUTH limited any
        EVAL "redis.call('INCR', 'b') redis.pcall('INCR', 'a') return redis.call('INCR', 'b')" 0 -> 2
        ACL LOG -> [["count", 1, "reason", "key", ...]]
        "#,
    );
}

#[test]
fn each_of_several_long_scripts_is_killed_in_turn() {
    let server = Server::with_args(&["--threads", "2", "--busy-reply-threshold", "0"]);
    let first = hold(&server, "a");
    let (mut second, mut admin) = (server.client(), server.client());
    second.send_args(&["EVAL", SPIN, "1", "b"]);
    admin.eventually("SCRIPT KILL -> OK");
    second.check("-> -ERR Script killed ...");
    admin.check("SCRIPT KILL -> -BUSY ... FUNCTION KILL ...");
    release(&server, first);
    admin.check("FUNCTION KILL -> -NOTBUSY ...");
}

/// Has eight clients send `line` this many times each, and returns all the integers that they get.
fn from_many_clients(server: &Server, line: &str, times: usize) -> Vec<i64> {
    let call = || {
        server
            .client()
            .pipeline(vec![line; times])
            .iter()
            .map(|reply| reply.integer())
            .collect::<Vec<_>>()
    };
    let mut replies: Vec<_> = thread::scope(|scope| {
        let clients: Vec<_> = (0..8).map(|_| scope.spawn(call)).collect();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    replies.sort_unstable();
    replies
}

#[test]
fn a_library_has_one_set_of_variables_for_all_clients() {
    let server = server("4");
    let mut client = server.client();
    for (state, step) in [
        ("local n = 0", "n = n + 1 return n"),
        ("local t = {calls = {n = 0}}", "t.calls.n = t.calls.n + 1 return t.calls.n"),
        ("local t = {}", "table.insert(t, 1) return #t"),
    ] {
        let library = format!(
            "#!lua name=l\n{state} redis.log(redis.LOG_WARNING, 'loading l')
             redis.register_function('idle', function() return 0 end)
             redis.register_function('next', function() redis.call('INCR', 'calls') {step} end)"
        );
        client.call_args(&["FUNCTION", "LOAD", "REPLACE", &library]).check("\"l\"");
        assert_eq!(from_many_clients(&server, "FCALL idle 0", 20), [0; 160]);
        assert_eq!(from_many_clients(&server, "FCALL next 0", 50), Vec::from_iter(1..=400));
        client.check("GETDEL calls -> \"400\"");
    }
    assert_eq!(server.log().matches("loading l").count(), 3);
}

#[test]
fn a_library_that_only_reads_its_variables_runs_beside_others() {
    let server = server("2");
    let mut client = server.client();
    client.check(
        r##"FUNCTION LOAD "#!lua name=l\nlocal M = {prices = {tea = 3}} function M.price(item) return M.prices[item] end redis.register_function('buy', function(keys, args) return redis.call('INCRBY', keys[1], M.price(args[1])) end)""##,
    );
    let holder = hold(&server, "a");
    client.check("FCALL buy 1 b tea -> 3\nFCALL buy 1 b tea -> 6");
    release(&server, holder);
}

#[test]
fn time_never_runs_backwards_from_one_script_to_the_next() {
    let script = "EVAL \"local t = redis.call('TIME') local now = t[1] * 1e6 + t[2] for i = 1, 500 do end \
        local last = tonumber(redis.call('GETSET', 'last', now)) or 0 return last > now and 1 or 0\" 0";
    assert_eq!(from_many_clients(&server("4"), script, 300).iter().sum::<i64>(), 0);
}

#[test]
fn the_cache_is_one_for_every_worker() {
    let server = server("4");
    let mut client = server.client();
    let digest = client.call("SCRIPT LOAD 'return 7'").text();
    assert_eq!(from_many_clients(&server, &format!("EVALSHA {digest} 0"), 50), [7; 400]);
    client.check(&format!("SCRIPT SHOW {digest} -> \"return 7\"\nSCRIPT FLUSH"));
    for _ in 0..8 {
        server.client().check(&format!("EVALSHA {digest} 0 -> -NOSCRIPT ..."));
    }
    client.check(&format!("SCRIPT SHOW {digest} -> -NOSCRIPT No matching script."));
}

#[test]
fn key_locking_is_accepted_and_confines_nothing() {
    check(r##"EVAL "#!lua flags=allow-key-locking\nreturn redis.call('INCR', 'a')" 1 b -> 1"##);
}

#[test]
fn no_key_is_evicted_for_what_a_running_script_holds() {
    let server = server("2");
    let (mut runner, mut client) = (server.client(), server.client());
    client.check(
        "DEBUG POPULATE 1000 key 1000\nCONFIG SET maxmemory 20mb maxmemory-policy allkeys-lru",
    );
    let script = format!(
        "#!lua flags=rollback\nfor i = 1, 300 do redis.call('SET', '{{a}}' .. i, string.rep('x', 1e5)) end {SPIN}"
    );
    runner.send_args(&["EVAL", &script, "0"]);
    eventually("the script is over the limit", || client.info_number("used_memory") > 30_000_000);
    client.check("SET b 1 -> OK\nDBSIZE -> 1001\nSCRIPT KILL -> OK");
    runner.check("-> -ERR Script killed ...");
}

#[test]
fn no_library_changes_within_a_transaction_of_keyless_calls() {
    let server = server("2");
    let (mut client, mut loader, mut admin) = (server.client(), server.client(), server.client());
    let version = |number| {
        let code = format!("redis.register_function('version', function() return {number} end)");
        ["FUNCTION", "LOAD", "REPLACE", &format!("#!lua name=v\n{code}")].map(String::from)
    };
    loader.call_args(&version(1)).check("\"v\"");
    client.check(&format!("MULTI\nFCALL version 0\nEVAL '{SPIN}' 0\nFCALL version 0\nEXEC &"));
    admin.eventually("FUNCTION KILL -> -BUSY ...");
    loader.send_args(&version(2));
    admin.check("PING\nSCRIPT KILL -> OK");
    client.check("-> [1, _, 1]");
}
