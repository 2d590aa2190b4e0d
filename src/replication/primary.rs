//! Serving a replica: its greeting, a full or partial sync, then the stream until it leaves.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::commands::host_name;
use super::confirmation::Pace;
use super::history::History;
use super::stream::{Reader, Stream};
use super::{Replication, State, transfer};
use crate::config::{Config, RdbVersion};
use crate::engine::kit::*;
use crate::engine::{Client, Counter, Engine, Feeds, Link, Origin, Role, Suspension};
use crate::protocol::number::parse_u64;
use crate::protocol::request::{Limits, Scan, Scanner};

/// A replica sends only acknowledgements, which are tiny.
const MAX_ACK_BYTES: usize = 4096;

/// What a client has said about itself with REPLCONF.
#[derive(Clone, Default)]
pub struct Greeting {
    port: u16,
    host: Option<String>,
    /// It can take a snapshot whose length is not known in advance.
    pub reads_to_mark: bool,
    /// It can follow a change of history ID.
    follows_ids: bool,
    /// It wants the snapshot and no stream, as `redis-cli --rdb` does.
    wants_only_snapshot: bool,
    pub wants_no_keys: bool,
    /// The snapshot format that its version calls for, if that is not the configured one.
    pub rdb_version: Option<RdbVersion>,
    /// It asked with PSYNC, and so expects a status line and will acknowledge offsets.
    pub speaks_psync: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    AwaitingSnapshot,
    ReceivingSnapshot,
    Online,
}

pub struct Replica {
    pub client: Arc<Client>,
    /// Where it says that it listens.
    pub host: String,
    pub port: u16,
    pub phase: Phase,
    /// The offsets that it has applied, and synced to its own log.
    pub applied: Option<u64>,
    pub synced: Option<u64>,
    pub pace: Pace,
    pub heard_at: Instant,
    speaks_psync: bool,
    over_soft_limit_since: Option<Instant>,
}

impl Replica {
    pub fn is_online(&self) -> bool {
        self.phase == Phase::Online
    }

    /// Whether acknowledgements can be expected from it.
    pub fn confirms(&self) -> bool {
        self.is_online() && self.speaks_psync
    }

    pub fn has_applied(&self, offset: u64) -> bool {
        self.applied >= Some(offset)
    }

    pub fn lag_secs(&self) -> u64 {
        self.heard_at.elapsed().as_secs()
    }
}

pub fn replconf(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let mut state = ctx.service::<Replication>().state.lock();
    let greeting = state.greetings.entry(ctx.session.client.id).or_default();
    let mut options = Options::new(&args[1..]);
    while let Some(option) = options.keyword() {
        let name = options.last();
        let value = options.value()?;
        match &*option {
            b"LISTENING-PORT" => {
                greeting.port = args::integer_in(value, 0..=u16::MAX.into())? as u16
            }
            b"IP-ADDRESS" => greeting.host = Some(host_name(value)?),
            b"CAPA" => {
                greeting.reads_to_mark |= value.eq_ignore_ascii_case(b"eof");
                greeting.follows_ids |= value.eq_ignore_ascii_case(b"psync2");
            }
            b"RDB-ONLY" => greeting.wants_only_snapshot = args::integer_in(value, 0..=1)? == 1,
            b"RDB-FILTER-ONLY" if value.is_empty() || value.eq_ignore_ascii_case(b"functions") => {
                greeting.wants_no_keys = true
            }
            b"RDB-FILTER-ONLY" => {
                return Err(Error::quoting("ERR Unsupported rdb-filter-only option: ", value, ""));
            }
            // Only Valkey sends this. From 9 on, it has its own format for fields that expire.
            b"VERSION" => {
                let major = value.split(|&byte| byte == b'.').next().and_then(parse_u64);
                greeting.rdb_version = (major >= Some(9)).then_some(RdbVersion::Valkey9);
            }
            // These belong on a replication link, where they get no reply. Nor do they here.
            b"ACK" | b"GETACK" if ctx.origin() == Origin::Client => return Ok(()),
            _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", name, "")),
        }
    }
    out.ok();
    Ok(())
}

pub fn sync(ctx: &mut Ctx, _: Args, _: &mut dyn Reply) -> Result {
    adopt(ctx, None)
}

