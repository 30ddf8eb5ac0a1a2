//! Follows what surrounds the router: configuration, links, addresses and routes.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::link::{Link, LinkKind};
use super::{LinkSpec, RouteTable, Router};
use crate::config::Config;
use crate::forward::{self, Change, CoreMap};
use crate::types::{ALL_GROUPS, Core, IfId, Time, covers};

impl Router {
    /// Applies what differs in a new configuration. Links follow through
    /// [`set_link`](Self::set_link).
    pub fn set_config(&mut self, now: Time, config: Config) {
        self.now = now;
        self.config = config;
        self.hops.clear();
        self.change_table(Change::SsmRanges(self.config.ssm_ranges.clone()));
        self.change_table(Change::EncapsulationSources(self.config.decapsulate_from.clone()));
        self.change_table(Change::ReassemblyLimit(self.config.limits.reassembly));
        self.update_cores();
        self.links.ids(|_| true).into_iter().for_each(|id| self.set_pace(id));
        self.follow_routes("the configuration changed", &[Ipv4Net::default()]);
        self.reconcile_all("the configuration changed");
        self.links.ids(|_| true).into_iter().for_each(|id| self.update_group_map(id));
        self.update_roles();
    }

    /// Maps groups to cores anew.
    pub(super) fn update_cores(&mut self) {
        let ranges = self
            .config
            .cores
            .iter()
            .flat_map(|entry| entry.groups.iter().map(|range| (*range, Core(entry.address))));
        let learned = self.cores.learned.clone();
        let cores = CoreMap::new(ranges).with_learned(learned, self.cores.hash_mask_length);
        if cores != *self.table.cores() {
            let old = self.table.cores().clone();
            self.change_table(Change::Cores(cores));
            self.publish_exits();
            self.follow_cores(&old);
            self.update_subscriptions();
            self.update_border();
            self.follow_own_address();
        }
    }

    /// Sets the router's own addresses.
    pub fn set_addresses(&mut self, now: Time, addresses: Vec<Ipv4Addr>) {
        self.now = now;
        if addresses != self.addresses {
            let old =
                BTreeSet::from_iter(std::mem::replace(&mut self.addresses, addresses.clone()));
            let changed = &old ^ &addresses.iter().copied().collect();
            self.change_table(Change::LocalAddresses(addresses));
            for id in self.links.ids(|link| !link.spec.addresses.contains(&link.address)) {
                self.follow_address(id);
            }
            let changed: Vec<_> = changed.into_iter().map(Ipv4Net::from).collect();
            self.follow_routes("the router's addresses changed", &changed);
            self.update_roles();
        }
    }

    /// Names the addresses that do not depend on any link.
    pub fn set_loopback_addresses(&mut self, now: Time, addresses: Vec<Ipv4Addr>) {
        self.now = now;
        if self.loopback_addresses != addresses {
            self.loopback_addresses = addresses;
            self.update_roles();
        }
    }

    /// Brings bootstrap, Interest and the border role in line with links and addresses.
    fn update_roles(&mut self) {
        self.follow_own_address();
        self.choose_own_address();
        self.update_subscriptions();
        self.update_border();
    }

    /// Sets the unicast routes.
    pub fn set_routes(&mut self, now: Time, routes: RouteTable) {
        self.now = now;
        if routes != self.routes {
            let changed = std::mem::replace(&mut self.routes, routes).differences(&self.routes);
            self.follow_routes("the route changed", &changed);
            self.reroute_bootstrap();
            self.reroute_subscriptions();
        }
    }

    /// Says that an interface works in this way, or not at all.
    pub fn set_link(&mut self, now: Time, id: IfId, spec: Option<LinkSpec>) {
        self.now = now;
        let new = spec.map(|spec| (self.kind_of(&spec), spec));
        let stays = |old: &Link, kind, spec: &LinkSpec| match kind {
            LinkKind::Tunnel(_) => old.kind == kind && old.spec.addresses == spec.addresses,
            LinkKind::Shared => matches!(old.kind, LinkKind::Shared | LinkKind::Twin(_)),
            _ => old.kind == kind,
        };
        match (self.links.get(id), new) {
            (Some(old), Some((kind, spec))) if stays(old, kind, &spec) => {
                if old.spec != spec {
                    self.change_link(id, spec);
                }
            }
            (old, new) => {
                if old.is_some() {
                    self.close(&[id], "the interface went down");
                    self.wake_twins();
                    self.update_roles();
                }
                if let Some((kind, spec)) = new {
                    self.open(id, spec, kind, Vec::new());
                }
            }
        }
    }

