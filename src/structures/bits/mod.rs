//! A byte string read as an array of bits. Bit 0 is the highest bit of byte 0.

pub mod field;
mod kernels;

use std::ops::Range;

use kernels::Kernels;

/// A bitwise operation on two bitmaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
}

/// Bits past the end read as clear.
pub fn get(bitmap: &[u8], offset: u64) -> bool {
    bitmap.get(byte_of(offset)).is_some_and(|byte| byte & mask_of(offset) != 0)
}

/// Inverts a bit that lies inside the bitmap.
pub fn flip(bitmap: &mut [u8], offset: u64) {
    bitmap[byte_of(offset)] ^= mask_of(offset);
}

/// The number of set bits in a range that lies inside the bitmap.
pub fn count(bitmap: &[u8], bits: Range<u64>) -> u64 {
    let Some(last_bit) = bits.clone().next_back() else { return 0 };
    let (first, last) = (byte_of(bits.start), byte_of(last_bit));
    let before = bitmap[first] & !bits_from(bits.start);
    let after = bitmap[last] & (bits_from(last_bit) >> 1);
    let outside = before.count_ones() + after.count_ones();
    Kernels::best().count(&bitmap[first..=last]) - u64::from(outside)
}

/// The offset of the first bit equal to `bit`, in a range that lies inside the bitmap.
pub fn position(bitmap: &[u8], bits: Range<u64>, bit: bool) -> Option<u64> {
    let (first, last) = (byte_of(bits.start), byte_of(bits.clone().next_back()?));
    let filler = if bit { 0x00 } else { 0xff };
    let (index, hits) = match (bitmap[first] ^ filler) & bits_from(bits.start) {
        0 => {
            let index = first + 1 + Kernels::best().run_length(&bitmap[first + 1..=last], filler);
            (index, bitmap.get(index)? ^ filler)
        }
        hits => (first, hits),
    };
    Some(index as u64 * 8 + u64::from(hits.leading_zeros())).filter(|at| bits.contains(at))
}

/// Combines bitmaps into one as long as the longest. Shorter ones count as padded with zeros.
pub fn combine(operator: Operator, sources: &[&[u8]]) -> Vec<u8> {
    /// Each block of the result stays in the first-level cache while every source is folded in.
    const BLOCK_BYTES: usize = 8 << 10;

    let lengths = || sources.iter().map(|source| source.len());
    let len = lengths().max().unwrap_or(0);
    let nonzero_len = if operator == Operator::And { lengths().min().unwrap_or(0) } else { len };
    let kernels = Kernels::best();
    let mut result = Vec::with_capacity(len);
    for start in (0..nonzero_len).step_by(BLOCK_BYTES) {
        let end = nonzero_len.min(start + BLOCK_BYTES);
        let mut blocks =
            sources.iter().filter_map(|source| source.get(start..end.min(source.len())));
        result.extend_from_slice(blocks.next().unwrap_or_default());
        result.resize(end, 0);
        blocks.for_each(|block| kernels.apply(operator, &mut result[start..], block));
    }
    result.resize(len, 0);
    result
}

pub fn invert(bitmap: &[u8]) -> Vec<u8> {
    Kernels::best().invert(bitmap)
}

fn byte_of(offset: u64) -> usize {
    (offset / 8) as usize
}

fn mask_of(offset: u64) -> u8 {
    0x80 >> (offset % 8)
}

/// The bit at `offset` and those after it in the same byte.
fn bits_from(offset: u64) -> u8 {
    0xff >> (offset % 8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_agree_with_single_bits() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..5_000 {
            let mut bitmap = vec![if rng.bool() { 0x00 } else { 0xff }; rng.usize(1..20)];
            let len = bitmap.len() as u64 * 8;
            (0..rng.usize(..6)).for_each(|_| flip(&mut bitmap, rng.u64(..len)));
            let start = rng.u64(..len);
            let bits = start..rng.u64(start..=len);

            let set = bits.clone().filter(|&at| get(&bitmap, at));
            assert_eq!(count(&bitmap, bits.clone()), set.count() as u64);
            for bit in [false, true] {
                let expected = bits.clone().find(|&at| get(&bitmap, at) == bit);
                assert_eq!(position(&bitmap, bits.clone(), bit), expected);
            }
        }
    }

    #[test]
    fn short_sources_are_padded_with_zeros() {
        let mut rng = fastrand::Rng::with_seed(3);
        for round in 0..60 {
            let sources: Vec<Vec<u8>> = (0..rng.usize(1..4))
                .map(|_| (0..rng.usize(..=round * 400)).map(|_| rng.u8(..)).collect())
                .collect();
            let sources: Vec<&[u8]> = sources.iter().map(Vec::as_slice).collect();
            let operator = [Operator::And, Operator::Or, Operator::Xor][round % 3];
            let len = sources.iter().map(|source| source.len()).max().unwrap();
            let expected = (0..len).map(|at| {
                let bytes = sources.iter().map(|source| source.get(at).copied().unwrap_or(0));
                bytes.reduce(|a, b| kernels::tests::plain(operator, a, b)).unwrap()
            });
            assert!(expected.eq(combine(operator, &sources)), "round {round}");
        }
    }
}
