//! One case's network, for one peer.
//!
//! ```text
//! sender ── in[forwarder]out0 ── … ── in[forwarder]out0..outN ── receivers
//! ```

use std::net::Ipv4Addr;

use cbtd::bench::{Feed, Host, Memberships, Rig, Source};
use nix::sys::signal::Signal;

use crate::cases::{Case, Shape};
use crate::crowd::crowd_reports;
use crate::generator::Generator;
use crate::peers::{Peer, Running};
use crate::support::overlay::Tinc;
use crate::support::{Net, Node, Router, wait_until};
use crate::{cpus, mesh};

const CORE: Ipv4Addr = Ipv4Addr::new(10, 255, 0, 1);

/// RFC 2189's timers, but for an election that would take 3 s.
pub const SLOW: &str = "{holdtime: 100ms}";
pub const FAST: &str = "{profile: fast}";

pub struct Bed {
    pub peer: Peer,
    pub rig: Rig,
    pub sender: Node,
    pub receivers: Vec<Node>,
    /// From the sender's on. A [`Shape::Leaf`]'s core comes last.
    pub routers: Vec<Router>,
    others: Vec<Running>,
    _sender_memberships: Option<Memberships>,
    _tinc: Option<Tinc>,
}

/// Starts cbtd on every interface that a bed can have.
pub fn router(node: &Node, timers: &str) -> Router {
    router_of(Peer::Cbtd, node, timers)
}

/// The same for any peer that is cbtd.
pub fn router_of(peer: Peer, node: &Node, timers: &str) -> Router {
    let (switch, core) = match peer {
        Peer::CbtdIpv6 => ("ipv6: true\n", ", {groups: 'ff05::/16', address: 'fd00::1'}"),
        Peer::CbtdSolo => ("dataplane: {helpers: 0}\n", ""),
        Peer::CbtdBusy => ("dataplane: {poll: busy}\n", ""),
        _ => ("", ""),
    };
    node.router_from(
        &peer.binary().unwrap(),
        &format!(
            "{switch}interfaces: [{{name: in}}, {{name: up}}, {{name: 'out*'}}]\n\
         cores: [{{groups: 239.0.0.0/8, address: {CORE}}}{core}]\n\
         timers: {timers}"
        ),
    )
}

/// Links `from` to `to` with subnet `10.FIRST.SECOND.0/24`, in which they are hosts 1 and 2.
pub fn connect(net: &Net, from: (&Node, &str), to: (&Node, &str), (first, second): (usize, usize)) {
    let [one, two] = [1, 2].map(|host| format!("10.{first}.{second}.{host}/24"));
    net.link((from.0, from.1, &one), (to.0, to.1, &two));
}

/// A row of nodes, each linked to the next, with routes to the core on the one at `core`.
pub fn row(net: &Net, length: usize, core: Option<usize>) -> Vec<Node> {
    let nodes: Vec<_> = (0..length).map(|index| net.node(&format!("r{index}"))).collect();
    for (index, pair) in nodes.windows(2).enumerate() {
        connect(net, (&pair[0], "out0"), (&pair[1], "in"), (1, index));
    }
    for (index, node) in nodes.iter().enumerate() {
        node.ip(&match core {
            None => continue,
            Some(core) if index < core => format!("route add {CORE} via 10.1.{index}.2"),
            Some(core) if index > core => format!("route add {CORE} via 10.1.{}.1", index - 1),
            Some(_) => format!("address add {CORE}/32 dev lo"),
        });
    }
    nodes
}

/// The sum of a router's counters that have this name, on one interface.
pub fn counter(router: &Router, interface: &str, name: &str) -> u64 {
    reasoned(router, interface, name, None)
}

/// [`counter`], for one reason if that is given.
pub fn reasoned(router: &Router, interface: &str, name: &str, reason: Option<&str>) -> u64 {
    router.sum_counters(|row| {
        row["interface"] == interface
            && row["counter"] == name
            && reason.is_none_or(|reason| row["reason"] == reason)
    })
}

pub fn count_groups(router: &Router) -> usize {
    router.show("groups").as_array().unwrap().len()
}

