//! How far loading has come, for INFO and the log.

use std::fs;
use std::io::{self, Read};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

use crate::engine::Report;

pub const READ_BUFFER_BYTES: usize = 256 * 1024;
const LOG_PERIOD: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Progress(Mutex<Option<Load>>);

struct Load {
    started: Instant,
    last_logged: Instant,
    total_bytes: u64,
    read_bytes: u64,
}

impl Load {
    fn percentage(&self) -> f64 {
        100.0 * self.read_bytes.min(self.total_bytes) as f64 / self.total_bytes.max(1) as f64
    }
}

impl Progress {
    pub fn begin(&self, paths: &[PathBuf]) {
        self.begin_with(paths.iter().flat_map(fs::metadata).map(|found| found.len()).sum());
    }

    /// `total_bytes` is zero if it is not known.
    pub fn begin_with(&self, total_bytes: u64) {
        let now = Instant::now();
        *self.0.lock() = Some(Load { started: now, last_logged: now, total_bytes, read_bytes: 0 });
    }

    pub fn end(&self) {
        *self.0.lock() = None;
    }

    pub fn is_running(&self) -> bool {
        self.0.lock().is_some()
    }

    /// Counts what is read from `input`.
    pub fn watch(&self, input: impl Read) -> impl Read {
        Watched { progress: self, input }
    }

    pub fn report(&self, report: &mut Report) {
        let Some(load) = &*self.0.lock() else { return };
        let (elapsed, left_bytes) =
            (load.started.elapsed(), load.total_bytes.saturating_sub(load.read_bytes));
        let started = (SystemTime::now() - elapsed).duration_since(UNIX_EPOCH).unwrap_or_default();
        let eta_secs = elapsed.as_secs_f64() * left_bytes as f64 / load.read_bytes.max(1) as f64;
        report.field("loading_start_time", started.as_secs());
        report.field("loading_total_bytes", load.total_bytes);
        report.field("loading_loaded_bytes", load.read_bytes);
        report.field("loading_loaded_perc", format_args!("{:.2}", load.percentage()));
        report.field("loading_eta_seconds", eta_secs.ceil());
    }

    fn advance(&self, bytes: usize) {
        let Some(load) = &mut *self.0.lock() else { return };
        load.read_bytes += bytes as u64;
        if load.last_logged.elapsed() >= LOG_PERIOD {
            load.last_logged = Instant::now();
            tracing::info!("Loading: {} bytes, {:.0}%", load.read_bytes, load.percentage());
        }
    }
}

struct Watched<'a, R> {
    progress: &'a Progress,
    input: R,
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.input.read(buffer).inspect(|&len| self.progress.advance(len))
    }
}
