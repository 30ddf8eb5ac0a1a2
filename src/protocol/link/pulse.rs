//! Receives pulses, the hellos between cbtd routers, and runs each neighbour's state machine.
//!
//! Each pulse says how long its sender may be silent, so neighbours need not agree on that.

use std::time::Duration;

use super::election::WINNER;
use super::neighbor::{Identity, Input, State};
use super::pulsing::Digests;
use super::{Hop, LinkEvent, LinksMut};
use crate::protocol::env::{Event, EventKind};
use crate::types::{Family, IfId};
use crate::wire::introduction::Introduction;
use crate::wire::pulse::{Heard, Pulse};

impl<A: Family> LinksMut<'_, A> {
    /// Moves a neighbour's state, and reports the events. `cause` is logged if it is lost.
    pub(super) fn update_neighbor(&mut self, hop: Hop<A>, input: Input, cause: &'static str) {
        let (Hop { interface: id, address }, now) = (hop, self.env.now);
        let link = &mut self.links[id];
        let Some(neighbor) = link.neighbors.get_mut(address) else { return };
        let (old, new, heard_at) = (neighbor.step(now, input), neighbor.state(), neighbor.heard_at);
        if old == new {
            return;
        }
        let claimed_dr = neighbor.identity.is_some_and(|last| last.preference == WINNER);
        let was_dr = link.election.winner(link.address).map_or(claimed_dr, |dr| dr == address);
        link.sweep_at = link.sweep_at.min(heard_at + link.neighbor_lifetime());
        match new {
            State::Plain => link.pulsing.seek_neighbors(now),
            State::Init | State::TwoWay | State::OneWay | State::Down => link.pulsing.trigger(now),
        }
        if old.is_alive() && !new.is_alive() {
            self.env.log(Event::new(EventKind::NeighborLost, cause).on(id).at(address));
            self.events.push((id, LinkEvent::Lost(address)));
            if was_dr && link.has_hosts() {
                self.replace_dr(id);
            }
        }
        let is_back = !old.is_alive() && new.is_alive();
        self.events.extend(is_back.then_some((id, LinkEvent::Found(address))));
        self.events.push((id, LinkEvent::NeighborsChanged));
        self.events.extend((new == State::TwoWay).then_some((id, LinkEvent::Adjacent(address))));
    }

    pub fn receive_pulse(&mut self, hop: Hop<A>, mut pulse: Pulse<A>, digests: Digests<A>) {
        let (Hop { interface: id, address }, now) = (hop, self.env.now);
        let Pulse { router, link: far_link, holdtime, preference, .. } = pulse;
        let old = self.links[id].neighbors.get(address).and_then(|neighbor| neighbor.identity);
        let has_restarted = old.is_some_and(|old| old.router != router);
        if pulse.is_goodbye || has_restarted {
            let cause = if pulse.is_goodbye { "it has left" } else { "it has restarted" };
            self.update_neighbor(hop, Input::Gone, cause);
        }
        let link = &mut self.links[id];
        let neighbor = link.neighbors.get_mut(address).filter(|_| !pulse.is_goodbye);
        let Some(neighbor) = neighbor else { return };
        // While this router sends no pulses, it treats its neighbours as plain routers.
        if !link.pulsing.is_on()
            && !pulse.introduction.as_ref().is_some_and(|introduction| introduction.asks)
        {
            return;
        }
        if has_restarted {
            (neighbor.introduction, neighbor.core_set_sent_at) = (None, None);
        }
        let (heard_at, shares_database) = (now, pulse.database.is_some());
        let identity =
            Identity { router, link: far_link, heard_at, holdtime, preference, shares_database };
        neighbor.identity = Some(identity);
        let heard = pulse.heard.iter().find(|heard| heard.router == self.env.id).copied();
        if pulse.covers(self.env.id) {
            neighbor.acknowledged = heard.map_or(0, |heard| heard.serial);
        }
        // The neighbour's introduction has changed, and the pulse that carried it may be lost.
        let is_behind =
            neighbor.introduction.as_ref().is_none_or(|(held, _)| *held != pulse.serial);
        link.pulsing.has_heard_pulses = true;
        if !holdtime.is_zero() {
            link.pulsing.check_at = link.pulsing.check_at.min(now + holdtime / 2);
        }
        if pulse.asks || is_behind {
            link.pulsing.trigger(now);
        }
        if let Some(introduction) = pulse.introduction.take().filter(|_| is_behind) {
            self.receive_introduction(hop, pulse.serial, introduction);
        }
        if pulse.covers(self.env.id) {
            let input = if heard.is_some() { Input::Listed } else { Input::Unlisted };
            self.update_neighbor(hop, input, "it does not hear this router");
        }
        if let Some(heard) = heard {
            self.compare_digests(hop, identity, (heard, pulse.database), digests);
        }
        let link = &self.links[id];
        let is_known_as_dr = link.election.winner(link.address) == Some(address);
        match preference {
            _ if !link.has_hosts() || !link.neighbors.is_alive(address) => {}
            WINNER if !is_known_as_dr => self.take_preference(id, address, WINNER),
            1.. if is_known_as_dr => self.replace_dr(id),
            _ => {}
        }
    }

    fn compare_digests(
        &mut self,
        hop: Hop<A>,
        identity: Identity,
        (heard, database): (Heard, Option<u32>),
        digests: Digests<A>,
    ) {
        let (Hop { interface: id, address }, now) = (hop, self.env.now);
        let (own, grace) =
            (self.tree_digest(hop, identity, digests), self.links[id].retry_interval());
        let Some(neighbor) = self.links[id].neighbors.get_mut(address) else { return };
        if neighbor.trees.compare(now, [own, heard.trees], grace) {
            self.events.push((id, LinkEvent::TreesDiffer(address)));
        }
        let databases = digests.database.zip(database).map(<[u32; 2]>::from);
        if databases.is_some_and(|both| neighbor.database.compare(now, both, grace)) {
            self.events.push((id, LinkEvent::DatabasesDiffer(address)));
        }
        if own != heard.trees || databases.is_some_and(|[own, theirs]| own != theirs) {
            self.confirm_soon(id);
        }
    }

    fn receive_introduction(&mut self, hop: Hop<A>, serial: u16, new: Box<Introduction<A>>) {
        let (Hop { interface: id, address }, now) = (hop, self.env.now);
        let Some(neighbor) = self.links[id].neighbors.get_mut(address) else { return };
        let is_new = neighbor.introduction.replace((serial, new)).is_none();
        let is_outranked = self.compare_rank(id, address).is_gt();
        let link = &mut self.links[id];
        if is_new && !link.is_in_subnet(address) && link.has_hosts() {
            // Each of us may have refused the other's HELLOs so far.
            link.election.start(now);
        }
        if is_outranked && link.election.winner(link.address) == Some(address) {
            // Its HELLO came before it had told us its lower rank, or its rank has fallen since.
            link.election.succeed(now, Some(Duration::ZERO));
        }
        self.events.push((id, LinkEvent::NeighborsChanged));
    }

    /// Replaces a DR that is gone. Where all send pulses, the best router left needs no election.
    fn replace_dr(&mut self, id: IfId) {
        let link = &self.links[id];
        let own = (link.spec.settings.preference, link.address);
        let is_best = link.neighbors.adjacent().all(|(address, other)| {
            self.compare_rank(id, address).then((other.preference, address).cmp(&own)).is_gt()
        });
        let (now, link) = (self.env.now, &mut self.links[id]);
        let delay = match (link.all_send_pulses(), is_best) {
            (true, true) => None,
            (true, false) => Some(link.timers.election_time),
            (false, _) => Some(Duration::ZERO),
        };
        link.election.succeed(now, delay);
        self.election_timeout(id);
    }
}
