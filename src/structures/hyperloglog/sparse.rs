//! Registers as runs of equal ranks. Lengths and ranks are stored less one.
//!
//! ```text
//! 00llllll             1 to 64 zeros
//! 01llllll llllllll    1 to 16,384 zeros
//! 1rrrrrll             1 to 4 registers of rank 1 to 32
//! ```

use std::ops::Range;

use smallvec::SmallVec;

use super::{Corrupt, HEADER_BYTES, Observation, REGISTER_COUNT, Registers};

/// One run of all the registers.
pub const EMPTY: [u8; 2] = [0x7f, 0xff];

const MAX_RANK: u8 = 32;
const MAX_RANKED_LEN: usize = 4;
const MAX_SHORT_ZEROS: usize = 64;
/// How far a change looks for runs to join. With this figure the bytes come out as Redis's do.
const JOIN_STEPS: usize = 5;

/// The rank is too high for a run, or the counter would be too long.
pub struct NeedsDense;

#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    len: usize,
}

impl Run {
    /// The run at the start of `bytes`, and the number of bytes that it takes.
    #[inline]
    fn decode(bytes: &[u8]) -> Option<(Self, usize)> {
        let (rank, len, size) = match *bytes {
            [byte @ 0x80..=0xff, ..] => ((byte >> 2 & 0x1f) + 1, usize::from(byte & 0x03), 1),
            [byte @ 0x00..0x40, ..] => (0, usize::from(byte), 1),
            [high, low, ..] => (0, usize::from(u16::from_be_bytes([high & 0x3f, low])), 2),
            _ => return None,
        };
        Some((Self { rank, len: len + 1 }, size))
    }

    fn encode(self) -> SmallVec<[u8; 2]> {
        match (self.rank, self.len) {
            (_, 0) => SmallVec::new(),
            (0, len @ ..=MAX_SHORT_ZEROS) => SmallVec::from_slice(&[len as u8 - 1]),
            (0, len) => SmallVec::from_buf((0x4000 | (len as u16 - 1)).to_be_bytes()),
            (rank, len) => SmallVec::from_slice(&[0x80 | (rank - 1) << 2 | (len as u8 - 1)]),
        }
    }
}

/// A run, with where it lies in the body and among the registers.
struct Span {
    rank: u8,
    bytes: Range<usize>,
    registers: Range<usize>,
}

pub fn describe(body: &[u8]) -> String {
    let runs = spans(body).map(|Span { rank, bytes, registers }| match (rank, bytes.len()) {
        (0, 1) => format!("z:{}", registers.len()),
        (0, _) => format!("Z:{}", registers.len()),
        _ => format!("v:{rank},{}", registers.len()),
    });
    runs.collect::<Vec<_>>().join(" ")
}

fn spans(body: &[u8]) -> impl Iterator<Item = Span> {
    let (mut at, mut index) = (0, 0);
    std::iter::from_fn(move || {
        let (Run { rank, len }, size) = Run::decode(&body[at..])?;
        let span = Span { rank, bytes: at..at + size, registers: index..index + len };
        (at, index) = (span.bytes.end, span.registers.end);
        Some(span)
    })
}

/// Every other function here expects a body that has passed this one.
pub fn check(body: &[u8]) -> Result<(), Corrupt> {
    match spans(body).find(|span| span.registers.end >= REGISTER_COUNT) {
        Some(last) if last.registers.end == REGISTER_COUNT && last.bytes.end == body.len() => {
            Ok(())
        }
        _ => Err(Corrupt),
    }
}

pub fn get(body: &[u8], index: usize) -> u8 {
    find(body, index).0.rank
}

pub fn merge_into(body: &[u8], union: &mut Registers) {
    for span in spans(body).filter(|span| span.rank > 0) {
        union.0[span.registers].iter_mut().for_each(|highest| *highest = span.rank.max(*highest));
    }
}

/// Splits the run that holds the register into up to three. `counter` includes its header.
pub fn raise(counter: &mut Vec<u8>, seen: Observation, max_bytes: usize) -> Result<(), NeedsDense> {
    let (old, previous_at) = find(&counter[HEADER_BYTES..], seen.index);
    if old.rank >= seen.rank {
        return Ok(());
    }
    if seen.rank > MAX_RANK {
        return Err(NeedsDense);
    }
    let runs = [
        Run { rank: old.rank, len: seen.index - old.registers.start },
        Run { rank: seen.rank, len: 1 },
        Run { rank: old.rank, len: old.registers.end - seen.index - 1 },
    ];
    let encoded: SmallVec<[u8; 5]> = runs.into_iter().flat_map(Run::encode).collect();
    let growth = encoded.len().saturating_sub(old.bytes.len());
    if growth > 0 && counter.len() + growth > max_bytes {
        return Err(NeedsDense);
    }
    counter.splice(HEADER_BYTES + old.bytes.start..HEADER_BYTES + old.bytes.end, encoded);
    join_equal_runs(counter, HEADER_BYTES + previous_at);
    Ok(())
}

/// The run that holds a register, and where the run before it starts.
fn find(body: &[u8], index: usize) -> (Span, usize) {
    let mut previous_at = 0;
    for span in spans(body) {
        if index < span.registers.end {
            return (span, previous_at);
        }
        previous_at = span.bytes.start;
    }
    unreachable!("a checked body covers every register")
}

fn join_equal_runs(counter: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let Some((run, size)) = Run::decode(&counter[at..]) else { return };
        match Run::decode(&counter[at + size..]) {
            Some((next, _))
                if run.rank > 0
                    && run.rank == next.rank
                    && run.len + next.len <= MAX_RANKED_LEN =>
            {
                counter.splice(at..at + 2, Run { len: run.len + next.len, ..run }.encode());
            }
            _ => at += size,
        }
    }
}
