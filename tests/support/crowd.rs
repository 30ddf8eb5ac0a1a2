//! One host in thousands of groups, within the kernel's default limits.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::time::Duration;

use socket2::Socket;

use super::network::unique;
use super::udp::is_readable;
use super::{Node, PATIENCE, SILENCE, Sender, wait_until};

/// The default of `net.ipv4.igmp_max_memberships`.
const GROUPS_PER_SOCKET: usize = 20;
const PORT: u16 = 5000;

/// Memberships of many groups. Dropping it leaves them.
pub struct Crowd {
    /// Where to send.
    pub groups: Vec<SocketAddrV4>,
    /// Gets the datagrams of all of them.
    socket: UdpSocket,
    _memberships: Vec<Socket>,
}

impl Node {
    /// Joins `count` groups, from 239.2.0.0 up.
    pub fn crowd(&self, interface: &str, count: u32) -> Crowd {
        self.crowd_from(interface, Ipv4Addr::new(239, 2, 0, 0), count)
    }

    /// The same from another group up.
    pub fn crowd_from(&self, interface: &str, first: Ipv4Addr, count: u32) -> Crowd {
        let group = |number| Ipv4Addr::from_bits(first.to_bits() + number);
        let groups: Vec<_> = (0..count).map(|n| SocketAddrV4::new(group(n), PORT)).collect();
        let address = self.address(interface);
        let join = |groups: &[SocketAddrV4]| {
            let socket = self.udp_socket();
            for group in groups {
                socket.join_multicast_v4(group.ip(), &address).unwrap();
            }
            socket
        };
        let memberships = groups.chunks(GROUPS_PER_SOCKET).map(join).collect();
        let socket = self.udp_socket();
        socket.set_recv_buffer_size(4 << 20).unwrap();
        socket.bind(&SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, PORT).into()).unwrap();
        Crowd { groups, socket: socket.into(), _memberships: memberships }
    }
}

impl Crowd {
    /// Sends a datagram that holds `round` and `number`. The groups take turns by `number`.
    pub fn send(&self, sender: &Sender, round: u32, number: usize) {
        let datagram = u64::from(round) << 32 | number as u64;
        let group = self.groups[number % self.groups.len()];
        sender.socket.send_to(&datagram.to_be_bytes(), group).expect("sending a datagram");
    }

    /// The number of the next datagram of `round`, unless there is silence for `limit`.
    pub fn recv(&self, round: u32, limit: Duration) -> Option<usize> {
        let mut buffer = [0; 8];
        while is_readable(&self.socket, limit) {
            assert_eq!(self.socket.recv(&mut buffer).unwrap(), 8);
            let datagram = u64::from_be_bytes(buffer);
            if datagram >> 32 == u64::from(round) {
                return Some(datagram as u32 as usize);
            }
        }
        None
    }

    /// Waits until every group has delivered a datagram.
    #[track_caller]
    pub fn wait_for_paths(&self, sender: &Sender) {
        for first in (0..self.groups.len()).step_by(50) {
            let round = unique();
            let mut missing: Vec<_> = (first..self.groups.len()).take(50).collect();
            wait_until(&format!("50 groups from {} on deliver", self.groups[first]), || {
                for number in &missing {
                    self.send(sender, round, *number);
                }
                while !missing.is_empty()
                    && let Some(arrived) = self.recv(round, Duration::from_millis(20))
                {
                    missing.retain(|number| *number != arrived);
                }
                missing.is_empty()
            });
        }
    }

    /// Sends one datagram to each group. Each must arrive, once.
    #[track_caller]
    pub fn assert_delivery(&self, sender: &Sender) {
        let (round, numbers) = (unique(), Vec::from_iter(0..self.groups.len()));
        for burst in numbers.chunks(50) {
            for number in burst {
                self.send(sender, round, *number);
            }
            let arrivals = std::iter::from_fn(|| self.recv(round, PATIENCE));
            let mut arrived: Vec<_> = arrivals.take(burst.len()).collect();
            arrived.sort_unstable();
            assert_eq!(arrived, burst);
        }
        assert_eq!(self.recv(round, SILENCE), None, "a duplicate");
    }
}
