//! How a feature plugs into an engine that does not know it.

use std::any::Any;
use std::fmt::Display;
use std::sync::Arc;

use super::{BoxFuture, Ctx, Engine, Session, Shutdown};
use crate::config::Config;
use crate::protocol::Result;

/// A feature's server-wide state. Its commands fetch it with [`Engine::service`].
pub trait Service: Any + Send + Sync {
    /// Runs before any client is accepted. An error is one line, and stops start-up.
    fn start(&self, _engine: &Arc<Engine>) -> std::result::Result<(), String> {
        Ok(())
    }

    /// Greets a new connection, or one that was RESET. An error is sent, and ends it.
    fn admit(&self, _engine: &Engine, _session: &mut Session) -> Result {
        Ok(())
    }

    /// Whether the service keeps a user of this name.
    fn has_user(&self, _name: &[u8]) -> bool {
        false
    }

    /// Follows CONFIG SET, which holds every turn; `ctx.config()` is already the new one.
    /// A service that fails must have changed nothing. Those before it are then called again, to
    /// go back to the old settings.
    fn reconfigure(&self, _ctx: &mut Ctx, _old: &Config) -> Result {
        Ok(())
    }

    /// Adds the service's fields to one section of INFO. No turn need be held.
    fn report(&self, _engine: &Engine, _section: Section, _report: &mut Report) {}

    /// The source of each function library that the service keeps. Every turn is held.
    fn libraries(&self) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// Replaces all function libraries with those of a snapshot, or none. Every turn is held.
    fn replace_libraries(&self, _engine: &Arc<Engine>, _sources: &[Vec<u8>]) -> Result {
        Ok(())
    }

    /// Follows FLUSHALL, within its unit.
    fn after_flush_all(&self, _ctx: &Ctx) {}

    /// Whether clients should be sent here yet, as far as this service can tell.
    fn is_ready(&self) -> bool {
        true
    }

    fn reset_stats(&self) {}

    /// Runs once writes have stopped. An error cancels the shutdown, unless that is forced.
    fn shut_down<'a>(&'a self, _engine: &'a Arc<Engine>, _how: Shutdown) -> BoxFuture<'a, Result> {
        Box::pin(async { Ok(()) })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Server,
    Clients,
    Memory,
    Persistence,
    Stats,
    Replication,
    Cpu,
    Modules,
    Commandstats,
    Errorstats,
    Latencystats,
    Cluster,
    Keyspace,
}

/// The fields of INFO, in order. `/metrics` is made from them too.
#[derive(Default)]
pub struct Report(pub Vec<(String, String)>);

impl Report {
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        self.0.push((name.to_string(), value.to_string()));
    }

    /// A number of bytes, and its `_human` twin.
    pub fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        self.field(format_args!("{name}_human"), human(bytes));
    }
}

fn human(bytes: u64) -> String {
    match bytes.checked_ilog2().unwrap_or(0) / 10 {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.2}{}",
            bytes as f64 / (1_u64 << (10 * power)) as f64,
            char::from(b"KMGTPE"[power as usize - 1])
        ),
    }
}
