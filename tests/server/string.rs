//! Strings.

use std::thread;

use crate::support::*;

#[test]
fn strings_are_stored_and_read_whole() {
    check(
        r#"
        GET k -> nil
        STRLEN k -> 0
        SET k "a\x00b" -> OK
        GET k -> "a\x00b"
        STRLEN k -> 3
        GETSET k "" -> "a\x00b"
        SETNX k other -> 0
        GETDEL k -> ""
        GETDEL k -> nil
        GETSET k new -> nil
        SETNX fresh v -> 1
        DELIFEQ k old -> 0
        DELIFEQ k new -> 1
        MGET k fresh -> [nil, "v"]
        "#,
    );
}

#[test]
fn set_obeys_its_conditions() {
    check(
        r#"
        SET k 1 XX -> nil
        SET k 1 IFEQ "" -> nil
        SET k 1 NX GET -> nil
        SET k 2 nx nx -> nil
        SET k 2 NX GET -> "1"
        SET k 2 XX -> OK
        SET k 3 IFEQ 1 GET -> "2"
        SET k 3 IFEQ 2 -> OK
        GET k -> "3"
        "#,
    );
}

#[test]
fn set_clears_keeps_or_replaces_the_expiry() {
    check(
        r#"
        SET k v EX 1 EX 1000
        SET k w KEEPTTL
        TTL k -> 900..1000
        SET k v PX 2000000
        TTL k -> 1900..2000
        SET k v EXAT 32503680000
        PEXPIRETIME k -> 32503680000000
        GETSET k w
        TTL k -> -1
        SETEX k 1000 v -> OK
        TTL k -> 900..1000
        PSETEX k 2000000 w -> OK
        TTL k -> 1900..2000
        SET k v PXAT 1 GET -> "w"
        GET k -> nil
        "#,
    );
}

#[test]
fn bad_options_change_nothing() {
    check(
        r#"
        SET k old
        SET k v NX XX -> -ERR syntax error
        SET k v XX IFEQ old -> -ERR syntax error
        SET k v EX 10 PX 10 -> -ERR syntax error
        SET k v EX 10 KEEPTTL -> -ERR syntax error
        SET k v PERSIST -> -ERR syntax error
        SET k v EX -> -ERR syntax error
        SET k v EX soon -> -ERR value is not an integer or out of range
        SET k v EX 0 -> -ERR invalid expire time in 'set' command
        SET k v EX 9223372036854776 -> -ERR invalid expire time in 'set' command
        SETEX k -1 v -> -ERR invalid expire time in 'setex' command
        PSETEX k 9223372036854775807 v -> -ERR invalid expire time in 'psetex' command
        GETEX k EX 0 -> -ERR invalid expire time in 'getex' command
        GETEX k KEEPTTL -> -ERR syntax error
        MSET k v odd -> -ERR wrong number of arguments for 'mset' command
        MSETNX a v odd -> -ERR wrong number of arguments for 'msetnx' command
        MSETEX 0 k v -> -ERR invalid numkeys value or out of range
        MSETEX 9223372036854775807 k v -> -ERR invalid numkeys value or out of range
        MSETEX 2 k v odd -> -ERR syntax error
        MSETEX 1 k v GET -> -ERR syntax error
        MSETEX 1 k v EX 0 -> -ERR invalid expire time in 'msetex' command
        MGET k a -> ["old", nil]
        "#,
    );
}

#[test]
fn getex_changes_the_expiry() {
    check(
        r#"
        GETEX k EX 10 -> nil
        SET k v
        GETEX k EX 1000 -> "v"
        GETEX k -> "v"
        TTL k -> 900..1000
        GETEX k PERSIST -> "v"
        TTL k -> -1
        GETEX k PXAT 1 -> "v"
        DBSIZE -> 0
        "#,
    );
}

#[test]
fn several_keys_are_set_together_or_not_at_all() {
    check(
        r#"
        MSET a 1 b 2 a 3 -> OK
        MSETNX c 4 b 5 -> 0
        MSETEX 2 c 4 b 5 NX -> 0
        MSETEX 2 c 4 b 5 XX -> 0
        MGET a b c -> ["3", "2", nil]
        MSETNX c 4 d 5 -> 1
        MSETEX 2 a 6 c 7 XX EX 1000 -> 1
        MSETEX 2 a 8 e 9 KEEPTTL -> 1
        MGET a c d e -> ["8", "7", "5", "9"]
        TTL a -> 900..1000
        TTL e -> -1
        "#,
    );
}

