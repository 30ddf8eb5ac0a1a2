//! The groups that carry relayed groups from router to router.
//!
//! A relayed group may be link-local, and the hosts of a link that does not list it must hear nothing
//! of it although they have joined it. So between routers it goes by another address, its *carrier*.
//! That keeps the group's last bits, and has a short hash of the rest.

use super::{Family, Group, Net};

/// How many of a group's last bits its carrier keeps.
fn kept<A: Family>() -> u32 {
    A::either(16, 64)
}

impl<A: Family> Net<A> {
    /// All carriers. IPv4's are those that RFC 6034 gives to the owners of 224.0.0.0/3, who do not exist.
    pub fn carriers() -> Self {
        let first = A::UNSPECIFIED.with_bits(A::either(0xeae0_0000, 0xff18_6362_7464 << 80));
        Self::new(first, A::either(11, 48)).expect("it is a prefix")
    }

    /// The carriers of this range, if it is narrow enough to be relayed.
    pub fn carrier(&self) -> Option<Self> {
        let first = Group::new(self.first())?.carrier().address();
        Self::new(first, self.prefix_len())
            .filter(|_| u32::from(first.width() - self.prefix_len()) <= kept::<A>())
    }

    /// The group of this range that `carrier` stands for, if it stands for one.
    pub fn carried_by(&self, carrier: Group<A>) -> Option<Group<A>> {
        let last = (1 << kept::<A>()) - 1;
        let address =
            self.addr().with_bits(self.addr().bits() & !last | carrier.address().bits() & last);
        Group::new(address).filter(|group| self.contains(&address) && group.carrier() == carrier)
    }
}

impl<A: Family> Group<A> {
    /// What this group goes by between routers, where it is relayed.
    pub fn carrier(self) -> Self {
        let (bits, base) = (self.address().bits(), Net::<A>::carriers().addr());
        let rest = (bits >> kept::<A>()) as u64;
        // The blocks that discovery uses share theirs with no other.
        let hash = match rest {
            0xe000 | 0xff02_0000_0000_0000 => 0,
            0xefff | 0xff05_0000_0000_0000 => 1,
            _ => 2 + rest % A::either(29, 65_521),
        };
        let address = base.with_bits(
            base.bits() | u128::from(hash) << kept::<A>() | bits & ((1 << kept::<A>()) - 1),
        );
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
        assert!(
            group.carrier().is_carrier()
                && range.carrier().unwrap().contains(&group.carrier().address())
        );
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
