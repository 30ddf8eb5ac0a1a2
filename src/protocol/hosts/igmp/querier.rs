//! The IGMP querier election on one link, and the queries that the winner sends (RFC 9776 §6.6).

use std::time::Duration;

use super::membership::{Membership, Timing};
use crate::config;
use crate::protocol::context::Context;
use crate::protocol::env::{Event, EventKind};
use crate::protocol::link::Link;
use crate::types::{Family, Group, IfId, Time};
use crate::wire::igmp::{ALL_SYSTEMS, Message, Query, Version, overheads};

/// The first query's Max Response Time. The usual one would lose 10 s of data after a restart.
const FIRST_RESPONSE: Duration = Duration::from_secs(1);

/// Replaces [`FIRST_RESPONSE`] on a gateway, where a viewer waits, and with pulses, to match them.
const QUICK_RESPONSE: Duration = Duration::from_millis(300);

/// How long a host keeps to an older version, with the default intervals (§8.12).
const OLDER_QUERIER_PRESENT: Duration = Duration::from_secs(350);

/// A link's querier, as this router sees it.
pub struct Querier<A: Family> {
    /// The querier, unless it is this router.
    pub other: Option<A>,
    /// When our next general query is due, or when the Other Querier Present timer expires.
    query_at: Time,
    queried_at: Time,
    /// When every host has had time to answer the first query.
    pub(super) answered_at: Time,
    startup_queries_left: u8,
    /// Our own value, or the querier's (§4.1.6, §4.1.7). So is `interval`.
    pub robustness: u8,
    pub interval: Duration,
    /// The version of an older router on the link, and when that expires.
    older: (Version, Time),
    /// The sender of the last older-version query, and until when hosts keep to that version.
    pub older_heard: Option<(A, Time)>,
    /// The settings that the queries started with.
    settings: config::Igmp,
}

