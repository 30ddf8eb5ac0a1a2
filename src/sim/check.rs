//! The invariants of a settled network, checked from outside the routers.
//!
//! 1. Every member that can reach its core gets every packet of every sender that can, once.
//! 2. Each link has one DR, and at most one router that has it as a child for a given tree.
//! 3. No state is left on a router that leads to no member.
//! 4. No packet circulates. This holds at every moment, and `probe` checks it.
//! 5. State and control traffic are bounded, and no router waits for ever.
//! 6. An MSNIP sender transmits exactly when it has a receiver.
//! 7. The outside is asked for exactly what the domain's members want. With PIM or DVMRP it also
//!    gets exactly what it wants, and `backbone` checks both.
//! 8. `explain` finds a fault exactly when a member misses a packet. See `check_explain`.
//! 9. So does `trace`. See `check_trace`.
//! 10. No datagram leaks. This holds at every moment, and `leaks` checks it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::plan::{HostId, PortId, RouterId, SegmentId, SegmentKind};
use super::world::World;
use crate::config::Protocol;
use crate::protocol::Router;
use crate::protocol::view::{Progress, TreeView};
use crate::types::{Channel, Core, Family, Group, IfId, TreeKey, covers};
use crate::wire::cbt::border_group;

/// How many hosts send to each group in one check.
const MAX_SENDERS: usize = 8;

/// A broken invariant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// Its number in the list above.
    pub invariant: u8,
    /// What was seen.
    pub what: String,
}

impl Violation {
    pub(super) fn new(invariant: u8, what: String) -> Self {
        Self { invariant, what }
    }

    pub(super) fn catching(play: impl FnOnce() -> Result<(), Self>) -> Result<(), Self> {
        catch_unwind(AssertUnwindSafe(play))
            .unwrap_or_else(|_| Err(Self::new(5, "a router panicked".into())))
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "invariant {}: {}", self.invariant, self.what)
    }
}

macro_rules! require {
    ($holds:expr, $invariant:literal, $($what:tt)*) => {
        if !$holds {
            return Err(Violation::new($invariant, format!($($what)*)));
        }
    };
}
pub(super) use require;

/// The real state of the network at one moment, against which the routers are checked.
pub(super) struct Truth<A: Family> {
    /// Each router's part of the network: the lowest-numbered router that it is connected with.
    pub partition_of: Vec<RouterId>,
    /// The links on which each tree has members.
    pub members: BTreeMap<TreeKey<A>, BTreeSet<SegmentId>>,
}

impl<A: Family> World<A> {
    pub(super) fn truth(&self) -> Truth<A> {
        let mut truth = Truth { partition_of: self.components(), members: BTreeMap::new() };
        for (host, plan) in self.hosts.iter().zip(&self.plan.hosts) {
            // Only an outside's channels have trees of their own.
            let has_tree = |key: &&TreeKey<A>| {
                !self.is_outside(plan.segment)
                    || self.plan.outside == Protocol::Pim && matches!(key, TreeKey::Channel(_))
            };
            for key in host.joined.iter().filter(has_tree) {
                truth.members.entry(*key).or_default().insert(plan.segment);
            }
        }
        truth
    }

    pub(super) fn is_limited(&self, key: TreeKey<A>) -> bool {
        key.group().is_some_and(|group| self.plan.limited.contains(&group))
    }

    /// The router in the same part as `near` that has a core's address.
    fn core_near(&self, truth: &Truth<A>, near: RouterId, core: Core<A>) -> Option<RouterId> {
        let is_near = |id: &RouterId| {
            self.router(*id).is_some() && truth.partition_of[*id] == truth.partition_of[near]
        };
        let own = Some(near).filter(|near| self.has_address(*near, core.0));
        own.or(self.plan.owner(core.0)).filter(is_near)
    }

    /// Whether some router has joined a tree for a sender, which counts as a member.
    pub(super) fn is_joined_for_sender(&self, key: TreeKey<A>) -> bool {
        let starts_one =
            |router: &Router<A>| matches!(key, TreeKey::Group(_)) && router.joins_for_outside(key);
        self.running().any(|(_, router)| router.joins_for_sender(key) || starts_one(router))
    }

