//! Skerry's capturing streams, beside what a user of a peer would do instead.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};

use super::{Bench, figure, median};
use crate::client::{Client, Frame, PATIENCE, items, text};
use crate::drive::{Load, RANDOM, SERIAL, lean};
use crate::report::{Row, Table, Target, Unit};
use crate::server::Server;

const PROMPT: Duration = Duration::from_millis(10);
const IDLE_RULES: [&str; 4] = [
    "stream-keyspace-events",
    "timers x job:* 0 audit A user:*:profile 1000",
    "stream-channels",
    "news news.* 1000",
];

#[derive(Clone, Copy)]
pub enum Capture {
    Timers,
    IdleRules,
    CapturedSet,
}

impl Bench<'_> {
    pub(super) fn capture(&self, title: &str, what: Capture) -> Result<Vec<Row>> {
        match what {
            Capture::Timers => self.timers(title),
            Capture::IdleRules => self.idle_rules(title),
            Capture::CapturedSet => self.captured_set(title),
        }
    }

    /// A peer's timers are keyspace notifications. One that has not come when the wait is given up
    /// counts as late by that much.
    fn timers(&self, title: &str) -> Result<Vec<Row>> {
        let rows = [
            figure(title, "median lateness", Unit::Seconds, None),
            figure(
                title,
                "p99 lateness",
                Unit::Seconds,
                Some(Target::Within(PROMPT.as_secs_f64())),
            ),
            figure(title, "share over 10 ms late", Unit::Share, None),
        ];
        let (count, span) = (self.options.keys / 500, 4 * self.options.seconds);
        self.fill(rows, |contender| {
            let server = contender.start("")?;
            lean::fill(server.port, &format!("{} EX 86400", set(SERIAL)), 0..self.options.keys)?;
            let late = lateness(&server, contender.is_skerry(), count, span)?;
            let tardy = late.iter().filter(|&&late| late > PROMPT.as_secs_f64()).count();
            Ok([late[late.len() / 2], late[late.len() * 99 / 100], tardy as f64 / count as f64])
        })
    }

    /// One server has the rules and then has none, round after round.
    fn idle_rules(&self, title: &str) -> Result<Vec<Row>> {
        let server = self.contenders[0].start("")?;
        lean::fill(server.port, &set(SERIAL), 0..self.options.keys)?;
        let cpu_per_request = |load: &Load, settings: [&str; 4]| {
            server.client()?.call_words(&[&["CONFIG", "SET"], &settings[..]].concat())?;
            let before = server.process().cpu_time()?;
            let requests = lean::run_for(server.port, load, self.options.seconds / 4)?.requests;
            anyhow::Ok((server.process().cpu_time()? - before).as_secs_f64() / requests as f64)
        };
        let row = |(name, request): (&str, String)| {
            let load = Load::new(request, self.options.keys, 50, 64);
            let none = [IDLE_RULES[0], "", IDLE_RULES[2], ""];
            let ratio = |_| Ok(cpu_per_request(&load, IDLE_RULES)? / cpu_per_request(&load, none)?);
            let ratios: Vec<_> = (0..4 * self.options.rounds).map(ratio).collect::<Result<_>>()?;
            let what = format!("CPU per {name} over that with no rules, pipeline 64");
            let row = figure(title, &what, Unit::Times, Some(Target::Within(1.03)));
            Ok(Row { values: vec![median(ratios)], ..row })
        };
        [("SET", set(RANDOM)), ("GET", format!("GET key:{RANDOM}"))].into_iter().map(row).collect()
    }

    fn captured_set(&self, title: &str) -> Result<Vec<Row>> {
        let keys = self.options.keys;
        let subjects = self.each("preparing", |i| {
            let (server, mut request) = (self.contenders[i].start("")?, set(RANDOM));
            lean::fill(server.port, &set(SERIAL), 0..keys)?;
            if self.contenders[i].is_skerry() {
                capture(&mut server.client()?, &format!("events $ key:* {keys}"))?;
            } else {
                let add = format!("XADD events MAXLEN ~ {keys} * event set key key:{RANDOM}");
                request = format!("MULTI\n{request}\n{add}\nEXEC");
            }
            Ok((server, Load::new(request, keys, 50, 16)))
        })?;
        let rate = |i: usize| {
            let (server, load) = &subjects[i];
            let outcome = lean::run_for(server.port, load, self.options.seconds)?;
            let entries = server.client()?.integer("XLEN events")? as u64;
            ensure!(entries >= outcome.requests.min(keys), "entries are missing");
            Ok(outcome.per_second())
        };
        let round = |round| self.each(&format!("round {round}"), rate);
        let rounds: Vec<_> = (1..=self.options.rounds).map(round).collect::<Result<_>>()?;
        let values = (0..subjects.len()).map(|i| median(rounds.iter().map(|round| round[i])));
        let row = Row::new(title.into(), Unit::PerSecond, Some(Target::AtLeast(2.0)));
        Ok(vec![Row { table: Table::Throughput, values: values.collect(), ..row }])
    }
}

