//! Socket priorities, which keep control packets ahead of data in a device's qdisc.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;

use libc::c_int;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::message::Marking;
use super::{Message, send_messages, set_option};

/// `TC_PRIO_INTERACTIVE`: the first band of pfifo_fast, prio and fq, and the highest priority that
/// needs no privilege.
const CONTROL_PRIORITY: c_int = 6;

/// Puts the socket's packets in the first band. Setting `IP_TOS` afterwards would undo this.
pub(super) fn set_control_priority(socket: &impl AsFd) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_PRIORITY, &CONTROL_PRIORITY)
}

/// Whether Linux reads this TOS as "low delay", and so gives it the priority of control packets.
/// AF42, which is used for video, is such a TOS.
pub(super) fn is_low_delay(tos: u8) -> bool {
    tos & 0x18 == 0x10
}

/// Sends data on an IP socket with any TOS, but never with the priority of control packets.
pub(super) struct TosSender {
    is_v6: bool,
    socket_tos: Mutex<u8>,
}

impl TosSender {
    pub fn new(is_v6: bool) -> Self {
        Self { is_v6, socket_tos: Mutex::default() }
    }

    /// Like [`send_messages`], for payloads that each have their own TOS.
    pub fn send<'a>(
        &self,
        socket: &impl AsFd,
        to: Option<IpAddr>,
        payloads: impl Iterator<Item = (u8, &'a [u8])>,
    ) -> io::Result<usize> {
        let message = |tos, body| Message { head: SmallVec::new(), body, to, tos };
        // Linux derives no priority from IPv6's traffic class.
        if self.is_v6 {
            let marked = payloads.map(|(class, body)| message(Some(Marking::Class(class)), body));
            return send_messages(socket, marked);
        }
        let mut payloads = payloads.peekable();
        let Some(&(first, _)) = payloads.peek().filter(|(tos, _)| is_low_delay(*tos)) else {
            let plain = payloads.take_while(|(tos, _)| !is_low_delay(*tos));
            let marked = plain.map(|(tos, body)| message(Some(Marking::Tos(tos)), body));
            return send_messages(socket, marked);
        };
        let same_tos = payloads.take_while(|(tos, _)| *tos == first);
        self.with_socket_tos(socket, first, || {
            send_messages(socket, same_tos.map(|(_, body)| message(None, body)))
        })
    }

    /// Runs `send` while the socket itself has this IPv4 TOS. A per-message TOS always sets the
    /// priority, and only the socket's own can be overridden.
    pub fn with_socket_tos<T>(
        &self,
        socket: &impl AsFd,
        tos: u8,
        send: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let mut socket_tos = self.socket_tos.lock();
        if *socket_tos != tos {
            set_option(socket, libc::IPPROTO_IP, libc::IP_TOS, &c_int::from(tos))?;
            set_option(socket, libc::SOL_SOCKET, libc::SO_PRIORITY, &0)?;
            *socket_tos = tos;
        }
        send()
    }
}
