//! Reading tables in place, which costs far less than pushing each key and value.
//!
//! A view borrows the [`Stack`]. For that long no Lua code runs, nothing is stored or popped, and
//! the collector rests, so all that can be reached from a slot stays where and as it is.

use std::ffi::{c_int, c_uint, c_void};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::{iter, slice};

use mlua::ffi;

use super::{Slot, Stack, Value, interpreter};

/// A value whose tables can be read further.
pub type View<'s> = Value<'s, Table<'s>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Table<'s> {
    state: *mut ffi::lua_State,
    table: *mut c_void,
    stack: PhantomData<&'s ()>,
}

/// A value as `view.c` hands it over.
#[repr(C)]
pub(super) struct Raw {
    kind: c_int,
    len: c_uint,
    payload: Payload,
}

#[repr(C)]
union Payload {
    boolean: c_int,
    number: f64,
    pointer: *mut c_void,
}

impl Raw {
    /// # Safety
    /// If it is a string, that lives for `'v`.
    #[inline]
    pub(super) unsafe fn value<'v, T>(self, table: impl FnOnce(*mut c_void) -> T) -> Value<'v, T> {
        let Self { kind, len, payload } = self;
        // SAFETY: the kind says which field is set, and Lua never moves a string.
        unsafe {
            match kind {
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TBOOLEAN => Value::Boolean(payload.boolean != 0),
                ffi::LUA_TNUMBER => Value::Number(payload.number),
                ffi::LUA_TSTRING => {
                    Value::String(slice::from_raw_parts(payload.pointer.cast(), len as usize))
                }
                ffi::LUA_TTABLE => Value::Table(table(payload.pointer)),
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TTHREAD => Value::Thread,
                _ => Value::Null,
            }
        }
    }

    /// # Safety
    /// It can be reached from a stack of `state` that is borrowed for `'s`.
    #[inline]
    unsafe fn view<'s>(self, state: *mut ffi::lua_State) -> View<'s> {
        // SAFETY: promised by the caller.
        unsafe { self.value(|table| Table { state, table, stack: PhantomData }) }
    }
}

impl Stack<'_> {
    #[inline]
    pub fn view(&self, slot: Slot) -> View<'_> {
        // SAFETY: the slot exists, and the result borrows the stack.
        unsafe { interpreter::skerry_read(self.state, self.index(slot)).view(self.state) }
    }

    /// The view of a slot that must hold a table.
    #[inline]
    pub fn view_table(&self, slot: Slot) -> Table<'_> {
        let Value::Table(table) = self.view(slot) else { panic!("the slot holds a table") };
        table
    }
}

impl<'s> Table<'s> {
    /// `table[position]`.
    #[inline]
    pub fn item(self, position: usize) -> View<'s> {
        // SAFETY: the table is reachable, and so are its values.
        c_int::try_from(position).map_or(Value::Nil, |position| unsafe {
            interpreter::skerry_item(self.table, position).view(self.state)
        })
    }

    /// `table[name]`.
    #[inline]
    pub fn field(self, name: &str) -> View<'s> {
        // SAFETY: as above. Interning the name may allocate, which is not refused and moves nothing.
        unsafe {
            interpreter::skerry_field(self.state, self.table, name.as_ptr(), name.len())
                .view(self.state)
        }
    }

    /// Each key and value, in the order of `pairs`.
    #[inline]
    pub fn entries(self) -> impl Iterator<Item = (View<'s>, View<'s>)> {
        let mut cursor = 0;
        iter::from_fn(move || {
            let mut entry = MaybeUninit::uninit();
            // SAFETY: as above. The entry is filled in unless the cursor comes back as zero.
            unsafe {
                cursor = interpreter::skerry_entry(self.table, cursor, entry.as_mut_ptr());
                let [key, value] = (cursor != 0).then(|| entry.assume_init())?;
                Some((key.view(self.state), value.view(self.state)))
            }
        })
    }
}
