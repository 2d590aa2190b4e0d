//! Uses the server at the URL in the first argument through redis-rs. Any difference panics.

use std::collections::HashMap;

use redis::streams::{StreamInfoGroupsReply, StreamReadOptions, StreamReadReply};
use redis::{Client, Commands, Connection, RedisResult, Script};

fn main() -> RedisResult<()> {
    let client = Client::open(std::env::args().nth(1).expect("a URL"))?;
    let connection = &mut client.get_connection()?;
    pipeline(connection)?;
    transaction(connection, &mut client.get_connection()?)?;
    pubsub(connection, &mut client.get_connection()?)?;
    script(connection)?;
    stream(connection)
}

fn pipeline(connection: &mut Connection) -> RedisResult<()> {
    let mut pipeline = redis::pipe();
    pipeline.hset("h", "a", 1).ignore().zadd("z", "m", 1.5).ignore();
    pipeline.hgetall("h").zscore("z", "m").get("missing");
    let replies: (HashMap<String, i64>, f64, Option<String>) = pipeline.query(connection)?;
    assert_eq!(replies, (HashMap::from([("a".into(), 1)]), 1.5, None));
    Ok(())
}

fn transaction(connection: &mut Connection, rival: &mut Connection) -> RedisResult<()> {
    let mut attempts = 0;
    let (copied,): (i64,) = redis::transaction(connection, &["n"], |connection, transaction| {
        let seen: Option<i64> = connection.get("n")?;
        attempts += 1;
        if attempts == 1 {
            let () = rival.set("n", 7)?;
        }
        transaction.incr("copy", seen.unwrap_or(0)).query(connection)
    })?;
    assert_eq!((attempts, copied), (2, 7));
    Ok(())
}

fn pubsub(publisher: &mut Connection, subscriber: &mut Connection) -> RedisResult<()> {
    let mut subscriber = subscriber.as_pubsub();
    subscriber.psubscribe("news.*")?;
    assert_eq!(publisher.publish::<_, _, i64>("news.today", "hello")?, 1);
    let message = subscriber.get_message()?;
    assert_eq!(message.get_channel_name(), "news.today");
    assert_eq!(message.get_payload::<String>()?, "hello");
    Ok(())
}

fn script(connection: &mut Connection) -> RedisResult<()> {
    let script = Script::new("return {redis.call('INCRBY', KEYS[1], ARGV[1]), ARGV[1]}");
    let reply: (i64, String) = script.key("counter").arg(5).invoke(connection)?;
    assert_eq!(reply, (5, "5".into()));
    Ok(())
}

fn stream(connection: &mut Connection) -> RedisResult<()> {
    let () = connection.xgroup_create_mkstream("s", "g", "$")?;
    let id: String = connection.xadd("s", "*", &[("job", "1")])?;
    let options = StreamReadOptions::default().group("g", "c").block(1000);
    let read: StreamReadReply = connection.xread_options(&["s"], &[">"], &options)?;
    assert_eq!(read.keys[0].ids[0].id, id);
    let info: StreamInfoGroupsReply = connection.xinfo_groups("s")?;
    assert_eq!((info.groups[0].pending, info.groups[0].lag), (1, Some(0)));
    assert_eq!(connection.xack::<_, _, _, i64>("s", "g", &[id])?, 1);
    Ok(())
}
