//! Follows what surrounds the router: configuration, links, addresses and routes.

use std::time::Duration;

use super::Router;
use crate::config::Config;
use crate::forward::{Change, Prefixes};
use crate::protocol::link::{Hop, LinkKind, LinkSpec, LocalJoin, Opening};
use crate::protocol::mesh::Map;
use crate::protocol::routes::{Route, RouteTable};
use crate::types::{Family, IfId, Net, Time, is_routable};
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};
use crate::wire::mesh::PeerId;
use crate::wire::reach::Obstacle;

/// Configuration, addresses and routes.
impl<A: Family> Router<A> {
    /// Applies what differs in a new configuration. Links follow through
    /// [`set_link`](Self::set_link).
    pub fn set_config(&mut self, now: Time, config: Config<A>) {
        let (cause, ids) = ("the configuration changed", self.ground.links.ids(|_| true));
        self.ground.routes.configure(&config.routes);
        self.table.apply(Change::SsmRanges(config.ssm_ranges.clone()));
        self.table.apply(Change::EncapsulationSources(config.decapsulate_from.clone()));
        self.table.apply(Change::RelayRate(config.limits.relay_rate));
        self.table.apply(Change::ReassemblyLimit(config.limits.reassembly));
        if config.mesh.is_some() && self.table.machines().is_none() {
            self.table.apply(Change::Mesh(Vec::new()));
        }
        let has_other_pulses = self.config().timers.pulse_interval != config.timers.pulse_interval;
        (self.ground.now, self.ground.config) = (now, config);
        self.roll.configure(&self.ground.cx());
        self.review_interception();
        self.update_cores();
        ids.iter().for_each(|id| self.set_pace(*id));
        for &id in ids.iter().filter(|_| has_other_pulses) {
            self.ground.routes.detours.forget(id);
            self.with_links(|links| links.review_pulses(id));
            self.book_link(id);
        }
        self.follow_routes(cause, &[Net::default()]);
        self.with_trees(|trees| trees.reconcile_all(cause));
        for id in ids {
            self.senders.update_group_map(&mut self.ground.cx(), id, self.igmp.members());
        }
        self.update_roles();
    }

    /// Says how long after the start of 1970 [`Time::ZERO`] was. Some protocols put the time on the wire.
    pub fn set_origin(&mut self, origin: Duration) {
        self.ground.origin = origin;
    }

    /// Sets the router's own addresses, without IPv6's link-local ones.
    pub fn set_addresses(&mut self, now: Time, addresses: Vec<A>) {
        self.ground.now = now;
        if addresses != self.ground.addresses.all() {
            let changed = self.ground.addresses.set(addresses.clone());
            if self.roll.watched().any(|core| changed.contains(&core)) {
                self.roll.call(&self.ground.cx());
            }
            self.table.apply(Change::LocalAddresses(addresses));
            for id in self.ground.links.ids(|link| !link.spec.addresses.contains(&link.address)) {
                self.with_links(|links| links.follow_address(id));
            }
            let changed: Vec<_> = changed.into_iter().map(Net::from).collect();
            self.follow_routes("the router's addresses changed", &changed);
            self.update_roles();
        }
    }

    /// Names the addresses that do not depend on any link.
    pub fn set_loopback_addresses(&mut self, now: Time, addresses: Vec<A>) {
        self.ground.now = now;
        if self.ground.addresses.loopbacks() != addresses {
            self.ground.addresses.set_loopbacks(addresses);
            self.update_roles();
        }
    }

    /// Sets the unicast routes.
    pub fn set_routes(&mut self, now: Time, routes: RouteTable<A>) {
        self.ground.now = now;
        let changed = self.ground.routes.set_kernel(routes);
        if !changed.is_empty() {
            self.follow_routes("the route changed", &changed);
            self.with_cores(|cores| cores.reroute());
            self.subscriptions.reroute(now);
        }
    }

    /// Takes the mesh's cores and routes. `link_of` gives the interface that leads to a peer.
    pub fn set_mesh(&mut self, now: Time, map: &Map, link_of: impl Fn(PeerId) -> Option<IfId>) {
        self.ground.now = now;
        let mut routes = RouteTable::default();
        for (prefix, peer) in
            map.routes.iter().filter_map(|(prefix, peer)| Some((prefix.only()?, *peer)))
        {
            routes.add(prefix, Route { interface: link_of(peer), gateway: None });
        }
        let machines: Vec<_> = map.machines.iter().copied().filter_map(A::of).collect();
        if self.table.machines() != Some(&machines) {
            self.table.apply(Change::Mesh(machines));
        }
        let changed = self.ground.routes.set_mesh(routes);
        // Trees that move to another core need the way there first.
        self.ground.routes.forget_hops();
        self.cores.set_mesh(map.cores.iter().map(|core| core.address()));
        self.update_cores();
        if !changed.is_empty() {
            self.follow_routes("the mesh changed", &changed);
            self.subscriptions.reroute(now);
        }
    }

