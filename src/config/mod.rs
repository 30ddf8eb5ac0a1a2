//! The configuration file: its schema, its validation and its error messages.

mod border;
mod check;
mod error;
mod family;
mod groups;
mod index;
mod interface;
mod mesh;
mod pattern;
mod relay;
pub mod text;
mod timers;
mod value;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use derive_where::derive_where;
use serde::Deserialize;

pub use border::{Border, Direction, Protocol};
pub use error::{Error, format_key_path, position_of, suggest};
pub use groups::StaticGroup;
pub use interface::{Encapsulation, Igmp, Interface, InterfaceType, tunnel_ends};
pub use mesh::{Mesh, Seed};
pub use pattern::Pattern;
pub use relay::{Origin, Relayed, can_relay};
pub use timers::{Profile, Timers};
pub use value::parse_socket_address;

use crate::types::{Address, Group, Net, covers};
use std::time::Duration;

const LAB_FILE_ERROR: &str =
    "this is a lab, not a router's configuration; start it with `cbtd lab up`";

/// The control socket's path, unless `control_socket` or `--socket` names another.
pub const DEFAULT_SOCKET: &str = "/run/cbtd/cbtd.sock";

/// A valid configuration. A file gives a `Config<IpAddr>`, and [`only`](Config::only) extracts the
/// part that one family's router uses.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(bound = "", deny_unknown_fields, expecting = "a mapping with the key `interfaces`")]
pub struct Config<A: Address = Ipv4Addr> {
    /// The interfaces to route on. The first entry that matches a name counts.
    #[serde(default, deserialize_with = "interface::entries")]
    pub interfaces: Vec<Interface<A>>,
    /// Whether IPv6 is routed as well.
    #[serde(default, deserialize_with = "value::flag")]
    pub ipv6: bool,
    /// Statically configured cores.
    #[serde(default, deserialize_with = "value::list")]
    pub cores: Vec<CoreRange<A>>,
    /// The multicast routing table, which wins over the kernel's.
    #[serde(default, deserialize_with = "value::list")]
    pub routes: Vec<Route<A>>,
    /// Roles in core discovery; see [`Config::bootstrap`].
    #[serde(default)]
    bootstrap: Option<Bootstrap<A>>,
    /// Groups that have channel trees and no shared tree.
    #[serde(default = "default_ssm_ranges", deserialize_with = "value::ranges")]
    pub ssm_ranges: Vec<Net<A>>,
    /// MSNIP, which tells senders whether a group has receivers.
    #[serde(default)]
    pub msnip: Msnip<A>,
    /// The upstreams that connect the domain to networks outside.
    #[serde(default, deserialize_with = "value::list")]
    pub border: Vec<Border>,
    /// The overlay that joins routers across a network that carries only unicast.
    #[serde(default)]
    pub mesh: Option<Mesh>,
    /// CBT's timers.
    #[serde(default)]
    pub timers: Timers,
    /// Ceilings on state and on control traffic.
    #[serde(default)]
    pub limits: Limits,
    /// A core takes IP-in-IP only from these prefixes. Empty means from anywhere.
    #[serde(default, deserialize_with = "value::prefixes")]
    pub decapsulate_from: Vec<Net<A>>,
    /// The forwarding engine.
    #[serde(default)]
    pub dataplane: Dataplane,
    /// Where `cbtd show` reaches the router.
    #[serde(default = "default_socket")]
    pub control_socket: PathBuf,
    /// The Prometheus endpoint.
    #[serde(default)]
    pub metrics: Option<Metrics>,
}

/// 232.0.0.0/8 and ff3x::/32 (RFC 4607).
fn default_ssm_ranges<A: Address>() -> Vec<Net<A>> {
    let v6 = (3..15).map(|scope| format!("ff3{scope:x}::/32"));
    ["232.0.0.0/8".to_owned()]
        .into_iter()
        .chain(v6)
        .filter_map(|range| range.parse().ok())
        .collect()
}

