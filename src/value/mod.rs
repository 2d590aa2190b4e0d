//! The types that a key can hold.
