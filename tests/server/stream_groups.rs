use crate::stream::with_entries;
use crate::support::{Server, check};

/// Runs a transcript on a stream `s` of five entries, of which `alice` of group `g` has read three.
#[track_caller]
fn check_group(transcript: &str) {
    let server = Server::start();
    let mut client = with_entries(&server, 5);
    client.check("XGROUP CREATE s g 0");
    client.check("XREADGROUP GROUP g alice COUNT 3 STREAMS s >");
    client.check(transcript);
}

#[test]
fn groups_and_consumers_come_and_go() {
    check(
        r#"
        XGROUP CREATE s g $ -> -ERR The XGROUP subcommand requires the key to exist...
        XGROUP CREATE s g bad MKSTREAM -> -ERR Invalid stream ID...
        EXISTS s -> 0
        XGROUP CREATE s g $ MKSTREAM -> OK
        XGROUP CREATE s g $ -> -BUSYGROUP Consumer Group name already exists
        XGROUP CREATE s h 0 ENTRIESREAD -2 -> -ERR value for ENTRIESREAD must be positive or -1
        XGROUP CREATECONSUMER s g c -> 1
        XGROUP CREATECONSUMER s g c -> 0
        XINFO CONSUMERS s g -> [pairs{"name": "c", "pending": 0, "idle": 0..60000, "inactive": -1}]
        XADD s 1 f v
        XREADGROUP GROUP g c STREAMS s >
        XGROUP DELCONSUMER s g c -> 1
        XPENDING s g -> [0, nil, nil, nil-array]
        XGROUP SETID s h 0 -> -NOGROUP No such consumer group 'h' for key name 's'
        XGROUP DESTROY s g -> 1
        XGROUP DESTROY s g -> 0
        XINFO GROUPS s -> []
        XPENDING s g -> -NOGROUP No such key 's' or consumer group 'g'
        "#,
    );
}

