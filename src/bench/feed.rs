//! A feed's sender. It puts finished frames on the link itself, at a third of a UDP socket's cost,
//! so that it leaves the CPUs to the forwarder.

use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;

use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{LinkAddr, MsgFlags, MultiHeaders, bind, sendmmsg};
use pnet::packet::ip::IpNextHeaderProtocols::Udp;
use pnet::packet::ipv4::{self, MutableIpv4Packet};
use pnet::packet::udp::{self, MutableUdpPacket};
use socket2::{Domain, Socket, Type};

use super::load::{BATCH, HEADERS, Load, Source, destination};
use crate::types::Group;
use crate::wire::checksum;

/// Mixed sizes repeat after this many datagrams to each group.
const SIZES: usize = 1021;
const ETHERNET: usize = 14;
const PAYLOAD: [u8; 1500] = [0x5a; _];

pub struct Feed {
    socket: Socket,
    mac: [u8; 6],
    source: Ipv4Addr,
    /// The headers of each frame in turn, and the size of its payload.
    frames: Vec<([u8; HEADERS], usize)>,
    groups: usize,
    turn: usize,
}

/// A datagram with DF, TTL 31 and finished checksums.
pub fn udp_packet(from: Ipv4Addr, to: SocketAddrV4, payload: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; 28], payload].concat();
    let mut datagram = MutableUdpPacket::new(&mut bytes[20..]).expect("it has a header");
    datagram.set_source(4000);
    datagram.set_destination(to.port());
    datagram.set_length(8 + payload.len() as u16);
    datagram.set_checksum(udp::ipv4_checksum(&datagram.to_immutable(), &from, to.ip()));
    let mut packet = MutableIpv4Packet::new(&mut bytes).expect("it has a header");
    packet.set_version(4);
    packet.set_header_length(5);
    packet.set_total_length(28 + payload.len() as u16);
    packet.set_flags(ipv4::Ipv4Flags::DontFragment);
    packet.set_ttl(31);
    packet.set_next_level_protocol(Udp);
    packet.set_source(from);
    packet.set_destination(*to.ip());
    packet.set_checksum(ipv4::checksum(&packet.to_immutable()));
    bytes
}

impl Feed {
    /// Opens the sender on a device of this thread's network namespace.
    pub fn open(device: &str, source: Ipv4Addr, load: &Load) -> io::Result<Self> {
        let mut entries = getifaddrs()?.filter(|entry| entry.interface_name == device);
        let link = entries.find_map(|entry| entry.address?.as_link_addr().copied());
        let link = link.ok_or(io::ErrorKind::NotFound)?;
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        bind(socket.as_raw_fd(), &link)?;
        let (mac, groups) = (link.addr().unwrap_or_default(), load.groups);
        let mut feed = Self { socket, mac, source, frames: Vec::new(), groups, turn: 0 };
        let headers = |number: usize| {
            let size = load.size(number);
            let frame = feed.frame(destination(number % groups), &PAYLOAD[..size]);
            (*frame.first_chunk().expect("it has headers"), size)
        };
        let sizes = if load.sizes.start() == load.sizes.end() { 1 } else { SIZES };
        feed.frames = (0..groups * sizes).map(headers).collect();
        Ok(feed)
    }

    fn frame(&self, to: SocketAddrV4, payload: &[u8]) -> Vec<u8> {
        let packet = udp_packet(self.source, to, payload);
        [&Group::v4(*to.ip()).mac()[..], &self.mac, &[8, 0], &packet].concat()
    }
}

impl Source for Feed {
    fn send(&self, to: SocketAddrV4, payload: &[u8]) -> io::Result<()> {
        self.socket.send(&self.frame(to, payload)).map(drop)
    }

    fn burst(&mut self, wanted: usize) -> io::Result<usize> {
        let frames = Vec::from_iter((self.turn..).take(wanted.min(BATCH)).map(|number| {
            let (mut headers, size) = self.frames[number % self.frames.len()];
            let (ip, id) = (&mut headers[ETHERNET..ETHERNET + 20], (number / self.groups) as u16);
            ip[4..6].copy_from_slice(&id.to_be_bytes());
            checksum::fill(ip, 10);
            (headers, size)
        }));
        let parts = frames.iter().map(|(head, size)| [head, &PAYLOAD[..*size]].map(IoSlice::new));
        let (parts, to) = (Vec::from_iter(parts), &[None; BATCH][..frames.len()]);
        let mut messages = MultiHeaders::<LinkAddr>::preallocate(frames.len(), None);
        let fd = self.socket.as_raw_fd();
        let sent = sendmmsg(fd, &mut messages, &parts, to, [], MsgFlags::empty())?.count();
        self.turn += sent;
        Ok(sent)
    }
}
