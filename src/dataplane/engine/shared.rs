//! What all threads of the data plane share.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use arc_swap::ArcSwap;
use crossbeam::sync::Unparker;
use parking_lot::Mutex;

use super::control::Inbox;
use super::crew::Crew;
use super::drop_samples::DropSamples;
use super::ports::Ports;
use super::tally::Tally;
use super::too_big::Complaints;
use super::upcalls::Upcalls;
use crate::forward::{DropReason, DropSample, Table};
use crate::sys::io::{CbtSocket, IpipSocket};
use crate::types::{Dual, Family, Group, PerFamily, Time};

/// Tells the control thread that there is something to poll.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// A packet's source and group, and its frame's source MAC.
pub type Flow = (IpAddr, Group<IpAddr>, Option<[u8; 6]>);

/// Each family has its forwarding table.
pub struct Tables;

impl PerFamily for Tables {
    type Of<A: Family> = ArcSwap<Table<A>>;
}

pub struct Shared {
    pub tables: Dual<Tables>,
    pub ports: ArcSwap<Ports>,
    pub crew: Crew,
    pub ipip: Arc<IpipSocket>,
    pub routed: Arc<CbtSocket>,
    /// The counters of IP-in-IP.
    pub tunnel: Arc<Tally>,
    /// The next IP ID for outer headers that we build ourselves.
    pub outer_id: AtomicU16,
    pub inbox: Mutex<Inbox>,
    pub drop_samples: DropSamples,
    pub complaints: Complaints,
    pub lookout: Unparker,
    pub upcalls: Upcalls,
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

    /// Offers the control thread a sample of a packet that arrived at `tally`.
    #[inline]
    pub fn sample(&self, tally: &Tally, now: Time, reason: DropReason, flow: Flow) {
        let (interface, (source, group, mac)) = (tally.arrival.interface(), flow);
        if self.drop_samples.offer(
            &tally.sampler,
            now,
            DropSample { reason, interface, source, group, mac },
        ) {
            (self.wake)();
        }
    }
}
