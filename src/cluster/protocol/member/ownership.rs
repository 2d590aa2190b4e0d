//! Who serves each slot, and who follows whom.
//!
//! A slot goes to the claim with the highest epoch. Elections make epochs unique by a majority's
//! votes. Where an operator's order has made two equal, the node with the lower ID takes a new one.

use super::Member;
use crate::cluster::protocol::message::{Body, Header};
use crate::cluster::protocol::node::{LinkId, Node, NodeId, Role};
use crate::cluster::protocol::slots::SlotSet;
use crate::cluster::protocol::view::Move;

/// How long a primary must be without a working replica before another's is moved to it.
/// After a failover, its own replicas need a moment to follow it.
const ORPHAN_DELAY_MS: u64 = 5000;

impl Member {
    /// Takes a heartbeat's word on its sender's role and slots.
    pub(super) fn accept_role(&mut self, link: LinkId, header: &Header) {
        let id = header.sender;
        match header.role {
            Role::Primary => self.accept_claim(id, header.epoch, &header.slots),
            Role::Replica(primary) => self.accept_demotion(header, primary),
        }
        if header.slots != self.view.head_of(&self.view[id]).slots
            && let Some(owner) = self.newer_owner(header)
        {
            let slots = owner.slots.without(&owner.disowned);
            self.send(vec![link], Body::Update { owner: owner.id, epoch: owner.epoch, slots });
        }
        let me = self.view.me();
        if me.is_primary() && header.role == me.role && header.epoch == me.epoch && me.id < id {
            self.take_new_epoch();
        }
    }

    /// A node with a later claim to any of the slots in `header`.
    pub(super) fn newer_owner(&self, header: &Header) -> Option<&Node> {
        self.view.voters().find(|owner| {
            owner.epoch > header.epoch
                && owner.id != header.sender
                && header.slots.overlaps(&owner.slots.without(&owner.disowned))
        })
    }

    pub(super) fn accept_update(&mut self, owner: NodeId, epoch: u64, slots: &SlotSet) {
        if self.is_peer(owner) && epoch > self.view[owner].epoch {
            self.raise_current_epoch(epoch);
            self.accept_claim(owner, epoch, slots);
        }
    }

    fn accept_claim(&mut self, id: NodeId, epoch: u64, claimed: &SlotSet) {
        // A peer's two links do not keep its messages in order.
        if epoch < self.view[id].epoch && (self.view[id].is_primary() || !claimed.is_empty()) {
            return;
        }
        let head = self.view.head_of(self.view.me());
        let (head, is_sibling) = (head.id, self.view.head_of(&self.view[id]).shard == head.shard);
        self.set_role(id, Role::Primary);
        let node = &mut self.view[id];
        node.disowned = node.slots.without(claimed);
        let mut won = claimed.without(&node.slots);
        if epoch != node.epoch {
            node.epoch = epoch;
            self.revise();
        }
        if won.is_empty() {
            return;
        }
        for owner in self.view.voters().filter(|owner| owner.epoch >= epoch) {
            won = won.without(&owner.slots.without(&owner.disowned));
        }
        // A slot that is being imported here changes hands only by order, unless by a failover.
        let imports = self.view.moves.iter().filter(|&(_, movement)| {
            matches!(*movement, Move::From(source) if self.view[source].shard != self.view[id].shard)
        });
        won = won.without(&imports.map(|(&slot, _)| slot).collect());
        if !won.is_empty() {
            self.transfer(&won, id, head, is_sibling);
        }
    }

    /// Gives `slots` to `winner`, and follows it if it has emptied `head`, this shard's primary.
    fn transfer(&mut self, slots: &SlotSet, winner: NodeId, head: NodeId, is_sibling: bool) {
        let taken = slots.within(&self.view[head].slots);
        self.view.assign(slots, Some(winner));
        self.revise();
        if taken.is_empty() {
            return;
        }
        if !self.view[head].votes() && (is_sibling || self.settings.allows_replica_migration) {
            self.follow(winner, is_sibling);
        } else if head == self.view.me().id {
            self.view.moves.retain(|&slot, _| !taken.contains(slot));
            self.lost = self.lost.with(&taken);
        }
    }

