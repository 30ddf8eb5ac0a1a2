//! Keeps control ahead of data in a device's queue, which goes by a packet's priority.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;

use libc::c_int;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::message::Mark;
use super::{Message, send_messages, set_option};

/// `TC_PRIO_INTERACTIVE`: the first band of pfifo_fast, prio and fq, and the highest priority that
/// needs no privilege.
const CONTROL: c_int = 6;

/// Puts all that `socket` sends in the first band. Setting `IP_TOS` afterwards would undo it.
pub(super) fn prefer(socket: &impl AsFd) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_PRIORITY, &CONTROL)
}

/// Whether Linux reads this TOS as "low delay", and gives it control's priority. AF42, which video
/// has, is one.
fn jumps_the_queue(tos: u8) -> bool {
    tos & 0x18 == 0x10
}

/// Sends data on an IP socket with any TOS, but never with control's priority. It holds the TOS that
/// the socket is set to.
pub(super) struct Marker {
    is_v6: bool,
    current: Mutex<u8>,
}

impl Marker {
    pub fn new(is_v6: bool) -> Self {
        Self { is_v6, current: Mutex::default() }
    }

    /// Works as [`send_messages`] does, for payloads that each have their TOS.
    pub fn send<'a>(
        &self,
        socket: &impl AsFd,
        to: Option<IpAddr>,
        payloads: impl Iterator<Item = (u8, &'a [u8])>,
    ) -> io::Result<usize> {
        let message = |tos, body| Message { head: SmallVec::new(), body, to, tos };
        // IPv6 takes no priority from the traffic class.
        if self.is_v6 {
            return send_messages(
                socket,
                payloads.map(|(class, body)| message(Some(Mark::Class(class)), body)),
            );
        }
        let mut payloads = payloads.peekable();
        let Some(&(first, _)) = payloads.peek().filter(|(tos, _)| jumps_the_queue(*tos)) else {
            let plain = payloads.take_while(|(tos, _)| !jumps_the_queue(*tos));
            return send_messages(
                socket,
                plain.map(|(tos, body)| message(Some(Mark::Tos(tos)), body)),
            );
        };
        // Only the socket's own TOS can be parted from the priority.
        let mut current = self.current.lock();
        if *current != first {
            set_option(socket, libc::IPPROTO_IP, libc::IP_TOS, &c_int::from(first))?;
            set_option(socket, libc::SOL_SOCKET, libc::SO_PRIORITY, &0)?;
            *current = first;
        }
        let alike = payloads.take_while(|(tos, _)| *tos == first);
        send_messages(socket, alike.map(|(_, body)| message(None, body)))
    }
}
