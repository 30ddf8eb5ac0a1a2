//! The prunes and grafts that the border sends (§3.5, §3.6).
//!
//! A prune stops a group from a sender's whole network, so one wanted channel keeps all of it coming.

use std::collections::BTreeSet;
use std::time::Duration;

use derive_where::derive_where;

use super::neighbors::Neighbors;
use super::routes::Routes;
use crate::protocol::border::outside::{Pair, Post, channel, key_of};
use crate::protocol::border::timed::Timed;
use crate::protocol::border::view::{JoinObstacle, OutsideRoute};
use crate::types::{Family, Group, Net, Time, TreeKey};
use crate::wire::dvmrp::{Message, Subject};

/// The longest that a prune lasts. Each gets between half and all of it.
pub const LIFETIME: Duration = Duration::from_secs(7200);
/// The wait between repeats doubles this often at most.
const MOST_DOUBLINGS: u8 = 8;

/// The group, the senders' network, and the neighbour that holds the prune.
type Key<A> = (Group<A>, Net<A>, A);

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Pruned,
    Grafting,
    Confirming,
}

#[derive(Clone, Copy)]
struct Prune<A> {
    /// The sender that it named.
    source: A,
    until: Time,
    stage: Stage,
    /// How many prunes have been sent, or grafts.
    sent: u8,
}

#[derive_where(Default)]
pub struct Prunes<A: Family> {
    wanted: BTreeSet<Pair<A>>,
    all: Timed<Key<A>, Prune<A>>,
}

/// All keys of a group.
fn keys_of<A: Family>(group: Group<A>) -> std::ops::RangeInclusive<Key<A>> {
    (group, Net::default(), A::UNSPECIFIED)..=(group, A::HIGHEST.into(), A::HIGHEST)
}

fn subject<A: Family>(flow: Pair<A>) -> Subject<A> {
    Subject { channel: channel(flow), length: None }
}

impl<A: Family> Prunes<A> {
    pub fn wanted(&self) -> Vec<TreeKey<A>> {
        self.wanted.iter().copied().map(key_of).collect()
    }

    /// What the domain wants of a group from a network.
    fn wanting(&self, group: Group<A>, prefix: Net<A>) -> Option<Pair<A>> {
        let named = || self.wanted.range((group, prefix.first())..=(group, prefix.last())).next();
        self.wanted.get(&(group, A::UNSPECIFIED)).or_else(named).copied()
    }

    /// Returns whether that is news.
    pub fn set_wanted(&mut self, now: Time, key: Pair<A>, is_wanted: bool) -> bool {
        let is_news = if is_wanted { self.wanted.insert(key) } else { self.wanted.remove(&key) };
        for key in self.all.keys(keys_of(key.0)).into_iter().filter(|_| is_news && is_wanted) {
            let prune = self
                .all
                .get(key)
                .filter(|one| one.stage == Stage::Pruned && self.wanting(key.0, key.1).is_some());
            if let Some(&prune) = prune {
                self.all.insert(key, now, Prune { stage: Stage::Grafting, sent: 0, ..prune });
            }
        }
        is_news
    }

    pub fn covers(&self, (group, source): Pair<A>) -> bool {
        self.all
            .range(keys_of(group))
            .any(|(key, one)| key.1.contains(&source) && one.stage == Stage::Pruned)
    }

    /// Prunes a flow that arrives, unless it is wanted. Returns when to look whether it still does.
    pub fn take_upcall(
        &mut self,
        post: &mut Post<A>,
        neighbors: &Neighbors<A>,
        flow: Pair<A>,
        route: OutsideRoute<A>,
    ) -> Option<Duration> {
        let (now, key) = (post.now(), (flow.0, route.prefix, route.via));
        let old = self.all.get(key).copied();
        if self.wanting(flow.0, route.prefix).is_some()
            || old.is_none() && !post.has_room(self.all.len())
        {
            return None;
        }
        let sent = old
            .filter(|old| old.stage == Stage::Pruned)
            .map_or(0, |old| old.sent.min(MOST_DOUBLINGS));
        let lifetime = post.cx.rng.u32(LIFETIME.as_secs() as u32 / 2..LIFETIME.as_secs() as u32);
        neighbors.send_to(post, route.via, &Message::Prune(subject(flow), lifetime));
        // A repeat may be lost, or may restart the neighbour's timer, so the longest one counts.
        let until =
            (now + Duration::from_secs(lifetime.into())).max(old.map_or(now, |old| old.until));
        self.all.insert(
            key,
            until,
            Prune { source: flow.1, until, stage: Stage::Pruned, sent: sent + 1 },
        );
        Some(post.period() / 20 * (1 << sent))
    }

