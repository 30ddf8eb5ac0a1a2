//! The router's state as others may read it: `cbtd show`, `explain` and the simulator.

use std::net::Ipv4Addr;

use smallvec::SmallVec;

pub use super::bootstrap::Bsr;
pub use super::border::BorderView;
pub use super::encapsulation::Passage;
pub use super::igmp::RefusedReport;
use super::link::LinkKind;
use super::tree::{State, Tree};
use super::{Hop, LinkSpec, Router};
use crate::config::Timers;
use crate::forward::SourceFilter;
use crate::types::{Core, Group, IfId, Time, TreeKey};
use crate::wire::igmp::Version;
use crate::wire::reach::Obstacle;

/// How far a tree has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// This router has no reason to be on it. It only knows of others' joins or holds.
    Idle,
    /// It is wanted, but the group has no core.
    NoCore,
    /// It is wanted, but no CBT interface leads to the core or source.
    NoRoute,
    /// A join is under way. It is `overdue` once JOIN_TIMEOUT has passed.
    Joining { hop: Hop, overdue: bool },
    /// This router hangs from `parent`, which on a LAN need not be the next hop.
    OnTree { hop: Hop, parent: Ipv4Addr },
    /// This router is the core, or the first hop of a source on this link.
    Root(Option<IfId>),
}

/// This router's part in one tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeView {
    /// Which tree.
    pub key: TreeKey,
    /// The core, or the channel's source.
    pub target: Option<Ipv4Addr>,
    /// How far it has come.
    pub progress: Progress,
    /// The links that it is sent to, other than the parent link.
    pub children: SmallVec<[IfId; 4]>,
}

/// The other routers that have to do with one tree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TreePeers {
    /// The routers that hang from this one.
    pub children: Vec<Hop>,
    /// The routers whose join waits here, each with the core that it named.
    pub waiting: Vec<(Hop, Ipv4Addr)>,
    /// The routers that hold a link in this router's place.
    pub holders: Vec<Hop>,
}

/// A working interface.
#[derive(Clone, Copy, Debug)]
pub struct LinkView<'a> {
    /// What the router was told of it.
    pub spec: &'a LinkSpec,
    /// The address that the router speaks from there.
    pub address: Ipv4Addr,
    /// The timers that the link runs on.
    pub timers: &'a Timers,
    /// The other interface that is on the same link, if this one rests for that reason.
    pub twin: Option<IfId>,
    /// One of its addresses that another router speaks from.
    pub taken: Option<Ipv4Addr>,
    /// A router that was heard lately, and whose CBT is refused.
    pub stranger: Option<Ipv4Addr>,
    /// Whose queries keep the hosts to an IGMP older than version 3.
    pub older_querier: Option<Ipv4Addr>,
    /// The DR, once it is known.
    pub dr: Option<Ipv4Addr>,
    /// The IGMP querier, where there are hosts.
    pub querier: Option<Ipv4Addr>,
    /// The version of IGMP that the router speaks there.
    pub version: crate::wire::igmp::Version,
}

/// What the hosts of one link want of one group.
#[derive(Clone, Debug)]
pub struct MemberView {
    /// The link.
    pub interface: IfId,
    /// The group.
    pub group: Group,
    /// The sources.
    pub filter: SourceFilter,
    /// The oldest IGMP version among the hosts.
    pub version: Version,
    /// Whether it is in `static_groups`.
    pub is_static: bool,
    /// When the hosts' membership ends, unless they report again.
    pub expires_at: Time,
}

/// A CBT router on one of the links.
#[derive(Clone, Copy, Debug)]
pub struct NeighborView {
    /// Where it is.
    pub hop: Hop,
    /// When it last spoke.
    pub heard_at: Time,
    /// How many of this router's trees hang from it.
    pub parent_of: usize,
    /// Whether it has introduced itself with other timers than ours.
    pub has_other_timers: bool,
    /// Whether trees through it keep falling, and it does not say what its timers are.
    pub is_unsteady: bool,
}

/// This router's part in core discovery. The set itself is in the table's core map.
#[derive(Clone, Copy, Debug)]
pub struct BootstrapView {
    /// The elected BSR.
    pub bsr: Option<Bsr>,
    /// The address with which this router stands for BSR, if it does.
    pub candidate_bsr: Option<Ipv4Addr>,
    /// The address with which it stands for core.
    pub candidate_core: Option<Ipv4Addr>,
}

/// A host that has solicited MSNIP reports. [`Router::transmitting`] has its groups.
#[derive(Clone, Copy, Debug)]
pub struct SenderView {
    /// Where it is.
    pub host: Hop,
    /// Its GenID.
    pub generation: u16,
    /// When it is forgotten, unless it solicits again.
    pub expires_at: Time,
}

/// A core that this router asks which groups have members.
#[derive(Clone, Copy, Debug)]
pub struct InterestView {
    /// The core.
    pub core: Core,
    /// How many groups it names, or `None` while it does not answer.
    pub groups: Option<usize>,
}

impl Router {
    /// The state of core discovery.
    pub fn bootstrap(&self) -> BootstrapView {
        let candidacy = &self.cores.candidacy;
        BootstrapView {
            bsr: self.cores.bsr,
            candidate_bsr: candidacy.as_bsr,
            candidate_core: candidacy.as_core,
        }
    }

    /// The MSNIP hosts on all links.
    pub fn senders(&self) -> impl Iterator<Item = SenderView> {
        self.links.iter().flat_map(|(interface, link)| {
            link.senders.hosts.iter().map(move |(&address, host)| SenderView {
                host: Hop { interface, address },
                generation: host.generation,
                expires_at: host.until,
            })
        })
    }

