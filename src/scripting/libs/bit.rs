//! `bit`: operations on 32-bit words, with the interface of LuaBitOp.

use super::Arguments;
use crate::scripting::host::Host;
use crate::scripting::vm::{Native, Raise, Returns, Stack};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |stack, _| unary(stack, |word| word)),
    ("bnot", |stack, _| unary(stack, |word| !word)),
    ("bswap", |stack, _| unary(stack, u32::swap_bytes)),
    ("band", |stack, _| fold(stack, |left, right| left & right)),
    ("bor", |stack, _| fold(stack, |left, right| left | right)),
    ("bxor", |stack, _| fold(stack, |left, right| left ^ right)),
    ("lshift", |stack, _| shift(stack, u32::wrapping_shl)),
    ("rshift", |stack, _| shift(stack, u32::wrapping_shr)),
    ("arshift", |stack, _| shift(stack, |word, bits| (word as i32).wrapping_shr(bits) as u32)),
    ("rol", |stack, _| shift(stack, u32::rotate_left)),
    ("ror", |stack, _| shift(stack, u32::rotate_right)),
    ("tohex", tohex),
];

/// Adding 2^52 + 2^51 rounds a number and leaves it, modulo 2^32, in the low bits of the sum.
fn word(stack: &Stack, number: usize) -> Result<u32, Raise> {
    Ok((stack.number(number)? + (3_u64 << 51) as f64).to_bits() as u32)
}

fn answer(stack: &mut Stack, word: u32) -> Returns {
    stack.push_number((word as i32).into());
    Ok(1)
}

fn unary(stack: &mut Stack, operation: fn(u32) -> u32) -> Returns {
    answer(stack, operation(word(stack, 1)?))
}

fn shift(stack: &mut Stack, operation: fn(u32, u32) -> u32) -> Returns {
    answer(stack, operation(word(stack, 1)?, word(stack, 2)?))
}

fn fold(stack: &mut Stack, operation: fn(u32, u32) -> u32) -> Returns {
    let mut result = word(stack, 1)?;
    for number in (2..=stack.argument_count()).rev() {
        result = operation(result, word(stack, number)?);
    }
    answer(stack, result)
}

/// A negative width asks for upper case.
fn tohex(stack: &mut Stack, _: &mut dyn Host) -> Returns {
    const DIGITS: u32 = 8;
    let value = word(stack, 1)?;
    let width = if stack.argument_count() < 2 { DIGITS as i32 } else { word(stack, 2)? as i32 };
    let text = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    stack.push_bytes(&text.as_bytes()[DIGITS.saturating_sub(width.unsigned_abs()) as usize..]);
    Ok(1)
}
