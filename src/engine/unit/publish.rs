//! A unit's hold on the broker, and the messages that it sends there.

use std::sync::Arc;

use super::{Ctx, News, Origin};
use crate::engine::actor::{Share, Turn};
use crate::engine::client::Client;
use crate::engine::hub::Broker;
use crate::engine::journal::Feeds;
use crate::engine::observe::Counter;
use crate::engine::session::{Message, Notice};
use crate::pubsub::{Kind, Postbag};

pub(in crate::engine) enum BrokerHold<'a> {
    Turn(Turn<'a, Broker>),
    /// Enough to publish, and for nothing else. It is boxed to keep an idle connection small.
    Share(Box<Postbag<Arc<Client>, Share<'a, Broker>>>),
}

impl Ctx<'_> {
    /// The broker, for a command whose scope includes it.
    pub fn broker(&mut self) -> &mut Broker {
        match &mut self.broker {
            Some(BrokerHold::Turn(turn)) => turn,
            _ => panic!("a command reached the broker without declaring it"),
        }
    }

    /// Whether this client's messages may wait in a [`Postbag`]. They may not if anything else
    /// hears of them, since it would do so sooner, and in another order than the subscribers.
    pub(in crate::engine) fn may_share_broker(&self) -> bool {
        self.session.subscriptions.is_empty()
            && self.session.tap.is_none()
            && !self.engine.journal.attached().contains(Feeds::REPLICAS)
            && !self.engine.monitors.any()
            && self.engine.cluster.get().is_none()
    }

    /// Publishes a message and returns the number of its receivers. The unit holds the broker.
    pub fn publish(&mut self, kind: Kind, channel: &[u8], payload: &[u8]) -> usize {
        let receivers = if let Some(BrokerHold::Share(bag)) = &mut self.broker {
            bag.publish(kind, channel, payload)
        } else if self.tell_tap(News::Message { channel, payload }) || self.origin != Origin::Client
        {
            // It must not be seen if the unit is undone, nor before its sequel is in the journal.
            let message = Message { kind, channel: channel.to_vec(), payload: payload.to_vec() };
            self.session.effects.notices.push(Notice::Message(message));
            return self.broker().receivers(kind, channel);
        } else {
            self.broker().publish(kind, channel, payload)
        };
        self.session.counters.add(Counter::Deliveries, receivers as u64);
        receivers
    }

    /// Delivers the messages that were held back until the unit's end.
    pub(super) fn send_messages(&mut self, messages: Vec<Message>) {
        let counters = self.engine.stats.shared();
        let publish = move |broker: &mut Broker| {
            let receivers = messages
                .iter()
                .map(|message| broker.publish(message.kind, &message.channel, &message.payload));
            counters.add(Counter::Deliveries, receivers.sum::<usize>() as u64);
        };
        if let Some(BrokerHold::Turn(broker)) = &mut self.broker {
            return publish(broker);
        }
        // What is published after them must not overtake them.
        self.broker = None;
        self.engine.broker.send(publish);
    }
}
