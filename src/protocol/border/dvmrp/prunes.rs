//! The prunes and grafts that the border sends upstream (draft-ietf-idmr-dvmrp-v3-11 §3.5, §3.6).
//!
//! A prune covers a group from a whole source network, so one wanted channel in that network keeps
//! the traffic of all its sources coming.

use std::collections::BTreeSet;
use std::time::Duration;

use derive_where::derive_where;

use super::neighbors::Neighbors;
use super::routes::Routes;
use crate::protocol::border::outside::{Pair, Upstream, channel, key_of};
use crate::protocol::border::timer_map::TimerMap;
use crate::protocol::border::view::{JoinObstacle, OutsideRoute};
use crate::types::{Family, Group, Net, Time, TreeKey};
use crate::wire::dvmrp::{Message, Subject};

/// The longest prune lifetime. Each prune draws one between half and all of this.
pub const LIFETIME: Duration = Duration::from_secs(7200);
/// The retransmission interval doubles at most this many times.
const MAX_BACKOFF: u8 = 8;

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
    /// The source that the Prune message named.
    source: A,
    until: Time,
    stage: Stage,
    /// How many messages have been sent in this stage.
    sent: u8,
}

#[derive_where(Default)]
pub struct Prunes<A: Family> {
    wanted: BTreeSet<Pair<A>>,
    prunes: TimerMap<Key<A>, Prune<A>>,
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

    /// A wanted (*,G), or a wanted (S,G) whose source is in `prefix`.
    fn wanted_from(&self, group: Group<A>, prefix: Net<A>) -> Option<Pair<A>> {
        let channel = || self.wanted.range((group, prefix.first())..=(group, prefix.last())).next();
        self.wanted.get(&(group, A::UNSPECIFIED)).or_else(channel).copied()
    }

    /// Grafts what is wanted again, and returns whether the wanted set has changed.
    pub fn set_wanted(&mut self, now: Time, key: Pair<A>, is_wanted: bool) -> bool {
        let is_change = if is_wanted { self.wanted.insert(key) } else { self.wanted.remove(&key) };
        for key in self.prunes.keys(keys_of(key.0)).into_iter().filter(|_| is_change && is_wanted) {
            let prune = self.prunes.get(key).filter(|prune| {
                prune.stage == Stage::Pruned && self.wanted_from(key.0, key.1).is_some()
            });
            if let Some(&prune) = prune {
                self.prunes.insert(key, now, Prune { stage: Stage::Grafting, sent: 0, ..prune });
            }
        }
        is_change
    }

    pub fn covers(&self, (group, source): Pair<A>) -> bool {
        let mut prunes = self.prunes.range(keys_of(group));
        prunes.any(|(key, prune)| key.1.contains(&source) && prune.stage == Stage::Pruned)
    }

    /// Prunes an arriving flow unless it is wanted. Returns when to check that it has stopped.
    pub fn take_upcall(
        &mut self,
        iface: &mut Upstream<A>,
        neighbors: &Neighbors<A>,
        flow: Pair<A>,
        route: OutsideRoute<A>,
    ) -> Option<Duration> {
        let (now, key) = (iface.now(), (flow.0, route.prefix, route.via));
        let old = self.prunes.get(key).copied();
        if self.wanted_from(flow.0, route.prefix).is_some()
            || old.is_none() && !iface.has_room(self.prunes.len())
        {
            return None;
        }
        let sent =
            old.filter(|old| old.stage == Stage::Pruned).map_or(0, |old| old.sent.min(MAX_BACKOFF));
        let lifetime = iface.cx.rng.u32(LIFETIME.as_secs() as u32 / 2..LIFETIME.as_secs() as u32);
        neighbors.send_to(iface, route.via, &Message::Prune(subject(flow), lifetime));
        // A retransmission may be lost or may restart the neighbour's timer, so keep the later end.
        let until =
            (now + Duration::from_secs(lifetime.into())).max(old.map_or(now, |old| old.until));
        let prune = Prune { source: flow.1, until, stage: Stage::Pruned, sent: sent + 1 };
        self.prunes.insert(key, until, prune);
        Some(iface.period() / 20 * (1 << sent))
    }

