//! The rows of `cbtd show`. Their field names are a stable interface for users.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use serde::Serialize;

use super::client::Topic;
use super::clients::{Body, body};
use crate::daemon::state::Daemon;
use crate::dataplane::GroupCounts;
use crate::diagnose::Condition;
use crate::forward::SourceFilter;
use crate::protocol::view::{Progress, TreeView};
use crate::protocol::{Counter, MessageKind, Router};
use crate::types::{Family, Group, IfId, TreeKey};

pub(super) type Name = Arc<str>;

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
struct GroupRow {
    /// 0.0.0.0 stands for a core's wildcard, as it does in a join.
    group: IpAddr,
    source: Option<IpAddr>,
    core: Option<IpAddr>,
    state: &'static str,
    parent_interface: Option<Name>,
    parent: Option<IpAddr>,
    children: Vec<Name>,
}

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
struct MemberRow {
    interface: Option<Name>,
    group: Group<IpAddr>,
    mode: &'static str,
    sources: Vec<IpAddr>,
    version: u8,
    r#static: bool,
    state: &'static str,
    /// In seconds.
    expires: Option<u64>,
}

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
struct InterfaceRow {
    name: Name,
    state: &'static str,
    address: Option<Ipv4Addr>,
    mtu: Option<u32>,
    dr: Option<Ipv4Addr>,
    querier: Option<Ipv4Addr>,
    /// The IGMP version of the link's queries.
    igmp: Option<u8>,
    #[serde(flatten)]
    ipv6: Option<Ipv6Columns>,
}

/// What an interface's row gains when IPv6 is on.
#[derive(Default, Serialize, PartialEq, Eq, PartialOrd, Ord)]
struct Ipv6Columns {
    address6: Option<Ipv6Addr>,
    dr6: Option<Ipv6Addr>,
    querier6: Option<Ipv6Addr>,
    mld: Option<u8>,
}

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
struct NeighborRow {
    interface: Option<Name>,
    address: IpAddr,
    is_dr: bool,
    /// How many of this router's trees have the neighbour as their parent.
    parent_of: usize,
    /// Seconds since the neighbour was last heard.
    silent_for: u64,
}

#[derive(Serialize)]
pub(super) struct CounterRow {
    pub interface: Option<Name>,
    pub counter: &'static str,
    pub reason: Option<&'static str>,
    pub value: u64,
}

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
struct TrafficRow {
    group: Group<IpAddr>,
    source: Option<IpAddr>,
    forwarded: u64,
    bytes: u64,
    dropped: u64,
}

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
struct DropRow {
    interface: Option<Name>,
    reason: &'static str,
    sender: IpAddr,
    group: Group<IpAddr>,
    /// Seconds since the last sample.
    ago: u64,
}

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
struct ServiceRow {
    interface: Option<Name>,
    protocol: &'static str,
    r#type: String,
    sender: IpAddr,
    /// Seconds since it was last announced.
    ago: u64,
}

/// The word for a tree's state, unless this router has no part in it.
pub(super) fn state_of<A: Family>(tree: &TreeView<A>) -> Option<&'static str> {
    Some(match tree.progress {
        Progress::Idle => return None,
        Progress::NoCore => "no-core",
        Progress::NoRoute => "no-route",
        Progress::Joining { .. } => "joining",
        Progress::OnTree { .. } => "on-tree",
        Progress::Root(_) if matches!(tree.key, TreeKey::Channel(_)) => "first-hop",
        Progress::Root(_) => "core",
    })
}

/// Sorts and writes the rows on the client's thread, to spare the control thread.
fn sorted<T: Ord + Serialize + Send + 'static>(mut rows: Vec<T>) -> Body {
    Box::new(move |out| {
        rows.sort_unstable();
        rows.dedup();
        serde_json::to_writer(out, &rows)
    })
}

impl Daemon {
    pub(super) fn show(&self, topic: Topic) -> Body {
        match topic {
            Topic::Groups => sorted(self.gather(Self::group_rows, Self::group_rows)),
            Topic::Members => sorted(self.gather(Self::member_rows, Self::member_rows)),
            Topic::Interfaces => sorted(self.interface_rows()),
            Topic::Neighbors => sorted(self.gather(Self::neighbor_rows, Self::neighbor_rows)),
            Topic::Cores => body(self.core_rows(None)),
            Topic::Counters => body(self.counter_rows()),
            Topic::Traffic => sorted(self.gather(Self::traffic_rows, Self::traffic_rows)),
            Topic::Flows => body(self.overview(None, usize::MAX).rows()),
            Topic::Drops => sorted(self.drop_rows()),
            Topic::Msnip => sorted(self.msnip_rows()),
            Topic::Border => self.border_rows(),
            Topic::Peers => body(self.peer_rows()),
            Topic::Services => sorted(self.service_rows()),
            Topic::Paths => body(self.path_rows()),
        }
    }

