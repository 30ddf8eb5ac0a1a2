//! What reaches this machine's programs by their own link. Of that they need no second copy.
//!
//! A source address does not tell, since a distant site may use the same. So each packet that the link
//! brings cancels one like it. Where the link is the slower way, as Wi-Fi is, that comes too late: such
//! a flow is left to the link from then on, for as long as the link brings it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::ledger::{Ledger, mark, mark_of};
use super::reader::unwrap;
use crate::dataplane::packet::{Packet, identity, ip};
use crate::sys::io::{BATCH, CaptureSocket, Datagrams, Device};

/// How much later than by the router a packet may come by the link.
const LAG: Duration = Duration::from_secs(2);
/// How long a flow that is left to the link may pause.
const MEMORY: Duration = Duration::from_secs(3600);
/// A router of a mesh speaks every second.
const ROUTER_SILENCE: Duration = Duration::from_millis(3500);
const MAX_FLOWS: usize = 16_384;
const MAX_ROUTERS: usize = 16;

/// A flow that is left to the link.
struct Left {
    heard_at: Instant,
    /// Since when the link owes a packet that the router has had.
    owed_since: Option<Instant>,
}

pub struct Neighbors {
    socket: Arc<CaptureSocket>,
    device: Device,
    frames: Datagrams,
    /// What the link has brought, and samples of what the router has.
    by_link: Ledger,
    by_router: Ledger,
    aged_at: Instant,
    /// By source and group.
    left: FxHashMap<[IpAddr; 2], Left>,
    routers: Vec<(IpAddr, Instant)>,
    has_other_routers: bool,
}

impl Neighbors {
    pub fn new(socket: Arc<CaptureSocket>, device: Device) -> Self {
        let ((frames, by_link, by_router, left, routers), aged_at) =
            (Default::default(), Instant::now());
        Self {
            socket,
            device,
            frames,
            by_link,
            by_router,
            aged_at,
            left,
            routers,
            has_other_routers: false,
        }
    }

    /// Reads what has come, up to a limit, and returns how much that was.
    pub fn listen(&mut self, now: Instant) -> usize {
        let mut total = 0;
        while total < 16 * BATCH {
            let count = self.frames.receive(&*self.socket).unwrap_or(0);
            for received in self.frames.iter().filter_map(|frame| unwrap(frame, self.device)) {
                let Some(ends) = ip::has_header(received.packet).then(|| ip::ends(received.packet))
                else {
                    continue;
                };
                if ends[0].is_ipv4() && ip::protocol(received.packet) == ip::CBT {
                    let known = self.routers.iter().position(|(router, _)| *router == ends[0]);
                    self.has_other_routers |= known.map(|at| self.routers.remove(at)).is_none();
                    self.routers
                        .extend((self.routers.len() < MAX_ROUTERS).then_some((ends[0], now)));
                } else if let Ok(packet) = Packet::parse(&received) {
                    let mut is_left = self.left.contains_key(&ends);
                    for mark in
                        identity::datagrams(&packet).map(|(_, content)| mark(packet.bytes, content))
                    {
                        is_left = is_left || self.by_router.take(mark) || !self.by_link.add(mark);
                    }
                    if is_left && (self.left.len() < MAX_FLOWS || self.left.contains_key(&ends)) {
                        self.left.insert(ends, Left { heard_at: now, owed_since: None });
                    }
                }
            }
            total += count;
            if count < BATCH {
                break;
            }
        }
        total
    }

    /// Whether the link brings this packet.
    pub fn brings(&mut self, now: Instant, packet: &[u8]) -> bool {
        if self.left.is_empty() && self.by_link.is_empty() {
            return false;
        }
        let ends = ip::ends(packet);
        if let Some(left) = self.left.get_mut(&ends) {
            // If the link has been first this time, it owes nothing.
            if now - left.heard_at < LAG || now - *left.owed_since.get_or_insert(now) < LAG {
                return true;
            }
            self.left.remove(&ends);
        }
        self.by_link.take(mark_of(packet))
    }

    /// The programs get this packet from the router.
    pub fn note_delivery(&mut self, packet: &[u8]) {
        self.by_router.add(mark_of(packet));
    }

    pub fn routers(&self) -> Vec<IpAddr> {
        self.routers.iter().map(|(router, _)| *router).collect()
    }

    pub fn forget_the_old(&mut self, now: Instant) {
        if now - self.aged_at >= LAG / 2 {
            self.aged_at = now;
            self.by_link.age();
            self.by_router.age();
            self.left.retain(|_, one| now - one.heard_at < MEMORY);
        }
        self.has_other_routers |=
            self.routers.extract_if(.., |(_, at)| now - *at > ROUTER_SILENCE).count() > 0;
    }

    /// Whether routers have come or gone since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_other_routers)
    }
}
