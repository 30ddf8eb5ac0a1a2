//! Sends pulses: one small message for a whole link, however many trees cross it.
//!
//! They come at a steady pace, and promptly while anything is unconfirmed: that a neighbour hears us,
//! has our introduction, or has the same digests. So they are also the retransmission of all that.

use std::time::Duration;

use smart_default::SmartDefault;

use super::election::WINNER;
use super::neighbor::{Identity, Input, Neighbor};
use super::{Hop, Link, LinkEvent, LinksMut};
use crate::types::{Family, IfId, Time};
use crate::wire::cbt::{Message, all_routers};
use crate::wire::introduction::Introduction;
use crate::wire::pulse::{Heard, Pulse};

/// The least time between two pulses.
pub const PAUSE: Duration = Duration::from_millis(10);

/// What a pulse says of the other parts.
#[derive(Clone, Copy)]
pub struct Digests<'a, A: Family> {
    pub database: Option<u32>,
    /// Of the trees between this router and a neighbour. The flags say whether this router has the
    /// lower id, whether it is the DR, and whether the neighbour is.
    pub trees: &'a dyn Fn(Hop<A>, [bool; 3]) -> u32,
}

#[derive(SmartDefault)]
pub struct Pulsing<A: Family> {
    introduction: Option<(u16, Introduction<A>)>,
    /// Whether something has been amiss here that introductions may clear up.
    pub has_doubts: bool,
    /// The address that we spoke from, and until when we say so.
    pub former: Option<(A, Time)>,
    /// Whether pulses are sent at all. A router with the RFC's timers starts only when it must.
    is_on: bool,
    /// Whether a neighbour has ever sent pulses here. Then the link may heal without a word.
    pub(super) has_had_partner: bool,
    /// When the link came up, or a router without pulses was last new there.
    greeted_at: Time,
    sent_at: Option<Time>,
    /// When the next steady pulse leaves, when we look for anything unconfirmed, and when we answer.
    #[default(Time::NEVER)]
    send_at: Time,
    #[default(Time::NEVER)]
    review_at: Time,
    #[default(Time::NEVER)]
    answer_at: Time,
    /// When a neighbour's silence may next matter.
    #[default(Time::NEVER)]
    pub(super) check_at: Time,
    /// The end of this router's own last stall. Nobody's silence counts from before that.
    alert_since: Time,
}

impl<A: Family> Pulsing<A> {
    pub fn deadline(&self) -> Time {
        self.send_at.min(self.review_at).min(self.answer_at).min(self.check_at)
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Makes a pulse due as soon as it may leave.
    pub(super) fn answer(&mut self, now: Time) {
        if self.is_on {
            self.answer_at = self.answer_at.min(self.sent_at.map_or(now, |at| now.max(at + PAUSE)));
        }
    }

    /// The same for a router that may not have heard us yet, and whose pulses we then seek.
    pub(super) fn greet(&mut self, now: Time) {
        self.greeted_at = now;
        self.answer(now);
    }
}

impl<A: Family> Link<A> {
    /// How long this router may be silent here.
    fn pulse_holdtime(&self) -> Duration {
        match self.timers.has_pulses() {
            true => self.timers.pulse_holdtime(),
            false => (self.timers.hello_interval * 5 / 2).max(Duration::from_secs(1)),
        }
    }

    /// The time between pulses, or joins, while an answer is awaited.
    pub fn prompt(&self) -> Duration {
        (self.pulse_holdtime() / 12).min(self.timers.holdtime / 4).max(PAUSE)
    }

