//! The border role: wildcard trees to every core, the election of one designated border router, and
//! what the outside is asked for (RFC 2189 §4.1, RFC 2715 §4.5).
//!
//! The outside is behind the seam of RFC 2715 §3: it hears of each group and channel that the
//! domain starts or stops wanting, and knows nothing else of the router. `proxy` is that outside.

mod proxy;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use derive_where::derive_where;

use self::proxy::Proxy;
use super::context::Context;
use super::env::{Counter, Event, EventKind};
use super::link::{Election, LinkKind, Links, ROUTED_TTL, Voter};
use crate::config::Config;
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
    /// The upstream interfaces that work, and what speaks on each.
    outside: BTreeMap<IfId, Proxy<A>>,
    /// Whether they have changed since the wildcard trees were last looked at.
    has_moved: bool,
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

fn upstreams<'a, A: Family>(
    links: &'a Links<A>,
    config: &'a Config<A>,
) -> impl Iterator<Item = IfId> {
    let outside = links.iter().filter(|(_, link)| link.kind == LinkKind::Outside && !link.closing);
    outside.filter(|(_, link)| config.is_upstream(&link.spec.name)).map(|(id, _)| id)
}

/// A channel from the unspecified address is the group from any source.
fn as_outside<A: Family>(key: TreeKey<A>) -> TreeKey<A> {
    match key {
        TreeKey::Channel(Channel { source, group }) if source.is_unspecified() => {
            TreeKey::Group(group)
        }
        _ => key,
    }
}

