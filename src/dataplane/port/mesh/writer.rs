//! Sends to one peer: packs packets into datagrams, encrypts them, and sends them with UDP GSO.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::MeshPorts;
use crate::dataplane::engine::{NextHop, Writer};
use crate::dataplane::packet::{Frame, ip};
use crate::wire::mesh::{Content, Lane, Path, PeerId};

/// Linux's limits for one UDP GSO send.
const MAX_DATAGRAMS: usize = 64;
const MAX_BYTES: usize = 65_000;
/// After the kernel has refused GSO, this many bursts are sent without it before the next try.
const GSO_BACKOFF: u32 = 256;

thread_local! {
    /// Empty between calls; kept for its allocation.
    static SEALED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub struct PeerWriter {
    ports: Arc<MeshPorts>,
    peer: Option<PeerId>,
    /// The datagrams that the kernel has refused, and that the RX thread has yet to count.
    lost: Arc<AtomicU64>,
    gso_backoff: AtomicU32,
}

impl PeerWriter {
    pub fn new(ports: Arc<MeshPorts>, peer: Option<PeerId>, lost: Arc<AtomicU64>) -> Self {
        Self { ports, peer, lost, gso_backoff: AtomicU32::new(0) }
    }

    /// Sends the first few packets, and returns how many. Packets share datagrams, so a datagram
    /// that cannot be sent is counted in `lost` instead of being returned as an error.
    fn send_packets<'a>(
        &self,
        lane: Lane,
        packets: impl Iterator<Item = (Content, &'a [u8])>,
    ) -> io::Result<usize> {
        let sessions = self.ports.sessions.load();
        let route = self.peer.and_then(|peer| sessions.routes.get(&peer));
        let route = route.ok_or(io::ErrorKind::NetworkUnreachable)?;
        let (mut count, mut lost) = (0, 0);
        let records = packets
            .take_while(|(_, packet)| packet.len() <= u16::MAX.into())
            .inspect(|_| count += 1);
        SEALED.with_borrow_mut(|out| {
            // Up to `end`, `out` holds datagrams of `size`. The newest datagram follows.
            let (mut size, mut end) = (0, 0);
            let mut send = |burst: &[u8], size| {
                if self.send_burst(lane, route.path, burst, size).is_err() {
                    lost += burst.len().div_ceil(size) as u64;
                }
            };
            route.session.pack((lane, route.path.payload(route.mtu)), records, out, |out| {
                let length = out.len() - end;
                let must_send = end != 0
                    && (length > size
                        || end % size != 0
                        || end / size == MAX_DATAGRAMS
                        || out.len() > MAX_BYTES);
                if must_send {
                    send(&out[..end], size);
                    out.drain(..end);
                }
                (size, end) = (if out.len() == length { length } else { size }, out.len());
            });
            if end != 0 {
                send(out, size);
            }
            out.clear();
        });
        if lost != 0 {
            self.lost.fetch_add(lost, Relaxed);
        }
        match count {
            0 => Err(io::Error::from_raw_os_error(libc::EMSGSIZE)),
            _ => Ok(count),
        }
    }

    fn send_burst(&self, lane: Lane, path: Path, burst: &[u8], size: usize) -> io::Result<()> {
        let (socket, backoff) = (&self.ports.socket, &self.gso_backoff);
        let is_refusal = |error: &io::Error| {
            matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE))
        };
        if backoff.fetch_update(Relaxed, Relaxed, |bursts| bursts.checked_sub(1)).is_err() {
            match socket.send(lane, path, burst, size) {
                // Before Linux 6.11, a device without checksum offload refuses GSO. So does one
                // whose MTU has just shrunk, although it would take each datagram in fragments.
                Err(error) if is_refusal(&error) => backoff.store(GSO_BACKOFF, Relaxed),
                outcome => return outcome,
            }
        }
        burst.chunks(size).try_for_each(|datagram| socket.send(lane, path, datagram, size))
    }
}

fn lane_of(packet: &[u8]) -> Lane {
    if ip::is_control(packet) { Lane::Control } else { Lane::Data }
}

impl Writer for PeerWriter {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        let content = |frame: &Frame| frame.label.map_or(Content::Packet, Content::Labeled);
        self.send_packets(Lane::Data, frames.iter().map(|frame| (content(frame), frame.packet)))
    }

    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        self.send_many(&[(to, packet)]).map(drop)
    }

    fn send_many(&self, packets: &[(NextHop, &[u8])]) -> io::Result<usize> {
        let Some(lane) = packets.first().map(|(_, packet)| lane_of(packet)) else { return Ok(0) };
        let packets = packets.iter().map(|(_, packet)| (Content::Packet, *packet));
        self.send_packets(lane, packets.take_while(|(_, packet)| lane_of(packet) == lane))
    }

    fn carries_any_size(&self) -> bool {
        true
    }
}
