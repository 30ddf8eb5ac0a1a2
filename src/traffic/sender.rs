//! Sends numbered datagrams at a steady rate.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};

use super::Interface;
use super::probe::{self, Probe, SMALLEST};
use crate::types::is_routable;

/// The longest that a request to stop goes unnoticed.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// What to send. Sending ends at whichever limit comes first.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// Datagrams a second; infinite for as many as possible.
    pub rate: f64,
    /// Bytes of UDP payload.
    pub size: u16,
    /// How many datagrams.
    pub count: Option<u64>,
    /// For how long.
    pub duration: Option<Duration>,
}

/// What was sent.
#[derive(Clone, Copy, Debug)]
pub struct Sent {
    /// Datagrams that the kernel took.
    pub datagrams: u64,
    /// From start to end.
    pub elapsed: Duration,
}

/// A new IPv6 address cannot be bound until duplicate address detection ends, in a second or two.
fn bind_when_ready(socket: &Socket, address: Ipv6Addr) -> io::Result<()> {
    let end = Instant::now() + Duration::from_secs(4);
    loop {
        match socket.bind(&SocketAddr::from((address, 0)).into()) {
            Err(error) if error.kind() == ErrorKind::AddrNotAvailable && Instant::now() < end => {
                thread::sleep(POLL_INTERVAL);
            }
            outcome => return outcome,
        }
    }
}

/// A socket that sends to a group, without joining it.
pub struct Sender {
    socket: Socket,
    destination: SocketAddr,
}

impl Sender {
    /// Opens the socket in this thread's network namespace.
    pub fn open(destination: SocketAddr, interface: &Interface, ttl: u8) -> Result<Self> {
        let open = || {
            let socket = Socket::new(Domain::for_address(destination), Type::DGRAM, None)?;
            match interface.address {
                IpAddr::V4(address) => {
                    socket.set_multicast_if_v4(&address)?;
                    socket.set_multicast_ttl_v4(ttl.into())?;
                }
                IpAddr::V6(address) => {
                    socket.set_multicast_if_v6(interface.index)?;
                    socket.set_multicast_hops_v6(ttl.into())?;
                    if is_routable(address) {
                        bind_when_ready(&socket, address)?;
                    }
                }
            }
            socket.set_write_timeout(Some(POLL_INTERVAL))?;
            socket.connect(&interface.scoped(destination).into()).map(|()| socket)
        };
        let socket =
            open().with_context(|| format!("cannot send to {destination} on {interface}"))?;
        Ok(Self { socket, destination })
    }

    /// Sends one session, until the plan is done or `stop` is set.
    pub fn run(&self, plan: Plan, stop: &AtomicBool) -> Result<Sent> {
        self.run_while(plan, stop, |_| Ok(true))
    }

    /// Like [`run`](Self::run), but pauses while `is_wanted` returns false. `is_wanted` may block
    /// for the duration that it is given.
    pub fn run_while(
        &self,
        plan: Plan,
        stop: &AtomicBool,
        mut is_wanted: impl FnMut(Duration) -> Result<bool>,
    ) -> Result<Sent> {
        let mut payload = vec![0; plan.size.max(SMALLEST).into()];
        let (session, start) = (fastrand::u32(..), Instant::now());
        let end = plan.duration.unwrap_or(Duration::MAX);
        // `resumed` holds the time and sequence number of the first datagram since the last pause.
        let (mut sequence, mut resumed) = (0, None);
        while plan.count != Some(sequence) && !stop.load(Ordering::Relaxed) {
            let is_wanted = is_wanted(POLL_INTERVAL)?;
            let now = start.elapsed();
            if now >= end {
                break;
            }
            if !is_wanted {
                resumed = None;
                continue;
            }
            let (since, first) = *resumed.get_or_insert((now, sequence));
            // Each datagram has an absolute send time, so oversleeping does not lower the rate.
            let due = Duration::try_from_secs_f64((sequence - first) as f64 / plan.rate)
                .map_or(end, |span| since.saturating_add(span));
            if due > now {
                thread::sleep((due.min(end) - now).min(POLL_INTERVAL));
                continue;
            }
            Probe { session, sequence, sent: probe::clock() }.write(&mut payload);
            // A Packet Too Big fails the next call, once. The kernel then fragments the datagrams.
            let outcome = self.socket.send(&payload).or_else(|error| match error.raw_os_error() {
                Some(libc::EMSGSIZE) => self.socket.send(&payload),
                _ => Err(error),
            });
            match outcome {
                Ok(_) => sequence += 1,
                Err(error)
                    if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => thread::yield_now(),
                Err(error) => {
                    return Err(error).with_context(|| {
                        format!("cannot send to {} after {sequence} datagrams", self.destination)
                    });
                }
            }
        }
        Ok(Sent { datagrams: sequence, elapsed: start.elapsed() })
    }
}
