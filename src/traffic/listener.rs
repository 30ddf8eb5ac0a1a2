//! Joins a group and reads its datagrams.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};

use super::probe::{self, LARGEST, Payload};
use super::{Interface, Tally};

/// A member of a group. Dropping it leaves the group.
pub struct Listener {
    socket: UdpSocket,
    buffer: Vec<u8>,
}

impl Listener {
    /// Joins in this thread's network namespace: for `sources`, or for all if there are none.
    pub fn join(group: SocketAddrV4, interface: &Interface, sources: &[Ipv4Addr]) -> Result<Self> {
        let join = || {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
            socket.set_reuse_address(true)?;
            // Otherwise another socket's join, on another interface, would feed this one too.
            socket.set_multicast_all_v4(false)?;
            // The kernel lowers this to net.core.rmem_max.
            socket.set_recv_buffer_size(16 << 20)?;
            socket.set_read_timeout(Some(Duration::from_millis(20)))?;
            socket.bind(&group.into())?;
            if sources.is_empty() {
                socket.join_multicast_v4(group.ip(), &interface.address)?;
            }
            for source in sources {
                socket.join_ssm_v4(source, group.ip(), &interface.address)?;
            }
            std::io::Result::Ok(socket)
        };
        let socket = join().with_context(|| format!("cannot join {group} on {interface}"))?;
        Ok(Self { socket: socket.into(), buffer: vec![0; LARGEST.into()] })
    }

    /// Adds the next datagram to `tally`, or gives up after some milliseconds.
    pub fn poll(&mut self, tally: &mut Tally) -> Result<()> {
        match self.socket.recv_from(&mut self.buffer) {
            Ok((length, SocketAddr::V4(from))) => {
                let now = probe::clock();
                tally.record(from, Payload::read(&self.buffer[..length]), length, now);
            }
            Ok(_) => {}
            Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error).context("cannot receive"),
        }
        Ok(())
    }
}
