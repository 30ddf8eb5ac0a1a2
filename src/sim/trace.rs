//! The readable record of a run.

use super::plan::{PortId, RouterId};
use super::wire::Frame;
use super::world::{Action, World};
use crate::protocol::Event;
use crate::protocol::view::Progress;
use crate::types::{Family, IfId, TreeKey};
use crate::wire::cbt::Message;

/// Starts the lines of packets that come round regularly, so that a short trace can leave them out.
pub(super) const ROUTINE: char = '~';

fn list<A: Family>(trees: &[TreeKey<A>]) -> String {
    trees.iter().map(TreeKey::to_string).collect::<Vec<_>>().join(" ")
}

impl<A: Family> World<A> {
    fn note(&mut self, line: impl FnOnce(&Self) -> (char, String)) {
        if self.trace.is_some() {
            let (mark, text) = line(self);
            let line = format!("{mark}{:>12}  {text}", self.now);
            self.trace.iter_mut().for_each(|trace| trace.push(line.clone()));
        }
    }

    pub(super) fn port_name(&self, port: PortId) -> String {
        let port = &self.plan.ports[port];
        format!("{}/s{}", self.plan.routers[port.router].name, port.segment)
    }

    fn link_name(&self, router: RouterId, interface: IfId) -> String {
        format!("s{}", self.plan.ports[self.plan.routers[router].ports[interface.index()]].segment)
    }

    fn address_name(&self, address: A) -> String {
        self.plan
            .owner(address)
            .map_or(address.to_string(), |id| self.plan.routers[id].name.clone())
    }

    pub(super) fn describe_plan(&mut self) {
        for id in 0..self.plan.segments.len() {
            self.note(|world| {
                let segment = &world.plan.segments[id];
                let ports = segment.ports.iter().map(|port| &world.plan.ports[*port]);
                let ports = ports.map(|port| {
                    let name = &world.plan.routers[port.router].name;
                    let addresses = port.addresses.iter().map(ToString::to_string);
                    let details: Vec<_> = addresses.chain(port.settings.iter().cloned()).collect();
                    format!("{name} (cost {}; {})", port.cost, details.join(", "))
                });
                let hosts = segment
                    .hosts
                    .iter()
                    .map(|host| format!("h{host} ({})", world.plan.hosts[*host].address));
                (
                    '#',
                    format!(
                        "s{id}, {:?}{}, next hops {:?}: {}",
                        segment.kind,
                        if segment.is_point_to_point { " without MACs" } else { "" },
                        segment.next_hops,
                        ports.chain(hosts).collect::<Vec<_>>().join(", ")
                    ),
                )
            });
        }
        for id in 0..self.plan.routers.len() {
            self.note(|world| {
                let router = &world.plan.routers[id];
                (
                    '#',
                    format!(
                        "{} is {}{}, kernel {:?}{}: {}",
                        router.name,
                        super::Plan::<A>::loopback(id),
                        router.decoy.map(|decoy| format!(" and {decoy}")).unwrap_or_default(),
                        router.kernel,
                        if router.timers.is_some() { ", other timers" } else { "" },
                        router.settings.trim().replace('\n', "; ")
                    ),
                )
            });
        }
    }

    pub(super) fn trace_action(&mut self, action: Action<A>) {
        let either = |flag, yes, no| if flag { yes } else { no };
        self.note(|world| {
            let name = |id: RouterId| &world.plan.routers[id].name;
            let text = match action {
                Action::Membership(host, key, joins) => {
                    format!("h{host} {} {key}", either(joins, "joins", "leaves"))
                }
                Action::RestartHost(host) => format!("h{host} restarts"),
                Action::Carrier(port, up) => {
                    format!("{} {} carrier", world.port_name(port), either(up, "gains", "loses"))
                }
                Action::Mute(port, on) => format!(
                    "{} {}",
                    world.port_name(port),
                    either(on, "cannot send", "sends again")
                ),
                Action::Deaf(port, on) => format!(
                    "{} {}",
                    world.port_name(port),
                    either(on, "cannot hear", "hears again")
                ),
                Action::Split(segment, 0) => format!("s{segment} is whole again"),
                Action::Split(segment, mask) => format!("s{segment} splits ({mask:#b})"),
                Action::Noise(segment, noise) => format!("s{segment} has {noise:?}"),
                Action::Cost(port, cost) => format!("{} costs {cost}", world.port_name(port)),
                Action::Crash(id) => format!("{} crashes", name(id)),
                Action::Stop(id) => format!("{} shuts down", name(id)),
                Action::Start(id) => format!("{} starts", name(id)),
                Action::ChangeMac(port) => format!("{} changes its MAC", world.port_name(port)),
                Action::AddAddress(port) => format!("{} gains an address", world.port_name(port)),
                Action::DropAddress(port) => {
                    format!("{} drops its old addresses", world.port_name(port))
                }
                Action::StaleAck(id, tree) => format!("{} gets a stale ack for {tree}", name(id)),
                Action::Converge(within) => format!("unicast routing converges within {within:?}"),
            };
            ('!', text)
        });
    }

