//! Applies changes of the router's configuration, links, addresses and routes.

use std::time::Duration;

use super::Router;
use super::queue::{Review, Task};
use crate::config::Config;
use crate::forward::Change;
use crate::protocol::env::{Event, EventKind};
use crate::protocol::link::{InitialState, LinkKind, LinkSpec, LocalJoin};
use crate::protocol::routes::RouteTable;
use crate::types::{Family, IfId, Net, Time};
use crate::wire::cbt::{Message, all_routers};

/// Configuration, addresses and routes.
impl<A: Family> Router<A> {
    /// Applies what differs in a new configuration. Links follow through
    /// [`set_link`](Self::set_link).
    pub fn set_config(&mut self, now: Time, config: Config<A>) {
        let (cause, ids) = ("the configuration changed", self.shared.links.ids(|_| true));
        self.shared.routes.configure(&config.routes);
        self.table.apply(Change::SsmRanges(config.ssm_ranges.clone()));
        self.table.apply(Change::EncapsulationSources(config.decapsulate_from.clone()));
        self.table.apply(Change::RelayRate(config.limits.relay_rate));
        self.table.apply(Change::ReassemblyLimit(config.limits.reassembly));
        if self.config().timers.pulse_interval != config.timers.pulse_interval {
            ids.iter().for_each(|id| self.shared.routes.damping.forget(*id));
        }
        (self.shared.now, self.shared.config) = (now, config);
        self.publish_mesh(|_| {});
        self.map_cores();
        for &id in &ids {
            self.set_pace(id);
            self.schedule_link(id);
        }
        self.follow_routes(cause, &[Net::default()]);
        self.with_trees(|trees| trees.reconcile_all(cause));
        for id in ids {
            self.senders.update_group_map(&mut self.shared.cx(), id, self.igmp.members());
        }
        self.review_roles();
        self.drain();
    }

    /// Sets the Unix time of [`Time::ZERO`]. Some protocols put the time on the wire.
    pub fn set_epoch(&mut self, epoch: Duration) {
        self.shared.epoch = epoch;
    }

    /// Sets the router's own addresses, without IPv6's link-local ones.
    pub fn set_addresses(&mut self, now: Time, addresses: Vec<A>) {
        self.shared.now = now;
        if addresses != self.shared.addresses.list() {
            let changed = self.shared.addresses.set(addresses.clone());
            self.table.apply(Change::LocalAddresses(addresses));
            for id in self.shared.links.ids(|link| !link.spec.addresses.contains(&link.address)) {
                self.with_links(|links| links.follow_address(id));
            }
            let changed: Vec<_> = changed.into_iter().map(Net::from).collect();
            self.follow_routes("the router's addresses changed", &changed);
            self.review_roles();
            self.drain();
        }
    }

    /// Sets the addresses that do not depend on any link.
    pub fn set_loopback_addresses(&mut self, now: Time, addresses: Vec<A>) {
        self.shared.now = now;
        if self.shared.addresses.loopbacks() != addresses {
            self.shared.addresses.set_loopbacks(addresses);
            self.review_roles();
            self.drain();
        }
    }

    /// Sets the unicast routes.
    pub fn set_routes(&mut self, now: Time, routes: RouteTable<A>) {
        self.shared.now = now;
        let changed = self.shared.routes.set_kernel(routes);
        if !changed.is_empty() {
            self.follow_routes("the route changed", &changed);
            self.subscriptions.reroute(now);
            self.encapsulation.recheck(now);
            self.drain();
        }
    }

    /// Follows a change that can have altered only the next hops of the addresses in `affected`.
    pub(super) fn follow_routes(&mut self, cause: &'static str, affected: &[Net<A>]) {
        self.shared.routes.clear_cache();
        self.update_link_routes();
        self.publish_routes();
        self.border.upstreams().mark_stale();
        self.with_trees(|trees| trees.reroute_trees(cause, affected));
        self.reviews.extend([Review::Cores, Review::Introductions]);
    }

