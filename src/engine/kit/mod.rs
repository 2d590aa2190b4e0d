//! What every family of commands needs: `use crate::engine::kit::*`.

pub mod args;

pub use self::args::{Keyword, Options};
pub use crate::engine::{Access, Categories, Ctx, Event, Family, Flags, Scope, Search, Spec};
pub use crate::protocol::{Args, Error, Reply, Result};
