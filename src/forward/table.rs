//! The forwarding table. A clone is a cheap, immutable snapshot.

use std::net::Ipv4Addr;
use std::sync::Arc;

use derive_where::derive_where;
use rustc_hash::{FxHashMap, FxHashSet};

use super::channel_map::ChannelMap;
use super::cores::CoreMap;
use super::gate::{Crossing, Gate, Gates, Prefixes};
use crate::config::{Origin, Relayed};
use crate::types::{Channel, Core, Family, Group, IfId, Net, TreeKey, covers, is_self_made};
use crate::wire::discovery::Services;
use crate::wire::mesh::PeerId;

/// What forwarding knows of the mesh that the router is in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MeshFacts<A: Family> {
    /// The router's own id, once it has one.
    pub id: Option<PeerId>,
    /// Whether data may pass from one peer to another.
    pub is_transit: bool,
    /// The addresses of the mesh's machines, sorted.
    pub machines: Vec<A>,
}

/// The sources that a link's members want (RFC 9776 §6.3). The lists are sorted.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[derive_where(Default)]
pub enum SourceFilter<A: Family = Ipv4Addr> {
    /// Every source.
    #[derive_where(default)]
    Any,
    /// Only these.
    Include(Arc<[A]>),
    /// All but these.
    Exclude(Arc<[A]>),
}

impl<A: Family> SourceFilter<A> {
    /// Whether packets from `source` pass.
    #[inline]
    pub fn admits(&self, source: A) -> bool {
        match self {
            Self::Any => true,
            Self::Include(sources) => sources.binary_search(&source).is_ok(),
            Self::Exclude(sources) => sources.binary_search(&source).is_err(),
        }
    }
}

/// A link of the tree: the parent or a child. Data is accepted from it and sent to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Branch<A: Family = Ipv4Addr> {
    pub interface: IfId,
    /// Which sources are sent on the link.
    pub filter: SourceFilter<A>,
}

/// What this router knows of one group's tree.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[derive_where(Default)]
pub struct Entry<A: Family = Ipv4Addr> {
    /// Sorted by interface. Empty if this router is off the tree.
    pub branches: Box<[Branch<A>]>,
    /// Whether this router is the tree's core.
    pub root: bool,
    /// Links where this router is the DR, but which another router has put on the tree. That
    /// router picks up their senders' data.
    pub served_by_others: Box<[IfId]>,
    /// For a channel, the only interface that data is accepted from. It is not among the branches.
    pub upstream: Option<IfId>,
}

impl<A: Family> Entry<A> {
    #[inline]
    pub(super) fn has_branch(&self, id: IfId) -> bool {
        self.branches.binary_search_by_key(&id, |branch| branch.interface).is_ok()
    }
}

/// Source NAT on one link: which sources are replaced, and by what.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceNat<A: Family = Ipv4Addr> {
    /// The sources that are replaced.
    pub sources: Vec<Net<A>>,
    /// The link's other routers. A packet from one of them has been translated already.
    pub except: Vec<A>,
    /// This router's address on the link.
    pub address: A,
}

/// What forwarding needs to know of a working interface.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct Interface<A: Family = Ipv4Addr> {
    pub name: String,
    /// If set, only data that one of these admits leaves here.
    pub from: Option<Vec<Origin>>,
    /// If set, only these are announced here, or asked for from here.
    pub services: Option<Services>,
    /// The subnets of the device itself, also where only its programs are served.
    pub device_subnets: Vec<Net<A>>,
    /// An address of this router on the link that is not link-local.
    pub routable: Option<A>,
    /// A source inside one of these is a sender on the link.
    pub subnets: Vec<Net<A>>,
    /// Only packets that arrived with a higher TTL leave here.
    pub ttl_threshold: u8,
    /// Groups that neither enter nor leave here.
    pub boundary: Vec<Net<A>>,
    /// Whether this router is the link's DR.
    pub designated: bool,
    /// Whether no router is on the link, so that no IP-in-IP may come from there.
    pub hosts_only: bool,
    /// Whether this machine's own programs count as hosts on the link.
    pub has_programs: bool,
    /// Whether packets from the link's senders are forwarded even with a low TTL.
    pub any_ttl: bool,
    /// Whether the link leads to one known router: a tunnel's far end, or a peer of the mesh.
    pub is_tunnel: bool,
    /// Whether the link leads to a peer of the mesh.
    pub is_peer: bool,
    pub source_nat: Option<SourceNat<A>>,
    /// Groups that count as joined here, without a tree for each.
    pub static_ranges: Vec<Net<A>>,
    /// The subnets whose senders are relayed: `subnets` without those known only from a route,
    /// which may lie beyond a router. A link without addresses keeps those too.
    pub own_subnets: Vec<Net<A>>,
    /// The groups that are relayed to and from here.
    pub relay: Relayed<A>,
    /// The relayed groups that pass between routers here.
    pub carried: Vec<Net<A>>,
    /// The routers that may send `carried` groups. An empty list allows any.
    pub neighbors: Vec<Net<A>>,
    /// This router's source address on the link.
    pub address: Option<A>,
    /// Whether data only enters here.
    pub is_mute: bool,
    /// Whether data only leaves here.
    pub is_deaf: bool,
    /// Whether this is an upstream of the IGMP proxy, where the router acts as a host.
    pub is_proxied: bool,
    /// Whether data crosses here only as a [`Gate`] allows.
    pub is_gated: bool,
}