    pub(super) fn name(&self, id: impl Into<Option<IfId>>) -> Option<Name> {
        self.interfaces.name(id.into()?)
    }

    /// The rows of both families. A closure cannot be generic, so callers pass one function twice.
    pub(super) fn gather<T>(
        &self,
        v4: impl FnOnce(&Self, &Router<Ipv4Addr>) -> Vec<T>,
        v6: impl FnOnce(&Self, &Router<Ipv6Addr>) -> Vec<T>,
    ) -> Vec<T> {
        let mut rows = v4(self, self.wiring.v4());
        rows.extend(self.wiring.v6().map(|router| v6(self, router)).unwrap_or_default());
        rows
    }

    /// The static groups of interfaces that are not up.
    fn pending<A: Family>(&self) -> impl Iterator<Item = (IfId, Group<A>)> {
        let down = self.interfaces.all().iter().filter(|(_, port)| port.condition != Condition::Up);
        down.flat_map(|(id, port)| {
            let entries = port.settings.static_groups.iter();
            entries.filter_map(|entry| Some((*id, entry.group()?.only()?)))
        })
    }

    fn group_rows<A: Family>(&self, router: &Router<A>) -> Vec<GroupRow> {
        let table = router.table();
        let mut rows: Vec<_> = router.trees().filter_map(|tree| self.group_row(&tree)).collect();
        let has_no_tree = |(group, _): &(Group<A>, _)| {
            let tree = router.tree(TreeKey::Group(*group));
            !table.is_ssm(*group) && tree.is_none_or(|tree| tree.progress == Progress::Idle)
        };
        let standby = router.members().map(|member| (member.group, "standby"));
        let pending = self.pending().map(|(_, group)| (group, "pending"));
        rows.extend(standby.chain(pending).filter(has_no_tree).map(|(group, state)| GroupRow {
            group: group.address().ip(),
            source: None,
            core: table.core_of(group).map(|core| core.0.ip()),
            state,
            parent_interface: None,
            parent: None,
            children: Vec::new(),
        }));
        rows
    }

    fn group_row<A: Family>(&self, tree: &TreeView<A>) -> Option<GroupRow> {
        let is_channel = matches!(tree.key, TreeKey::Channel(_));
        let (interface, parent) = match tree.progress {
            Progress::Joining { hop, .. } => (Some(hop.interface), Some(hop.address)),
            Progress::OnTree { hop, parent } => (Some(hop.interface), Some(parent)),
            Progress::Root(interface) => (interface, None),
            _ => (None, None),
        };
        let mut children: Vec<_> = tree.children.iter().filter_map(|id| self.name(*id)).collect();
        children.sort_unstable();
        Some(GroupRow {
            group: tree.key.group().map_or(A::UNSPECIFIED, Group::address).ip(),
            source: tree.target.map(A::ip).filter(|_| is_channel),
            core: tree.target.map(A::ip).filter(|_| !is_channel),
            state: state_of(tree)?,
            parent_interface: self.name(interface),
            parent: parent.map(A::ip),
            children,
        })
    }

    fn member_rows<A: Family>(&self, router: &Router<A>) -> Vec<MemberRow> {
        let now = self.now();
        let active = router.members().map(|member| {
            let (mode, sources) = match &member.filter {
                SourceFilter::Any => ("exclude", &[][..]),
                SourceFilter::Exclude(sources) => ("exclude", &sources[..]),
                SourceFilter::Include(sources) => ("include", &sources[..]),
            };
            MemberRow {
                interface: self.name(member.interface),
                group: member.group.any(),
                mode,
                sources: sources.iter().map(|source| source.ip()).collect(),
                version: member.version.number::<A>(),
                r#static: member.is_static,
                state: "active",
                expires: (!member.is_static && !member.has_programs)
                    .then(|| (member.expires_at - now).as_secs()),
            }
        });
        let pending = self.pending::<A>().map(|(id, group)| MemberRow {
            interface: self.name(id),
            group: group.any(),
            mode: "exclude",
            sources: Vec::new(),
            version: A::either(3, 2),
            r#static: true,
            state: "pending",
            expires: None,
        });
        active.chain(pending).collect()
    }

