use crate::support::{Server, check, check_resp3};

/// Runs a transcript once with small hashes as listpacks, and once with every hash as a table.
#[track_caller]
fn check_both_forms(transcript: &str) {
    for entries in ["128", "0"] {
        Server::with_args(&["--hash-max-listpack-entries", entries]).client().check(transcript);
    }
}

#[test]
fn fields_are_set_read_and_removed() {
    check_both_forms(
        r#"
        HSET h a 1 b two a 007 -> 2
        HMSET h 3 three "" "" -> OK
        HSETNX h a x -> 0
        HSETNX h c -12 -> 1
        HGET h a -> "007"
        HGET h x -> nil
        HMGET h 3 03 "" -> ["three", nil, ""]
        HLEN h -> 5
        HEXISTS h b -> 1
        HEXISTS h x -> 0
        HSTRLEN h c -> 3
        HSTRLEN h x -> 0
        HDEL h "" x 3 3 -> 2
        HKEYS h -> unordered["a", "b", "c"]
        HVALS h -> unordered["007", "two", "-12"]
        HGETALL h -> pairs{"a": "007", "b": "two", "c": "-12"}
        HSET h a 1 b -> -ERR wrong number of arguments for 'hset' command
        HDEL h a b c -> 3
        EXISTS h -> 0
        HGETALL h -> []
        HMGET h a -> [nil]
        "#,
    );
}

#[test]
fn increments_fail_without_changing_anything() {
    check_both_forms(
        r#"
        HINCRBY h n 5 -> 5
        HINCRBY h n 9223372036854775803 -> -ERR increment or decrement would overflow
        HINCRBY h n 1.5 -> -ERR value is not an integer or out of range
        HINCRBYFLOAT h n 0.1 -> "5.1"
        HINCRBY h n 1 -> -ERR hash value is not an integer
        HINCRBYFLOAT h n -5.1e0 -> "0"
        HSET h text x huge inf
        HINCRBYFLOAT h text 1 -> -ERR hash value is not a float
        HINCRBYFLOAT h huge 1 -> -ERR increment would produce NaN or Infinity
        HINCRBYFLOAT new n inf -> -ERR value is NaN or Infinity
        HINCRBYFLOAT new n x -> -ERR value is not a valid float
        EXISTS new -> 0
        "#,
    );
}

#[test]
fn a_hash_becomes_a_table_past_either_limit() {
    let args = ["--hash-max-listpack-entries", "2", "--hash-max-listpack-value", "4"];
    Server::with_args(&args).client().check(
        r#"
        HSET many a 1 b 2 a 1234
        OBJECT ENCODING many -> "listpack"
        HPEXPIREAT many 9000000000000 FIELDS 1 a -> [1]
        OBJECT ENCODING many -> "listpackex"
        HSET many c 3
        OBJECT ENCODING many -> "hashtable"
        HPEXPIRETIME many FIELDS 2 a c -> [9000000000000, -1]
        HINCRBY long n 12345
        OBJECT ENCODING long -> "hashtable"
        "#,
    );
}

#[test]
fn random_fields_and_scans() {
    check_both_forms(
        r#"
        HSET h a 1 b 2
        HRANDFIELD h -> "a" | "b"
        HRANDFIELD h 5 -> unordered["a", "b"]
        HRANDFIELD h -3 -> ["a" | "b", "a" | "b", "a" | "b"]
        HRANDFIELD h 1 WITHVALUES -> ["a", "1"] | ["b", "2"]
        HRANDFIELD h -9223372036854775807 WITHVALUES -> -ERR value is out of range
        HRANDFIELD none -> nil
        HRANDFIELD none 2 -> []
        HSCAN h 0 -> ["0", pairs{"a": "1", "b": "2"}]
        HSCAN h 0 MATCH b* NOVALUES -> ["0", ["b"]]
        "#,
    );
}

#[test]
fn resp3_has_maps_and_pairs() {
    check_resp3(
        r#"
        HSET h a 1
        HGETALL h -> {"a": "1"}
        HGETALL none -> {}
        HRANDFIELD h 1 WITHVALUES -> [["a", "1"]]
        "#,
    );
}

