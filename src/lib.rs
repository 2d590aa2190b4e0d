//! Skerry: a Redis-compatible, multi-threaded server.

mod acl;
mod config;
mod persistence;
mod protocol;
mod pubsub;
mod scripting;
mod structures;
mod value;
