//! ICMPv6 Packet Too Big, which tells a sender to cut its packets smaller (RFC 4443 §3.2).

use std::net::Ipv6Addr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::output::NextHop;
use super::ports::Ports;
use crate::dataplane::packet::ip;
use crate::sys::io::CbtSocket;
use crate::types::{Address, Time};
use crate::wire::ipv6;

/// Flows share this many lanes, so that one that never listens leaves the others their answers.
const LANES: usize = 32;
/// The least time between two messages of a lane.
const PAUSE: Duration = Duration::from_millis(100);
const PACKET_TOO_BIG: u8 = 2;

/// When each lane may speak again.
#[derive(Default)]
pub struct Complaints([AtomicU64; LANES]);

impl Complaints {
    /// Tells the sender of `packet` that it does not fit `mtu`, unless it was told just now.
    #[cold]
    pub fn send(&self, now: Time, ports: &Ports, kernel: &CbtSocket, packet: &[u8], mtu: usize) {
        let [sender, group] = ip::ends_of::<Ipv6Addr>(packet);
        let lane = &self.0[(sender.digest() ^ group.digest()) as usize % LANES];
        let next = |due| (now.as_micros() >= due).then(|| (now + PAUSE).as_micros());
        // §2.4: an error is never answered with an error.
        let is_error = ip::icmpv6_type(packet).is_some_and(|kind| kind < 128);
        if is_error || lane.fetch_update(Relaxed, Relaxed, next).is_err() {
            return;
        }
        let quoted = &packet[..packet.len().min(ipv6::LEAST_MTU - ipv6::HEADER - 8)];
        let message = [&[PACKET_TOO_BIG, 0, 0, 0], &(mtu as u32).to_be_bytes(), quoted].concat();
        // The packet is counted as too big, whatever becomes of this message.
        let _ = match ports
            .route(sender.into())
            .and_then(|route| Some((route, ports.get(route.interface)?)))
        {
            Some((route, port)) => {
                let whole =
                    ipv6::encode([route.source.bits().into(), sender], 0, 64, ipv6::ICMP, &message);
                port.writer.send(NextHop::Address(route.via.unwrap_or(sender.into())), &whole)
            }
            None => kernel.send_icmpv6(sender, &message),
        };
    }
}
