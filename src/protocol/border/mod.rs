//! The border role: wildcard trees to every core, the election of one designated border router, and
//! what the outside is asked for (RFC 2189 §4.1, RFC 2715 §4.5).
//!
//! Each upstream's protocol is behind the seam in `outside`: `proxy` for IGMP, `pim` or `dvmrp`.

mod asked;
mod dvmrp;
mod flows;
mod outside;
mod pim;
mod proxy;
mod timed;
mod upstreams;
mod view;

use std::collections::{BTreeMap, BTreeSet};

use derive_where::derive_where;

pub(super) use self::outside::Heard;
pub(super) use self::upstreams::Orders;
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

/// The tree that border routers elect on.
pub(super) fn election_tree<A: Family>() -> TreeKey<A> {
    TreeKey::Group(border_group())
}
const MAX_RELAYED: usize = 256;

/// The links of [`election_tree()`], while this router is on it.
type Ballot<'a> = Option<&'a [IfId]>;

#[derive_where(Default)]
pub(super) struct Border<A: Family> {
    upstreams: Upstreams<A>,
    /// The cores whose wildcard trees we join.
    cores: BTreeSet<Core<A>>,
    has_election: bool,
    election: Election<A>,
    /// The election rests while we are off its tree: silence means nothing then.
    is_voting: bool,
    /// Whether the database would show a second winner at once, so that a claim can be short.
    is_prompt: bool,
    /// The other routers whose records say that they have won.
    winners: BTreeSet<A>,
    /// For each border router, when and with which TTL we last passed its HELLO on.
    relayed: BTreeMap<A, (Time, u8)>,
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
    /// The state at the upstream that has this entry in `border`, and this id if it works.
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

    /// The upstreams that have a route of their own to a sender, unless a unicast route overrules it.
    pub fn ways_to(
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

    /// The outside is a branch of every wildcard tree, and through them of every group's. It is
    /// one of the channels that it asks for.
    pub fn outside_branches(&self, key: TreeKey<A>) -> impl Iterator<Item = IfId> {
        self.upstreams.branches(key)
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
        let has_moved = self.upstreams.open(cx);
        let has_election = settings.is_some_and(|settings| settings.designated.is_none());
        if std::mem::replace(&mut self.has_election, has_election) && !has_election {
            self.leave_election(cx, tree);
        }
        let cores = settings.map(|_| map.cores_within(&[Net::GROUPS])).unwrap_or_default();
        let old = std::mem::replace(&mut self.cores, cores);
        if old == self.cores && !has_moved { BTreeSet::new() } else { &old | &self.cores }
    }

    /// Leaves the upstreams that are `closing`, or that are none any more. With the last, it yields to
    /// the other border routers. If there were any, it returns the cores whose wildcard trees led there.
    pub fn leave(
        &mut self,
        cx: &mut Context<A>,
        tree: Ballot,
        closing: &[IfId],
    ) -> Option<BTreeSet<Core<A>>> {
        let gone = Some(self.upstreams.outdated(cx, closing)).filter(|gone| !gone.is_empty())?;
        if gone == self.upstreams.ids() {
            self.leave_election(cx, tree);
        }
        gone.into_iter().for_each(|id| self.upstreams.close(cx, id));
        Some(self.cores.clone())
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
        let is_designated = !self.upstreams.is_empty()
            && named.unwrap_or(self.election.is_won() || cx.config.is_gateway() && is_unopposed);
        if std::mem::replace(&mut self.upstreams.is_designated, is_designated) == is_designated {
            return None;
        }
        self.upstreams.doubt();
        let cause = if is_designated { "this router takes the role" } else { "this router yields" };
        cx.tell(Event::new(EventKind::Border, cause));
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

    /// We are the first hop of a channel whose source lies over this link, or no longer. A channel
    /// enters where the route to its source leads, so any border router asks for it.
    pub fn tell_of_channel(
        &mut self,
        cx: &Context<A>,
        link: IfId,
        channel: Channel<A>,
        is_root: bool,
    ) {
        self.upstreams.set_wanted(cx.now, link, as_outside(TreeKey::Channel(channel)), is_root);
    }

    /// The domain wants these, and no others.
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
            self.upstreams.set_all_wanted(cx.now, id, &wanted);
        }
    }

    fn may_vote(&self, own: Option<A>, tree: Ballot) -> bool {
        self.has_election && !self.upstreams.is_empty() && own.is_some() && tree.is_some()
    }

    pub fn deadline(&self, now: Time, own: Option<A>, tree: Ballot) -> Time {
        let election = match (self.is_voting, self.may_vote(own, tree)) {
            (true, true) => self.election.deadline(),
            (false, false) => Time::NEVER,
            _ => now,
        };
        election.min(self.upstreams.deadline(now))
    }

    pub fn election_timeout(&mut self, cx: &mut Context<A>, tree: Ballot) {
        let may_vote = self.may_vote(cx.addresses.own(), tree);
        if !std::mem::replace(&mut self.is_voting, may_vote) && may_vote {
            self.election.start(cx.now);
            self.winners.clear();
        }
        if let Some(Some(preference)) = self.vote(cx, |election, voter| election.timeout(voter)) {
            send_hello(cx, tree, preference);
        }
    }

    /// What this router's record says of the election.
    pub fn fact(&self, own: Option<A>) -> Option<Fact<A>> {
        let address = own.filter(|_| self.has_election && !self.upstreams.is_empty())?;
        Some(Fact::Border { address, is_designated: self.election.is_won() })
    }

    /// A record that changes says what its router's last BR_HELLO did, and cannot be lost.
    pub fn follow_domain(&mut self, cx: &mut Context<A>, domain: &Domain<A>) {
        self.is_prompt = !domain.is_open;
        let Some(own) = cx.addresses.own().filter(|_| self.is_voting) else { return };
        let winners = domain.facts().filter_map(|(_, fact)| match fact {
            Fact::Border { address, is_designated: true } if address != own => Some(address),
            _ => None,
        });
        let old = std::mem::replace(&mut self.winners, winners.collect());
        for address in &self.winners - &old {
            self.vote(cx, |election, voter| election.receive(voter, address, WINNER));
        }
        if self.election.winner(own).is_some_and(|winner| !self.winners.contains(&winner))
            && self.is_prompt
        {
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
        let claim = if self.is_prompt { timers.election_time } else { timers.holdtime };
        Some(step(
            &mut self.election,
            &mut Voter { now, address, preference, timers, claim, rng: cx.rng },
        ))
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
