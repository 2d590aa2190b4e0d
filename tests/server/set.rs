use std::collections::BTreeSet;

use crate::support::{Server, check, check_resp3};

/// Runs a transcript on intsets, listpacks and hash tables. Each `~` marks a member that is an
/// integer in the first run, and text in the others.
#[track_caller]
fn check_every_encoding(transcript: &str) {
    for (mark, most_entries) in [("", "128"), ("x", "128"), ("x", "0")] {
        let server = Server::with_args(&["--set-max-listpack-entries", most_entries]);
        server.client().check(&transcript.replace('~', mark));
    }
}

#[test]
fn members_come_and_go() {
    check_every_encoding(
        r#"
        SADD s ~1 ~2 ~70000 ~2 -> 3
        SADD s ~1 -> 0
        SCARD s -> 3
        SISMEMBER s ~2 -> 1
        SISMEMBER s ~02 -> 0
        SMISMEMBER s ~1 ~5 text -> [1, 0, 0]
        SMISMEMBER none a -> [0]
        SREM s ~1 ~5 text -> 1
        SMEMBERS s -> unordered["~2", "~70000"]
        SSCAN s 0 MATCH *7* COUNT 100 -> ["0", ["~70000"]]
        SREM s ~2 ~70000 -> 2
        EXISTS s -> 0
        SCARD s -> 0
        SMEMBERS s -> []
        "#,
    );
}

#[test]
fn smove_checks_both_keys_first() {
    check_every_encoding(
        r#"
        SADD from ~1
        SET text x
        SMOVE from text ~1 -> -WRONGTYPE...
        SMOVE none text ~1 -> 0
        SMOVE from to ~2 -> 0
        SMOVE from from ~1 -> 1
        EXISTS to -> 0
        SMOVE from to ~1 -> 1
        EXISTS from -> 0
        SMEMBERS to -> ["~1"]
        "#,
    );
}

#[test]
fn sets_combine_across_shards() {
    check_every_encoding(
        r#"
        SADD a ~1 ~2 ~3 ~4
        SADD b ~2 ~3 ~5
        SADD c ~3 other
        SINTER a b -> unordered["~2", "~3"]
        SINTER a b c -> ["~3"]
        SINTER a none -> []
        SUNION b none c -> unordered["~2", "~3", "~5", "other"]
        SDIFF a none b -> unordered["~1", "~4"]
        SDIFF none a -> []
        SINTERCARD 2 a b -> 2
        SINTERCARD 2 a b LIMIT 1 -> 1
        SINTERCARD 2 a b LIMIT 0 -> 2
        SET result text
        EXPIRE result 1000
        SINTER none result -> -WRONGTYPE...
        SUNIONSTORE result a b -> 5
        TTL result -> -1
        SDIFFSTORE result result b -> 2
        SMEMBERS result -> unordered["~1", "~4"]
        SINTERSTORE result result c -> 0
        EXISTS result -> 0
        "#,
    );
}

#[test]
fn a_difference_from_many_small_sets() {
    let server = Server::start();
    let mut client = server.client();
    let numbers: Vec<_> = (0..100).map(|number| number.to_string()).collect();
    client.check(&format!("SADD all {}", numbers.join(" ")));
    client.pipeline(numbers.iter().map(|number| format!("SADD {number} {number}")));
    client.check(&format!(r#"SDIFF all {} -> ["0", "1"]"#, numbers[2..].join(" ")));
}

#[test]
fn bad_counts_are_refused() {
    check(
        r#"
        SINTERCARD 0 a -> -ERR numkeys should be greater than 0
        SINTERCARD 2 a -> -ERR Number of keys can't be greater than number of args
        SINTERCARD 1 a LIMIT -1 -> -ERR LIMIT can't be negative
        SINTERCARD 1 a b -> -ERR syntax error
        SPOP a -1 -> -ERR value is out of range, must be positive
        SPOP a 1 2 -> -ERR syntax error
        SRANDMEMBER a 1 2 -> -ERR syntax error
        SRANDMEMBER a -9223372036854775808 -> -ERR value is out of range...
        "#,
    );
}

#[test]
fn random_members_are_distinct_unless_the_count_is_negative() {
    let server = Server::start();
    let mut client = server.client();
    for (prefix, len) in [("", 30), ("x", 30), ("x", 150)] {
        let all: BTreeSet<_> = (0..len).map(|number| format!("{prefix}{number}")).collect();
        client.pipeline(all.iter().map(|member| format!("SADD s {member}")));
        let mut draw =
            |command: &str, count: i64| client.call(&format!("{command} s {count}")).texts();
        for count in [0, 5, 25, len, i64::MAX] {
            let distinct = BTreeSet::from_iter(draw("SRANDMEMBER", count));
            assert!(distinct.len() as i64 == count.min(len) && distinct.is_subset(&all));
        }
        assert_eq!(draw("SRANDMEMBER", -3).len(), 3);
        assert_eq!(BTreeSet::from_iter(draw("SRANDMEMBER", -len * 40)), all);

        let mut popped = [draw("SPOP", 0), draw("SPOP", 7), draw("SPOP", len)].concat();
        popped.sort();
        assert!(popped.iter().eq(&all));
    }
}

#[test]
fn a_reply_without_end_costs_only_its_own_connection() {
    let server = Server::start();
    let mut client = server.client();
    client.call_args(&["SADD", "s", &"x".repeat(1 << 20)]).check("1");
    assert!(client.try_call("SRANDMEMBER s -9223372036854775807").is_err());
    server.client().check("SCARD s -> 1");
}

#[test]
fn resp3_has_a_type_for_sets() {
    check_resp3(
        r#"
        SADD s a
        SMEMBERS s -> set["a"]
        SINTER s none -> set[]
        SUNION s -> set["a"]
        SRANDMEMBER s -> "a"
        SRANDMEMBER s -2 -> ["a", "a"]
        SPOP s 1 -> set["a"]
        SPOP s 1 -> set[]
        SADD s b
        SPOP s -> "b"
        SPOP s -> nil
        SRANDMEMBER s -> nil
        "#,
    );
}

#[test]
fn the_encoding_follows_the_members() {
    check(
        r#"
        CONFIG SET set-max-listpack-entries 3
        SADD s 1 2
        OBJECT ENCODING s -> "intset"
        SADD s a
        OBJECT ENCODING s -> "listpack"
        SADD s b
        OBJECT ENCODING s -> "hashtable"
        SADD letters a b
        SDIFFSTORE numbers s letters
        OBJECT ENCODING numbers -> "intset"
        "#,
    );
}
