//! An address with a prefix length, of either family.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use serde::{Serialize, Serializer};

use super::{Address, Family};

/// A prefix, or an address with the length of its subnet. `ipnet`'s types are not generic over the
/// family.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Net<A = Ipv4Addr> {
    address: A,
    length: u8,
}

impl<A: Address> Net<A> {
    /// Returns `None` if the address has fewer bits than `length`.
    pub fn new(address: A, length: u8) -> Option<Self> {
        (length <= address.width()).then_some(Self { address, length })
    }

    /// The address as it was given.
    pub fn addr(&self) -> A {
        self.address
    }

    /// The number of leading bits that count.
    pub fn prefix_len(&self) -> u8 {
        self.length
    }

    fn host_bits(&self) -> u128 {
        u128::MAX.unbounded_shr((128 - self.address.width() + self.length).into())
    }

    /// The lowest address inside.
    pub fn first(&self) -> A {
        self.address.with_bits(self.address.bits() & !self.host_bits())
    }

    /// The highest address inside.
    pub fn last(&self) -> A {
        self.address.with_bits(self.address.bits() | self.host_bits())
    }

    /// The same prefix without the bits beyond its length.
    pub fn trunc(&self) -> Self {
        Self { address: self.first(), ..*self }
    }

    /// Whether an address, or all of another prefix, lies inside.
    #[inline]
    pub fn contains(&self, other: &(impl Into<Self> + Copy)) -> bool {
        let other: Self = (*other).into();
        let shared = match (self.address.ip(), other.address.ip()) {
            (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            _ => return false,
        };
        shared >= self.length.into() && other.length >= self.length
    }

    /// Whether it holds only multicast addresses.
    pub fn is_multicast(&self) -> bool {
        self.first().is_multicast() && self.last().is_multicast()
    }

    /// Converts to the address type `B`. Returns `None` if the prefix is of the other family.
    pub fn only<B: Address>(&self) -> Option<Net<B>> {
        Some(Net { address: B::of(self.address.ip())?, length: self.length })
    }

    /// The same prefix, whatever its family.
    pub fn any(&self) -> Net<IpAddr> {
        Net { address: self.address.ip(), length: self.length }
    }

    /// The fewest prefixes that cover this prefix except for `holes`.
    pub fn without(self, holes: &[Self]) -> Vec<Self> {
        let inner: Vec<_> = holes.iter().copied().filter(|hole| self.contains(hole)).collect();
        if holes.iter().any(|hole| hole.contains(&self)) {
            return Vec::new();
        } else if inner.is_empty() {
            return vec![self];
        }
        let halves = [self.first(), self.last()]
            .map(|address| Self { address, length: self.length + 1 }.trunc());
        halves.into_iter().flat_map(|half| half.without(&inner)).collect()
    }

    /// Whether any address lies in both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.contains(other) || other.contains(self)
    }

    /// The fewest prefixes that hold the same addresses, in ascending order.
    pub fn aggregate(prefixes: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut sorted: Vec<_> = prefixes.into_iter().map(|prefix| prefix.trunc()).collect();
        sorted.sort_unstable();
        let mut merged = Vec::<Self>::new();
        for mut next in sorted {
            if merged.last().is_some_and(|last| last.contains(&next)) {
                continue;
            }
            let parent = |net: &Self| Self { length: net.length.saturating_sub(1), ..*net }.trunc();
            while merged.pop_if(|last| parent(last) == parent(&next)).is_some() {
                next = parent(&next);
            }
            merged.push(next);
        }
        merged
    }
}

impl<A: Family> Net<A> {
    /// Every multicast address.
    pub const GROUPS: Self = Self { address: A::GROUPS[0], length: if A::IS_V6 { 8 } else { 4 } };
}

/// Every address.
impl<A: Family> Default for Net<A> {
    fn default() -> Self {
        Self { address: A::UNSPECIFIED, length: 0 }
    }
}

/// This address alone.
impl<A: Address> From<A> for Net<A> {
    #[inline]
    fn from(address: A) -> Self {
        Self { address, length: address.width() }
    }
}

impl<A: Address> FromStr for Net<A> {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let net = text.parse::<ipnet::IpNet>().ok();
        net.and_then(|net| Self::new(A::of(net.addr())?, net.prefix_len())).ok_or("not a prefix")
    }
}

impl<A: fmt::Display> fmt::Display for Net<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}

impl<A: fmt::Debug> fmt::Debug for Net<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}/{}", self.address, self.length)
    }
}

impl<A: Address> Serialize for Net<A> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// The trie reads an address from its highest bit on.
impl<A: Family> prefix_trie::Prefix for Net<A> {
    type R = u128;

    fn repr(&self) -> u128 {
        self.address.bits() << (128 - self.address.width())
    }

    fn prefix_len(&self) -> u8 {
        self.length
    }

    fn from_repr_len(repr: u128, length: u8) -> Self {
        Self { address: A::UNSPECIFIED.with_bits(repr >> (128 - 8 * A::LENGTH)), length }
    }
}

/// Whether one of `prefixes` contains `address`.
#[inline]
pub fn covers<A: Address>(prefixes: &[Net<A>], address: A) -> bool {
    prefixes.iter().any(|prefix| prefix.contains(&address))
}

#[cfg(test)]
mod tests {
    use ipnet::IpNet;

    use super::*;

    #[test]
    fn prefixes_of_both_families_behave_as_ipnets_do() {
        let mut rng = fastrand::Rng::with_seed(4291);
        for _ in 0..2000 {
            let mut draw = || {
                let (last, spare) = (rng.u8(..32), rng.u8(..4));
                match rng.u8(..41) {
                    0 => "0.0.0.0/0".to_owned(),
                    1..21 => format!("10.0.0.{last}/{}", 32 - spare),
                    _ => format!("2001:db8::{last:x}/{}", 128 - spare),
                }
            };
            let texts = [(); 12].map(|()| draw());
            let ours = texts.clone().map(|text| text.parse::<Net<IpAddr>>().unwrap());
            let theirs = texts.map(|text| text.parse::<IpNet>().unwrap());
            assert_eq!(ours[0].contains(&ours[1]), theirs[0].contains(&theirs[1]));
            assert_eq!(ours[0].first(), theirs[0].network());
            assert_eq!(ours[0].last(), theirs[0].broadcast());
            let merged = IpNet::aggregate(&theirs.into());
            assert_eq!(format!("{:?}", Net::aggregate(ours)), format!("{merged:?}"));
        }
    }
}
