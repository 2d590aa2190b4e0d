//! What the server is to the operating system: a working folder, a PID file and signals.

use std::ffi::CString;
use std::fmt::Display;
use std::os::unix::fs::chown;
use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs};

use tokio::signal::unix::{SignalKind, signal};

use super::service_manager::ServiceManager;
use crate::config::{Config, ShutdownOptions};
use crate::engine::{Ctx, Engine, Report, Section, Service, Shutdown};
use crate::protocol::{self, Error};

/// Moves into `dir`, so that the other settings' relative paths start there.
pub fn enter_dir(config: &Config) -> Result<(), String> {
    env::set_current_dir(&config.dir)
        .map_err(|error| format!("cannot use dir {}: {error}", config.dir.display()))
}

/// Follows `unixsocketgroup`.
pub fn give_socket_to_group(config: &Config) -> Result<(), String> {
    let (Some(path), Some(group)) = (&config.unixsocket, &config.unixsocketgroup) else {
        return Ok(());
    };
    let fault = |cause: &dyn Display| format!("cannot give {} to {group}: {cause}", path.display());
    let id = group_id(group).ok_or_else(|| fault(&"there is no such group"))?;
    chown(path, None, Some(id)).map_err(|error| fault(&error))
}

fn group_id(group: &str) -> Option<u32> {
    let name = CString::new(group).ok()?;
    // SAFETY: the name is a C string, and nothing else in the process looks up groups, so the
    // entry stays as it is while it is read.
    let entry = unsafe { libc::getgrnam(name.as_ptr()).as_ref() };
    entry.map(|entry| entry.gr_gid).or_else(|| group.parse().ok())
}

/// Holds the process ID until it is dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    /// As in Redis, a file that cannot be written does not stop the server.
    pub fn create(config: &Config) -> Option<Self> {
        let path = config.dir.join(config.pidfile.as_ref()?);
        fs::write(&path, format!("{}\n", std::process::id()))
            .inspect_err(|error| tracing::warn!(%error, "Could not write {}", path.display()))
            .ok()?;
        Some(Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

/// Turns signals into shutdowns, and follows `dir`.
pub struct Process;

impl Service for Process {
    fn start(&self, engine: &Arc<Engine>) -> Result<(), String> {
        // With a handler, a closed terminal or a log rotation does not end the process unsaved.
        _ = signal(SignalKind::hangup())
            .map_err(|error| format!("cannot handle SIGHUP: {error}"))?;
        shut_down_on(engine, SignalKind::terminate(), "SIGTERM", |config| {
            config.shutdown_on_sigterm
        })?;
        shut_down_on(engine, SignalKind::interrupt(), "SIGINT", |config| config.shutdown_on_sigint)
    }

    fn report(&self, engine: &Engine, section: Section, report: &mut Report) {
        if section == Section::Server {
            report.field("process_supervised", ServiceManager::in_charge(&engine.config()));
        }
    }

    fn reconfigure(&self, ctx: &mut Ctx, old: &Config) -> protocol::Result {
        if ctx.config().dir == old.dir {
            Ok(())
        } else {
            enter_dir(ctx.config()).map_err(Error::other)
        }
    }
}

fn shut_down_on(
    engine: &Arc<Engine>,
    kind: SignalKind,
    name: &'static str,
    setting: fn(&Config) -> ShutdownOptions,
) -> Result<(), String> {
    let mut signals = signal(kind).map_err(|error| format!("cannot handle {name}: {error}"))?;
    let engine = engine.clone();
    tokio::spawn(async move {
        while signals.recv().await.is_some() {
            tracing::warn!("Received {name}, shutting down");
            let options = setting(&engine.config());
            let has_choice = options.intersects(ShutdownOptions::SAVE | ShutdownOptions::NOSAVE);
            tokio::spawn(engine.clone().shut_down(Shutdown {
                save: has_choice.then_some(options.contains(ShutdownOptions::SAVE)),
                now: options.contains(ShutdownOptions::NOW),
                force: options.contains(ShutdownOptions::FORCE),
            }));
        }
    });
    Ok(())
}
