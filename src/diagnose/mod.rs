//! `cbtd explain`: what a router does with a group's packets, and what keeps them from arriving.
//!
//! It reads a [`Router`] and its [`MachineState`], and does no I/O, so the simulator checks it too.
//! `facts` words the summary, `code` lists the findings, and most other modules look for the faults
//! of one subject.

mod arrivals;
mod border;
mod code;
mod cures;
mod drops;
mod facts;
mod filters;
mod hosts;
mod lines;
mod links;
mod liveness;
mod mesh;
pub mod overview;
mod packets;
mod paths;
mod pods;
mod relay;
mod routes;
mod senders;
pub mod streams;
pub mod trace;
mod upstream;

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize};

pub use code::Code;
pub use cures::fit_to_flags;
pub use drops::{Drops, Evidence, Sample, is_ordinary};
pub use lines::LinkFigures;
pub use links::without_ipv6;
pub use paths::PathSummary;
pub use pods::{ClusterFacts, NAMESPACE_LABEL, PodFacts};
pub use relay::name_neighbors;

use self::facts::Facts;
use crate::config::{Relayed, can_relay};
use crate::forward::flows::FlowView;
use crate::protocol::mesh::MeshView;
use crate::protocol::{Router, TraceRequest};
use crate::types::{Family, Group, Time, TreeKey};
use crate::wire::trace::{Query, Subject};

/// A list longer than this ends in "and N more".
const LISTED: usize = 8;

/// What `cbtd explain` asks about.
#[derive(Clone, Debug, Serialize, Deserialize, clap::Args)]
pub struct Question {
    /// The group
    #[serde(deserialize_with = "group")]
    pub group: Group<IpAddr>,
    /// The sender; without it, a host on each link in turn
    #[arg(long, value_name = "IP")]
    pub source: Option<IpAddr>,
    /// Where the packet arrives
    #[arg(long, value_name = "NAME")]
    pub interface: Option<String>,
    /// In a mesh, the address of the router whose source tree a trace follows.
    #[arg(skip)]
    pub origin: Option<IpAddr>,
}

impl Question {
    /// A question about a group's packets from one sender or from all, wherever they arrive.
    pub fn new(group: Group<IpAddr>, source: Option<IpAddr>) -> Self {
        Self { group, source, interface: None, origin: None }
    }

    /// The trace query that takes this question to the router at the end of `path`.
    pub fn query<A: Family>(&self, path: &[trace::Step]) -> Option<Query<A>> {
        let path = path.iter().map(trace::Step::waypoint).collect::<Option<_>>()?;
        let [source, origin] = [self.source, self.origin].map(|address| address.and_then(A::of));
        Some(Query {
            nonce: 0,
            subject: Subject::Path,
            group: self.group.only()?,
            source,
            origin,
            path,
        })
    }

    /// The question in a neighbour's trace request. Its interface is the link to that neighbour.
    pub fn of<A: Family>(router: &Router<A>, asked: &TraceRequest<A>) -> Self {
        let interface = router.link(asked.link()).map(|link| link.spec.name.clone());
        Self {
            group: asked.group.any(),
            source: asked.source.map(A::ip),
            interface,
            origin: asked.origin.map(A::ip),
        }
    }
}

/// A router's name, or else its address.
fn router_label(name: &str, address: Option<IpAddr>) -> String {
    let address = address.map(|address| address.to_string());
    Some(name.to_owned()).filter(|name| !name.is_empty()).or(address).unwrap_or("?".into())
}

/// Reads a group from a string.
pub fn group<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Group<IpAddr>, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
}

/// The answer to a [`Question`]. Its field names are part of the JSON output.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    /// The group, and what kind of tree it has.
    pub group: String,
    /// Its core, and where that came from.
    pub core: String,
    /// The route to the core or source.
    pub route: String,
    /// This router's place on the tree.
    pub role: String,
    /// In a mesh, the way by which each sending machine's packets come, with its delay and reason.
    pub paths: Vec<String>,
    /// Where hosts have joined.
    pub members: String,
    /// What becomes of a packet, for each interface that it may arrive on.
    pub packets: Vec<String>,
    /// The tree's packet counters.
    pub traffic: String,
    /// Faults first, then notes.
    pub findings: Vec<Finding>,
}

