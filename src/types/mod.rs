//! The small types that every layer shares: interface ids, groups, cores, channels, trees and time.

mod carrier;
mod family;
mod net;
mod token_bucket;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

pub use family::{
    Address, Both, Dual, Family, MESH_BASE, MESH_IDS, PerFamily, is_mesh, is_routable,
    is_self_made, is_unicast,
};
pub use net::{Net, covers};
use serde::Serialize;
pub use token_bucket::TokenBucket;

/// One of this router's interfaces. Ids are small and dense, so they can index a vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IfId(pub u16);

impl IfId {
    /// The id as a vector index.
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A multicast address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Group<A = Ipv4Addr>(A);

/// The group on whose tree border routers hold their election.
pub fn border_group<A: Family>() -> Group<A> {
    let both = Both {
        v4: Ipv4Addr::new(239, 0, 0, 15),
        v6: Ipv6Addr::new(0xff08, 0, 0, 0, 0, 0, 0, 0x114),
    };
    Group::new(both.get()).expect("it is a group")
}

impl Group {
    /// Stands for UDP broadcast inside the router and between routers. IANA has not assigned it.
    pub const BROADCAST: Self = Self(Ipv4Addr::new(224, 0, 0, 3));

    /// An IPv4 group for a constant. It panics outside 224.0.0.0/4.
    pub const fn v4(address: Ipv4Addr) -> Self {
        assert!(Ipv4Addr::is_multicast(&address));
        Self(address)
    }
}

impl<A: Family> Group<A> {
    /// The lowest group.
    pub const FIRST: Self = Self(A::GROUPS[0]);
    /// The highest group.
    pub const LAST: Self = Self(A::GROUPS[1]);
}

impl<A: Address> Group<A> {
    /// Returns `None` outside 224.0.0.0/4 and ff00::/8.
    #[inline]
    pub fn new(address: A) -> Option<Self> {
        address.is_multicast().then_some(Self(address))
    }

    /// The group's address.
    pub const fn address(self) -> A {
        self.0
    }

    /// Converts to the address type `B`. Returns `None` if the group is of the other family.
    pub fn only<B: Address>(self) -> Option<Group<B>> {
        B::of(self.0.ip()).map(Group)
    }

    /// The same group, whatever its family.
    #[inline]
    pub fn any(self) -> Group<IpAddr> {
        Group(self.0.ip())
    }

    /// Whether no router forwards it: it is in 224.0.0.0/24, or its IPv6 scope is at most the link.
    #[inline]
    pub fn is_link_local(self) -> bool {
        match self.0.ip() {
            IpAddr::V4(address) => address.to_bits() >> 8 == 0x00e0_0000,
            IpAddr::V6(address) => address.octets()[1] & 0xf <= 2,
        }
    }

    /// The Ethernet address that carries the group (RFC 1112 §6.4, RFC 2464 §7).
    #[inline]
    pub fn mac(self) -> [u8; 6] {
        let [a, b, c, d] = (self.0.bits() as u32).to_be_bytes();
        if self.0.ip().is_ipv4() {
            [0x01, 0x00, 0x5e, b & 0x7f, c, d]
        } else {
            [0x33, 0x33, a, b, c, d]
        }
    }
}

impl<A: fmt::Display> fmt::Display for Group<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<A: Address> FromStr for Group<A> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let broadcast = Group::BROADCAST.only().filter(|_| text.eq_ignore_ascii_case("broadcast"));
        text.parse().ok().and_then(Self::new).or(broadcast).ok_or_else(|| {
            let has_port = text.parse::<std::net::SocketAddr>().is_ok();
            let hint = if has_port { "; leave out the port" } else { "" };
            format!("expected a multicast address such as 239.1.1.1, found {text:?}{hint}")
        })
    }
}

/// The unicast address of the router at the root of a shared tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Core<A = Ipv4Addr>(pub A);

impl<A: Family> Core<A> {
    /// The loopback address, which a router with no other address uses as its own core.
    #[inline]
    pub fn itself() -> Self {
        Self(A::UNSPECIFIED.with_bits(A::either(0x7f00_0001, 1)))
    }
}

