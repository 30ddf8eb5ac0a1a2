//! A network to simulate: routers, the links between them, hosts, and their addresses.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use derive_where::derive_where;

use super::numbers::{self, Families, number};
use crate::config::{Config, Profile, Protocol, Timers};
use crate::types::{Family, Group, IfId, Net};

/// The bit that sets an address apart from its link's subnet.
const ELSEWHERE: u32 = 0x4000_0000;

/// An index into [`Plan::routers`].
pub type RouterId = usize;
/// An index into [`Plan::segments`].
pub type SegmentId = usize;
/// An index into [`Plan::ports`].
pub type PortId = usize;
/// An index into [`Plan::hosts`].
pub type HostId = usize;

/// What kind of link a segment is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SegmentKind {
    /// A broadcast link with any number of routers.
    Shared,
    /// A `hosts_only` link of one router.
    HostsOnly,
    /// A tunnel between two routers.
    Tunnel,
    /// The network beyond the border routers.
    Outside,
}

/// What a router's kernel does with unicast for others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kernel {
    /// Forwarding is on.
    #[default]
    Forwards,
    /// Forwarding is off, and the router can see that.
    Refuses,
    /// A firewall silently drops forwarded packets.
    Filters,
}

/// How the routes over a link name their next hop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NextHops {
    /// By its address on the link, or by its loopback's if it has none.
    #[default]
    Usual,
    /// By its loopback's address.
    Loopback,
    /// By its IPv6 address on the link.
    Ipv6,
    /// The routes name only the interface.
    Unnamed,
}

#[derive(Clone, Debug)]
#[derive_where(Default)]
pub struct RouterPlan<A: Family = Ipv4Addr> {
    pub name: String,
    /// Its ports. A port's place here is its [`IfId`].
    pub ports: Vec<PortId>,
    /// Its configuration, without `interfaces` and `timers`.
    pub settings: String,
    /// Its `timers`, in place of the plan's profile.
    pub timers: Option<String>,
    /// Whether it stands for a plain RFC 2189 router: none of cbtd's own messages leave or reach it.
    pub is_plain: bool,
    pub kernel: Kernel,
    /// An address that comes first on its loopback, but is unrouted or a duplicate.
    pub decoy: Option<A>,
}

#[derive(Clone, Debug)]
pub struct Segment {
    pub kind: SegmentKind,
    pub ports: Vec<PortId>,
    pub hosts: Vec<HostId>,
    /// How routes name the routers on it.
    pub next_hops: NextHops,
    /// Whether it has no MACs, as a VPN's link.
    pub is_point_to_point: bool,
}

/// A router's interface.
#[derive(Clone, Debug)]
pub struct Port<A: Family = Ipv4Addr> {
    pub router: RouterId,
    pub interface: IfId,
    pub segment: SegmentId,
    /// The address that routes know it by.
    pub address: A,
    /// All of its addresses, the primary one first. It may have none.
    pub addresses: Vec<A>,
    pub mac: [u8; 6],
    /// Further keys of its entry in `interfaces`.
    pub settings: Vec<String>,
    /// Its HELLO preference, if it has one.
    pub preference: Option<u8>,
    /// What unicast routing pays for leaving through it.
    pub cost: u32,
}

#[derive(Clone, Debug)]
pub struct HostPlan<A: Family = Ipv4Addr> {
    pub segment: SegmentId,
    pub address: A,
    /// Whether it reports groups by IGMPv2.
    pub is_v2: bool,
    /// Whether it has registered every group with MSNIP.
    pub uses_msnip: bool,
    /// The TTL that it sends [`Plan::limited`] groups with.
    pub limited_ttl: u8,
}

