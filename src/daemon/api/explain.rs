//! Gathers what `explain` needs to know of this machine.

use std::net::Ipv4Addr;

use crate::config::InterfaceType;
use crate::daemon::state::Daemon;
use crate::diagnose::{self, Explanation, InterfaceFacts, Question, Surroundings};
use crate::types::Group;

/// The devices on which this machine's own sockets have joined a group.
pub(super) fn local_joins(group: Group) -> Vec<String> {
    let listing = std::fs::read("/proc/net/igmp").unwrap_or_default();
    let wanted = format!("{:08X}", u32::from_ne_bytes(group.address().octets()));
    let (text, mut device, mut devices) = (String::from_utf8_lossy(&listing), "", Vec::new());
    for line in text.lines().skip(1) {
        let mut words = line.split([' ', '\t', ':']).filter(|word| !word.is_empty());
        match (line.starts_with('\t'), words.next()) {
            (false, _) => device = words.next().unwrap_or_default(),
            (true, first) => devices.extend((first == Some(&wanted)).then(|| device.to_owned())),
        }
    }
    devices
}

impl Daemon {
    pub(super) fn explain(&self, question: &Question, mut local_joins: Vec<String>) -> Explanation {
        let all = || self.interfaces.all().values();
        // On the kernel's side of a TAP port, a program is a host like any other.
        let is_tap = |name: &str| {
            all().any(|one| *one.name == *name && one.settings.kind == InterfaceType::Tap)
        };
        local_joins.retain(|name| !is_tap(name));
        let interfaces = all().map(|one| InterfaceFacts {
            name: one.name.clone(),
            condition: one.condition.clone(),
            is_tunnel: one.settings.remote.is_some(),
            is_older_querier: one.device.as_ref().is_some_and(|device| device.is_older_querier),
        });
        let routes = &self.interfaces.kernel().routes;
        let around = Surroundings {
            now: self.now(),
            interfaces: interfaces.collect(),
            drops: self.drops.samples(),
            strays: self.wiring.dataplane.strays().iter().map(|one| (one.from, one.to)).collect(),
            local_joins,
            is_routed: &|to: Ipv4Addr| {
                routes.iter().any(|hop| hop.prefix.contains(&to) && hop.device.is_some())
            },
            counts: &|key| {
                let counts = self.wiring.dataplane.tree_counters(key);
                (counts.packets, counts.dropped)
            },
        };
        diagnose::explain(&self.wiring.router, &around, question)
    }
}
