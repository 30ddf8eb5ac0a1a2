//! Checks who may speak, and hands each message to its subject.

use std::net::Ipv4Addr;

use super::link::LinkKind;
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
            IGMP if packet.source == self.links[id].address => {}
            IGMP => {
                let message = igmp::Message::parse(packet.payload)?;
                self.count(Some(id), Counter::Received((&message).into()));
                self.receive_igmp(id, packet.source, message);
            }
            CBT => return self.receive_cbt(id, packet, Message::parse(packet.payload)?),
            _ => return Err(Malformed::UnknownType),
        }
        Ok(())
    }

    fn receive_cbt(
        &mut self,
        id: IfId,
        packet: &Packet,
        message: Message,
    ) -> Result<(), Malformed> {
        let multicast = packet.destination == ALL_CBT_ROUTERS;
        if self.is_own(id, packet, &message) {
            return Ok(());
        }
        self.count(Some(id), Counter::Received((&message).into()));
        let (link, router) = (&self.links[id], packet.source);
        if !link.speaks_cbt() {
            self.links[id].stranger = Some((router, self.now));
            self.refuse(Some(id), Some(router), Refusal::HostsOnly);
            return Ok(());
        }
        let is_for_us = multicast
            || packet.destination == link.address
            || self.table.is_local(packet.destination);
        match message {
            Message::Hello { preference } if packet.destination == BORDER_GROUP.address() => {
                self.receive_border_hello(id, packet, preference);
            }
            _ if message.is_routed() && is_for_us && !multicast => {
                self.receive_routed(Some(id), router, packet.destination, &message);
            }
            _ if message.is_routed() => self.relay_routed(id, packet),
            _ if is_for_us => {
                let multicast = multicast && !matches!(link.kind, LinkKind::Tunnel(_));
                let from = Origin { link: id, router, multicast };
                if self.admit(from, &message) {
                    return self.receive_from_neighbor(from, message);
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether a message is this router's own, or passes for it. A switch may reflect frames, two
    /// of our interfaces may share a link, or another router may have our address.
    fn is_own(&mut self, id: IfId, packet: &Packet, message: &Message) -> bool {
        let link = &self.links[id];
        let (is_our_address, is_twin) =
            (packet.source == link.address, matches!(link.kind, LinkKind::Twin(_)));
        match message {
            Message::Introduction(heard) if is_our_address || heard.router == self.id => {
                self.receive_double(id, heard);
                return true;
            }
            _ if packet.destination != ALL_CBT_ROUTERS || !link.speaks_cbt() => {}
            Message::Hello { .. } if is_our_address || self.table.is_local(packet.source) => {
                self.ask_for_introductions(id);
            }
            _ => {}
        }
        is_our_address || is_twin
    }

    /// Whether a router on the link may be heard. If so, it is a neighbour.
    fn admit(&mut self, from: Origin, message: &Message) -> bool {
        let Origin { link: id, router, multicast } = from;
        let introduction = if let Message::Introduction(one) = message { Some(one) } else { None };
        let link = &mut self.links[id];
        // The last words from an address that its router has left make no neighbour.
        let is_farewell = *message == Message::FlushAll && link.neighbors.get(router).is_none();
        if is_farewell && link.neighbors.owner(router.into()).is_some() {
            return false;
        }
        if !link.admits(router, multicast && introduction.is_some()) {
            link.stranger = Some((router, self.now));
            self.ask_for_introductions(id);
            self.refuse(Some(id), Some(router), Refusal::NotANeighbor);
            return false;
        }
        if let Some(new) = introduction {
            if link.neighbors.recognise(new).is_some_and(|(_, old)| old.serial > new.serial) {
                return false;
            }
            self.follow_name(id, router, new);
        }
        let (lifetime, link) = (self.neighbor_lifetime(id), &mut self.links[id]);
        let Some(is_new) = link.neighbors.hear(self.now, router, self.config.limits.neighbors)
        else {
            self.refuse(Some(id), Some(router), Refusal::NeighborLimit);
            return false;
        };
        if is_new {
            link.downstream.sweep_by(self.now + lifetime);
            self.introduce_again(id);
            self.follow_neighbors(id);
        }
        true
    }

    fn receive_from_neighbor(&mut self, from: Origin, message: Message) -> Result<(), Malformed> {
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
            Message::Introduction(new) => self.receive_introduction(from, new),
            Message::Standing(standing) => self.receive_standing(from, *standing),
            Message::Scout(scout) => self.receive_scout(*scout),
            Message::Relay(relay) => return self.receive_relay(from, *relay),
            Message::Receipt(receipt) => self.receive_receipt(receipt),
            Message::Advertisement(_)
            | Message::Subscribe(_)
            | Message::Interest(_)
            | Message::Inquiry { .. } => {}
        }
        Ok(())
    }
}
