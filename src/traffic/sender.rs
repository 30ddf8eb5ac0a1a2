//! Sends numbered datagrams at a steady rate.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};

use super::probe::{self, Probe, SMALLEST};
use super::{Interface, Meter};
use crate::types::is_routable;

/// The longest that a request to stop goes unnoticed.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// How much leaves in a second, over all groups.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// Infinite for as many as possible.
    Datagrams(f64),
    /// Of UDP payload.
    Bits(f64),
}

/// What to send. Sending ends at whichever limit comes first.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub pace: Pace,
    /// The least and the most bytes of UDP payload. Each datagram's size is drawn between them.
    pub sizes: (u16, u16),
    /// How many datagrams.
    pub count: Option<u64>,
    /// For how long.
    pub duration: Option<Duration>,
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

/// Sockets that send to groups in turn, without joining them.
pub struct Sender(Vec<(Socket, SocketAddr)>);

impl Sender {
    /// Opens a socket for each destination, in this thread's network namespace.
    pub fn open(destinations: &[SocketAddr], interface: &Interface, ttl: u8) -> Result<Self> {
        let open = |destination| {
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
        let sockets = destinations.iter().map(|&to| {
            Ok((open(to).with_context(|| format!("cannot send to {to} on {interface}"))?, to))
        });
        sockets.collect::<Result<_>>().map(Self)
    }

    /// Sends one session, until the plan is done or `stop` is set.
    pub fn run(&self, plan: Plan, stop: &AtomicBool) -> Result<Meter> {
        self.run_while(plan, stop, |_, _| Ok(true))
    }

    /// Like [`run`](Self::run), but pauses while `is_wanted` returns false. That gets what was sent
    /// so far, and the duration for which it may block.
    pub fn run_while(
        &self,
        plan: Plan,
        stop: &AtomicBool,
        mut is_wanted: impl FnMut(&Meter, Duration) -> Result<bool>,
    ) -> Result<Meter> {
        let sizes = usize::from(plan.sizes.0.max(SMALLEST))..=plan.sizes.1.max(SMALLEST).into();
        let mut buffer = vec![0; *sizes.end()];
        let (session, start) = (fastrand::u32(..), Instant::now());
        let end = plan.duration.unwrap_or(Duration::MAX);
        // `resumed` holds the time of the first datagram since the last pause, and what came before.
        let (mut sent, mut resumed) = (Meter::default(), None);
        while plan.count != Some(sent.datagrams) && !stop.load(Ordering::Relaxed) {
            let is_wanted = is_wanted(&sent, POLL_INTERVAL)?;
            let now = start.elapsed();
            if now >= end {
                break;
            }
            if !is_wanted {
                resumed = None;
                sent.pause();
                continue;
            }
            let (since, before) = *resumed.get_or_insert((now, sent));
            // Each datagram has an absolute send time, so oversleeping does not lower the rate.
            let seconds = match plan.pace {
                Pace::Datagrams(rate) => (sent.datagrams - before.datagrams) as f64 / rate,
                Pace::Bits(rate) => 8.0 * (sent.bytes - before.bytes) as f64 / rate,
            };
            let due =
                Duration::try_from_secs_f64(seconds).map_or(end, |span| since.saturating_add(span));
            if due > now {
                thread::sleep((due.min(end) - now).min(POLL_INTERVAL));
                continue;
            }
            // Each group counts from 0, so that a member of only one sees no gaps.
            let groups = self.0.len() as u64;
            let (sequence, (socket, to)) =
                (sent.datagrams / groups, &self.0[(sent.datagrams % groups) as usize]);
            let payload = &mut buffer[..fastrand::usize(sizes.clone())];
            Probe { session, sequence, sent: probe::clock() }.write(payload);
            // A Packet Too Big fails the next call, once. The kernel then fragments the datagrams.
            let outcome = socket.send(payload).or_else(|error| match error.raw_os_error() {
                Some(libc::EMSGSIZE) => socket.send(payload),
                _ => Err(error),
            });
            match outcome {
                Ok(bytes) => sent.add(start + now, bytes),
                Err(error)
                    if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => thread::yield_now(),
                Err(error) => {
                    return Err(error).with_context(|| {
                        format!("cannot send to {to} after {} datagrams", sent.datagrams)
                    });
                }
            }
        }
        Ok(sent)
    }
}
