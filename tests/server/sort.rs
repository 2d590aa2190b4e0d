use crate::support::check;

#[test]
fn elements_sort_as_numbers_or_as_text() {
    check(
        r#"
        RPUSH l 10 9 -inf 1.0 1
        SORT l -> ["-inf", "1", "1.0", "9", "10"]
        SORT_RO l DESC LIMIT 1 2 -> ["9", "1.0"]
        SORT l ALPHA LIMIT -5 -1 -> ["-inf", "1", "1.0", "10", "9"]
        SORT l LIMIT 4 9223372036854775807 -> ["10"]
        SORT l LIMIT 5 1 -> []
        SORT none -> []
        RPUSH l text
        SORT l -> -ERR One or more scores can't be converted into double
        SORT l LIMIT 1 -> -ERR syntax error
        SORT_RO l STORE result -> -ERR syntax error
        SET text x
        SORT text -> -WRONGTYPE...
        "#,
    );
}

#[test]
fn patterns_reach_keys_on_any_shard() {
    check(
        r##"
        SADD ids a b c d
        SET weight_a 3
        SET weight_b 1
        HSET user:a name Zed
        HSET user:c name Amy
        SORT ids BY weight_* -> ["c", "d", "b", "a"]
        SORT ids BY user:*->name ALPHA DESC LIMIT 0 2 -> ["a", "c"]
        SORT ids BY weight_* LIMIT 2 2 GET # GET user:*->name GET weight_* GET fixed
            -> ["b", nil, "1", nil, "a", "Zed", "3", nil]
        SORT_RO ids ALPHA LIMIT 0 1 GET user:* GET weight_*->name -> [nil, nil]
        "##,
    );
}

#[test]
fn a_pattern_without_a_star_keeps_the_order() {
    check(
        r#"
        RPUSH l b c a
        SORT l BY nosort -> ["b", "c", "a"]
        SORT l BY nosort DESC LIMIT 1 5 -> ["c", "b"]
        ZADD z 1 b 2 c 3 a
        SORT z BY nosort DESC LIMIT 0 2 -> ["a", "c"]
        # A set has no order that a replica would share, so what is stored is sorted after all.
        SADD s b c a
        SORT s BY nosort STORE result -> 3
        LRANGE result 0 -1 -> ["a", "b", "c"]
        "#,
    );
}

#[test]
fn a_stored_result_replaces_its_destination() {
    check(
        r##"
        RPUSH l 2 1
        SET result text
        SORT l GET # GET none_* STORE result -> 4
        LRANGE result 0 -1 -> ["1", "", "2", ""]
        SORT l STORE l -> 2
        LRANGE l 0 -1 -> ["1", "2"]
        SORT none STORE result -> 0
        EXISTS result -> 0
        COMMAND GETKEYS SORT l STORE first GET store STORE last -> ["l", "last"]
        "##,
    );
}

#[test]
fn patterns_need_access_to_every_key() {
    check(
        r#"
        RPUSH l 1
        ACL SETUSER narrow on nopass +@all ~l
        AUTH narrow any
        SORT l BY nosort -> ["1"]
        SORT l BY secret_* -> -ERR BY option of SORT denied due to insufficient ACL permissions.
        SORT_RO l GET secret_* -> -ERR GET option of SORT denied due to insufficient ACL permissions.
        SORT l STORE other -> -NOPERM...
        "#,
    );
}
