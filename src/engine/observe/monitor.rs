//! MONITOR. Commands are shown while their turns are held, and so in the order that they ran.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::RwLock;

use crate::engine::client::{Client, ClientId};
use crate::engine::command::Command;
use crate::protocol::{Args, words};
use crate::structures::glob;

/// A command is shown if it passes every test that is set. A list passes if any member does.
#[derive(Default)]
pub struct MonitorFilter {
    /// Commands or containers.
    pub commands: Vec<&'static str>,
    pub key_patterns: Vec<Vec<u8>>,
    pub clients: Vec<ClientId>,
    /// Show one in this many of the commands that pass.
    pub sample: Option<u64>,
}

struct Monitor {
    client: Arc<Client>,
    filter: MonitorFilter,
    passed: AtomicU64,
}

impl Monitor {
    fn wants(&self, sender: ClientId, command: &Command, args: Args) -> bool {
        let MonitorFilter { commands, key_patterns, clients, sample } = &self.filter;
        let is_wanted_key = |key| key_patterns.iter().any(|pattern| glob::matches(pattern, key));
        (clients.is_empty() || clients.contains(&sender))
            && (commands.is_empty()
                || commands
                    .iter()
                    .any(|&name| name == command.name || Some(name) == command.container()))
            && (key_patterns.is_empty() || command.keys_in(args).any(|(key, _)| is_wanted_key(key)))
            && sample.is_none_or(|every| self.passed.fetch_add(1, Relaxed).is_multiple_of(every))
    }
}

#[derive(Default)]
pub struct Monitors {
    any: AtomicBool,
    all: RwLock<Vec<Monitor>>,
}

impl Monitors {
    #[inline]
    pub(in crate::engine) fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    /// Makes the client a monitor, or gives it a new filter.
    pub fn add(&self, client: Arc<Client>, filter: MonitorFilter) {
        self.remove(client.id);
        let mut all = self.all.write();
        all.push(Monitor { client, filter, passed: AtomicU64::new(0) });
        self.any.store(true, Relaxed);
    }

    pub(in crate::engine) fn remove(&self, id: ClientId) {
        let mut all = self.all.write();
        all.retain(|monitor| monitor.client.id != id);
        self.any.store(!all.is_empty(), Relaxed);
    }

    pub(in crate::engine) fn show(&self, caller: &Caller, command: &Command, args: Args) {
        let mut line = None;
        for monitor in self.all.read().iter() {
            if monitor.wants(caller.client.id, command, args) {
                monitor
                    .client
                    .push(line.get_or_insert_with(|| caller.line(command, args)).as_bytes());
            }
        }
    }
}

/// Who ran a command, where and when.
pub struct Caller<'a> {
    pub client: &'a Client,
    pub db: usize,
    pub is_script: bool,
    pub at_us: u64,
}

impl Caller<'_> {
    fn line(&self, command: &Command, args: Args) -> String {
        let Self { client: Client { endpoints, .. }, db, is_script, at_us } = *self;
        let (kind, address) = match endpoints.remote.strip_suffix(":0") {
            _ if is_script => ("", "lua"),
            Some(path) if endpoints.is_unix => ("unix:", path),
            _ => ("", endpoints.remote.as_str()),
        };
        let mut line =
            format!("+{}.{:06} [{db} {kind}{address}]", at_us / 1_000_000, at_us % 1_000_000);
        for arg in command.redacted(args) {
            write!(line, " {}", words::quote(arg)).expect("writing to a string");
        }
        line + "\r\n"
    }
}
