//! The forwarding table. A clone is a cheap, immutable snapshot.

use std::net::Ipv4Addr;
use std::sync::Arc;

use derive_where::derive_where;
use rustc_hash::{FxHashMap, FxHashSet};

use super::gate::Gates;
use super::{CoreMap, Crossing, Gate, Prefixes};
use crate::types::{Channel, Core, Family, Group, IfId, Net, TreeKey, covers};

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
    /// The interface to the link.
    pub interface: IfId,
    /// Which sources are sent to it.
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
    /// For a channel, the only interface that data is accepted from. It is not a branch.
    pub upstream: Option<IfId>,
}

/// Which sources are replaced on a link, and by what.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceNat<A: Family = Ipv4Addr> {
    /// The sources that are replaced.
    pub sources: Vec<Net<A>>,
    /// The link's other routers. A packet with one's address has been given it there.
    pub except: Vec<A>,
    /// This router's address on the link.
    pub address: A,
}

/// What forwarding needs to know of a working interface.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct Interface<A: Family = Ipv4Addr> {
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
    /// Whether this machine's own programs are among its hosts.
    pub has_programs: bool,
    /// Whether its senders are heard whatever their TTL.
    pub any_ttl: bool,
    /// Whether it leads to one known router: a tunnel's far end, or a peer of the mesh.
    pub is_tunnel: bool,
    /// The sources that data does not leave with.
    pub source_nat: Option<SourceNat<A>>,
    /// Groups that count as joined here, without a tree for each.
    pub static_ranges: Vec<Net<A>>,
    /// Where it relays: `subnets` without those that rest on a route, which may lead to a router.
    /// A link without addresses has only those, and keeps them.
    pub own_subnets: Vec<Net<A>>,
    /// The groups that are relayed to and from here.
    pub relay: Vec<Net<A>>,
    /// The relayed groups that pass between routers here.
    pub carried: Vec<Net<A>>,
    /// The routers that may bring those. None means any.
    pub neighbors: Vec<Net<A>>,
    /// The address that this router speaks from here.
    pub address: Option<A>,
    /// Whether data only enters here.
    pub is_mute: bool,
    /// Whether data only leaves here.
    pub is_deaf: bool,
    /// Whether it is an upstream on which the router is an IGMP host.
    pub is_proxied: bool,
    /// Whether data crosses here only as a [`Gate`] allows.
    pub is_gated: bool,
}

/// One edit of the table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<A: Family = Ipv4Addr> {
    /// An interface works with these settings, or no longer works.
    Interface(IfId, Option<Interface<A>>),
    /// A group has this entry, or none.
    Group(Group<A>, Option<Entry<A>>),
    /// A tree of any kind has this entry, which other trees may share, or none.
    Tree(TreeKey<A>, Option<Arc<Entry<A>>>),
    /// These groups have channels and no shared tree.
    SsmRanges(Vec<Net<A>>),
    /// A core takes IP-in-IP from these sources only, if there are any, and by whatever device.
    EncapsulationSources(Vec<Net<A>>),
    /// One port may be putting this many packets together from fragments.
    ReassemblyLimit(usize),
    /// Groups map to cores in this way.
    Cores(CoreMap<A>),
    /// The routes to the cores lead over these interfaces, and to some through a neighbour that has filters.
    Exits(FxHashMap<Core<A>, IfId>, FxHashSet<Core<A>>),
    /// Whether other routers' IP-in-IP is taken from the kernel, which would else pass it on.
    Intercept(bool),
    /// Whether local senders are [sighted](super::Sighting) even where they need no IP-in-IP.
    WatchSenders(bool),
    /// These are the router's own addresses.
    LocalAddresses(Vec<A>),
    /// The router is in a mesh, whose machines have these addresses, sorted.
    Mesh(Vec<A>),
    /// This many packets a second of one group are relayed from one link.
    RelayRate(usize),
    /// These senders are the domain's own, so no upstream that speaks IGMP brings their packets.
    Inside(Prefixes<A>),
    /// An upstream has this gate, or none and no crossings either.
    Gate(IfId, Option<Gate<A>>),
    /// A flow crosses an upstream's gate in this way, or as a new one would.
    Crossing(IfId, Channel<A>, Option<Crossing>),
}

/// Groups are spread over this many maps, so that an edit copies only one of them.
pub(super) const BUCKETS: usize = 256;

/// A shared tree's key is its group with source 0.0.0.0.
type Bucket<A> = FxHashMap<Channel<A>, Arc<Entry<A>>>;