    /// The time from one steady pulse to the next, if there is one.
    fn pulse_period(&self, now: Time) -> Option<Duration> {
        let (timers, pulsing) = (&self.timers, &self.pulsing);
        let has_partner = self.neighbors.iter().any(|(_, one)| one.pulsing().is_some());
        let is_alone = self.neighbors.living().next().is_none();
        let age = now - pulsing.greeted_at;
        if self.spec.has_session {
            (!has_partner).then(|| self.prompt())
        } else if has_partner || is_alone && pulsing.has_had_partner {
            Some(if timers.has_pulses() { timers.pulse_interval } else { timers.hello_interval })
        } else if age < timers.hello_interval * 2 {
            // A switch may pass nothing for the first half minute.
            Some(age.clamp(self.prompt() / 2, timers.holdtime.max(self.prompt())))
        } else {
            (!is_alone || pulsing.has_doubts).then_some(timers.hello_interval)
        }
    }
}

impl<A: Family> LinksMut<'_, A> {
    /// Takes what this router has to say of itself on a link now.
    pub fn introduce(&mut self, id: IfId, new: Introduction<A>) {
        let (now, link) = (self.env.now, &mut self.links[id]);
        let is_asked = link.neighbors.introductions().any(|(_, theirs)| theirs.asks);
        if !link.pulsing.is_on && (link.timers.has_pulses() || new.asks || is_asked) {
            link.pulsing.is_on = true;
            link.pulsing.greet(now);
        }
        let old = link.pulsing.introduction.as_ref();
        if old.is_none_or(|(_, old)| *old != new) {
            // A link that starts afresh must not repeat a serial that its neighbours still have.
            let serial =
                old.map_or_else(|| self.env.rng.u16(..), |(serial, _)| serial.wrapping_add(1));
            link.pulsing.introduction = Some((serial.max(1), new));
            link.pulsing.answer(now);
        }
        self.env.timer_queue.schedule_link(id, link.deadline());
    }

    /// Something is amiss on a link, or is about to need its routers' help.
    pub fn doubt(&mut self, id: IfId) {
        if !std::mem::replace(&mut self.links[id].pulsing.has_doubts, true) {
            self.links[id].pulsing.greet(self.env.now);
            self.events.push((id, LinkEvent::Outdated));
        }
    }

    /// A digest may have changed, and the neighbours are to confirm it.
    pub fn hurry(&mut self, id: IfId) {
        let link = &mut self.links[id];
        if link.pulsing.is_on && link.pulsing.review_at == Time::NEVER {
            link.pulsing.review_at = self.env.now + link.prompt();
            self.env.timer_queue.schedule_link(id, link.pulsing.review_at);
        }
    }

    pub(super) fn tree_digest(&self, hop: Hop<A>, theirs: Identity, digests: Digests<A>) -> u32 {
        let is_dr = self.links[hop.interface].election.is_won();
        (digests.trees)(hop, [self.env.id < theirs.router, is_dr, theirs.preference == WINNER])
    }

    /// Whether a neighbour has yet to show that it lives, hears us, and agrees with us.
    fn is_unconfirmed(&self, hop: Hop<A>, neighbor: &Neighbor<A>, digests: Digests<A>) -> bool {
        let Some(theirs) = neighbor.pulsing().filter(|_| neighbor.lives()) else { return false };
        let pulsing = &self.links[hop.interface].pulsing;
        let database = digests.database.filter(|_| theirs.shares_database);
        neighbor.holdtime().is_some_and(|span| self.env.now - neighbor.alive_at() >= span / 2)
            || neighbor.introduction.is_none()
            || pulsing.introduction.as_ref().is_some_and(|(own, _)| neighbor.acknowledged != *own)
            || database.is_some_and(|own| !neighbor.database.holds(own))
            || !neighbor.trees.holds(self.tree_digest(hop, theirs, digests))
    }

