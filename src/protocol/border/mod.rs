//! The border role: wildcard trees to every core, the election of one designated border router, and
//! what the outside is asked for (RFC 2189 §4.1, RFC 2715 §4.5).
//!
//! The outside is behind the seam of RFC 2715 §3: it hears of each group and channel that the
//! domain starts or stops wanting, and knows nothing else of the router. `proxy` is that outside.

mod proxy;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use self::proxy::Proxy;
use super::hello::{Election, Voter};
use super::link::LinkKind;
use super::outbox::ROUTED_TTL;
use super::{Counter, Event, EventKind, Router};
use crate::types::{ALL_GROUPS, Core, Group, IfId, Time, TreeKey};
use crate::wire::cbt::{BORDER_GROUP, Message};
use crate::wire::igmp;
use crate::wire::ipv4::{CBT, Packet};

const ELECTION_TREE: TreeKey = TreeKey::Group(BORDER_GROUP);
const MAX_RELAYED: usize = 256;

#[derive(Default)]
pub(super) struct Border {
    /// The upstream interface while it works, and what speaks on it.
    outside: Option<(IfId, Proxy)>,
    /// The cores whose wildcard trees we join.
    cores: BTreeSet<Core>,
    has_election: bool,
    election: Election,
    /// The election rests while we are off its tree: silence means nothing then.
    is_voting: bool,
    is_designated: bool,
    /// For each border router, when and with which TTL we last passed its HELLO on.
    relayed: BTreeMap<Ipv4Addr, (Time, u8)>,
}

/// A border router's state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BorderView {
    /// The upstream interface, while it works.
    pub upstream: Option<IfId>,
    /// Whether this router passes the groups' traffic.
    pub is_designated: bool,
    /// The designated border router, as far as this one knows.
    pub designated: Option<Ipv4Addr>,
    /// The IGMP version that the outside's querier speaks.
    pub version: Option<igmp::Version>,
    /// The groups and channels that are joined outside.
    pub joined: Vec<TreeKey>,
}

impl Router {
    /// The border role's state, if this router has it.
    pub fn border(&self) -> Option<BorderView> {
        let (border, own) = (&self.border, self.own_address);
        let proxy = border.outside.as_ref().map(|(_, proxy)| proxy);
        self.config.border.as_ref().map(|_| BorderView {
            upstream: border.outside.as_ref().map(|(id, _)| *id),
            is_designated: border.is_designated,
            designated: if border.is_designated {
                own
            } else {
                own.and_then(|own| border.election.winner(own))
            },
            version: proxy.map(|proxy| proxy.version(self.now)),
            joined: proxy.map(Proxy::joined).unwrap_or_default(),
        })
    }

    pub(super) fn is_wanted_by_border(&self, key: TreeKey) -> bool {
        match key {
            TreeKey::Wildcard(core) => self.border.cores.contains(&core),
            _ => self.border.has_election && key == ELECTION_TREE,
        }
    }

    /// A group's core. The election needs a tree even where no range covers its group.
    pub(super) fn core_for(&self, group: Group) -> Option<Core> {
        let fallback = || self.border.cores.first().copied().filter(|_| group == BORDER_GROUP);
        self.table.core_of(group).or_else(fallback)
    }

    /// The outside is a branch of every wildcard tree, and through them of every group's.
    pub(super) fn outside_branch(&self, key: TreeKey) -> Option<IfId> {
        let is_open = self.border.is_designated && matches!(key, TreeKey::Wildcard(_));
        self.border.outside.as_ref().filter(|_| is_open).map(|(id, _)| *id)
    }

    /// Follows the configuration, the cores and the upstream interface.
    pub(super) fn update_border(&mut self) {
        let settings = self.config.border.as_ref();
        let upstream = self.links.ids(|link| link.kind == LinkKind::Outside && !link.closing);
        let upstream = upstream.first().copied().filter(|_| settings.is_some());
        let cores =
            settings.map(|_| self.table.cores().cores_within(&[ALL_GROUPS])).unwrap_or_default();
        let has_election = settings.is_some_and(|settings| settings.designated.is_none());
        if self.border.outside.as_ref().map(|(id, _)| *id) != upstream {
            self.leave_border_role();
            self.border.outside = upstream.map(|id| (id, Proxy::new(self.rng.u64(..))));
        }
        if self.border.has_election && !has_election {
            self.leave_election();
        }
        self.border.has_election = has_election;
        let old = std::mem::replace(&mut self.border.cores, cores);
        if old != self.border.cores {
            for core in &old | &self.border.cores {
                self.reconcile(TreeKey::Wildcard(core), "a border router joins every core");
            }
        }
        if has_election || self.forest.trees.contains_key(&ELECTION_TREE) {
            self.reconcile(ELECTION_TREE, "border routers elect on this tree");
        }
        self.update_designation();
        self.tell_outside_all();
    }

    /// Yields to the other border routers, and leaves all groups outside.
    pub(super) fn leave_border_role(&mut self) {
        self.leave_election();
        if let Some((id, mut proxy)) = self.border.outside.take() {
            for (destination, message) in proxy.leave_all(self.now, self.links[id].spec.mtu) {
                self.send_igmp(id, destination, &message);
            }
        }
        self.update_designation();
    }

    fn leave_election(&mut self) {
        if self.border.election.is_won() {
            self.send_border_hello(u8::MAX);
        }
        (self.border.election, self.border.is_voting) = (Election::default(), false);
    }

