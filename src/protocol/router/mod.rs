//! The router: it owns the parts of the protocol, and passes each part's events on to the others.
//!
//! This file has its state and what can be read of it. `events` takes packets and timers, and
//! `setup` takes configuration, links, addresses and routes. Each input ends by draining the
//! `queue`. `border` and `mesh` connect the border role and the mesh to the other parts, `trace`
//! serves `cbtd trace`, and `restart` resumes from an earlier process.

mod border;
mod events;
mod mesh;
mod queue;
mod restart;
mod setup;
mod trace;

use std::collections::{BTreeSet, VecDeque};
use std::net::Ipv4Addr;

use self::mesh::ToMesh;
use self::queue::{Review, Task};
use super::border::{Border, election_tree};
use super::context::SharedState;
use super::cores::{CoreDiscovery, Encapsulation, Publisher, Subscriptions};
use super::domain::Domain;
use super::env::{Counter, Event, Refusal};
use super::flows::Flows;
use super::forwarded::MessageForwarder;
use super::hosts::msnip::{Receivers, Senders};
use super::hosts::{Igmp, StaticJoins};
use super::link::{Hop, LinkKind, Transmit};
use super::routes::{Located, Route};
use super::share::Share;
use super::traces::Traces;
use super::tree::Forest;
use super::view::*;
use crate::config::Config;
use crate::forward::Table;
use crate::types::{Core, Family, Group, IfId, Net, Time, TokenBucket, TreeKey};
use crate::wire::introduction::Rank;

/// One multicast router.
pub struct Router<A: Family = Ipv4Addr> {
    shared: SharedState<A>,
    queue: VecDeque<Task<A>>,
    reviews: BTreeSet<Review>,
    domain: Domain<A>,
    forwarder: MessageForwarder<A>,
    traces: Traces<A>,
    igmp: Igmp<A>,
    static_joins: StaticJoins<A>,
    senders: Senders<A>,
    forest: Forest<A>,
    cores: CoreDiscovery<A>,
    encapsulation: Encapsulation<A>,
    publisher: Publisher<A>,
    subscriptions: Subscriptions<A>,
    border: Border<A>,
    flows: Flows<A>,
    to_mesh: ToMesh<A>,
    /// Limits the rate of answers to `mtrace` and `mrinfo`.
    query_tokens: TokenBucket,
    table: Table<A>,
    /// The table's version when it was last polled.
    polled_version: u64,
}

impl<A: Family> Router<A> {
    /// A router without links. `seed` decides all of its jitter.
    pub fn new(now: Time, config: Config<A>, seed: u64) -> Self {
        let shared = SharedState::new(now, config.clone(), seed);
        let mut router = Self {
            domain: Domain::new(now, shared.id),
            cores: CoreDiscovery::default(),
            shared,
            queue: VecDeque::new(),
            reviews: BTreeSet::new(),
            forwarder: MessageForwarder::default(),
            traces: Traces::default(),
            igmp: Igmp::default(),
            static_joins: StaticJoins::default(),
            senders: Senders::default(),
            forest: Forest::default(),
            encapsulation: Encapsulation::default(),
            publisher: Publisher::default(),
            subscriptions: Subscriptions::default(),
            border: Border::default(),
            flows: Flows::default(),
            to_mesh: ToMesh::default(),
            query_tokens: TokenBucket::default(),
            table: Table::default(),
            polled_version: 0,
        };
        router.set_config(now, config);
        router
    }

    /// The forwarding table, if it has changed since the last call.
    pub fn poll_table(&mut self) -> Option<&Table<A>> {
        let version = self.table.version();
        (std::mem::replace(&mut self.polled_version, version) != version).then_some(&self.table)
    }

