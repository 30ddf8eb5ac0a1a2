//! Carries out the decision to relay: reads each datagram, filters it for each link, and builds
//! its copies.
//!
//! Between routers, a datagram travels in IP-in-IP from the sending router to the group's carrier
//! group. Each router reassembles it, since only the whole packet shows the relayed group.

mod answers;
mod common;
mod policer;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

pub use answers::return_answer;

use self::common::{filter, is_own, own_address, wrap};
use self::policer::Policer;
use super::copies::Copies;
use super::discovery::{Discovery, Searcher};
use super::frames::{Frames, send_own};
use super::ingress::Ingress;
use crate::dataplane::packet::{Amount, Datagram, Packet, Reassembly, Received, ip};
use crate::forward::{DropReason, Header, Interface, Relay};
use crate::types::{Family, Group, IfId, covers, is_self_made};
use crate::wire::discovery::{MDNS_PORT, Message, Protocol};

/// The packet inside a whole packet to a carrier group, and its header with the outer TTL.
pub fn unwrap<A: Family>(
    outer: &[u8],
    sender: [u8; 6],
) -> Result<(Packet<'_>, Header<A>), DropReason> {
    let inner = &outer[ip::header_length(outer)..];
    let inner = Packet::parse(&Received::unwrapped(inner, Some(sender)))?;
    let [_, carrier] = ip::ends_of::<A>(outer);
    let header = (inner.is_v6 == A::IS_V6)
        .then(|| inner.header::<A>())
        .filter(|header| header.ttl != 0 && header.group.carrier().address() == carrier);
    Ok((inner, Header { ttl: ip::ttl(outer), ..header.ok_or(DropReason::Malformed)? }))
}

/// One shard's state for relaying.
#[derive(Default)]
pub struct Reflector {
    policer: Policer,
    /// Fragments of packets to carrier groups, and of relayed datagrams.
    pub reassembly: Reassembly,
}

