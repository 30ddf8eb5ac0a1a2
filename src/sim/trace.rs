//! Writes the text that `cbtd sim --trace` prints: the plan, actions, events and packets.

use super::plan::{Plan, PortId, RouterId, RouterPlan};
use super::wire::Frame;
use super::world::{Action, World};
use crate::protocol::Event;
use crate::protocol::view::Progress;
use crate::types::{Family, IfId};
use crate::wire::cbt::Message;

/// Marks the lines of periodic packets, so that a short trace can leave them out.
pub(super) const ROUTINE: char = '~';

impl<A: Family> World<A> {
    pub(super) fn note(&mut self, mark: char, text: impl FnOnce(&Self) -> String) {
        let line = self.trace.is_some().then(|| format!("{mark}{:>12}  {}", self.now, text(self)));
        self.trace.iter_mut().zip(line).for_each(|(trace, line)| trace.push(line));
    }

    pub(super) fn port_name(&self, port: PortId) -> String {
        let port = &self.plan.ports[port];
        format!("{}/s{}", self.plan.routers[port.router].name, port.segment)
    }

    fn link_name(&self, router: RouterId, interface: IfId) -> String {
        format!("s{}", self.segment_at(router, interface))
    }

    fn address_name(&self, address: A) -> String {
        self.plan.owner(address).map_or(address.to_string(), |id| self.name(id).to_owned())
    }

    pub(super) fn describe_plan(&mut self) {
        for (id, segment) in self.plan.segments.clone().into_iter().enumerate() {
            self.note('#', |World { plan, .. }| {
                let ports = segment.ports.iter().map(|port| &plan.ports[*port]).map(|port| {
                    let addresses = port.addresses.iter().map(ToString::to_string);
                    let details =
                        Vec::from_iter(addresses.chain(port.settings.iter().cloned())).join(", ");
                    format!("{} (cost {}; {details})", plan.routers[port.router].name, port.cost)
                });
                let hosts =
                    segment.hosts.iter().map(|id| format!("h{id} ({})", plan.hosts[*id].address));
                let stations = Vec::from_iter(ports.chain(hosts)).join(", ");
                let macs = if segment.is_point_to_point { " without MACs" } else { "" };
                let (kind, next_hops) = (segment.kind, segment.next_hops);
                format!("s{id}, {kind:?}{macs}, next hops {next_hops:?}: {stations}")
            });
        }
        for (id, router) in self.plan.routers.clone().into_iter().enumerate() {
            let RouterPlan { name, kernel, .. } = &router;
            let (own, settings) =
                (Plan::<A>::loopback(id), router.settings.trim().replace('\n', "; "));
            let decoy = router.decoy.map(|decoy| format!(" and {decoy}")).unwrap_or_default();
            let timers = router.timers.as_deref().unwrap_or("as usual");
            let plain = if router.is_plain { ", plain" } else { "" };
            self.note('#', |_| {
                format!(
                    "{name} is {own}{decoy}{plain}, kernel {kernel:?}, timers {timers}: {settings}"
                )
            });
        }
    }

    pub(super) fn trace_action(&mut self, action: Action<A>) {
        let either = |flag, yes, no| if flag { yes } else { no };
        self.note('!', |world| {
            let name = |id: RouterId| &world.plan.routers[id].name;
            let port = |port, what: &str| format!("{} {what}", world.port_name(port));
            match action {
                Action::Membership(host, key, joins) => {
                    format!("h{host} {} {key}", either(joins, "joins", "leaves"))
                }
                Action::RestartHost(host) => format!("h{host} restarts"),
                Action::Carrier(id, up) => port(id, either(up, "gains carrier", "loses carrier")),
                Action::Mute(id, on) => port(id, either(on, "cannot send", "sends again")),
                Action::Deaf(id, on) => port(id, either(on, "cannot hear", "hears again")),
                Action::Split(segment, 0) => format!("s{segment} is whole again"),
                Action::Split(segment, mask) => format!("s{segment} splits ({mask:#b})"),
                Action::Noise(segment, noise) => format!("s{segment} has {noise:?}"),
                Action::Cost(port, cost) => format!("{} costs {cost}", world.port_name(port)),
                Action::Crash(id) => format!("{} crashes", name(id)),
                Action::Stop(id) => format!("{} shuts down", name(id)),
                Action::Start(id) => format!("{} starts", name(id)),
                Action::ChangeMac(id) => port(id, "changes its MAC"),
                Action::AddAddress(id) => port(id, "gains an address"),
                Action::DropAddress(id) => port(id, "drops its old addresses"),
                Action::StaleAck(id, tree) => format!("{} gets a stale ack for {tree}", name(id)),
                Action::Converge(within) => format!("unicast routing converges within {within:?}"),
            }
        });
    }

    pub(super) fn trace_event(&mut self, id: RouterId, event: &Event<A>) {
        self.note(' ', |world| {
            let tree = event.tree.map(|tree| tree.to_string());
            let link = event.interface.map(|interface| world.link_name(id, interface));
            let details = [tree, link, event.address.map(|ip| world.address_name(ip))];
            let details = Vec::from_iter(details.into_iter().flatten()).join(" ");
            format!("{}: {} {details} ({})", world.name(id), event.kind.name(), event.cause)
        });
    }

    pub(super) fn trace_frame(&mut self, frame: &Frame<A>, survives: bool) {
        use Message::*;
        if self.trace.is_none() {
            return;
        }
        let is_change = matches!(
            frame.cbt(),
            Some(Join(_) | Ack { .. } | Quit { .. } | Flush(_) | FlushAll | TreeList(_))
        );
        let what =
            crate::decode::decode(&frame.bytes).map_or("?".into(), |packet| packet.to_string());
        self.note(if is_change { ' ' } else { ROUTINE }, |world| {
            let sender = frame.sender.map_or("a host", |id| world.name(id));
            let fate = if survives { "" } else { " (lost)" };
            format!("  s{} {sender}: {what}{fate}", frame.segment)
        });
    }

    /// The trace so far, and then every router's trees. Empty unless the world is traced.
    pub fn take_trace(&mut self) -> Vec<String> {
        for id in 0..self.nodes.len() {
            let mut trees =
                Vec::from_iter(self.router(id).into_iter().flat_map(|router| router.trees()));
            trees.sort_by_key(|tree| tree.key);
            for tree in trees {
                self.note('=', |world| {
                    let on = |address, link| {
                        format!("{} on {}", world.address_name(address), world.link_name(id, link))
                    };
                    let state = match tree.progress {
                        Progress::OnTree { hop, parent } => {
                            format!("hangs from {}", on(parent, hop.interface))
                        }
                        Progress::Joining { hop, .. } => {
                            format!("joins via {}", on(hop.address, hop.interface))
                        }
                        Progress::Root(_) => "is the root".into(),
                        other => format!("is {other:?}"),
                    };
                    let children =
                        Vec::from_iter(tree.children.iter().map(|link| world.link_name(id, *link)));
                    let (name, children) = (world.name(id), children.join(" "));
                    format!("{name} for {} {state}; children [{children}]", tree.key)
                });
            }
        }
        self.trace.take().unwrap_or_default()
    }
}