#[test]
fn integers_are_exact_and_keep_their_expiry() {
    check(
        r#"
        INCR n -> 1
        EXPIRE n 1000
        INCRBY n 99 -> 100
        DECR n -> 99
        DECRBY n 100 -> -1
        TTL n -> 900..1000
        DECRBY n 9223372036854775807 -> -9223372036854775808
        DECR n -> -ERR increment or decrement would overflow
        DECRBY n -9223372036854775808 -> -ERR decrement would overflow
        INCRBY n 1.0 -> -ERR value is not an integer or out of range
        GET n -> "-9223372036854775808"
        SET n 01
        INCR n -> -ERR value is not an integer or out of range
        APPEND m 4
        APPEND m 1
        INCR m -> 42
        "#,
    );
}

#[test]
fn concurrent_increments_all_count() {
    let server = Server::start();
    thread::scope(|scope| {
        for mut client in [(); 4].map(|()| server.client()) {
            scope.spawn(move || client.pipeline(["INCR n"; 1_000]));
        }
    });
    server.client().check(r#"GET n -> "4000""#);
}

#[test]
fn floats_are_added_in_extended_precision() {
    check_resp3(
        r#"
        INCRBYFLOAT f inf -> -ERR increment would produce NaN or Infinity
        INCRBYFLOAT f nan -> -ERR value is not a valid float
        EXISTS f -> 0
        SET f 0.1 EX 1000
        INCRBYFLOAT f 0.2 -> "0.3"
        INCRBYFLOAT f -3e-1 -> "0"
        TTL f -> 900..1000
        SET f " 1"
        INCRBYFLOAT f 1 -> -ERR value is not a valid float
        "#,
    );
}

#[test]
fn ranges_are_clamped_to_the_string() {
    check(
        r#"
        GETRANGE k 0 -1 -> ""
        SET k foobar
        GETRANGE k 1 3 -> "oob"
        SUBSTR k -3 -1 -> "bar"
        GETRANGE k 5 3 -> ""
        GETRANGE k 0 -100 -> "f"
        GETRANGE k -100 -200 -> ""
        GETRANGE k -9223372036854775808 9223372036854775807 -> "foobar"
        "#,
    );
}

#[test]
fn strings_change_in_place() {
    check(
        r#"
        SETRANGE k 999999999999 "" -> 0
        EXISTS k -> 0
        SETRANGE k 2 ab -> 4
        EXPIRE k 1000
        APPEND k cd -> 6
        SETRANGE k 1 X -> 6
        GET k -> "\x00Xabcd"
        TTL k -> 900..1000
        APPEND empty "" -> 0
        GET empty -> ""
        "#,
    );
}

#[test]
fn strings_stay_within_the_size_limit() {
    Server::with_args(&["--proto-max-bulk-len", "1mb"]).client().check(
        r#"
        SETRANGE k -1 x -> -ERR offset is out of range
        SETRANGE k 1048576 x -> -ERR string exceeds maximum allowed size (proto-max-bulk-len)
        SETRANGE k 9223372036854775807 x -> -ERR string exceeds maximum allowed size...
        EXISTS k -> 0
        SETRANGE k 1048575 x -> 1048576
        APPEND k x -> -ERR string exceeds maximum allowed size (proto-max-bulk-len)
        LCS k k -> -ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len
        "#,
    );
}

#[test]
fn lcs_reports_text_length_or_positions() {
    check_resp3(
        r#"
        MSET a ohmytext b mynewtext
        LCS a b -> "mytext"
        LCS a missing -> ""
        LCS a b LEN -> 6
        LCS a b IDX -> {"matches": [[[4, 7], [5, 8]], [[2, 3], [0, 1]]], "len": 6}
        LCS a b IDX MINMATCHLEN 4 WITHMATCHLEN -> {"matches": [[[4, 7], [5, 8], 4]], "len": 6}
        LCS a b IDX LEN -> -ERR If you want both the length and indexes, please just use IDX.
        LCS a b MINMATCHLEN -> -ERR syntax error
        "#,
    );
}

#[test]
fn other_types_are_refused_or_replaced() {
    let server = Server::start();
    let mut client = server.client();
    client.check("RPUSH l x");
    let refused = "GET l, STRLEN l, GETRANGE l 0 1, APPEND l x, SETRANGE l 0 '', GETDEL l, GETEX l, \
                   GETSET l x, SET l x GET, SET l x IFEQ x, DELIFEQ l x, INCR l, INCRBYFLOAT l 1";
    for command in refused.split(", ") {
        client.check(&format!("{command} -> -WRONGTYPE..."));
    }
    client.check(
        r#"
        LCS l l -> -ERR The specified keys must contain string values
        MGET l -> [nil]
        SETNX l x -> 0
        SET l x XX -> OK
        GET l -> "x"
        "#,
    );
}

#[test]
fn set_needs_read_access_only_to_disclose_the_old_value() {
    check(
        r#"
        COMMAND GETKEYSANDFLAGS SET k get -> [["k", [OW, update]]]
        COMMAND GETKEYSANDFLAGS SET k v GET -> [["k", [RW, access, update]]]
        COMMAND GETKEYSANDFLAGS SET k v IFEQ x -> [["k", [RW, access, update]]]
        "#,
    );
}

#[test]
fn a_large_reply_keeps_its_value_and_its_place_until_it_is_read() {
    let server = crate::support::Server::start();
    let (mut reader, mut writer) = (server.client(), server.client());
    let value = "v".repeat(3_000_000);
    writer.call_args(&["SET", "big", &value]);
    for line in ["CLIENT REPLY SKIP", "GET big", "MULTI", "MGET big none big big", "INCR n", "EXEC"]
    {
        reader.send(line);
    }
    writer.eventually("GET n -> \"1\"");
    writer.check("SETRANGE big 2999999 w -> 3000000");
    let bulk = format!("$3000000\r\n{value}\r\n");
    let replies =
        format!("+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n*4\r\n{bulk}$-1\r\n{bulk}{bulk}:1\r\n");
    reader.expect_raw(replies.as_bytes());
}

#[test]
fn a_write_can_depend_on_the_old_string_or_on_its_digest() {
    check(
        r#"SET k hello IFDEQ 9555e8555c62dcfd -> nil
        SET k hello IFNE hello -> OK
        SET k other IFNE hello GET -> "hello"
        DIGEST k -> "9555e8555c62dcfd"
        SET k other IFDNE 9555e8555c62dcfd -> nil
        SET k other IFDEQ 9555 -> -ERR must be exactly 16 hexadecimal characters
        SET k "" IFDEQ 9555E8555C62DCFD -> OK
        DIGEST k -> "2d06800538d394c2"
        SET k v IFEQ a IFNE b -> -ERR syntax error
        SET k v IFNE a NX -> nil
        DELEX k IFNE "" -> 0
        DELEX k IFDEQ 9555e8555c62dcfd -> 0
        DELEX k IFSO "" -> -ERR Invalid condition...
        DELEX k IFEQ -> -ERR wrong number of arguments for 'delex' command
        DELEX k IFDNE 9555e8555c62dcfd -> 1
        DELEX k IFNE a -> 0
        DIGEST k -> nil
        RPUSH l a
        DIGEST l -> -WRONGTYPE...
        SET l v IFNE a -> -WRONGTYPE...
        DELEX l IFNE a -> -ERR Key should be of string type if conditions are specified
        DELEX l -> 1"#,
    );
}

#[test]
fn a_bounded_counter_skips_or_saturates() {
    check(
        r#"INCREX n XX -> [0, 0]
        INCREX n UBOUND 0 -> [0, 0]
        EXISTS n -> 0
        INCREX n EX 1000 ENX -> [1, 1]
        INCREX n BYINT 49 EX 5 ENX -> [50, 49]
        INCREX n NX -> [50, 0]
        INCREX n UBOUND 20 PERSIST -> [50, 0]
        INCREX n UBOUND 20 SATURATE -> [20, -30]
        TTL n -> 900..1000
        INCREX n BYINT -25 LBOUND 0 SATURATE PERSIST -> [0, -20]
        TTL n -> -1
        SET n 9223372036854775806
        INCREX n BYINT 5 -> [9223372036854775806, 0]
        INCREX n BYINT 5 SATURATE -> [9223372036854775807, 1]
        INCREX n UBOUND -5 SATURATE -> -ERR applied increment would overflow
        INCREX f BYFLOAT 0.1 -> ["0.1", "0.1"]
        INCREX f BYFLOAT 0.2 -> ["0.3", "0.2"]
        INCREX f BYFLOAT 9 UBOUND 2.5 -> ["0.3", "0"]
        INCREX f BYFLOAT 9 LBOUND -inf UBOUND 2.5 SATURATE -> ["2.5", "2.2"]
        INCREX f -> -ERR value is not an integer or out of range
        INCREX f BYFLOAT inf -> -ERR BYFLOAT increment cannot be Infinity
        INCREX n LBOUND 0.5 -> -ERR LBOUND is not an integer or out of range
        INCREX n LBOUND 2 UBOUND 1 -> -ERR LBOUND can't be greater than UBOUND
        INCREX n BYINT 1 BYFLOAT 1 -> -ERR syntax error
        INCREX n ENX -> -ERR ENX flag requires an expiration
        INCREX n ENX PERSIST -> -ERR syntax error
        INCREX n EX 0 -> -ERR invalid expire time in 'increx' command
        HELLO 3
        INCREX f BYFLOAT -0.25 -> [2.25, -0.25]"#,
    );
}
