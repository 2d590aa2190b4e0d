//! The types that a key can hold.
pub mod hash;
pub mod list;
pub mod pairs;
pub mod set;
pub mod zset;
