use std::collections::BTreeSet;

use crate::support::{Client, Server, check};

#[test]
fn keys_are_counted_and_removed_across_shards() {
    check(
        r#"
        SET a 1
        RPUSH b x
        SADD c x
        TYPE a -> string
        TYPE b -> list
        TYPE c -> set
        TYPE d -> none
        EXISTS a a b d -> 3
        TOUCH a c d -> 2
        DEL a a d -> 1
        UNLINK b c d -> 2
        DBSIZE -> 0
        "#,
    );
}

#[test]
fn unlink_frees_a_large_value_in_the_background() {
    let server = Server::start();
    let mut client = server.client();
    client.pipeline((0..200).map(|number| format!("SADD s member{number}")));
    client.check("UNLINK s -> 1");
    client.await_info("lazyfreed_objects", 1);
}

#[test]
fn a_renamed_key_takes_its_expiry_along() {
    check(
        r#"
        RENAME a b -> -ERR no such key
        RENAMENX a a -> -ERR no such key
        RPUSH a x
        EXPIRE a 1000
        SET b text
        RENAME a a -> OK
        RENAMENX a a -> 0
        RENAMENX a b -> 0
        RENAME a b -> OK
        RENAMENX b c -> 1
        EXISTS a b -> 0
        LRANGE c 0 -1 -> ["x"]
        TTL c -> 900..1000
        SET lasting text
        RENAME lasting c -> OK
        TTL c -> -1
        "#,
    );
}

#[test]
fn a_copy_is_independent_of_its_source() {
    check(
        r#"
        COPY a b -> 0
        RPUSH a x
        EXPIRE a 1000
        COPY a b -> 1
        RPUSH a y
        COPY a b -> 0
        LRANGE b 0 -1 -> ["x"]
        TTL b -> 900..1000
        COPY a b REPLACE -> 1
        LPOP b -> "x"
        COPY a a -> -ERR source and destination objects are the same
        COPY a b DB 16 -> -ERR DB index is out of range
        COPY a b DB -> -ERR syntax error
        COPY a a DB 3 -> 1
        SELECT 3
        LRANGE a 0 -1 -> ["x", "y"]
        "#,
    );
}

#[test]
fn move_needs_a_free_name() {
    check(
        r#"
        MOVE k 1 -> 0
        SET k first
        EXPIRE k 1000
        MOVE k 0 -> -ERR source and destination objects are the same
        MOVE k -1 -> -ERR DB index is out of range
        MOVE k 2147483648 -> -ERR value is out of range, value must between -2147483648 and 2147483647
        MOVE k 1 -> 1
        EXISTS k -> 0
        SET k second
        MOVE k 1 -> 0
        SELECT 1
        GET k -> "first"
        TTL k -> 900..1000
        "#,
    );
}

#[test]
fn object_describes_a_value() {
    check(&format!(
        r#"
        SET number 100000
        SET short text
        SET long {}
        OBJECT ENCODING number -> "int"
        OBJECT ENCODING short -> "embstr"
        OBJECT ENCODING long -> "raw"
        OBJECT ENCODING none -> nil
        OBJECT REFCOUNT long -> 1
        OBJECT IDLETIME long -> 0..60
        OBJECT FREQ long -> -ERR An LFU maxmemory policy is not selected...
        OBJECT FREQ none -> nil
        CONFIG SET maxmemory-policy allkeys-lfu
        CONFIG SET lfu-decay-time 0
        SET new text
        OBJECT IDLETIME new -> -ERR An LFU maxmemory policy is selected...
        EXISTS new
        TTL new
        OBJECT FREQ new -> 5
        TOUCH new
        OBJECT FREQ new -> 6
        OBJECT HELP -> [_, ...]
        "#,
        "x".repeat(200)
    ));
}

#[test]
fn an_expiry_is_set_and_read_in_four_forms() {
    check(
        r#"
        EXPIRE k 10 -> 0
        TTL k -> -2
        PEXPIRETIME k -> -2
        SET k v
        PTTL k -> -1
        EXPIRETIME k -> -1
        PERSIST k -> 0
        EXPIRE k 1000 -> 1
        PTTL k -> 900000..1000000
        PEXPIRE k 2000000 -> 1
        TTL k -> 1900..2000
        EXPIREAT k 99999999999 -> 1
        PEXPIRETIME k -> 99999999999000
        PEXPIREAT k 9223372036854775807 -> 1
        EXPIRETIME k -> 9223372036854776
        EXPIRE k 9223372036854775 -> -ERR invalid expire time in 'expire' command
        PEXPIRE k 9223372036854775807 -> -ERR invalid expire time in 'pexpire' command
        EXPIREAT k -9223372036854775807 -> -ERR invalid expire time in 'expireat' command
        PERSIST k -> 1
        TTL k -> -1
        EXPIRE k -1 -> 1
        DBSIZE -> 0
        "#,
    );
}

