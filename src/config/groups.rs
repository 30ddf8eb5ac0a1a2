//! Parses the entries of `static_groups`, and lists the well-known groups.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};

use super::value::{self, parse_range};
use crate::types::{Address, Family, Group, Net};

/// The groups of local discovery, which a gateway routes nowhere. In IPv4 they are the last 256 of
/// the local scope (RFC 2365 §9). IPv6 gives each protocol a number that holds in every scope.
pub(super) fn local_discovery<A: Address>() -> Vec<Net<A>> {
    // All routers, SSDP, mDNS, CoAP, SLP, UPnP's events, OCF, DHCP's servers, and SLP's services.
    const NUMBERS: [&str; 10] =
        ["2", "c", "fb", "fd", "116", "123", "130", "158", "1:3", "1:1000/118"];
    let scoped =
        (4..=0xe).flat_map(|scope| NUMBERS.map(|number| format!("ff0{scope:x}::{number}")));
    let whole = ["239.255.255.0/24", "ff03::/16"].map(String::from);
    whole.into_iter().chain(scoped).filter_map(|range| parse_range(&range).ok()).collect()
}

/// The ranges of both families that cover every group outside `allowed`.
pub(super) fn complement<A: Address>(allowed: &[Net<A>]) -> Vec<Net<A>> {
    let families = ["224.0.0.0/4", "ff00::/8"].map(str::parse::<Net<A>>);
    families.into_iter().flatten().flat_map(|groups| groups.without(allowed)).collect()
}

/// An entry of `static_groups`: a group, a range, or one group from one source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StaticGroup<A: Address = Ipv4Addr> {
    /// The groups.
    pub range: Net<A>,
    /// The source, unless all are meant.
    pub source: Option<A>,
}

impl<A: Address> StaticGroup<A> {
    /// The group, unless the entry is a range.
    pub fn group(&self) -> Option<Group<A>> {
        Group::new(self.range.addr()).filter(|_| self.range == self.range.addr().into())
    }
}

impl StaticGroup<IpAddr> {
    /// The entry, if it is of this family.
    pub fn only<A: Family>(&self) -> Option<StaticGroup<A>> {
        Some(StaticGroup { range: self.range.only()?, source: self.source.and_then(A::of) })
    }
}

impl<A: Address> fmt::Display for StaticGroup<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.group() {
            Some(group) => group.fmt(f),
            None => self.range.fmt(f),
        }
    }
}

#[derive(serde::Deserialize)]
#[serde(bound = "", deny_unknown_fields)]
struct Mapping<A: Address> {
    #[serde(deserialize_with = "value::group")]
    group: Group<A>,
    #[serde(default, deserialize_with = "value::some_unicast")]
    source: Option<A>,
}

struct EitherForm<A>(std::marker::PhantomData<A>);

impl<'de, A: Address> Visitor<'de> for EitherForm<A> {
    type Value = StaticGroup<A>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a group, a range, or a mapping with `group` and `source`")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        let range = match text.contains('/') {
            true => parse_range(text.trim()),
            false => value::parse_group::<A>(text.trim()).map(|group| group.address().into()),
        };
        range.map(|range| StaticGroup { range, source: None }).map_err(E::custom)
    }

    fn visit_map<M: MapAccess<'de>>(self, map: M) -> Result<Self::Value, M::Error> {
        let Mapping::<A> { group, source } = Mapping::deserialize(MapAccessDeserializer::new(map))?;
        match source.is_none_or(|source| source.width() == group.address().width()) {
            true => Ok(StaticGroup { range: group.address().into(), source }),
            false => Err(de::Error::custom("expected a source of the group's family")),
        }
    }
}

impl<'de, A: Address> Deserialize<'de> for StaticGroup<A> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(EitherForm(std::marker::PhantomData))
    }
}