fn default_socket() -> PathBuf {
    DEFAULT_SOCKET.into()
}

/// An entry of `cores`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(bound = "", deny_unknown_fields, expecting = "a mapping with `groups` and `address`")]
pub struct CoreRange<A: Address = Ipv4Addr> {
    /// The ranges of groups that the core serves.
    #[serde(deserialize_with = "value::ranges")]
    pub groups: Vec<Net<A>>,
    /// The core's address.
    #[serde(deserialize_with = "value::unicast")]
    pub address: A,
    /// The core that takes over while `address` is gone.
    #[serde(default, deserialize_with = "value::some_unicast")]
    pub backup: Option<A>,
}

/// An entry of `routes`. It has `interface`, `via` or both.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(
    bound = "",
    deny_unknown_fields,
    expecting = "a mapping with `prefix`, and `interface` or `via`"
)]
pub struct Route<A: Address = Ipv4Addr> {
    /// The cores and sources that this route leads to.
    #[serde(deserialize_with = "value::prefix")]
    pub prefix: Net<A>,
    /// The interface towards `prefix`.
    #[serde(default)]
    pub interface: Option<String>,
    /// The next router, or a tunnel's `remote`.
    #[serde(default, deserialize_with = "value::some_next_hop")]
    pub via: Option<IpAddr>,
}

/// The `bootstrap` section.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[derive_where(Default)]
#[serde(bound = "", deny_unknown_fields, default, expecting = "a mapping")]
pub struct Bootstrap<A: Address = Ipv4Addr> {
    /// Stand for election as BSR.
    pub candidate_bsr: Option<CandidateBsr<A>>,
    /// Offer to be a core.
    pub candidate_core: Option<CandidateCore<A>>,
    /// Only these addresses may be BSR. Empty means any address.
    #[serde(deserialize_with = "value::prefixes")]
    pub allow_bsrs: Vec<Net<A>>,
    /// Only these addresses may be learned as cores. Empty means any address.
    #[serde(deserialize_with = "value::prefixes")]
    pub allow_cores: Vec<Net<A>>,
}

/// `bootstrap.candidate_bsr`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(bound = "", deny_unknown_fields, default, expecting = "a mapping")]
pub struct CandidateBsr<A: Address = Ipv4Addr> {
    /// One of the router's addresses. By default the router picks one.
    #[serde(deserialize_with = "value::some_unicast")]
    pub address: Option<A>,
    /// Higher is better.
    #[serde(deserialize_with = "value::number::<_, _, 0, 255>")]
    pub priority: u8,
    /// Groups that agree in this many leading bits get the same core. IPv6 adds 96.
    #[serde(deserialize_with = "value::number::<_, _, 0, 32>")]
    pub hash_mask_length: u8,
}

impl<A: Address> Default for CandidateBsr<A> {
    fn default() -> Self {
        Self { address: None, priority: 64, hash_mask_length: 30 }
    }
}

/// `bootstrap.candidate_core`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(bound = "", deny_unknown_fields, default, expecting = "a mapping")]
pub struct CandidateCore<A: Address = Ipv4Addr> {
    /// One of the router's addresses. By default the router picks one.
    #[serde(deserialize_with = "value::some_unicast")]
    pub address: Option<A>,
    /// Lower is better.
    #[serde(deserialize_with = "value::number::<_, _, 0, 255>")]
    pub priority: u8,
    /// The ranges on offer.
    #[serde(deserialize_with = "value::ranges")]
    pub groups: Vec<Net<A>>,
}

impl<A: Address> Default for CandidateCore<A> {
    fn default() -> Self {
        let groups = ["224.0.0.0/4", "ff00::/8"].into_iter().filter_map(|range| range.parse().ok());
        Self { address: None, priority: 192, groups: groups.collect() }
    }
}

