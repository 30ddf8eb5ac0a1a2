//! The joins that cbtd itself holds on the loopback device. No wire hears of them.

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
    /// Each takes as many joins as `net.core.optmem_max` has room for.
    sockets: Vec<Socket>,
    /// The socket that holds each group.
    holders: BTreeMap<Ipv6Addr, usize>,
}

impl LoopbackGroups {
    /// Joins these groups, and leaves all others. The next call tries again what has failed.
    pub fn set(&mut self, groups: impl Iterator<Item = IpAddr>) -> io::Result<()> {
        let wanted: BTreeSet<_> = groups
            .filter_map(|group| if let IpAddr::V6(group) = group { Some(group) } else { None })
            .collect();
        for (group, holder) in self.holders.extract_if(.., |group, _| !wanted.contains(group)) {
            self.sockets[holder].leave_multicast_v6(&group, INDEX)?;
        }
        for group in wanted {
            if !self.holders.contains_key(&group) {
                let holder = self.join(group)?;
                self.holders.insert(group, holder);
            }
        }
        Ok(())
    }

    fn join(&mut self, group: Ipv6Addr) -> io::Result<usize> {
        let join = |socket: &Socket| socket.join_multicast_v6(&group, INDEX);
        if let Some(holder) = self.sockets.iter().rposition(|socket| join(socket).is_ok()) {
            return Ok(holder);
        }
        let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
        join(&socket)?;
        self.sockets.push(socket);
        Ok(self.sockets.len() - 1)
    }
}
