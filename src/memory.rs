//! The allocator, and the count of allocated bytes that `maxmemory` is held against.
//!
//! Every allocation in the process is counted at the size that mimalloc really hands out. Each
//! thread keeps a small private balance and settles it in batches, so allocating touches no
//! shared cache line.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};

use mimalloc::MiMalloc;

/// The most by which each other thread can make [`used_bytes`] wrong.
const MAX_BALANCE_BYTES: usize = 8 * 1024;

#[global_allocator]
static ALLOCATOR: Counting = Counting;
static USED: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);
static EXEMPT: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static BALANCE: Cell<isize> = const { Cell::new(0) };
}

#[inline]
pub fn used_bytes() -> u64 {
    (USED.load(Relaxed) + BALANCE.get()).max(0) as u64
}

pub fn peak_bytes() -> u64 {
    used_bytes().max(PEAK.load(Relaxed) as u64)
}

/// The part of [`used_bytes`] that is under an [`Exemption`].
pub fn exempt_bytes() -> u64 {
    EXEMPT.load(Relaxed) as u64
}

/// Keeps some bytes from counting against `maxmemory`, until it is dropped. It goes with data that
/// is about to be freed anyway, and that no eviction could free any sooner.
#[derive(Default)]
pub struct Exemption(usize);

impl Exemption {
    pub fn add(&mut self, bytes: usize) {
        self.0 += bytes;
        EXEMPT.fetch_add(bytes, Relaxed);
    }

    pub fn bytes(&self) -> usize {
        self.0
    }
}

impl Drop for Exemption {
    fn drop(&mut self) {
        EXEMPT.fetch_sub(self.0, Relaxed);
    }
}

/// The memory that the operating system has given the process, where it can be asked.
pub fn resident_bytes() -> Option<u64> {
    let statm = std::fs::read_to_string("/proc/self/statm").ok()?;
    let pages: u64 = statm.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

/// Publishes this thread's balance. A thread calls it before it ends.
pub fn settle() {
    let balance = BALANCE.replace(0);
    let used = USED.fetch_add(balance, Relaxed) + balance;
    if used > PEAK.load(Relaxed) {
        PEAK.fetch_max(used, Relaxed);
    }
}

/// Returns this thread's free pages to the operating system.
pub fn purge() {
    // SAFETY: mimalloc allows this call at any time, from any thread.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// What a request for `size` bytes occupies: mimalloc has four size classes per doubling.
#[inline]
pub fn allocated_size(size: usize) -> usize {
    let step = match size {
        ..=8 => 8,
        9..=128 => 16,
        _ => (1 << (size - 1).ilog2() >> 2).min(64 * 1024),
    };
    (size + step - 1) & !(step - 1)
}

#[inline]
fn count(allocated: usize, freed: usize) {
    let balance =
        BALANCE.get() + allocated_size(allocated) as isize - allocated_size(freed) as isize;
    BALANCE.set(balance);
    if balance.unsigned_abs() > MAX_BALANCE_BYTES {
        settle();
    }
}

/// Counts `block` unless the allocation failed, and passes it on.
#[inline]
fn counted(block: *mut u8, allocated: usize, freed: usize) -> *mut u8 {
    if !block.is_null() {
        count(allocated, freed);
    }
    block
}

struct Counting;

// SAFETY: every call goes to mimalloc unchanged, and counting never allocates.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the ones that mimalloc needs.
        counted(unsafe { MiMalloc.alloc(layout) }, layout.size(), 0)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        counted(unsafe { MiMalloc.alloc_zeroed(layout) }, layout.size(), 0)
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: as above.
        counted(unsafe { MiMalloc.realloc(block, layout, new_size) }, new_size, layout.size())
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(0, layout.size());
        // SAFETY: as above.
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_counted_as_mimalloc_rounds_them() {
        for size in 1..20_000 {
            // SAFETY: the function only computes.
            let rounded = unsafe { libmimalloc_sys::mi_good_size(size) };
            assert_eq!(allocated_size(size), rounded, "{size}");
        }
    }
}
