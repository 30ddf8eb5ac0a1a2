//! CBT messages that cross several hops: candidate advertisements, Interest and inquiries.
//!
//! Between two-way neighbours they go hop by hop inside a [`ForwardedMessage`], and so need no
//! kernel to forward them. Elsewhere they are plain unicast.

use std::net::Ipv4Addr;

use derive_where::derive_where;
use rustc_hash::FxHashMap;

use super::context::Context;
use super::env::{Counter, MessageKind};
use super::link::{Hop, Link, Origin, ROUTED_TTL};
use crate::config::InterfaceType;
use crate::types::{Family, IfId, is_routable};
use crate::wire::Malformed;
use crate::wire::cbt::Message;
use crate::wire::ip::{CBT, Packet};
use crate::wire::reach::{ForwardedMessage, Receipt, Verdict};

/// At least this many forwarded messages are remembered.
const HISTORY: usize = 1024;

struct Seen<A: Family> {
    /// The neighbour that brought the message. `None` if it is this router's own.
    from: Option<Hop<A>>,
    hops_left: u8,
    is_answered: bool,
}

/// A message with its original source and final destination.
pub(super) struct RoutedMessage<A: Family> {
    pub source: A,
    pub destination: A,
    pub message: Message<A>,
}

/// What is left to do about a message.
pub(super) enum Outcome<A: Family> {
    /// The message is for this router. It came over this link, unless it is this router's own.
    Arrived(Option<IfId>, RoutedMessage<A>),
    /// The inquiry with this nonce asks us about this sender.
    Inquiry(u32, A),
    /// This receipt answers an inquiry of ours.
    Receipt(Receipt<A>),
    /// The message has left over this link, whose routers should send pulses.
    Sent(IfId),
}

/// The messages that have passed lately, by nonce: the current generation and the one before.
#[derive_where(Default)]
pub(super) struct MessageForwarder<A: Family = Ipv4Addr>([FxHashMap<u32, Seen<A>>; 2]);

impl<A: Family> MessageForwarder<A> {
    fn hops_left(&self, nonce: u32) -> Option<u8> {
        self.0.iter().find_map(|generation| generation.get(&nonce)).map(|seen| seen.hops_left)
    }

    /// Where a message came from. Returned only once, so that no receipt can loop.
    fn take_previous_hop(&mut self, nonce: u32) -> Option<Option<Hop<A>>> {
        let seen = self.0.iter_mut().find_map(|generation| generation.get_mut(&nonce))?;
        (!std::mem::replace(&mut seen.is_answered, true)).then_some(seen.from)
    }

    fn insert(&mut self, forwarded: &ForwardedMessage<A>, from: Option<Hop<A>>) {
        if self.0[0].len() >= HISTORY {
            self.0.swap(0, 1);
            self.0[0].clear();
        }
        let seen = Seen { from, hops_left: forwarded.hops_left, is_answered: false };
        self.0[0].insert(forwarded.nonce, seen);
    }

    pub fn send(&mut self, cx: &mut Context<A>, routed: RoutedMessage<A>) -> Option<Outcome<A>> {
        let nonce = cx.rng.u32(..);
        self.send_with(cx, nonce, routed)
    }

    /// [`send`](Self::send), with the nonce that a receipt will have.
    pub fn send_with(
        &mut self,
        cx: &mut Context<A>,
        nonce: u32,
        routed: RoutedMessage<A>,
    ) -> Option<Outcome<A>> {
        if cx.is_local(routed.destination) {
            return Some(Outcome::Arrived(None, routed));
        }
        let RoutedMessage { source, destination, message } = routed;
        let payload = message.encode();
        let forwarded =
            ForwardedMessage { hops_left: ROUTED_TTL, nonce, source, destination, payload };
        self.insert(&forwarded, None);
        self.pass_on(cx, forwarded, &message, (&message).into())
    }

