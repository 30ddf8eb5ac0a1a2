//! The border role: wildcard trees to every core, the election of one designated border router, and
//! what the outside is asked for (RFC 2189 §4.1, RFC 2715 §4.5).
//!
//! The outside is behind the seam of RFC 2715 §3: it hears of each group and channel that the
//! domain starts or stops wanting, and knows nothing else of the router. `proxy` is that outside.

mod proxy;

use std::collections::{BTreeMap, BTreeSet};

use derive_where::derive_where;

use self::proxy::Proxy;
use super::context::Context;
use super::env::{Counter, Env, Event, EventKind};
use super::link::{Election, LinkKind, ROUTED_TTL, Voter};
use crate::forward::CoreMap;
use crate::types::{Channel, Core, Family, Group, IfId, Net, Time, TreeKey};
use crate::wire::cbt::{Message, border_group};
use crate::wire::igmp;
use crate::wire::ip::{CBT, Packet};

/// The tree that border routers elect on.
pub(super) fn election_tree<A: Family>() -> TreeKey<A> {
    TreeKey::Group(border_group())
}
const MAX_RELAYED: usize = 256;

/// The links of [`election_tree()`], while this router is on it.
type Ballot<'a> = Option<&'a [IfId]>;

#[derive_where(Default)]
pub(super) struct Border<A: Family> {
    /// The upstream interface while it works, and what speaks on it.
    outside: Option<(IfId, Proxy<A>)>,
    /// The cores whose wildcard trees we join.
    cores: BTreeSet<Core<A>>,
    has_election: bool,
    election: Election<A>,
    /// The election rests while we are off its tree: silence means nothing then.
    is_voting: bool,
    is_designated: bool,
    /// For each border router, when and with which TTL we last passed its HELLO on.
    relayed: BTreeMap<A, (Time, u8)>,
}

/// A border router's state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BorderView<A: Family> {
    /// The upstream interface, while it works.
    pub upstream: Option<IfId>,
    /// Whether this router passes the groups' traffic.
    pub is_designated: bool,
    /// The designated border router, as far as this one knows.
    pub designated: Option<A>,
    /// The IGMP version that the outside's querier speaks.
    pub version: Option<igmp::Version>,
    /// The groups and channels that are joined outside.
    pub joined: Vec<TreeKey<A>>,
}

fn upstream<A: Family>(cx: &Context<A>) -> Option<IfId> {
    let mut links = cx.links.iter().filter(|_| cx.config.border.is_some());
    links.find(|(_, link)| link.kind == LinkKind::Outside && !link.closing).map(|(id, _)| id)
}

impl<A: Family> Border<A> {
    pub fn view(&self, now: Time, own: Option<A>) -> BorderView<A> {
        let proxy = self.outside.as_ref().map(|(_, proxy)| proxy);
        BorderView {
            upstream: self.upstream(),
            is_designated: self.is_designated,
            designated: own.and_then(|own| match self.is_designated {
                true => Some(own),
                false => self.election.winner(own),
            }),
            version: proxy.map(|proxy| proxy.version(now)),
            joined: proxy.map(Proxy::joined).unwrap_or_default(),
        }
    }

    fn upstream(&self) -> Option<IfId> {
        self.outside.as_ref().map(|(id, _)| *id)
    }

    pub fn wants(&self, key: TreeKey<A>) -> bool {
        match key {
            TreeKey::Wildcard(core) => self.cores.contains(&core),
            _ => self.has_election && key == election_tree(),
        }
    }

    /// A group's core. The election needs a tree even where no range covers its group.
    pub fn core_for(&self, map: &CoreMap<A>, group: Group<A>) -> Option<Core<A>> {
        map.core_of(group)
            .or_else(|| self.cores.first().copied().filter(|_| group == border_group()))
    }

    /// The outside is a branch of every wildcard tree, and through them of every group's.
    pub fn outside_branch(&self, key: TreeKey<A>) -> Option<IfId> {
        self.upstream().filter(|_| self.is_designated && matches!(key, TreeKey::Wildcard(_)))
    }