impl Bed {
    /// Builds the network, and returns once it has passed [`verify`](Rig::verify).
    pub fn new(net: &Net, case: &Case, peer: Peer) -> Self {
        let (length, core) = match case.shape {
            Shape::Single | Shape::Decapsulate => (1, Some(0)),
            Shape::Leaf => (1, None),
            Shape::Tunnel => (2, Some(1)),
            Shape::Chain => (3, Some(1)),
            Shape::Mesh { is_encrypted } => {
                let (mut receivers, routers, _tinc) =
                    mesh::build(net, case.fan_out + 1, peer, is_encrypted);
                let sender = receivers.remove(0);
                let device = if routers.is_empty() { "over" } else { "eth0" };
                let rig = rig(case, peer, (&sender, &receivers), device);
                let (others, _sender_memberships) = (Vec::new(), None);
                return Self {
                    peer,
                    rig,
                    sender,
                    receivers,
                    routers,
                    others,
                    _sender_memberships,
                    _tinc,
                }
                .checked();
            }
        };
        let (nodes, sender) = (row(net, length, core), net.node("sender"));
        connect(net, (&sender, "eth0"), (&nodes[0], "in"), (0, 0));
        sender.ip("route add default via 10.0.0.2");
        let outputs: Vec<_> = (0..case.fan_out).map(|index| format!("out{index}")).collect();
        let receivers = outputs.iter().enumerate().map(|(index, output)| {
            let node = net.node(&format!("host{index}"));
            connect(net, (&nodes[length - 1], output), (&node, "eth0"), (2, index));
            if !case.offloads {
                nodes[length - 1].disable_offloads(output);
            }
            node
        });
        let receivers: Vec<_> = receivers.collect();
        let is_v6 = peer == Peer::CbtdIpv6;
        if is_v6 {
            let ends = receivers
                .iter()
                .map(|node| (node, "eth0"))
                .zip(outputs.iter().map(|name| (&nodes[0], &**name)));
            for (subnet, pair) in ends.chain([((&sender, "eth0"), (&nodes[0], "in"))]).enumerate() {
                for ((node, name), own) in [(pair.0, 1), (pair.1, 2)] {
                    node.sysctl(&format!("net.ipv6.conf.{name}.accept_dad"), "0");
                    node.sysctl(&format!("net.ipv6.conf.{name}.disable_ipv6"), "0");
                    node.ip(&format!("address add fd01:{subnet}::{own}/64 dev {name}"));
                }
            }
            nodes[0].ip("address add fd00::1/128 dev lo");
        }
        if !case.offloads || case.is_feed || peer.needs_finished_checksums() {
            sender.disable_offloads("eth0");
        }

        cpus::confine(if case.is_feed { cpus::all() } else { cpus::forwarders() });
        let (mut routers, mut others) = (Vec::new(), Vec::new());
        for (index, node) in nodes.iter().enumerate() {
            let outputs = if index + 1 == length { &outputs } else { &outputs[..1] };
            if peer.binary().is_some() {
                routers.push(router_of(
                    peer,
                    node,
                    if case.shape == Shape::Leaf { FAST } else { SLOW },
                ));
            } else {
                others.push(peer.start(net, node, outputs));
            }
        }
        cpus::confine(if case.is_feed { cpus::all() } else { cpus::generator() });
        if case.shape == Shape::Leaf {
            let core = row(net, 1, Some(0)).remove(0);
            connect(net, (&core, "out0"), (&nodes[0], "up"), (1, 0));
            nodes[0].ip(&format!("route add {CORE} via 10.1.0.1"));
            routers.push(router(&core, FAST));
        }
        if let Some(last) = routers.get(length - 1) {
            last.wait_for_elections(&outputs.iter().map(String::as_str).collect::<Vec<_>>());
        }
        if peer == Peer::CbtdFull {
            let socket = receivers[0].injector("eth0");
            crowd_reports(&receivers[0], 100_000).iter().for_each(|r| drop(socket.send(r)));
            wait_until("the table is full", || count_groups(&routers[0]) == 100_000);
        }
        // A member's packets go natively from its first hop on.
        let join = || sender.run(|| Memberships::join("eth0", 1, false)).unwrap();
        let _sender_memberships = (case.shape == Shape::Chain).then(join);
        if let (Shape::Chain, Some(first)) = (case.shape, routers.first()) {
            wait_until("the sender's router is on the tree", || count_groups(first) == 1);
        }
        let rig = rig(case, peer, (&sender, &receivers), "eth0");
        Self { peer, rig, sender, receivers, routers, others, _sender_memberships, _tinc: None }
            .checked()
    }

    fn checked(self) -> Self {
        let outcome = self.rig.wait_for_paths().and_then(|()| self.rig.verify());
        outcome.unwrap_or_else(|error| panic!("{}: {error:#}", self.peer.name()));
        cbtd::bench::Bed::set_turn(&self, false);
        self
    }
}

fn rig(case: &Case, peer: Peer, (sender, receivers): (&Node, &[Node]), device: &str) -> Rig {
    let (load, is_v6) = (case.load.clone(), peer == Peer::CbtdIpv6);
    let source: Box<dyn Source> = if case.is_feed && !matches!(case.shape, Shape::Mesh { .. }) {
        let address = sender.address(device);
        Box::new(sender.run(|| Feed::open(device, address, &load)).unwrap())
    } else {
        Box::new(Generator::new((sender, device), case, CORE, is_v6))
    };
    let join = |node: &Node| node.run(|| Host::join(device, load.groups, is_v6)).unwrap();
    Rig { hosts: receivers.iter().map(join).collect(), load, source, is_pinned: !case.is_feed }
}

impl cbtd::bench::Bed for Bed {
    fn rig(&mut self) -> &mut Rig {
        &mut self.rig
    }

    /// A forwarder that polls without rest is stopped while the others have their turn.
    fn set_turn(&self, has_turn: bool) {
        for router in self.routers.iter().filter(|_| self.peer == Peer::CbtdBusy) {
            router.signal(if has_turn { Signal::SIGCONT } else { Signal::SIGSTOP });
        }
        self.others.iter().for_each(|other| other.set_paused(!has_turn));
    }
}
