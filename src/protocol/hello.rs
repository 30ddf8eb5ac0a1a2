//! HELLO and the election of a link's designated router (RFC 2189 §4.1).
//!
//! [`Election`] is the procedure alone. Border routers run it too, over a tree in place of a link.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::link::LinkKind;
use super::receive::Origin;
use super::{Event, EventKind, Router};
use crate::config::Timers;
use crate::types::{IfId, Time};
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};

/// The preference that the winner advertises.
const WINNER: u8 = 0;

/// An answer comes within this time, which even a rival with the fast timers waits.
const PROMPTLY: Duration = Duration::from_millis(40);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    /// Another router is better, or the election has not begun.
    Backup,
    /// We win at this moment, unless a better HELLO comes.
    Claiming(Time),
    Winner,
}

/// One router's part in an election.
pub(super) struct Election {
    role: Role,
    /// The router that last advertised preference zero, unless we are the winner.
    other: Option<Ipv4Addr>,
    hello_at: Time,
}

/// What an election needs to know of its router.
pub(super) struct Voter<'a> {
    pub now: Time,
    pub address: Ipv4Addr,
    pub preference: u8,
    pub timers: &'a Timers,
    pub rng: &'a mut fastrand::Rng,
}

impl Voter<'_> {
    /// A random moment between two multiples of HOLDTIME.
    fn holdtimes(&mut self, from: f64, to: f64) -> Time {
        self.now + self.timers.holdtime.mul_f64(from + (to - from) * self.rng.f64())
    }
}

impl Default for Election {
    fn default() -> Self {
        Self { role: Role::Backup, other: None, hello_at: Time::NEVER }
    }
}

impl Election {
    /// The outcome where nobody else may stand.
    pub fn unopposed() -> Self {
        Self { role: Role::Winner, ..Self::default() }
    }

    /// Makes a HELLO due: the first, or the first after a time in which none could be heard.
    pub fn start(&mut self, now: Time) {
        if !self.is_won() {
            self.role = Role::Backup;
        }
        self.hello_at = now;
    }

    pub fn is_won(&self) -> bool {
        self.role == Role::Winner
    }

    /// Whether we are the winner, or may be in a moment.
    pub fn is_contending(&self) -> bool {
        self.role != Role::Backup
    }

    /// The winner as far as we know, given our own address.
    pub fn winner(&self, own: Ipv4Addr) -> Option<Ipv4Addr> {
        if self.is_won() { Some(own) } else { self.other }
    }

    /// Another router speaks from a new address.
    pub fn rename(&mut self, old: Ipv4Addr, new: Ipv4Addr) {
        self.other = self.other.map(|other| if other == old { new } else { other });
    }

    pub fn deadline(&self) -> Time {
        match self.role {
            Role::Claiming(until) => until.min(self.hello_at),
            _ => self.hello_at,
        }
    }

    /// Returns the preference to advertise now, if a HELLO is due.
    pub fn timeout(&mut self, voter: &mut Voter) -> Option<u8> {
        if self.deadline() > voter.now {
            return None;
        }
        match self.role {
            Role::Backup => {
                self.role = Role::Claiming(voter.now + voter.timers.holdtime);
                self.hello_at = voter.holdtimes(0.3, 0.5);
                Some(voter.preference)
            }
            Role::Claiming(until) if until > voter.now => {
                self.hello_at = Time::NEVER;
                Some(voter.preference)
            }
            _ => {
                (self.role, self.other) = (Role::Winner, None);
                let share = 0.9 + voter.rng.f64() / 10.0;
                self.hello_at = voter.now + voter.timers.hello_interval.mul_f64(share);
                Some(WINNER)
            }
        }
    }