impl<A: Family> Interface<A> {
    #[inline]
    pub(super) fn is_boundary_for(&self, group: Group<A>) -> bool {
        covers(&self.boundary, group.address())
    }
}

/// One edit of the table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<A: Family = Ipv4Addr> {
    /// Sets an interface's settings, or removes an interface that is down.
    Interface(IfId, Option<Interface<A>>),
    /// Sets or removes a group's entry.
    Group(Group<A>, Option<Entry<A>>),
    /// Sets or removes the entry of a tree of any kind. Trees may share an entry.
    Tree(TreeKey<A>, Option<Arc<Entry<A>>>),
    /// These groups have channels and no shared tree.
    SsmRanges(Vec<Net<A>>),
    /// If not empty, the only sources that a core accepts IP-in-IP from, on any device.
    EncapsulationSources(Vec<Net<A>>),
    /// The most packets that one port may be reassembling at once.
    ReassemblyLimit(usize),
    /// The mapping of groups to cores.
    Cores(CoreMap<A>),
    /// The interface towards each core, and the cores whose next hop has filters.
    Exits(FxHashMap<Core<A>, IfId>, FxHashSet<Core<A>>),
    /// Whether cbtd takes other routers' IP-in-IP from the kernel, which would forward it.
    Intercept(bool),
    /// Whether local senders cause [upcalls](super::Upcall) even where they need no IP-in-IP.
    WatchSenders(bool),
    /// The router's own addresses.
    LocalAddresses(Vec<A>),
    /// Puts the router in a mesh.
    Mesh(MeshFacts<A>),
    /// Whether the flows that enter the mesh here to this group have left its shared tree.
    Moved(Group<A>, bool),
    /// The most packets a second of one group that are relayed from one link.
    RelayRate(usize),
    /// The domain's own senders, whose packets an upstream of the IGMP proxy may not bring in.
    Inside(Prefixes<A>),
    /// Sets an upstream's gate, or removes it with all its crossings.
    Gate(IfId, Option<Gate<A>>),
    /// Sets how a flow crosses an upstream's gate, or returns the flow to the default.
    Crossing(IfId, Channel<A>, Option<Crossing>),
}

/// Everything that [`decide`](super::decide) reads.
#[derive(Clone, Debug)]
pub struct Table<A: Family = Ipv4Addr> {
    version: u64,
    /// How many trees have been made, for each hash of their group.
    joins: [u8; 1024],
    interfaces: Arc<Vec<Option<Interface<A>>>>,
    /// A shared tree's key is its group with the unspecified source.
    trees: ChannelMap<A, Arc<Entry<A>>>,
    wildcards: Arc<FxHashMap<Core<A>, Arc<Entry<A>>>>,
    cores: Arc<CoreMap<A>>,
    exits: Arc<FxHashMap<Core<A>, IfId>>,
    filtered_exits: Arc<FxHashSet<Core<A>>>,
    ssm_ranges: Arc<[Net<A>]>,
    encapsulation_sources: Arc<[Net<A>]>,
    reassembly_limit: usize,
    intercepts: bool,
    watches_senders: bool,
    highest_threshold: u8,
    /// Sorted.
    local_addresses: Arc<[A]>,
    mesh: Option<Arc<MeshFacts<A>>>,
    moved: ChannelMap<A, ()>,
    relay_rate: usize,
    inside: Prefixes<A>,
    gates: Gates<A>,
    /// This field and the next three are derived from `interfaces`.
    has_from: bool,
    has_relays: bool,
    has_source_nat: bool,
    static_branches: Arc<[Branch<A>]>,
}

