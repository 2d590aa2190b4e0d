//! Ways in for the benchmark and the fuzz targets, behind the `internals` feature.
//! None of this is part of the public interface.

mod engine;

pub use self::engine::Bench;
