//! The two AF_PACKET sockets of an interface, for data and for control. Each has its own buffers in
//! the kernel, so a flood of data drops no control packet.

use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::LazyLock;
use std::{fs, io};

use nix::errno::Errno;
use smallvec::SmallVec;
use socket2::{Domain, Socket, Type};

use super::message::{BATCH, blank_header, iovec, send_headers};
use super::{Ring, class, enlarge_buffers, filter, get_counters, set_option};
use crate::wire::cbt::ALL_CBT_ROUTERS;

/// The length of the `virtio_net_hdr` that precedes each frame on a [`DataSocket`].
pub const VNET_HEADER: usize = 10;

/// A network device, as a packet socket needs to know it.
#[derive(Clone, Copy, Debug)]
pub struct Device {
    /// The kernel's index.
    pub ifindex: u32,
    /// The length of its link-layer header.
    pub header: usize,
    /// The family that the socket carries.
    pub is_v6: bool,
}

impl Device {
    pub(super) const NONE: Self = Self { ifindex: 0, header: 0, is_v6: false };

    /// The EtherType of the socket's frames.
    pub fn ethertype(self) -> u16 {
        if self.is_v6 { libc::ETH_P_IPV6 as u16 } else { libc::ETH_P_IP as u16 }
    }
}

pub(super) const ADDRESS_LENGTH: libc::socklen_t = size_of::<libc::sockaddr_ll>() as _;

pub(super) fn link_address(device: Device, [a, b, c, d, e, f]: [u8; 6]) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as _,
        sll_protocol: device.ethertype().to_be(),
        sll_ifindex: device.ifindex.cast_signed(),
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 6,
        sll_addr: [a, b, c, d, e, f, 0, 0],
    }
}

/// A `sockaddr_ll`, padded for any device's addresses. The kernel refuses a destination that is too
/// short for them, even where it does not read it. A tunnel over IPv6 needs the padding.
#[repr(C)]
struct Destination(libc::sockaddr_ll, [u8; 24]);

/// Opens a packet socket, which receives nothing until it is bound.
pub(super) fn open(kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, kind.nonblocking(), None)?;
    enlarge_buffers(&socket)?;
    Ok(socket)
}

/// Binds to one EtherType, so the socket does not receive the interface's outgoing frames.
pub(super) fn bind(socket: &Socket, device: Device) -> io::Result<()> {
    bind_to(socket, link_address(device, [0; 6]))
}

/// Binds to `ETH_P_ALL`, so the socket receives frames of every type, in both directions.
pub(super) fn bind_to_all(socket: &Socket, device: Device) -> io::Result<()> {
    let sll_protocol = (libc::ETH_P_ALL as u16).to_be();
    bind_to(socket, libc::sockaddr_ll { sll_protocol, ..link_address(device, [0; 6]) })
}

fn bind_to(socket: &Socket, address: libc::sockaddr_ll) -> io::Result<()> {
    // SAFETY: `address` is a `sockaddr_ll` of the stated length.
    let result =
        unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), ADDRESS_LENGTH) };
    Ok(Errno::result(result).map(drop)?)
}

/// The kernel unbinds a socket for good when its device leaves the namespace.
pub(super) fn is_bound_to(socket: &Socket, ifindex: u32) -> bool {
    socket.local_addr().is_ok_and(|address| {
        // SAFETY: a packet socket's address is a `sockaddr_ll`, and the storage beyond what the kernel
        // wrote is zero. Any bytes are valid there.
        let bound = unsafe { address.as_storage().view_as::<libc::sockaddr_ll>().sll_ifindex };
        bound == ifindex.cast_signed()
    })
}

/// How many frames found no room since the last call.
pub(super) fn overruns(socket: &Socket) -> u32 {
    let [_, drops] = get_counters(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS);
    drops
}

/// Whether a vnet header can describe UDP GSO, as it can from Linux 6.2 on.
pub fn knows_udp_gso() -> bool {
    static IS_SUPPORTED: LazyLock<bool> = LazyLock::new(|| {
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let mut numbers = release.split(['.', '-']).map(|number| number.parse::<u32>().ok());
        let (major, minor) = (numbers.next().flatten(), numbers.next().flatten());
        major.zip(minor).is_none_or(|version| version >= (6, 2))
    });
    *IS_SUPPORTED
}

/// Receives multicast data into a ring, and sends it. Frames carry a vnet header.
pub struct DataSocket(Socket);

impl DataSocket {
    /// Opens the socket, which receives nothing until [`listen`](Self::listen) is called. Opening
    /// takes the kernel some milliseconds.
    ///
    /// `ring_bytes` maps the size of the socket's receive buffer to that of its ring, if any.
    pub fn open(
        device: Device,
        ring_bytes: impl FnOnce(usize) -> Option<usize>,
    ) -> io::Result<(Self, Option<Ring>)> {
        let socket = open(Type::RAW)?;
        filter::nothing(&socket)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        let ring = ring_bytes(socket.recv_buffer_size()?).map(|bytes| Ring::map(&socket, bytes));
        let ring = ring.transpose()?;
        bind(&socket, device)?;
        Ok((Self(socket), ring))
    }

