//! Interest: a core tells its subscribers which of its groups have members.
//!
//! An off-tree router cannot know that by itself. MSNIP and border routers need it. Every answer
//! states the whole truth about an interval of groups, so a lost one is mended by the next.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::bootstrap::seconds;
use super::{Refusal, Router};
use crate::types::{ALL_GROUPS, Core, Group, IfId, Time, TreeKey, covers};
use crate::wire::cbt::Message;
use crate::wire::extension::{Interest, Subscription};

/// This many groups fit MTU 576 in a tunnel.
const GROUPS_PER_MESSAGE: usize = 112;
/// More changes than this go out as the one interval that spans them.
const MAX_SINGLE_CHANGES: usize = 16;
/// After each answer, the core pauses this long.
const PAUSE: Duration = Duration::from_micros(100);
/// With this many answers made, further subscribers wait their turn for the whole set.
const ANSWERS_AT_ONCE: usize = 2048;
const MAX_RANGES: usize = 64;

/// The core's side.
#[derive(Default)]
pub(super) struct Publisher {
    /// The groups that this router roots.
    rooted: BTreeSet<(Core, Group)>,
    subscribers: BTreeMap<(Core, Ipv4Addr), Subscriber>,
    /// Changes that are still to be told, and to be told once more.
    changed: BTreeSet<(Core, Group)>,
    repeats: BTreeSet<(Core, Group)>,
    repeat_at: Option<Time>,
    quiet_until: Time,
}

struct Subscriber {
    ranges: Vec<Ipv4Net>,
    until: Time,
    is_waiting: bool,
    /// When it may get the whole set again.
    answer_at: Time,
    /// The least time between two whole sets. A subscriber with faster timers needs them sooner.
    pause: Duration,
}

/// The subscriber's side.
#[derive(Default)]
pub(super) struct Subscriptions {
    ranges: Vec<Ipv4Net>,
    pub cores: BTreeMap<Core, Feed>,
    /// The groups that have members, each by the word of its own core.
    pub active: BTreeSet<Group>,
    /// Groups that had members when their core changed. They keep them until the joins have had
    /// time to reach the new one.
    moving: BTreeSet<Group>,
    moving_until: Option<Time>,
}

pub(super) struct Feed {
    pub groups: BTreeSet<Group>,
    ask_at: Time,
    /// When `groups` is too old. Never, while the core has not answered.
    pub until: Time,
    /// Picks the address that we ask from. It moves on while no answer finds its way back.
    attempt: usize,
    is_unanswered: bool,
}

impl Publisher {
    pub fn deadline(&self) -> Time {
        let subscribers = self.subscribers.values();
        let due = subscribers.map(|one| if one.is_waiting { one.answer_at } else { one.until });
        let changes = (!self.changed.is_empty()).then_some(Time::ZERO);
        due.chain(changes)
            .chain(self.repeat_at)
            .min()
            .map_or(Time::NEVER, |at| at.max(self.quiet_until))
    }

    fn set_rooted(&mut self, core: Core, group: Group, is_rooted: bool, is_news: bool) {
        if is_rooted {
            self.rooted.insert((core, group))
        } else {
            self.rooted.remove(&(core, group))
        };
        if is_news && !self.subscribers.is_empty() {
            self.changed.insert((core, group));
        }
    }

    /// The truth about the groups from `first` to `last`.
    fn describe(
        &self,
        core: Core,
        ranges: &[Ipv4Net],
        mut first: Group,
        last: Group,
    ) -> Vec<Interest> {
        let rooted = self.rooted.range((core, first)..=(core, last)).map(|(_, group)| *group);
        let groups: Vec<_> = rooted.filter(|group| covers(ranges, group.address())).collect();
        let (mut parts, mut rest) = (Vec::new(), &groups[..]);
        while rest.len() > GROUPS_PER_MESSAGE {
            // Neighbouring parts share one group, so that no address lies between them.
            let end = rest[GROUPS_PER_MESSAGE - 1];
            parts.push(Interest { first, last: end, groups: rest[..GROUPS_PER_MESSAGE].to_vec() });
            (first, rest) = (end, &rest[GROUPS_PER_MESSAGE - 1..]);
        }
        parts.push(Interest { first, last, groups: rest.to_vec() });
        parts
    }
}

impl Subscriptions {
    pub fn deadline(&self) -> Time {
        let feeds = self.cores.values().map(|feed| feed.ask_at.min(feed.until));
        feeds.chain(self.moving_until).min().unwrap_or(Time::NEVER)
    }
}

