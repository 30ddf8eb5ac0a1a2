//! The messages that keep the link-state database the same on all routers.

use std::net::Ipv4Addr;

use super::Malformed;
use super::reach::Obstacle;
use super::reader::{Reader, put, put_prefix};
use crate::types::{Family, Net, RouterId};

/// One statement in a router's link-state record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fact<A: Family = Ipv4Addr> {
    /// The router has a two-way neighbour on `link`, which the neighbour numbers `far_link`.
    Neighbor { router: RouterId, link: u16, far_link: u16 },
    /// The router has a neighbour that takes part in bootstrap and sends no pulses. Routers that
    /// the database does not know may lie beyond that neighbour.
    Open,
    /// The router is a candidate BSR.
    Bsr { address: A, priority: u8, hash_mask_length: u8 },
    /// The router is a candidate core, for the ranges in its [`Groups`](Self::Groups) facts.
    Core { address: A, priority: u8 },
    /// The router takes part in the border election.
    Border { address: A, is_designated: bool },
    /// The router has this address, which the configuration's `cores` names.
    Serves(A),
    /// The router might become a candidate with this address, which all others are to check.
    CandidateAddress(A),
    /// A range that the router would be the core of.
    Groups(Net<A>),
    /// As the BSR, the router accepts only cores inside its `Allows` prefixes.
    Allows(Net<A>),
    /// These groups do not cross the router's `link`.
    Boundary { link: u16, groups: Net<A> },
    /// An unreachability report: the router cannot use another router's candidate address.
    Unreachable(A, Obstacle),
    /// The router has hosts in this subnet.
    Subnet(Net<A>),
    /// The next hop of the router's routes to most candidate addresses.
    Onward(RouterId),
    /// The next hop of the route to this candidate address, or the router itself if it knows none.
    Toward(A, RouterId),
}

/// A router's record, or a part of a long one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Update<A: Family = Ipv4Addr> {
    /// The router that the record describes.
    pub router: RouterId,
    /// Rises with each change.
    pub serial: u32,
    /// This part's number, from 0.
    pub part: u8,
    /// How many parts the record has.
    pub parts: u8,
    pub facts: Vec<Fact<A>>,
}

/// The records that the sender has with ids from `first` to `last`. The reply is the newer ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub first: RouterId,
    pub last: RouterId,
    /// Each record's router and serial.
    pub serials: Vec<(RouterId, u32)>,
}

impl<A: Family> Fact<A> {
    fn parse(body: &mut Reader) -> Result<Self, Malformed> {
        let groups = |body: &mut Reader| {
            let groups = Some(body.prefix()?).filter(|groups| Net::GROUPS.contains(groups));
            groups.ok_or(Malformed::BadGroup)
        };
        Ok(match body.u8()? {
            1 => Self::Neighbor {
                router: RouterId(body.u32()?),
                link: body.u16()?,
                far_link: body.u16()?,
            },
            2 => Self::Open,
            3 => Self::Bsr {
                address: body.unicast()?,
                priority: body.u8()?,
                hash_mask_length: body.u8()?,
            },
            4 => Self::Core { address: body.unicast()?, priority: body.u8()? },
            5 => Self::Border {
                address: body.unicast()?,
                is_designated: body.listed(&[false, true])?,
            },
            6 => Self::Serves(body.unicast()?),
            7 => Self::CandidateAddress(body.unicast()?),
            8 => Self::Groups(groups(body)?),
            9 => Self::Allows(body.prefix()?),
            10 => Self::Boundary { link: body.u16()?, groups: groups(body)? },
            11 => Self::Unreachable(body.unicast()?, body.listed(Obstacle::ALL)?),
            12 => Self::Subnet(body.prefix()?),
            13 => Self::Onward(RouterId(body.u32()?)),
            14 => Self::Toward(body.unicast()?, RouterId(body.u32()?)),
            _ => return Err(Malformed::BadField),
        })
    }

    fn encode(self, bytes: &mut Vec<u8>) {
        let mut write = |kind: u8, address: A, rest: &[u8]| {
            bytes.push(kind);
            put(bytes, [address]);
            bytes.extend(rest);
        };
        match self {
            Self::Neighbor { router, link, far_link } => {
                bytes.extend([1].into_iter().chain(router.0.to_be_bytes()));
                bytes.extend([link, far_link].map(u16::to_be_bytes).as_flattened());
            }
            Self::Open => bytes.push(2),
            Self::Bsr { address, priority, hash_mask_length } => {
                write(3, address, &[priority, hash_mask_length])
            }
            Self::Core { address, priority } => write(4, address, &[priority]),
            Self::Border { address, is_designated } => write(5, address, &[is_designated.into()]),
            Self::Serves(address) => write(6, address, &[]),
            Self::CandidateAddress(address) => write(7, address, &[]),
            Self::Groups(groups) => write(8, groups.addr(), &[groups.prefix_len()]),
            Self::Allows(prefix) => write(9, prefix.addr(), &[prefix.prefix_len()]),
            Self::Boundary { link, groups } => {
                bytes.extend([10].into_iter().chain(link.to_be_bytes()));
                put_prefix(bytes, groups);
            }
            Self::Unreachable(address, obstacle) => write(11, address, &[obstacle as u8]),
            Self::Subnet(prefix) => write(12, prefix.addr(), &[prefix.prefix_len()]),
            Self::Onward(router) => bytes.extend([13].into_iter().chain(router.0.to_be_bytes())),
            Self::Toward(address, router) => write(14, address, &router.0.to_be_bytes()),
        }
    }
}

