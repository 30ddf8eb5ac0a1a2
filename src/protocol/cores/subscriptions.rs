//! The subscriber's side of Interest: asks the cores which of their groups have members.

use std::collections::{BTreeMap, BTreeSet};

use derive_where::derive_where;

use crate::forward::CoreMap;
use crate::protocol::context::Context;
use crate::protocol::env::{Env, Refusal};
use crate::protocol::forwarded::RoutedMessage;
use crate::types::{Core, Family, Group, Net, Time, seconds};
use crate::wire::cbt::Message;
use crate::wire::extension::{Interest, Subscription};

/// A core that this router asks which groups have members.
#[derive(Clone, Copy, Debug)]
pub struct InterestView<A: Family> {
    /// The core.
    pub core: Core<A>,
    /// How many groups it names, or `None` while it does not answer.
    pub groups: Option<usize>,
}

/// The subscriptions to all cores. Methods return the groups that have gained their first member,
/// or lost their last.
#[derive_where(Default)]
pub struct Subscriptions<A: Family> {
    ranges: Vec<Net<A>>,
    cores: BTreeMap<Core<A>, CoreInterest<A>>,
    /// The groups that have members, each according to its own core.
    active: BTreeSet<Group<A>>,
    /// Groups that had members when their core changed. They stay active until the joins have had
    /// time to reach the new core.
    moving: BTreeSet<Group<A>>,
    moving_until: Option<Time>,
}

struct CoreInterest<A: Family> {
    groups: BTreeSet<Group<A>>,
    ask_at: Time,
    /// When `groups` expires. Never, while the core has not answered.
    until: Time,
    /// Selects our source address. It advances while no answer comes back.
    attempt: usize,
    is_unanswered: bool,
}

impl<A: Family> Subscriptions<A> {
    pub fn deadline(&self) -> Time {
        let entries = self.cores.values().map(|entry| entry.ask_at.min(entry.until));
        entries.chain(self.moving_until).min().unwrap_or(Time::NEVER)
    }

    pub fn active(&self) -> &BTreeSet<Group<A>> {
        &self.active
    }

    pub fn views(&self) -> impl Iterator<Item = InterestView<A>> {
        self.cores.iter().map(|(&core, entry)| InterestView {
            core,
            groups: (entry.until < Time::NEVER).then_some(entry.groups.len()),
        })
    }

    /// Subscribes to the cores of these ranges, and to no others.
    pub fn update(&mut self, env: &Env<A>, map: &CoreMap<A>, ranges: Vec<Net<A>>) -> Vec<Group<A>> {
        let (now, cores) = (env.now, map.cores_within(&ranges));
        let has_other_ranges = self.ranges != ranges;
        self.ranges = ranges;
        self.cores.retain(|core, _| cores.contains(core));
        for core in cores {
            let new = CoreInterest {
                groups: BTreeSet::new(),
                ask_at: now,
                until: Time::NEVER,
                attempt: 0,
                is_unanswered: false,
            };
            let entry = self.cores.entry(core).or_insert(new);
            if has_other_ranges {
                entry.ask_at = now;
            }
        }
        for group in &self.active {
            let entry = map.core_of(*group).and_then(|core| self.cores.get(&core));
            if entry.is_some_and(|entry| !entry.groups.contains(group))
                && self.moving.insert(*group)
            {
                self.moving_until = Some(now + env.config.timers.join_timeout);
            }
        }
        let listed = self.cores.values().flat_map(|entry| &entry.groups);
        let groups: BTreeSet<_> = listed.chain(&self.active).copied().collect();
        self.review(env, map, groups)
    }

    /// Asks again at once where a new route may bring the answer.
    pub fn reroute(&mut self, now: Time) {
        let unanswered = self.cores.values_mut().filter(|entry| entry.is_unanswered);
        unanswered.for_each(|entry| entry.ask_at = now);
    }

    /// Subscribes again to a core that may have restarted, once its members have had time to join.
    pub fn renew(&mut self, env: &Env<A>, core: Core<A>) {
        if let Some(entry) = self.cores.get_mut(&core) {
            entry.ask_at = entry.ask_at.min(env.now + env.config.timers.holdtime * 3 / 2);
        }
    }

