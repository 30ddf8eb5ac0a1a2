//! The (*,G) and (S,G) joins that the border sends for inside members (RFC 7761 §4.5.4 to §4.5.7).
//!
//! A group stays on its RP's tree, as §4.2.1 allows.

use std::time::Duration;

use derive_where::derive_where;

use super::asserts::Winners;
use super::neighbors::{Neighbors, held_until};
use super::packing::Packer;
use super::rps::Rps;
use crate::forward::Mode;
use crate::protocol::border::flows::Flows;
use crate::protocol::border::outside::{Pair, Post, key_of, sources_of};
use crate::protocol::border::timed::Timed;
use crate::protocol::border::view::JoinObstacle;
use crate::types::{Family, Group, Time, TreeKey};
use crate::wire::pim::{JoinPrune, Metric, Root};

/// The pause after each batch of messages.
const PAUSE: Duration = Duration::from_millis(5);

/// Whom a join goes to, and what it names.
type Target<A> = (A, Root<A>);

/// What decides that.
pub struct Ways<'a, A: Family> {
    pub neighbors: &'a Neighbors<A>,
    pub rps: &'a Rps<A>,
}

#[derive_where(Default)]
struct Join<A: Family> {
    is_wanted: bool,
    /// Where the routes send it.
    routed: Option<Target<A>>,
    /// Where it last went.
    sent: Option<Target<A>>,
    join_obstacle: Option<JoinObstacle<A>>,
}

#[derive_where(Default)]
pub struct Joins<A: Family> {
    all: Timed<Pair<A>, Join<A>>,
    winners: Winners<A>,
    quiet_until: Time,
}

impl<A: Family> Ways<'_, A> {
    /// A source on the link itself needs no join.
    fn of(
        &self,
        post: &Post<A>,
        (group, source): Pair<A>,
    ) -> Result<Option<Target<A>>, JoinObstacle<A>> {
        if source.is_unspecified() {
            let rp = match self.rps.map().mode_of(group).filter(|_| !post.cx.config.is_ssm(group)) {
                Some(Mode::Sparse(rp)) => rp,
                Some(Mode::Bidirectional(_)) => return Err(JoinObstacle::Bidirectional),
                None => return Err(JoinObstacle::NoRp),
            };
            if !self.rps.reached().contains(&rp) {
                return Err(JoinObstacle::NoRoute(rp.0));
            }
            return Ok(Some((self.neighbors.towards(post, rp.0)?, Root::Shared(rp.0))));
        }
        if post.link().is_in_subnet(source) {
            return Ok(None);
        }
        Ok(Some((self.neighbors.towards(post, source)?, Root::Source(source))))
    }
}

impl<A: Family> Joins<A> {
    pub fn set_wanted(&mut self, now: Time, key: Pair<A>, is_wanted: bool) {
        if self.all.get(key).is_some_and(|join| join.is_wanted) != is_wanted {
            let old = self.all.remove(key).unwrap_or_default();
            self.all.insert(key, now, Join { is_wanted, ..old });
        }
    }

    pub fn wanted(&self) -> Vec<TreeKey<A>> {
        self.all.range(..).filter(|(_, join)| join.is_wanted).map(|(key, _)| key_of(key)).collect()
    }

    pub fn hindered(&self) -> Vec<(TreeKey<A>, JoinObstacle<A>)> {
        self.all
            .range(..)
            .filter_map(|(key, join)| Some((key_of(key), join.join_obstacle?)))
            .collect()
    }

    /// Sends a group's join again, with the senders that it is to leave out.
    pub fn repeat(&mut self, now: Time, group: Group<A>) {
        self.all.hasten((group, A::UNSPECIFIED), now);
    }

    /// A neighbour has lost its state, or is gone.
    pub fn forget(&mut self, now: Time, router: A) {
        self.winners.forget(router);
        for key in self.all.keys(..) {
            let Some(join) = self.all.get_mut(key) else { continue };
            if join.sent.take_if(|(to, _)| *to == router).is_some() {
                self.all.hasten(key, now);
            }
        }
    }

    pub fn review(&mut self, post: &Post<A>, ways: &Ways<A>) {
        let moved = self.all.range(..).filter(|(key, join)| match ways.of(post, *key) {
            Ok(routed) => routed != join.routed || join.join_obstacle.is_some(),
            Err(join_obstacle) => join.join_obstacle != Some(join_obstacle),
        });
        for key in moved.map(|(key, _)| key).collect::<Vec<_>>() {
            self.all.hasten(key, post.now());
        }
    }

