//! Why a connection runs no command for now, or no more.

use tokio::io::{AsyncRead, AsyncWrite};

use super::Session;
use crate::engine::plugin::BoxFuture;

/// What a connection must do before it runs another command.
pub enum Suspension {
    /// Wait for the encoded reply.
    Await(BoxFuture<'static, Vec<u8>>, Cause),
    /// Wait for this, then make the same request again.
    Retry(BoxFuture<'static, ()>, Cause),
    /// Send what is pending, then give the connection away.
    TakeOver(Box<dyn FnOnce(Link) -> BoxFuture<'static, ()> + Send>),
    /// Send what is pending, then hang up.
    Close,
}

/// Why a connection waits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// A blocking command or a pause, which may last for ever. The wait ends if the client leaves.
    Asked,
    /// The server's own work, such as a snapshot. Redis would simply be slow, so whatever the
    /// client has sent still runs if it leaves.
    Work,
}

impl Suspension {
    pub fn cause(&self) -> Option<Cause> {
        match *self {
            Self::Await(_, cause) | Self::Retry(_, cause) => Some(cause),
            Self::TakeOver(_) | Self::Close => None,
        }
    }
}

/// A connection that no longer speaks request and reply.
pub struct Link {
    pub socket: Box<dyn Socket>,
    pub session: Session,
    /// Input that had been read but not run.
    pub unread: Vec<u8>,
}

/// A connected byte stream: TCP, TLS or a Unix socket.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}