impl<A: Family> Border<A> {
    pub fn view(&self, now: Time, own: Option<A>, upstream: Option<IfId>) -> BorderView<A> {
        let proxy = upstream.and_then(|id| self.outside.get(&id));
        BorderView {
            upstream: proxy.and(upstream),
            is_designated: self.is_designated,
            designated: own.and_then(|own| match self.is_designated {
                true => Some(own),
                false => self.election.winner(own),
            }),
            version: proxy.map(|proxy| proxy.version(now)),
            joined: proxy.map(Proxy::joined).unwrap_or_default(),
        }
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
    pub fn outside_branches(&self, key: TreeKey<A>) -> impl Iterator<Item = IfId> {
        self.outside
            .keys()
            .copied()
            .filter(move |_| self.is_designated && matches!(key, TreeKey::Wildcard(_)))
    }

    /// Follows the configuration, the cores and the upstream interface. Returns the cores whose
    /// wildcard trees may be wanted or unwanted now.
    pub fn update(
        &mut self,
        cx: &mut Context<A>,
        map: &CoreMap<A>,
        tree: Ballot,
    ) -> BTreeSet<Core<A>> {
        let settings = cx.config.border.first();
        for id in upstreams(cx.links, cx.config) {
            if let Entry::Vacant(entry) = self.outside.entry(id) {
                entry.insert(Proxy::new(cx.rng.u64(..)));
                self.has_moved = true;
            }
        }
        self.outside.values_mut().for_each(|proxy| proxy.maps_channels = cx.config.is_gateway());
        let has_election = settings.is_some_and(|settings| settings.designated.is_none());
        if std::mem::replace(&mut self.has_election, has_election) && !has_election {
            self.leave_election(cx, tree);
        }
        let cores = settings.map(|_| map.cores_within(&[Net::GROUPS])).unwrap_or_default();
        let old = std::mem::replace(&mut self.cores, cores);
        let has_moved = std::mem::take(&mut self.has_moved) && self.is_designated;
        if old == self.cores && !has_moved { BTreeSet::new() } else { &old | &self.cores }
    }

    /// Leaves all groups on the upstreams that are `closing`, or that are none any more. With the last,
    /// it yields to the other border routers. Returns whether there were any.
    pub fn leave(&mut self, cx: &mut Context<A>, tree: Ballot, closing: &[IfId]) -> bool {
        let is_gone = |id: &IfId, _: &mut _| {
            closing.contains(id) || upstreams(cx.links, cx.config).all(|other| other != *id)
        };
        let gone: Vec<_> = self.outside.extract_if(.., is_gone).collect();
        let has_moved = !gone.is_empty();
        if has_moved && self.outside.is_empty() {
            self.leave_election(cx, tree);
        }
        for (id, mut proxy) in gone {
            for (destination, message) in proxy.leave_all(cx.now, cx.links[id].spec.mtu) {
                cx.send_igmp(id, destination, &message);
            }
        }
        self.has_moved |= has_moved;
        has_moved
    }

    fn leave_election(&mut self, cx: &mut Context<A>, tree: Ballot) {
        if self.election.is_won() {
            send_hello(cx, tree, u8::MAX);
        }
        (self.election, self.is_voting) = (Election::default(), false);
    }

    /// Takes the role or yields it. If it does, returns why, and whose wildcard trees change.
    pub fn designate(&mut self, cx: &mut Context<A>) -> Option<(&'static str, BTreeSet<Core<A>>)> {
        let named = cx.config.border.first().and_then(|settings| settings.designated);
        // A gateway serves until another router has won.
        let is_unopposed = cx.addresses.own().and_then(|own| self.election.winner(own)).is_none();
        let is_designated = !self.outside.is_empty()
            && named.unwrap_or(self.election.is_won() || cx.config.is_gateway() && is_unopposed);
        if std::mem::replace(&mut self.is_designated, is_designated) == is_designated {
            return None;
        }
        let cause = if is_designated { "this router takes the role" } else { "this router yields" };
        cx.tell(Event::new(EventKind::Border, cause));
        Some((cause, self.cores.clone()))
    }

    /// The domain starts or stops wanting a group.
    pub fn tell_outside(&mut self, cx: &Context<A>, key: TreeKey<A>, is_wanted: bool) {
        let is_ours = self.is_designated && key != election_tree();
        for (id, proxy) in &mut self.outside {
            proxy.set_wanted(
                cx.now,
                key,
                is_wanted && is_ours && cx.links[*id].is_source() && cx.links[*id].carries(key),
            );
        }
    }

    /// We are the first hop of a channel whose source lies over this link, or no longer. A channel
    /// enters where the route to its source leads, so any border router asks for it.
    pub fn tell_of_channel(
        &mut self,
        cx: &Context<A>,
        link: IfId,
        channel: Channel<A>,
        is_root: bool,
    ) {
        if let Some(proxy) = self.outside.get_mut(&link) {
            proxy.set_wanted(cx.now, as_outside(TreeKey::Channel(channel)), is_root);
        }
    }

    /// The domain wants these, and no others.
    pub fn tell_outside_all(
        &mut self,
        cx: &Context<A>,
        groups: &BTreeSet<Group<A>>,
        channels: &BTreeSet<(IfId, Channel<A>)>,
    ) {
        for (id, proxy) in &mut self.outside {
            let (link, is_designated) = (&cx.links[*id], self.is_designated);
            let channels =
                channels.range((*id, Channel::FIRST)..).take_while(|(link, _)| link == id);
            let channels = channels.map(|(_, channel)| as_outside(TreeKey::Channel(*channel)));
            let groups = groups
                .iter()
                .copied()
                .map(TreeKey::Group)
                .filter(|key| is_designated && *key != election_tree());
            let wanted: BTreeSet<_> = groups
                .chain(channels)
                .filter(|key| link.is_source() && link.carries(*key))
                .collect();
            for key in proxy.joined().into_iter().chain(wanted.iter().copied()) {
                proxy.set_wanted(cx.now, key, wanted.contains(&key));
            }
        }
    }

    pub fn receive_from_outside(&mut self, cx: &Context<A>, id: IfId, message: &igmp::Message<A>) {
        if let (Some(proxy), igmp::Message::Query(query)) = (self.outside.get_mut(&id), message) {
            let version = if cx.links[id].spec.settings.igmp.fall_back {
                query.version
            } else {
                igmp::Version::V3
            };
            proxy.receive_query(cx.now, &igmp::Query { version, ..query.clone() });
        }
    }

    fn may_vote(&self, own: Option<A>, tree: Ballot) -> bool {
        self.has_election && !self.outside.is_empty() && own.is_some() && tree.is_some()
    }

    pub fn deadline(&self, now: Time, own: Option<A>, tree: Ballot) -> Time {
        let election = match (self.is_voting, self.may_vote(own, tree)) {
            (true, true) => self.election.deadline(),
            (false, false) => Time::NEVER,
            _ => now,
        };
        self.outside.values().map(Proxy::deadline).fold(election, Time::min)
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
        for (id, proxy) in &mut self.outside {
            for (destination, message) in proxy.timeout(cx.now, cx.links[*id].spec.mtu) {
                cx.send_igmp(*id, destination, &message);
            }
        }
    }

    fn vote<T>(
        &mut self,
        cx: &mut Context<A>,
        step: impl FnOnce(&mut Election<A>, &mut Voter<A>) -> T,
    ) -> Option<T> {
        let preference = cx.config.border.first().filter(|_| self.is_voting)?.preference;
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