#[test]
fn deadlines_are_set_read_and_cleared() {
    check_both_forms(
        r#"
        HSET h a 1 b 2 c 3 d 4 e 5
        HEXPIRE h 1000 FIELDS 2 a x -> [1, -2]
        HPEXPIRE h 2000000 FIELDS 1 b -> [1]
        HEXPIREAT h 9000000000 FIELDS 1 c -> [1]
        HPEXPIREAT h 9000000000001 FIELDS 1 d -> [1]
        HTTL h FIELDS 4 a b e x -> [900..1000, 1900..2000, -1, -2]
        HPTTL h FIELDS 1 a -> [900000..1000000]
        HEXPIRETIME h FIELDS 2 c d -> [9000000000, 9000000001]
        HPEXPIRETIME h FIELDS 2 c d -> [9000000000000, 9000000000001]
        HPERSIST h FIELDS 4 a a e x -> [1, -1, -1, -2]
        # An increment keeps the deadline, and HSET clears it.
        HINCRBY h b 1
        HINCRBYFLOAT h c 1
        HSET h d 4
        HTTL h FIELDS 3 b c d -> [1900..2000, 1..9000000000, -1]
        HEXPIRE h 0 FIELDS 3 a b a -> [2, 2, -2]
        HPEXPIREAT h 1 FIELDS 3 c d e -> [2, 2, 2]
        EXISTS h -> 0
        HEXPIRE h 10 FIELDS 2 a b -> [-2, -2]
        HTTL h FIELDS 1 a -> [-2]
        HPERSIST h FIELDS 1 a -> [-2]
        "#,
    );
}

#[test]
fn conditions_treat_no_deadline_as_the_latest() {
    check(
        r#"
        HSET h timed 1 lasting 2
        HEXPIREAT h 9000000000 NX FIELDS 1 timed -> [1]
        HEXPIREAT h 9000000001 NX FIELDS 1 timed -> [0]
        HEXPIREAT h 9000000002 XX FIELDS 2 timed lasting -> [1, 0]
        HEXPIREAT h 9000000002 GT FIELDS 2 timed lasting -> [0, 0]
        HEXPIREAT h 9000000003 GT FIELDS 2 timed lasting -> [1, 0]
        HEXPIREAT h 1 GT FIELDS 2 timed lasting -> [0, 0]
        HEXPIREAT h 9000000003 LT FIELDS 2 timed lasting -> [0, 1]
        HEXPIREAT h 1 LT FIELDS 1 timed -> [2]
        "#,
    );
}

#[test]
fn bad_field_lists_and_times_are_refused() {
    check(
        r#"
        HSET h a 1
        HEXPIRE h -1 FIELDS 1 a -> -ERR invalid expire time, must be >= 0
        HEXPIRE h 9223372036854775807 FIELDS 1 a -> -ERR invalid expire time in 'hexpire' command
        HPEXPIREAT h 70368744177664 FIELDS 1 a -> -ERR invalid expire time in 'hpexpireat' command
        HEXPIRE h 10 NX XX FIELDS 1 a -> -ERR Mandatory argument FIELDS is missing...
        HEXPIRE h 10 NX FIELDS 0 -> -ERR Parameter `numFields` should be greater than 0
        HEXPIRE h 10 NX FIELDS 1 -> -ERR The `numfields` parameter must match...
        HTTL h FIELDS x a -> -ERR Number of fields must be a positive integer
        HPERSIST h FIELDS 1 a b -> -ERR The `numfields` parameter must match...
        HGETDEL h FIELD 1 a -> -ERR syntax error
        HGETEX h EX 10 FIELDS -> -ERR numfields should be greater than 0...
        HGETEX h EX 10 PERSIST FIELDS 1 a -> -ERR syntax error
        HGETEX h EX -1 FIELDS 1 a -> -ERR invalid expire time in 'hgetex' command
        HSETEX h FNX FXX FIELDS 1 a 2 -> -ERR syntax error
        HSETEX h FIELDS 9223372036854775807 a 2 -> -ERR numfields should be greater than 0...
        HGETALL h -> ["a", "1"]
        HTTL h FIELDS 1 a -> [-1]
        "#,
    );
}