    fn interface_rows(&self) -> Vec<InterfaceRow> {
        let rows = self.interfaces.all().iter().map(|(id, interface)| {
            let (link, device) = (self.wiring.v4().link(*id), interface.device.as_ref());
            let address = link.map(|link| link.address);
            let (dr, querier) = link.map_or((None, None), |link| (link.dr, link.querier));
            InterfaceRow {
                name: Arc::clone(&interface.name),
                state: interface.condition.name(),
                address: address.or_else(|| Some(device?.addresses.first()?.0)),
                mtu: link.map(|link| link.spec.mtu).or(device.map(|device| device.mtu)),
                dr,
                querier,
                igmp: querier.and(link).map(|link| link.version as u8),
                ipv6: self.wiring.v6().map(|router| {
                    router.link(*id).map_or_else(Default::default, |link| Ipv6Columns {
                        address6: Some(link.address),
                        dr6: link.dr,
                        querier6: link.querier,
                        mld: link.querier.map(|_| link.version.number::<Ipv6Addr>()),
                    })
                }),
            }
        });
        rows.collect()
    }

    fn neighbor_rows<A: Family>(&self, router: &Router<A>) -> Vec<NeighborRow> {
        let rows = router.neighbors().map(|neighbor| {
            let (id, address) = (neighbor.hop.interface, neighbor.hop.address);
            NeighborRow {
                interface: self.name(id),
                address: address.ip(),
                is_dr: router.link(id).is_some_and(|link| link.dr == Some(address)),
                parent_of: neighbor.parent_of,
                silent_for: (self.now() - neighbor.heard_at).as_secs(),
            }
        });
        rows.collect()
    }

    fn traffic_rows<A: Family>(&self, router: &Router<A>) -> Vec<TrafficRow> {
        // A flow that enters a mesh here needs no tree of its group's.
        let entering = router
            .paths()
            .filter(|path| path.parent.is_none())
            .filter_map(|path| path.tree.key.group());
        let entering =
            entering.filter(|group| router.table().has_moved(*group)).map(TreeKey::Group);
        let keys = router
            .trees()
            .map(|tree| tree.key)
            .chain(entering.filter(|key| router.tree(*key).is_none()));
        let rows = BTreeSet::from_iter(keys).into_iter().filter_map(|key| {
            let GroupCounts { packets, bytes, dropped } = self.wiring.dataplane.tree_counters(key);
            let (group, source) = (key.group()?.any(), key.fixed_target().map(A::ip));
            let row = TrafficRow { group, source, forwarded: packets, bytes, dropped };
            (packets + dropped != 0).then_some(row)
        });
        rows.collect()
    }

    fn service_rows(&self) -> Vec<ServiceRow> {
        let rows =
            self.wiring.dataplane.announced().into_iter().map(|(id, announced, ago)| ServiceRow {
                interface: self.name(id),
                protocol: announced.protocol.name(),
                r#type: announced.kind,
                sender: announced.sender,
                ago: ago.as_secs(),
            });
        rows.collect()
    }

    fn drop_rows(&self) -> Vec<DropRow> {
        let rows = self.drops.samples().recent(self.now()).map(|(sample, ago)| DropRow {
            interface: sample.interface.clone(),
            reason: sample.reason.name(),
            sender: sample.sender,
            group: sample.group,
            ago: ago.as_secs(),
        });
        rows.collect()
    }

    pub(super) fn counter_rows(&self) -> Vec<CounterRow> {
        use MessageKind::{Query, Report};
        let row = |id, counter, reason, value| CounterRow {
            interface: self.name(id),
            counter,
            reason,
            value,
        };
        let mut rows = Vec::new();
        for counter in self.wiring.dataplane.counters() {
            rows.push(row(counter.interface, counter.name, counter.reason, counter.value));
        }
        let mut messages = BTreeMap::<_, u64>::new();
        let ipv6 = self.wiring.v6().map(Router::counters).unwrap_or_default();
        for (is_v6, counters) in [(false, self.wiring.v4().counters()), (true, ipv6)] {
            for (id, counter, value) in counters {
                let reason = match counter {
                    Counter::Sent(Query) | Counter::Received(Query) if is_v6 => "mld_query",
                    Counter::Sent(Report) | Counter::Received(Report) if is_v6 => "mld_report",
                    _ => counter.names().1,
                };
                *messages.entry((id, counter, reason)).or_default() += value;
            }
        }
        for ((id, counter, reason), value) in messages {
            rows.push(row(id, counter.names().0, Some(reason), value));
        }
        rows.sort_by_key(|row| (row.interface.is_none(), row.interface.clone()));
        rows
    }
}
