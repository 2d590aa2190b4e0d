//! Data structures that know nothing of commands, keys or connections.
pub mod cache;
pub mod glob;
pub mod intset;
pub mod listpack;
pub mod table;
pub mod thin;
