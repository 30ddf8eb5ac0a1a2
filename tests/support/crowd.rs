//! One host in thousands of groups, within the kernel's default limits.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::time::{Duration, Instant};

use socket2::Socket;

use super::network::unique;
use super::udp::is_readable;
use super::{Node, PATIENCE, SILENCE, Sender, wait_until};

/// The default of `net.ipv4.igmp_max_memberships`.
const GROUPS_PER_SOCKET: usize = 20;
/// Fits the smallest default of `net.core.optmem_max`.
const MOST_GROUPS_PER_SOCKET: usize = 250;
const PORT: u16 = 5000;
const SAMPLE_PORT: u16 = 5001;

/// Memberships of many groups. Dropping it leaves them.
pub struct Crowd {
    /// Where to send.
    pub groups: Vec<SocketAddrV4>,
    /// Gets the datagrams of all of them.
    socket: UdpSocket,
    memberships: Vec<Socket>,
}

impl Node {
    /// Joins `count` groups, from 239.2.0.0 up.
    pub fn crowd(&self, interface: &str, count: u32) -> Crowd {
        self.crowd_from(interface, Ipv4Addr::new(239, 2, 0, 0), count)
    }

    /// The same from another group up.
    pub fn crowd_from(&self, interface: &str, first: Ipv4Addr, count: u32) -> Crowd {
        self.join_crowd(interface, first, count, GROUPS_PER_SOCKET)
    }

    /// A [`crowd`](Self::crowd) that raises this node's limit, so that 100,000 groups need only 400 sockets.
    pub fn large_crowd(&self, interface: &str, count: u32) -> Crowd {
        self.sysctl("net.ipv4.igmp_max_memberships", &MOST_GROUPS_PER_SOCKET.to_string());
        self.join_crowd(interface, Ipv4Addr::new(239, 2, 0, 0), count, MOST_GROUPS_PER_SOCKET)
    }

    /// Up to `count` groups, spread evenly over a crowd of this node, on a port of their own.
    pub fn sample_of(&self, crowd: &Crowd, count: usize) -> Crowd {
        let spread = crowd.groups.iter().step_by(crowd.groups.len().div_ceil(count));
        let groups = spread.map(|group| SocketAddrV4::new(*group.ip(), SAMPLE_PORT)).collect();
        Crowd { groups, socket: self.listen_to_all(SAMPLE_PORT), memberships: Vec::new() }
    }

    fn join_crowd(&self, interface: &str, first: Ipv4Addr, count: u32, per_socket: usize) -> Crowd {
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
        let memberships = groups.chunks(per_socket).map(join).collect();
        Crowd { groups, socket: self.listen_to_all(PORT), memberships }
    }

    fn listen_to_all(&self, port: u16) -> UdpSocket {
        let socket = self.udp_socket();
        socket.set_recv_buffer_size(4 << 20).unwrap();
        socket.bind(&SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port).into()).unwrap();
        socket.into()
    }
}

impl Drop for Crowd {
    /// The kernel searches from the newest, so any other order takes quadratic time.
    fn drop(&mut self) {
        while self.memberships.pop().is_some() {}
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

    /// Sends one datagram to each group of `numbers`. Returns when each lost one was sent.
    pub fn probe(
        &self,
        sender: &Sender,
        numbers: impl IntoIterator<Item = usize>,
    ) -> HashMap<usize, Instant> {
        let (round, mut lost) = (unique(), HashMap::new());
        for burst in Vec::from_iter(numbers).chunks(100) {
            for number in burst {
                lost.insert(*number, Instant::now());
                self.send(sender, round, *number);
            }
            // The routers set the pace, or the probes themselves would overrun them.
            while lost.contains_key(&burst[burst.len() - 1])
                && let Some(arrived) = self.recv(round, Duration::from_millis(10))
            {
                lost.remove(&arrived);
            }
        }
        while !lost.is_empty()
            && let Some(arrived) = self.recv(round, SILENCE)
        {
            lost.remove(&arrived);
        }
        lost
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
