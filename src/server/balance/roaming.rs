//! A socket that follows its connection from one worker to another.
//!
//! A socket is registered with one runtime, whose thread hears of its events. This one registers
//! anew when it finds itself polled by another worker, so whatever is layered over it, such as TLS,
//! need not know.

use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

use crate::engine::Socket;
use crate::server::workers::this_worker;

pub trait Register: Socket + Sized {
    /// With the calling thread's runtime.
    fn register(fd: OwnedFd) -> io::Result<Self>;
    fn deregister(self) -> io::Result<OwnedFd>;
}

impl Register for TcpStream {
    fn register(fd: OwnedFd) -> io::Result<Self> {
        Self::from_std(fd.into())
    }

    fn deregister(self) -> io::Result<OwnedFd> {
        Ok(self.into_std()?.into())
    }
}

impl Register for UnixStream {
    fn register(fd: OwnedFd) -> io::Result<Self> {
        Self::from_std(fd.into())
    }

    fn deregister(self) -> io::Result<OwnedFd> {
        Ok(self.into_std()?.into())
    }
}

pub struct Roaming<S> {
    /// Gone if a move failed.
    stream: Option<S>,
    worker: Option<usize>,
}

impl<S: Register> Roaming<S> {
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        Ok(Self { stream: Some(S::register(fd)?), worker: this_worker() })
    }

    #[inline]
    fn here(&mut self) -> io::Result<Pin<&mut S>> {
        if this_worker().is_some_and(|worker| Some(worker) != self.worker) {
            self.follow()?;
        }
        self.stream.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }

    #[cold]
    fn follow(&mut self) -> io::Result<()> {
        if let Some(stream) = self.stream.take() {
            *self = Self::new(stream.deregister()?)?;
        }
        Ok(())
    }
}

impl<S: Register> AsyncRead for Roaming<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.here()?.poll_read(cx, buffer)
    }
}

impl<S: Register> AsyncWrite for Roaming<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.here()?.poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.here()?.poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.here()?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.here()?.poll_shutdown(cx)
    }
}
