//! What of scripts and libraries is there after a restart.

use crate::support::Server;

const LOGGING: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];

#[test]
fn libraries_come_back_from_a_snapshot_and_from_the_log() {
    for (args, last_step) in [(&[][..], "SAVE"), (LOGGING, "PING")] {
        let mut server = Server::with_args(args);
        server.client().check(&format!(
            r##"
            FUNCTION LOAD "#!lua name=kept\nredis.register_function('f', function() return 1 end)"
            FUNCTION LOAD "#!lua name=gone\nredis.register_function('g', function() return 2 end)"
            FUNCTION DELETE gone
            {last_step}
            "##
        ));
        server.kill();
        server.restart();
        server.client().check("FCALL f 0 -> 1\nFCALL g 0 -> -ERR Function not found");
    }
}

#[test]
fn the_log_has_the_effects_that_stood_and_were_meant_for_it() {
    let mut server = Server::with_args(LOGGING);
    server.client().check(
        r##"
        EVAL "redis.call('SET', 'random', math.random()) redis.call('COPY', 'random', 'copy') error('after writing')" 0 -> -ERR ...
        EVAL "#!lua flags=rollback\nredis.call('SET', 'undone', 1) error('after writing')" 0 -> -ERR ...
        EVAL "redis.set_repl(redis.REPL_REPLICA) redis.call('SET', 'unlogged', 1)" 0
        EVAL "redis.replicate_commands() redis.call('SELECT', 1) redis.call('SET', 'elsewhere', 1)" 0
        EVAL "redis.set_repl(4)" 0 -> -ERR Invalid replication flags...
        "##,
    );
    let random = server.client().call("GET random");
    server.kill();
    server.restart();
    let mut client = server.client();
    assert!(client.call("GET copy") == random);
    client.check("KEYS * -> unordered[\"random\", \"copy\"]\nSELECT 1\nKEYS * -> [\"elsewhere\"]");
}