impl<A: Family> Default for Table<A> {
    fn default() -> Self {
        Self {
            version: 0,
            joins: [0; _],
            interfaces: Arc::default(),
            trees: ChannelMap::default(),
            wildcards: Arc::default(),
            cores: Arc::default(),
            exits: Arc::default(),
            filtered_exits: Arc::default(),
            ssm_ranges: Arc::default(),
            encapsulation_sources: Arc::default(),
            reassembly_limit: 1,
            intercepts: false,
            watches_senders: false,
            highest_threshold: 0,
            local_addresses: Arc::default(),
            mesh: None,
            moved: ChannelMap::default(),
            relay_rate: 0,
            inside: Prefixes::default(),
            gates: Gates::default(),
            has_from: false,
            has_relays: false,
            has_source_nat: false,
            static_branches: Arc::default(),
        }
    }
}

#[inline]
fn any_source<A: Family>(group: Group<A>) -> Channel<A> {
    Channel { source: A::UNSPECIFIED, group }
}

#[inline]
fn join_index<A: Family>(group: Group<A>) -> usize {
    (group.address().digest().wrapping_mul(0x9e37_79b1) >> 22) as usize
}

impl<A: Family> Table<A> {
    /// A number that changes whenever the router joins a tree of this group or becomes a link's DR,
    /// and seldom otherwise.
    #[inline]
    pub fn joins(&self, group: Group<A>) -> u8 {
        self.joins[join_index(group)]
    }

    /// Edits this table. Earlier clones keep what they had.
    pub fn apply(&mut self, change: Change<A>) {
        self.version += 1;
        if let Change::Tree(key, Some(_)) = &change
            && let Some(group) = key.group().filter(|_| self.tree(*key).is_none())
        {
            let joins = &mut self.joins[join_index(group)];
            *joins = joins.wrapping_add(1);
        }
        match change {
            Change::Interface(id, interface) => {
                let interfaces = Arc::make_mut(&mut self.interfaces);
                if interfaces.len() <= id.index() {
                    interfaces.resize(id.index() + 1, None);
                }
                let is_dr =
                    |link: &Option<Interface<A>>| link.as_ref().is_some_and(|link| link.designated);
                if is_dr(&interface) && !is_dr(&interfaces[id.index()]) {
                    self.joins = self.joins.map(|joins| joins.wrapping_add(1));
                }
                interfaces[id.index()] = interface;
                let links = || interfaces.iter().flatten();
                self.highest_threshold = links().map(|link| link.ttl_threshold).max().unwrap_or(0);
                self.has_from = links().any(|link| link.from.is_some());
                self.has_relays = links().any(|link| !link.relay.is_empty());
                self.has_source_nat = links().any(|link| link.source_nat.is_some());
                self.static_branches = self
                    .interfaces()
                    .filter(|(_, link)| link.designated && !link.static_ranges.is_empty())
                    .map(|(interface, _)| Branch { interface, filter: SourceFilter::Any })
                    .collect();
            }
            Change::Group(group, entry) => self.trees.set(any_source(group), entry.map(Arc::new)),
            Change::Tree(TreeKey::Group(group), entry) => self.trees.set(any_source(group), entry),
            Change::Tree(TreeKey::Channel(channel), entry) => self.trees.set(channel, entry),
            Change::Tree(TreeKey::Wildcard(core), entry) => {
                let wildcards = Arc::make_mut(&mut self.wildcards);
                match entry {
                    Some(entry) => wildcards.insert(core, entry),
                    None => wildcards.remove(&core),
                };
            }
            Change::SsmRanges(ranges) => self.ssm_ranges = ranges.into(),
            Change::EncapsulationSources(sources) => self.encapsulation_sources = sources.into(),
            Change::ReassemblyLimit(limit) => self.reassembly_limit = limit,
            Change::Intercept(intercepts) => self.intercepts = intercepts,
            Change::WatchSenders(watches) => self.watches_senders = watches,
            Change::Cores(cores) => self.cores = Arc::new(cores),
            Change::Exits(exits, filtered) => {
                (self.exits, self.filtered_exits) = (Arc::new(exits), Arc::new(filtered))
            }
            Change::RelayRate(rate) => self.relay_rate = rate,
            Change::Inside(senders) => self.inside = senders,
            Change::Gate(id, gate) => self.gates.set(id, gate),
            Change::Crossing(id, channel, crossing) => {
                self.gates.set_crossing(id, channel, crossing)
            }
            Change::Mesh(facts) => self.mesh = Some(facts.into()),
            Change::Moved(group, has_moved) => {
                self.moved.set(any_source(group), has_moved.then_some(()))
            }
            Change::LocalAddresses(mut addresses) => {
                addresses.sort_unstable();
                self.local_addresses = addresses.into();
            }
        }
    }

