//! Listening sockets, and the way from `accept` to a running connection.

use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, fs, io};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

use super::balance::{self, Roaming, Seat};
use super::connection::Connection;
use super::workers::Workers;
use crate::config::Config;
use crate::engine::{Counter, Endpoints, Engine, Session, Socket, Total};
use crate::net;
use crate::protocol::{Error, Protocol, Reply, RespWriter};
use crate::tls::Tls;

/// File descriptors kept for listeners, files and the runtimes, beyond those of clients.
const RESERVED_FDS: usize = 64;
/// How long to leave a listener alone after `accept` fails, as it does without descriptors.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
const TOO_MANY_CLIENTS: Error = Error::fixed("ERR max number of clients reached");

pub enum Listener {
    Tcp(TcpListener, SocketAddr),
    Tls(TcpListener, SocketAddr),
    Unix(UnixListener, SocketFile),
}

#[derive(Clone, Copy)]
enum Transport {
    Tcp,
    Tls,
    Unix,
}

/// A Unix socket's path, which is removed with its listener.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

impl Listener {
    /// Opens every configured listener. If the port was 0, `config` learns which one it got.
    pub fn bind_all(config: &mut Config) -> Result<Vec<Self>, String> {
        let mut listeners = Vec::new();
        if config.listens_on_tcp() {
            for (listener, address) in net::bind_all(&config.bind, config.port, config.tcp_backlog)?
            {
                config.port = address.port();
                listeners.push(Self::Tcp(listener, address));
            }
        }
        if config.tls_port != 0 {
            let bound = net::bind_all(&config.bind, config.tls_port, config.tcp_backlog)?;
            listeners
                .extend(bound.into_iter().map(|(listener, address)| Self::Tls(listener, address)));
        }
        if let Some(path) = &config.unixsocket {
            let listener = bind_unix(path, config.unixsocketperm);
            listeners.push(
                listener
                    .map_err(|error| format!("cannot listen on {}: {error}", path.display()))?,
            );
        }
        if listeners.is_empty() {
            Err("there is no address to listen on".into())
        } else {
            Ok(listeners)
        }
    }

    pub async fn accept_forever(self, engine: Arc<Engine>, workers: Arc<Workers>) {
        let transport = match self {
            Self::Tcp(..) => Transport::Tcp,
            Self::Tls(..) => Transport::Tls,
            Self::Unix(..) => Transport::Unix,
        };
        let mut is_failing = false;
        loop {
            match self.accept(&engine.config()).await {
                Ok((fd, endpoints)) => {
                    is_failing = false;
                    start_connection(&engine, &workers, fd, transport, endpoints);
                }
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::ConnectionAborted | io::ErrorKind::ConnectionReset
                    ) => {}
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!(%error, "Cannot accept connections on {self}");
                    }
                    tokio::time::sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    }

    /// The socket comes back as a bare descriptor, to be registered with its worker's runtime.
    async fn accept(&self, config: &Config) -> io::Result<(OwnedFd, Endpoints)> {
        match self {
            Self::Tcp(listener, _) | Self::Tls(listener, _) => {
                let (stream, remote) = listener.accept().await?;
                tune(&stream, config)?;
                let endpoints = Endpoints {
                    remote: remote.to_string(),
                    local: stream.local_addr()?.to_string(),
                    is_unix: false,
                    is_loopback: remote.ip().to_canonical().is_loopback(),
                    fd: stream.as_raw_fd(),
                };
                Ok((stream.into_std()?.into(), endpoints))
            }
            Self::Unix(listener, SocketFile(path)) => {
                let (stream, _) = listener.accept().await?;
                let address = format!("{}:0", path.display());
                let fd = stream.as_raw_fd();
                let endpoints = Endpoints {
                    remote: address.clone(),
                    local: address,
                    is_unix: true,
                    is_loopback: true,
                    fd,
                };
                Ok((stream.into_std()?.into(), endpoints))
            }
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(_, address) => address.fmt(f),
            Self::Tls(_, address) => write!(f, "{address} with TLS"),
            Self::Unix(_, SocketFile(path)) => path.display().fmt(f),
        }
    }
}

/// Raises the limit on open files to fit `maxclients`, or else lowers `maxclients` to fit it.
pub fn make_room_for_clients(config: &mut Config) {
    let reserved = RESERVED_FDS + 4 * config.threads;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // CONFIG SET may raise `maxclients` later, so take all that is allowed.
    let raised = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).is_ok();
    let Some(limit) = (if raised { maximum } else { current }) else { return };
    let room = (limit as usize).saturating_sub(reserved).max(1);
    if room < config.maxclients {
        tracing::warn!(
            "maxclients is reduced to {room}, as the process may open only {limit} files"
        );
        config.maxclients = room;
    }
}