    fn accept_demotion(&mut self, header: &Header, primary: Option<NodeId>) {
        let (id, node) = (header.sender, &self.view[header.sender]);
        if header.epoch < node.epoch && header.slots.overlaps(&node.slots) {
            return; // It was sent before the sender's promotion.
        }
        let primary = primary.filter(|&primary| {
            primary != id && self.view.get(primary).is_some_and(|node| !node.is_in_handshake())
        });
        // The news of a failover may come from the loser first.
        if let Some(successor) = primary.filter(|_| header.slots.overlaps(&node.slots)) {
            self.accept_update(successor, header.epoch, &header.slots);
        }
        self.set_role(id, Role::Replica(primary));
        if let Some(primary) = primary
            && self.view.me().primary() == Some(id)
            && self.is_peer(primary)
            && self.view[primary].is_primary()
        {
            self.follow(primary, false);
        }
    }

    pub(super) fn set_role(&mut self, id: NodeId, role: Role) {
        let node = &self.view[id];
        if node.role == role {
            return;
        }
        let (former, shard) = (node.primary(), self.view.head_of(node).shard);
        let node = &mut self.view[id];
        (node.role, node.shard) = (role, shard);
        node.wants_replica = role == Role::Primary && former.is_some();
        if role != Role::Primary {
            (node.slots, node.disowned) = Default::default();
        }
        if let Role::Replica(Some(primary)) = role {
            self.view[primary].wants_replica = true;
            self.view[id].shard = self.view[primary].shard;
        }
        // A primary whose last replica was sent elsewhere is meant to have none.
        if let Some(former) = former.filter(|&id| self.view.replicas_of(id).next().is_none()) {
            self.view.get_mut(former).into_iter().for_each(|node| node.wants_replica = false);
        }
        self.revise();
    }

    /// Becomes a replica. `has_its_data` says that `primary` carries on this node's shard.
    pub(super) fn follow(&mut self, primary: NodeId, has_its_data: bool) {
        tracing::info!("This node is to be a replica of {primary}");
        let me = self.view.me();
        let in_touch_ms = if me.is_primary() { Some(self.now_ms()) } else { self.in_touch_ms };
        self.in_touch_ms = in_touch_ms.filter(|_| has_its_data);
        self.set_role(me.id, Role::Replica(Some(primary)));
        self.view.moves.clear();
        (self.election, self.handover, self.lost) = Default::default();
        self.announce();
    }

    /// Takes an epoch without a vote.
    pub(super) fn take_new_epoch(&mut self) {
        self.view.current_epoch += 1;
        self.view.me_mut().epoch = self.view.current_epoch;
        self.revise();
    }

    /// Moves this replica to a primary that has no working one, if it is the one to spare: the
    /// lowest ID among the replicas of the best-served primaries.
    pub(super) fn consider_migrating(&mut self) {
        let Some(mine) = self.view.me().primary() else { return };
        let mut working = self.view.replicas();
        working.values_mut().for_each(|replicas| replicas.retain(|node| !node.has_failed()));
        let most = working.values().map(Vec::len).max().unwrap_or(0);
        let spare = working.values().filter(|replicas| replicas.len() == most).flatten();
        let is_spare = spare.map(|replica| replica.id).min() == Some(self.view.me().id)
            && most > self.settings.migration_barrier.max(1)
            && self.settings.allows_replica_migration
            && self.is_up();
        working.retain(|_, replicas| !replicas.is_empty());
        let served: Vec<_> = working.into_keys().collect();

        let now_ms = self.now_ms();
        for node in self.view.nodes_mut() {
            let is_orphan = node.wants_replica
                && node.votes()
                && !node.has_failed()
                && served.binary_search(&node.id).is_err();
            node.orphaned_ms = is_orphan.then(|| node.orphaned_ms.unwrap_or(now_ms));
        }
        let is_due =
            |node: &&Node| node.orphaned_ms.is_some_and(|at| at + ORPHAN_DELAY_MS < now_ms);
        let orphan = self.view.peers().filter(is_due).map(|node| node.id).min();
        if let Some(orphan) = orphan.filter(|&orphan| is_spare && orphan != mine) {
            self.follow(orphan, false);
        }
    }
}
