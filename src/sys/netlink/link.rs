//! Queries one device, which may have been moved to another network namespace, or one route.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::NLM_F_ACK;
use netlink_sys::Socket;

use super::link_info::nested;
use super::{LINKS, ROUTES, attribute, number, open_socket, request};

const IFLA_TARGET_NETNSID: u16 = 46;
const NETNSA_NSID: u16 = 1;
const NETNSA_FD: u16 = 3;
/// The length of an `rtgenmsg`, with its padding.
const NSID_HEADER: usize = 4;
/// Where `tx_dropped` is in `rtnl_link_stats64`.
const TX_DROPPED: usize = 56;

/// A device's address, MTU and drop counter.
#[derive(Clone, Copy, Debug)]
pub struct LinkReport {
    /// Its Ethernet address.
    pub mac: [u8; 6],
    /// The largest IP packet.
    pub mtu: u32,
    /// How many outgoing frames it has dropped.
    pub tx_dropped: u64,
}

/// A netlink socket for queries about single devices and routes.
pub struct LinkQuery(Socket);

impl LinkQuery {
    /// Opens the socket in the caller's network namespace.
    pub fn open() -> io::Result<Self> {
        open_socket().map(Self)
    }

    /// Looks up an Ethernet device by name. In another `namespace`, this needs CAP_NET_ADMIN.
    pub fn link(&self, name: &[u8], namespace: Option<BorrowedFd<'_>>) -> Option<LinkReport> {
        let name = [name, b"\0"].concat();
        let id = match namespace {
            Some(namespace) => Some(self.namespace_id(namespace)?),
            None => None,
        };
        let mut attributes = vec![(libc::IFLA_IFNAME, &name[..])];
        attributes.extend(id.as_deref().map(|id| (IFLA_TARGET_NETNSID, id)));
        let reply = self.request(libc::RTM_GETLINK, LINKS.2, &attributes)?;
        let statistics = nested(&reply, libc::IFLA_STATS64)?;
        Some(LinkReport {
            mac: nested(&reply, libc::IFLA_ADDRESS)?.try_into().ok()?,
            mtu: number(&nested(&reply, libc::IFLA_MTU)?)?,
            tx_dropped: u64::from_ne_bytes(*statistics.get(TX_DROPPED..)?.first_chunk()?),
        })
    }

    /// The index of the device by which the kernel would send unicast to `address`. This machine's
    /// own addresses have none.
    pub fn device_towards(&self, address: IpAddr) -> Option<u32> {
        let (family, octets) = match address {
            IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
            IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
        };
        let mut payload = vec![0; ROUTES.2];
        (payload[0], payload[1]) = (family as u8, 8 * octets.len() as u8);
        payload.extend(attribute(libc::RTA_DST, &octets));
        let replies = request(&self.0, libc::RTM_GETROUTE, NLM_F_ACK, &payload).ok()??;
        let (header, attributes) = replies.first()?.split_at_checked(ROUTES.2)?;
        number(&nested(attributes, libc::RTA_OIF)?).filter(|_| header[7] == libc::RTN_UNICAST)
    }

    fn namespace_id(&self, namespace: BorrowedFd<'_>) -> Option<Vec<u8>> {
        let (fd, any) = (namespace.as_raw_fd().to_ne_bytes(), (-1_i32).to_ne_bytes());
        // This gives the namespace an id, and fails if it has one already.
        self.request(libc::RTM_NEWNSID, NSID_HEADER, &[(NETNSA_FD, &fd), (NETNSA_NSID, &any)]);
        nested(&self.request(libc::RTM_GETNSID, NSID_HEADER, &[(NETNSA_FD, &fd)])?, NETNSA_NSID)
    }

    /// Sends a request and returns the reply's attributes. Both have a `header` of this length.
    fn request(&self, kind: u16, header: usize, attributes: &[(u16, &[u8])]) -> Option<Vec<u8>> {
        let mut payload = vec![0; header];
        payload.extend(attributes.iter().flat_map(|(kind, value)| attribute(*kind, value)));
        Some(request(&self.0, kind, NLM_F_ACK, &payload).ok()??.first()?.get(header..)?.to_vec())
    }
}
