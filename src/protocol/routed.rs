//! CBT messages that cross several hops as unicast: candidate advertisements and Interest.

use std::net::Ipv4Addr;

use super::link::{Link, LinkKind};
use super::outbox::ROUTED_TTL;
use super::{Counter, Router};
use crate::config::InterfaceType;
use crate::types::{IfId, is_unicast};
use crate::wire::cbt::Message;
use crate::wire::ipv4::{CBT, Packet};

impl Router {
    pub(super) fn send_routed(
        &mut self,
        source: Ipv4Addr,
        destination: Ipv4Addr,
        message: &Message,
    ) {
        if self.table.is_local(destination) {
            return self.receive_routed(None, source, destination, message);
        }
        let packet = Packet {
            source,
            destination,
            protocol: CBT,
            ttl: ROUTED_TTL,
            payload: &message.encode(),
        };
        let interface = self.route(&packet);
        self.count(interface, Counter::Sent(message.into()));
    }

    fn route(&mut self, packet: &Packet) -> Option<IfId> {
        let hop = self.next_hop(packet.destination);
        let interface = hop.map(|hop| hop.interface);
        self.transmit(interface, hop.map_or(packet.destination, |hop| hop.address), packet);
        interface
    }

    /// Passes on a packet for another router, where the kernel cannot: it knows neither our tunnels
    /// and TAP ports, nor the routes over them.
    pub(super) fn relay_routed(&mut self, arrival: IfId, packet: &Packet) {
        let onward = self.next_hop(packet.destination).map(|hop| hop.interface);
        let is_ours = |id: IfId| self.links[id].spec.settings.kind != InterfaceType::Packet;
        let is_needed = is_ours(arrival) || onward.is_some_and(is_ours);
        if is_needed && packet.ttl > 1 && is_unicast(packet.destination) && onward != Some(arrival)
        {
            self.route(&Packet { ttl: packet.ttl - 1, ..*packet });
        }
    }

    pub(super) fn receive_routed(
        &mut self,
        id: Option<IfId>,
        from: Ipv4Addr,
        to: Ipv4Addr,
        message: &Message,
    ) {
        match message {
            Message::Advertisement(advertisement) => self.receive_advertisement(id, advertisement),
            Message::Subscribe(subscription) => {
                self.receive_subscription(id, from, to, subscription)
            }
            Message::Interest(interest) => self.receive_interest(from, interest),
            _ => {}
        }
    }

    /// Keeps an address that others can reach us by: a loopback's, or else a working interface's.
    pub(super) fn choose_own_address(&mut self) {
        let inside =
            self.links.iter().filter(|(_, link)| !link.closing && link.kind != LinkKind::Outside);
        let rank = |link: &Link| (!link.has_hosts(), Some(link.spec.address) != self.own_address);
        let best = inside.min_by_key(|(_, link)| rank(link)).map(|(_, link)| link.spec.address);
        self.own_address = self.loopback_address.or(best);
    }
}
