//! A TPACKET_V2 transmit ring, which serves any device.
//!
//! It sends small frames faster than `sendmmsg` does, because the kernel has no message header to
//! fetch and check for each. The frames still pass the device's qdisc and packet captures.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering;

use nix::errno::Errno;
use socket2::{Socket, Type};

use super::packet::{ADDRESS_LENGTH, link_address, open};
use super::slots::{SLOT, Slots};
use super::{Device, Message, VNET_HEADER, set_option};

/// Small enough to stay in the CPU's cache.
const RING_BYTES: usize = 128 << 10;
const FRAME_OFFSET: usize = size_of::<libc::tpacket2_hdr>();
/// The vnet header's `hdr_len`, which says how much of a frame the kernel copies.
const HDR_LEN_OFFSET: usize = 2;

/// A socket that only sends, and its ring.
pub struct TransmitRing {
    slots: Slots,
    socket: Socket,
}

impl TransmitRing {
    /// Opens the socket and maps the ring.
    pub fn open() -> io::Result<Self> {
        let socket = open(Type::RAW)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        Ok(Self { slots: Slots::map(&socket, libc::PACKET_TX_RING, RING_BYTES)?, socket })
    }

    /// Sends messages whose heads start with a vnet header, and returns how many were sent. It
    /// stops at the first that is too large, finds no free slot or fails. The flag is true if the
    /// device dropped that message; otherwise the caller should send it without the ring.
    pub fn send<'a>(
        &mut self,
        device: Device,
        messages: impl Iterator<Item = Message<'a>>,
    ) -> (usize, bool) {
        let queued = (0..self.slots.len())
            .zip(messages)
            .take_while(|(ahead, message)| self.fill(*ahead, message))
            .count();
        if queued == 0 {
            return (0, false);
        }
        let (fd, address) = (self.socket.as_raw_fd(), link_address(device, [0; 6]));
        let to = (&raw const address).cast();
        // SAFETY: there is no buffer, and `address` has the stated length.
        let result = unsafe {
            libc::sendto(fd, std::ptr::null(), 0, libc::MSG_DONTWAIT, to, ADDRESS_LENGTH)
        };
        let was_dropped = Errno::result(result) == Err(Errno::ENOBUFS);

        // The kernel stops at the first slot that it could not send. That slot and the rest must
        // not be left for the next call, which may be for another device.
        let unsent = libc::TP_STATUS_SEND_REQUEST | libc::TP_STATUS_WRONG_FORMAT;
        let was_sent =
            |ahead: &usize| self.slots.status(*ahead).load(Ordering::Relaxed) & unsent == 0;
        let sent = (0..queued).take_while(was_sent).count();
        for ahead in sent..queued {
            self.slots.status(ahead).store(libc::TP_STATUS_AVAILABLE, Ordering::Relaxed);
        }
        self.slots.advance(sent);
        (sent, was_dropped && sent < queued)
    }

    /// Whether the last frame that was sent still waits in one of the kernel's queues.
    pub fn is_last_in_flight(&self) -> bool {
        let status = self.slots.status(self.slots.len() - 1).load(Ordering::Relaxed);
        status & libc::TP_STATUS_SENDING != 0
    }

    fn fill(&mut self, ahead: usize, Message { head, body, .. }: &Message<'_>) -> bool {
        let length = head.len() + body.len();
        // A slot is busy for as long as its last frame waits in a device's queue.
        let status = self.slots.status(ahead).load(Ordering::Acquire);
        let busy = status & libc::TP_STATUS_SENDING != 0;
        if busy || head.len() < VNET_HEADER || FRAME_OFFSET + length > SLOT {
            return false;
        }
        let slot = self.slots.slot(ahead);
        // SAFETY: the kernel is done with the slot, and the frame ends inside it.
        let frame = unsafe {
            (*slot.cast::<libc::tpacket2_hdr>().as_ptr()).tp_len = length as u32;
            std::slice::from_raw_parts_mut(slot.add(FRAME_OFFSET).as_ptr(), length)
        };
        frame[..head.len()].copy_from_slice(head);
        frame[head.len()..].copy_from_slice(body);
        // Copying the whole frame is cheaper than lending pages, which a veth would copy anyway.
        let copy_length = (length - VNET_HEADER) as u16;
        frame[HDR_LEN_OFFSET..HDR_LEN_OFFSET + 2].copy_from_slice(&copy_length.to_ne_bytes());
        self.slots.status(ahead).store(libc::TP_STATUS_SEND_REQUEST, Ordering::Release);
        true
    }
}
