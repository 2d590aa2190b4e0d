//! Whether a command is served here, and if not, where its client should go.
//!
//! The verdict is reached while the command holds its slot's shard. MIGRATE holds that shard too, so
//! a key cannot leave between being found here and being used.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use super::Local;
use super::protocol::member::Member;
use super::protocol::message::Publication;
use super::protocol::node::{Address, Node};
use super::protocol::view::Move;
use crate::config::{Config, EndpointType};
use crate::engine::{Client, ClusterNode, Command, Ctx, Flags, Sight, Tenure};
use crate::keyspace::{SLOTS, slot_of};
use crate::protocol::{Args, Error, Result};
use crate::pubsub::Kind;

const CROSS_SLOT: Error = Error::fixed("CROSSSLOT Keys in request don't hash to the same slot");
const TRY_AGAIN: Error = Error::fixed("TRYAGAIN Multiple keys request during rehashing of slot");
const DOWN: Error = Error::fixed("CLUSTERDOWN The cluster is down");
const DOWN_BUT_READABLE: Error =
    Error::fixed("CLUSTERDOWN The cluster is down and only accepts read commands");
const UNSERVED: Error = Error::fixed("CLUSTERDOWN Hash slot not served");
const SCRIPT_CROSSES: Error =
    Error::fixed("ERR Script attempted to access keys that do not hash to the same slot");

/// An immutable digest of the view, made anew when that changes.
#[derive(Clone)]
pub struct Routes {
    is_up: bool,
    /// See [`Member::is_stalled`].
    is_stalled: bool,
    /// The first and last slot of each run that has an owner, in order.
    runs: Vec<(u16, u16, Place)>,
    /// For each moving slot, where it is going, or `None` if it is coming here.
    moves: BTreeMap<u16, Option<Place>>,
    places: Vec<Endpoint>,
    my_primary: Option<Place>,
}

/// An index into the places.
type Place = usize;
const HERE: Place = 0;

/// How clients reach a node.
#[derive(Clone)]
pub struct Endpoint {
    address: Address,
    hostname: Box<str>,
}

impl Endpoint {
    pub fn of(node: &Node) -> Self {
        Self { address: node.address, hostname: node.hostname.clone() }
    }

    /// `None` tells a client to use the host that it is talking to.
    pub fn name(&self, config: &Config) -> Option<&str> {
        match config.cluster_preferred_endpoint_type {
            EndpointType::Ip => Some(self.address.host.as_str()),
            EndpointType::Hostname if self.hostname.is_empty() => Some("?"),
            EndpointType::Hostname => Some(&self.hostname),
            EndpointType::Unknown => None,
        }
    }
}

/// The port at `address` that is of the kind that `client` uses here.
pub fn port_for(address: &Address, client: &Client, config: &Config) -> u16 {
    let port = client.endpoints.local.rsplit(':').next().and_then(|port| port.parse().ok());
    let is_tls = config.tls_port != 0 && port == Some(config.tls_port);
    address.port_for(is_tls, config.tls_cluster)
}

enum Refusal {
    CrossSlot,
    Unserved,
    Down,
    DownButReadable,
    /// Some of the keys have moved, and some have not.
    Split,
    Ask(u16, Place),
    Moved(u16, Place),
}

