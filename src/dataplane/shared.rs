//! What all threads of the data plane share.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use arc_swap::ArcSwap;
use crossbeam::sync::Unparker;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::control::Inbox;
use super::counters::Tally;
use super::ipip::IpipDevice;
use super::link::{Link, Route, Traits};
use super::lookout::Permit;
use super::notices::Notices;
use super::shard::Shard;
use super::sightings::Sightings;
use super::tunnel::Strays;
use crate::forward::{DropReason, Notice, Table};
use crate::sys::io::IpipSocket;
use crate::types::{Group, IfId, Time};

/// Tells the control thread that there is something to poll.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// An interface's way out.
pub struct Port {
    pub link: Arc<dyn Link>,
    pub tally: Arc<Tally>,
    pub long_frames: Permit,
    mtu: AtomicU32,
    offloads: AtomicBool,
}

impl Port {
    pub fn new(link: Arc<dyn Link>, tally: Arc<Tally>, traits: Traits) -> Self {
        Self {
            link,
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

    pub fn stop_offloading(&self) {
        self.offloads.store(false, Relaxed);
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
    /// Longest prefix first.
    pub routes: Vec<Route>,
}

impl Ports {
    #[inline]
    pub fn get(&self, id: IfId) -> Option<&Port> {
        self.all.get(id.index())?.as_deref()
    }

    /// The route to `destination`, unless that is left to the kernel.
    #[inline]
    pub fn route(&self, destination: Ipv4Addr) -> Option<&Route> {
        self.routes.iter().find(|route| route.prefix.contains(&destination))
    }
}

pub struct Shared {
    pub table: ArcSwap<Table>,
    pub ports: ArcSwap<Ports>,
    pub shards: Box<[Shard]>,
    pub ipip: IpipSocket,
    /// The counters of IP-in-IP.
    pub tunnel: Arc<Tally>,
    /// The next IP ID for outer headers that we build ourselves.
    pub outer_id: AtomicU16,
    pub inbox: Mutex<Inbox>,
    pub notices: Notices,
    pub strays: Strays,
    pub lookout: Unparker,
    pub sightings: Sightings,
    pub failure: OnceLock<String>,
    pub wake: Wake,
    pub origin: Instant,
}

impl Shared {
    #[inline]
    pub fn now(&self) -> Time {
        Time::ZERO + self.origin.elapsed()
    }

    /// The index of the shard that serves `group`.
    #[inline]
    pub fn shard_of(&self, group: Group) -> usize {
        let hash = group.address().to_bits().wrapping_mul(0x9e37_79b1);
        ((u64::from(hash) * self.shards.len() as u64) >> 32) as usize
    }

    /// Offers the control thread a sample of a packet that arrived at `tally`.
    #[inline]
    pub fn notice(&self, tally: &Tally, now: Time, reason: DropReason, flow: (Ipv4Addr, Group)) {
        let (interface, (source, group)) = (tally.arrival.interface(), flow);
        if self.notices.offer(&tally.sampler, now, Notice { reason, interface, source, group }) {
            (self.wake)();
        }
    }
}
