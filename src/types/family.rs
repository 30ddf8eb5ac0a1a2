//! The two address families, as one trait that the router's code is written against.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use serde::Serialize;

/// An address of one family, or [`IpAddr`] where a value may be of either.
pub trait Address:
    Copy + Ord + Hash + Debug + Display + FromStr + Serialize + Send + Sync + 'static
{
    /// The address, whatever its family.
    fn ip(self) -> IpAddr;

    /// `address`, if this type can hold it.
    fn of(address: IpAddr) -> Option<Self>;

    /// The address of the same family with this number.
    fn with_bits(self, bits: u128) -> Self;

    /// The address as a number.
    #[inline]
    fn bits(self) -> u128 {
        match self.ip() {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits(),
        }
    }

    /// How many bits it has.
    #[inline]
    fn width(self) -> u8 {
        if self.ip().is_ipv4() { 32 } else { 128 }
    }

    /// Its 32-bit words, XORed (RFC 4601 §4.7.2).
    #[inline]
    fn digest(self) -> u32 {
        let half = self.bits() as u64 ^ (self.bits() >> 64) as u64;
        half as u32 ^ (half >> 32) as u32
    }

    /// Whether it names a group.
    #[inline]
    fn is_multicast(self) -> bool {
        IpAddr::is_multicast(&self.ip())
    }

    /// Whether it is all zeros.
    #[inline]
    fn is_unspecified(self) -> bool {
        self.bits() == 0
    }

    /// Whether it is in fe80::/10, and so means something only on one link.
    #[inline]
    fn is_scoped(self) -> bool {
        matches!(self.ip(), IpAddr::V6(address) if address.is_unicast_link_local())
    }
}

/// IPv4 or IPv6.
pub trait Family: Address {
    /// Which of the two.
    const IS_V6: bool;
    /// The bytes of an address.
    const LENGTH: usize;
    /// The lowest address.
    const UNSPECIFIED: Self;
    /// The highest address.
    const HIGHEST: Self;
    /// The lowest and the highest multicast address.
    const GROUPS: [Self; 2];

    /// The address at the start of `bytes`, which must be long enough.
    fn read(bytes: &[u8]) -> Self;

    /// This family's value in `dual`.
    fn half<K: PerFamily>(dual: &Dual<K>) -> &K::Of<Self>;

    /// This family's value in `dual`, mutably.
    fn half_mut<K: PerFamily>(dual: &mut Dual<K>) -> &mut K::Of<Self>;

    /// The address as it is on the wire.
    fn bytes(self) -> impl Iterator<Item = u8> {
        self.bits().to_be_bytes().into_iter().skip(16 - Self::LENGTH)
    }

    /// Picks the argument for this family.
    #[inline]
    fn either<T>(v4: T, v6: T) -> T {
        if Self::IS_V6 { v6 } else { v4 }
    }

    /// An address in 169.254.0.0/16 or fe80::/64, for a router that has no source address.
    fn made_up(number: u64) -> Self {
        let v4 = 0xa9fe_0100 + number % 0xfe00;
        Self::UNSPECIFIED.with_bits(Self::either(v4.into(), 0xfe80 << 112 | u128::from(number)))
    }
}

macro_rules! family {
    ($type:ident, $variant:ident, $half:ident, $number:ty, $groups:expr) => {
        impl Address for $type {
            #[inline]
            fn ip(self) -> IpAddr {
                IpAddr::$variant(self)
            }

            #[inline]
            fn of(address: IpAddr) -> Option<Self> {
                if let IpAddr::$variant(address) = address { Some(address) } else { None }
            }

            #[inline]
            fn with_bits(self, bits: u128) -> Self {
                Self::from_bits(bits as $number)
            }
        }

        impl Family for $type {
            const IS_V6: bool = Self::LENGTH == 16;
            const LENGTH: usize = size_of::<$number>();
            const UNSPECIFIED: Self = Self::from_bits(0);
            const HIGHEST: Self = Self::from_bits(<$number>::MAX);
            const GROUPS: [Self; 2] = [Self::from_bits($groups[0]), Self::from_bits($groups[1])];

            #[inline]
            fn read(bytes: &[u8]) -> Self {
                Self::from(*bytes.first_chunk::<{ Self::LENGTH }>().expect("an address is there"))
            }

            #[inline]
            fn half<K: PerFamily>(dual: &Dual<K>) -> &K::Of<Self> {
                &dual.$half
            }

            #[inline]
            fn half_mut<K: PerFamily>(dual: &mut Dual<K>) -> &mut K::Of<Self> {
                &mut dual.$half
            }
        }
    };
}

