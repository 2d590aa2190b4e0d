//! The filters by which CLIENT LIST and CLIENT KILL choose connections.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::engine::kit::*;
use crate::engine::{Client, ClientId, Profile, Role};
use crate::protocol::number::parse_i64;

/// Those that Redis or Valkey may show. Some never apply here.
const KNOWN_FLAGS: &[u8] = b"ABEIMNOPRSTUbcdeirtux";

#[derive(Clone, Copy, PartialEq, Eq)]
enum ClientType {
    Normal,
    Primary,
    Replica,
    Subscriber,
}

impl ClientType {
    fn parse(name: &[u8]) -> Result<Self> {
        match &*Keyword::of(name) {
            b"NORMAL" => Ok(Self::Normal),
            b"MASTER" | b"PRIMARY" => Ok(Self::Primary),
            b"REPLICA" | b"SLAVE" => Ok(Self::Replica),
            b"PUBSUB" => Ok(Self::Subscriber),
            _ => Err(Error::quoting("ERR Unknown client type '", name, "'")),
        }
    }

    fn of(profile: &Profile) -> Self {
        match profile.activity.role {
            Role::Primary => Self::Primary,
            Role::Replica => Self::Replica,
            _ if profile.activity.is_subscriber() => Self::Subscriber,
            _ => Self::Normal,
        }
    }
}

type Test<'a> = Box<dyn Fn(&Client, &Profile) -> bool + 'a>;

/// The two commands differ in their defaults, and in how they refuse an ID.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    List,
    Kill,
}

/// A client must pass every test.
pub struct Filter<'a> {
    ids: Option<BTreeSet<ClientId>>,
    spared_ids: BTreeSet<ClientId>,
    skips_caller: bool,
    /// Each with the result that it must give.
    tests: Vec<(Test<'a>, bool)>,
}

impl<'a> Filter<'a> {
    pub fn parse(ctx: &Ctx, mut words: Args<'a>, purpose: Purpose) -> Result<Self> {
        let skips_caller = purpose == Purpose::Kill;
        let mut filter =
            Self { ids: None, spared_ids: BTreeSet::new(), skips_caller, tests: Vec::new() };
        while let Some(name) = words.split_off_first() {
            let (name, &value) = (Keyword::of(name), words.first().ok_or(Error::SYNTAX)?);
            match &*name {
                b"ID" => filter.ids.get_or_insert_default().extend(ids(&mut words, purpose)?),
                b"NOT-ID" => filter.spared_ids.extend(ids(&mut words, purpose)?),
                name => {
                    filter.add(ctx, name, value)?;
                    words = &words[1..];
                }
            }
        }
        Ok(filter)
    }

    fn add(&mut self, ctx: &Ctx, name: &[u8], value: &'a [u8]) -> Result {
        match name {
            b"SKIPME" if value.eq_ignore_ascii_case(b"yes") => self.skips_caller = true,
            b"SKIPME" if value.eq_ignore_ascii_case(b"no") => self.skips_caller = false,
            b"MAXAGE" => {
                let before_ms = time_ago_ms(ctx, "maxage", value)?;
                self.tests.push((Box::new(move |client, _| client.created_ms <= before_ms), true));
            }
            b"IDLE" => {
                let before_ms = time_ago_ms(ctx, "idle", value)?;
                let test: Test = Box::new(move |_, of| of.activity.last_active_ms <= before_ms);
                self.tests.push((test, true));
            }
            _ => self.tests.push((negatable(ctx, name, value)?, !name.starts_with(b"NOT-"))),
        }
        Ok(())
    }

    /// Oldest first. With IDs given, no other client is looked at.
    pub fn select(&self, ctx: &Ctx) -> Vec<Arc<Client>> {
        ctx.session.publish(None);
        let mut clients = match &self.ids {
            Some(ids) => ids.iter().filter_map(|&id| ctx.engine().client(id)).collect(),
            None => ctx.engine().all_clients(),
        };
        clients.retain(|client| {
            let is_skipped = self.skips_caller && client.id == ctx.session.client.id;
            let profile = client.profile();
            let passes = self.tests.iter().all(|(test, wanted)| test(client, &profile) == *wanted);
            passes && !is_skipped && !self.spared_ids.contains(&client.id)
        });
        clients
    }
}

