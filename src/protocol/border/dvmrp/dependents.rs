//! The dependent downstream neighbours, whose reverse path to the domain leads through this router,
//! and the prunes that they have sent (draft-ietf-idmr-dvmrp-v3-11 §3.4.4, §3.5).

use std::time::Duration;

use derive_where::derive_where;

use super::prunes;
use super::routes;
use crate::protocol::border::flows::Flows;
use crate::protocol::border::outside::{OutsideEvent, Pair, Upstream, channel};
use crate::protocol::border::timer_map::TimerMap;
use crate::protocol::env::Refusal;
use crate::types::{Family, Group, Net, Time};
use crate::wire::dvmrp::Subject;

#[derive_where(Default)]
pub struct Dependents<A: Family> {
    /// The domain's prefixes, each with a neighbour that has sent it back with poison reverse.
    dependents: TimerMap<(Net<A>, A), ()>,
    prunes: TimerMap<(Group<A>, Net<A>, A), ()>,
    /// The groups whose prune has ended, each with a prefix's first address, for MSNIP to start.
    reopened: TimerMap<Pair<A>, ()>,
}

/// The sources that a prune covers: one host, or a whole prefix of the domain.
fn pruned_sources<A: Family>(iface: &Upstream<A>, subject: Subject<A>) -> Option<Net<A>> {
    let source = subject.channel.source;
    let prefix = iface.inside.find(source)?;
    Some(if subject.length == Some(source.width()) { source.into() } else { prefix })
}

impl<A: Family> Dependents<A> {
    fn of(&self, prefix: Net<A>) -> impl Iterator<Item = A> {
        self.dependents.range((prefix, A::UNSPECIFIED)..=(prefix, A::HIGHEST)).map(|(key, _)| key.1)
    }

    pub fn has_any(&self, prefix: Net<A>) -> bool {
        self.of(prefix).next().is_some()
    }

    /// Whether some neighbour wants a flow from this prefix.
    pub fn is_wanted(&self, prefix: Net<A>, (group, source): Pair<A>) -> bool {
        let has_pruned = |router, sources| self.prunes.contains((group, sources, router));
        self.of(prefix)
            .any(|router| !has_pruned(router, prefix) && !has_pruned(router, source.into()))
    }

    /// Records whether a neighbour depends on us for a prefix. Returns whether that is a change.
    pub fn set(&mut self, iface: &mut Upstream<A>, prefix: Net<A>, from: A, depends: bool) -> bool {
        let depended = self.dependents.remove((prefix, from)).is_some();
        let depends = depends
            && iface.inside.find(prefix.addr()) == Some(prefix)
            && iface.has_room(self.dependents.len());
        if depends {
            self.dependents.insert((prefix, from), iface.now() + routes::LIFETIME, ());
        }
        if depended && !depends {
            self.forget_prunes(prefix, from);
        }
        depends != depended
    }

    /// Drops the prunes of a neighbour whose route has moved, since its grafts would go elsewhere.
    fn forget_prunes(&mut self, prefix: Net<A>, router: A) {
        for key in self.prunes.keys(..) {
            if key.2 == router && prefix.contains(&key.1) {
                self.prunes.remove(key);
            }
        }
    }

    pub fn prune(
        &mut self,
        iface: &mut Upstream<A>,
        from: A,
        subject: Subject<A>,
        lifetime: Duration,
    ) {
        let Some(prefix) = pruned_sources(iface, subject) else {
            return iface.refuse(Some(from), Refusal::Transit);
        };
        if !iface.is_designated {
            return;
        }
        let (group, key) = (subject.channel.group, (subject.channel.group, prefix, from));
        if self.prunes.contains(key) || iface.has_room(self.prunes.len()) {
            self.prunes.insert(key, iface.now() + lifetime.min(prunes::LIFETIME), ());
        }
        let flow = (group, prefix.first());
        let is_pruned = self.has_any(prefix) && !self.is_wanted(prefix, flow);
        if is_pruned && self.reopened.remove(flow).is_some() {
            iface.events.push(OutsideEvent::Requested(channel(flow), false));
        }
    }

    pub fn graft(&mut self, iface: &mut Upstream<A>, from: A, subject: Subject<A>) {
        let (source, group) = (subject.channel.source, subject.channel.group);
        let Some(prefix) = iface.inside.find(source) else { return };
        for sources in [prefix, source.into()] {
            self.prunes.remove((group, sources, from));
        }
        self.reopen(iface, group, prefix);
    }

    fn reopen(&mut self, iface: &mut Upstream<A>, group: Group<A>, prefix: Net<A>) {
        let Some(prefix) = iface.inside.find(prefix.first()) else { return };
        let flow = (group, prefix.first());
        let is_open = iface.is_designated && iface.may_send(flow) && !iface.cx.config.is_ssm(group);
        if is_open && (self.reopened.contains(flow) || iface.has_room(self.reopened.len())) {
            self.reopened.insert(flow, iface.now() + prunes::LIFETIME, ());
            iface.events.push(OutsideEvent::Requested(channel(flow), true));
        }
    }

    /// Drops a neighbour's prunes, and also its dependencies unless it has only restarted.
    pub fn forget(&mut self, iface: &mut Upstream<A>, router: A, has_restarted: bool) {
        let dependents = self.dependents.keys(..).into_iter();
        for key in dependents.filter(|key| key.1 == router && !has_restarted) {
            self.dependents.remove(key);
        }
        for key in self.prunes.keys(..).into_iter().filter(|key| key.2 == router) {
            self.prunes.remove(key);
            if has_restarted {
                self.reopen(iface, key.0, key.1);
            }
        }
    }

    /// Drops the prunes for prefixes that are no longer `advertised`. A neighbour grafts only along
    /// its route, so such a prune would still hold when the route comes back.
    pub fn review(&mut self, iface: &mut Upstream<A>, advertised: &[Net<A>]) {
        for key @ (_, sources, _) in self.prunes.keys(..) {
            let is_host = sources == sources.addr().into();
            let prefix =
                iface.inside.find(sources.addr()).filter(|prefix| is_host || *prefix == sources);
            if prefix.is_none_or(|prefix| advertised.binary_search(&prefix).is_err()) {
                self.prunes.remove(key);
            }
        }
        for flow in self.reopened.keys(..) {
            if !iface.is_designated || !iface.may_send(flow) {
                self.reopened.remove(flow);
                iface.events.push(OutsideEvent::Requested(channel(flow), false));
            }
        }
    }

    pub fn deadline(&self) -> Time {
        self.dependents.deadline().min(self.prunes.deadline()).min(self.reopened.deadline())
    }

    /// Returns the groups whose prunes have expired, and whether any dependency has.
    pub fn timeout(&mut self, iface: &mut Upstream<A>, flows: &Flows<A>) -> (Vec<Group<A>>, bool) {
        let now = iface.now();
        for (flow, ()) in self.reopened.take_due(now) {
            if flows.of(flow.0).is_empty() {
                iface.events.push(OutsideEvent::Requested(channel(flow), false));
            } else {
                self.reopened.insert(flow, now + prunes::LIFETIME, ());
            }
        }
        let expired = self.prunes.take_due(now);
        expired.iter().for_each(|((group, prefix, _), ())| self.reopen(iface, *group, *prefix));
        let lost = self.dependents.take_due(now);
        lost.iter().for_each(|((prefix, router), ())| self.forget_prunes(*prefix, *router));
        (expired.into_iter().map(|(key, ())| key.0).collect(), !lost.is_empty())
    }
}
