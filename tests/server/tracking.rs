use crate::support::{Server, check};

#[test]
fn a_reader_hears_once_of_each_change() {
    let server = Server::start();
    let (mut cache, mut writer) = (server.client_resp3(), server.client());
    cache.check("CLIENT TRACKING ON -> OK \n MGET a b c");
    writer.check("SET a 1 \n SET a 2 \n SET unread 1 \n SET b 1 PX 1");
    cache.check(
        r#"
        -> push["invalidate", ["a"]]
        -> push["invalidate", ["b"]]
        SET c own -> OK
        -> push["invalidate", ["c"]]
        FLUSHALL -> OK
        -> push["invalidate", nil]
        "#,
    );
}

#[test]
fn broadcast_goes_by_prefix_and_is_batched_by_unit() {
    let server = Server::start();
    let (mut cache, mut writer) = (server.client_resp3(), server.client());
    cache.check("CLIENT TRACKING ON BCAST PREFIX user: NOLOOP \n SET user:own 1 -> OK");
    writer.check("MSET user:1 a other b user:2 c");
    cache.check(r#"-> push["invalidate", unordered["user:1", "user:2"]]"#);
    writer.check("SET user:3 a PX 1");
    cache.check("-> push[_, [\"user:3\"]] \n -> push[_, [\"user:3\"]] \n PING -> PONG");
}

#[test]
fn opting_in_or_out_covers_one_command() {
    for (mode, choice, tracked) in [("OPTIN", "YES", "chosen"), ("OPTOUT", "NO", "plain")] {
        let server = Server::start();
        let mut cache = server.client_resp3();
        cache.check(&format!(
            "CLIENT TRACKING ON {mode} \n CLIENT CACHING {choice} \n GET chosen \n GET plain"
        ));
        server.client().check("MSET chosen 1 plain 1");
        cache.check(&format!("-> push[\"invalidate\", [\"{tracked}\"]] \n PING -> PONG"));
    }
}

#[test]
fn resp2_gets_invalidations_through_a_subscriber() {
    let server = Server::start();
    let (mut cache, mut listener) = (server.client(), server.client());
    let id = listener.call("CLIENT ID").integer();
    listener.check("SUBSCRIBE __redis__:invalidate");
    cache.check(&format!(
        "CLIENT TRACKING ON REDIRECT {id} \n CLIENT GETREDIR -> {id} \n GET k \n SET k v"
    ));
    listener.check(r#"-> ["message", "__redis__:invalidate", ["k"]]"#);
}

#[test]
fn the_table_is_kept_to_its_limit() {
    let server = Server::with_args(&["--tracking-table-max-keys", "2"]);
    server.client_resp3().check("CLIENT TRACKING ON \n MGET a b c \n -> push[\"invalidate\", [_]]");
}

#[test]
fn contradictory_options_are_refused() {
    check(
        r#"
        CLIENT TRACKINGINFO -> pairs{"flags": ["off"], "redirect": -1, "prefixes": []}
        CLIENT CACHING YES -> -ERR CLIENT CACHING can be called only...
        CLIENT TRACKING ON PREFIX a -> -ERR PREFIX option requires BCAST mode to be enabled
        CLIENT TRACKING ON OPTIN OPTOUT -> -ERR You can't use both OPTIN and OPTOUT
        CLIENT TRACKING ON REDIRECT 999 -> -ERR The client ID you want redirect to does not exist
        CLIENT TRACKING ON BCAST PREFIX a PREFIX ab -> -ERR Prefix 'a' overlaps with another provided prefix 'ab'...
        CLIENT TRACKING ON BCAST
        CLIENT TRACKING ON -> -ERR You can't switch BCAST mode...
        "#,
    );
}

#[test]
fn a_blocked_client_hears_of_earlier_changes_before_its_reply() {
    let server = Server::start();
    let (mut cache, mut writer) = (server.client_resp3(), server.client());
    cache.check("CLIENT TRACKING ON");
    for _ in 0..20 {
        cache.check("GET cached \n BLPOP queue 0 &");
        writer.await_info("blocked_clients", 1);
        writer.pipeline(["MULTI", "INCR cached", "RPUSH queue job", "EXEC"]);
        cache.check("-> push['invalidate', ['cached']] \n -> ['queue', 'job']");
    }
}

#[test]
fn a_woken_command_is_answered_between_earlier_invalidations_and_its_own() {
    let server = Server::start();
    let (mut cache, mut writer) = (server.client_resp3(), server.client());
    cache.check("CLIENT TRACKING ON \n LLEN from \n LLEN to \n BLMOVE from to LEFT LEFT 0 &");
    writer.await_info("blocked_clients", 1);
    writer.check("RPUSH from x");
    cache.check(
        r#"
        -> push["invalidate", ["from"]]
        -> "x"
        -> push["invalidate", ["to"]]
        "#,
    );
}

#[test]
fn noloop_hides_only_the_clients_own_writes() {
    let server = Server::start();
    let (mut cache, mut writer) = (server.client_resp3(), server.client());
    cache.check("CLIENT TRACKING ON NOLOOP \n GET k \n MULTI \n SET k 1 \n GET k \n EXEC");
    writer.check("SET k 2");
    cache.check(r#"-> push["invalidate", ["k"]]"#);

    writer.check("DEBUG SET-ACTIVE-EXPIRE 0 \n SET brief 1 PX 1 \n DEBUG SLEEP 0.01");
    cache.check("GET brief -> nil");
    writer.check("SET brief 1 PX 1 \n DEBUG SLEEP 0.01");
    cache.check(
        r#"
        -> push["invalidate", ["brief"]]
        CLIENT TRACKING OFF
        CLIENT TRACKING ON BCAST NOLOOP
        EXISTS brief -> 0
        -> push["invalidate", ["brief"]]
        "#,
    );
}

#[test]
fn a_read_is_invalidated_by_a_later_write_of_its_own_unit() {
    let server = Server::start();
    server.client_resp3().check(
        r#"
        CLIENT TRACKING ON
        EVAL "redis.call('GET', 'k') redis.call('SET', 'k', 1)" 0 -> nil
        -> push["invalidate", ["k"]]
        "#,
    );
}

#[test]
fn no_redirected_invalidation_follows_the_reply_to_unsubscribe() {
    let server = Server::start();
    let (mut receiver, mut cache) = (server.client(), server.client());
    let id = receiver.call("CLIENT ID").integer();
    receiver.check("SUBSCRIBE __redis__:invalidate");
    cache.check(&format!("CLIENT TRACKING ON REDIRECT {id} BCAST -> OK"));
    let replies = receiver.pipeline(["UNSUBSCRIBE", "SET k 1", "GET k"]);
    replies[2].check(r#""1""#);
    receiver.check("PING -> PONG");
}

#[test]
fn a_pipeline_of_writes_is_broadcast_in_one_message() {
    let server = Server::start();
    let (mut cache, mut writer) = (server.client_resp3(), server.client_resp3());
    cache.check("CLIENT TRACKING ON BCAST PREFIX a PREFIX b");
    writer.check("CLIENT TRACKING ON BCAST NOLOOP");
    writer.pipeline(["SET a2 1", "SET b1 1", "SET a1 1", "SET c 1", "SET a2 2"]);
    cache.check("-> push[_, ['a1', 'a2']] \n -> push[_, ['b1']] \n PING -> PONG");
    writer.check("PING -> PONG");
}

#[test]
fn prefixes_add_up_and_must_not_overlap() {
    check(
        r#"
        CLIENT TRACKING ON BCAST PREFIX m PREFIX foo
        CLIENT TRACKING ON BCAST PREFIX z -> OK
        CLIENT TRACKING ON BCAST PREFIX mm -> -ERR Prefix 'mm' overlaps with an existing prefix 'm'...
        CLIENT TRACKING ON BCAST PREFIX z -> -ERR Prefix 'z' overlaps with an existing prefix 'z'...
        CLIENT TRACKING ON BCAST PREFIX xy PREFIX a PREFIX x -> -ERR Prefix 'xy' overlaps with another provided prefix 'x'...
        CLIENT TRACKINGINFO -> pairs{"flags": _, "redirect": 0, "prefixes": ["foo", "m", "z"]}
        CLIENT TRACKING OFF
        INFO stats -> like"...tracking_total_prefixes:0..."
        "#,
    );
}

#[test]
fn a_full_table_loses_keys_from_every_shard_alike() {
    let server = Server::start();
    let (mut cache, mut admin) = (server.client_resp3(), server.client());
    cache.check("CLIENT TRACKING ON");
    // Each tag has a shard of its own.
    let tags = ["{a}", "{b}", "{c}", "{d}"];
    cache.pipeline((0..4000).map(|n| format!("GET {}{n}", tags[n % 4])));
    admin.check("CONFIG SET tracking-table-max-keys 3600");
    let lost: String = (0..400).map(|_| cache.receive().to_string()).collect();
    assert_eq!(tags.map(|tag| lost.matches(tag).count()), [100; 4]);
    assert_eq!(admin.info_number("tracking_total_keys"), 3600);
}
