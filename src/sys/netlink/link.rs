//! Queries one device, which may have been moved to another network namespace.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_ACK, NLM_F_REQUEST, NetlinkBuffer};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::link_info::nested;
use super::{LINKS, number, read_dump};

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

/// A netlink socket for queries about single devices.
pub struct LinkQuery(Socket);

impl LinkQuery {
    /// Opens the socket in the caller's network namespace.
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        Ok(Self(socket))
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

    fn namespace_id(&self, namespace: BorrowedFd<'_>) -> Option<Vec<u8>> {
        let (fd, any) = (namespace.as_raw_fd().to_ne_bytes(), (-1_i32).to_ne_bytes());
        // This gives the namespace an id, and fails if it has one already.
        self.request(libc::RTM_NEWNSID, NSID_HEADER, &[(NETNSA_FD, &fd), (NETNSA_NSID, &any)]);
        nested(&self.request(libc::RTM_GETNSID, NSID_HEADER, &[(NETNSA_FD, &fd)])?, NETNSA_NSID)
    }

    /// Sends a request and returns the reply's attributes. Both have a `header` of this length.
    fn request(&self, kind: u16, header: usize, attributes: &[(u16, &[u8])]) -> Option<Vec<u8>> {
        let mut bytes = vec![0; size_of::<libc::nlmsghdr>() + header];
        for (kind, value) in attributes {
            bytes.extend([4 + value.len() as u16, *kind].map(u16::to_ne_bytes).as_flattened());
            bytes.extend(*value);
            bytes.resize(bytes.len().next_multiple_of(4), 0);
        }
        let length = bytes.len() as u32;
        let mut request = NetlinkBuffer::new(&mut bytes[..]);
        request.set_length(length);
        request.set_message_type(kind);
        request.set_flags(NLM_F_REQUEST | NLM_F_ACK);
        self.0.send(&bytes, 0).ok()?;
        Some(read_dump(&self.0).ok()??.first()?.get(header..)?.to_vec())
    }
}
