//! Sends pulses, the hellos between cbtd routers: one for a link, however many trees cross it.
//!
//! They leave at a steady interval, and faster until each neighbour has confirmed that it hears us,
//! has our introduction and has the same digests. So they also serve as retransmissions.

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
pub const MIN_GAP: Duration = Duration::from_millis(10);

/// The digests that other parts contribute to a pulse.
#[derive(Clone, Copy)]
pub struct Digests<'a, A: Family> {
    pub database: Option<u32>,
    /// Gives the digest of the trees shared with a neighbour. The flags say whether this router has
    /// the lower id, whether it is the DR, and whether the neighbour is the DR.
    pub trees: &'a dyn Fn(Hop<A>, [bool; 3]) -> u32,
}

#[derive(SmartDefault)]
pub struct Pulsing<A: Family> {
    introduction: Option<(u16, Introduction<A>)>,
    /// Whether a problem has shown on the link that introductions may resolve.
    pub needs_introductions: bool,
    /// This router's previous source address, and until when its introduction names it.
    pub former: Option<(A, Time)>,
    /// Whether pulses are sent at all. A router with the RFC's timers starts only when it must.
    is_on: bool,
    /// Whether a neighbour has ever sent pulses here. Then ours go on, in case the link heals.
    pub(super) has_heard_pulses: bool,
    /// When the link came up, or a router without pulses was last new there.
    seeking_since: Time,
    sent_at: Option<Time>,
    /// When the next steady pulse, the next check for confirmations and a triggered pulse are due.
    #[default(Time::NEVER)]
    send_at: Time,
    #[default(Time::NEVER)]
    confirm_at: Time,
    #[default(Time::NEVER)]
    triggered_at: Time,
    /// When a neighbour's silence may next matter.
    #[default(Time::NEVER)]
    pub(super) check_at: Time,
    /// The end of this router's own last stall. A neighbour's silence counts only from then.
    stall_ended_at: Time,
}

