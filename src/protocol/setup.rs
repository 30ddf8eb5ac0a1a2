//! Follows what surrounds the router: configuration, links, addresses and routes.

use std::net::Ipv4Addr;

use super::link::{Link, LinkKind};
use super::{LinkSpec, RouteTable, Router};
use crate::config::Config;
use crate::forward::{self, Change, CoreMap};
use crate::types::{ALL_GROUPS, Core, IfId, Time};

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
        self.publish_exits();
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
        }
    }

    /// Sets the router's own addresses.
    pub fn set_addresses(&mut self, now: Time, addresses: Vec<Ipv4Addr>) {
        self.now = now;
        if addresses != self.addresses {
            self.addresses.clone_from(&addresses);
            self.change_table(Change::LocalAddresses(addresses));
            self.follow_routes("the router's addresses changed");
            self.update_roles();
        }
    }

    /// Names the address that does not depend on any link, if the router has one.
    pub fn set_loopback_address(&mut self, now: Time, address: Option<Ipv4Addr>) {
        self.now = now;
        if std::mem::replace(&mut self.loopback_address, address) != address {
            self.update_roles();
        }
    }

    /// Brings bootstrap, Interest and the border role in line with links and addresses.
    fn update_roles(&mut self) {
        self.choose_own_address();
        self.follow_own_address();
        self.update_subscriptions();
        self.update_border();
    }

    /// Sets the unicast routes.
    pub fn set_routes(&mut self, now: Time, routes: RouteTable) {
        self.now = now;
        if routes != self.routes {
            self.routes = routes;
            self.follow_routes("the route changed");
            self.reroute_bootstrap();
            self.reroute_subscriptions();
        }
    }

    /// Says that an interface works in this way, or not at all.
    pub fn set_link(&mut self, now: Time, id: IfId, spec: Option<LinkSpec>) {
        self.now = now;
        let new = spec.map(|spec| (self.kind_of(&spec), spec));
        match (self.links.get(id), new) {
            (Some(old), Some((kind, spec)))
                if (old.kind, old.spec.address) == (kind, spec.address) =>
            {
                if old.spec != spec {
                    self.links[id].spec = spec;
                    self.restart_queries(id);
                    self.adopt_settings(id);
                    self.reconcile_all("the interface's settings changed");
                }
            }
            (old, new) => {
                if old.is_some() {
                    self.close(&[id], "the interface went down");
                    self.update_roles();
                }
                if let Some((kind, spec)) = new {
                    self.open(id, Link::new(spec, kind));
                }
            }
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

    fn open(&mut self, id: IfId, link: Link) {
        self.links.set(id, Some(link));
        self.start_election(id);
        self.start_discovery(id);
        self.restart_queries(id);
        self.adopt_settings(id);
    }

    fn adopt_settings(&mut self, id: IfId) {
        self.publish_link(id);
        self.follow_routes("an interface came up");
        self.pin_static_groups(id);
        self.update_group_map(id);
        self.update_roles();
        self.reroute_subscriptions();
        self.book_link(id);
    }

    pub(super) fn publish_link(&mut self, id: IfId) {
        let interface = self.links.get(id).map(|link| forward::Interface {
            subnets: link.spec.subnets.clone(),
            ttl_threshold: link.spec.settings.ttl_threshold,
            boundary: link.spec.settings.boundary.clone(),
            designated: link.is_dr(),
            hosts_only: !link.speaks_cbt(),
        });
        self.change_table(Change::Interface(id, interface));
    }

    /// Says goodbye on these links, in case they still carry frames, and forgets them.
    fn close(&mut self, ids: &[IfId], cause: &'static str) {
        if ids.iter().any(|id| self.links[*id].kind == LinkKind::Outside) {
            self.leave_border_role();
        }
        for &id in ids {
            self.links[id].closing = true;
        }
        self.follow_routes(cause);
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

    fn follow_routes(&mut self, cause: &'static str) {
        self.hops.clear();
        self.publish_exits();
        self.reroute_trees(cause);
    }

    /// Boundaries and thresholds also hold for what is sent to a core in IP-in-IP.
    fn publish_exits(&mut self) {
        let cores = self.table.cores().cores_within(&[ALL_GROUPS]).into_iter();
        let exits = cores.filter_map(|core| Some((core, self.lookup(core.0)?.interface))).collect();
        self.change_table(Change::Exits(exits));
    }
}