    /// A prune that was late may arrive after its graft, and would hold for an hour. So each graft is
    /// sent once more, a while after its ack.
    pub fn receive_ack(&mut self, post: &Post<A>, from: A, (group, source): Pair<A>) {
        for key in self.all.keys(keys_of(group)) {
            let is_answered = |one: &&Prune<A>| one.stage != Stage::Pruned && one.sent > 0;
            match self
                .all
                .get(key)
                .filter(|_| key.2 == from && key.1.contains(&source))
                .filter(is_answered)
            {
                Some(Prune { stage: Stage::Confirming, .. }) => _ = self.all.remove(key),
                Some(&prune) => {
                    let prune = Prune { stage: Stage::Confirming, sent: 0, ..prune };
                    self.all.insert(key, post.now() + post.period(), prune);
                }
                None => {}
            }
        }
    }

    /// A neighbour is back, and may hold no prunes. They are kept, since a graft does no harm.
    pub fn doubt(&mut self, now: Time, router: A) {
        for key in self.all.keys(..).into_iter().filter(|key| key.2 == router) {
            let Some(prune) = self.all.get_mut(key) else { continue };
            prune.sent = 0;
            if prune.stage == Stage::Grafting {
                self.all.hasten(key, now);
            }
        }
    }

    /// A route's new neighbour may be the old one under another address, and hold its prunes
    /// still. So it gets their grafts too.
    pub fn reroute(&mut self, post: &mut Post<A>, neighbors: &Neighbors<A>, routes: &Routes<A>) {
        for key @ (group, prefix, holder) in self.all.keys(..) {
            let route = routes.get(prefix).filter(|route| route.via != holder);
            let (Some(route), Some(&prune)) = (route, self.all.get(key)) else { continue };
            if !neighbors.contains(holder) {
                self.all.remove(key);
            }
            let moved = (group, prefix, route.via);
            if self.all.get(moved).is_none() && post.has_room(self.all.len()) {
                let (at, stage) = match self.wanting(group, prefix) {
                    Some(_) => (post.now(), Stage::Grafting),
                    None => (prune.until, Stage::Pruned),
                };
                self.all.insert(moved, at, Prune { stage, sent: 0, ..prune });
            }
        }
    }

    pub fn deadline(&self) -> Time {
        self.all.deadline()
    }

    pub fn timeout(&mut self, post: &mut Post<A>, neighbors: &Neighbors<A>) {
        let now = post.now();
        for (key, prune) in self.all.take_due(now).into_iter().filter(|(_, one)| one.until > now) {
            if !neighbors.contains(key.2) {
                self.all.insert(
                    key,
                    prune.until,
                    Prune { stage: Stage::Grafting, sent: 0, ..prune },
                );
                continue;
            }
            neighbors.send_to(post, key.2, &Message::Graft(subject((key.0, prune.source))));
            let wait = post.period() / 12 * (1 << prune.sent.min(MOST_DOUBLINGS));
            let sent = prune.sent.saturating_add(1);
            self.all.insert(key, now + wait.min(post.period()), Prune { sent, ..prune });
        }
    }

    pub fn hindered(&self) -> Vec<(TreeKey<A>, JoinObstacle<A>)> {
        let unanswered =
            self.all.range(..).filter(|(_, one)| one.stage == Stage::Grafting && one.sent > 1);
        let hindered = |(group, prefix, via): Key<A>| {
            Some((key_of(self.wanting(group, prefix)?), JoinObstacle::NoGraftAck(via)))
        };
        unanswered.filter_map(|(key, _)| hindered(key)).collect()
    }
}
