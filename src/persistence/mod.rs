//! Durability in Redis's own file formats.

mod rdb;

pub use self::rdb::payload;
