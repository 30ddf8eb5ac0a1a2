//! Flap damping: the links and neighbours that trees avoid where the routes offer an alternative.
//!
//! They avoid whatever is down, and for a while whatever has come back after repeated failures.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use derive_where::derive_where;

use super::link::Link;
use crate::config::Timers;
use crate::types::{Family, IfId, Time};

/// From this many failures in a row on, a link or neighbour is damped when it recovers.
const FLAP_THRESHOLD: u32 = 3;
/// Damping lasts one pulse hold time at first, and doubles at most this often.
const MAX_DOUBLINGS: u32 = 4;
/// A failure counts as in a row if it comes within this many hold times of the last recovery.
const HISTORY_HOLDTIMES: u32 = 40;
const MAX_RECORDS: usize = 1024;

/// A link, with the address of a neighbour if only that neighbour is meant.
pub type Key<A> = (IfId, Option<A>);

struct History {
    /// The addresses that routes may know a neighbour by.
    aliases: Vec<IpAddr>,
    failures: u32,
    failed_at: Time,
    /// `None` while it is down.
    recovered_at: Option<Time>,
    /// Until when it is avoided although it has recovered.
    damped_until: Option<Time>,
}

#[derive_where(Default)]
pub struct FlapDamping<A: Family> {
    records: BTreeMap<Key<A>, History>,
    /// When to check the alternative route next, and whether joins were waiting at the last check.
    next_check: Option<(Time, bool)>,
}

impl<A: Family> FlapDamping<A> {
    pub fn fail(&mut self, now: Time, key: Key<A>, aliases: Vec<IpAddr>, timers: &Timers) {
        let window = timers.pulse_holdtime() * HISTORY_HOLDTIMES;
        let is_recent = |old: &History| old.recovered_at.is_none_or(|at| now - at < window);
        let failures =
            self.records.remove(&key).filter(is_recent).map_or(0, |old| old.failures) + 1;
        if self.records.len() >= MAX_RECORDS {
            let oldest = self.records.iter().min_by_key(|(_, old)| old.failed_at);
            oldest.map(|(key, _)| *key).inspect(|key| drop(self.records.remove(key)));
        }
        let record =
            History { aliases, failures, failed_at: now, recovered_at: None, damped_until: None };
        self.records.insert(key, record);
    }

    /// Notes that a link or neighbour is up again. Returns whether it is damped.
    pub fn recover(&mut self, now: Time, key: Key<A>, timers: &Timers) -> bool {
        let Some(record) = self.records.get_mut(&key).filter(|old| old.recovered_at.is_none())
        else {
            return false;
        };
        record.recovered_at = Some(now);
        let doublings = record.failures.checked_sub(FLAP_THRESHOLD).filter(|_| timers.has_pulses());
        record.damped_until =
            doublings.map(|count| now + timers.pulse_holdtime() * (1 << count.min(MAX_DOUBLINGS)));
        if record.damped_until.is_some() {
            self.next_check.get_or_insert((now + timers.pulse_interval, false));
        }
        record.damped_until.is_some()
    }

    pub fn forget(&mut self, id: IfId) {
        self.records.retain(|(other, _), _| *other != id);
    }

    pub fn is_gone(&self, id: IfId, neighbor: A) -> bool {
        self.records.get(&(id, Some(neighbor))).is_some_and(|record| record.recovered_at.is_none())
    }

    /// The links and neighbours that are avoided although they are up.
    pub fn damped(&self) -> impl Iterator<Item = Key<A>> {
        self.records.iter().filter(|(_, record)| record.damped_until.is_some()).map(|(key, _)| *key)
    }

    /// Whether a route over `link` with this next hop is avoided.
    pub fn avoids(&self, link: &Link<A>, gateway: Option<IpAddr>) -> bool {
        let mut on_link = self.records.range((link.id, None)..=(link.id, Some(A::HIGHEST)));
        on_link.any(|((_, neighbor), record)| {
            let is_next_hop = |neighbor: A| {
                let still_has = |via| link.neighbors.owner(via).is_none_or(|now| now == neighbor);
                gateway.is_some_and(|via| record.aliases.contains(&via) && still_has(via))
                    || link.neighbors.alive().all(|(other, _)| other == neighbor)
            };
            (record.recovered_at.is_none() || record.damped_until.is_some())
                && neighbor.is_none_or(is_next_hop)
        })
    }

    pub fn deadline(&self) -> Time {
        self.next_check.map_or(Time::NEVER, |(at, _)| at)
    }

    /// Returns whether any damping has ended. It ends early if joins wait at two checks in a row,
    /// since a link that flaps is better than a route on which joins get no answer.
    pub fn timeout(&mut self, now: Time, joins_wait: bool, timers: &Timers) -> bool {
        let Some((_, have_waited)) = self.next_check.take_if(|(at, _)| *at <= now) else {
            return false;
        };
        let before = self.damped().count();
        for record in self.records.values_mut() {
            record.damped_until.take_if(|until| *until <= now || joins_wait && have_waited);
        }
        let left = self.damped().count();
        let pause = timers.pulse_interval.max(Duration::from_millis(10));
        self.next_check = (left != 0).then_some((now + pause, joins_wait));
        left != before
    }
}