    pub(super) fn trace_event(&mut self, id: RouterId, event: &Event<A>) {
        self.note(|world| {
            let tree = event.tree.map(|tree| tree.to_string());
            let link = event.interface.map(|interface| world.link_name(id, interface));
            let details: Vec<_> = [tree, link, event.address.map(|one| world.address_name(one))]
                .into_iter()
                .flatten()
                .collect();
            (
                ' ',
                format!(
                    "{}: {} {} ({})",
                    world.plan.routers[id].name,
                    event.kind.name(),
                    details.join(" "),
                    event.cause
                ),
            )
        });
    }

    pub(super) fn trace_frame(&mut self, frame: &Frame<A>, survives: bool) {
        self.note(|world| {
            let (mark, what) = match frame.cbt() {
                Some(Message::Join(join)) => {
                    (' ', format!("JOIN {} to {}", join.tree, world.address_name(join.target)))
                }
                Some(Message::Ack { tree, .. }) => (' ', format!("ACK {tree}")),
                Some(Message::Quit { tree, .. }) => (' ', format!("QUIT {tree}")),
                Some(Message::Flush(trees)) => (' ', format!("FLUSH {}", list(&trees))),
                Some(Message::FlushAll) => (' ', "FLUSH all".into()),
                Some(Message::EchoReply { trees, .. }) => {
                    (ROUTINE, format!("ECHO_REPLY {}", list(&trees)))
                }
                Some(Message::TreeList(one)) => {
                    (' ', format!("TREE_LIST {} of {}", one.role.name(), one.trees.len()))
                }
                Some(other) => (ROUTINE, format!("{other:?}")),
                None => {
                    let outside = || {
                        crate::decode::decode(&frame.bytes)
                            .map_or("?".into(), |one| one.to_string())
                    };
                    (ROUTINE, frame.igmp().map_or_else(outside, |message| format!("{message:?}")))
                }
            };
            let packet = frame.packet();
            let sender = frame
                .sender
                .map_or(packet.source.to_string(), |id| world.plan.routers[id].name.clone());
            let receiver = if packet.destination.is_multicast() {
                "all".into()
            } else {
                world.address_name(packet.destination)
            };
            let fate = if survives { "" } else { " (lost)" };
            (mark, format!("  s{} {sender} > {receiver}: {what}{fate}", frame.segment))
        });
    }

    /// The trace so far, and then every router's trees. Empty unless the world is traced.
    pub fn take_trace(&mut self) -> Vec<String> {
        for id in 0..self.nodes.len() {
            let mut trees: Vec<_> =
                self.router(id).into_iter().flat_map(|router| router.trees()).collect();
            trees.sort_by_key(|tree| tree.key);
            for tree in trees {
                self.note(|world| {
                    let state = match tree.progress {
                        Progress::OnTree { hop, parent } => format!(
                            "hangs from {} on {}",
                            world.address_name(parent),
                            world.link_name(id, hop.interface)
                        ),
                        Progress::Joining { hop, .. } => format!(
                            "joins via {} on {}",
                            world.address_name(hop.address),
                            world.link_name(id, hop.interface)
                        ),
                        Progress::Root(_) => "is the root".into(),
                        other => format!("is {other:?}"),
                    };
                    let children: Vec<_> =
                        tree.children.iter().map(|child| world.link_name(id, *child)).collect();
                    (
                        '=',
                        format!(
                            "{} for {} {state}; children [{}]",
                            world.plan.routers[id].name,
                            tree.key,
                            children.join(" ")
                        ),
                    )
                });
            }
        }
        self.trace.take().unwrap_or_default()
    }
}
