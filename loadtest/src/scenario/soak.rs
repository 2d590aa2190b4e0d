//! Every feature at once, on a bounded set of keys, to find deadlocks, leaks and torn transactions.
//!
//! The soak fails if any client gets an error or no answer, if the accounts' total is ever wrong, if
//! the replica or a restart ends with other balances, or if memory is still rising at the end.

use std::io::{Read, Write};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::{figure, longest_wait, median};
use crate::client::{Client, Frame, connect, encode, items, text};
use crate::drive::{Load, RANDOM, lean};
use crate::report::{Row, Target, Unit};
use crate::server::{Contender, Server, wait_until};

const ACCOUNTS: u32 = 16;
const KEYS: u64 = 2000;
const TRANSFER: &str = "redis.call('DECRBY', ARGV[1], 7) return redis.call('INCRBY', ARGV[2], 7)";
/// How far memory may rise from the third quarter of the run to the fourth.
const FLAT: f64 = 1.1;
/// Buffers come and go, which in a small process is more than a tenth.
const NOISE_BYTES: f64 = 8e6;

type Role = fn(&Soak) -> Result<()>;

const ROLES: [(&str, Role); 8] = [
    ("writes", Soak::write),
    ("transfers", Soak::transfer),
    ("audit", Soak::audit),
    ("saves", Soak::save),
    ("monitor", |soak| soak.listen("MONITOR")),
    ("subscriber", |soak| soak.listen("SUBSCRIBE news\nPSUBSCRIBE __keyevent@0__:*")),
    ("blocked clients", Soak::block),
    ("dropping clients", Soak::drop_out),
];

struct Soak {
    port: u16,
    deadline: Instant,
}

pub fn run(skerry: &Contender, duration: Duration) -> Result<Vec<Row>> {
    let mut primary = skerry.start("--appendonly yes --notify-keyspace-events Ex")?;
    let replica = skerry.start(&format!("--replicaof 127.0.0.1 {}", primary.port))?;
    let soak = &Soak { port: primary.port, deadline: Instant::now() + duration };

    let (memory, wait) = thread::scope(|scope| {
        let roles = ROLES.map(|(name, role)| scope.spawn(move || role(soak).context(name)));
        let watchdog = scope.spawn(|| longest_wait(soak.port, "PING", &|| soak.is_running()));
        let mut memory = Vec::new();
        for _ in 0..100 {
            sleep(duration / 101);
            memory.push(primary.process().resident_bytes()?);
        }
        roles.into_iter().try_for_each(|role| role.join().expect("a role does not panic"))?;
        anyhow::Ok((memory, watchdog.join().expect("the watchdog does not panic")?))
    })?;

    let commands = primary.client()?.info("total_commands_processed")?.parse::<f64>()?;
    check_copies(&mut primary, &replica)?;
    let [earlier, later] = [50..75, 75..100].map(|quarter| median(memory[quarter].iter().copied()));
    ensure!(later <= earlier * FLAT + NOISE_BYTES, "memory rose from {earlier} to {later} bytes");
    let figures = [
        ("commands", Unit::PerSecond, None, commands / duration.as_secs_f64()),
        ("longest wait for a PING", Unit::Seconds, None, wait.as_secs_f64()),
        ("resident bytes at the end", Unit::Bytes, None, later),
        ("last quarter over the third", Unit::Times, Some(Target::Within(FLAT)), later / earlier),
    ];
    let row = |(what, unit, target, value)| Row {
        values: vec![value],
        ..figure("Soak", what, unit, target)
    };
    Ok(figures.map(row).into())
}

fn check_copies(primary: &mut Server, replica: &Server) -> Result<()> {
    let expected = balances(&mut primary.client()?)?;
    let mut follower = replica.client()?;
    wait_until("the replica agrees", || Ok(balances(&mut follower).is_ok_and(|b| b == expected)))?;
    primary.client()?.call("SET last write\nWAITAOF 1 0 0")?;
    primary.restart()?;
    ensure!(balances(&mut primary.client()?)? == expected, "the log holds other balances");
    Ok(())
}

