//! A border router connects the CBT domain to the *outside*, another multicast network, over its
//! *upstream* interfaces (RFC 2189 §4.1, RFC 2715 §4.5).
//!
//! It joins a wildcard tree to every core, and takes part in electing the one designated border
//! router, which forwards the groups' traffic. `proxy` (IGMP), `pim` and `dvmrp` implement the
//! `Outside` trait for one upstream each.

mod dvmrp;
mod flows;
mod outside;
mod pim;
mod proxy;
mod requested;
mod timer_map;
mod upstreams;
mod view;

use std::collections::{BTreeMap, BTreeSet};

use derive_where::derive_where;

pub(super) use self::outside::OutsideMessage;
pub(super) use self::upstreams::Updates;
use self::upstreams::Upstreams;
pub use self::view::{BorderView, FlowState, JoinObstacle, OutsideNeighbor, OutsideRoute};
use super::context::Context;
use super::domain::Domain;
use super::env::{Counter, Event, EventKind};
use super::link::{Election, Hop, Links, ROUTED_TTL, Voter, WINNER};
use super::routes::Routes;
use crate::config;
use crate::forward::CoreMap;
use crate::types::{Channel, Core, Family, Group, IfId, Net, Time, TreeKey};
use crate::wire::cbt::{Message, border_group};
use crate::wire::ip::{CBT, Packet};
use crate::wire::link_state::Fact;

/// The tree over which border routers exchange the BR_HELLOs of their election.
pub(super) fn election_tree<A: Family>() -> TreeKey<A> {
    TreeKey::Group(border_group())
}
const MAX_FORWARDED: usize = 256;

/// The links of [`election_tree()`], while this router is on it.
type TreeLinks<'a> = Option<&'a [IfId]>;

#[derive_where(Default)]
pub(super) struct Border<A: Family> {
    upstreams: Upstreams<A>,
    /// The cores whose wildcard trees we join.
    cores: BTreeSet<Core<A>>,
    has_election: bool,
    election: Election<A>,
    /// The election pauses while we are off its tree, because no rival's BR_HELLO could arrive.
    is_voting: bool,
    /// Whether the link-state database would show a second winner at once, so claims can be short.
    has_fast_election: bool,
    /// The other routers whose link-state records say that they have won.
    winners: BTreeSet<A>,
    /// For each border router, when and with which TTL we last forwarded its BR_HELLO.
    forwarded: BTreeMap<A, (Time, u8)>,
}

/// Outside, a channel with the unspecified source is joined as (*,G).
fn outside_key<A: Family>(key: TreeKey<A>) -> TreeKey<A> {
    match key {
        TreeKey::Channel(Channel { source, group }) if source.is_unspecified() => {
            TreeKey::Group(group)
        }
        _ => key,
    }
}

impl<A: Family> Border<A> {
    /// The state of the upstream that `entry` configures. `id` is its interface, if that is up.
    pub fn view(
        &self,
        now: Time,
        own: Option<A>,
        entry: &config::Border,
        id: Option<IfId>,
    ) -> BorderView<A> {
        let is_designated = self.upstreams.is_designated;
        let designated =
            own.and_then(|own| if is_designated { Some(own) } else { self.election.winner(own) });
        let protocol = entry.protocol.of::<A>();
        let mut view = BorderView { protocol, is_designated, designated, ..BorderView::default() };
        id.inspect(|id| self.upstreams.describe(now, *id, &mut view));
        view
    }

    pub fn upstreams(&mut self) -> &mut Upstreams<A> {
        &mut self.upstreams
    }

    /// The next hops to a source by the outside's routes, unless a unicast route overrides them.
    pub fn next_hops_to(
        &self,
        links: &Links<A>,
        routes: &Routes<A>,
        source: A,
    ) -> impl Iterator<Item = Hop<A>> {
        let reported = self.upstreams.routes_to(source).filter(move |(id, route)| {
            links[*id].is_source() && !routes.overrules(links, source, route.prefix)
        });
        reported.map(|(interface, route)| Hop { interface, address: route.via })
    }

    pub fn is_asked_for(&self, key: TreeKey<A>) -> bool {
        self.upstreams.asks_for(key)
    }

    pub fn wants(&self, key: TreeKey<A>) -> bool {
        match key {
            TreeKey::Wildcard(core) => self.cores.contains(&core),
            _ => self.has_election && key == election_tree() || self.is_asked_for(key),
        }
    }

    /// The upstreams that are branches of a tree. An upstream is a branch of every wildcard tree,
    /// and so gets every group. It is a branch of a channel only if the outside has joined it.
    pub fn outside_branches(&self, key: TreeKey<A>) -> impl Iterator<Item = IfId> {
        self.upstreams.branches(key)
    }

