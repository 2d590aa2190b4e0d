//! Which calls of a library's function count as changing its state.

use super::*;
use crate::scripting::host::Registered;

struct Registrar(Registered);

impl Host for Registrar {
    fn must_stop(&mut self) -> bool {
        false
    }

    fn registered(&mut self) -> Option<&mut Registered> {
        Some(&mut self.0)
    }
}

/// Loads a library with this top level and one function, and says whether calling that is a change.
#[track_caller]
fn changes_state(top_level: &str, body: &str) -> bool {
    changes_state_after(0, top_level, body)
}

/// The same, if the function was called so many times before it was watched.
#[track_caller]
fn changes_state_after(calls: usize, top_level: &str, body: &str) -> bool {
    let mut sandbox = Sandbox::new(Kind::Function);
    let source = format!("{top_level} redis.register_function('f', function(keys) {body} end)");
    let library = sandbox.compile(source.as_bytes()).unwrap();
    let mut registrar = Registrar(Registered::default());
    assert!(sandbox.run_library(library, &mut registrar).is_ok(), "{source}");
    sandbox.tidy();
    let code = registrar.0[0].code;
    for _ in 0..calls {
        assert!(sandbox.run(code, &[], &[], &mut Trusted).is_ok(), "{source}");
        sandbox.tidy();
    }
    sandbox.watch(code);
    // The marks outlast a collection.
    sandbox.collect();
    assert!(!sandbox.take_state_change(), "{source}");
    let outcome = sandbox.run(code, &[], &[], &mut Trusted);
    assert!(outcome.is_ok(), "{source}: {:?}", sandbox.vm.stack().peek());
    sandbox.tidy();
    let has_changed = sandbox.take_state_change();
    assert!(!sandbox.take_state_change(), "{source}");
    has_changed
}

#[test]
fn every_kind_of_write_is_a_change() {
    for (top_level, body) in [
        ("local n = 0", "n = n + 1"),
        ("local cache", "cache = cache or {}"),
        ("local n = 0", "(function() n = 1 end)()"),
        ("local n = 0 local M = {} function M.bump() n = n + 1 end", "M.bump()"),
        ("local t = {}", "t.x = 1"),
        ("local t = {x = 1}", "t.x = nil"),
        ("local t = {}", "rawset(t, 1, 1)"),
        ("local t = {}", "table.insert(t, 1)"),
        ("local t = {1}", "table.remove(t)"),
        ("local t = {2, 1}", "table.sort(t)"),
        ("local t = {}", "setmetatable(t, {})"),
        ("local t = {}", "setmetatable({}, {__newindex = t}).x = 1"),
        ("local t = {}", "coroutine.wrap(function() t.x = 1 end)()"),
        ("local t = {}", "pcall(function() t.x = 1 error() end)"),
        ("local t = {a = {{}}}", "t.a[1].x = 1"),
        ("local t = {[{}] = true}", "next(t).x = 1"),
        ("local t = {} t.t = t", "t.t.t.x = 1"),
        (
            "local t = {} for i = 1, 1e5 do t = {t} end",
            "local u = t while u[1] do u = u[1] end u.x = 1",
        ),
        ("local word = ('a b'):gmatch('%a')", "word()"),
    ] {
        assert!(changes_state(top_level, body), "{top_level}; {body}");
    }
}

#[test]
fn what_only_a_call_can_make_is_watched_too() {
    for (make, change) in [
        ("setmetatable({}, {})", "getmetatable(kept).x = 1"),
        ("coroutine.wrap(function() end)", "kept()"),
        ("cjson.new().encode_max_depth", "kept(5)"),
    ] {
        let body = |then: &str| format!("if not kept then kept = {make} else {then} end");
        assert!(changes_state_after(1, "local kept", &body(change)), "{make}");
        assert!(!changes_state_after(1, "local kept", &body("return type(kept)")), "{make}");
    }
}

#[test]
fn reads_and_writes_to_new_values_are_not() {
    for (top_level, body) in [
        ("local LIMITS = {a = 1, {2}}", "return LIMITS.a + LIMITS[1][1] + (LIMITS.b or 0)"),
        ("local t = {1, x = 2}", "for _ in pairs(t) do end return cjson.encode(t), unpack(t)"),
        ("local M = {} function M.new() return {} end", "M.new().x = 1"),
        ("local Class = {} Class.__index = Class", "setmetatable({}, Class).x = 1"),
        ("local t = {}", "local copy = {t} copy[2] = t keys[1] = t"),
        ("local function bump(n) return function() n = n + 1 end end", "bump(1)()"),
        ("local gmatch = (''):rep(0).gmatch", "for _ in gmatch('a b', '%a') do end"),
        ("local registrar = redis", "pcall(rawset, registrar, 'x', 1)"),
        ("", "cjson.encode_max_depth(5)"),
    ] {
        assert!(!changes_state(top_level, body), "{top_level}; {body}");
    }
}