    /// The port on a link whose router sends from this address.
    pub(super) fn port_with(&self, segment: SegmentId, address: A) -> Option<PortId> {
        self.plan.segments[segment].ports.iter().copied().find(|port| {
            let port = &self.plan.ports[*port];
            let link = self.router(port.router).and_then(|router| router.link(port.interface));
            link.is_some_and(|link| link.address == address)
        })
    }

    /// Checks the invariants of a settled network, once.
    pub fn check(&mut self) -> Result<(), Violation> {
        let truth = self.truth();
        self.check_drs()?;
        self.check_borders()?;
        self.check_cores(&truth)?;
        self.check_holders()?;
        for (id, router) in self.running() {
            let mut trees = router.trees().filter(|tree| !self.is_limited(tree.key));
            trees.try_for_each(|tree| self.check_state(&truth, id, router, &tree))?;
        }
        self.check_senders(&truth)?;
        match self.plan.backbone_host() {
            Some(host) => self.check_backbone(&truth, host)?,
            None => self.check_outside(&truth)?,
        }
        self.check_relays(&truth)?;
        self.check_deliveries(&truth, true)
    }

    /// Checks the invariants that depend on no host's timer and no outside protocol.
    pub(super) fn check_repair(&mut self) -> Result<(), Violation> {
        let mut truth = self.truth();
        for (key, links) in &mut truth.members {
            links.retain(|link| !self.is_outside(*link) && !self.waits_for_host(*link, *key));
        }
        self.check_drs()?;
        self.check_cores(&truth)?;
        self.check_deliveries(&truth, false)
    }