#[test]
fn an_expiry_can_depend_on_the_present_one() {
    check(
        r#"
        SET k v
        EXPIREAT k 90000000005 XX -> 0
        EXPIREAT k 90000000005 GT -> 0
        EXPIREAT k 90000000005 LT XX -> 0
        EXPIREAT k 90000000005 NX -> 1
        EXPIREAT k 90000000006 NX -> 0
        EXPIREAT k 90000000005 GT -> 0
        EXPIREAT k 90000000005 LT -> 0
        EXPIREAT k 90000000006 gt xx -> 1
        EXPIRE k -1 GT -> 0
        PERSIST k
        EXPIREAT k 90000000004 LT -> 1
        EXPIRETIME k -> 90000000004
        EXPIRE k 1 NX GT -> -ERR NX and XX, GT or LT options at the same time are not compatible
        EXPIRE k 1 GT LT -> -ERR GT and LT options at the same time are not compatible
        EXPIRE k x soon -> -ERR Unsupported option soon
        "#,
    );
}

#[test]
fn keys_are_listed_by_pattern_and_type() {
    check(
        r#"
        RANDOMKEY -> nil
        SCAN 0 -> ["0", []]
        SET a1 x
        SET b1 x
        RPUSH a2 x
        KEYS a* -> unordered["a1", "a2"]
        SCAN 0 MATCH ?1 -> ["0", unordered["a1", "b1"]]
        SCAN 0 TYPE LIST COUNT 9223372036854775807 -> ["0", ["a2"]]
        SCAN 18446744073709551615 -> ["0", []]
        SCAN x -> -ERR invalid cursor
        SCAN 0 COUNT 0 -> -ERR syntax error
        SCAN 0 MATCH -> -ERR syntax error
        SCAN 0 NOVALUES -> -ERR NOVALUES option can only be used in HSCAN
        SSCAN none 0 -> ["0", []]
        SSCAN a1 0 -> -WRONGTYPE...
        "#,
    );
}

#[test]
fn randomkey_reaches_every_key() {
    let server = Server::start();
    let mut client = server.client();
    client.pipeline((0..10).map(|key| format!("SET {key} x")));
    let drawn: BTreeSet<_> =
        client.pipeline(["RANDOMKEY"; 500]).iter().map(|key| key.integer()).collect();
    assert!(drawn.into_iter().eq(0..10));
}

#[test]
fn expired_keys_are_never_listed() {
    let server = Server::start();
    let mut client = server.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0\nSET lasting x");
    for step in
        [r#"KEYS * -> ["lasting"]"#, r#"SCAN 0 -> ["0", ["lasting"]]"#, r#"RANDOMKEY -> "lasting""#]
    {
        for key in ["a", "b", "c", "last"] {
            client.check(&format!("SET {key} x\nPEXPIRE {key} 1"));
        }
        client.eventually("EXISTS last -> 0");
        client.check(step);
    }
}

/// Scans while the table grows to many times its size and then shrinks back.
fn check_scan_under_churn(scan: &str, add: impl Fn(String) -> String, remove: &str) {
    const BATCH: usize = 1000;
    const BATCHES: usize = 20;
    let server = Server::start();
    let mut client = server.client();
    let lasting: BTreeSet<_> = (0..BATCH).map(|number| format!("lasting{number}")).collect();
    client.pipeline(lasting.iter().cloned().map(&add));
    let churn = |client: &mut Client, round: usize| {
        let names = (0..BATCH).map(|number| format!("{}:{number}", round % BATCHES));
        match round / BATCHES {
            0 => client.pipeline(names.map(&add)),
            1 => client.pipeline(names.map(|name| format!("{remove} {name}"))),
            _ => Vec::new(),
        }
    };
    let (mut cursor, mut rounds, mut seen) = (0, 0, BTreeSet::new());
    while cursor != 0 || rounds == 0 {
        let reply = client.call(&format!("{scan} {cursor} COUNT 100"));
        cursor = reply.items()[0].integer();
        assert!(cursor < 1 << 53);
        seen.extend(reply.items()[1].texts());
        churn(&mut client, rounds);
        rounds += 1;
    }
    assert!(rounds > 2 * BATCHES, "the scan ended before the table had shrunk");
    assert!(seen.is_superset(&lasting));
}

#[test]
fn scan_returns_every_key_that_was_there_throughout() {
    check_scan_under_churn("SCAN", |name| format!("SET {name} x"), "DEL");
}

#[test]
fn sscan_returns_every_member_that_was_there_throughout() {
    check_scan_under_churn("SSCAN s", |name| format!("SADD s {name}"), "SREM s");
}
