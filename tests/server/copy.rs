//! COPY takes its memory at once, so that `maxmemory` can refuse it.

use crate::support::Server;

#[test]
fn a_copy_leaves_nothing_for_a_later_change_to_copy() {
    let server = Server::start();
    let mut client = server.client();
    let fill = "for i = 1, 5000 do
        local text = string.rep('x', 100) .. i
        redis.call('APPEND', 'string', text) redis.call('RPUSH', 'list', text)
        redis.call('SADD', 'set', text) redis.call('ZADD', 'zset', i, text)
        redis.call('HSETEX', 'hash', 'EX', 9999, 'FIELDS', 1, text, i)
        redis.call('XADD', 'stream', i, 'f', text)
    end";
    client.call_args(&["EVAL", fill, "0"]).check("nil");
    client.pipeline(["XGROUP CREATE stream g 0", "XREADGROUP GROUP g c STREAMS stream >"]);
    for key in ["string", "list", "set", "zset", "hash", "stream"] {
        let size = client.call(&format!("MEMORY USAGE {key}")).integer();
        let before = client.info_number("used_memory");
        client.pipeline((0..10).map(|n| format!("COPY {key} {key}{n}")));
        let each = (client.info_number("used_memory") - before) / 10;
        assert!(each > size * 3 / 4, "a copy of {key} took {each} bytes of {size}");
    }
}

#[test]
fn copies_stop_at_the_memory_limit() {
    const LIMIT_BYTES: i64 = 10 << 20;
    let server = Server::with_args(&["--maxmemory", &LIMIT_BYTES.to_string()]);
    let mut client = server.client();
    let fill = "for i = 1, 10000 do redis.call('HSET', 'hash', i, 'value') end";
    client.call_args(&["EVAL", fill, "0"]).check("nil");
    let replies = client.pipeline((0..100).map(|n| format!("COPY hash copy{n}")));
    replies.last().unwrap().check("-OOM ...");
    client.pipeline((0..100).map(|n| format!("HDEL copy{n} 1")));
    assert!(client.info_number("used_memory") < LIMIT_BYTES + (1 << 20));
    client.check("HLEN hash -> 10000\nHLEN copy0 -> 9999");
}
