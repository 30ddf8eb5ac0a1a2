//! One working interface, and what follows from its state.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::election::Election;
use super::neighbors::Neighbors;
use super::pulsing::Pulsing;
use super::routes::LinkRoutes;
use crate::config::{self, Direction, InterfaceType, Profile, Protocol, Timers};
use crate::forward;
use crate::types::TokenBucket;
use crate::types::{Family, Group, IfId, Net, Time, TreeKey, covers, is_routable};

/// How many echo requests in a row a child may suppress for its siblings' (RFC 2189 §4.5.2).
pub const MAX_SUPPRESSED: u32 = 2;

/// Control messages to a mesh peer are sized so that they seldom need fragmenting.
const PEER_MTU: u32 = 1280;

/// What this machine's programs want of one group.
#[derive(Clone, Debug, PartialEq)]
pub struct LocalJoin<A: Family = Ipv4Addr> {
    /// The group.
    pub group: Group<A>,
    /// Whether they want every source.
    pub is_any: bool,
    /// The sources that they name.
    pub sources: Vec<A>,
}

/// An interface that has carrier.
#[derive(Clone, Debug, PartialEq)]
pub struct LinkSpec<A: Family = Ipv4Addr> {
    /// Its name, which `routes` and `border` refer to.
    pub name: String,
    /// Its addresses, the primary one first. It may have none.
    pub addresses: Vec<A>,
    /// Its IPv6 addresses, which a neighbour's IPv4 routes may name.
    pub ipv6: Vec<Ipv6Addr>,
    /// The addresses that are on the link. A tunnel has none.
    pub subnets: Vec<Net<A>>,
    /// The device's own subnets. They differ from `subnets` where only its programs are served.
    pub device_subnets: Vec<Net<A>>,
    /// The largest IP packet.
    pub mtu: u32,
    /// Its Ethernet address, where the kernel may change that.
    pub mac: Option<[u8; 6]>,
    /// Whether all that is sent reaches one far end, as on a VPN's device.
    pub is_point_to_point: bool,
    /// Whether it is a session with one router, which ends by itself when that router is lost.
    pub has_session: bool,
    /// Whether the kernel passes on unicast that arrives here.
    pub forwards: bool,
    /// What this machine's programs have joined there, sorted by group, if it serves them.
    pub local_joins: Vec<LocalJoin<A>>,
    /// Its entry in the configuration.
    pub settings: config::Interface<A>,
}

impl<A: Family> LinkSpec<A> {
    /// A broadcast link with one address.
    pub fn new(
        name: String,
        address: A,
        subnets: Vec<Net<A>>,
        mtu: u32,
        settings: config::Interface<A>,
    ) -> Self {
        Self {
            name,
            addresses: vec![address],
            ipv6: Vec::new(),
            device_subnets: subnets.clone(),
            subnets,
            mtu,
            mac: None,
            is_point_to_point: false,
            has_session: false,
            forwards: settings.kind == InterfaceType::Packet,
            local_joins: Vec::new(),
            settings,
        }
    }

    /// The link to a peer of the mesh, if `settings` are those of one.
    pub fn of_peer(name: &str, settings: &config::Interface<IpAddr>) -> Option<Self> {
        let link =
            Self::new(name.to_owned(), settings.ends()?[0], Vec::new(), PEER_MTU, settings.only());
        Some(Self { has_session: true, ..link })
    }

    /// The link's initial timers. A mesh session has fixed ones, so peers always agree.
    pub(super) fn timers(&self, config: &config::Config<A>) -> Timers {
        let pulse_interval = Timers::default().pulse_interval;
        match self.has_session {
            true => Timers { pulse_interval, ..Timers::of(Profile::Mesh) },
            false => config.timers,
        }
    }
}

/// What is spoken on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkKind<A: Family> {
    /// CBT and IGMP.
    Shared,
    /// IGMP alone.
    HostsOnly,
    /// CBT alone, by unicast with this router.
    Tunnel(A),
    /// A border router's upstream, which leads out of the domain.
    Outside,
    /// Nothing: the interface is on standby, as this other one of the router is on the same link.
    Twin(IfId),
}

