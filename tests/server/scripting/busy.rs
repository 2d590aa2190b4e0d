//! Scripts that overrun. Each server has one thread, which the script would otherwise monopolise.

use crate::support::{Client, Server, http_get};

const BUSY: &str = "GET other -> -BUSY Redis is busy running a script. You can only call ...";

fn server_with_threshold(threshold_ms: &str) -> Server {
    Server::with_args(&[
        "--threads",
        "1",
        "--metrics-port",
        "0",
        "--busy-reply-threshold",
        threshold_ms,
    ])
}

/// Starts a command that does not end, and returns its client and another, which has seen BUSY.
fn overrun(server: &Server, command: &[&str]) -> (Client, Client) {
    let (mut runner, mut other) = (server.client(), server.client());
    runner.send_args(command);
    other.eventually(BUSY);
    (runner, other)
}

#[test]
fn no_loop_survives_script_kill() {
    let server = server_with_threshold("10");
    server.client().check("SCRIPT KILL -> -NOTBUSY No scripts in execution right now.");
    for script in [
        "while true do end",
        "while true do pcall(function() while true do redis.call('PING') end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function fork(n) if n > 0 then for i = 1, 9 do coroutine.resume(coroutine.create(fork), n - 1) end end end fork(50)",
        "return pcall(function() while true do end end)",
    ] {
        let (mut runner, mut other) = overrun(&server, &["EVAL", script, "0"]);
        other.check("FUNCTION KILL -> -BUSY ... SCRIPT KILL ...\nSCRIPT KILL -> OK");
        runner.check("-> -ERR Script killed by user with SCRIPT KILL...\nPING -> PONG");
        other.check("GET other -> nil");
    }
}

#[test]
fn a_function_is_reported_and_killed_by_its_own_commands() {
    let server = server_with_threshold("10");
    server.client().check(r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('spin', function() while true do end end)""##);
    let (mut runner, mut other) = overrun(&server, &["FCALL", "SPIN", "0", "x"]);
    other.check(
        r#"
        FUNCTION STATS -> ["running_script", ["name", "spin", "command", ["FCALL", "SPIN", "0", "x"], "duration_ms", _], ...]
        SCRIPT KILL -> -BUSY ... FUNCTION KILL ...
        FUNCTION KILL -> OK
        "#,
    );
    runner.check("-> -ERR Script killed by user ...");
}

#[test]
fn a_script_that_has_written_yields_only_to_shutdown() {
    let mut server = server_with_threshold("10");
    let (_runner, mut other) =
        overrun(&server, &["EVAL", "redis.call('SET', 'k', 1) while true do end", "0"]);
    other.check("SCRIPT KILL -> -UNKILLABLE ...");
    for path in ["/metrics", "/healthz"] {
        assert_eq!(http_get(server.metrics_port(), path).0, 200, "{path}");
    }
    other.check("SHUTDOWN NOSAVE &");
    assert!(server.wait().success());
}

#[test]
fn shutdown_nosave_works_without_a_threshold() {
    let mut server = server_with_threshold("0");
    let (mut runner, mut other) = (server.client(), server.client());
    runner.check("EVAL 'redis.call(\"SET\", \"k\", 1) while true do end' 0 &");
    other.eventually("SCRIPT KILL -> -UNKILLABLE ...");
    other.check("SHUTDOWN NOSAVE &");
    assert!(server.wait().success());
}

#[test]
fn a_script_that_can_roll_back_is_killed_after_writing() {
    let server = server_with_threshold("10");
    server.client().check("SET k before");
    let script = "#!lua flags=rollback\nwhile true do redis.call('SET', 'k', 'after') end";
    let (mut runner, mut other) = overrun(&server, &["EVAL", script, "0"]);
    other.check("SCRIPT KILL -> OK");
    runner.check("-> -ERR Script killed by user ...\nGET k -> \"before\"");
}

#[test]
fn a_signal_does_not_abandon_a_log_that_a_script_keeps_incomplete() {
    let mut server = server_with_threshold("10");
    server.client().check("SET a 1\nCONFIG SET rdb-key-save-delay 10000000 appendonly yes");
    let (_runner, mut other) = overrun(&server, &["EVAL", "while true do end", "0"]);
    server.signal(crate::support::Signal::TERM);
    server.await_log("a script keeps the append-only file incomplete");
    other.check("SHUTDOWN NOSAVE &");
    assert!(server.wait().success());
}
