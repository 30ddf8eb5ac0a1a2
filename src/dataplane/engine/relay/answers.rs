//! Takes a unicast answer one step back along the way of the search that it answers.

use std::net::IpAddr;

use super::common::{filter, is_own, own_address, wrap};
use crate::dataplane::engine::frames::send_own;
use crate::dataplane::engine::ingress::Ingress;
use crate::dataplane::engine::output::NextHop;
use crate::dataplane::packet::{Amount, Datagram, Frame, Offload};
use crate::forward::{DropReason, Header};
use crate::types::{Family, Group, IfId, covers, is_self_made, is_unicast};
use crate::wire::discovery::Message;

/// Takes an answer that has come by `link`: from a host, or in a carrier from this `router`.
#[cold]
pub fn return_answer<A: Family>(
    ingress: &Ingress<'_, A>,
    (link, router): (IfId, Option<A>),
    answer: &Datagram,
) {
    let amount = Amount::of(answer.bytes(), Offload::default());
    let mut group = None;
    match send_back(ingress, (link, router), answer, &mut group) {
        Ok(()) => ingress.from.forwarded.add(amount),
        Err(reason) => {
            ingress.from.dropped[reason as usize].add(amount);
            if let Some((group, ([from, _], _))) = group.zip(answer.udp()) {
                ingress.shared.sample(ingress.from, ingress.now, reason, (from.ip(), group, None));
            }
        }
    }
}

/// Sets `group` to that of the search, once that is found.
fn send_back<A: Family>(
    &Ingress { shared, table, ports, now, .. }: &Ingress<'_, A>,
    (link, router): (IfId, Option<A>),
    answer: &Datagram,
    group: &mut Option<Group<IpAddr>>,
) -> Result<(), DropReason> {
    let ([from, to], payload) = answer.udp().ok_or(DropReason::Malformed)?;
    let arrival = table.interface(link).ok_or(DropReason::InterfaceDown)?;
    let source =
        A::of(from.ip()).filter(|source| is_unicast(*source)).ok_or(DropReason::BadSource)?;
    let is_plausible = match router {
        Some(router) => arrival.trusts(router),
        None => is_self_made(source) || covers(&arrival.subnets, source) || table.is_local(source),
    };
    let discovery = &mut *shared.discovery.lock();
    let found = is_plausible.then(|| discovery.searches.answer(now, (link, to), router.is_some()));
    let (searcher, protocols) = found.flatten().ok_or(DropReason::Unsolicited)?;
    *group = Some(searcher.group);

    let known = protocols.iter().flatten().find_map(|protocol| Message::parse(*protocol, payload));
    let mut message = known.filter(|message| !message.asks());
    let protocol = message.as_ref().map(|message| message.protocol);
    if let Some(whole) = message.take() {
        discovery.note_announced(now, (link, from.ip()), &whole);
        message = Some(whole.without_link_local().ok_or(DropReason::LinkLocalAddress)?);
    } else if !protocols.contains(&None) {
        return Err(DropReason::Unparsable);
    }
    let (exit, port) = table
        .interface(searcher.link)
        .zip(ports.get(searcher.link))
        .ok_or(DropReason::InterfaceDown)?;
    if !table.admits(exit, Some(link), source) {
        return Err(DropReason::FromFilter);
    }
    if searcher.mac.is_some() {
        let hosts = discovery.hosts(searcher.link);
        message = filter(exit, (protocol, &message), |message, services| {
            message.leaving(services, hosts, now)
        })?;
    }
    let payload = message
        .as_ref()
        .map_or(Some(payload.into()), Message::payload)
        .ok_or(DropReason::Unparsable)?;
    let mut copy = answer
        .with_udp([from.port(), searcher.address.port()], &payload)
        .ok_or(DropReason::TooBig)?;

    let (to, mtu) =
        (A::of(searcher.address.ip()).ok_or(DropReason::Malformed)?, port.features().mtu as usize);
    let needs_own = searcher.mac.is_some() && (is_self_made(source) || is_self_made(to));
    let own = own_address(table, exit, to).filter(|_| needs_own);
    let source = own.or(table.nat_source(searcher.link, source)).unwrap_or(source);
    copy.address([source.ip(), to.ip()], u8::MAX, mtu);
    let sent = match searcher.mac {
        Some(_) if is_own(table, exit, to) => {
            let device = ports.device_of(searcher.link).filter(|_| to.is_scoped());
            shared.routed.send(to.ip(), device, copy.bytes())
        }
        Some(mac) => {
            send_own(copy.bytes(), mtu, |piece| port.writer.send(NextHop::Mac(mac), piece))
        }
        None => {
            let header = searcher.group.only().map(|group| Header { source, group, ttl: u8::MAX });
            let outer = exit
                .address
                .zip(header)
                .and_then(|(own, header)| wrap(shared, own, header, copy.bytes()));
            let send = |piece: &[u8]| port.writer.transmit(&[Frame::finished(piece)]).map(drop);
            send_own(&outer.ok_or(DropReason::TooBig)?, mtu, send)
        }
    };
    sent.map_err(|_| DropReason::SendFailed)?;
    port.counters.sent.add(Amount::of(copy.bytes(), Offload::default()));
    port.counters.sent_frames.add(1);
    Ok(())
}