    pub fn pulse_timeout(&mut self, id: IfId, digests: Digests<A>) {
        let (now, link) = (self.env.now, &mut self.links[id]);
        if link.pulsing.deadline() > now {
            return;
        }
        // A stall counts if it is long for this router, or for the neighbour that may be silent least.
        let spans = link.neighbors.iter().filter_map(|(_, one)| one.holdtime());
        if now > link.pulsing.deadline() + spans.fold(link.pulse_holdtime(), Duration::min) / 4 {
            // What the others have sent meanwhile may not have been read yet.
            link.pulsing.alert_since = now;
        }
        if link.pulsing.former.take_if(|(_, until)| *until <= now).is_some() {
            self.events.push((id, LinkEvent::Outdated));
        }
        if self.links[id].pulsing.check_at <= now {
            self.check_silence(id);
        }
        let (link, hop) = (&self.links[id], |address| Hop { interface: id, address });
        let pulsing = &link.pulsing;
        let is_open =
            link.neighbors.iter().any(|(name, one)| self.is_unconfirmed(hop(name), one, digests));
        let is_reviewed = pulsing.review_at <= now;
        let (asks, is_steady) = (is_reviewed && is_open, pulsing.send_at <= now);
        if asks || is_steady || pulsing.answer_at <= now {
            self.send_pulse(id, Pulse { asks, ..Pulse::default() }, digests);
            let next = self.links[id].pulse_period(now).map(|period| self.env.jittered(period));
            let pulsing = &mut self.links[id].pulsing;
            (pulsing.sent_at, pulsing.answer_at) = (Some(now), Time::NEVER);
            pulsing.send_at = next.unwrap_or(Time::NEVER);
        }
        if is_reviewed {
            self.links[id].pulsing.review_at = Time::NEVER;
        }
        if is_open {
            self.hurry(id);
        }
    }

    /// A neighbour is asked from half of its hold time on, so that loss alone seldom ends it.
    fn check_silence(&mut self, id: IfId) {
        let (now, link) = (self.env.now, &mut self.links[id]);
        let (mut silent, mut check_at) = (Vec::new(), Time::NEVER);
        for (name, neighbor) in link.neighbors.iter() {
            let Some(span) = neighbor.holdtime() else { continue };
            let since = neighbor.alive_at().max(link.pulsing.alert_since);
            match [since + span / 2, since + span].into_iter().find(|at| *at > now) {
                Some(at) => check_at = check_at.min(at),
                None => silent.push(name),
            }
        }
        link.pulsing.check_at = check_at;
        for name in silent {
            self.step(Hop { interface: id, address: name }, Input::Gone, "its pulses have ended");
        }
    }

    /// Sends a pulse that other messages depend on.
    pub fn pulse_now(&mut self, id: IfId, digests: Digests<A>) {
        self.links[id].pulsing.answer_at = self.env.now;
        self.pulse_timeout(id, digests);
    }

    /// The router's last word on a link. It stands for all of its quits and flushes.
    pub fn take_leave(&mut self, id: IfId) {
        if self.links[id].pulsing.is_on && self.links[id].pulsing.has_had_partner {
            let digests = Digests { database: None, trees: &|_, _| 0 };
            for _ in 0..2 {
                self.send_pulse(id, Pulse { leaves: true, ..Pulse::default() }, digests);
            }
        }
    }

    fn send_pulse(&mut self, id: IfId, flags: Pulse<A>, digests: Digests<A>) {
        let link = &self.links[id];
        let Some((serial, introduction)) = &link.pulsing.introduction else { return };
        let (mut heard, mut is_known) = (Vec::new(), link.neighbors.plain().next().is_none());
        for (address, neighbor) in link.neighbors.iter() {
            let Some(theirs) = neighbor.pulsing() else { continue };
            is_known &= neighbor.acknowledged == *serial;
            heard.push(Heard {
                router: theirs.router,
                serial: neighbor.introduction.as_ref().map_or(0, |(serial, _)| *serial),
                trees: self.tree_digest(Hop { interface: id, address }, theirs, digests),
            });
        }
        heard.sort_by_key(|one| one.router);
        let pulse = Pulse {
            preference: if link.election.is_won() { WINNER } else { link.spec.settings.preference },
            router: self.env.id,
            link: id.0,
            serial: *serial,
            holdtime: if link.spec.has_session { Duration::ZERO } else { link.pulse_holdtime() },
            database: digests.database,
            introduction: (!is_known || flags.asks && introduction.asks || heard.is_empty())
                .then(|| introduction.clone().into()),
            heard,
            ..flags
        };
        for part in pulse.split() {
            let part = Message::Pulse(part.into());
            self.outbox.send(&mut self.env, link, all_routers(), &part);
        }
    }
}