impl<A: Family> LinkKind<A> {
    pub fn of(config: &config::Config<A>, spec: &LinkSpec<A>) -> Self {
        match spec.settings.ends() {
            _ if config.is_upstream(&spec.name) => Self::Outside,
            Some([_, remote]) => Self::Tunnel(remote),
            None if spec.settings.hosts_only || spec.settings.kind == InterfaceType::Local => {
                Self::HostsOnly
            }
            None => Self::Shared,
        }
    }
}

/// One working interface. Other parts can only read it.
pub struct Link<A: Family> {
    pub id: IfId,
    pub spec: LinkSpec<A>,
    pub kind: LinkKind<A>,
    /// The source address of what the router sends here.
    pub address: A,
    /// Addresses of ours that other routers use as their source address here.
    pub taken: Vec<A>,
    /// The slowest of our timers and the neighbours'.
    pub timers: Timers,
    /// Set while the trees release a link that is being removed.
    pub closing: bool,
    pub neighbors: Neighbors<A>,
    pub routes: LinkRoutes<A>,
    pub election: Election<A>,
    pub pulsing: Pulsing<A>,
    /// When a standby twin is reopened, unless it hears the active interface again.
    pub twin_until: Time,
    /// When to look for neighbours that have fallen silent.
    pub sweep_at: Time,
    /// The last router whose CBT was refused here, and when.
    pub(super) refused_router: Option<(A, Time)>,
    /// Whether an earlier `spec` had an address.
    pub(super) has_had_address: bool,
    /// Enforces `limits.control_rate`.
    pub(super) rate_limit: TokenBucket,
}

impl<A: Family> Link<A> {
    pub fn speaks_cbt(&self) -> bool {
        matches!(self.kind, LinkKind::Shared | LinkKind::Tunnel(_))
    }

    pub fn has_hosts(&self) -> bool {
        matches!(self.kind, LinkKind::Shared | LinkKind::HostsOnly)
    }

    /// Whether this router and all others here send pulses.
    pub fn all_send_pulses(&self) -> bool {
        self.timers.has_pulses() && self.neighbors.plain().next().is_none()
    }

    /// Whether pulses and digests monitor a neighbour, so that the RFC's timers need not.
    pub fn watches(&self, neighbor: A) -> bool {
        self.timers.has_pulses() && self.neighbors.is_adjacent(neighbor)
    }

    pub fn is_dr(&self) -> bool {
        self.election.is_won() && !self.closing
    }

    /// Whether this router must know who holds the link for a tree. For a wildcard, all must.
    pub fn remembers_holder(&self, tree: TreeKey<A>) -> bool {
        self.is_dr() || tree.group().is_none()
    }

    /// Whether the tree may use this link.
    pub fn carries(&self, tree: TreeKey<A>) -> bool {
        let config::Interface { boundary, barred, .. } = &self.spec.settings;
        let is_stopped = |group: Group<A>| {
            covers(boundary, group.address())
                || covers(barred, group.address())
                || group.is_carrier() && !self.passes_carrier(group)
        };
        !self.closing && !tree.group().is_some_and(is_stopped)
    }

    /// Whether the configuration says which routers may be here.
    pub fn names_routers(&self) -> bool {
        self.speaks_cbt() && (self.is_tunnel() || !self.spec.settings.neighbors.is_empty())
    }

    fn is_tunnel(&self) -> bool {
        matches!(self.kind, LinkKind::Tunnel(_))
    }

    /// Whether relayed groups with this carrier pass between routers here. Any host could pose as a
    /// router to get them, so the link must name its routers, or its hosts must hear them anyway.
    pub fn passes_carrier(&self, carrier: Group<A>) -> bool {
        self.names_routers()
            || self.heard_anyway().iter().any(|range| range.carried_by(carrier).is_some())
    }

    /// The relayed groups that the hosts beside the link's routers hear unfiltered.
    fn heard_anyway(&self) -> &[Net<A>] {
        let config::Interface { from, services, .. } = &self.spec.settings;
        if self.speaks_cbt() && from.is_none() && services.is_none() { self.relay() } else { &[] }
    }