#[test]
fn fields_are_read_and_written_with_their_deadlines() {
    check_both_forms(
        r#"
        HSETEX h XX FIELDS 1 a 1 -> 0
        HSETEX h FXX FIELDS 1 a 1 -> 0
        EXISTS h -> 0
        HSETEX h NX FNX EXAT 9000000000 FIELDS 3 a 1 b 2 c 3 -> 1
        HSETEX h NX FIELDS 1 d 4 -> 0
        HSETEX h FNX FIELDS 2 d 4 a 0 -> 0
        HSETEX h FXX KEEPTTL FIELDS 1 a 10 -> 1
        HSETEX h FIELDS 1 b 20 -> 1
        HEXPIRETIME h FIELDS 4 a b c d -> [9000000000, -1, 9000000000, -2]
        HGETEX h FIELDS 1 a -> ["10"]
        HGETEX h PXAT 8000000000000 FIELDS 2 b d -> ["20", nil]
        HGETEX h PERSIST FIELDS 1 c -> ["3"]
        HEXPIRETIME h FIELDS 3 a b c -> [9000000000, 8000000000, -1]
        HGETEX h EX 0 FIELDS 2 a a -> ["10", nil]
        HSETEX h PXAT 1 FIELDS 1 b 0 -> 1
        HGETDEL h FIELDS 3 b c c -> [nil, "3", nil]
        HSETEX h EX 0 FIELDS 1 a 1 -> 1
        EXISTS h -> 0
        "#,
    );
}

#[test]
fn fields_expire_unasked_and_the_last_takes_the_key() {
    let server = Server::start();
    let mut client = server.client();
    client.check(
        r#"
        HSET partly a 1 b 2
        HPEXPIRE partly 1 FIELDS 1 a -> [1]
        HSETEX wholly PX 1 FIELDS 2 a 1 b 2 -> 1
        "#,
    );
    client.eventually("DBSIZE -> 1");
    client.check(r#"HGETALL partly -> ["b", "2"]"#);
}

#[test]
fn other_types_are_refused() {
    check(
        r#"
        SET s x
        HSET s a 1 -> -WRONGTYPE...
        HGET s a -> -WRONGTYPE...
        HDEL s a -> -WRONGTYPE...
        HRANDFIELD s 0 -> -WRONGTYPE...
        HEXPIRE s x FIELDS 1 a -> -WRONGTYPE...
        HTTL s FIELDS 1 a -> -WRONGTYPE...
        HSETEX s NX FIELDS 1 a 1 -> -WRONGTYPE...
        GET s -> "x"
        "#,
    );
}

#[test]
fn a_read_removes_few_of_many_expired_fields_and_sees_none() {
    let server = Server::start();
    let mut client = server.client();
    client.check(
        r#"
        DEBUG SET-ACTIVE-EXPIRE 0
        EVAL 'for i = 1, 5000 do redis.call("HSETEX", "h", "PX", 1, "FIELDS", 1, i, i) end redis.call("HSET", "h", "kept", 1)' 0
        DEBUG SLEEP 0.01
        HGETALL h -> ["kept", "1"]
        HLEN h -> 1
        "#,
    );
    assert_eq!(client.info_number("expired_subkeys"), 128);
    client.check("DEBUG SET-ACTIVE-EXPIRE 1");
    client.await_info("expired_subkeys", 5000);
}

#[test]
fn a_hash_whose_fields_are_all_hidden_is_absent_for_every_command() {
    check(
        r#"
        DEBUG SET-ACTIVE-EXPIRE 0
        HSETEX h PX 1 FIELDS 1 f 1
        CLIENT PAUSE 100000 WRITE
        DEBUG SLEEP 0.01
        EXISTS h -> 0
        SUNION h other -> []
        "#,
    );
}
