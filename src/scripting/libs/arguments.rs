//! Reading a native function's arguments, with Lua's coercions and Lua's complaints.

use crate::scripting::formats::number::General;
use crate::scripting::vm::{Raise, Slot, Stack, Value};

pub trait Arguments<'a> {
    fn is_omitted(&self, number: usize) -> bool;
    fn number(&self, number: usize) -> Result<f64, Raise>;
    fn int(&self, number: usize) -> Result<i32, Raise>;
    fn optional_int(&self, number: usize) -> Result<Option<i32>, Raise>;
    fn string(&mut self, number: usize) -> Result<&'a [u8], Raise>;
    fn table(&self, number: usize) -> Result<Slot, Raise>;
}

impl<'a> Arguments<'a> for Stack<'a> {
    #[inline]
    fn is_omitted(&self, number: usize) -> bool {
        matches!(self.argument(number), Value::Absent | Value::Nil)
    }

    #[inline]
    fn number(&self, number: usize) -> Result<f64, Raise> {
        self.argument_slot(number)
            .and_then(|slot| self.to_number(slot))
            .ok_or_else(|| mismatch(self, number, "number"))
    }

    fn int(&self, number: usize) -> Result<i32, Raise> {
        self.argument_slot(number)
            .and_then(|slot| self.to_int(slot))
            .ok_or_else(|| mismatch(self, number, "number"))
    }

    fn optional_int(&self, number: usize) -> Result<Option<i32>, Raise> {
        (!self.is_omitted(number)).then(|| self.int(number)).transpose()
    }

    fn string(&mut self, number: usize) -> Result<&'a [u8], Raise> {
        match self.argument(number) {
            Value::String(bytes) => Ok(bytes),
            Value::Number(value) => {
                self.push_bytes(General::lua(value).to_string().as_bytes());
                self.replace_argument(number);
                self.string(number)
            }
            _ => Err(mismatch(self, number, "string")),
        }
    }

    #[inline]
    fn table(&self, number: usize) -> Result<Slot, Raise> {
        match self.argument(number) {
            Value::Table(table) => Ok(table),
            _ => Err(mismatch(self, number, "table")),
        }
    }
}

#[cold]
fn mismatch(stack: &Stack, number: usize, expected: &str) -> Raise {
    Raise::argument(
        number,
        format!("{expected} expected, got {}", stack.argument(number).type_name()),
    )
}
