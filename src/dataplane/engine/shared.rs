//! What all threads of the data plane share.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use arc_swap::ArcSwap;
use crossbeam::queue::SegQueue;
use crossbeam::sync::Unparker;
use parking_lot::Mutex;

use super::control::Inbox;
use super::counters::Counters;
use super::discovery::Discovery;
use super::ports::Ports;
use super::transmit_pool::TransmitPool;
use crate::forward::{DropReason, DropSample, Table, Upcall};
use crate::sys::io::{CbtSocket, IpipSocket};
use crate::types::{Dual, Family, Group, PerFamily, Time, TokenBucket};

/// Tells the control thread that there is something to poll.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// A packet's source and group, and its frame's source MAC.
pub type DroppedFlow = (IpAddr, Group<IpAddr>, Option<[u8; 6]>);

/// The flow in a drop sample that concerns no single flow, or whose packet could not be read.
pub fn unknown_flow() -> DroppedFlow {
    (Ipv4Addr::UNSPECIFIED.into(), <Group>::FIRST.any(), None)
}

/// Each family has its forwarding table.
pub struct Tables;

impl PerFamily for Tables {
    type Of<A: Family> = ArcSwap<Table<A>>;
}

pub struct Shared {
    pub tables: Dual<Tables>,
    pub ports: ArcSwap<Ports>,
    pub pool: TransmitPool,
    pub ipip: Arc<IpipSocket>,
    /// Sends finished unicast packets by the kernel's routes.
    pub routed: Arc<CbtSocket>,
    pub ipip_counters: Arc<Counters>,
    /// The next IP ID for outer headers that we build ourselves.
    pub outer_id: AtomicU16,
    pub inbox: Mutex<Inbox>,
    pub discovery: Mutex<Discovery>,
    pub drop_samples: SegQueue<DropSample<IpAddr>>,
    pub upcalls: SegQueue<Upcall<IpAddr>>,
    /// Limits ICMPv6 Packet Too Big. Flows are hashed to these, so that a sender that ignores the
    /// message does not use up the others' tokens.
    pub too_big_limits: [Mutex<TokenBucket>; 32],
    pub gso_check: Unparker,
    pub failure: OnceLock<String>,
    pub wake: Wake,
    pub origin: Instant,
}

impl Shared {
    #[inline]
    pub fn now(&self) -> Time {
        Time::ZERO + self.origin.elapsed()
    }

    /// An ID for an outer header. A raw socket would replace zero, in each fragment differently.
    pub fn next_outer_id(&self) -> u16 {
        let ids = std::iter::repeat_with(|| self.outer_id.fetch_add(1, Ordering::Relaxed));
        ids.take(2).find(|id| *id != 0).unwrap_or(1)
    }

    /// Offers the control thread a sample of a dropped packet that arrived at `from`.
    #[inline]
    pub fn sample(&self, from: &Counters, now: Time, reason: DropReason, flow: DroppedFlow) {
        let (interface, (source, group, mac)) = (from.arrival.interface(), flow);
        let sample = DropSample { reason, interface, source, group, mac };
        if from.samplers[reason as usize].offer(&self.drop_samples, now, (source, group), sample) {
            (self.wake)();
        }
    }
}
