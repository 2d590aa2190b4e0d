//! The wire protocol: requests in, replies out, and the text forms of numbers and words.
//!
//! Nothing here performs I/O or knows what a command means.

mod error;
mod frame;
mod lazy;
pub mod long_double;
pub mod number;
mod outgoing;
mod reply;
pub mod request;
pub mod words;
mod writer;

pub use error::{Error, Result};
pub use frame::Frame;
pub use lazy::LazyString;
pub use outgoing::Outgoing;
pub use reply::{Discard, Pending, Protocol, Reply};
pub use writer::{RespWriter, encode_request, put_bulk, request_len};

/// A command's words, its name first, borrowed from wherever the command came from.
pub type Args<'a> = &'a [&'a [u8]];
