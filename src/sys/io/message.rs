//! Sends and receives batches of messages, with `sendmmsg` and `recvmmsg`.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd};

use libc::c_int;
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrIn6, recvmsg};
use smallvec::SmallVec;

use super::packet::{ADDRESS_LENGTH, Device, link_address};
use crate::wire::ipip::{self, Outer};
use crate::wire::ipv6;

/// The most messages that one call sends or receives.
pub const BATCH: usize = 64;

/// Room for any IP packet, and for headers before it.
const MAX_FRAME: usize = (1 << 16) + 64;

/// A message to send, in two parts, so that the body need not be copied.
pub struct Message<'a> {
    /// Headers that were built for this message. May be empty.
    pub head: SmallVec<[u8; 32]>,
    /// The rest of the message.
    pub body: &'a [u8],
    /// The destination, on an IP socket that is not connected.
    pub to: Option<IpAddr>,
    /// The TOS on an IP socket. With `None`, the socket's own applies.
    pub tos: Option<Marking>,
}

/// The TOS byte of an outgoing packet.
#[derive(Clone, Copy)]
pub enum Marking {
    /// IPv4's type of service.
    Tos(u8),
    /// IPv6's traffic class.
    Class(u8),
}

/// A socket address in the kernel's layout.
enum SocketName {
    V4(libc::sockaddr_in),
    V6(libc::sockaddr_in6),
}

impl From<IpAddr> for SocketName {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::V4(socket_address(address)),
            IpAddr::V6(address) => {
                Self::V6(*SockaddrIn6::from(SocketAddrV6::new(address, 0, 0, 0)).as_ref())
            }
        }
    }
}

/// An `IP_TOS` control message.
#[repr(C)]
struct TosCmsg {
    header: libc::cmsghdr,
    value: c_int,
}

/// An `IP_PKTINFO` control message.
#[repr(C)]
struct PacketInfo {
    header: libc::cmsghdr,
    info: libc::in_pktinfo,
}

/// An `IPV6_PKTINFO` control message.
#[repr(C)]
struct PacketInfo6 {
    header: libc::cmsghdr,
    info: libc::in6_pktinfo,
}

pub(super) fn socket_address(address: Ipv4Addr) -> libc::sockaddr_in {
    let sin_addr = libc::in_addr { s_addr: address.to_bits().to_be() };
    libc::sockaddr_in { sin_family: libc::AF_INET as _, sin_port: 0, sin_addr, sin_zero: [0; 8] }
}

pub(super) fn iovec(bytes: &[u8]) -> libc::iovec {
    libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() }
}

pub(super) fn blank_header() -> libc::mmsghdr {
    // SAFETY: the structure holds only integers and raw pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

fn tos_cmsg(marking: Marking) -> TosCmsg {
    // SAFETY: the structure holds only integers.
    let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
    header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<c_int>()) as _;
    let tos;
    (header.cmsg_level, header.cmsg_type, tos) = match marking {
        Marking::Tos(tos) => (libc::IPPROTO_IP, libc::IP_TOS, tos),
        Marking::Class(class) => (libc::IPPROTO_IPV6, libc::IPV6_TCLASS, class),
    };
    TosCmsg { header, value: tos.into() }
}

/// Sends the first few of `messages` without blocking, and returns how many were sent. It fails
/// only if the first message does.
pub fn send_messages<'a>(
    socket: &impl AsFd,
    messages: impl Iterator<Item = Message<'a>>,
) -> io::Result<usize> {
    send_from(socket, None, messages)
}

