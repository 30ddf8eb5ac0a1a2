//! Sends to one peer: packs, seals, and hands the kernel datagrams of one size together.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::MeshPorts;
use crate::dataplane::engine::{NextHop, Writer};
use crate::dataplane::packet::{Frame, ip};
use crate::wire::mesh::{Content, Lane, Path, PeerId};

/// What Linux takes in one call.
const MOST_DATAGRAMS: usize = 64;
const MOST_BYTES: usize = 65_000;
/// After the kernel has refused to cut a burst up, this many go datagram by datagram before the next try.
const SINGLE_BURSTS: u32 = 256;

thread_local! {
    /// Empty between calls; kept for its allocation.
    static SEALED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub struct PeerWriter {
    exchange: Arc<MeshPorts>,
    peer: Option<PeerId>,
    /// The datagrams that the kernel has refused, and that the RX thread has yet to count.
    lost: Arc<AtomicU64>,
    single_bursts_left: AtomicU32,
}

impl PeerWriter {
    pub fn new(exchange: Arc<MeshPorts>, peer: Option<PeerId>, lost: Arc<AtomicU64>) -> Self {
        Self { exchange, peer, lost, single_bursts_left: AtomicU32::new(0) }
    }

    /// Sends the first few packets, and returns how many. They share datagrams, so one that cannot be
    /// sent is counted by itself.
    fn send_packets<'a>(
        &self,
        lane: Lane,
        packets: impl Iterator<Item = &'a [u8]>,
    ) -> io::Result<usize> {
        let sessions = self.exchange.sessions.load();
        let route = self.peer.and_then(|peer| sessions.routes.get(&peer));
        let route = route.ok_or(io::ErrorKind::NetworkUnreachable)?;
        let (mut count, mut lost) = (0, 0);
        let records =
            packets.take_while(|one| one.len() <= u16::MAX.into()).inspect(|_| count += 1);
        SEALED.with_borrow_mut(|out| {
            // `out` holds datagrams of `size` up to `end`, and then the one that is new.
            let (mut size, mut end) = (0, 0);
            let mut send = |burst: &[u8], size| {
                if self.send_burst(lane, route.path, burst, size).is_err() {
                    lost += burst.len().div_ceil(size) as u64;
                }
            };
            let records = records.map(|packet| (Content::Packet, packet));
            route.session.pack((lane, route.path.payload(route.mtu)), records, out, |out| {
                let new = out.len() - end;
                let is_closed = end != 0
                    && (new > size
                        || end % size != 0
                        || end / size == MOST_DATAGRAMS
                        || out.len() > MOST_BYTES);
                if is_closed {
                    send(&out[..end], size);
                    out.drain(..end);
                }
                (size, end) = (if out.len() == new { new } else { size }, out.len());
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
        let (socket, left) = (&self.exchange.socket, &self.single_bursts_left);
        if left.fetch_update(Relaxed, Relaxed, |bursts| bursts.checked_sub(1)).is_err() {
            match socket.send(lane, path, burst, size) {
                // Before Linux 6.11, a device that cannot finish checksums refuses. So does one
                // whose MTU has just shrunk, although it would take each datagram in fragments.
                Err(error)
                    if matches!(
                        error.raw_os_error(),
                        Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE)
                    ) =>
                {
                    left.store(SINGLE_BURSTS, Relaxed)
                }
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
        self.send_packets(Lane::Data, frames.iter().map(|frame| frame.packet))
    }

    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        self.send_many(&[(to, packet)]).map(drop)
    }

    fn send_many(&self, packets: &[(NextHop, &[u8])]) -> io::Result<usize> {
        let Some(lane) = packets.first().map(|(_, packet)| lane_of(packet)) else { return Ok(0) };
        let packets = packets.iter().map(|(_, packet)| *packet);
        self.send_packets(lane, packets.take_while(|packet| lane_of(packet) == lane))
    }

    fn carries_any_size(&self) -> bool {
        true
    }
}