    /// Whether it must [`leave`](Self::leave), because the upstream interface has changed.
    pub fn is_outdated(&self, cx: &Context<A>) -> bool {
        self.upstream() != upstream(cx)
    }

    /// Follows the configuration, the cores and the upstream interface. Returns the cores whose
    /// wildcard trees may be wanted or unwanted now.
    pub fn update(
        &mut self,
        cx: &mut Context<A>,
        map: &CoreMap<A>,
        tree: Ballot,
    ) -> BTreeSet<Core<A>> {
        let settings = cx.config.border.as_ref();
        if self.is_outdated(cx) {
            self.outside = upstream(cx).map(|id| (id, Proxy::new(cx.rng.u64(..))));
        }
        let has_election = settings.is_some_and(|settings| settings.designated.is_none());
        if std::mem::replace(&mut self.has_election, has_election) && !has_election {
            self.leave_election(cx, tree);
        }
        let cores = settings.map(|_| map.cores_within(&[Net::GROUPS])).unwrap_or_default();
        let old = std::mem::replace(&mut self.cores, cores);
        if old == self.cores { BTreeSet::new() } else { &old | &self.cores }
    }

    /// Yields to the other border routers, and leaves all groups outside.
    pub fn leave(&mut self, cx: &mut Context<A>, tree: Ballot) {
        self.leave_election(cx, tree);
        if let Some((id, mut proxy)) = self.outside.take() {
            for (destination, message) in proxy.leave_all(cx.now, cx.links[id].spec.mtu) {
                cx.send_igmp(id, destination, &message);
            }
        }
    }

    fn leave_election(&mut self, cx: &mut Context<A>, tree: Ballot) {
        if self.election.is_won() {
            send_hello(cx, tree, u8::MAX);
        }
        (self.election, self.is_voting) = (Election::default(), false);
    }

    /// Takes the role or yields it. If it does, returns why, and whose wildcard trees change.
    pub fn designate(&mut self, env: &mut Env<A>) -> Option<(&'static str, BTreeSet<Core<A>>)> {
        let named = env.config.border.as_ref().and_then(|settings| settings.designated);
        let is_designated = self.outside.is_some() && named.unwrap_or(self.election.is_won());
        if std::mem::replace(&mut self.is_designated, is_designated) == is_designated {
            return None;
        }
        let cause = if is_designated { "this router takes the role" } else { "this router yields" };
        env.tell(Event::new(EventKind::Border, cause));
        Some((cause, self.cores.clone()))
    }

    /// The domain starts or stops wanting a group or channel. A channel enters where the route to
    /// its source leads, so any border router asks for it.
    pub fn tell_outside(&mut self, cx: &Context<A>, key: TreeKey<A>, is_wanted: bool) {
        let Some((id, proxy)) = &mut self.outside else { return };
        let is_ours =
            matches!(key, TreeKey::Channel(_)) || self.is_designated && key != election_tree();
        proxy.set_wanted(cx.now, key, is_wanted && is_ours && cx.links[*id].carries(key));
    }

    /// We are the first hop of a channel whose source lies over this link, or no longer.
    pub fn tell_of_channel(
        &mut self,
        cx: &Context<A>,
        link: IfId,
        channel: Channel<A>,
        is_root: bool,
    ) {
        self.tell_outside(cx, TreeKey::Channel(channel), is_root && self.upstream() == Some(link));
    }

    /// The domain wants these, and no others.
    pub fn tell_outside_all(
        &mut self,
        cx: &Context<A>,
        groups: &BTreeSet<Group<A>>,
        channels: &BTreeSet<(IfId, Channel<A>)>,
    ) {
        let Some((id, proxy)) = &self.outside else { return };
        let channels = channels.range((*id, Channel::FIRST)..).take_while(|(link, _)| link == id);
        let channels = channels.map(|(_, channel)| TreeKey::Channel(*channel));
        let wanted: BTreeSet<_> =
            groups.iter().copied().map(TreeKey::Group).chain(channels).collect();
        for key in proxy.joined().into_iter().chain(wanted.iter().copied()) {
            self.tell_outside(cx, key, wanted.contains(&key));
        }
    }