impl Reflector {
    /// Relays packets of one flow. Returns how much of them some output took.
    #[cold]
    pub fn forward<'a, 'p: 'a, A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        copies: &mut Copies,
        relay: Relay<'_, A>,
        packets: impl Iterator<Item = &'a Packet<'p>>,
    ) -> Amount {
        let (mut forwarded, mut frames) = (Amount::default(), Frames::default());
        for packet in packets {
            frames.clear();
            let whole = frames.add_as_is(packet.frame());
            for piece in frames.finish(whole).map(|index| frames.get(index)) {
                let amount = Amount::of(piece.packet, piece.offload);
                let whole =
                    self.reassembly.complete(piece.packet, ingress.table.reassembly_limit());
                let outcome = whole.map(|whole| {
                    let datagram = Datagram::new(&whole, piece.offload);
                    self.reflect(ingress, copies, (relay, packet), &datagram)
                });
                match outcome {
                    Some(Err(reason)) => ingress.drop(reason, packet, amount),
                    _ => forwarded += amount,
                }
            }
            ingress.drop(
                DropReason::Incomplete,
                packet,
                Amount { packets: self.reassembly.take_losses(), bytes: 0 },
            );
        }
        forwarded
    }

    /// Fails if no output takes the datagram, which has come in `packet`.
    fn reflect<A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        copies: &mut Copies,
        (relay, packet): (Relay<'_, A>, &Packet<'_>),
        datagram: &Datagram,
    ) -> Result<(), DropReason> {
        let (&Ingress { table, now, .. }, group, udp) =
            (ingress, relay.header.group, datagram.udp());
        let arrival = table.interface(relay.arrival).ok_or(DropReason::InterfaceDown)?;
        let (port, address) = (udp.map(|([_, to], _)| to.port()), group.address().ip());
        // The answers to a search from this machine's address would be handed to its own ports.
        let is_from_program =
            arrival.has_programs && ingress.mac.is_none_or(|mac| mac == packet.sender);
        if relay.is_entering && !is_from_program && is_own(table, arrival, relay.header.source) {
            return Err(DropReason::BadSource);
        }
        let is_listed = match relay.is_entering {
            true => arrival.relay.has_port(group.address(), port),
            false => arrival.carries_port(group, port),
        };
        if !is_listed {
            return Err(DropReason::UnlistedPort);
        }
        if relay.is_entering
            && !self.policer.admit(now, (relay.arrival, address), 1, table.relay_rate() as u64)
        {
            return Err(DropReason::RelayLimit);
        }
        let protocol = Protocol::of(address, port.unwrap_or(0));
        let mut message = protocol
            .zip(udp)
            .and_then(|(protocol, (_, payload))| Message::parse(protocol, payload));
        let discovery = &mut *ingress.shared.discovery.lock();
        if let Some(whole) = message.take() {
            discovery.note_announced(now, (relay.arrival, relay.header.source.ip()), &whole);
            message = Some(whole.without_link_local().ok_or(DropReason::LinkLocalAddress)?);
        }
        if relay.is_entering {
            let hosts = discovery.hosts(relay.arrival);
            message = filter(arrival, (protocol, &message), |message, services| {
                message.entering(services, hosts, now)
            })?;
        }
        let searcher = udp.map(|([from, _], _)| Searcher {
            link: relay.arrival,
            address: from,
            mac: relay.is_entering.then_some(packet.sender),
            group: group.any(),
            protocol: message.as_ref().map(|message| message.protocol),
        });
        let mut copy = Copier {
            ingress,
            copies,
            discovery,
            datagram,
            group,
            port,
            protocol,
            message,
            searcher,
        };
        let (mut outcome, mut is_sent) = (Err(DropReason::InterfaceDown), false);
        let to_hosts = relay.links().map(|(id, header)| (id, None, header));
        for (id, own, header) in
            to_hosts.chain(relay.onward().map(|(id, own, header)| (id, Some(own), header)))
        {
            let (Some(link), Some(out)) = (table.interface(id), ingress.ports.get(id)) else {
                continue;
            };
            let mtu = out.features().mtu as usize;
            outcome = match own {
                None => copy.for_hosts((id, link, mtu), header),
                Some(own) => copy.for_routers((id, link, mtu), own, header),
            };
            is_sent |= outcome.is_ok();
            if let Err(reason) = outcome {
                out.counters.unsent[reason as usize].add(1);
                ingress.sample(reason, packet);
            }
        }
        if is_sent { Ok(()) } else { outcome }
    }
}

/// An output: its id, its settings and its MTU.
type Exit<'a, A> = (IfId, &'a Interface<A>, usize);

/// Builds the copies of one datagram.
struct Copier<'a, A: Family> {
    ingress: &'a Ingress<'a, A>,
    copies: &'a mut Copies,
    discovery: &'a mut Discovery,
    datagram: &'a Datagram,
    group: Group<A>,
    /// Its UDP port, what is expected there, and what of its payload is still to be relayed.
    port: Option<u16>,
    protocol: Option<Protocol>,
    message: Option<Message<'a>>,
    /// Its sender, in case it is answered.
    searcher: Option<Searcher>,
}

