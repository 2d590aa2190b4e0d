use std::cell::RefCell;
use std::rc::Rc;

use super::*;

#[derive(Clone)]
struct Inbox {
    id: u64,
    protocol: Protocol,
    received: Rc<RefCell<Vec<u8>>>,
}

impl Inbox {
    fn new(id: u64, protocol: Protocol) -> Self {
        Self { id, protocol, received: Rc::default() }
    }

    fn take(&self) -> String {
        String::from_utf8(self.received.take()).unwrap().replace("\r\n", " ")
    }
}

impl Subscriber for Inbox {
    fn id(&self) -> u64 {
        self.id
    }

    fn protocol(&self) -> Protocol {
        self.protocol
    }

    fn deliver(&self, frame: &[u8]) {
        self.received.borrow_mut().extend_from_slice(frame);
    }
}

#[test]
fn each_subscriber_gets_its_own_shape() {
    let (old, new) = (Inbox::new(1, Protocol::Resp2), Inbox::new(2, Protocol::Resp3));
    let mut broker = Broker::default();
    broker.subscribe(Kind::Pattern, b"c*", &old);
    broker.subscribe(Kind::Channel, b"c", &old);
    broker.subscribe(Kind::Channel, b"c", &new);
    broker.subscribe(Kind::Shard, b"c", &new);

    assert_eq!(broker.publish(Kind::Channel, b"c", b"x"), 3);
    assert_eq!(old.take(), "*3 $7 message $1 c $1 x *4 $8 pmessage $2 c* $1 c $1 x ");
    assert_eq!(new.take(), ">3 $7 message $1 c $1 x ");

    assert_eq!(broker.publish(Kind::Shard, b"c", b"y"), 1);
    assert_eq!(old.take(), "");
    assert_eq!(new.take(), ">3 $8 smessage $1 c $1 y ");
}

#[test]
fn a_repeated_subscription_counts_once_and_an_empty_channel_is_forgotten() {
    let inbox = Inbox::new(1, Protocol::Resp2);
    let mut broker = Broker::default();
    for kind in [Kind::Channel, Kind::Pattern, Kind::Shard] {
        assert!(broker.subscribe(kind, b"news", &inbox));
        assert!(!broker.subscribe(kind, b"news", &inbox));
        assert!(!broker.unsubscribe(kind, b"news", 2));
        assert_eq!(broker.subscribers(kind, b"news"), 1);
        assert_eq!(broker.names(kind, b"n*"), [b"news"]);
        assert!(broker.unsubscribe(kind, b"news", 1));
        assert_eq!(broker.name_count(kind), 0);
    }
}

#[test]
fn bags_that_are_filled_together_are_emptied_in_one_order() {
    let (old, new) = (Inbox::new(1, Protocol::Resp2), Inbox::new(2, Protocol::Resp3));
    let mut broker = Broker::default();
    broker.subscribe(Kind::Channel, b"c", &old);
    broker.subscribe(Kind::Pattern, b"*", &new);

    let (mut first, mut second) = (Postbag::new(&broker), Postbag::new(&broker));
    assert_eq!(first.publish(Kind::Channel, b"c", b"x"), 2);
    assert_eq!(second.publish(Kind::Channel, b"c", b"y"), 2);
    assert_eq!(first.publish(Kind::Shard, b"c", b"unheard"), 0);
    assert_eq!(first.publish(Kind::Channel, b"d", b"z"), 1);
    drop((second, first));
    assert_eq!(old.take(), "*3 $7 message $1 c $1 y *3 $7 message $1 c $1 x ");
    let expected = ["c $1 y", "c $1 x", "d $1 z"].map(|it| format!(">4 $8 pmessage $1 * $1 {it} "));
    assert_eq!(new.take(), expected.concat());
}

#[test]
fn a_large_message_or_audience_does_not_wait_in_a_bag() {
    let inboxes: Vec<_> = (0..1000).map(|id| Inbox::new(id, Protocol::Resp2)).collect();
    let mut broker = Broker::default();
    broker.subscribe(Kind::Channel, b"one", &inboxes[0]);
    inboxes.iter().for_each(|inbox| _ = broker.subscribe(Kind::Channel, b"all", inbox));

    let mut bag = Postbag::new(&broker);
    bag.publish(Kind::Channel, b"one", &[b'x'; 1 << 20]);
    assert!(inboxes[0].take().len() > 1 << 20);
    bag.publish(Kind::Channel, b"all", b"x");
    assert!(inboxes.iter().all(|inbox| inbox.take() == "*3 $7 message $3 all $1 x "));
}
