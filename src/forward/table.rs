//! The forwarding table. A clone is a cheap, immutable snapshot.

use std::net::Ipv4Addr;
use std::sync::Arc;

use ipnet::Ipv4Net;
use rustc_hash::FxHashMap;

use super::CoreMap;
use crate::types::{Core, Group, IfId};

/// The sources that a link's members want (RFC 9776 §6.3). The lists are sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum SourceFilter {
    /// Every source.
    #[default]
    Any,
    /// Only these.
    Include(Arc<[Ipv4Addr]>),
    /// All but these.
    Exclude(Arc<[Ipv4Addr]>),
}

impl SourceFilter {
    /// Whether packets from `source` pass.
    #[inline]
    pub fn admits(&self, source: Ipv4Addr) -> bool {
        match self {
            Self::Any => true,
            Self::Include(sources) => sources.binary_search(&source).is_ok(),
            Self::Exclude(sources) => sources.binary_search(&source).is_err(),
        }
    }
}

/// A link of the tree: the parent or a child. Data is accepted from it and sent to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Branch {
    /// The interface to the link.
    pub interface: IfId,
    /// Which sources are sent to it.
    pub filter: SourceFilter,
}

/// What this router knows of one group's tree.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Entry {
    /// Sorted by interface. Empty if this router is off the tree.
    pub branches: Box<[Branch]>,
    /// Whether this router is the tree's core.
    pub root: bool,
    /// Links where this router is the DR, but which another router has put on the tree. That
    /// router picks up their senders' data.
    pub served_by_others: Box<[IfId]>,
}

/// What forwarding needs to know of a working interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    /// The link's subnets. A source inside one is a local sender.
    pub subnets: Vec<Ipv4Net>,
    /// Only packets that arrived with a higher TTL leave here.
    pub ttl_threshold: u8,
    /// Groups that neither enter nor leave here.
    pub boundary: Vec<Ipv4Net>,
    /// Whether this router is the link's DR.
    pub designated: bool,
}

/// One edit of the table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// An interface works with these settings, or no longer works.
    Interface(IfId, Option<Interface>),
    /// A group has this entry, or none.
    Group(Group, Option<Entry>),
    /// Groups map to cores in this way.
    Cores(CoreMap),
    /// These are the router's own addresses.
    LocalAddresses(Vec<Ipv4Addr>),
}

/// Groups are spread over this many maps, so that an edit copies only one of them.
const BUCKETS: usize = 256;

type Bucket = FxHashMap<Group, Arc<Entry>>;

/// Everything that [`decide`](super::decide) reads.
#[derive(Clone, Debug)]
pub struct Table {
    interfaces: Arc<Vec<Option<Interface>>>,
    buckets: Box<[Option<Arc<Bucket>>; BUCKETS]>,
    cores: Arc<CoreMap>,
    /// Sorted.
    local_addresses: Arc<[Ipv4Addr]>,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            interfaces: Arc::default(),
            buckets: Box::new([const { None }; BUCKETS]),
            cores: Arc::default(),
            local_addresses: Arc::default(),
        }
    }
}

#[inline]
fn bucket_of(group: Group) -> usize {
    (group.address().to_bits().wrapping_mul(0x9e37_79b1) >> 16) as usize % BUCKETS
}

impl Table {
    /// Edits this table. Earlier clones keep what they had.
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Interface(id, interface) => {
                let interfaces = Arc::make_mut(&mut self.interfaces);
                if interfaces.len() <= id.index() {
                    interfaces.resize(id.index() + 1, None);
                }
                interfaces[id.index()] = interface;
            }
            Change::Group(group, entry) => self.set_entry(group, entry),
            Change::Cores(cores) => self.cores = Arc::new(cores),
            Change::LocalAddresses(mut addresses) => {
                addresses.sort_unstable();
                self.local_addresses = addresses.into();
            }
        }
    }

    fn set_entry(&mut self, group: Group, entry: Option<Entry>) {
        if self.entry(group) == entry.as_ref() {
            return;
        }
        let slot = &mut self.buckets[bucket_of(group)];
        let bucket = Arc::make_mut(slot.get_or_insert_default());
        match entry {
            Some(entry) => bucket.insert(group, Arc::new(entry)),
            None => bucket.remove(&group),
        };
        if bucket.is_empty() {
            *slot = None;
        }
    }

    /// The interface, if it works.
    #[inline]
    pub fn interface(&self, id: IfId) -> Option<&Interface> {
        self.interfaces.get(id.index())?.as_ref()
    }

    /// The group's entry.
    #[inline]
    pub fn entry(&self, group: Group) -> Option<&Entry> {
        self.buckets[bucket_of(group)].as_ref()?.get(&group).map(Arc::as_ref)
    }

    /// Every entry, in no particular order.
    pub fn entries(&self) -> impl Iterator<Item = (Group, &Entry)> {
        let buckets = self.buckets.iter().flatten();
        buckets.flat_map(|bucket| bucket.iter().map(|(group, entry)| (*group, entry.as_ref())))
    }

    /// The group's core.
    pub fn core_of(&self, group: Group) -> Option<Core> {
        self.cores.core_of(group)
    }

    /// Whether `address` is one of this router's own.
    pub fn is_local(&self, address: Ipv4Addr) -> bool {
        self.local_addresses.binary_search(&address).is_ok()
    }
}
