//! Where a command's keys are among its arguments, and what it does to them.

use std::iter;

use bitflags::bitflags;
use either::Either;

use crate::protocol::Args;
use crate::protocol::number::parse_u64;

bitflags! {
    /// Redis's key-specification flags. ACL key rules go by the last four: `ACCESS` needs read
    /// permission, and `UPDATE`, `INSERT` and `DELETE` need write permission.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Access: u8 {
        const RO = 1 << 0;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
    }
}

impl Access {
    /// Reveals only facts about the value, as LLEN and EXISTS do.
    pub const INSPECT: Self = Self::RO;
    /// Reveals the value, as GET does.
    pub const READ: Self = Self::RO.union(Self::ACCESS);
    /// Changes the value without revealing it, as HSET does.
    pub const CHANGE: Self = Self::RW.union(Self::UPDATE);
    /// Reveals and changes the value, as INCR does.
    pub const EXCHANGE: Self = Self::CHANGE.union(Self::ACCESS);
    /// Only adds to the value, as LPUSH does.
    pub const ADD: Self = Self::RW.union(Self::INSERT);
    /// Only removes from the value, as HDEL does.
    pub const TRIM: Self = Self::RW.union(Self::DELETE);
    /// Removes from the value and reveals what it removed, as LPOP does.
    pub const POP: Self = Self::TRIM.union(Self::ACCESS);
    /// Replaces the value whatever it was, as MSET does.
    pub const OVERWRITE: Self = Self::OW.union(Self::UPDATE);
    /// Removes the key, as DEL does.
    pub const REMOVE: Self = Self::RM.union(Self::DELETE);
}

#[derive(Clone, Copy)]
pub struct Keys {
    pub search: Search,
    pub access: Access,
}

#[derive(Clone, Copy)]
pub enum Search {
    /// From `first` to `last` inclusive. A negative `last` counts from the end, -1 being the last.
    Range { first: usize, last: isize, step: usize },
    /// The argument at `at` says how many keys follow it.
    Counted { at: usize, step: usize },
    /// Found by parsing. The arguments have the right arity, but may be invalid in any other way.
    Parsed(fn(Args) -> Positions),
    /// The same, for keys that are not evenly spaced. Each is found from the one before, or from 0.
    Stepped(fn(Args, usize) -> Option<usize>),
}

impl Search {
    /// Every argument from `first` on.
    pub const fn from(first: usize) -> Self {
        Self::Range { first, last: -1, step: 1 }
    }

    pub const fn counted(at: usize) -> Self {
        Self::Counted { at, step: 1 }
    }

    /// The indexes of the keys. All are within `args`, whatever a count among them claims.
    #[inline]
    pub fn find(self, args: Args) -> impl Iterator<Item = usize> {
        let found = match self {
            Self::Range { first, last, step } => {
                let base = if last < 0 { args.len() } else { 0 };
                Positions { next: first, end: base.saturating_add_signed(last + 1), step }
            }
            Self::Counted { at, step } => {
                let count = args.get(at).and_then(|count| parse_u64(count)).unwrap_or(0);
                let count = count.min(args.len() as u64) as usize;
                Positions { next: at + 1, end: at + 1 + count * step, step }
            }
            Self::Parsed(parse) => parse(args),
            Self::Stepped(step) => {
                let next = move |&at: &usize| step(args, at).filter(|&next| next < args.len());
                return Either::Right(iter::successors(next(&0), next));
            }
        };
        Either::Left(Positions { end: found.end.min(args.len()), ..found })
    }
}

/// Indexes into a command's arguments.
#[derive(Clone, Debug)]
pub struct Positions {
    next: usize,
    end: usize,
    step: usize,
}

impl Positions {
    pub const NONE: Self = Self::of(0..0);

    pub const fn of(range: std::ops::Range<usize>) -> Self {
        Self { next: range.start, end: range.end, step: 1 }
    }
}

impl Iterator for Positions {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let at = (self.next < self.end).then_some(self.next)?;
        self.next += self.step;
        Some(at)
    }
}