    /// How many changes have been applied.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// An interface's settings, unless it is down.
    #[inline]
    pub fn interface(&self, id: IfId) -> Option<&Interface<A>> {
        self.interfaces.get(id.index())?.as_ref()
    }

    /// The interface that IP-in-IP for `core` leaves by, if it is one of this router's.
    #[inline]
    pub fn exit(&self, core: Core<A>) -> Option<&Interface<A>> {
        self.interface(*self.exits.get(&core)?)
    }

    #[inline]
    pub(super) fn highest_threshold(&self) -> u8 {
        self.highest_threshold
    }

    /// The interface towards each core.
    pub fn exits(&self) -> &FxHashMap<Core<A>, IfId> {
        &self.exits
    }

    /// See [`Change::Intercept`].
    pub fn intercepts(&self) -> bool {
        self.intercepts
    }

    /// The cores whose next hop has filters.
    pub fn filtered_exits(&self) -> &FxHashSet<Core<A>> {
        &self.filtered_exits
    }

    /// See [`Change::WatchSenders`].
    #[inline]
    pub fn watches_senders(&self) -> bool {
        self.watches_senders
    }

    #[inline]
    pub fn entry(&self, group: Group<A>) -> Option<&Entry<A>> {
        self.tree(TreeKey::Group(group))
    }

    /// The entry of a tree of any kind.
    #[inline]
    pub fn tree(&self, tree: TreeKey<A>) -> Option<&Entry<A>> {
        let key = match tree {
            TreeKey::Group(group) => any_source(group),
            TreeKey::Channel(channel) => channel,
            TreeKey::Wildcard(core) => return self.wildcards.get(&core).map(Arc::as_ref),
        };
        self.trees.get(key).map(Arc::as_ref)
    }

    /// The entry that carries a group's data: its own, or else the wildcard entry of its core.
    #[inline]
    pub fn shared_tree(&self, group: Group<A>) -> Option<&Entry<A>> {
        match self.entry(group) {
            None if !self.wildcards.is_empty() => {
                self.tree(TreeKey::Wildcard(self.core_of(group)?))
            }
            entry => entry,
        }
    }

    /// The entries of groups and channels, in no particular order. A group with several channels
    /// comes several times.
    pub fn entries(&self) -> impl Iterator<Item = (Group<A>, &Entry<A>)> {
        self.trees.iter().map(|(key, entry)| (key.group, entry.as_ref()))
    }

    /// Whether the group is in a source-specific range.
    #[inline]
    pub fn is_ssm(&self, group: Group<A>) -> bool {
        covers(&self.ssm_ranges, group.address())
    }

    /// See [`Change::EncapsulationSources`].
    pub(super) fn encapsulation_sources(&self) -> &[Net<A>] {
        &self.encapsulation_sources
    }

    /// See [`Change::ReassemblyLimit`].
    pub fn reassembly_limit(&self) -> usize {
        self.reassembly_limit
    }

    pub fn cores(&self) -> &CoreMap<A> {
        &self.cores
    }

    pub fn core_of(&self, group: Group<A>) -> Option<Core<A>> {
        self.cores.core_of(group)
    }

    /// The mesh, if the router is in one.
    #[inline]
    pub fn mesh(&self) -> Option<&MeshFacts<A>> {
        self.mesh.as_deref()
    }