    /// A delayed prune may arrive after its graft, and would then hold for an hour. So each graft
    /// is sent once more, one period after its ack.
    pub fn receive_ack(&mut self, iface: &Upstream<A>, from: A, (group, source): Pair<A>) {
        for key in self.prunes.keys(keys_of(group)) {
            let awaits_ack = |prune: &&Prune<A>| prune.stage != Stage::Pruned && prune.sent > 0;
            let prune = self.prunes.get(key).filter(|_| key.2 == from && key.1.contains(&source));
            match prune.filter(awaits_ack) {
                Some(Prune { stage: Stage::Confirming, .. }) => _ = self.prunes.remove(key),
                Some(&prune) => {
                    let prune = Prune { stage: Stage::Confirming, sent: 0, ..prune };
                    self.prunes.insert(key, iface.now() + iface.period(), prune);
                }
                None => {}
            }
        }
    }

    /// A neighbour is back and may have lost our prunes. They are kept, since a graft is harmless.
    pub fn resync(&mut self, now: Time, router: A) {
        for key in self.prunes.keys(..).into_iter().filter(|key| key.2 == router) {
            let Some(prune) = self.prunes.get_mut(key) else { continue };
            prune.sent = 0;
            if prune.stage == Stage::Grafting {
                self.prunes.expedite(key, now);
            }
        }
    }

    /// Copies prunes to a route's new neighbour, so that it gets their grafts too. It may be the
    /// old neighbour under another address, and still hold the prunes.
    pub fn reroute(
        &mut self,
        iface: &mut Upstream<A>,
        neighbors: &Neighbors<A>,
        routes: &Routes<A>,
    ) {
        for key @ (group, prefix, holder) in self.prunes.keys(..) {
            let route = routes.get(prefix).filter(|route| route.via != holder);
            let (Some(route), Some(&prune)) = (route, self.prunes.get(key)) else { continue };
            if !neighbors.contains(holder) {
                self.prunes.remove(key);
            }
            let moved = (group, prefix, route.via);
            if self.prunes.get(moved).is_none() && iface.has_room(self.prunes.len()) {
                let (at, stage) = match self.wanted_from(group, prefix) {
                    Some(_) => (iface.now(), Stage::Grafting),
                    None => (prune.until, Stage::Pruned),
                };
                self.prunes.insert(moved, at, Prune { stage, sent: 0, ..prune });
            }
        }
    }

    pub fn deadline(&self) -> Time {
        self.prunes.deadline()
    }

    pub fn timeout(&mut self, iface: &mut Upstream<A>, neighbors: &Neighbors<A>) {
        let now = iface.now();
        let due = self.prunes.take_due(now);
        for (key, prune) in due.into_iter().filter(|(_, prune)| prune.until > now) {
            if !neighbors.contains(key.2) {
                let pending = Prune { stage: Stage::Grafting, sent: 0, ..prune };
                self.prunes.insert(key, prune.until, pending);
                continue;
            }
            neighbors.send_to(iface, key.2, &Message::Graft(subject((key.0, prune.source))));
            let wait = iface.period() / 12 * (1 << prune.sent.min(MAX_BACKOFF));
            let sent = prune.sent.saturating_add(1);
            self.prunes.insert(key, now + wait.min(iface.period()), Prune { sent, ..prune });
        }
    }

    pub fn blocked_joins(&self) -> Vec<(TreeKey<A>, JoinObstacle<A>)> {
        let grafts = self.prunes.range(..).filter(|(_, prune)| prune.stage == Stage::Grafting);
        let unanswered = grafts.filter(|(_, graft)| graft.sent > 1);
        let blocked_joins = |(group, prefix, via): Key<A>| {
            Some((key_of(self.wanted_from(group, prefix)?), JoinObstacle::NoGraftAck(via)))
        };
        unanswered.filter_map(|(key, _)| blocked_joins(key)).collect()
    }
}
