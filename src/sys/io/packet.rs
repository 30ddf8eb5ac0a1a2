//! The two AF_PACKET sockets of an interface. Each has its own buffers in the kernel, so a flood
//! of data costs no control packet.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::errno::Errno;
use nix::sys::socket::{LinkAddr, getsockname};
use smallvec::SmallVec;
use socket2::{Domain, Socket, Type};

use super::message::{BATCH, blank_header, send_headers, vector};
use super::{Ring, enlarge_buffers, filter, get_counters, set_option};

/// The length of the `virtio_net_hdr` that precedes each frame on a [`DataSocket`].
pub const VNET_HEADER: usize = 10;

/// A network device, as a packet socket needs to know it.
#[derive(Clone, Copy, Debug)]
pub struct Device {
    /// The kernel's index.
    pub ifindex: u32,
    /// The length of its link-layer header.
    pub header: usize,
}

pub(super) const ADDRESS_LENGTH: libc::socklen_t = size_of::<libc::sockaddr_ll>() as _;

pub(super) fn link_address(ifindex: u32, [a, b, c, d, e, f]: [u8; 6]) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as _,
        sll_protocol: (libc::ETH_P_IP as u16).to_be(),
        sll_ifindex: ifindex.cast_signed(),
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 6,
        sll_addr: [a, b, c, d, e, f, 0, 0],
    }
}

/// A socket that hears nothing until it is bound.
pub(super) fn open(kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, kind.nonblocking(), None)?;
    enlarge_buffers(&socket)?;
    Ok(socket)
}

/// Bound to IPv4 alone, a socket does not hear the interface's outgoing frames.
fn bind(socket: &Socket, device: Device) -> io::Result<()> {
    let address = link_address(device.ifindex, [0; 6]);
    // SAFETY: `address` is a `sockaddr_ll` of the stated length.
    let result =
        unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), ADDRESS_LENGTH) };
    Ok(Errno::result(result).map(drop)?)
}

/// How many frames found no room since the last call.
fn overruns(socket: &Socket) -> u32 {
    let [_, drops] = get_counters(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS);
    drops
}

/// Receives multicast data into a ring, and sends it. Frames carry a vnet header.
pub struct DataSocket(Socket);

impl DataSocket {
    /// Opens the socket, with a ring of about `ring_bytes`. The kernel takes some milliseconds.
    pub fn open(device: Device, ring_bytes: usize) -> io::Result<(Self, Ring)> {
        let socket = open(Type::RAW)?;
        filter::data(&socket, device.ifindex, device.header as u32)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        let ring = Ring::map(&socket, ring_bytes)?;
        bind(&socket, device)?;
        Ok((Self(socket), ring))
    }

    /// How many frames found the ring full since the last call.
    pub fn overruns(&self) -> u32 {
        overruns(&self.0)
    }
}

impl AsFd for DataSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Receives IGMP and CBT, and sends them. The kernel handles the link-layer header.
pub struct ControlSocket {
    socket: Socket,
    ifindex: u32,
}

impl ControlSocket {
    /// Opens the socket, and makes the device take all multicast for as long as it is open.
    pub fn open(device: Device) -> io::Result<Self> {
        let socket = open(Type::DGRAM)?;
        filter::control(&socket, device.ifindex)?;
        bind(&socket, device)?;
        let request = libc::packet_mreq {
            mr_ifindex: device.ifindex.cast_signed(),
            mr_type: libc::PACKET_MR_ALLMULTI as _,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)?;
        Ok(Self { socket, ifindex: device.ifindex })
    }

    /// False once the device has been deleted, even if another has taken its index.
    pub fn is_bound(&self) -> bool {
        getsockname::<LinkAddr>(self.socket.as_raw_fd())
            .is_ok_and(|address| address.ifindex() == self.ifindex as usize)
    }

    /// Sends the first few IP packets, each to its MAC, and returns how many. An error is the first
    /// packet's. A device without addresses ignores the MAC.
    pub fn send<'a>(
        &self,
        packets: impl Iterator<Item = ([u8; 6], &'a [u8])>,
    ) -> io::Result<usize> {
        let part = |(mac, packet)| (link_address(self.ifindex, mac), vector(packet));
        let mut parts: SmallVec<[_; BATCH]> = packets.take(BATCH).map(part).collect();
        let mut headers = SmallVec::<[_; BATCH]>::new();
        for (address, vector) in &mut parts {
            let mut header = blank_header();
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (vector, 1);
            header.msg_hdr.msg_name = (&raw mut *address).cast();
            header.msg_hdr.msg_namelen = ADDRESS_LENGTH;
            headers.push(header);
        }
        // SAFETY: every pointer leads into `parts` or a packet, which outlive the call.
        unsafe { send_headers(&self.socket, &mut headers) }
    }

    /// How many packets found the socket's buffer full since the last call.
    pub fn overruns(&self) -> u32 {
        overruns(&self.socket)
    }
}

impl AsFd for ControlSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
