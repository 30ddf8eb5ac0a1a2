//! Checks who may speak, and hands each message to its subject.

use std::net::Ipv4Addr;

use super::link::{LinkKind, Neighbor};
use super::{Counter, Event, EventKind, Refusal, Router};
use crate::types::{IfId, Time};
use crate::wire::cbt::{ALL_CBT_ROUTERS, BORDER_GROUP, Message};
use crate::wire::ipv4::{CBT, IGMP, Packet};
use crate::wire::{Malformed, igmp};

/// Where a CBT message came from.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub link: IfId,
    pub router: Ipv4Addr,
    /// Whether the link's other routers heard it too.
    pub multicast: bool,
}

impl Router {
    /// Takes a whole IP packet with IGMP or CBT in it.
    pub fn handle_packet(&mut self, now: Time, id: IfId, bytes: &[u8]) {
        self.now = now;
        if self.links.get(id).is_none() {
            return;
        }
        let rate = self.config.limits.control_rate as u64;
        if !self.links[id].allowance.take(now, rate, rate.div_ceil(4)) {
            return self.refuse(Some(id), None, Refusal::RateLimit);
        }
        let packet = Packet::parse(bytes);
        if let Err(fault) = packet.and_then(|packet| self.dispatch(id, &packet)) {
            let address = packet.ok().map(|packet| packet.source);
            let event = Event { address, ..Event::new(EventKind::Malformed, fault.meaning()) };
            self.count_fault(Counter::Malformed(fault), event.on(id));
        }
        self.book_link(id);
        self.purge_agenda();
    }

    fn dispatch(&mut self, id: IfId, packet: &Packet) -> Result<(), Malformed> {
        match packet.protocol {
            // A switch that reflects frames hands us our own.
            _ if packet.source == self.links[id].spec.address => {}
            IGMP => {
                let message = igmp::Message::parse(packet.payload)?;
                self.count(Some(id), Counter::Received((&message).into()));
                self.receive_igmp(id, packet.source, message);
            }
            CBT => {
                let message = Message::parse(packet.payload)?;
                self.count(Some(id), Counter::Received((&message).into()));
                self.receive_cbt(id, packet, message);
            }
            _ => return Err(Malformed::UnknownType),
        }
        Ok(())
    }

    fn receive_cbt(&mut self, id: IfId, packet: &Packet, message: Message) {
        let (link, router) = (&self.links[id], packet.source);
        if !link.speaks_cbt() {
            return self.refuse(Some(id), Some(router), Refusal::HostsOnly);
        }
        let multicast = packet.destination == ALL_CBT_ROUTERS;
        let is_for_us = multicast
            || packet.destination == link.spec.address
            || self.table.is_local(packet.destination);
        match message {
            Message::Hello { preference } if packet.destination == BORDER_GROUP.address() => {
                return self.receive_border_hello(id, packet, preference);
            }
            Message::Advertisement(_) | Message::Subscribe(_) | Message::Interest(_) => {
                return match (is_for_us, multicast) {
                    (true, false) => {
                        self.receive_routed(Some(id), router, packet.destination, &message)
                    }
                    _ => self.relay_routed(id, packet),
                };
            }
            _ if !is_for_us => return,
            _ => {}
        }
        if !link.admits(router) {
            return self.refuse(Some(id), Some(router), Refusal::NotANeighbor);
        }
        let multicast = multicast && !matches!(link.kind, LinkKind::Tunnel(_));
        if !self.note_neighbor(id, router) {
            return self.refuse(Some(id), Some(router), Refusal::NeighborLimit);
        }
        let from = Origin { link: id, router, multicast };
        match message {
            Message::Hello { preference } => self.receive_hello(from, preference),
            Message::Join(join) => self.receive_join(from, join),
            Message::Ack { tree, .. } => self.receive_ack(from, tree),
            Message::Quit { tree, child } => self.receive_quit(from, tree, child),
            Message::EchoRequest { .. } => self.receive_echo_request(from),
            Message::EchoReply { trees, .. } => self.receive_echo_reply(from, &trees),
            Message::Flush(trees) => self.receive_flush(from, &trees),
            Message::FlushAll => self.receive_flush_all(from),
            Message::Bootstrap(message) => self.receive_bootstrap(from, *message),
            Message::Advertisement(_) | Message::Subscribe(_) | Message::Interest(_) => {}
        }
    }

    /// Returns false if there is no room for another neighbour.
    fn note_neighbor(&mut self, id: IfId, router: Ipv4Addr) -> bool {
        let (now, lifetime) = (self.now, self.neighbor_lifetime());
        let link = &mut self.links[id];
        if let Some(neighbor) = link.neighbors.get_mut(&router) {
            neighbor.heard_at = now;
        } else if link.neighbors.len() < self.config.limits.neighbors {
            let neighbor = Neighbor {
                heard_at: now,
                child_until: Time::NEVER,
                requit_at: None,
                greeted_at: None,
            };
            link.neighbors.insert(router, neighbor);
            link.downstream.sweep_by(now + lifetime);
        } else {
            return false;
        }
        true
    }
}