    /// Sends `forwarded` one hop further, or its `message` as plain unicast. Counts it as `kind`.
    fn pass_on(
        &mut self,
        cx: &mut Context<A>,
        forwarded: ForwardedMessage<A>,
        message: &Message<A>,
        kind: MessageKind,
    ) -> Option<Outcome<A>> {
        let ForwardedMessage { source, destination, hops_left: ttl, nonce, .. } = forwarded;
        let is_inquiry = matches!(message, Message::Inquiry { .. });
        let hop = cx.next_hop(destination);
        let next = hop.map(|hop| (&cx.links[hop.interface], hop.address));
        let next = next.filter(|(link, _)| link.speaks_cbt());
        let exit = hop.filter(|_| next.is_some() || !is_inquiry).map(|hop| hop.interface);
        cx.count(exit, Counter::Sent(kind));
        match next {
            // A plain router does not understand an inquiry in either form.
            Some((link, to)) if is_inquiry || link.neighbors.is_adjacent(to) => {
                cx.outbox.emit(link, link.address, to, &Message::Forwarded(forwarded.into()));
            }
            _ if !is_inquiry => {
                let payload = &forwarded.payload;
                route(cx, &Packet { source, destination, protocol: CBT, ttl, payload });
            }
            // The sender's own router may reach the core over routers without cbtd.
            _ if kind == MessageKind::Forwarded
                || hop.is_none() && !cx.routes.kernel_covers(destination) =>
            {
                return self.answer(cx, nonce, Verdict::NoRoute);
            }
            _ => {}
        }
        next.filter(|_| !is_inquiry).map(|(link, _)| Outcome::Sent(link.id))
    }

    pub fn receive(
        &mut self,
        cx: &mut Context<A>,
        from: Origin<A>,
        forwarded: ForwardedMessage<A>,
    ) -> Result<Option<Outcome<A>>, Malformed> {
        let message = Message::parse(&forwarded.payload)?;
        if !message.is_routed() {
            return Err(Malformed::UnknownType);
        }
        let ForwardedMessage { source, destination, hops_left, nonce, .. } = forwarded;
        if let Some(before) = self.hops_left(nonce) {
            // A duplicate that a link has made comes with as many hops left as the original.
            let has_looped = matches!(message, Message::Inquiry { .. }) && hops_left < before;
            return Ok(has_looped.then(|| self.answer(cx, nonce, Verdict::Loop)).flatten());
        }
        self.insert(&forwarded, Some(from.hop()));
        Ok(match (cx.is_local(destination), message) {
            (true, Message::Inquiry { sender }) => Some(Outcome::Inquiry(nonce, sender)),
            (true, message) => {
                cx.count(Some(from.link), Counter::Received((&message).into()));
                let routed = RoutedMessage { source, destination, message };
                Some(Outcome::Arrived(Some(from.link), routed))
            }
            (false, message) if hops_left > 1 => {
                let forwarded = ForwardedMessage { hops_left: hops_left - 1, ..forwarded };
                self.pass_on(cx, forwarded, &message, MessageKind::Forwarded)
            }
            _ => None,
        })
    }

    /// Answers the inquiry with this nonce.
    pub fn answer(
        &mut self,
        cx: &mut Context<A>,
        nonce: u32,
        verdict: Verdict,
    ) -> Option<Outcome<A>> {
        self.receive_receipt(cx, Receipt { verdict, nonce, reporter: cx.addresses.own()? })
    }

    pub fn receive_receipt(
        &mut self,
        cx: &mut Context<A>,
        receipt: Receipt<A>,
    ) -> Option<Outcome<A>> {
        let Some(back) = self.take_previous_hop(receipt.nonce)? else {
            return Some(Outcome::Receipt(receipt));
        };
        if cx.links.get(back.interface).is_some_and(Link::speaks_cbt) {
            cx.send(back.interface, back.address, &Message::Receipt(receipt));
        }
        None
    }
}

fn route<A: Family>(cx: &mut Context<A>, packet: &Packet<A>) {
    let hop = cx.next_hop(packet.destination);
    let next_hop = hop.map_or(packet.destination, |hop| hop.address);
    cx.outbox.transmit(hop.map(|hop| hop.interface), next_hop, packet);
}

/// Forwards plain unicast CBT for another router where the kernel does not. Kernel forwarding may
/// be off, and the kernel knows neither our tunnels and TAP ports, nor the routes over them.
pub(super) fn forward<A: Family>(cx: &mut Context<A>, arrival: IfId, packet: &Packet<A>) {
    let onward = cx.next_hop(packet.destination).map(|hop| hop.interface);
    let is_userspace = |id: IfId| cx.links[id].spec.settings.kind != InterfaceType::Packet;
    let is_needed = match onward {
        Some(id) if id == arrival => !cx.links[id].spec.forwards && !is_userspace(id),
        Some(id) => !cx.links[arrival].spec.forwards || is_userspace(id),
        None => is_userspace(arrival),
    };
    if is_needed && packet.ttl > 1 && is_routable(packet.destination) {
        route(cx, &Packet { ttl: packet.ttl - 1, ..*packet });
    }
}
