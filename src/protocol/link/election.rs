//! The HELLO election (RFC 2189 §4.1). The routers of a link elect their DR with it, and border
//! routers elect the designated border.

use std::cmp::Ordering;
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::config::Timers;
use crate::types::{Family, Time};

/// The preference that the winner advertises.
pub const WINNER: u8 = 0;

/// A worse claim is answered within this time, which even a rival with the fast timers waits.
const MAX_ANSWER_DELAY: Duration = Duration::from_millis(40);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    /// Another router is better, or the election has not begun.
    Backup,
    /// We win at this moment, unless a better HELLO comes.
    Claiming(Time),
    Winner,
}

/// One router's part in an election.
pub struct Election<A: Family = Ipv4Addr> {
    role: Role,
    /// The router that last advertised preference zero, unless we are the winner.
    other: Option<A>,
    hello_at: Time,
    /// When our claim began. `None` if there is no rival to wait for.
    claimed_at: Option<Time>,
}

/// What an election needs to know of its router.
pub struct Voter<'a, A: Family = Ipv4Addr> {
    pub now: Time,
    pub address: A,
    pub preference: u8,
    pub timers: &'a Timers,
    /// How long a claim must go unanswered: HOLDTIME, or less where all rivals send pulses.
    pub claim: Duration,
    pub rng: &'a mut fastrand::Rng,
}

impl<A: Family> Voter<'_, A> {
    /// A random moment between two multiples of `unit`.
    fn between(&mut self, unit: Duration, from: f64, to: f64) -> Time {
        self.now + unit.mul_f64(from + (to - from) * self.rng.f64())
    }
}

impl<A: Family> Default for Election<A> {
    fn default() -> Self {
        Self { role: Role::Backup, other: None, hello_at: Time::NEVER, claimed_at: None }
    }
}

impl<A: Family> Election<A> {
    /// An election that is won because no other router can take part.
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

    /// Notes that the winner is gone. We claim the role after `delay`, or take it at once.
    pub fn succeed(&mut self, now: Time, delay: Option<Duration>) {
        match delay {
            _ if self.is_won() => return,
            Some(delay) => self.hello_at = self.hello_at.min(now + delay),
            None => (self.role, self.claimed_at) = (Role::Claiming(now), None),
        }
        self.other = None;
    }

    /// We claim the role at this moment, unless the winner is heard before.
    pub fn challenge(&mut self, at: Time) {
        self.hello_at = self.hello_at.min(at);
    }

    pub fn is_won(&self) -> bool {
        self.role == Role::Winner
    }

    /// Whether we are the winner, or may be in a moment.
    pub fn is_contending(&self) -> bool {
        self.role != Role::Backup
    }

    /// The winner as far as we know, given our own address.
    pub fn winner(&self, own: A) -> Option<A> {
        if self.is_won() { Some(own) } else { self.other }
    }

    /// Follows another router to its new source address.
    pub fn readdress(&mut self, old: A, new: A) {
        self.other = self.other.map(|winner| if winner == old { new } else { winner });
    }

    pub fn deadline(&self) -> Time {
        match self.role {
            Role::Claiming(until) => until.min(self.hello_at),
            _ => self.hello_at,
        }
    }

    /// Returns the preference to advertise now, if a HELLO is due.
    pub fn timeout(&mut self, voter: &mut Voter<A>) -> Option<u8> {
        if self.deadline() > voter.now {
            return None;
        }
        match self.role {
            Role::Backup => {
                self.role = Role::Claiming(voter.now + voter.claim);
                self.claimed_at = Some(voter.now);
                self.hello_at = voter.between(voter.claim, 0.3, 0.5);
                Some(voter.preference)
            }
            // A slower router has been heard since the claim began.
            Role::Claiming(until)
                if until <= voter.now
                    && self.claimed_at.is_some_and(|at| at + voter.claim > voter.now) =>
            {
                (self.role, self.hello_at) = (Role::Claiming(voter.now + voter.claim), Time::NEVER);
                self.claimed_at = Some(voter.now);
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

    /// Takes the HELLO of a router of the same rank as this one.
    pub fn receive(&mut self, voter: &mut Voter<A>, from: A, preference: u8) {
        self.receive_ranked(voter, from, preference, Ordering::Equal);
    }

    /// Takes any HELLO. `rank` is `Less` if its sender ranks better, which even unseats a winner.
    pub fn receive_ranked(
        &mut self,
        voter: &mut Voter<A>,
        from: A,
        preference: u8,
        rank: Ordering,
    ) {
        let holdtime = voter.timers.holdtime;
        if rank.is_lt() && preference != WINNER && self.is_won() {
            // We leave its claim unanswered, and serve until it has won.
            return;
        }
        if preference != WINNER && self.other == Some(from) {
            // The winner has resigned or restarted.
            self.other = None;
        }
        let own = if self.is_won() { WINNER } else { voter.preference };
        if rank.then((preference, from).cmp(&(own, voter.address))).is_lt() {
            if preference == WINNER {
                // Our timer outlasts the winner's, so it only ever fires if the winner is gone.
                self.other = Some(from);
                self.hello_at = voter.between(holdtime, 1.0, 1.25) + voter.timers.hello_interval;
            } else if self.other.is_none() || self.role != Role::Backup {
                self.other = None;
                self.hello_at = voter.between(voter.claim, 1.5, 2.0);
            }
            self.role = Role::Backup;
            return;
        }
        // The answer must arrive before the sender's HOLDTIME ends. The winner answers first, which
        // suppresses the other routers' answers.
        let answer_at = match self.role {
            Role::Winner if preference == WINNER => voter.now,
            Role::Backup if self.other.is_some() => voter.between(holdtime, 0.3, 0.5),
            _ => voter.between(MAX_ANSWER_DELAY.min(holdtime / 10), 0.0, 1.0),
        };
        self.hello_at = self.hello_at.min(answer_at);
    }
}
