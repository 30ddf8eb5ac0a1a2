//! The one table of all findings of `cbtd explain` and verdicts of `cbtd trace`.
//!
//! `docs/troubleshooting.md` gives the meaning and the cure of each.

use std::cmp::Ordering;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::forward::DropReason;

/// Whose packets a router's fault stops. `trace` uses that to tell if the fault concerns its path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// All packets that pass this router.
    Path,
    /// All packets, because the router has no usable route. A fault of a link may be the reason.
    Route,
    /// The packets that it has dropped. The finding stays for a minute after the last drop.
    Drops,
    /// Packets that it lost before it could read their group, so that its counts lack them.
    Intake,
    /// Packets that need an interface which does not work. The traced path uses others.
    Port,
    /// Packets that need a certain link or neighbour, which the traced path may not.
    Link,
    /// The packets of the sender in question, unless they take another path.
    Sender,
    /// The packets of a router that is missing from the mesh.
    Peer,
    /// The packets for this router's own members.
    Members,
    /// The packets for members outside a border.
    Outsiders,
    /// None by itself: it follows from another router's fault.
    Symptom,
}

/// How likely a fault is the cause of a loss, likeliest first. A path's counts may change the rank.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Cause,
    /// It was found where the path ends.
    Ending,
    /// It affects other members than those of the router that was asked.
    Others,
    Symptom,
    /// Packets were dropped, but not in the last seconds.
    Past,
    /// It may be unrelated: most machines have some interface that is down.
    Unrelated,
    /// Something is missing, and nothing says why.
    Absence,
}

/// Declares [`Code`] from blocks of codes that share a scope and a rank.
macro_rules! codes {
    ($($scope:ident, $rank:ident { $($variant:ident = $name:literal,)* })*) => {
        /// The kind of a finding or verdict. Deserializing an unknown name is an error.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Code {
            $($(#[serde(rename = $name)] $variant,)*)*
        }

        impl Code {
            pub const ALL: &[Self] = &[$($(Self::$variant,)*)*];

            /// The name that users see.
            pub const fn name(self) -> &'static str {
                match self { $($(Self::$variant => $name,)*)* }
            }

            pub(super) const fn scope(self) -> Scope {
                match self { $($(Self::$variant)|* => Scope::$scope,)* }
            }

            pub(super) const fn rank(self) -> Rank {
                match self { $($(Self::$variant)|* => Rank::$rank,)* }
            }
        }
    };
}