    /// Applies the configuration, the core set and the state of the upstream interfaces. Returns
    /// the cores whose wildcard trees may have to be joined or left.
    pub fn update(
        &mut self,
        cx: &mut Context<A>,
        map: &CoreMap<A>,
        tree: TreeLinks,
    ) -> BTreeSet<Core<A>> {
        let settings = cx.config.border.first();
        let has_moved = self.upstreams.open(cx);
        let has_election = settings.is_some_and(|settings| settings.designated.is_none());
        if std::mem::replace(&mut self.has_election, has_election) && !has_election {
            self.leave_election(cx, tree);
        }
        let cores = settings.map(|_| map.cores_within(&[Net::GROUPS])).unwrap_or_default();
        let old = std::mem::replace(&mut self.cores, cores);
        if old == self.cores && !has_moved { BTreeSet::new() } else { &old | &self.cores }
    }

    /// Closes the upstreams that are `closing` or no longer configured, and leaves the election
    /// with the last one. If any closed, returns the cores whose wildcard trees led to them.
    pub fn leave(
        &mut self,
        cx: &mut Context<A>,
        tree: TreeLinks,
        closing: &[IfId],
    ) -> Option<BTreeSet<Core<A>>> {
        let gone = Some(self.upstreams.outdated(cx, closing)).filter(|gone| !gone.is_empty())?;
        if gone == self.upstreams.ids() {
            self.leave_election(cx, tree);
        }
        gone.into_iter().for_each(|id| self.upstreams.close(cx, id));
        Some(self.cores.clone())
    }

    fn leave_election(&mut self, cx: &mut Context<A>, tree: TreeLinks) {
        if self.election.is_won() {
            send_hello(cx, tree, u8::MAX);
        }
        (self.election, self.is_voting) = (Election::default(), false);
    }

    /// Takes or yields the designated role. On a change, returns the cause and the cores affected.
    pub fn designate(&mut self, cx: &mut Context<A>) -> Option<(&'static str, BTreeSet<Core<A>>)> {
        let configured = cx.config.border.first().and_then(|settings| settings.designated);
        // A gateway serves until another router has won.
        let is_unopposed = cx.addresses.own().and_then(|own| self.election.winner(own)).is_none();
        let is_elected = self.election.is_won() || cx.config.is_gateway() && is_unopposed;
        let is_designated = !self.upstreams.is_empty() && configured.unwrap_or(is_elected);
        if std::mem::replace(&mut self.upstreams.is_designated, is_designated) == is_designated {
            return None;
        }
        self.upstreams.mark_stale();
        let cause = if is_designated { "this router takes the role" } else { "this router yields" };
        cx.log(Event::new(EventKind::Border, cause));
        Some((cause, self.cores.clone()))
    }

    /// The domain starts or stops wanting a group.
    pub fn tell_outside(&mut self, cx: &Context<A>, key: TreeKey<A>, is_wanted: bool) {
        let is_ours = self.upstreams.is_designated && key != election_tree();
        for id in self.upstreams.ids() {
            let may_fetch = cx.links[id].is_source() && cx.links[id].carries(key);
            self.upstreams.set_wanted(cx.now, id, key, is_wanted && is_ours && may_fetch);
        }
    }

    /// We start or stop being the root of a channel whose source lies beyond `link`. A channel
    /// enters the domain where the route to its source leads, so any border router may join it.
    pub fn tell_of_channel(
        &mut self,
        cx: &Context<A>,
        link: IfId,
        channel: Channel<A>,
        is_root: bool,
    ) {
        self.upstreams.set_wanted(cx.now, link, outside_key(TreeKey::Channel(channel)), is_root);
    }

    /// Replaces the set of groups and channels that the domain wants from the outside.
    pub fn tell_outside_all(
        &mut self,
        cx: &Context<A>,
        groups: &BTreeSet<Group<A>>,
        channels: &BTreeSet<(IfId, Channel<A>)>,
    ) {
        for id in self.upstreams.ids() {
            let (link, is_designated) = (&cx.links[id], self.upstreams.is_designated);
            let channels =
                channels.range((id, Channel::FIRST)..).take_while(|(link, _)| *link == id);
            let channels = channels.map(|(_, channel)| outside_key(TreeKey::Channel(*channel)));
            let groups = groups.iter().copied().map(TreeKey::Group);
            let groups = groups.filter(|key| is_designated && *key != election_tree());
            let wanted =
                groups.chain(channels).filter(|key| link.is_source() && link.carries(*key));
            self.upstreams.set_all_wanted(cx.now, id, &wanted.collect());
        }
    }

    fn may_vote(&self, own: Option<A>, tree: TreeLinks) -> bool {
        self.has_election && !self.upstreams.is_empty() && own.is_some() && tree.is_some()
    }

