//! Collects what a router knows of one group, and words the summary lines of `cbtd explain`.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::{LISTED, MachineState, Question, Sample, count_packets, list, paths};
use crate::config::Config;
use crate::forward::{Arrival, Decision, Header, SourceFilter, Table, decide_carried};
use crate::protocol::view::{LinkView, MemberView, Progress, TreeView};
use crate::protocol::{Hop, Router};
use crate::types::{Both, Channel, Family, Group, IfId, TreeKey, covers};

/// The router, its machine, and the group and tree that the question is about.
pub(super) struct Facts<'a, A: Family> {
    pub router: &'a Router<A>,
    pub config: &'a Config<A>,
    pub table: &'a Table<A>,
    pub machine: &'a MachineState<'a, A>,
    pub group: Group<A>,
    pub is_ssm: bool,
    /// The source in the question, or else the first that has a channel here.
    pub source: Option<A>,
    pub is_source_given: bool,
    pub interface: Option<&'a str>,
    /// The sources that have a channel or members here.
    pub channels: BTreeSet<A>,
    pub tree: Option<TreeView<A>>,
    /// The core, or a channel's source.
    pub target: Option<A>,
    pub members: Vec<MemberView<A>>,
}

impl<'a, A: Family> Facts<'a, A> {
    pub fn open(
        router: &'a Router<A>,
        machine: &'a MachineState<'a, A>,
        question: &'a Question,
    ) -> Self {
        let group = question.group.only().unwrap_or(Group::FIRST);
        let is_ssm = router.table().is_ssm(group);
        let mut members: Vec<_> = router.members().filter(|member| member.group == group).collect();
        members.sort_by_key(|member| member.interface);
        let mut channels = BTreeSet::new();
        if is_ssm {
            let keys = router.trees().map(|tree| tree.key).filter(|key| key.group() == Some(group));
            channels.extend(
                keys.filter_map(TreeKey::fixed_target).filter(|source| !source.is_unspecified()),
            );
            for member in &members {
                if let SourceFilter::Include(sources) = &member.filter {
                    channels.extend(sources.iter());
                }
            }
        }
        let source = question.source.and_then(A::of).or(channels.first().copied());
        let channel = |source| router.tree(TreeKey::Channel(Channel { source, group }));
        let tree = match is_ssm {
            true => source.and_then(channel).or_else(|| channel(A::UNSPECIFIED)),
            false => router.tree(TreeKey::Group(group)),
        };
        let mapped = if is_ssm { source } else { router.table().core_of(group).map(|core| core.0) };
        let followed = tree.as_ref().filter(|tree| tree.progress != Progress::Idle);
        let target = followed.and_then(|tree| tree.target);
        let target = target.filter(|target| !target.is_unspecified()).or(mapped);
        Self {
            router,
            config: router.config(),
            table: router.table(),
            machine,
            group,
            is_ssm,
            source,
            is_source_given: question.source.is_some(),
            interface: question.interface.as_deref(),
            channels,
            tree,
            target: target.filter(|_| !group.is_link_local()),
            members,
        }
    }

    pub fn name(&self, id: IfId) -> String {
        self.router.link(id).map_or("?", |link| &link.spec.name).to_owned()
    }

    pub fn names(&self, ids: impl IntoIterator<Item = IfId>) -> String {
        let mut names: Vec<_> = ids.into_iter().map(|id| self.name(id)).collect();
        names.sort_unstable();
        list(names)
    }

    pub fn hop(&self, hop: Hop<A>) -> String {
        format!("{} on {}", hop.address, self.name(hop.interface))
    }

    /// Whether this interface leads to a peer in the mesh.
    pub fn is_peer(&self, id: IfId) -> bool {
        self.router.link(id).is_some_and(|link| link.spec.settings.is_of_mesh())
    }

    /// Whether the interface with this name is a device that `ip route` can lead over.
    pub fn has_kernel_routes(&self, name: &str) -> bool {
        self.links().any(|(_, link)| link.spec.name == name && link.spec.settings.is_device())
    }

    pub fn has_neighbor_on(&self, id: IfId) -> bool {
        self.router.neighbors().any(|neighbor| neighbor.hop.interface == id)
    }

    /// How many of a tree's packets were forwarded, and how many dropped.
    pub fn counts(&self, key: TreeKey<A>) -> (u64, u64) {
        (self.machine.counts)(key)
    }

