//! The compact encodings that came before listpacks, which are read by turning them into one.
//!
//! ```text
//! ziplist   bytes:32 │ last entry's offset:32 │ count:16 │ entry … │ 0xff
//!   entry   previous entry's size │ encoding │ data
//! zipmap    count:8 │ (size │ name │ size │ padding:8 │ value │ padding bytes) … │ 0xff
//! size      one byte below 254, or 254 and then four bytes
//! ```

use crate::structures::listpack::{Element, Listpack};

const END: u8 = 0xff;
const LONG_SIZE: u8 = 254;

pub fn from_ziplist(bytes: &[u8]) -> Option<Listpack> {
    let mut rest = bytes;
    let total_bytes = u32::from_le_bytes(take(&mut rest)?) as usize;
    let last_offset = u32::from_le_bytes(take(&mut rest)?) as usize;
    let count = u16::from_le_bytes(take(&mut rest)?);
    let (mut pack, mut previous_size) = (Listpack::new(), 0);
    while rest != [END] {
        let before = rest.len();
        if size(&mut rest)? != previous_size {
            return None;
        }
        push(&mut pack, ziplist_element(&mut rest)?)?;
        previous_size = before - rest.len();
    }
    let is_consistent = total_bytes == bytes.len()
        && last_offset + previous_size + 1 == total_bytes
        && (count == u16::MAX || usize::from(count) == pack.len());
    is_consistent.then_some(pack)
}

pub fn from_zipmap(mut rest: &[u8]) -> Option<Listpack> {
    let [count] = take(&mut rest)?;
    let mut pack = Listpack::new();
    while rest != [END] {
        let name_len = size(&mut rest)?;
        push(&mut pack, Element::new(rest.split_off(..name_len)?))?;
        let (value_len, [padding]) = (size(&mut rest)?, take(&mut rest)?);
        push(&mut pack, Element::new(rest.split_off(..value_len)?))?;
        rest.split_off(..usize::from(padding))?;
    }
    (count >= LONG_SIZE || usize::from(count) * 2 == pack.len()).then_some(pack)
}

fn ziplist_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [encoding] = take(rest)?;
    let len = match encoding {
        0x00..=0x3f => usize::from(encoding),
        0x40..=0x7f => u16::from_be_bytes([encoding & 0x3f, take::<1>(rest)?[0]]).into(),
        0x80 => u32::from_be_bytes(take(rest)?) as usize,
        0xf1..=0xfd => return Some(Element::Int((encoding - 0xf1).into())),
        0xfe => return integer(rest, 1),
        0xc0 => return integer(rest, 2),
        0xf0 => return integer(rest, 3),
        0xd0 => return integer(rest, 4),
        0xe0 => return integer(rest, 8),
        _ => return None,
    };
    rest.split_off(..len).map(Element::new)
}

/// A signed little-endian integer of `width` bytes.
fn integer<'a>(rest: &mut &[u8], width: usize) -> Option<Element<'a>> {
    let mut bytes = [0; 8];
    bytes[8 - width..].copy_from_slice(rest.split_off(..width)?);
    Some(Element::Int(i64::from_le_bytes(bytes) >> (64 - 8 * width)))
}

fn size(rest: &mut &[u8]) -> Option<usize> {
    match take(rest)? {
        [END] => None,
        [LONG_SIZE] => Some(u32::from_le_bytes(take(rest)?) as usize),
        [short] => Some(short.into()),
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

fn push(pack: &mut Listpack, element: Element<'_>) -> Option<()> {
    pack.has_room_for(element.encoded_len()).then(|| pack.push(element))
}
