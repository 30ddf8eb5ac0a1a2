//! The kernel's part, for unicast that it never sees or cannot route: IP-in-IP on its way from a
//! non-member's DR to a core, across a tunnel or TAP.

mod reassembly;
mod transit;

use std::borrow::Cow;
use std::io;
use std::sync::Arc;
use std::time::Instant;

pub use reassembly::Reassembly;
pub use transit::{Transit, TransitRules};

use super::device::Common;
use super::frames::Frames;
use super::intake::Intake;
use super::link::{Frame, NextHop};
use super::outbox::send_all;
use super::packet::Amount;
use super::shared::Shared;
use super::{Dataplane, Offload, ip};
use crate::forward::DropReason;
use crate::types::is_unicast;

/// The kernel does not fragment a packet whose header we supply, so these sizes are tried in turn.
const LIKELY_MTUS: [usize; 4] = [u16::MAX as usize, 1500, 1280, 576];

/// One RX thread's handling of unicast.
pub struct Unicast {
    shared: Arc<Shared>,
    common: Arc<Common>,
    reassembly: Reassembly,
}

/// Whether this starts like IP-in-IP that is not itself multicast data.
pub fn is_ipip(packet: &[u8]) -> bool {
    packet.len() >= ip::HEADER
        && packet[ip::PROTOCOL] == ip::IPIP
        && !ip::address(packet, ip::DESTINATION).is_multicast()
}

/// Gives `send` a valid packet, in fragments if it is longer than `mtu`.
pub fn send_fitted(
    packet: &[u8],
    mtu: usize,
    mut send: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    if packet.len() <= mtu {
        return send(packet);
    }
    let mut pieces = Frames::default();
    let whole = pieces.add_as_is(Frame { packet, offload: Offload::default() });
    match pieces.fit(whole, mtu) {
        (mut span, Amount { packets: 0, .. }) => {
            span.try_for_each(|index| send(pieces.get(index).packet))
        }
        _ => Err(io::Error::from_raw_os_error(libc::EMSGSIZE)),
    }
}

impl Unicast {
    pub fn new(dataplane: &Dataplane) -> Self {
        let (shared, common) = (Arc::clone(&dataplane.shared), Arc::clone(&dataplane.common));
        Self { shared, common, reassembly: Reassembly::default() }
    }

    /// Decapsulates the [IP-in-IP](is_ipip) that is for this router, and passes the rest on.
    pub fn take<'a>(&mut self, intake: &mut Intake, packets: impl Iterator<Item = &'a [u8]>) {
        let (mut ours, table) = (Vec::new(), self.shared.table.load_full());
        let port = intake.interface();
        for packet in packets {
            let Some(packet) = ip::validate(packet) else {
                self.drop(DropReason::Malformed, packet);
                continue;
            };
            let core = ip::address(packet, ip::DESTINATION);
            let is_ours = table.is_local(core);
            let onward = || self.shared.ports.load().route(core).map(|route| route.interface);
            let mut crossed = port.into_iter().chain(if is_ours { None } else { onward() });
            let group = ip::inner_destination(packet);
            if let Some(reason) = crossed.find_map(|id| table.refuses_encapsulated(id, group)) {
                self.drop(reason, packet);
            } else if is_ours {
                ours.extend(self.reassemble(intake, packet));
            } else {
                self.pass_on(packet);
            }
        }
        if !ours.is_empty() {
            intake.decapsulate(ours.iter().map(|packet| (port, &**packet)));
        }
    }

    /// The whole of which a valid packet is a part, once all of it has come.
    pub fn reassemble<'a>(&mut self, intake: &Intake, packet: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        if !ip::is_fragment(packet) {
            return Some(packet.into());
        }
        let limit = self.shared.table.load().reassembly_limit();
        let whole = self.reassembly.add(Instant::now(), packet, limit);
        intake.lose(DropReason::Incomplete, self.reassembly.take_losses());
        whole.map(Cow::Owned)
    }

    /// Routes a valid packet one hop further.
    fn pass_on(&self, packet: &[u8]) {
        let core = ip::address(packet, ip::DESTINATION);
        let is_first = ip::word(packet, ip::FRAGMENT) & ip::OFFSET == 0;
        let holds_multicast =
            ip::inner_destination(packet).is_some_and(|inner| inner.is_multicast());
        if !is_unicast(core) || !is_unicast(ip::address(packet, ip::SOURCE)) {
            return self.drop(DropReason::Malformed, packet);
        }
        if is_first && !holds_multicast {
            return self.drop(DropReason::NotMulticast, packet);
        }
        if packet[ip::TTL] <= 1 {
            return self.drop(DropReason::Looped, packet);
        }
        let mut packet = packet.to_vec();
        packet[ip::TTL] -= 1;
        if ip::word(&packet, ip::ID) == 0 {
            // The kernel would replace this ID, with another in each fragment.
            ip::set_word(&mut packet, ip::ID, 0x8000);
        }
        ip::seal(&mut packet);
        let (tally, offload) = (&self.shared.tunnel, Offload::default());
        tally.forwarded.add(Amount::of(&packet, offload));
        send_all(tally, &[Frame { packet: &packet, offload }], |_| self.send(&packet).map(|()| 1));
    }

    fn send(&self, packet: &[u8]) -> io::Result<()> {
        let (ports, core) = (self.shared.ports.load(), ip::address(packet, ip::DESTINATION));
        if let Some(route) = ports.route(core) {
            let port = ports.get(route.interface).ok_or(io::ErrorKind::NetworkUnreachable)?;
            let (to, mtu) = (NextHop::Address(route.via.unwrap_or(core)), port.traits().mtu);
            return send_fitted(packet, mtu as usize, |piece| port.link.send(to, piece));
        }
        let too_big = |error: &io::Error| error.raw_os_error() == Some(libc::EMSGSIZE);
        let attempt =
            |mtu| send_fitted(packet, mtu, |piece| self.common.routed.send(core, None, piece));
        let mut attempts = LIKELY_MTUS.into_iter().map(attempt);
        let outcome = attempts.find(|outcome| !outcome.as_ref().is_err_and(too_big));
        outcome.unwrap_or_else(|| Err(io::Error::from_raw_os_error(libc::EMSGSIZE)))
    }

    fn drop(&self, reason: DropReason, packet: &[u8]) {
        let amount = Amount { packets: 1, bytes: packet.len() as u64 };
        self.shared.tunnel.dropped[reason as usize].add(amount);
    }
}