    fn change_link(&mut self, id: IfId, spec: LinkSpec) {
        let link = &mut self.links[id];
        let old = std::mem::replace(&mut link.spec, spec);
        let (has_other_settings, has_other_mac) =
            (old.settings != link.spec.settings, old.mac != link.spec.mac);
        self.follow_address(id);
        if has_other_mac {
            // The neighbours learn MACs from multicast.
            self.ask_for_introductions(id);
            self.introduce_again(id);
        }
        self.restart_queries(id);
        self.adopt_settings(id, &old.subnets);
        if has_other_settings {
            self.reconcile_all("the interface's settings changed");
        }
    }

    fn kind_of(&self, spec: &LinkSpec) -> LinkKind {
        match spec.settings.remote {
            Some(remote) => LinkKind::Tunnel(remote),
            None if self.config.is_upstream(&spec.name) => LinkKind::Outside,
            None if spec.settings.hosts_only => LinkKind::HostsOnly,
            None => LinkKind::Shared,
        }
    }

    fn open(&mut self, id: IfId, spec: LinkSpec, kind: LinkKind, taken: Vec<Ipv4Addr>) {
        let address = self.choose_address(&spec, None, &taken);
        let link = Link { taken, ..Link::new(spec, kind, address, self.config.timers) };
        self.links.set(id, Some(link));
        // Neighbours may need the introduction to admit the HELLO.
        self.survey_ways().into_iter().for_each(|id| self.publish_link(id));
        self.introduce(id);
        self.start_election(id);
        self.start_discovery(id);
        self.restart_queries(id);
        self.adopt_settings(id, &[]);
    }

    /// Starts afresh on a link.
    pub(super) fn reopen(&mut self, id: IfId, kind: LinkKind, taken: Vec<Ipv4Addr>) {
        let spec = self.links[id].spec.clone();
        self.close(&[id], "the interface starts afresh");
        self.open(id, spec, kind, taken);
    }

    fn adopt_settings(&mut self, id: IfId, former_subnets: &[Ipv4Net]) {
        self.publish_link(id);
        self.follow_routes(
            "an interface came up",
            &[&self.lying_over(id), former_subnets].concat(),
        );
        self.pin_static_groups(id);
        self.update_group_map(id);
        self.update_roles();
        self.reroute_subscriptions();
        self.book_link(id);
    }

    pub(super) fn publish_link(&mut self, id: IfId) {
        let interface = self.links.get(id).map(|link| forward::Interface {
            subnets: link.local_sources(),
            ttl_threshold: link.spec.settings.ttl_threshold,
            boundary: match link.kind {
                LinkKind::Twin(_) => vec![ALL_GROUPS],
                _ => link.spec.settings.boundary.clone(),
            },
            designated: link.is_dr(),
            hosts_only: !link.speaks_cbt() && !matches!(link.kind, LinkKind::Twin(_)),
        });
        if self.table.interface(id) != interface.as_ref() {
            self.change_table(Change::Interface(id, interface));
        }
    }

    /// Says goodbye on these links, in case they still carry frames, and forgets them.
    fn close(&mut self, ids: &[IfId], cause: &'static str) {
        if ids.iter().any(|id| self.links[*id].kind == LinkKind::Outside) {
            self.leave_border_role();
        }
        for &id in ids {
            self.links[id].closing = true;
        }
        let affected: Vec<_> = ids.iter().flat_map(|id| self.lying_over(*id)).collect();
        self.follow_routes(cause, &affected);
        self.release_links(cause);
        for &id in ids {
            self.drain(id, false);
            self.resign(id);
            self.stop_discovery(id);
            self.links.set(id, None);
            self.publish_link(id);
        }
    }

    /// Leaves every tree and gives up every role. Send what is left, then drop the router.
    pub fn shut_down(&mut self, now: Time) {
        self.now = now;
        self.withdraw_candidacy();
        self.close(&self.links.ids(|_| true), "the router stops");
    }

    /// Follows a change that may have moved the addresses in `affected`, and no others.
    pub(super) fn follow_routes(&mut self, cause: &'static str, affected: &[Ipv4Net]) {
        self.hops.clear();
        self.survey_ways().into_iter().for_each(|id| self.publish_link(id));
        self.publish_exits();
        self.reroute_trees(cause, affected);
        self.review_introductions();
        let has_moved = self.standings.claimed().into_iter().any(|claim| covers(affected, claim));
        self.standings.doubt(self.now, has_moved, &self.config.timers);
    }

    /// Boundaries and thresholds also hold for what is sent to a core in IP-in-IP.
    fn publish_exits(&mut self) {
        let cores = self.table.cores().cores_within(&[ALL_GROUPS]).into_iter();
        let exits = cores.filter_map(|core| Some((core, self.lookup(core.0)?.interface))).collect();
        if exits != *self.table.exits() {
            self.change_table(Change::Exits(exits));
        }
    }
}
