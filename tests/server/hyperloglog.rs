//! HyperLogLog counters. The expected estimates are those that Redis gives.

use std::ops::Range;

use crate::support::*;

fn add(client: &mut Client, key: &str, elements: Range<u32>) {
    let elements: String = elements.map(|n| format!(" element:{n}")).collect();
    client.check(&format!("PFADD {key}{elements} -> 1"));
}

#[test]
fn adding_tells_whether_the_counter_changed() {
    check(
        r#"
        PFCOUNT h -> 0
        PFADD h -> 1
        PFADD h -> 0
        GET h -> "HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80\x7f\xff"
        PFADD h a b c -> 1
        PFADD h c b -> 0
        PFCOUNT h -> 3
        GETRANGE h 8 15 -> "\x03\x00\x00\x00\x00\x00\x00\x00"
        PFADD h "" -> 1
        PFCOUNT h -> 4
        "#,
    );
}

#[test]
fn a_counter_turns_dense_at_the_configured_size() {
    let server = Server::with_args(&["--hll-sparse-max-bytes", "300"]);
    let mut client = server.client();
    add(&mut client, "h", 0..100);
    client.check("STRLEN h -> 285 \n PFCOUNT h -> 99");
    add(&mut client, "h", 100..1_500);
    client.check("STRLEN h -> 12304 \n PFCOUNT h -> 1500");
}

#[test]
fn a_union_counts_shared_elements_once() {
    let server = Server::start();
    let mut client = server.client();
    add(&mut client, "a", 0..70);
    add(&mut client, "b", 30..100);
    add(&mut client, "dense", 50..20_000);
    client.check(
        r#"
        PFCOUNT a b missing -> 99
        PFCOUNT a dense -> 19986
        EXPIRE a 1000
        PFMERGE a b -> OK
        PFCOUNT a -> 99
        PFMERGE a dense missing -> OK
        PFCOUNT a -> 19986
        TTL a -> 900..1000
        PFMERGE new -> OK
        STRLEN new -> 18
        "#,
    );
}

#[test]
fn other_strings_are_refused_and_left_alone() {
    check(
        r#"
        SET s "HYLL, but not really"
        PFADD s x -> -WRONGTYPE Key is not a valid HyperLogLog string value.
        PFCOUNT s -> -WRONGTYPE Key is not a valid HyperLogLog string value.
        RPUSH l x
        PFMERGE d l -> -WRONGTYPE Operation against a key holding the wrong kind of value
        PFADD h
        APPEND h "\x7f\xff\x83" -> 21
        PFCOUNT h -> -INVALIDOBJ Corrupted HLL object detected
        PFADD h x -> -INVALIDOBJ Corrupted HLL object detected
        PFMERGE d h -> -INVALIDOBJ Corrupted HLL object detected
        STRLEN h -> 21
        EXISTS d -> 0
        "#,
    );
}

#[test]
fn a_counter_shows_its_encoding_and_can_be_turned_dense() {
    check(
        r#"PFDEBUG TODENSE p -> -ERR The specified key does not exist
        PFADD p a
        PFDEBUG DECODE p -> "Z:12711 v:2,1 Z:3672"
        PFDEBUG ENCODING p -> sparse
        PFDEBUG TODENSE p -> 1
        PFDEBUG TODENSE p -> 0
        PFDEBUG DECODE p -> -ERR HLL encoding is not sparse
        PFDEBUG GETREG p -> [0, 0, ...]
        PFDEBUG OTHER p -> -ERR Unknown PFDEBUG subcommand 'OTHER'
        PFCOUNT p -> 1"#,
    );
}
