//! The control plane's counters: messages by type, and refusals by reason.

use crate::types::{Family, named_counters};
use crate::wire::{Malformed, cbt, dvmrp, igmp, pim};

named_counters! {
    /// The types of control message.
    MessageKind {
        /// HELLO.
        Hello = "hello",
        /// JOIN_REQUEST.
        Join = "join_request",
        /// JOIN_ACK.
        Ack = "join_ack",
        /// QUIT_NOTIFICATION.
        Quit = "quit_notification",
        /// ECHO_REQUEST.
        EchoRequest = "echo_request",
        /// ECHO_REPLY.
        EchoReply = "echo_reply",
        /// FLUSH_TREE.
        Flush = "flush_tree",
        /// A bootstrap message.
        Bootstrap = "bootstrap",
        /// A candidate core advertisement.
        Advertisement = "core_advertisement",
        /// An Interest subscription or answer.
        Interest = "interest",
        /// Another router's message that is passed on.
        Forwarded = "relay",
        /// An inquiry about IP-in-IP, or its answer.
        Inquiry = "inquiry",
        /// A pulse.
        Pulse = "pulse",
        /// A link-state record, or a part of one.
        Update = "link_state_update",
        /// A summary of the link-state database.
        Summary = "link_state_summary",
        /// A list of the trees between two neighbours.
        TreeList = "tree_list",
        /// A question of `cbtd trace`, or a part of its answer.
        Trace = "trace",
        /// An IGMP query.
        Query = "igmp_query",
        /// An IGMP report or leave.
        Report = "igmp_report",
        /// Multicast router discovery.
        Discovery = "router_discovery",
        /// MSNIP.
        Msnip = "msnip",
        /// A PIM Hello.
        PimHello = "pim_hello",
        /// PIM joins and prunes.
        PimJoinPrune = "pim_join_prune",
        /// A PIM Assert.
        PimAssert = "pim_assert",
        /// A PIM Register without data.
        PimRegister = "pim_null_register",
        /// A PIM Register-Stop.
        PimRegisterStop = "pim_register_stop",
        /// A PIM bootstrap message or candidate RP advertisement.
        PimBootstrap = "pim_bootstrap",
        /// A DVMRP probe.
        DvmrpProbe = "dvmrp_probe",
        /// A DVMRP route report.
        DvmrpReport = "dvmrp_report",
        /// A DVMRP prune.
        DvmrpPrune = "dvmrp_prune",
        /// A DVMRP graft.
        DvmrpGraft = "dvmrp_graft",
        /// The acknowledgement of a DVMRP graft.
        DvmrpGraftAck = "dvmrp_graft_ack",
        /// A question from mrinfo, or its answer.
        Mrinfo = "mrinfo",
        /// A multicast traceroute.
        Mtrace = "mtrace",
    }
}

impl<A: Family> From<&cbt::Message<A>> for MessageKind {
    fn from(message: &cbt::Message<A>) -> Self {
        use cbt::Message::*;
        match message {
            Hello { .. } => Self::Hello,
            Join(_) => Self::Join,
            Ack { .. } => Self::Ack,
            Quit { .. } => Self::Quit,
            EchoRequest { .. } => Self::EchoRequest,
            EchoReply { .. } => Self::EchoReply,
            Flush(_) | FlushAll => Self::Flush,
            Bootstrap(_) => Self::Bootstrap,
            Advertisement(_) => Self::Advertisement,
            Subscribe(_) | Interest(_) => Self::Interest,
            Pulse(_) => Self::Pulse,
            Update(_) => Self::Update,
            Summary(_) => Self::Summary,
            TreeList(_) => Self::TreeList,
            TraceQuery(_) | TraceAnswer(_) => Self::Trace,
            Forwarded(_) => Self::Forwarded,
            Inquiry { .. } | Receipt(_) => Self::Inquiry,
        }
    }
}

impl<A: Family> From<&igmp::Message<A>> for MessageKind {
    fn from(message: &igmp::Message<A>) -> Self {
        use igmp::Message::*;
        match message {
            Query(_) => Self::Query,
            V1Report(_) | V2Report(_) | Leave(_) | V3Report(_) => Self::Report,
            RouterAdvertisement { .. } | RouterSolicitation | RouterTermination => Self::Discovery,
            Msnip(_) => Self::Msnip,
        }
    }
}

