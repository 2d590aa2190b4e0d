//! Settings: one typed table behind the config file, the environment, the flags and CONFIG.
//!
//! [`table`] declares the settings that have an effect, and [`foreign`] those of Redis and Valkey
//! that have none here. A [`Config`] is a plain value: putting a changed one into force is the
//! engine's job.

mod allowance;
mod captures;
mod command_line;
pub mod file;
mod foreign;
mod host;
mod loader;
mod renames;
mod rewrite;
mod setting;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;

pub use captures::{CaptureRule, EventRule};
pub use command_line::{Invocation, from_command_line, help};
pub use host::{machine_cpus, memory_limit_bytes};
#[cfg(feature = "internals")]
pub use loader::Loader;
pub use renames::Rename;
pub use rewrite::rewritten;
pub use setting::{Setting, Support, Traits};
pub use table::{Config, shards_for};
pub use values::*;

use crate::value::list::NodeLimit;
use crate::value::pairs::PackLimits;
use crate::value::set::SetLimits;
use crate::value::stream;

/// What a [`Config`] carries besides the settings of its table.
#[derive(Clone, Default)]
pub struct Extras {
    /// The absolute path of the config file, if the server was started with one.
    pub file: Option<PathBuf>,
    pub users: Vec<UserDirective>,
    pub renames: Vec<Rename>,
    /// Counts changes to TLS settings. Naming the same file again is one: it may have new content.
    pub tls_revision: u64,
    /// The folder that the server was started from, which a relative `dir` is relative to.
    start_dir: PathBuf,
    /// The values given to settings that have no effect, for CONFIG GET to give back.
    foreign: BTreeMap<&'static str, Vec<u8>>,
    /// Passwords that came from the environment or from a file of their own, by setting.
    outside_secrets: BTreeMap<&'static str, Vec<u8>>,
}

/// A `user` line of a config file, or a `--user` flag.
#[derive(Clone)]
pub struct UserDirective {
    pub name: Vec<u8>,
    pub rules: Vec<Vec<u8>>,
    /// The file and the line, for error messages.
    pub place: String,
    /// It stands in an included file, which CONFIG REWRITE leaves alone.
    pub is_included: bool,
}

impl Config {
    /// Whether to open the plain TCP port. If so, `port 0` asks for any free one.
    pub fn listens_on_tcp(&self) -> bool {
        self.port != 0 || (self.tls_port == 0 && self.unixsocket.is_none())
    }

    /// Whether the setting still holds a password that came from a variable or a file of its own.
    pub fn is_kept_outside(&self, name: &str) -> bool {
        let present = Setting::find(name.as_bytes()).map(|setting| setting.get(self));
        self.extras.outside_secrets.get(name).is_some_and(|secret| Some(secret) == present.as_ref())
    }

    /// As HELLO and INFO tell it.
    pub fn mode(&self) -> &'static str {
        if self.cluster_enabled { "cluster" } else { "standalone" }
    }

    /// Where the metrics port listens, in the notation of `bind`.
    pub fn metrics_addresses(&self) -> &[String] {
        if self.metrics_bind.is_empty() { &self.bind } else { &self.metrics_bind }
    }

    /// `maxmemory`, with no limit as the greatest number instead of zero.
    pub fn memory_ceiling_bytes(&self) -> u64 {
        if self.maxmemory == 0 { u64::MAX } else { self.maxmemory }
    }

    pub fn list_limit(&self) -> NodeLimit {
        NodeLimit::new(self.list_max_listpack_size)
    }

    pub fn set_limits(&self) -> SetLimits {
        SetLimits {
            intset_entries: self.set_max_intset_entries,
            listpack_entries: self.set_max_listpack_entries,
            listpack_value_bytes: self.set_max_listpack_value,
        }
    }

    pub fn hash_limits(&self) -> PackLimits {
        PackLimits {
            entries: self.hash_max_listpack_entries,
            value_bytes: self.hash_max_listpack_value,
        }
    }

    pub fn stream_limits(&self) -> stream::NodeLimits {
        stream::NodeLimits {
            bytes: self.stream_node_max_bytes,
            entries: self.stream_node_max_entries,
        }
    }

    /// The producers' window that a new stream starts with.
    pub fn stream_window(&self) -> stream::Window {
        stream::Window { secs: self.stream_idmp_duration, messages: self.stream_idmp_maxsize }
    }

    pub fn zset_limits(&self) -> PackLimits {
        PackLimits {
            entries: self.zset_max_listpack_entries,
            value_bytes: self.zset_max_listpack_value,
        }
    }
}
