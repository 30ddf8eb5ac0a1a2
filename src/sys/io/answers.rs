//! The sockets for unicast answers to the searches that the router relays as its own.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};

use socket2::{Domain, Socket, Type};

use super::{Device, filter, packet};

/// The source ports of such searches. They lie below every system's ephemeral ports, so little
/// other traffic has them.
pub const ANSWER_PORTS: Range<u16> = 0x7000..0x7400;

/// One of [`ANSWER_PORTS`]. While it is held, no program gets it, and the kernel does not say that
/// it is closed.
pub struct ReservedPort(u16, #[expect(dead_code, reason = "it holds the port")] Socket);

impl ReservedPort {
    /// Tries a few at random.
    pub fn any(is_v6: bool) -> io::Result<Self> {
        let any: IpAddr =
            if is_v6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let socket = Socket::new(Domain::for_address((any, 0).into()), Type::DGRAM, None)?;
        filter::nothing(&socket)?;
        if is_v6 {
            socket.set_only_v6(true)?;
        }
        let mut ports = std::iter::repeat_with(|| fastrand::u16(ANSWER_PORTS)).take(32);
        let port = ports.find(|port| socket.bind(&SocketAddr::new(any, *port).into()).is_ok());
        Ok(Self(port.ok_or(io::ErrorKind::AddrInUse)?, socket))
    }

    pub fn number(&self) -> u16 {
        self.0
    }
}

/// Receives one family's unicast UDP to [`ANSWER_PORTS`] from every device, before the firewall does.
pub struct AnswerSocket(Socket);

impl AnswerSocket {
    pub fn open(is_v6: bool) -> io::Result<Self> {
        let socket = packet::open(Type::DGRAM)?;
        filter::answers(&socket, is_v6, ANSWER_PORTS)?;
        packet::bind(&socket, Device { is_v6, ..Device::NONE }).map(|()| Self(socket))
    }
}

impl AsFd for AnswerSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
