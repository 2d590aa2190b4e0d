//! The byte formats of the Lua libraries. Nothing here knows Lua, so each parser can be tested and
//! fuzzed alone.

pub mod json;
pub mod layout;
pub mod msgpack;
pub mod number;

/// Receives a decoded document, innermost values first, as a stack machine would.
pub trait Builder {
    fn null(&mut self);
    fn boolean(&mut self, value: bool);
    fn number(&mut self, value: f64);
    fn string(&mut self, bytes: &[u8]);
    /// Starts an array or a map. Returns false if it would be nested too deeply.
    fn open(&mut self) -> bool;
    /// Makes the last value the item at `position`, counted from 1, of the array before it.
    fn add_item(&mut self, position: usize);
    /// Makes the last two values an entry of the map before them. Returns false for a bad key.
    fn add_entry(&mut self) -> bool;
    /// Ends the innermost array or map, which becomes the last value.
    fn close(&mut self);
}

#[cfg(test)]
mod tests;