impl<A: fmt::Display> fmt::Display for Core<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Identifies a router, which an address cannot do. Each router draws one at random when it starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct RouterId(pub u32);

impl From<RouterId> for u32 {
    fn from(id: RouterId) -> Self {
        id.0
    }
}

/// A source-specific channel, (S,G).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Channel<A = Ipv4Addr> {
    /// The only sender.
    pub source: A,
    /// The group that it sends to.
    pub group: Group<A>,
}

impl<A: Family> Channel<A> {
    /// The lowest channel.
    pub const FIRST: Self = Self { source: A::UNSPECIFIED, group: Group::FIRST };
}

/// Names a tree. All three kinds run the same state machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TreeKey<A = Ipv4Addr> {
    /// A group's shared tree, rooted at its core.
    Group(Group<A>),
    /// A channel's tree, rooted at the source's own router.
    Channel(Channel<A>),
    /// The tree that carries all groups of a core to border routers.
    Wildcard(Core<A>),
}

impl<A: Address> TreeKey<A> {
    /// The same tree, whatever its family.
    pub fn any(self) -> TreeKey<IpAddr> {
        match self {
            Self::Group(group) => TreeKey::Group(group.any()),
            Self::Channel(Channel { source, group }) => {
                TreeKey::Channel(Channel { source: source.ip(), group: group.any() })
            }
            Self::Wildcard(core) => TreeKey::Wildcard(Core(core.0.ip())),
        }
    }

    /// The group, unless this is a wildcard.
    pub fn group(self) -> Option<Group<A>> {
        match self {
            Self::Group(group) | Self::Channel(Channel { group, .. }) => Some(group),
            Self::Wildcard(_) => None,
        }
    }

    /// The root's address, if the key contains it: a channel's source or a wildcard's core.
    pub fn fixed_target(self) -> Option<A> {
        match self {
            Self::Group(_) => None,
            Self::Channel(channel) => Some(channel.source),
            Self::Wildcard(core) => Some(core.0),
        }
    }
}

impl<A: fmt::Display> fmt::Display for TreeKey<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Group(group) => group.fmt(f),
            Self::Channel(Channel { source, group }) => write!(f, "({source},{group})"),
            Self::Wildcard(core) => write!(f, "(*,{core})"),
        }
    }
}

/// A moment, in microseconds since an origin that the caller picks: real for the daemon, virtual
/// for the simulator.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// The origin.
    pub const ZERO: Self = Self(0);
    /// Later than every other moment: the deadline of a timer that is not running.
    pub const NEVER: Self = Self(u64::MAX);

    /// Microseconds since the origin.
    pub const fn as_micros(self) -> u64 {
        self.0
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_micros()).unwrap_or(u64::MAX)))
    }
}

/// The span since an earlier moment, or zero if the other moment is later.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}.{:06}", self.0 / 1_000_000, self.0 % 1_000_000))
    }
}

/// Hashes two words to one. It is the same on every machine, since routers compare the results.
pub fn mix(high: u32, low: u32) -> u32 {
    let word = (u64::from(high) << 32 | u64::from(low))
        .wrapping_add(1)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((word ^ word >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32) as u32
}

/// A holdtime for the wire, rounded up.
pub fn seconds(span: Duration) -> u16 {
    span.as_millis().div_ceil(1000).try_into().unwrap_or(u16::MAX)
}

/// Declares an enum of counter names, with `ALL`, `name` and `meaning`. A variant's doc comment is
/// the meaning that users read.
macro_rules! named_counters {
    ($(#[$meta:meta])* $type:ident { $(#[doc = $doc:literal] $variant:ident = $name:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $type {
            $(#[doc = $doc] $variant,)*
        }

        impl $type {
            /// Every variant, in the order of `as usize`.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The name that users see.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// One sentence on what is counted.
            pub const fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $doc.trim_ascii(),)* }
            }
        }
    };
}
pub(crate) use named_counters;

/// Escapes control characters, so that untrusted text cannot drive a terminal.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        // These characters break a line, or change the direction of the text that follows.
        let is_layout = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || is_layout {
            safe.extend(character.escape_default())
        } else {
            safe.push(character)
        }
    }
    safe
}
