//! Loads the log: its snapshot into fresh databases, and its commands through their own handlers.

use std::fs::File;
use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::reader::{LogReader, len_before_zeros};
use super::store::Store;
use crate::config::OnReplayError;
use crate::engine::Runner;
use crate::engine::kit::args;
use crate::persistence::dataset::{Dataset, Expired};
use crate::persistence::files::{Context, Draft, invalid};
use crate::persistence::position::Position;
use crate::persistence::progress::{Progress, READ_BUFFER_BYTES};
use crate::persistence::rdb::{self, Damage};
use crate::protocol::Args;

/// Others, such as INFO, get the turns after this many commands.
const COMMANDS_PER_TURN: u64 = 256;
const MAX_WARNINGS: u64 = 10;

/// Whoever is told of a file's contents.
pub trait Visitor {
    /// Reads exactly the snapshot that the file starts with.
    fn snapshot(&mut self, input: &mut dyn BufRead) -> io::Result<()>;

    fn command(&mut self, args: Args) -> Result<(), String>;

    /// Hears of an annotation at `offset` that is the file's last whole record.
    fn last_annotation(&mut self, _offset: u64, _line: &[u8]) {}
}

/// The size of a file, and how much of it is whole. They differ if it is torn.
#[derive(Clone, Copy)]
pub struct Walked {
    pub whole_bytes: u64,
    pub file_bytes: u64,
}

impl Walked {
    pub fn torn_bytes(self) -> u64 {
        self.file_bytes.saturating_sub(self.whole_bytes)
    }
}

/// Reads one file of a log: a snapshot, commands, or the one and then the others.
pub fn walk(path: &Path, progress: &Progress, visitor: &mut dyn Visitor) -> io::Result<Walked> {
    let file = File::open(path)?;
    let (file_bytes, end) = (file.metadata()?.len(), len_before_zeros(&file)?);
    let mut input = BufReader::with_capacity(READ_BUFFER_BYTES, progress.watch(&file));
    let mut start = 0;
    // By its name too, so that a snapshot which was emptied does not pass for an empty log.
    if rdb::has_signature(input.fill_buf()?) || path.extension().is_some_and(|end| end == "rdb") {
        visitor.snapshot(&mut input)?;
        start = (&file).stream_position()? - input.buffer().len() as u64;
    }
    let mut log = LogReader::new(input.take(end.saturating_sub(start)), start);
    while let Some(offset) = log.advance()? {
        visitor.command(&log.args()).map_err(|cause| Damage::new(offset, cause))?;
    }
    let whole_bytes = log.whole_bytes();
    if let Some((offset, line)) = log.last_annotation() {
        visitor.last_annotation(offset, &line);
    }
    Ok(Walked { whole_bytes, file_bytes })
}

/// What replaying a log has shown.
pub struct Replayed {
    pub position: Option<Position>,
}

/// Replays the log, if there is one. `runner` is a session of the log's own, and
/// holds every turn. No file is changed unless all of them load.
pub fn load(runner: &mut Runner, progress: &Progress) -> io::Result<Option<Replayed>> {
    let paths = paths(runner)?;
    progress.begin(&paths);
    let mut replayer =
        Replayer { runner, commands: 0, failures: 0, earlier_bytes: 0, position: None };
    for (index, path) in paths.iter().enumerate() {
        replayer.runner.session.db = 0;
        let walked = walk(path, progress, &mut replayer).about(path)?;
        replayer.runner.session.discard_transaction();
        replayer.earlier_bytes += walked.whole_bytes;
        let torn = |why| Err(Damage::new(walked.whole_bytes, why)).about(path);
        match walked.torn_bytes() {
            0 => {}
            _ if index + 1 < paths.len() => return torn("it is torn, but is not the last file"),
            _ if !replayer.runner.config().aof_load_truncated => {
                return torn("its end is torn, and aof-load-truncated is off");
            }
            _ => cut_torn_end(path, walked).about(path)?,
        }
    }
    if replayer.failures > 0 {
        tracing::warn!("{} of the append-only file's commands failed", replayer.failures);
    }
    let position = replayer.position.filter(|_| replayer.failures == 0);
    Ok((!paths.is_empty()).then_some(Replayed { position }))
}

