//! Keeping Linux's transparent huge pages from inflating a small heap, or undoing defragmentation.
//!
//! The allocator asks for them, because they make a large heap faster. But a huge page is resident
//! as a whole, and the kernel builds one around any memory in use, even long afterwards. That takes
//! back the free memory on either side without the allocator's knowing.

use std::ops::Range;
use std::sync::{Mutex, MutexGuard};

use hashbrown::HashMap;

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// A smaller heap gains nothing from huge pages, and they would make it several times as large.
const LARGE_HEAP_BYTES: isize = 8 << 20;

/// The one switch for the process. Huge pages are on while nothing vetoes them.
static VETOES: Mutex<Vetoes> = Mutex::new(Vetoes { count: 0, were_allowed: false });
static UNTIL_LARGE: Mutex<Option<SmallPagesOnly>> = Mutex::new(None);

struct Vetoes {
    count: usize,
    /// Whoever started the process may have forbidden them for good.
    were_allowed: bool,
}

/// Takes no huge pages until the heap is large.
pub fn postpone_huge_pages() {
    *lock(&UNTIL_LARGE) = Some(SmallPagesOnly::begin());
}

/// The allocator calls this, so it must not allocate.
pub(super) fn note_peak(used_bytes: isize) {
    if used_bytes > LARGE_HEAP_BYTES {
        *lock(&UNTIL_LARGE) = None;
    }
}

/// The standard mutex, unlike parking_lot's, waits without allocating.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under this lock")
}

/// How many bytes are known to be in use in each place where a huge page could be.
#[derive(Default)]
pub struct HugePages(HashMap<usize, usize>);

impl HugePages {
    pub(super) fn add(&mut self, used: Range<usize>) {
        let first = used.start - used.start % HUGE_PAGE_BYTES;
        for start in (first..used.end).step_by(HUGE_PAGE_BYTES) {
            *self.0.entry(start).or_default() +=
                used.end.min(start + HUGE_PAGE_BYTES) - used.start.max(start);
        }
    }

    /// What the data would occupy if all those places were huge pages.
    pub fn span_bytes(&self) -> u64 {
        (self.0.len() * HUGE_PAGE_BYTES) as u64
    }

    /// Has the kernel split each huge page that is not known to be mostly in use. Since Linux 6.12
    /// that frees the parts which were never written. It takes about half a millisecond for each.
    pub fn split_sparse(&self) {
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
        for mapping in maps.lines().filter_map(anonymous_mapping) {
            let whole = mapping.start.div_ceil(HUGE_PAGE_BYTES)..mapping.end / HUGE_PAGE_BYTES;
            let is_sparse = |start: &usize| self.0.get(start) < Some(&(HUGE_PAGE_BYTES / 4 * 3));
            whole.map(|index| index * HUGE_PAGE_BYTES).filter(is_sparse).for_each(system::split);
        }
    }
}

/// Reads a line of `/proc/self/maps`.
fn anonymous_mapping(line: &str) -> Option<Range<usize>> {
    let (start, end) = line.split_once(" rw-p 00000000 00:00 0")?.0.split_once('-')?;
    Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
}

/// Until this is dropped, the kernel makes no more huge pages for the process.
pub struct SmallPagesOnly(());

impl SmallPagesOnly {
    pub fn begin() -> Self {
        let vetoes = &mut *lock(&VETOES);
        if vetoes.count == 0 {
            vetoes.were_allowed = system::are_allowed();
            system::allow(false);
        }
        vetoes.count += 1;
        Self(())
    }
}

impl Drop for SmallPagesOnly {
    fn drop(&mut self) {
        let vetoes = &mut *lock(&VETOES);
        vetoes.count -= 1;
        if vetoes.count == 0 && vetoes.were_allowed {
            system::allow(true);
        }
    }
}

#[cfg(target_os = "linux")]
mod system {
    use libc::c_ulong;

    const UNUSED: c_ulong = 0;

    pub fn are_allowed() -> bool {
        // SAFETY: the call takes only numbers.
        unsafe { libc::prctl(libc::PR_GET_THP_DISABLE, UNUSED, UNUSED, UNUSED, UNUSED) == 0 }
    }

    pub fn allow(is_allowed: bool) {
        let disable = c_ulong::from(!is_allowed);
        // SAFETY: as above.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, disable, UNUSED, UNUSED, UNUSED) };
    }

    /// To act on advice about only a part of a huge page, the kernel must split it.
    pub fn split(address: usize) {
        // SAFETY: this advice changes no contents, whatever is mapped there by now.
        unsafe { libc::madvise(std::ptr::without_provenance_mut(address), 1, libc::MADV_COLD) };
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub fn are_allowed() -> bool {
        false
    }

    pub fn allow(_: bool) {}

    pub fn split(_: usize) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_counts_in_each_huge_page_that_it_touches() {
        let mut pages = HugePages::default();
        pages.add(HUGE_PAGE_BYTES - 10..2 * HUGE_PAGE_BYTES + 7);
        pages.add(0..5);
        assert_eq!([0, 1, 2].map(|n| pages.0[&(n * HUGE_PAGE_BYTES)]), [15, HUGE_PAGE_BYTES, 7]);
        assert_eq!(pages.span_bytes(), 6 << 20);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_heap_that_grows_large_does_not_end_another_veto() {
        postpone_huge_pages();
        let _veto = SmallPagesOnly::begin();
        note_peak(2 * LARGE_HEAP_BYTES);
        assert!(!system::are_allowed());
    }

    #[test]
    fn only_anonymous_mappings_are_split() {
        assert_eq!(anonymous_mapping("1000-a000 rw-p 00000000 00:00 0 "), Some(0x1000..0xa000));
        assert_eq!(anonymous_mapping("1000-a000 rw-p 00000000 fe:00 42  /bin/skerry"), None);
    }
}
