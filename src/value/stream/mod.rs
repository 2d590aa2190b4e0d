//! Streams: a [`Log`] of entries in ID order, and the consumer [`Group`]s that read it.
//!
//! The two are independent. An entry may leave the log while a group still has it pending.

mod group;
mod id;
mod log;
mod node;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use self::group::{Consumer, Group, NOBODY, Pending, Position};
pub use self::id::StreamId;
pub use self::log::{History, Log, MAX_ENTRY_BYTES, NodeLimits, Precision, Threshold};
pub use self::node::{Entry, Node};

#[derive(Clone, Default)]
pub struct Stream {
    pub log: Log,
    pub groups: BTreeMap<Box<[u8]>, Group>,
}

impl Stream {
    pub fn len(&self) -> usize {
        self.log.len()
    }

    pub fn memory_usage(&self) -> usize {
        self.copy_bytes() + self.log.shared_bytes()
    }

    /// The bytes that a clone does not share.
    pub fn copy_bytes(&self) -> usize {
        let groups = self
            .groups
            .iter()
            .map(|(name, group)| name.len() + size_of::<Group>() + group.memory_usage());
        size_of::<Self>() + self.log.copy_bytes() + groups.sum::<usize>()
    }

    /// Whether every group has read and acknowledged the entry.
    pub fn is_acknowledged(&self, id: StreamId) -> bool {
        self.groups.values().all(|group| group.is_done_with(id))
    }

    /// Trims only entries that every group has acknowledged. It goes entry by entry, so an
    /// approximate trim only limits how many it looks at.
    ///
    /// Returns how many went from the front, and the IDs of those that lay behind an entry which
    /// had to stay. These leave gaps, so they count as deletions.
    pub fn trim_acknowledged(
        &mut self,
        threshold: Threshold,
        precision: Precision,
    ) -> (usize, Vec<StreamId>) {
        let limit = match precision {
            Precision::Exact => usize::MAX,
            Precision::Approximate { limit } => limit,
        };
        let read_by_all = self.groups.values().map(|group| group.position.last_delivered_id).min();
        let candidates = self.log.range(StreamId::MIN..=read_by_all.unwrap_or(StreamId::MAX));
        let (mut from_front, mut behind) = (0, Vec::new());
        for (index, entry) in candidates.take(limit).enumerate() {
            if !threshold.excludes(entry.id, self.len() - from_front - behind.len() - 1) {
                break;
            }
            match self.is_acknowledged(entry.id) {
                true if index == from_front => from_front += 1,
                true => behind.push(entry.id),
                false => {}
            }
        }
        self.log.trim(Threshold::MaxLen(self.len() - from_front), Precision::Exact);
        behind.retain(|&id| self.log.delete(id));
        (from_front, behind)
    }
}
