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

/// Its methods return the groups that have gained their first member, or lost their last.
#[derive_where(Default)]
pub struct Subscriptions<A: Family> {
    ranges: Vec<Net<A>>,
    cores: BTreeMap<Core<A>, Feed<A>>,
    /// The groups that have members, each by the word of its own core.
    active: BTreeSet<Group<A>>,
    /// Groups that had members when their core changed. They keep them until the joins have had
    /// time to reach the new one.
    moving: BTreeSet<Group<A>>,
    moving_until: Option<Time>,
}

struct Feed<A: Family> {
    groups: BTreeSet<Group<A>>,
    ask_at: Time,
    /// When `groups` is too old. Never, while the core has not answered.
    until: Time,
    /// Picks the address that we ask from. It moves on while no answer finds its way back.
    attempt: usize,
    is_unanswered: bool,
}

impl<A: Family> Subscriptions<A> {
    pub fn deadline(&self) -> Time {
        let feeds = self.cores.values().map(|feed| feed.ask_at.min(feed.until));
        feeds.chain(self.moving_until).min().unwrap_or(Time::NEVER)
    }

    pub fn active(&self) -> &BTreeSet<Group<A>> {
        &self.active
    }

    pub fn views(&self) -> impl Iterator<Item = InterestView<A>> {
        self.cores.iter().map(|(&core, feed)| InterestView {
            core,
            groups: (feed.until < Time::NEVER).then_some(feed.groups.len()),
        })
    }

    /// Subscribes to the cores of these ranges, and to no others.
    pub fn update(&mut self, env: &Env<A>, map: &CoreMap<A>, ranges: Vec<Net<A>>) -> Vec<Group<A>> {
        let (now, cores) = (env.now, map.cores_within(&ranges));
        let has_other_ranges = self.ranges != ranges;
        self.ranges = ranges;
        self.cores.retain(|core, _| cores.contains(core));
        for core in cores {
            let new = Feed {
                groups: BTreeSet::new(),
                ask_at: now,
                until: Time::NEVER,
                attempt: 0,
                is_unanswered: false,
            };
            let feed = self.cores.entry(core).or_insert(new);
            if has_other_ranges {
                feed.ask_at = now;
            }
        }
        for group in &self.active {
            let feed = map.core_of(*group).and_then(|core| self.cores.get(&core));
            if feed.is_some_and(|feed| !feed.groups.contains(group)) && self.moving.insert(*group) {
                self.moving_until = Some(now + env.config.timers.join_timeout);
            }
        }
        let heard_of = self.cores.values().flat_map(|feed| &feed.groups);
        let all: BTreeSet<_> = heard_of.chain(&self.active).copied().collect();
        self.review(env, map, all)
    }

    /// Asks again at once where a new route may bring the answer.
    pub fn reroute(&mut self, now: Time) {
        self.cores
            .values_mut()
            .filter(|feed| feed.is_unanswered)
            .for_each(|feed| feed.ask_at = now);
    }

    /// A core may have restarted, and so have forgotten us. Its members need a moment to return.
    pub fn renew(&mut self, env: &Env<A>, core: Core<A>) {
        if let Some(feed) = self.cores.get_mut(&core) {
            feed.ask_at = feed.ask_at.min(env.now + env.config.timers.holdtime * 3 / 2);
        }
    }

    /// Also returns the subscriptions to send.
    pub fn timeout(
        &mut self,
        cx: &Context<A>,
        map: &CoreMap<A>,
    ) -> (Vec<Group<A>>, Vec<RoutedMessage<A>>) {
        let (now, timers) = (cx.now, cx.config.timers);
        let (mut doubtful, mut messages) = (Vec::new(), Vec::new());
        if self.moving_until.take_if(|until| *until <= now).is_some() {
            doubtful.extend(std::mem::take(&mut self.moving));
        }
        for (core, feed) in
            self.cores.iter_mut().filter(|(_, one)| one.ask_at.min(one.until) <= now)
        {
            if feed.until <= now {
                feed.until = Time::NEVER;
                doubtful.extend(std::mem::take(&mut feed.groups));
                continue;
            }
            let towards_core = cx.next_hop(core.0).and_then(|hop| cx.links[hop.interface].source());
            let own = Some(core.0).filter(|core| cx.is_local(*core));
            let sources: Vec<_> = own
                .into_iter()
                .chain(cx.addresses.loopbacks().first().copied())
                .chain(towards_core)
                .chain(cx.addresses.all().iter().copied())
                .collect();
            feed.attempt += usize::from(feed.is_unanswered && feed.until == Time::NEVER);
            (feed.ask_at, feed.is_unanswered) = (now + timers.rtx_interval, true);
            if let Some(&source) = sources.get(feed.attempt % sources.len().max(1)) {
                let (holdtime, ranges) =
                    (seconds(timers.echo_interval * 5 / 2), self.ranges.clone());
                let message = Message::Subscribe(Subscription { holdtime, ranges }.into());
                messages.push(RoutedMessage { source, destination: core.0, message });
            }
        }
        (self.review(cx, map, doubtful), messages)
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
        let Some(feed) = self.cores.get_mut(&Core(from)) else { return Vec::new() };
        if interest.last == Group::LAST {
            (feed.ask_at, feed.is_unanswered) = (ask_at, false);
        }
        if interest.last == Group::LAST || feed.until == Time::NEVER {
            feed.until = env.now + timers.echo_interval * 5 / 2 + timers.rtx_interval;
        }
        let is_gone = |group: &Group<A>| interest.groups.binary_search(group).is_err();
        let mut changed: Vec<_> =
            feed.groups.extract_if(interest.first..=interest.last, is_gone).collect();
        let mut is_full = false;
        for &group in &interest.groups {
            if feed.groups.len() >= env.config.limits.groups {
                is_full |= !feed.groups.contains(&group);
            } else if feed.groups.insert(group) {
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
            let feed = map.core_of(*group).and_then(|core| self.cores.get(&core));
            let is_listed = feed.map(|feed| feed.groups.contains(group));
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