// `Update::parse` takes the three bytes after the subtype first. Each `encode` starts with them.

impl<A: Family> Update<A> {
    /// The most facts in one update, so that it fits MTU 576 in a tunnel, or 1280 in IPv6.
    pub const FACTS: usize = 56;
    /// The most parts of a record.
    pub const PARTS: usize = 32;

    pub(super) fn parse(
        [part, parts, count]: [u8; 3],
        body: &mut Reader,
    ) -> Result<Self, Malformed> {
        if part >= parts || usize::from(parts) > Self::PARTS || usize::from(count) > Self::FACTS {
            return Err(Malformed::BadField);
        }
        let (router, serial) = (RouterId(body.u32()?), body.u32()?);
        Ok(Self { router, serial, part, parts, facts: body.repeat(count, Fact::parse)? })
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.extend([self.part, self.parts, self.facts.len() as u8]);
        bytes.extend([self.router.0, self.serial].map(u32::to_be_bytes).as_flattened());
        self.facts.iter().for_each(|fact| fact.encode(bytes));
    }
}

impl Summary {
    /// The most serials in one summary, so that it fits MTU 576 in a tunnel.
    pub const SERIALS: usize = 64;

    pub(super) fn parse(body: &mut Reader) -> Result<Self, Malformed> {
        let (first, last) = (RouterId(body.u32()?), RouterId(body.u32()?));
        let serials = body.rest(|body| Ok((RouterId(body.u32()?), body.u32()?)))?;
        (first <= last).then_some(Self { first, last, serials }).ok_or(Malformed::BadField)
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.extend([0; 3]);
        let serials = self.serials.iter().flat_map(|(router, serial)| [router.0, *serial]);
        bytes.extend(
            [self.first.0, self.last.0].into_iter().chain(serials).flat_map(u32::to_be_bytes),
        );
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;
    use crate::wire::assert_layout;
    use crate::wire::cbt::Message;

    #[test]
    fn the_layouts_are_the_documented_ones() {
        let (router, address) = (RouterId(5), Ipv4Addr::new(10, 0, 0, 1));
        let (groups, prefix) = ("239.0.0.0/8".parse().unwrap(), "10.0.0.0/8".parse().unwrap());
        let facts = vec![
            Fact::Neighbor { router, link: 1, far_link: 2 },
            Fact::Open,
            Fact::Bsr { address, priority: 64, hash_mask_length: 30 },
            Fact::Core { address, priority: 192 },
            Fact::Border { address, is_designated: true },
            Fact::Serves(address),
            Fact::CandidateAddress(address),
            Fact::Groups(groups),
            Fact::Allows(prefix),
            Fact::Boundary { link: 1, groups },
            Fact::Unreachable(address, Obstacle::Duplicate),
            Fact::Subnet(prefix),
            Fact::Onward(router),
            Fact::Toward(address, router),
        ];
        assert_layout(
            Message::Update(Update { router, serial: 9, part: 1, parts: 2, facts }.into()),
            "1c 01 02 0e 00000005 00000009  01 00000005 0001 0002  02  03 0a000001 40 1e \
             04 0a000001 c0  05 0a000001 01  06 0a000001  07 0a000001  08 ef000000 08 \
             09 0a000000 08  0a 0001 ef000000 08  0b 0a000001 03  0c 0a000000 08 \
             0d 00000005  0e 0a000001 00000005",
        );
        let summary = Summary { first: RouterId(0), last: RouterId(7), serials: vec![(router, 9)] };
        assert_layout(
            Message::Summary(summary.into()),
            "1d 000000 00000000 00000007 00000005 00000009",
        );
    }

    #[test]
    fn the_longest_fit_the_least_mtu_in_a_tunnel() {
        fn length<A: Family>(fact: Fact<A>) -> usize {
            let (router, facts) = (RouterId(1), vec![fact; Update::<A>::FACTS]);
            Message::Update(Update { router, serial: 1, part: 0, parts: 1, facts }.into())
                .encode()
                .len()
        }
        let router = RouterId(1);
        assert!(length::<Ipv4Addr>(Fact::Neighbor { router, link: 1, far_link: 1 }) <= 576 - 48);
        assert!(length::<Ipv6Addr>(Fact::Toward(Ipv6Addr::LOCALHOST, router)) <= 1280 - 48);
        let serials = vec![(router, 1); Summary::SERIALS];
        let summary = Summary { first: router, last: router, serials };
        assert!(<Message>::Summary(summary.into()).encode().len() <= 576 - 48);
    }
}