#[test]
fn each_new_entry_goes_to_one_consumer_until_it_is_acknowledged() {
    check_group(
        r#"
        XREADGROUP GROUP g bob COUNT 1 STREAMS s > -> [["s", [["4-0", ["f", "v"]]]]]
        XREADGROUP GROUP g carol NOACK STREAMS s s > > -> [["s", [["5-0", _]]]]
        XREADGROUP GROUP g bob STREAMS s > -> nil-array
        XPENDING s g -> [4, "1-0", "4-0", [["alice", "3"], ["bob", "1"]]]
        XACK s g 1 bad -> -ERR Invalid stream ID...
        XACK s g 1 1 5 -> 1
        XACK s other 2 -> 0
        XPENDING s g (2 + 9 -> [["3-0", "alice", 0..60000, 1], ["4-0", "bob", _, 1]]
        XPENDING s g - + 1 alice -> [["2-0", "alice", _, 1]]
        XPENDING s g IDLE 600000 - + 9 -> []
        XPENDING s g + - 9 -> []
        XPENDING s g - + -> -ERR syntax error
        "#,
    );
}

#[test]
fn a_read_that_fails_takes_nothing() {
    check_group(
        r#"
        XREADGROUP GROUP g bob STREAMS s none > > -> -NOGROUP No such key 'none' or consumer group 'g' in XREADGROUP with GROUP option
        XREADGROUP GROUP g bob STREAMS s s > $ -> -ERR The $ ID is meaningless...
        XREADGROUP GROUP g bob CLAIM -1 STREAMS s > -> -ERR min-idle-time must be a positive integer
        XREADGROUP COUNT 1 NOACK STREAMS s > -> -ERR Missing GROUP option for XREADGROUP
        XINFO GROUPS s -> [pairs{"consumers": 1, "pending": 3, ...}]
        "#,
    );
}

#[test]
fn a_consumer_rereads_its_own_history() {
    check_group(
        r#"
        XDEL s 2
        XREADGROUP GROUP g alice STREAMS s 1 -> [["s", [["2-0", nil-array], ["3-0", ["f", "v"]]]]]
        XPENDING s g - + 9 -> [["1-0", _, _, 1], ["2-0", _, _, 1], ["3-0", _, _, 2]]
        XREADGROUP GROUP g bob BLOCK 0 STREAMS s 0 -> [["s", []]]
        XGROUP SETID s g 0 -> OK
        XREADGROUP GROUP g bob STREAMS s >
        XPENDING s g -> [5, "1-0", "5-0", [["alice", "1"], ["bob", "4"]]]
        "#,
    );
}

#[test]
fn a_claim_respects_idle_time() {
    check_group(
        r#"
        XCLAIM s g bob 600000 1 -> []
        XCLAIM s g alice 0 1 2 IDLE 700000 JUSTID -> ["1-0", "2-0"]
        XCLAIM s g bob 600000 1 1 3 4 -> [["1-0", ["f", "v"]]]
        XDEL s 3
        XCLAIM s g bob 0 3 4 9 FORCE RETRYCOUNT 7 JUSTID LASTID 4 -> ["4-0"]
        XPENDING s g - + 9 -> [["1-0", "bob", 0..60000, 2], ["2-0", "alice", 700000..760000, 1], ["4-0", "bob", _, 7]]
        XREADGROUP GROUP g bob STREAMS s > -> [["s", [["5-0", _]]]]
        XCLAIM s g bob 0 1 RETRYCOUNT 9223372036854775807 IDLE -9223372036854775808
        XCLAIM s g bob 0 1
        XPENDING s g - + 1 -> [["1-0", "bob", 0..60000, 9223372036854775807]]
        XCLAIM s g bob x 1 -> -ERR Invalid min-idle-time argument for XCLAIM
        XCLAIM s g bob 0 1 NOW -> -ERR Unrecognized XCLAIM option 'NOW'
        "#,
    );
}

#[test]
fn the_cursor_of_an_automatic_claim_ends() {
    check_group(
        r#"
        XDEL s 2
        XAUTOCLAIM s g bob 0 - COUNT 2 -> ["3-0", [["1-0", ["f", "v"]]], ["2-0"]]
        XAUTOCLAIM s g bob 0 3 COUNT 1 JUSTID -> ["0-0", ["3-0"], []]
        XPENDING s g - + 9 -> [["1-0", "bob", _, 2], ["3-0", "bob", _, 1]]
        XADD s 18446744073709551615-18446744073709551615 f v
        XREADGROUP GROUP g bob STREAMS s >
        XAUTOCLAIM s g bob 600000 - -> ["0-0", [], []]
        XAUTOCLAIM s g bob 0 - COUNT 0 -> -ERR COUNT must be > 0
        XAUTOCLAIM s g bob 0 - COUNT 9223372036854775807 -> -ERR COUNT must be > 0
        "#,
    );
}

#[test]
fn an_automatic_claim_looks_at_ten_entries_for_each_it_may_take() {
    with_entries(&Server::start(), 30).check(
        r#"
        XGROUP CREATE s g 0
        XREADGROUP GROUP g alice STREAMS s >
        XAUTOCLAIM s g bob 600000 - COUNT 2 -> ["21-0", [], []]
        "#,
    );
}

#[test]
fn lag_is_right_or_unknown() {
    check_group(
        r#"
        XINFO GROUPS s -> [pairs{"name": "g", "consumers": 1, "pending": 3, "last-delivered-id": "3-0", "entries-read": 3, "lag": 2}]
        XADD s 6 f v
        XTRIM s MINID 5
        XINFO GROUPS s -> [pairs{"lag": 2, ...}]
        XREADGROUP GROUP g alice COUNT 1 STREAMS s >
        XINFO GROUPS s -> [pairs{"entries-read": 5, "lag": 1, ...}]
        XADD s 7 f v
        XADD s 8 f v
        XDEL s 6
        XINFO GROUPS s -> [pairs{"lag": nil, ...}]
        XREADGROUP GROUP g alice COUNT 1 STREAMS s >
        XINFO GROUPS s -> [pairs{"entries-read": nil, "lag": nil, ...}]
        XREADGROUP GROUP g alice STREAMS s >
        XINFO GROUPS s -> [pairs{"entries-read": 8, "lag": 0, ...}]
        "#,
    );
}

#[test]
fn the_full_description_limits_each_list() {
    check_group(
        r#"
        XINFO STREAM s FULL COUNT 1 -> pairs{"length": 5, "entries": [["1-0", ["f", "v"]]], "groups": [
            pairs{"name": "g", "last-delivered-id": "3-0", "entries-read": 3, "lag": 2, "pel-count": 3,
            "pending": [["1-0", "alice", _, 1]], "consumers": [
            pairs{"name": "alice", "seen-time": _, "active-time": _, "pel-count": 3, "pending": [["1-0", _, 1]]}]}], ...}
        XINFO STREAM s FULL COUNT 0 -> pairs{"entries": [_, _, _, _, _], ...}
        XINFO STREAM s FULL COUNT -> -ERR unknown subcommand or wrong number of arguments for 'STREAM'...
        "#,
    );
}

#[test]
fn a_deletion_can_keep_drop_or_await_references() {
    check_group(
        r#"
        XACK s g 3
        XDELEX s ACKED IDS 4 1 3 4 9 -> [2, 1, 2, 2]
        XDELEX s IDS 1 1 -> [1]
        XPENDING s g -> [2, ...]
        XDELEX s IDS 2 1 2 DELREF -> [-1, 1]
        XPENDING s g -> [0, ...]
        XDELEX none KEEPREF IDS 2 1 2 -> [-1, -1]
        XDELEX s IDS 2 4 -> -ERR The `numids` parameter must match the number of arguments
        XDELEX s IDS 0 4 -> -ERR Number of IDs must be a positive integer
        XDELEX s ACKED DELREF IDS 1 4 -> -ERR syntax error
        XDELEX s IDS 2 4 bad -> -ERR Invalid stream ID...
        XLEN s -> 2
        "#,
    );
}

#[test]
fn the_last_group_to_acknowledge_an_entry_deletes_it() {
    check_group(
        r#"
        XGROUP CREATE s h 0
        XREADGROUP GROUP h bob STREAMS s >
        XACKDEL s g ACKED IDS 2 1 4 -> [2, -1]
        XACKDEL s h ACKED IDS 1 1 -> [1]
        XACKDEL s g KEEPREF IDS 1 2 -> [1]
        XACKDEL s g DELREF IDS 1 3 -> [1]
        XPENDING s h - + 9 -> [["2-0", ...], ["4-0", ...], ["5-0", ...]]
        XRANGE s - + -> [["4-0", _], ["5-0", _]]
        XACKDEL s other IDS 1 4 -> [-1]
        "#,
    );
}

#[test]
fn a_trim_can_keep_drop_or_await_references() {
    check_group(
        r#"
        XACK s g 1 3
        XTRIM s MAXLEN 4 ACKED -> 1
        XINFO STREAM s -> pairs{"max-deleted-entry-id": "0-0", ...}
        XADD s ACKED MAXLEN ~ 0 6 f v
        XRANGE s - + -> [["2-0", _], ["4-0", _], ["5-0", _], ["6-0", _]]
        XREADGROUP GROUP g alice STREAMS s >
        XTRIM s MAXLEN 3 KEEPREF -> 1
        XTRIM s DELREF MINID 6 -> 2
        XPENDING s g - + 9 -> [["2-0", ...], ["6-0", ...]]
        XTRIM s MAXLEN 0 ACKED DELREF -> -ERR syntax error
        XGROUP DESTROY s g
        XTRIM s MAXLEN 0 ACKED -> 1
        "#,
    );
}

#[test]
fn a_read_can_claim_the_idlest_entries_first() {
    check_group(
        r#"
        XCLAIM s g alice 0 1 IDLE 700000 JUSTID
        XCLAIM s g alice 0 3 IDLE 800000 RETRYCOUNT 4
        XREADGROUP GROUP g bob COUNT 3 CLAIM 600000 STREAMS s > -> [["s", [
            ["3-0", ["f", "v"], 800000..860000, 4], ["1-0", _, 700000..760000, 1], ["4-0", ["f", "v"], 0, 0]]]]
        XPENDING s g - + 9 bob -> [["1-0", _, 0..60000, 2], ["3-0", _, _, 5], ["4-0", _, _, 1]]
        XREADGROUP GROUP g alice CLAIM 0 STREAMS s 0 -> [["s", [["2-0", ["f", "v"]]]]]
        XDEL s 1 2 3
        XREADGROUP GROUP g carol CLAIM 0 NOACK STREAMS s > -> [["s", [["4-0", ...], ["5-0", ...]]]]
        XPENDING s g - + 9 carol -> [["4-0", ...]]
        "#,
    );
}

#[test]
fn released_entries_are_claimable_at_once_in_their_order() {
    check_group(
        r#"
        XNACK s g FAIL IDS 2 3 4 -> 1
        XNACK s g SILENT IDS 1 1 -> 1
        XNACK s g FATAL IDS 1 2 -> 1
        XNACK s g FAIL IDS 2 5 9 RETRYCOUNT 6 FORCE -> 1
        XPENDING s g - + 9 -> [["1-0", "", -1, 0], ["2-0", "", -1, 9223372036854775807], ["3-0", "", -1, 1], ["5-0", "", -1, 6]]
        XINFO CONSUMERS s g -> [pairs{"name": "alice", "pending": 0, ...}]
        XREADGROUP GROUP g bob COUNT 2 CLAIM 9223372036854775807 STREAMS s > -> [["s", [["3-0", ...], ["1-0", ...]]]]
        XAUTOCLAIM s g bob 9223372036854775807 - JUSTID -> ["0-0", ["2-0", "5-0"], []]
        XDEL s 5
        XNACK s g FAIL IDS 1 5 -> 1
        XPENDING s g -> [3, ...]
        XNACK s g LATER IDS 1 1 -> -ERR mode must be SILENT, FAIL, or FATAL
        XNACK s other FAIL IDS 1 1 -> -NOGROUP...
        "#,
    );
}

#[test]
fn counts_stop_at_the_greatest_number_that_can_be_replayed() {
    check(
        r#"
        XADD s 1-0 a b
        XSETID s 1-0 ENTRIESADDED 9223372036854775807
        XADD s 2-0 a b
        EVAL 'local info = redis.call("XINFO", "STREAM", "s") return {info[11], info[12] > 0}' 0 -> ["entries-added", 1]
        "#,
    );
}

#[test]
fn the_id_of_a_deleted_entry_stays_pending_until_it_is_asked_for() {
    check(
        r#"XADD s 1 f v
        XADD s 2 f v
        XADD s 3 f v
        XGROUP CREATE s g 0
        XGROUP CREATE s other 0
        XREADGROUP GROUP g alice STREAMS s >
        XDEL s 2
        XACKDEL s other DELREF IDS 1 2 -> [-1]
        XREADGROUP GROUP g bob CLAIM 0 STREAMS s > -> [["s", [["1-0", ...], ["3-0", ...]]]]
        XTRIM s MAXLEN 0 DELREF -> 2
        XREADGROUP GROUP g bob CLAIM 0 BLOCK 20 STREAMS s > -> nil
        XAUTOCLAIM s g bob 0 0 -> ["0-0", [], ["2-0"]]"#,
    );
}
