//! TLS, through rustls, for clients and for links to other servers.
//!
//! Certificates are read at start-up, on a CONFIG SET of any TLS setting, and at the reload
//! interval. Reading either succeeds whole or leaves the former ones in use, and connections that
//! are already open are never affected.

mod certificate;
mod ciphers;
mod contexts;
mod curves;
mod keys;
mod stream;
mod trust;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConnection, StreamOwned};

use self::contexts::Contexts;
use self::stream::{Blocking, Notifying};
use crate::config::Config;
use crate::engine::{Ctx, Engine, Service, Socket};
use crate::protocol::{Error, Result};

/// A peer that connects and says nothing must not keep its place among the clients for ever.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Who is at the other end of a connection, which decides whether and how it is secured.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    /// A client of the TLS port.
    Client,
    /// This replica's primary, under `tls-replication`.
    Primary,
    /// Another node, under `tls-cluster`. It must show a certificate, whatever clients must.
    Node,
}

pub trait BlockingSocket: io::Read + io::Write + Send {}
impl<T: io::Read + io::Write + Send> BlockingSocket for T {}

#[derive(Default)]
pub struct Tls(Mutex<Contexts>);

impl Tls {
    pub async fn accept(&self, stream: impl Socket + 'static) -> io::Result<Box<dyn Socket>> {
        self.accept_from(Peer::Client, stream).await
    }

    pub async fn connect_to_primary(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> io::Result<Box<dyn Socket>> {
        self.connect_to(Peer::Primary, host, stream).await
    }

    /// Secures a connection that `peer` opened, unless the settings leave such links plain.
    pub async fn accept_from(
        &self,
        peer: Peer,
        stream: impl Socket + 'static,
    ) -> io::Result<Box<dyn Socket>> {
        let Some(acceptor) = self.0.lock().acceptor(peer) else { return Ok(Box::new(stream)) };
        let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await??;
        Ok(Box::new(Notifying(stream)))
    }

    /// Like [`Tls::connect_to`], for a thread that may block. The first write shakes hands.
    pub fn secure_blocking(
        &self,
        peer: Peer,
        host: &str,
        stream: std::net::TcpStream,
    ) -> io::Result<Box<dyn BlockingSocket>> {
        let Some(connector) = self.0.lock().connector(peer) else { return Ok(Box::new(stream)) };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let session = ClientConnection::new(connector.config().clone(), name);
        Ok(Box::new(Blocking(StreamOwned::new(session.map_err(io::Error::other)?, stream))))
    }

    /// Secures a new connection to `host`, unless the settings leave such links plain.
    pub async fn connect_to(
        &self,
        peer: Peer,
        host: &str,
        stream: TcpStream,
    ) -> io::Result<Box<dyn Socket>> {
        let Some(connector) = self.0.lock().connector(peer) else { return Ok(Box::new(stream)) };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let stream =
            tokio::time::timeout(HANDSHAKE_TIMEOUT, connector.connect(name, stream)).await??;
        Ok(Box::new(Notifying(stream)))
    }
}

impl Service for Tls {
    fn start(&self, engine: &Arc<Engine>) -> std::result::Result<(), String> {
        *self.0.lock() = Contexts::read(&engine.config())?;
        engine.control.spawn(reload_periodically(engine.clone()));
        Ok(())
    }

    fn reconfigure(&self, ctx: &mut Ctx, _: &Config) -> Result {
        if self.0.lock().revision != ctx.config().extras.tls_revision {
            let contexts = Contexts::read(ctx.config()).map_err(|cause| {
                Error::other(format_args!("Unable to update TLS configuration: {cause}"))
            })?;
            *self.0.lock() = contexts;
        }
        Ok(())
    }
}

async fn reload_periodically(engine: Arc<Engine>) {
    let mut last_reload = Instant::now();
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let config = engine.config();
        if !(1..=last_reload.elapsed().as_secs()).contains(&config.tls_auto_reload_interval) {
            continue;
        }
        last_reload = Instant::now();
        match tokio::task::spawn_blocking(move || Contexts::read(&config)).await {
            Ok(Ok(contexts)) => {
                let mut current = engine.service::<Tls>().0.lock();
                // A CONFIG SET in the meantime has the last word.
                if current.revision == contexts.revision {
                    *current = contexts;
                }
            }
            Ok(Err(cause)) => tracing::warn!("Keeping the present TLS certificates: {cause}"),
            Err(_runtime_has_stopped) => return,
        }
    }
}
