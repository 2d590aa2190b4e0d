//! AUTH and ACL.

use std::fs;

use crate::support::{Client, Server, check, check_resp3};

/// A server, its default user's client, and a client of `ann`, who has these rules.
fn with_ann(rules: &str) -> (Server, Client, Client) {
    let server = Server::start();
    let (mut admin, mut ann) = (server.client(), server.client());
    admin.check(&format!("ACL SETUSER ann on >secret {rules} -> OK"));
    ann.check("AUTH ann secret -> OK");
    (server, admin, ann)
}

#[test]
fn requirepass_is_the_default_users_password() {
    let server = Server::with_args(&["--requirepass", "secret"]);
    let mut client = server.client();
    client.check(
        r#"
        GET k -> -NOAUTH Authentication required.
        AUTH wrong -> -WRONGPASS invalid username-password pair or user is disabled.
        AUTH a b c -> -ERR syntax error
        HELLO 3 -> -NOAUTH HELLO must be called...
        HELLO 3 AUTH default wrong SETNAME me -> -WRONGPASS...
        AUTH secret -> OK
        CLIENT GETNAME -> nil
        RESET -> RESET
        GET k -> -NOAUTH...
        HELLO 3 SETNAME me AUTH default secret -> {"proto": 3, ...}
        CONFIG SET requirepass "" -> OK
        AUTH secret -> -ERR AUTH <password> called without any password configured...
        "#,
    );
    server.client().check(r#"ACL WHOAMI -> "default""#);
}

#[test]
fn requests_are_small_before_auth() {
    let server = Server::with_args(&["--requirepass", "secret"]);
    for (request, length) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
        let mut client = server.client();
        client.send_raw(request.as_bytes());
        client.check(&format!("-> -ERR Protocol error: unauthenticated {length} length"));
        client.expect_closed();
    }
}

#[test]
fn a_user_logs_in_only_while_on_and_with_one_of_its_passwords() {
    check(
        r#"
        ACL SETUSER ann >one >two +@all -> OK
        AUTH ann one -> -WRONGPASS...
        ACL SETUSER ann on <one -> OK
        AUTH ann one -> -WRONGPASS...
        ACL WHOAMI -> "default"
        AUTH ann two -> OK
        ACL WHOAMI -> "ann"
        ACL SETUSER ann resetpass -> OK
        AUTH ann two -> -WRONGPASS...
        ACL SETUSER ann nopass -> OK
        AUTH ann anything -> OK
        "#,
    );
}

#[test]
fn command_rules_apply_from_left_to_right() {
    let (_server, _, mut ann) =
        with_ann("~* +@hash -hdel +config -config|set +select|1 +cluster|info");
    ann.check(
        r#"
        HSET h f v -> 1
        HDEL h f -> -NOPERM User ann has no permissions to run the 'hdel' command
        CONFIG GET timeout -> ["timeout", "0"]
        CONFIG SET timeout 1 -> -NOPERM User ann has no permissions to run the 'config|set' command
        SELECT 1 -> OK
        SELECT 2 -> -NOPERM...
        HELLO 2 -> [...]
        "#,
    );
}

#[test]
fn key_rules_tell_reading_from_writing() {
    let (_server, _, mut ann) = with_ann("+@all %R~r* %W~w* ~both");
    ann.check(
        r#"
        GET r -> nil
        SET w v -> OK
        STRLEN w -> 1
        COPY r w -> 0
        INCR both -> 1
        BITFIELD r GET u4 0 -> [0]
        BITFIELD r GET u4 0 SET u4 0 1 -> -NOPERM...
        SET r v -> -NOPERM No permissions to access a key
        GET w -> -NOPERM...
        SET w v GET -> -NOPERM...
        EXISTS other -> -NOPERM...
        SORT r BY r* -> -ERR BY option of SORT denied due to insufficient ACL permissions.
        "#,
    );
}

