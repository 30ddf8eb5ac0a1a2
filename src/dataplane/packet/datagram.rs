//! A whole packet with finished checksums, which the relay reads and rewrites.

use std::net::{IpAddr, SocketAddr};

use super::frame::Received;
use super::ip;
use super::offload::{Checksum, Offload};
use crate::wire::checksum;

/// A valid packet that is no fragment and no GSO frame.
#[derive(Clone)]
pub struct Datagram(Vec<u8>);

impl Datagram {
    /// Takes such a packet, and finishes what its sender has left undone.
    pub fn new(packet: &[u8], Offload { checksum, .. }: Offload) -> Self {
        let mut bytes = packet.to_vec();
        if let Checksum::Partial { start, field } = checksum {
            ip::finish_checksum(&mut bytes, start.into(), field.into());
        }
        Self(bytes)
    }

    /// [`new`](Self::new) for a packet from a socket that does not tell what was left undone.
    pub fn received(packet: &[u8]) -> Self {
        Self::new(packet, Received::unwrapped(packet, None).offload)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Its source, its destination and its payload, if it is UDP that a host would accept.
    pub fn udp(&self) -> Option<([SocketAddr; 2], &[u8])> {
        let udp = &self.0[ip::header_length(&self.0)..];
        let payload = udp.get(ip::UDP_HEADER..).filter(|_| ip::protocol(&self.0) == ip::UDP)?;
        let sum = u64::from(checksum::sum(udp)) + u64::from(ip::pseudo_sum(&self.0));
        let is_intact = usize::from(ip::word(udp, ip::UDP_LENGTH)) == udp.len()
            && (ip::word(udp, ip::UDP_CHECKSUM) == 0 || checksum::fold(sum) == 0xffff);
        let ends =
            [0, 1].map(|end| SocketAddr::new(ip::ends(&self.0)[end], ip::word(udp, 2 * end)));
        is_intact.then_some((ends, payload))
    }

    /// A copy of a [UDP](Self::udp) datagram with other ports and another payload, if that fits.
    pub fn with_udp(&self, ports: [u16; 2], payload: &[u8]) -> Option<Self> {
        let start = ip::header_length(&self.0);
        let mut bytes = [&self.0[..start + ip::UDP_HEADER], payload].concat();
        u16::try_from(bytes.len()).ok()?;
        [0, 1].into_iter().for_each(|end| ip::set_word(&mut bytes, start + 2 * end, ports[end]));
        ip::update_udp_headers(&mut bytes);
        ip::finish_checksum(&mut bytes, start, ip::UDP_CHECKSUM);
        Some(Self(bytes))
    }

    /// Sets its source, its destination and its TTL, and lets it be cut to fit `mtu`.
    pub fn address(&mut self, ends: [IpAddr; 2], ttl: u8, mtu: usize) {
        [0, 1].into_iter().for_each(|end| ip::set_address(&mut self.0, end, ends[end], false));
        ip::set_ttl(&mut self.0, ttl);
        super::mdns::ask_for_multicast(&mut self.0);
        ip::update_header(&mut self.0);
        if self.0.len() > mtu {
            ip::allow_fragments(&mut self.0);
        }
    }
}
