//! The message that tells tracking clients to forget keys, and its way to each of them.

use std::sync::Arc;

use super::Engine;
use crate::engine::client::{Client, ClientId, TrackingOptions};
use crate::protocol::{Args, Protocol, Reply, RespWriter};

/// It is encoded at most once for each protocol version, however many receive it.
pub(in crate::engine) struct Invalidation<'a> {
    engine: &'a Engine,
    /// `None` stands for all keys.
    keys: Option<Args<'a>>,
    frames: [Option<Arc<Vec<u8>>>; 2],
}

impl<'a> Invalidation<'a> {
    pub fn of(engine: &'a Engine, keys: Option<Args<'a>>) -> Self {
        Self { engine, keys, frames: [None, None] }
    }

    /// Sends it to a tracking client that `is_interested`, or to where that client redirects.
    pub fn tell(&mut self, client: &Client, is_interested: impl Fn(&TrackingOptions) -> bool) {
        let redirect = match &client.profile().tracking {
            Some(options) if is_interested(options) => options.redirect,
            _ => return,
        };
        let Some(target) = redirect else {
            // RESP2 has no pushes.
            if client.protocol() == Protocol::Resp3 {
                client.push(self.frame(Protocol::Resp3));
            }
            return;
        };
        match self.engine.client(target).filter(|receiver| receiver.is_reachable()) {
            Some(receiver) => self.redirect_to(receiver),
            None => report_broken_redirect(client, target),
        }
    }

    fn redirect_to(&mut self, receiver: Arc<Client>) {
        if receiver.protocol() == Protocol::Resp3 {
            return receiver.push(self.frame(Protocol::Resp3));
        }
        // Subscriptions end in the broker's turn, so this cannot follow the reply to UNSUBSCRIBE.
        let frame = self.frame(Protocol::Resp2).clone();
        self.engine.broker.send(move |_| {
            if receiver.profile().activity.is_subscriber() {
                receiver.push(&frame);
            }
        });
    }

    fn frame(&mut self, protocol: Protocol) -> &Arc<Vec<u8>> {
        self.frames[protocol as usize].get_or_insert_with(|| {
            let mut writer = RespWriter::new(protocol);
            let out: &mut dyn Reply = &mut writer;
            // In RESP2 it must look like a message that was subscribed to.
            let words: &[&str] = match protocol {
                Protocol::Resp2 => &["message", "__redis__:invalidate"],
                Protocol::Resp3 => &["invalidate"],
            };
            out.push(words.len() + 1);
            words.iter().for_each(|word| out.text(word));
            match self.keys {
                Some(keys) => out.bulks(keys),
                None => out.null(),
            }
            Arc::new(writer.into_bytes())
        })
    }
}

fn report_broken_redirect(client: &Client, target: ClientId) {
    if let Some(options) = &mut client.profile().tracking {
        options.is_redirect_broken = true;
    }
    if client.protocol() == Protocol::Resp3 {
        let mut out = RespWriter::new(Protocol::Resp3);
        out.push(2);
        out.text("tracking-redir-broken");
        out.integer(target.0 as i64);
        client.push(out.as_bytes());
    }
}