impl Refusal {
    /// A script cannot follow a redirection.
    #[rustfmt::skip]
    fn for_script(self, name: &str) -> Error {
        match self {
            Self::CrossSlot => Error::other(format_args!("Command '{name}' in script attempted to access keys that don't hash to the same slot")),
            Self::Split => Error::other(format_args!("Unable to execute multiple keys command '{name}' in script because undeclared keys were accessed during rehashing of the slot")),
            Self::Unserved => Error::other("Script attempted to access a slot not served"),
            Self::Down => Error::other("Script attempted to access a key while the cluster is down"),
            Self::DownButReadable => Error::other("Script attempted to execute a write command while the cluster is down and readonly"),
            Self::Ask(..) | Self::Moved(..) => Error::other("Script attempted to access a non local key in a cluster node"),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Asker {
    Client,
    Script,
}

/// What is asked of a slot that is not simply served here.
#[derive(Default)]
struct Need {
    writes: bool,
    is_asking: bool,
    accepts_replica: bool,
    /// It names only shard channels, and no key.
    is_pubsub: bool,
    is_migrate: bool,
    /// A script that has begun is let finish, even if it has stalled the node itself.
    is_from_script: bool,
    has_several_keys: bool,
    has_present_key: bool,
    has_absent_key: bool,
    /// It may write to a key that is due and has yet to be captured. Here that could lose the event,
    /// and on the other node MIGRATE would bring the old key on top of the new one.
    replaces_timer: bool,
}

impl Routes {
    pub fn of(member: &Member) -> Self {
        let view = member.view();
        let place = |id| view.nodes().position(|node| node.id == id);
        let owners = view.nodes().enumerate();
        let mut runs: Vec<_> = owners
            .flat_map(|(at, node)| node.slots.runs().map(move |run| (*run.start(), *run.end(), at)))
            .collect();
        runs.sort_unstable();
        let moves = view.moves.iter().map(|(&slot, movement)| match *movement {
            Move::To(target) => (slot, place(target)),
            Move::From(_) => (slot, None),
        });
        Self {
            is_up: member.is_up(),
            is_stalled: member.is_stalled(),
            runs,
            moves: moves.collect(),
            places: view.nodes().map(Endpoint::of).collect(),
            my_primary: view.me().primary().and_then(place),
        }
    }

    pub fn stalled(&self) -> Self {
        Self { is_stalled: true, ..self.clone() }
    }

    pub fn is_open(&self) -> bool {
        self.is_up && !self.is_stalled
    }

    fn owner(&self, slot: u16) -> Option<Place> {
        let run = self.runs.get(self.runs.partition_point(|&(_, last, _)| last < slot));
        run.filter(|(first, ..)| *first <= slot).map(|&(.., owner)| owner)
    }

    fn judge(&self, config: &Config, slot: u16, need: &Need) -> std::result::Result<(), Refusal> {
        let owner = self.owner(slot).ok_or(Refusal::Unserved)?;
        match need {
            _ if self.is_open() || (self.is_up && need.is_from_script) => {}
            Need { is_pubsub: true, .. } if config.cluster_allow_pubsubshard_when_down => {}
            _ if need.is_pubsub || !config.cluster_allow_reads_when_down => {
                return Err(Refusal::Down);
            }
            Need { writes: true, .. } => return Err(Refusal::DownButReadable),
            _ => {}
        }
        match self.moves.get(&slot) {
            Some(_) if need.is_migrate => Ok(()),
            Some(_) if need.replaces_timer && (owner == HERE || need.is_asking) => {
                Err(Refusal::Split)
            }
            Some(&Some(target)) if owner == HERE && need.has_absent_key => {
                Err(if need.has_present_key { Refusal::Split } else { Refusal::Ask(slot, target) })
            }
            Some(None) if need.is_asking && need.has_several_keys && need.has_absent_key => {
                Err(Refusal::Split)
            }
            Some(None) if need.is_asking => Ok(()),
            _ if owner == HERE => Ok(()),
            _ if Some(owner) == self.my_primary && need.accepts_replica && !need.writes => Ok(()),
            _ => Err(Refusal::Moved(slot, owner)),
        }
    }

    fn explain(&self, refusal: Refusal, client: &Client, config: &Config) -> Error {
        let redirect = |code, slot, place: Place| {
            let endpoint = &self.places[place];
            let port = port_for(&endpoint.address, client, config);
            Error::new(format!("{code} {slot} {}:{port}", endpoint.name(config).unwrap_or("")))
        };
        match refusal {
            Refusal::CrossSlot => CROSS_SLOT,
            Refusal::Unserved => UNSERVED,
            Refusal::Down => DOWN,
            Refusal::DownButReadable => DOWN_BUT_READABLE,
            Refusal::Split => TRY_AGAIN,
            Refusal::Ask(slot, place) => redirect("ASK", slot, place),
            Refusal::Moved(slot, place) => redirect("MOVED", slot, place),
        }
    }

    /// The error for a client that is blocked on `slot`, if it may wait here no longer.
    pub fn turn_away(
        &self,
        config: &Config,
        client: &Client,
        command: &Command,
        slot: u16,
    ) -> Option<Error> {
        let writes = command.flags.contains(Flags::WRITE);
        let need = Need { writes, is_asking: true, accepts_replica: true, ..Need::default() };
        self.judge(config, slot, &need).err().map(|refusal| self.explain(refusal, client, config))
    }
}

/// The slots that are served here with no more ado. They are all that most commands read.
pub struct Settled([AtomicU8; SLOTS / 8]);

impl Settled {
    pub fn none() -> Self {
        Self([const { AtomicU8::new(0) }; _])
    }

    /// A slot is taken away only under every turn, which orders this with the commands.
    pub fn update(&self, member: &Member) {
        if !member.is_up() || member.is_stalled() {
            return self.clear();
        }
        let slots = member.view().me().slots.without(&member.view().moving());
        self.0.iter().zip(slots.to_bitmap()).for_each(|(cell, bits)| cell.store(bits, Relaxed));
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|cell| cell.store(0, Relaxed));
    }

    #[inline]
    fn contains(&self, slot: u16) -> bool {
        self.0[usize::from(slot / 8)].load(Relaxed) >> (slot % 8) & 1 == 1
    }
}

/// The slot of a request's first key or shard channel, and whether any other is in another.
fn slot_of_request(ctx: &Ctx, command: &'static Command, args: Args) -> Option<(u16, bool)> {
    let (mut slot, mut crosses) = (None, false);
    ctx.for_each_part(command, args, |command, args| {
        for search in command.keys.iter().map(|keys| keys.search).chain(command.channels) {
            for own in search.find(args).map(|at| slot_of(args[at])) {
                crosses |= *slot.get_or_insert(own) != own;
            }
        }
    });
    slot.map(|slot| (slot, crosses))
}

impl Local {
    /// Returns the request's slot, if it has one.
    #[inline(always)]
    fn route(
        &self,
        ctx: &Ctx,
        command: &'static Command,
        args: Args,
        sight: Sight,
        asker: Asker,
    ) -> Result<Option<u16>> {
        match command.sole_key.and_then(|at| args.get(at)).map(|key| slot_of(key)) {
            Some(slot) if self.settled.contains(slot) => Ok(Some(slot)),
            _ => self.route_any(ctx, command, args, sight, asker),
        }
    }

    #[inline(never)]
    fn route_any(
        &self,
        ctx: &Ctx,
        command: &'static Command,
        args: Args,
        sight: Sight,
        asker: Asker,
    ) -> Result<Option<u16>> {
        let Some((slot, crosses)) = slot_of_request(ctx, command, args) else { return Ok(None) };
        if crosses || !self.settled.contains(slot) {
            let routes = self.routes.load();
            let verdict = if crosses && routes.owner(slot).is_some() {
                Err(Refusal::CrossSlot)
            } else {
                // Keys matter only while their slot is moving.
                let looks = sight != Sight::Slots && !crosses && routes.moves.contains_key(&slot);
                let need = Need::of(ctx, command, args, sight, looks);
                routes.judge(
                    ctx.config(),
                    slot,
                    &Need { is_from_script: asker == Asker::Script, ..need },
                )
            };
            verdict.map_err(|refusal| match asker {
                Asker::Client => routes.explain(refusal, &ctx.session.client, ctx.config()),
                Asker::Script => refusal.for_script(command.name),
            })?;
        }
        Ok(Some(slot))
    }
}

impl Need {
    #[cold]
    fn of(ctx: &Ctx, command: &'static Command, args: Args, sight: Sight, looks: bool) -> Self {
        // A client that was allowed to block here has asked for whatever that took.
        let has_waited = sight == Sight::Wakeup;
        let mut need = Self {
            is_asking: has_waited || ctx.session.is_asking || command.name == "restore-asking",
            accepts_replica: has_waited || ctx.session.reads_from_replica,
            is_pubsub: true,
            is_migrate: command.name == "migrate",
            ..Self::default()
        };
        let mut first_key: Option<Vec<u8>> = None;
        ctx.for_each_part(command, args, |command, args| {
            need.is_pubsub &= command.keys.is_empty();
            need.writes |= ctx.engine().flags_of(command, args).contains(Flags::WRITE);
            for (key, _) in command.keys_in(args).filter(|_| looks) {
                need.has_several_keys |= first_key.get_or_insert_with(|| key.into()) != key;
                let is_present = ctx.peek(key).is_some();
                need.has_present_key |= is_present;
                need.has_absent_key |= !is_present;
                need.replaces_timer |= !is_present
                    && command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
                    && ctx.has_unheard_expiry(key);
            }
        });
        need.accepts_replica |= need.is_pubsub;
        need
    }
}

impl ClusterNode for Local {
    fn admit(&self, ctx: &Ctx, command: &'static Command, args: Args, sight: Sight) -> Result {
        self.route(ctx, command, args, sight, Asker::Client).map(drop)
    }

    fn is_settled(&self, slot: u16) -> bool {
        self.settled.contains(slot)
    }

    fn admit_from_script(
        &self,
        ctx: &Ctx,
        command: &'static Command,
        args: Args,
        only_slot: Option<&mut Option<u16>>,
    ) -> Result {
        let used = self.route(ctx, command, args, Sight::Keys, Asker::Script)?.zip(only_slot);
        let crosses = used.is_some_and(|(slot, only)| *only.get_or_insert(slot) != slot);
        if crosses { Err(SCRIPT_CROSSES) } else { Ok(()) }
    }

    fn has_slot(&self, slot: u16) -> bool {
        let routes = self.routes.load();
        routes.owner(slot) == Some(routes.my_primary.unwrap_or(HERE))
    }

    fn relay(&self, config: &Config, kind: Kind, channel: Vec<u8>, payload: Vec<u8>) {
        let publication = Publication { is_sharded: kind == Kind::Shard, channel, payload };
        let (links, message) = self.state.lock().member.publish(publication);
        self.outboxes.send(&links, &message, config);
    }

    fn tenure(&self, slot: u16) -> Tenure {
        if self.settled.contains(slot) {
            return Tenure::Here;
        }
        let routes = self.routes.load();
        match routes.owner(slot) {
            _ if routes.moves.contains_key(&slot) => Tenure::Moving,
            Some(HERE) | None => Tenure::Here,
            Some(_) => Tenure::Elsewhere,
        }
    }
}
