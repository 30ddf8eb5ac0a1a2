//! The load: an ordinary UDP socket, sending in batches from one CPU.

use std::io::IoSlice;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg, setsockopt, sockopt};
use pnet::packet::ip::IpNextHeaderProtocols::Udp;
use pnet::packet::ipv4::{self, MutableIpv4Packet};
use pnet::packet::udp::{self, MutableUdpPacket};
use socket2::{Domain, Protocol, Socket, Type};

use crate::cases::{Case, Shape, destination, in_family};
use crate::feed::Feed;
use crate::hosts::socket_in;
use crate::support::Node;

/// Datagrams per system call, at most.
pub const BATCH: usize = 32;

/// In a virtual machine each sleep costs as much as ten frames, so a feed's sender takes few.
pub const NAP: Duration = Duration::from_micros(500);

pub struct Generator {
    socket: Socket,
    headers: MultiHeaders<SockaddrStorage>,
    source: Ipv4Addr,
    /// The core, if the generator sends it IP-in-IP.
    core: Option<Ipv4Addr>,
    groups: usize,
    /// What goes to the socket under load, and how many datagrams that is.
    message: Vec<u8>,
    segments: usize,
    /// If set, it makes the load in place of `socket`.
    feed: Option<Feed>,
    /// How long a feed's sender sleeps between bursts. The kernel adds up to 50 µs.
    pub nap: Duration,
    turn: usize,
    is_v6: bool,
}

impl Generator {
    pub fn new(node: &Node, case: &Case, core: Ipv4Addr, is_v6: bool) -> Self {
        let (source, core) =
            (node.address("eth0"), (case.shape == Shape::Decapsulate).then_some(core));
        let socket = match core {
            Some(_) => {
                node.run(|| Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(4)))).unwrap()
            }
            None => socket_in(node, is_v6),
        };
        if is_v6 {
            socket.bind(&"[::]:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
            socket.set_multicast_loop_v6(false).unwrap();
            socket.set_multicast_hops_v6(32).unwrap();
        } else {
            socket.bind(&SocketAddrV4::new(source, 0).into()).unwrap();
            socket.set_multicast_if_v4(&source).unwrap();
            socket.set_multicast_loop_v4(false).unwrap();
            socket.set_multicast_ttl_v4(32).unwrap();
        }
        socket.set_send_buffer_size(4 << 20).unwrap();
        if case.segmenting {
            setsockopt(&socket, sockopt::UdpGsoSegment, &(case.payload as i32)).unwrap();
        }
        let segments = if case.segmenting { BATCH } else { 1 };
        let mut message = vec![0x5a; case.payload * segments];
        if core.is_some() {
            message = udp_packet(source, destination(0), &message);
        }
        let headers = MultiHeaders::preallocate(BATCH, None);
        Self {
            socket,
            headers,
            source,
            core,
            groups: case.groups,
            message,
            segments,
            feed: case.is_feed.then(|| Feed::new(node, case)),
            nap: NAP,
            turn: 0,
            is_v6,
        }
    }

    /// Sends one datagram.
    pub fn send(&self, to: SocketAddrV4, payload: &[u8]) {
        match self.core {
            Some(core) => {
                let packet = udp_packet(self.source, to, payload);
                self.socket.send_to(&packet, &SocketAddrV4::new(core, 0).into())
            }
            None => self.socket.send_to(payload, &in_family(to, self.is_v6).into()),
        }
        .unwrap();
    }

    /// Sends about `wanted` datagrams, a batch at most, and returns how many.
    fn burst(&mut self, wanted: usize) -> usize {
        if let Some(feed) = &mut self.feed {
            return feed.burst(wanted);
        }
        let count = wanted.min(BATCH).div_ceil(self.segments);
        let addresses: [_; BATCH] = std::array::from_fn(|index| {
            let group = || destination((self.turn + index) % self.groups);
            Some(
                in_family(
                    self.core.map_or_else(group, |core| SocketAddrV4::new(core, 0)),
                    self.is_v6,
                )
                .into(),
            )
        });
        let messages = [[IoSlice::new(&self.message)]; BATCH];
        let (fd, flags) = (self.socket.as_raw_fd(), MsgFlags::empty());
        let sent =
            sendmmsg(fd, &mut self.headers, &messages[..count], &addresses[..count], [], flags);
        let sent = sent.unwrap().count();
        self.turn += sent;
        sent * self.segments
    }

    /// Sends `rate` datagrams a second for `span`, or as many as it can, and returns how many.
    /// `between` is called between batches, and while waiting.
    pub fn run(&mut self, rate: f64, span: Duration, mut between: impl FnMut(&Self)) -> u64 {
        let (start, mut sent) = (Instant::now(), 0);
        while start.elapsed() < span {
            let due = (start.elapsed().as_secs_f64() * rate) as usize;
            if due > sent {
                sent += self.burst(due - sent);
            }
            between(self);
            if self.feed.is_some() && sent >= due {
                std::thread::sleep(self.nap);
            }
        }
        sent as u64
    }
}

pub fn udp_packet(from: Ipv4Addr, to: SocketAddrV4, payload: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; 28], payload].concat();
    let mut datagram = MutableUdpPacket::new(&mut bytes[20..]).unwrap();
    datagram.set_source(4000);
    datagram.set_destination(to.port());
    datagram.set_length(8 + payload.len() as u16);
    datagram.set_checksum(udp::ipv4_checksum(&datagram.to_immutable(), &from, to.ip()));
    let mut packet = MutableIpv4Packet::new(&mut bytes).unwrap();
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