    /// Takes a message for another router. Its joins stand for ours, and its prunes must be overridden.
    pub fn overhear(
        &mut self,
        post: &mut Post<A>,
        neighbors: &Neighbors<A>,
        message: &JoinPrune<A>,
    ) {
        let (upstream, period) = (neighbors.owner(message.upstream), post.period());
        let suppressed = post.cx.within(period * 3 / 10) + period * 11 / 10;
        let suppressed = suppressed.min(held_until(post.now(), message.holdtime / 2));
        // Half of the interval is left for a long answer to get out.
        let overridden = post.cx.within(neighbors.override_interval() / 2);
        for (group, set) in message.groups.iter().filter_map(|set| Some((set.group()?, set))) {
            let shared = (group, A::UNSPECIFIED);
            let is_ours = |all: &Timed<Pair<A>, Join<A>>, key| {
                let join = all.get(key).filter(|join| join.is_wanted);
                join.and_then(|join| join.sent).is_some_and(|(to, _)| Some(to) == upstream)
            };
            for root in &set.joins {
                let key = match *root {
                    Root::Shared(_) => shared,
                    Root::Source(source) => (group, source),
                    Root::SourceOnShared(_) => continue,
                };
                // The neighbour ignores a join that names another RP.
                let is_same = |join: &Join<A>| join.sent.is_some_and(|(_, ours)| ours == *root);
                if is_ours(&self.all, key) && self.all.get(key).is_some_and(is_same) {
                    self.all.move_timer(
                        key,
                        |at| if at > post.now() { at.max(suppressed) } else { at },
                    );
                }
            }
            for root in &set.prunes {
                // A (*,G) join that does not prune a source overrides another's (S,G,rpt) prune (§4.5.3).
                let keys = match *root {
                    Root::Shared(_) => self.all.keys(sources_of(group)),
                    Root::Source(source) | Root::SourceOnShared(source)
                        if post.inside.contains(source) =>
                    {
                        continue;
                    }
                    Root::Source(source) | Root::SourceOnShared(source) => {
                        vec![shared, (group, source)]
                    }
                };
                for key in keys {
                    if is_ours(&self.all, key) {
                        self.all.hasten(key, overridden);
                    }
                }
            }
        }
    }

    /// §4.6: joins go to the router that has won the link.
    pub fn receive_assert(&mut self, post: &mut Post<A>, flow: Pair<A>, from: A, metric: Metric) {
        let Some(key) = self.winners.subject(flow, metric) else { return };
        let is_wanted = |key| self.all.get(key).is_some_and(|join| join.is_wanted);
        if (is_wanted(key) || is_wanted((key.0, A::UNSPECIFIED)))
            && self.winners.receive(post, key, from, metric)
        {
            self.all.hasten(key, post.now());
        }
    }

    pub fn deadline(&self) -> Time {
        self.all.deadline().min(self.winners.deadline()).max(self.quiet_until)
    }

    pub fn timeout(&mut self, post: &mut Post<A>, ways: &Ways<A>, flows: &Flows<A>) {
        let (now, period) = (post.now(), post.period());
        if self.deadline() > now {
            return;
        }
        self.winners.timeout(now).into_iter().for_each(|key| self.all.hasten(key, now));
        let mut packer = Packer::new(post);
        for (key, mut join) in self.all.take_due(now) {
            let direction = if join.is_wanted { ways.of(post, key) } else { Ok(None) };
            let routed = direction.unwrap_or(None);
            let has_moved = std::mem::replace(&mut join.routed, routed) != routed;
            // §4.5.4: the winner stays while the route moves to another router of the link.
            if routed.is_none() {
                self.winners.remove(key);
            }
            let target = routed.map(|(to, root)| (self.winners.of(key).unwrap_or(to), root));
            // The loser of an assert needs no prune.
            if let Some((to, root)) = join.sent.filter(|_| has_moved && join.sent != target) {
                packer.add(to, key.0, None, vec![root]);
            }
            if let Some((to, root)) = target {
                // The RP is not to send the domain's own packets back.
                let own = flows.of(key.0).into_iter().map(|(_, source)| source);
                let own =
                    own.filter(|source| key.1.is_unspecified() && post.inside.contains(*source));
                packer.add(to, key.0, Some(root), own.map(Root::SourceOnShared).collect());
            }
            let at = match target {
                None => Time::NEVER,
                // A join is not acknowledged, so a new one is repeated soon.
                Some(_) if join.sent != target => on_grid(now + period / 20, period / 60),
                Some(_) => on_grid(now + period, period / 60),
            };
            if join.is_wanted {
                self.all.insert(
                    key,
                    at,
                    Join { sent: target, join_obstacle: direction.err(), ..join },
                );
            }
        }
        packer.send(post);
        self.quiet_until = now + PAUSE;
    }

    pub fn leave(&self, post: &mut Post<A>) {
        let mut packer = Packer::new(post);
        for (key, (to, root)) in
            self.all.range(..).filter_map(|(key, join)| Some((key, join.sent?)))
        {
            packer.add(to, key.0, None, vec![root]);
        }
        packer.send(post);
    }
}

/// Rounds down, so that joins of about the same age share their messages.
fn on_grid(at: Time, step: Duration) -> Time {
    Time::ZERO + Duration::from_micros(at.as_micros() - at.as_micros() % step.as_micros() as u64)
}