#[derive(Clone, Debug)]
#[derive_where(Default)]
pub struct Plan<A: Family = Ipv4Addr> {
    /// Every router's timer profile. The fast profile speeds up IGMP and MSNIP too.
    pub profile: Profile,
    /// Which families the routers are configured for. The plan itself holds one of them.
    pub families: Families,
    /// Whether tunnels run over IPv6.
    pub has_ipv6_below: bool,
    /// What the borders speak in this family.
    pub outside: Protocol,
    /// Whether the outside announces its RP.
    pub has_outside_bsr: bool,
    pub routers: Vec<RouterPlan<A>>,
    pub segments: Vec<Segment>,
    pub ports: Vec<Port<A>>,
    pub hosts: Vec<HostPlan<A>>,
    /// The groups that the checks send to.
    pub groups: Vec<Group<A>>,
    /// The groups that a boundary, a threshold or a low TTL may rightly stop.
    pub limited: Vec<Group<A>>,
    /// A group that is relayed, and the links that list it.
    pub relayed: Option<(Group<A>, Vec<SegmentId>)>,
    /// The slowest router's timers, where they differ.
    pub slowest: Option<Timers>,
    /// Whether each router sends what it has no route for to some neighbour.
    pub has_default_routes: bool,
    /// Whether routers may not use their loopback address as a bootstrap candidate's.
    pub hides_loopbacks: bool,
    /// Unicast routing covers only these routers' loopbacks, if any are named. That keeps a large
    /// network with static cores cheap.
    pub only_routes_to: Vec<RouterId>,
}

impl<A: Family> Plan<A> {
    /// `count` routers named r0, r1 and so on, without links.
    pub fn new(profile: Profile, count: usize) -> Self {
        let router = |index| RouterPlan { name: format!("r{index}"), ..RouterPlan::default() };
        let families = A::either(Families::Ipv4, Families::Ipv6);
        Self { profile, families, routers: (0..count).map(router).collect(), ..Self::default() }
    }

    /// Adds a link. Addresses rise in the order of `routers`.
    pub fn link(&mut self, kind: SegmentKind, routers: &[RouterId]) -> SegmentId {
        let segment = self.segments.len();
        let ports = (self.ports.len()..).take(routers.len()).collect();
        let (hosts, next_hops, is_point_to_point) = Default::default();
        self.segments.push(Segment { kind, ports, hosts, next_hops, is_point_to_point });
        for (place, &router) in (1..).zip(routers) {
            let interface = IfId(self.routers[router].ports.len() as u16);
            let address = numbers::address(number(Self::subnet(segment).addr()) + place);
            self.routers[router].ports.push(self.ports.len());
            let [.., a, b, c, d] = (self.ports.len() as u64).to_be_bytes();
            self.ports.push(Port {
                addresses: vec![address],
                mac: [2, 0, a, b, c, d],
                settings: Vec::new(),
                router,
                interface,
                segment,
                address,
                preference: None,
                cost: 1,
            });
        }
        segment
    }

    /// Adds a host to a link.
    pub fn host(&mut self, segment: SegmentId) -> HostId {
        let place = 1000 + self.segments[segment].hosts.len() as u32;
        let address = numbers::address(number(Self::subnet(segment).addr()) + place);
        self.segments[segment].hosts.push(self.hosts.len());
        let (is_v2, uses_msnip, limited_ttl) = (false, false, u8::MAX);
        self.hosts.push(HostPlan { segment, address, is_v2, uses_msnip, limited_ttl });
        self.hosts.len() - 1
    }

    /// Adds lines to every router's configuration.
    pub fn configure_all(&mut self, lines: &str) {
        self.routers.iter_mut().for_each(|router| router.settings += &format!("{lines}\n"));
    }

    /// Gives every router these cores, each an IPv4 range and a router. `backup` is the backup of
    /// every core but itself.
    pub(super) fn set_cores(&mut self, cores: &[(&str, RouterId)], backup: Option<RouterId>) {
        let entry = |(range, router): &(&str, RouterId)| {
            self.families.list(|write| {
                let address = |router| write(&<Plan>::loopback(router).to_string());
                let backup = backup.filter(|backup| backup != router);
                let backup =
                    backup.map(|id| format!(", backup: '{}'", address(id))).unwrap_or_default();
                format!("{{groups: {}, address: '{}'{backup}}}", write(range), address(*router))
            })
        };
        let entries = Vec::from_iter(cores.iter().map(entry));
        self.configure_all(&format!("cores: [{}]", entries.join(", ")));
    }

    /// A router's port on a link. It must have one.
    pub fn port(&self, router: RouterId, segment: SegmentId) -> PortId {
        let mut ports = self.routers[router].ports.iter().copied();
        ports.find(|port| self.ports[*port].segment == segment).expect("the router is on the link")
    }

    pub(super) fn port_of(&self, router: RouterId, interface: IfId) -> PortId {
        self.routers[router].ports[interface.index()]
    }

    pub(super) fn kind_at(&self, port: PortId) -> SegmentKind {
        self.segments[self.ports[port].segment].kind
    }