#[test]
fn one_selector_must_allow_the_whole_command() {
    let (_server, mut admin, mut ann) = with_ann("+mget +sort ~a (+mget ~b) (+get ~*)");
    ann.check(
        r#"
        MGET a a -> [nil, nil]
        MGET b -> [nil]
        MGET a b -> -NOPERM No permissions to access a key
        SORT a GET b* -> -ERR GET option of SORT denied...
        "#,
    );
    admin.check(
        r#"
        ACL DRYRUN ann GET c -> OK
        ACL DRYRUN ann MGET b b c -> "User ann has no permissions to access the 'c' key"
        ACL DRYRUN ann GET -> -ERR wrong number of arguments for 'get' command
        ACL DRYRUN ann NONSENSE -> -ERR Command 'NONSENSE' not found
        ACL DRYRUN bob GET c -> -ERR User 'bob' not found
        ACL SETUSER ann clearselectors -> OK
        ACL DRYRUN ann GET c -> "User ann has no permissions to run the 'get' command"
        "#,
    );
}

#[test]
fn a_subscriber_that_loses_a_channel_is_disconnected() {
    let (_server, mut admin, mut ann) = with_ann("+@all &news.*");
    ann.check(
        r#"
        PUBLISH other hello -> -NOPERM No permissions to access a channel
        SSUBSCRIBE news.1 other -> -NOPERM...
        PSUBSCRIBE news.a* -> -NOPERM...
        PSUBSCRIBE news.* -> ["psubscribe", "news.*", 1]
        "#,
    );
    admin.check("ACL SETUSER ann &more -> OK");
    ann.check(r#"PING -> ["pong", ""]"#);
    admin.check("ACL SETUSER ann resetchannels &more -> OK");
    ann.expect_closed();
}

#[test]
fn rules_are_checked_again_by_exec_and_on_waking() {
    let (_server, mut admin, mut ann) = with_ann("+@all ~*");
    ann.check("MULTI\nSET a 1 -> QUEUED\nSET b 1 -> QUEUED");
    admin.check("ACL SETUSER ann resetkeys ~b ~list -> OK");
    ann.check(r#"EXEC -> [-"NOPERM ACLs rules changed...touch the specified keys", OK]"#);
    ann.send("BLPOP list 0");
    admin.await_info("blocked_clients", 1);
    admin
        .check("ACL SETUSER ann resetkeys -> OK\nRPUSH list x -> 1\nLLEN list -> 1\nEXISTS a -> 0");
    ann.check("-> -NOPERM No permissions to access a key");
}

#[test]
fn a_deleted_user_is_disconnected() {
    let (_server, mut admin, mut ann) = with_ann("+@all");
    admin.check(
        r#"
        ACL DELUSER ann default -> -ERR The 'default' user cannot be removed
        ACL USERS -> ["ann", "default"]
        ACL DELUSER ann ann bob -> 1
        ACL GETUSER ann -> nil
        "#,
    );
    ann.expect_closed();
}

#[test]
fn a_user_is_described_by_the_rules_that_rebuild_it() {
    check_resp3(
        r#"
        ACL SETUSER ann on >p %R~a %W~a %W~b &c +GET +config|get +@set -config -get (+set ~d) -> OK
        ACL GETUSER ann -> {"flags": set["on", "sanitize-payload"], "passwords": [like"148de9c5...9940"],
            "commands": "-@all +@set -config -get", "keys": "~a %W~b", "channels": "&c",
            "selectors": [{"commands": "-@all +set", "keys": "~d", "channels": ""}]}
        ACL SETUSER ann reset (+get) -> OK
        ACL LIST -> ["user ann off sanitize-payload resetchannels -@all (resetchannels -@all +get)",
            "user default on nopass sanitize-payload ~* &* +@all"]
        "#,
    );
}

#[test]
fn a_bad_rule_changes_nothing() {
    check(
        r##"
        ACL SETUSER ann on +nonsense -> -ERR Error in ACL SETUSER modifier '+nonsense': Unknown command or category name in ACL
        ACL SETUSER ann "#abc" -> -ERR...The password hash must be exactly 64 characters...
        ACL SETUSER ann <absent -> -ERR...does not exist
        ACL SETUSER ann ~* ~a -> -ERR...Adding a pattern after the * pattern...
        ACL SETUSER ann %X~a -> -ERR...Syntax error
        ACL SETUSER ann "~a\nuser eve" -> -ERR...Syntax error
        ACL SETUSER ann "+select|0 +@all" -> -ERR...Syntax error
        ACL SETUSER ann +config|get|x -> -ERR...Allowing first-arg of a subcommand is not supported
        ACL SETUSER ann (on) -> -ERR...Syntax error
        ACL SETUSER ann (+get ~a -> -ERR Unmatched parenthesis in acl selector starting at '(+get'.
        ACL SETUSER "a b" -> -ERR Usernames can't contain spaces or null characters
        ACL USERS -> ["default"]
        "##,
    );
}

#[test]
fn the_log_merges_repeats_and_shows_the_newest_first() {
    let (_server, mut admin, mut ann) = with_ann("+get +multi");
    ann.pipeline(["GET k", "AUTH bob secret", "GET k", "MULTI", "PING"]);
    admin.check(
        r#"
        ACL LOG -> [pairs{"count": 1, "reason": "command", "context": "multi", "object": "ping", ...},
            pairs{"count": 2, "reason": "key", "context": "toplevel", "object": "k", "username": "ann",
                "entry-id": 0, "client-info": like"id=... cmd=get user=ann ...", ...},
            pairs{"reason": "auth", "object": "AUTH", "username": "bob", ...}]
        ACL LOG 1 -> [_]
        CONFIG SET acllog-max-len 2 -> OK
        ACL LOG -> [_, _]
        ACL LOG RESET -> OK
        ACL LOG -> []
        "#,
    );
    assert_eq!(admin.info_number("acl_access_denied_key"), 2);
}

#[test]
fn passwords_stay_out_of_the_slowlog() {
    let (_server, mut admin, _) = with_ann("+@all");
    admin.check(
        "CONFIG SET slowlog-log-slower-than 0 masterauth secret
        ACL SETUSER bob >secret
        AUTH ann secret
        HELLO 2 AUTH ann secret",
    );
    let log = format!("{:?}", admin.call("SLOWLOG GET"));
    assert!(log.matches("(redacted)").count() >= 4 && !log.contains("secret"), "{log}");
}

#[test]
fn cat_and_genpass() {
    let server = Server::start();
    let mut client = server.client();
    client.check(
        r#"
        ACL CAT -> ["keyspace", "read", "write", ...]
        ACL CAT Transaction -> unordered["discard", "exec", "multi", "unwatch", "watch"]
        ACL CAT nonsense -> -ERR Unknown category 'nonsense'
        ACL GENPASS 4097 -> -ERR ACL GENPASS argument must be...
        ACL HELP -> [like"ACL <subcommand>...", ...]
        "#,
    );
    assert_eq!(
        ["ACL GENPASS", "ACL GENPASS 5"].map(|line| client.call(line).bytes().len()),
        [64, 2]
    );
    assert_ne!(client.call("ACL GENPASS"), client.call("ACL GENPASS"));
}

#[test]
fn the_acl_file_loads_whole_or_not_at_all() {
    let mut server = Server::start();
    server
        .client()
        .check("ACL SAVE -> -ERR This Redis instance is not configured to use an ACL file...");
    let path = server.dir().join("users.acl");
    fs::write(&path, "\u{feff}# Ours\r\nuser ann on >a'b +ping\r\n\tUSER bob on nopass\r\n")
        .unwrap();
    server.restart_with(&["--aclfile", "users.acl"]);
    let (mut admin, mut ann, mut bob) = (server.client(), server.client(), server.client());
    ann.check(r#"AUTH ann "a'b" -> OK"#);
    bob.check("AUTH bob any -> OK");

    fs::write(&path, "user ann on nopass +echo\nuser eve +nonsense\n").unwrap();
    admin.check("ACL LOAD -> -ERR users.acl:2: Error in applying operation '+nonsense'...");
    ann.check("PING -> PONG");
    fs::write(&path, "user ann on nopass +echo\n").unwrap();
    admin.check("ACL LOAD -> OK");
    ann.check("PING -> -NOPERM...");
    bob.expect_closed();

    admin.check("ACL SETUSER eve on >secret ~e (+get %R~f) -> OK\nACL SAVE -> OK");
    let users = admin.call("ACL LIST");
    server.restart();
    assert_eq!(server.client().call("ACL LIST"), users);
}

#[test]
fn a_bad_declaration_stops_start_up() {
    let mut server = Server::stopped();
    for (text, cause) in [
        ("user ann\nuser ann", "main.conf:2: Duplicate user 'ann' found"),
        ("user ann on secret", "main.conf:1: Error in user 'ann': Syntax error"),
        ("aclfile absent", "cannot read absent"),
        ("user ann\naclfile absent", "but not both"),
    ] {
        fs::write(server.dir().join("main.conf"), text).unwrap();
        let output = server.fail_to_start(&["main.conf"]);
        assert!(output.contains(cause) && !output.contains("secret"), "{output}");
    }
}

#[test]
fn nopass_in_a_file_does_not_cancel_requirepass() {
    let server = Server::with_args(&[
        "--user",
        "default",
        "on",
        "nopass",
        "+@all",
        "--requirepass",
        "secret",
    ]);
    server.client().check("PING -> -NOAUTH...\nAUTH secret -> OK");
}

#[test]
fn a_user_can_be_kept_to_some_databases() {
    let server = Server::start();
    let (mut admin, mut client) = (server.client(), server.client());
    admin.check(
        r#"
        ACL SETUSER u db=1, -> -ERR Error in ACL SETUSER modifier 'db=1,': Syntax error
        ACL SETUSER u db=-1 -> -ERR...The provided database ID is out of range
        ACL SETUSER u on nopass ~* &* +@all db=5 db=2,1,2 -> OK
        ACL LIST -> [_, like"user u on nopass...~* &* db=1,2 +@all"]
        ACL GETUSER u -> pairs{"databases": "db=1,2", ...}
        ACL DRYRUN u SWAPDB 1 3 -> "User u has no permissions to access database 3"
        "#,
    );
    client.check(
        r#"
        AUTH u any -> OK
        GET k -> -NOPERM No permissions to access database
        DBSIZE -> -NOPERM...
        EVAL "return 1" 0 -> -NOPERM...
        PUBLISH news hello -> 0
        MULTI
        SELECT 1 -> QUEUED
        SET k v -> QUEUED
        EXEC -> [OK, OK]
        SELECT 3 -> -NOPERM...
        SELECT 99 -> -ERR DB index is out of range
        MOVE k 3 -> -NOPERM...
        COPY k c REPLACE DB 2 DB 3 -> -NOPERM...
        COPY k c DB 2 -> 1
        SWAPDB 0 1 -> -NOPERM...
        FLUSHALL -> -NOPERM...
        EVAL "return redis.call('select', 0)" 0 -> -ERR ACL failure in script: No permissions to access database...
        "#,
    );
    admin.check(
        r#"
        ACL LOG 1 -> [pairs{"reason": "database", "context": "lua", "object": "0", ...}]
        ACL SETUSER u resetkeys ~k (db=2 ~* +@all) -> OK
        "#,
    );
    assert_eq!(admin.info_number("acl_access_denied_db"), 9);
    // The selector that may read every key is for another database.
    client.check(
        r#"
        GET c -> -NOPERM No permissions to access a key
        EVAL "return redis.acl_check_cmd('get', 'c')" 0 -> nil
        SORT k BY c* -> -ERR BY option of SORT denied...
        SELECT 2
        GET c -> "v"
        "#,
    );
}

#[test]
fn rules_and_renames_may_name_what_only_other_servers_have() {
    Server::with_args(&["--rename-command", "VADD", ""]).client().check(
        "
        ACL SETUSER u +VADD -vsim +clusterscan +client|import-source -cluster|slot-stats -> OK
        ACL SETUSER u +json.get -FT.SEARCH +ft.config|get -module|load +pfselftest -> OK
        ACL SETUSER u -flush.all -> -ERR...
        ACL SETUSER u -client|nonsense -> -ERR...
        ACL DRYRUN u CLIENT LIST -> like\"...no permissions...\"
        ",
    );
}
