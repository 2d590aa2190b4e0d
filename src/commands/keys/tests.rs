//! Savepoints, seen from inside a unit. What a script can roll back is tested through a real server.

use std::sync::Arc;

use crate::commands::FAMILIES;
use crate::config::Config;
use crate::engine::{CommandTable, Ctx, Engine};
use crate::protocol::RespWriter;

/// Runs commands that are separated by commas, and returns the words of their replies.
fn run(ctx: &mut Ctx, commands: &str) -> String {
    let mut out = RespWriter::new(ctx.session.client.protocol());
    for command in commands.split(", ") {
        let args: Vec<_> = command.split(' ').map(str::as_bytes).collect();
        ctx.call(ctx.engine().commands().resolve(&args).unwrap(), &args, &mut out).unwrap();
    }
    let replies = String::from_utf8(out.into_bytes()).unwrap();
    replies.lines().filter(|line| !line.starts_with(['*', '$'])).collect::<Vec<_>>().join(" ")
}

/// Every sorted set has its large form.
fn engine() -> Arc<Engine> {
    let config = Config { zset_max_listpack_entries: 0, ..Config::default() };
    let commands = Box::leak(Box::new(CommandTable::new(FAMILIES)));
    Engine::new(config, commands, Vec::new(), tokio::runtime::Handle::current())
}

#[tokio::test]
async fn savepoints_nest() {
    let engine = engine();
    let set = |ctx: &mut Ctx, n: u8| run(ctx, &format!("SET k {n}, ZADD z {n} m"));
    let get = |ctx: &mut Ctx| run(ctx, "GET k, ZSCORE z m");
    let unit = engine.run(engine.everything(), |ctx| {
        set(ctx, 1);
        ctx.begin_rollback();
        set(ctx, 2);
        ctx.begin_rollback();
        set(ctx, 3);
        ctx.roll_back();
        assert_eq!(get(ctx), "2 2");
        ctx.begin_rollback();
        set(ctx, 4);
        ctx.keep_changes();
        set(ctx, 5);
        ctx.roll_back();
        assert_eq!(get(ctx), "1 1");
        ctx.begin_rollback();
        ctx.begin_rollback();
        set(ctx, 6);
    });
    unit.await;
    let unit = engine.run(engine.everything(), |ctx| {
        ctx.begin_rollback();
        set(ctx, 7);
        ctx.roll_back();
        assert_eq!(get(ctx), "6 6");
    });
    unit.await;
}