    pub fn progress(&self) -> Progress<A> {
        self.tree.as_ref().map_or(Progress::Idle, |tree| tree.progress)
    }

    pub fn is_local(&self, address: A) -> bool {
        self.table.is_local(address)
    }

    /// The working interfaces, sorted by name.
    pub fn links(&self) -> impl Iterator<Item = (IfId, LinkView<'a, A>)> + use<'a, A> {
        let mut links: Vec<_> = self.router.links().collect();
        links.sort_unstable_by_key(|(_, link)| &link.spec.name);
        links.into_iter()
    }

    /// Whether the question names this link, or a source on this link.
    pub fn is_asked_about(&self, link: &LinkView<A>) -> bool {
        match (self.interface, self.source) {
            (Some(name), _) => link.spec.name == name,
            (None, source) => source.is_some_and(|source| {
                let located = self.router.locate(source).filter(|located| located.is_on_link);
                covers(&link.spec.subnets, source)
                    || located.is_some_and(|route| self.name(route.hop.interface) == link.spec.name)
            }),
        }
    }

    /// The upstream that a gateway fetches the channel from, with or without a route.
    pub fn upstream(&self) -> Option<IfId> {
        let Progress::Root(Some(id)) = self.progress() else { return None };
        Some(id).filter(|id| self.config.is_gateway() && self.config.is_upstream(&self.name(*id)))
    }

    /// Whether the question names this sender, or names none.
    pub fn is_about(&self, sender: A) -> bool {
        !self.is_source_given || self.source == Some(sender)
    }

    /// The next hop to the core or source.
    pub fn next_hop(&self) -> Option<Hop<A>> {
        self.router.lookup(self.target.filter(|target| !self.is_local(*target))?)
    }

    pub fn has_members_on(&self, id: IfId) -> bool {
        let wants = |member: &MemberView<A>| {
            !self.is_ssm || member.filter.admits(self.source.unwrap_or(A::UNSPECIFIED))
        };
        self.members.iter().any(|member| member.interface == id && wants(member))
            || self.has_static_range(id)
    }

    fn has_static_range(&self, id: IfId) -> bool {
        let link = self.table.interface(id).filter(|_| !self.is_ssm);
        link.is_some_and(|link| covers(&link.static_ranges, self.group.address()))
    }

    /// The recent drops that match the question, each with its age.
    pub fn drops(&self) -> impl Iterator<Item = (&'a Sample, Duration)> {
        self.machine.drops.recent(self.machine.now).filter(|(sample, _)| {
            sample.group == self.group.any()
                && (!self.is_source_given || self.source == A::of(sample.sender))
                && self.interface.is_none_or(|name| sample.interface.as_deref() == Some(name))
        })
    }

    pub fn kind(&self) -> String {
        let group = self.group;
        match self.source {
            _ if group.is_link_local() => format!("{group}, which never leaves its link"),
            _ if self.table.has_source_trees(group) => {
                format!("{group}, with a tree for each sending machine")
            }
            _ if !self.is_ssm => format!("{group}, with one tree for all senders"),
            None => format!("{group}, with a tree for each source"),
            Some(source) if self.is_source_given || self.channels.len() == 1 => {
                format!("{group} from {source}, with a tree of its own")
            }
            Some(source) => {
                let others = list(self.channels.iter().skip(1));
                format!("{group} from {source}; use --source for {others}")
            }
        }
    }

    pub fn core(&self) -> String {
        let (router, group) = (self.router, self.group);
        let map = router.table().cores();
        let own = |address| if self.is_local(address) { " (this router)" } else { "" };
        if group.is_link_local() {
            "none needed".into()
        } else if self.is_ssm {
            "none needed: the group is in `ssm_ranges`".into()
        } else if let Some((range, core)) = map.configured_for(group) {
            format!("{core}{}, from `cores`, for {range}", own(core.0))
        } else if let Some(mesh) = &self.machine.mesh
            && let Some(core) = self.target.filter(|_| map.zone_of(group).is_none())
        {
            let router = mesh.routers.iter().find(|peer| peer.id.address::<A>() == core);
            let name =
                router.filter(|_| !self.is_local(core)).map(|peer| format!(" ({})", peer.name));
            format!("{core}{}{}, chosen by the mesh", own(core), name.unwrap_or_default())
        } else if let Some(learned) = map.learned_for(group) {
            let (core, range) = (learned.core, learned.groups);
            let bsr = router.bootstrap().bsr.map(|bsr| format!(" from the BSR {}", bsr.address));
            let rule = match map.deciding_rule(group, learned) {
                "no rival" => "the only candidate".to_owned(),
                rule => format!("chosen by {rule}"),
            };
            format!("{core}{}, learned{} for {range}; {rule}", own(core.0), bsr.unwrap_or_default())
        } else if let Some((zone, core)) = map.zone_of(group).zip(map.core_of(group)) {
            format!("{core}{}, chosen inside the boundary of {}", own(core.0), zone.groups)
        } else if let Some(target) = self.target {
            format!("{target}{}, as other routers' joins say", own(target))
        } else {
            "none".into()
        }
    }

    pub fn route(&self) -> String {
        if let Some(id) = self.upstream() {
            return format!("from the upstream {}", self.name(id));
        }
        let (router, Some(target)) = (self.router, self.target) else { return "-".into() };
        let whose = match router.configured_route(target) {
            Some(_) => "`routes`",
            None if self.is_ssm && router.dvmrp_next_hop(target).is_some() => "DVMRP",
            None => "the kernel's routes",
        };
        match router.lookup(target) {
            _ if self.is_local(target) => format!("{target} is this router's own address"),
            None => format!("none to {target}"),
            Some(hop) if self.is_peer(hop.interface) => {
                format!("to {target} over {}", self.name(hop.interface))
            }
            Some(hop) if hop.address == target => format!("{}, directly", self.hop(hop)),
            Some(hop) => format!("to {target} via {}, from {whose}", self.hop(hop)),
        }
    }

    pub fn role(&self) -> String {
        // A gateway sends nothing to its upstream.
        let is_open = |id: &IfId| self.table.interface(*id).is_none_or(|link| !link.is_mute);
        let children = self.tree.iter().flat_map(|tree| tree.children.clone());
        let children = self.names(children.filter(is_open));
        match self.progress() {
            Progress::Idle if self.is_on_wildcard() => "off the group's own tree, but on the one that brings all of the core's groups to a border".into(),
            Progress::Idle if paths::children(self).next().is_some() => "off the group's shared tree, and on those under Paths".into(),
            Progress::Idle => "off the tree".into(),
            Progress::NoCore | Progress::NoRoute => "off the tree, and unable to join".into(),
            Progress::Joining { hop, .. } => format!("joining, through {}", self.hop(hop)),
            Progress::OnTree { hop, parent } => {
                let parent = self.hop(Hop { address: parent, ..hop });
                format!("on the tree; parent {parent}; branches: {children}")
            }
            Progress::Root(_) if self.is_ssm => {
                format!("the source's router; branches: {children}")
            }
            Progress::Root(_) => format!("the core; branches: {children}"),
        }
    }

    fn is_on_wildcard(&self) -> bool {
        let entry = self.table.shared_tree(self.group).filter(|_| !self.is_ssm);
        entry.is_some_and(|entry| !entry.branches.is_empty())
    }

    pub fn members(&self) -> String {
        let ranged = self.links().filter(|(id, _)| self.has_static_range(*id));
        list(ranged.map(|(_, link)| format!("{} (static range)", link.spec.name)).chain(
            self.members.iter().map(|member| {
                let name = self.name(member.interface);
                match &member.filter {
                    _ if member.is_static => format!("{name} (static)"),
                    SourceFilter::Any if member.has_programs => {
                        format!("{name} (this machine's programs)")
                    }
                    SourceFilter::Any => name,
                    SourceFilter::Include(sources) => {
                        format!("{name} (only {})", list(sources.iter()))
                    }
                    SourceFilter::Exclude(sources) => {
                        format!("{name} (not {})", list(sources.iter()))
                    }
                }
            }),
        ))
    }

    /// Whether the group travels in its carrier group here, and has no tree of its own.
    fn is_relayed(&self) -> bool {
        self.group.is_link_local()
            || self.links().any(|(_, link)| covers(&link.spec.settings.relay, self.group.address()))
    }

    /// What `forward::decide` does with a packet that has the highest TTL, in words.
    fn fate(&self, arrival: Arrival, source: A) -> String {
        let header = Header { source, group: self.group, ttl: u8::MAX };
        let table = self.table;
        // Where a link does not list a relayed group, only routers bring it.
        let carried = arrival.interface().filter(|id| {
            let is_listed =
                table.interface(*id).is_some_and(|link| covers(&link.relay, self.group.address()));
            !is_listed && table.shared_tree(self.group.carrier()).is_some()
        });
        let router = carried
            .and_then(|id| self.router.neighbors().find(|router| router.hop.interface == id));
        let carried = router.map(|router| {
            decide_carried(table, (router.hop.interface, router.hop.address), &header)
        });
        let relayed = carried.filter(|decision| matches!(decision, Decision::Relay(_)));
        let relayed = relayed.filter(|_| self.is_relayed());
        match relayed.unwrap_or_else(|| paths::foresee(self.router, arrival, &header)) {
            Decision::Replicate(outputs) => match outputs.registration() {
                None => format!("sent on {}", self.names(outputs)),
                Some(to) if outputs.clone().next().is_none() => {
                    format!("sent to the RP {} in a Register", to.rp)
                }
                Some(to) => format!(
                    "sent on {}, and to the RP {} in a Register",
                    self.names(outputs),
                    to.rp
                ),
            },
            Decision::Mesh(spread) => {
                let links = BTreeSet::from_iter(spread.outputs.into_iter().chain(spread.shared));
                let register = spread
                    .registration
                    .map(|to| format!(", and to the RP {} in a Register", to.rp));
                format!("sent on {}{}", self.names(links), register.unwrap_or_default())
            }
            Decision::Encapsulate(core) => format!("sent to the core {core} in IP-in-IP"),
            Decision::Relay(relay) => {
                let others = relay.onward().next().map(|_| "other routers".to_owned());
                let links = relay.links().map(|(id, _)| self.name(id));
                format!("relayed to {}", list(links.chain(others)))
            }
            Decision::Drop(reason) => format!("dropped ({})", reason.name()),
        }
    }

    pub fn packets(&self) -> Vec<String> {
        // A documentation address (RFC 5737), which stands for a sender on none of the links.
        let (v4, v6) = (Ipv4Addr::new(203, 0, 113, 1), Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 1));
        let far_sender = Both { v4, v6 }.get();
        let is_narrowed =
            self.interface.is_some() || self.links().any(|(_, link)| self.is_asked_about(&link));
        let mut fates: Vec<(String, Vec<IfId>)> = Vec::new();
        for (id, link) in self.links().filter(|(_, link)| !is_narrowed || self.is_asked_about(link))
        {
            let hosts = link.spec.subnets.iter().flat_map(|subnet| {
                let (first, last) = (subnet.first().bits(), subnet.last().bits());
                let ends = u128::from(last - first > 1);
                (first + ends..=last - ends).take(4).map(|bits| subnet.addr().with_bits(bits))
            });
            let mut hosts =
                hosts.filter(|host| !self.is_local(*host) && Some(*host) != self.target);
            let fate =
                self.fate(Arrival::Native(id), self.source.or(hosts.next()).unwrap_or(far_sender));
            match fates.iter_mut().find(|(other, _)| *other == fate) {
                Some((_, ids)) => ids.push(id),
                None => fates.push((fate, vec![id])),
            }
        }
        let more: Vec<_> =
            fates.drain(fates.len().min(LISTED)..).flat_map(|(_, ids)| ids).collect();
        if !more.is_empty() {
            fates.push(("ask with --interface".into(), more));
        }
        let line = |(fate, ids): (String, Vec<IfId>)| format!("from {}: {fate}", self.names(ids));
        let mut lines: Vec<_> = fates.into_iter().map(line).collect();
        let takes_wrapped = !self.is_ssm && !self.table.has_source_trees(self.group);
        if takes_wrapped && !is_narrowed && self.target.is_some_and(|core| self.is_local(core)) {
            let fate = self.fate(Arrival::Encapsulated, self.source.unwrap_or(far_sender));
            lines.push(format!("in IP-in-IP: {fate}"));
        }
        if lines.is_empty() {
            lines.push("none can arrive".into());
        }
        lines
    }

    pub fn traffic(&self) -> String {
        let own = self.table.has_moved(self.group).then_some(TreeKey::Group(self.group));
        let key =
            self.tree.as_ref().map(|tree| tree.key).filter(|key| self.table.tree(*key).is_some());
        match key.or(own).map(|key| self.counts(key)) {
            Some((forwarded, dropped)) => {
                format!("{} forwarded, {dropped} dropped", count_packets(forwarded))
            }
            None => "counted only on the tree".into(),
        }
    }
}
