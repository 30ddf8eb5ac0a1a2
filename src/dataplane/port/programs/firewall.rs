//! Finds out whether the firewall drops a VPN's addresses on another device, as Tailscale's rules do.
//!
//! Nothing tells a sender what the input rules have dropped. So a test datagram takes the way of the
//! programs' data, from this machine's address in the VPN. Two more are the controls: one arrives
//! on the VPN's device, and one has another of this machine's addresses.

use std::io;
use std::net::{Ipv4Addr, UdpSocket};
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

/// The device that a test datagram arrives on, and its source.
type Way<'a> = (&'a Injector, Ipv4Addr);

/// Sends a datagram by each way to a new socket, and returns that. Each holds its way's number.
fn send<'a>(ways: impl Iterator<Item = Way<'a>>) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((ALL_HOSTS, 0))?;
    socket.set_nonblocking(true)?;
    let port = socket.local_addr()?.port();
    for (number, (injector, source)) in (0..).zip(ways) {
        // A UDP header without a checksum, and two bytes.
        let payload = &[port, port, 10, 0, number].map(u16::to_be_bytes).concat();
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

    /// Takes the next step. After a test, returns whether the first of the `ways` is shut and another
    /// is open. A firewall that shuts all may still let the programs' ports in.
    pub fn step<'a>(&mut self, now: Instant, ways: impl Iterator<Item = Way<'a>>) -> Option<bool> {
        let Some(socket) = self.pending.take() else {
            self.pending = send(ways).ok();
            self.due = now + if self.pending.is_some() { WAIT } else { INTERVAL };
            return None;
        };
        self.due = now + INTERVAL;
        let arrivals = ways.map_while(|_| {
            let mut number = [0; 2];
            socket.recv(&mut number).ok().map(|_| u16::from_be_bytes(number))
        });
        Some(arrivals.min().is_some_and(|first| first > 0))
    }
}
