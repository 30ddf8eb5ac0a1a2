//! Receiving hosts, and memberships by the hundred thousand.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::unix::fs::FileExt;

use cbtd::wire::checksum;
use socket2::{Domain, Socket, Type};

use crate::cases::{PORT, destination, in_family};
use crate::support::Node;

/// Fits the smallest default of `net.core.optmem_max`.
const GROUPS_PER_SOCKET: usize = 250;

pub fn udp_socket(node: &Node) -> Socket {
    socket_in(node, false)
}

/// One of either family.
pub fn socket_in(node: &Node, is_v6: bool) -> Socket {
    let domain = if is_v6 { Domain::IPV6 } else { Domain::IPV4 };
    node.run(|| Socket::new(domain, Type::DGRAM, None)).unwrap()
}

/// A socket that does not block, and gets `port` of every group that its host has joined.
pub fn listen(node: &Node, port: u16, is_v6: bool) -> Socket {
    let socket = socket_in(node, is_v6);
    socket.set_nonblocking(true).unwrap();
    socket.set_recv_buffer_size(4 << 20).unwrap();
    let any: IpAddr =
        if is_v6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    socket.bind(&SocketAddr::new(any, port).into()).unwrap();
    socket
}

/// Memberships of a case's first groups, on `eth0`.
pub struct Memberships(Vec<Socket>);

impl Memberships {
    pub fn new(node: &Node, groups: usize, is_v6: bool) -> Self {
        node.sysctl("net.ipv4.igmp_max_memberships", &GROUPS_PER_SOCKET.to_string());
        let (address, indices) = (node.address("eth0"), Vec::from_iter(0..groups));
        let join = |indices: &[usize]| {
            let socket = socket_in(node, is_v6);
            for index in indices {
                match in_family(destination(*index), is_v6).ip() {
                    IpAddr::V4(group) => socket.join_multicast_v4(&group, &address),
                    IpAddr::V6(group) => socket.join_multicast_v6(&group, 0),
                }
                .unwrap();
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
    pub fn new(node: Node, groups: usize, is_v6: bool) -> Self {
        let file = format!("/proc/thread-self/net/snmp{}", if is_v6 { "6" } else { "" });
        let statistics = node.run(|| File::open(file)).unwrap();
        let (socket, _memberships) =
            (listen(&node, PORT, is_v6).into(), Memberships::new(&node, groups, is_v6));
        Self { node, socket, statistics, _memberships }
    }

    /// The datagrams that found the socket full. Once it is, that is all that reach it.
    pub fn arrivals(&self) -> u64 {
        let mut buffer = [0; 8192];
        let length = self.statistics.read_at(&mut buffer, 0).unwrap();
        let text = String::from_utf8_lossy(&buffer[..length]);
        if let Some(line) = text.lines().find_map(|line| line.strip_prefix("Udp6RcvbufErrors")) {
            return line.trim().parse().unwrap();
        }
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
