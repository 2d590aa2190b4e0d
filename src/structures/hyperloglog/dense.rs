//! Registers of six bits each. Three bytes, read as a little-endian number, hold four of them,
//! the first in the lowest bits.

use super::{Observation, REGISTER_COUNT, Registers};

const REGISTER_BITS: usize = 6;
const REGISTER_MASK: u32 = (1 << REGISTER_BITS) - 1;
pub const BYTES: usize = REGISTER_COUNT * REGISTER_BITS / 8;

pub fn get(body: &[u8], index: usize) -> u8 {
    unpack(body.as_chunks().0[index / 4])[index % 4]
}

pub fn raise(body: &mut [u8], Observation { index, rank }: Observation) {
    let group = &mut body.as_chunks_mut().0[index / 4];
    let mut ranks = unpack(*group);
    ranks[index % 4] = ranks[index % 4].max(rank);
    *group = pack(ranks);
}

pub fn encode(registers: &Registers) -> impl Iterator<Item = u8> {
    registers.0.as_chunks().0.iter().flat_map(|&ranks| pack(ranks))
}

pub fn merge_into(body: &[u8], union: &mut Registers) {
    // Unpacking a stretch first leaves a loop of plain byte maxima, which is vectorised.
    const STRETCH_GROUPS: usize = 64;
    let stretches = body.as_chunks().0.as_chunks::<STRETCH_GROUPS>().0;
    for (groups, highest) in stretches.iter().zip(union.0.chunks_exact_mut(STRETCH_GROUPS * 4)) {
        let ranks = groups.map(unpack);
        for (highest, &rank) in highest.iter_mut().zip(ranks.as_flattened()) {
            *highest = rank.max(*highest);
        }
    }
}

fn pack(ranks: [u8; 4]) -> [u8; 3] {
    let packed = ranks.iter().rfold(0, |packed, &rank| packed << REGISTER_BITS | u32::from(rank));
    let [low, middle, high, _] = packed.to_le_bytes();
    [low, middle, high]
}

fn unpack([low, middle, high]: [u8; 3]) -> [u8; 4] {
    let packed = u32::from_le_bytes([low, middle, high, 0]);
    [0, 1, 2, 3].map(|at| (packed >> (at * REGISTER_BITS) & REGISTER_MASK) as u8)
}
