//! The sending host's side of MSNIP on one link (draft-ietf-idmr-msnip-00 §3, §4), without I/O.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::types::{Family, Group, Net, Time, covers, seconds};
use crate::wire::igmp;
use crate::wire::msnip::{Message, Order};

/// How many TRANSMIT records are kept for groups that nobody has registered.
const MAX_RECORDS: usize = 250_000;
/// How many routers may ask for one group.
const MAX_ROUTERS: usize = 16;

/// The host's timers (§7).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostTimers {
    /// How many solicitations are sent at the start. At least 1.
    pub robustness: u8,
    /// The time between solicitations.
    pub solicitation_interval: Duration,
    /// The time over which the first solicitations are spread, and the wait for a first Group Map.
    pub initial_interval: Duration,
}

impl Default for HostTimers {
    fn default() -> Self {
        Self {
            robustness: 2,
            solicitation_interval: Duration::from_secs(60),
            initial_interval: Duration::from_secs(1),
        }
    }
}

/// Identifies an application that registers groups: the draft's "socket".
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Application(pub u64);

/// The states of §4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupState {
    /// No router manages the group, so senders transmit.
    NoInfo,
    /// The group has no receivers.
    Hold,
    /// The group has receivers.
    Transmit,
}

/// IPMulticastSourceStart or IPMulticastSourceStop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Notification<A: Family = Ipv4Addr> {
    /// The application to notify.
    pub application: Application,
    /// The group that it has registered.
    pub group: Group<A>,
    /// True to start, false to stop.
    pub transmit: bool,
}

/// One interface of a sending host.
pub struct Host<A: Family = Ipv4Addr> {
    now: Time,
    timers: HostTimers,
    rng: fastrand::Rng,
    /// No sender starts before this time or the first Group Map, since its group may be managed.
    listening_until: Option<Time>,
    ranges: Vec<Net<A>>,
    ranges_until: Time,
    /// The routers that want each group, and until when.
    records: BTreeMap<Group<A>, BTreeMap<A, Time>>,
    /// No record expires before this time.
    sweep_at: Time,
    /// Whether each registration was last told to start.
    registered: BTreeMap<(Group<A>, Application), bool>,
    generation: u16,
    initial_left: u8,
    solicit_at: Time,
    solicited_at: Time,
    notifications: VecDeque<Notification<A>>,
}

impl<A: Family> Host<A> {
    /// A host that has just come up. `seed` must differ from start to start.
    pub fn new(now: Time, timers: HostTimers, seed: u64) -> Self {
        Self {
            now,
            timers,
            rng: fastrand::Rng::with_seed(seed),
            listening_until: Some(now + timers.initial_interval),
            ranges: Vec::new(),
            ranges_until: Time::NEVER,
            records: BTreeMap::new(),
            sweep_at: Time::NEVER,
            registered: BTreeMap::new(),
            generation: 0,
            initial_left: timers.robustness.max(1),
            solicit_at: now,
            solicited_at: now,
            notifications: VecDeque::new(),
        }
    }

    /// IPMulticastSourceRegister. The application must not send until it is told to start.
    pub fn register(&mut self, application: Application, group: Group<A>) {
        self.registered.entry((group, application)).or_insert(false);
        self.notify(group);
    }

    /// IPMulticastSourceDeregister.
    pub fn deregister(&mut self, application: Application, group: Group<A>) {
        self.registered.remove(&(group, application));
        self.notifications
            .retain(|queued| (queued.group, queued.application) != (group, application));
    }

    /// The group's state.
    pub fn state(&self, group: Group<A>) -> GroupState {
        // Routers keep no members of a link-local group.
        let is_managed = covers(&self.ranges, group.address()) && !group.is_link_local();
        match (is_managed, self.records.contains_key(&group)) {
            (false, _) => GroupState::NoInfo,
            (true, false) => GroupState::Hold,
            (true, true) => GroupState::Transmit,
        }
    }

