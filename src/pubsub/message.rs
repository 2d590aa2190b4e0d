//! Encodes a message at most once for each protocol version, however many receive it.

use super::Subscriber;
use crate::protocol::{Protocol, Reply, RespWriter};

/// A buffer that a large message has grown past this is given back.
const MAX_KEPT_BYTES: usize = 64 << 10;

/// One reusable buffer for each [`Protocol`]. They are empty between messages.
pub struct Encoder([RespWriter; 2]);

impl Default for Encoder {
    fn default() -> Self {
        Self([Protocol::Resp2, Protocol::Resp3].map(RespWriter::new))
    }
}

impl Encoder {
    /// Delivers the push made of `parts` to everyone in `audience`, and returns their number.
    pub fn fan_out<'a, S: Subscriber + 'a>(
        &mut self,
        parts: &[&[u8]],
        audience: impl ExactSizeIterator<Item = &'a S>,
    ) -> usize {
        let count = audience.len();
        for subscriber in audience {
            let frame = &mut self.0[subscriber.protocol() as usize];
            if frame.as_bytes().is_empty() {
                frame.push(parts.len());
                parts.iter().for_each(|part| frame.bulk(part));
            }
            subscriber.deliver(frame.as_bytes());
        }
        for frame in &mut self.0 {
            let bytes = &mut frame.outgoing_mut().bytes;
            bytes.clear();
            bytes.shrink_to(MAX_KEPT_BYTES);
        }
        count
    }
}
