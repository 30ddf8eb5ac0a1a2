//! Interest: a core tells its subscribers which of its groups have members.
//!
//! An off-tree router cannot know that by itself. MSNIP and border routers need it. Every answer is
//! a complete list for an interval of groups, so the next answer repairs the loss of one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;

use crate::config::Timers;
use crate::protocol::env::{Env, Refusal};
use crate::protocol::forwarded::RoutedMessage;
use crate::types::{Core, Family, Group, IfId, Net, Time, covers};
use crate::wire::cbt::Message;
use crate::wire::extension::{Interest, Subscription};

/// This many groups fit MTU 576 in a tunnel.
fn groups_per_message<A: Family>() -> usize {
    A::either(112, 64)
}
/// More changes than this go out as the one interval that spans them.
const MAX_SINGLE_CHANGES: usize = 16;
/// After each answer, the core pauses this long.
const PAUSE: Duration = Duration::from_micros(100);
/// With this many answers made, further subscribers wait their turn for the whole set.
const ANSWERS_AT_ONCE: usize = 2048;
const MAX_RANGES: usize = 64;

/// The core's side of Interest.
#[derive_where(Default)]
pub struct Publisher<A: Family> {
    /// The groups that this router roots.
    rooted: BTreeSet<(Core<A>, Group<A>)>,
    subscribers: BTreeMap<(Core<A>, A), Subscriber<A>>,
    /// Changes that are still to be sent, and changes that are to be sent a second time.
    changed: BTreeSet<(Core<A>, Group<A>)>,
    repeats: BTreeSet<(Core<A>, Group<A>)>,
    repeat_at: Option<Time>,
    quiet_until: Time,
}

struct Subscriber<A: Family> {
    ranges: Vec<Net<A>>,
    until: Time,
    is_waiting: bool,
    /// When it may get the whole set again.
    answer_at: Time,
    /// The least time between two whole sets. A subscriber with faster timers needs them sooner.
    pause: Duration,
}

impl<A: Family> Publisher<A> {
    pub fn deadline(&self) -> Time {
        let due = self.subscribers.values().map(|subscriber| match subscriber.is_waiting {
            true => subscriber.answer_at,
            false => subscriber.until,
        });
        let changes = (!self.changed.is_empty()).then_some(Time::ZERO);
        let earliest = due.chain(changes).chain(self.repeat_at).min();
        earliest.map_or(Time::NEVER, |at| at.max(self.quiet_until))
    }

    pub fn set_rooted(&mut self, core: Core<A>, group: Group<A>, is_rooted: bool, is_change: bool) {
        match is_rooted {
            true => self.rooted.insert((core, group)),
            false => self.rooted.remove(&(core, group)),
        };
        if is_change && !self.subscribers.is_empty() {
            self.changed.insert((core, group));
        }
    }

    /// The answers that list every group with members from `first` to `last`.
    fn describe(
        &self,
        core: Core<A>,
        ranges: &[Net<A>],
        mut first: Group<A>,
        last: Group<A>,
    ) -> Vec<Interest<A>> {
        let rooted = self.rooted.range((core, first)..=(core, last)).map(|(_, group)| *group);
        let groups: Vec<_> = rooted.filter(|group| covers(ranges, group.address())).collect();
        let capacity = groups_per_message::<A>();
        let (mut parts, mut rest) = (Vec::new(), &groups[..]);
        while rest.len() > capacity {
            // Neighbouring parts share one group, so that no address lies between them.
            let end = rest[capacity - 1];
            parts.push(Interest { first, last: end, groups: rest[..capacity].to_vec() });
            (first, rest) = (end, &rest[capacity - 1..]);
        }
        parts.push(Interest { first, last, groups: rest.to_vec() });
        parts
    }

    pub fn receive(
        &mut self,
        env: &mut Env<A>,
        id: Option<IfId>,
        from: A,
        to: A,
        message: &Subscription<A>,
    ) {
        let (key, subscribers) = ((Core(to), from), &mut self.subscribers);
        let old = subscribers.remove(&key);
        if message.holdtime == 0 {
            return;
        }
        if subscribers.len() >= env.config.limits.interest_subscribers {
            return env.refuse(id, Some(from), Refusal::SubscriberLimit);
        }
        let holdtime = Duration::from_secs(message.holdtime.into());
        let subscriber = Subscriber {
            ranges: message.ranges.iter().copied().take(MAX_RANGES).collect(),
            until: env.now + holdtime,
            is_waiting: true,
            pause: (env.config.timers.rtx_interval / 2).min(holdtime / 8),
            answer_at: old.map_or(env.now, |old| old.answer_at),
        };
        subscribers.insert(key, subscriber);
    }

    /// Returns the answers to send.
    pub fn timeout(&mut self, now: Time, timers: &Timers) -> Vec<RoutedMessage<A>> {
        if self.deadline() > now {
            return Vec::new();
        }
        self.subscribers.retain(|_, subscriber| subscriber.until > now);
        let mut changes = std::mem::take(&mut self.changed);
        let repeats =
            self.repeat_at.take_if(|at| *at <= now).map(|_| std::mem::take(&mut self.repeats));
        if !changes.is_empty() {
            self.repeats.extend(&changes);
            self.repeat_at.get_or_insert(now + timers.echo_rtx_interval / 2);
        }
        changes.extend(repeats.into_iter().flatten());

        let mut answers = Vec::new();
        let waiting = self.subscribers.iter().filter(|(_, subscriber)| subscriber.is_waiting);
        let due = waiting.filter(|(_, subscriber)| subscriber.answer_at <= now);
        let gets_whole_set = due.min_by_key(|(_, due)| due.answer_at).map(|(key, _)| *key);
        let mut deferred = Vec::new();
        for (&(core, to), subscriber) in &self.subscribers {
            if answers.len() >= ANSWERS_AT_ONCE && gets_whole_set != Some((core, to)) {
                deferred.push((core, to));
                continue;
            }
            let changed =
                changes.range((core, Group::FIRST)..=(core, Group::LAST)).map(|(_, group)| *group);
            let changed: Vec<_> =
                changed.filter(|group| covers(&subscriber.ranges, group.address())).collect();
            let intervals = match changed[..] {
                _ if gets_whole_set == Some((core, to)) => vec![(Group::FIRST, Group::LAST)],
                [first, .., last] if changed.len() > MAX_SINGLE_CHANGES => vec![(first, last)],
                _ => changed.iter().map(|group| (*group, *group)).collect(),
            };
            for (first, last) in intervals {
                let parts = self.describe(core, &subscriber.ranges, first, last);
                let routed = |part: Interest<A>| RoutedMessage {
                    source: core.0,
                    destination: to,
                    message: Message::Interest(part.into()),
                };
                answers.extend(parts.into_iter().map(routed));
            }
        }
        for key in deferred {
            self.subscribers.entry(key).and_modify(|subscriber| subscriber.is_waiting = true);
        }
        if let Some(subscriber) = gets_whole_set.and_then(|key| self.subscribers.get_mut(&key)) {
            (subscriber.is_waiting, subscriber.answer_at) = (false, now + subscriber.pause);
        }
        self.quiet_until = now + PAUSE * answers.len() as u32;
        answers
    }
}
