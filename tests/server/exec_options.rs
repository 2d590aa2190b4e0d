//! EXEC with conditions, and EXEC ROLLBACK.

use crate::support::{Server, check};

#[test]
fn nothing_runs_unless_every_condition_holds() {
    let server = Server::start();
    let mut client = server.client();
    client.check("SET a 1\nRPUSH b x");
    for (conditions, reply) in [
        ("IFEQ a 1", "[_]"),
        ("ifeq a 2", "nil"),
        ("IFEQ c 1", "nil"),
        ("IFNE a 2 IFNE c 2", "[_]"),
        ("IFNE a 1", "nil"),
        ("NX c XX a XX b", "[_]"),
        ("XX a NX b", "nil"),
        ("ROLLBACK IFNE rollback rollback NX c", "[_]"),
        ("IFEQ b x", "-EXECABORT Transaction discarded because of: WRONGTYPE ..."),
        ("IFEQ a", "-EXECABORT Transaction discarded because of: invalid check condition syntax"),
        ("NX c AND", "-EXECABORT ..."),
    ] {
        let has_run = u8::from(reply == "[_]");
        client.check(&format!("MULTI\nINCR d\nEXEC {conditions} -> {reply}\nDEL d -> {has_run}"));
    }
}

#[test]
fn a_condition_reads_its_key() {
    check(
        r#"
        COMMAND GETKEYS EXEC IFEQ a NX ROLLBACK XX b IFNE c 1 -> ["a", "b", "c"]
        ACL SETUSER limited on nopass +@all ~b
        AUTH limited any
        MULTI
        INCR b
        EXEC XX a -> -EXECABORT Transaction discarded because of: NOPERM ...
        GET b -> nil
        "#,
    );
}

#[test]
fn a_failure_rolls_the_whole_transaction_back() {
    let server = Server::start();
    let (mut client, mut watcher, mut waiter) = (server.client(), server.client(), server.client());
    client.check("SET a 1 EX 100\nHSET b f 1");
    watcher.check("WATCH a b");
    waiter.check("BLPOP c 0 &");
    client.await_info("blocked_clients", 1);
    client.check(
        r##"
        MULTI
        SET a 2
        EVAL "#!lua flags=rollback\nreturn redis.call('HINCRBY', 'b', 'f', 1)" 0
        RPUSH c x
        SELECT 1
        SET d text
        INCR d
        SET d more
        EXEC ROLLBACK -> -EXECABORT Transaction discarded because of: value is not an integer or out of range
        GET a -> "1"
        PERSIST d -> 0
        HGET b f -> "1"
        "##,
    );
    watcher.check("MULTI\nPERSIST a\nSELECT 1\nDBSIZE\nEXEC -> [1, OK, 0]");
    client.check("MULTI\nRPUSH c y\nINCR a\nUNWATCH\nEXEC ROLLBACK -> [1, 2, OK]");
    waiter.check("-> [\"c\", \"y\"]");
}

#[test]
fn what_cannot_be_undone_is_refused_before_anything_runs() {
    check(
        r#"
        MULTI
        INCR a
        CONFIG SET maxmemory 1
        EXEC ROLLBACK -> -EXECABORT Transaction discarded because of: 'config|set' cannot be rolled back
        MULTI
        INCR a
        EVAL "return redis.call('MIGRATE', '127.0.0.1', 1, 'a', 0, 10)" 0
        EXEC ROLLBACK -> -EXECABORT ... MIGRATE cannot be rolled back ...
        INCR a -> 1
        "#,
    );
}

#[test]
fn a_flush_that_is_rolled_back_leaves_a_running_save_alone() {
    Server::with_args(&["--rdb-key-save-delay", "1000"]).client().check(
        "DEBUG POPULATE 100000
        BGSAVE
        MULTI
        FLUSHALL
        RENAME missing other
        EXEC ROLLBACK -> -EXECABORT ...
        BGSAVE CANCEL -> +Background saving cancelled",
    );
}