/// Everything that [`decide`](super::decide) reads.
#[derive(Clone, Debug)]
pub struct Table<A: Family = Ipv4Addr> {
    version: u64,
    interfaces: Arc<Vec<Option<Interface<A>>>>,
    buckets: Box<[Option<Arc<Bucket<A>>>; BUCKETS]>,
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
    machines: Option<Arc<[A]>>,
    relay_rate: usize,
    inside: Prefixes<A>,
    gates: Gates<A>,
    /// What follows from the interfaces: whether any relays or has a stand-in, and those with static ranges.
    has_relays: bool,
    has_source_nat: bool,
    static_branches: Arc<[Branch<A>]>,
}

impl<A: Family> Default for Table<A> {
    fn default() -> Self {
        Self {
            version: 0,
            interfaces: Arc::default(),
            buckets: Box::new([const { None }; BUCKETS]),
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
            machines: None,
            relay_rate: 0,
            inside: Prefixes::default(),
            gates: Gates::default(),
            has_relays: false,
            has_source_nat: false,
            static_branches: Arc::default(),
        }
    }
}

#[inline]
pub(super) fn bucket_of<A: Family>(key: Channel<A>) -> usize {
    let bits = key.group.address().digest() ^ key.source.digest().rotate_left(8);
    (bits.wrapping_mul(0x9e37_79b1) >> 16) as usize % BUCKETS
}

#[inline]
fn any_source<A: Family>(group: Group<A>) -> Channel<A> {
    Channel { source: A::UNSPECIFIED, group }
}

impl<A: Family> Table<A> {
    /// Edits this table. Earlier clones keep what they had.
    pub fn apply(&mut self, change: Change<A>) {
        self.version += 1;
        match change {
            Change::Interface(id, interface) => {
                let interfaces = Arc::make_mut(&mut self.interfaces);
                if interfaces.len() <= id.index() {
                    interfaces.resize(id.index() + 1, None);
                }
                interfaces[id.index()] = interface;
                let thresholds = interfaces.iter().flatten().map(|one| one.ttl_threshold);
                self.highest_threshold = thresholds.max().unwrap_or(0);
                self.has_relays = interfaces.iter().flatten().any(|one| !one.relay.is_empty());
                self.has_source_nat =
                    interfaces.iter().flatten().any(|one| one.source_nat.is_some());
                let ranged = self
                    .interfaces()
                    .filter(|(_, one)| one.designated && !one.static_ranges.is_empty());
                self.static_branches = ranged
                    .map(|(interface, _)| Branch { interface, filter: SourceFilter::Any })
                    .collect();
            }
            Change::Group(group, entry) => self.set_entry(any_source(group), entry.map(Arc::new)),
            Change::Tree(TreeKey::Group(group), entry) => self.set_entry(any_source(group), entry),
            Change::Tree(TreeKey::Channel(channel), entry) => self.set_entry(channel, entry),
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
            Change::Crossing(id, channel, one) => self.gates.set_crossing(id, channel, one),
            Change::Mesh(machines) => self.machines = Some(machines.into()),
            Change::LocalAddresses(mut addresses) => {
                addresses.sort_unstable();
                self.local_addresses = addresses.into();
            }
        }
    }

    /// How many edits it has had.
    pub fn version(&self) -> u64 {
        self.version
    }

    fn set_entry(&mut self, key: Channel<A>, entry: Option<Arc<Entry<A>>>) {
        let slot = &mut self.buckets[bucket_of(key)];
        let bucket = Arc::make_mut(slot.get_or_insert_default());
        match entry {
            Some(entry) => bucket.insert(key, entry),
            None => bucket.remove(&key),
        };
        if bucket.is_empty() {
            *slot = None;
        }
    }

    /// The interface, if it works.
    #[inline]
    pub fn interface(&self, id: IfId) -> Option<&Interface<A>> {
        self.interfaces.get(id.index())?.as_ref()
    }

    /// The interface that IP-in-IP for `core` leaves by, if it is one of this router's.
    #[inline]
    pub fn exit(&self, core: Core<A>) -> Option<&Interface<A>> {
        self.interface(*self.exits.get(&core)?)
    }

    /// The highest `ttl_threshold` of any interface.
    #[inline]
    pub(super) fn highest_threshold(&self) -> u8 {
        self.highest_threshold
    }

    /// The interface towards each core.
    pub fn exits(&self) -> &FxHashMap<Core<A>, IfId> {
        &self.exits
    }

    /// What [`Change::Intercept`] has set.
    pub fn intercepts(&self) -> bool {
        self.intercepts
    }

    /// The cores whose next hop has filters.
    pub fn filtered_exits(&self) -> &FxHashSet<Core<A>> {
        &self.filtered_exits
    }

