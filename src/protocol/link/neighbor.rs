//! One neighbour: its state machine, its last pulse, and whether its digests match this router's.

use std::time::Duration;

use derive_where::derive_where;

use crate::protocol::database::Agreement;
use crate::types::{Family, RouterId, Time};
use crate::wire::introduction::Introduction;

/// No message takes longer to cross a link.
const LONGEST_DELAY: Duration = Duration::from_secs(3);

/// The states are OSPF's (RFC 2328 §10.1), with one for a router that speaks only RFC 2189.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// It has sent no pulse. Only the RFC's timers detect its loss.
    #[default]
    Plain,
    /// Its pulses are new, and do not list this router yet.
    Init,
    /// Each hears the other.
    TwoWay,
    /// Its pulses come, and it does not hear this router.
    OneWay,
    /// It has fallen silent, or has left.
    Down,
}

/// What moves a neighbour from one state to another.
#[derive(Clone, Copy)]
pub enum Input {
    /// A message other than a pulse.
    Message,
    /// A pulse that lists this router.
    Listed,
    /// A pulse that does not list this router.
    Unlisted,
    /// Its hold time has passed in silence, it has left, or another router has its address.
    Gone,
}

/// What a neighbour's last pulse said.
#[derive(Clone, Copy)]
pub struct Identity {
    pub router: RouterId,
    pub link: u16,
    pub heard_at: Time,
    pub holdtime: Duration,
    pub preference: u8,
    pub shares_database: bool,
}

/// A CBT router that was heard on a link.
#[derive_where(Default)]
pub struct Neighbor<A: Family> {
    state: State,
    /// When it entered that state.
    since: Time,
    pub first_heard_at: Time,
    pub heard_at: Time,
    /// When this router last sent it the core set.
    pub core_set_sent_at: Option<Time>,
    /// How many HELLOs it has sent as the DR.
    pub claims: u8,
    pub sends_bootstrap: bool,
    pub identity: Option<Identity>,
    /// The serial and text of its last introduction, which are kept when its pulses end.
    pub introduction: Option<(u16, Box<Introduction<A>>)>,
    /// The serial of the last introduction of ours that it has acknowledged.
    pub acknowledged: u16,
    pub trees: Agreement,
    pub database: Agreement,
}

impl<A: Family> Neighbor<A> {
    pub fn new(now: Time) -> Self {
        Self { since: now, first_heard_at: now, heard_at: now, ..Self::default() }
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// Runs the state machine, and returns the previous state.
    pub fn step(&mut self, now: Time, input: Input) -> State {
        let is_recent = self.identity.is_some_and(|last| now - self.since <= last.holdtime);
        let new = match (self.state, input) {
            (_, Input::Gone) => State::Down,
            (_, Input::Listed) => State::TwoWay,
            (State::Plain | State::Down, Input::Unlisted) => State::Init,
            (State::Init, Input::Unlisted) if is_recent || self.holdtime().is_none() => State::Init,
            (_, Input::Unlisted) => State::OneWay,
            // A message that arrives just after the neighbour went down was sent before that.
            (State::Down, Input::Message) if now - self.since > LONGEST_DELAY => State::Plain,
            (same, Input::Message) => same,
        };
        if new != self.state {
            (self.since, self.trees, self.database) =
                (now, Agreement::default(), Agreement::default());
            if new == State::Plain {
                (self.identity, self.introduction, self.sends_bootstrap) = (None, None, false);
            }
        }
        std::mem::replace(&mut self.state, new)
    }

    /// Returns whether this bootstrap message is the first to show a router without a database. A
    /// neighbour that has sent pulses may only be behind a lossy link, so it must stay plain a while.
    pub fn note_bootstrap(&mut self, now: Time) -> bool {
        let is_settled = self.since == self.first_heard_at || now - self.since > LONGEST_DELAY;
        is_settled && !std::mem::replace(&mut self.sends_bootstrap, true)
    }

    pub fn is_alive(&self) -> bool {
        self.state.is_alive()
    }

    /// Its last pulse, unless it is down.
    pub fn pulsing(&self) -> Option<Identity> {
        self.identity.filter(|_| self.state != State::Down)
    }

    /// Its last pulse, while it is two-way.
    pub fn adjacent(&self) -> Option<Identity> {
        self.identity.filter(|_| self.state == State::TwoWay)
    }

    /// How long it may be silent. `None` if silence does not take it down.
    pub fn holdtime(&self) -> Option<Duration> {
        self.pulsing().map(|last| last.holdtime).filter(|span| !span.is_zero())
    }

    /// When it last showed that it is alive. Other messages count, as a flood of them may crowd out
    /// its pulses, but only for one hold time: a plain router may have taken its place.
    pub fn alive_at(&self) -> Time {
        self.identity.map_or(self.heard_at, |last| self.heard_at.min(last.heard_at + last.holdtime))
    }

    pub fn introduction(&self) -> Option<&Introduction<A>> {
        self.introduction.as_ref().map(|(_, introduction)| &**introduction)
    }
}

impl State {
    /// Whether trees may use such a neighbour.
    pub fn is_alive(self) -> bool {
        !matches!(self, Self::OneWay | Self::Down)
    }
}