impl<A: Family> From<&pim::Message<A>> for MessageKind {
    fn from(message: &pim::Message<A>) -> Self {
        use pim::Message::*;
        match message {
            Hello(_) => Self::PimHello,
            Register { .. } => Self::PimRegister,
            RegisterStop(_) => Self::PimRegisterStop,
            JoinPrune(_) => Self::PimJoinPrune,
            Bootstrap { .. } | Advertisement(_) => Self::PimBootstrap,
            Assert(..) => Self::PimAssert,
        }
    }
}

impl<A: Family> From<&dvmrp::Message<A>> for MessageKind {
    fn from(message: &dvmrp::Message<A>) -> Self {
        use dvmrp::Message::*;
        match message {
            Probe { .. } => Self::DvmrpProbe,
            Report(_) => Self::DvmrpReport,
            AskNeighbors | Neighbors(_) => Self::Mrinfo,
            Prune(..) => Self::DvmrpPrune,
            Graft(_) => Self::DvmrpGraft,
            GraftAck(_) => Self::DvmrpGraftAck,
        }
    }
}

named_counters! {
    /// Why a valid message, or a part of one, was not acted on.
    Refusal {
        /// CBT arrived on an interface that is hosts_only or leads outside.
        HostsOnly = "hosts_only",
        /// The sender is not on the link, not in `neighbors`, or not the tunnel's remote end.
        NotANeighbor = "not_a_neighbor",
        /// The BSR or core is not in `allow_bsrs` or `allow_cores`.
        NotAllowed = "not_allowed",
        /// No unicast route leads to the BSR that sent it.
        NoRouteToBsr = "no_route_to_bsr",
        /// The group is inside a boundary of the interface.
        Boundary = "boundary",
        /// A relayed group's tree would cross a link that neither names its `neighbors` nor lists the group.
        RelayUntrusted = "relay_untrusted",
        /// A join names another core than the one that this router's tree has.
        CoreMismatch = "core_mismatch",
        /// A report or join names no source for a group in `ssm_ranges`, or a join names one outside.
        SsmMismatch = "ssm_mismatch",
        /// The interface sends more than `limits.control_rate`.
        RateLimit = "control_rate_limit",
        /// Too many questions of `cbtd trace` come, or one names a next hop that is no neighbour.
        Trace = "trace_refused",
        /// The router has `limits.groups` trees.
        GroupLimit = "group_limit",
        /// The router has `limits.memberships` memberships.
        MembershipLimit = "membership_limit",
        /// The router has `limits.sources` sources, or one filter has 1,024.
        SourceLimit = "source_limit",
        /// The router has `limits.pending_joins` joins that wait.
        PendingJoinLimit = "pending_join_limit",
        /// The interface has `limits.neighbors` neighbours.
        NeighborLimit = "neighbor_limit",
        /// The interface has `limits.msnip_hosts` MSNIP hosts.
        MsnipHostLimit = "msnip_host_limit",
        /// The core has `limits.interest_subscribers` subscribers.
        SubscriberLimit = "interest_subscriber_limit",
        /// The bootstrap set has `limits.bootstrap_set` entries.
        BootstrapSetLimit = "bootstrap_set_limit",
        /// The link-state database has 4,096 routers, or this router has more to say than its record holds.
        DatabaseLimit = "database_limit",
        /// Too many messages wait to leave the interface.
        BacklogLimit = "backlog_limit",
        /// PIM or DVMRP arrived on an interface that does not speak it.
        OtherProtocol = "other_protocol",
        /// The outside asks for traffic that does not start in the domain.
        Transit = "transit",
        /// The upstream has `limits.border_flows` flows, joins or prunes.
        BorderFlowLimit = "border_flow_limit",
        /// The upstream has `limits.border_routes` routes.
        BorderRouteLimit = "border_route_limit",
        /// More than 20 questions a second come from mtrace and mrinfo.
        QuestionLimit = "question_limit",
    }
}

/// One counter of an interface, or of the router as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Counter {
    /// Valid messages that arrived.
    Received(MessageKind),
    /// Messages that left.
    Sent(MessageKind),
    /// Packets that are no valid message.
    Malformed(Malformed),
    /// Messages that were not acted on.
    Refused(Refusal),
}

impl Counter {
    /// The counter's name and its reason, as users see them.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Received(kind) => ("messages_received", kind.name()),
            Self::Sent(kind) => ("messages_sent", kind.name()),
            Self::Malformed(fault) => ("messages_malformed", fault.name()),
            Self::Refused(refusal) => ("messages_refused", refusal.name()),
        }
    }
}
