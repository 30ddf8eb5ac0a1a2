//! Reads and decapsulates what the far end of a tunnel sends.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use smallvec::{SmallVec, smallvec};

use super::{Stray, Strays, Tunnel};
use crate::dataplane::engine::{Intake, Reader};
use crate::dataplane::packet::{Received, ip};
use crate::forward::DropReason;
use crate::sys::io::{BATCH, Datagrams};
use crate::wire::checksum;

/// The time between log lines about unknown senders.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

pub struct TunnelReader {
    strays: Arc<Strays>,
    name: String,
    quiet_until: Instant,
    tunnel: Arc<Tunnel>,
    datagrams: Datagrams,
    /// The last overrun counts of the `wrapped` socket and of the `bare` one.
    overruns: [u32; 2],
}

fn received(packet: &[u8]) -> Received<'_> {
    Received::unwrapped(packet, None)
}

/// Whether this is unicast of a kind that tunnels do not carry.
fn is_other_unicast(packet: &[u8]) -> bool {
    ip::has_header(packet)
        && !ip::is_control(packet)
        && !ip::is_ipip(packet)
        && !ip::destination(packet).is_multicast()
}

fn increase(last: &mut u32, total: u32) -> u64 {
    total.wrapping_sub(std::mem::replace(last, total)).into()
}

impl TunnelReader {
    pub(super) fn new(name: &str, tunnel: Arc<Tunnel>, strays: Arc<Strays>) -> Self {
        let (name, quiet_until, datagrams) =
            (name.to_owned(), Instant::now(), Datagrams::default());
        Self { strays, name, quiet_until, tunnel, datagrams, overruns: [0; 2] }
    }

    fn read_wrapped(&mut self, intake: &mut Intake) -> usize {
        let Tunnel { spec, wrapped, .. } = &*self.tunnel;
        // An error reports an ICMP unreachable. The protocol detects a dead far end by itself.
        let count = self.datagrams.receive(wrapped).unwrap_or(0);
        if count == 0 {
            return 0;
        }
        let packets = self.datagrams.iter().map(|outer| match spec.has_bare_control() {
            // Only a raw IPv4 socket shows the outer header.
            true => &outer[ip::header_length(outer)..],
            false => outer,
        });
        let mut readdressed = Vec::new();
        let others = packets.clone().filter(|packet| {
            spec.readdress(packet, true).map(|restored| readdressed.push(restored)).is_none()
        });
        intake.accept(others.map(received));
        intake.accept(readdressed.iter().map(|packet| received(packet)));
        intake.take_ipip(packets.clone().filter(|packet| ip::is_ipip(packet)));
        let unicast = packets.filter(|packet| is_other_unicast(packet)).count();
        intake.count_dropped(DropReason::NotMulticast, unicast as u64);
        intake.count_dropped(
            DropReason::Overrun,
            increase(&mut self.overruns[0], wrapped.total_overruns()),
        );
        count
    }

    fn read_bare(&mut self, intake: &mut Intake) -> usize {
        let Tunnel { spec, bare: Some((bare, _)), .. } = &*self.tunnel else { return 0 };
        let count = self.datagrams.receive(bare).unwrap_or(0);
        if count != 0 {
            let packets = self.datagrams.iter().filter(|packet| spec.claims_control(packet));
            intake.accept(packets.map(received));
            intake.count_overruns(increase(&mut self.overruns[1], bare.total_overruns()));
        }
        count
    }

    /// Counts datagrams from unknown senders on a UDP tunnel's port, and records likely routers.
    fn read_strays(&mut self, intake: &Intake) -> usize {
        let Some((to, _)) = self.tunnel.spec.udp_ends() else { return 0 };
        let (mut prefix, mut count) = ([0; 60], 0);
        while count < BATCH
            && let Some((length, from)) = self.tunnel.control.receive(&mut prefix)
        {
            count += 1;
            let header = prefix[..length].get(..ip::header_length(&prefix).max(ip::HEADER));
            let is_ipv6 = ip::has_header(&prefix[..length])
                && ip::is_v6(&prefix)
                && ip::protocol(&prefix) == ip::CBT;
            if is_ipv6 || prefix[0] >> 4 == 4 && header.is_some_and(checksum::is_valid) {
                self.strays.note(Stray { from, to });
            }
            if self.quiet_until <= Instant::now() {
                self.quiet_until = Instant::now() + LOG_INTERVAL;
                let (interface, reason) = (&self.name, DropReason::UnknownPeer);
                let (reason, cause) = (reason.name(), reason.meaning());
                tracing::warn!(reason, interface, sender = %from, cause, "packet dropped");
            }
        }
        intake.count_stray(DropReason::UnknownPeer, count as u64);
        count
    }
}

impl Reader for TunnelReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        Ok(self.read_bare(intake) + self.read_strays(intake) + self.read_wrapped(intake))
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        let Tunnel { wrapped, control, bare, .. } = &*self.tunnel;
        smallvec![wrapped.as_fd(), bare.as_ref().map_or(control.as_fd(), |(bare, _)| bare.as_fd())]
    }
}
