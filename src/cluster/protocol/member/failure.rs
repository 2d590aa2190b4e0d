//! Who is down, and whether the cluster is.
//!
//! A node suspects a peer that has been silent for the node timeout, and says so in its gossip.
//! Once it knows that most primaries agree, it declares the failure to everyone.

use super::Member;
use crate::cluster::protocol::message::Body;
use crate::cluster::protocol::node::{Health, Node, NodeId};
use crate::keyspace::SLOTS;

/// A report lapses after this many node timeouts.
const REPORT_TIMEOUTS: u64 = 2;
/// A primary stays failed for this many, even if it is back, so that an election can finish.
const FAILURE_TIMEOUTS: u64 = 2;
/// A primary that starts, or comes out of a minority, may have been replaced. It serves nothing
/// until it has had time to hear of that.
const START_DELAY_MS: u64 = 2000;
const MIN_REJOIN_DELAY_MS: u64 = 500;
const MAX_REJOIN_DELAY_MS: u64 = 5000;

#[derive(Default)]
pub(super) struct Availability {
    is_up: bool,
    /// Unknown until the first tick.
    not_before_ms: Option<u64>,
}

impl Availability {
    pub fn start(&mut self, now_ms: u64) {
        self.not_before_ms.get_or_insert(now_ms + START_DELAY_MS);
    }
}

impl Member {
    /// Whether this node may serve keys, as far as the state of the cluster goes.
    pub fn is_up(&self) -> bool {
        self.availability.is_up
    }

    /// How many primaries have lately said that `node` is down.
    pub fn reports_on(&self, node: &Node) -> usize {
        let validity_ms = self.settings.node_timeout_ms * REPORT_TIMEOUTS;
        node.reports.iter().filter(|&&(_, at_ms)| self.age_ms(at_ms) <= validity_ms).count()
    }

    pub(super) fn suspect_the_silent(&mut self) {
        let (now_ms, timeout_ms) = (self.now_ms(), self.settings.node_timeout_ms);
        let mut fresh = Vec::new();
        self.suspects.clear();
        for peer in self.view.nodes_mut().skip(1).filter(|peer| !peer.is_in_handshake()) {
            peer.reports.retain(|(_, at_ms)| at_ms + timeout_ms * REPORT_TIMEOUTS >= now_ms);
            // A peer with no address cannot be pinged, and is no less silent for that.
            if !peer.has_address() {
                peer.contact.ping_ms.get_or_insert(now_ms);
            }
            let silent_ms = peer.contact.ping_ms.map(|at_ms| at_ms.max(peer.contact.heard_ms));
            if peer.health == Health::Up && silent_ms.is_some_and(|at| at + timeout_ms < now_ms) {
                peer.health = Health::Suspected;
                fresh.push(peer.id);
            }
            if peer.health == Health::Suspected {
                self.suspects.push(peer.id);
            }
        }
        fresh.iter().for_each(|&id| self.consider_failed(id));
        // The replicas of a silent primary can count the reports, and are the ones who must act.
        if self.view.me().votes() && !fresh.is_empty() {
            self.announce_to(|peer| peer.primary().is_some_and(|id| fresh.contains(&id)));
        }
    }

    pub(super) fn accept_report(&mut self, reporter: NodeId, id: NodeId) {
        if self.view[reporter].votes() {
            let reports = &mut self.view[id].reports;
            reports.retain(|(other, _)| *other != reporter);
            reports.push((reporter, self.facts.now_ms));
            self.consider_failed(id);
        }
    }

    fn consider_failed(&mut self, id: NodeId) {
        let node = &self.view[id];
        if node.health == Health::Suspected
            && self.reports_on(node) + usize::from(self.view.me().votes()) >= self.view.majority()
        {
            self.accept_failure(id);
            self.send(self.links_to(|_| true), Body::Fail(id));
        }
    }

    pub(super) fn accept_failure(&mut self, id: NodeId) {
        if self.is_peer(id) && !self.view[id].has_failed() {
            tracing::warn!("Node {id} has failed");
            self.view[id].health = Health::Failed { since_ms: self.now_ms() };
            self.revise();
        }
    }

    /// The peer has answered a ping.
    pub(super) fn consider_recovered(&mut self, id: NodeId) {
        if let Health::Failed { since_ms } = self.view[id].health {
            let patience_ms = self.settings.node_timeout_ms * FAILURE_TIMEOUTS;
            if self.view[id].votes() && self.age_ms(since_ms) <= patience_ms {
                return;
            }
            tracing::info!("Node {id} is back");
            self.revise();
        }
        self.view[id].health = Health::Up;
    }

    pub(super) fn judge_cluster(&mut self) {
        let (mut voters, mut reachable, mut served) = (0, 0, 0);
        for voter in self.view.voters() {
            voters += 1;
            reachable += usize::from(voter.health == Health::Up);
            served += if voter.has_failed() { 0 } else { voter.slots.len() };
        }
        let (now_ms, state) = (self.now_ms(), &mut self.availability);
        let has_majority = reachable > voters / 2;
        if !has_majority && voters > 0 {
            let delay_ms =
                self.settings.node_timeout_ms.clamp(MIN_REJOIN_DELAY_MS, MAX_REJOIN_DELAY_MS);
            state.not_before_ms = state.not_before_ms.map(|at_ms| at_ms.max(now_ms + delay_ms));
        }
        let has_waited = state.not_before_ms.is_some_and(|at_ms| now_ms >= at_ms);
        let is_up = has_majority
            && (served == SLOTS || !self.settings.requires_full_coverage)
            && (state.is_up || has_waited || !self.view.me().is_primary());
        if std::mem::replace(&mut state.is_up, is_up) != is_up {
            tracing::info!("The cluster is {}", if is_up { "up" } else { "down" });
            self.revise();
        }
    }
}
