//! HyperLogLog counters, in the very bytes that Redis keeps in a string.
//!
//! ```text
//!  0        4          5          8                  16
//! ["HYLL"] [encoding] [3 unused] [cached count, LE] [registers, dense or sparse]
//! ```
//!
//! The top bit of the cached count marks it as stale. Clients can write any bytes into a string,
//! so registers are checked before they are changed, and a failed call changes nothing.

mod dense;
mod estimate;
mod sparse;
#[cfg(test)]
mod tests;

const INDEX_BITS: u32 = 14;
const REGISTER_COUNT: usize = 1 << INDEX_BITS;
/// The hash bits that are left for the rank. A rank is at most one more than this.
const RANK_BITS: u32 = 64 - INDEX_BITS;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
const COUNT_AT: usize = 8;
const HEADER_BYTES: usize = 16;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const STALE: u64 = 1 << 63;

/// A sparse counter's runs do not add up to the number of registers.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

/// What one element says: this register is at least this high.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    index: usize,
    rank: u8,
}

impl Observation {
    fn of(element: &[u8]) -> Self {
        let hash = murmur64a(element);
        let rank = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() + 1;
        Self { index: hash as usize % REGISTER_COUNT, rank: rank as u8 }
    }
}

/// All registers, one to a byte: the form in which counters are merged and estimated.
#[derive(PartialEq, Eq)]
pub struct Registers([u8; REGISTER_COUNT]);

impl Registers {
    pub const EMPTY: Self = Self([0; REGISTER_COUNT]);

    pub fn estimate(&self) -> u64 {
        estimate::cardinality(&self.0).min(STALE - 1)
    }

    pub fn ranks(&self) -> &[u8] {
        &self.0
    }

    /// The observations that would build these registers from nothing.
    pub fn observations(&self) -> impl Iterator<Item = Observation> {
        let all = self.0.iter().enumerate().map(|(index, &rank)| Observation { index, rank });
        all.filter(|observation| observation.rank > 0)
    }
}

/// A string whose header has been checked.
pub struct HyperLogLog<B>(B);

/// The bytes of a counter that has seen nothing.
pub fn empty() -> Vec<u8> {
    [MAGIC, &[SPARSE], &[0; HEADER_BYTES - ENCODING_AT - 1], &sparse::EMPTY].concat()
}

impl<B: AsRef<[u8]>> HyperLogLog<B> {
    pub fn new(bytes: B) -> Option<Self> {
        let (header, body) = bytes.as_ref().split_at_checked(HEADER_BYTES)?;
        let well_formed = match header[ENCODING_AT] {
            DENSE => body.len() == dense::BYTES,
            encoding => encoding == SPARSE,
        };
        (header.starts_with(MAGIC) && well_formed).then_some(Self(bytes))
    }

    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[ENCODING_AT] == DENSE
    }

    pub fn cached_count(&self) -> Option<u64> {
        Some(self.count_field()).filter(|count| count & STALE == 0)
    }

    /// Raises each of `union`'s registers to this counter's.
    pub fn merge_into(&self, union: &mut Registers) -> Result<(), Corrupt> {
        if self.is_dense() {
            dense::merge_into(self.body(), union);
        } else {
            sparse::check(self.body())?;
            sparse::merge_into(self.body(), union);
        }
        Ok(())
    }

    /// What `elements` would add to this counter. Most elements add nothing to a large one.
    pub fn news(&self, elements: &[&[u8]]) -> Result<Vec<Observation>, Corrupt> {
        let read = if self.is_dense() {
            dense::get
        } else {
            sparse::check(self.body())?;
            sparse::get
        };
        let observations = elements.iter().map(|element| Observation::of(element));
        Ok(observations.filter(|seen| seen.rank > read(self.body(), seen.index)).collect())
    }

    /// A sparse counter's runs, in the notation of PFDEBUG DECODE.
    pub fn describe_runs(&self) -> Option<String> {
        (!self.is_dense()).then(|| sparse::describe(self.body()))
    }

    fn count_field(&self) -> u64 {
        u64::from_le_bytes(*self.0.as_ref()[COUNT_AT..].first_chunk().expect("a whole header"))
    }

    fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER_BYTES..]
    }
}

impl HyperLogLog<&mut Vec<u8>> {
    /// Raises registers, turning dense rather than growing past `max_sparse_bytes`.
    ///
    /// The counter must have passed [`Self::news`] or [`Self::merge_into`].
    pub fn record(
        &mut self,
        observations: impl IntoIterator<Item = Observation>,
        max_sparse_bytes: usize,
    ) {
        for seen in observations {
            if !self.is_dense() {
                if sparse::raise(self.0, seen, max_sparse_bytes).is_ok() {
                    continue;
                }
                let mut registers = Box::new(Registers::EMPTY);
                sparse::merge_into(self.body(), &mut registers);
                self.store_dense(&registers);
            }
            dense::raise(&mut self.0[HEADER_BYTES..], seen);
        }
        self.cache_count(self.count_field() | STALE);
    }

    /// Replaces all the registers.
    pub fn store_dense(&mut self, registers: &Registers) {
        self.0.truncate(HEADER_BYTES);
        self.0.reserve_exact(dense::BYTES);
        self.0.extend(dense::encode(registers));
        self.0[ENCODING_AT] = DENSE;
        self.cache_count(self.count_field() | STALE);
    }

    /// Changes the encoding and nothing else. `registers` are this counter's own.
    pub fn turn_dense(&mut self, registers: &Registers) {
        let count = self.count_field();
        self.store_dense(registers);
        self.cache_count(count);
    }

    pub fn cache_count(&mut self, count: u64) {
        self.0[COUNT_AT..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
    }
}

/// MurmurHash64A, with the seed that the format fixes.
fn murmur64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;
    let multiply = |value: u64| value.wrapping_mul(MULTIPLIER);
    let fold = |value: u64| value ^ value >> 47;

    let (words, tail) = bytes.as_chunks();
    let mut hash = SEED ^ multiply(bytes.len() as u64);
    for word in words {
        hash = multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(*word)))));
    }
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}
