//! A pattern that matched too much would pass every test, so the notation has tests of its own.

use super::Reply;

#[track_caller]
fn check(wire: &str, matching: &[&str], others: &[&str]) {
    let reply = Reply::read(&mut wire.replace(';', "\r\n").as_bytes()).unwrap();
    reply.check(&reply.to_string());
    for pattern in matching {
        reply.check(pattern);
    }
    for pattern in others {
        assert!(!reply.matches(pattern), "{pattern} matches {reply}");
    }
}

#[test]
fn scalars_match_by_type_and_value() {
    check("+OK;", &["OK", "+OK", "_", "nil | OK"], &["'OK'", "-OK", "PONG"]);
    check("$3;a\0b;", &[r#""a\x00b""#, "like'a...'"], &["'a'", "like'...a'", "nil"]);
    check("-ERR no key;", &["-ERR no key", "-ERR...", "-'...no...'"], &["-ERR no", "like'...'"]);
    check(":-2;", &["-2", "-2..0"], &["-2.0", "'-2'", "-1..0"]);
    check(",-inf;", &["-inf"], &["inf"]);
    check("$-1;", &["nil"], &["nil-array", "''"]);
    check("*-1;", &["nil", "nil-array"], &["[]"]);
    check("#t;", &["true"], &["1", "false"]);
    check("(12;", &["big'12'"], &["12"]);
    check("=6;txt:hi;", &["verbatim'hi'", "like'hi'"], &["'hi'"]);
}

#[test]
fn collections_match_by_shape_length_and_order() {
    check(
        "*2;:1;:2;",
        &["[1, 2]", "[1, ...]", "unordered[_, 1]", "pairs{1: 2}"],
        &["[2, 1]", "[1]", "[1, 2, _]", "set[1, 2]", "push[1, 2]", "{1: 2}", "unordered[1, 1]"],
    );
    check("~2;:1;:2;", &["set[2, 1]", "unordered[2, 1]"], &["[1, 2]", "set[1]"]);
    check("%2;+a;:1;+b;:2;", &["{b: 2, a: 1}", "pairs{b: _, ...}"], &["{a: 2, b: 1}", "{a: 1}"]);
    check(">1;+a;", &["push[a]"], &["[a]"]);
}
