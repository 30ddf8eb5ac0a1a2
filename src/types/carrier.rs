//! Maps a relayed group to its *carrier*, the group address that it has between routers.
//!
//! A relayed group may be link-local, and hosts on a link that does not relay it must not receive
//! it even if they have joined it. So it travels under another address, which keeps the group's low
//! bits and holds a short hash of the rest.

use super::{Family, Group, Net};

/// How many of a group's low bits its carrier keeps.
fn kept_bits<A: Family>() -> u32 {
    A::either(16, 64)
}

impl<A: Family> Net<A> {
    /// The range of all carriers. In IPv4 it is the unusable RFC 6034 block of prefix 224.0.0.0/3.
    pub fn carriers() -> Self {
        let first = A::UNSPECIFIED.with_bits(A::either(0xeae0_0000, 0xff18_6362_7464 << 80));
        Self::new(first, A::either(11, 48)).expect("it is a prefix")
    }

    /// The carriers of this range, if it is narrow enough to be relayed.
    pub fn carrier(&self) -> Option<Self> {
        let first = Group::new(self.first())?.carrier().address();
        Self::new(first, self.prefix_len())
            .filter(|_| u32::from(first.width() - self.prefix_len()) <= kept_bits::<A>())
    }

    /// The group of this range that `carrier` stands for, if it stands for one.
    pub fn carried_by(&self, carrier: Group<A>) -> Option<Group<A>> {
        let mask = (1 << kept_bits::<A>()) - 1;
        let address =
            self.addr().with_bits(self.addr().bits() & !mask | carrier.address().bits() & mask);
        Group::new(address).filter(|group| self.contains(&address) && group.carrier() == carrier)
    }
}

impl<A: Family> Group<A> {
    /// The address that this group has between routers when it is relayed.
    pub fn carrier(self) -> Self {
        let (bits, base) = (self.address().bits(), Net::<A>::carriers().addr());
        let rest = (bits >> kept_bits::<A>()) as u64;
        // The blocks that discovery protocols use have hash values to themselves.
        let hash = match rest {
            0xe000 | 0xff02_0000_0000_0000 => 0,
            0xefff | 0xff05_0000_0000_0000 => 1,
            _ => 2 + rest % A::either(29, 65_521),
        };
        let low = bits & ((1 << kept_bits::<A>()) - 1);
        let address = base.with_bits(base.bits() | u128::from(hash) << kept_bits::<A>() | low);
        Self::new(address).expect("carriers are groups")
    }

    /// Whether it is some group's carrier.
    #[inline]
    pub fn is_carrier(self) -> bool {
        Net::<A>::carriers().contains(&self.address())
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    fn carrier<A: Family>(group: &str, range: &str) -> String {
        let (group, range): (Group<A>, Net<A>) =
            (group.parse().unwrap(), range.parse().ok().unwrap());
        assert_eq!(range.carried_by(group.carrier()), Some(group));
        assert!(group.carrier().is_carrier());
        assert!(range.carrier().unwrap().contains(&group.carrier().address()));
        group.carrier().to_string()
    }

    #[test]
    fn carriers_are_those_that_the_manual_gives_and_lead_back_only_to_their_own_range() {
        assert_eq!(carrier::<Ipv4Addr>("224.0.0.251", "224.0.0.251/32"), "234.224.0.251");
        assert_eq!(carrier::<Ipv4Addr>("239.255.255.250", "239.255.0.0/16"), "234.225.255.250");
        assert_eq!(carrier::<Ipv4Addr>("239.1.2.3", "239.1.2.0/24"), "234.250.2.3");
        assert_eq!(carrier::<Ipv6Addr>("ff02::1:3", "ff02::1:0/112"), "ff18:6362:7464::1:3");
        let range: Net<Ipv4Addr> = "239.255.0.0/16".parse().unwrap();
        assert_eq!(range.carried_by("234.224.0.251".parse().unwrap()), None);
        assert_eq!("239.0.0.0/15".parse::<Net<Ipv4Addr>>().unwrap().carrier(), None);
    }
}