fn set(number: &str) -> String {
    format!("SET key:{number} {}", "x".repeat(32))
}

fn capture(client: &mut Client, rule: &str) -> Result<()> {
    client.call_words(&["CONFIG", "SET", "stream-keyspace-events", rule]).map(drop)
}

/// Sets timers that fall due evenly over `span`, and returns the seconds by which each reached a
/// waiting client after its deadline, in ascending order.
fn lateness(server: &Server, has_stream: bool, count: u64, span: Duration) -> Result<Vec<f64>> {
    let (mut client, mut consumer) = (server.client()?, server.client()?);
    if has_stream {
        capture(&mut client, "timers x timer:* 0")?;
        client.call("XGROUP CREATE timers workers 0 MKSTREAM")?;
    } else {
        client.call("CONFIG SET notify-keyspace-events Ex")?;
        consumer.call("SUBSCRIBE __keyevent@0__:expired")?;
    }
    let first = unix_time() + span / 8;
    let due_ms = |n: u64| (first + span.mul_f64(n as f64 / count as f64)).as_millis();
    let timer = |n| format!("SET timer:{n} payload PXAT {}\n", due_ms(n));
    client.call(&(0..count).map(timer).collect::<String>())?;

    let mut arrivals = vec![None; count as usize];
    let give_up = Instant::now() + if has_stream { span + PATIENCE } else { 2 * span };
    while arrivals.contains(&None)
        && let Some(patience) = give_up.checked_duration_since(Instant::now())
    {
        consumer.socket.set_read_timeout(Some(patience))?;
        if has_stream {
            consumer.send("XREADGROUP GROUP workers one BLOCK 0 STREAMS timers >")?;
        }
        match consumer.receive() {
            Ok(frame) => note_timers(&frame, unix_time(), &mut arrivals)?,
            Err(error) if has_stream => return Err(error),
            Err(_) => break,
        }
    }
    let end = unix_time();
    let late = |(arrival, n): (Option<Duration>, u64)| {
        arrival.unwrap_or(end).as_secs_f64() - due_ms(n) as f64 / 1000.0
    };
    let mut late: Vec<_> = arrivals.into_iter().zip(0..).map(late).collect();
    late.sort_by(f64::total_cmp);
    Ok(late)
}

/// Finds the timers' names, wherever they are in a message or in a stream's entries.
fn note_timers(frame: &Frame, now: Duration, arrivals: &mut [Option<Duration>]) -> Result<()> {
    if let Ok(parts) = items(frame) {
        return parts.iter().try_for_each(|part| note_timers(part, now, arrivals));
    }
    if let Some(number) = text(frame)?.strip_prefix("timer:") {
        let arrival = arrivals.get_mut(number.parse::<usize>()?).context("an unknown timer")?;
        ensure!(arrival.replace(now).is_none(), "a timer fired twice");
    }
    Ok(())
}

fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).expect("it is after 1970")
}
