//! Captures what this machine's programs send, and follows what they join.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::Programs;
use super::duplicates::fingerprint_of;
use super::firewall::FirewallProbe;
use crate::dataplane::engine::{Intake, Reader};
use crate::dataplane::packet::{Checksum, Offload, Packet, Received, ip};
use crate::forward::DropReason;
use crate::sys::io::{CaptureSocket, Datagrams, Device, VNET_HEADER};
use crate::sys::joins::JoinReader;
use crate::sys::loopback::LoopbackGroups;
use crate::types::Address;

/// An IGMPv2 or MLDv1 host sends no leave if another host has reported last, so the kernel's lists
/// are also read this often.
const PERIOD: Duration = Duration::from_secs(1);
/// By then the control thread has said whether there is a VPN.
const FIRST_PROBE: Duration = Duration::from_millis(10);

/// The packet in a frame with a vnet header.
pub fn parse_frame(frame: &[u8], device: Device) -> Option<Received<'_>> {
    let (vnet, rest) = frame.split_first_chunk::<VNET_HEADER>()?;
    let (header, packet) = rest.split_at_checked(device.header)?;
    let sender = header.get(6..).and_then(<[u8]>::first_chunk).copied();
    Some(Received { packet, sender, offload: Offload::from_vnet(vnet, header.len()) })
}

/// The packet, from the alias of its family. A link-local sender keeps its address, for the relay to replace.
fn with_alias(frame: &Received, aliases: &[IpAddr]) -> Vec<u8> {
    let Some(valid) = ip::validate(frame.packet) else { return frame.packet.to_vec() };
    let (mut packet, source) = (valid.to_vec(), ip::source(valid));
    if let Some(alias) =
        aliases.iter().find(|alias| alias.is_ipv6() == source.is_ipv6() && !source.is_scoped())
    {
        ip::set_address(
            &mut packet,
            0,
            *alias,
            matches!(frame.offload.checksum, Checksum::Partial { .. }),
        );
        ip::update_checksum(&mut packet);
    }
    packet
}

pub struct ProgramReader {
    programs: Arc<Programs>,
    incoming: Option<Arc<CaptureSocket>>,
    link: Option<Box<dyn Reader>>,
    frames: Datagrams,
    joins: JoinReader,
    loopback: LoopbackGroups,
    firewall: FirewallProbe,
    /// Whether the last read of the joins failed.
    is_failing: bool,
    poll_at: Instant,
    age_at: Instant,
    /// Limits the reading of long lists to a tenth of the time.
    not_before: Instant,
}

impl ProgramReader {
    pub fn new(
        programs: Arc<Programs>,
        incoming: Option<Arc<CaptureSocket>>,
        link: Option<Box<dyn Reader>>,
    ) -> Self {
        let now = Instant::now();
        Self {
            joins: JoinReader::new(programs.device.ifindex, programs.has_ipv6),
            loopback: LoopbackGroups::default(),
            firewall: FirewallProbe::new(now + FIRST_PROBE),
            is_failing: false,
            programs,
            incoming,
            link,
            frames: Datagrams::default(),
            poll_at: now,
            age_at: now,
            not_before: now,
        }
    }

    fn read_sent(&mut self, intake: &mut Intake) -> usize {
        let Programs { outgoing, device, addresses, echoes, is_standby, .. } = &*self.programs;
        // An error stands for one frame that a vnet header cannot describe.
        let Ok(count) = self.frames.receive(outgoing) else {
            intake.count_dropped(DropReason::UnsupportedOffload, 1);
            return 1;
        };
        let frames = self.frames.iter().filter_map(|frame| parse_frame(frame, *device));
        let is_control =
            |frame: &Received| ip::has_header(frame.packet) && ip::is_control(frame.packet);
        if frames.clone().any(|frame| is_control(&frame)) {
            self.poll_at = self.poll_at.min(self.not_before);
        }
        if count != 0 && !is_standby.load(Relaxed) {
            let is_echo = |frame: &Received| {
                let mut echoes = echoes.lock();
                !echoes.is_empty()
                    && ip::validate(frame.packet)
                        .is_some_and(|valid| echoes.take(fingerprint_of(valid)).is_some())
            };
            let addresses = addresses.load();
            let is_own = |frame: &Received| {
                ip::has_header(frame.packet)
                    && addresses.binary_search(&ip::source(frame.packet)).is_ok()
            };
            let is_data = |frame: &Received| is_own(frame) && !is_control(frame) && !is_echo(frame);
            match &self.programs.vpn.load().addresses[..] {
                [] => intake.accept(frames.filter(is_data)),
                aliases => {
                    let copies = Vec::from_iter(
                        frames.filter(is_data).map(|frame| (with_alias(&frame, aliases), frame)),
                    );
                    self.loop_back(&copies);
                    intake
                        .accept(copies.iter().map(|(packet, frame)| Received { packet, ..*frame }));
                }
            }
        }
        count
    }

