//! The snapshot of a full sync, on its way out of a primary and into a replica.
//!
//! ```text
//! through a file:  $<length>\r\n      RDB
//! diskless:        $EOF:<mark>\r\n    RDB  <mark>       the mark is 40 random characters
//! ```
//!
//! Either side sends bare line breaks while it is busy, to show that it is alive.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Seek, Write};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::Replication;
use super::handshake::{Wire, within};
use super::primary::{Downstream, Phase, SnapshotPoint};
use super::stream::Reader;
use crate::engine::{Ctx, Engine};
use crate::persistence::{Cancel, Dataset, Expired, Permit, Snapshot, WhenBehind};
use crate::protocol::number::parse_u64;

const KEEPALIVE_PERIOD: Duration = Duration::from_secs(1);
const CHUNK_BYTES: usize = 128 * 1024;
const QUEUED_CHUNKS: usize = 8;
const MARK_BYTES: usize = 40;
/// The snapshot's field for the database that the stream has selected at its instant.
pub const STREAM_DB: &str = "repl-stream-db";

/// Sends a full sync. Returns the stream from its instant on, and whether it ended with a mark.
pub async fn send_snapshot(
    to: &Downstream,
    output: &mut (impl AsyncWrite + Unpin),
) -> io::Result<(Reader, bool)> {
    let (engine, config) = (&to.engine, to.engine.config());
    let replication = engine.service::<Replication>();
    let permit = keeping_alive(output, Permit::acquire(engine)).await?;
    // A replica too slow for a diskless sync would fail in the same way for ever, so each attempt
    // counts as failed until it ends, and the one after a failure goes through a file.
    let is_diskless = config.repl_diskless_sync
        && to.greeting.reads_to_mark
        && !std::mem::replace(&mut replication.state.lock().has_diskless_failed, true);
    let when_behind = match config.client_output_buffer_limit.replica.hard_bytes {
        _ if !is_diskless => WhenBehind::HoldWrites,
        0 => WhenBehind::FailAtBytes(u64::MAX),
        limit_bytes => WhenBehind::FailAtBytes(limit_bytes),
    };
    let begin = |ctx: &mut Ctx| {
        (Snapshot::begin(ctx, permit, when_behind), replication.mark_snapshot(engine, &to.client))
    };
    let (mut snapshot, SnapshotPoint { id, offset, db, reader }) =
        engine.run(engine.everything(), begin).await;
    snapshot.add_aux(STREAM_DB, db);
    to.greeting.rdb_version.into_iter().for_each(|version| snapshot.set_version(version));
    if to.greeting.wants_no_keys {
        snapshot.leave_out_keys();
    }
    if to.greeting.speaks_psync {
        output.write_all(format!("+FULLRESYNC {id} {offset}\r\n").as_bytes()).await?;
    }

    let (sender, mut chunks) = mpsc::channel(QUEUED_CHUNKS);
    let file = (!is_diskless).then(|| tempfile::tempfile_in(&config.dir)).transpose()?;
    let cancel = CancelOnDrop(Cancel::default());
    let encoder = spawn_blocking({
        let cancel = cancel.0.clone();
        move || encode(snapshot, file, &cancel, Chunks(sender))
    });
    let mut next = keeping_alive(output, chunks.recv()).await?;
    to.update(|replica| replica.phase = Phase::ReceivingSnapshot);
    while let Some(chunk) = next {
        within(Duration::from_secs(config.repl_timeout), output.write_all(&chunk)).await?;
        next = chunks.recv().await;
    }
    encoder.await??;
    replication.state.lock().has_diskless_failed = false;
    Ok((reader, is_diskless))
}

fn encode(
    snapshot: Snapshot,
    file: Option<File>,
    cancel: &Cancel,
    chunks: Chunks,
) -> io::Result<()> {
    let mut sink = BufWriter::with_capacity(CHUNK_BYTES, chunks);
    match file {
        None => {
            let mark = crate::identity::random_id();
            write!(sink, "$EOF:{mark}\r\n")?;
            snapshot.write_to(&mut sink, cancel)?;
            sink.write_all(mark.as_bytes())?;
        }
        Some(mut file) => {
            snapshot.write_to(&mut file, cancel)?;
            write!(sink, "${}\r\n", file.stream_position()?)?;
            file.rewind()?;
            io::copy(&mut file, &mut sink)?;
        }
    }
    sink.flush()
}

/// Carries bytes from the encoder's thread to the link's task.
struct Chunks(mpsc::Sender<Vec<u8>>);

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        self.0.blocking_send(chunk.to_vec()).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct CancelOnDrop(Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

async fn keeping_alive<T>(
    output: &mut (impl AsyncWrite + Unpin),
    work: impl Future<Output = T>,
) -> io::Result<T> {
    let mut work = std::pin::pin!(work);
    loop {
        output.flush().await?;
        match timeout(KEEPALIVE_PERIOD, &mut work).await {
            Ok(result) => return Ok(result),
            Err(_) => output.write_all(b"\n").await?,
        }
    }
}

/// Downloads a full sync and reads it, without touching the live data.
///
/// Going through a file frees the primary as fast as the network allows, however long the
/// loading takes.
pub async fn receive_snapshot(engine: &Arc<Engine>, wire: &mut Wire) -> io::Result<Dataset> {
    let mut file = tempfile::tempfile_in(&engine.config().dir)?;
    download(wire, &mut file).await?;
    file.rewind()?;
    let engine = engine.clone();
    let loader = spawn_blocking(move || {
        Dataset::read(&engine, &mut BufReader::with_capacity(CHUNK_BYTES, file), Expired::Keep)
    });
    let dataset = keeping_alive(&mut wire.socket, loader).await??;
    dataset
        .map_err(|error| io::Error::other(format!("the primary's snapshot does not load: {error}")))
}

async fn download(wire: &mut Wire, file: &mut File) -> io::Result<()> {
    let line = wire.line().await?;
    let header = line.trim_ascii_end();
    if let Some(mark) = header.strip_prefix(b"$EOF:").filter(|mark| mark.len() == MARK_BYTES) {
        loop {
            // What may be the start of the mark is held back.
            let len = wire.input.len().saturating_sub(MARK_BYTES);
            file.write_all(wire.input.drain(..len).as_slice())?;
            if wire.input == mark {
                wire.input.clear();
                return Ok(());
            }
            wire.receive().await?;
        }
    }
    let length = header.strip_prefix(b"$").and_then(parse_u64);
    let mut left = length.ok_or_else(|| {
        io::Error::other(format!("the primary sent {} for a snapshot", header.escape_ascii()))
    })?;
    loop {
        let len = left.min(wire.input.len() as u64);
        file.write_all(wire.input.drain(..len as usize).as_slice())?;
        left -= len;
        if left == 0 {
            return Ok(());
        }
        wire.receive().await?;
    }
}