    /// Handles any IGMP message that arrived from the link.
    pub fn handle_message(&mut self, now: Time, from: A, message: &igmp::Message<A>) {
        self.now = now;
        match message {
            igmp::Message::Msnip(Message::GroupMap { holdtime, ranges }) => {
                self.ranges_until = now + Duration::from_secs((*holdtime).into());
                if self.listening_until.take().is_some() || self.ranges != *ranges {
                    self.ranges.clone_from(ranges);
                    self.notify_all();
                }
            }
            igmp::Message::Msnip(Message::Report(records)) => {
                records.iter().for_each(|&(order, group)| self.receive_record(from, order, group));
            }
            // A general query may come from a router that has just started, and does not know us.
            igmp::Message::Query(query) if query.group.is_none() => {
                let earliest = now.max(self.solicited_at + self.timers.initial_interval);
                self.solicit_at = self.solicit_at.min(earliest);
            }
            _ => {}
        }
    }

    fn receive_record(&mut self, router: A, order: Order, group: Group<A>) {
        let is_registered = self.registered.range(Self::registrations(group)).next().is_some();
        let has_room = is_registered || self.records.len() < MAX_RECORDS;
        let mut routers = self.records.remove(&group).unwrap_or_default();
        routers.remove(&router);
        if order == Order::Transmit && routers.len() < MAX_ROUTERS {
            let until = self.now + Duration::from_secs(self.holdtime().into());
            routers.insert(router, until);
            self.sweep_at = self.sweep_at.min(until);
        }
        self.records.extend((has_room && !routers.is_empty()).then_some((group, routers)));
        self.notify(group);
    }

    fn holdtime(&self) -> u16 {
        let HostTimers { solicitation_interval, robustness, .. } = self.timers;
        seconds(solicitation_interval * robustness.max(1).into()).saturating_add(1)
    }

    /// When to call [`handle_timeout`](Self::handle_timeout) next.
    pub fn poll_timeout(&self) -> Time {
        let listening_until = self.listening_until.unwrap_or(Time::NEVER);
        listening_until.min(self.ranges_until).min(self.sweep_at).min(self.solicit_at)
    }

    /// Runs the timers that are due. Returns a solicitation for 224.0.0.22, if one is due.
    pub fn handle_timeout(&mut self, now: Time) -> Option<igmp::Message<A>> {
        self.now = now;
        let mut has_changed = self.listening_until.take_if(|until| *until <= now).is_some();
        if self.ranges_until <= now {
            (self.ranges, self.ranges_until, has_changed) = (Vec::new(), Time::NEVER, true);
        }
        if self.sweep_at <= now {
            self.records.values_mut().for_each(|routers| routers.retain(|_, until| *until > now));
            self.records.retain(|_, routers| !routers.is_empty());
            let expiries = self.records.values().flat_map(BTreeMap::values);
            self.sweep_at = expiries.copied().fold(Time::NEVER, Time::min);
            has_changed = true;
        }
        if has_changed {
            self.notify_all();
        }
        (self.solicit_at <= now).then(|| self.solicit())
    }

    fn solicit(&mut self) -> igmp::Message<A> {
        if self.initial_left > 0 {
            self.initial_left -= 1;
            self.generation = self.generation.wrapping_add(self.rng.u16(1..));
        }
        let (span, min_factor) = match self.initial_left {
            0 => (self.timers.solicitation_interval, 0.9),
            _ => (self.timers.initial_interval / self.timers.robustness.into(), 0.5),
        };
        self.solicited_at = self.now;
        self.solicit_at = self.now + span.mul_f64(min_factor + (1.0 - min_factor) * self.rng.f64());
        let (holdtime, generation) = (self.holdtime(), self.generation);
        igmp::Message::Msnip(Message::Solicitation { holdtime, generation })
    }

    /// The next start or stop.
    pub fn poll_notification(&mut self) -> Option<Notification<A>> {
        self.notifications.pop_front()
    }

    fn registrations(group: Group<A>) -> std::ops::RangeInclusive<(Group<A>, Application)> {
        (group, Application(0))..=(group, Application(u64::MAX))
    }

    fn notify(&mut self, group: Group<A>) {
        let transmit = self.listening_until.is_none() && self.state(group) != GroupState::Hold;
        for (&(_, application), notified) in self.registered.range_mut(Self::registrations(group)) {
            if std::mem::replace(notified, transmit) != transmit {
                self.notifications.push_back(Notification { application, group, transmit });
            }
        }
    }

    fn notify_all(&mut self) {
        for group in self.registered.keys().map(|(group, _)| *group).collect::<Vec<_>>() {
            self.notify(group);
        }
    }
}

#[cfg(test)]
mod tests {
    use GroupState::*;

    use super::*;

    const GROUP: Group = Group::v4(Ipv4Addr::new(232, 1, 1, 1));

