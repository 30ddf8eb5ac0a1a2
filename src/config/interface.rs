//! The schema of an entry of `interfaces`, with its `igmp` section.

use std::fmt;
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserializer, MapAccess, Visitor};

use super::pattern::Pattern;
use super::relay::{Origin, Relayed};
use super::{Direction, StaticGroup, value};
use crate::types::{Address, Family, Net};
use crate::wire::discovery::Services;
use crate::wire::igmp::Version;
use crate::wire::mesh::PeerId;

/// The default port of UDP tunnels and the mesh: the number of CBT's RFC.
pub(super) const DEFAULT_PORT: u16 = 2189;

/// The settings of the interfaces that one name or pattern matches.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(bound = "", deny_unknown_fields, expecting = "a mapping such as {name: eth1}")]
pub struct Interface<A: Address = Ipv4Addr> {
    /// The name or glob that selects the interfaces.
    #[serde(deserialize_with = "value::parsed")]
    pub name: Pattern,
    /// The kind of port.
    #[serde(default, rename = "type")]
    pub kind: InterfaceType,
    /// The HELLO preference. Lower is better.
    #[serde(default = "super::least_preferred")]
    #[serde(deserialize_with = "value::number::<_, _, 1, 254>")]
    pub preference: u8,
    /// Only packets that arrived with a higher TTL leave here.
    #[serde(default = "default_ttl_threshold", deserialize_with = "value::number::<_, _, 0, 255>")]
    pub ttl_threshold: u8,
    /// Groups that neither enter nor leave here.
    #[serde(default, deserialize_with = "value::boundary")]
    pub boundary: Vec<Net<A>>,
    /// Only these groups enter or leave here. Empty means all groups.
    #[serde(default, deserialize_with = "value::ranges")]
    pub groups: Vec<Net<A>>,
    /// Groups that `groups` or `border` keep out, as a boundary would.
    #[serde(skip)]
    pub barred: Vec<Net<A>>,
    /// Which way data crosses, if this is an upstream.
    #[serde(skip)]
    pub direction: Direction,
    /// The protocol towards the outside, if this is an upstream.
    #[serde(skip)]
    pub protocol: super::Protocol,
    /// Groups that count as joined without any report.
    #[serde(default, deserialize_with = "value::list")]
    pub static_groups: Vec<StaticGroup<A>>,
    /// Groups that cross to the other interfaces that list them, whatever their TTL and scope.
    #[serde(default, deserialize_with = "value::joined")]
    pub relay: Relayed<A>,
    /// Data leaves here only if it has come by one of these interfaces, or from one of these sources.
    #[serde(default, deserialize_with = "value::some_list")]
    pub from: Option<Vec<Origin>>,
    /// Only these types of service are announced here, or asked for from here.
    #[serde(default, deserialize_with = "value::services")]
    pub services: Option<Services>,
    /// Data that leaves here takes this interface's address as its source.
    #[serde(default, deserialize_with = "value::flag")]
    pub masquerade: bool,
    /// Serve IGMP, and neither send nor accept CBT.
    #[serde(default, deserialize_with = "value::flag")]
    pub hosts_only: bool,
    /// Serve this machine's own programs too. A mesh turns it on for the default route's interface.
    #[serde(default, deserialize_with = "value::some_flag")]
    pub local_apps: Option<bool>,
    /// Forward what the hosts send, whatever its TTL. A mesh turns it on for links to containers.
    #[serde(default, deserialize_with = "value::some_flag")]
    pub any_ttl: Option<bool>,
    /// Accept CBT only from these prefixes. Empty means from the link's subnets.
    #[serde(default, deserialize_with = "value::prefixes")]
    pub neighbors: Vec<Net<A>>,
    /// Send runs of UDP datagrams as one GSO frame.
    #[serde(default = "enabled", deserialize_with = "value::flag")]
    pub coalesce: bool,
    /// No kernel routes multicast behind this interface, so GSO frames with DF may have any length.
    #[serde(default, deserialize_with = "value::flag")]
    pub long_frames: bool,
    /// The router side of IGMP.
    #[serde(default)]
    pub igmp: Igmp,
    /// A TAP port's own addresses: at most one of each family.
    #[serde(default, deserialize_with = "value::host_addresses")]
    pub address: Vec<Net<A>>,
    /// A tunnel's near end. Its family is the underlay's, whatever the tunnel carries.
    #[serde(default, deserialize_with = "value::some_unicast")]
    pub local: Option<IpAddr>,
    /// A tunnel's far end.
    #[serde(default, deserialize_with = "value::some_unicast")]
    pub remote: Option<IpAddr>,
    /// How a tunnel wraps packets.
    #[serde(default)]
    pub encapsulation: Option<Encapsulation>,
    /// A UDP tunnel's port, at both ends.
    #[serde(default, deserialize_with = "value::some_number::<_, _, 1, 65535>")]
    pub port: Option<u16>,
    /// The far end's port, if NAT makes it differ from `port`.
    #[serde(default, deserialize_with = "value::some_number::<_, _, 1, 65535>")]
    pub remote_port: Option<u16>,
}

