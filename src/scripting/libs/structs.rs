//! `struct`: packs values into C-like records, and unpacks them.

use super::Arguments;
use crate::scripting::formats::layout::{BadFormat, Content, Fields};
use crate::scripting::formats::number::truncate_unsigned;
use crate::scripting::host::Host;
use crate::scripting::vm::{Native, Raise, Returns, Stack};

pub const FUNCTIONS: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

impl From<BadFormat> for Raise {
    fn from(problem: BadFormat) -> Self {
        match problem {
            BadFormat::Option(_) => Self::argument(1, problem.to_string()),
            _ => Self::message(problem.to_string()),
        }
    }
}

fn pack(stack: &mut Stack, _: &mut dyn Host) -> Returns {
    let mut fields = Fields::of(stack.string(1)?);
    let mut out = Vec::new();
    let mut number = 1;
    while let Some(field) = fields.next_field()? {
        out.resize(out.len() + field.padding(out.len()), 0);
        number += usize::from(field.content != Content::Padding);
        let is_text = matches!(field.content, Content::Chars | Content::Terminated);
        if number == stack.argument_count() + 1 {
            return Err(Raise::argument(
                number,
                if is_text { "string expected, got nil" } else { "number expected, got nil" },
            ));
        }
        if is_text {
            let text = stack.string(number)?;
            let len = if field.size == 0 { text.len() } else { field.size };
            out.extend_from_slice(
                text.get(..len).ok_or(Raise::argument(number + 1, "string too short"))?,
            );
        } else if field.content != Content::Padding {
            field.put_number(&mut out, stack.number(number)?);
        }
        if matches!(field.content, Content::Padding | Content::Terminated) {
            out.push(0);
        }
        if !stack.has_room_for(out.len()) {
            return Err(Raise::Memory);
        }
    }
    stack.push_bytes(&out);
    Ok(1)
}

/// Returns the values, and then the position after them.
fn unpack(stack: &mut Stack, _: &mut dyn Host) -> Returns {
    let too_short = || Raise::argument(2, "data string too short");
    let (format, data) = (stack.string(1)?, stack.string(2)?);
    let first = stack.optional_int(3)?.unwrap_or(1);
    let mut at = usize::try_from(i64::from(first) - 1)
        .map_err(|_| Raise::argument(3, "offset must be 1 or greater"))?;
    if at > data.len() && !format.is_empty() {
        return Err(too_short());
    }
    let (mut fields, mut count) = (Fields::of(format), 0);
    while let Some(field) = fields.next_field()? {
        if !stack.reserve(2) {
            return Err(Raise::message("stack overflow (too many results)"));
        }
        at += field.padding(at);
        let rest = data.get(at..).ok_or_else(too_short)?;
        let len = match field.content {
            Content::Terminated => {
                memchr::memchr(0, rest).ok_or(Raise::message("unfinished string in data"))?
            }
            Content::Chars if field.size == 0 => {
                let previous = stack.to_number(stack.top()).filter(|_| count > 0);
                let len = previous.ok_or(Raise::message("format 'c0' needs a previous size"))?;
                stack.pop(1);
                count -= 1;
                truncate_unsigned(len) as usize
            }
            _ => field.size,
        };
        let bytes = rest.get(..len).ok_or_else(too_short)?;
        at += len + usize::from(field.content == Content::Terminated);
        match field.content {
            Content::Padding => continue,
            Content::Chars | Content::Terminated => stack.push_bytes(bytes),
            _ => stack.push_number(field.number(bytes)),
        }
        count += 1;
    }
    stack.push_number((at + 1) as f64);
    Ok(count + 1)
}

fn size(stack: &mut Stack, _: &mut dyn Host) -> Returns {
    let mut fields = Fields::of(stack.string(1)?);
    let mut total = 0;
    loop {
        let field = match fields.next_field() {
            Ok(None) => break,
            Ok(Some(field)) => field,
            // As in Redis, only packing and unpacking mind an unknown letter.
            Err(BadFormat::Option(letter)) if letter.is_ascii_alphanumeric() => continue,
            Err(problem) => return Err(problem.into()),
        };
        match (field.content, field.size) {
            (Content::Terminated, _) => {
                return Err(Raise::argument(1, "option 's' has no fixed size"));
            }
            (Content::Chars, 0) => return Err(Raise::argument(1, "option 'c0' has no fixed size")),
            (_, size) => total += field.padding(total) + size,
        }
    }
    stack.push_number(total as f64);
    Ok(1)
}