    pub fn receive(&mut self, voter: &mut Voter, from: Ipv4Addr, preference: u8) {
        if preference != WINNER && self.other == Some(from) {
            // The winner has resigned or restarted.
            self.other = None;
        }
        let own = if self.is_won() { WINNER } else { voter.preference };
        if (preference, from) < (own, voter.address) {
            if preference == WINNER {
                // Our timer outlasts the winner's, so it only ever fires if the winner is gone.
                self.other = Some(from);
                self.hello_at = voter.holdtimes(1.0, 1.25) + voter.timers.hello_interval;
            } else if self.other.is_none() || self.role != Role::Backup {
                self.other = None;
                self.hello_at = voter.holdtimes(1.5, 2.0);
            }
            self.role = Role::Backup;
            return;
        }
        // The answer must arrive before the sender's HOLDTIME ends. The winner's comes first, and
        // makes the others needless.
        let answer_at = match self.role {
            Role::Winner if preference == WINNER => voter.now,
            Role::Backup if self.other.is_some() => voter.holdtimes(0.3, 0.5),
            _ => voter.holdtimes(0.0, 0.1).min(voter.now + PROMPTLY.mul_f64(voter.rng.f64())),
        };
        self.hello_at = self.hello_at.min(answer_at);
    }
}

impl Router {
    pub(super) fn start_election(&mut self, id: IfId) {
        match self.links[id].kind {
            LinkKind::Outside | LinkKind::Twin(_) => {}
            LinkKind::HostsOnly => self.links[id].election = Election::unopposed(),
            LinkKind::Shared | LinkKind::Tunnel(_) => {
                self.links[id].election.start(self.now);
                self.election_timeout(id);
                // §4.1.1: two in succession.
                self.send_hello(id, self.links[id].spec.settings.preference);
                // Children of our former self learn at once that their trees are gone.
                self.queue(id, ALL_CBT_ROUTERS, Message::FlushAll);
            }
        }
    }

    pub(super) fn election_timeout(&mut self, id: IfId) {
        if let Some(preference) = self.vote(id, |election, voter| election.timeout(voter)) {
            self.send_hello(id, preference);
        }
    }

    pub(super) fn receive_hello(&mut self, from: Origin, preference: u8) {
        // A tunnel has no hosts, so both ends may be its DR. Then each hears the other's periodic
        // HELLOs, and they need not agree on addresses that a NAT may have changed.
        let link = &self.links[from.link];
        if link.has_hosts() || link.election.is_won() && preference != WINNER {
            self.vote(from.link, |election, voter| {
                election.receive(voter, from.router, preference)
            });
        }
        // In a settled election only the winner speaks, so the sender is new or about to take over.
        if preference != WINNER {
            self.introduce_again(from.link);
            self.greet_with_echoes(from);
            self.greet_with_cores(from);
        }
    }

    /// Tells the link that it needs another DR.
    pub(super) fn resign(&mut self, id: IfId) {
        if self.links[id].speaks_cbt() && self.links[id].election.is_won() {
            self.send_hello(id, u8::MAX);
        }
    }

    /// Repeats our claim ahead of time, when there are signs of a second DR.
    pub(super) fn assert_dr(&mut self, id: IfId) {
        if self.links[id].speaks_cbt() && self.links[id].is_dr() {
            self.send_hello(id, WINNER);
        }
    }

    fn send_hello(&mut self, id: IfId, preference: u8) {
        self.send(id, ALL_CBT_ROUTERS, &Message::Hello { preference });
    }

    /// Runs one step of a link's election, and acts on a new outcome.
    fn vote<T>(&mut self, id: IfId, step: impl FnOnce(&mut Election, &mut Voter) -> T) -> T {
        let link = &mut self.links[id];
        let (address, preference) = (link.address, link.spec.settings.preference);
        let timers = &link.timers;
        let mut voter = Voter { now: self.now, address, preference, timers, rng: &mut self.rng };
        let before = link.election.winner(address);
        let result = step(&mut link.election, &mut voter);
        let after = link.election.winner(address);
        if let Some(dr) = after.filter(|_| after != before) {
            let cause = if dr == address { "this router won" } else { "another router won" };
            self.tell(Event::new(EventKind::Designated, cause).on(id).at(dr));
            if [before, after].contains(&Some(address)) {
                self.publish_link(id);
                self.review_introduction(id);
                self.reconcile_members_on(id, "the link's DR changed");
            }
            self.retry_joins_on(id);
        }
        result
    }
}
