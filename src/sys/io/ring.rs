//! A TPACKET_V2 receive ring.
//!
//! Version 2 hands over each frame at once, where version 3 waits for a block to fill or time out.
//! Its slots have one size. For a larger frame the kernel marks the slot and queues the whole frame
//! on the socket, so that order is kept.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};

use super::slots::{SLOT, Slots};
use super::{DataSocket, VNET_HEADER, set_option};

/// The most frames in a batch. Longer batches merge more, but hold their slots for longer.
const BATCH: usize = 1024;
/// Room for any one frame with its headers.
const MAX_FRAME: usize = (1 << 16) + 64;
/// The size of the buffer for a batch's frames that do not fit their slots.
const SPILL_BYTES: usize = 5 * MAX_FRAME;

/// A received frame.
#[derive(Clone, Copy, Debug)]
pub struct RingFrame<'a> {
    /// The vnet header, the link-layer header and the packet.
    pub bytes: &'a [u8],
    /// Whether the kernel or the device has verified the transport checksum.
    pub verified: bool,
    /// False if the frame was too large for its slot, and the socket had no room for it either.
    pub whole: bool,
}

/// Where a frame of the current batch is.
struct FrameLocation {
    /// Within its slot, or within `spill`.
    bytes: Range<usize>,
    spilled: bool,
    verified: bool,
    whole: bool,
}

/// The receiving half of a [`DataSocket`].
pub struct Ring {
    slots: Slots,
    batch: Vec<FrameLocation>,
    spill: Box<[u8]>,
}

impl Ring {
    pub(super) fn map(socket: &impl AsFd, bytes: usize) -> io::Result<Self> {
        set_option(socket, libc::SOL_PACKET, libc::PACKET_COPY_THRESH, &1)?;
        let slots = Slots::map(socket, libc::PACKET_RX_RING, bytes)?;
        Ok(Self { slots, batch: Vec::new(), spill: vec![0; SPILL_BYTES].into() })
    }

    /// Removes the ring, so that the socket's frames are read with system calls.
    ///
    /// This recovers from a stuck ring. When a vnet header cannot describe a frame, such as one
    /// with UFO, `tpacket_rcv` drops it but keeps its slot claimed, and so drops all later ones.
    pub fn release(self, socket: &DataSocket) -> io::Result<()> {
        self.slots.release(socket, libc::PACKET_RX_RING)
    }

    /// Whether a frame waits. This makes no system call.
    pub fn is_ready(&self) -> bool {
        self.slots.status(0).load(Ordering::Relaxed) & libc::TP_STATUS_USER != 0
    }

    /// Whether so many frames wait that the ring may have been full.
    pub fn may_have_filled(&self) -> bool {
        self.slots.status(self.slots.len() / 4).load(Ordering::Relaxed) & libc::TP_STATUS_USER != 0
    }

    /// Lends up to a batch of waiting frames to `consume`. Returns how many there were, and whether
    /// more were left.
    pub fn read(
        &mut self,
        socket: &DataSocket,
        consume: impl FnOnce(&mut dyn Iterator<Item = RingFrame<'_>>),
    ) -> (usize, bool) {
        let has_more = self.collect(socket);
        consume(&mut self.batch.iter().enumerate().map(|(ahead, location)| {
            let bytes = if location.spilled {
                &self.spill[location.bytes.clone()]
            } else {
                // SAFETY: `collect` kept the range inside a slot that the kernel has handed over.
                // It stays ours until the loop below, which the borrow cannot outlive.
                unsafe {
                    let start = self.slots.slot(ahead).add(location.bytes.start);
                    std::slice::from_raw_parts(start.as_ptr(), location.bytes.len())
                }
            };
            RingFrame { bytes, verified: location.verified, whole: location.whole }
        }));
        let count = self.batch.len();
        for ahead in 0..count {
            self.slots.status(ahead).store(libc::TP_STATUS_KERNEL, Ordering::Release);
        }
        self.slots.advance(count);
        (count, has_more)
    }

    /// Fills `batch`, and returns whether it had to stop early.
    fn collect(&mut self, socket: &DataSocket) -> bool {
        self.batch.clear();
        let mut spilled = 0;
        for ahead in 0..BATCH.min(self.slots.len() / 2) {
            let status = self.slots.status(ahead).load(Ordering::Acquire);
            if status & libc::TP_STATUS_USER == 0 {
                return false;
            }
            // SAFETY: the slot is ours, and starts with this header.
            let header = unsafe { self.slots.slot(ahead).cast::<libc::tpacket2_hdr>().read() };
            let mac = usize::from(header.tp_mac).clamp(size_of_val(&header) + VNET_HEADER, SLOT);
            let end = (mac + header.tp_snaplen as usize).min(SLOT);
            let mut location = FrameLocation {
                bytes: mac - VNET_HEADER..end,
                spilled: false,
                verified: status & libc::TP_STATUS_CSUM_VALID != 0,
                whole: header.tp_snaplen == header.tp_len,
            };
            if status & libc::TP_STATUS_COPY != 0 {
                let Some(buffer) = self.spill.get_mut(spilled..spilled + MAX_FRAME) else { break };
                if let Some(length) = receive_oversized(socket, buffer) {
                    location.bytes = spilled..spilled + length;
                    (location.spilled, location.whole) = (true, true);
                    spilled += length;
                }
            }
            self.batch.push(location);
        }
        true
    }
}

/// Reads a frame that was too large for its slot from the socket's queue.
fn receive_oversized(socket: &DataSocket, buffer: &mut [u8]) -> Option<usize> {
    loop {
        match recv(socket.as_fd().as_raw_fd(), buffer, MsgFlags::empty()) {
            // A link that went down is reported first, once, and the frame stays queued.
            Err(Errno::ENETDOWN | Errno::EINTR) => {}
            result => return result.ok(),
        }
    }
}