/// One cause of packets not arriving.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub code: Code,
    /// False if a healthy network may well look like this.
    pub is_fault: bool,
    pub cause: String,
    pub cure: String,
}

/// Why an interface works, or does not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    Up,
    /// No device has its name.
    Absent,
    /// It is down or has no carrier.
    Down,
    /// It needs an address that the machine does not have.
    NoAddress,
    /// It waits for its turn to be opened.
    Opening,
    /// It is for this machine's programs, and another router of the mesh serves them.
    Resting,
    /// It cannot be used, for this reason.
    Failed(String),
}

impl Condition {
    /// The word that users see.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Absent => "absent",
            Self::Down => "down",
            Self::NoAddress => "no-address",
            Self::Opening => "opening",
            Self::Resting => "resting",
            Self::Failed(_) => "failed",
        }
    }
}

/// An interface that the configuration names or matches.
#[derive(Clone, Debug)]
pub struct InterfaceFacts {
    pub name: Arc<str>,
    pub condition: Condition,
    /// Whether it is one of cbtd's own tunnels.
    pub is_tunnel: bool,
    /// The CBT routers there, of both families.
    pub routers: Vec<IpAddr>,
    /// Whether the group's family runs there.
    pub has_family: bool,
    /// Whether its device has an address that is not link-local, of either family.
    pub has_address: bool,
    /// Whether it is a bridge that sends IGMPv2 queries of its own.
    pub is_older_querier: bool,
    /// Whether this machine's firewall keeps the group from the programs there.
    pub is_denied: bool,
    /// Whether it makes the data for them arrive on the VPN's device.
    pub is_diverted: bool,
    /// How long ago the kernel last refused a copy there, of whatever group.
    pub since_refusal: Option<Duration>,
}

/// A route of the kernel over a device that the router does not use.
pub struct UnusedRoute {
    pub device: String,
    /// Whether the address is on that link itself.
    pub is_on_link: bool,
    /// Whether it is a default route, which says little of where the address is.
    pub is_default: bool,
}

/// What the router's host machine knows, and the protocol does not.
pub struct MachineState<'a, A: Family> {
    pub now: Time,
    pub interfaces: Vec<InterfaceFacts>,
    pub drops: &'a Drops,
    /// The source and destination of recent datagrams that no UDP tunnel accepted, newest first.
    pub strays: Vec<(SocketAddr, SocketAddr)>,
    /// The devices on which programs of this machine have joined the group.
    pub local_joins: Vec<String>,
    /// The flows of the group in question.
    pub flows: Vec<FlowView>,
    /// The mesh, if the router is in one.
    pub mesh: Option<MeshView>,
    /// The pods, if the router serves a Kubernetes node.
    pub cluster: Option<&'a ClusterFacts>,
    /// Whether the kernel has a route to an address, over whatever device.
    pub is_routed: &'a dyn Fn(A) -> bool,
    /// The kernel's route to an address, if the router does not use that route's device.
    pub unused_route: &'a dyn Fn(A) -> Option<UnusedRoute>,
    /// How many of a tree's packets were forwarded, and how many dropped.
    pub counts: &'a dyn Fn(TreeKey<A>) -> (u64, u64),
    /// The forwarded and dropped packets of a group, from one sender or from all. Counting starts
    /// with the first call.
    pub flow_counts: &'a dyn Fn(Option<A>, Group<A>) -> (u64, u64),
}

/// The summary lines and the findings for a question.
pub fn explain<A: Family>(
    router: &Router<A>,
    machine: &MachineState<A>,
    question: &Question,
) -> Explanation {
    let carrier = relay::of_carrier(router, question);
    let [facts, tree] = [question, carrier.as_ref().unwrap_or(question)]
        .map(|asked| Facts::open(router, machine, asked));
    Explanation {
        group: if carrier.is_some() { relay::kind(&facts) } else { facts.kind() },
        core: tree.core(),
        route: tree.route(),
        role: tree.role(),
        paths: paths::lines(&facts),
        members: facts.members(),
        packets: facts.packets(),
        traffic: tree.traffic(),
        findings: findings(router, machine, question),
    }
}

