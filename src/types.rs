//! The small types that every layer shares.

use std::fmt;
use std::net::Ipv4Addr;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

use ipnet::Ipv4Net;
use serde::Serialize;

/// One of this router's interfaces. Ids are small and dense, so they can index a vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IfId(pub u16);

impl IfId {
    /// The id as a vector index.
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// An IPv4 multicast address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Group(Ipv4Addr);

impl Group {
    /// The lowest group.
    pub const FIRST: Self = Self(Ipv4Addr::new(224, 0, 0, 0));
    /// The highest group.
    pub const LAST: Self = Self(Ipv4Addr::new(239, 255, 255, 255));

    /// Returns `None` outside 224.0.0.0/4.
    pub const fn new(address: Ipv4Addr) -> Option<Self> {
        if address.is_multicast() { Some(Self(address)) } else { None }
    }

    /// The group's address.
    pub const fn address(self) -> Ipv4Addr {
        self.0
    }

    /// Whether the group is in 224.0.0.0/24, which no router forwards.
    pub const fn is_link_local(self) -> bool {
        self.0.to_bits() >> 8 == 0x00e0_0000
    }

    /// The Ethernet address that carries the group (RFC 1112 §6.4).
    pub const fn mac(self) -> [u8; 6] {
        let [_, b, c, d] = self.0.octets();
        [0x01, 0x00, 0x5e, b & 0x7f, c, d]
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Group {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().ok().and_then(Self::new).ok_or_else(|| {
            format!("expected a multicast address such as 239.1.1.1, found {text:?}")
        })
    }
}

/// Every multicast address.
pub const ALL_GROUPS: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 4);

/// Whether one of `prefixes` contains `address`.
#[inline]
pub fn covers(prefixes: &[Ipv4Net], address: Ipv4Addr) -> bool {
    prefixes.iter().any(|prefix| prefix.contains(&address))
}

/// The unicast address of the router at the root of a shared tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Core(pub Ipv4Addr);

impl fmt::Display for Core {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Tells routers apart, which their addresses cannot. Each draws one at random when it starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct RouterId(pub u32);

/// A source-specific channel, (S,G).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Channel {
    /// The only sender.
    pub source: Ipv4Addr,
    /// The group that it sends to.
    pub group: Group,
}

impl Channel {
    /// The lowest channel.
    pub const FIRST: Self = Self { source: Ipv4Addr::UNSPECIFIED, group: Group::FIRST };
}

/// Names a tree. All three kinds run the same state machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TreeKey {
    /// A group's shared tree, rooted at its core.
    Group(Group),
    /// A channel's tree, rooted at the source's own router.
    Channel(Channel),
    /// The tree that carries all groups of a core to border routers.
    Wildcard(Core),
}

impl TreeKey {
    /// The group, unless this is a wildcard.
    pub fn group(self) -> Option<Group> {
        match self {
            Self::Group(group) | Self::Channel(Channel { group, .. }) => Some(group),
            Self::Wildcard(_) => None,
        }
    }

    /// The address that the tree grows towards, where the key itself says so.
    pub fn fixed_target(self) -> Option<Ipv4Addr> {
        match self {
            Self::Group(_) => None,
            Self::Channel(channel) => Some(channel.source),
            Self::Wildcard(core) => Some(core.0),
        }
    }
}

impl fmt::Display for TreeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Group(group) => group.fmt(f),
            Self::Channel(Channel { source, group }) => write!(f, "({source},{group})"),
            Self::Wildcard(core) => write!(f, "(*,{core})"),
        }
    }
}

/// Whether a host or router on a network can have this address.
pub const fn is_unicast(address: Ipv4Addr) -> bool {
    matches!(address.octets()[0], 1..=126 | 128..=223)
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

/// Text with its control characters spelt out, so that it cannot drive a terminal.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    safe
}