pub fn psync(ctx: &mut Ctx, args: Args, _: &mut dyn Reply) -> Result {
    let replication = ctx.service::<Replication>();
    let next_byte = args::integer(args[2])?;
    if args.get(3).is_some_and(|option| option.eq_ignore_ascii_case(b"failover")) {
        let state = replication.state.lock();
        if state.upstream.is_none() {
            return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if !args[1].eq_ignore_ascii_case(state.history.id.as_bytes()) {
            return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
        }
        drop(state);
        replication.promote(ctx)?;
    }
    adopt(ctx, Some((args[1], next_byte)))
}

/// Makes the client a replica. `resume` is the history that it has, and the first byte that it lacks.
fn adopt(ctx: &mut Ctx, resume: Option<(&[u8], i64)>) -> Result {
    let (engine, client) = (ctx.engine().clone(), ctx.session.client.clone());
    let replication = ctx.service::<Replication>();
    let mut state = replication.state.lock();
    if state.failover.is_some() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    if state.upstream.as_ref().is_some_and(|upstream| !upstream.is_up()) {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    let greeting = Greeting {
        speaks_psync: resume.is_some(),
        ..state.greetings.remove(&client.id).unwrap_or_default()
    };
    let resumed = resume.and_then(|(id, next_byte)| {
        let offset = u64::try_from(next_byte).ok()?.checked_sub(1)?;
        let reader = replication
            .stream
            .reader(&client, offset)
            .filter(|_| state.history.includes(id, offset))?;
        Some((
            reader,
            if greeting.follows_ids {
                format!("+CONTINUE {}\r\n", state.history.id)
            } else {
                "+CONTINUE\r\n".into()
            },
        ))
    });
    state.counts.partial_syncs += u64::from(resumed.is_some());
    state.counts.full_syncs += u64::from(resumed.is_none());
    state.counts.refused_partial_syncs +=
        u64::from(resumed.is_none() && resume.is_some_and(|(id, _)| id != b"?"));

    let remote_ip =
        client.endpoints.remote.rsplit_once(':').map_or("", |(ip, _)| ip.trim_matches(['[', ']']));
    let replica = Replica {
        host: greeting.host.clone().unwrap_or_else(|| remote_ip.into()),
        port: greeting.port,
        phase: if resumed.is_some() { Phase::Online } else { Phase::AwaitingSnapshot },
        applied: None,
        synced: None,
        pace: Pace::default(),
        speaks_psync: greeting.speaks_psync,
        heard_at: Instant::now(),
        over_soft_limit_since: None,
        client: client.clone(),
    };
    tracing::info!(
        replica = client.endpoints.remote,
        "Starting a {}",
        if resumed.is_some() { "partial resync" } else { "full sync" }
    );
    state.replicas.insert(client.id, replica);
    drop(state);

    let downstream = Downstream { engine, client, greeting };
    ctx.session.reset();
    ctx.session.role = Role::Replica;
    ctx.session.suspension =
        Some(Suspension::TakeOver(Box::new(|link| Box::pin(downstream.serve(link, resumed)))));
    Ok(())
}

/// The link to one replica. Dropping it takes the replica off the list.
pub struct Downstream {
    pub engine: Arc<Engine>,
    pub client: Arc<Client>,
    pub greeting: Greeting,
}

/// Where the stream stood at a snapshot's instant.
pub struct SnapshotPoint {
    pub id: String,
    pub offset: u64,
    pub db: usize,
    pub reader: Reader,
}

impl Downstream {
    async fn serve(self, link: Link, resumed: Option<(Reader, String)>) {
        let Link { socket, session: _session, unread } = link;
        let (input, output) = tokio::io::split(socket);
        let outcome = tokio::select! {
            outcome = self.send(output, resumed) => outcome,
            outcome = self.receive_acks(input, unread) => outcome,
            () = self.client.closed() => Ok(()),
        };
        let replica = &self.client.endpoints.remote;
        match outcome {
            Ok(()) => tracing::info!(replica, "The link to a replica has ended"),
            Err(cause) => tracing::warn!(replica, %cause, "The link to a replica has failed"),
        }
    }

    async fn send(
        &self,
        mut output: impl AsyncWrite + Unpin + Send,
        resumed: Option<(Reader, String)>,
    ) -> io::Result<()> {
        let mut reader = match resumed {
            Some((reader, status)) => output.write_all(status.as_bytes()).await.map(|()| reader)?,
            None => {
                let (reader, ended_with_mark) = transfer::send_snapshot(self, &mut output).await?;
                output.flush().await?;
                if self.greeting.wants_only_snapshot {
                    return Ok(());
                }
                self.update(|replica| {
                    (replica.phase, replica.heard_at) = (Phase::Online, Instant::now())
                });
                // A replica finds the mark only if it is the last thing that it has read.
                if ended_with_mark {
                    self.replication()
                        .until(|state| state.replicas.get(&self.client.id)?.applied)
                        .await;
                }
                reader
            }
        };
        // It does not count as in sync until it has acknowledged something.
        if self.engine.journal.quorum.is_on() && !self.engine.conditions().is_paused() {
            self.replication().ask_for_acks();
        }
        let mut bytes = Vec::new();
        loop {
            output.flush().await?;
            reader.read(&mut bytes).await;
            output.write_all(&bytes).await?;
            self.engine.stats.shared().add(Counter::ReplicationOutputBytes, bytes.len() as u64);
        }
    }

    async fn receive_acks(
        &self,
        mut input: impl AsyncRead + Unpin,
        mut bytes: Vec<u8>,
    ) -> io::Result<()> {
        const LIMITS: Limits = Limits { max_bulk_bytes: MAX_ACK_BYTES, authenticated: false };
        loop {
            let mut args = Vec::new();
            match Scanner::default().scan(&bytes, LIMITS, &mut args).map_err(io::Error::other)? {
                Scan::Request { len } | Scan::Quoted { len, .. } => {
                    self.hear(&args);
                    bytes.drain(..len);
                }
                Scan::Incomplete if input.read_buf(&mut bytes).await? == 0 => return Ok(()),
                Scan::Incomplete => {}
            }
        }
    }

    /// Takes `REPLCONF ACK offset [FACK offset]`. Anything else is a sign of life, as the bare
    /// line breaks are that a replica sends while it loads.
    fn hear(&self, args: Args) {
        let value_of = |name: &[u8]| {
            args.get(1..)?
                .chunks_exact(2)
                .find(|pair| pair[0].eq_ignore_ascii_case(name))
                .and_then(|pair| parse_u64(pair[1]))
                // An offset from the future would confirm writes that have yet to be made.
                .filter(|&offset| offset <= self.replication().offset())
        };
        let (applied, synced) = (value_of(b"ack"), value_of(b"fack"));
        self.update(|replica| {
            replica.heard_at = Instant::now();
            replica.applied = replica.applied.max(applied);
            replica.synced = replica.synced.max(synced);
        });
    }

    pub fn update(&self, change: impl FnOnce(&mut Replica)) {
        let mut state = self.replication().state.lock();
        state.replicas.get_mut(&self.client.id).map(change);
        self.replication().restrict(&mut state, &self.engine);
        self.replication().progress.notify_waiters();
    }

    fn replication(&self) -> &Replication {
        self.engine.service()
    }
}

impl Drop for Downstream {
    fn drop(&mut self) {
        self.replication().state.lock().replicas.remove(&self.client.id);
        self.update(|_| ());
    }
}

impl Replication {
    /// Ties a snapshot to the stream. It runs at the snapshot's instant, with every turn held.
    pub(super) fn mark_snapshot(&self, engine: &Engine, client: &Arc<Client>) -> SnapshotPoint {
        let mut state = self.state.lock();
        if state.upstream.is_none() {
            if !state.history.is_recorded {
                state.history = History::recorded(crate::identity::random_id(), 0);
            }
            // Attaching again makes the next record say which database it is for.
            engine.journal.attach(Feeds::REPLICAS, Some(self.stream.clone()));
        }
        let offset = self.offset();
        let reader = self.stream.reader(client, offset).expect("the end of the stream is kept");
        SnapshotPoint { id: state.history.id.clone(), offset, db: state.history.db, reader }
    }
}

/// Disconnects replicas that have gone silent, or have been far behind for too long.
pub fn look_over_replicas(state: &mut State, stream: &Stream, config: &Config) {
    let (limit, lags) = (config.client_output_buffer_limit.replica, stream.lags());
    for replica in state.replicas.values_mut() {
        let lag_bytes = lags
            .iter()
            .find(|(client, _)| client.id == replica.client.id)
            .map_or(0, |&(_, lag)| lag);
        replica.client.profile().buffers.output_bytes = lag_bytes as usize;
        let is_over = limit.soft_bytes > 0 && lag_bytes >= limit.soft_bytes;
        replica.over_soft_limit_since =
            is_over.then(|| replica.over_soft_limit_since.unwrap_or_else(Instant::now));
        let broken_limit = if replica.confirms() && replica.lag_secs() > config.repl_timeout {
            "repl-timeout"
        } else if replica
            .over_soft_limit_since
            .is_some_and(|since| since.elapsed().as_secs() > limit.soft_secs)
        {
            "client-output-buffer-limit"
        } else {
            continue;
        };
        tracing::warn!(
            replica = replica.client.endpoints.remote,
            "Disconnected a replica for exceeding {broken_limit}"
        );
        replica.client.close();
    }
}