    /// The next packet to send. Call it until it returns `None`.
    pub fn poll_transmit(&mut self) -> Option<Transmit<A>> {
        self.shared.links_mut().poll_transmit()
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<Event<A>> {
        self.shared.journal.poll_event()
    }

    /// How many events were dropped since the last call, because too many came at once.
    pub fn poll_events_lost(&mut self) -> u64 {
        self.shared.journal.poll_events_lost()
    }

    /// When to call [`handle_timeout`](Self::handle_timeout) next. It may be in the past.
    pub fn poll_timeout(&self) -> Time {
        let SharedState { now, timer_queue, outbox, addresses, .. } = &self.shared;
        let border = self.border.deadline(*now, addresses.own(), self.election_links().as_deref());
        let interest = self.publisher.deadline().min(self.subscriptions.deadline());
        let cores = self.cores.deadline().min(self.encapsulation.deadline());
        let liveness = self.domain.database.deadline().min(self.shared.routes.damping.deadline());
        let next = timer_queue.next().min(outbox.deadline(*now));
        next.min(liveness).min(border).min(interest).min(cores)
    }

    /// The links of the tree on which border routers hold their election.
    fn election_links(&self) -> Option<Vec<IfId>> {
        self.forest.router_links(election_tree())
    }

    /// Whether the router shares the domain's database with its neighbours. A mesh has its own.
    fn is_in_domain(&self) -> bool {
        self.config().mesh.is_none()
    }

    /// The configuration in force.
    pub fn config(&self) -> &Config<A> {
        &self.shared.config
    }

    /// The forwarding table as it is now.
    pub fn table(&self) -> &Table<A> {
        &self.table
    }

    /// Every counter that is not zero, in order.
    pub fn counters(&self) -> Vec<(Option<IfId>, Counter, u64)> {
        self.shared.journal.counters()
    }

    /// Clears the counters of an interface whose id will be given to another.
    pub fn forget_counters(&mut self, id: IfId) {
        self.shared.journal.forget(id);
        self.shared.routes.damping.forget(id);
    }

    /// Whether this limit has refused something, and still would.
    pub fn is_refusing(&self, limit: Refusal) -> bool {
        let limits = &self.config().limits;
        self.shared.journal.recent_until(Counter::Refused(limit)).is_some_and(|until| match limit {
            Refusal::GroupLimit => Share::is_tight(self.forest.len(), limits.groups),
            Refusal::MembershipLimit => {
                Share::is_tight(self.igmp.members().len(), limits.memberships)
            }
            _ => until > self.shared.now,
        })
    }

    /// Where `target` lies, if that is over an interface that cbtd runs on. DVMRP's routes count for
    /// senders, and never for a core.
    pub fn locate(&self, target: A) -> Option<Located<A>> {
        let is_core = || self.table.cores().cores_within(&[Net::GROUPS]).contains(&Core(target));
        let reported = self.dvmrp_next_hop(target).filter(|_| !is_core());
        let reported = reported.map(|hop| Located { hop, is_on_link: false });
        reported.or_else(|| self.shared.routes.locate(&self.shared.links, target))
    }

    /// The next hop towards `target` over an interface that cbtd runs on.
    pub fn lookup(&self, target: A) -> Option<Hop<A>> {
        self.locate(target).map(|located| located.hop)
    }

    /// The best route in the `routes` setting. One whose interface is down is skipped.
    pub fn configured_route(&self, target: A) -> Option<Route> {
        self.shared.routes.configured_route(&self.shared.links, target)
    }

    /// An interface, if it works.
    pub fn link(&self, id: IfId) -> Option<LinkView<'_, A>> {
        let SharedState { now, ref links, ref addresses, .. } = self.shared;
        let link = links.get(id)?;
        let (own, querier) = (link.address, self.igmp.querier(id));
        Some(LinkView {
            spec: &link.spec,
            address: own,
            source: link.source().or(addresses.own()),
            timers: &link.timers,
            twin: if let LinkKind::Twin(active) = link.kind { Some(active) } else { None },
            taken: link.taken.iter().copied().find(|address| link.spec.addresses.contains(address)),
            refused_router: link.refused_router(now).filter(|router| !addresses.contains(*router)),
            older_querier: querier.older_heard.filter(|(_, until)| *until > now).map(|(by, _)| by),
            dr: link.election.winner(own),
            querier: link.has_hosts().then_some(querier.other.unwrap_or(own)),
            version: querier.version(now),
        })
    }

    /// Every interface that works.
    pub fn links(&self) -> impl Iterator<Item = (IfId, LinkView<'_, A>)> {
        self.shared.links.iter().filter_map(|(id, _)| Some((id, self.link(id)?)))
    }

    /// The routers that were heard lately. One that is neither DR, parent nor child is silent.
    pub fn neighbors(&self) -> impl Iterator<Item = NeighborView<A>> {
        let (now, pace) = (self.shared.now, self.config().timers.pace());
        self.shared.links.iter().flat_map(move |(interface, link)| {
            link.neighbors.alive().map(move |(address, neighbor)| NeighborView {
                hop: Hop { interface, address },
                id: neighbor.pulsing().map(|pulsing| pulsing.router),
                heard_at: neighbor.heard_at,
                is_plain: neighbor.pulsing().is_none(),
                parent_of: self.forest.trees_with_parent(Hop { interface, address }),
                has_other_timers: !link.spec.has_session
                    && neighbor
                        .introduction()
                        .is_some_and(|introduction| introduction.pace != pace),
                is_unsteady: neighbor.introduction().is_none()
                    && self.forest.is_unsteady(now, link, address),
            })
        })
    }

    /// How well a neighbour says that it would serve as DR.
    pub fn rank_of(&self, neighbor: Hop<A>) -> Rank {
        let link = self.shared.links.get(neighbor.interface);
        link.map_or(Rank::Plain, |link| link.neighbors.rank(neighbor.address))
    }

    /// Whether a neighbour is silent, has left, or does not hear this router.
    pub fn is_gone(&self, id: IfId, neighbor: A) -> bool {
        self.shared.routes.damping.is_gone(id, neighbor)
    }

