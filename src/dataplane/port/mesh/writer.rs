//! Sends to one peer: passes packets through the link's sender, encrypts its datagrams, and sends
//! them with UDP GSO.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;
use portable_atomic::AtomicU64;
use rustc_hash::FxBuildHasher;

use super::{Deadline, MeshPorts};
use crate::dataplane::engine::{NextHop, Writer};
use crate::dataplane::packet::{Frame, ip};
use crate::forward::{Budget, LinkSender, Outgoing};
use crate::types::Time;
use crate::wire::mesh::{Content, Lane, Path, PeerId, PeerRoute, Report};

/// Linux's limits for one UDP GSO send.
const MAX_DATAGRAMS: usize = 64;
const MAX_BYTES: usize = 65_000;
/// After the kernel has refused GSO, this many bursts are sent without it before the next try.
const GSO_BACKOFF: u32 = 256;

thread_local! {
    /// Empty between calls; kept for its allocation.
    static SEALED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// The sending end of the link with one peer.
pub struct Outbound {
    peer: PeerId,
    /// It stays locked until its datagrams are in the kernel, so that they leave in order.
    pub sender: Mutex<LinkSender>,
    /// When either end of the link has work for the RX thread.
    pub due: Deadline,
    /// The datagrams that the kernel has refused, and that the RX thread has yet to count.
    pub refused: AtomicU64,
    gso_backoff: AtomicU32,
}

/// Datagrams of one size and TOS, which the kernel takes in one call. The last may be shorter.
struct Burst<'a> {
    ports: &'a MeshPorts,
    link: &'a Outbound,
    route: &'a PeerRoute,
    bytes: &'a mut Vec<u8>,
    size: usize,
    tos: u8,
}

impl Burst<'_> {
    #[inline]
    fn add(&mut self, tos: u8, records: &[u8]) {
        let (end, length) = (self.bytes.len(), self.route.session.sealed_length(records.len()));
        let continues = end != 0
            && tos == self.tos
            && length <= self.size
            && end.is_multiple_of(self.size)
            && end / self.size < MAX_DATAGRAMS
            && end + length <= MAX_BYTES;
        if !continues {
            self.send();
            (self.size, self.tos) = (length, tos);
        }
        self.route.session.seal(Lane::Data, records, self.bytes);
    }

    fn send(&mut self) {
        if !self.bytes.is_empty() && self.try_send(self.route.path).is_err() {
            self.link.refused.fetch_add(self.bytes.len().div_ceil(self.size) as u64, Relaxed);
        }
        self.bytes.clear();
    }

    fn try_send(&self, path: Path) -> io::Result<()> {
        let send = |bytes| self.ports.socket.send_data(path, self.tos, bytes, self.size);
        let is_refusal = |error: &io::Error| {
            matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE))
        };
        let backoff = &self.link.gso_backoff;
        if backoff.fetch_update(Relaxed, Relaxed, |bursts| bursts.checked_sub(1)).is_err() {
            match send(self.bytes) {
                // Before Linux 6.11, a device without checksum offload refuses GSO. So does one
                // whose MTU has just shrunk, although it would take each datagram in fragments.
                Err(error) if is_refusal(&error) => backoff.store(GSO_BACKOFF, Relaxed),
                outcome => return outcome,
            }
        }
        self.bytes.chunks(self.size).try_for_each(send)
    }
}

impl Outbound {
    pub fn new(peer: PeerId) -> Self {
        let (due, refused, gso_backoff) = Default::default();
        Self {
            peer,
            sender: Mutex::new(LinkSender::new(fastrand::u32(..))),
            due,
            refused,
            gso_backoff,
        }
    }

    /// Lets the sender act, and sends its datagrams. Returns its next deadline.
    #[inline]
    fn drive(
        &self,
        ports: &MeshPorts,
        act: impl FnOnce(&mut LinkSender, (Time, Budget), &mut Burst),
    ) -> io::Result<Time> {
        let sessions = ports.sessions.load();
        let route = sessions.routes.get(&self.peer).ok_or(io::ErrorKind::NetworkUnreachable)?;
        let mut sender = self.sender.lock();
        if !sender.is_busy() {
            ports.busy_links.fetch_add(1, Relaxed);
        }
        let (room, repairs) =
            (route.session.room(route.path.payload(route.mtu)), !ports.repair().is_zero());
        let budget = Budget { room, memory: ports.memory_of_a_link(), repairs };
        SEALED.with_borrow_mut(|bytes| {
            let mut burst = Burst { ports, link: self, route, bytes, size: 0, tos: 0 };
            act(&mut sender, (ports.now(), budget), &mut burst);
            burst.send();
        });
        Ok(sender.deadline())
    }