/// An entry as it is written: a mapping, or only a name.
struct Entry<A: Address>(Interface<A>);

impl<'de, A: Address> Deserialize<'de> for Entry<A> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct EitherForm<A>(PhantomData<A>);

        impl<'de, A: Address> Visitor<'de> for EitherForm<A> {
            type Value = Interface<A>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a name, or a mapping such as {name: eth1}")
            }

            fn visit_str<E: de::Error>(self, name: &str) -> Result<Self::Value, E> {
                name.trim().parse().map(Interface::new).map_err(E::custom)
            }

            fn visit_map<M: MapAccess<'de>>(self, map: M) -> Result<Self::Value, M::Error> {
                Interface::deserialize(MapAccessDeserializer::new(map))
            }
        }

        deserializer.deserialize_any(EitherForm(PhantomData)).map(Self)
    }
}

pub(super) fn entries<'de, D: Deserializer<'de>, A: Address>(
    input: D,
) -> Result<Vec<Interface<A>>, D::Error> {
    Ok(value::list(input)?.into_iter().map(|Entry(interface)| interface).collect())
}

fn default_ttl_threshold() -> u8 {
    1
}

fn enabled() -> bool {
    true
}

impl<A: Address> Interface<A> {
    /// The default settings, for the interfaces that `name` matches.
    pub fn new(name: Pattern) -> Self {
        Self { name, ..serde_yaml::from_str("name: x").expect("defaults are valid") }
    }

    /// The settings of the link between two mesh routers, or without `ends` of the mesh's own port.
    pub fn of_mesh(ends: Option<[PeerId; 2]>, boundary: Vec<Net<A>>) -> Self {
        let [local, remote] = [0, 1].map(|end| ends.map(|ends| ends[end].addresses()[0]));
        let name = Pattern::literal("mesh").expect("it is a name");
        Self { kind: InterfaceType::Mesh, local, remote, boundary, ..Self::new(name) }
    }

    /// Whether the mesh made this interface, and not the configuration.
    pub fn is_of_mesh(&self) -> bool {
        self.kind == InterfaceType::Mesh
    }

    /// The router of the mesh that the interface leads to.
    pub fn peer(&self) -> Option<PeerId> {
        PeerId::of(Ipv4Addr::of(self.remote.filter(|_| self.is_of_mesh())?)?)
    }

    /// Whether the interface is an existing kernel device.
    pub fn is_device(&self) -> bool {
        matches!(self.kind, InterfaceType::Packet | InterfaceType::Local)
    }

    /// Whether the interface serves this machine's own programs.
    pub fn has_programs(&self) -> bool {
        self.kind == InterfaceType::Local || self.local_apps == Some(true)
    }

    /// The port, if this is a UDP tunnel.
    pub fn udp_port(&self) -> Option<u16> {
        (self.encapsulation == Some(Encapsulation::Udp)).then(|| self.port.unwrap_or(DEFAULT_PORT))
    }