    fn update_designation(&mut self) {
        let named = self.config.border.as_ref().and_then(|settings| settings.designated);
        let is_designated =
            self.border.outside.is_some() && named.unwrap_or(self.border.election.is_won());
        if std::mem::replace(&mut self.border.is_designated, is_designated) != is_designated {
            let cause =
                if is_designated { "this router takes the role" } else { "this router yields" };
            self.tell(Event::new(EventKind::Border, cause));
            for core in self.border.cores.clone() {
                self.reconcile(TreeKey::Wildcard(core), cause);
            }
            self.tell_outside_all();
        }
    }

    /// A channel enters where the route to its source leads, so any border router asks for it.
    pub(super) fn tell_outside(&mut self, key: TreeKey) {
        let Some((id, proxy)) = &mut self.border.outside else { return };
        let link = &self.links[*id];
        let is_wanted = match key {
            TreeKey::Group(group) => {
                self.border.is_designated
                    && key != ELECTION_TREE
                    && self.subscriptions.active.contains(&group)
            }
            TreeKey::Channel(channel) => link.channels.contains(&channel),
            TreeKey::Wildcard(_) => false,
        };
        proxy.set_wanted(self.now, key, is_wanted && link.carries(key));
    }

    fn tell_outside_all(&mut self) {
        let Some((id, proxy)) = &self.border.outside else { return };
        let groups = self.subscriptions.active.iter().copied().map(TreeKey::Group);
        let channels = self.links[*id].channels.iter().copied().map(TreeKey::Channel);
        for key in groups.chain(channels).chain(proxy.joined()).collect::<Vec<_>>() {
            self.tell_outside(key);
        }
    }

    pub(super) fn receive_from_outside(&mut self, message: &igmp::Message) {
        if let (Some((_, proxy)), igmp::Message::Query(query)) = (&mut self.border.outside, message)
        {
            proxy.receive_query(self.now, query);
        }
    }

    fn may_vote(&self) -> bool {
        let is_on_tree =
            || self.forest.trees.get(&ELECTION_TREE).is_some_and(|tree| tree.state.is_attached());
        self.border.has_election
            && self.border.outside.is_some()
            && self.own_address.is_some()
            && is_on_tree()
    }

    pub(super) fn border_deadline(&self) -> Time {
        let election = match (self.border.is_voting, self.may_vote()) {
            (true, true) => self.border.election.deadline(),
            (false, false) => Time::NEVER,
            _ => self.now,
        };
        self.border.outside.as_ref().map_or(election, |(_, proxy)| proxy.deadline().min(election))
    }

    pub(super) fn border_timeout(&mut self) {
        let may_vote = self.may_vote();
        if !std::mem::replace(&mut self.border.is_voting, may_vote) && may_vote {
            self.border.election.start(self.now);
        }
        if let Some(Some(preference)) =
            self.vote_for_border(|election, voter| election.timeout(voter))
        {
            self.send_border_hello(preference);
        }
        if let Some((id, proxy)) = &mut self.border.outside {
            let id = *id;
            for (destination, message) in proxy.timeout(self.now, self.links[id].spec.mtu) {
                self.send_igmp(id, destination, &message);
            }
        }
    }

    fn vote_for_border<T>(
        &mut self,
        step: impl FnOnce(&mut Election, &mut Voter) -> T,
    ) -> Option<T> {
        let preference = self.config.border.as_ref().filter(|_| self.border.is_voting)?.preference;
        let (address, timers) = (self.own_address?, &self.config.timers);
        let mut voter = Voter { now: self.now, address, preference, timers, rng: &mut self.rng };
        let result = step(&mut self.border.election, &mut voter);
        self.update_designation();
        Some(result)
    }

    fn send_border_hello(&mut self, preference: u8) {
        let Some(source) = self.own_address else { return };
        let hello = Message::Hello { preference };
        let (destination, payload) = (BORDER_GROUP.address(), &hello.encode());
        self.count(None, Counter::Sent((&hello).into()));
        self.spread(None, &Packet { source, destination, protocol: CBT, ttl: ROUTED_TTL, payload });
    }

    /// Every router of the election's tree passes a BR_HELLO on, as it would data.
    pub(super) fn receive_border_hello(&mut self, id: IfId, packet: &Packet, preference: u8) {
        let (now, holdtime) = (self.now, self.config.timers.holdtime);
        let is_on_tree = self.election_links().contains(&id);
        let relayed = &mut self.border.relayed;
        relayed.retain(|_, (at, _)| now - *at < holdtime / 2);
        let has_come_round = relayed.get(&packet.source).is_some_and(|(_, ttl)| packet.ttl < *ttl);
        if !is_on_tree
            || has_come_round
            || relayed.len() >= MAX_RELAYED
            || self.table.is_local(packet.source)
        {
            return;
        }
        relayed.insert(packet.source, (now, packet.ttl));
        if packet.ttl > 1 {
            self.spread(Some(id), &Packet { ttl: packet.ttl - 1, ..*packet });
        }
        self.vote_for_border(|election, voter| election.receive(voter, packet.source, preference));
    }

    fn election_links(&self) -> Vec<IfId> {
        let Some(tree) =
            self.forest.trees.get(&ELECTION_TREE).filter(|tree| tree.state.is_attached())
        else {
            return Vec::new();
        };
        tree.children.iter().map(|child| child.interface).chain(tree.state.upstream()).collect()
    }

    fn spread(&mut self, arrival: Option<IfId>, packet: &Packet) {
        for id in self.election_links().into_iter().filter(|id| Some(*id) != arrival) {
            self.transmit(Some(id), packet.destination, packet);
        }
    }
}