    /// Whether a tree is kept off the link because its group is a carrier that may not pass here.
    pub fn distrusts(&self, tree: TreeKey<A>) -> bool {
        let is_stopped = |group: Group<A>| group.is_carrier() && !self.passes_carrier(group);
        self.speaks_cbt() && tree.group().is_some_and(is_stopped)
    }

    /// The relayed groups that pass between routers here.
    fn carried(&self) -> Vec<Net<A>> {
        let unlisted =
            self.names_routers().then(|| Net::GROUPS.without(&self.spec.settings.boundary));
        let listed = if self.names_routers() { self.relay() } else { self.heard_anyway() };
        listed.iter().copied().chain(unlisted.unwrap_or_default()).collect()
    }

    /// Whether it is an upstream that groups may be fetched from.
    pub fn is_source(&self) -> bool {
        self.kind == LinkKind::Outside && self.spec.settings.direction != Direction::Out
    }

    /// What is spoken here, if it is an upstream.
    pub fn protocol(&self) -> Option<Protocol> {
        (self.kind == LinkKind::Outside).then(|| self.spec.settings.protocol.of::<A>())
    }

    /// The ranges in its `static_groups`.
    pub fn static_ranges(&self) -> impl Iterator<Item = Net<A>> {
        let ranges =
            self.spec.settings.static_groups.iter().filter(|entry| entry.group().is_none());
        ranges.filter(|_| self.has_hosts()).map(|entry| entry.range)
    }

    /// The groups that are relayed to and from the link's hosts.
    pub fn relay(&self) -> &[Net<A>] {
        if self.has_hosts() { &self.spec.settings.relay } else { &[] }
    }

    pub fn is_in_subnet(&self, address: A) -> bool {
        address.is_scoped() || covers(&self.spec.subnets, address)
    }

    /// An address of this link that distant routers can reach, preferably one that `is_in_use`. In
    /// IPv4 it is always the link's source address.
    pub fn routable(&self, is_in_use: impl Fn(&A) -> bool) -> Option<A> {
        let routable = self.spec.addresses.iter().copied().filter(|own| is_routable(*own));
        if A::IS_V6 { routable.min_by_key(|own| !is_in_use(own)) } else { Some(self.address) }
    }

    /// The source address of packets that leave here for a distant router.
    pub fn source(&self) -> Option<A> {
        self.routable(|_| false)
    }

    /// Whether CBT from this address is accepted. Outside the subnets, a router counts as on the
    /// link if a route says so, or if it `pulses` to 224.0.0.15, which nothing forwards.
    pub(super) fn allows_sender(&self, router: A, pulses: bool) -> bool {
        match (self.kind, &self.spec.settings.neighbors[..]) {
            (LinkKind::Tunnel(remote), _) => router == remote,
            (_, []) => {
                pulses
                    || self.is_in_subnet(router)
                    || self.neighbors.introduction(router).is_some()
                    || self.routes.has_gateway(router)
            }
            (_, allowed) => covers(allowed, router),
        }
    }

    /// The sources whose packets come from a host on the link, and not from a CBT router.
    pub fn local_sources(&self) -> Vec<Net<A>> {
        self.sources(true)
    }

    fn sources(&self, trusts_routes: bool) -> Vec<Net<A>> {
        if self.has_hosts() && self.neighbors.is_empty() {
            return vec![Net::default()];
        }
        let mut sources = self.spec.subnets.clone();
        if self.has_hosts() && !self.spec.is_point_to_point {
            let theirs = || self.neighbors.introductions().map(|(_, introduction)| introduction);
            let is_offered = |prefix: &Net<A>| {
                theirs()
                    .flat_map(|introduction| &introduction.offered)
                    .any(|offer| prefix.contains(offer))
            };
            sources.extend(theirs().flat_map(|introduction| &introduction.subnets));
            let routed = self.routes.direct().filter(|_| trusts_routes);
            sources.extend(routed.filter(|prefix| prefix.prefix_len() > 0 && !is_offered(prefix)));
        }
        sources
    }