    /// Follows a change that may have moved the addresses in `affected`, and no others.
    pub(super) fn follow_routes(&mut self, cause: &'static str, affected: &[Net<A>]) {
        self.ground.routes.forget_hops();
        self.survey_ways();
        self.publish_exits();
        self.publish_inside();
        self.border.upstreams().doubt();
        self.with_trees(|trees| trees.reroute_trees(cause, affected));
        self.review_introductions();
        self.cores.doubt(self.ground.now, affected, &self.ground.config.timers);
    }

    fn survey_ways(&mut self) {
        let ways = self.ground.routes.survey(&self.ground.links);
        self.with_links(|links| links.set_ways(ways))
            .into_iter()
            .for_each(|id| self.publish_link(id));
    }

    fn lying_over(&self, id: IfId) -> Vec<Net<A>> {
        self.ground.routes.lying_over(&self.ground.links, id)
    }

    /// Boundaries and thresholds also hold for what is sent to a core in IP-in-IP.
    fn publish_exits(&mut self) {
        let cores = self.table.cores().cores_within(&[Net::GROUPS]).into_iter();
        let hops = Vec::from_iter(cores.filter_map(|core| Some((core, self.lookup(core.0)?))));
        let filters = |hop: &Hop<A>| {
            self.ground.links[hop.interface]
                .neighbors
                .get(hop.address)
                .is_some_and(|next| next.filters)
        };
        let filtered = hops.iter().filter(|(_, hop)| filters(hop)).map(|(core, _)| *core).collect();
        let exits = hops.iter().map(|(core, hop)| (*core, hop.interface)).collect();
        if exits != *self.table.exits() || filtered != *self.table.filtered_exits() {
            self.table.apply(Change::Exits(exits, filtered));
        }
    }

    /// A router that has never had a neighbour is no hop of any domain, and leaves passing IP-in-IP
    /// to its kernel, unless it has filters. In a mesh none passes the kernel.
    fn review_interception(&mut self) {
        let has_neighbors = || self.ground.links.iter().any(|(_, link)| !link.neighbors.is_empty());
        if !self.table.intercepts()
            && self.config().mesh.is_none()
            && (self.config().has_filters() || has_neighbors())
        {
            self.table.apply(Change::Intercept(true));
        }
    }

    /// Behind a gateway, all that the routes lead to is the home. Another border's route to an outside
    /// sender may well lead through the domain, so there only its own links count.
    fn publish_inside(&mut self) {
        let (config, links) = (self.config(), &self.ground.links);
        let subnets = |is_outside: bool| {
            let side = links
                .iter()
                .filter(move |(_, link)| (link.kind == LinkKind::Outside) == is_outside);
            side.flat_map(|(_, link)| &link.spec.subnets).map(Net::trunc)
        };
        let inside = Prefixes::new(if config.is_gateway() {
            self.ground.routes.lying_inside(links)
        } else if config.border.is_empty() {
            Vec::new()
        } else {
            let outside = Vec::from_iter(subnets(true));
            subnets(false).flat_map(|subnet| subnet.without(&outside)).collect()
        });
        if inside != *self.table.inside() {
            self.table.apply(Change::Inside(inside));
        }
    }
}

/// Links.
impl<A: Family> Router<A> {
    /// Says that an interface works in this way, or not at all.
    pub fn set_link(&mut self, now: Time, id: IfId, spec: Option<LinkSpec<A>>) {
        self.ground.now = now;
        let new = spec.map(|spec| (LinkKind::of(self.config(), &spec), spec));
        match (self.ground.links.get(id), new) {
            (Some(old), Some((kind, spec))) if old.can_become(kind, &spec) => {
                if old.spec != spec {
                    self.change_link(id, spec);
                }
            }
            (old, new) => {
                if let Some(had_neighbors) = old.map(|link| link.neighbors.any_pulses()) {
                    self.close(&[id], "the interface went down");
                    self.follow_link_loss(id, had_neighbors);
                    self.with_links(|links| links.wake_twins());
                    self.update_roles();
                }
                if let Some((kind, spec)) = new {
                    self.follow_return((id, None));
                    self.open(id, spec, kind.into());
                }
            }
        }
    }

