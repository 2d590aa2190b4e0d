//! What string commands leave in the journal. Their replies are tested through a real server.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::commands::FAMILIES;
use crate::config::Config;
use crate::engine::{CommandTable, Engine, Feeds, Sink, Unit};
use crate::protocol::Discard;

/// Keeps the journal's words, without their framing.
#[derive(Default)]
struct Words(Mutex<Vec<String>>);

impl Sink for Words {
    fn append(&self, unit: Unit<'_>) -> u64 {
        let Unit::Small(unit) = unit else { unreachable!("these tests write little") };
        let words =
            str::from_utf8(unit).unwrap().lines().filter(|line| !line.starts_with(['*', '$']));
        self.0.lock().extend(words.map(String::from));
        0
    }

    fn buffered_bytes(&self) -> u64 {
        0
    }
}

#[tokio::test]
async fn the_journal_gets_outcomes_that_any_redis_can_replay() {
    let commands = Box::leak(Box::new(CommandTable::new(FAMILIES)));
    let engine =
        Engine::new(Config::default(), commands, Vec::new(), tokio::runtime::Handle::current());
    let journal = Arc::new(Words::default());
    engine.journal.attach(Feeds::LOG, Some(journal.clone()));

    for (command, expected) in [
        ("SET k 1", "SELECT 0 SET k 1"),
        ("SET k 2 NX", ""),
        ("SET k 2 IFEQ 1 GET EX 100", "SET k 2 PXAT {later}"),
        ("SETEX k 100 3", "SET k 3 PXAT {later}"),
        ("INCRBYFLOAT k 0.5", "SET k 3.5 KEEPTTL"),
        ("GETEX k PERSIST", "PERSIST k"),
        ("GETEX k PERSIST", ""),
        ("GETEX k PX 100000", "PEXPIREAT k {later}"),
        ("GETSET k 4", "SET k 4"),
        ("GETEX k EXAT 1", "DEL k"),
        ("MSETEX 2 a 1 b 2 NX EX 100", "MULTI SET a 1 PXAT {later} SET b 2 PXAT {later} EXEC"),
        ("DELIFEQ a 1", "DEL a"),
        ("GETDEL b", "DEL b"),
        ("GETDEL b", ""),
    ] {
        let args: Vec<_> = command.split(' ').map(str::as_bytes).collect();
        let run = engine.run(engine.everything(), |ctx| {
            ctx.call(commands.resolve(&args).unwrap(), &args, &mut Discard).unwrap();
            ctx.now_ms() + 100_000
        });
        let expected = expected.replace("{later}", &run.await.to_string());
        assert_eq!(journal.0.lock().split_off(0).join(" "), expected, "{command}");
    }
}