/// The `msnip` section.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(bound = "", deny_unknown_fields, default, expecting = "a mapping with `ranges`")]
pub struct Msnip<A: Address = Ipv4Addr> {
    /// The managed groups. An empty list turns MSNIP off.
    #[serde(deserialize_with = "value::ranges")]
    pub ranges: Vec<Net<A>>,
    /// How many times a triggered message is sent.
    #[serde(deserialize_with = "value::number::<_, _, 1, 7>")]
    pub robustness: u8,
    /// The time between periodic Group Maps.
    #[serde(deserialize_with = "value::duration")]
    pub group_map_interval: Duration,
    /// The time within which a triggered message is repeated.
    #[serde(deserialize_with = "value::duration")]
    pub unsolicited_report_interval: Duration,
}

impl<A: Address> Default for Msnip<A> {
    fn default() -> Self {
        Self {
            ranges: Vec::new(),
            robustness: 2,
            group_map_interval: Duration::from_secs(60),
            unsolicited_report_interval: Duration::from_secs(1),
        }
    }
}

fn least_preferred() -> u8 {
    u8::MAX
}

/// The `limits` section. Past a limit, what exists stays and what is new is refused.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default, expecting = "a mapping")]
pub struct Limits {
    /// Trees: groups and channels.
    #[serde(deserialize_with = "value::count")]
    pub groups: usize,
    /// Pairs of an interface and a group with members there.
    #[serde(deserialize_with = "value::count")]
    pub memberships: usize,
    /// Sources in all IGMPv3 filters together.
    #[serde(deserialize_with = "value::count")]
    pub sources: usize,
    /// Other routers' joins that wait for an ack.
    #[serde(deserialize_with = "value::count")]
    pub pending_joins: usize,
    /// CBT, PIM or DVMRP neighbours on one interface.
    #[serde(deserialize_with = "value::count")]
    pub neighbors: usize,
    /// MSNIP hosts on one interface.
    #[serde(deserialize_with = "value::count")]
    pub msnip_hosts: usize,
    /// Routers that subscribe to this core's Interest.
    #[serde(deserialize_with = "value::count")]
    pub interest_subscribers: usize,
    /// Pairs of a range and a core in the bootstrap set.
    #[serde(deserialize_with = "value::count")]
    pub bootstrap_set: usize,
    /// Packets that one TAP port or tunnel is reassembling from fragments.
    #[serde(deserialize_with = "value::count")]
    pub reassembly: usize,
    /// IGMP and CBT packets a second from one interface.
    #[serde(deserialize_with = "value::count")]
    pub control_rate: usize,
    /// Routers in the mesh, this one included.
    #[serde(deserialize_with = "value::number::<_, _, 2, 4096>")]
    pub peers: usize,
    /// Packets a second of one group that are relayed from one interface.
    #[serde(deserialize_with = "value::count")]
    pub relay_rate: usize,
    /// Entries of each kind that PIM or DVMRP keeps for one upstream: flows, joins and prunes.
    #[serde(deserialize_with = "value::count")]
    pub border_flows: usize,
    /// Flows whose rates and losses are watched.
    #[serde(deserialize_with = "value::number::<_, _, 0, 1_000_000>")]
    pub flows: usize,
    /// Routes that DVMRP learns on one upstream.
    #[serde(deserialize_with = "value::count")]
    pub border_routes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            groups: 250_000,
            memberships: 500_000,
            sources: 500_000,
            pending_joins: 250_000,
            neighbors: 256,
            msnip_hosts: 1024,
            interest_subscribers: 1024,
            bootstrap_set: 1024,
            reassembly: 64,
            control_rate: 200_000,
            peers: 1024,
            relay_rate: 1000,
            border_flows: 100_000,
            border_routes: 50_000,
            flows: 25_000,
        }
    }
}

