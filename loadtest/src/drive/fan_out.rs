//! One publisher and many subscribers on one channel. A request is one delivery.
//!
//! The publisher stays a few batches ahead of the slowest subscriber and no further, so the rate is
//! one that the server can keep up, not one at which its buffers fill.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mio::{Events, Interest, Poll, Token};

use super::{Latencies, Outcome, READ_BYTES, drain, nonblocking};
use crate::client::{Client, PATIENCE, connect, encode};

const BATCH_MESSAGES: usize = 64;
const BATCHES_AHEAD: usize = 4;
const PAYLOAD: &str = "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx";

/// A batch that some subscribers have yet to receive.
struct InFlight {
    sent_at: Instant,
    waiting_subscribers: usize,
}

pub fn run_for(port: u16, subscriber_count: usize, duration: Duration) -> Result<Outcome> {
    // A channel of its own, since the server may not have noticed the last run's subscribers leave.
    let channel = format!("channel:{:08x}", fastrand::u32(..));
    let batch = encode(&format!("PUBLISH {channel} {PAYLOAD}")).repeat(BATCH_MESSAGES);
    let delivery_bytes = encode(&format!("message {channel} {PAYLOAD}")).len() * BATCH_MESSAGES;
    let receipts = format!(":{subscriber_count}\r\n").repeat(BATCH_MESSAGES).into_bytes();

    let (mut poll, mut subscribers) = (Poll::new()?, Vec::new());
    for index in 0..subscriber_count {
        let mut client = Client::connect(port)?;
        client.call(&format!("SUBSCRIBE {channel}"))?;
        let mut socket = nonblocking(client.socket)?;
        poll.registry().register(&mut socket, Token(index), Interest::READABLE)?;
        subscribers.push((socket, 0));
    }

    let mut publisher = connect(port)?;
    let (mut events, mut buffer) = (Events::with_capacity(1024), vec![0; READ_BYTES]);
    let (mut in_flight, mut delivered_batches) = (VecDeque::new(), 0);
    let (started, mut latencies) = (Instant::now(), Latencies::new());
    loop {
        while in_flight.len() < BATCHES_AHEAD && started.elapsed() < duration {
            let sent_at = Instant::now();
            in_flight.push_back(InFlight { sent_at, waiting_subscribers: subscriber_count });
            publisher.write_all(&batch)?;
        }
        if in_flight.is_empty() {
            let requests = (delivered_batches * BATCH_MESSAGES * subscriber_count) as u64;
            return Ok(Outcome { requests, elapsed: started.elapsed(), p99: latencies.p99() });
        }
        poll.poll(&mut events, Some(PATIENCE))?;
        ensure!(!events.is_empty(), "messages stopped arriving");
        for event in &events {
            let (socket, received_bytes) = &mut subscribers[event.token().0];
            let before = *received_bytes / delivery_bytes;
            drain(socket, &mut buffer, |bytes| {
                *received_bytes += bytes.len();
                Ok(())
            })?;
            for number in before..*received_bytes / delivery_bytes {
                let batch = &mut in_flight[number - delivered_batches];
                batch.waiting_subscribers -= 1;
                latencies.record(batch.sent_at.elapsed());
            }
        }
        while in_flight.pop_front_if(|batch| batch.waiting_subscribers == 0).is_some() {
            delivered_batches += 1;
            publisher.read_exact(&mut buffer[..receipts.len()])?;
            ensure!(buffer.starts_with(&receipts), "PUBLISH miscounted its receivers");
        }
    }
}