    pub(super) fn review_roles(&mut self) {
        self.reviews.extend([Review::Cores, Review::Roles]);
    }

    fn update_link_routes(&mut self) {
        let routes = self.shared.routes.by_link(&self.shared.links);
        let changed = self.with_links(|links| links.set_routes(routes));
        changed.into_iter().for_each(|id| self.publish_link(id));
    }

    pub(super) fn prefixes_via(&self, id: IfId) -> Vec<Net<A>> {
        self.shared.routes.prefixes_via(&self.shared.links, id)
    }

    pub(super) fn publish_routes(&mut self) {
        crate::protocol::exits::publish(&self.shared.cx(), &mut self.table);
    }
}

/// Links.
impl<A: Family> Router<A> {
    /// Says that an interface is up with this spec, or without one that it is down.
    pub fn set_link(&mut self, now: Time, id: IfId, spec: Option<LinkSpec<A>>) {
        self.shared.now = now;
        let new = spec.map(|spec| (LinkKind::of(self.config(), &spec), spec));
        match (self.shared.links.get(id), new) {
            (Some(old), Some((kind, spec))) if old.can_become(kind, &spec) => {
                if old.spec != spec {
                    self.change_link(id, spec);
                }
            }
            (old, new) => {
                if old.is_some() {
                    self.close(&[id], "the interface went down");
                    let timers = self.config().timers;
                    if timers.has_pulses() {
                        self.shared.routes.damping.fail(now, (id, None), Vec::new(), &timers);
                    }
                }
                self.queue.extend(new.map(|(kind, spec)| Task::Open(id, spec.into(), kind.into())));
            }
        }
        self.drain();
    }

    /// Leaves every tree and gives up every role. Send what is left, then drop the router.
    pub fn shut_down(&mut self, now: Time) {
        self.shared.now = now;
        self.with_cores(|cores| cores.withdraw_candidacy());
        self.drain();
        self.close(&self.shared.links.ids(|_| true), "the router stops");
        self.drain();
    }

    /// Tells flap damping that a link, or a neighbour on it, is up.
    pub(super) fn follow_recovery(&mut self, id: IfId, neighbor: Option<A>) {
        let (now, timers) = (self.shared.now, &self.shared.config.timers);
        if self.shared.routes.damping.recover(now, (id, neighbor), timers) {
            let event = Event::new(EventKind::Damped, "it has failed several times in a row");
            self.shared.journal.log(Event { address: neighbor, ..event.on(id) });
        }
    }

    pub(super) fn open(&mut self, id: IfId, spec: LinkSpec<A>, initial: InitialState<A>) {
        self.follow_recovery(id, None);
        self.with_links(|links| links.open(id, spec, initial));
        if let Some(peer) = self.peer_on(id) {
            self.shared.routes.mesh.set_link(id, Some(peer));
        }
        self.igmp.open(&self.shared.links[id]);
        self.senders.open(id);
        self.forest.open(id);
        self.update_link_routes();
        if self.shared.links[id].speaks_cbt() {
            // Neighbours may need the pulse to admit the HELLO.
            self.introduce(id);
            self.with_pulses(|links, digests| links.pulse_timeout(id, digests));
        }
        self.with_links(|links| links.start_election(id));
        self.igmp.advertise(self.shared.now, &self.shared.links[id]);
        self.adopt_settings(id, &[]);
        self.follow_local_joins(id, &[]);
        self.follow_own_channels(&[id], "an interface came up");
    }

    fn change_link(&mut self, id: IfId, spec: LinkSpec<A>) {
        let old = self.with_links(|links| links.change(id, spec));
        self.follow_local_joins(id, &old.local_joins);
        if (LinkSpec { local_joins: Vec::new(), ..old.clone() })
            == (LinkSpec { local_joins: Vec::new(), ..self.shared.links[id].spec.clone() })
        {
            return;
        }
        self.adopt_settings(id, &old.subnets);
        if old.settings != self.shared.links[id].spec.settings {
            self.with_trees(|trees| trees.reconcile_all("the interface's settings changed"));
        }
    }

