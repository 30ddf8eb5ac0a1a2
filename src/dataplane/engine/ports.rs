//! The ports as the shards see them.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crossbeam::sync::Unparker;
use portable_atomic::AtomicU64;
use rustc_hash::FxHashMap;

use super::counters::Counters;
use super::frames::Frames;
use super::output::{Features, PortRoute, Progress, Writer};
use crate::dataplane::packet::{Amount, Frame, Segments};
use crate::forward::DropReason;
use crate::types::{IfId, Time};

/// The GSO path check's verdict on a port: until when it may send long GSO frames with DF set.
#[derive(Default)]
pub struct GsoVerdict {
    pub is_wanted: AtomicBool,
    /// In microseconds.
    pub until: AtomicU64,
}

impl GsoVerdict {
    /// Whether long frames may be sent now. Asking makes the check run again.
    pub fn allows(&self, now: Time, gso_check: &Unparker) -> bool {
        if !self.is_wanted.load(Relaxed) {
            self.is_wanted.store(true, Relaxed);
            gso_check.unpark();
        }
        now.as_micros() < self.until.load(Relaxed)
    }
}

/// A port that is one of the kernel's IP-in-IP tunnels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpipDevice {
    pub id: IfId,
    /// The tunnel's near end, or 0.0.0.0 for any of this machine's addresses.
    pub local: IpAddr,
    pub remote: IpAddr,
}

/// The sending side of an interface.
pub struct Port {
    pub writer: Arc<dyn Writer>,
    pub counters: Arc<Counters>,
    pub long_frames: GsoVerdict,
    mtu: AtomicU32,
    offloads: AtomicBool,
    is_unchecked: AtomicBool,
}

impl Port {
    pub fn new(writer: Arc<dyn Writer>, counters: Arc<Counters>, features: Features) -> Self {
        let (mtu, offloads) = (features.mtu.into(), features.offloads.into());
        let is_unchecked = features.long_frames.into();
        Self { writer, counters, long_frames: GsoVerdict::default(), mtu, offloads, is_unchecked }
    }

    #[inline]
    pub fn features(&self) -> Features {
        Features {
            mtu: self.mtu.load(Relaxed),
            offloads: self.offloads.load(Relaxed),
            long_frames: self.is_unchecked.load(Relaxed),
        }
    }

    pub fn set_features(&self, features: Features) {
        self.mtu.store(features.mtu, Relaxed);
        self.offloads.store(features.offloads, Relaxed);
        self.is_unchecked.store(features.long_frames, Relaxed);
    }

    /// Tries to send each frame once, and counts the outcome.
    pub fn transmit(&self, frames: &[Frame<'_>]) {
        send_all(&self.counters, frames, |frames| {
            let result = self.writer.offer(frames);
            // Linux before 6.2 does not know UDP segmentation in a vnet header.
            let refused = matches!(&result, Err(error) if error.kind() == ErrorKind::InvalidInput);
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

/// A snapshot of all ports.
#[derive(Clone, Default)]
pub struct Ports {
    pub by_id: Vec<Option<Arc<Port>>>,
    /// The ports that are not AF_PACKET ports.
    pub attached: Vec<IfId>,
    /// The AF_PACKET ports, by ifindex.
    pub devices: FxHashMap<u32, IfId>,
    /// The AF_PACKET ports that are the kernel's IP-in-IP tunnels.
    pub ipip: Vec<IpipDevice>,
    /// By ifindex, the port on a device's wire, as for a macvlan's parent. Either may answer ARP.
    pub same_wire: FxHashMap<u32, IfId>,
    /// Longest prefix first.
    pub routes: Vec<PortRoute>,
    /// Whether any port has taken offloads. Until then, merging would only be undone.
    pub has_offloads: bool,
}

impl Ports {
    #[inline]
    pub fn get(&self, id: IfId) -> Option<&Port> {
        self.by_id.get(id.index())?.as_deref()
    }

    /// [`get`](Self::get), for a caller that keeps the port.
    pub fn shared(&self, id: IfId) -> Option<&Arc<Port>> {
        self.by_id.get(id.index())?.as_ref()
    }

    /// The ifindex of an AF_PACKET port.
    pub fn device_of(&self, id: IfId) -> Option<u32> {
        self.devices.iter().find(|(_, other)| **other == id).map(|(index, _)| *index)
    }

    /// The arrival port of unicast that the kernel received on the device with this ifindex.
    pub fn arrival(&self, device: u32) -> Option<IfId> {
        self.devices.get(&device).or_else(|| self.same_wire.get(&device)).copied()
    }

    /// The route to `destination`, unless that is left to the kernel.
    #[inline]
    pub fn route(&self, destination: IpAddr) -> Option<&PortRoute> {
        self.routes.iter().find(|route| route.prefix.contains(&destination))
    }

    /// The port that is a tunnel between these addresses, and so receives their IP-in-IP too.
    pub fn tunnel_between(&self, from: IpAddr, to: IpAddr) -> Option<IfId> {
        let claims = |id: &IfId| self.get(*id).is_some_and(|port| port.writer.claims(from, to));
        let ends_here = |local: IpAddr| local == to || local.is_unspecified();
        let device =
            self.ipip.iter().find(|device| device.remote == from && ends_here(device.local));
        device.map(|device| device.id).or_else(|| self.attached.iter().copied().find(claims))
    }
}

/// Calls `send`, which works as [`Writer::transmit`] does, until each frame has been tried once,
/// and counts the outcome.
pub fn send_all<P: Into<Progress>>(
    counters: &Counters,
    mut frames: &[Frame<'_>],
    mut send: impl FnMut(&[Frame<'_>]) -> io::Result<P>,
) {
    let amount = |frame: &Frame<'_>| Amount::of(frame.packet, frame.offload);
    let (mut sent, mut sent_frames) = (Amount::default(), 0);
    while !frames.is_empty() {
        let (count, failure) = match send(frames).map(P::into) {
            Ok(Progress { sent: count @ 1.., next_failed: false }) => (count, None),
            Ok(Progress { sent: count, .. }) => (count, Some(DropReason::SendFailed)),
            Err(error) if is_too_big(&error) => (0, Some(DropReason::TooBig)),
            Err(_) => (0, Some(DropReason::SendFailed)),
        };
        frames[..count].iter().for_each(|frame| sent += amount(frame));
        sent_frames += count as u64;
        frames = &frames[count..];
        if let (Some(reason), [failed, rest @ ..]) = (failure, frames) {
            counters.count_refused(reason, amount(failed).packets);
            frames = rest;
        }
    }
    counters.sent.add(sent);
    counters.sent_frames.add(sent_frames);
}

pub fn is_too_big(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EMSGSIZE)
}
