//! PIM's upstream state: the (*,G) and (S,G) joins that the border sends for the domain's members
//! (RFC 7761 §4.5.4 to §4.5.7). It never switches to a shortest-path tree, as §4.2.1 allows.

use std::time::Duration;

use derive_where::derive_where;

use super::asserts::Winners;
use super::neighbors::{Neighbors, expiry};
use super::packing::Packer;
use super::rps::Rps;
use crate::forward::Mode;
use crate::protocol::border::flows::Flows;
use crate::protocol::border::outside::{Pair, Upstream, key_of, sources_of};
use crate::protocol::border::timer_map::TimerMap;
use crate::protocol::border::view::JoinObstacle;
use crate::types::{Family, Group, Time, TreeKey};
use crate::wire::pim::{JoinPrune, Metric, Root};

/// The pause after each batch of messages.
const PAUSE: Duration = Duration::from_millis(5);

/// A join's upstream neighbour, and the RP or source that it names.
type Target<A> = (A, Root<A>);

/// What a reverse-path (RPF) lookup needs.
pub struct Rpf<'a, A: Family> {
    pub neighbors: &'a Neighbors<A>,
    pub rps: &'a Rps<A>,
}

#[derive(Clone, Copy)]
#[derive_where(Default)]
struct Join<A: Family> {
    is_wanted: bool,
    /// The target according to the RPF lookup, before Asserts.
    routed: Option<Target<A>>,
    /// The target of the last join that was sent.
    sent: Option<Target<A>>,
    obstacle: Option<JoinObstacle<A>>,
}

#[derive_where(Default)]
pub struct Joins<A: Family> {
    joins: TimerMap<Pair<A>, Join<A>>,
    winners: Winners<A>,
    quiet_until: Time,
}

impl<A: Family> Rpf<'_, A> {
    /// The target of a join. It is `None` for a source on the link itself, which needs no join.
    fn lookup(
        &self,
        iface: &Upstream<A>,
        (group, source): Pair<A>,
    ) -> Result<Option<Target<A>>, JoinObstacle<A>> {
        if source.is_unspecified() {
            let mode = self.rps.map().mode_of(group).filter(|_| !iface.cx.config.is_ssm(group));
            let rp = match mode {
                Some(Mode::Sparse(rp)) => rp,
                Some(Mode::Bidirectional(_)) => return Err(JoinObstacle::Bidirectional),
                None => return Err(JoinObstacle::NoRp),
            };
            if !self.rps.reached().contains(&rp) {
                return Err(JoinObstacle::NoRoute(rp.0));
            }
            return Ok(Some((self.neighbors.rpf_neighbor(iface, rp.0)?, Root::Shared(rp.0))));
        }
        if iface.link().is_in_subnet(source) {
            return Ok(None);
        }
        Ok(Some((self.neighbors.rpf_neighbor(iface, source)?, Root::Source(source))))
    }
}

impl<A: Family> Joins<A> {
    pub fn set_wanted(&mut self, now: Time, key: Pair<A>, is_wanted: bool) {
        if self.joins.get(key).is_some_and(|join| join.is_wanted) != is_wanted {
            let old = self.joins.remove(key).unwrap_or_default();
            self.joins.insert(key, now, Join { is_wanted, ..old });
        }
    }

    pub fn wanted(&self) -> Vec<TreeKey<A>> {
        let wanted = self.joins.range(..).filter(|(_, join)| join.is_wanted);
        wanted.map(|(key, _)| key_of(key)).collect()
    }

    pub fn blocked_joins(&self) -> Vec<(TreeKey<A>, JoinObstacle<A>)> {
        self.joins.range(..).filter_map(|(key, join)| Some((key_of(key), join.obstacle?))).collect()
    }

    /// Sends a group's (*,G) join again, to update its (S,G,rpt) prunes.
    pub fn repeat(&mut self, now: Time, group: Group<A>) {
        self.joins.expedite((group, A::UNSPECIFIED), now);
    }

    /// Sends again the joins that went to a neighbour that has restarted or is gone.
    pub fn forget(&mut self, now: Time, router: A) {
        self.winners.forget(router);
        for key in self.joins.keys(..) {
            let Some(join) = self.joins.get_mut(key) else { continue };
            if join.sent.take_if(|(to, _)| *to == router).is_some() {
                self.joins.expedite(key, now);
            }
        }
    }

    pub fn review(&mut self, iface: &Upstream<A>, rpf: &Rpf<A>) {
        let moved = self.joins.range(..).filter(|(key, join)| match rpf.lookup(iface, *key) {
            Ok(routed) => routed != join.routed || join.obstacle.is_some(),
            Err(obstacle) => join.obstacle != Some(obstacle),
        });
        for key in moved.map(|(key, _)| key).collect::<Vec<_>>() {
            self.joins.expedite(key, iface.now());
        }
    }

