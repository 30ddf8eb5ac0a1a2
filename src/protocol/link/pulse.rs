//! Pulses: one small message for a whole link, however many trees cross it.
//!
//! Each says how long its sender may be silent, so neighbours need not agree on anything. A router
//! that sends none is left to the RFC's timers.

use std::time::Duration;

use super::election::WINNER;
use super::pulsing::Pulsing;
use super::{LinksMut, News, Origin};
use crate::protocol::env::{Event, EventKind};
use crate::types::{Family, IfId, Time};
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};
use crate::wire::pulse::Pulse;

/// How many pulses go out on a link where no router is heard.
const FIRST_TRIES: u32 = 3;
/// Towards routers that do not answer, pulses become this rare. Older versions log each.
const RAREST: Duration = Duration::from_secs(3600);

impl<A: Family> LinksMut<'_, A> {
    /// Makes a pulse due that asks for the others', on a new link or for a new neighbour.
    pub fn greet(&mut self, id: IfId) {
        let link = &mut self.links[id];
        if link.speaks_cbt() && link.timers.has_pulses() {
            (link.pulsing.asks, link.pulsing.tries) = (true, 0);
            link.pulsing.soon(self.env.now);
        }
    }

    /// Starts or stops the pulses, after a change of the timers.
    pub fn review_pulses(&mut self, id: IfId) {
        self.greet(id);
        let link = &mut self.links[id];
        if !link.timers.has_pulses() && std::mem::take(&mut link.pulsing).has_had_partner {
            for name in Vec::from_iter(link.neighbors.iter().map(|(name, _)| name)) {
                link.neighbors
                    .get_mut(name)
                    .into_iter()
                    .for_each(|one| (one.pulse, one.is_lost) = (None, false));
            }
            self.send_pulse(id, false);
        }
    }

    /// The router's last word on a link. A router of a mesh says it to the routers outside, although
    /// it sends no pulses: one of them may have to take over as the querier.
    pub fn take_leave(&mut self, id: IfId) {
        let neighbors = &self.links[id].neighbors;
        if neighbors.any_pulses()
            || neighbors.living().any(|(name, _)| self.compare_rank(id, name).is_lt())
        {
            self.send_pulse(id, true);
        }
    }

    fn send_pulse(&mut self, id: IfId, leaves: bool) {
        let filters = self.env.config.has_filters();
        let link = &mut self.links[id];
        let preference =
            if link.election.is_won() { WINNER } else { link.spec.settings.preference };
        let (asks, holdtime) =
            (std::mem::take(&mut link.pulsing.asks), link.timers.pulse_holdtime());
        let pulse = Message::Pulse(Pulse {
            asks,
            leaves,
            filters,
            preference,
            router: self.env.id,
            holdtime,
        });
        self.outbox.send(&mut self.env, link, ALL_CBT_ROUTERS.get::<A>(), &pulse);
    }

    pub fn pulse_timeout(&mut self, id: IfId) {
        let (now, link) = (self.env.now, &mut self.links[id]);
        // A stall counts if it is long for this router, or for the neighbour that may be silent least.
        let spans = link.neighbors.iter().filter_map(|(_, one)| Some(one.pulse?.holdtime / 4));
        if now > link.pulsing.deadline() + spans.fold(link.timers.pulse_interval, Duration::min) {
            // What the others have sent meanwhile may not have been read yet.
            link.pulsing.alert_since = now;
        }
        if link.pulsing.send_at <= now {
            self.links[id].pulsing.send_at = self.next_pulse(id);
            self.links[id].pulsing.quiet_until = now + Pulsing::PAUSE;
            self.send_pulse(id, false);
        }
        if self.links[id].pulsing.check_at <= now {
            let link = &mut self.links[id];
            let ends = link.neighbors.iter().filter_map(|(name, one)| {
                Some((name, one.heard_at.max(link.pulsing.alert_since) + one.pulse?.holdtime))
            });
            let (silent, others): (Vec<_>, Vec<_>) = ends.partition(|(_, end)| *end <= now);
            link.pulsing.check_at = others.iter().map(|(_, end)| *end).min().unwrap_or(Time::NEVER);
            silent.into_iter().for_each(|(name, _)| self.lose(id, name, "its pulses have ended"));
        }
    }

    fn next_pulse(&mut self, id: IfId) -> Time {
        let link = &mut self.links[id];
        let (interval, is_alone) =
            (link.timers.pulse_interval, link.neighbors.living().next().is_none());
        if link.neighbors.any_pulses() || is_alone && link.pulsing.has_had_partner {
            return self.env.jittered(interval);
        }
        link.pulsing.tries += 1;
        if is_alone && link.pulsing.tries >= FIRST_TRIES {
            return Time::NEVER;
        }
        // With a backup all routers send pulses, and they must find each other to agree on the cores.
        let has_backup = self.env.config.cores.iter().any(|one| one.backup.is_some());
        let rarest = if has_backup { link.timers.hello_interval } else { RAREST };
        let delay = (interval / 16).saturating_mul(3_u32.saturating_pow(link.pulsing.tries));
        self.env.now + delay.min(rarest)
    }

    pub fn receive_pulse(&mut self, from: Origin<A>, pulse: Pulse) {
        let (Origin { link: id, router: name, .. }, now) = (from, self.env.now);
        let link = &mut self.links[id];
        let Some(neighbor) = link.neighbors.get_mut(name).filter(|_| link.timers.has_pulses())
        else {
            return;
        };
        if std::mem::replace(&mut neighbor.filters, pulse.filters) != pulse.filters {
            self.news.push((id, News::Neighbors));
        }
        let old = std::mem::replace(
            &mut neighbor.pulse,
            Some(pulse).filter(|one| !one.holdtime.is_zero()),
        );
        if pulse.leaves {
            return self.lose(id, name, "it has left");
        } else if pulse.holdtime.is_zero() {
            return;
        }
        let is_new = old.is_none_or(|old| old.router != pulse.router);
        // What its former self was told does not count.
        neighbor.greeted_at.take_if(|at| is_new && now - *at >= Pulsing::PAUSE);
        link.pulsing.has_had_partner = true;
        link.pulsing.check_at = link.pulsing.check_at.min(now + pulse.holdtime);
        if is_new || pulse.asks {
            link.pulsing.soon(now);
            self.news.push((id, News::Unheard));
        }
        let is_known_as_dr = link.election.winner(link.address) == Some(name);
        match pulse.preference {
            _ if !link.has_hosts() => {}
            WINNER if !is_known_as_dr => self.take_preference(id, name, WINNER),
            1.. if is_known_as_dr => self.replace_dr(id),
            _ => {}
        }
        self.news.extend(is_new.then_some((id, News::Met(name))));
    }

    fn lose(&mut self, id: IfId, name: A, cause: &'static str) {
        let link = &mut self.links[id];
        let Some(neighbor) = link.neighbors.get_mut(name) else { return };
        neighbor.is_lost = true;
        let said_so = neighbor.pulse.take().is_some_and(|last| last.preference == WINNER);
        let was_dr = link.election.winner(link.address).map_or(said_so, |dr| dr == name);
        self.env.tell(Event::new(EventKind::NeighborLost, cause).on(id).at(name));
        self.news.push((id, News::Lost(name)));
        if was_dr && self.links[id].has_hosts() {
            self.replace_dr(id);
        }
    }

    /// Where pulses show who the best of the rest is, that one needs no election.
    fn replace_dr(&mut self, id: IfId) {
        let link = &self.links[id];
        let own = (link.spec.settings.preference, link.address);
        let is_best = link
            .neighbors
            .iter()
            .filter_map(|(name, neighbor)| Some((neighbor.pulse?.preference, name)))
            .all(|other| self.compare_rank(id, other.1).then(other.cmp(&own)).is_gt());
        let (now, link) = (self.env.now, &mut self.links[id]);
        let delay = match (link.is_brisk(), is_best) {
            (true, true) => None,
            (true, false) => Some(link.timers.election_time),
            (false, _) => Some(Duration::ZERO),
        };
        link.election.succeed(now, delay);
        self.election_timeout(id);
    }
}
