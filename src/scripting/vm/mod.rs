//! A Lua 5.1 state behind a safe interface. All of scripting's `unsafe` is in this folder.
//!
//! Lua reports errors with `longjmp`, which must never cross a Rust frame that has anything to
//! drop, and least of all the engine's. So while Rust code has control, nothing can raise:
//!
//! - [`Stack`] offers only raw operations, and checks what Lua would complain about.
//! - The allocator refuses only Lua code. Rust code that passes the limit sets a flag instead,
//!   which becomes an error once it has returned ([`heap`]).
//! - No userdata exists, so the collector has no finalizer to run.
//! - A native function returns its error as a value, and a frame that owns nothing raises it
//!   ([`native`]).
//!
//! Nor does the collector run while Rust code reads or builds values, so a table stays as it is
//! between two traversals even if it is weak. [`interpreter`] has what that takes in Lua itself.

mod heap;
mod interpreter;
mod native;
mod stack;
mod view;

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::NonNull;

use mlua::ffi;

use self::heap::Heap;
pub use self::native::{Guard, Native, OUT_OF_MEMORY, Position, Raise, Returns};
pub use self::stack::{Handle, Slot, Stack, Value};
pub use self::view::{Table, View};
use super::host::Host;

/// The message handler stays at the bottom of the main stack.
const HANDLER: c_int = 1;
/// Lua's defaults for the collector's pause and step multiplier.
const COLLECTOR_PERCENT: c_int = 200;

/// What the callbacks share with the [`Vm`]. They find it through the allocator's user data.
#[derive(Default)]
struct Shared {
    heap: Heap,
    main_thread: Cell<Option<NonNull<ffi::lua_State>>>,
    /// Set for the length of [`Vm::call`].
    host: Cell<Option<NonNull<dyn Host>>>,
    native_calls: Cell<u32>,
    failed_at: Cell<Option<Position>>,
    is_retuned: Cell<bool>,
}

pub struct Vm {
    state: NonNull<ffi::lua_State>,
    shared: NonNull<Shared>,
}

// SAFETY: the state and `Shared` are reachable only through the `Vm`, and neither is tied to a thread.
unsafe impl Send for Vm {}

/// Lua code raised an error, whose value is on top of the stack.
pub struct Fault {
    pub position: Option<Position>,
}

impl Vm {
    /// A state with the stock base, string, table, math and os libraries, and no sandbox yet.
    pub fn new() -> Self {
        let shared = NonNull::from(Box::leak(Box::<Shared>::default()));
        // SAFETY: `shared` outlives the state, and the libraries can fail only for lack of memory.
        let state = unsafe {
            let state = ffi::lua_newstate(heap::reallocate, shared.as_ptr().cast());
            let state = NonNull::new(state).expect("the allocator does not refuse Rust code");
            for open in [
                ffi::luaopen_base,
                ffi::luaopen_string,
                ffi::luaopen_table,
                ffi::luaopen_math,
                ffi::luaopen_os,
            ] {
                ffi::lua_pushcclosure(state.as_ptr(), open, 0);
                ffi::lua_call(state.as_ptr(), 0, 0);
            }
            ffi::lua_pushcclosure(state.as_ptr(), native::locate_error, 0);
            state
        };
        let vm = Self { state, shared };
        vm.shared().main_thread.set(Some(state));
        vm
    }

    /// The main stack, which keeps its values until [`Vm::tidy`].
    #[inline]
    pub fn stack(&mut self) -> Stack<'_> {
        // SAFETY: no Lua code is running, and the borrow keeps the handler's slot as it is.
        unsafe { Stack::new(self.state.as_ptr(), self.shared(), HANDLER) }
    }

    /// Calls the lowest value on the stack with those above it, and leaves one result instead.
    pub fn call(&mut self, host: &mut dyn Host) -> Result<(), Fault> {
        let (state, shared) = (self.state.as_ptr(), self.shared());
        if shared.heap.take_exhaustion() {
            self.stack().push_bytes(OUT_OF_MEMORY);
            return Err(Fault { position: None });
        }
        // SAFETY: only the lifetime changes, and the pointer is withdrawn before this returns.
        let host = unsafe {
            std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(host.into())
        };
        shared.host.set(Some(host));
        shared.native_calls.set(0);
        // SAFETY: the function and its arguments are on the stack, and the call is protected.
        let status = unsafe {
            let arguments = ffi::lua_gettop(state) - HANDLER - 1;
            assert!(arguments >= 0, "there is a function to call");
            native::poll_later(state);
            #[cfg(feature = "lua-stress")]
            interpreter::skerry_renew_stress(state);
            shared.heap.lend_to_lua(|| ffi::lua_pcall(state, arguments, 1, HANDLER))
        };
        shared.host.set(None);
        if status == 0 { Ok(()) } else { Err(Fault { position: shared.failed_at.take() }) }
    }

    /// Empties the stack. Returns whether the last call left enough garbage for [`Vm::collect`].
    #[inline]
    pub fn tidy(&mut self) -> bool {
        // SAFETY: this only drops values and collects, and no allocation is refused.
        unsafe {
            ffi::lua_settop(self.state.as_ptr(), HANDLER);
            interpreter::skerry_rest(self.state.as_ptr());
        }
        let heap = &self.shared().heap;
        heap.take_exhaustion();
        heap.has_swollen()
    }

    pub fn collect(&mut self) {
        self.stack().collect_garbage();
        self.shared().heap.note_rest();
    }

    /// If a script has called [`Stack::note_retuning`], resets the collector and returns true.
    #[inline]
    pub fn undo_retuning(&mut self) -> bool {
        let is_retuned = self.shared().is_retuned.take();
        if is_retuned {
            for option in [ffi::LUA_GCRESTART, ffi::LUA_GCSETPAUSE, ffi::LUA_GCSETSTEPMUL] {
                // SAFETY: these options only store numbers.
                unsafe { ffi::lua_gc(self.state.as_ptr(), option, COLLECTOR_PERCENT) };
            }
        }
        is_retuned
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.shared().heap.used_bytes()
    }

    /// Zero sets no limit.
    #[inline]
    pub fn limit_memory(&mut self, limit_bytes: u64) {
        self.shared().heap.set_limit(usize::try_from(limit_bytes).ok().filter(|&bytes| bytes > 0));
    }

    /// Does housekeeping whose stores must not be dropped.
    pub fn without_limit(&mut self, work: impl FnOnce(&mut Stack)) {
        let limit = self.shared().heap.set_limit(None);
        self.shared().heap.take_exhaustion();
        work(&mut self.stack());
        self.shared().heap.set_limit(limit);
    }

    #[inline]
    fn shared(&self) -> &Shared {
        // SAFETY: it lives until the `Vm` is dropped, and is only ever shared.
        unsafe { self.shared.as_ref() }
    }
}

impl Shared {
    #[inline]
    fn main_thread(&self) -> *mut ffi::lua_State {
        self.main_thread.get().expect("the state has been made").as_ptr()
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: both came from `new`, and the state is done with `shared` once it is closed.
        unsafe {
            ffi::lua_close(self.state.as_ptr());
            drop(Box::from_raw(self.shared.as_ptr()));
        }
    }
}
