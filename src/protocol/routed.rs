//! CBT messages that cross several hops: candidate advertisements, Interest and inquiries.
//!
//! Between routers that have introduced themselves they go from neighbour to neighbour, in a relay,
//! and so need no kernel to forward them. Elsewhere they are plain unicast.

use std::net::Ipv4Addr;

use rustc_hash::FxHashMap;

use super::link::{Link, LinkKind};
use super::outbox::ROUTED_TTL;
use super::receive::Origin;
use super::{Counter, Hop, Router};
use crate::config::InterfaceType;
use crate::types::{IfId, is_unicast};
use crate::wire::Malformed;
use crate::wire::cbt::Message;
use crate::wire::ipv4::{CBT, Packet};
use crate::wire::reach::{Obstacle, Receipt, Relay, Verdict};

/// At least this many relays are remembered.
const TRAIL: usize = 1024;

struct Footprint {
    /// The neighbour that brought the relay, unless it is our own.
    from: Option<Hop>,
    hops_left: u8,
    is_answered: bool,
}

/// The relays that have passed lately, by nonce.
#[derive(Default)]
pub(super) struct Trail([FxHashMap<u32, Footprint>; 2]);

impl Trail {
    fn hops_left(&self, nonce: u32) -> Option<u8> {
        self.0.iter().find_map(|half| half.get(&nonce)).map(|footprint| footprint.hops_left)
    }

    /// The way back, once: so no receipt goes round.
    fn answer(&mut self, nonce: u32) -> Option<Option<Hop>> {
        let footprint = self.0.iter_mut().find_map(|half| half.get_mut(&nonce))?;
        (!std::mem::replace(&mut footprint.is_answered, true)).then_some(footprint.from)
    }

    fn insert(&mut self, relay: &Relay, from: Option<Hop>) {
        if self.0[0].len() >= TRAIL {
            self.0.swap(0, 1);
            self.0[0].clear();
        }
        self.0[0].insert(
            relay.nonce,
            Footprint { from, hops_left: relay.hops_left, is_answered: false },
        );
    }
}

impl Router {
    pub(super) fn send_routed(
        &mut self,
        source: Ipv4Addr,
        destination: Ipv4Addr,
        message: &Message,
    ) {
        let nonce = self.rng.u32(..);
        self.send_relayed(nonce, source, destination, message);
    }

    /// [`send_routed`](Self::send_routed), with the nonce that a receipt will have.
    pub(super) fn send_relayed(
        &mut self,
        nonce: u32,
        source: Ipv4Addr,
        destination: Ipv4Addr,
        message: &Message,
    ) {
        if self.table.is_local(destination) {
            return self.receive_routed(None, source, destination, message);
        }
        let payload = message.encode();
        let relay = Relay { hops_left: ROUTED_TTL, nonce, source, destination, payload };
        self.trail.insert(&relay, None);
        let interface = self.pass_on(relay, message);
        self.count(interface, Counter::Sent(message.into()));
    }

    /// Sends a relay one hop further, or its `message` as plain unicast. Returns the way out.
    fn pass_on(&mut self, relay: Relay, message: &Message) -> Option<IfId> {
        let Relay { source, destination, hops_left: ttl, nonce, .. } = relay;
        let is_inquiry = matches!(message, Message::Inquiry { .. });
        let hop = self.next_hop(destination);
        if let Some(Hop { interface, address }) =
            hop.filter(|hop| self.links[hop.interface].speaks_cbt())
        {
            if !is_inquiry {
                self.ask_for_introductions(interface);
            }
            // A router that knows no introductions knows no inquiries either.
            if is_inquiry || self.links[interface].neighbors.introduction(address).is_some() {
                self.send_uncounted(interface, address, &Message::Relay(relay.into()));
                return Some(interface);
            }
        }
        if !is_inquiry {
            return self.route(&Packet {
                source,
                destination,
                protocol: CBT,
                ttl,
                payload: &relay.payload,
            });
        }
        if hop.is_none() && !self.routes.covers(destination) {
            self.send_receipt(nonce, Verdict::NoRoute);
        }
        None
    }

