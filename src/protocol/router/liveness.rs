//! Tells all parts that a neighbour has come or gone, and holds the roll calls.

use super::Router;
use crate::protocol::cores::Own;
use crate::protocol::detours::Place;
use crate::protocol::env::{Event, EventKind};
use crate::protocol::link::{Hop, Origin};
use crate::types::{Family, IfId, Net};
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};
use crate::wire::introduction::Rank;
use crate::wire::pulse::Roll;

impl<A: Family> Router<A> {
    /// What a neighbour says it can do for the hosts of its link.
    pub fn rank_of(&self, neighbor: Hop<A>) -> Rank {
        let link = self.ground.links.get(neighbor.interface);
        link.map_or(Rank::Plain, |link| link.neighbors.rank(neighbor.address))
    }

    pub(super) fn follow_loss(&mut self, id: IfId, router: A) {
        let (now, aliases) = (self.ground.now, self.ground.links[id].neighbors.aliases(router));
        self.ground.routes.detours.fail(
            now,
            (id, Some(router)),
            aliases,
            &self.ground.config.timers,
        );
        // The trees that hung from it join again at once, and must know the new way by then.
        self.ground.routes.forget_hops();
        self.with_trees(|trees| {
            trees.receive_flush_all(Origin { link: id, router, multicast: true });
            trees.sweep(id, &[router]);
        });
        self.follow_neighbors(id);
        self.igmp.lose_router(now, id, router);
        self.call_roll();
    }

    /// A link has gone down.
    pub(super) fn follow_link_loss(&mut self, id: IfId, had_neighbors: bool) {
        if self.config().timers.has_pulses() {
            self.ground.routes.detours.fail(
                self.ground.now,
                (id, None),
                Vec::new(),
                &self.ground.config.timers,
            );
        }
        if had_neighbors {
            self.call_roll();
        }
    }

    fn call_roll(&mut self) {
        self.roll.call(&self.ground.cx());
        self.encapsulation.doubt(self.ground.now);
    }

    /// A link or neighbour works, perhaps again.
    pub(super) fn follow_return(&mut self, place: Place<A>) {
        let timers = &self.ground.config.timers;
        if self.ground.routes.detours.come_back(self.ground.now, place, timers) {
            let event = Event::new(EventKind::Damped, "it has failed several times in a row");
            self.ground.journal.tell(Event { address: place.1, ..event.on(place.0) });
        }
    }

    /// A neighbour may have missed anything. After a silent failure it sends no HELLO to say so.
    pub(super) fn follow_meeting(&mut self, id: IfId, router: A) {
        self.welcome(Origin { link: id, router, multicast: true });
        self.with_trees(|trees| trees.retry_joins_on(id));
        self.roll.greet(&self.ground.cx());
    }

    /// Tells a router that is new on a link of the trees there, and of the cores.
    pub(super) fn welcome(&mut self, router: Origin<A>) {
        self.with_trees(|trees| trees.greet_with_echoes(router));
        if self.cores.view().bsr.is_some() && self.with_links(|links| links.may_greet(router)) {
            self.with_cores(|cores| cores.hand_over(router));
        }
    }

    fn own_answer(&self) -> Own<A> {
        let (roles, addresses) = (self.cores.view(), &self.ground.addresses);
        let border = addresses.own().filter(|_| !self.config().border.is_empty());
        let watched = self.roll.watched().filter(|core| addresses.contains(*core));
        let mut all = Vec::from_iter(
            [roles.candidate_bsr, roles.candidate_core, border]
                .into_iter()
                .flatten()
                .chain(watched),
        );
        all.sort_unstable();
        all.dedup();
        let vetoes = self
            .ground
            .links
            .iter()
            .any(|(_, link)| link.speaks_cbt() && !link.neighbors.all_pulse());
        Own { addresses: all, vetoes }
    }

    fn flood_roll(&mut self, roll: Roll<A>, arrival: Option<IfId>) {
        let (message, cx) = (Message::Roll(roll.into()), &mut self.ground.cx());
        for id in cx.links.ids(|link| link.neighbors.any_pulses() && Some(link.id) != arrival) {
            cx.send(id, ALL_CBT_ROUTERS.get::<A>(), &message);
        }
    }

    pub(super) fn receive_roll(&mut self, from: Origin<A>, roll: Roll<A>) {
        let absent = self.roll.absent();
        if self.roll.receive(&mut self.ground.cx(), &roll) {
            if roll.calls {
                self.encapsulation.doubt(self.ground.now);
            }
            let gone = if roll.leaves { roll.addresses.clone() } else { Vec::new() };
            self.flood_roll(roll, Some(from.link));
            // The BSR's own farewell is lost where the routes to it have gone first.
            if self.cores.view().bsr.is_some_and(|bsr| {
                gone.contains(&bsr.address) && !self.ground.addresses.contains(bsr.address)
            }) {
                self.with_cores(|cores| cores.follow_roll(|one| !gone.contains(&one)));
            }
        }
        if absent != self.roll.absent() {
            self.update_cores();
        }
    }

    /// Hands this router's groups to their backups, or to the other cores.
    pub(super) fn leave_the_roll(&mut self) {
        let own = self.own_answer();
        let is_bsr = self.cores.view().bsr.is_some_and(|bsr| own.addresses.contains(&bsr.address));
        if let Some(farewell) = self.roll.farewell(&self.ground.cx(), &own, is_bsr) {
            self.flood_roll(farewell, None);
        }
    }

    pub(super) fn liveness_timeout(&mut self) {
        let (now, timers) = (self.ground.now, self.config().timers);
        if self.ground.routes.detours.timeout(now, self.forest.is_joining(), &timers) {
            self.follow_routes("a link or neighbour is trusted again", &[Net::default()]);
        }
        if self.roll.deadline() > now {
            return;
        }
        let (own, absent) = (self.own_answer(), self.roll.absent());
        if let Some(roll) = self.roll.poll_message(&self.ground.cx(), &own) {
            self.flood_roll(roll, None);
        }
        if let Some(present) = self.roll.timeout(&mut self.ground.cx(), &own) {
            self.with_cores(|cores| cores.follow_roll(|one| present.contains(&one)));
            self.border.follow_roll(now, self.ground.addresses.own(), &present);
        }
        if absent != self.roll.absent() {
            self.update_cores();
        }
    }

    /// Whether a neighbour's pulses have ended, and nothing has come from it since.
    pub fn is_gone(&self, id: IfId, neighbor: A) -> bool {
        self.ground.routes.detours.is_gone(id, neighbor)
    }

    /// The links, or neighbours on them, that are avoided because they keep failing.
    pub fn damped(&self) -> impl Iterator<Item = (IfId, Option<A>)> {
        self.ground.routes.detours.damped()
    }

    /// Whether this configured core's backup stands in for it.
    pub fn is_absent(&self, core: A) -> bool {
        self.roll.is_absent(core)
    }
}
