//! What every part is lent: the time, the settings, chance, the timers and the journal.

mod agenda;
mod counters;
mod event;
mod journal;

use std::net::Ipv4Addr;
use std::time::Duration;

pub(super) use agenda::{Agenda, Timer};
pub use counters::{Counter, MessageKind, Refusal};
pub use event::{Event, EventKind};
pub(super) use journal::Journal;

use crate::config::Config;
use crate::types::{IfId, RouterId, Time};

/// The loan, for the length of one call.
pub(super) struct Env<'a> {
    pub now: Time,
    pub config: &'a Config,
    pub id: RouterId,
    pub rng: &'a mut fastrand::Rng,
    pub agenda: &'a mut Agenda,
    pub journal: &'a mut Journal,
}

impl Env<'_> {
    pub fn tell(&mut self, event: Event) {
        self.journal.tell(event);
    }

    pub fn count(&mut self, interface: Option<IfId>, counter: Counter) {
        self.journal.count(interface, counter);
    }

    pub fn refuse(&mut self, id: Option<IfId>, from: Option<Ipv4Addr>, refusal: Refusal) {
        let event = Event::new(EventKind::Refused, refusal.meaning());
        let event = Event { interface: id, address: from, ..event };
        self.journal.count_fault(self.now, Counter::Refused(refusal), event);
    }

    /// A random moment from now until `span` has passed.
    pub fn within(&mut self, span: Duration) -> Time {
        self.now + Duration::from_micros(self.rng.u64(..=span.as_micros() as u64))
    }

    /// The end of a period that starts now, up to a tenth early so that routers do not synchronise.
    pub fn jittered(&mut self, period: Duration) -> Time {
        self.within(period / 10) + period * 9 / 10
    }
}