/// Like [`send_messages`]. On an IPv6 socket, `source` sets the source address and device, and the
/// TOS is ignored. Each message then fails with EINVAL unless this machine has that address.
pub(super) fn send_from<'a>(
    socket: &impl AsFd,
    source: Option<(Ipv6Addr, u32)>,
    messages: impl Iterator<Item = Message<'a>>,
) -> io::Result<usize> {
    let mut source = source.map(|(address, ifindex)| {
        let ipi6_addr = libc::in6_addr { s6_addr: address.octets() };
        let info = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: ifindex as _ };
        // SAFETY: the structure holds only integers.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (size_of_val(&header) + size_of_val(&info)) as _;
        (header.cmsg_level, header.cmsg_type) = (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO);
        PacketInfo6 { header, info }
    });
    let mut parts = SmallVec::<[_; BATCH]>::new();
    for message in messages.take(BATCH) {
        let metadata = (message.to.map(SocketName::from), message.tos.map(tos_cmsg));
        parts.push((message, metadata, [iovec(&[]); 2]));
    }
    let mut headers = SmallVec::<[_; BATCH]>::new();
    for (message, (address, tos), vectors) in &mut parts {
        *vectors = [iovec(&message.head), iovec(message.body)];
        let mut header = blank_header();
        (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (vectors.as_mut_ptr(), 2);
        if let Some(address) = address {
            (header.msg_hdr.msg_namelen, header.msg_hdr.msg_name) = match address {
                SocketName::V4(address) => (size_of_val(address) as _, (&raw mut *address).cast()),
                SocketName::V6(address) => (size_of_val(address) as _, (&raw mut *address).cast()),
            };
        }
        if let Some(source) = &mut source {
            header.msg_hdr.msg_controllen = size_of_val(source) as _;
            header.msg_hdr.msg_control = (&raw mut *source).cast();
        } else if let Some(tos) = tos {
            header.msg_hdr.msg_controllen = size_of_val(tos) as _;
            header.msg_hdr.msg_control = (&raw mut *tos).cast();
        }
        headers.push(header);
    }
    // SAFETY: every pointer in `headers` leads into `parts`, `source` or a body, with its true
    // length, and none of these moves before the call returns.
    unsafe { send_headers(socket, &mut headers) }
}

/// # Safety
///
/// Every pointer in `headers` must be readable for the length that stands beside it.
pub(super) unsafe fn send_headers(
    socket: &impl AsFd,
    headers: &mut [libc::mmsghdr],
) -> io::Result<usize> {
    let (fd, count) = (socket.as_fd().as_raw_fd(), headers.len() as _);
    // SAFETY: the caller vouches for what the kernel reads, and it writes only to `headers`.
    let sent = unsafe { libc::sendmmsg(fd, headers.as_mut_ptr(), count, libc::MSG_DONTWAIT as _) };
    Ok(Errno::result(sent)? as usize)
}

/// Room for a batch of datagrams of any size. Only the pages that they touch take memory.
pub struct Datagrams {
    bytes: Box<[u8]>,
    lengths: SmallVec<[usize; BATCH]>,
    /// Each datagram's sender, on a packet socket.
    senders: [libc::sockaddr_ll; BATCH],
    /// Each datagram's arrival device, on a socket with `IP_PKTINFO`.
    devices: [Option<u32>; BATCH],
}

impl Default for Datagrams {
    fn default() -> Self {
        let (bytes, senders) =
            (vec![0; BATCH * MAX_FRAME].into(), [link_address(Device::NONE, [0; 6]); BATCH]);
        Self { bytes, lengths: SmallVec::new(), senders, devices: [None; BATCH] }
    }
}