fn balances(client: &mut Client) -> Result<Vec<i64>> {
    let accounts: String = (0..ACCOUNTS).map(|i| format!(" account:{i}")).collect();
    let balance =
        |frame: &Frame| Ok(if *frame == Frame::Null { 0 } else { text(frame)?.parse()? });
    items(&client.call(&format!("MGET{accounts}"))?)?.iter().map(balance).collect()
}

fn account() -> String {
    format!("account:{}", fastrand::u32(..ACCOUNTS))
}

impl Soak {
    fn is_running(&self) -> bool {
        Instant::now() < self.deadline
    }

    fn repeat(&self, pause_ms: u64, mut step: impl FnMut(&mut Client) -> Result<()>) -> Result<()> {
        let mut client = Client::connect(self.port)?;
        while self.is_running() {
            step(&mut client)?;
            sleep(Duration::from_millis(pause_ms));
        }
        Ok(())
    }

    fn write(&self) -> Result<()> {
        let request = "SET string:# #
            SET brief:# # PX 50
            HSET hash # #
            HDEL hash #
            ZADD zset # #
            ZREM zset #
            SADD set:# a b c
            UNLINK set:#
            LPUSH list #
            LTRIM list 0 999
            XADD stream MAXLEN ~ 1000 * field #
            PUBLISH news #";
        let load = Load::new(request.replace('#', RANDOM), KEYS, 4, 4);
        lean::run(self.port, &load, 0..u64::MAX, || self.is_running()).map(drop)
    }

    fn transfer(&self) -> Result<()> {
        let sha = Client::connect(self.port)?.load_script(TRANSFER)?;
        self.repeat(0, |client| {
            let (from, to) = (account(), account());
            client.call(&format!("WATCH {to}\nMULTI\nDECRBY {from} 3\nINCRBY {to} 3\nEXEC"))?;
            client.call(&format!("EVALSHA {sha} 0 {} {}", account(), account())).map(drop)
        })
    }

    fn audit(&self) -> Result<()> {
        self.repeat(1, |client| {
            let balances = balances(client)?;
            ensure!(balances.iter().sum::<i64>() == 0, "a transfer was seen torn: {balances:?}");
            Ok(())
        })
    }

    fn save(&self) -> Result<()> {
        let mut commands = ["BGSAVE SCHEDULE", "BGREWRITEAOF", "CLIENT KILL TYPE replica"];
        self.repeat(200, |client| {
            commands.rotate_left(1);
            match client.call(commands[0]) {
                Err(error) if !error.to_string().contains("in progress") => Err(error),
                _ => Ok(()),
            }
        })
    }

    /// Reads and discards all that `subscription` brings, and comes back every second.
    fn listen(&self, subscription: &str) -> Result<()> {
        let mut buffer = vec![0; 64 * 1024];
        while self.is_running() {
            let (mut client, joined) = (Client::connect(self.port)?, Instant::now());
            client.send(subscription)?;
            client.receive()?;
            client.socket.set_read_timeout(Some(Duration::from_millis(100)))?;
            while joined.elapsed() < Duration::from_secs(1)
                && client.socket.read(&mut buffer).is_ok_and(|length| length > 0)
            {}
        }
        Ok(())
    }

    fn block(&self) -> Result<()> {
        self.repeat(1, |client| {
            client.call("BLPOP nothing list 0.01\nBLPOP nothing 0.01").map(drop)
        })
    }

    /// Leaves at a random byte of a transaction, a blocking pop or a subscription.
    fn drop_out(&self) -> Result<()> {
        self.repeat(5, |_| {
            let transfer = format!("DECRBY {} 1\nINCRBY {} 1", account(), account());
            let last = ["BLPOP nothing 0", "SUBSCRIBE news", "MONITOR"][fastrand::usize(..3)];
            let bytes = encode(&format!("WATCH hash\nMULTI\n{transfer}\nEXEC\n{last}\nPING"));
            Ok(connect(self.port)?.write_all(&bytes[..fastrand::usize(..=bytes.len())])?)
        })
    }
}