family!(Ipv4Addr, V4, v4, u32, [0xe000_0000, 0xefff_ffff]);
family!(Ipv6Addr, V6, v6, u128, [0xff << 120, u128::MAX]);

impl Address for IpAddr {
    #[inline]
    fn ip(self) -> IpAddr {
        self
    }

    #[inline]
    fn of(address: IpAddr) -> Option<Self> {
        Some(address)
    }

    fn with_bits(self, bits: u128) -> Self {
        match self {
            Self::V4(address) => address.with_bits(bits).into(),
            Self::V6(address) => address.with_bits(bits).into(),
        }
    }
}

/// Whether a host or router on a network can have this address.
#[inline]
pub fn is_unicast(address: impl Address) -> bool {
    match address.ip() {
        IpAddr::V4(address) => matches!(address.octets()[0], 1..=126 | 128..=223 | 240..=254),
        // ::/80 holds the unspecified, the loopback and the IPv4-mapped addresses.
        IpAddr::V6(address) => address.to_bits() >> 48 != 0 && !address.is_multicast(),
    }
}

/// Whether packets from or to this address may cross a router.
#[inline]
pub fn is_routable(address: impl Address) -> bool {
    is_unicast(address) && !address.is_scoped()
}

/// Whether the address is link-local, and so self-assigned: in 169.254.0.0/16 or fe80::/10.
pub fn is_self_made(address: impl Address) -> bool {
    address.is_scoped() || matches!(address.ip(), IpAddr::V4(address) if address.is_link_local())
}

/// The first of [`MESH_IDS`] addresses that identify mesh routers. They are used only in the mesh.
pub const MESH_BASE: Both = Both {
    v4: Ipv4Addr::new(240, 0, 0, 0),
    v6: Ipv6Addr::new(0xfd63, 0x6274, 0x6400, 0, 0, 0, 0, 0),
};
/// How many such addresses there are.
pub const MESH_IDS: u32 = 15 << 24;

/// Whether this address may stand for a router of a mesh.
#[inline]
pub fn is_mesh(address: impl Address) -> bool {
    let base = if address.ip().is_ipv6() { MESH_BASE.v6.bits() } else { MESH_BASE.v4.bits() };
    address.bits().wrapping_sub(base) < MESH_IDS.into()
}

/// A well-known address, in each family.
#[derive(Clone, Copy, Debug)]
pub struct Both {
    /// The IPv4 address.
    pub v4: Ipv4Addr,
    /// The IPv6 address.
    pub v6: Ipv6Addr,
}

impl Both {
    /// 224.0.0.`v4` and ff02::`v6`.
    pub const fn on_link(v4: u8, v6: u16) -> Self {
        Self { v4: Ipv4Addr::new(224, 0, 0, v4), v6: Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, v6) }
    }

    /// The address of family `A`.
    #[inline]
    pub fn get<A: Family>(self) -> A {
        A::UNSPECIFIED.with_bits(A::either(self.v4.bits(), self.v6.bits()))
    }
}

/// A type that has one variant for each family, to be stored in a [`Dual`].
pub trait PerFamily {
    /// The type for family `A`.
    type Of<A: Family>: Default;
}

/// One value for each family. Generic code reaches its own through [`Family::half`].
pub struct Dual<K: PerFamily> {
    v4: K::Of<Ipv4Addr>,
    v6: K::Of<Ipv6Addr>,
}

impl<K: PerFamily> Default for Dual<K> {
    fn default() -> Self {
        Self { v4: Default::default(), v6: Default::default() }
    }
}