    fn route(&mut self, packet: &Packet) -> Option<IfId> {
        let hop = self.next_hop(packet.destination);
        let interface = hop.map(|hop| hop.interface);
        self.transmit(interface, hop.map_or(packet.destination, |hop| hop.address), packet);
        interface
    }

    pub(super) fn receive_relay(&mut self, from: Origin, relay: Relay) -> Result<(), Malformed> {
        let message = Message::parse(&relay.payload)?;
        if !message.is_routed() {
            return Err(Malformed::UnknownType);
        }
        let is_inquiry = matches!(message, Message::Inquiry { .. });
        if let Some(hops_left) = self.trail.hops_left(relay.nonce) {
            // A copy that a link has made comes with as many hops left as the first.
            if is_inquiry && relay.hops_left < hops_left {
                self.send_receipt(relay.nonce, Verdict::Loop);
            }
            return Ok(());
        }
        self.trail.insert(&relay, Some(Hop { interface: from.link, address: from.router }));
        match (self.table.is_local(relay.destination), &message) {
            (true, Message::Inquiry { sender }) => {
                self.send_receipt(relay.nonce, self.verdict_on(*sender));
            }
            (true, _) => {
                self.count(Some(from.link), Counter::Received((&message).into()));
                self.receive_routed(Some(from.link), relay.source, relay.destination, &message);
            }
            (false, _) if relay.hops_left > 1 => {
                let onward =
                    self.pass_on(Relay { hops_left: relay.hops_left - 1, ..relay }, &message);
                self.count(onward, Counter::Sent(super::MessageKind::Relay));
            }
            _ => {}
        }
        Ok(())
    }

    fn send_receipt(&mut self, nonce: u32, verdict: Verdict) {
        if let Some(witness) = self.own_address {
            self.receive_receipt(Receipt { verdict, nonce, witness });
        }
    }

    pub(super) fn receive_receipt(&mut self, receipt: Receipt) {
        match self.trail.answer(receipt.nonce) {
            Some(Some(back)) if self.links.get(back.interface).is_some_and(Link::speaks_cbt) => {
                self.send(back.interface, back.address, &Message::Receipt(receipt));
            }
            Some(None) => self.take_receipt(receipt),
            _ => {}
        }
    }

    /// Passes on plain unicast for another router, where the kernel does not: it may forward
    /// nothing, and knows neither our tunnels and TAP ports, nor the routes over them.
    pub(super) fn relay_routed(&mut self, arrival: IfId, packet: &Packet) {
        let onward = self.next_hop(packet.destination).map(|hop| hop.interface);
        let is_ours = |id: IfId| self.links[id].spec.settings.kind != InterfaceType::Packet;
        let is_needed = match onward {
            Some(id) if id == arrival => !self.links[id].spec.forwards && !is_ours(id),
            Some(id) => !self.links[arrival].spec.forwards || is_ours(id),
            None => is_ours(arrival),
        };
        if is_needed && packet.ttl > 1 && is_unicast(packet.destination) {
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
    /// Border routers tell each other apart by it, so it must not be another router's too.
    pub(super) fn choose_own_address(&mut self) {
        let inside =
            self.links.iter().filter(|(_, link)| !link.closing && link.kind != LinkKind::Outside);
        let rank = |link: &Link| (!link.has_hosts(), Some(link.address) != self.own_address);
        let best = inside.min_by_key(|(_, link)| rank(link)).map(|(_, link)| link.address);
        let all = self.loopback_addresses.iter().copied().take(1).chain(best);
        let is_shared =
            |own: &Ipv4Addr| self.standings.objection_to(*own) == Some(Obstacle::Duplicate);
        self.own_address = all.chain(self.standings.claims().iter().copied()).min_by_key(is_shared);
    }
}
