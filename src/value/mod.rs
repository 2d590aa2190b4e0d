//! The types that a key can hold.
pub mod list;
pub mod set;
