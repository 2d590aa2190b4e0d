//! Load generators. Each is a closed loop: a connection sends a batch, and waits for all its replies.

pub mod benchmark;
pub mod bullmq;
pub mod fan_out;
mod framing;
pub mod lean;
pub mod limit;
pub mod queue;

use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use anyhow::{Result, bail};
use clap::ValueEnum;
use hdrhistogram::Histogram;
use mio::net::TcpStream;

/// In a request, stands for twelve digits of a random number below [`Load::keys`].
pub const RANDOM: &str = "__rand_int__";
/// In a request, stands for twelve digits of the request's own number. Only [`lean`] knows it.
pub const SERIAL: &str = "__next_int__";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Driver {
    RedisBenchmark,
    /// This program's own, which takes a fraction of redis-benchmark's processor time
    Lean,
}

#[derive(Clone)]
pub struct Load {
    /// One command to a line. The lines count as one request.
    pub request: String,
    /// Whether the request is sent as a plain line of text.
    pub inline: bool,
    pub keys: u64,
    pub connections: usize,
    pub pipeline: usize,
}

impl Load {
    pub fn new(request: impl Into<String>, keys: u64, connections: usize, pipeline: usize) -> Load {
        Load { request: request.into(), inline: false, keys, connections, pipeline }
    }

    /// Rounds up to whole batches on every connection. redis-benchmark would send them uncounted.
    pub fn whole_batches(&self, requests: u64) -> u64 {
        requests.max(1).next_multiple_of((self.connections * self.pipeline) as u64)
    }
}

pub struct Outcome {
    pub requests: u64,
    pub elapsed: Duration,
    pub p99: Duration,
}

impl Outcome {
    pub fn per_second(&self) -> f64 {
        self.requests as f64 / self.elapsed.as_secs_f64()
    }
}

struct Latencies(Histogram<u64>);

impl Latencies {
    fn new() -> Latencies {
        Latencies(Histogram::new_with_max(u64::MAX / 2, 3).expect("valid bounds"))
    }

    fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_nanos() as u64);
    }

    fn p99(&self) -> Duration {
        Duration::from_nanos(self.0.value_at_quantile(0.99))
    }
}

const READ_BYTES: usize = 256 * 1024;

fn nonblocking(socket: std::net::TcpStream) -> Result<TcpStream> {
    socket.set_nonblocking(true)?;
    Ok(TcpStream::from_std(socket))
}

/// Hands all that has arrived to `consume`.
fn drain(
    socket: &mut TcpStream,
    buffer: &mut [u8],
    mut consume: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    loop {
        let length = match socket.read(buffer) {
            Ok(0) => bail!("the connection was closed"),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            result => result?,
        };
        consume(&buffer[..length])?;
        // A short read has emptied the socket, which saves the call that would say so.
        if length < buffer.len() {
            return Ok(());
        }
    }
}

/// Writes as much of `bytes` as the socket takes, and returns how much that was.
fn write_some(socket: &mut TcpStream, bytes: &[u8]) -> Result<usize> {
    let mut written = 0;
    while written < bytes.len() {
        match socket.write(&bytes[written..]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            result => written += result?,
        }
    }
    Ok(written)
}
