//! The introduction: the part of a pulse in which a router describes itself on one link.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use derive_where::derive_where;

use super::Malformed;
use super::reader::{Reader, put, put_prefix};
use crate::types::{Family, Net, is_unicast};

/// The timers that the routers of a link must agree on, in the order of `docs/protocol.md`.
pub type Pace = [Duration; 9];

/// How well a router can serve a link's hosts, the best first. The DR election compares the rank
/// before the preference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// The router is in no mesh. Its domain can reach these hosts only through its own routers.
    #[default]
    Plain,
    /// The router is in a mesh, and joins only the mesh's trees.
    Meshed,
    /// The router is in a mesh, but has no peer.
    Isolated,
}

impl Rank {
    /// As `cbtd decode` shows it.
    pub fn name(self) -> &'static str {
        ["plain", "meshed", "isolated"][self as usize]
    }
}

/// A router's description of itself on one link. While no list exceeds its limit, the pulse fits
/// MTU 576 in a tunnel, or 1280 in IPv6.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct Introduction<A: Family = Ipv4Addr> {
    /// Whether the link's other routers are to send pulses, whatever their timers.
    pub asks: bool,
    /// Whether the sender has filters, which its kernel alone would not apply to IP-in-IP.
    pub filters: bool,
    /// How well the sender would serve as the link's DR.
    pub rank: Rank,
    /// The address that the sender used on the link until lately.
    pub former: Option<A>,
    /// The sender's timers.
    pub pace: Pace,
    /// The sender's addresses on the link, and then those of its others that a neighbour seeks.
    pub addresses: Vec<A>,
    /// The sender's IPv6 addresses on the link, which IPv4 routes may name as their next hop.
    pub ipv6: Vec<Ipv6Addr>,
    /// The sender's subnets on the link.
    pub subnets: Vec<Net<A>>,
    /// The next hops and destinations on the link for which the sender knows no neighbour.
    pub sought: Vec<Net<A>>,
    /// Those of its neighbours' sought prefixes that the sender has, or reaches by another link.
    pub offered: Vec<Net<A>>,
}

impl<A: Family> Introduction<A> {
    /// The most entries in each of `addresses`, `sought` and `offered`.
    pub const MAX_ADDRESSES: usize = if A::IS_V6 { 19 } else { 24 };
    /// The most entries in each of `ipv6` and `subnets`.
    pub const MAX_SUBNETS: usize = 4;

    /// A lower bound on how many bytes shorter this introduction is than the longest.
    pub(super) fn spare(&self) -> usize {
        let lists = [self.addresses.len(), self.sought.len(), self.offered.len()];
        lists.map(|length| Self::MAX_ADDRESSES.saturating_sub(length) * A::LENGTH).iter().sum()
    }

    pub(super) fn parse(body: &mut Reader) -> Result<Self, Malformed> {
        let [flags, rank, addresses, ipv6, subnets, sought, offered, _] = body.take()?;
        let former = Some(body.address()?).filter(|address| is_unicast(*address));
        let mut pace = Pace::default();
        for timer in &mut pace {
            *timer = Duration::from_millis(body.u32()?.into());
        }
        if usize::from(addresses.max(sought).max(offered)) > Self::MAX_ADDRESSES
            || usize::from(ipv6.max(subnets)) > Self::MAX_SUBNETS
        {
            return Err(Malformed::BadField);
        }
        Ok(Self {
            asks: flags & 1 != 0,
            filters: flags & 2 != 0,
            rank: match rank {
                0 => Rank::Plain,
                1 => Rank::Meshed,
                _ => Rank::Isolated,
            },
            former,
            pace,
            addresses: body.repeat(addresses, Reader::unicast)?,
            ipv6: body.repeat(ipv6, |body| body.take::<16>().map(Ipv6Addr::from))?,
            subnets: body.repeat(subnets, Reader::prefix)?,
            sought: body.repeat(sought, Reader::prefix)?,
            offered: body.repeat(offered, Reader::prefix)?,
        })
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        let prefixes = [&self.subnets, &self.sought, &self.offered];
        bytes.extend([u8::from(self.asks) | u8::from(self.filters) << 1, self.rank as u8]);
        bytes.extend([self.addresses.len() as u8, self.ipv6.len() as u8]);
        bytes.extend(prefixes.map(|list| list.len() as u8).into_iter().chain([0]));
        put(bytes, [self.former.unwrap_or(A::UNSPECIFIED)]);
        for timer in self.pace {
            let milliseconds = timer.as_micros().div_ceil(1000);
            bytes.extend(u32::try_from(milliseconds).unwrap_or(u32::MAX).to_be_bytes());
        }
        put(bytes, self.addresses.iter().copied());
        bytes.extend(self.ipv6.iter().flat_map(Ipv6Addr::octets));
        prefixes.into_iter().flatten().for_each(|prefix| put_prefix(bytes, *prefix));
    }
}
