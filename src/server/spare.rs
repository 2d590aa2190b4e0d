//! Buffers that a thread lends to whichever connection it is serving.
//!
//! A connection has bytes in hand only briefly, between a read and the next write. Using the same
//! memory for all of them keeps it in the processor's cache, and leaves an idle connection with
//! no buffer at all.

use std::cell::Cell;
use std::thread::LocalKey;

/// A buffer that has grown past this is freed instead of being kept.
const MAX_KEPT_BYTES: usize = 2 << 20;

thread_local! {
    static INPUT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
    static OUTPUT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Clone, Copy)]
pub enum Spare {
    Input,
    Output,
}

impl Spare {
    /// The buffer, or a new one if another connection still has it.
    #[inline]
    pub fn borrow(self) -> Vec<u8> {
        self.slot().take()
    }

    #[inline]
    pub fn give_back(self, mut buffer: Vec<u8>) {
        if (1..=MAX_KEPT_BYTES).contains(&buffer.capacity()) {
            buffer.clear();
            self.slot().set(buffer);
        }
    }

    /// Frees this thread's buffers. Each can keep a whole huge page resident.
    pub fn free_all() {
        drop([Self::Input.borrow(), Self::Output.borrow()]);
    }

    #[inline]
    fn slot(self) -> &'static LocalKey<Cell<Vec<u8>>> {
        match self {
            Self::Input => &INPUT,
            Self::Output => &OUTPUT,
        }
    }
}
