//! The commands that work on keys and connections, one module for each family.
//!
//! To add a command, give its family a row and a function, and its test file a test.

pub mod args;
mod bitmap;
pub mod client;
mod config;
mod connection;
pub mod debug;
mod hyperloglog;
mod introspection;
mod keys;
mod list;
mod pubsub;
mod sampling;
mod scan;
mod server;
mod set;
mod string;
mod transaction;

use crate::engine::Family;

pub const FAMILIES: &[Family] = &[
    bitmap::FAMILY,
    client::FAMILY,
    config::FAMILY,
    connection::FAMILY,
    debug::FAMILY,
    hyperloglog::FAMILY,
    introspection::FAMILY,
    keys::FAMILY,
    keys::SORT_FAMILY,
    list::FAMILY,
    pubsub::FAMILY,
    server::FAMILY,
    set::FAMILY,
    string::FAMILY,
    transaction::FAMILY,
];

/// What every family needs.
pub mod prelude {
    pub use super::args::{self, Keyword, Options};
    pub use crate::engine::{Access, Categories, Ctx, Event, Family, Flags, Scope, Search, Spec};
    pub use crate::protocol::{Args, Error, Reply, Result};
}