    pub fn deadline(&self, now: Time, own: Option<A>, tree: TreeLinks) -> Time {
        let election = match (self.is_voting, self.may_vote(own, tree)) {
            (true, true) => self.election.deadline(),
            (false, false) => Time::NEVER,
            _ => now,
        };
        election.min(self.upstreams.deadline(now))
    }

    pub fn election_timeout(&mut self, cx: &mut Context<A>, tree: TreeLinks) {
        let may_vote = self.may_vote(cx.addresses.own(), tree);
        if !std::mem::replace(&mut self.is_voting, may_vote) && may_vote {
            self.election.start(cx.now);
            self.winners.clear();
        }
        if let Some(Some(preference)) = self.vote(cx, |election, voter| election.timeout(voter)) {
            send_hello(cx, tree, preference);
        }
    }

    /// The election's entry in this router's link-state record.
    pub fn fact(&self, own: Option<A>) -> Option<Fact<A>> {
        let address = own.filter(|_| self.has_election && !self.upstreams.is_empty())?;
        Some(Fact::Border { address, is_designated: self.election.is_won() })
    }

    /// Treats a changed link-state record as its router's last BR_HELLO, which may have been lost.
    pub fn follow_domain(&mut self, cx: &mut Context<A>, domain: &Domain<A>) {
        self.has_fast_election = !domain.is_open;
        // On slow pulses, the database would keep a dead winner for longer than the election does.
        let is_followed = self.is_voting && cx.config.timers.has_pulses();
        let Some(own) = cx.addresses.own().filter(|_| is_followed) else { return };
        let winners = domain.facts().filter_map(|(_, fact)| match fact {
            Fact::Border { address, is_designated: true } if address != own => Some(address),
            _ => None,
        });
        let old = std::mem::replace(&mut self.winners, winners.collect());
        // A contender may have missed the BR_HELLO of a winner that it knew of already.
        let known = if self.election.is_contending() { BTreeSet::new() } else { old };
        for address in &self.winners - &known {
            self.vote(cx, |election, voter| election.receive(voter, address, WINNER));
        }
        let winner = self.election.winner(own);
        if self.has_fast_election && winner.is_some_and(|winner| !self.winners.contains(&winner)) {
            self.election.succeed(cx.now, Some(std::time::Duration::ZERO));
        }
    }

    fn vote<T>(
        &mut self,
        cx: &mut Context<A>,
        step: impl FnOnce(&mut Election<A>, &mut Voter<A>) -> T,
    ) -> Option<T> {
        let preference = cx.config.border.first().filter(|_| self.is_voting)?.preference;
        let (now, address, timers) = (cx.now, cx.addresses.own()?, &cx.config.timers);
        let claim = if self.has_fast_election { timers.election_time } else { timers.holdtime };
        let mut voter = Voter { now, address, preference, timers, claim, rng: cx.rng };
        Some(step(&mut self.election, &mut voter))
    }

    /// Every router on the election's tree forwards a BR_HELLO along the tree, as it would data.
    pub fn receive_hello(
        &mut self,
        cx: &mut Context<A>,
        tree: TreeLinks,
        id: IfId,
        packet: &Packet<A>,
        preference: u8,
    ) {
        let (now, forwarded) = (cx.now, &mut self.forwarded);
        forwarded.retain(|_, (at, _)| now - *at < cx.config.timers.holdtime / 2);
        let has_looped = forwarded.get(&packet.source).is_some_and(|(_, ttl)| packet.ttl < *ttl);
        let is_on_tree = tree.is_some_and(|links| links.contains(&id));
        let is_full = forwarded.len() >= MAX_FORWARDED;
        if !is_on_tree || has_looped || is_full || cx.is_local(packet.source) {
            return;
        }
        forwarded.insert(packet.source, (now, packet.ttl));
        if packet.ttl > 1 {
            flood(cx, tree, Some(id), &Packet { ttl: packet.ttl - 1, ..*packet });
        }
        self.vote(cx, |election, voter| election.receive(voter, packet.source, preference));
    }
}

fn send_hello<A: Family>(cx: &mut Context<A>, tree: TreeLinks, preference: u8) {
    let Some(source) = cx.addresses.own() else { return };
    let hello = Message::<A>::Hello { preference };
    let (destination, payload) = (border_group().address(), &hello.encode());
    cx.count(None, Counter::Sent((&hello).into()));
    flood(cx, tree, None, &Packet { source, destination, protocol: CBT, ttl: ROUTED_TTL, payload });
}

fn flood<A: Family>(cx: &mut Context<A>, tree: TreeLinks, from: Option<IfId>, packet: &Packet<A>) {
    for id in tree.into_iter().flatten().filter(|id| Some(**id) != from) {
        cx.outbox.transmit(Some(*id), packet.destination, packet);
    }
}
