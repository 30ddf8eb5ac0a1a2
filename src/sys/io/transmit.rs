//! A TPACKET_V2 transmit ring, which serves any device.
//!
//! It sends small frames faster than `sendmmsg` does, because the kernel has no message header to
//! fetch and check for each. They still pass the device's qdisc and its captures.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering;

use nix::errno::Errno;
use socket2::{Socket, Type};

use super::packet::{ADDRESS_LENGTH, link_address, open};
use super::slots::{SLOT, Slots};
use super::{Device, Message, VNET_HEADER, set_option};

/// Small enough to stay in the CPU's cache.
const BYTES: usize = 128 << 10;
/// Where a slot's frame starts.
const DATA: usize = size_of::<libc::tpacket2_hdr>();
/// Where the vnet header says how much of a frame the kernel is to copy.
const COPY_LENGTH: usize = 2;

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
        Ok(Self { slots: Slots::map(&socket, libc::PACKET_TX_RING, BYTES)?, socket })
    }

    /// Sends messages whose heads start with a vnet header, and returns how many went. It stops at
    /// the first that is too large, finds no free slot or fails; the caller sends that another way,
    /// unless the flag says that the device had it and dropped it.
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

        // The kernel stays at the first slot that it could not send. That one and the rest must
        // not be left for the next call, which may be for another device.
        let unsent = libc::TP_STATUS_SEND_REQUEST | libc::TP_STATUS_WRONG_FORMAT;
        let went = |ahead: &usize| self.slots.status(*ahead).load(Ordering::Relaxed) & unsent == 0;
        let sent = (0..queued).take_while(went).count();
        for ahead in sent..queued {
            self.slots.status(ahead).store(libc::TP_STATUS_AVAILABLE, Ordering::Relaxed);
        }
        self.slots.advance(sent);
        (sent, was_dropped && sent < queued)
    }

    /// Whether the last frame that went still waits in one of the kernel's queues.
    pub fn is_last_in_flight(&self) -> bool {
        let status = self.slots.status(self.slots.len() - 1).load(Ordering::Relaxed);
        status & libc::TP_STATUS_SENDING != 0
    }

    fn fill(&mut self, ahead: usize, Message { head, body, .. }: &Message<'_>) -> bool {
        let length = head.len() + body.len();
        // A slot is busy for as long as its last frame waits in a device's queue.
        let status = self.slots.status(ahead).load(Ordering::Acquire);
        let busy = status & libc::TP_STATUS_SENDING != 0;
        if busy || head.len() < VNET_HEADER || DATA + length > SLOT {
            return false;
        }
        let slot = self.slots.slot(ahead);
        // SAFETY: the kernel is done with the slot, and the frame ends inside it.
        let frame = unsafe {
            (*slot.cast::<libc::tpacket2_hdr>().as_ptr()).tp_len = length as u32;
            std::slice::from_raw_parts_mut(slot.add(DATA).as_ptr(), length)
        };
        frame[..head.len()].copy_from_slice(head);
        frame[head.len()..].copy_from_slice(body);
        // Copying it all is cheaper than lending pages, which a veth would copy anyway.
        let all = (length - VNET_HEADER) as u16;
        frame[COPY_LENGTH..COPY_LENGTH + 2].copy_from_slice(&all.to_ne_bytes());
        self.slots.status(ahead).store(libc::TP_STATUS_SEND_REQUEST, Ordering::Release);
        true
    }
}