fn bind_unix(path: &Path, mode: u32) -> io::Result<Listener> {
    // A socket left by a crash is replaced. A live one, or any other file, is not.
    let is_socket =
        fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        fs::remove_file(path)?;
    }
    let listener = Listener::Unix(UnixListener::bind(path)?, SocketFile(path.into()));
    if mode != 0 {
        fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    }
    Ok(listener)
}

fn tune(stream: &TcpStream, config: &Config) -> io::Result<()> {
    stream.set_nodelay(true)?;
    if config.tcp_keepalive > 0 {
        const MAX_SECS: u64 = i16::MAX as u64;
        let idle = Duration::from_secs(config.tcp_keepalive.min(MAX_SECS));
        let interval = (idle / 3).max(Duration::from_secs(1));
        SockRef::from(stream).set_tcp_keepalive(
            &TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3),
        )?;
    }
    Ok(())
}

fn start_connection(
    engine: &Arc<Engine>,
    workers: &Arc<Workers>,
    fd: OwnedFd,
    transport: Transport,
    endpoints: Endpoints,
) {
    let config = engine.config();
    let seat = workers.seating.admit(!balance::is_on(&config), engine.clock.uptime_ns());
    let (worker, own_workers) = (seat.worker(), workers.clone());
    let session = Session::connected(engine, endpoints, Some(worker));
    let is_over_limit = engine.roster.total(Total::Connections) > config.maxclients;
    let greeting = greet(engine.clone(), fd, transport, session, seat, is_over_limit);
    workers.spawn(worker, async move {
        if let Some(connection) = greeting.await {
            run_on_its_worker(connection, &own_workers);
        }
    });
}

/// A connection moves by ending its task, and carrying on in a new one.
fn run_on_its_worker(connection: Box<Connection>, workers: &Arc<Workers>) {
    let own_workers = workers.clone();
    workers.spawn(connection.worker(), async move {
        if let Some(moved) = connection.serve().await {
            run_on_its_worker(moved, &own_workers);
        }
    });
}

async fn adopt(engine: &Engine, fd: OwnedFd, transport: Transport) -> io::Result<Box<dyn Socket>> {
    Ok(match transport {
        Transport::Tcp => Box::new(Roaming::<TcpStream>::new(fd)?),
        Transport::Unix => Box::new(Roaming::<UnixStream>::new(fd)?),
        // Boxed, or every connection's task would be as large as a handshake.
        Transport::Tls => {
            Box::pin(engine.service::<Tls>().accept(Roaming::<TcpStream>::new(fd)?)).await?
        }
    })
}

async fn greet(
    engine: Arc<Engine>,
    fd: OwnedFd,
    transport: Transport,
    mut session: Session,
    seat: Seat,
    is_over_limit: bool,
) -> Option<Box<Connection>> {
    // Saying why would take a handshake, for which silent peers could hold every descriptor.
    if is_over_limit && matches!(transport, Transport::Tls) {
        session.counters().add(Counter::ConnectionsRejected, 1);
        return None;
    }
    let adopted = tokio::select! {
        biased;
        adopted = adopt(&engine, fd, transport) => adopted,
        () = session.client.closed() => return None,
    };
    let mut socket = match adopted {
        Ok(socket) => socket,
        Err(error) => {
            let client = &session.client.endpoints.remote;
            // Load balancers and probes connect and hang up all day.
            match error.kind() {
                io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => {}
                _ => tracing::warn!(client, %error, "Could not set up a connection"),
            }
            return None;
        }
    };
    let verdict = if is_over_limit {
        Err(TOO_MANY_CLIENTS)
    } else {
        engine.services().try_for_each(|service| service.admit(&engine, &mut session))
    };
    let Err(error) = verdict else {
        session.counters().add(Counter::ConnectionsReceived, 1);
        return Some(Box::new(Connection::new(engine, socket, session, seat)));
    };
    session.counters().add(Counter::ConnectionsRejected, 1);
    drop(session);
    let mut out = RespWriter::new(Protocol::Resp2);
    out.error(error.text());
    _ = socket.write_all(out.as_bytes()).await;
    _ = socket.shutdown().await;
    None
}
