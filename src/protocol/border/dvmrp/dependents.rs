//! The neighbours that get the domain's data from this router, and what they have pruned (§3.4.4, §3.5).

use std::time::Duration;

use derive_where::derive_where;

use super::prunes;
use super::routes;
use crate::protocol::border::flows::Flows;
use crate::protocol::border::outside::{OutsideEvent, Pair, Post, channel};
use crate::protocol::border::timed::Timed;
use crate::protocol::env::Refusal;
use crate::types::{Family, Group, Net, Time};
use crate::wire::dvmrp::Subject;

#[derive_where(Default)]
pub struct Dependents<A: Family> {
    /// The domain's prefixes, each with a neighbour that has sent it back with poison reverse.
    all: Timed<(Net<A>, A), ()>,
    prunes: Timed<(Group<A>, Net<A>, A), ()>,
    /// The groups whose prune has ended, each with a prefix's first address. MSNIP senders start for them.
    reopened: Timed<Pair<A>, ()>,
}

/// The senders that a prune or graft is about.
fn scope<A: Family>(post: &Post<A>, subject: Subject<A>) -> Option<Net<A>> {
    let source = subject.channel.source;
    post.inside
        .find(source)
        .map(|prefix| if subject.length == Some(source.width()) { source.into() } else { prefix })
}

impl<A: Family> Dependents<A> {
    fn of(&self, prefix: Net<A>) -> impl Iterator<Item = A> {
        self.all.range((prefix, A::UNSPECIFIED)..=(prefix, A::HIGHEST)).map(|(key, _)| key.1)
    }

    pub fn has_any(&self, prefix: Net<A>) -> bool {
        self.of(prefix).next().is_some()
    }

    /// Whether some neighbour wants a flow from this prefix.
    pub fn want(&self, prefix: Net<A>, (group, source): Pair<A>) -> bool {
        let has_pruned = |router| {
            [prefix, source.into()]
                .iter()
                .any(|one| self.prunes.get((group, *one, router)).is_some())
        };
        !self.of(prefix).all(has_pruned)
    }

    /// Takes a neighbour's word on one of the domain's prefixes. Returns whether it is news.
    pub fn set(&mut self, post: &mut Post<A>, prefix: Net<A>, from: A, depends: bool) -> bool {
        let depended = self.all.remove((prefix, from)).is_some();
        let depends = depends
            && post.inside.find(prefix.addr()) == Some(prefix)
            && post.has_room(self.all.len());
        if depends {
            self.all.insert((prefix, from), post.now() + routes::LIFETIME, ());
        }
        if depended && !depends {
            self.forget_prunes(prefix, from);
        }
        depends != depended
    }

    /// A neighbour's route to a prefix leads elsewhere now, and so will its grafts.
    fn forget_prunes(&mut self, prefix: Net<A>, router: A) {
        for key in self.prunes.keys(..) {
            if key.2 == router && prefix.contains(&key.1) {
                self.prunes.remove(key);
            }
        }
    }

    pub fn prune(&mut self, post: &mut Post<A>, from: A, subject: Subject<A>, lifetime: Duration) {
        let Some(prefix) = scope(post, subject) else {
            return post.refuse(Some(from), Refusal::Transit);
        };
        if !post.is_designated {
            return;
        }
        let (group, key) = (subject.channel.group, (subject.channel.group, prefix, from));
        if self.prunes.get(key).is_some() || post.has_room(self.prunes.len()) {
            self.prunes.insert(key, post.now() + lifetime.min(prunes::LIFETIME), ());
        }
        let flow = (group, prefix.first());
        if self.has_any(prefix) && !self.want(prefix, flow) && self.reopened.remove(flow).is_some()
        {
            post.events.push(OutsideEvent::Asks(channel(flow), false));
        }
    }

    pub fn graft(&mut self, post: &mut Post<A>, from: A, subject: Subject<A>) {
        let (source, group) = (subject.channel.source, subject.channel.group);
        let Some(prefix) = post.inside.find(source) else { return };
        for one in [prefix, source.into()] {
            self.prunes.remove((group, one, from));
        }
        self.reopen(post, group, prefix);
    }

    fn reopen(&mut self, post: &mut Post<A>, group: Group<A>, prefix: Net<A>) {
        let Some(flow) = post.inside.find(prefix.first()).map(|prefix| (group, prefix.first()))
        else {
            return;
        };
        let is_open = post.is_designated && post.may_send(flow) && !post.cx.config.is_ssm(group);
        if is_open && (self.reopened.get(flow).is_some() || post.has_room(self.reopened.len())) {
            self.reopened.insert(flow, post.now() + prunes::LIFETIME, ());
            post.events.push(OutsideEvent::Asks(channel(flow), true));
        }
    }

    /// A neighbour is gone, or has restarted and so knows of no prune.
    pub fn forget(&mut self, post: &mut Post<A>, router: A, has_restarted: bool) {
        for key in self.all.keys(..).into_iter().filter(|key| key.1 == router && !has_restarted) {
            self.all.remove(key);
        }
        for key in self.prunes.keys(..).into_iter().filter(|key| key.2 == router) {
            self.prunes.remove(key);
            if has_restarted {
                self.reopen(post, key.0, key.1);
            }
        }
    }

    /// A neighbour grafts only where its route leads. So a prune ends with the `offered` prefix
    /// that it is about, or it would still hold when the route comes back.
    pub fn review(&mut self, post: &mut Post<A>, offered: &[Net<A>]) {
        for key @ (_, senders, _) in self.prunes.keys(..) {
            let is_host = senders == senders.addr().into();
            let prefix =
                post.inside.find(senders.addr()).filter(|prefix| is_host || *prefix == senders);
            if prefix.is_none_or(|prefix| offered.binary_search(&prefix).is_err()) {
                self.prunes.remove(key);
            }
        }
        for flow in self.reopened.keys(..) {
            if !post.is_designated || !post.may_send(flow) {
                self.reopened.remove(flow);
                post.events.push(OutsideEvent::Asks(channel(flow), false));
            }
        }
    }

    pub fn deadline(&self) -> Time {
        self.all.deadline().min(self.prunes.deadline()).min(self.reopened.deadline())
    }

    /// Returns the groups whose prunes have ended, and whether any dependent is gone.
    pub fn timeout(&mut self, post: &mut Post<A>, flows: &Flows<A>) -> (Vec<Group<A>>, bool) {
        let now = post.now();
        for (flow, ()) in self.reopened.take_due(now) {
            if flows.of(flow.0).is_empty() {
                post.events.push(OutsideEvent::Asks(channel(flow), false));
            } else {
                self.reopened.insert(flow, now + prunes::LIFETIME, ());
            }
        }
        let ended = self.prunes.take_due(now);
        ended.iter().for_each(|((group, prefix, _), ())| self.reopen(post, *group, *prefix));
        let lost = self.all.take_due(now);
        lost.iter().for_each(|((prefix, router), ())| self.forget_prunes(*prefix, *router));
        (ended.into_iter().map(|(key, ())| key.0).collect(), !lost.is_empty())
    }
}
