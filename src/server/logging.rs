//! The log: text or JSON lines, to standard output or a file, and to syslog if it is asked for.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

use super::syslog::Syslog;
use crate::config::{Config, LogFormat, LogLevel};
use crate::engine::{Ctx, Service};
use crate::protocol;

static THRESHOLD: AtomicU8 = AtomicU8::new(0);

pub fn start(config: &Config) -> Result<(), String> {
    abort_on_panic();
    THRESHOLD.store(config.loglevel as u8, Relaxed);
    let writer = match config.logfile.clone() {
        None => BoxMakeWriter::new(io::stdout),
        Some(path) => {
            open(&path)
                .map_err(|error| format!("cannot open the log file {}: {error}", path.display()))?;
            // Opening it for each line lets logrotate move the file away without a signal.
            BoxMakeWriter::new(move || {
                open(&path).map_or_else(
                    |_| Box::new(io::stderr()) as Box<dyn Write>,
                    |file| Box::new(file),
                )
            })
        }
    };
    let text =
        tracing_subscriber::fmt::layer().with_ansi(false).with_target(false).with_writer(writer);
    let layer = match config.log_format {
        LogFormat::Text => text.boxed(),
        LogFormat::Json => text.json().flatten_event(true).boxed(),
    };
    let syslog = config.syslog_enabled.then(|| Syslog::new(config)).transpose()?.map(|syslog| {
        // Syslog has a time and a severity of its own.
        let bare = tracing_subscriber::fmt::layer().without_time().with_level(false);
        bare.with_ansi(false).with_target(false).with_writer(syslog)
    });
    let filter = dynamic_filter_fn(|metadata, _| {
        severity(*metadata.level()) as u8 >= THRESHOLD.load(Relaxed)
    });
    tracing_subscriber::registry()
        .with(layer.and_then(syslog).with_filter(filter))
        .try_init()
        .map_err(|error| error.to_string())
}

/// A panic is a broken invariant, perhaps in the middle of a unit. Unwinding would free its
/// shards with the unit half done, so the process ends instead, in every kind of build.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).open(path)
}

fn severity(level: Level) -> LogLevel {
    match level {
        Level::TRACE => LogLevel::Debug,
        Level::DEBUG => LogLevel::Verbose,
        Level::INFO => LogLevel::Notice,
        _ => LogLevel::Warning,
    }
}

/// Follows `loglevel`.
pub struct Logging;

impl Service for Logging {
    fn reconfigure(&self, ctx: &mut Ctx, _: &Config) -> protocol::Result {
        THRESHOLD.store(ctx.config().loglevel as u8, Relaxed);
        Ok(())
    }
}
