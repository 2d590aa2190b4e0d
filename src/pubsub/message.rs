//! Messages on their way. Each is encoded once, however many receive it.

use std::ops::{Deref, Range};

use super::{Broker, Kind, Subscriber};
use crate::protocol::{Protocol, put_bulk};

/// A [`Postbag`] is emptied by the message that brings it to this size, so one that is dear to
/// deliver is timed with its own command.
const MAX_STAGED_BYTES: usize = 16 << 10;
const MAX_STAGED_DELIVERIES: usize = 256;
/// A buffer that a large message has grown past this is given back.
const MAX_KEPT_BYTES: usize = 64 << 10;

/// How each [`Kind`] of subscriber's push begins. RESP3 differs only in the first byte.
const HEADS: [&[u8]; 3] =
    [b"*3\r\n$7\r\nmessage\r\n", b"*4\r\n$8\r\npmessage\r\n", b"*3\r\n$8\r\nsmessage\r\n"];

/// One message for the subscribers to one name.
struct Parcel {
    kind: Kind,
    /// The name's place in its table, which holds until the subscriptions change.
    topic: usize,
    /// The message as its channel's own subscribers get it.
    frame: Range<usize>,
}

/// Messages that have been routed and encoded, and have yet to be delivered.
#[derive(Default)]
pub(super) struct Staged {
    frames: Vec<u8>,
    parcels: Vec<Parcel>,
    deliveries: usize,
}

impl Staged {
    /// Returns the number of the message's receivers.
    #[inline]
    pub fn add<S: Subscriber>(
        &mut self,
        broker: &Broker<S>,
        kind: Kind,
        channel: &[u8],
        payload: &[u8],
    ) -> usize {
        let (start, before) = (self.frames.len(), self.deliveries);
        broker.for_each_topic(kind, channel, |topic_kind, topic, subscribers| {
            if self.deliveries == before {
                self.frames.extend_from_slice(HEADS[kind as usize]);
                put_bulk(&mut self.frames, channel);
                put_bulk(&mut self.frames, payload);
            }
            let frame = start..self.frames.len();
            self.parcels.push(Parcel { kind: topic_kind, topic, frame });
            self.deliveries += subscribers;
        });
        self.deliveries - before
    }

    #[inline]
    pub fn deliver<S: Subscriber>(&mut self, broker: &Broker<S>) {
        let end = self.frames.len();
        for Parcel { kind, topic, mut frame } in self.parcels.drain(..) {
            let (name, audience) = broker.topic(kind, topic);
            if kind == Kind::Pattern {
                let body = frame.start + HEADS[Kind::Channel as usize].len()..frame.end;
                self.frames.truncate(end);
                self.frames.extend_from_slice(HEADS[kind as usize]);
                put_bulk(&mut self.frames, name);
                self.frames.extend_from_within(body);
                frame = end..self.frames.len();
            }
            fan_out(&mut self.frames[frame], audience.values());
        }
        self.frames.clear();
        self.frames.shrink_to(MAX_KEPT_BYTES);
        self.deliveries = 0;
    }
}

#[inline]
fn fan_out<'a, S: Subscriber + 'a>(frame: &mut [u8], audience: impl Iterator<Item = &'a S>) {
    for subscriber in audience {
        let marker = if subscriber.protocol() == Protocol::Resp3 { b'>' } else { b'*' };
        // A store just before the copy would stall it.
        if frame[0] != marker {
            frame[0] = marker;
        }
        subscriber.deliver(frame);
    }
}

/// Publishes through a broker that others are publishing through too.
///
/// Bags are filled side by side, and emptied one at a time, at the latest when they are dropped.
/// So all subscribers get all messages in one order.
pub struct Postbag<S: Subscriber, B: Deref<Target = Broker<S>>> {
    broker: B,
    staged: Staged,
}

impl<S: Subscriber, B: Deref<Target = Broker<S>>> Postbag<S, B> {
    pub fn new(broker: B) -> Self {
        Self { broker, staged: Staged::default() }
    }

    /// Like [`Broker::publish`], but the deliveries may come later.
    pub fn publish(&mut self, kind: Kind, channel: &[u8], payload: &[u8]) -> usize {
        let receivers = self.staged.add(&self.broker, kind, channel, payload);
        if self.staged.deliveries >= MAX_STAGED_DELIVERIES
            || self.staged.frames.len() >= MAX_STAGED_BYTES
        {
            self.empty();
        }
        receivers
    }

    fn empty(&mut self) {
        let _one_at_a_time = self.broker.delivery.lock();
        self.staged.deliver(&self.broker);
    }
}

impl<S: Subscriber, B: Deref<Target = Broker<S>>> Drop for Postbag<S, B> {
    fn drop(&mut self) {
        if self.staged.deliveries > 0 {
            self.empty();
        }
    }
}