impl<A: Family> Pulsing<A> {
    pub fn deadline(&self) -> Time {
        self.send_at.min(self.confirm_at).min(self.triggered_at).min(self.check_at)
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Makes a pulse due as soon as it may leave.
    pub(super) fn trigger(&mut self, now: Time) {
        if self.is_on {
            let earliest = self.sent_at.map_or(now, |at| now.max(at + MIN_GAP));
            self.triggered_at = self.triggered_at.min(earliest);
        }
    }

    /// Triggers a pulse, and restarts the fast pulses that seek a router which has not heard us.
    pub(super) fn seek_neighbors(&mut self, now: Time) {
        self.seeking_since = now;
        self.trigger(now);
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

    /// The time between pulses, or joins, while an answer is outstanding.
    pub fn retry_interval(&self) -> Duration {
        (self.pulse_holdtime() / 12).min(self.timers.holdtime / 4).max(MIN_GAP)
    }

    /// The time from one steady pulse to the next, if there is one.
    fn pulse_period(&self, now: Time) -> Option<Duration> {
        let (timers, pulsing) = (&self.timers, &self.pulsing);
        let hears_pulses = self.neighbors.iter().any(|(_, neighbor)| neighbor.pulsing().is_some());
        let is_alone = self.neighbors.alive().next().is_none();
        let age = now - pulsing.seeking_since;
        if self.spec.has_session {
            (!hears_pulses).then(|| self.retry_interval())
        } else if hears_pulses || is_alone && pulsing.has_heard_pulses {
            Some(if timers.has_pulses() { timers.pulse_interval } else { timers.hello_interval })
        } else if age < timers.hello_interval * 2 {
            // A switch may pass nothing for the first half minute.
            Some(age.clamp(self.retry_interval() / 2, timers.holdtime.max(self.retry_interval())))
        } else {
            (!is_alone || pulsing.needs_introductions).then_some(timers.hello_interval)
        }
    }
}

impl<A: Family> LinksMut<'_, A> {
    /// Sets this router's introduction on a link, and starts the pulses if they are needed.
    pub fn introduce(&mut self, id: IfId, new: Introduction<A>) {
        let (now, link) = (self.env.now, &mut self.links[id]);
        let is_asked = link.neighbors.introductions().any(|(_, theirs)| theirs.asks);
        if !link.pulsing.is_on && (link.timers.has_pulses() || new.asks || is_asked) {
            link.pulsing.is_on = true;
            link.pulsing.seek_neighbors(now);
        }
        let old = link.pulsing.introduction.as_ref();
        if old.is_none_or(|(_, old)| *old != new) {
            // A link that is reopened must not repeat a serial that its neighbours still have.
            let serial =
                old.map_or_else(|| self.env.rng.u16(..), |(serial, _)| serial.wrapping_add(1));
            link.pulsing.introduction = Some((serial.max(1), new));
            link.pulsing.trigger(now);
        }
        self.env.timer_queue.schedule_link(id, link.deadline());
    }

    /// Asks a link's routers for pulses and introductions, because RFC 2189 alone may not do there.
    pub fn request_introductions(&mut self, id: IfId) {
        if !std::mem::replace(&mut self.links[id].pulsing.needs_introductions, true) {
            self.links[id].pulsing.seek_neighbors(self.env.now);
            self.events.push((id, LinkEvent::IntroductionOutdated));
        }
    }

    /// Schedules a check that the neighbours have confirmed our digests, which may have changed.
    pub fn confirm_soon(&mut self, id: IfId) {
        let link = &mut self.links[id];
        if link.pulsing.is_on && link.pulsing.confirm_at == Time::NEVER {
            link.pulsing.confirm_at = self.env.now + link.retry_interval();
            self.env.timer_queue.schedule_link(id, link.pulsing.confirm_at);
        }
    }

    pub(super) fn tree_digest(&self, hop: Hop<A>, theirs: Identity, digests: Digests<A>) -> u32 {
        let is_dr = self.links[hop.interface].election.is_won();
        (digests.trees)(hop, [self.env.id < theirs.router, is_dr, theirs.preference == WINNER])
    }

    /// Whether a neighbour has yet to show that it is alive, hears us, and has our digests.
    fn is_unconfirmed(&self, hop: Hop<A>, neighbor: &Neighbor<A>, digests: Digests<A>) -> bool {
        let Some(theirs) = neighbor.pulsing() else { return false };
        let Link { pulsing, spec, .. } = &self.links[hop.interface];
        if !neighbor.is_alive() {
            // A session has no steady pulses that would bring the neighbour back.
            return spec.has_session;
        }
        let database = digests.database.filter(|_| theirs.shares_database);
        let silence = || self.env.now - neighbor.alive_at();
        neighbor.holdtime().is_some_and(|holdtime| silence() >= holdtime / 2)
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
        // This router has stalled if it is late by a quarter of the link's shortest hold time.
        let holdtimes = link.neighbors.iter().filter_map(|(_, neighbor)| neighbor.holdtime());
        let shortest = holdtimes.fold(link.pulse_holdtime(), Duration::min);
        if now > link.pulsing.deadline() + shortest / 4 {
            // What the others have sent meanwhile may not have been read yet.
            link.pulsing.stall_ended_at = now;
        }
        if link.pulsing.former.take_if(|(_, until)| *until <= now).is_some() {
            self.events.push((id, LinkEvent::IntroductionOutdated));
        }
        if self.links[id].pulsing.check_at <= now {
            self.check_silence(id);
        }
        let Link { neighbors, pulsing, .. } = &self.links[id];
        let is_unconfirmed = neighbors.iter().any(|(address, neighbor)| {
            self.is_unconfirmed(Hop { interface: id, address }, neighbor, digests)
        });
        let is_confirm_due = pulsing.confirm_at <= now;
        let (asks, is_steady) = (is_confirm_due && is_unconfirmed, pulsing.send_at <= now);
        if asks || is_steady || pulsing.triggered_at <= now {
            self.send_pulse(id, Pulse { asks, ..Pulse::default() }, digests);
            let next = self.links[id].pulse_period(now).map(|period| self.env.jittered(period));
            let pulsing = &mut self.links[id].pulsing;
            (pulsing.sent_at, pulsing.triggered_at) = (Some(now), Time::NEVER);
            pulsing.send_at = next.unwrap_or(Time::NEVER);
        }
        if is_confirm_due {
            self.links[id].pulsing.confirm_at = Time::NEVER;
        }
        if is_unconfirmed {
            self.confirm_soon(id);
        }
    }

    /// Takes down the neighbours whose hold time has passed. From half of it on they are asked for
    /// a pulse, so that packet loss alone seldom does this.
    fn check_silence(&mut self, id: IfId) {
        let (now, link) = (self.env.now, &mut self.links[id]);
        let (mut silent, mut check_at) = (Vec::new(), Time::NEVER);
        for (address, neighbor) in link.neighbors.iter() {
            let Some(holdtime) = neighbor.holdtime() else { continue };
            let since = neighbor.alive_at().max(link.pulsing.stall_ended_at);
            match [since + holdtime / 2, since + holdtime].into_iter().find(|at| *at > now) {
                Some(at) => check_at = check_at.min(at),
                None => silent.push(address),
            }
        }
        link.pulsing.check_at = check_at;
        for address in silent {
            self.update_neighbor(
                Hop { interface: id, address },
                Input::Gone,
                "its pulses have ended",
            );
        }
    }

    /// Sends a pulse at once, ahead of messages that depend on it.
    pub fn pulse_now(&mut self, id: IfId, digests: Digests<A>) {
        self.links[id].pulsing.triggered_at = self.env.now;
        self.pulse_timeout(id, digests);
    }

    /// Sends the router's last pulse on a link, which replaces all of its quits and flushes.
    pub fn send_goodbye(&mut self, id: IfId) {
        if self.links[id].pulsing.is_on && self.links[id].pulsing.has_heard_pulses {
            let digests = Digests { database: None, trees: &|_, _| 0 };
            for _ in 0..2 {
                self.send_pulse(id, Pulse { is_goodbye: true, ..Pulse::default() }, digests);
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
        heard.sort_by_key(|heard| heard.router);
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