impl<A: Family> Copier<'_, A> {
    /// The sender, if the datagram is known to be a search.
    fn search(&self) -> Option<Searcher> {
        let message = self.message.as_ref()?;
        self.searcher.filter(|searcher| message.is_search(searcher.address.port()))
    }

    /// The sender, if nothing tells whether the datagram is a search.
    fn unknown_sender(&self) -> Option<Searcher> {
        self.searcher
            .filter(|searcher| self.message.is_none() && searcher.address.port() != MDNS_PORT)
    }

    /// The datagram with this message, and from this port if one is given.
    fn rebuild(
        &self,
        message: Option<&Message>,
        port: Option<u16>,
    ) -> Result<Datagram, DropReason> {
        let Some(([from, to], original)) = self.datagram.udp() else {
            return Ok(self.datagram.clone());
        };
        let payload = message
            .map_or(Some(original.into()), Message::payload)
            .ok_or(DropReason::Unparsable)?;
        if port.is_none() && *payload == *original {
            return Ok(self.datagram.clone());
        }
        self.datagram
            .with_udp([port.unwrap_or(from.port()), to.port()], &payload)
            .ok_or(DropReason::TooBig)
    }

    fn queue(&mut self, id: IfId, packet: &[u8], mtu: usize) -> Result<(), DropReason> {
        let queue = |piece: &[u8]| {
            self.copies.queue_finished(id, piece);
            Ok(())
        };
        send_own(packet, mtu, queue).map_err(|_| DropReason::TooBig)
    }

    /// A search leaves as the router's own, so that its answers come here whatever the routes and
    /// firewalls are. Another protocol's does only if its source is replaced anyway, since its hosts
    /// may go by that address.
    fn for_hosts(
        &mut self,
        (id, link, mtu): Exit<A>,
        mut header: Header<A>,
    ) -> Result<(), DropReason> {
        let Ingress { table, now, .. } = *self.ingress;
        if !link.relay.has_port(self.group.address(), self.port) {
            return Err(DropReason::UnlistedPort);
        }
        let hosts = self.discovery.hosts(id);
        let message = filter(link, (self.protocol, &self.message), |message, services| {
            message.leaving(services, hosts, now)
        })?;
        let sender = ip::ends_of::<A>(self.datagram.bytes())[0];
        let is_replaced = sender != header.source;
        // Then the link itself may bring the same search, and carries the answers.
        let is_neighbor =
            !is_replaced && !is_self_made(sender) && covers(&link.device_subnets, sender);
        let is_by_port = link.relay.limits_ports(self.group.address());
        let searcher = self.search().filter(|_| !is_neighbor);
        let searcher = searcher.or(self.unknown_sender().filter(|_| is_replaced && is_by_port));
        let mut port = None;
        if let Some((searcher, own)) = searcher.zip(own_address(table, link, sender)) {
            // Over a VPN, a neighbour's search has a source from beyond the link.
            let out = self.ingress.ports.get(id);
            if out.is_some_and(|out| out.writer.link_delivers(self.datagram.bytes())) {
                return Ok(());
            }
            port = Some(self.discovery.searches.reserve(now, searcher, (id, own.ip()))?);
            header.source = own;
        }
        let mut copy = self.rebuild(message.as_ref(), port)?;
        let is_broadcast = self.group.any() == Group::BROADCAST.any();
        let to =
            if is_broadcast { IpAddr::V4(Ipv4Addr::BROADCAST) } else { self.group.address().ip() };
        copy.address([header.source.ip(), to], header.ttl, mtu);
        self.queue(id, copy.bytes(), mtu)
    }

    fn for_routers(
        &mut self,
        (id, link, mtu): Exit<A>,
        own: A,
        header: Header<A>,
    ) -> Result<(), DropReason> {
        if !link.carries_port(self.group, self.port) {
            return Err(DropReason::UnlistedPort);
        }
        // A later router may take a datagram of a listed port for a search.
        if let Some(searcher) = self.search().or(self.unknown_sender()) {
            let seen_as = SocketAddr::new(header.source.ip(), searcher.address.port());
            let outcome =
                self.discovery.searches.pass_on(self.ingress.now, searcher, (id, seen_as));
            outcome.or_else(|reason| self.search().map_or(Ok(()), |_| Err(reason)))?;
        }
        let mut inner = self.rebuild(self.message.as_ref(), None)?;
        inner.address([header.source.ip(), self.group.address().ip()], u8::MAX, usize::MAX);
        let outer =
            wrap(self.ingress.shared, own, header, inner.bytes()).ok_or(DropReason::TooBig)?;
        self.queue(id, &outer, mtu)
    }
}