    /// The host that is the source of a channel.
    pub(super) fn host_at(&self, address: A) -> Option<HostId> {
        self.hosts.iter().position(|host| host.address == address)
    }

    /// A link's addresses.
    pub fn subnet(segment: SegmentId) -> Net<A> {
        numbers::prefix(0x0b00_0000 + ((segment as u32) << 12), 20)
    }

    /// The counterpart of a link's address outside that link's subnet.
    pub fn elsewhere(address: A) -> A {
        numbers::address(number(address) | ELSEWHERE)
    }

    /// A port's IPv6 address.
    pub fn ipv6(port: PortId) -> Ipv6Addr {
        Ipv6Addr::from_bits(0xfe80 << 112 | port as u128)
    }

    /// A router's loopback address.
    pub fn loopback(router: RouterId) -> A {
        numbers::address(0x0aff_0001 + router as u32)
    }

    /// The router that has this address.
    pub fn owner(&self, address: A) -> Option<RouterId> {
        let router = number(address).wrapping_sub(number(Self::loopback(0))) as usize;
        let on_port = || self.port_at(address).map(|port| self.ports[port].router);
        let decoy = || self.routers.iter().position(|router| router.decoy == Some(address));
        Some(router).filter(|router| *router < self.routers.len()).or_else(on_port).or_else(decoy)
    }

    /// The link that an address is on.
    pub fn segment_of(&self, address: A) -> Option<SegmentId> {
        let offset = (number(address) % ELSEWHERE).wrapping_sub(0x0b00_0000);
        Some((offset >> 12) as usize)
            .filter(|segment| *segment < self.segments.len() && number(address) < 2 * ELSEWHERE)
    }

    /// The port that has this address.
    pub fn port_at(&self, address: A) -> Option<PortId> {
        let mut ports = self.segments[self.segment_of(address)?].ports.iter().copied();
        ports.find(|port| self.ports[*port].addresses.contains(&address))
    }

    /// The slowest router's timers.
    pub fn timers(&self) -> Timers {
        self.slowest.unwrap_or_else(|| Timers::of(self.profile))
    }

    /// The period of IGMP queries, and of MSNIP's messages.
    pub fn host_period(&self) -> Duration {
        Duration::from_secs(if self.profile == Profile::Fast { 1 } else { 125 })
    }

    /// A router's whole configuration. Each interface is named after its link.
    pub fn config(&self, router: RouterId) -> Config<A> {
        let is_fast = self.profile == Profile::Fast;
        let mut text = format!("{}\ninterfaces:\n", self.routers[router].settings);
        for &id in &self.routers[router].ports {
            let (port, segment) = (&self.ports[id], &self.segments[self.ports[id].segment]);
            let mut keys = vec![format!("name: s{}", port.segment)];
            keys.extend(port.preference.map(|preference| format!("preference: {preference}")));
            keys.extend(port.settings.iter().cloned());
            if is_fast {
                keys.push("igmp: {query_interval: 1s, last_member_query_interval: 100ms}".into());
            }
            match (segment.kind, segment.ports.iter().find(|other| **other != id)) {
                (SegmentKind::HostsOnly, _) => keys.push("hosts_only: true".into()),
                (SegmentKind::Tunnel, Some(&other)) => {
                    let below = |own| match self.has_ipv6_below {
                        true => IpAddr::V6(numbers::address(number(own))),
                        false => IpAddr::V4(number(own).into()),
                    };
                    let (local, remote) = (below(port.address), below(self.ports[other].address));
                    keys.push(format!("type: tunnel, local: {local}, remote: {remote}"));
                }
                _ => {}
            }
            let _ = writeln!(text, "  - {{{}}}", keys.join(", "));
        }
        if self.routers[router].ports.is_empty() {
            text += "  - {name: unused}\n";
        }
        let usual = match self.profile {
            Profile::Fast => "{profile: fast}",
            Profile::Auto => "{}",
            Profile::Rfc => "{profile: rfc}",
            Profile::Mesh => "{profile: mesh}",
        };
        let _ = write!(text, "timers: {}", self.routers[router].timers.as_deref().unwrap_or(usual));
        let _ = write!(text, "\nipv6: {}", self.families != Families::Ipv4);
        Config::parse(&text)
            .unwrap_or_else(|error| panic!("a plan's settings are valid: {error}"))
            .only()
    }
}
