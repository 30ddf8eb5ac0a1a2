//! The rows of `cbtd show cores` and `msnip`. Their field names are a stable interface for users.

use std::net::{IpAddr, Ipv4Addr};

use serde::Serialize;

use super::show::Name;
use crate::daemon::state::Daemon;
use crate::protocol::Router;
use crate::types::{Core, Family, Group, Net};

/// How many groups all rows of `show msnip` together list.
const MAX_LISTED_GROUPS: usize = 200_000;

#[derive(Default, Serialize)]
pub(super) struct CoreRow {
    role: &'static str,
    address: Option<IpAddr>,
    groups: Option<Net<IpAddr>>,
    origin: Option<&'static str>,
    priority: Option<u8>,
    hash: Option<u32>,
    /// The rule by which the group that was asked about maps to this core.
    chosen_by: Option<&'static str>,
}

#[derive(Default, Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MsnipRow {
    role: &'static str,
    address: Option<Ipv4Addr>,
    interface: Option<Name>,
    state: &'static str,
    /// In seconds.
    expires: Option<u64>,
    /// How many groups have receivers.
    groups: Option<usize>,
    /// True if `groups` and `transmit` leave some out.
    cut_short: Option<bool>,
    transmit: Option<Vec<Group>>,
}

impl Daemon {
    /// With a group, only the cores whose range covers it.
    pub(super) fn core_rows(&self, group: Option<Group<IpAddr>>) -> Vec<CoreRow> {
        self.gather(
            |_, router| Self::cores_of(router, group),
            |_, router| Self::cores_of(router, group),
        )
    }

    fn cores_of<A: Family>(router: &Router<A>, asked: Option<Group<IpAddr>>) -> Vec<CoreRow> {
        let group = asked.and_then(Group::only::<A>);
        if group.is_none() && asked.is_some() {
            return Vec::new();
        }
        let table = router.table();
        let no_core = |origin| {
            let groups = group.map(|group| group.address().ip().into());
            CoreRow { role: "no-core", groups, origin, ..CoreRow::default() }
        };
        if group.is_some_and(|group| table.is_ssm(group)) {
            return vec![no_core(Some("ssm_ranges"))];
        }
        let map = table.cores();
        let covers = |range: &Net<A>| group.is_none_or(|group| range.contains(&group.address()));
        let row = |groups: Net<A>, core: Core<A>, origin| CoreRow {
            role: "core",
            address: Some(core.0.ip()),
            groups: Some(groups.any()),
            origin: Some(origin),
            ..CoreRow::default()
        };
        let bsr = router.bootstrap().bsr.map(|bsr| CoreRow {
            role: "bsr",
            address: Some(bsr.address.ip()),
            priority: Some(bsr.priority),
            ..CoreRow::default()
        });
        let static_core = group.and_then(|group| map.configured_for(group));
        let configured = map.configured().iter().filter(|(range, _)| covers(range));
        let configured = configured.map(|&(range, core)| CoreRow {
            chosen_by: (static_core == Some((range, core))).then_some("static"),
            ..row(range, core, "static")
        });
        let winner =
            group.filter(|_| static_core.is_none()).and_then(|group| map.learned_for(group));
        let origin = if router.config().mesh.is_some() { "mesh" } else { "bootstrap" };
        let learned = map.learned().iter().filter(|offer| covers(&offer.groups)).map(|&offer| {
            let won = group.filter(|_| winner == Some(offer));
            CoreRow {
                priority: Some(offer.priority),
                hash: group.map(|group| map.hash(group, offer.core)),
                chosen_by: won.map(|group| map.deciding_rule(group, offer)),
                ..row(offer.groups, offer.core, origin)
            }
        });
        let unmapped = group.filter(|_| static_core.is_none() && winner.is_none());
        let fallback = unmapped.map(|group| match map.zone_of(group).zip(map.core_of(group)) {
            Some((zone, core)) => {
                CoreRow { chosen_by: Some("boundary"), ..row(zone.groups, core, "boundary") }
            }
            None => no_core(None),
        });
        bsr.into_iter().chain(configured).chain(learned).chain(fallback).collect()
    }

    pub(super) fn msnip_rows(&self) -> Vec<MsnipRow> {
        let share = MAX_LISTED_GROUPS / self.wiring.v4().senders().count().max(1);
        let hosts = self.wiring.v4().senders().map(|sender| {
            let (id, address) = (sender.host.interface, sender.host.address);
            let mut groups = self.wiring.v4().transmitting(id, address);
            let mut transmit: Vec<_> = groups.by_ref().take(share).collect();
            transmit.sort_unstable();
            MsnipRow {
                role: "host",
                address: Some(address),
                interface: self.name(id),
                state: if transmit.is_empty() { "hold" } else { "transmit" },
                expires: Some((sender.expires_at - self.now()).as_secs()),
                groups: Some(transmit.len()),
                cut_short: groups.next().map(|_| true),
                transmit: Some(transmit),
            }
        });
        let cores = self.wiring.v4().interest().map(|interest| MsnipRow {
            role: "core",
            address: Some(interest.core.0),
            state: if interest.groups.is_some() { "answering" } else { "silent" },
            groups: interest.groups,
            ..MsnipRow::default()
        });
        hosts.chain(cores).collect()
    }
}
