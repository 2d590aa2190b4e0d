//! Opening TCP listeners from the notation of the `bind` setting.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

/// Listens on `port` at each address. One that starts with `-` is skipped if it is unavailable.
/// Port 0 becomes whichever port the first address is given.
pub fn bind_all(
    addresses: &[String],
    port: u16,
    backlog: i32,
) -> Result<Vec<(TcpListener, SocketAddr)>, String> {
    let mut bound: Vec<(TcpListener, SocketAddr)> = Vec::new();
    for entry in addresses {
        let host = entry.strip_prefix('-').unwrap_or(entry);
        let shared_port = bound.first().map_or(port, |(_, address)| address.port());
        match resolve(host).and_then(|ip| listen(SocketAddr::new(ip, shared_port), backlog)) {
            Ok(listener) => bound.push(listener),
            Err(error)
                if host != entry && (error.kind() != io::ErrorKind::AddrInUse || port == 0) =>
            {
                tracing::debug!(%error, "Not listening on {host}");
            }
            Err(error) => return Err(format!("cannot listen on {host}:{shared_port}: {error}")),
        }
    }
    Ok(bound)
}

fn resolve(host: &str) -> io::Result<IpAddr> {
    match host {
        "*" => Ok(Ipv4Addr::UNSPECIFIED.into()),
        "::*" => Ok(Ipv6Addr::UNSPECIFIED.into()),
        _ => {
            let preferred = (host, 0)
                .to_socket_addrs()?
                .map(|address| address.ip())
                .min_by_key(IpAddr::is_ipv6);
            preferred.ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
        }
    }
}

fn listen(address: SocketAddr, backlog: i32) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    let listener = TcpListener::from_std(socket.into())?;
    listener.local_addr().map(|address| (listener, address))
}