    /// The addresses that routers of this family use for a tunnel's near and far end. IPv4 over
    /// IPv4 uses `local` and `remote`; other tunnels use a link-local address derived from each.
    pub fn ends<F: Family>(&self) -> Option<[F; 2]> {
        self.local.zip(self.remote).map(|(local, remote)| tunnel_ends([local, remote]))
    }
}

/// [`Interface::ends`], from `local` and `remote`.
pub fn tunnel_ends<A: Family>(ends: [IpAddr; 2]) -> [A; 2] {
    let address_of =
        |end: IpAddr| A::of(end).filter(|_| !A::IS_V6).unwrap_or(A::made_up(end.digest().into()));
    let [near, far] = ends.map(address_of);
    [near, if far == near { far.with_bits(far.bits() ^ 1) } else { far }]
}

/// The values of `type`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum InterfaceType {
    /// A device that the kernel has, used through AF_PACKET.
    #[default]
    Packet,
    /// A TAP device, on whose wire cbtd is the router.
    Tap,
    /// A link to one other router across a unicast network.
    Tunnel,
    /// This machine's programs on a device, and nothing else of its link.
    Local,
    /// A link that the mesh makes to one of its peers.
    #[serde(skip)]
    Mesh,
}

/// The values of `encapsulation`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Encapsulation {
    /// Control as unicast and data in IP-in-IP, as in RFC 2189.
    #[default]
    Ipip,
    /// Control and data in UDP, on one port.
    Udp,
}

/// An interface's `igmp` section (RFC 9776 §8).
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default, expecting = "a mapping")]
pub struct Igmp {
    /// The version of the queries.
    #[serde(deserialize_with = "version")]
    pub version: Version,
    /// The version of MLD queries. MLD's versions 1 and 2 are stored as IGMP's 2 and 3.
    #[serde(deserialize_with = "mld_version")]
    pub mld_version: Version,
    /// The time between general queries.
    #[serde(deserialize_with = "value::duration")]
    pub query_interval: Duration,
    /// See [`Igmp::response_interval`].
    #[serde(deserialize_with = "value::some_duration")]
    pub query_response_interval: Option<Duration>,
    /// The time between the queries that follow a leave.
    #[serde(deserialize_with = "value::duration")]
    pub last_member_query_interval: Duration,
    /// One more than the number of lost messages that do no harm.
    #[serde(deserialize_with = "value::number::<_, _, 1, 7>")]
    pub robustness: u8,
    /// Act on a leave without querying. Safe only where the link has one host.
    #[serde(deserialize_with = "value::flag")]
    pub fast_leave: bool,
    /// Track each IGMPv3 host, and act on the last host's leave at once. A gateway turns this on.
    #[serde(deserialize_with = "value::some_flag")]
    pub track_hosts: Option<bool>,
    /// Use an older version while a querier of that version is heard.
    #[serde(deserialize_with = "value::flag")]
    pub fall_back: bool,
}

fn version<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Version, D::Error> {
    let number: usize = value::number::<_, _, 1, 3>(deserializer)?;
    Ok([Version::V1, Version::V2, Version::V3][number - 1])
}

fn mld_version<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Version, D::Error> {
    let number: usize = value::number::<_, _, 1, 2>(deserializer)?;
    Ok([Version::V2, Version::V3][number - 1])
}

impl Igmp {
    /// How long hosts may take to answer a general query.
    pub fn response_interval(&self) -> Duration {
        let default = Duration::from_secs(10).min(self.query_interval / 2);
        self.query_response_interval.unwrap_or(default)
    }
}

impl Default for Igmp {
    fn default() -> Self {
        Self {
            version: Version::V3,
            mld_version: Version::V3,
            query_interval: Duration::from_secs(125),
            query_response_interval: None,
            last_member_query_interval: Duration::from_secs(1),
            robustness: 2,
            fast_leave: false,
            track_hosts: None,
            fall_back: true,
        }
    }
}
