//! IGMP frames that Linux hosts do not send, built from the RFCs' figures.

use std::net::Ipv4Addr;

use pnet::util::checksum;

pub const QUERY: u8 = 0x11;
pub const V1_REPORT: u8 = 0x12;
pub const V2_REPORT: u8 = 0x16;
pub const LEAVE: u8 = 0x17;
pub const V3_REPORT: u8 = 0x22;

/// An IGMP message, and how it is wrapped.
#[derive(Clone)]
pub struct Igmp {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub tos: u8,
    pub router_alert: bool,
    /// With a zero checksum.
    pub message: Vec<u8>,
    /// Bytes after the IP packet.
    pub padding: usize,
}

impl Igmp {
    fn new(source: Ipv4Addr, destination: Ipv4Addr, message: Vec<u8>) -> Self {
        Self { source, destination, tos: 0xc0, router_alert: true, message, padding: 0 }
    }

    /// RFC 9776 §4.1: a general query with robustness 2 and an interval of 125 s.
    pub fn query(source: Ipv4Addr) -> Self {
        let message = vec![QUERY, 100, 0, 0, 0, 0, 0, 0, 2, 125, 0, 0];
        Self::new(source, Ipv4Addr::new(224, 0, 0, 1), message)
    }

    /// RFC 2236 §2.
    pub fn v2_report(source: Ipv4Addr, group: Ipv4Addr) -> Self {
        Self::new(source, group, [[V2_REPORT, 0, 0, 0], group.octets()].concat())
    }

    /// RFC 9776 §4.2, with one record.
    pub fn v3_report(source: Ipv4Addr, kind: u8, group: Ipv4Addr, sources: &[Ipv4Addr]) -> Self {
        let head = [[V3_REPORT, 0, 0, 0], [0, 0, 0, 1], [kind, 0, 0, sources.len() as u8]];
        let addresses = [&group].into_iter().chain(sources).map(Ipv4Addr::octets);
        let message = head.into_iter().chain(addresses).flatten().collect();
        Self::new(source, Ipv4Addr::new(224, 0, 0, 22), message)
    }

    /// RFC 4286 §4.1.
    pub fn router_solicitation(source: Ipv4Addr) -> Self {
        Self::new(source, Ipv4Addr::new(224, 0, 0, 2), vec![0x31, 0, 0, 0])
    }

    /// The Ethernet frame.
    pub fn frame(&self) -> Vec<u8> {
        let option: &[u8] = if self.router_alert { &[0x94, 4, 0, 0] } else { &[] };
        let length = (20 + option.len() + self.message.len()) as u8;
        let first =
            [0x45 + u8::from(self.router_alert), self.tos, 0, length, 0, 0, 0, 0, 1, 2, 0, 0];
        let (source, destination) = (self.source.octets(), self.destination.octets());
        let header = summed([&first[..], &source, &destination, option].concat(), 5);
        let [_, b, c, d] = destination;
        let ethernet = vec![1, 0, 0x5e, b & 0x7f, c, d, 2, 0, 0, 0, 0, 0x99, 8, 0];
        [ethernet, header, summed(self.message.clone(), 1), vec![0xaa; self.padding]].concat()
    }
}

/// Puts the Internet checksum into the 16-bit `word`.
fn summed(mut bytes: Vec<u8>, word: usize) -> Vec<u8> {
    let sum = checksum(&bytes, word);
    bytes[2 * word..][..2].copy_from_slice(&sum.to_be_bytes());
    bytes
}
