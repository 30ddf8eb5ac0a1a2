//! A load from an ordinary UDP socket, which sends in batches.

use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::fd::AsRawFd;

use cbtd::bench::{BATCH, Load, Source, destination, in_family, udp_packet, udp_socket};
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg, setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use crate::cases::{Case, Shape};
use crate::support::Node;

pub struct Generator {
    socket: Socket,
    headers: MultiHeaders<SockaddrStorage>,
    source: Ipv4Addr,
    /// The core, if the generator sends it IP-in-IP.
    core: Option<Ipv4Addr>,
    groups: usize,
    /// What goes to the socket under load, and how many datagrams each message is.
    messages: Vec<Vec<u8>>,
    segments: usize,
    turn: usize,
    is_v6: bool,
}

impl Generator {
    pub fn new((node, device): (&Node, &str), case: &Case, core: Ipv4Addr, is_v6: bool) -> Self {
        let (source, core) =
            (node.address(device), (case.shape == Shape::Decapsulate).then_some(core));
        let open = || match core {
            Some(_) => Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(4))),
            None => udp_socket(is_v6),
        };
        let socket = node.run(open).unwrap();
        if is_v6 {
            socket.bind(&"[::]:0".parse::<SocketAddr>().unwrap().into()).unwrap();
            socket.set_multicast_loop_v6(false).unwrap();
            socket.set_multicast_hops_v6(32).unwrap();
        } else {
            socket.bind(&SocketAddrV4::new(source, 0).into()).unwrap();
            socket.set_multicast_if_v4(&source).unwrap();
            socket.set_multicast_loop_v4(false).unwrap();
            socket.set_multicast_ttl_v4(32).unwrap();
        }
        socket.set_send_buffer_size(4 << 20).unwrap();
        let Load { groups, .. } = case.load;
        if case.segmenting {
            setsockopt(&socket, sockopt::UdpGsoSegment, &(case.load.mean_size() as i32)).unwrap();
        }
        let segments = if case.segmenting { BATCH } else { 1 };
        let message = |number| {
            let payload = vec![0x5a; case.load.size(number) * segments];
            if core.is_some() { udp_packet(source, destination(0), &payload) } else { payload }
        };
        let count = if case.load.sizes.clone().count() == 1 { 1 } else { 1021 };
        let (messages, headers) =
            ((0..count).map(message).collect(), MultiHeaders::preallocate(BATCH, None));
        Self { socket, headers, source, core, groups, messages, segments, turn: 0, is_v6 }
    }

    fn next_hop(&self, group: SocketAddrV4) -> SocketAddr {
        in_family(self.core.map_or(group, |core| SocketAddrV4::new(core, 0)), self.is_v6)
    }
}

impl Source for Generator {
    fn send(&self, to: SocketAddrV4, payload: &[u8]) -> io::Result<()> {
        let wrapped = self.core.map(|_| udp_packet(self.source, to, payload));
        self.socket
            .send_to(wrapped.as_deref().unwrap_or(payload), &self.next_hop(to).into())
            .map(drop)
    }

    fn burst(&mut self, wanted: usize) -> io::Result<usize> {
        let count = wanted.min(BATCH).div_ceil(self.segments);
        let turns: [_; BATCH] = std::array::from_fn(|index| self.turn + index);
        let addresses =
            turns.map(|turn| Some(self.next_hop(destination(turn % self.groups)).into()));
        let messages = turns.map(|turn| [IoSlice::new(&self.messages[turn % self.messages.len()])]);
        let (fd, flags) = (self.socket.as_raw_fd(), MsgFlags::empty());
        let sent =
            sendmmsg(fd, &mut self.headers, &messages[..count], &addresses[..count], [], flags)?
                .count();
        self.turn += sent;
        Ok(sent * self.segments)
    }
}
