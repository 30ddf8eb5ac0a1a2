//! Interest: a core tells its subscribers which of its groups have members.
//!
//! An off-tree router cannot know that by itself. MSNIP and border routers need it. Every answer
//! states the whole truth about an interval of groups, so a lost one is mended by the next.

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

/// The core's side.
#[derive_where(Default)]
pub struct Publisher<A: Family> {
    /// The groups that this router roots.
    rooted: BTreeSet<(Core<A>, Group<A>)>,
    subscribers: BTreeMap<(Core<A>, A), Subscriber<A>>,
    /// Changes that are still to be told, and to be told once more.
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
        let subscribers = self.subscribers.values();
        let due = subscribers.map(|one| if one.is_waiting { one.answer_at } else { one.until });
        let changes = (!self.changed.is_empty()).then_some(Time::ZERO);
        due.chain(changes)
            .chain(self.repeat_at)
            .min()
            .map_or(Time::NEVER, |at| at.max(self.quiet_until))
    }

    pub fn set_rooted(&mut self, core: Core<A>, group: Group<A>, is_rooted: bool, is_news: bool) {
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
        core: Core<A>,
        ranges: &[Net<A>],
        mut first: Group<A>,
        last: Group<A>,
    ) -> Vec<Interest<A>> {
        let rooted = self.rooted.range((core, first)..=(core, last)).map(|(_, group)| *group);
        let groups: Vec<_> = rooted.filter(|group| covers(ranges, group.address())).collect();
        let most = groups_per_message::<A>();
        let (mut parts, mut rest) = (Vec::new(), &groups[..]);
        while rest.len() > most {
            // Neighbouring parts share one group, so that no address lies between them.
            let end = rest[most - 1];
            parts.push(Interest { first, last: end, groups: rest[..most].to_vec() });
            (first, rest) = (end, &rest[most - 1..]);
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
        let subscriber = Subscriber {
            ranges: message.ranges.iter().copied().take(MAX_RANGES).collect(),
            until: env.now + Duration::from_secs(message.holdtime.into()),
            is_waiting: true,
            pause: (env.config.timers.rtx_interval / 2)
                .min(Duration::from_secs(message.holdtime.into()) / 8),
            answer_at: old.map_or(env.now, |old| old.answer_at),
        };
        subscribers.insert(key, subscriber);
    }

    /// Returns the answers to send.
    pub fn timeout(&mut self, now: Time, timers: &Timers) -> Vec<RoutedMessage<A>> {
        if self.deadline() > now {
            return Vec::new();
        }
        self.subscribers.retain(|_, one| one.until > now);
        let mut events = std::mem::take(&mut self.changed);
        let repeats =
            self.repeat_at.take_if(|at| *at <= now).map(|_| std::mem::take(&mut self.repeats));
        if !events.is_empty() {
            self.repeats.extend(&events);
            self.repeat_at.get_or_insert(now + timers.echo_rtx_interval / 2);
        }
        events.extend(repeats.into_iter().flatten());

        let mut answers = Vec::new();
        let longest_waiting =
            self.subscribers.iter().filter(|(_, one)| one.is_waiting && one.answer_at <= now);
        let whole = longest_waiting.min_by_key(|(_, one)| one.answer_at).map(|(key, _)| *key);
        let mut put_off = Vec::new();
        for (&(core, to), subscriber) in &self.subscribers {
            if answers.len() >= ANSWERS_AT_ONCE && whole != Some((core, to)) {
                put_off.push((core, to));
                continue;
            }
            let changed =
                events.range((core, Group::FIRST)..=(core, Group::LAST)).map(|(_, group)| *group);
            let changed: Vec<_> =
                changed.filter(|group| covers(&subscriber.ranges, group.address())).collect();
            let intervals = match changed[..] {
                _ if whole == Some((core, to)) => vec![(Group::FIRST, Group::LAST)],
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
        for key in put_off {
            self.subscribers.entry(key).and_modify(|one| one.is_waiting = true);
        }
        if let Some(subscriber) = whole.and_then(|key| self.subscribers.get_mut(&key)) {
            (subscriber.is_waiting, subscriber.answer_at) = (false, now + subscriber.pause);
        }
        self.quiet_until = now + PAUSE * answers.len() as u32;
        answers
    }
}
