//! What our build of the interpreter has beyond Lua's C API, and what it needs from Rust.
//!
//! `build.rs` applies `lua.patch` to stock Lua 5.1.5 and compiles `all.c`. Each function here is
//! described where it is defined, in the C files of this folder.

use std::ffi::{c_int, c_uint};
use std::hash::Hasher;
use std::slice;

use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;
use mlua::ffi::lua_State;

unsafe extern "C-unwind" {
    pub fn skerry_push_string(state: *mut lua_State, bytes: *const u8, len: usize);
    pub fn skerry_push_table(state: *mut lua_State, numbered: c_int, named: c_int);
    pub fn skerry_collect_due(state: *mut lua_State);
    #[cfg(feature = "lua-stress")]
    pub fn skerry_renew_stress(state: *mut lua_State);

    pub fn skerry_pop_into(state: *mut lua_State, table: c_int);
    pub fn skerry_pop_into_item(state: *mut lua_State, table: c_int, position: c_int);

    pub fn skerry_seal(state: *mut lua_State, table: c_int);
    pub fn skerry_watch(state: *mut lua_State, index: c_int);
    pub fn skerry_take_change(state: *mut lua_State) -> c_int;
}

/// The hash by which strings are interned. Nothing that a script can see depends on it.
///
/// # Safety
/// `bytes` points to `len` bytes, unless that is zero.
#[unsafe(no_mangle)]
unsafe extern "C" fn skerry_hash(bytes: *const u8, len: usize) -> c_uint {
    let mut hasher = FoldHasher::with_seed(0, SharedSeed::global_random());
    if len > 0 {
        // SAFETY: promised by the caller.
        hasher.write(unsafe { slice::from_raw_parts(bytes, len) });
    }
    let hash = hasher.finish();
    (hash ^ hash >> 32) as c_uint
}
