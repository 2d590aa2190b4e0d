use crate::support::{Server, check, check_resp3};

/// Runs a transcript once with small sets as listpacks, and once with every set as a tree.
#[track_caller]
fn check_both_forms(transcript: &str) {
    for entries in ["128", "0"] {
        Server::with_args(&["--zset-max-listpack-entries", entries]).client().check(transcript);
    }
}

#[test]
fn members_are_added_ranked_and_removed() {
    check_both_forms(
        r#"
        ZADD z 2 b 1.5 a -inf low 2 10 2 9 3 a -> 5
        ZCARD z -> 5
        ZRANGE z 0 -1 -> ["low", "10", "9", "b", "a"]
        ZSCORE z a -> "3"
        ZMSCORE z low none -> ["-inf", nil]
        ZRANK z 9 -> 2
        ZREVRANK z low -> 4
        ZRANK z none -> nil
        ZREVRANK z a WITHSCORE -> [0, "3"]
        ZRANK z none WITHSCORE -> nil-array
        ZRANK z a WITHSCORES -> -ERR syntax error
        ZINCRBY z -2.5 a -> "0.5"
        ZRANK z a -> 1
        ZREM z a a none 9 -> 2
        ZREM z low 10 b -> 3
        EXISTS z -> 0
        ZCARD z -> 0
        "#,
    );
}

#[test]
fn zadd_options() {
    check_both_forms(
        r#"
        ZADD z XX 1 a -> 0
        EXISTS z -> 0
        ZADD z NX 1 a 5 a 2 b -> 2
        ZADD z XX CH 1 a 3 b 4 c -> 1
        ZADD z GT CH 0 a 4 b 5 c -> 2
        ZADD z LT 0 a 9 b -> 0
        ZRANGE z 0 -1 WITHSCORES -> ["a", "0", "b", "4", "c", "5"]
        ZADD z INCR 0 b -> "4"
        ZADD z GT INCR 0 b -> nil
        ZADD z NX INCR 1 b -> nil
        ZADD z incr inf b -> "inf"
        ZINCRBY z -inf b -> -ERR resulting score is not a number (NaN)
        ZADD z 7 a nan b -> -ERR value is not a valid float
        ZADD z NX XX 1 a -> -ERR XX and NX options at the same time are not compatible
        ZADD z GT LT 1 a -> -ERR GT, LT, and/or NX options at the same time are not compatible
        ZADD z INCR 1 a 2 b -> -ERR INCR option supports a single increment-element pair
        ZADD z NX CH -> -ERR syntax error
        ZADD z 1 a 2 -> -ERR syntax error
        ZMSCORE z a b -> ["0", "inf"]
        "#,
    );
}

#[test]
fn ranges_by_index() {
    check_both_forms(
        r#"
        ZADD z 1 a 2 b 3 c 4 d
        ZRANGE z 1 -2 -> ["b", "c"]
        ZRANGE z -9223372036854775808 9223372036854775807 -> ["a", "b", "c", "d"]
        ZRANGE z 3 1 -> []
        ZRANGE z 0 1 REV -> ["d", "c"]
        ZREVRANGE z -1 9 WITHSCORES -> ["a", "1"]
        ZRANGE z 0 1 LIMIT 0 1 -> -ERR syntax error, LIMIT is only supported...
        ZREVRANGE z 0 1 BYSCORE -> -ERR syntax error
        ZRANGESTORE top z 0 1 REV -> 2
        ZRANGE top 0 -1 WITHSCORES -> ["c", "3", "d", "4"]
        ZRANGESTORE top z 9 9 -> 0
        EXISTS top -> 0
        ZREMRANGEBYRANK z 1 2 -> 2
        ZRANGE z 0 -1 -> ["a", "d"]
        "#,
    );
}