impl Router {
    pub(super) fn receive_subscription(
        &mut self,
        id: Option<IfId>,
        from: Ipv4Addr,
        to: Ipv4Addr,
        message: &Subscription,
    ) {
        let (key, subscribers) = ((Core(to), from), &mut self.publisher.subscribers);
        let old = subscribers.remove(&key);
        if message.holdtime == 0 {
            return;
        }
        if subscribers.len() >= self.config.limits.interest_subscribers {
            return self.refuse(id, Some(from), Refusal::SubscriberLimit);
        }
        let subscriber = Subscriber {
            ranges: message.ranges.iter().copied().take(MAX_RANGES).collect(),
            until: self.now + Duration::from_secs(message.holdtime.into()),
            is_waiting: true,
            pause: (self.config.timers.rtx_interval / 2)
                .min(Duration::from_secs(message.holdtime.into()) / 8),
            answer_at: old.map_or(self.now, |old| old.answer_at),
        };
        subscribers.insert(key, subscriber);
    }

    pub(super) fn publisher_timeout(&mut self) {
        let (now, timers, publisher) = (self.now, &self.config.timers, &mut self.publisher);
        if publisher.deadline() > now {
            return;
        }
        publisher.subscribers.retain(|_, one| one.until > now);
        let mut news = std::mem::take(&mut publisher.changed);
        let repeats = publisher
            .repeat_at
            .take_if(|at| *at <= now)
            .map(|_| std::mem::take(&mut publisher.repeats));
        if !news.is_empty() {
            publisher.repeats.extend(&news);
            publisher.repeat_at.get_or_insert(now + timers.echo_rtx_interval / 2);
        }
        news.extend(repeats.into_iter().flatten());

        let mut answers = Vec::new();
        let longest_waiting =
            publisher.subscribers.iter().filter(|(_, one)| one.is_waiting && one.answer_at <= now);
        let whole = longest_waiting.min_by_key(|(_, one)| one.answer_at).map(|(key, _)| *key);
        let mut put_off = Vec::new();
        for (&(core, to), subscriber) in &publisher.subscribers {
            if answers.len() >= ANSWERS_AT_ONCE && whole != Some((core, to)) {
                put_off.push((core, to));
                continue;
            }
            let changed =
                news.range((core, Group::FIRST)..=(core, Group::LAST)).map(|(_, group)| *group);
            let changed: Vec<_> =
                changed.filter(|group| covers(&subscriber.ranges, group.address())).collect();
            let intervals = match changed[..] {
                _ if whole == Some((core, to)) => vec![(Group::FIRST, Group::LAST)],
                [first, .., last] if changed.len() > MAX_SINGLE_CHANGES => vec![(first, last)],
                _ => changed.iter().map(|group| (*group, *group)).collect(),
            };
            for (first, last) in intervals {
                let parts = publisher.describe(core, &subscriber.ranges, first, last);
                answers.extend(parts.into_iter().map(|part| (core, to, part)));
            }
        }
        for key in put_off {
            publisher.subscribers.entry(key).and_modify(|one| one.is_waiting = true);
        }
        if let Some(subscriber) = whole.and_then(|key| publisher.subscribers.get_mut(&key)) {
            (subscriber.is_waiting, subscriber.answer_at) = (false, now + subscriber.pause);
        }
        publisher.quiet_until = now + PAUSE * answers.len() as u32;
        for (core, to, interest) in answers {
            self.send_routed(core.0, to, &Message::Interest(interest.into()));
        }
    }

    /// Subscribes to the cores that MSNIP and the border role need, and to no others.
    pub(super) fn update_subscriptions(&mut self) {
        let ranges =
            if self.config.border.is_some() { vec![ALL_GROUPS] } else { self.solicited_ranges() };
        let cores = self.table.cores().cores_within(&ranges);
        let (now, subscriptions) = (self.now, &mut self.subscriptions);
        let has_other_ranges = subscriptions.ranges != ranges;
        subscriptions.ranges = ranges;
        subscriptions.cores.retain(|core, _| cores.contains(core));
        for core in cores {
            let new = Feed {
                groups: BTreeSet::new(),
                ask_at: now,
                until: Time::NEVER,
                attempt: 0,
                is_unanswered: false,
            };
            let feed = subscriptions.cores.entry(core).or_insert(new);
            if has_other_ranges {
                feed.ask_at = now;
            }
        }
        for group in &subscriptions.active {
            let feed = self.table.core_of(*group).and_then(|core| subscriptions.cores.get(&core));
            if feed.is_some_and(|feed| !feed.groups.contains(group))
                && subscriptions.moving.insert(*group)
            {
                subscriptions.moving_until = Some(now + self.config.timers.join_timeout);
            }
        }
        let heard_of = subscriptions.cores.values().flat_map(|feed| &feed.groups);
        for group in heard_of.chain(&subscriptions.active).copied().collect::<BTreeSet<_>>() {
            self.update_activity(group);
        }
    }

    /// Asks again at once where a new route may bring the answer.
    pub(super) fn reroute_subscriptions(&mut self) {
        for feed in self.subscriptions.cores.values_mut().filter(|feed| feed.is_unanswered) {
            feed.ask_at = self.now;
        }
    }

