//! Raw IP sockets, for packets that the kernel routes. While one is open, the kernel also stops
//! answering its protocol with ICMP unreachable.

use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv6Addr, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrIn, SockaddrIn6, sendmsg};
use parking_lot::Mutex;
use socket2::{Domain, Protocol, Socket, Type};

use super::class::{self, TosSender};
use super::message::socket_address;
use super::{Datagrams, enlarge_buffers, filter, set_option, total_overruns};
use crate::types::Family;
use crate::wire::{ip, ipip, ipv6};

fn open(domain: Domain, protocol: i32) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(protocol)))?;
    enlarge_buffers(&socket)?;
    Ok(socket)
}

fn open_send_only(domain: Domain, protocol: i32) -> io::Result<Socket> {
    let socket = open(domain, protocol)?;
    filter::nothing(&socket).map(|()| socket)
}

fn ipv6_is_off() -> io::Error {
    io::Error::from_raw_os_error(libc::EAFNOSUPPORT)
}

/// Sends whole IP packets along the kernel's routes. It receives nothing: the ports read CBT.
pub struct CbtSocket {
    control: Socket,
    data: Socket,
    /// IPv6's sockets for control, data and ICMPv6.
    ipv6: Option<[Socket; 3]>,
    /// Never used. While they are open, the kernel answers no Register-Stop with an ICMP error.
    _pim: Vec<Socket>,
}

impl CbtSocket {
    /// Opens the socket.
    pub fn open(has_ipv6: bool) -> io::Result<Self> {
        let sender = || {
            let socket = open_send_only(Domain::IPV4, filter::CBT.cast_signed())?;
            socket.set_header_included_v4(true).map(|()| socket)
        };
        let (control, data) = (sender()?, sender()?);
        class::set_control_priority(&control)?;
        let sender = || {
            let socket = open_send_only(Domain::IPV6, filter::CBT.cast_signed())?;
            socket.set_header_included_v6(true).map(|()| socket)
        };
        let icmp = || open_send_only(Domain::IPV6, libc::IPPROTO_ICMPV6);
        let open_ipv6 = || io::Result::Ok([sender()?, sender()?, icmp()?]);
        let ipv6 = has_ipv6.then(open_ipv6).transpose()?;
        ipv6.iter().try_for_each(|[control, ..]| class::set_control_priority(control))?;
        let domains = [Domain::IPV4].into_iter().chain(has_ipv6.then_some(Domain::IPV6));
        let pim = domains.map(|domain| open_send_only(domain, filter::PIM.cast_signed()));
        Ok(Self { control, data, ipv6, _pim: pim.collect::<Result<_, _>>()? })
    }

    /// Sends an ICMPv6 message. The kernel picks its source, and fills its checksum in.
    pub fn send_icmpv6(&self, to: Ipv6Addr, message: &[u8]) -> io::Result<()> {
        let [.., icmp] = self.ipv6.as_ref().ok_or_else(ipv6_is_off)?;
        icmp.send_to(message, &SocketAddrV6::new(to, 0, 0, 0).into()).map(drop)
    }

    fn send_ipv6(&self, to: Ipv6Addr, ifindex: u32, packet: &[u8]) -> io::Result<()> {
        let [control, data, _] = self.ipv6.as_ref().ok_or_else(ipv6_is_off)?;
        let socket = if packet.get(6) == Some(&(filter::CBT as u8)) { control } else { data };
        let info = libc::in6_pktinfo {
            ipi6_addr: libc::in6_addr { s6_addr: [0; 16] },
            ipi6_ifindex: ifindex as _,
        };
        let info = [ControlMessage::Ipv6PacketInfo(&info)];
        let to = SockaddrIn6::from(SocketAddrV6::new(to, 0, 0, ifindex));
        sendmsg(socket.as_raw_fd(), &[IoSlice::new(packet)], &info, MsgFlags::empty(), Some(&to))?;
        Ok(())
    }

    /// Sends `packet` by the route to `to`, out of the device `ifindex` if there is one.
    pub fn send(&self, to: IpAddr, ifindex: Option<u32>, packet: &[u8]) -> io::Result<()> {
        let to = match to {
            IpAddr::V4(to) => to,
            IpAddr::V6(to) => return self.send_ipv6(to, ifindex.unwrap_or(0), packet),
        };
        let any = libc::in_addr { s_addr: 0 };
        let ipi_ifindex = ifindex.unwrap_or(0) as _;
        let info = libc::in_pktinfo { ipi_ifindex, ipi_spec_dst: any, ipi_addr: any };
        let (control, to) = ([ControlMessage::Ipv4PacketInfo(&info)], socket_address(to));
        let is_data = matches!(packet.get(9), Some(&(ip::IPIP | ip::PIM)));
        let socket = if is_data { &self.data } else { &self.control };
        let (fd, to) = (socket.as_raw_fd(), SockaddrIn::from(to));
        sendmsg(fd, &[IoSlice::new(packet)], &control, MsgFlags::empty(), Some(&to))?;
        Ok(())
    }
}

/// Sends packets in IP-in-IP with Router Alert, and receives them with their outer header. The
/// kernel builds that header with DF clear, and fragments and reassembles the outer packet. The
/// socket can also intercept transit packets with that alert, which the kernel would forward.
pub struct IpipSocket {
    v4: FamilySocket,
    v6: Option<FamilySocket>,
    /// Only a socket of `IPPROTO_RAW` may intercept IPv6.
    v6_alerts: Option<Socket>,
}