    /// Sends what is due, after the peer's report if there is one. Returns the next deadline.
    pub fn poll(&self, ports: &MeshPorts, report: Option<&Report>) -> Time {
        if !self.sender.lock().is_busy() {
            return Time::NEVER;
        }
        let deadline = self.drive(ports, |sender, (now, budget), burst| {
            report.inspect(|report| sender.handle_report(now, report));
            sender.poll((now, budget), |tos, records| burst.add(tos, records));
        });
        deadline.unwrap_or(Time::NEVER)
    }

    /// A report is of the data lane, and leaves by the control lane's socket to go before data.
    pub fn send_report(&self, ports: &MeshPorts, report: &Report) {
        if let Some(route) = ports.sessions.load().routes.get(&self.peer) {
            let mut datagram = Vec::new();
            route.session.seal(Lane::Data, &report.encode(), &mut datagram);
            // The next report says the same and more.
            let _ = ports.socket.send_control(route.path, &datagram);
        }
    }
}

/// A peer's port. Without a link, it is the port that counts strangers, and sends nothing.
pub struct PeerWriter {
    pub ports: Arc<MeshPorts>,
    pub link: Option<Arc<Outbound>>,
}

impl PeerWriter {
    fn link(&self) -> io::Result<&Outbound> {
        Ok(self.link.as_deref().ok_or(io::ErrorKind::NetworkUnreachable)?)
    }

    /// Sends the first few packets, and returns how many. Packets share datagrams, so a datagram
    /// that cannot be sent is counted in `refused` instead of being returned as an error.
    #[inline]
    fn send_data<'a>(
        &self,
        packets: impl Iterator<Item = (Content, &'a [u8])>,
    ) -> io::Result<usize> {
        let (link, mut count) = (self.link()?, 0);
        let packets = packets.take_while(|(_, bytes)| bytes.len() <= u16::MAX.into());
        let packets = packets.inspect(|_| count += 1).map(|(content, bytes)| {
            let flow = FxBuildHasher.hash_one(ip::addresses(bytes)) as u32;
            let continues = ip::is_fragment(bytes) && ip::piece(bytes).offset != 0;
            Outgoing { content, bytes, flow, tos: ip::outer_tos(bytes), continues }
        });
        let deadline = link.drive(&self.ports, |sender, time_and_budget, burst| {
            sender.send(time_and_budget, packets, |tos, records| burst.add(tos, records))
        })?;
        if link.due.advance(deadline) && self.ports.due.advance(deadline) {
            self.ports.waker.wake();
        }
        match count {
            0 => Err(io::Error::from_raw_os_error(libc::EMSGSIZE)),
            _ => Ok(count),
        }
    }

    /// Control has a socket of its own, and waits in no queue here.
    fn send_control(&self, packets: &[(NextHop, &[u8])]) -> io::Result<usize> {
        let (link, sessions) = (self.link()?, self.ports.sessions.load());
        let route = sessions.routes.get(&link.peer).ok_or(io::ErrorKind::NetworkUnreachable)?;
        let records = packets.iter().map(|(_, packet)| (Content::Packet, *packet));
        let size = route.path.payload(route.mtu);
        route.session.pack((Lane::Control, size), records, &mut Vec::new(), |datagram| {
            let outcome = self.ports.socket.send_control(route.path, datagram);
            link.refused.fetch_add(outcome.is_err().into(), Relaxed);
            datagram.clear();
        });
        Ok(packets.len())
    }
}

impl Writer for PeerWriter {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        let content = |frame: &Frame| frame.label.map_or(Content::Packet, Content::Labeled);
        self.send_data(frames.iter().map(|frame| (content(frame), frame.packet)))
    }

    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        self.send_many(&[(to, packet)]).map(drop)
    }

    fn send_many(&self, packets: &[(NextHop, &[u8])]) -> io::Result<usize> {
        match packets.chunk_by(|a, b| ip::is_control(a.1) == ip::is_control(b.1)).next() {
            None => Ok(0),
            Some(run) if ip::is_control(run[0].1) => self.send_control(run),
            Some(run) => self.send_data(run.iter().map(|(_, packet)| (Content::Packet, *packet))),
        }
    }

    fn carries_any_size(&self) -> bool {
        true
    }
}