    /// Leaves every tree and gives up every role. Send what is left, then drop the router.
    pub fn shut_down(&mut self, now: Time) {
        self.ground.now = now;
        self.leave_the_roll();
        self.with_cores(|cores| cores.withdraw_candidacy());
        self.close(&self.ground.links.ids(|_| true), "the router stops");
    }

    fn open(&mut self, id: IfId, spec: LinkSpec<A>, opening: Opening<A>) {
        self.with_links(|links| links.open(id, spec, opening));
        self.introductions.open(id);
        self.igmp.open(&self.ground.links[id]);
        self.senders.open(id);
        self.forest.open(id);
        // Neighbours may need the introduction to admit the HELLO.
        self.survey_ways();
        self.introduce(id);
        self.with_links(|links| {
            links.greet(id);
            links.pulse_timeout(id);
            links.start_election(id);
        });
        self.igmp.advertise(self.ground.now, &self.ground.links[id]);
        self.adopt_settings(id, &[]);
        self.follow_programs(id, &[]);
        self.follow_own_channels(&[id], "an interface came up");
    }

    pub(super) fn reopen(&mut self, id: IfId, opening: Opening<A>) {
        let spec = self.ground.links[id].spec.clone();
        self.close(&[id], "the interface starts afresh");
        self.open(id, spec, opening);
    }

    fn change_link(&mut self, id: IfId, spec: LinkSpec<A>) {
        let old = self.with_links(|links| links.change(id, spec));
        self.follow_programs(id, &old.local_joins);
        if (LinkSpec { local_joins: Vec::new(), ..old.clone() })
            == (LinkSpec { local_joins: Vec::new(), ..self.ground.links[id].spec.clone() })
        {
            return;
        }
        self.adopt_settings(id, &old.subnets);
        if old.settings != self.ground.links[id].spec.settings {
            self.with_trees(|trees| trees.reconcile_all("the interface's settings changed"));
        }
    }

    fn follow_programs(&mut self, id: IfId, before: &[LocalJoin<A>]) {
        let changes = self.igmp.pin_local_joins(&mut self.ground.cx(), id, before);
        self.follow_members(changes);
    }

    /// Channels from this machine start on a link with programs, and a gateway's others on an upstream,
    /// whatever the routes say.
    fn follow_own_channels(&mut self, ids: &[IfId], cause: &'static str) {
        let mut links = ids.iter().map(|id| &self.ground.links[*id]);
        if links.any(|link| {
            link.spec.settings.has_programs() || link.is_source() && self.config().is_gateway()
        }) {
            self.with_trees(|trees| trees.reconcile_all(cause));
        }
    }

    fn adopt_settings(&mut self, id: IfId, former_subnets: &[Net<A>]) {
        self.igmp.restart_queries(self.ground.now, &self.ground.links[id]);
        self.publish_link(id);
        self.follow_routes(
            "an interface came up",
            &[&self.lying_over(id), former_subnets].concat(),
        );
        let changes = self.igmp.pin_static_groups(&mut self.ground.cx(), id);
        self.follow_members(changes);
        self.senders.update_group_map(&mut self.ground.cx(), id, self.igmp.members());
        self.update_roles();
        self.subscriptions.reroute(self.ground.now);
        self.book_link(id);
    }

    /// Says goodbye on these links, in case they still carry frames, and forgets them.
    fn close(&mut self, ids: &[IfId], cause: &'static str) {
        self.leave_upstreams(ids);
        self.with_links(|links| ids.iter().for_each(|id| links.begin_closing(*id)));
        let affected: Vec<_> = ids.iter().flat_map(|id| self.lying_over(*id)).collect();
        self.follow_routes(cause, &affected);
        self.follow_own_channels(ids, cause);
        self.with_trees(|trees| trees.release_links(cause));
        for &id in ids {
            let changes = self.igmp.forget_members(&mut self.ground.cx(), id, cause);
            self.follow_members(changes);
        }
        self.with_trees(|trees| trees.forget_quits());
        for &id in ids {
            self.with_links(|links| links.drain(id));
            self.with_links(|links| links.resign(id));
            self.with_links(|links| links.take_leave(id));
            self.igmp.close(&mut self.ground.cx(), id);
            self.senders.close(id);
            self.with_links(|links| links.remove(id));
            self.publish_link(id);
        }
    }

    pub(super) fn publish_link(&mut self, id: IfId) {
        let interface =
            self.ground.links.get(id).map(|link| link.for_table(self.config().mesh.is_some()));
        if self.table.interface(id) != interface.as_ref() {
            self.table.apply(Change::Interface(id, interface));
        }
    }

