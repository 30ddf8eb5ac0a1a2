//! The pulse: the one hello between cbtd routers.

use std::net::Ipv4Addr;
use std::time::Duration;

use derive_where::derive_where;

use super::Malformed;
use super::introduction::Introduction;
use super::reader::Reader;
use crate::types::{Family, RouterId};

/// Tells a link that a router is alive, which neighbours it hears, and the digests of its state.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct Pulse<A: Family = Ipv4Addr> {
    /// Whether the sender wants the others' pulses now.
    pub asks: bool,
    /// Whether the sender is leaving the link.
    pub is_goodbye: bool,
    /// Whether another pulse lists the neighbours before the first of `heard`.
    pub has_earlier: bool,
    /// Whether another pulse lists the neighbours after the last of `heard`.
    pub has_later: bool,
    /// As in a HELLO: zero for the DR.
    pub preference: u8,
    /// The sender.
    pub router: RouterId,
    /// The sender's number for the link.
    pub link: u16,
    /// The serial of the sender's current introduction. It is never zero.
    pub serial: u16,
    /// How long the sender may be silent. With zero, the link itself reports the sender's loss.
    pub holdtime: Duration,
    /// The digest of the sender's link-state database, if it shares one on this link.
    pub database: Option<u32>,
    /// The sender's neighbours, sorted by id.
    pub heard: Vec<Heard>,
    /// Left out once every neighbour has it.
    pub introduction: Option<Box<Introduction<A>>>,
}

/// A neighbour that the sender of a pulse hears.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heard {
    pub router: RouterId,
    /// The serial of the introduction that the sender has from the neighbour, or zero.
    pub serial: u16,
    /// The digest of the trees between the sender and the neighbour.
    pub trees: u32,
}

impl<A: Family> Pulse<A> {
    /// The most neighbours that one pulse lists.
    const MAX_HEARD: usize = 48;
    /// How many neighbours fit beside the longest introduction.
    const MIN_HEARD: usize = 2;

    /// Splits the pulse into as many parts as its neighbours need. Each part shares a neighbour
    /// with the next, so that no id falls between two parts.
    pub fn split(mut self) -> Vec<Self> {
        let mut parts = Vec::new();
        loop {
            let spare = self.introduction.as_deref().map_or(usize::MAX, Introduction::spare);
            // A neighbour takes 10 bytes.
            let limit = (Self::MIN_HEARD + spare / 10).min(Self::MAX_HEARD);
            if self.heard.len() <= limit {
                parts.push(self);
                return parts;
            }
            let heard = self.heard[..limit].to_vec();
            parts.push(Self { has_later: true, heard, ..self.clone() });
            self.heard.drain(..limit - 1);
            (self.has_earlier, self.introduction) = (true, None);
        }
    }

    /// Whether this part would list `router`, if the sender heard that router.
    pub fn covers(&self, router: RouterId) -> bool {
        let (first, last) = (self.heard.first(), self.heard.last());
        (!self.has_earlier || first.is_some_and(|first| first.router <= router))
            && (!self.has_later || last.is_some_and(|last| router <= last.router))
    }

    /// Takes the three bytes after the subtype, and then the rest.
    pub(super) fn parse(
        [flags, preference, count]: [u8; 3],
        body: &mut Reader,
    ) -> Result<Self, Malformed> {
        let [asks, is_goodbye, has_earlier, has_later, has_database, has_introduction] =
            [1, 2, 4, 8, 16, 32].map(|bit| flags & bit != 0);
        let heard = |body: &mut Reader| {
            Ok(Heard { router: RouterId(body.u32()?), serial: body.u16()?, trees: body.u32()? })
        };
        Ok(Self {
            asks,
            is_goodbye,
            has_earlier,
            has_later,
            preference,
            router: RouterId(body.u32()?),
            link: body.u16()?,
            serial: body.u16()?,
            holdtime: Duration::from_millis(body.u32()?.into()),
            database: Some(body.u32()?).filter(|_| has_database),
            heard: body.repeat(count, heard)?,
            introduction: has_introduction
                .then(|| Introduction::parse(body))
                .transpose()?
                .map(Box::new),
        })
    }

