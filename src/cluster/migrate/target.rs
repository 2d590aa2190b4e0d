//! MIGRATE's connections, which are kept for a while since a reshard makes thousands of calls.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::RdbVersion;
use crate::engine::{Engine, Report, Section, Service};
use crate::protocol::{Args, Error, Result, encode_request};
use crate::tls::{BlockingSocket, Peer, Tls};

const CANNOT_CONNECT: Error = Error::fixed("IOERR error or timeout connecting to the client");
const CANNOT_WRITE: Error = Error::fixed("IOERR error or timeout writing to target instance");
const CANNOT_READ: Error = Error::fixed("IOERR error or timeout reading to target instance");

const MAX_REPLY_BYTES: u64 = 4096;
const MAX_UNSENT_BYTES: usize = 64 << 10;
const MAX_IDLE_TARGETS: usize = 64;
const IDLE_LIFETIME: Duration = Duration::from_secs(10);

/// The connections that are not in use, each with when it last was, oldest first.
#[derive(Default)]
pub struct Migrations(Mutex<Vec<(Target, Instant)>>);

impl Service for Migrations {
    fn start(&self, engine: &Arc<Engine>) -> std::result::Result<(), String> {
        let own = engine.clone();
        engine.control.spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                own.service::<Self>().0.lock().retain(|(_, used)| used.elapsed() < IDLE_LIFETIME);
            }
        });
        Ok(())
    }

    fn report(&self, _: &Engine, section: Section, report: &mut Report) {
        if section == Section::Stats {
            report.field("migrate_cached_sockets", self.0.lock().len());
        }
    }
}

/// A connection serves only a MIGRATE with the same credentials as the one that opened it.
#[derive(PartialEq, Eq)]
pub struct Destination {
    host: String,
    port: Option<u16>,
    credentials: Vec<Vec<u8>>,
}

impl Destination {
    pub fn new(host: &[u8], port: &[u8], credentials: Args) -> Self {
        Self {
            host: String::from_utf8_lossy(host).into(),
            port: String::from_utf8_lossy(port).parse().ok(),
            credentials: credentials.iter().map(|word| word.to_vec()).collect(),
        }
    }
}

pub struct Target {
    /// The payload version that it last accepted.
    pub version: Option<RdbVersion>,
    destination: Destination,
    is_tls: bool,
    db: Option<Vec<u8>>,
    /// The socket beneath `stream`, for its timeouts.
    tcp: TcpStream,
    stream: BufReader<Box<dyn BlockingSocket>>,
    unsent: Vec<u8>,
}

impl Target {
    /// So few answers always fit in the socket's buffers while the requests are being sent.
    pub const MAX_UNANSWERED: usize = 256;

    /// A kept connection if there is a live one, or else a new one.
    pub fn reach(engine: &Engine, destination: Destination, timeout: Duration) -> Result<Self> {
        let is_tls = engine.config().tls_cluster;
        let kept = {
            let mut idle = engine.service::<Migrations>().0.lock();
            let fits = |kept: &Self| kept.destination == destination && kept.is_tls == is_tls;
            idle.iter().rposition(|(kept, _)| fits(kept)).map(|at| idle.remove(at).0)
        };
        if let Some(kept) = kept.filter(|kept| kept.revive(timeout).is_ok()) {
            return Ok(kept);
        }
        let mut target = Self::connect(engine, destination, timeout).or(Err(CANNOT_CONNECT))?;
        if !target.destination.credentials.is_empty() {
            let words = [&["AUTH".into()], &target.destination.credentials[..]].concat();
            encode_request(&mut target.unsent, &words);
            target.receive()??;
        }
        Ok(target)
    }

    fn connect(engine: &Engine, destination: Destination, timeout: Duration) -> io::Result<Self> {
        let tcp = (&*destination.host, destination.port.ok_or(io::ErrorKind::InvalidInput)?)
            .to_socket_addrs()?
            .find_map(|address| TcpStream::connect_timeout(&address, timeout).ok())
            .ok_or(io::ErrorKind::NotConnected)?;
        tcp.set_nodelay(true)?;
        set_timeouts(&tcp, timeout)?;
        let tls = engine.service::<Tls>();
        let stream = tls.secure_blocking(Peer::Node, &destination.host, tcp.try_clone()?)?;
        let (is_tls, stream) = (engine.config().tls_cluster, BufReader::new(stream));
        Ok(Self { version: None, destination, is_tls, db: None, tcp, stream, unsent: Vec::new() })
    }

    /// Fails if the other end has spoken or hung up since the connection was kept.
    fn revive(&self, timeout: Duration) -> io::Result<()> {
        self.tcp.set_nonblocking(true)?;
        match self.tcp.peek(&mut [0]) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            _ => return Err(io::ErrorKind::ConnectionReset.into()),
        }
        self.tcp.set_nonblocking(false)?;
        set_timeouts(&self.tcp, timeout)
    }

    /// Every request must have had its answer.
    pub fn keep(mut self, engine: &Engine) {
        self.unsent = Vec::new();
        let mut idle = engine.service::<Migrations>().0.lock();
        if idle.len() == MAX_IDLE_TARGETS {
            idle.remove(0);
        }
        idle.push((self, Instant::now()));
    }

    pub fn select(&mut self, db: &[u8]) -> Result<Result> {
        if self.db.as_deref() == Some(db) {
            return Ok(Ok(()));
        }
        self.send(&[b"SELECT", db])?;
        Ok(self.receive()?.map(|()| self.db = Some(db.into())))
    }

    pub fn send(&mut self, args: Args) -> Result {
        encode_request(&mut self.unsent, args);
        if self.unsent.len() > MAX_UNSENT_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result {
        let socket = self.stream.get_mut();
        socket.write_all(&self.unsent).and_then(|()| socket.flush()).or(Err(CANNOT_WRITE))?;
        self.unsent.clear();
        Ok(())
    }

    /// The outer error is the connection's, and the inner one the target's.
    pub fn receive(&mut self) -> Result<Result> {
        self.flush()?;
        let mut line = Vec::new();
        let mut answer = (&mut self.stream).take(MAX_REPLY_BYTES);
        answer.read_until(b'\n', &mut line).or(Err(CANNOT_READ))?;
        match line.strip_suffix(b"\r\n") {
            Some(b"+OK") => Ok(Ok(())),
            Some([b'-', text @ ..]) => {
                Ok(Err(Error::quoting("ERR Target instance replied with error: ", text, "")))
            }
            _ => Err(CANNOT_READ),
        }
    }
}

fn set_timeouts(tcp: &TcpStream, timeout: Duration) -> io::Result<()> {
    tcp.set_read_timeout(Some(timeout)).and(tcp.set_write_timeout(Some(timeout)))
}
