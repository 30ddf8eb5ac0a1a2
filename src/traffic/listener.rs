//! Joins a group and reads its datagrams.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};

use super::probe::{self, LARGEST, Payload};
use super::{Interface, Tally};
use crate::sys::joins;

/// A member of a group. Dropping it leaves the group.
pub struct Listener {
    socket: UdpSocket,
    buffer: Vec<u8>,
}

impl Listener {
    /// Joins in this thread's network namespace: for `sources`, or for all if there are none.
    pub fn join(group: SocketAddr, interface: &Interface, sources: &[IpAddr]) -> Result<Self> {
        let join = || {
            let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
            socket.set_reuse_address(true)?;
            // Otherwise another socket's join, on another interface, would feed this one too.
            if group.is_ipv6() {
                socket.set_multicast_all_v6(false)?
            } else {
                socket.set_multicast_all_v4(false)?
            }
            // The kernel lowers this to net.core.rmem_max.
            socket.set_recv_buffer_size(16 << 20)?;
            socket.set_read_timeout(Some(Duration::from_millis(20)))?;
            socket.bind(&interface.scoped(group).into())?;
            for source in sources.iter().map(Some).chain(sources.is_empty().then_some(None)) {
                match (group.ip(), source, interface.address) {
                    (IpAddr::V4(group), None, IpAddr::V4(own)) => {
                        socket.join_multicast_v4(&group, &own)?
                    }
                    (IpAddr::V4(group), Some(IpAddr::V4(source)), IpAddr::V4(own)) => {
                        socket.join_ssm_v4(source, &group, &own)?
                    }
                    (IpAddr::V6(group), None, _) => {
                        socket.join_multicast_v6(&group, interface.index)?
                    }
                    (IpAddr::V6(group), Some(IpAddr::V6(source)), _) => {
                        joins::join_channel(&socket, *source, group, interface.index)?
                    }
                    _ => {
                        return Err(std::io::Error::other("a source is of another address family"));
                    }
                }
            }
            std::io::Result::Ok(socket)
        };
        let socket = join().with_context(|| format!("cannot join {group} on {interface}"))?;
        Ok(Self { socket: socket.into(), buffer: vec![0; LARGEST.into()] })
    }

    /// Adds the next datagram to `tally`, or gives up after some milliseconds.
    pub fn poll(&mut self, tally: &mut Tally) -> Result<()> {
        match self.socket.recv_from(&mut self.buffer) {
            Ok((length, from)) => {
                let now = probe::clock();
                tally.record(from, Payload::read(&self.buffer[..length]), length, now);
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error).context("cannot receive"),
        }
        Ok(())
    }
}
