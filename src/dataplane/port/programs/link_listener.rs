//! Watches what the link itself delivers to this machine's programs, so they get no second copy.
//!
//! The source address does not tell, since a distant site may use the same one. So each packet from
//! the link cancels one duplicate from the router. If the link is slower, as Wi-Fi is, that comes
//! too late. Such a flow becomes *native*: the router leaves it to the link, for as long as the link
//! brings the very datagrams that the router has. That holds only for their origin in the mesh.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::Aliases;
use super::duplicates::{DuplicateCache, fingerprints, flow_of};
use super::reader::parse_frame;
use crate::dataplane::packet::{Frame, Packet, Received, Segments, ip};
use crate::sys::io::{BATCH, CaptureSocket, Datagrams, Device};
use crate::sys::joins::Joins;
use crate::wire::mesh::{Label, PeerId};

/// How much later than the router's copy the link's copy may arrive.
const MAX_LAG: Duration = Duration::from_secs(2);
/// How long a native flow may pause.
const FLOW_TIMEOUT: Duration = Duration::from_secs(3600);
/// A mesh router sends a CBT message every second.
const ROUTER_TIMEOUT: Duration = Duration::from_millis(3500);
const MAX_FLOWS: usize = 16_384;
const MAX_ROUTERS: usize = 16;

/// A flow that only the link delivers.
struct NativeFlow {
    /// When the link and the router last had the same datagram.
    matched_at: Instant,
    /// When the router first had one after that.
    owed_since: Option<Instant>,
    /// The router where the flow enters the mesh, if that is known.
    origin: Option<PeerId>,
}

pub struct LinkListener {
    socket: Arc<CaptureSocket>,
    device: Device,
    frames: Datagrams,
    /// What only the link has brought, by content, and samples of what only the router has had,
    /// exactly and with their origins.
    by_link: DuplicateCache,
    by_router: DuplicateCache<Option<PeerId>>,
    /// Over a VPN, the router's copy has another source than the link's.
    pub aliases: Arc<Aliases>,
    aged_at: Instant,
    /// By source and group.
    native: FxHashMap<[IpAddr; 2], NativeFlow>,
    routers: Vec<(IpAddr, Instant)>,
    routers_changed: bool,
}

/// A valid multicast packet or a broadcast, and how it is segmented.
fn data_of<'a>(received: &Received<'a>) -> Option<(&'a [u8], Segments)> {
    match ip::destination(received.packet).is_multicast() {
        true => Packet::parse(received).ok().map(|packet| (packet.bytes, packet.offload.segments)),
        false => Some((ip::validate(received.packet)?, Segments::One)),
    }
}

impl LinkListener {
    pub fn new(socket: Arc<CaptureSocket>, device: Device) -> Self {
        let (frames, by_link, by_router, native, routers, routers_changed) = Default::default();
        let aged_at = Instant::now();
        Self {
            socket,
            device,
            frames,
            by_link,
            by_router,
            aliases: Arc::default(),
            aged_at,
            native,
            routers,
            routers_changed,
        }
    }

    /// Reads the waiting frames, up to a limit, and returns how many there were.
    pub fn listen(&mut self, now: Instant, joins: &Joins) -> usize {
        let mut total = 0;
        while total < 16 * BATCH {
            let count = self.frames.receive(&*self.socket).unwrap_or(0);
            for received in self.frames.iter().filter_map(|frame| parse_frame(frame, self.device)) {
                let Some(ends) = ip::has_header(received.packet).then(|| flow_of(received.packet))
                else {
                    continue;
                };
                if ends[0].is_ipv4() && ip::protocol(received.packet) == ip::CBT {
                    let known = self.routers.iter().position(|(router, _)| *router == ends[0]);
                    self.routers_changed |= known.map(|index| self.routers.remove(index)).is_none();
                    let has_room = self.routers.len() < MAX_ROUTERS;
                    self.routers.extend(has_room.then_some((ends[0], now)));
                } else if let Some((packet, segments)) = data_of(&received) {
                    let aliases = self.aliases.get(&ends[0]).into_iter().flatten().copied();
                    // A socket that has asked for the alias does not get the link's copy.
                    let aliases = aliases.filter(|alias| !joins.names(*alias, ends[1]));
                    for flow in aliases.map(|alias| [alias, ends[1]]).chain([ends]) {
                        let is_native = self.native.contains_key(&flow);
                        let mut late = None;
                        for keys in fingerprints(packet, segments, flow) {
                            match self.by_router.take(keys.exact) {
                                Some(origin) => late = Some(origin),
                                None if is_native => self.by_link.add_sample(keys.content, ()),
                                None if self.by_link.add(keys.content, ()) => {}
                                // What cannot be remembered is left to the link too, from any origin.
                                None => late = Some(None),
                            }
                        }
                        if let Some(origin) = late
                            && (is_native || self.native.len() < MAX_FLOWS)
                        {
                            let native = NativeFlow { matched_at: now, owed_since: None, origin };
                            self.native.insert(flow, native);
                        }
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

    /// False if the link [delivers](Self::delivers) none of a GSO frame's datagrams.
    pub fn may_deliver_part(&self, frame: &Frame) -> bool {
        let mut keys = fingerprints(frame.packet, frame.offload.segments, flow_of(frame.packet));
        self.native.contains_key(&flow_of(frame.packet))
            || !self.by_link.is_empty() && keys.any(|keys| self.by_link.contains(keys.content))
    }

    /// Whether the link delivers this single packet, so that the router must not.
    pub fn delivers(&mut self, now: Instant, frame: &Frame) -> bool {
        if self.native.is_empty() && self.by_link.is_empty() {
            return false;
        }
        let (ends, origin) = (flow_of(frame.packet), frame.label.map(Label::origin));
        let Some(keys) = fingerprints(frame.packet, Segments::One, ends).next() else {
            return false;
        };
        let has_come = self.by_link.take(keys.content).is_some();
        let is_its = |flow: &&mut NativeFlow| flow.origin.is_none() || flow.origin == origin;
        let Some(flow) = self.native.get_mut(&ends).filter(is_its) else { return has_come };
        if has_come {
            (flow.matched_at, flow.owed_since) = (now, None);
        } else if now - *flow.owed_since.get_or_insert(now) < MAX_LAG {
            self.by_router.add_sample(keys.exact, origin);
        } else {
            self.native.remove(&ends);
            return false;
        }
        true
    }

    /// Records that the router has delivered this frame to the programs, by its first datagram.
    pub fn note_delivery(&mut self, frame: &Frame) {
        if let Some(keys) =
            fingerprints(frame.packet, frame.offload.segments, flow_of(frame.packet)).next()
        {
            self.by_router.add(keys.exact, frame.label.map(Label::origin));
        }
    }

    pub fn routers(&self) -> Vec<IpAddr> {
        self.routers.iter().map(|(router, _)| *router).collect()
    }

    pub fn expire(&mut self, now: Instant) {
        if now - self.aged_at >= MAX_LAG / 2 {
            self.aged_at = now;
            self.by_link.age();
            self.by_router.age();
            self.native.retain(|_, flow| now - flow.matched_at < FLOW_TIMEOUT);
        }
        let silent = self.routers.extract_if(.., |(_, heard_at)| now - *heard_at > ROUTER_TIMEOUT);
        self.routers_changed |= silent.count() > 0;
    }

    /// Whether routers have come or gone since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.routers_changed)
    }
}
