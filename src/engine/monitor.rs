//! MONITOR. Commands are shown while their turns are held, and so in the order that they ran.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::RwLock;

use super::{Client, ClientId, Command, Ctx, Flags, Origin, Role};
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
    pub(super) fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    pub(super) fn remove(&self, id: ClientId) {
        let mut all = self.all.write();
        all.retain(|monitor| monitor.client.id != id);
        self.any.store(!all.is_empty(), Relaxed);
    }
}

impl Ctx<'_> {
    /// Makes the client a monitor, or gives it a new filter.
    pub fn start_monitoring(&mut self, filter: MonitorFilter) {
        let (monitors, client) = (&self.engine.monitors, self.session.client.clone());
        monitors.remove(client.id);
        let mut all = monitors.all.write();
        all.push(Monitor { client, filter, passed: AtomicU64::new(0) });
        monitors.any.store(true, Relaxed);
        self.session.is_monitoring = true;
    }

    #[cold]
    pub(super) fn show_to_monitors(&self, command: &Command, args: Args) {
        if command.flags.contains(Flags::ADMIN) || self.session.role == Role::Log {
            return;
        }
        let mut line = None;
        for monitor in self.engine.monitors.all.read().iter() {
            if monitor.wants(self.session.client.id, command, args) {
                monitor
                    .client
                    .push(line.get_or_insert_with(|| self.monitor_line(command, args)).as_bytes());
            }
        }
    }

    fn monitor_line(&self, command: &Command, args: Args) -> String {
        let (clock, endpoints) = (&self.engine.clock, &self.session.client.endpoints);
        let now_us = clock.unix_us(clock.tick());
        let (kind, address) = match endpoints.remote.strip_suffix(":0") {
            _ if self.origin() == Origin::Script => ("", "lua"),
            Some(path) if endpoints.is_unix => ("unix:", path),
            _ => ("", endpoints.remote.as_str()),
        };
        let mut line = format!(
            "+{}.{:06} [{} {kind}{address}]",
            now_us / 1_000_000,
            now_us % 1_000_000,
            self.session.db
        );
        for arg in command.redacted(args) {
            write!(line, " {}", words::quote(arg)).expect("writing to a string");
        }
        line + "\r\n"
    }
}