    /// Delivers packets under their alias to the sockets on this machine that have asked for that
    /// source. The kernel's own copy has the other.
    fn loop_back(&self, copies: &[(Vec<u8>, Received)]) {
        let joins = self.programs.joins.load();
        for (aliased, frame) in copies {
            let [source, group] = ip::ends(aliased);
            if source != ip::source(frame.packet)
                && joins.names(source, group)
                && let Ok(packet) = Packet::parse(&Received { packet: aliased, ..*frame })
            {
                self.programs.deliver_all(&[packet.frame()]);
            }
        }
    }

    /// If the lists cannot be read, the joins that were known stay.
    fn follow_joins(&mut self, intake: &Intake) -> io::Result<()> {
        let known = self.programs.joins();
        let joins = self.joins.read(&known)?;
        let outcome = self.loopback.set(joins.0.keys().map(|group| group.address()));
        if joins != *known {
            self.programs.joins.store(joins.into());
            self.programs.note_change();
            intake.wake();
        }
        outcome
    }

    fn probe_firewall(&mut self, now: Instant) {
        let Programs { vpn, addresses, injector, is_diverted, .. } = &*self.programs;
        let (vpn, addresses) = (vpn.load(), addresses.load());
        let first = |list: &[IpAddr], is_of_vpn| {
            let fitting = list
                .iter()
                .filter(|it| !it.is_loopback() && vpn.addresses.contains(it) == is_of_vpn);
            fitting.copied().find_map(Ipv4Addr::of)
        };
        let verdict = match first(&vpn.addresses, true).zip(vpn.programs.upgrade()) {
            Some((inside, on_vpn)) => {
                let outside = first(&addresses, false).map(|outside| (injector, outside));
                let ways = [(injector, inside), (&on_vpn.injector, inside)];
                self.firewall.step(now, ways.into_iter().chain(outside))
            }
            None => {
                self.firewall = FirewallProbe::new(self.poll_at);
                Some(false)
            }
        };
        verdict.into_iter().for_each(|is_dropped| is_diverted.store(is_dropped, Relaxed));
    }

    fn poll_joins(&mut self, intake: &Intake, now: Instant) {
        let outcome = self.follow_joins(intake);
        let was_failing = std::mem::replace(&mut self.is_failing, outcome.is_err());
        if let (false, Err(cause)) = (was_failing, outcome) {
            tracing::error!(%cause, "cannot follow what this machine's programs join");
        }
        let programs = &*self.programs;
        intake.count_dropped(DropReason::Overrun, programs.outgoing.overruns().into());
        programs.listener.iter().for_each(|listener| listener.lock().expire(now));
        if self.age_at <= now {
            self.age_at = now + PERIOD;
            programs.echoes.lock().age();
        }
        self.not_before = now + now.elapsed() * 10;
        self.poll_at = self.not_before.max(now + PERIOD);
    }
}

impl Reader for ProgramReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let mut count = self.link.as_mut().map_or(Ok(0), |link| link.read(intake))?;
        count += self.read_sent(intake);
        let now = Instant::now();
        if now >= self.poll_at {
            self.poll_joins(intake, now);
        }
        if now >= self.firewall.due {
            self.probe_firewall(now);
        }
        if let Some(mut listener) = self.programs.listener.as_ref().map(|mutex| mutex.lock()) {
            count += listener.listen(now, &self.programs.joins.load());
            if listener.take_change() {
                self.programs.note_change();
                intake.wake();
            }
        }
        Ok(count)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        let captures = self.incoming.as_deref().into_iter().chain([&self.programs.outgoing]);
        captures.map(AsFd::as_fd).chain(self.link.iter().flat_map(|link| link.sources())).collect()
    }

    fn max_sleep(&self) -> Option<Duration> {
        let wait = self.poll_at.min(self.firewall.due).saturating_duration_since(Instant::now())
            + Duration::from_millis(1);
        self.link.iter().filter_map(|link| link.max_sleep()).chain([wait]).min()
    }

    fn take_rings(&mut self) -> Vec<Box<dyn Reader>> {
        self.link.iter_mut().flat_map(|link| link.take_rings()).collect()
    }
}