    fn check_deliveries(&mut self, truth: &Truth<A>, has_outside: bool) -> Result<(), Violation> {
        let (hosts, groups) = (self.hosts.len(), self.plan.groups.clone());
        let senders = hosts.min(if groups.len() > 100 { 1 } else { MAX_SENDERS });
        for group in groups {
            let first = self.rng.usize(..hosts.max(1));
            for sender in (first..first + senders).map(|place| place % hosts) {
                if has_outside || !self.is_outside(self.plan.hosts[sender].segment) {
                    self.check_delivery(truth, sender, group, has_outside)?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn running(&self) -> impl Iterator<Item = (RouterId, &Router<A>)> {
        (0..self.nodes.len()).filter_map(|id| Some((id, self.router(id)?)))
    }

    pub(super) fn name(&self, router: RouterId) -> &str {
        &self.plan.routers[router].name
    }

    pub(super) fn segment_at(&self, router: RouterId, interface: IfId) -> SegmentId {
        self.plan.ports[self.plan.port_of(router, interface)].segment
    }

    pub(super) fn is_outside(&self, segment: SegmentId) -> bool {
        self.plan.segments[segment].kind == SegmentKind::Outside
    }

    /// A router that works on a link. All of them are in the same part.
    pub(super) fn router_on(&self, segment: SegmentId) -> Option<(RouterId, &Router<A>)> {
        let id = self.plan.ports[self.working_ports(segment).next()?].router;
        Some((id, self.router(id)?))
    }

    /// The link's part of the network, if that holds the tree's root as the link's routers map it.
    pub(super) fn reaches_root(
        &self,
        truth: &Truth<A>,
        segment: SegmentId,
        key: TreeKey<A>,
    ) -> Option<RouterId> {
        let (id, router) = self.router_on(segment)?;
        let root = match key {
            TreeKey::Channel(channel) => self.router_on(self.plan.segment_of(channel.source)?)?.0,
            _ => self.core_near(truth, id, router.table().core_of(key.group()?)?)?,
        };
        (self.router(root).is_some() && truth.partition_of[root] == truth.partition_of[id])
            .then_some(truth.partition_of[id])
    }

    pub(super) fn key_for(&self, sender: HostId, group: Group<A>) -> TreeKey<A> {
        let is_ssm =
            self.nodes.first().is_some_and(|node| covers(&node.config.ssm_ranges, group.address()));
        let source = self.plan.hosts[sender].address;
        if is_ssm { TreeKey::Channel(Channel { source, group }) } else { TreeKey::Group(group) }
    }

    /// The links with members that a sender's packets must reach.
    pub(super) fn audience(
        &self,
        truth: &Truth<A>,
        sender: HostId,
        group: Group<A>,
    ) -> Vec<SegmentId> {
        let key = self.key_for(sender, group);
        let part = self.reaches_root(truth, self.plan.hosts[sender].segment, key);
        let members = truth.members.get(&key).into_iter().flatten().copied();
        let is_reached = |link| part.is_some() && self.reaches_root(truth, link, key) == part;
        members.filter(|link| is_reached(*link)).collect()
    }

    fn check_delivery(
        &mut self,
        truth: &Truth<A>,
        sender: HostId,
        group: Group<A>,
        has_outside: bool,
    ) -> Result<(), Violation> {
        let mut journey = self.probe(sender, group)?;
        journey.copies.retain(|segment, _| has_outside || !self.is_outside(*segment));
        require!(!journey.was_guarded, 1, "a packet from h{sender} to {group} comes round");
        for (link, copies) in &journey.copies {
            require!(*copies == 1, 1, "s{link} carries {copies} copies from h{sender} to {group}");
        }
        if self.plan.limited.contains(&group) {
            return Ok(());
        }
        let (key, mut audience) =
            (self.key_for(sender, group), self.audience(truth, sender, group));
        // An outside that speaks IGMP gets every group.
        let part = self
            .reaches_root(truth, self.plan.hosts[sender].segment, key)
            .filter(|_| key == TreeKey::Group(group) && self.plan.outside == Protocol::Igmp)
            .filter(|_| has_outside);
        let outside = (0..self.plan.segments.len()).filter(|segment| self.is_outside(*segment));
        let is_reached = |link| part.is_some() && self.reaches_root(truth, link, key) == part;
        audience.extend(outside.filter(|link| is_reached(*link)));
        for link in audience {
            let arrives = journey.copies.contains_key(&link);
            require!(arrives, 1, "s{link} gets nothing from h{sender} to {group}");
        }
        Ok(())
    }

    fn check_drs(&self) -> Result<(), Violation> {
        let has_hosts = |id: &SegmentId| {
            matches!(self.plan.segments[*id].kind, SegmentKind::Shared | SegmentKind::HostsOnly)
        };
        for segment in (0..self.plan.segments.len()).filter(has_hosts) {
            let is_dr = |port: &PortId| {
                let port = &self.plan.ports[*port];
                self.router(port.router)
                    .and_then(|router| router.table().interface(port.interface))
                    .is_some_and(|link| link.designated)
            };
            let count = self.working_ports(segment).filter(is_dr).count();
            let has_no_router = self.router_on(segment).is_none();
            require!(count == 1 || has_no_router, 2, "s{segment} has {count} DRs");
        }
        Ok(())
    }

    fn check_borders(&self) -> Result<(), Violation> {
        let borders: Vec<_> = self.running().filter_map(|(_, router)| router.border()).collect();
        let count = borders.iter().filter(|border| border.is_designated).count();
        let expected = usize::from(borders.iter().any(|border| border.upstream.is_some()));
        require!(count == expected, 2, "there are {count} designated border routers");
        Ok(())
    }

    /// A backup serves exactly while its core is gone. Where bootstrap has candidates, all
    /// routers of a part must have learned the same live core.
    fn check_cores(&self, truth: &Truth<A>) -> Result<(), Violation> {
        let parts_with = |has: fn(&Router<A>) -> bool| -> BTreeSet<_> {
            let routers = self.running().filter(|(_, router)| has(router));
            routers.map(|(id, _)| truth.partition_of[id]).collect()
        };
        for (id, router) in self.running() {
            let is_here = |core| self.core_near(truth, id, Core(core)).is_some();
            for entry in &router.config().cores {
                let is_absent = entry.backup.is_some_and(is_here) && !is_here(entry.address);
                let is_right = router.is_absent(entry.address) == is_absent
                    || !is_absent && !is_here(entry.address);
                require!(is_right, 1, "{} errs about {}", self.name(id), entry.address);
            }
        }
        let bsrs = parts_with(|router| router.bootstrap().candidate_bsr.is_some());
        let cores = parts_with(|router| router.bootstrap().candidate_core.is_some());
        let has_candidates = |part| bsrs.contains(&part) && cores.contains(&part);
        for (id, router) in self.running().filter(|(id, _)| has_candidates(truth.partition_of[*id]))
        {
            let first = self.router(truth.partition_of[id]).unwrap_or(router);
            let (name, learned) = (self.name(id), router.table().cores().learned());
            let is_here = |core| self.core_near(truth, id, core).is_some();
            let (agrees, other) =
                (learned == first.table().cores().learned(), self.name(truth.partition_of[id]));
            require!(agrees, 1, "{name} and {other} differ on the cores");
            let all_live = learned.iter().all(|entry| is_here(entry.core));
            require!(all_live, 1, "{name} believes in a core that is gone");
            let own = router.bootstrap().candidate_core;
            let own = own.filter(|own| router.unreachability_of(*own).is_none());
            let is_listed = own.is_none_or(|own| learned.iter().any(|entry| entry.core.0 == own));
            require!(is_listed, 1, "{name} is missing from the core set");
        }
        Ok(())
    }

    fn check_holders(&self) -> Result<(), Violation> {
        let mut holders = BTreeMap::new();
        for (id, router) in self.running() {
            for TreeView { key, children, .. } in router.trees() {
                for link in children.iter().map(|child| self.segment_at(id, *child)) {
                    // Each border of a PIM or DVMRP outside has its own tree, and so has each zone.
                    let is_gated = self.is_outside(link) && self.plan.outside != Protocol::Igmp;
                    let is_shared = is_gated || self.is_limited(key);
                    let (name, first) = (self.name(id), holders.insert((key, link), id));
                    let other = self.name(first.unwrap_or(id));
                    let is_right = first.is_none() || is_shared;
                    require!(is_right, 2, "{other} and {name} both hold s{link} for {key}");
                }
            }
        }
        Ok(())
    }

    fn check_state(
        &self,
        truth: &Truth<A>,
        id: RouterId,
        router: &Router<A>,
        tree: &TreeView<A>,
    ) -> Result<(), Violation> {
        let (name, key) = (self.name(id), tree.key);
        let has_members =
            |segment| truth.members.get(&key).is_some_and(|links| links.contains(&segment));
        let is_own = router.is_static_join(key)
            || matches!(key, TreeKey::Group(_)) && router.joins_for_outside(key)
            || router.border().is_some() && key.group().is_none_or(|group| group == border_group());
        let has_sender = router.joins_for_sender(key);
        let is_cut_off = || tree.target.is_none_or(|core| self.tunnel_to(id, Core(core)).is_none());
        require!(!has_sender || is_cut_off(), 3, "{name} joins {key} for a sender without need");
        let peers = router.tree_peers(key);
        let upstream = match tree.progress {
            Progress::OnTree { hop, .. } => Some(hop.interface),
            Progress::Root(source_link) => source_link,
            Progress::Idle => {
                let is_idle = peers.waiting.is_empty();
                require!(is_idle, 3, "{name} keeps a join for {key} that it does not act on");
                for holder in peers.holders {
                    let is_child = |port: PortId| {
                        let port = &self.plan.ports[port];
                        let tree = self.router(port.router)?.tree(key);
                        tree.filter(|tree| tree.children.contains(&port.interface))
                    };
                    let (link, address) = (self.segment_at(id, holder.interface), holder.address);
                    let holds = self.port_with(link, address).and_then(is_child).is_some();
                    require!(holds, 3, "{name} believes that {address} holds s{link} for {key}");
                }
                return Ok(());
            }
            Progress::NoCore | Progress::NoRoute | Progress::Joining { .. } => {
                let links = self.plan.routers[id].ports.iter().filter(|port| self.works(**port));
                let mut links = links.map(|port| self.plan.ports[*port].segment);
                let link = links.find(|link| has_members(*link));
                // A core's address that is on a live link draws joins even when its router is dead.
                let is_wanted = link.is_some() || is_own || has_sender || !peers.waiting.is_empty();
                require!(is_wanted, 3, "{name} wants {key} for nobody");
                let can_join =
                    link.is_some_and(|link| self.reaches_root(truth, link, key).is_some());
                require!(!can_join, 5, "{name} never gets on the tree of {key}");
                return Ok(());
            }
        };
        let wildcard = tree.target.filter(|_| matches!(key, TreeKey::Group(_)));
        let wildcard = wildcard.and_then(|core| router.tree(TreeKey::Wildcard(Core(core))));
        let is_dr = |link| router.table().interface(link).is_some_and(|link| link.designated);
        let links = self.plan.routers[id].ports.iter().map(|port| self.plan.ports[*port].interface);
        let mut served = links.filter(|link| is_dr(*link) || upstream == Some(*link));
        let mut has_purpose =
            is_own || has_sender || served.any(|link| has_members(self.segment_at(id, link)));
        has_purpose |= peers.children.iter().any(|child| Some(child.interface) == upstream);
        for &child in &tree.children {
            let segment = self.segment_at(id, child);
            let is_attached = |port: PortId| {
                let port = &self.plan.ports[port];
                let tree = self.router(port.router).and_then(|other| other.tree(key));
                let progress = tree.map(|tree| tree.progress);
                matches!(progress, Some(Progress::OnTree { hop, .. }) if hop.interface == port.interface)
            };
            let is_needed = has_members(segment) || self.working_ports(segment).any(is_attached);
            let is_for_wildcard =
                wildcard.as_ref().is_some_and(|wildcard| wildcard.children.contains(&child));
            let is_right = is_needed || is_for_wildcard || self.is_outside(segment);
            require!(is_right, 3, "{name} sends {key} to s{segment} for nobody");
            has_purpose |= is_needed;
        }
        require!(has_purpose, 3, "{name} is on the tree of {key} for nobody");
        Ok(())
    }

    fn check_senders(&self, truth: &Truth<A>) -> Result<(), Violation> {
        for (id, host) in self.plan.hosts.iter().enumerate().filter(|(_, host)| host.uses_msnip) {
            let router = self.router_on(host.segment);
            let ranges = router.map_or(&[][..], |(_, router)| &router.config().msnip.ranges);
            for &group in self.plan.groups.iter().filter(|group| !self.plan.limited.contains(group))
            {
                let members = truth.members.get(&self.key_for(id, group));
                let should_send = !covers(ranges, group.address())
                    || members.is_some_and(|links| links.contains(&host.segment))
                    || !self.audience(truth, id, group).is_empty();
                let sends = self.hosts[id].started.contains(&group);
                let verb = if should_send { "holds" } else { "transmits" };
                let is_excused = sends && self.is_joined_for_sender(TreeKey::Group(group));
                require!(sends == should_send || is_excused, 6, "h{id} wrongly {verb} {group}");
            }
        }
        Ok(())
    }

    fn check_outside(&self, truth: &Truth<A>) -> Result<(), Violation> {
        for (id, host) in
            self.plan.hosts.iter().enumerate().filter(|(_, host)| self.is_outside(host.segment))
        {
            let reported = self.hosts[id].reported.iter().filter(|(_, until)| **until > self.now);
            let reported: BTreeSet<_> = reported.map(|((key, _), _)| *key).collect();
            let groups = self.plan.groups.iter();
            let groups = groups.filter(|group| !self.audience(truth, id, **group).is_empty());
            let wanted: BTreeSet<_> = groups.map(|group| self.key_for(id, *group)).collect();
            let is_excused = |key: TreeKey<A>| {
                self.is_limited(key) || reported.contains(&key) && self.is_joined_for_sender(key)
            };
            if let Some(key) = reported.symmetric_difference(&wanted).find(|key| !is_excused(**key))
            {
                let verb = if wanted.contains(key) { "is not" } else { "is needlessly" };
                require!(false, 7, "s{} {verb} asked for {key}", host.segment);
            }
        }
        Ok(())
    }
}