    #[derive(Clone, Copy, Debug)]
    enum Event {
        Register,
        StartManage,
        StopManage,
        MapExpires,
        Report(u8, Order),
        RecordExpires,
    }
    use Event::*;

    /// Returns what application 1, which registered first, and application 2 are told.
    fn apply(host: &mut Host, event: Event) -> Vec<(u64, bool)> {
        let now = host.now;
        let mut receive = |router, message| {
            let from = Ipv4Addr::new(10, 0, 0, router);
            host.handle_message(now, from, &igmp::Message::Msnip(message));
        };
        let map = |holdtime, range: &str| Message::GroupMap {
            holdtime,
            ranges: vec![range.parse().unwrap()],
        };
        match event {
            Register => host.register(Application(2), GROUP),
            StartManage => receive(1, map(1000, "232.0.0.0/8")),
            StopManage => receive(1, map(1000, "239.0.0.0/8")),
            Report(router, order) => receive(router, Message::Report(vec![(order, GROUP)])),
            MapExpires => drop(host.handle_timeout(now + Duration::from_secs(1000))),
            RecordExpires => drop(host.handle_timeout(now + Duration::from_secs(121))),
        }
        std::iter::from_fn(|| host.poll_notification())
            .map(|notification| (notification.application.0, notification.transmit))
            .collect()
    }

    fn host_in(state: GroupState) -> Host {
        let mut host = Host::new(Time::ZERO, HostTimers::default(), 1);
        host.register(Application(1), GROUP);
        let steps = [StopManage, StartManage, Report(1, Order::Transmit)];
        steps[..=state as usize].iter().for_each(|step| drop(apply(&mut host, *step)));
        assert_eq!(host.state(GROUP), state);
        host
    }

    #[test]
    fn every_cell_of_the_hosts_state_table() {
        let (transmit, hold) = (Report(1, Order::Transmit), Report(1, Order::Hold));
        let (start_new, start_all, stop_all, nothing) =
            (&[(2, true)][..], &[(1, true)][..], &[(1, false)][..], &[][..]);
        for (before, event, after, notified) in [
            (NoInfo, Register, NoInfo, start_new),
            (NoInfo, StartManage, Hold, stop_all),
            (NoInfo, StopManage, NoInfo, nothing),
            (NoInfo, transmit, NoInfo, nothing),
            (NoInfo, hold, NoInfo, nothing),
            (Hold, Register, Hold, nothing),
            (Hold, StartManage, Hold, nothing),
            // The draft says "Stop ALL", but an unmanaged group transmits.
            (Hold, StopManage, NoInfo, start_all),
            (Hold, MapExpires, NoInfo, start_all),
            (Hold, transmit, Transmit, start_all),
            (Hold, hold, Hold, nothing),
            (Transmit, Register, Transmit, start_new),
            (Transmit, StartManage, Transmit, nothing),
            (Transmit, StopManage, NoInfo, nothing),
            (Transmit, transmit, Transmit, nothing),
            (Transmit, hold, Hold, stop_all),
            (Transmit, RecordExpires, Hold, stop_all),
        ] {
            let mut host = host_in(before);
            let outcome = (apply(&mut host, event), host.state(GROUP));
            assert_eq!(outcome, (notified.to_vec(), after), "{before:?} and {event:?}");
        }
    }

    #[test]
    fn only_the_last_routers_hold_stops_a_sender() {
        let mut host = host_in(Transmit);
        assert_eq!(apply(&mut host, Report(2, Order::Transmit)), []);
        assert_eq!(apply(&mut host, Report(1, Order::Hold)), []);
        assert_eq!(apply(&mut host, Report(2, Order::Hold)), [(1, false)]);
    }

    #[test]
    fn a_new_host_waits_for_a_group_map_and_transmits_if_none_comes() {
        let mut host = Host::new(Time::ZERO, HostTimers::default(), 1);
        assert_eq!(apply(&mut host, Register), []);
        let mut generations = Vec::new();
        while host.poll_notification().is_none() {
            if let Some(igmp::Message::Msnip(Message::Solicitation { holdtime: 121, generation })) =
                host.handle_timeout(host.poll_timeout())
            {
                generations.push(generation);
            }
        }
        assert_eq!(host.now, Time::ZERO + Duration::from_secs(1));
        assert!(matches!(generations[..], [first, second] if first != second));
    }
}
