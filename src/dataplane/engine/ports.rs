//! The ports as the shards see them.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use crossbeam::sync::Unparker;
use rustc_hash::FxHashMap;

use super::frames::Frames;
use super::output::{PortRoute, Progress, Traits, Writer};
use super::tally::Tally;
use crate::dataplane::packet::{Amount, Frame, Segments};
use crate::forward::DropReason;
use crate::types::{IfId, Time};

/// A port's leave to send long frames, which the lookout gives.
#[derive(Default)]
pub struct Permit {
    pub is_wanted: AtomicBool,
    /// In microseconds.
    pub until: AtomicU64,
}

impl Permit {
    /// Whether it holds now. Asking has it renewed.
    pub fn holds(&self, now: Time, lookout: &Unparker) -> bool {
        if !self.is_wanted.load(Relaxed) {
            self.is_wanted.store(true, Relaxed);
            lookout.unpark();
        }
        now.as_micros() < self.until.load(Relaxed)
    }
}

/// A port that is one of the kernel's IP-in-IP tunnels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpipDevice {
    /// The port.
    pub id: IfId,
    /// Its near end, or 0.0.0.0 for any of this machine's addresses.
    pub local: IpAddr,
    /// Its far end.
    pub remote: IpAddr,
}

/// An interface's way out.
pub struct Port {
    pub writer: Arc<dyn Writer>,
    pub tally: Arc<Tally>,
    pub long_frames: Permit,
    mtu: AtomicU32,
    offloads: AtomicBool,
}

impl Port {
    pub fn new(writer: Arc<dyn Writer>, tally: Arc<Tally>, traits: Traits) -> Self {
        Self {
            writer,
            tally,
            long_frames: Permit::default(),
            mtu: traits.mtu.into(),
            offloads: traits.offloads.into(),
        }
    }

    #[inline]
    pub fn traits(&self) -> Traits {
        Traits { mtu: self.mtu.load(Relaxed), offloads: self.offloads.load(Relaxed) }
    }

    pub fn set_traits(&self, traits: Traits) {
        self.mtu.store(traits.mtu, Relaxed);
        self.offloads.store(traits.offloads, Relaxed);
    }

    /// Gives each frame its chance, and counts the outcome.
    pub fn transmit(&self, frames: &[Frame<'_>]) {
        send_all(&self.tally, frames, |frames| {
            let result = self.writer.offer(frames);
            // Linux before 6.2 does not know UDP segmentation in a vnet header.
            let refused = result.as_ref().is_err_and(|e| e.kind() == ErrorKind::InvalidInput);
            if refused && frames[0].offload.segments != Segments::One {
                self.offloads.store(false, Relaxed);
                return self.transmit_segments(frames[0]).map(|()| 1.into());
            }
            result
        });
    }

    #[cold]
    fn transmit_segments(&self, merged: Frame<'_>) -> io::Result<()> {
        let mut frames = Frames::default();
        let whole = frames.add_as_is(merged);
        let mut pieces = frames.finish(whole);
        pieces.try_for_each(|index| self.writer.transmit(&[frames.get(index)]).map(drop))
    }
}

/// A snapshot of the ways out.
#[derive(Clone, Default)]
pub struct Ports {
    /// By interface id.
    pub all: Vec<Option<Arc<Port>>>,
    /// Those that are not AF_PACKET ports.
    pub attached: Vec<IfId>,
    /// The AF_PACKET ports, by the kernel's index.
    pub devices: FxHashMap<u32, IfId>,
    /// Those of them that are the kernel's IP-in-IP tunnels.
    pub ipip: Vec<IpipDevice>,
    /// The port on the wire of a device, such as a macvlan's parent. Either may answer ARP for the other.
    pub same_wire: FxHashMap<u32, IfId>,
    /// Longest prefix first.
    pub routes: Vec<PortRoute>,
    /// Whether any port has taken offloads. Until then, merging would only be undone.
    pub has_offloads: bool,
}

impl Ports {
    #[inline]
    pub fn get(&self, id: IfId) -> Option<&Port> {
        self.all.get(id.index())?.as_deref()
    }

    /// [`get`](Self::get), for a caller that keeps the port.
    pub fn shared(&self, id: IfId) -> Option<&Arc<Port>> {
        self.all.get(id.index())?.as_ref()
    }

    /// The port that unicast has come by, if the kernel took it from the device with this index.
    pub fn arrival(&self, device: u32) -> Option<IfId> {
        self.devices.get(&device).or_else(|| self.same_wire.get(&device)).copied()
    }

    /// The route to `destination`, unless that is left to the kernel.
    #[inline]
    pub fn route(&self, destination: IpAddr) -> Option<&PortRoute> {
        self.routes.iter().find(|route| route.prefix.contains(&destination))
    }

    /// The port that gets IP-in-IP between these addresses too, as a tunnel between them.
    pub fn claimant(&self, from: IpAddr, to: IpAddr) -> Option<IfId> {
        let claims = |id: &IfId| self.get(*id).is_some_and(|port| port.writer.claims(from, to));
        let ends_here = |local: IpAddr| local == to || local.is_unspecified();
        let device =
            self.ipip.iter().find(|device| device.remote == from && ends_here(device.local));
        device.map(|device| device.id).or_else(|| self.attached.iter().copied().find(claims))
    }
}

/// Calls `send`, which works as [`Writer::transmit`] does, until each frame
/// has had its chance, and counts the outcome.
pub fn send_all<P: Into<Progress>>(
    tally: &Tally,
    mut frames: &[Frame<'_>],
    mut send: impl FnMut(&[Frame<'_>]) -> io::Result<P>,
) {
    let amount = |frame: &Frame<'_>| Amount::of(frame.packet, frame.offload);
    let (mut sent, mut sent_frames) = (Amount::default(), 0);
    while !frames.is_empty() {
        let (count, failure) = match send(frames).map(P::into) {
            Ok(Progress { sent: count @ 1.., next_failed: false }) => (count, None),
            Ok(Progress { sent: count, .. }) => (count, Some(DropReason::SendFailed)),
            Err(e) if e.raw_os_error() == Some(libc::EMSGSIZE) => (0, Some(DropReason::TooBig)),
            Err(_) => (0, Some(DropReason::SendFailed)),
        };
        frames[..count].iter().for_each(|frame| sent += amount(frame));
        sent_frames += count as u64;
        frames = &frames[count..];
        if let (Some(reason), [failed, rest @ ..]) = (failure, frames) {
            tally.refuse(reason, amount(failed).packets);
            frames = rest;
        }
    }
    tally.sent.add(sent);
    tally.sent_frames.add(sent_frames);
}
