//! What nodes tell each other.

use super::node::{Address, NodeId, Role};
use super::slots::SlotSet;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub header: Header,
    pub body: Body,
}

/// The sender's account of itself, which every message carries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: NodeId,
    /// The host is known only if the sender announces one.
    pub address: Address,
    pub role: Role,
    pub current_epoch: u64,
    /// A replica gives its primary's epoch and slots.
    pub epoch: u64,
    pub slots: SlotSet,
    pub offset: u64,
    pub never_fails_over: bool,
    pub is_cluster_down: bool,
    /// Writes have stopped for a handover, so `offset` is final.
    pub is_paused: bool,
    pub reads_extensions: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Heartbeat(Beat, Gossip),
    /// Most primaries cannot reach this node.
    Fail(NodeId),
    Publish(Publication),
    /// A replica asks to replace its primary. If that is planned, the primary need not have failed.
    VoteRequest {
        is_planned: bool,
    },
    Vote,
    /// The receiver has claimed slots that this newer claim covers.
    Update {
        owner: NodeId,
        epoch: u64,
        slots: SlotSet,
    },
    /// A replica asks its primary to stop writes.
    HandoverRequest,
    /// A type that concerns modules, or a later protocol.
    Other(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beat {
    Ping,
    Pong,
    /// A ping that also makes the receiver accept an unknown sender.
    Meet,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Gossip {
    pub rumours: Vec<Rumour>,
    pub hostname: Box<str>,
    pub nickname: Box<str>,
    pub shard: Option<NodeId>,
    /// Nodes to forget, each with the seconds for which it must not be learnt again.
    pub forgotten: Vec<(NodeId, u64)>,
}

/// What the sender believes of a third node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rumour {
    pub id: NodeId,
    pub address: Address,
    pub is_primary: bool,
    pub is_suspected: bool,
    pub has_failed: bool,
    pub ping_secs: u32,
    pub pong_secs: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub is_sharded: bool,
    pub channel: Vec<u8>,
    pub payload: Vec<u8>,
}

/// The name of each type in CLUSTER INFO, by its number on the bus.
pub const TYPE_NAMES: [&str; 11] = [
    "ping",
    "pong",
    "meet",
    "fail",
    "publish",
    "auth-req",
    "auth-ack",
    "update",
    "mfstart",
    "module",
    "publishshard",
];

impl Body {
    pub fn type_number(&self) -> u16 {
        match self {
            Self::Heartbeat(Beat::Ping, _) => 0,
            Self::Heartbeat(Beat::Pong, _) => 1,
            Self::Heartbeat(Beat::Meet, _) => 2,
            Self::Fail(_) => 3,
            Self::Publish(Publication { is_sharded: false, .. }) => 4,
            Self::VoteRequest { .. } => 5,
            Self::Vote => 6,
            Self::Update { .. } => 7,
            Self::HandoverRequest => 8,
            Self::Publish(Publication { is_sharded: true, .. }) => 10,
            Self::Other(number) => *number,
        }
    }
}
