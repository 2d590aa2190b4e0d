//! CLIENT TRACKING and its companions. The engine does the tracking itself.

use std::collections::BTreeSet;
use std::iter;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::engine::kit::*;
use crate::engine::{ClientId, TrackingMode, TrackingOptions};

const BCAST_SWITCH: Error = Error::fixed(
    "ERR You can't switch BCAST mode on/off before disabling tracking for this client, and then \
     re-enabling it with a different mode.",
);
const OPT_SWITCH: Error = Error::fixed(
    "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then \
     re-enabling it with a different mode.",
);

#[derive(Default)]
struct Requested<'a> {
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> Requested<'a> {
    fn parse(ctx: &Ctx, mut options: Options<'a>) -> Result<Self> {
        let mut requested = Self::default();
        while let Some(option) = options.keyword() {
            match &*option {
                b"REDIRECT" => {
                    let id = ClientId(options.integer()? as u64);
                    if requested.redirect.replace(id).is_some() {
                        return Err(Error::fixed(
                            "ERR A client can only redirect to a single other client",
                        ));
                    }
                    if !ctx.engine().client(id).is_some_and(|target| target.is_reachable()) {
                        return Err(Error::fixed(
                            "ERR The client ID you want redirect to does not exist",
                        ));
                    }
                }
                b"PREFIX" => requested.prefixes.push(options.value()?),
                b"BCAST" => requested.broadcast = true,
                b"OPTIN" => requested.opt_in = true,
                b"OPTOUT" => requested.opt_out = true,
                b"NOLOOP" => requested.no_loop = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(requested)
    }

    fn mode(&self, current: Option<TrackingMode>) -> Result<TrackingMode> {
        use TrackingMode::{Broadcast, Default, OptIn, OptOut};
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(Error::fixed("ERR PREFIX option requires BCAST mode to be enabled"));
        }
        if current.is_some_and(|mode| (mode == Broadcast) != self.broadcast) {
            return Err(BCAST_SWITCH);
        }
        match (self.broadcast, self.opt_in, self.opt_out, current) {
            (true, false, false, _) => Ok(Broadcast),
            (true, ..) => Err(Error::fixed("ERR OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true, _) => Err(Error::fixed("ERR You can't use both OPTIN and OPTOUT")),
            (_, true, _, Some(OptOut)) | (_, _, true, Some(OptIn)) => Err(OPT_SWITCH),
            (_, true, ..) => Ok(OptIn),
            (_, _, true, _) => Ok(OptOut),
            _ => Ok(Default),
        }
    }
}

pub fn tracking(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let requested = Requested::parse(ctx, Options::new(&args[3..]))?;
    if super::switch(args[2])? {
        let profile = ctx.session.client.profile();
        let mode = requested.mode(profile.tracking.as_ref().map(|options| options.mode))?;
        check_overlaps(&requested.prefixes, profile.tracking.as_ref().map(|old| &old.prefixes))?;
        drop(profile);
        let mut prefixes: BTreeSet<_> = requested.prefixes.iter().map(|new| new.to_vec()).collect();
        if requested.broadcast && prefixes.is_empty() {
            prefixes.insert(Vec::new());
        }
        let Requested { redirect, no_loop, .. } = requested;
        ctx.session.start_tracking(TrackingOptions {
            mode,
            prefixes,
            redirect,
            is_redirect_broken: false,
            no_loop,
        });
    } else {
        ctx.session.stop_tracking();
    }
    out.ok();
    Ok(())
}

/// In sorted order a prefix comes just before all that start with it, so only neighbours can be the
/// first to overlap. The empty prefix is the one that a client can have beside others.
fn check_overlaps(new: Args, existing: Option<&BTreeSet<Vec<u8>>>) -> Result {
    let check = |prefix: &[u8], which: &str, other: &[u8]| {
        if !other.starts_with(prefix) && !prefix.starts_with(other) {
            return Ok(());
        }
        let middle = format!("' overlaps with {which} prefix '");
        let advice = b"'. Prefixes for a single client must not overlap.";
        Err(Error::new([b"ERR Prefix '", prefix, middle.as_bytes(), other, advice].concat()))
    };
    for (existing, &prefix) in existing.iter().flat_map(|&set| iter::repeat(set).zip(new)) {
        let before = existing.range::<[u8], _>((Unbounded, Excluded(prefix))).next_back();
        let after = existing.range::<[u8], _>((Included(prefix), Unbounded)).next();
        let mut neighbours = [existing.first(), before, after].into_iter().flatten();
        neighbours.try_for_each(|other| check(prefix, "an existing", other))?;
    }
    let mut order: Vec<_> = (0..new.len()).collect();
    order.sort_by_key(|&index| new[index]);
    order.array_windows().try_for_each(|&[one, next]| {
        check(new[one.min(next)], "another provided", new[one.max(next)])
    })
}

pub fn caching(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let mode = ctx.session.client.profile().tracking.as_ref().map(|options| options.mode).ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    match (&*Keyword::of(args[2]), mode) {
        (b"YES", TrackingMode::OptIn) | (b"NO", TrackingMode::OptOut) => {
            ctx.session.choose_caching()
        }
        (b"YES", _) => {
            return Err(Error::fixed(
                "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
            ));
        }
        (b"NO", _) => {
            return Err(Error::fixed(
                "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
            ));
        }
        _ => return Err(Error::SYNTAX),
    }
    out.ok();
    Ok(())
}

pub fn getredir(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    out.integer(ctx.session.client.profile().redirect_number());
    Ok(())
}

pub fn trackinginfo(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    let options = ctx.session.client.profile().tracking.clone();
    let (options, has_chosen) = (options.as_ref(), ctx.session.has_chosen_caching());
    let is = |mode| options.is_some_and(|options| options.mode == mode);
    let flags = [
        ("off", options.is_none()),
        ("on", options.is_some()),
        ("bcast", is(TrackingMode::Broadcast)),
        ("optin", is(TrackingMode::OptIn)),
        ("caching-yes", is(TrackingMode::OptIn) && has_chosen),
        ("optout", is(TrackingMode::OptOut)),
        ("caching-no", is(TrackingMode::OptOut) && has_chosen),
        ("noloop", options.is_some_and(|options| options.no_loop)),
        ("broken_redirect", options.is_some_and(|options| options.is_redirect_broken)),
    ];
    let flags: Vec<_> =
        flags.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)).collect();
    out.map(3);
    out.text("flags");
    out.set(flags.len());
    flags.iter().for_each(|flag| out.text(flag));
    out.text("redirect");
    out.integer(ctx.session.client.profile().redirect_number());
    out.text("prefixes");
    out.bulks(options.map_or(&BTreeSet::new(), |options| &options.prefixes));
    Ok(())
}
