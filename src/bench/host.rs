//! A benchmark's receivers.

use std::fs::{self, File};
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::unix::fs::FileExt;

use nix::net::if_::if_nametoindex;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::load::{PORT, destination, in_family};
use crate::types::Address;

/// Fits the smallest default of `net.core.optmem_max`.
const GROUPS_PER_SOCKET: usize = 250;

/// A socket of either family, in this thread's network namespace.
pub fn udp_socket(is_v6: bool) -> io::Result<Socket> {
    Socket::new(if is_v6 { Domain::IPV6 } else { Domain::IPV4 }, Type::DGRAM, None)
}

/// A socket that gets `port` of every group that its host has joined.
fn listen(port: u16, is_v6: bool) -> io::Result<Socket> {
    let socket = udp_socket(is_v6)?;
    let any = in_family(destination(0), is_v6).ip().with_bits(0);
    socket.bind(&SocketAddr::new(any, port).into()).map(|()| socket)
}

/// Memberships of a load's groups.
pub struct Memberships(Vec<Socket>);

impl Memberships {
    /// Joins on a device of this thread's network namespace.
    pub fn join(device: &str, groups: usize, is_v6: bool) -> io::Result<Self> {
        if groups > 1 {
            fs::write("/proc/sys/net/ipv4/igmp_max_memberships", GROUPS_PER_SOCKET.to_string())?;
        }
        let (index, groups) = (if_nametoindex(device)?, Vec::from_iter(0..groups));
        let join = |groups: &[usize]| {
            let socket = udp_socket(is_v6)?;
            for group in groups {
                match in_family(destination(*group), is_v6).ip() {
                    IpAddr::V4(group) => socket
                        .join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index))?,
                    IpAddr::V6(group) => socket.join_multicast_v6(&group, index)?,
                }
            }
            Ok(socket)
        };
        groups.chunks(GROUPS_PER_SOCKET).map(join).collect::<io::Result<_>>().map(Self)
    }
}

impl Drop for Memberships {
    /// The kernel searches from the newest, so any other order takes quadratic time.
    fn drop(&mut self) {
        while self.0.pop().is_some() {}
    }
}

/// A member with ordinary sockets.
pub struct Host {
    /// Gets the load, and does not block.
    pub(super) socket: UdpSocket,
    /// Gets the probes of latency, which go to the next port.
    pub(super) probes: Socket,
    statistics: File,
    _memberships: Memberships,
}

impl Host {
    /// Joins a load's groups on a device of this thread's network namespace.
    pub fn join(device: &str, groups: usize, is_v6: bool) -> io::Result<Self> {
        let socket = listen(PORT, is_v6)?;
        socket.set_nonblocking(true)?;
        socket.set_recv_buffer_size(4 << 20)?;
        Ok(Self {
            socket: socket.into(),
            probes: listen(PORT + 1, is_v6)?,
            statistics: File::open(format!(
                "/proc/thread-self/net/snmp{}",
                if is_v6 { "6" } else { "" }
            ))?,
            _memberships: Memberships::join(device, groups, is_v6)?,
        })
    }

    /// The datagrams that found a socket full. Once the load's is, that is all that reach it.
    pub(super) fn arrivals(&self) -> io::Result<u64> {
        let mut buffer = [0; 8192];
        let length = self.statistics.read_at(&mut buffer, 0)?;
        let text = String::from_utf8_lossy(&buffer[..length]);
        let v6 = text.lines().find_map(|line| line.strip_prefix("Udp6RcvbufErrors"));
        let count = v6.or_else(|| {
            let mut rows = text.lines().filter(|line| line.starts_with("Udp:"));
            let mut columns = rows.next()?.split(' ').zip(rows.next()?.split(' '));
            Some(columns.find(|(name, _)| *name == "RcvbufErrors")?.1)
        });
        count.and_then(|count| count.trim().parse().ok()).ok_or(io::ErrorKind::InvalidData.into())
    }
}
