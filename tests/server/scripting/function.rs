//! FUNCTION and FCALL.

use crate::support::{Client, Reply, Server, check, check_resp3};

fn load(client: &mut Client, name: &str, body: &str) -> Reply {
    client.call_args(&["FUNCTION", "LOAD", "REPLACE", &format!("#!lua name={name}\n{body}")])
}

fn returning(name: &str, value: u32) -> String {
    format!("redis.register_function('{name}', function() return {value} end) ")
}

#[test]
fn a_library_is_loaded_called_and_deleted() {
    check(
        r##"
        FUNCTION LOAD "#!lua name=l\nlocal n = 0 redis.register_function('f', function(k, a) n = n + 1 return {k, a, n} end)" -> "l"
        FCALL f 1 k a -> [["k"], ["a"], 1]
        FCALL F 0 -> [[], [], 2]
        FCALL f x -> -ERR Bad number of keys provided
        FCALL_RO f 0 -> -ERR Can not execute a script with write flag using *_ro command.
        FUNCTION LOAD "#!lua name=l\n" -> -ERR Library 'l' already exists
        FLUSHALL
        SCRIPT FLUSH
        FUNCTION STATS -> ["running_script", nil, "engines", ["LUA", ["libraries_count", 1, "functions_count", 1]]]
        FUNCTION DELETE L -> -ERR Library not found
        FUNCTION DELETE l -> OK
        FCALL f 0 -> -ERR Function not found
        "##,
    );
}

#[test]
fn libraries_are_listed_and_flushed() {
    check_resp3(
        r##"
        FUNCTION LOAD "#!lua name=l\nredis.register_function{function_name='f', callback=function() return 1 end, description='d', flags={'no-writes'}}"
        FCALL_RO f 0 -> 1
        FUNCTION LIST -> [{"library_name": "l", "engine": "LUA", "functions": [{"name": "f", "description": "d", "flags": set[+"no-writes"]}]}]
        FUNCTION LIST WITHCODE LIBRARYNAME L* -> [{"library_code": like"#!lua name=l...", ...}]
        FUNCTION LIST LIBRARYNAME x -> []
        FUNCTION LIST WITHCODE WITHCODE -> -ERR Unknown argument WITHCODE
        FUNCTION FLUSH later -> -ERR FUNCTION FLUSH only supports SYNC|ASYNC option
        FUNCTION FLUSH -> OK
        FUNCTION LIST -> []
        "##,
    );
}

#[test]
fn a_bad_header_is_refused() {
    check(
        r##"
        FUNCTION LOAD "return 1" -> -ERR Missing library metadata
        FUNCTION LOAD "#!lua name=l" -> -ERR Invalid library metadata
        FUNCTION LOAD "#!lua\n" -> -ERR Library name was not given
        FUNCTION LOAD "#!lua name=a-b\n" -> -ERR Library names can only contain ...
        FUNCTION LOAD "#!lua name=l x=y\n" -> -ERR Invalid metadata value given: x=y
        FUNCTION LOAD "#!js name=l\n" -> -ERR Engine 'js' not found
        FUNCTION LOAD NOW "#!lua name=l\n" -> -ERR Unknown option given: NOW
        "##,
    );
}

#[test]
fn a_failed_load_changes_nothing() {
    let server = Server::start();
    let mut client = server.client();
    load(&mut client, "other", &returning("taken", 0)).check(r#""other""#);
    load(&mut client, "l", &returning("f", 1)).check(r#""l""#);
    for (rest, problem) in [
        ("(", "Error compiling function: user_function:2: ..."),
        (
            "redis.call('PING')",
            "Error registering functions: ERR user_function:2: ... nonexistent global variable 'call'",
        ),
        ("local m = math", "... nonexistent global variable 'math'"),
        ("x = 1", "... Attempt to modify a readonly table"),
        ("while true do end", "Error registering functions: ERR FUNCTION LOAD timeout"),
        (
            "redis.register_function('g', 1)",
            "... second argument to redis.register_function must be a function",
        ),
        (
            "redis.register_function{function_name='g', callback=function() end, flags={'x'}}",
            "... unknown flag given",
        ),
        (&returning("f", 3), "... Function already exists in the library"),
        (&returning("TAKEN", 3), "Function TAKEN already exists"),
    ] {
        load(&mut client, "l", &(returning("f", 2) + rest)).check(&format!("-ERR {problem}"));
        client.check("FCALL f 0 -> 1");
    }
    load(&mut client, "l", "").check("-ERR No functions registered");
    load(&mut client, "l", &returning("g", 2)).check(r#""l""#);
    client.check("FCALL g 0 -> 2\nFCALL f 0 -> -ERR Function not found");
}

#[test]
fn a_function_sees_the_full_sandbox_but_cannot_register() {
    let server = Server::start();
    let mut client = server.client();
    let body = "local early = redis
        redis.register_function('ping', function() return {redis.call('PING'), math.floor(1.5)} end)
        redis.register_function('late', function() early.register_function('x', function() end) end)";
    load(&mut client, "l", body).check(r#""l""#);
    client.check(
        "
        FCALL ping 0 -> [PONG, 1]
        FCALL late 0 -> -ERR redis.register_function can only be called on FUNCTION LOAD command script: late, on @user_function:4.
        ",
    );
}

#[test]
fn replaced_code_is_freed() {
    let server = Server::with_args(&["--script-max-memory", "2mb"]);
    let mut client = server.client();
    for round in 0..50 {
        let body = format!(
            "local s = ('{round}'):rep(1e5) redis.register_function('f', function() return #s end)"
        );
        load(&mut client, "l", &body).check(r#""l""#);
        load(&mut client, "clashing", &body).check("-ERR Function f already exists");
    }
}

#[test]
fn a_deleted_library_gives_its_memory_back() {
    let server = Server::start();
    let mut client = server.client();
    let body = "local s redis.register_function('f', function() s = ('x'):rep(1e7) end)";
    load(&mut client, "l", body).check(r#""l""#);
    client.check("FCALL f 0\nFUNCTION DELETE l -> OK");
    assert!(client.info_number("used_memory_vm_functions") < 1 << 20);
}

#[test]
fn a_dump_is_restored_whole_or_not_at_all() {
    let server = Server::start();
    let mut client = server.client();
    load(&mut client, "a", &returning("f", 1));
    load(&mut client, "b", &returning("g", 1));
    let dump = client.call("FUNCTION DUMP");
    let restore = |client: &mut Client, policy: &str| {
        client.call_args(&[b"FUNCTION", b"RESTORE".as_slice(), dump.bytes(), policy.as_bytes()])
    };
    client.check("FUNCTION DELETE a");
    client.check("FUNCTION RESTORE junk -> -ERR DUMP payload version or checksum are wrong");
    load(&mut client, "b", &returning("g", 2));
    load(&mut client, "c", &returning("h", 2));

    restore(&mut client, "SOON").check("-ERR Wrong restore policy given...");
    restore(&mut client, "APPEND").check("-ERR Library b already exists");
    client.check("FCALL f 0 -> -ERR Function not found\nFCALL g 0 -> 2");
    restore(&mut client, "REPLACE").check("OK");
    client.check("FCALL f 0 -> 1\nFCALL g 0 -> 1\nFCALL h 0 -> 2");
    restore(&mut client, "FLUSH").check("OK");
    client.check("FCALL g 0 -> 1\nFCALL h 0 -> -ERR Function not found");
}
