//! The router's working interfaces, and the neighbours on them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::ops::{Index, IndexMut};

use ipnet::Ipv4Net;

use super::hello::Election;
use super::igmp::{Discovery, Querier};
use super::msnip::Senders;
use super::outbox::{Outbox, Tokens};
use super::tree::{Downstream, Upstream};
use crate::config;
use crate::types::{Channel, IfId, Time, TreeKey, covers};

/// An interface that has carrier and an address.
#[derive(Clone, Debug, PartialEq)]
pub struct LinkSpec {
    /// Its name, which `routes` and `border` refer to.
    pub name: String,
    /// The source of what the router sends here.
    pub address: Ipv4Addr,
    /// The addresses that are on the link. A tunnel has none.
    pub subnets: Vec<Ipv4Net>,
    /// The largest IP packet.
    pub mtu: u32,
    /// Its entry in the configuration.
    pub settings: config::Interface,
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
}

/// A CBT router that was heard on a link.
pub(super) struct Neighbor {
    pub heard_at: Time,
    /// When it stops counting as a child, unless it sends an echo.
    pub child_until: Time,
    /// When we last began to answer its ECHO_REPLYs with quits.
    pub requit_at: Option<Time>,
    /// When we last handed it the core set.
    pub greeted_at: Option<Time>,
}

pub(super) struct Link {
    pub spec: LinkSpec,
    pub kind: LinkKind,
    /// Set while the trees let go of a link that is being removed.
    pub closing: bool,
    pub neighbors: BTreeMap<Ipv4Addr, Neighbor>,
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
    pub fn new(spec: LinkSpec, kind: LinkKind) -> Self {
        Self {
            querier: Querier::new(&spec.settings.igmp),
            spec,
            kind,
            closing: false,
            neighbors: BTreeMap::new(),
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

    /// Whether CBT from this address is heard.
    pub fn admits(&self, router: Ipv4Addr) -> bool {
        match (self.kind, &self.spec.settings.neighbors[..]) {
            (LinkKind::Tunnel(remote), _) => router == remote,
            (_, []) => covers(&self.spec.subnets, router),
            (_, allowed) => covers(allowed, router),
        }
    }

    pub fn deadline(&self) -> Time {
        let cbt = self.election.deadline().min(self.upstream.deadline());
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
