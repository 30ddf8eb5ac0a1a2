//! Connects the border role to the router's other parts.

use super::Router;
use crate::protocol::border::{OutsideMessage, Updates, election_tree};
use crate::protocol::env::{Counter, MessageKind, Refusal};
use crate::protocol::link::Hop;
use crate::protocol::mtrace;
use crate::types::{Channel, Family, Group, IfId, Net, TreeKey};
use crate::wire::ip::Packet;
use crate::wire::mtrace::Trace;
use crate::wire::{dvmrp, pim};

/// How many `mtrace` and `mrinfo` queries are answered in a second. Their sources may be forged.
const QUERY_RATE: u64 = 20;

impl<A: Family> Router<A> {
    pub(super) fn update_border(&mut self) {
        self.leave_upstreams(&[]);
        self.domain.database.touch();
        let (links, cx) = (self.election_links(), &mut self.shared.cx());
        let cores = self.border.update(cx, self.table.cores(), links.as_deref());
        let wildcards = cores.into_iter().map(TreeKey::Wildcard);
        self.reconcile(wildcards, "a border router joins every core");
        // A gateway becomes its own core once it has an address, so do not warn of a missing core.
        let is_early = self.config().is_gateway()
            && self.table.cores().cores_within(&[Net::GROUPS]).is_empty();
        if self.border.wants(election_tree()) && !is_early || self.tree(election_tree()).is_some() {
            self.reconcile([election_tree()], "border routers elect on this tree");
        }
        self.update_designation();
        self.tell_outside_all();
        self.follow_outside();
    }

    /// Leaves the upstreams that are `closing`, or that are no longer configured as upstreams.
    pub(super) fn leave_upstreams(&mut self, closing: &[IfId]) {
        let links = self.election_links();
        let cores = self.border.leave(&mut self.shared.cx(), links.as_deref(), closing);
        if let Some(cores) = cores {
            self.follow_outside();
            self.update_designation();
            self.reconcile(cores.into_iter().map(TreeKey::Wildcard), "an upstream is gone");
        }
    }

    pub(super) fn update_designation(&mut self) {
        let fact = self.border.fact(self.shared.addresses.own());
        if fact.is_some_and(|fact| !self.domain.database.own().facts.contains(&fact)) {
            self.domain.database.touch();
        }
        if let Some((cause, cores)) = self.border.designate(&mut self.shared.cx()) {
            self.reconcile(cores.into_iter().map(TreeKey::Wildcard), cause);
            self.tell_outside_all();
        }
    }

    fn tell_outside_all(&mut self) {
        let (groups, channels) = (self.subscriptions.active(), self.forest.channels());
        self.border.tell_outside_all(&self.shared.cx(), groups, channels);
    }

    /// The next hop to a sender by DVMRP's routes, where they count.
    pub fn dvmrp_next_hop(&self, source: A) -> Option<Hop<A>> {
        self.border.next_hops_to(&self.shared.links, &self.shared.routes, source).next()
    }

    /// Does what the upstreams' protocols have asked for.
    pub(super) fn follow_outside(&mut self) {
        let Updates { changes, trees, has_rerouted } = self.border.upstreams().take_updates();
        changes.into_iter().for_each(|change| self.table.apply(change));
        if has_rerouted {
            self.with_trees(|trees| {
                trees.reroute_trees("the outside's routes changed", &[Net::default()])
            });
        }
        if !trees.is_empty() {
            self.reconcile(trees, "the outside's wishes changed");
        }
    }

    pub(super) fn receive_from_outside(
        &mut self,
        id: IfId,
        packet: &Packet<A>,
        message: OutsideMessage<A>,
    ) {
        self.border.upstreams().receive(&mut self.shared.cx(), id, packet, message);
        self.follow_outside();
    }

    pub(super) fn receive_pim(&mut self, id: IfId, packet: &Packet<A>, message: pim::Message<A>) {
        self.shared.journal.count(Some(id), Counter::Received((&message).into()));
        self.receive_from_outside(id, packet, OutsideMessage::Pim(message));
    }

    pub(super) fn receive_dvmrp(
        &mut self,
        id: IfId,
        packet: &Packet<A>,
        message: dvmrp::Message<A>,
    ) {
        self.shared.journal.count(Some(id), Counter::Received((&message).into()));
        if message != dvmrp::Message::AskNeighbors || self.may_answer(id, packet.source) {
            self.receive_from_outside(id, packet, OutsideMessage::Dvmrp(message));
        }
    }

    pub(super) fn receive_trace(&mut self, id: IfId, packet: &Packet<A>, trace: Trace<A>) {
        self.shared.journal.count(Some(id), Counter::Received(MessageKind::Mtrace));
        if mtrace::is_ours(&self.shared.cx(), id, packet.destination, &trace)
            && self.may_answer(id, packet.source)
        {
            let group = Group::new(trace.group);
            let key = group.map(|group| match self.table.is_ssm(group) {
                true => TreeKey::Channel(Channel { source: trace.source, group }),
                false => TreeKey::Group(group),
            });
            let tree = key.and_then(|key| self.tree(key));
            let outside = self.dvmrp_next_hop(trace.source);
            mtrace::follow(&mut self.shared.cx(), id, trace, tree, outside);
        }
    }

    fn may_answer(&mut self, id: IfId, from: A) -> bool {
        let has_token = self.query_tokens.take(self.shared.now, QUERY_RATE, QUERY_RATE);
        if !has_token {
            self.shared.cx().refuse(Some(id), Some(from), Refusal::QuestionLimit);
        }
        has_token
    }
}
