//! The simulator's addresses. Each is written once, in IPv4, and has a counterpart in IPv6.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::types::{Address, Family, Group, Net};

/// Which families a domain runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Families {
    /// IPv4 alone.
    #[default]
    Ipv4,
    /// IPv6 alone.
    Ipv6,
    /// Both, from one configuration.
    Both,
}

impl Families {
    /// Builds a configuration list. `item` is called for each family, with a function that
    /// translates an IPv4 address or prefix into that family.
    pub(super) fn list(self, item: impl Fn(&dyn Fn(&str) -> String) -> String) -> String {
        let in_ipv6 = |text: &str| match text.parse::<Net>() {
            Ok(net) => prefix::<Ipv6Addr>(net.addr().to_bits(), net.prefix_len()).to_string(),
            Err(_) => {
                let ipv4: Ipv4Addr = text.parse().expect("it is an address");
                address::<Ipv6Addr>(ipv4.to_bits()).to_string()
            }
        };
        match self {
            Self::Ipv4 => item(&str::to_owned),
            Self::Ipv6 => item(&in_ipv6),
            Self::Both => format!("{}, {}", item(&str::to_owned), item(&in_ipv6)),
        }
    }
}

/// In IPv6 the number is the last 32 bits, in 2001:db8::, in ff05::, or for a channel in ff3e::.
pub(super) fn address<A: Family>(number: u32) -> A {
    let start: u128 = match number >> 24 {
        232 => 0xff3e_0000,
        224..=239 => 0xff05_0000,
        _ => 0x2001_0db8,
    };
    A::UNSPECIFIED.with_bits(start << 96 | u128::from(number))
}

pub(super) fn group<A: Family>(number: u32) -> Group<A> {
    Group::new(address(number)).expect("it is a group")
}

/// `length` is the IPv4 prefix length.
pub(super) fn prefix<A: Family>(number: u32, length: u8) -> Net<A> {
    Net::new(address(number), length + A::either(0, 96)).expect("the length fits").trunc()
}

/// The reverse of [`address`]. A link-local address has a number that nothing else has.
pub(super) fn number(address: impl Address) -> u32 {
    if address.is_scoped() { 0 } else { address.bits() as u32 }
}

/// The source address of a station's control packets. Link-local addresses repeat on every link.
pub(super) fn on_link<A: Family>(address: A) -> A {
    A::either(address, A::made_up((number(address) % 4096).into()))
}