    fn follow_local_joins(&mut self, id: IfId, before: &[LocalJoin<A>]) {
        let changes = self.igmp.pin_local_joins(&mut self.shared.cx(), id, before);
        self.queue.extend(changes.into_iter().map(Task::Members));
    }

    /// Channels from this machine start on a link with programs, and a gateway's other channels on
    /// an upstream, whatever the routes say. So such a link's coming or going affects all trees.
    fn follow_own_channels(&mut self, ids: &[IfId], cause: &'static str) {
        let mut links = ids.iter().map(|id| &self.shared.links[*id]);
        if links.any(|link| {
            link.spec.settings.has_programs() || link.is_source() && self.config().is_gateway()
        }) {
            self.with_trees(|trees| trees.reconcile_all(cause));
        }
    }

    fn adopt_settings(&mut self, id: IfId, former_subnets: &[Net<A>]) {
        self.igmp.restart_queries(self.shared.now, &self.shared.links[id]);
        self.publish_link(id);
        let affected = [&self.prefixes_via(id), former_subnets].concat();
        self.follow_routes("an interface came up", &affected);
        let changes = self.igmp.pin_static_groups(&mut self.shared.cx(), id);
        self.queue.extend(changes.into_iter().map(Task::Members));
        self.senders.update_group_map(&mut self.shared.cx(), id, self.igmp.members());
        self.review_roles();
        self.subscriptions.reroute(self.shared.now);
        self.schedule_link(id);
    }

    /// Makes the other parts release these links, and queues their removal.
    pub(super) fn close(&mut self, ids: &[IfId], cause: &'static str) {
        self.leave_upstreams(ids);
        self.with_links(|links| ids.iter().for_each(|id| links.begin_closing(*id)));
        let affected: Vec<_> = ids.iter().flat_map(|id| self.prefixes_via(*id)).collect();
        self.follow_routes(cause, &affected);
        self.follow_own_channels(ids, cause);
        self.with_trees(|trees| trees.release_links(cause));
        for &id in ids {
            let changes = self.igmp.forget_members(&mut self.shared.cx(), id, cause);
            self.queue.extend(changes.into_iter().map(Task::Members));
        }
        self.queue.extend(ids.iter().copied().map(Task::Remove));
    }

    pub(super) fn remove(&mut self, id: IfId) {
        self.with_trees(|trees| trees.forget_quits());
        self.igmp.close(&mut self.shared.cx(), id);
        self.senders.close(id);
        self.shared.routes.mesh.set_link(id, None);
        self.with_links(|links| links.remove(id));
        self.with_links(|links| links.wake_twins());
        self.publish_link(id);
        self.review_roles();
    }

    pub(super) fn publish_link(&mut self, id: IfId) {
        let interface = self.shared.links.get(id).map(|link| link.for_table(!self.is_in_domain()));
        if self.table.interface(id) != interface.as_ref() {
            self.table.apply(Change::Interface(id, interface));
        }
    }

    /// Tells a link that `old` is no longer this router's source address. Roles and trees stay.
    pub(super) fn follow_address(&mut self, id: IfId, old: A) {
        self.with_links(|links| links.drain(id));
        if self.shared.links[id].speaks_cbt() {
            self.introduce(id);
            self.with_pulses(|links, digests| links.pulse_now(id, digests));
            // Plain children must join again. The others learn the new address from the pulse.
            self.shared.cx().queue_from(id, old, all_routers(), Message::FlushAll);
            self.with_links(|links| links.assert_dr(id));
        }
        self.igmp.advertise(self.shared.now, &self.shared.links[id]);
        self.schedule_link(id);
    }

    pub(super) fn set_pace(&mut self, id: IfId) {
        if self.with_links(|links| links.set_pace(id)) {
            self.with_trees(|trees| trees.restart_child_timers(id));
        }
    }
}