    /// See [`Change::Moved`].
    #[inline]
    pub fn has_moved(&self, group: Group<A>) -> bool {
        self.moved.get(any_source(group)).is_some()
    }

    /// A channel's entry, and beside it the links whose hosts have joined without naming a source.
    #[inline]
    pub(super) fn channel_entries(&self, channel: Channel<A>) -> (Option<&Entry<A>>, &[Branch<A>]) {
        let (own, any) = (self.tree(TreeKey::Channel(channel)), self.entry(channel.group));
        (own.or(any), own.and(any).map_or(&[][..], |any| &any.branches))
    }

    /// The interfaces that are up.
    pub fn interfaces(&self) -> impl Iterator<Item = (IfId, &Interface<A>)> + Clone {
        let slots = (0..).map(IfId).zip(self.interfaces.iter());
        slots.filter_map(|(id, link)| Some((id, link.as_ref()?)))
    }

    /// See [`Change::RelayRate`].
    pub fn relay_rate(&self) -> usize {
        self.relay_rate
    }

    /// See [`Change::Inside`].
    pub fn inside(&self) -> &Prefixes<A> {
        &self.inside
    }

    #[inline]
    pub(super) fn is_inside(&self, source: A) -> bool {
        self.inside.contains(source) || self.is_local(source)
    }

    pub fn gate(&self, id: IfId) -> Option<&Gate<A>> {
        self.gates.get(id).map(|state| &*state.gate)
    }

    #[inline]
    pub(super) fn gates(&self) -> &Gates<A> {
        &self.gates
    }

    #[inline]
    pub fn has_relays(&self) -> bool {
        self.has_relays
    }

    #[inline]
    pub(super) fn has_from(&self) -> bool {
        self.has_from
    }

    /// Whether the `from` of `exit` admits data from `source` that has come by `arrival`.
    #[inline]
    pub fn admits(&self, exit: &Interface<A>, arrival: Option<IfId>, source: A) -> bool {
        let Some(origins) = &exit.from else { return true };
        let link = arrival.and_then(|id| self.interface(id));
        let name = link.map(|link| link.name.as_str());
        // A link-local sender counts as one of its link's subnet.
        let source =
            link.and_then(|link| link.routable).filter(|_| is_self_made(source)).unwrap_or(source);
        origins.iter().any(|origin| origin.admits(name, source.ip()))
    }

    #[inline]
    pub(super) fn static_branches(&self) -> &[Branch<A>] {
        &self.static_branches
    }

    /// The tree that carries and counts a packet. On a gateway, hosts that join a source-specific
    /// group without naming a source share a channel from the unspecified address.
    #[inline]
    pub fn tree_of(&self, source: A, group: Group<A>) -> TreeKey<A> {
        let channel = TreeKey::Channel(Channel { source, group });
        match self.is_ssm(group) {
            true if self.tree(channel).is_none() && self.entry(group).is_some() => {
                TreeKey::Channel(any_source(group))
            }
            true => channel,
            false => TreeKey::Group(group),
        }
    }

    /// Whether any interface has source NAT.
    #[inline]
    pub fn has_source_nat(&self) -> bool {
        self.has_source_nat
    }

    /// The address that replaces `source` on an interface, if source NAT applies there.
    pub fn nat_source(&self, id: IfId, source: A) -> Option<A> {
        let SourceNat { sources, except, address } = self.interface(id)?.source_nat.as_ref()?;
        (covers(sources, source) && !except.contains(&source)).then_some(*address)
    }

    /// The replacement for `source` in a packet that came by `arrival` and goes to `core` wrapped.
    #[inline]
    pub fn nat_source_towards(&self, core: Core<A>, arrival: Option<IfId>, source: A) -> Option<A> {
        let exit = self.has_source_nat.then(|| self.exits.get(&core)).flatten();
        self.nat_source(*exit.filter(|exit| Some(**exit) != arrival)?, source)
    }

    /// Whether `address` is one of this router's own.
    pub fn is_local(&self, address: A) -> bool {
        self.local_addresses.binary_search(&address).is_ok() || Core(address) == Core::itself()
    }

    /// Whether a packet on `link` comes from a program on this machine.
    #[inline]
    pub(super) fn is_local_program(&self, link: &Interface<A>, source: A) -> bool {
        link.has_programs && self.is_local(source)
    }
}