    /// Whether the link can take on a new kind and spec without being reopened.
    pub fn can_become(&self, kind: LinkKind<A>, spec: &LinkSpec<A>) -> bool {
        // An election under a made-up address was decided by chance, so it is held again.
        let was_unnumbered = !self.has_had_address && self.spec.addresses.is_empty();
        match kind {
            _ if was_unnumbered && !spec.addresses.is_empty() => false,
            LinkKind::Tunnel(_) => self.kind == kind && self.spec.addresses == spec.addresses,
            LinkKind::Shared => matches!(self.kind, LinkKind::Shared | LinkKind::Twin(_)),
            _ => self.kind == kind,
        }
    }

    fn source_nat(&self, is_meshed: bool) -> Option<forward::SourceNat<A>> {
        let (sources, except) = if self.spec.settings.masquerade {
            let routers = self.neighbors.iter().flat_map(|(at, _)| self.neighbors.aliases(at));
            (vec![Net::default()], routers.filter_map(A::of).collect())
        } else if is_meshed && self.has_hosts() && !self.spec.settings.has_programs() {
            // Docker gives all machines one subnet, and hosts drop packets from their own address.
            (self.spec.subnets.clone(), Vec::new())
        } else {
            return None;
        };
        Some(forward::SourceNat { sources, except, address: self.source()? })
    }

    /// The link's entry in the forwarding table.
    pub fn for_table(&self, is_meshed: bool) -> forward::Interface<A> {
        let settings = &self.spec.settings;
        let carriers = (self.kind == LinkKind::Outside).then(Net::carriers);
        let boundary = settings.boundary.iter().chain(&settings.barred).copied().chain(carriers);
        let is_twin = matches!(self.kind, LinkKind::Twin(_));
        forward::Interface {
            name: self.spec.name.clone(),
            from: settings.from.clone(),
            services: settings.services.clone(),
            device_subnets: self.spec.device_subnets.clone(),
            routable: self.source(),
            subnets: self.local_sources(),
            ttl_threshold: settings.ttl_threshold,
            boundary: if is_twin { vec![Net::GROUPS] } else { boundary.collect() },
            designated: self.is_dr(),
            hosts_only: !self.speaks_cbt() && !is_twin,
            has_programs: settings.has_programs(),
            any_ttl: settings.any_ttl == Some(true),
            is_tunnel: self.is_tunnel(),
            is_peer: settings.is_of_mesh(),
            source_nat: self.source_nat(is_meshed),
            static_ranges: self.static_ranges().collect(),
            relay: if self.has_hosts() { settings.relay.clone() } else { Default::default() },
            own_subnets: match self.relay() {
                [] => Vec::new(),
                _ => self.sources(self.sources(false).is_empty()),
            },
            carried: self.carried(),
            neighbors: if self.is_tunnel() { Vec::new() } else { settings.neighbors.clone() },
            address: Some(self.address),
            is_mute: settings.direction == Direction::In,
            is_deaf: settings.direction == Direction::Out,
            is_proxied: self.protocol() == Some(Protocol::Igmp),
            is_gated: self.protocol().is_some_and(|protocol| protocol != Protocol::Igmp),
        }
    }

    /// A router that was heard lately, and whose CBT is refused.
    pub fn refused_router(&self, now: Time) -> Option<A> {
        let (router, at) = self.refused_router?;
        (now - at < self.neighbor_lifetime() && self.neighbors.get(router).is_none())
            .then_some(router)
    }

    /// How long a child may be silent while its siblings' echo requests suppress its own.
    pub fn child_lifetime(&self) -> Duration {
        self.timers.echo_interval * MAX_SUPPRESSED + self.timers.group_expire_time
    }

    pub fn hello_lifetime(&self) -> Duration {
        self.timers.hello_interval * 7 / 2
    }

    /// A neighbour is remembered for longer than any state that refers to it.
    pub(super) fn neighbor_lifetime(&self) -> Duration {
        (self.child_lifetime() + self.timers.transient_timeout).max(self.hello_lifetime())
    }

    pub fn deadline(&self) -> Time {
        let own = self.twin_until.min(self.sweep_at);
        own.min(self.election.deadline()).min(self.pulsing.deadline())
    }
}
