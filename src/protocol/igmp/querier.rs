//! The querier's election, and its queries (RFC 9776 §6.6).

use std::net::Ipv4Addr;
use std::time::Duration;

use super::membership::{Membership, Timing};
use crate::config;
use crate::protocol::{Event, EventKind, Router};
use crate::types::{Group, IfId, Time};
use crate::wire::igmp::{ALL_SYSTEMS, Message, Query, Version};

/// Hosts get this long for the first query, so that a restart does not cost them 10 s of data.
const FIRST_RESPONSE: Duration = Duration::from_secs(1);

/// How long a host keeps to an older version, with the default intervals (§8.12).
const OLDER_QUERIER_PRESENT: Duration = Duration::from_secs(350);

/// A link's querier, as this router sees it.
pub(in crate::protocol) struct Querier {
    /// The querier, unless it is this router.
    pub other: Option<Ipv4Addr>,
    /// When we send a general query: the next, or our first if the other querier falls silent.
    query_at: Time,
    queried_at: Time,
    startup_queries_left: u8,
    /// Ours, or adopted from the querier (§4.1.6, §4.1.7).
    pub robustness: u8,
    pub interval: Duration,
    /// The version of an older router on the link, and until when it counts.
    older: (Version, Time),
    /// Whoever last sent an older query, and until when hosts go by it.
    pub older_heard: Option<(Ipv4Addr, Time)>,
    /// The settings that the queries started with.
    settings: config::Igmp,
}

impl Querier {
    pub fn new(settings: &config::Igmp) -> Self {
        Self {
            other: None,
            query_at: Time::NEVER,
            queried_at: Time::ZERO,
            startup_queries_left: settings.robustness,
            robustness: settings.robustness,
            interval: settings.query_interval,
            older: (Version::V3, Time::ZERO),
            older_heard: None,
            settings: settings.clone(),
        }
    }

    pub fn deadline(&self) -> Time {
        self.query_at
    }

    pub fn version(&self, now: Time) -> Version {
        let (older, until) = self.older;
        if until > now { older.min(self.settings.version) } else { self.settings.version }
    }

    fn query(&self, now: Time, group: Option<Group>, max_response: Duration) -> Query {
        let (version, robustness, interval) = (self.version(now), self.robustness, self.interval);
        Query {
            version,
            group,
            max_response,
            suppress: false,
            robustness,
            interval,
            sources: Vec::new(),
        }
    }
}

impl Router {
    /// Starts the queries of a new link, or of one whose IGMP settings have changed.
    pub(in crate::protocol) fn restart_queries(&mut self, id: IfId) {
        let link = &mut self.links[id];
        let is_running = link.querier.query_at != Time::NEVER;
        if link.has_hosts() && !(is_running && link.querier.settings == link.spec.settings.igmp) {
            link.querier = Querier { query_at: self.now, ..Querier::new(&link.spec.settings.igmp) };
        }
    }

    pub(in crate::protocol) fn querier_timeout(&mut self, id: IfId) {
        let (now, link) = (self.now, &mut self.links[id]);
        let (querier, own) = (&mut link.querier, link.address);
        if querier.query_at > now {
            return;
        }
        let takes_over = querier.other.take().is_some();
        let settings = &querier.settings;
        (querier.robustness, querier.interval) = (settings.robustness, settings.query_interval);
        let mut response = settings.response_interval();
        if querier.startup_queries_left == settings.robustness {
            response = response.min(FIRST_RESPONSE);
        }
        querier.startup_queries_left = querier.startup_queries_left.saturating_sub(1);
        let divisor = if querier.startup_queries_left > 0 { 4 } else { 1 };
        (querier.queried_at, querier.query_at) = (now, now + querier.interval / divisor);
        let query = querier.query(now, None, response);
        self.send_igmp(id, ALL_SYSTEMS, &Message::Query(query));
        if takes_over {
            self.tell(Event::new(EventKind::Querier, "the querier fell silent").on(id).at(own));
        }
    }

