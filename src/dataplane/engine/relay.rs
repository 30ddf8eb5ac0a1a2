//! Builds the copies of a relayed packet, and unwraps those that other routers have built.
//!
//! Between routers, the whole packet travels in IP-in-IP from the sending router to the group's
//! carrier. Each router puts its fragments together, since only the whole names the group.

use std::borrow::Cow;
use std::time::Instant;

use super::copies::Copies;
use super::frames::{Edit, Frames, send_own};
use super::ports::Ports;
use super::shared::Shared;
use crate::dataplane::packet::{Amount, Packet, Reassembly, Received, ip};
use crate::forward::{DropReason, Header, Relay};
use crate::types::Family;
use crate::wire::ipip::Outer;

/// One shard's carrier packets that are not whole yet.
#[derive(Default)]
pub struct Unwrapper(Reassembly);

impl Unwrapper {
    /// The whole of which a packet to a carrier is a part, once all of it has come.
    pub fn complete<'a>(&mut self, packet: &Packet<'a>, limit: usize) -> Option<Cow<'a, [u8]>> {
        match ip::is_fragment(packet.bytes) {
            true => self.0.add(Instant::now(), packet.bytes, limit).map(Cow::Owned),
            false => Some(packet.bytes.into()),
        }
    }

    /// How many were given up since the last call.
    pub fn take_losses(&mut self) -> Amount {
        Amount { packets: self.0.take_losses(), bytes: 0 }
    }
}

/// The packet inside a whole packet to a carrier, and its header with the carrier's TTL.
pub fn unwrap<A: Family>(
    outer: &[u8],
    sender: [u8; 6],
) -> Result<(Packet<'_>, Header<A>), DropReason> {
    let inner = &outer[ip::header_length(outer)..];
    let inner = Packet::parse(&Received::unwrapped(inner, Some(sender)))?;
    let [_, carrier] = ip::ends_of::<A>(outer);
    let header =
        Some(inner).filter(|inner| inner.is_v6 == A::IS_V6).map(|inner| inner.header::<A>());
    let header =
        header.filter(|header| header.ttl != 0 && header.group.carrier().address() == carrier);
    Ok((inner, Header { ttl: ip::ttl(outer), ..header.ok_or(DropReason::Malformed)? }))
}

fn edit<A: Family>(Header { source, group, ttl }: Header<A>) -> Edit {
    Edit { ttl: Some(ttl), source: Some(source.ip()), group: Some(group.address().ip()) }
}

/// Queues a packet's copies for hosts and for routers. Returns how much of it was given to any
/// output, and whether some output found it too big.
pub fn queue<A: Family>(
    (shared, ports): (&Shared, &Ports),
    copies: &mut Copies,
    relay: Relay<'_, A>,
    packet: &Packet<'_>,
) -> (Amount, bool) {
    let (amount, mut sent, mut is_too_big) = (packet.amount(), Amount::default(), false);
    for (id, header) in relay.links() {
        let port = ports.get(id).map(|port| (id, port)).into_iter();
        let outcome =
            copies.replicate(shared, (packet, edit(header)), [].into_iter(), port, |_| ());
        if let Some(too_big) = outcome {
            is_too_big |= too_big.least_mtu.is_some();
            sent = sent.max(amount - too_big.everywhere);
        }
    }
    let (mut frames, mut outer) = (Frames::default(), Vec::new());
    for (id, own, header) in relay.onward() {
        let Some(port) = ports.get(id) else { continue };
        let span = frames.add(packet, [].into_iter());
        let span = frames.edit(span, edit(Header { ttl: u8::MAX, ..header }));
        let (ends, mtu) = ([own, header.group.carrier().address()], port.traits().mtu as usize);
        let is_whole = span.map(|index| frames.get(index).packet).all(|inner| {
            let (tos, ttl) = (ip::outer_tos(inner), header.ttl);
            let wrapper = Outer { ends, tos, ttl, id: shared.next_outer_id(), is_alerted: false };
            let queue = |piece: &[u8]| {
                copies.queue_finished(id, piece);
                Ok(())
            };
            outer.clear();
            wrapper.wrap(inner, &mut outer).is_some() && send_own(&outer, mtu, queue).is_ok()
        });
        is_too_big |= !is_whole;
        sent = if is_whole { amount } else { sent };
    }
    (sent, is_too_big)
}
