//! Data structures that know nothing of commands, keys or connections.
