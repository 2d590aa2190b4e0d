//! Short cuts for listpacks that are mostly small numbers and short strings, such as a stream's nodes.
//!
//! Each gives what the general way would, and takes that way for any other element.

use super::{Encoded, decode, entry_len};
use crate::structures::decimal::parse_i64;
use crate::structures::listpack::{Element, Iter, Listpack, Offset, TERMINATOR};

/// Adds elements to the end of a listpack, whose header is brought up to date once, afterwards.
pub struct Appender<'a> {
    pack: &'a mut Listpack,
    end: usize,
    /// Narrower than `end`, or the compiler adds to both as one vector, which stalls on their stores.
    added: u32,
}

impl Appender<'_> {
    #[inline(always)]
    pub fn int(&mut self, value: i64) {
        match value {
            0..0x80 => self.gap(2).copy_from_slice(&[value as u8, 1]),
            0x80..0x1000 => {
                self.gap(3).copy_from_slice(&[0xC0 | (value >> 8) as u8, value as u8, 2])
            }
            _ => self.wide_int(value),
        }
    }

    #[inline(never)]
    fn wide_int(&mut self, value: i64) {
        let [a, b, c, d, e, f, g, h] = value.to_le_bytes();
        match value {
            ..0 => self.any(Element::Int(value)),
            0..0x8000 => self.gap(4).copy_from_slice(&[0xF1, a, b, 3]),
            0x8000..0x80_0000 => self.gap(5).copy_from_slice(&[0xF2, a, b, c, 4]),
            0x80_0000..0x8000_0000 => self.gap(6).copy_from_slice(&[0xF3, a, b, c, d, 5]),
            _ => self.gap(10).copy_from_slice(&[0xF4, a, b, c, d, e, f, g, h, 9]),
        }
    }

    #[inline(always)]
    pub fn text(&mut self, text: &[u8]) {
        match (parse_i64(text), text.len()) {
            (Some(value), _) => self.int(value),
            (None, len @ ..64) => {
                let entry = self.gap(len + 2);
                (entry[0], entry[len + 1]) = (0x80 | len as u8, len as u8 + 1);
                entry[1..=len].copy_from_slice(text);
            }
            (None, _) => self.any(Element::Bytes(text)),
        }
    }

    #[inline(never)]
    fn any(&mut self, element: Element<'_>) {
        let entry = Encoded::new(element);
        entry.write(self.gap(entry.len()));
    }

    /// Room for one more entry, with the terminator's after it.
    #[inline(always)]
    fn gap(&mut self, len: usize) -> &mut [u8] {
        let start = self.end;
        (self.end, self.added) = (start + len, self.added + 1);
        if self.end >= self.pack.0.len() {
            self.pack.grow(self.end + 1);
        }
        &mut self.pack.0[start..][..len]
    }
}

impl Listpack {
    #[inline(always)]
    pub fn append_with(&mut self, write: impl FnOnce(&mut Appender<'_>)) {
        let mut appender = Appender { end: self.end().0, added: 0, pack: self };
        write(&mut appender);
        let Appender { end, added, .. } = appender;
        self.0[end] = TERMINATOR;
        self.set_header(end + 1, self.header_count() + added as usize);
    }

    /// Adds to the number at `at` if it takes one byte both before and after. Returns whether it did.
    #[inline(always)]
    pub fn try_add(&mut self, at: Offset, change: i64) -> bool {
        let head = &mut self.0[at.0];
        let sum = i64::from(*head) + change;
        let fits = *head < 0x80 && (0..0x80).contains(&sum);
        if fits {
            *head = sum as u8;
        }
        fits
    }
}

impl<'a> Iter<'a> {
    /// Takes the next element, which should be a number.
    #[inline(always)]
    pub fn next_int(&mut self) -> Option<i64> {
        let (value, len) = match *self.entries {
            [value @ ..0x80, _, ..] => (value.into(), 2),
            [high @ 0xC0..0xD0, low, _, ..] => (i16::from_be_bytes([high & 0x0F, low]).into(), 3),
            _ => first_int(self.entries)?,
        };
        self.pass(len);
        Some(value)
    }

    /// Takes the next element, which is likely to be a short string.
    #[inline(always)]
    pub fn next_text(&mut self) -> Option<Element<'a>> {
        let (element, len) = match *self.entries {
            [head @ 0x80..0xC0, ref rest @ ..] => {
                let len = usize::from(head & 0x3F);
                (Element::Bytes(rest.get(..len)?), len + 2)
            }
            _ => first(self.entries)?,
        };
        self.pass(len);
        Some(element)
    }

    /// Steps over `count` elements, or as many as there are.
    #[inline(always)]
    pub fn step_over(&mut self, count: usize) {
        for _ in 0..count {
            self.pass(match *self.entries {
                [] => return,
                [..0x80, ..] => 2,
                [head @ 0x80..0xC0, ..] => usize::from(head & 0x3F) + 2,
                [0xC0..0xE0, ..] => 3,
                [head @ 0xF1..=0xF3, ..] => usize::from(head - 0xF1) + 4,
                [0xF4, ..] => 10,
                _ => first(self.entries).map_or(0, |(_, len)| len),
            });
        }
    }

    #[inline(always)]
    fn pass(&mut self, len: usize) {
        self.entries = &self.entries[len..];
        self.offset.0 += len;
    }
}

/// The element that `entries` starts with, and the size of its entry.
#[inline(never)]
fn first(entries: &[u8]) -> Option<(Element<'_>, usize)> {
    decode(entries).map(|(element, body_len)| (element, entry_len(body_len)))
}

#[inline(never)]
fn first_int(entries: &[u8]) -> Option<(i64, usize)> {
    let (element, body_len) = decode(entries)?;
    Some((element.as_int()?, entry_len(body_len)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_gives_what_the_general_way_does() {
        let numbers = (0..63).flat_map(|bits| [-1, 0, 1].map(|off| (1_i64 << bits) + off));
        let mut texts: Vec<_> = numbers.flat_map(|n| [n, -n]).map(|n| n.to_string()).collect();
        texts.extend([0, 1, 63, 64, 125, 126, 127, 4095, 4096].map(|len| "x".repeat(len)));
        let general: Listpack = texts.iter().map(String::as_bytes).collect();
        let mut quick = Listpack::new();
        for some in texts.chunks(7) {
            quick.append_with(|out| some.iter().for_each(|text| out.text(text.as_bytes())));
        }
        assert_eq!(quick.as_bytes(), general.as_bytes());

        for (index, element) in general.iter().enumerate() {
            let (mut rest, at) = (general.iter(), general.seek(index));
            rest.step_over(index);
            let (mut as_int, mut as_text) = (rest.clone(), rest.clone());
            assert_eq!(as_text.next_text(), Some(element));
            assert_eq!((rest.offset(), as_text.offset()), (at, general.next(at)));
            assert_eq!(as_int.next_int(), element.as_int());
            if let Element::Int(value) = element {
                assert_eq!(as_int.offset(), general.next(at));
                let added = i64::from(quick.try_add(at, 1));
                assert_eq!(quick.get(at), Some(Element::Int(value + added)));
            }
        }
    }
}