codes! {
    Path, Cause {
        // The verdicts of `trace` itself.
        Delivered = "delivered", NoPackets = "no_packets", SenderUnfound = "sender_unfound",
        HopSilent = "hop_silent", LostBetween = "lost_between", LostInside = "lost_inside",
        TwoCores = "two_cores", RouteLoop = "route_loop",
        // Cores, routes, links and hosts.
        NoCore = "no_core", NoGateway = "no_gateway", AddressPassedOver = "address_passed_over",
        IpipUnconfirmed = "ipip_unconfirmed", CoreAlone = "core_alone",
        CoreMismatch = "core_mismatch", FarEndSilent = "far_end_silent", HandedOver = "handed_over",
        NeighborGone = "neighbor_gone", Damped = "damped", OnBackup = "on_backup",
        TimersDiffer = "timers_differ", AddressTaken = "address_taken", Twin = "twin",
        NotDesignated = "not_designated", Boundary = "boundary", NotRelayed = "not_relayed",
        RelayUntrusted = "relay_untrusted", ReservedGroup = "reserved_group",
        UpstreamSilent = "upstream_silent", LinkLocal = "link_local", Ipv6Off = "ipv6_off",
        NeighborWithoutIpv6 = "neighbor_without_ipv6", OtherFamily = "other_family",
        HostsOnly = "hosts_only",
        // Borders and the mesh.
        OtherProtocol = "other_protocol", NoOutsideNeighbor = "no_outside_neighbor", NoRp = "no_rp",
        BidirectionalRange = "bidirectional_range", OutsideRoute = "outside_route",
        InheritedJoin = "inherited_join", Registering = "registering",
        UnwantedOutside = "unwanted_outside", AssertLost = "assert_lost",
        GraftUnanswered = "graft_unanswered", MeshAlone = "mesh_alone", NarrowPath = "narrow_path",
        OutsideMesh = "outside_mesh", SourceAmbiguous = "source_ambiguous",
        ServedByAnother = "served_by_another", NoPath = "no_path", NoDirectLink = "no_direct_link",
        Duplicate = "duplicate", LossyLink = "lossy_link", BehindNat = "behind_nat",
        SharedBridge = "shared_bridge",
        // Limits, and the remaining drop reasons.
        GroupLimit = "group_limit", MembershipLimit = "membership_limit",
        SourceLimit = "source_limit", PendingJoinLimit = "pending_join_limit",
        BorderFlowLimit = "border_flow_limit", BorderRouteLimit = "border_route_limit",
        Malformed = "malformed", BadSource = "bad_source", SourceFiltered = "source_filtered",
        NotMulticast = "not_multicast", Forged = "forged", Replayed = "replayed",
        Returned = "returned", NoReversePath = "no_reverse_path",
    }
    Path, Others { LostBefore = "lost_before", }
    Path, Symptom { StreamLoss = "stream_loss", }
    Route, Cause { NoRoute = "no_route", TunnelSilent = "tunnel_silent", }
    Drops, Cause {
        TtlExpired = "ttl_expired", TtlThreshold = "ttl_threshold", TooBig = "too_big",
        NotCore = "not_core", NotAllowed = "not_allowed", OffTree = "off_tree",
        RelayLimit = "relay_limit", HeaderChain = "header_chain",
        LinkLocalSource = "link_local_source", FromFilter = "from_filter",
        ServiceFilter = "service_filter", Unparsable = "unparsable", UnlistedPort = "unlisted_port",
        LinkLocalAddress = "link_local_address", Unsolicited = "unsolicited",
        SearchLimit = "search_limit",
    }
    Intake, Cause {
        Overrun = "overrun", Incomplete = "incomplete", Stale = "stale",
        Unrepaired = "unrepaired", Congested = "congested",
    }
    Port, Unrelated {
        InterfaceAbsent = "interface_absent", InterfaceDown = "interface_down",
        InterfaceFailed = "interface_failed", TunnelDown = "tunnel_down",
        ClusterUnreachable = "cluster_unreachable", PodNotFound = "pod_not_found",
    }
    Link, Unrelated {
        NotANeighbor = "not_a_neighbor", UnknownPeer = "unknown_peer", Looped = "looped",
        UnsupportedOffload = "unsupported_offload",
    }
    Sender, Cause {
        InterfaceUnused = "interface_unused", LocalSender = "local_sender",
        NamespaceUnlabelled = "namespace_unlabelled",
    }
    Peer, Unrelated {
        PeerUnresolved = "peer_unresolved", PeerRefused = "peer_refused",
        PeerUnreachable = "peer_unreachable", PeerSilent = "peer_silent", PeerLost = "peer_lost",
        PeerLimit = "peer_limit", WrongKey = "wrong_key", OtherVersion = "other_version",
    }
    Members, Others {
        OlderIgmp = "older_igmp", SsmMismatch = "ssm_mismatch", LocalMember = "local_member",
        OwnFirewall = "own_firewall", InsideSource = "inside_source", SendFailed = "send_failed",
    }
    Outsiders, Others {
        NotAdvertised = "not_advertised", BarredOutward = "barred_outward",
        KeptInside = "kept_inside", NoDependent = "no_dependent",
    }
    Symptom, Symptom {
        JoinUnanswered = "join_unanswered", CoreUnreached = "core_unreached",
        CoreSilent = "core_silent", IpipLost = "ipip_lost", OneWay = "one_way",
        TimerMismatch = "timer_mismatch", RelayAlone = "relay_alone",
        OneWayLink = "one_way_link",
    }
    Symptom, Absence { NoMembers = "no_members", }
}

/// Gives each drop reason the code of the same name.
macro_rules! drop_reasons {
    ($($variant:ident)*) => {
        impl From<DropReason> for Code {
            fn from(reason: DropReason) -> Self {
                match reason { $(DropReason::$variant => Self::$variant,)* }
            }
        }
    };
}

drop_reasons! {
    Malformed BadSource LinkLocal TtlExpired TtlThreshold Boundary InterfaceDown OffTree
    NotDesignated NoCore NoMembers SourceFiltered NotCore Looped TooBig Overrun SendFailed
    UnsupportedOffload NotMulticast NotAllowed Incomplete UnknownPeer LinkLocalSource HeaderChain
    WrongKey Forged Replayed PeerLimit RelayLimit Returned NoReversePath Stale Duplicate
    Unrepaired Congested FromFilter ServiceFilter Unparsable UnlistedPort LinkLocalAddress
    Unsolicited SearchLimit
}

/// Codes sort by name, which is the order in which lists of them are printed.
impl Ord for Code {
    fn cmp(&self, other: &Self) -> Ordering {
        self.name().cmp(other.name())
    }
}

impl PartialOrd for Code {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