/// The files to replay: those of the manifest, or else the single one of Redis 6 and earlier.
fn paths(runner: &Runner) -> io::Result<Vec<PathBuf>> {
    let store = Store::of(runner.config());
    if let Some(manifest) = store.manifest()? {
        return Ok(manifest.parts().map(|part| store.path(part)).collect());
    }
    store.check_is_unused()?;
    let single = runner.config().dir.join(&runner.config().appendfilename);
    Ok(Vec::from_iter(single.try_exists().about(&single)?.then_some(single)))
}

fn cut_torn_end(path: &Path, walked: Walked) -> io::Result<()> {
    let name = |attempt| path.with_added_extension(format!("torn-{attempt}"));
    let kept = (1_u64..).map(name).find(|name| !name.exists()).expect("a free name");
    let mut file = File::options().read(true).write(true).open(path)?;
    file.seek(SeekFrom::Start(walked.whole_bytes))?;
    let copied = Draft::of(&kept)
        .and_then(|mut draft| io::copy(&mut file, &mut draft).and_then(|_| draft.commit()));
    // A full disk is what most often tears a log, and must not keep the server from starting.
    let fate = match copied {
        Ok(()) => format!("are in {}", kept.display()),
        Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge) => {
            format!("could not be kept: {error}")
        }
        Err(error) => return Err(error),
    };
    file.set_len(walked.whole_bytes)?;
    file.sync_all()?;
    tracing::warn!(
        "{} had a torn end. It was cut at offset {}, and the {} bytes after that {fate}",
        path.display(),
        walked.whole_bytes,
        walked.torn_bytes(),
    );
    Ok(())
}

struct Replayer<'c, 'e> {
    runner: &'c mut Runner<'e>,
    commands: u64,
    failures: u64,
    /// The size of the files before the present one.
    earlier_bytes: u64,
    /// What the last record so far says.
    position: Option<Position>,
}

impl Replayer<'_, '_> {
    fn take_turns(&mut self) {
        let engine = self.runner.engine();
        engine.control.block_on(self.runner.acquire(engine.everything()));
    }
}

impl Visitor for Replayer<'_, '_> {
    fn snapshot(&mut self, input: &mut dyn BufRead) -> io::Result<()> {
        if self.commands > 0 {
            return Err(invalid("a snapshot follows commands"));
        }
        self.position = None;
        self.runner.release();
        let dataset = Dataset::read(self.runner.engine(), input, Expired::Keep);
        self.take_turns();
        dataset?.swap_in(self.runner)
    }

    /// A command that cannot be understood stops the load. One that merely fails does not by
    /// default, as in Redis: a script that keeps some of its writes out of the log can cause that.
    fn command(&mut self, args: Args) -> Result<(), String> {
        self.position = None;
        self.commands += 1;
        if self.commands.is_multiple_of(COMMANDS_PER_TURN) {
            self.take_turns();
        }
        let command =
            self.runner.engine().commands().resolve(args).map_err(|error| error.to_string())?;
        if command.name == "select" && args::db(self.runner, args[1]).is_err() {
            let (db, databases) = (args[1].escape_ascii(), self.runner.config().databases);
            return Err(format!("it selects database {db}, but `databases` is {databases}"));
        }
        for (name, error) in self.runner.replay(command, &command.real_args(args)) {
            if self.runner.config().propagation_error_behavior == OnReplayError::Panic {
                return Err(format!(
                    "{name} fails, and propagation-error-behavior is panic: {error}"
                ));
            }
            self.failures += 1;
            if self.failures <= MAX_WARNINGS {
                tracing::warn!(%error, "A logged {name} failed");
            }
        }
        Ok(())
    }

    fn last_annotation(&mut self, offset: u64, line: &[u8]) {
        self.position = Position::from_annotation(line, self.earlier_bytes + offset);
    }
}
