//! A generator that encodes its batch once, patches the keys in place, and only counts replies.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use memchr::memmem;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use super::framing::Counter;
use super::{Latencies, Load, Outcome, RANDOM, READ_BYTES, SERIAL, drain, nonblocking, write_some};
use crate::client::{PATIENCE, connect, encode};

/// Sends requests for a time.
pub fn run_for(port: u16, load: &Load, duration: Duration) -> Result<Outcome> {
    let deadline = Instant::now() + duration;
    run(port, load, 0..u64::MAX, || Instant::now() < deadline)
}

/// Sends `request` once for each number, in order.
pub fn fill(port: u16, request: &str, numbers: Range<u64>) -> Result<Outcome> {
    let pipeline = (64 * 1024 / request.len()).clamp(1, 512);
    run(port, &Load::new(request, numbers.end, 1, pipeline), numbers, || true)
}

/// Sends a request for each of `numbers`, or stops sooner if `go_on` says so.
pub fn run(
    port: u16,
    load: &Load,
    numbers: Range<u64>,
    go_on: impl Fn() -> bool,
) -> Result<Outcome> {
    let mut source = Source::new(load, numbers);
    let mut poll = Poll::new()?;
    let mut connections = Vec::new();
    for index in 0..load.connections {
        let mut socket = nonblocking(connect(port)?)?;
        let interest = Interest::READABLE | Interest::WRITABLE;
        poll.registry().register(&mut socket, Token(index), interest)?;
        connections.push(Connection::new(socket, source.request.repeat(load.pipeline)));
    }

    let (mut events, mut buffer) = (Events::with_capacity(1024), vec![0; READ_BYTES]);
    let (started, mut latencies) = (Instant::now(), Latencies::new());
    let mut busy = 0;
    for connection in &mut connections {
        busy += usize::from(connection.send_batch(&mut source)?);
    }
    while busy > 0 {
        poll.poll(&mut events, Some(PATIENCE))?;
        ensure!(!events.is_empty(), "the server stopped answering");
        for event in &events {
            let connection = &mut connections[event.token().0];
            connection.flush()?;
            if event.is_readable() && connection.receive(&mut buffer)? {
                latencies.record(connection.sent_at.elapsed());
                busy -= usize::from(!(go_on() && connection.send_batch(&mut source)?));
            }
        }
    }
    Ok(Outcome { requests: source.issued, elapsed: started.elapsed(), p99: latencies.p99() })
}

/// One encoded request, and where its numbers go.
struct Source {
    request: Vec<u8>,
    commands: usize,
    random_offsets: Vec<usize>,
    serial_offsets: Vec<usize>,
    keys: u64,
    random: fastrand::Rng,
    numbers: Range<u64>,
    issued: u64,
}

impl Source {
    fn new(load: &Load, numbers: Range<u64>) -> Source {
        let request = if load.inline {
            format!("{}\r\n", load.request).into()
        } else {
            encode(&load.request)
        };
        Source {
            commands: load.request.lines().count(),
            random_offsets: memmem::find_iter(&request, RANDOM).collect(),
            serial_offsets: memmem::find_iter(&request, SERIAL).collect(),
            request,
            keys: load.keys,
            random: fastrand::Rng::new(),
            numbers,
            issued: 0,
        }
    }

    /// Renumbers the requests in `batch`, and returns how many of them are to be sent.
    fn renumber(&mut self, batch: &mut [u8]) -> usize {
        let mut count = 0;
        for (request, number) in batch.chunks_exact_mut(self.request.len()).zip(&mut self.numbers) {
            for &offset in &self.random_offsets {
                write_digits(&mut request[offset..], self.random.u64(..self.keys));
            }
            for &offset in &self.serial_offsets {
                write_digits(&mut request[offset..], number);
            }
            count += 1;
        }
        self.issued += count as u64;
        count
    }
}

fn write_digits(target: &mut [u8], mut number: u64) {
    for digit in target[..RANDOM.len()].iter_mut().rev() {
        *digit = b'0' + (number % 10) as u8;
        number /= 10;
    }
}

struct Connection {
    socket: TcpStream,
    batch: Vec<u8>,
    unsent: Range<usize>,
    sent_at: Instant,
    awaited_replies: usize,
    replies: Counter,
}

impl Connection {
    fn new(socket: TcpStream, batch: Vec<u8>) -> Connection {
        let (sent_at, replies) = (Instant::now(), Counter::default());
        Connection { socket, batch, unsent: 0..0, sent_at, awaited_replies: 0, replies }
    }

    /// Returns whether there was anything left to send.
    fn send_batch(&mut self, source: &mut Source) -> Result<bool> {
        let count = source.renumber(&mut self.batch);
        self.unsent = 0..count * source.request.len();
        self.awaited_replies = count * source.commands;
        self.sent_at = Instant::now();
        self.flush()?;
        Ok(count > 0)
    }

    fn flush(&mut self) -> Result<()> {
        self.unsent.start += write_some(&mut self.socket, &self.batch[self.unsent.clone()])?;
        Ok(())
    }

    /// Returns whether this completed a batch.
    fn receive(&mut self, buffer: &mut [u8]) -> Result<bool> {
        let mut replies = 0;
        drain(&mut self.socket, buffer, |bytes| {
            self.replies.feed(bytes).map(|count| replies += count)
        })?;
        ensure!(replies <= self.awaited_replies, "more replies than commands");
        self.awaited_replies -= replies;
        Ok(replies > 0 && self.awaited_replies == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drive::limit::Limit;

    #[test]
    fn requests_are_numbered_in_order_until_the_numbers_run_out() {
        let mut source = Source::new(&Load::new(format!("SET {SERIAL} {RANDOM}"), 1, 1, 3), 9..11);
        let mut batch = source.request.repeat(3);
        assert_eq!(source.renumber(&mut batch), 2);
        assert!(
            batch.starts_with(&encode(
                "SET 000000000009 000000000000\nSET 000000000010 000000000000"
            ))
        );
    }

    #[test]
    fn batches_larger_than_a_socket_buffer_are_all_answered() {
        let value = "x".repeat(1 << 20);
        let reply = format!("${}\r\n{value}\r\n", value.len()).into_bytes();
        let limit = Limit::start(vec![b"+OK\r\n".into(), reply]).unwrap();
        let load = Load::new(format!("SET k {value}\nGET k"), 1, 2, 8);
        assert_eq!(run(limit.port, &load, 0..21, || true).unwrap().requests, 21);
    }
}
