//! A boxed byte string that is one pointer wide, so that a table slot can hold it.
//!
//! ```text
//! Thin ──▶ │ len: u32 │ bytes … │
//! ```

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};
use std::{fmt, slice};

use super::cache::prefetch;

/// Invariant: points to an allocation of `Thin::layout(len)` that it alone owns, fully written.
pub struct Thin(NonNull<u32>);

// SAFETY: a `Thin` owns plain bytes and shares them with nothing, like a `Box<[u8]>`.
unsafe impl Send for Thin {}
// SAFETY: as above; a shared `Thin` only reads.
unsafe impl Sync for Thin {}

impl Thin {
    pub fn new(bytes: &[u8]) -> Self {
        Self::concat(&[bytes])
    }

    /// # Panics
    /// If the parts add up to 4 GiB or more.
    #[inline]
    pub fn concat(parts: &[&[u8]]) -> Self {
        let len =
            parts.iter().try_fold(0_u32, |sum, part| sum.checked_add(part.len().try_into().ok()?));
        let len = len.expect("arguments are limited to less than 4 GiB");
        let layout = Self::layout(len as usize);
        // SAFETY: the layout is never empty, as it holds the length.
        let start = NonNull::new(unsafe { alloc::alloc(layout) }.cast::<u32>())
            .unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // SAFETY: the new allocation is aligned for the length and has room for it and every part.
        unsafe {
            start.write(len);
            let mut next = start.add(1).cast::<u8>().as_ptr();
            for part in parts {
                ptr::copy_nonoverlapping(part.as_ptr(), next, part.len());
                next = next.add(part.len());
            }
        }
        Self(start)
    }

    /// Starts loading the bytes into the cache, without waiting for them.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.0.as_ptr());
    }

    /// The size of the allocation, as the allocator rounds it.
    pub fn memory_usage(&self) -> usize {
        Self::layout(self.len()).size().next_multiple_of(16)
    }

    #[inline]
    fn layout(len: usize) -> Layout {
        Layout::from_size_align(size_of::<u32>() + len, align_of::<u32>()).expect("a small layout")
    }
}

impl Deref for Thin {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: by the invariant, the length is followed by that many written bytes.
        unsafe { slice::from_raw_parts(self.0.add(1).cast().as_ptr(), self.0.read() as usize) }
    }
}

impl DerefMut for Thin {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` makes the access exclusive.
        unsafe { slice::from_raw_parts_mut(self.0.add(1).cast().as_ptr(), self.0.read() as usize) }
    }
}

impl Drop for Thin {
    fn drop(&mut self) {
        // SAFETY: the allocation was made with this layout, and nothing else refers to it.
        unsafe { alloc::dealloc(self.0.cast().as_ptr(), Self::layout(self.len())) }
    }
}

impl Clone for Thin {
    fn clone(&self) -> Self {
        Self::new(self)
    }
}

impl fmt::Debug for Thin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_like_a_vec() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..500 {
            let mut model: Vec<u8> = (0..rng.usize(..80)).map(|_| rng.u8(..)).collect();
            let (head, tail) = model.split_at(rng.usize(..=model.len()));
            let mut thin = Thin::concat(&[head, tail]);
            let copy = thin.clone();
            assert_eq!(*copy, *model);
            thin.reverse();
            model.reverse();
            assert_eq!(*thin, *model);
        }
    }
}