    /// A core may have restarted, and so have forgotten us. Its members need a moment to return.
    pub(super) fn resubscribe(&mut self, core: Ipv4Addr) {
        if let Some(feed) = self.subscriptions.cores.get_mut(&Core(core)) {
            feed.ask_at = feed.ask_at.min(self.now + self.config.timers.holdtime * 3 / 2);
        }
    }

    pub(super) fn subscriptions_timeout(&mut self) {
        let (now, timers) = (self.now, self.config.timers);
        if self.subscriptions.moving_until.take_if(|until| *until <= now).is_some() {
            for group in std::mem::take(&mut self.subscriptions.moving) {
                self.update_activity(group);
            }
        }
        let due =
            self.subscriptions.cores.iter().filter(|(_, feed)| feed.ask_at.min(feed.until) <= now);
        for core in due.map(|(core, _)| *core).collect::<Vec<_>>() {
            let towards_core = self.next_hop(core.0).map(|hop| self.links[hop.interface].address);
            let others = self.addresses.iter().copied();
            let own = Some(core.0).filter(|core| self.table.is_local(*core));
            let sources: Vec<_> = own
                .into_iter()
                .chain(self.loopback_addresses.first().copied())
                .chain(towards_core)
                .chain(others)
                .collect();
            let ranges = self.subscriptions.ranges.clone();
            let Some(feed) = self.subscriptions.cores.get_mut(&core) else { continue };
            if feed.until <= now {
                feed.until = Time::NEVER;
                for group in std::mem::take(&mut feed.groups) {
                    self.update_activity(group);
                }
                continue;
            }
            feed.attempt += usize::from(feed.is_unanswered && feed.until == Time::NEVER);
            (feed.ask_at, feed.is_unanswered) = (now + timers.rtx_interval, true);
            if let Some(&source) = sources.get(feed.attempt % sources.len().max(1)) {
                let subscription =
                    Subscription { holdtime: seconds(timers.echo_interval * 5 / 2), ranges };
                self.send_routed(source, core.0, &Message::Subscribe(subscription.into()));
            }
        }
    }

    pub(super) fn receive_interest(&mut self, from: Ipv4Addr, interest: &Interest) {
        let timers = self.config.timers;
        let ask_at = self.jittered(timers.echo_interval);
        let Some(feed) = self.subscriptions.cores.get_mut(&Core(from)) else { return };
        if interest.last == Group::LAST {
            (feed.ask_at, feed.is_unanswered) = (ask_at, false);
        }
        if interest.last == Group::LAST || feed.until == Time::NEVER {
            feed.until = self.now + timers.echo_interval * 5 / 2 + timers.rtx_interval;
        }
        let is_gone = |group: &Group| interest.groups.binary_search(group).is_err();
        let mut changed: Vec<_> =
            feed.groups.extract_if(interest.first..=interest.last, is_gone).collect();
        let mut is_full = false;
        for &group in &interest.groups {
            if feed.groups.len() >= self.config.limits.groups {
                is_full |= !feed.groups.contains(&group);
            } else if feed.groups.insert(group) {
                changed.push(group);
            }
        }
        if is_full {
            self.refuse(None, Some(from), Refusal::GroupLimit);
        }
        changed.into_iter().for_each(|group| self.update_activity(group));
    }

    fn update_activity(&mut self, group: Group) {
        let subscriptions = &mut self.subscriptions;
        let feed = self.table.core_of(group).and_then(|core| subscriptions.cores.get(&core));
        let is_listed = feed.map(|feed| feed.groups.contains(&group));
        if is_listed != Some(false) {
            subscriptions.moving.remove(&group);
        }
        let is_active = (is_listed == Some(true) || subscriptions.moving.contains(&group))
            && !self.table.is_ssm(group);
        let active = &mut subscriptions.active;
        if if is_active { active.insert(group) } else { active.remove(&group) } {
            self.tell_senders(TreeKey::Group(group), None);
            self.tell_outside(TreeKey::Group(group));
        }
    }

    /// This router has become the root of a tree, or has ceased to be. The tree is being edited,
    /// so nothing here may touch trees.
    pub(super) fn root_changed(
        &mut self,
        key: TreeKey,
        target: Option<Ipv4Addr>,
        source_link: Option<IfId>,
        is_root: bool,
    ) {
        match (key, target, source_link) {
            (TreeKey::Group(group), Some(core), _) => {
                // A tree that moves to another core has not lost its members.
                let stays = self.table.is_local(core)
                    && self.table.core_of(group).is_none_or(|mapped| mapped.0 == core);
                self.publisher.set_rooted(Core(core), group, is_root, is_root || stays)
            }
            (TreeKey::Channel(channel), _, Some(id)) => {
                let channels = &mut self.links[id].channels;
                if is_root {
                    channels.insert(channel)
                } else {
                    channels.remove(&channel)
                };
                if is_root && channels.len() == 1 {
                    self.review_introduction(id);
                }
                self.tell_senders(key, Some(id));
                self.tell_outside(key);
            }
            _ => {}
        }
    }
}
