//! Receiving hosts, and memberships by the hundred thousand.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::unix::fs::FileExt;

use cbtd::wire::checksum;
use socket2::{Domain, Socket, Type};

use crate::cases::{PORT, destination};
use crate::support::Node;

/// Fits the smallest default of `net.core.optmem_max`.
const GROUPS_PER_SOCKET: usize = 250;

pub fn udp_socket(node: &Node) -> Socket {
    node.run(|| Socket::new(Domain::IPV4, Type::DGRAM, None)).unwrap()
}

/// A socket that does not block, and gets `port` of every group that its host has joined.
pub fn listen(node: &Node, port: u16) -> Socket {
    let socket = udp_socket(node);
    socket.set_nonblocking(true).unwrap();
    socket.set_recv_buffer_size(4 << 20).unwrap();
    socket.bind(&SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port).into()).unwrap();
    socket
}

/// Memberships of a case's first groups, on `eth0`.
pub struct Memberships(Vec<Socket>);

impl Memberships {
    pub fn new(node: &Node, groups: usize) -> Self {
        node.sysctl("net.ipv4.igmp_max_memberships", &GROUPS_PER_SOCKET.to_string());
        let (address, indices) = (node.address("eth0"), Vec::from_iter(0..groups));
        let join = |indices: &[usize]| {
            let socket = udp_socket(node);
            for index in indices {
                socket.join_multicast_v4(destination(*index).ip(), &address).unwrap();
            }
            socket
        };
        Self(indices.chunks(GROUPS_PER_SOCKET).map(join).collect())
    }
}

impl Drop for Memberships {
    /// The kernel searches from the newest, so any other order takes quadratic time.
    fn drop(&mut self) {
        while self.0.pop().is_some() {}
    }
}

/// A member with an ordinary socket.
pub struct Host {
    pub node: Node,
    pub socket: UdpSocket,
    statistics: File,
    _memberships: Memberships,
}

impl Host {
    pub fn new(node: Node, groups: usize) -> Self {
        let statistics = node.run(|| File::open("/proc/thread-self/net/snmp")).unwrap();
        let (socket, _memberships) = (listen(&node, PORT).into(), Memberships::new(&node, groups));
        Self { node, socket, statistics, _memberships }
    }

    /// The datagrams that found the socket full. Once it is, that is all that reach it.
    pub fn arrivals(&self) -> u64 {
        let mut buffer = [0; 4096];
        let length = self.statistics.read_at(&mut buffer, 0).unwrap();
        let text = String::from_utf8_lossy(&buffer[..length]);
        let mut udp = text.lines().filter(|line| line.starts_with("Udp:")).map(|l| l.split(' '));
        let mut columns = udp.next().unwrap().zip(udp.next().unwrap());
        columns.find(|(name, _)| *name == "RcvbufErrors").unwrap().1.parse().unwrap()
    }
}

/// The `index`th group of a crowd. No case sends to these.
pub fn crowd_group(index: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xef10_0000 + index as u32)
}

/// The frames of IGMPv3 reports in which `eth0` joins a crowd of groups. A Linux host would take
/// longer over so many than the routers do.
pub fn crowd_reports(node: &Node, groups: usize) -> Vec<Vec<u8>> {
    let (mac, address) = (node.mac("eth0"), node.address("eth0").octets());
    let report = |indices: &[usize]| {
        let mut igmp = vec![0x22, 0, 0, 0, 0, 0, 0, indices.len() as u8];
        for index in indices {
            igmp.extend([2, 0, 0, 0].into_iter().chain(crowd_group(*index).octets()));
        }
        checksum::fill(&mut igmp, 2);
        let [high, low] = (24 + igmp.len() as u16).to_be_bytes();
        let start = [0x46, 0xc0, high, low, 0, 0, 0x40, 0, 1, 2, 0, 0];
        let mut header = [&start[..], &address, &[224, 0, 0, 22, 148, 4, 0, 0]].concat();
        checksum::fill(&mut header, 10);
        [&[1, 0, 0x5e, 0, 0, 22], &mac[..], &[8, 0], &header, &igmp].concat()
    };
    Vec::from_iter(0..groups).chunks(183).map(report).collect()
}
