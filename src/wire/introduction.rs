//! The introduction: what a router tells its neighbours of itself on one link.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use derive_where::derive_where;

use super::Malformed;
use super::reader::{Reader, put};
use crate::types::{Family, Net, RouterId, is_unicast};

/// The timers that the routers of a link must agree on, in the order of `docs/protocol.md`.
pub type Pace = [Duration; 9];

/// What a router can do for a link's hosts, the best first. It counts before the preference in the
/// election of the DR.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// It is in no mesh. Its domain has no way to these hosts but through its own routers.
    #[default]
    Plain,
    /// It is in a mesh, and joins only the mesh's trees.
    Meshed,
    /// It is in a mesh, and has no link with any other router of that.
    Isolated,
}

impl Rank {
    /// As `cbtd decode` shows it.
    pub fn name(self) -> &'static str {
        ["plain", "meshed", "isolated"][self as usize]
    }
}

/// A router as it is on one link. With no list above its limit, it fits MTU 576 in a tunnel,
/// or 1280 in IPv6.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct Introduction<A: Family = Ipv4Addr> {
    /// Whether the link's other routers are to introduce themselves too.
    pub asks: bool,
    /// How well the sender would serve as the link's DR.
    pub rank: Rank,
    /// The sender's number for the link.
    pub link: u16,
    /// The sender.
    pub router: RouterId,
    /// Rises with each change, so that a late copy of an older one does no harm.
    pub serial: u32,
    /// The address that it spoke from until lately.
    pub former: Option<A>,
    /// Its own timers.
    pub pace: Pace,
    /// Its addresses on the link, and then those of its others that a neighbour has sought.
    pub addresses: Vec<A>,
    /// Its IPv6 addresses on the link, which IPv4 routes may name as their next hop.
    pub ipv6: Vec<Ipv6Addr>,
    /// Its subnets on the link.
    pub subnets: Vec<Net<A>>,
    /// The next hops and destinations on the link for which it does not know the router.
    pub sought: Vec<Net<A>>,
    /// What lies behind it, of all that its neighbours have sought.
    pub offered: Vec<Net<A>>,
}

impl<A: Family> Introduction<A> {
    /// The most `addresses`, `sought` and `offered` that one carries, each.
    pub const MANY: usize = if A::IS_V6 { 20 } else { 24 };
    /// The most `ipv6` and `subnets` that one carries, each.
    pub const FEW: usize = 4;

    /// `first` is the three bytes after the subtype.
    pub(super) fn parse(first: [u8; 3], body: &mut Reader) -> Result<Self, Malformed> {
        let [flags, high, low] = first;
        let (router, serial) = (RouterId(body.u32()?), body.u32()?);
        let former = Some(body.address()?).filter(|address| is_unicast(*address));
        let mut pace = Pace::default();
        for timer in &mut pace {
            *timer = Duration::from_millis(body.u32()?.into());
        }
        let [addresses, ipv6, subnets, sought, offered, rank, ..] = body.take::<8>()?;
        if usize::from(addresses.max(sought).max(offered)) > Self::MANY
            || usize::from(ipv6.max(subnets)) > Self::FEW
        {
            return Err(Malformed::BadField);
        }
        Ok(Self {
            asks: flags & 1 == 1,
            rank: match rank {
                0 => Rank::Plain,
                1 => Rank::Meshed,
                _ => Rank::Isolated,
            },
            link: u16::from_be_bytes([high, low]),
            router,
            serial,
            former,
            pace,
            addresses: body.repeat(addresses, Reader::unicast)?,
            ipv6: body.repeat(ipv6, |body| body.take::<16>().map(Ipv6Addr::from))?,
            subnets: body.repeat(subnets, prefix)?,
            sought: body.repeat(sought, prefix)?,
            offered: body.repeat(offered, prefix)?,
        })
    }

    /// Appends what follows the subtype.
    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.push(self.asks.into());
        bytes.extend(self.link.to_be_bytes());
        bytes.extend([self.router.0, self.serial].map(u32::to_be_bytes).as_flattened());
        put(bytes, [self.former.unwrap_or(A::UNSPECIFIED)]);
        for timer in self.pace {
            let milliseconds = timer.as_micros().div_ceil(1000);
            bytes.extend(u32::try_from(milliseconds).unwrap_or(u32::MAX).to_be_bytes());
        }
        let prefixes = [&self.subnets, &self.sought, &self.offered];
        bytes.extend([self.addresses.len() as u8, self.ipv6.len() as u8]);
        bytes.extend(prefixes.map(|list| list.len() as u8).into_iter().chain([
            self.rank as u8,
            0,
            0,
        ]));
        put(bytes, self.addresses.iter().copied());
        bytes.extend(self.ipv6.iter().flat_map(Ipv6Addr::octets));
        for prefix in prefixes.into_iter().flatten() {
            bytes.extend(prefix.addr().bytes().chain([prefix.prefix_len()]));
        }
    }
}

fn prefix<A: Family>(body: &mut Reader) -> Result<Net<A>, Malformed> {
    let prefix = Net::new(body.address()?, body.u8()?);
    prefix.map(|prefix| prefix.trunc()).ok_or(Malformed::BadField)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::cbt::Message;
    use crate::wire::is_laid_out;

    #[test]
    fn the_layout_is_the_documented_one() {
        let introduction = Introduction {
            asks: true,
            rank: Rank::Meshed,
            link: 3,
            router: RouterId(0xaabb_ccdd),
            serial: 7,
            former: Some([10, 0, 0, 9].into()),
            pace: [1, 2, 3, 4, 5, 6, 7, 8, 60_000].map(Duration::from_millis),
            addresses: vec![[10, 0, 0, 1].into()],
            ipv6: vec!["fe80::1".parse().unwrap()],
            subnets: vec!["10.0.0.0/24".parse().unwrap()],
            sought: vec!["10.2.0.0/16".parse().unwrap()],
            offered: vec!["10.3.0.4/32".parse().unwrap()],
        };
        is_laid_out(
            Message::Introduction(introduction.into()),
            "12 01 0003 aabbccdd 00000007 0a000009 \
             00000001 00000002 00000003 00000004 00000005 00000006 00000007 00000008 0000ea60 \
             01 01 01 01 01 01 0000 0a000001 fe800000000000000000000000000001 \
             0a000000 18 0a020000 10 0a030004 20",
        );
    }

    #[test]
    fn the_longest_fits_the_least_mtu_in_a_tunnel() {
        let (address, prefix) = (Ipv4Addr::new(10, 0, 0, 1), Net::default());
        let longest = Introduction {
            addresses: vec![address; <Introduction>::MANY],
            ipv6: vec![Ipv6Addr::LOCALHOST; <Introduction>::FEW],
            subnets: vec![prefix; <Introduction>::FEW],
            sought: vec![prefix; <Introduction>::MANY],
            offered: vec![prefix; <Introduction>::MANY],
            ..Introduction::default()
        };
        assert!(Message::Introduction(longest.into()).encode().len() <= 576 - 48);
    }
}
