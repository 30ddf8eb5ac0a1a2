//! The router's own addresses.

use std::collections::BTreeSet;

use derive_where::derive_where;

use crate::types::{Core, Family};

#[derive_where(Default)]
pub(super) struct Addresses<A: Family> {
    in_kernel_order: Vec<A>,
    sorted: BTreeSet<A>,
    loopbacks: Vec<A>,
    own: Option<A>,
}

impl<A: Family> Addresses<A> {
    pub fn list(&self) -> &[A] {
        &self.in_kernel_order
    }

    pub fn contains(&self, address: A) -> bool {
        self.sorted.contains(&address) || Core(address) == Core::itself()
    }

    /// The addresses that do not depend on any link.
    pub fn loopbacks(&self) -> &[A] {
        &self.loopbacks
    }

    /// The address that identifies the whole router.
    pub fn own(&self) -> Option<A> {
        self.own
    }

    /// Returns the addresses that were added or removed.
    pub fn set(&mut self, addresses: Vec<A>) -> BTreeSet<A> {
        let old = std::mem::replace(&mut self.sorted, addresses.iter().copied().collect());
        self.in_kernel_order = addresses;
        &old ^ &self.sorted
    }

    pub fn set_loopbacks(&mut self, loopbacks: Vec<A>) {
        self.loopbacks = loopbacks;
    }

    pub fn set_own(&mut self, own: Option<A>) {
        self.own = own;
    }
}
