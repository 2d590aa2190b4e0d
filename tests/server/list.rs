use crate::support::{Server, check};

/// Runs a transcript on lists of one listpack, and again on lists of many small ones.
#[track_caller]
fn check_both_encodings(transcript: &str) {
    check(transcript);
    Server::with_args(&["--list-max-listpack-size", "2"]).client().check(transcript);
}

#[test]
fn pushes_and_pops_work_at_both_ends() {
    check_both_encodings(
        r#"
        LPUSHX l a -> 0
        RPUSHX l a -> 0
        RPUSH l c 4 -> 2
        LPUSH l b 01 -> 4
        LPUSHX l first -> 5
        RPUSHX l y z -> 7
        LLEN l -> 7
        LPOP l -> "first"
        RPOP l -> "z"
        LPOP l 0 -> []
        LPOP l 2 -> ["01", "b"]
        RPOP l 9223372036854775807 -> ["y", "4", "c"]
        EXISTS l -> 0
        LLEN l -> 0
        LPOP l -> nil
        RPOP l 1 -> nil-array
        LPOP l -1 -> -ERR value is out of range, must be positive
        RPOP l 1 2 -> -ERR wrong number of arguments for 'rpop' command
        "#,
    );
}

#[test]
fn indexes_count_from_either_end() {
    check_both_encodings(
        r#"
        RPUSH l a b c d e
        LINDEX l 3 -> "d"
        LINDEX l -5 -> "a"
        LINDEX l 5 -> nil
        LINDEX l -9223372036854775808 -> nil
        LINDEX l x -> -ERR value is not an integer or out of range
        LINDEX none x -> nil
        LSET l -2 D -> OK
        LSET l 5 x -> -ERR index out of range
        LSET none 0 x -> -ERR no such key
        LRANGE l 1 -2 -> ["b", "c", "D"]
        LRANGE l -9223372036854775808 9223372036854775807 -> ["a", "b", "c", "D", "e"]
        LRANGE l 3 1 -> []
        LRANGE l 0 -6 -> []
        LRANGE none 0 -1 -> []
        LTRIM l 1 -2 -> OK
        LRANGE l 0 -1 -> ["b", "c", "D"]
        LTRIM l 2 1 -> OK
        EXISTS l -> 0
        "#,
    );
}

#[test]
fn elements_are_found_inserted_and_removed_by_value() {
    check_both_encodings(
        r#"
        RPUSH l 1 b 1 c 01 1
        LPOS l 1 -> 0
        LPOS l 1 RANK -2 -> 2
        LPOS l 1 RANK 2 COUNT 0 -> [2, 5]
        LPOS l 1 RANK -1 COUNT 5 MAXLEN 4 -> [5, 2]
        LPOS l 1 RANK 4 -> nil
        LPOS none 1 COUNT 1 -> []
        LPOS l 1 RANK 0 -> -ERR RANK can't be zero...
        LPOS l 1 COUNT -1 -> -ERR COUNT can't be negative
        LPOS l 1 MAXLEN x -> -ERR MAXLEN can't be negative
        LINSERT l BEFORE 1 x -> 7
        LINSERT l after c y -> 8
        LINSERT l AFTER none y -> -1
        LINSERT none AFTER c y -> 0
        LINSERT l BESIDE c y -> -ERR syntax error
        LREM l -2 1 -> 2
        LRANGE l 0 -1 -> ["x", "1", "b", "c", "y", "01"]
        RPUSH l x x
        LREM l 1 x -> 1
        LREM l 0 x -> 2
        LREM l 0 x -> 0
        LRANGE l 0 -1 -> ["1", "b", "c", "y", "01"]
        "#,
    );
}

#[test]
fn moves_are_all_or_nothing() {
    check_both_encodings(
        r#"
        RPUSH from a b c
        SET text x
        LMOVE from text LEFT LEFT -> -WRONGTYPE...
        LMOVE none text LEFT LEFT -> nil
        LMOVE from to UP LEFT -> -ERR syntax error
        LMOVE from from LEFT RIGHT -> "a"
        LMOVE from to LEFT RIGHT -> "b"
        RPOPLPUSH from to -> "a"
        LRANGE to 0 -1 -> ["a", "b"]
        # Rotating a single element keeps the key, and so its expiry.
        EXPIRE from 1000
        RPOPLPUSH from from -> "c"
        TTL from -> 900..1000
        "#,
    );
}

#[test]
fn lmpop_takes_from_the_first_list() {
    check_both_encodings(
        r#"
        RPUSH b 1 2 3
        RPUSH c 4
        LMPOP 3 a b c LEFT -> ["b", ["1"]]
        LMPOP 3 a b c RIGHT COUNT 5 -> ["b", ["3", "2"]]
        LMPOP 2 a b LEFT -> nil-array
        LMPOP 0 a LEFT -> -ERR numkeys should be greater than 0
        LMPOP 9223372036854775807 a LEFT -> -ERR syntax error
        LMPOP 1 c LEFT COUNT 0 -> -ERR count should be greater than 0
        LMPOP 1 c LEFT COUNT 1 COUNT 1 -> -ERR syntax error
        "#,
    );
}

#[test]
fn the_encoding_follows_the_size() {
    check(
        r#"
        CONFIG SET list-max-listpack-size 4
        RPUSH l a b c d
        OBJECT ENCODING l -> "listpack"
        RPUSH l e
        OBJECT ENCODING l -> "quicklist"
        DEBUG OBJECT l -> like"Value ... encoding:quicklist ... ql_nodes:2 ..."
        RPOP l 3
        OBJECT ENCODING l -> "listpack"
        "#,
    );
}

#[test]
fn other_types_are_refused() {
    let server = Server::start();
    let mut client = server.client();
    client.check("SET k text");
    let commands = "LPUSH k a, RPUSHX k a, LPOP k 0, LLEN k, LINDEX k 0, LRANGE k 0 1, LSET k 0 a, \
        LREM k 0 a, LTRIM k 0 1, LINSERT k AFTER a b, LPOS k a, RPOPLPUSH k l, LMPOP 2 l k LEFT, \
        BLPOP l k 0, BLMOVE k l LEFT LEFT 0";
    for command in commands.split(", ") {
        client.check(&format!("{command} -> -WRONGTYPE..."));
    }
}
