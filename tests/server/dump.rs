//! DUMP, RESTORE and MIGRATE.

use std::net::TcpListener;

use crate::support::disk::{SAMPLE, SAMPLE_IS_THERE};
use crate::support::{Client, Reply, Server, check};

const SAMPLE_KEYS: [&str; 7] = ["string", "list", "set", "ints", "zset", "hash", "stream"];
/// The string "bar", as Redis 7.0 dumps it.
const BAR: &str = r#""\x00\x03bar\x0a\x00\xe6\xbe\x49\x60\xee\x66\xfd\x17""#;

fn restore(client: &mut Client, key: &str, ttl: &str, payload: &[u8]) -> Reply {
    client.call_args(&[b"RESTORE", key.as_bytes(), ttl.as_bytes(), payload, b"REPLACE", b"ABSTTL"])
}

#[test]
fn restore_takes_what_dump_gives() {
    let server = Server::start();
    let mut client = server.client();
    client.check(&format!("{SAMPLE}DUMP missing -> nil"));
    for key in SAMPLE_KEYS {
        let payload = client.call(&format!("DUMP {key}"));
        client.check(&format!("DEL {key} -> 1"));
        restore(&mut client, key, "9999999999999", payload.bytes()).check("OK");
    }
    client.check(SAMPLE_IS_THERE);
}

#[test]
fn restore_options() {
    check(&format!(
        r#"RESTORE k 0 {BAR} -> OK
        GET k -> "bar"
        TTL k -> -1
        RESTORE k 0 {BAR} -> -BUSYKEY Target key name already exists.
        RESTORE k 100000 {BAR} REPLACE IDLETIME 500
        OBJECT IDLETIME k -> 500..600
        PTTL k -> 1..100000
        CONFIG SET maxmemory-policy allkeys-lfu
        RESTORE k 0 {BAR} REPLACE FREQ 100
        OBJECT FREQ k -> 99..100
        RESTORE k 5 {BAR} REPLACE ABSTTL -> OK
        DBSIZE -> 0
        RESTORE k -1 {BAR} -> -ERR Invalid TTL value, must be >= 0
        RESTORE k 9223372036854775807 {BAR} -> -ERR invalid expire time in 'restore' command
        RESTORE k 0 {BAR} IDLETIME -1 -> -ERR Invalid IDLETIME value, must be >= 0
        RESTORE k 0 {BAR} FREQ 256 -> -ERR Invalid FREQ value, must be >= 0 and <= 255
        RESTORE k 0 {BAR} FREQ 1 IDLETIME 1 -> -ERR syntax error
        RESTORE k 0 short -> -ERR DUMP payload version or checksum are wrong"#
    ));
}

#[test]
fn restore_is_journaled_with_its_deadline() {
    let mut server = Server::with_args(&["--appendonly", "yes"]);
    let mut client = server.client();
    client
        .check(&format!("RESTORE k 100000 {BAR}\nSET gone 1\nRESTORE gone 5 {BAR} REPLACE ABSTTL"));
    let deadline = client.call("PEXPIRETIME k").integer();
    server.restart();
    server.client().check(&format!("PEXPIRETIME k -> {deadline}\nDBSIZE -> 1"));
}

/// Each payload gets a fresh checksum, so that its contents are what is judged.
#[test]
fn a_mangled_payload_is_an_error_or_a_sound_value() {
    let checksum = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);
    let (server, mut rng) = (Server::start(), fastrand::Rng::with_seed(3));
    let mut client = server.client();
    client.check(&format!("{SAMPLE}CONFIG SET rdbcompression no"));
    let reads = [
        "LRANGE k 0 -1",
        "SMEMBERS k",
        "ZRANGE k 0 -1 REV",
        "HGETALL k",
        "XINFO STREAM k FULL",
        "XREVRANGE k + -",
        "XAUTOCLAIM k group other 0 0",
        "XREADGROUP GROUP group reader STREAMS k >",
        "XADD k * a b",
        "XTRIM k MAXLEN 1",
        "DUMP k",
    ];
    for key in SAMPLE_KEYS {
        let payload = client.call(&format!("DUMP {key}")).bytes().to_vec();
        let (summed, mut refusals) = (&payload[..payload.len() - 8], 0);
        for _ in 0..summed.len() * 10 {
            let mut mangled = summed.to_vec();
            mangled[rng.usize(..summed.len() - 2)] = rng.u8(..) >> (rng.u8(..2) * 5);
            mangled.extend(checksum.checksum(&mangled).to_le_bytes());
            let reply = restore(&mut client, "k", "0", &mangled);
            reply.check(r#"OK | -"ERR Bad data format...""#);
            refusals += u32::from(reply.is_error());
            client.pipeline(reads.iter().filter(|_| !reply.is_error()));
        }
        assert!(refusals > 0, "no mangled {key} was refused");
    }
    client.check("SAVE\nDEBUG RELOAD NOSAVE -> OK");
}

#[test]
fn migrate_moves_or_copies_keys() {
    let (mut source, target) = (Server::with_args(&["--appendonly", "yes"]), Server::start());
    let (mut from, mut to) = (source.client(), target.client());
    let migrate = format!("MIGRATE 127.0.0.1 {}", target.port());
    to.check("SELECT 2\nSET taken old\nACL SETUSER mover on >word ~* +@all\nCONFIG SET requirepass secret");
    from.check(&format!(
        r#"MSET a 1 taken new
        RPUSH list x y
        EXPIRE list 1000
        {migrate} missing 2 60000 -> NOKEY
        {migrate} a 2 60000 -> -ERR Target instance replied with error: NOAUTH...
        {migrate} a 99 60000 AUTH secret -> -ERR Target instance replied with error: ERR DB index...
        {migrate} a 2 60000 COPY AUTH secret -> OK
        {migrate} "" 2 60000 AUTH2 mover word KEYS taken missing list ->
            -"ERR Target instance replied with error: BUSYKEY..."
        KEYS * -> unordered["a", "taken"]
        {migrate} taken 2 60000 REPLACE AUTH secret -> OK
        {migrate} a 2 60000 KEYS a -> -ERR When using MIGRATE KEYS option...
        {migrate} a 2 60000 AUTH2 mover -> -ERR syntax error
        COMMAND GETKEYS {migrate} "" 2 60000 AUTH keys KEYS x y -> ["x", "y"]"#
    ));
    to.check("MGET a taken -> [\"1\", \"new\"]\nLLEN list -> 2\nTTL list -> 900..1000");
    source.restart();
    source.client().check("KEYS * -> [\"a\"]");
}

#[test]
fn migrate_keeps_the_key_if_the_target_is_silent_and_hides_passwords() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = silent.local_addr().unwrap().port();
    check(&format!(
        r#"SET a 1
        CONFIG SET slowlog-log-slower-than 0
        MIGRATE 127.0.0.1 {port} a 0 50 AUTH secret -> -IOERR error or timeout reading to target instance
        SLOWLOG GET 1 -> [[_, _, _, ["MIGRATE", _, _, "a", "0", "50", "AUTH", "(redacted)"], _, _]]
        MIGRATE 127.0.0.1 none a 0 50 -> -IOERR error or timeout connecting to the client
        GET a -> "1""#
    ));
}
