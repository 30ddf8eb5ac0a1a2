//! PIM Registers, which take a sender's first packets to the RP (RFC 7761 §4.4.1).

use std::io;
use std::net::IpAddr;

use super::frames::{Edit, Frames, send_own};
use super::ports::{Ports, send_all};
use super::shared::Shared;
use super::unicast;
use crate::dataplane::packet::{Frame, Packet, ip};
use crate::forward::Registration;
use crate::types::Family;
use crate::wire::{ipv6, pim};

/// The frames that wait to leave in Registers, by their index in the batch's [`Frames`].
#[derive(Default)]
pub struct Registers(Vec<(usize, Registration<IpAddr>)>);

impl Registers {
    #[cold]
    pub fn queue<'a, 'p: 'a, A: Family>(
        &mut self,
        frames: &mut Frames,
        run: (&Packet<'_>, Edit),
        rest: impl Iterator<Item = &'a Packet<'p>>,
        Registration { interface, own, rp }: Registration<A>,
    ) {
        let to = Registration { interface, own: own.ip(), rp: rp.ip() };
        let whole = frames.add_edited(run, rest);
        self.0.extend(frames.finish(whole).map(|index| (index, to)));
    }

    pub fn flush(&mut self, shared: &Shared, ports: &Ports, frames: &Frames) {
        self.0.drain(..).for_each(|(index, to)| send(shared, ports, to, frames.get(index)));
    }
}

/// Sends a finished packet in a Register, and counts it on the upstream.
fn send(shared: &Shared, ports: &Ports, to: Registration<IpAddr>, frame: Frame<'_>) {
    let Some(port) = ports.get(to.interface) else { return };
    send_all(&port.counters, &[frame], |_| {
        let packet = match (to.own, to.rp) {
            (IpAddr::V4(own), IpAddr::V4(rp)) => pim::register(own, rp, frame.packet),
            (IpAddr::V6(own), IpAddr::V6(rp)) => pim::register(own, rp, frame.packet),
            _ => None,
        };
        let mut packet = packet.ok_or_else(|| io::Error::from_raw_os_error(libc::EMSGSIZE))?;
        // The multicast sender cannot be told of a small MTU towards the RP, so fragment here.
        let mtu = match to.rp {
            IpAddr::V4(_) => {
                ip::allow_fragments(&mut packet);
                port.features().mtu as usize
            }
            IpAddr::V6(_) => ipv6::LEAST_MTU,
        };
        send_own(&packet, mtu, |piece| unicast::send(shared, piece)).map(|()| 1)
    });
}