impl<A: Family> Querier<A> {
    pub fn new(settings: &config::Igmp) -> Self {
        Self {
            other: None,
            query_at: Time::NEVER,
            queried_at: Time::ZERO,
            answered_at: Time::NEVER,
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

    fn query(&self, now: Time, group: Option<Group<A>>, max_response: Duration) -> Query<A> {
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

    pub(super) fn restart(&mut self, now: Time, link: &Link<A>) {
        let (settings, is_running) = (&link.spec.settings.igmp, self.query_at != Time::NEVER);
        if link.has_hosts() && !(is_running && self.settings == *settings) {
            *self = Self { query_at: now, ..Self::new(settings) };
        }
    }

    pub(super) fn rename(&mut self, old: A, new: A) {
        self.other = self.other.map(|other| if other == old { new } else { other });
    }

    /// If the lost router was the querier, we query at once, which starts a new election.
    pub(super) fn lose(&mut self, now: Time, router: A) {
        if self.other == Some(router) {
            self.query_at = now;
        }
    }

    pub(super) fn timeout(&mut self, cx: &mut Context<A>, id: IfId) {
        let (now, own) = (cx.now, cx.links[id].address);
        if self.query_at > now {
            return;
        }
        let takes_over = self.other.take().is_some();
        let settings = &self.settings;
        (self.robustness, self.interval) = (settings.robustness, settings.query_interval);
        let mut response = settings.response_interval();
        // With pulses all repairs are quick, so the first query is repeated soon in case of loss.
        let is_first = self.startup_queries_left == settings.robustness;
        let repeats = is_first && cx.config.timers.has_pulses() && self.answered_at == Time::NEVER;
        if is_first {
            let is_quick = cx.config.is_gateway() || cx.config.timers.has_pulses();
            response = response.min(if is_quick { QUICK_RESPONSE } else { FIRST_RESPONSE });
            self.answered_at = self.answered_at.min(now + response + FIRST_RESPONSE);
        }
        self.startup_queries_left = self.startup_queries_left.saturating_sub((!repeats).into());
        let period = self.interval / if self.startup_queries_left > 0 { 4 } else { 1 };
        (self.queried_at, self.query_at) =
            (now, now + if repeats { period.min(FIRST_RESPONSE) } else { period });
        let query = self.query(now, None, response);
        cx.send_igmp(id, ALL_SYSTEMS.get::<A>(), &Message::Query(query));
        if takes_over {
            cx.log(Event::new(EventKind::Querier, "the querier fell silent").on(id).at(own));
        }
    }

    /// Handles another router's query. Returns the group whose timers it lowers, and their new end.
    pub(super) fn receive(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        from: A,
        query: &Query<A>,
    ) -> Option<(Group<A>, Time)> {
        let (now, link) = (cx.now, &cx.links[id]);
        if query.version < Version::V3 && query.group.is_none() {
            self.older_heard = Some((from, now + OLDER_QUERIER_PRESENT));
        }
        // Snooping switches query from 0.0.0.0. They are never elected, though hosts answer them.
        let is_on_link = link.is_in_subnet(from) || link.neighbors.get(from).is_some();
        if !is_on_link || from.is_unspecified() {
            return None;
        }
        if let Some(group) = query.group {
            let until = now + query.max_response * self.robustness.into();
            return (!query.suppress).then_some((group, until));
        }
        let wins = from < link.address;
        if wins {
            let (settings, Query { robustness, interval, .. }) = (&self.settings, query);
            self.robustness = if *robustness > 0 { *robustness } else { settings.robustness };
            self.interval = if interval.is_zero() { settings.query_interval } else { *interval };
        }
        let until =
            now + self.interval * self.robustness.into() + self.settings.response_interval() / 2;
        let falls_back = self.settings.fall_back && query.version < self.version(now);
        let is_oldest = query.version < Version::V3 && query.version <= self.version(now);
        if self.settings.fall_back && is_oldest {
            self.older = (query.version, until);
        }
        if wins {
            (self.query_at, self.startup_queries_left) = (until, 0);
            if self.other.replace(from) != Some(from) {
                cx.log(Event::new(EventKind::Querier, "it has a lower address").on(id).at(from));
            }
        } else if self.other.is_none() {
            // The sender has not heard us, and would go on querying until our next query.
            let pause = FIRST_RESPONSE.min(self.interval / 4);
            self.query_at = self.query_at.min(now.max(self.queried_at + pause));
        }
        if falls_back {
            let cause = "hosts on this link cannot name sources";
            cx.log(Event::new(EventKind::OlderQuerier, cause).on(id).at(from));
        }
        None
    }

    pub(super) fn timing(&self, now: Time) -> Timing {
        let settings = &self.settings;
        let version = self.version(now);
        let response = match version {
            Version::V1 => Duration::from_secs(10),
            _ => settings.response_interval(),
        };
        let older_until = now + self.interval * self.robustness.into() + response;
        let count = if settings.fast_leave { 0 } else { self.robustness };
        let interval = settings.last_member_query_interval;
        let lowers_timers = settings.fast_leave || self.other.is_none();
        Timing {
            now,
            version,
            member_until: older_until + response,
            older_until,
            queried_until: lowers_timers.then(|| now + interval * count.into()),
            queries: (count, interval),
        }
    }

    /// Sends a single group-specific query.
    pub(super) fn query_group(&self, cx: &mut Context<A>, id: IfId, group: Group<A>) {
        let query = self.query(cx.now, Some(group), Duration::from_millis(100));
        cx.send_igmp(id, group.address(), &Message::Query(query));
    }

    pub(super) fn send_specific(
        &self,
        cx: &mut Context<A>,
        group: Group<A>,
        membership: &mut Membership<A>,
    ) {
        if !membership.has_queries_due(cx.now) {
            return;
        }
        let id = membership.interface;
        let timing = self.timing(cx.now);
        let link = &cx.links[id];
        let template = self.query(cx.now, Some(group), timing.queries.1);
        let capacity =
            (link.spec.mtu.max(A::either(68, 1280)) as usize - overheads::<A>().1) / A::LENGTH;
        for (suppress, sources) in membership.take_queries(&timing) {
            // Older versions have no S flag, and would make other routers lower a renewed timer.
            if timing.version < Version::V3 && (suppress || !sources.is_empty()) {
                continue;
            }
            let whole_group = sources.is_empty().then_some(&[][..]);
            for chunk in sources.chunks(capacity).chain(whole_group) {
                let query = Query { suppress, sources: chunk.to_vec(), ..template.clone() };
                cx.send_igmp(id, group.address(), &Message::Query(query));
            }
        }
    }
}