    /// Makes this the first socket of a fanout group, unless it is in one. Returns the group's id
    /// and kind. Before Linux 6.13, that fails while the device is down.
    pub fn lead_group(&self) -> io::Result<u32> {
        let group = || get_counters::<1>(self, libc::SOL_PACKET, libc::PACKET_FANOUT)[0];
        if group() == 0 {
            let new = (libc::PACKET_FANOUT_CBPF | libc::PACKET_FANOUT_FLAG_UNIQUEID) << 16;
            set_option(self, libc::SOL_PACKET, libc::PACKET_FANOUT, &new)?;
        }
        Ok(group())
    }

    /// Becomes the second socket of the group that another [leads](Self::lead_group).
    pub fn join_group(&self, group: u32) -> io::Result<()> {
        set_option(self, libc::SOL_PACKET, libc::PACKET_FANOUT, &group)
    }

    /// Gives all further frames to the group's second socket. None is lost or comes to both.
    pub fn hand_over(&self) -> io::Result<()> {
        filter::steer_to_second(self)
    }

    /// Starts to receive the device's data.
    pub fn listen(&self, device: Device) -> io::Result<()> {
        filter::data(&self.0, device)
    }

    /// How many frames found the ring full since the last call.
    pub fn overruns(&self) -> u32 {
        overruns(&self.0)
    }

    /// Sends one frame, which starts with its vnet header.
    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.0.send(frame).map(drop)
    }

    /// Whether a frame that the socket sent still waits in one of the kernel's queues.
    pub fn has_unsent(&self) -> bool {
        let mut bytes: libc::c_int = 1;
        // SAFETY: the kernel writes one `int` there, or leaves it if the call fails.
        unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes != 0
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
    device: Device,
    /// Holds the IPv6 membership of the all-CBT-routers group.
    _member: Option<UdpSocket>,
}

impl ControlSocket {
    /// Opens the socket, and makes the device take all multicast for as long as it is open.
    pub fn open(device: Device) -> io::Result<Self> {
        let socket = open(Type::DGRAM)?;
        class::set_control_priority(&socket)?;
        filter::control(&socket, device)?;
        bind(&socket, device)?;
        let request = libc::packet_mreq {
            mr_ifindex: device.ifindex.cast_signed(),
            mr_type: libc::PACKET_MR_ALLMULTI as _,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)?;
        // Switches snoop IPv6's link-local groups too. If the join fails, as on a kernel without
        // IPv6, they must rely on multicast router discovery.
        let join = |member: UdpSocket| {
            member.join_multicast_v6(&ALL_CBT_ROUTERS.v6, device.ifindex).map(|()| member)
        };
        let member = || join(Socket::new(Domain::IPV6, Type::DGRAM, None)?.into());
        Ok(Self { socket, device, _member: device.is_v6.then(member).and_then(Result::ok) })
    }

    /// False once the device has been deleted or moved away, even if it has come back.
    pub fn is_bound(&self) -> bool {
        is_bound_to(&self.socket, self.device.ifindex)
    }

    /// Sends the first few IP packets, each to its MAC, and returns how many were sent. It fails
    /// only if the first packet does. A device without link-layer addresses ignores the MAC.
    pub fn send<'a>(
        &self,
        packets: impl Iterator<Item = ([u8; 6], &'a [u8])>,
    ) -> io::Result<usize> {
        let part =
            |(mac, packet)| (Destination(link_address(self.device, mac), [0; _]), iovec(packet));
        let mut parts: SmallVec<[_; BATCH]> = packets.take(BATCH).map(part).collect();
        let mut headers = SmallVec::<[_; BATCH]>::new();
        for (address, iovec) in &mut parts {
            let mut header = blank_header();
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (iovec, 1);
            header.msg_hdr.msg_name = (&raw mut *address).cast();
            header.msg_hdr.msg_namelen = size_of::<Destination>() as _;
            headers.push(header);
        }
        // SAFETY: every pointer leads into `parts` or a packet, which outlive the call.
        unsafe { send_headers(&self.socket, &mut headers) }
    }

    /// Sends one packet straight to the device, bypassing its qdisc and packet captures.
    pub fn send_past_queue(&self, mac: [u8; 6], packet: &[u8]) -> io::Result<()> {
        let bypass =
            |on: libc::c_int| set_option(self, libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, &on);
        bypass(1)?;
        let sent = self.send([(mac, packet)].into_iter());
        bypass(0).and(sent.map(drop))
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
