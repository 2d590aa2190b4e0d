//! The large form of a list: a deque of listpacks.
//!
//! No node is empty. A node exceeds the limit only if it holds a single element, or if the limit
//! was lowered after it was filled.
//!
//! A clone, such as a snapshot's, shares the nodes. Each is copied only if it then changes.

use std::collections::VecDeque;

use super::{End, NodeLimit, Step};
use crate::structures::listpack::Listpack;
use crate::structures::shared::Shared;
use crate::value::trail::Recorder;

pub(super) type Node = Shared<Listpack>;

#[derive(Clone, Default)]
pub(super) struct Chain {
    pub nodes: VecDeque<Node>,
    pub len: usize,
    pub recorder: Recorder,
    /// It shrank enough for the small form while it was recording.
    pub is_packing_put_off: bool,
}

impl Chain {
    pub fn outer_node(&mut self, end: End) -> Option<&mut Node> {
        match end {
            End::Left => self.nodes.front_mut(),
            End::Right => self.nodes.back_mut(),
        }
    }

    pub fn push_node(&mut self, end: End, node: Node) {
        self.len += node.len();
        match end {
            End::Left => self.nodes.push_front(node),
            End::Right => self.nodes.push_back(node),
        }
    }

    pub fn pop_node(&mut self, end: End) -> Option<Node> {
        let node = match end {
            End::Left => self.nodes.pop_front(),
            End::Right => self.nodes.pop_back(),
        }?;
        self.len -= node.len();
        Some(node)
    }

    pub fn push(&mut self, end: End, value: &[u8], limit: NodeLimit) {
        self.recorder.note(|_| Step::Pushed { end, count: 1, limit });
        match self.outer_node(end) {
            Some(node) if limit.admits(node, value) => {
                let at = end.of(node);
                node.insert(at, value);
                self.len += 1;
            }
            neighbour => {
                // A list that has filled one node is likely to fill the next just as far.
                let capacity = neighbour.map_or(0, |full| {
                    full.shrink_to_fit();
                    if full.len() > 1 { full.byte_len() } else { 0 }
                });
                let mut node = Listpack::with_capacity(capacity);
                node.push(value);
                self.push_node(end, node.into());
            }
        }
    }

    /// Removes `count` elements at `end`, without reading the nodes that go whole.
    pub fn discard(&mut self, end: End, mut count: usize, limit: NodeLimit) {
        while count > 0 {
            let outer = if end == End::Left { 0 } else { self.nodes.len() - 1 };
            let node = &mut self.nodes[outer];
            if count < node.len() {
                if self.recorder.is_on() {
                    for element in end.walk(node.iter()).take(count) {
                        let text = element.text();
                        self.recorder.note(|trail| Step::Popped {
                            end,
                            old: trail.keep(&text),
                            limit,
                        });
                    }
                }
                end.cut(node, count);
                self.len -= count;
                return;
            }
            let node = self.pop_node(end).expect("the node was just seen");
            count -= node.len();
            self.recorder.note(|trail| {
                trail.charge(node.byte_len());
                Step::NodePopped { end, node }
            });
        }
    }

    /// Lets `change` replace, add or remove elements in node `index`, and then restores the limit.
    pub fn edit(&mut self, index: usize, limit: NodeLimit, change: impl FnOnce(&mut Listpack)) {
        let node = &mut *self.nodes[index];
        self.len -= node.len();
        change(node);
        self.len += node.len();
        if node.is_empty() {
            self.nodes.remove(index);
        } else {
            self.split_if_full(index, limit);
        }
    }

    /// Adds any listpack on the right: cut up if it is too large, and merged if it is small.
    pub fn append(&mut self, node: Node, limit: NodeLimit) {
        if node.len() > 1 && !limit.allows(node.len(), node.byte_len()) {
            node.iter().for_each(|element| self.push(End::Right, &element.text(), limit));
        } else {
            self.merge_node(End::Right, node, limit);
        }
    }

    /// Adds a node at `end`, joining it to its neighbour if the two fit in one.
    pub fn merge_node(&mut self, end: End, mut node: Node, limit: NodeLimit) {
        let added = node.len();
        match self.outer_node(end) {
            _ if added == 0 => {}
            Some(outer)
                if limit.allows(outer.len() + added, outer.byte_len() + node.byte_len()) =>
            {
                if end == End::Left {
                    std::mem::swap(outer, &mut node);
                }
                outer.append(&node);
                self.len += added;
            }
            _ => self.push_node(end, node),
        }
    }

    /// Cuts up node `index` if it has outgrown the limit. What spills over joins the next node
    /// if it can, so that repeated insertions do not leave a trail of tiny nodes.
    pub fn split_if_full(&mut self, index: usize, limit: NodeLimit) {
        let node = &self.nodes[index];
        if limit.allows(node.len(), node.byte_len()) {
            return;
        }
        let mut pieces = Self::default();
        let affected = index..self.nodes.len().min(index + 2);
        self.nodes.drain(affected).for_each(|node| pieces.append(node, limit));
        for mut piece in pieces.nodes.into_iter().rev() {
            piece.shrink_to_fit();
            self.nodes.insert(index, piece);
        }
    }

    /// The node that holds element `index` and the element's index in it, from the nearer end.
    pub fn locate(&self, index: usize) -> Option<(usize, usize)> {
        let mut nodes = self.nodes.iter().map(|node| node.len()).enumerate();
        if index < self.len / 2 {
            let mut end = 0;
            nodes.find_map(|(node, len)| {
                end += len;
                (index < end).then(|| (node, index + len - end))
            })
        } else {
            let mut start = (index < self.len).then_some(self.len)?;
            nodes.rev().find_map(|(node, len)| {
                start -= len;
                Some((node, index.checked_sub(start)?))
            })
        }
    }
}
