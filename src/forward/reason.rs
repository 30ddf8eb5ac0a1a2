//! Why a packet was not forwarded.

use std::net::{IpAddr, Ipv4Addr};

use crate::types::{Address, Family, Group, IfId, named_counters};

named_counters! {
    /// Every dropped packet is counted under exactly one of these.
    DropReason {
        /// The IP header is cut short, inconsistent or has a bad checksum.
        Malformed = "malformed",
        /// The source address is not one that a host can have.
        BadSource = "bad_source",
        /// The group is in 224.0.0.0/24 or ff02::/16, and never leaves its link.
        LinkLocal = "link_local",
        /// The packet arrived with TTL 1 or 0; the sender must raise IP_MULTICAST_TTL or IPV6_MULTICAST_HOPS.
        TtlExpired = "ttl_expired",
        /// The TTL is not above the ttl_threshold of any interface that wants the packet.
        TtlThreshold = "ttl_threshold",
        /// The group is inside a boundary of the arrival interface.
        Boundary = "boundary",
        /// The interface has no carrier or no address.
        InterfaceDown = "interface_down",
        /// The packet came from another router, on a link that is not on this router's tree.
        OffTree = "off_tree",
        /// The sender is on this link, but another router carries the link's traffic.
        NotDesignated = "not_designated",
        /// No core is known for the group, or no interface of the router leads to it.
        NoCore = "no_core",
        /// No other interface leads to a member.
        NoMembers = "no_members",
        /// Every member has filtered this source out.
        SourceFiltered = "source_filtered",
        /// The packet arrived in IP-in-IP, but this router is not the group's core.
        NotCore = "not_core",
        /// The packet has been here before, by a shorter way.
        Looped = "looped",
        /// The packet is larger than the outgoing MTU, and its sender forbade fragmentation.
        TooBig = "too_big",
        /// Packets arrived faster than the router could take them.
        Overrun = "overrun",
        /// The kernel refused the copy: the link is down or congested, or the core has no route.
        SendFailed = "send_failed",
        /// The frame awaits a kind of segmentation that cbtd cannot do, or not on this kernel.
        UnsupportedOffload = "unsupported_offload",
        /// The packet in IP-in-IP is not multicast data.
        NotMulticast = "not_multicast",
        /// The packet arrived wrapped, from an address or by an interface that may not bring it.
        NotAllowed = "not_allowed",
        /// Fragments of the packet were lost or did not fit together.
        Incomplete = "incomplete",
        /// The datagram came to a UDP tunnel's port or the mesh's, and is from no far end or peer.
        UnknownPeer = "unknown_peer",
        /// The source is a link-local IPv6 address, which may not leave its link.
        LinkLocalSource = "link_local_source",
        /// The packet has more than 8 IPv6 extension headers.
        HeaderChain = "header_chain",
        /// A router called the mesh's port with another key, or with none.
        WrongKey = "wrong_key",
        /// A datagram of the mesh was changed on its way.
        Forged = "forged",
        /// A datagram of the mesh has come before.
        Replayed = "replayed",
        /// The mesh has as many routers as limits.peers allows.
        PeerLimit = "peer_limit",
        /// More packets of a relayed group came from one link than limits.relay_rate allows.
        RelayLimit = "relay_limit",
        /// The packet came from the outside, and its sender is inside the domain.
        Returned = "returned",
        /// The packet came from the outside, and no DVMRP route leads to its sender.
        NoReversePath = "no_reverse_path",
        /// The packet waited while the router was stopped or stalled, and is too old to be sent.
        Stale = "stale",
        /// The packet came by two paths while its flow was moving in the mesh, and the other copy was forwarded.
        Duplicate = "duplicate",
        /// A datagram of the mesh was lost on its way here, and no repair came in time.
        Unrepaired = "unrepaired",
        /// The line to a peer of the mesh is full, and the packet's flow has used up its share.
        Congested = "congested",
        /// The `from` of an interface that wants the packet names neither its arrival interface nor its source.
        FromFilter = "from_filter",
        /// The packet asks for or announces only services that an interface's `services` does not list.
        ServiceFilter = "service_filter",
        /// The packet is no mDNS, SSDP or WSD that cbtd can read, so it passes no `services`.
        Unparsable = "unparsable",
        /// The group or broadcast is relayed only on other UDP ports.
        UnlistedPort = "unlisted_port",
        /// The announcement offers only link-local addresses, which mean nothing on another link.
        LinkLocalAddress = "link_local_address",
        /// The unicast datagram answers no search that was relayed there lately.
        Unsolicited = "unsolicited",
        /// Too many searches wait for their answers.
        SearchLimit = "search_limit",
    }
}

/// A sample of a dropped packet, which the data plane hands to the control thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DropSample<A: Address = Ipv4Addr> {
    pub reason: DropReason,
    /// The arrival interface, or `None` for IP-in-IP.
    pub interface: Option<IfId>,
    /// The source, or 0.0.0.0 if the packet could not be read.
    pub source: A,
    /// The destination, or 224.0.0.0 if the packet could not be read.
    pub group: Group<A>,
    /// The frame's source MAC, where that is known.
    pub mac: Option<[u8; 6]>,
}

impl DropSample<IpAddr> {
    /// The sample, if it is of this family.
    pub fn only<A: Family>(self) -> Option<DropSample<A>> {
        let Self { reason, interface, source, group, mac } = self;
        Some(DropSample { reason, interface, source: A::of(source)?, group: group.only()?, mac })
    }
}
