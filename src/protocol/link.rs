//! The router's working interfaces, and the neighbours on them.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::{Index, IndexMut};

use ipnet::Ipv4Net;

use super::hello::Election;
use super::igmp::{Discovery, Querier, Refusals};
use super::introduce::Introducer;
use super::msnip::Senders;
use super::neighbors::Neighbors;
use super::outbox::{Outbox, Tokens};
use super::routes::Ways;
use super::tree::{Downstream, Upstream};
use crate::config::{self, Timers};
use crate::types::{Channel, IfId, Time, TreeKey, covers};

/// An interface that has carrier.
#[derive(Clone, Debug, PartialEq)]
pub struct LinkSpec {
    /// Its name, which `routes` and `border` refer to.
    pub name: String,
    /// Its addresses, the primary one first. It may have none.
    pub addresses: Vec<Ipv4Addr>,
    /// Its IPv6 addresses, which a neighbour's IPv4 routes may name.
    pub ipv6: Vec<Ipv6Addr>,
    /// The addresses that are on the link. A tunnel has none.
    pub subnets: Vec<Ipv4Net>,
    /// The largest IP packet.
    pub mtu: u32,
    /// Its Ethernet address, where the kernel may change that.
    pub mac: Option<[u8; 6]>,
    /// Whether all that is sent reaches one far end, as on a VPN's device.
    pub is_point_to_point: bool,
    /// Whether the kernel passes on unicast that arrives here.
    pub forwards: bool,
    /// Its entry in the configuration.
    pub settings: config::Interface,
}

impl LinkSpec {
    /// A broadcast link with one address.
    pub fn new(
        name: String,
        address: Ipv4Addr,
        subnets: Vec<Ipv4Net>,
        mtu: u32,
        settings: config::Interface,
    ) -> Self {
        Self {
            name,
            addresses: vec![address],
            ipv6: Vec::new(),
            subnets,
            mtu,
            mac: None,
            is_point_to_point: false,
            forwards: settings.kind == config::InterfaceType::Packet,
            settings,
        }
    }
}

/// What is spoken on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LinkKind {
    /// CBT and IGMP.
    Shared,
    /// IGMP alone.
    HostsOnly,
    /// CBT alone, by unicast with this router.
    Tunnel(Ipv4Addr),
    /// A border router's way out of the domain.
    Outside,
    /// Nothing: this other interface of the router is on the same link.
    Twin(IfId),
}

pub(super) struct Link {
    pub spec: LinkSpec,
    pub kind: LinkKind,
    /// The source of what the router sends here.
    pub address: Ipv4Addr,
    /// The addresses that other routers speak from here, although they are ours too.
    pub taken: Vec<Ipv4Addr>,
    /// The slowest of our timers and the neighbours'.
    pub timers: Timers,
    /// Set while the trees let go of a link that is being removed.
    pub closing: bool,
    /// When a twin wakes, unless it hears the other interface again.
    pub twin_until: Time,
    pub neighbors: Neighbors,
    /// The last router whose CBT was refused here, and when.
    pub stranger: Option<(Ipv4Addr, Time)>,
    pub introducer: Introducer,
    pub ways: Ways,
    pub refused_reports: Refusals,
    pub election: Election,
    pub querier: Querier,
    pub discovery: Discovery,
    pub upstream: Upstream,
    pub downstream: Downstream,
    /// The channels that have receivers, and whose source lies on or beyond this link.
    pub channels: BTreeSet<Channel>,
    pub senders: Senders,
    pub outbox: Outbox,
    /// What is left of `limits.control_rate`.
    pub allowance: Tokens,
    pub booked: Time,
}

impl Link {
    pub fn new(spec: LinkSpec, kind: LinkKind, address: Ipv4Addr, timers: Timers) -> Self {
        Self {
            querier: Querier::new(&spec.settings.igmp),
            spec,
            kind,
            address,
            taken: Vec::new(),
            timers,
            closing: false,
            twin_until: Time::NEVER,
            neighbors: Neighbors::default(),
            stranger: None,
            introducer: Introducer::default(),
            ways: Ways::default(),
            refused_reports: Refusals::default(),
            election: Election::default(),
            discovery: Discovery::default(),
            upstream: Upstream::default(),
            downstream: Downstream::default(),
            channels: BTreeSet::new(),
            senders: Senders::default(),
            outbox: Outbox::default(),
            allowance: Tokens::default(),
            booked: Time::NEVER,
        }
    }

