//! The `border` section: the upstreams that lead out of the domain, and the groups that cross them.

use std::net::{IpAddr, Ipv6Addr};

use serde::Deserialize;

use super::{Config, Interface, InterfaceType, groups, least_preferred, value};
use crate::types::{Address, Family, Net};

/// An entry of `border`: one upstream.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with `upstream`")]
pub struct Border {
    /// The interface to the outside.
    pub upstream: String,
    /// The protocol spoken on the upstream.
    #[serde(default)]
    pub protocol: Protocol,
    /// PIM's rendezvous points. They win over those that the outside announces.
    #[serde(default, deserialize_with = "value::list")]
    pub rps: Vec<RpRange>,
    /// The prefixes of the domain's senders. Empty means every prefix routed into the domain.
    #[serde(default, deserialize_with = "value::prefixes")]
    pub advertise: Vec<Net<IpAddr>>,
    /// Which way data crosses.
    #[serde(default)]
    pub direction: Direction,
    /// The groups that cross here. Empty means all groups that no earlier entry has.
    #[serde(default, deserialize_with = "value::ranges")]
    pub groups: Vec<Net<IpAddr>>,
    /// The preference in the election. Lower is better.
    #[serde(default = "least_preferred", deserialize_with = "value::number::<_, _, 1, 254>")]
    pub preference: u8,
    /// Says whether this is the designated border router, in place of the election.
    #[serde(default, deserialize_with = "value::some_flag")]
    pub designated: Option<bool>,
}

/// The values of `protocol`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    /// The router is an IGMP or MLD host (RFC 4605).
    #[default]
    Igmp,
    /// The router is a PIM-SM router (RFC 7761).
    Pim,
    /// The router is a DVMRP router for IPv4, and an MLD host for IPv6.
    Dvmrp,
}

impl Protocol {
    /// The protocol's name in the file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Igmp => "igmp",
            Self::Pim => "pim",
            Self::Dvmrp => "dvmrp",
        }
    }

    /// The protocol that one family speaks. DVMRP has no IPv6, which uses MLD instead.
    pub fn of<A: Family>(self) -> Self {
        if A::IS_V6 && self == Self::Dvmrp { Self::Igmp } else { self }
    }
}

/// The values of `direction`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// From the outside only.
    In,
    /// To the outside only.
    Out,
    /// Both ways.
    #[default]
    Both,
}

impl Border {
    /// The entry that `--upstream` stands for: an IGMP proxy that only fetches groups.
    pub fn inward(upstream: String) -> Self {
        let (direction, preference) = (Direction::In, least_preferred());
        let (protocol, rps, advertise, groups) = Default::default();
        Self { upstream, protocol, rps, advertise, direction, groups, preference, designated: None }
    }
}

impl<A: Address> Config<A> {
    /// Whether the interface with this name leads out of the domain.
    pub fn is_upstream(&self, name: &str) -> bool {
        self.border.iter().any(|border| border.upstream == name)
    }

    /// Whether the router is a gateway: one that only fetches groups from some upstream.
    pub fn is_gateway(&self) -> bool {
        self.border.iter().any(|border| border.direction == Direction::In)
    }

    /// Whether any setting keeps data from crossing an interface, or changes the data that does.
    pub fn has_filters(&self) -> bool {
        let filters = |entry: &Interface<A>| {
            !entry.boundary.is_empty()
                || !entry.barred.is_empty()
                || entry.ttl_threshold > 1
                || entry.masquerade
                || entry.from.is_some()
                || entry.services.is_some()
        };
        self.is_gateway() || self.interfaces.iter().any(filters)
    }

    /// The groups that a gateway never routes: those of local discovery, except any that
    /// `border.groups` names.
    pub fn kept_local(&self) -> Vec<Net<A>> {
        let named = Vec::from_iter(
            self.border.iter().flat_map(|border| &border.groups).filter_map(Net::only),
        );
        let without_named = |range: Net<A>| {
            range.without(&Vec::from_iter(
                named.iter().copied().filter(|named| range.contains(named)),
            ))
        };
        groups::local_discovery().into_iter().flat_map(without_named).collect()
    }

    /// Adds what `border` says of the interface with this name to its settings.
    pub(super) fn with_border(&self, name: &str, mut settings: Interface<A>) -> Interface<A> {
        // Routed discovery would go round `services`.
        if self.is_gateway() || settings.services.is_some() {
            settings.barred.extend(self.kept_local());
        }
        let Some(index) = self.border.iter().position(|border| border.upstream == name) else {
            return settings;
        };
        let Border { direction, protocol, ref groups, .. } = self.border[index];
        let mut barred: Vec<_> =
            self.border[..index].iter().flat_map(|earlier| earlier.groups.clone()).collect();
        barred.extend(if groups.is_empty() { Vec::new() } else { groups::complement(groups) });
        // A DVMRP tunnel carries no IPv6.
        barred.extend(
            (settings.kind == InterfaceType::Tunnel).then(|| Net::<Ipv6Addr>::GROUPS.any()),
        );
        settings.barred.extend(barred.iter().filter_map(Net::only));
        if direction == Direction::In {
            settings.barred.extend(self.interfaces.iter().flat_map(|entry| entry.relay.iter()));
        }
        Interface { direction, protocol, ..settings }
    }
}

/// An entry of `border.rps`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with `groups` and `address`")]
pub struct RpRange {
    /// The ranges of groups that the RP serves.
    #[serde(deserialize_with = "value::ranges")]
    pub groups: Vec<Net<IpAddr>>,
    /// The RP's address.
    #[serde(deserialize_with = "value::unicast")]
    pub address: IpAddr,
}