    pub(super) fn receive_query(&mut self, id: IfId, from: Ipv4Addr, query: &Query) {
        let (now, link) = (self.now, &mut self.links[id]);
        if query.version < Version::V3 && query.group.is_none() {
            link.querier.older_heard = Some((from, now + OLDER_QUERIER_PRESENT));
        }
        // Switches query from 0.0.0.0. They never win, and hosts answer them all the same.
        let is_on_link = link.is_in_subnet(from) || link.neighbors.get(from).is_some();
        if !is_on_link || from.is_unspecified() {
            return;
        }
        let querier = &mut link.querier;
        if let Some(group) = query.group {
            let until = now + query.max_response * querier.robustness.into();
            if !query.suppress && self.memberships.get(id, group).is_some() {
                let cause = "the last member left";
                self.edit_membership(id, group, cause, |one| {
                    one.lower_timers(&query.sources, until)
                });
            }
            return;
        }
        let wins = from < link.address;
        if wins {
            let settings = &querier.settings;
            querier.robustness =
                Some(query.robustness).filter(|r| *r > 0).unwrap_or(settings.robustness);
            querier.interval =
                Some(query.interval).filter(|i| !i.is_zero()).unwrap_or(settings.query_interval);
        }
        let until = now
            + querier.interval * querier.robustness.into()
            + querier.settings.response_interval() / 2;
        let falls_back = query.version < querier.version(now);
        if query.version < Version::V3 && query.version <= querier.version(now) {
            querier.older = (query.version, until);
        }
        if wins {
            (querier.query_at, querier.startup_queries_left) = (until, 0);
            if querier.other.replace(from) != Some(from) {
                self.tell(Event::new(EventKind::Querier, "it has a lower address").on(id).at(from));
            }
        } else if querier.other.is_none() {
            // The sender has not heard us. It would go on querying until our next turn.
            let pause = FIRST_RESPONSE.min(querier.interval / 4);
            querier.query_at = querier.query_at.min(now.max(querier.queried_at + pause));
        }
        if falls_back {
            let cause = "hosts on this link cannot name sources";
            self.tell(Event::new(EventKind::OlderQuerier, cause).on(id).at(from));
        }
    }

    pub(super) fn timing(&self, id: IfId) -> Timing {
        let (now, querier) = (self.now, &self.links[id].querier);
        let settings = &querier.settings;
        let version = querier.version(now);
        let response = match version {
            Version::V1 => Duration::from_secs(10),
            _ => settings.response_interval(),
        };
        let older_until = now + querier.interval * querier.robustness.into() + response;
        let count = if settings.fast_leave { 0 } else { querier.robustness };
        let interval = settings.last_member_query_interval;
        let acts = settings.fast_leave || querier.other.is_none();
        Timing {
            now,
            version,
            member_until: older_until + response,
            older_until,
            queried_until: acts.then(|| now + interval * count.into()),
            queries: (count, interval),
        }
    }

    pub(super) fn send_specific_queries(&mut self, group: Group, membership: &mut Membership) {
        if !membership.has_queries_due(self.now) {
            return;
        }
        let id = membership.interface;
        let timing = self.timing(id);
        let link = &self.links[id];
        let plain = link.querier.query(self.now, Some(group), timing.queries.1);
        let capacity = (link.spec.mtu.max(68) as usize - 36) / 4;
        for (suppress, sources) in membership.take_queries(&timing) {
            // Older versions have no S flag, and would make other routers lower a renewed timer.
            if timing.version < Version::V3 && (suppress || !sources.is_empty()) {
                continue;
            }
            let whole_group = sources.is_empty().then_some(&[][..]);
            for part in sources.chunks(capacity).chain(whole_group) {
                let query = Query { suppress, sources: part.to_vec(), ..plain.clone() };
                self.send_igmp(id, group.address(), &Message::Query(query));
            }
        }
    }
}
