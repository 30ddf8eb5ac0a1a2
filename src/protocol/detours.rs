//! The links and neighbours that trees keep away from, where the routes offer another way.
//!
//! That is a neighbour whose pulses have ended, and for a while anything that keeps failing.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use derive_where::derive_where;

use super::link::Link;
use crate::config::Timers;
use crate::types::{Family, IfId, Time};

/// From this failure in a row on, a return is not believed at once.
const FLAPPING: u32 = 3;
/// The wait starts at one holdtime of the pulses, and doubles this often.
const DOUBLINGS: u32 = 4;
/// Failures that are less than so many holdtimes apart are in a row.
const MEMORY: u32 = 40;
const MOST_RECORDS: usize = 1024;

/// A link, or one neighbour on it.
pub type Place<A> = (IfId, Option<A>);

struct Record {
    /// The addresses that routes may know a neighbour by.
    aliases: Vec<IpAddr>,
    failures: u32,
    failed_at: Time,
    /// `None` while it is down.
    back_at: Option<Time>,
    /// Until when it is avoided although it is back.
    damped_until: Option<Time>,
}

#[derive_where(Default)]
pub struct Detours<A: Family> {
    records: BTreeMap<Place<A>, Record>,
    /// When to look whether the other way works, and whether joins were waiting at the last look.
    review: Option<(Time, bool)>,
}

impl<A: Family> Detours<A> {
    pub fn fail(&mut self, now: Time, place: Place<A>, aliases: Vec<IpAddr>, timers: &Timers) {
        let is_recent =
            |one: &Record| one.back_at.is_none_or(|at| now - at < timers.pulse_holdtime() * MEMORY);
        let failures =
            self.records.remove(&place).filter(is_recent).map_or(0, |one| one.failures) + 1;
        if self.records.len() >= MOST_RECORDS {
            let oldest =
                self.records.iter().min_by_key(|(_, one)| one.failed_at).map(|(key, _)| *key);
            oldest.inspect(|key| drop(self.records.remove(key)));
        }
        let record =
            Record { aliases, failures, failed_at: now, back_at: None, damped_until: None };
        self.records.insert(place, record);
    }

    /// Returns whether it is avoided all the same.
    pub fn come_back(&mut self, now: Time, place: Place<A>, timers: &Timers) -> bool {
        let Some(record) = self.records.get_mut(&place).filter(|one| one.back_at.is_none()) else {
            return false;
        };
        record.back_at = Some(now);
        let doublings = record.failures.checked_sub(FLAPPING).filter(|_| timers.has_pulses());
        record.damped_until =
            doublings.map(|n| now + timers.pulse_holdtime() * (1 << n.min(DOUBLINGS)));
        if record.damped_until.is_some() {
            self.review.get_or_insert((now + timers.pulse_interval, false));
        }
        record.damped_until.is_some()
    }

    pub fn forget(&mut self, id: IfId) {
        self.records.retain(|(other, _), _| *other != id);
    }

    pub fn is_gone(&self, id: IfId, name: A) -> bool {
        self.records.get(&(id, Some(name))).is_some_and(|one| one.back_at.is_none())
    }

    /// What is avoided although it works.
    pub fn damped(&self) -> impl Iterator<Item = Place<A>> {
        self.records.iter().filter(|(_, one)| one.damped_until.is_some()).map(|(place, _)| *place)
    }

    /// Whether a route over `link` with this next hop is avoided.
    pub fn avoids(&self, link: &Link<A>, gateway: Option<IpAddr>) -> bool {
        let mut all = self.records.range((link.id, None)..=(link.id, Some(A::HIGHEST)));
        all.any(|((_, name), one)| {
            let is_meant = |name: A| {
                gateway.is_some_and(|via| one.aliases.contains(&via))
                    || link.neighbors.living().all(|(other, _)| other == name)
            };
            (one.back_at.is_none() || one.damped_until.is_some()) && name.is_none_or(is_meant)
        })
    }

    pub fn deadline(&self) -> Time {
        self.review.map_or(Time::NEVER, |(at, _)| at)
    }

    /// Returns whether anything is no longer avoided. A link that flaps is better than a way on
    /// which joins keep waiting.
    pub fn timeout(&mut self, now: Time, joins_wait: bool, timers: &Timers) -> bool {
        let Some((_, have_waited)) = self.review.take_if(|(at, _)| *at <= now) else {
            return false;
        };
        let before = self.damped().count();
        for record in self.records.values_mut() {
            record.damped_until.take_if(|until| *until <= now || joins_wait && have_waited);
        }
        let left = self.damped().count();
        let pause = timers.pulse_interval.max(Duration::from_millis(10));
        self.review = (left != 0).then_some((now + pause, joins_wait));
        left != before
    }
}
