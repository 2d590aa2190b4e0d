//! Streams: a [`Log`] of entries in ID order, and the consumer [`Group`]s that read it.
//!
//! The two are independent. An entry may leave the log while a group still has it pending.

mod group;
mod group_edit;
mod id;
mod log;
mod node;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use self::group::{Consumer, Group, NOBODY, Pending, Position};
pub use self::group_edit::GroupEdit;
pub use self::id::StreamId;
pub use self::log::{History, Log, MAX_ENTRY_BYTES, NodeLimits, Precision, Threshold};
pub use self::node::{Entry, Node};
use super::trail::{self, Recorder, Span};

#[derive(Clone, Default)]
pub struct Stream {
    pub log: Log,
    groups: BTreeMap<Box<[u8]>, Group>,
}

pub(super) enum Step {
    Log(log::Step),
    GroupAdded { name: Span },
    GroupRemoved { name: Span, old: Box<Group> },
    GroupChanged { name: Span, old: group_edit::Part },
}

impl From<log::Step> for trail::Step {
    #[inline]
    fn from(step: log::Step) -> Self {
        Step::Log(step).into()
    }
}

impl From<Log> for Stream {
    fn from(log: Log) -> Self {
        Self { log, groups: BTreeMap::new() }
    }
}

impl Stream {
    pub fn groups(&self) -> &BTreeMap<Box<[u8]>, Group> {
        &self.groups
    }

    pub fn edit_group<'a>(&'a mut self, name: &'a [u8]) -> Option<GroupEdit<'a>> {
        Some(GroupEdit::new(name, self.groups.get_mut(name)?, &mut self.log))
    }

    pub fn edit_each_group(&mut self, mut edit: impl FnMut(GroupEdit<'_>)) {
        for (name, group) in &mut self.groups {
            edit(GroupEdit::new(name, group, &mut self.log));
        }
    }

    /// Adds a group if its name is free, and tells whether it was.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        let is_free = !self.groups.contains_key(name);
        if is_free {
            self.groups.insert(name.into(), group);
            self.recorder().note(|trail| Step::GroupAdded { name: trail.keep(name) });
        }
        is_free
    }

    /// Returns whether the group was there.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let Some(old) = self.groups.remove(name) else { return false };
        self.recorder()
            .note(|trail| Step::GroupRemoved { name: trail.keep(name), old: old.into() });
        true
    }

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
        let read_by_all =
            self.groups.values().map(|group| group.position().last_delivered_id).min();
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

    pub(super) fn recorder(&mut self) -> &mut Recorder {
        &mut self.log.recorder
    }

    pub(super) fn undo(&mut self, step: Step, texts: &[u8]) {
        match step {
            Step::Log(step) => self.log.undo(step),
            Step::GroupAdded { name } => _ = self.remove_group(&texts[name]),
            Step::GroupRemoved { name, old } => _ = self.add_group(&texts[name], *old),
            Step::GroupChanged { name, old } => {
                old.restore(self.groups.get_mut(&texts[name]).expect("the group is there"), texts);
            }
        }
    }
}