/// A test that may also be given with `NOT-` before its name.
fn negatable<'a>(ctx: &Ctx, name: &[u8], value: &'a [u8]) -> Result<Test<'a>> {
    // An empty label is one that was never set, and so equals nothing.
    let is_label = move |label: &[u8]| !label.is_empty() && label == value;
    Ok(match name.strip_prefix(b"NOT-").unwrap_or(name) {
        b"TYPE" => {
            let wanted = ClientType::parse(value)?;
            Box::new(move |_, profile| ClientType::of(profile) == wanted)
        }
        b"ADDR" => Box::new(move |client, _| client.endpoints.remote.as_bytes() == value),
        b"LADDR" => Box::new(move |client, _| client.endpoints.local.as_bytes() == value),
        b"IP" => Box::new(move |client, _| {
            let address = client.endpoints.remote.parse::<SocketAddr>();
            address.is_ok_and(|address| address.ip().to_string().as_bytes() == value)
        }),
        b"USER" if !ctx.engine().services().any(|service| service.has_user(value)) => {
            return Err(Error::quoting("ERR No such user '", value, "'"));
        }
        b"USER" => Box::new(move |_, of| of.user.as_ref().is_some_and(|user| user.name() == value)),
        b"NAME" => Box::new(move |_, profile| is_label(&profile.name)),
        b"LIB-NAME" => Box::new(move |_, profile| is_label(&profile.library_name)),
        b"LIB-VER" => Box::new(move |_, profile| is_label(&profile.library_version)),
        b"DB" => {
            let db = db_number(ctx, &String::from_utf8_lossy(name), value)?;
            Box::new(move |_, profile| profile.activity.db == db)
        }
        b"FLAGS" => letters("flags", KNOWN_FLAGS, value, Client::flags)?,
        b"CAPA" => letters("capa", b"r", value, |_, profile| profile.capabilities().into())?,
        _ => return Err(Error::SYNTAX),
    })
}

/// A test that a field has every letter of `value`.
fn letters<'a>(
    what: &str,
    known: &[u8],
    value: &'a [u8],
    field: fn(&Client, &Profile) -> String,
) -> Result<Test<'a>> {
    if !value.iter().all(|letter| known.contains(letter)) {
        let before = format!("ERR Unknown {what} found in the provided filter: ");
        return Err(Error::quoting(&before, value, ""));
    }
    Ok(Box::new(move |client, profile| {
        let shown = field(client, profile);
        value.iter().all(|letter| shown.as_bytes().contains(letter))
    }))
}

/// Takes the integers at the start of `words`, of which there must be one. Errors are Redis's.
fn ids(words: &mut Args, purpose: Purpose) -> Result<Vec<ClientId>> {
    let ids: Vec<_> = words.iter().map_while(|word| parse_i64(word)).collect();
    *words = &words[ids.len()..];
    match purpose {
        Purpose::List if ids.is_empty() => Err(Error::fixed("ERR Invalid client ID")),
        Purpose::Kill if ids.iter().min().is_none_or(|&least| least < 1) => {
            Err(Error::fixed("ERR client-id should be greater than 0"))
        }
        _ => Ok(ids.into_iter().map(|id| ClientId(id as u64)).collect()),
    }
}

fn integer(name: &str, value: &[u8]) -> Result<i64> {
    parse_i64(value)
        .ok_or_else(|| Error::other(format_args!("{name} is not an integer or out of range")))
}

fn time_ago_ms(ctx: &Ctx, name: &str, value: &[u8]) -> Result<u64> {
    match integer(name, value)? {
        secs @ 1.. => Ok(ctx.now_ms().saturating_sub((secs as u64).saturating_mul(1000))),
        _ => Err(Error::other(format_args!("{name} should be greater than 0"))),
    }
}

fn db_number(ctx: &Ctx, name: &str, value: &[u8]) -> Result<usize> {
    let last = ctx.config().databases - 1;
    let db = usize::try_from(integer(name, value)?).ok().filter(|&db| db <= last);
    db.ok_or_else(|| Error::other(format_args!("{name} number should be between 0 and {last}")))
}
