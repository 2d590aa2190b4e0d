//! `rename-command`.

use std::fs;

use crate::support::{Server, eventually};

const SECRET: &str = "9f2c1d7e5b8a4c3f9f2c1d7e5b8a4c3f9f2c1d7e";

fn renamed(more: &str) -> Server {
    let mut server = Server::stopped();
    let lines = format!(
        "rename-command FLUSHALL \"\"\nrename-command CONFIG Cfg7\nrename-command SET put\n\
         rename-command SORT {SECRET}\nrename-command PFDEBUG \"\"\n{more}"
    );
    fs::write(server.dir().join("main.conf"), lines).unwrap();
    server.restart_with(&["main.conf"]);
    server
}

#[test]
fn clients_and_scripts_know_only_the_new_names() {
    renamed("").client().check(&format!(
        r#"
        FLUSHALL -> -ERR unknown command 'FLUSHALL'...
        "" -> -ERR unknown command ''...
        CONFIG GET hz -> -ERR unknown command 'CONFIG'...
        cfg7 GET hz rename-command -> pairs{{"hz": "10", "rename-command": ""}}
        cfg7 NOPE -> -ERR unknown subcommand 'NOPE'. Try CFG7 HELP.
        cfg7 HELP -> [like"CONFIG <subcommand>...", ...]
        PUT k -> -ERR wrong number of arguments for 'set' command
        RPUSH list 2 1
        MULTI
        PUT k v
        {SECRET} list STORE sorted
        EXEC -> [OK, 2]
        EVAL "return redis.call('set', 'k', 1)" 0 -> -ERR...Unknown...
        EVAL "return redis.call('{SECRET}', 'list', 'STORE', 'again')" 0 -> 2
        COMMAND INFO flushall set put -> [nil, nil, ["set", ...]]
        COMMAND LIST FILTERBY PATTERN flush* -> ["flushdb"]
        COMMAND GETKEYS {SECRET} list STORE sorted -> ["list", "sorted"]
        "#
    ));
}

#[test]
fn acl_rules_name_the_real_commands() {
    renamed("user u on nopass ~* +@all -set -flushall -config|set").client().check(
        r#"
        ACL SETUSER u +put -> -ERR...Unknown command or category name in ACL
        ACL DRYRUN u PUT k v -> "User u has no permissions to run the 'set' command"
        ACL DRYRUN u SET k v -> -ERR Command 'SET' not found
        AUTH u any
        PUT k v -> -NOPERM...
        cfg7 SET hz 5 -> -NOPERM...
        "#,
    );
}

#[test]
fn the_log_and_replicas_get_the_real_names() {
    let mut server = renamed("appendonly yes\nappendfsync always");
    let replica = Server::with_args(&["--replicaof", "127.0.0.1", &server.port().to_string()]);
    replica.client().await_info("master_link_status", "up");
    server.client().check("PUT a 1\nEVAL \"redis.call('put', 'b', 2)\" 0");
    eventually("both arrive", || replica.client().call("DBSIZE").integer() == 2);
    server.restart_with(&["--appendonly", "yes"]);
    server.client().check("MGET a b -> [\"1\", \"2\"]");
}

#[test]
fn a_log_replays_under_either_name() {
    let mut server = renamed("appendonly yes");
    server.kill();
    let files = server.files();
    let log = files.keys().find(|path| path.to_string_lossy().ends_with("incr.aof")).unwrap();
    let commands = "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n*1\r\n$8\r\nFLUSHALL\r\n\
        *3\r\n$3\r\nput\r\n$1\r\nb\r\n$1\r\n2\r\n";
    fs::write(server.dir().join(log), commands).unwrap();
    server.restart();
    server.client().check("MGET a b -> [nil, \"2\"]");
}

#[test]
fn a_rewrite_keeps_renames_from_the_file_and_from_flags() {
    let mut server = renamed("");
    let with_flag = ["main.conf", "--rename-command", "KEYS", "\"\""];
    for args in [&with_flag[..], &with_flag, &["main.conf"]] {
        server.restart_with(args);
        server.client().check("KEYS * -> -ERR unknown...\nPUT k v -> OK\ncfg7 REWRITE -> OK");
    }
    let text = fs::read_to_string(server.dir().join("main.conf")).unwrap();
    assert_eq!(text.matches("rename-command").count(), 6, "{text}");
}

#[test]
fn a_mistaken_rename_stops_start_up() {
    for (from, to, cause) in [
        ("FLUSHAL", "", "cannot rename 'flushal': there is no such command"),
        ("GET", "SET", "cannot rename 'get': another command has the new name"),
    ] {
        let output = Server::stopped().fail_to_start(&["--rename-command", from, to]);
        assert_eq!(output, format!("skerry: command line: {cause}\n"));
    }
}