#[test]
fn ranges_by_score() {
    check_both_forms(
        r#"
        ZADD z -inf low 1 a 2 b 2 c 3 d inf high
        ZRANGEBYSCORE z (1 3 -> ["b", "c", "d"]
        ZRANGEBYSCORE z (-inf (2 WITHSCORES -> ["a", "1"]
        ZREVRANGEBYSCORE z +inf 2 LIMIT 1 2 -> ["d", "c"]
        ZRANGE z 2 -inf BYSCORE REV LIMIT 2 -1 -> ["a", "low"]
        ZRANGEBYSCORE z 1 3 LIMIT -1 2 -> []
        ZRANGEBYSCORE z 1 3 LIMIT 9223372036854775807 9223372036854775807 -> []
        ZCOUNT z 2 2 -> 2
        ZCOUNT z (2 2 -> 0
        ZCOUNT z 3 1 -> 0
        ZCOUNT z nan 1 -> -ERR min or max is not a float
        ZREMRANGEBYSCORE z 2 (inf -> 3
        ZRANGE z 0 -1 -> ["low", "a", "high"]
        "#,
    );
}

#[test]
fn ranges_by_name() {
    check_both_forms(
        r#"
        ZADD z 0 "" 0 10 0 9 0 a 0 ab 0 b
        ZRANGEBYLEX z [10 (ab -> ["10", "9", "a"]
        ZRANGEBYLEX z ( + LIMIT 0 1 -> ["10"]
        ZREVRANGEBYLEX z + (a -> ["b", "ab"]
        ZRANGE z [a - BYLEX REV LIMIT 1 2 -> ["9", "10"]
        ZLEXCOUNT z - + -> 6
        ZLEXCOUNT z + - -> 0
        ZLEXCOUNT z a + -> -ERR min or max not valid string range item
        ZRANGE z - + BYLEX WITHSCORES -> -ERR syntax error, WITHSCORES not supported...
        ZREMRANGEBYLEX z - [ab -> 5
        ZRANGE z 0 -1 -> ["b"]
        "#,
    );
}

#[test]
fn a_large_set_keeps_its_ranks() {
    let server = Server::start();
    let mut client = server.client();
    // 7,919 is prime, so this adds every number once, out of order.
    client.pipeline((0..10_000).map(|n| format!("ZADD z {0} m{0}", n * 7919 % 10_000)));
    client.check(
        r#"
        OBJECT ENCODING z -> "skiplist"
        ZRANK z m7777 -> 7777
        ZCOUNT z 100 (9000 -> 8900
        COPY z copy -> 1
        ZREMRANGEBYSCORE z 2 9997 -> 9996
        ZRANGE z 0 -1 -> ["m0", "m1", "m9998", "m9999"]
        DEL z
        ZRANGE copy 9000 -inf BYSCORE REV LIMIT 4000 2 -> ["m5000", "m4999"]
        "#,
    );
}

#[test]
fn sets_combine() {
    check_both_forms(
        r#"
        ZADD x 1 a 2 b 3 c
        ZADD y 10 b 1 c 5 7
        SADD plain c 7
        ZUNION 3 x y none WITHSCORES -> ["a", "1", "c", "4", "7", "5", "b", "12"]
        ZUNION 2 x plain WEIGHTS 1 -1 AGGREGATE MIN -> ["7", "c", "a", "b"]
        ZINTER 2 x y AGGREGATE MAX WITHSCORES -> ["c", "3", "b", "10"]
        ZINTER 2 x none -> []
        ZDIFF 3 x plain none WITHSCORES -> ["a", "1", "b", "2"]
        ZDIFF 2 plain x -> ["7"]
        ZINTERCARD 2 x y -> 2
        ZINTERCARD 2 x y LIMIT 1 -> 1
        ZINTERSTORE out 3 x y plain WEIGHTS 2 3 4 -> 1
        ZSCORE out c -> "13"
        ZUNIONSTORE x 2 x x -> 3
        ZSCORE x c -> "6"
        ZDIFFSTORE out 2 x x -> 0
        EXISTS out -> 0
        "#,
    );
}

#[test]
fn combining_never_gives_nan() {
    check(
        r#"
        ZADD z inf a
        ZUNION 2 z z WEIGHTS 1 -1 WITHSCORES -> ["a", "0"]
        ZINTER 2 z z WEIGHTS 0 0 WITHSCORES -> ["a", "0"]
        ZINTER 2 z z WEIGHTS 1 0 AGGREGATE MIN WITHSCORES -> ["a", "inf"]
        "#,
    );
}

#[test]
fn bad_combinations_are_refused() {
    check(
        r#"
        SET s x
        ZUNION 0 z -> -ERR at least 1 input key is needed for 'zunion' command
        ZUNIONSTORE out 9223372036854775807 z -> -ERR syntax error
        ZINTER 2 none s -> -WRONGTYPE...
        ZUNION 1 z WEIGHTS nan -> -ERR weight value is not a float
        ZUNION 2 y z WEIGHTS x -> -ERR syntax error
        ZDIFF 1 z AGGREGATE MIN -> -ERR syntax error
        ZINTERSTORE out 1 z WITHSCORES -> -ERR syntax error
        ZINTERCARD 1 z LIMIT -1 -> -ERR LIMIT can't be negative
        "#,
    );
}

#[test]
fn pops_take_from_either_end() {
    check_both_forms(
        r#"
        ZADD z 1 a 2 b 3 c 4 d 5 e 6 f 7 g 8 h 9 i
        ZPOPMIN z -> ["a", "1"]
        ZPOPMAX z 2 -> ["i", "9", "h", "8"]
        ZPOPMIN z 0 -> []
        ZPOPMIN z -1 -> -ERR value is out of range, must be positive
        ZMPOP 2 none z MAX COUNT 2 -> ["z", [["g", "7"], ["f", "6"]]]
        BZPOPMIN none z 0 -> ["z", "b", "2"]
        BZPOPMAX z 0 -> ["z", "e", "5"]
        BZMPOP 0 1 z MIN COUNT 9 -> ["z", [["c", "3"], ["d", "4"]]]
        EXISTS z -> 0
        ZPOPMAX z -> []
        ZMPOP 1 z MIN -> nil-array
        ZMPOP 1 z LEFT -> -ERR syntax error
        BZPOPMIN z 0.001 -> nil-array
        BZPOPMIN z -1 -> -ERR timeout is negative
        MULTI
        BZMPOP 0 1 z MIN
        EXEC -> [nil-array]
        "#,
    );
}

#[test]
fn blocked_clients_are_served_in_order_before_anyone_else() {
    let server = Server::start();
    let (mut first, mut second, mut writer) = (server.client(), server.client(), server.client());
    first.send("BZPOPMAX other z 0");
    writer.await_info("blocked_clients", 1);
    second.send("BZMPOP 0 1 z MIN COUNT 5");
    writer.await_info("blocked_clients", 2);
    writer.check(
        r#"
        SET other wrong-type
        DEL other
        ZADD source 1 a 2 b 3 c
        ZUNIONSTORE z 1 source -> 3
        EXISTS z -> 0
        "#,
    );
    first.check(r#"-> ["z", "c", "3"]"#);
    second.check(r#"-> ["z", [["a", "1"], ["b", "2"]]]"#);
}

#[test]
fn random_members_and_scans() {
    check_both_forms(
        r#"
        ZADD z 1 a 2.5 b
        ZRANDMEMBER z -> "a" | "b"
        ZRANDMEMBER z 5 -> unordered["a", "b"]
        ZRANDMEMBER z -1 WITHSCORES -> ["a", "1"] | ["b", "2.5"]
        ZRANDMEMBER none -> nil
        ZRANDMEMBER none 2 -> []
        ZSCAN z 0 -> ["0", pairs{"a": "1", "b": "2.5"}]
        ZSCAN z 0 MATCH b -> ["0", ["b", "2.5"]]
        "#,
    );
}

#[test]
fn resp3_has_doubles_and_pairs() {
    check_resp3(
        r#"
        ZADD z 1 a 2.5 b inf c
        ZSCORE z c -> inf
        ZRANGE z 0 1 WITHSCORES -> [["a", 1.0], ["b", 2.5]]
        ZDIFF 1 z WITHSCORES -> [["a", 1.0], ...]
        ZPOPMIN z -> ["a", 1.0]
        ZPOPMIN z 1 -> [["b", 2.5]]
        ZSCAN z 0 -> ["0", ["c", "inf"]]
        BZPOPMIN z 0 -> ["z", "c", inf]
        "#,
    );
}
