//! Extracts the part of a configuration that concerns one address family.

use std::net::IpAddr;

use super::{
    Bootstrap, CandidateBsr, CandidateCore, Config, CoreRange, Igmp, Interface, Msnip, Route,
};
use crate::types::{Family, Net};
use crate::wire::cbt::border_group;
use crate::wire::discovery::Protocol;

fn only<A: Family>(prefixes: &[Net<IpAddr>]) -> Vec<Net<A>> {
    prefixes.iter().filter_map(Net::only).collect()
}

/// An empty allow list admits any address, so a list of only the other family must not end up
/// empty.
fn allowed<A: Family>(prefixes: &[Net<IpAddr>]) -> Vec<Net<A>> {
    let kept = only(prefixes);
    if kept.is_empty() && !prefixes.is_empty() { vec![A::UNSPECIFIED.into()] } else { kept }
}

impl Config<IpAddr> {
    /// The configuration of one family's router.
    pub fn only<A: Family>(&self) -> Config<A> {
        let core = |entry: &CoreRange<_>| {
            Some(CoreRange {
                groups: only(&entry.groups),
                address: A::of(entry.address)?,
                backup: entry.backup.and_then(A::of),
            })
        };
        let route = |Route { prefix, interface, via }: &Route<_>| {
            Some(Route { prefix: prefix.only()?, interface: interface.clone(), via: *via })
        };

        let Msnip { ref ranges, robustness, group_map_interval, unsolicited_report_interval } =
            self.msnip;
        Config {
            interfaces: self.interfaces.iter().map(Interface::only).collect(),
            ipv6: self.ipv6,
            cores: self.cores.iter().filter_map(core).collect(),
            routes: self.routes.iter().filter_map(route).collect(),
            bootstrap: self.bootstrap.as_ref().map(Bootstrap::only),
            ssm_ranges: self.ssm_ranges_of(),
            msnip: Msnip {
                ranges: only(ranges),
                robustness,
                group_map_interval,
                unsolicited_report_interval,
            },
            border: self.border.clone(),
            mesh: self.mesh.clone(),
            timers: self.timers,
            limits: self.limits.clone(),
            decapsulate_from: allowed(&self.decapsulate_from),
            dataplane: self.dataplane.clone(),
            control_socket: self.control_socket.clone(),
            metrics: self.metrics.clone(),
        }
    }

    /// A family keeps its default ranges if the list names only the other family.
    pub(super) fn ssm_ranges_of<A: Family>(&self) -> Vec<Net<A>> {
        let ranges = only(&self.ssm_ranges);
        if ranges.is_empty() && !self.ssm_ranges.is_empty() {
            super::default_ssm_ranges()
        } else {
            ranges
        }
    }
}

impl Bootstrap<IpAddr> {
    fn only<A: Family>(&self) -> Bootstrap<A> {
        let bsr = |role: &CandidateBsr<IpAddr>| CandidateBsr {
            address: role.address.and_then(A::of),
            priority: role.priority,
            hash_mask_length: role.hash_mask_length,
        };
        let core = |role: &CandidateCore<IpAddr>| CandidateCore {
            address: role.address.and_then(A::of),
            priority: role.priority,
            groups: only(&role.groups),
        };
        let core = self.candidate_core.as_ref().map(core);
        Bootstrap {
            candidate_bsr: self.candidate_bsr.as_ref().map(bsr),
            candidate_core: core.filter(|role| !role.groups.is_empty()),
            allow_bsrs: allowed(&self.allow_bsrs),
            allow_cores: allowed(&self.allow_cores),
        }
    }
}

impl Interface<IpAddr> {
    /// The ranges that `groups` leaves out. The groups that routers use among themselves always
    /// pass.
    fn outside_groups<A: Family>(&self) -> Vec<Net<A>> {
        let internal = [Net::carriers(), border_group::<A>().address().into()];
        if self.groups.is_empty() {
            Vec::new()
        } else {
            Net::GROUPS.without(&[&only(&self.groups), &internal[..]].concat())
        }
    }

    /// The groups that may cross only through the relay, where `services` sees them.
    fn filtered_groups<A: Family>(&self) -> impl Iterator<Item = Net<A>> {
        let groups = Protocol::Ssdp.groups().iter().filter(|_| self.services.is_some());
        groups.filter_map(|group| A::of(*group)).map(Net::from)
    }

    /// The settings for one family.
    pub fn only<A: Family>(&self) -> Interface<A> {
        Interface {
            name: self.name.clone(),
            kind: self.kind,
            preference: self.preference,
            ttl_threshold: self.ttl_threshold,
            boundary: only(&self.boundary),
            groups: only(&self.groups),
            barred: Net::aggregate(
                only(&self.barred)
                    .into_iter()
                    .chain(self.outside_groups())
                    .chain(self.filtered_groups()),
            ),
            direction: self.direction,
            protocol: self.protocol,
            relay: self.relay.only(),
            from: self.from.clone(),
            services: self.services.clone(),
            masquerade: self.masquerade,
            static_groups: self.static_groups.iter().filter_map(|group| group.only()).collect(),
            hosts_only: self.hosts_only,
            local_apps: self.local_apps,
            any_ttl: self.any_ttl,
            neighbors: allowed(&self.neighbors),
            coalesce: self.coalesce,
            long_frames: self.long_frames,
            igmp: Igmp {
                version: A::either(self.igmp.version, self.igmp.mld_version),
                ..self.igmp
            },
            address: only(&self.address),
            local: self.local,
            remote: self.remote,
            encapsulation: self.encapsulation,
            port: self.port,
            remote_port: self.remote_port,
        }
    }
}