struct FamilySocket {
    socket: Socket,
    sender: TosSender,
    /// The device and TTL that the socket is set to, once it has sent.
    egress: Mutex<Option<Egress>>,
}

/// The outgoing device and TTL of IP-in-IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Egress {
    /// The index of the device. With `None`, the kernel's route decides.
    pub device: Option<u32>,
    /// The outer TTL.
    pub ttl: u8,
}

impl FamilySocket {
    fn new(socket: Socket, is_v6: bool) -> Self {
        Self { socket, sender: TosSender::new(is_v6), egress: Mutex::default() }
    }
}

impl IpipSocket {
    /// Opens the sockets.
    pub fn open(has_ipv6: bool) -> io::Result<Self> {
        let socket = open(Domain::IPV4, libc::IPPROTO_IPIP)?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DONT)?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_PKTINFO, &1)?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_OPTIONS, &ip::ROUTER_ALERT)?;
        let open_ipv6 = |protocol, options: &[(libc::c_int, libc::c_int)]| {
            let socket = open(Domain::IPV6, protocol)?;
            let common = [(libc::IPV6_RECVPKTINFO, 1), (libc::IPV6_RECVHOPOPTS, 1)];
            for (name, value) in options.iter().chain(&common) {
                set_option(&socket, libc::IPPROTO_IPV6, *name, value)?;
            }
            io::Result::Ok(socket)
        };
        let v6 = || {
            // IPv6 routers do not fragment, so the outer packet is fragmented to the minimum MTU.
            let mtu = (libc::IPV6_MTU, ipv6::LEAST_MTU as libc::c_int);
            let socket = open_ipv6(libc::IPPROTO_IPV6, &[mtu])?;
            set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_HOPOPTS, &ipip::alert_header(0))?;
            io::Result::Ok(FamilySocket::new(socket, true))
        };
        // Without isolation, the kernel would hand over other namespaces' packets too.
        let v6_alerts = || open_ipv6(libc::IPPROTO_RAW, &[(libc::IPV6_ROUTER_ALERT_ISOLATE, 1)]);
        Ok(Self {
            v4: FamilySocket::new(socket, false),
            v6: has_ipv6.then(v6).transpose()?,
            v6_alerts: has_ipv6.then(v6_alerts).transpose()?,
        })
    }

    /// Makes the kernel deliver transit packets with Router Alert, instead of forwarding them.
    pub fn start_intercepting<A: Family>(&self) -> io::Result<()> {
        if !A::IS_V6 {
            return set_option(&self.v4.socket, libc::IPPROTO_IP, libc::IP_ROUTER_ALERT, &1);
        }
        let socket = self.v6_alerts.as_ref().ok_or_else(ipv6_is_off)?;
        let value = libc::c_int::from(ipip::ALERT_VALUE);
        set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_ROUTER_ALERT, &value)
    }

    fn family(&self, is_v6: bool) -> io::Result<&FamilySocket> {
        if is_v6 { self.v6.as_ref().ok_or_else(ipv6_is_off) } else { Ok(&self.v4) }
    }

    /// Reads the waiting packets of one family, each with its outer header.
    pub fn receive<A: Family>(&self, datagrams: &mut Datagrams) -> io::Result<usize> {
        let FamilySocket { socket, .. } = self.family(A::IS_V6)?;
        if A::IS_V6 { datagrams.receive_ipv6(socket, false) } else { datagrams.receive(socket) }
    }

    /// Reads intercepted IPv6 transit packets. IPv4's come with [`receive`](Self::receive).
    pub fn intercept<A: Family>(&self, datagrams: &mut Datagrams) -> io::Result<usize> {
        let socket = self.v6_alerts.as_ref().filter(|_| A::IS_V6);
        socket.map_or(Ok(0), |socket| datagrams.receive_ipv6(socket, true))
    }

    /// The descriptors to poll for one family.
    pub fn sources<A: Family>(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let own = self.family(A::IS_V6).ok().map(|family| &family.socket);
        own.into_iter().chain(self.v6_alerts.as_ref().filter(|_| A::IS_V6)).map(Socket::as_fd)
    }

    /// Sends the first few packets, each with its outer TOS, like `send_messages`.
    pub fn send<'a>(
        &self,
        to: IpAddr,
        egress: Egress,
        packets: impl Iterator<Item = (u8, &'a [u8])>,
    ) -> io::Result<usize> {
        let FamilySocket { socket, sender, egress: current } = self.family(to.is_ipv6())?;
        let mut current = current.lock();
        if current.take() != Some(egress) {
            let (level, device, ttl) = match to {
                IpAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_UNICAST_IF, libc::IP_TTL),
                IpAddr::V6(_) => {
                    (libc::IPPROTO_IPV6, libc::IPV6_UNICAST_IF, libc::IPV6_UNICAST_HOPS)
                }
            };
            set_option(socket, level, device, &egress.device.unwrap_or(0).to_be())?;
            set_option(socket, level, ttl, &libc::c_int::from(egress.ttl))?;
        }
        *current = Some(egress);
        sender.send(socket, Some(to), packets)
    }

    /// How many packets have found the sockets' buffers full, modulo 2³².
    pub fn total_overruns<A: Family>(&self) -> u32 {
        self.sources::<A>().map(|socket| total_overruns(&socket)).fold(0, u32::wrapping_add)
    }
}