    /// Appends what follows the subtype.
    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        let Self { asks, is_goodbye, has_earlier, has_later, .. } = *self;
        let (has_database, has_introduction) =
            (self.database.is_some(), self.introduction.is_some());
        let flags = [asks, is_goodbye, has_earlier, has_later, has_database, has_introduction];
        let flags = flags.into_iter().rev().fold(0, |flags, bit| flags << 1 | u8::from(bit));
        bytes.extend([flags, self.preference, self.heard.len() as u8]);
        bytes.extend(self.router.0.to_be_bytes());
        bytes.extend([self.link, self.serial].map(u16::to_be_bytes).as_flattened());
        let holdtime = u32::try_from(self.holdtime.as_millis()).unwrap_or(u32::MAX);
        bytes.extend([holdtime, self.database.unwrap_or(0)].map(u32::to_be_bytes).as_flattened());
        for heard in &self.heard {
            bytes.extend(heard.router.0.to_be_bytes());
            bytes.extend(heard.serial.to_be_bytes());
            bytes.extend(heard.trees.to_be_bytes());
        }
        self.introduction.iter().for_each(|introduction| introduction.encode(bytes));
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;
    use crate::types::Net;
    use crate::wire::assert_layout;
    use crate::wire::cbt::Message;
    use crate::wire::introduction::Rank;

    #[test]
    fn the_layout_is_the_documented_one() {
        let introduction = Introduction {
            asks: true,
            filters: true,
            rank: Rank::Meshed,
            former: Some([10, 0, 0, 9].into()),
            pace: [1, 2, 3, 4, 5, 6, 7, 8, 60_000].map(Duration::from_millis),
            addresses: vec![[10, 0, 0, 1].into()],
            ipv6: vec!["fe80::1".parse().unwrap()],
            subnets: vec!["10.0.0.0/24".parse().unwrap()],
            sought: vec!["10.2.0.0/16".parse().unwrap()],
            offered: vec!["10.3.0.4/32".parse().unwrap()],
        };
        let pulse = Pulse {
            asks: true,
            preference: 9,
            router: RouterId(0xaabb_ccdd),
            link: 3,
            serial: 7,
            holdtime: Duration::from_secs(3),
            database: Some(0x1234_5678),
            heard: vec![Heard { router: RouterId(5), serial: 2, trees: 6 }],
            introduction: Some(introduction.into()),
            ..Pulse::default()
        };
        assert_layout(
            Message::Pulse(pulse.into()),
            "18 31 09 01 aabbccdd 0003 0007 00000bb8 12345678 00000005 0002 00000006 \
             03 01 01 01 01 01 01 00 0a000009 \
             00000001 00000002 00000003 00000004 00000005 00000006 00000007 00000008 0000ea60 \
             0a000001 fe800000000000000000000000000001 0a000000 18 0a020000 10 0a030004 20",
        );
    }

    fn assert_parts_fit<A: Family>(address: A, limit: usize) {
        let (many, few, prefix) =
            (Introduction::<A>::MAX_ADDRESSES, Introduction::<A>::MAX_SUBNETS, Net::default());
        let introduction = Introduction {
            addresses: vec![address; many],
            ipv6: vec![Ipv6Addr::LOCALHOST; few],
            subnets: vec![prefix; few],
            sought: vec![prefix; many],
            offered: vec![prefix; many],
            ..Introduction::default()
        };
        let heard = (1..=256).map(|id| Heard { router: RouterId(id * 2), serial: 1, trees: 0 });
        let (heard, introduction) = (heard.collect(), Some(introduction.into()));
        let parts = Pulse { heard, introduction, ..Pulse::default() }.split();
        for router in (0..600).map(RouterId) {
            let is_heard = (2..=512).contains(&router.0) && router.0 % 2 == 0;
            let covering = Vec::from_iter(parts.iter().filter(|part| part.covers(router)));
            let lists = |part: &&Pulse<A>| part.heard.iter().any(|heard| heard.router == router);
            assert!(!covering.is_empty() && covering.iter().all(|part| lists(part) == is_heard));
        }
        for part in parts {
            assert!(Message::Pulse(part.into()).encode().len() <= limit);
        }
    }

    #[test]
    fn a_crowded_link_gets_parts_that_fit_the_least_mtu_in_a_tunnel_and_cover_every_id() {
        assert_parts_fit(Ipv4Addr::new(10, 0, 0, 1), 576 - 48);
        assert_parts_fit(Ipv6Addr::LOCALHOST, 1280 - 48);
    }
}
