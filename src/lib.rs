//! Skerry: a Redis-compatible, multi-threaded server.
//!
//! Each layer uses only those above it in this table. `docs/architecture.md` has the reasons.
//!
//! | Module | Job |
//! |---|---|
//! | `memory`, `net`, `protocol`, `structures` | the allocator; listeners; requests and replies; tables, listpacks, trees, globs, bit kernels |
//! | `config`, `value`, `pubsub` | settings; the types that a key can hold; the broker's routing state |
//! | `keyspace` | one shard's entries, their deadlines, and point-in-time views of them |
//! | `engine` | actors, the cross-shard lock, atomic units and their effects |
//! | `commands`, `acl`, `tls`, `scripting`, `persistence`, `replication`, `telemetry` | one feature each |
//! | `server` | threads, listeners, connections, start-up and exit |

mod acl;
mod commands;
mod config;
mod engine;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod keyspace;
mod memory;
mod net;
mod persistence;
mod protocol;
mod pubsub;
mod replication;
mod scripting;
mod server;
mod structures;
mod telemetry;
mod tls;
mod value;

pub use server::run;

/// The release of Redis whose behaviour this server has. Clients choose their commands by it.
const REDIS_VERSION: &str = "7.4.0";

/// Forty random hexadecimal digits, the form of Redis's run and replication IDs.
fn random_id() -> String {
    let mut bytes = [0; 20];
    getrandom::fill(&mut bytes).expect("the operating system has randomness");
    hex::encode(bytes)
}