    /// Handles another router's Join/Prune: its joins suppress ours, and we override its prunes.
    pub fn overhear(
        &mut self,
        iface: &mut Upstream<A>,
        neighbors: &Neighbors<A>,
        message: &JoinPrune<A>,
    ) {
        let (recipient, period) = (neighbors.owner(message.upstream), iface.period());
        let suppress_until = iface.cx.within(period * 3 / 10) + period * 11 / 10;
        let suppress_until = suppress_until.min(expiry(iface.now(), message.holdtime / 2));
        // Starts within half of the override interval, so that a long answer ends in time.
        let override_at = iface.cx.within(neighbors.override_interval() / 2);
        for (group, set) in message.groups.iter().filter_map(|set| Some((set.group()?, set))) {
            let shared = (group, A::UNSPECIFIED);
            let is_ours = |joins: &TimerMap<Pair<A>, Join<A>>, key| {
                let join = joins.get(key).filter(|join| join.is_wanted);
                join.and_then(|join| join.sent).is_some_and(|(to, _)| Some(to) == recipient)
            };
            for root in &set.joins {
                let key = match *root {
                    Root::Shared(_) => shared,
                    Root::Source(source) => (group, source),
                    Root::SourceOnShared(_) => continue,
                };
                // The neighbour ignores a join that names another RP.
                let is_same = |join: &Join<A>| join.sent.is_some_and(|(_, ours)| ours == *root);
                if is_ours(&self.joins, key) && self.joins.get(key).is_some_and(is_same) {
                    self.joins.move_timer(key, |at| {
                        if at > iface.now() { at.max(suppress_until) } else { at }
                    });
                }
            }
            for root in &set.prunes {
                // A (*,G) join that does not prune a source overrides another's (S,G,rpt) prune (§4.5.3).
                let keys = match *root {
                    Root::Shared(_) => self.joins.keys(sources_of(group)),
                    Root::Source(source) | Root::SourceOnShared(source)
                        if iface.inside.contains(source) =>
                    {
                        continue;
                    }
                    Root::Source(source) | Root::SourceOnShared(source) => {
                        vec![shared, (group, source)]
                    }
                };
                for key in keys {
                    if is_ours(&self.joins, key) {
                        self.joins.expedite(key, override_at);
                    }
                }
            }
        }
    }

    /// §4.6: joins go to the Assert winner.
    pub fn receive_assert(
        &mut self,
        iface: &mut Upstream<A>,
        flow: Pair<A>,
        from: A,
        metric: Metric,
    ) {
        let Some(key) = self.winners.subject(flow, metric) else { return };
        let is_wanted = |key| self.joins.get(key).is_some_and(|join| join.is_wanted);
        if (is_wanted(key) || is_wanted((key.0, A::UNSPECIFIED)))
            && self.winners.receive(iface, key, from, metric)
        {
            self.joins.expedite(key, iface.now());
        }
    }

    pub fn deadline(&self) -> Time {
        self.joins.deadline().min(self.winners.deadline()).max(self.quiet_until)
    }

    pub fn timeout(&mut self, iface: &mut Upstream<A>, rpf: &Rpf<A>, flows: &Flows<A>) {
        let (now, period) = (iface.now(), iface.period());
        if self.deadline() > now {
            return;
        }
        self.winners.timeout(now).into_iter().for_each(|key| self.joins.expedite(key, now));
        let mut packer = Packer::new(iface);
        for (key, mut join) in self.joins.take_due(now) {
            let lookup = if join.is_wanted { rpf.lookup(iface, key) } else { Ok(None) };
            let routed = lookup.unwrap_or(None);
            let has_moved = std::mem::replace(&mut join.routed, routed) != routed;
            // §4.5.4: the Assert winner stays when the route moves to another router on the link.
            if routed.is_none() {
                self.winners.remove(key);
            }
            let target = routed.map(|(to, root)| (self.winners.of(key).unwrap_or(to), root));
            // The loser of an assert needs no prune.
            if let Some((to, root)) = join.sent.filter(|_| has_moved && join.sent != target) {
                packer.add(to, key.0, None, vec![root]);
            }
            if let Some((to, root)) = target {
                // (S,G,rpt) prunes keep the RP from sending the domain's own packets back.
                let own = flows.of(key.0).into_iter().map(|(_, source)| source);
                let inside =
                    own.filter(|source| key.1.is_unspecified() && iface.inside.contains(*source));
                packer.add(to, key.0, Some(root), inside.map(Root::SourceOnShared).collect());
            }
            let at = match target {
                None => Time::NEVER,
                // A join is not acknowledged, so a new one is repeated soon.
                Some(_) if join.sent != target => round_down(now + period / 20, period / 60),
                Some(_) => round_down(now + period, period / 60),
            };
            if join.is_wanted {
                self.joins.insert(key, at, Join { sent: target, obstacle: lookup.err(), ..join });
            }
        }
        packer.send(iface);
        self.quiet_until = now + PAUSE;
    }

    pub fn leave(&self, iface: &mut Upstream<A>) {
        let mut packer = Packer::new(iface);
        let sent = self.joins.range(..).filter_map(|(key, join)| Some((key, join.sent?)));
        for (key, (to, root)) in sent {
            packer.add(to, key.0, None, vec![root]);
        }
        packer.send(iface);
    }
}

/// Rounds down, so that joins of about the same age share their messages.
fn round_down(at: Time, step: Duration) -> Time {
    Time::ZERO + Duration::from_micros(at.as_micros() - at.as_micros() % step.as_micros() as u64)
}