/// The `dataplane` section.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default, expecting = "a mapping")]
pub struct Dataplane {
    /// Forwarding threads. By default their number follows the CPUs.
    #[serde(deserialize_with = "value::some_number::<_, _, 1, 64>")]
    pub shards: Option<usize>,
    /// Transmit workers for shards that fall behind. By default their number follows the CPUs.
    #[serde(deserialize_with = "value::some_number::<_, _, 0, 64>")]
    pub helpers: Option<usize>,
    /// How the router waits for packets.
    pub poll: Poll,
}

/// `dataplane.poll`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Poll {
    /// Each interface's thread sleeps while nothing comes.
    #[default]
    Sleep,
    /// One thread polls all interfaces, and takes a whole CPU.
    Busy,
}

/// The `metrics` section.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with `listen`")]
pub struct Metrics {
    /// Where `/metrics` and `/healthz` are served.
    #[serde(deserialize_with = "value::socket_address")]
    pub listen: SocketAddr,
    /// How many of the busiest flows have series of their own.
    #[serde(default, deserialize_with = "value::number::<_, _, 0, 1000>")]
    pub flows: usize,
}

impl Config<IpAddr> {
    /// Reads and validates a file.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let text = text::read(path).map_err(Error::whole_file);
        let mut config =
            text.and_then(|text| Self::parse(&text)).map_err(|error| error.in_file(path))?;
        if let Some(Mesh { key_file: Some(file), .. }) = &mut config.mesh {
            *file = path.with_file_name("").join(&file);
        }
        Ok(config)
    }

    /// Validates the text of a file.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let top_keys = text::check_size(text).map_err(Error::whole_file)?;
        let mut config: Self =
            serde_yaml::from_str(text).map_err(|error| match top_keys.contains("topology") {
                true => Error::at_key(text, "topology", LAB_FILE_ERROR.into()),
                false => Error::from_yaml(error),
            })?;
        if config.mesh.is_some() && !top_keys.contains("timers") {
            config.timers = Timers::of(Profile::Mesh);
        }
        check::check(&config).map_err(|(key, problem)| Error::at_key(text, &key, problem))?;
        Ok(config)
    }

    /// The defaults, on interfaces with these names or patterns.
    pub fn for_interfaces(patterns: impl IntoIterator<Item = Pattern>) -> Self {
        let defaults: Self = serde_yaml::from_str("interfaces: []").expect("defaults are valid");
        Self { interfaces: patterns.into_iter().map(Interface::new).collect(), ..defaults }
    }

    /// Like [`for_interfaces`](Self::for_interfaces), with a mesh and the mesh's timers.
    pub fn for_mesh(mesh: Mesh, patterns: impl IntoIterator<Item = Pattern>) -> Self {
        Self {
            mesh: Some(mesh),
            timers: Timers::of(Profile::Mesh),
            ..Self::for_interfaces(patterns)
        }
    }
}

impl<A: Address> Config<A> {
    /// The settings of the interface with this name, if the router is to use it.
    pub fn interface(&self, name: &str) -> Option<Interface<A>> {
        let listed = self.interfaces.iter().find(|interface| interface.name.matches(name));
        let upstream = || Pattern::literal(name).filter(|_| self.is_upstream(name));
        Some(self.with_border(name, listed.cloned().or_else(|| upstream().map(Interface::new))?))
    }

    /// Whether the group is in a source-specific range.
    pub fn is_ssm(&self, group: Group<A>) -> bool {
        covers(&self.ssm_ranges, group.address())
    }

    /// The roles in core discovery. A router without `cores`, `mesh` or `bootstrap` is a candidate
    /// for both BSR and core, at the least preferred priorities.
    pub fn bootstrap(&self) -> Bootstrap<A> {
        let unconfigured = self.cores.is_empty() && self.mesh.is_none();
        self.bootstrap.clone().unwrap_or_else(|| Bootstrap {
            candidate_bsr: unconfigured.then(|| CandidateBsr { priority: 0, ..Default::default() }),
            candidate_core: unconfigured
                .then(|| CandidateCore { priority: u8::MAX, ..Default::default() }),
            ..Bootstrap::default()
        })
    }
}