    pub fn receive_from_outside(&mut self, now: Time, message: &igmp::Message<A>) {
        if let (Some((_, proxy)), igmp::Message::Query(query)) = (&mut self.outside, message) {
            proxy.receive_query(now, query);
        }
    }

    fn may_vote(&self, own: Option<A>, tree: Ballot) -> bool {
        self.has_election && self.outside.is_some() && own.is_some() && tree.is_some()
    }

    pub fn deadline(&self, now: Time, own: Option<A>, tree: Ballot) -> Time {
        let election = match (self.is_voting, self.may_vote(own, tree)) {
            (true, true) => self.election.deadline(),
            (false, false) => Time::NEVER,
            _ => now,
        };
        self.outside.as_ref().map_or(election, |(_, proxy)| proxy.deadline().min(election))
    }

    pub fn election_timeout(&mut self, cx: &mut Context<A>, tree: Ballot) {
        let may_vote = self.may_vote(cx.addresses.own(), tree);
        if !std::mem::replace(&mut self.is_voting, may_vote) && may_vote {
            self.election.start(cx.now);
        }
        if let Some(Some(preference)) = self.vote(cx, |election, voter| election.timeout(voter)) {
            send_hello(cx, tree, preference);
        }
    }

    pub fn outside_timeout(&mut self, cx: &mut Context<A>) {
        let Some((id, proxy)) = &mut self.outside else { return };
        for (destination, message) in proxy.timeout(cx.now, cx.links[*id].spec.mtu) {
            cx.send_igmp(*id, destination, &message);
        }
    }

    fn vote<T>(
        &mut self,
        cx: &mut Context<A>,
        step: impl FnOnce(&mut Election<A>, &mut Voter<A>) -> T,
    ) -> Option<T> {
        let preference = cx.config.border.as_ref().filter(|_| self.is_voting)?.preference;
        let (now, address, timers) = (cx.now, cx.addresses.own()?, &cx.config.timers);
        Some(step(&mut self.election, &mut Voter { now, address, preference, timers, rng: cx.rng }))
    }

    /// Every router of the election's tree passes a BR_HELLO on, as it would data.
    pub fn receive_hello(
        &mut self,
        cx: &mut Context<A>,
        tree: Ballot,
        id: IfId,
        packet: &Packet<A>,
        preference: u8,
    ) {
        let (now, relayed) = (cx.now, &mut self.relayed);
        relayed.retain(|_, (at, _)| now - *at < cx.config.timers.holdtime / 2);
        let has_come_round = relayed.get(&packet.source).is_some_and(|(_, ttl)| packet.ttl < *ttl);
        if !tree.is_some_and(|links| links.contains(&id))
            || has_come_round
            || relayed.len() >= MAX_RELAYED
            || cx.is_local(packet.source)
        {
            return;
        }
        relayed.insert(packet.source, (now, packet.ttl));
        if packet.ttl > 1 {
            spread(cx, tree, Some(id), &Packet { ttl: packet.ttl - 1, ..*packet });
        }
        self.vote(cx, |election, voter| election.receive(voter, packet.source, preference));
    }
}

fn send_hello<A: Family>(cx: &mut Context<A>, tree: Ballot, preference: u8) {
    let Some(source) = cx.addresses.own() else { return };
    let hello = Message::<A>::Hello { preference };
    let (destination, payload) = (border_group().address(), &hello.encode());
    cx.count(None, Counter::Sent((&hello).into()));
    spread(
        cx,
        tree,
        None,
        &Packet { source, destination, protocol: CBT, ttl: ROUTED_TTL, payload },
    );
}

fn spread<A: Family>(cx: &mut Context<A>, tree: Ballot, arrival: Option<IfId>, packet: &Packet<A>) {
    for id in tree.into_iter().flatten().filter(|id| Some(**id) != arrival) {
        cx.outbox.transmit(Some(*id), packet.destination, packet);
    }
}