    /// The cores that this router subscribes to.
    pub fn interest(&self) -> impl Iterator<Item = InterestView> {
        self.subscriptions.cores.iter().map(|(&core, feed)| InterestView {
            core,
            groups: (feed.until < Time::NEVER).then_some(feed.groups.len()),
        })
    }

    /// Every tree, in no particular order.
    pub fn trees(&self) -> impl Iterator<Item = TreeView> {
        self.forest.trees.iter().map(|(key, tree)| self.view(*key, tree))
    }

    /// One tree.
    pub fn tree(&self, key: TreeKey) -> Option<TreeView> {
        self.forest.trees.get(&key).map(|tree| self.view(key, tree))
    }

    fn view(&self, key: TreeKey, tree: &Tree) -> TreeView {
        let progress = match tree.state {
            State::Idle => Progress::Idle,
            State::Stuck if tree.target.is_none() => Progress::NoCore,
            State::Stuck => Progress::NoRoute,
            State::Joining(join) => Progress::Joining { hop: join.hop, overdue: join.is_overdue },
            State::OnTree(on) => Progress::OnTree { hop: on.hop, parent: on.parent },
            State::Root(source_link) => Progress::Root(source_link),
        };
        let entry = self.table.tree(key).filter(|_| tree.state.is_attached());
        let branches = entry.iter().flat_map(|entry| &entry.branches).map(|one| one.interface);
        let children = branches.filter(|id| tree.state.upstream() != Some(*id)).collect();
        TreeView { key, target: tree.target, progress, children }
    }

    /// The other routers that have to do with a tree.
    pub fn tree_peers(&self, key: TreeKey) -> TreePeers {
        let Some(tree) = self.forest.trees.get(&key) else { return TreePeers::default() };
        let hop = |interface, address| Hop { interface, address };
        let children = tree.children.iter().flat_map(|child| {
            child.routers.iter().map(move |router| hop(child.interface, *router))
        });
        let waiting = tree.requests.iter().map(|one| (hop(one.interface, one.router), one.target));
        let holders = tree.rivals.iter().map(|rival| hop(rival.interface, rival.holder));
        TreePeers {
            children: children.collect(),
            waiting: waiting.collect(),
            holders: holders.collect(),
        }
    }

    /// An interface, if it works.
    pub fn link(&self, id: IfId) -> Option<LinkView<'_>> {
        let link = self.links.get(id)?;
        let own = link.address;
        let querier = link.has_hosts().then_some(link.querier.other.unwrap_or(own));
        let version = link.querier.version(self.now);
        let is_current = |(router, at): &(Ipv4Addr, Time)| {
            self.now - *at < self.neighbor_lifetime(id) && link.neighbors.get(*router).is_none()
        };
        let older = link.querier.older_heard.filter(|(_, until)| *until > self.now);
        Some(LinkView {
            spec: &link.spec,
            address: own,
            timers: &link.timers,
            twin: if let LinkKind::Twin(active) = link.kind { Some(active) } else { None },
            taken: link.taken.iter().copied().find(|one| link.spec.addresses.contains(one)),
            stranger: link.stranger.filter(is_current).map(|(router, _)| router),
            older_querier: older.map(|(querier, _)| querier),
            dr: link.election.winner(own),
            querier,
            version,
        })
    }

    /// Every interface that works.
    pub fn links(&self) -> impl Iterator<Item = (IfId, LinkView<'_>)> {
        self.links.iter().filter_map(|(id, _)| Some((id, self.link(id)?)))
    }

    /// The reports that named no source for a source-specific group, and would still count.
    pub fn refused_reports(&self) -> impl Iterator<Item = (IfId, RefusedReport)> {
        self.links.iter().flat_map(move |(id, link)| {
            link.refused_reports.current(self.now).map(move |report| (id, report))
        })
    }

    /// The addresses with which this router might stand as a core or BSR.
    pub fn claims(&self) -> &[Ipv4Addr] {
        self.standings.claims()
    }

    /// Why some router of the domain cannot use a candidate's address, if one says so.
    pub fn objection_to(&self, address: Ipv4Addr) -> Option<Obstacle> {
        self.standings.objection_to(address)
    }

    /// What becomes of the IP-in-IP that this router sends to a core.
    pub fn passage(&self, core: Core) -> Passage {
        self.encapsulation.passage(core)
    }

    /// Whether this router wants a tree for a sender whose IP-in-IP does not arrive.
    pub fn joins_for_sender(&self, key: TreeKey) -> bool {
        self.encapsulation.has_sender(key)
    }

    /// How many trees have been looked at in searches of all trees.
    pub fn trees_searched(&self) -> u64 {
        self.forest.searched.get()
    }

    /// Every membership, in no particular order.
    pub fn members(&self) -> impl Iterator<Item = MemberView> {
        self.memberships.iter().map(|(group, one)| MemberView {
            interface: one.interface,
            group,
            filter: one.filter(self.now),
            version: one.version(self.now),
            is_static: one.is_static,
            expires_at: one.expires_at(),
        })
    }

    /// The routers that were heard lately. One that is neither DR, parent nor child is silent.
    pub fn neighbors(&self) -> impl Iterator<Item = NeighborView> {
        let pace = self.config.timers.pace();
        self.links.iter().flat_map(move |(interface, link)| {
            link.neighbors.iter().map(move |(address, neighbor)| NeighborView {
                hop: Hop { interface, address },
                heard_at: neighbor.heard_at,
                parent_of: link.upstream.parents.get(&address).copied().unwrap_or(0),
                has_other_timers: neighbor.introduction().is_some_and(|one| one.pace != pace),
                is_unsteady: neighbor.is_unsteady(self.now, self.upset_memory(interface)),
            })
        })
    }
}