    /// The router has spoken from `old` on this link until now. Roles and trees stay.
    pub(super) fn follow_address(&mut self, id: IfId, old: A) {
        self.with_links(|links| links.drain(id));
        if self.ground.links[id].speaks_cbt() {
            self.introductions.note_former(&self.ground.cx(), id, old);
            self.introduce(id);
            // For children that know no introductions. The others have no such parent any more.
            self.ground.cx().queue_from(id, old, ALL_CBT_ROUTERS.get::<A>(), Message::FlushAll);
            self.with_links(|links| links.assert_dr(id));
        }
        self.igmp.advertise(self.ground.now, &self.ground.links[id]);
        self.book_link(id);
    }

    /// Takes up what follows from who is on a link, and what they have said.
    pub(super) fn follow_neighbors(&mut self, id: IfId) {
        self.review_interception();
        self.set_pace(id);
        self.publish_link(id);
        self.follow_routes("a neighbour changed", &self.lying_over(id));
        self.with_cores(|cores| cores.reroute());
        self.follow_loneliness();
    }

    fn set_pace(&mut self, id: IfId) {
        if self.with_links(|links| links.set_pace(id)) {
            self.with_trees(|trees| trees.give_children_time(id));
        }
    }

    fn needs_introduction(&self, id: IfId) -> bool {
        // Without one, the DR would not know that the link's sources have another router.
        self.forest.has_channels_on(id) && !self.ground.links[id].is_dr()
            || self.cores.standings().is_in_use()
    }

    pub(super) fn introduce(&mut self, id: IfId) {
        self.with_links(|links| links.expire_introductions(id));
        let is_needed = self.needs_introduction(id);
        self.introductions.send(&mut self.ground.cx(), id, is_needed);
    }

    pub(super) fn review_introduction(&mut self, id: IfId) {
        let is_needed = self.needs_introduction(id);
        self.introductions.review(&mut self.ground.cx(), id, is_needed);
    }

    pub(super) fn review_introductions(&mut self) {
        for id in self.ground.links.ids(|link| link.speaks_cbt() && !link.closing) {
            self.review_introduction(id);
        }
    }
}

/// Roles.
impl<A: Family> Router<A> {
    /// Brings bootstrap, Interest and the border role in line with links and addresses.
    fn update_roles(&mut self) {
        self.with_cores(|cores| cores.follow_own_address());
        self.choose_own_address();
        self.follow_loneliness();
        self.update_subscriptions();
        self.update_border();
        self.update_fixtures();
    }

    /// A router presumes to be its own core only for as long as it is alone.
    fn follow_loneliness(&mut self) {
        if self.cores.may_presume(self.config(), self.table.cores()) {
            self.update_cores();
        }
    }

    pub(super) fn choose_own_address(&mut self) {
        let (standings, own) = (self.cores.standings(), self.ground.addresses.own());
        let links = self.ground.links.iter().map(|(_, link)| link);
        let inside = links.filter(|link| !link.closing && link.kind != LinkKind::Outside);
        let named = inside.filter_map(|link| Some((link, link.routable(|one| Some(*one) == own)?)));
        let best = named.min_by_key(|(link, address)| (!link.has_hosts(), Some(*address) != own));
        let others =
            best.map(|(_, address)| address).into_iter().chain(standings.claims().to_vec());
        // Tunnels have only link-local addresses in IPv6, so no link may offer one.
        let spare = self.ground.addresses.all().iter().filter(|one| A::IS_V6 && is_routable(**one));
        let others = others.chain(spare.copied().collect::<Vec<_>>());
        let is_shared = |own: &A| {
            standings.objection_to(*own).is_some_and(|one| one.obstacle == Obstacle::Duplicate)
        };
        self.ground.addresses.choose_own(others, is_shared);
    }

    /// Maps groups to cores anew.
    pub(super) fn update_cores(&mut self) {
        let cores = self.cores.map(&self.ground.cx(), &self.roll);
        if cores != *self.table.cores() {
            let old = self.table.cores().clone();
            self.table.apply(Change::Cores(cores));
            self.publish_exits();
            self.with_trees(|trees| trees.follow_cores(&old));
            self.update_subscriptions();
            self.update_border();
            self.update_fixtures();
        }
    }

    fn update_fixtures(&mut self) {
        let changed = self.fixtures.update(&self.ground.links, self.table.cores());
        self.reconcile(changed, "`relay` or `static_groups` needs it");
    }

    /// Subscribes to the cores that MSNIP and the border role need, and to no others.
    pub(super) fn update_subscriptions(&mut self) {
        let ranges = match self.config().border.is_empty() {
            false => vec![Net::GROUPS],
            true => self.senders.solicited_ranges(self.config()),
        };
        let changed = self.subscriptions.update(&self.ground.cx(), self.table.cores(), ranges);
        self.follow_interest(changed);
    }
}
