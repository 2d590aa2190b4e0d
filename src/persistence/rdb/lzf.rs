//! LZF, the compression of long strings.
//!
//! ```text
//! 000LLLLL │ bytes                  L + 1 bytes as they are
//! LLLDDDDD │ DDDDDDDD               L + 2 bytes from D + 1 back, where L is 1 to 6
//! 111DDDDD │ LLLLLLLL │ DDDDDDDD    L + 9 bytes from D + 1 back
//! ```
//!
//! The `lzf` crate decompresses. Its compressor clears half a megabyte for every string, which
//! costs far more than compressing a short one, so this one keeps its table between strings.

const MAX_LITERALS: usize = 32;
const MIN_MATCH: usize = 3;
const MAX_MATCH: usize = 264;
const MAX_DISTANCE: usize = 8192;
const TABLE_BITS: u32 = 12;
/// The header of a compressed string is longer by about this much.
const MIN_SAVING_BYTES: usize = 4;

/// Returns `None` unless `packed` expands to exactly `len` bytes.
pub fn decompress(packed: &[u8], len: usize) -> Option<Vec<u8>> {
    // Three bytes give the longest match, so a larger claim is false and must not be allocated.
    if len > packed.len().saturating_mul(MAX_MATCH / 3) {
        return None;
    }
    lzf::decompress(packed, len).ok().filter(|string| string.len() == len)
}

#[derive(Default)]
pub struct Compressor {
    /// Where each hash of three bytes was last seen. Whatever an earlier string left is only a
    /// poor guess, since each is checked against the present one.
    last_seen: Vec<u32>,
    packed: Vec<u8>,
}

impl Compressor {
    /// Returns `None` if too little would be saved.
    pub fn compress(&mut self, string: &[u8]) -> Option<&[u8]> {
        self.last_seen.resize(1 << TABLE_BITS, 0);
        self.packed.clear();
        let (mut at, mut unmatched) = (0, 0);
        while let Some(&[a, b, c]) = string[at..].first_chunk() {
            let hash = u32::from_le_bytes([a, b, c, 0]).wrapping_mul(0x9e37_79b1);
            let slot = &mut self.last_seen[(hash >> (32 - TABLE_BITS)) as usize];
            let earlier = std::mem::replace(slot, at as u32) as usize;
            if earlier >= at || at - earlier > MAX_DISTANCE || string[earlier..][..3] != [a, b, c] {
                // Stride ever faster through data that shows no sign of repeating.
                at = string.len().min(at + 1 + (at - unmatched) / 128);
                continue;
            }
            let pairs = string[earlier..].iter().zip(&string[at..]).take(MAX_MATCH);
            let len = pairs.take_while(|(before, now)| before == now).count();
            self.add_literals(&string[unmatched..at]);
            self.add_match(at - earlier, len);
            at += len;
            unmatched = at;
        }
        if unmatched == 0 {
            return None;
        }
        self.add_literals(&string[unmatched..]);
        (self.packed.len() + MIN_SAVING_BYTES <= string.len()).then_some(&self.packed)
    }

    fn add_literals(&mut self, literals: &[u8]) {
        for run in literals.chunks(MAX_LITERALS) {
            self.packed.push(run.len() as u8 - 1);
            self.packed.extend_from_slice(run);
        }
    }

    fn add_match(&mut self, distance: usize, len: usize) {
        debug_assert!((MIN_MATCH..=MAX_MATCH).contains(&len));
        let [high, low] = (distance as u16 - 1).to_be_bytes();
        match len - 2 {
            short @ ..7 => self.packed.extend([(short as u8) << 5 | high, low]),
            long => self.packed.extend([7 << 5 | high, (long - 7) as u8, low]),
        }
    }
}