/// The findings alone, faults first.
pub fn findings<A: Family>(
    router: &Router<A>,
    machine: &MachineState<A>,
    question: &Question,
) -> Vec<Finding> {
    if let Some(carrier) = relay::of_carrier(router, question) {
        let mut findings = relay::findings(router, machine, question, &carrier);
        findings.sort_by_key(|finding| !finding.is_fault);
        return findings;
    }
    if question.group.is_link_local() {
        let (range, other) = A::either(
            ("in 224.0.0.0/24", "239.0.0.0/8"),
            ("whose scope is the interface or the link", "ff05::/16"),
        );
        let is_whole = question.group.to_string().parse::<Relayed<IpAddr>>().is_ok();
        let port = if is_whole {
            String::new()
        } else {
            format!(
                " with its UDP port, as in `{}`",
                SocketAddr::new(question.group.address(), 8001)
            )
        };
        let (cause, cure) = match can_relay(question.group) {
            true if question.group == Group::BROADCAST.any() => (
                "No router forwards broadcast, unless it is told to relay it.".into(),
                "Add its UDP port to `relay` on each LAN's interface, as in `broadcast:56700`."
                    .into(),
            ),
            true => (
                format!("No router forwards a group {range}, unless it is told to relay it."),
                format!(
                    "Add it to `relay` on each LAN's interface{port}, or use another group, such as one in {other}."
                ),
            ),
            false => (
                format!(
                    "No router forwards a group {range}. This one belongs to a routing protocol or to the link \
                     itself, so it is never relayed either."
                ),
                format!("Put the hosts on one link, or use another group, such as one in {other}."),
            ),
        };
        // This router may only be meant to carry the group between others.
        let facts = Facts::open(router, machine, question);
        let untrusted = relay::relay_untrusted(&facts).filter(|_| can_relay(question.group));
        let untrusted = untrusted.map(|finding| Finding { is_fault: false, ..finding });
        return [fault(Code::LinkLocal, cause, cure)].into_iter().chain(untrusted).collect();
    }
    let facts = Facts::open(router, machine, question);
    let subjects = [
        mesh::findings,
        pods::findings,
        paths::findings,
        lines::findings,
        packets::findings,
        filters::findings,
        arrivals::findings,
        streams::findings,
        links::findings,
        senders::findings,
        liveness::findings,
        routes::findings,
        hosts::findings,
        upstream::findings,
        border::findings,
        relay::in_transit,
    ];
    let mut findings: Vec<_> = subjects.into_iter().flat_map(|check| check(&facts)).collect();
    findings.sort_by_key(|finding| !finding.is_fault);
    findings
}

/// The answer about an IPv6 group, where IPv6 is off.
pub fn ipv6_is_off(question: &Question) -> Explanation {
    let cure = "Set `ipv6: true`, or start it with `--ipv6`, here and on every other router.";
    let [core, route, role, members, traffic] =
        ["none", "-", "off the tree", "none", "none"].map(String::from);
    let findings = vec![fault(Code::Ipv6Off, "This router does not route IPv6.".into(), cure)];
    Explanation {
        group: question.group.to_string(),
        core,
        route,
        role,
        paths: Vec::new(),
        members,
        packets: vec!["none can arrive".into()],
        traffic,
        findings,
    }
}

/// A fault if `is_fault`, and a note otherwise.
fn fault_if(is_fault: bool, code: Code, cause: String, cure: impl Into<String>) -> Finding {
    Finding { code, is_fault, cause, cure: cure.into() }
}

fn fault(code: Code, cause: String, cure: impl Into<String>) -> Finding {
    fault_if(true, code, cause, cure)
}

fn note(code: Code, cause: String, cure: impl Into<String>) -> Finding {
    fault_if(false, code, cause, cure)
}

/// A number of packets, in words.
pub fn count_packets(count: u64) -> String {
    format!("{count} packet{}", if count == 1 { "" } else { "s" })
}

fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let mut items = items.into_iter();
    let first: Vec<_> = items.by_ref().take(LISTED).map(|item| item.to_string()).collect();
    match items.count() {
        0 if first.is_empty() => "none".into(),
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}
