//! The joins that cbtd itself holds on the loopback device. They send no report on any link.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, Ipv6Addr};

use socket2::{Domain, Socket, Type};

/// The index of `lo`, which is the same in every network namespace.
pub const INDEX: u32 = 1;

/// Any-source joins of IPv6 groups. The kernel delivers a group's packets from `lo` only if that
/// device has joined it.
#[derive(Default)]
pub struct LoopbackGroups {
    /// Each socket holds as many joins as `net.core.optmem_max` has room for.
    sockets: Vec<Socket>,
    /// For each group, the index of the socket that has joined it.
    socket_of: BTreeMap<Ipv6Addr, usize>,
}

impl LoopbackGroups {
    /// Joins these groups, and leaves all others. The next call retries a join that has failed.
    pub fn set(&mut self, groups: impl Iterator<Item = IpAddr>) -> io::Result<()> {
        let wanted: BTreeSet<_> = groups
            .filter_map(|group| if let IpAddr::V6(group) = group { Some(group) } else { None })
            .collect();
        for (group, socket) in self.socket_of.extract_if(.., |group, _| !wanted.contains(group)) {
            self.sockets[socket].leave_multicast_v6(&group, INDEX)?;
        }
        for group in wanted {
            if !self.socket_of.contains_key(&group) {
                let socket = self.join(group)?;
                self.socket_of.insert(group, socket);
            }
        }
        Ok(())
    }

    fn join(&mut self, group: Ipv6Addr) -> io::Result<usize> {
        let join = |socket: &Socket| socket.join_multicast_v6(&group, INDEX);
        if let Some(socket) = self.sockets.iter().rposition(|socket| join(socket).is_ok()) {
            return Ok(socket);
        }
        let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
        join(&socket)?;
        self.sockets.push(socket);
        Ok(self.sockets.len() - 1)
    }
}
