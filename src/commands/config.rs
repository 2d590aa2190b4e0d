//! CONFIG: the settings table, at run time.

use crate::config::{self, Config, Setting, Traits};
use crate::engine::kit::*;
use crate::structures::glob;

pub const FAMILY: Family = Family { group: "server", categories: Categories::empty(), commands };

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let admin = Flags::ADMIN | Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    vec![
        Spec::container("config").doc("2.0.0", "", "Reads and changes settings."),
        Spec::new("config|get", get).arity(-3).flags(admin)
            .doc("2.0.0", "parameter [parameter ...]", "Returns the settings whose names match any of the globs."),
        Spec::new("config|set", set).arity(-4).flags(admin).scope(Scope::Everything).secrets(is_secret)
            .doc("2.0.0", "parameter value [parameter value ...]", "Changes all of the settings, or none."),
        Spec::new("config|resetstat", resetstat).arity(2).flags(admin)
            .doc("2.0.0", "", "Zeroes the statistics that INFO shows."),
        Spec::new("config|rewrite", rewrite).arity(2).flags(admin)
            .doc("2.8.0", "", "Writes the present settings into the config file."),
    ]
}

fn get(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let is_wanted = |name: &str, setting: &Setting| {
        let is_hidden = setting.traits.contains(Traits::HIDDEN);
        let matches =
            if is_hidden { <[u8]>::eq_ignore_ascii_case } else { glob::matches_ignore_case };
        args[2..].iter().any(|pattern| matches(pattern, name.as_bytes()))
    };
    let named =
        Setting::all().iter().flat_map(|setting| setting.names().map(move |name| (name, setting)));
    let found: Vec<_> = named.filter(|(name, setting)| is_wanted(name, setting)).collect();
    out.map(found.len());
    for (name, setting) in found {
        out.text(name);
        out.bulk(&setting.get(ctx.config()));
    }
    Ok(())
}

fn set(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::SYNTAX) };
    // Another CONFIG SET may have ended since this client last looked.
    let old = ctx.engine().config();
    let (mut config, mut changed) = (Config::clone(&old), Vec::<&Setting>::new());
    for [name, value] in pairs {
        let setting = changeable(ctx, name, value)?;
        if changed.iter().any(|earlier| earlier.name == setting.name) {
            return Err(failure(name, "duplicate parameter"));
        }
        setting.set(&mut config, value).map_err(|cause| failure(name, &cause))?;
        config.extras.tls_revision += u64::from(setting.name.starts_with("tls-"));
        changed.push(setting);
    }
    ctx.reconfigure(config).map_err(|error| {
        let text = error.to_string();
        let is_worded = text.starts_with("ERR CONFIG SET");
        if is_worded { error } else { failure(args[2], text.strip_prefix("ERR ").unwrap_or(&text)) }
    })?;
    changed
        .iter()
        .filter_map(|setting| setting.warning())
        .for_each(|warning| tracing::warn!("{warning}"));
    out.ok();
    Ok(())
}

/// Tools that apply a whole set of settings repeat the fixed ones, which is no change.
fn changeable(ctx: &Ctx, name: &[u8], value: &[u8]) -> Result<&'static Setting> {
    let unknown = || {
        Error::quoting("ERR Unknown option or number of arguments for CONFIG SET - '", name, "'")
    };
    let setting = Setting::find(name).ok_or_else(unknown)?;
    let is_trusted =
        ctx.config().enable_protected_configs.admits(ctx.session.client.endpoints.is_loopback);
    if setting.traits.contains(Traits::FIXED) && setting.get(ctx.config()) != value {
        Err(failure(name, "can't set immutable config"))
    } else if setting.traits.contains(Traits::PROTECTED) && !is_trusted {
        Err(failure(name, "can't set protected config"))
    } else {
        Ok(setting)
    }
}

fn failure(name: &[u8], cause: &str) -> Error {
    Error::quoting(
        "ERR CONFIG SET failed (possibly related to argument '",
        name,
        &format!("') - {cause}"),
    )
}

fn is_secret(args: Args, at: usize) -> bool {
    at > 2
        && Setting::find(args[at - 1])
            .is_some_and(|setting| setting.traits.contains(Traits::SECRET))
}

fn resetstat(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    ctx.engine().stats.reset();
    ctx.engine().services().for_each(|service| service.reset_stats());
    out.ok();
    Ok(())
}

fn rewrite(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    let engine = ctx.engine();
    let path = ctx.config().extras.file.as_ref();
    let path = path.ok_or(Error::fixed("ERR The server is running without a config file"))?;
    let lines = || engine.services().flat_map(|service| service.config_lines(engine)).collect();
    let content = || config::rewritten(path, &engine.config(), lines());
    config::file::replace(path, content).map_err(|error| {
        tracing::warn!(%error, "Could not rewrite {}", path.display());
        Error::other(format_args!("Rewriting config file: {error}"))
    })?;
    out.ok();
    Ok(())
}
