//! DEBUG DIGEST and DEBUG DIGEST-VALUE.

use std::collections::HashSet;

use crate::support::Server;
use crate::support::disk::SAMPLE;

#[test]
fn a_digest_does_not_depend_on_how_data_is_stored() {
    let (compact, spread) = (Server::start(), Server::with_args(&["--shards", "7"]));
    let (mut first, mut second) = (compact.client(), spread.client());
    first.check(&format!("DEBUG DIGEST -> +{}", "0".repeat(40)));
    for kind in ["hash-max-listpack", "set-max-listpack", "set-max-intset", "zset-max-listpack"] {
        second.check(&format!("CONFIG SET {kind}-entries 0"));
    }
    first.check(&format!("{SAMPLE}SADD more 1 2 3\nHSET fields a 1 b 2"));
    second.check(&format!("{SAMPLE}SADD more 3 2 1\nHSET fields b 2 a 1"));
    assert_eq!(first.call("DEBUG DIGEST"), second.call("DEBUG DIGEST"));

    first.check("COPY hash twin");
    let digests = first.call("DEBUG DIGEST-VALUE hash twin absent").texts();
    assert_eq!(digests, [digests[0].clone(), digests[0].clone(), "0".repeat(40)]);
}

#[test]
fn every_change_gives_another_digest() {
    let server = Server::start();
    let (mut client, mut seen) = (server.client(), HashSet::new());
    client.check(SAMPLE);
    for change in [
        "PING",
        "APPEND string x",
        "PERSIST string",
        "RENAME string text",
        "MOVE text 1",
        "LMOVE list list LEFT RIGHT",
        "SADD set c",
        "ZINCRBY zset 1 a",
        "HPERSIST hash FIELDS 1 a",
        "HSET hash a 2 b 1",
        "XDEL stream 1-1",
    ] {
        client.check(change);
        assert!(seen.insert(client.call("DEBUG DIGEST").text()), "{change}");
    }
}
