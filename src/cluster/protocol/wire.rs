//! Version 1 of the cluster bus, byte for byte. Numbers are big-endian; sizes are in bytes.
//!
//! ```text
//! header     │ "RCmb" │ length:4 │ version:2 │ port:2 │ type:2 │ rumours:2 │ current epoch:8 │
//!            │ epoch:8 │ offset:8 │ sender:40 │ slots:2048 │ primary:40 │ host:46 │
//!            │ extensions:2 │ 30 │ other port:2 │ bus port:2 │ flags:2 │ state:1 │ marks:1 │ 2 │
//! heartbeat  │ rumour … │ extension … │
//! rumour     │ id:40 │ ping:4 │ pong:4 │ host:46 │ port:2 │ bus port:2 │ flags:2 │ other port:2 │ 2 │
//! extension  │ length:4 │ type:2 │ 2 │ data, padded to a multiple of 8 │
//! fail       │ id:40 │
//! publish    │ channel length:4 │ payload length:4 │ channel │ payload │
//! update     │ epoch:8 │ owner:40 │ slots:2048 │
//! ```
//!
//! Redis and Valkey give different meanings to extensions above 3 and to flags above 512. Those are
//! never sent, and are skipped on receipt.

use super::message::{Beat, Body, Gossip, Header, Message, Publication, Rumour};
use super::node::{Address, Host, NodeId, Role, label};
use super::slots::SlotSet;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_BYTES: usize = 2256;
/// Enough of a message to tell its length and its type.
const PREFIX_BYTES: usize = 14;
/// Room for a rumour of each of 16,384 nodes, and as many to forget.
const MAX_CONTROL_BYTES: usize = 4 << 20;
/// Beyond this, an epoch could overflow as elections add to it, and would not fit a reply.
pub const MAX_EPOCH: u64 = 1 << 62;

mod flag {
    pub const PRIMARY: u16 = 1;
    pub const REPLICA: u16 = 2;
    pub const SUSPECTED: u16 = 4;
    pub const FAILED: u16 = 8;
    pub const MYSELF: u16 = 16;
    pub const NO_ADDRESS: u16 = 64;
    pub const NO_FAILOVER: u16 = 512;
}

mod mark {
    pub const PAUSED: u8 = 1;
    pub const PLANNED: u8 = 2;
    pub const EXTENSIONS: u8 = 4;
}

mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const NICKNAME: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD: u16 = 3;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(&'static str);

type Result<T> = std::result::Result<T, Malformed>;

/// The length of the message that `input` starts with, if enough has arrived to tell.
/// A published channel and its payload may each have up to `max_string_bytes`.
pub fn length(input: &[u8], max_string_bytes: usize) -> Result<Option<usize>> {
    if input.len() < PREFIX_BYTES {
        return Ok(None);
    }
    let mut input = Reader(input);
    let (signature, length, version) = (input.array()?, input.u32()? as usize, input.u16()?);
    let (_port, number) = (input.u16()?, input.u16()?);
    let extra = if matches!(number, 4 | 9 | 10) { max_string_bytes.saturating_mul(2) } else { 0 };
    Err(Malformed(match length {
        _ if signature != SIGNATURE => "it is not a message of the cluster bus",
        _ if version != VERSION => "its version is unknown",
        ..HEADER_BYTES => "it is shorter than a header",
        _ if length > MAX_CONTROL_BYTES.saturating_add(extra) => "it is too long",
        _ => return Ok(Some(length)),
    }))
}

/// Reads a whole message, as [`length`] has delimited it.
pub fn decode(bytes: &[u8]) -> Result<Message> {
    let mut input = Reader(bytes);
    input.take(10)?;
    let (port, number, rumours) = (input.u16()?, input.u16()?, input.u16()?);
    let (current_epoch, epoch, offset) = (input.epoch()?, input.epoch()?, input.u64()?);
    let (sender, slots) = (input.id()?, input.slots()?);
    let role = match input.take(NodeId::BYTES)? {
        primary if primary.iter().all(|&byte| byte == 0) => None,
        primary => Some(Role::Replica(Some(Reader(primary).id()?))),
    };
    let (host, extensions) = (input.host()?, input.u16()?);
    input.take(30)?;
    let (other_port, bus_port, flags) = (input.u16()?, input.u16()?, input.u16()?);
    let &[state, marks, _, _] = input.array()?;
    let unattached = if flags & flag::REPLICA == 0 { Role::Primary } else { Role::Replica(None) };
    let header = Header {
        sender,
        address: Address { host, port, other_port, bus_port },
        role: role.unwrap_or(unattached),
        current_epoch,
        epoch,
        slots,
        offset,
        never_fails_over: flags & flag::NO_FAILOVER != 0,
        is_cluster_down: state != 0,
        is_paused: marks & mark::PAUSED != 0,
        reads_extensions: marks & mark::EXTENSIONS != 0,
    };
    let body = match number {
        0..=2 => {
            let beat = [Beat::Ping, Beat::Pong, Beat::Meet][usize::from(number)];
            Body::Heartbeat(beat, input.gossip(rumours, extensions)?)
        }
        3 => Body::Fail(input.id()?),
        4 | 10 => {
            let (channel, payload) = (input.u32()? as usize, input.u32()? as usize);
            let (channel, payload) = (input.take(channel)?.into(), input.take(payload)?.into());
            Body::Publish(Publication { is_sharded: number == 10, channel, payload })
        }
        5 => Body::VoteRequest { is_planned: marks & mark::PLANNED != 0 },
        6 => Body::Vote,
        7 => Body::Update { epoch: input.epoch()?, owner: input.id()?, slots: input.slots()? },
        8 => Body::HandoverRequest,
        _ => return Ok(Message { header, body: Body::Other(number) }),
    };
    if !input.0.is_empty() {
        return Err(Malformed("it is longer than its contents"));
    }
    Ok(Message { header, body })
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(Malformed("it is shorter than its contents"))
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N]> {
        Ok(self.take(N)?.try_into().expect("that many were taken"))
    }

    fn u16(&mut self) -> Result<u16> {
        self.array().copied().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32> {
        self.array().copied().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64> {
        self.array().copied().map(u64::from_be_bytes)
    }

    fn epoch(&mut self) -> Result<u64> {
        Some(self.u64()?).filter(|&epoch| epoch <= MAX_EPOCH).ok_or(Malformed("an epoch is absurd"))
    }

    fn id(&mut self) -> Result<NodeId> {
        NodeId::parse(self.take(NodeId::BYTES)?).ok_or(Malformed("a node's ID is invalid"))
    }

    fn host(&mut self) -> Result<Host> {
        Host::parse(until_zero(self.take(Host::BYTES)?)).ok_or(Malformed("an address is invalid"))
    }

    fn slots(&mut self) -> Result<SlotSet> {
        self.array().map(SlotSet::from_bitmap)
    }

    fn rumour(&mut self) -> Result<Rumour> {
        let (id, ping_secs, pong_secs, host) = (self.id()?, self.u32()?, self.u32()?, self.host()?);
        let (port, bus_port, flags) = (self.u16()?, self.u16()?, self.u16()?);
        let (other_port, _unused) = (self.u16()?, self.u16()?);
        let host = if flags & flag::NO_ADDRESS == 0 { host } else { Host::UNKNOWN };
        Ok(Rumour {
            id,
            address: Address { host, port, other_port, bus_port },
            is_primary: flags & flag::REPLICA == 0,
            is_suspected: flags & flag::SUSPECTED != 0,
            has_failed: flags & flag::FAILED != 0,
            ping_secs,
            pong_secs,
        })
    }

    fn gossip(&mut self, rumours: u16, extensions: u16) -> Result<Gossip> {
        let rumours = (0..rumours).map(|_| self.rumour()).collect::<Result<_>>()?;
        let mut gossip = Gossip { rumours, ..Gossip::default() };
        for _ in 0..extensions {
            let (length, number, _unused) = (self.u32()? as usize, self.u16()?, self.u16()?);
            if length == 0 || !length.is_multiple_of(8) {
                return Err(Malformed("an extension's length is invalid"));
            }
            let mut data = Reader(self.take(length - 8)?);
            // A name that cannot be shown safely is no reason to lose touch with its node.
            let name = || label(until_zero(data.0)).unwrap_or_default();
            match number {
                extension::HOSTNAME => gossip.hostname = name(),
                extension::NICKNAME => gossip.nickname = name(),
                extension::FORGOTTEN => gossip.forgotten.push((data.id()?, data.u64()?)),
                extension::SHARD => gossip.shard = Some(data.id()?),
                _ => {}
            }
        }
        Ok(gossip)
    }
}

fn until_zero(field: &[u8]) -> &[u8] {
    &field[..memchr::memchr(0, field).unwrap_or(field.len())]
}

pub fn encode(Message { header, body }: &Message) -> Vec<u8> {
    let (rumours, extensions) = match body {
        Body::Heartbeat(_, gossip) => (&gossip.rumours[..], extensions_of(gossip)),
        _ => (&[][..], Vec::new()),
    };
    let flags = flag::MYSELF
        | if header.role == Role::Primary { flag::PRIMARY } else { flag::REPLICA }
        | (flag::NO_FAILOVER * u16::from(header.never_fails_over));
    let marks = (mark::PAUSED * u8::from(header.is_paused))
        | (mark::PLANNED * u8::from(matches!(body, Body::VoteRequest { is_planned: true })))
        | (mark::EXTENSIONS * u8::from(header.reads_extensions));
    let mut out = Writer(Vec::with_capacity(HEADER_BYTES + 256));
    out.bytes(SIGNATURE).bytes(&[0; 4]);
    out.shorts([VERSION, header.address.port, body.type_number(), rumours.len() as u16]);
    out.u64(header.current_epoch).u64(header.epoch).u64(header.offset);
    out.id(header.sender).bytes(&header.slots.to_bitmap());
    match header.role {
        Role::Replica(Some(primary)) => out.id(primary),
        _ => out.bytes(&[0; NodeId::BYTES]),
    };
    out.bytes(header.address.host.padded()).shorts([extensions.len() as u16]).bytes(&[0; 30]);
    out.shorts([header.address.other_port, header.address.bus_port, flags]);
    out.bytes(&[header.is_cluster_down.into(), marks, 0, 0]);
    rumours.iter().for_each(|rumour| out.rumour(rumour));
    for (number, mut data) in extensions {
        data.resize(data.len().next_multiple_of(8), 0);
        out.u32(8 + data.len() as u32).shorts([number, 0]).bytes(&data);
    }
    match body {
        Body::Fail(id) => out.id(*id),
        Body::Publish(Publication { channel, payload, .. }) => {
            out.u32(channel.len() as u32).u32(payload.len() as u32).bytes(channel).bytes(payload)
        }
        Body::Update { owner, epoch, slots } => {
            out.u64(*epoch).id(*owner).bytes(&slots.to_bitmap())
        }
        _ => &mut out,
    };
    let length = out.0.len() as u32;
    out.0[4..8].copy_from_slice(&length.to_be_bytes());
    out.0
}

fn extensions_of(gossip: &Gossip) -> Vec<(u16, Vec<u8>)> {
    let names = [(extension::HOSTNAME, &gossip.hostname), (extension::NICKNAME, &gossip.nickname)];
    let names = names.into_iter().filter(|(_, name)| !name.is_empty());
    let forgotten = gossip.forgotten.iter().map(|(id, secs)| {
        (extension::FORGOTTEN, [id.as_str().as_bytes(), &secs.to_be_bytes()].concat())
    });
    names
        .map(|(number, name)| (number, [name.as_bytes(), &[0]].concat()))
        .chain(forgotten)
        .chain(gossip.shard.map(|shard| (extension::SHARD, shard.as_str().into())))
        .collect()
}

struct Writer(Vec<u8>);

impl Writer {
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    fn shorts<const N: usize>(&mut self, values: [u16; N]) -> &mut Self {
        self.bytes(values.map(u16::to_be_bytes).as_flattened())
    }

    fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    fn id(&mut self, id: NodeId) -> &mut Self {
        self.bytes(id.as_str().as_bytes())
    }

    fn rumour(&mut self, rumour: &Rumour) {
        let Address { host, port, other_port, bus_port } = rumour.address;
        let flags = if rumour.is_primary { flag::PRIMARY } else { flag::REPLICA }
            | (flag::SUSPECTED * u16::from(rumour.is_suspected))
            | (flag::FAILED * u16::from(rumour.has_failed))
            | (flag::NO_ADDRESS * u16::from(host.known().is_none()));
        self.id(rumour.id).u32(rumour.ping_secs).u32(rumour.pong_secs).bytes(host.padded());
        self.shorts([port, bus_port, flags, other_port, 0]);
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn samples() -> Vec<Message> {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut id = || NodeId::random(&mut rng);
        let host = Host::parse(b"fe80::1").unwrap();
        let address = Address { host, port: 7000, other_port: 7443, bus_port: 17000 };
        let header = Header {
            sender: id(),
            address,
            role: Role::Replica(Some(id())),
            current_epoch: 9,
            epoch: 7,
            slots: SlotSet::of(3..=9000),
            offset: 123,
            never_fails_over: true,
            is_cluster_down: false,
            is_paused: true,
            reads_extensions: true,
        };
        let rumour = Rumour {
            id: id(),
            address,
            is_primary: true,
            is_suspected: true,
            has_failed: false,
            ping_secs: 1,
            pong_secs: 2,
        };
        let gossip = Gossip {
            rumours: vec![rumour],
            hostname: "8-bytes.".into(),
            nickname: "n".into(),
            shard: Some(id()),
            forgotten: vec![(id(), 60)],
        };
        let bodies = [
            Body::Heartbeat(Beat::Meet, gossip),
            Body::Fail(id()),
            Body::Publish(Publication { is_sharded: true, channel: "c".into(), payload: vec![] }),
            Body::VoteRequest { is_planned: true },
            Body::Vote,
            Body::Update { owner: id(), epoch: 8, slots: SlotSet::one(16383) },
            Body::HandoverRequest,
        ];
        bodies.map(|body| Message { header: header.clone(), body }).into()
    }

    #[test]
    fn each_message_has_its_size_and_is_read_back() {
        let body_sizes = [104 + 24 + 16 + 56 + 48, 40, 9, 0, 0, 2096, 0];
        for (message, size) in samples().into_iter().zip(body_sizes) {
            let bytes = encode(&message);
            assert_eq!(length(&bytes, 0), Ok(Some(HEADER_BYTES + size)));
            assert_eq!(decode(&bytes), Ok(message));
            assert!(decode(&bytes[..bytes.len() - 1]).is_err());
            assert!(decode(&[&bytes[..], &[0]].concat()).is_err());
        }
    }

    #[test]
    fn only_a_publication_may_be_large() {
        let claiming = |message: &Message, size: u32| {
            let mut bytes = encode(message);
            bytes[4..8].copy_from_slice(&size.to_be_bytes());
            length(&bytes, 512 << 20)
        };
        let samples = samples();
        assert_eq!(claiming(&samples[0], 100 << 20), Err(Malformed("it is too long")));
        assert_eq!(claiming(&samples[2], 100 << 20), Ok(Some(100 << 20)));
        assert_eq!(claiming(&samples[2], u32::MAX), Err(Malformed("it is too long")));
        assert!(claiming(&samples[2], 8).is_err());
    }

    #[test]
    fn an_unknown_extension_is_skipped() {
        let mut message = samples().remove(0);
        let mut bytes = encode(&message);
        let shard_type = bytes.len() - 43;
        bytes[shard_type] = 4;
        if let Body::Heartbeat(_, gossip) = &mut message.body {
            gossip.shard = None;
        }
        assert_eq!(decode(&bytes), Ok(message));
    }
}