    pub fn speaks_cbt(&self) -> bool {
        matches!(self.kind, LinkKind::Shared | LinkKind::Tunnel(_))
    }

    pub fn has_hosts(&self) -> bool {
        matches!(self.kind, LinkKind::Shared | LinkKind::HostsOnly)
    }

    pub fn is_dr(&self) -> bool {
        self.election.is_won() && !self.closing
    }

    /// Whether the tree may use this link.
    pub fn carries(&self, tree: TreeKey) -> bool {
        let boundary = &self.spec.settings.boundary;
        !self.closing && !tree.group().is_some_and(|group| covers(boundary, group.address()))
    }

    pub fn is_in_subnet(&self, address: Ipv4Addr) -> bool {
        covers(&self.spec.subnets, address)
    }

    /// Whether CBT from this address is heard. Outside the subnets, a router is on the link if a
    /// route says so, or if it `introduces` itself to 224.0.0.15, which nothing forwards.
    pub fn admits(&self, router: Ipv4Addr, introduces: bool) -> bool {
        match (self.kind, &self.spec.settings.neighbors[..]) {
            (LinkKind::Tunnel(remote), _) => router == remote,
            (_, []) => {
                introduces
                    || self.is_in_subnet(router)
                    || self.neighbors.introduction(router).is_some()
                    || self.ways.has_gateway(router)
            }
            (_, allowed) => covers(allowed, router),
        }
    }

    /// The sources whose packets come from a host on the link, and not from a CBT router.
    pub fn local_sources(&self) -> Vec<Ipv4Net> {
        if self.has_hosts() && self.neighbors.is_empty() {
            return vec![Ipv4Net::default()];
        }
        let mut all = self.spec.subnets.clone();
        if self.has_hosts() && !self.spec.is_point_to_point {
            let theirs = || self.neighbors.introductions().map(|(_, one)| one);
            let is_offered = |prefix: &Ipv4Net| {
                theirs().flat_map(|one| &one.offered).any(|offer| prefix.contains(offer))
            };
            all.extend(theirs().flat_map(|one| &one.subnets));
            all.extend(self.ways.direct().filter(|one| one.prefix_len() > 0 && !is_offered(one)));
        }
        all
    }

    pub fn deadline(&self) -> Time {
        let own = self.introducer.deadline().min(self.twin_until);
        let cbt = self.election.deadline().min(self.upstream.deadline()).min(own);
        let igmp = self.querier.deadline().min(self.discovery.deadline());
        cbt.min(self.downstream.deadline()).min(igmp).min(self.senders.deadline())
    }
}

/// All links. State that names a link is dropped before the link is, so indexing holds.
#[derive(Default)]
pub(super) struct Links(Vec<Option<Box<Link>>>);

impl Links {
    pub fn get(&self, id: IfId) -> Option<&Link> {
        self.0.get(id.index())?.as_deref()
    }

    pub fn set(&mut self, id: IfId, link: Option<Link>) {
        if self.0.len() <= id.index() {
            self.0.resize_with(id.index() + 1, || None);
        }
        self.0[id.index()] = link.map(Box::new);
    }

    pub fn iter(&self) -> impl Iterator<Item = (IfId, &Link)> {
        (0..=u16::MAX).zip(&self.0).filter_map(|(id, link)| Some((IfId(id), link.as_deref()?)))
    }

    /// The links that are `wanted`, as a list that outlives the borrow.
    pub fn ids(&self, wanted: impl Fn(&Link) -> bool) -> Vec<IfId> {
        self.iter().filter(|(_, link)| wanted(link)).map(|(id, _)| id).collect()
    }
}

impl Index<IfId> for Links {
    type Output = Link;

    fn index(&self, id: IfId) -> &Link {
        self.get(id).expect("no state outlives its link")
    }
}

impl IndexMut<IfId> for Links {
    fn index_mut(&mut self, id: IfId) -> &mut Link {
        self.0[id.index()].as_mut().expect("no state outlives its link")
    }
}