impl Datagrams {
    /// Replaces the batch with the datagrams that wait on `socket`, and counts them. Never blocks.
    pub fn receive(&mut self, socket: &impl AsFd) -> io::Result<usize> {
        let mut slots = self.bytes.chunks_exact_mut(MAX_FRAME);
        let mut vectors: [_; BATCH] = std::array::from_fn(|_| {
            let slot = slots.next().unwrap_or_default();
            libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() }
        });
        let mut headers = vectors.each_mut().map(|iovec| {
            let mut header = blank_header();
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (iovec, 1);
            header
        });
        // SAFETY: the structures hold only integers.
        let mut infos: [PacketInfo; BATCH] = unsafe { std::mem::zeroed() };
        for ((header, sender), info) in headers.iter_mut().zip(&mut self.senders).zip(&mut infos) {
            header.msg_hdr.msg_controllen = size_of_val(info) as _;
            header.msg_hdr.msg_control = (&raw mut *info).cast();
            header.msg_hdr.msg_name = (&raw mut *sender).cast();
            header.msg_hdr.msg_namelen = ADDRESS_LENGTH;
        }
        let (fd, flags) = (socket.as_fd().as_raw_fd(), libc::MSG_DONTWAIT as _);
        // SAFETY: each header leads to its own sender and info, and through a vector to its own slot.
        let result = unsafe {
            libc::recvmmsg(fd, headers.as_mut_ptr(), BATCH as _, flags, std::ptr::null_mut())
        };
        self.lengths.clear();
        let count = match Errno::result(result) {
            Err(Errno::EAGAIN | Errno::EINTR | Errno::ENETDOWN) => 0,
            result => result? as usize,
        };
        self.lengths.extend(headers[..count].iter().map(|header| header.msg_len as usize));
        for (device, PacketInfo { header, info }) in self.devices.iter_mut().zip(&infos[..count]) {
            *device = (header.cmsg_type == libc::IP_PKTINFO).then_some(info.ipi_ifindex as _);
        }
        Ok(count)
    }

    /// Like [`receive`](Self::receive), for IPv6 in IPv6. A raw socket keeps the outer header only
    /// on packets that it has `intercepted`, so for the others one is rebuilt.
    pub(super) fn receive_ipv6(
        &mut self,
        socket: &impl AsFd,
        intercepted: bool,
    ) -> io::Result<usize> {
        const HEADROOM: usize = ipv6::HEADER + 8;
        self.lengths.clear();
        let (fd, flags) = (socket.as_fd().as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        // 2,048 bytes hold the longest hop-by-hop options header.
        let mut control = nix::cmsg_space!(libc::in6_pktinfo, [u8; 2048]);
        for (slot, device) in self.bytes.chunks_exact_mut(MAX_FRAME).zip(&mut self.devices) {
            let start = if intercepted { 0 } else { HEADROOM };
            let mut vectors = [IoSliceMut::new(&mut slot[start..])];
            let message = match recvmsg::<SockaddrIn6>(fd, &mut vectors, Some(&mut control), flags)
            {
                Err(Errno::EAGAIN | Errno::EINTR | Errno::ENETDOWN) => break,
                result => result?,
            };
            let (mut info, mut is_alerted) = (None, false);
            for control in message.cmsgs()? {
                match control {
                    ControlMessageOwned::Ipv6PacketInfo(found) => info = Some(found),
                    ControlMessageOwned::Unknown(options) => {
                        is_alerted |= options.cmsg_header.cmsg_type == libc::IPV6_HOPOPTS
                            && options.data_bytes.get(1..) == Some(&ipip::alert_header(0)[1..]);
                    }
                    _ => {}
                }
            }
            let from = message.address.map_or(Ipv6Addr::UNSPECIFIED, |from| from.ip());
            let ends = [from, info.map_or([0; 16], |info| info.ipi6_addr.s6_addr).into()];
            let mut length = message.bytes;
            if !intercepted {
                let mut header = Vec::with_capacity(HEADROOM);
                Outer { ends, tos: 0, ttl: 1, id: 0, is_alerted }.wrap(&[], &mut header);
                if header.len() < HEADROOM {
                    slot.copy_within(HEADROOM..HEADROOM + length, header.len());
                }
                slot[..header.len()].copy_from_slice(&header);
                length += header.len();
                ipv6::set_length(&mut slot[..length]);
            } else if !is_alerted {
                // Without Router Alert, this is only the payload of a protocol 255 packet.
                length = 0;
            }
            *device = info.map(|info| info.ipi6_ifindex as _);
            self.lengths.push(length);
        }
        Ok(self.lengths.len())
    }

    /// The index of each datagram's arrival device, if the socket asks for packet info.
    pub fn devices(&self) -> impl Iterator<Item = Option<u32>> {
        self.devices[..self.lengths.len()].iter().copied()
    }

    /// On a packet socket, the index of the device that each datagram came by.
    pub fn links(&self) -> impl Iterator<Item = u32> {
        self.senders[..self.lengths.len()].iter().map(|from| from.sll_ifindex.cast_unsigned())
    }

    /// On a packet socket, the MAC that each datagram came from.
    pub fn macs(&self) -> impl Iterator<Item = Option<[u8; 6]>> {
        let senders = self.senders[..self.lengths.len()].iter();
        senders.map(|from| from.sll_addr.first_chunk().copied().filter(|_| from.sll_halen == 6))
    }

    /// The datagrams of the last [`receive`](Self::receive).
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.bytes.chunks_exact(MAX_FRAME).zip(&self.lengths).map(|(slot, length)| &slot[..*length])
    }
}
