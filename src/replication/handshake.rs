//! A replica's conversation with its primary, up to the answer to PSYNC.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use redis_protocol::resp2::decode::decode;
use redis_protocol::resp2::types::OwnedFrame;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::transfer::keeping_alive;
use crate::config::{Config, Primary};
use crate::engine::{Counter, Counters, Endpoints, Engine, Socket};
use crate::protocol::encode_request;
use crate::tls::Tls;

const MAX_LINE_BYTES: usize = 4096;
const READ_BYTES: usize = 64 * 1024;
const VALKEY_FORMAT_VERSION: &str = "9.0.0";

/// The connection to a primary. Every wait on it gives up after `repl-timeout`.
pub struct Wire {
    pub socket: Box<dyn Socket>,
    pub endpoints: Endpoints,
    /// What has arrived and has not been used.
    pub input: Vec<u8>,
    pub timeout: Duration,
    last_keepalive: Instant,
    counters: Arc<Counters>,
}

/// The history that a replica has, and asks to carry on from.
pub struct Resume {
    pub id: String,
    pub offset: u64,
    /// The replica that is asked must first take over as the primary.
    pub is_failover: bool,
}

pub enum Answer {
    /// The stream carries on, under this ID if it has changed.
    Continue(Option<String>),
    /// A snapshot follows, of this history at this offset.
    FullSync(String, u64),
}

impl Wire {
    /// The name is resolved anew each time, as a pod's address changes when it restarts.
    pub async fn connect(engine: &Engine, primary: &Primary) -> io::Result<Self> {
        let timeout = Duration::from_secs(engine.config().repl_timeout);
        let stream =
            within(timeout, TcpStream::connect((primary.host.as_str(), primary.port))).await?;
        stream.set_nodelay(true)?;
        let (remote, local) = (stream.peer_addr()?.to_string(), stream.local_addr()?.to_string());
        let endpoints = Endpoints { remote, local, fd: stream.as_raw_fd(), ..Endpoints::default() };
        let socket = engine.service::<Tls>().connect_to_primary(&primary.host, stream).await?;
        Ok(Self {
            socket,
            endpoints,
            input: Vec::new(),
            timeout,
            last_keepalive: Instant::now(),
            counters: engine.stats.shared(),
        })
    }

    pub async fn handshake(
        &mut self,
        config: &Config,
        resume: Option<Resume>,
    ) -> io::Result<Answer> {
        if let Some(password) = &config.masterauth {
            let words = [Some(&b"AUTH"[..]), config.masteruser.as_deref(), Some(password)];
            self.ask(&words.into_iter().flatten().collect::<Vec<_>>())
                .await?
                .map_err(refusal("AUTH"))?;
        }
        let own_port = if config.tls_replication && config.tls_port != 0 {
            config.tls_port
        } else {
            config.port
        };
        let port = Some(config.replica_announce_port)
            .filter(|&port| port != 0)
            .unwrap_or(own_port)
            .to_string();
        // A primary that does not know one of these can still be followed.
        _ = self.ask(&["REPLCONF", "listening-port", &port]).await?;
        if let Some(host) = &config.replica_announce_ip {
            _ = self.ask(&["REPLCONF", "ip-address", host]).await?;
        }
        _ = self.ask(&["REPLCONF", "capa", "eof", "capa", "psync2"]).await?;
        // Valkey 9 sends fields that expire only to a replica that claims to read its format.
        _ = self.ask(&["REPLCONF", "version", VALKEY_FORMAT_VERSION]).await?;

        let mut psync = vec!["PSYNC".to_owned()];
        match &resume {
            Some(Resume { id, offset, is_failover }) => {
                psync.extend([id.clone(), (offset + 1).to_string()]);
                psync.extend(is_failover.then(|| "FAILOVER".into()));
            }
            None => psync.extend(["?".into(), "-1".into()]),
        }
        let status = self.ask(&psync).await?.map_err(refusal("PSYNC"))?;
        let is_id =
            |id: &str| id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_alphanumeric());
        match (&status.split(' ').collect::<Vec<_>>()[..], resume) {
            (["CONTINUE"], Some(_)) => Ok(Answer::Continue(None)),
            (&["CONTINUE", id], Some(_)) if is_id(id) => Ok(Answer::Continue(Some(id.into()))),
            (&["FULLRESYNC", id, offset], _)
                if is_id(id)
                    && let Ok(offset @ 0..) = offset.parse::<i64>() =>
            {
                Ok(Answer::FullSync(id.into(), offset as u64))
            }
            _ => Err(refusal("PSYNC")(status)),
        }
    }

    pub async fn send(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut bytes = Vec::new();
        encode_request(&mut bytes, command);
        within(self.timeout, self.socket.write_all(&bytes)).await?;
        within(self.timeout, self.socket.flush()).await
    }

    /// Adds to the input. It can be cancelled without losing any.
    pub async fn receive(&mut self) -> io::Result<()> {
        self.input.reserve(READ_BYTES);
        match within(self.timeout, self.socket.read_buf(&mut self.input)).await? {
            0 => Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the primary closed the connection",
            )),
            bytes => {
                self.counters.add(Counter::ReplicationInputBytes, bytes as u64);
                Ok(())
            }
        }
    }

    /// Drops the start of the input, and the room that a large command has left behind.
    pub fn discard(&mut self, len: usize) {
        self.input.drain(..len);
        if self.input.capacity() > 4 * (self.input.len() + READ_BYTES) {
            self.input.shrink_to(self.input.len() + READ_BYTES);
        }
    }

    /// Shows the primary that this side is alive, until `work` is done.
    pub async fn keeping_alive<T>(&mut self, work: impl Future<Output = T>) -> io::Result<T> {
        keeping_alive(&mut self.socket, &mut self.last_keepalive, work).await
    }

    /// The next line, with its line break. The empty lines of a primary at work are skipped.
    pub async fn line(&mut self) -> io::Result<Vec<u8>> {
        loop {
            match memchr::memchr(b'\n', &self.input) {
                Some(0) => _ = self.input.remove(0),
                Some(end) => return Ok(self.input.drain(..=end).collect()),
                None if self.input.len() > MAX_LINE_BYTES => {
                    return Err(io::Error::other("the primary sent an endless line"));
                }
                None => self.receive().await?,
            }
        }
    }

    /// Sends a command, and returns the text of its status or else of its error.
    async fn ask(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<Result<String, String>> {
        self.send(command).await?;
        let line = self.line().await?;
        match line.first().is_some_and(|kind| b"+-".contains(kind)).then(|| decode(&line)) {
            Some(Ok(Some((OwnedFrame::SimpleString(status), _)))) => {
                Ok(Ok(String::from_utf8_lossy(&status).into()))
            }
            Some(Ok(Some((OwnedFrame::Error(error), _)))) => Ok(Err(error)),
            _ => Err(io::Error::other(format!("the primary sent {}", line.escape_ascii()))),
        }
    }
}

fn refusal(command: &str) -> impl Fn(String) -> io::Error {
    move |text| {
        io::Error::other(format!("the primary answered {command} with: {}", text.escape_debug()))
    }
}

pub async fn within<T>(
    timeout: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(timeout, work).await?
}
