//! What stock Lua gets wrong, or what Rust code could wrongly assume of it.

use super::{check_on, check_scripts, eval};
use crate::support::Server;

#[test]
fn a_collection_between_instructions_keeps_the_stack() {
    let server = Server::with_args(&["--script-max-memory", "8mb"]);
    let mut client = server.client();
    let words = (1..=200).map(|n| format!("'w{n}'")).collect::<Vec<_>>().join(", ");
    let script = format!(
        "local t, len = {{}}
         for i = 1, 70 do
           table.insert(t, string.rep(string.char(64 + i), 1e5))
           len = redis.call('RPUSH', 'l', {words})
         end
         return len"
    );
    for round in 1..=3 {
        eval(&mut client, &script).check(&(round * 70 * 200).to_string());
    }
    client.check(r#"LRANGE l -2 -1 -> ["w199", "w200"]"#);
}

#[test]
fn garbage_in_a_coroutine_does_not_fill_the_heap() {
    let server = Server::with_args(&["--script-max-memory", "16mb"]);
    let script = "local s = ('x'):rep(1e6)
                  return coroutine.wrap(function() for i = 1, 600 do s = s .. 'y' end return #s end)()";
    eval(&mut server.client(), script).check("1000600");
}

#[test]
fn a_weak_table_keeps_its_size_while_it_is_sent() {
    let server = Server::start();
    let mut client = server.client();
    let script = "collectgarbage('setpause', 0)
                  local weak, strong = setmetatable({}, {__mode = 'v'}), {}
                  for i = 1, 500 do strong[i] = {} weak[i] = strong[i] end
                  collectgarbage()
                  return {map = weak}";
    eval(&mut client, script);
    client.check("PING -> PONG");
}

#[test]
fn a_table_that_could_not_grow_is_whole() {
    let server = Server::with_args(&["--script-max-memory", "4mb"]);
    // The last key asks for a small array part, and for a hash part that does not fit.
    check_on(
        &mut server.client(),
        "local t = {} for i = 1, 2^16 - 1 do t[i + 0.5] = true end t[1] = 'kept' \
         local grew = pcall(function() t[0.25] = true end) return {grew, t[1]} --> [nil, \"kept\"]",
    );
}

#[test]
fn the_parser_calls_no_error_handler() {
    check_scripts(
        r#"
        local n, calls = 0, 0 local source = "return {" .. ("0,"):rep(2^18 + 1):gsub("0", function() n = n + 1 return n end) .. "}" local _, _, problem = xpcall(function() return loadstring(source, "big") end, function() calls = calls + 1 end) return {calls, problem} --> [0, like"...constant table overflow"]
        "#,
    );
}

#[test]
fn little_garbage_waits_between_runs() {
    let server = Server::with_args(&["--threads", "1"]);
    let mut client = server.client();
    for (script, limit_bytes) in
        [("return {}", 128 << 10), ("return #('x'):rep(5000 + math.random(999))", 512 << 10)]
    {
        for _ in 0..20 {
            (0..20).for_each(|_| _ = eval(&mut client, script));
            assert!(client.info_number("used_memory_lua") < limit_bytes, "{script}");
        }
    }
}

/// The order is that of Redis. Stock Lua gives all these keys one hash.
#[test]
fn long_strings_are_told_apart_by_every_byte() {
    check_scripts(
        r#"
        local t, order = {}, "" for i = 1, 8 do t[("x"):rep(250) .. i .. ("x"):rep(250)] = i end for _, i in pairs(t) do order = order .. i end return order --> "48167235"
        "#,
    );
}
