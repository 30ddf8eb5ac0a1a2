//! Takes what this machine's programs send, and follows what they join.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::Programs;
use super::ledger::mark_of;
use crate::dataplane::engine::{Intake, Reader};
use crate::dataplane::packet::{Offload, Received, ip};
use crate::forward::DropReason;
use crate::sys::io::{CaptureSocket, Datagrams, Device, VNET_HEADER};
use crate::sys::joins::JoinReader;
use crate::sys::loopback::LoopbackGroups;

/// An older host keeps quiet about a leave if another has spoken last, so the kernel's lists are
/// also read this often.
const PERIOD: Duration = Duration::from_secs(1);

/// The packet in a frame with a vnet header.
pub fn unwrap(frame: &[u8], device: Device) -> Option<Received<'_>> {
    let (vnet, rest) = frame.split_first_chunk::<VNET_HEADER>()?;
    let (header, packet) = rest.split_at_checked(device.header)?;
    let sender = header.get(6..).and_then(<[u8]>::first_chunk).copied();
    Some(Received { packet, sender, offload: Offload::from_vnet(vnet, header.len()) })
}

pub struct ProgramReader {
    programs: Arc<Programs>,
    heard: Option<Arc<CaptureSocket>>,
    link: Option<Box<dyn Reader>>,
    frames: Datagrams,
    joins: JoinReader,
    loopback: LoopbackGroups,
    /// Whether the last look at the joins has failed.
    is_failing: bool,
    look_at: Instant,
    age_at: Instant,
    /// Reading long lists takes at most a tenth of the time.
    rest_until: Instant,
}

impl ProgramReader {
    pub fn new(
        programs: Arc<Programs>,
        heard: Option<Arc<CaptureSocket>>,
        link: Option<Box<dyn Reader>>,
    ) -> Self {
        let now = Instant::now();
        Self {
            joins: JoinReader::new(programs.device.ifindex, programs.has_ipv6),
            loopback: LoopbackGroups::default(),
            is_failing: false,
            programs,
            heard,
            link,
            frames: Datagrams::default(),
            look_at: now,
            age_at: now,
            rest_until: now,
        }
    }

    fn read_sent(&mut self, intake: &mut Intake) -> usize {
        let Programs { sent, device, addresses, echoes, is_resting, .. } = &*self.programs;
        // An error stands for one frame that a vnet header cannot describe.
        let Ok(count) = self.frames.receive(sent) else {
            intake.lose(DropReason::UnsupportedOffload, 1);
            return 1;
        };
        let all = self.frames.iter().filter_map(|frame| unwrap(frame, *device));
        let is_control = |one: &Received| ip::has_header(one.packet) && ip::is_control(one.packet);
        if all.clone().any(|one| is_control(&one)) {
            self.look_at = self.look_at.min(self.rest_until);
        }
        if count != 0 && !is_resting.load(Relaxed) {
            let is_echo = |one: &Received| {
                let mut echoes = echoes.lock();
                !echoes.is_empty()
                    && ip::validate(one.packet).is_some_and(|packet| echoes.take(mark_of(packet)))
            };
            let addresses = addresses.load();
            let is_own = |frame: &Received| {
                ip::has_header(frame.packet)
                    && addresses.binary_search(&ip::source(frame.packet)).is_ok()
            };
            intake
                .accept(all.filter(|frame| is_own(frame) && !is_control(frame) && !is_echo(frame)));
        }
        count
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

    fn look(&mut self, intake: &Intake, now: Instant) {
        let outcome = self.follow_joins(intake);
        if let (false, Err(cause)) =
            (std::mem::replace(&mut self.is_failing, outcome.is_err()), outcome)
        {
            tracing::error!(%cause, "cannot follow what this machine's programs join");
        }
        let programs = &*self.programs;
        intake.lose(DropReason::Overrun, programs.sent.overruns().into());
        programs.neighbors.iter().for_each(|neighbors| neighbors.lock().forget_the_old(now));
        if self.age_at <= now {
            self.age_at = now + PERIOD;
            programs.echoes.lock().age();
        }
        self.rest_until = now + now.elapsed() * 10;
        self.look_at = self.rest_until.max(now + PERIOD);
    }
}

impl Reader for ProgramReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let mut count = self.link.as_mut().map_or(Ok(0), |link| link.read(intake))?;
        count += self.read_sent(intake);
        let now = Instant::now();
        if now >= self.look_at {
            self.look(intake, now);
        }
        if let Some(mut neighbors) = self.programs.neighbors.as_ref().map(|one| one.lock()) {
            count += neighbors.listen(now);
            if neighbors.take_change() {
                self.programs.note_change();
                intake.wake();
            }
        }
        Ok(count)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        let own = self.heard.as_deref().into_iter().chain([&self.programs.sent]).map(AsFd::as_fd);
        own.chain(self.link.iter().flat_map(|link| link.sources())).collect()
    }

    fn patience(&self) -> Option<Duration> {
        let own = self.look_at.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
        self.link.iter().filter_map(|link| link.patience()).chain([own]).min()
    }

    fn take_rings(&mut self) -> Vec<Box<dyn Reader>> {
        self.link.iter_mut().flat_map(|link| link.take_rings()).collect()
    }
}
