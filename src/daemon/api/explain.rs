//! Gathers what `explain` needs to know of this machine.

use std::cmp::Reverse;
use std::net::IpAddr;

use crate::config::InterfaceType;
use crate::daemon::state::Daemon;
use crate::diagnose::{
    self, Explanation, Finding, InterfaceFacts, MachineState, Question, UnusedRoute,
};
use crate::protocol::Router;
use crate::sys::joins;
use crate::types::{Family, Group};

/// The devices on which this machine's own sockets have joined a group.
pub(super) fn local_joins(group: Group<IpAddr>) -> Vec<String> {
    joins::devices_with(group)
}

impl Daemon {
    pub(super) fn explain(&self, question: &Question, local_joins: Vec<String>) -> Explanation {
        let mut answer = match (question.group.address(), self.wiring.v6()) {
            (IpAddr::V4(_), _) => {
                let router = self.wiring.v4();
                self.with_machine_state(router, question, local_joins, |machine| {
                    diagnose::explain(router, machine, question)
                })
            }
            (IpAddr::V6(_), Some(router)) => {
                let mut answer =
                    self.with_machine_state(router, question, local_joins, |machine| {
                        diagnose::explain(router, machine, question)
                    });
                answer.findings.extend(diagnose::without_ipv6(self.wiring.v4(), router));
                answer
            }
            (IpAddr::V6(_), None) => diagnose::ipv6_is_off(question),
        };
        self.adapt_cures(&mut answer.findings);
        answer
    }

    /// Cures are written for a router that has a file.
    pub(super) fn adapt_cures(&self, findings: &mut [Finding]) {
        if !self.has_file {
            diagnose::fit_to_flags(findings, self.wiring.config());
        }
    }

    /// Gathers the machine's facts, and calls `inspect` with them.
    pub(super) fn with_machine_state<A: Family, T>(
        &self,
        router: &Router<A>,
        question: &Question,
        mut local_joins: Vec<String>,
        inspect: impl FnOnce(&MachineState<A>) -> T,
    ) -> T {
        let dataplane = &self.wiring.dataplane;
        let ports = || self.interfaces.all().values();
        // On the kernel's side of a TAP port, a program is a host like any other.
        let is_tap = |name: &str| {
            ports().any(|port| *port.name == *name && port.settings.kind == InterfaceType::Tap)
        };
        local_joins.retain(|name| !is_tap(name));
        // Refused IP-in-IP is counted apart from the interface that it leaves by.
        let core = question.group.only().and_then(|group| router.table().core_of(group));
        let to_core = core.and_then(|core| router.lookup(core.0)).map(|hop| hop.interface);
        let since_refusal = |id| {
            let wrapped = dataplane.since_wrapped_refusal().filter(|_| to_core == Some(id));
            dataplane.since_refusal(id).into_iter().chain(wrapped).min()
        };
        // The router itself joins IPv6 groups on `lo`, to hand them to the programs that it serves.
        if A::IS_V6 && ports().any(|interface| interface.serves_programs_in(question.group)) {
            let devices = &self.interfaces.kernel().devices;
            let loopback = devices.iter().find(|device| device.is_loopback);
            local_joins.retain(|name| loopback.is_none_or(|device| device.name != *name));
        }
        let v4 = self.wiring.v4().neighbors();
        let v4 = v4.map(|router| (router.hop.interface, router.hop.address.into()));
        let v6 = self.wiring.v6().into_iter().flat_map(|v6| v6.neighbors());
        let routers = Vec::from_iter(
            v4.chain(v6.map(|router| (router.hop.interface, router.hop.address.into()))),
        );
        let routers_on = |id| routers.iter().filter(move |(on, _)| *on == id);
        // The mesh's own entry only holds counters, and is no link.
        let interfaces = (self.interfaces.all().iter())
            .filter(|(_, port)| !port.settings.is_of_mesh() || port.settings.remote.is_some())
            .map(|(id, port)| InterfaceFacts {
                since_refusal: since_refusal(*id),
                routers: routers_on(*id).map(|(_, router)| *router).collect(),
                has_family: router.links().any(|(_, link)| link.spec.name == *port.name),
                has_address: port.has_address(),
                name: port.name.clone(),
                is_denied: port.denies(question.group.address()),
                is_diverted: port.is_diverted() && !A::IS_V6,
                condition: port.condition.clone(),
                is_tunnel: port.settings.remote.is_some(),
                is_older_querier: port.device.as_ref().is_some_and(|device| {
                    A::either(device.is_older_querier, device.is_older_mld_querier)
                }),
            });
        let (kernel, cluster) = (self.interfaces.kernel(), self.interfaces.cluster());
        let route = |to: A| {
            let covering = kernel.routes.iter().filter(|hop| hop.prefix.contains(&to.ip()));
            covering.min_by_key(|hop| (Reverse(hop.prefix.prefix_len()), hop.metric))
        };
        let machine = MachineState {
            now: self.now(),
            interfaces: interfaces.collect(),
            drops: self.drops.samples(),
            strays: dataplane.strays().iter().map(|stray| (stray.from, stray.to)).collect(),
            local_joins,
            flows: dataplane.flows(Some(question.group.address())),
            mesh: self.mesh.as_ref().map(|mesh| mesh.view(self.now())),
            cluster,
            is_routed: &|to| route(to).is_some_and(|hop| hop.device.is_some()),
            unused_route: &|to| {
                let hop = route(to)?;
                let device =
                    kernel.devices.iter().find(|device| Some(device.index) == hop.device)?;
                let is_used = device.is_loopback
                    || ports().any(|port| *port.name == device.name)
                    || cluster.is_some_and(|cluster| cluster.has_device(&device.name));
                let (is_on_link, is_default) =
                    (hop.gateway.is_none(), hop.prefix.prefix_len() == 0);
                (!is_used).then(|| UnusedRoute {
                    device: device.name.clone(),
                    is_on_link,
                    is_default,
                })
            },
            counts: &|key| {
                let counts = dataplane.tree_counters(key);
                (counts.packets, counts.dropped)
            },
            flow_counts: &|source, group| {
                let counts = dataplane.watch((source, group));
                (counts.packets, counts.dropped)
            },
        };
        inspect(&machine)
    }
}
