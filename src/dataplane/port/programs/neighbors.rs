//! What reaches this machine's programs by their own link. Of that they need no second copy.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use crate::dataplane::packet::ip;
use crate::sys::io::{BATCH, Datagrams, Eavesdropper};

/// How much later than its twin on the link a packet may come by the router.
const LAG: Duration = Duration::from_secs(2);
/// A router of a mesh speaks every second.
const ROUTER_SILENCE: Duration = Duration::from_millis(3500);
const MAX_FLOWS: usize = 16_384;
const MAX_ROUTERS: usize = 16;

pub struct Neighbors {
    socket: Arc<Eavesdropper>,
    headers: Datagrams,
    /// When each source last sent to each group.
    flows: FxHashMap<[IpAddr; 2], Instant>,
    routers: Vec<(IpAddr, Instant)>,
    has_other_routers: bool,
}

impl Neighbors {
    pub fn new(socket: Arc<Eavesdropper>) -> Self {
        let (headers, flows, routers) = Default::default();
        Self { socket, headers, flows, routers, has_other_routers: false }
    }

    /// Reads what has come, up to a limit, and returns how much that was.
    pub fn listen(&mut self, now: Instant) -> usize {
        let mut total = 0;
        while total < 16 * BATCH {
            let count = self.headers.receive(&*self.socket).unwrap_or(0);
            for header in self.headers.iter().filter(|header| ip::has_header(header)) {
                let ends = ip::ends(header);
                if ends[0].is_ipv4() && ip::protocol(header) == ip::CBT {
                    let known = self.routers.iter().position(|(router, _)| *router == ends[0]);
                    self.has_other_routers |= known.map(|at| self.routers.remove(at)).is_none();
                    self.routers
                        .extend((self.routers.len() < MAX_ROUTERS).then_some((ends[0], now)));
                } else if self.flows.len() < MAX_FLOWS || self.flows.contains_key(&ends) {
                    self.flows.insert(ends, now);
                }
            }
            total += count;
            if count < BATCH {
                break;
            }
        }
        total
    }

    /// Whether the link has just brought this packet's flow.
    pub fn has_brought(&self, now: Instant, packet: &[u8]) -> bool {
        !self.flows.is_empty()
            && self.flows.get(&ip::ends(packet)).is_some_and(|at| now - *at < LAG)
    }

    pub fn routers(&self) -> Vec<IpAddr> {
        self.routers.iter().map(|(router, _)| *router).collect()
    }

    pub fn forget_the_old(&mut self, now: Instant) {
        self.flows.retain(|_, at| now - *at < LAG);
        self.has_other_routers |=
            self.routers.extract_if(.., |(_, at)| now - *at > ROUTER_SILENCE).count() > 0;
    }

    /// Whether routers have come or gone since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_other_routers)
    }
}