    /// The neighbours whose pulses come, and do not list this router.
    pub fn one_way(&self) -> impl Iterator<Item = Hop<A>> {
        self.shared.links.iter().flat_map(|(interface, link)| {
            let pulsing =
                link.neighbors.iter().filter(|(_, neighbor)| neighbor.pulsing().is_some());
            let one_way = pulsing.filter(|(_, neighbor)| !neighbor.is_alive());
            one_way.map(move |(address, _)| Hop { interface, address })
        })
    }

    /// The links, or neighbours on them, that are avoided because they keep failing.
    pub fn damped(&self) -> impl Iterator<Item = (IfId, Option<A>)> {
        self.shared.routes.damping.damped()
    }

    /// Whether this configured core is replaced by its backup.
    pub fn is_absent(&self, core: A) -> bool {
        self.cores.is_absent(core)
    }

    /// Every membership, in no particular order.
    pub fn members(&self) -> impl Iterator<Item = MemberView<A>> {
        self.igmp.members().views(self.shared.now)
    }

    /// Whether a host on a link is known to want a tree.
    pub fn has_member(&self, id: IfId, key: TreeKey<A>) -> bool {
        let membership = key.group().and_then(|group| self.igmp.members().get(id, group));
        membership.is_some_and(|membership| membership.wants(key, self.shared.now).is_some())
    }

    /// The reports that named no source for a source-specific group, and would still count.
    pub fn refused_reports(&self) -> impl Iterator<Item = (IfId, RefusedReport<A>)> {
        self.shared.links.iter().flat_map(|(id, _)| {
            self.igmp.refused_reports(self.shared.now, id).map(move |report| (id, report))
        })
    }

    /// The MSNIP hosts on all links.
    pub fn senders(&self) -> impl Iterator<Item = SenderView<A>> {
        self.senders.views()
    }

    /// The managed groups for which a host on this link has receivers.
    pub fn transmitting(&self, id: IfId, host: A) -> impl Iterator<Item = Group<A>> {
        let receivers = Receivers {
            now: self.shared.now,
            config: self.config(),
            members: self.igmp.members(),
            groups: self.subscriptions.active(),
            channels: self.forest.channels(),
        };
        let link = self.shared.links.get(id).into_iter();
        link.flat_map(move |link| self.senders.transmitting(receivers, link, host))
    }

    /// Every tree but a mesh's source trees, in no particular order.
    pub fn trees(&self) -> impl Iterator<Item = TreeView<A>> {
        self.forest.views(&self.table).filter(|tree| self.table.origin_of(tree.key).is_none())
    }

    /// One tree.
    pub fn tree(&self, key: TreeKey<A>) -> Option<TreeView<A>> {
        self.forest.view(&self.table, key)
    }

    /// A tree's child routers, waiting joins and other holders.
    pub fn tree_peers(&self, key: TreeKey<A>) -> TreePeers<A> {
        self.forest.peers(key)
    }

    /// How many trees have been looked at in searches of all trees.
    pub fn trees_searched(&self) -> u64 {
        self.forest.searched()
    }

    /// The state of core discovery.
    pub fn bootstrap(&self) -> BootstrapView<A> {
        self.cores.view()
    }

    /// The address that identifies the whole router, if it has a routable one.
    pub fn own_address(&self) -> Option<A> {
        self.shared.addresses.own()
    }

    /// The addresses that this router might use as a core or BSR.
    pub fn candidate_addresses(&self) -> &[A] {
        self.cores.candidate_addresses()
    }

    /// Why some routers of the domain cannot use a candidate address, if any reports so.
    pub fn unreachability_of(&self, address: A) -> Option<Unreachable<A>> {
        self.cores.reachability.to(address)
    }

    /// What becomes of the IP-in-IP that this router sends to a core.
    pub fn encapsulation_state(&self, core: Core<A>) -> EncapsulationState<A> {
        self.encapsulation.encapsulation_state(core)
    }

    /// Whether this router wants a tree for a sender whose IP-in-IP does not arrive.
    pub fn joins_for_sender(&self, key: TreeKey<A>) -> bool {
        self.encapsulation.has_sender(key)
    }

    /// Whether this router wants a tree because the outside asks for it.
    pub fn joins_for_outside(&self, key: TreeKey<A>) -> bool {
        self.border.is_asked_for(key)
    }

    /// The cores that this router subscribes to.
    pub fn interest(&self) -> impl Iterator<Item = InterestView<A>> {
        self.subscriptions.views()
    }

    /// Whether this router wants a tree for `relay`, or for a range in `static_groups`.
    pub fn is_static_join(&self, key: TreeKey<A>) -> bool {
        self.static_joins.wants(key)
    }

    /// The border role's state, if this router has it, with its first upstream.
    pub fn border(&self) -> Option<BorderView<A>> {
        self.borders().next()
    }

    /// The border role's state for each entry of `border`.
    pub fn borders(&self) -> impl Iterator<Item = BorderView<A>> {
        let SharedState { now, links, addresses, config, .. } = &self.shared;
        config.border.iter().map(|entry| {
            let upstream = links.iter().find(|(_, link)| link.spec.name == entry.upstream);
            self.border.view(*now, addresses.own(), entry, upstream.map(|(id, _)| id))
        })
    }
}
