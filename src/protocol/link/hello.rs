//! HELLO and the election of a link's designated router (RFC 2189 §4.1).

use std::cmp::Ordering;

use super::election::{Election, Voter, WINNER};
use super::state::LinkKind;
use super::{LinkEvent, Links, LinksMut, Origin};
use crate::config::Config;
use crate::protocol::env::{Event, EventKind};
use crate::types::{Family, IfId};
use crate::wire::cbt::{Message, all_routers};
use crate::wire::introduction::Rank;

/// How many challenges a new DR that sends no pulses must answer, to show that it is alive.
const CHALLENGES: u8 = 3;

/// How well this router would serve as a DR.
pub fn own_rank<A: Family>(config: &Config<A>, links: &Links<A>) -> Rank {
    let has_peer = || links.iter().any(|(_, link)| link.spec.has_session && !link.closing);
    match config.mesh {
        None => Rank::Plain,
        Some(_) if has_peer() => Rank::Meshed,
        Some(_) => Rank::Isolated,
    }
}

impl<A: Family> LinksMut<'_, A> {
    /// How a neighbour's rank compares with this router's: less is better.
    pub(super) fn compare_rank(&self, id: IfId, neighbor: A) -> Ordering {
        let link = &self.links[id];
        if !link.has_hosts() {
            return Ordering::Equal;
        }
        link.neighbors.rank(neighbor).cmp(&own_rank(self.env.config, self.links))
    }

    /// Gives the election a preference that a neighbour has advertised.
    pub(super) fn take_preference(&mut self, id: IfId, neighbor: A, preference: u8) {
        let rank = self.compare_rank(id, neighbor);
        self.vote(id, |election, voter| election.receive_ranked(voter, neighbor, preference, rank));
    }

    pub fn start_election(&mut self, id: IfId) {
        match self.links[id].kind {
            LinkKind::Outside | LinkKind::Twin(_) => {}
            LinkKind::HostsOnly => self.links[id].election = Election::unopposed(),
            LinkKind::Shared | LinkKind::Tunnel(_) => {
                if self.links[id].spec.has_session {
                    self.links[id].election = Election::unopposed();
                } else if self.env.config.is_gateway() {
                    // A gateway is usually alone, so it is DR at once. Of two DRs, one soon yields.
                    self.send_hello(id, self.links[id].spec.settings.preference);
                    self.links[id].election = Election::unopposed();
                    self.links[id].election.start(self.env.now);
                    self.election_timeout(id);
                } else {
                    self.links[id].election.start(self.env.now);
                    self.election_timeout(id);
                    // §4.1.1: two in succession.
                    self.send_hello(id, self.links[id].spec.settings.preference);
                }
                // After a restart, our former children learn at once that their trees are gone.
                let own = self.links[id].address;
                self.outbox.queue(&mut self.env, id, own, all_routers(), Message::FlushAll);
            }
        }
    }

    /// Becomes the DR without waiting for an answer to the claim.
    pub fn win_election(&mut self, id: IfId) {
        self.links[id].election.succeed(self.env.now, None);
        self.election_timeout(id);
    }

    pub fn election_timeout(&mut self, id: IfId) {
        if let Some(preference) = self.vote(id, |election, voter| election.timeout(voter)) {
            self.send_hello(id, preference);
        }
    }

    /// Returns whether the sender is new or about to take over: once an election is settled, only
    /// the winner sends HELLOs.
    pub fn receive_hello(&mut self, from: Origin<A>, preference: u8) -> bool {
        // A tunnel has no hosts, so both ends may be its DR. Then each hears the other's periodic
        // HELLOs, and they need not agree on addresses that a NAT may have changed.
        let link = &self.links[from.link];
        let was_dr = link.election.winner(link.address) == Some(from.router);
        if link.has_hosts() || link.election.is_won() && preference != WINNER {
            self.take_preference(from.link, from.router, preference);
        }
        let (now, link) = (self.env.now, &mut self.links[from.link]);
        let is_dr = link.election.winner(link.address) == Some(from.router);
        // A DR may leave before its next pulse, which would have said that it has won.
        if let Some(last) = link.neighbors.get_mut(from.router).and_then(|dr| dr.identity.as_mut())
            && preference == WINNER
        {
            last.preference = WINNER;
        }
        match link.neighbors.get_mut(from.router) {
            // The sender may have restarted, with timers that send pulses only on request.
            Some(newcomer) if preference != WINNER => {
                newcomer.acknowledged = 0;
                link.pulsing.trigger(now);
            }
            // Any host can send a claim, and a router can die just after one. So challenge the DR.
            Some(claimant) if is_dr && claimant.pulsing().is_none() && link.timers.has_pulses() => {
                claimant.claims = if was_dr { claimant.claims.saturating_add(1) } else { 1 };
                if claimant.claims <= CHALLENGES {
                    link.election.challenge(now + link.timers.holdtime / 6);
                }
            }
            _ => {}
        }
        preference != WINNER
    }

    /// Tells the link that it needs another DR.
    pub fn resign(&mut self, id: IfId) {
        if self.links[id].speaks_cbt() && self.links[id].election.is_won() {
            self.send_hello(id, u8::MAX);
        }
    }

    /// Repeats our claim ahead of time, when there are signs of a second DR.
    pub fn assert_dr(&mut self, id: IfId) {
        if self.links[id].speaks_cbt() && self.links[id].is_dr() {
            self.send_hello(id, WINNER);
        }
    }

    fn send_hello(&mut self, id: IfId, preference: u8) {
        if self.links[id].spec.has_session {
            return;
        }
        let hello = Message::Hello { preference };
        self.outbox.send(&mut self.env, &self.links[id], all_routers(), &hello);
    }

    /// Runs one step of a link's election, and reports a change of DR.
    pub(super) fn vote<T>(
        &mut self,
        id: IfId,
        step: impl FnOnce(&mut Election<A>, &mut Voter<A>) -> T,
    ) -> T {
        // A plain router of a worse rank answers no claim, so its slow timers do not matter.
        let is_outranked = |(address, _)| self.compare_rank(id, address).is_gt();
        let are_rivals_fast = self.links[id].timers.has_pulses()
            && self.links[id].neighbors.plain().all(is_outranked);
        let (now, link) = (self.env.now, &mut self.links[id]);
        let (address, preference) = (link.address, link.spec.settings.preference);
        // A DR whose HELLO is late, and which is not known to be gone, gets the whole HOLDTIME.
        let is_quick = are_rivals_fast && link.election.winner(address).is_none();
        let claim = if is_quick { link.timers.election_time } else { link.timers.holdtime };
        let mut voter =
            Voter { now, address, preference, timers: &link.timers, claim, rng: self.env.rng };
        let before = link.election.winner(address);
        let result = step(&mut link.election, &mut voter);
        let after = link.election.winner(address);
        if let Some(dr) = after.filter(|_| after != before) {
            let cause = if dr == address { "this router won" } else { "another router won" };
            self.env.log(Event::new(EventKind::Designated, cause).on(id).at(dr));
            self.events.push((id, LinkEvent::Designated([before, after].contains(&Some(address)))));
        }
        result
    }
}