    /// Also returns the subscriptions to send.
    pub fn timeout(
        &mut self,
        cx: &Context<A>,
        map: &CoreMap<A>,
    ) -> (Vec<Group<A>>, Vec<RoutedMessage<A>>) {
        let (now, timers) = (cx.now, cx.config.timers);
        let (mut to_review, mut messages) = (Vec::new(), Vec::new());
        if self.moving_until.take_if(|until| *until <= now).is_some() {
            to_review.extend(std::mem::take(&mut self.moving));
        }
        let is_due = |entry: &CoreInterest<A>| entry.ask_at.min(entry.until) <= now;
        for (core, entry) in self.cores.iter_mut().filter(|(_, entry)| is_due(entry)) {
            if entry.until <= now {
                entry.until = Time::NEVER;
                to_review.extend(std::mem::take(&mut entry.groups));
                continue;
            }
            let towards_core = cx.next_hop(core.0).and_then(|hop| cx.links[hop.interface].source());
            let own = Some(core.0).filter(|core| cx.is_local(*core));
            let sources: Vec<_> = own
                .into_iter()
                .chain(cx.addresses.loopbacks().first().copied())
                .chain(towards_core)
                .chain(cx.addresses.list().iter().copied())
                .collect();
            // The address that worked is kept through some losses, and given up before the list expires.
            let is_current = entry.until < Time::NEVER && entry.until - now > timers.echo_interval;
            entry.attempt += usize::from(entry.is_unanswered && !is_current);
            (entry.ask_at, entry.is_unanswered) = (now + timers.rtx_interval, true);
            if let Some(&source) = sources.get(entry.attempt % sources.len().max(1)) {
                let (holdtime, ranges) =
                    (seconds(timers.echo_interval * 5 / 2), self.ranges.clone());
                let message = Message::Subscribe(Subscription { holdtime, ranges }.into());
                messages.push(RoutedMessage { source, destination: core.0, message });
            }
        }
        (self.review(cx, map, to_review), messages)
    }

    pub fn receive(
        &mut self,
        env: &mut Env<A>,
        map: &CoreMap<A>,
        from: A,
        interest: &Interest<A>,
    ) -> Vec<Group<A>> {
        let timers = env.config.timers;
        let ask_at = env.jittered(timers.echo_interval);
        let Some(entry) = self.cores.get_mut(&Core(from)) else { return Vec::new() };
        if interest.last == Group::LAST {
            (entry.ask_at, entry.is_unanswered) = (ask_at, false);
        }
        if interest.last == Group::LAST || entry.until == Time::NEVER {
            entry.until = env.now + timers.echo_interval * 5 / 2 + timers.rtx_interval;
        }
        let is_gone = |group: &Group<A>| interest.groups.binary_search(group).is_err();
        let mut changed: Vec<_> =
            entry.groups.extract_if(interest.first..=interest.last, is_gone).collect();
        let mut is_full = false;
        for &group in &interest.groups {
            if entry.groups.len() >= env.config.limits.groups {
                is_full |= !entry.groups.contains(&group);
            } else if entry.groups.insert(group) {
                changed.push(group);
            }
        }
        if is_full {
            env.refuse(None, Some(from), Refusal::GroupLimit);
        }
        self.review(env, map, changed)
    }

    fn review(
        &mut self,
        env: &Env<A>,
        map: &CoreMap<A>,
        groups: impl IntoIterator<Item = Group<A>>,
    ) -> Vec<Group<A>> {
        let has_changed = |group: &Group<A>| {
            let entry = map.core_of(*group).and_then(|core| self.cores.get(&core));
            let is_listed = entry.map(|entry| entry.groups.contains(group));
            if is_listed != Some(false) {
                self.moving.remove(group);
            }
            let is_active = (is_listed == Some(true) || self.moving.contains(group))
                && !env.config.is_ssm(*group);
            if is_active { self.active.insert(*group) } else { self.active.remove(group) }
        };
        groups.into_iter().filter(has_changed).collect()
    }
}
