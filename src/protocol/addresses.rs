//! The router's own addresses.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

#[derive(Default)]
pub(super) struct Addresses {
    /// In the kernel's order.
    all: Vec<Ipv4Addr>,
    sorted: BTreeSet<Ipv4Addr>,
    loopbacks: Vec<Ipv4Addr>,
    own: Option<Ipv4Addr>,
}

impl Addresses {
    pub fn all(&self) -> &[Ipv4Addr] {
        &self.all
    }

    pub fn contains(&self, address: Ipv4Addr) -> bool {
        self.sorted.contains(&address)
    }

    /// Those that do not depend on any link.
    pub fn loopbacks(&self) -> &[Ipv4Addr] {
        &self.loopbacks
    }

    /// The one that stands for the whole router.
    pub fn own(&self) -> Option<Ipv4Addr> {
        self.own
    }

    /// Returns those that have come or gone.
    pub fn set(&mut self, all: Vec<Ipv4Addr>) -> BTreeSet<Ipv4Addr> {
        self.all = all;
        &std::mem::replace(&mut self.sorted, self.all.iter().copied().collect()) ^ &self.sorted
    }

    pub fn set_loopbacks(&mut self, loopbacks: Vec<Ipv4Addr>) {
        self.loopbacks = loopbacks;
    }

    /// Keeps an address that others can reach us by: a loopback's, or else the first of `others`.
    /// Border routers tell each other apart by it, so it must not be another router's too.
    pub fn choose_own(
        &mut self,
        others: impl Iterator<Item = Ipv4Addr>,
        is_shared: impl Fn(&Ipv4Addr) -> bool,
    ) {
        self.own = self.loopbacks.iter().copied().take(1).chain(others).min_by_key(is_shared);
    }
}
