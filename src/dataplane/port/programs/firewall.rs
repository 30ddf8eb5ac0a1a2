//! Finds out whether the firewall drops a VPN's addresses on another device, as Tailscale's rules do.
//!
//! Nothing tells a sender what the input rules have dropped. So two test datagrams take the way of
//! the programs' data, one from this machine's address in the VPN and one from another of its own.

use std::io;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use crate::sys::io::Injector;
use crate::wire::ip::Packet;

/// Every interface has joined this group.
const ALL_HOSTS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
const INTERVAL: Duration = Duration::from_secs(3);
/// How long the datagrams may take.
const WAIT: Duration = Duration::from_millis(20);

pub struct FirewallProbe {
    /// The socket that the datagrams are on their way to.
    pending: Option<UdpSocket>,
    pub due: Instant,
}

/// Sends to a new socket, and returns that.
fn send(injector: &Injector, sources: [Ipv4Addr; 2]) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((ALL_HOSTS, 0))?;
    socket.set_nonblocking(true)?;
    let port = socket.local_addr()?.port();
    // A UDP header without a checksum.
    let payload = &[port, port, 8, 0].map(u16::to_be_bytes).concat();
    for source in sources {
        let protocol = libc::IPPROTO_UDP as u8;
        let packet = Packet { source, destination: ALL_HOSTS, protocol, ttl: 0, payload }.encode();
        injector.send(ALL_HOSTS.into(), [(SmallVec::new(), &packet[..])].into_iter())?;
    }
    Ok(socket)
}

impl FirewallProbe {
    pub fn new(now: Instant) -> Self {
        Self { pending: None, due: now }
    }

    /// Takes the next step. `sources` are the address in the VPN and the other. After a test, returns
    /// whether only the first was dropped. A firewall that drops both may still let the programs' ports in.
    pub fn step(
        &mut self,
        now: Instant,
        injector: &Injector,
        sources: [Ipv4Addr; 2],
    ) -> Option<bool> {
        let Some(socket) = self.pending.take() else {
            self.pending = send(injector, sources).ok();
            self.due = now + if self.pending.is_some() { WAIT } else { INTERVAL };
            return None;
        };
        self.due = now + INTERVAL;
        let arrivals = std::iter::from_fn(|| socket.recv_from(&mut []).ok()).take(sources.len());
        Some(arrivals.map(|(_, from)| from.ip()).eq([IpAddr::from(sources[1])]))
    }
}
