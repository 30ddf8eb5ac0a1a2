//! What every part of the router may use: the time, the configuration, random numbers, timers,
//! counters and the log.

mod counters;
mod event;
mod journal;
mod timer_queue;

use std::time::Duration;

pub use counters::{Counter, MessageKind, Refusal};
pub use event::{Event, EventKind};
pub(super) use journal::Journal;
pub(super) use timer_queue::{Timer, TimerQueue};

use crate::config::Config;
use crate::types::{Family, IfId, RouterId, Time};

/// Borrowed from the router's shared state for the length of one call.
pub(super) struct Env<'a, A: Family> {
    pub now: Time,
    pub config: &'a Config<A>,
    pub id: RouterId,
    pub rng: &'a mut fastrand::Rng,
    pub timer_queue: &'a mut TimerQueue<A>,
    pub journal: &'a mut Journal<A>,
}

impl<A: Family> Env<'_, A> {
    pub fn log(&mut self, event: Event<A>) {
        self.journal.log(event);
    }

    pub fn count(&mut self, interface: Option<IfId>, counter: Counter) {
        self.journal.count(interface, counter);
    }

    pub fn refuse(&mut self, id: Option<IfId>, from: Option<A>, refusal: Refusal) {
        let kind = match refusal {
            Refusal::RelayUntrusted => EventKind::RelayStopped,
            _ => EventKind::Refused,
        };
        let event = Event::new(kind, refusal.meaning());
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
