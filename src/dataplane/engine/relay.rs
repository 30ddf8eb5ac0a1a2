//! Builds the copies of a relayed packet, and unwraps those that other routers have built.
//!
//! Between routers, the packet travels in IP-in-IP from the sending router to the group's carrier
//! group. Each router reassembles it, since only the whole packet shows the relayed group.

use super::copies::Copies;
use super::frames::{Edit, Frames, send_own};
use super::ingress::Ingress;
use super::policer::Policer;
use crate::dataplane::packet::{Amount, Packet, Received, ip};
use crate::forward::{DropReason, Header, Relay};
use crate::types::Family;
use crate::wire::ipip::Outer;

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

fn edit<A: Family>(Header { source, group, ttl }: Header<A>) -> Edit {
    Edit {
        ttl: Some(ttl),
        source: Some(source.ip()),
        group: Some(group.address().ip()),
        label: None,
    }
}

/// Polices and queues packets of a relayed group. Returns how much of them some output took.
#[cold]
pub fn forward<'a, 'p: 'a, A: Family>(
    ingress: &Ingress<'_, A>,
    copies: &mut Copies,
    policer: &mut Policer,
    relay: Relay<'_, A>,
    packets: impl Iterator<Item = &'a Packet<'p>>,
) -> Amount {
    let host_link = ingress.from.arrival.interface().filter(|_| relay.is_entering);
    let (rate, mut forwarded) = (ingress.table.relay_rate() as u64, Amount::default());
    for packet in packets {
        let (amount, group) = (packet.amount(), ip::destination(packet.bytes));
        let admit = |id| policer.admit(ingress.now, (id, group), amount.packets, rate);
        if !host_link.is_none_or(admit) {
            ingress.drop(DropReason::RelayLimit, packet, amount);
            continue;
        }
        let (sent, is_too_big) = queue(ingress, copies, relay, packet);
        if is_too_big {
            ingress.sample(DropReason::TooBig, packet);
        }
        let reason = if is_too_big { DropReason::TooBig } else { DropReason::InterfaceDown };
        ingress.drop(reason, packet, amount - sent);
        forwarded += sent;
    }
    forwarded
}

/// Queues a packet's copies for hosts and for routers. Returns how much of the packet some output
/// took, and whether it was too big for any.
fn queue<A: Family>(
    &Ingress { shared, ports, .. }: &Ingress<'_, A>,
    copies: &mut Copies,
    relay: Relay<'_, A>,
    packet: &Packet<'_>,
) -> (Amount, bool) {
    let (amount, mut sent, mut is_too_big) = (packet.amount(), Amount::default(), false);
    for (id, header) in relay.links() {
        let port = ports.get(id).map(|port| (id, port)).into_iter();
        let run = (packet, edit(header));
        if let Some(drops) = copies.replicate(shared, run, [].into_iter(), port, |_| ()) {
            is_too_big |= drops.least_mtu.is_some();
            sent = sent.max(amount - drops.everywhere);
        }
    }
    let (mut frames, mut outer) = (Frames::default(), Vec::new());
    for (id, own, header) in relay.onward() {
        let Some(port) = ports.get(id) else { continue };
        let inner_edit = edit(Header { ttl: u8::MAX, ..header });
        let span = frames.add_edited((packet, inner_edit), [].into_iter());
        let (ends, mtu) = ([own, header.group.carrier().address()], port.features().mtu as usize);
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
