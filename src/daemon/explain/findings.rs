//! What keeps a group's packets from arriving, and the cure.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Case, list};
use crate::daemon::drops::is_ordinary;
use crate::daemon::interfaces::Condition;
use crate::forward::DropReason;
use crate::protocol::Refusal;
use crate::protocol::view::{LinkView, MemberView, Progress};
use crate::types::{TreeKey, covers};
use crate::wire::igmp::Version;

/// One cause of packets not arriving.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    /// Its name in `docs/troubleshooting.md`.
    pub code: String,
    /// False if a healthy network may well look like this.
    pub is_fault: bool,
    /// What is the matter.
    pub cause: String,
    /// What to do about it.
    pub cure: String,
}

fn fault(code: &str, cause: String, cure: impl Into<String>) -> Finding {
    Finding { code: code.into(), is_fault: true, cause, cure: cure.into() }
}

fn note(code: &str, cause: String, cure: impl Into<String>) -> Finding {
    Finding { is_fault: false, ..fault(code, cause, cure) }
}

impl Case<'_> {
    pub(super) fn findings(&self) -> Vec<Finding> {
        if self.group.is_link_local() {
            let cause = "No router forwards a group in 224.0.0.0/24.".to_owned();
            return vec![fault(
                "link_local",
                cause,
                "Use another group, such as one in 239.0.0.0/8.",
            )];
        }
        let mut all = self.dropped_lately();
        all.extend(self.broken_interfaces());
        all.extend(self.boundary());
        all.extend(self.no_core());
        all.extend(self.no_route());
        all.extend(self.join_unanswered());
        all.extend(self.core_mismatch());
        all.extend(self.tunnel_silent());
        all.extend(self.core_silent());
        all.extend(self.older_igmp());
        all.extend(self.limit());
        all.extend(self.no_members());
        all.extend(self.not_designated());
        all.sort_by_key(|finding| !finding.is_fault);
        all
    }

    /// What only the packets themselves tell. The other reasons follow from the router's state.
    fn dropped_lately(&self) -> Vec<Finding> {
        use DropReason::*;
        let mut senders = BTreeMap::<_, Vec<_>>::new();
        for (sample, ago) in self.daemon.drops.recent(self.daemon.now()) {
            let is_meant = sample.group == self.group
                && (!self.is_source_given || self.source == Some(sample.sender))
                && self.interface.is_none_or(|name| sample.interface.as_deref() == Some(name));
            let is_told = sample.reason == SourceFiltered
                || !(is_ordinary(sample.reason) || matches!(sample.reason, NoCore | InterfaceDown));
            if is_meant && is_told {
                let place = sample.interface.as_ref().map(|name| format!("on {name}"));
                let place = place.unwrap_or_else(|| "in IP-in-IP".to_owned());
                let sender = format!("{} {place} ({} s ago)", sample.sender, ago.as_secs());
                senders.entry(sample.reason).or_default().push(sender);
            }
        }
        let finding = |(reason, senders): (DropReason, Vec<String>)| {
            let (why, cure) = self.about(reason);
            let cause = format!("Packets from {} were dropped. {why}", list(senders));
            Finding { is_fault: !is_ordinary(reason), ..fault(reason.name(), cause, cure) }
        };
        senders.into_iter().map(finding).collect()
    }

    fn about(&self, reason: DropReason) -> (String, &'static str) {
        let branches = self.tree.iter().flat_map(|tree| tree.children.clone());
        let parent = match self.progress() {
            Progress::OnTree { hop, .. } => Some(hop.interface),
            _ => None,
        };
        let way = self.target.and_then(|target| self.daemon.router.lookup(target));
        let parent = parent.or(way.map(|hop| hop.interface));
        let mut links: Vec<_> =
            branches.chain(parent).filter_map(|id| self.daemon.router.link(id)).collect();
        match reason {
            DropReason::TtlExpired => (
                "They arrive with TTL 1, which is every socket's default and stays on its link."
                    .into(),
                "Make the sender set a TTL above the number of routers on the way: the socket \
                 option IP_MULTICAST_TTL, `iperf -T 32`, or `?ttl=32` in ffmpeg's URL.",
            ),
            DropReason::TtlThreshold => {
                links.retain(|link| link.spec.settings.ttl_threshold > 1);
                let each = links.iter().map(|link| {
                    format!("{} on {}", link.spec.settings.ttl_threshold, link.spec.name)
                });
                let why = format!("Their TTL is not above the threshold: {}.", list(each));
                (why, "Raise the sender's TTL, or lower the interface's `ttl_threshold`.")
            }
            DropReason::TooBig => {
                let narrowest = links.iter().min_by_key(|link| link.spec.mtu).map(|link| link.spec);
                let mtu =
                    narrowest.map(|spec| format!(" The MTU of {} is {}.", spec.name, spec.mtu));
                let why = "They do not fit an outgoing link, and forbid fragmentation.";
                (
                    format!("{why}{}", mtu.unwrap_or_default()),
                    "Send smaller datagrams, let the sender allow fragmentation \
                     (IP_MTU_DISCOVER off), or raise that MTU.",
                )
            }
            DropReason::NotCore => (
                "Their DR takes this router for the group's core, and this router does not.".into(),
                "Give all routers the same `cores`; compare `cbtd show cores GROUP` on each.",
            ),
            DropReason::SourceFiltered => (
                reason.meaning().into(),
                "If that is not meant, let a receiver ask for this source.",
            ),
            _ => (reason.meaning().into(), "Look this name up in the troubleshooting guide."),
        }
    }

    fn broken_interfaces(&self) -> Vec<Finding> {
        let all = || self.daemon.interfaces.all.values();
        let mut names = BTreeMap::<_, Vec<_>>::new();
        for one in all().filter(|one| self.interface.is_none_or(|name| *one.name == *name)) {
            let name = match &one.condition {
                Condition::Failed(why) => format!("{} ({why})", one.name),
                _ => one.name.to_string(),
            };
            let is_cut = matches!(one.condition, Condition::Down | Condition::NoAddress);
            let is_tunnel = one.settings.remote.is_some();
            let state = if is_cut && is_tunnel { "tunnel" } else { one.condition.name() };
            names.entry(state).or_default().push(name);
        }
        let patterns = self.daemon.router.config().interfaces.iter().map(|entry| &entry.name);
        let globs = patterns.filter(|pattern| pattern.as_name().is_none());
        for glob in globs.filter(|glob| !all().any(|one| glob.matches(&one.name))) {
            if self.interface.is_none() {
                names.entry(Condition::Absent.name()).or_default().push(glob.to_string());
            }
        }
        if let Some(name) = self.interface.filter(|_| names.is_empty()) {
            let cause = format!("The router does not use an interface {name}.");
            let cure = "Check that it exists, and add it to `interfaces`.";
            return vec![fault("interface_unused", cause, cure)];
        }
        let finding = |(state, names): (&str, Vec<String>)| {
            let (code, cause, cure) = match state {
                "absent" => (
                    "interface_absent",
                    "No device has the name",
                    "Create it, or correct the name in `interfaces`. It is used once it appears.",
                ),
                "down" => (
                    "interface_down",
                    "Down or without carrier:",
                    "Run `ip link set NAME up`, and check the far end.",
                ),
                "no-address" => (
                    "no_address",
                    "There is no IPv4 address on",
                    "Run `ip address add ADDRESS/LENGTH dev NAME`.",
                ),
                "tunnel" => (
                    "tunnel_down",
                    "No way from `local` to `remote`:",
                    "Give this machine the address `local`, and a unicast route to `remote`.",
                ),
                "failed" => ("interface_failed", "The router cannot open", "Remove that cause."),
                _ => return None,
            };
            Some(fault(code, format!("{cause} {}.", list(names)), cure))
        };
        names.into_iter().filter_map(finding).collect()
    }

    fn boundary(&self) -> Option<Finding> {
        let mut is_fault = false;
        let mut places = Vec::new();
        let way = self.target.and_then(|target| self.daemon.router.lookup(target));
        for (id, link) in self.links() {
            let boundary = &link.spec.settings.boundary;
            if let Some(range) = boundary.iter().find(|one| one.contains(&self.group.address())) {
                is_fault |=
                    self.is_asked_about(&link) || way.is_some_and(|hop| hop.interface == id);
                places.push(format!("{range} on {}", link.spec.name));
            }
        }
        let cause =
            format!("The group neither enters nor leaves at the boundary {}.", list(&places));
        let cure = "If it should, narrow that `boundary` or use a group outside it.";
        (!places.is_empty()).then(|| Finding { is_fault, ..fault("boundary", cause, cure) })
    }

    fn no_core(&self) -> Option<Finding> {
        if self.is_ssm || self.target.is_some() {
            return None;
        }
        let bootstrap = self.daemon.router.bootstrap();
        let cure = "Add a range that covers it to `cores` on every router, or to some router's \
                    `bootstrap.candidate_core.groups`.";
        let (why, cure) = match bootstrap.bsr {
            Some(bsr) => (format!("the BSR {} has no candidate for it", bsr.address), cure),
            None if bootstrap.candidate_bsr.is_some() => (
                "the election of a BSR is still under way".to_owned(),
                "Wait: this is normal for the first seconds of a network.",
            ),
            None => ("no BSR has been heard".to_owned(), cure),
        };
        Some(fault("no_core", format!("No entry of `cores` covers the group, and {why}."), cure))
    }

    fn no_route(&self) -> Option<Finding> {
        let target = self.target.filter(|target| !self.is_local(*target))?;
        let is_wanted = self.progress() == Progress::NoRoute;
        let what = if self.is_ssm { "source" } else { "core" };
        let cause = match self.daemon.router.lookup(target) {
            None => {
                format!("No route to the {what} {target} leads over an interface of this router.")
            }
            Some(hop) if is_wanted => format!(
                "The route to the {what} {target} leads over {}, where no join may go: it is \
                 `hosts_only`, the border's upstream, or has a boundary.",
                self.name(hop.interface)
            ),
            Some(_) => return None,
        };
        let cure = format!(
            "Add one through a neighbouring cbtd router, with `ip route add {target} via \
             NEIGHBOUR` or in `routes`, and have its interface in `interfaces`."
        );
        // Without members, IP-in-IP needs only the kernel's route.
        let mut routes = self.daemon.interfaces.kernel.routes.iter();
        let is_routed = routes.any(|hop| hop.prefix.contains(&target) && hop.device.is_some());
        let is_fault = is_wanted || self.is_ssm || !is_routed;
        Some(Finding { is_fault, ..fault("no_route", cause, cure) })
    }

    fn join_unanswered(&self) -> Option<Finding> {
        let Progress::Joining { hop, overdue } = self.progress() else { return None };
        let is_heard = self.daemon.router.neighbors().any(|neighbor| neighbor.hop == hop);
        let cure = if is_heard {
            "That router speaks CBT, so the fault is there or beyond: run `cbtd explain` on it."
        } else {
            "No CBT has been heard from it. Check that it runs cbtd on this link, and that nothing \
             filters IP protocol 7. Routers without cbtd are crossed with a tunnel."
        };
        let cause = format!("The join through {} has had no answer.", self.hop(hop));
        Some(Finding { is_fault: overdue, ..fault("join_unanswered", cause, cure) })
    }

    fn core_mismatch(&self) -> Option<Finding> {
        let router = &self.daemon.router;
        let own = router.table().core_of(self.group).map(|core| core.0);
        let (own, followed) = (own.or(self.target).filter(|_| !self.is_ssm)?, self.target?);
        let peers = router.tree_peers(TreeKey::Group(self.group));
        let children = peers.children.into_iter().map(|child| (child, followed));
        let others = peers.waiting.into_iter().chain(children).filter(|(_, core)| *core != own);
        let others: Vec<_> =
            others.map(|(hop, core)| format!("{} names {core}", self.hop(hop))).collect();
        let cause = format!("For this router the core is {own}, but {}.", list(&others));
        let cure = "Give all routers the same `cores`; compare `cbtd show cores GROUP` on each. \
                    Under bootstrap this passes within seconds.";
        (!others.is_empty()).then(|| fault("core_mismatch", cause, cure))
    }

    fn tunnel_silent(&self) -> Option<Finding> {
        let router = &self.daemon.router;
        let hop = router.lookup(self.target?)?;
        let is_tunnel = router.link(hop.interface)?.spec.settings.remote.is_some();
        let cause = format!("Nothing is heard from the tunnel's far end, {}.", self.hop(hop));
        let cure = "Check that it runs, that both ends have the same `encapsulation` and `port`, \
                    and that no firewall is in the way.";
        let is_silent = is_tunnel && !router.neighbors().any(|neighbor| neighbor.hop == hop);
        is_silent.then(|| fault("tunnel_silent", cause, cure))
    }

    fn core_silent(&self) -> Option<Finding> {
        let core = self.target.filter(|_| !self.is_ssm)?;
        let mut feeds = self.daemon.router.interest();
        feeds.find(|feed| feed.core.0 == core && feed.groups.is_none())?;
        let cause = format!(
            "The core {core} does not say which groups have members, so MSNIP senders hold and a \
             border joins nothing outside."
        );
        let cure = "The core needs a unicast route back here, and the routers between must forward \
                    IP protocol 7.";
        Some(fault("core_silent", cause, cure))
    }

    fn older_igmp(&self) -> Option<Finding> {
        let is_older = |link: &LinkView| link.querier.is_some() && link.version < Version::V3;
        let links = self.links().filter(|(_, link)| self.is_ssm && is_older(link));
        let names: Vec<_> = links.map(|(_, link)| &link.spec.name).collect();
        let cause =
            format!("Hosts cannot name a source on {}: its IGMP is older than v3.", list(&names));
        let cure = "Set `igmp.version: 3`, and stop the older querier that the log names.";
        (!names.is_empty()).then(|| note("older_igmp", cause, cure))
    }

    fn limit(&self) -> Option<Finding> {
        use Refusal::*;
        let limits = [GroupLimit, MembershipLimit, SourceLimit, PendingJoinLimit];
        let is_refusing = |limit: &Refusal| self.daemon.router.is_refusing(*limit);
        let limit = limits.into_iter().find(is_refusing).filter(|_| self.tree.is_none())?;
        let cause = format!("The group may be among those that were refused. {}", limit.meaning());
        Some(fault(limit.name(), cause, "Raise that limit, and reload."))
    }

    fn no_members(&self) -> Option<Finding> {
        let wants = |member: &MemberView| {
            !self.is_ssm || self.source.is_some_and(|source| member.filter.admits(source))
        };
        if self.progress() != Progress::Idle || self.members.iter().any(wants) {
            return None;
        }
        let is_root = match self.target {
            Some(source) if self.is_ssm => {
                self.links().any(|(_, link)| covers(&link.spec.subnets, source))
            }
            target => target.is_some_and(|core| self.is_local(core)),
        };
        let cure = match self.is_ssm {
            true => {
                "A receiver must name the source, over IGMPv3: `cbtd recv GROUP:PORT --source IP`. \
                 A join for any source is refused in `ssm_ranges`."
            }
            false => {
                "Start a receiver, and check with `ip maddress` that it joined on the right \
                 interface. For a device that sends no IGMP, use `static_groups`."
            }
        };
        Some(if is_root {
            let cause = "This router is the root, and no host or router has joined.";
            fault("no_members", cause.into(), cure)
        } else {
            let cause = "No host here has joined, and no router joins through this one. Senders \
                         here need no member beside them.";
            note("no_members", cause.into(), cure)
        })
    }

    fn not_designated(&self) -> Option<Finding> {
        let is_branch = |id| self.tree.as_ref().is_some_and(|tree| tree.children.contains(&id));
        let is_parent =
            |id| matches!(self.progress(), Progress::OnTree { hop, .. } if hop.interface == id);
        let mut drops = self.daemon.drops.recent(self.daemon.now()).collect::<Vec<_>>();
        drops.retain(|(one, _)| (one.group, one.reason) == (self.group, DropReason::NotDesignated));
        let links = self.links().filter(|(id, link)| {
            let is_used = self.is_asked_about(link)
                || self.members.iter().any(|member| member.interface == *id)
                || drops.iter().any(|(one, _)| one.interface.as_deref() == Some(&*link.spec.name));
            is_used && link.dr != Some(link.spec.address) && !is_branch(*id) && !is_parent(*id)
        });
        let places = links.map(|(_, link)| match link.dr {
            Some(dr) => format!("{} (the DR is {dr})", link.spec.name),
            None => format!("{} (the election is under way)", link.spec.name),
        });
        let places: Vec<_> = places.collect();
        let cause = format!(
            "Only the DR acts for a link's members and senders, and this router is not the DR on {}.",
            list(&places)
        );
        let cure = "Run `cbtd explain` on the DR, or give this router a lower `preference` there.";
        (!places.is_empty()).then(|| note("not_designated", cause, cure))
    }
}