    /// Whether local senders are [sighted](super::Sighting) even where they need no IP-in-IP.
    #[inline]
    pub fn watches_senders(&self) -> bool {
        self.watches_senders
    }

    /// The group's entry.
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
        self.buckets[bucket_of(key)].as_ref()?.get(&key).map(Arc::as_ref)
    }

    /// The entry that carries a group's data: its own, or else its core's wildcard's.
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
        let buckets = self.buckets.iter().flatten();
        buckets.flat_map(|bucket| bucket.iter().map(|(key, entry)| (key.group, entry.as_ref())))
    }

    /// Whether the group is in a source-specific range.
    #[inline]
    pub fn is_ssm(&self, group: Group<A>) -> bool {
        covers(&self.ssm_ranges, group.address())
    }

    /// What [`Change::EncapsulationSources`] has set.
    pub(super) fn encapsulation_sources(&self) -> &[Net<A>] {
        &self.encapsulation_sources
    }

    /// How many packets one port may be putting together from fragments.
    pub fn reassembly_limit(&self) -> usize {
        self.reassembly_limit
    }

    /// How groups map to cores.
    pub fn cores(&self) -> &CoreMap<A> {
        &self.cores
    }

    /// The group's core.
    pub fn core_of(&self, group: Group<A>) -> Option<Core<A>> {
        self.cores.core_of(group)
    }

    /// The sorted addresses of the mesh's machines, if the router is in a mesh.
    #[inline]
    pub fn machines(&self) -> Option<&[A]> {
        self.machines.as_deref()
    }

    /// The interfaces that work.
    pub(super) fn interfaces(&self) -> impl Iterator<Item = (IfId, &Interface<A>)> + Clone {
        (0..)
            .map(IfId)
            .zip(self.interfaces.iter())
            .filter_map(|(id, one)| Some((id, one.as_ref()?)))
    }

    /// How many packets a second of one group are relayed from one link.
    pub fn relay_rate(&self) -> usize {
        self.relay_rate
    }

    /// What [`Change::Inside`] has set.
    pub fn inside(&self) -> &Prefixes<A> {
        &self.inside
    }

    #[inline]
    pub(super) fn is_inside(&self, source: A) -> bool {
        self.inside.contains(source) || self.is_local(source)
    }

    /// An upstream's gate.
    pub fn gate(&self, id: IfId) -> Option<&Gate<A>> {
        self.gates.get(id).map(|post| &*post.gate)
    }

    #[inline]
    pub(super) fn gates(&self) -> &Gates<A> {
        &self.gates
    }

    #[inline]
    pub(super) fn has_relays(&self) -> bool {
        self.has_relays
    }

    #[inline]
    pub(super) fn static_branches(&self) -> &[Branch<A>] {
        &self.static_branches
    }

    /// The tree that carries a packet, and counts it. On a gateway, hosts that name no source for a
    /// source-specific group have a channel from the unspecified address.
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

    /// Whether [`nat_source`](Self::stand_in) may give any.
    #[inline]
    pub fn has_source_nat(&self) -> bool {
        self.has_source_nat
    }

    /// The source that a packet from `source` must have on an interface, if not its own.
    pub fn nat_source(&self, id: IfId, source: A) -> Option<A> {
        let SourceNat { sources, except, address } = self.interface(id)?.source_nat.as_ref()?;
        (covers(sources, source) && !except.contains(&source)).then_some(*address)
    }

    /// The same for a packet that came by `arrival`, and leaves for `core` in IP-in-IP.
    #[inline]
    pub fn nat_source_towards(&self, core: Core<A>, arrival: Option<IfId>, source: A) -> Option<A> {
        let exit = self.has_source_nat.then(|| self.exits.get(&core)).flatten();
        self.nat_source(*exit.filter(|exit| Some(**exit) != arrival)?, source)
    }

    /// Whether `address` is one of this router's own.
    pub fn is_local(&self, address: A) -> bool {
        self.local_addresses.binary_search(&address).is_ok() || Core(address) == Core::itself()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_join_copies_a_small_part_of_the_table_and_leaves_snapshots_alone() {
        let group = |number: u32| Group::new((0xef00_0000 + number).into()).unwrap();
        let mut table = <Table>::default();
        (0..100_000).for_each(|n| table.apply(Change::Group(group(n), Some(Entry::default()))));
        let snapshot = table.clone();
        table.apply(Change::Group(group(100_000), Some(Entry::default())));
        let own = table.buckets.iter().flatten().filter(|bucket| Arc::strong_count(bucket) == 1);
        assert!((1..1000).contains(&own.map(|bucket| bucket.len()).sum::<usize>()));
        assert!(snapshot.entry(group(100_000)).is_none());
    }
}
