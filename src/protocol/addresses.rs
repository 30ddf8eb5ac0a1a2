//! The router's own addresses.

use std::collections::BTreeSet;

use derive_where::derive_where;

use crate::types::{Core, Family};

#[derive_where(Default)]
pub(super) struct Addresses<A: Family> {
    /// In the kernel's order.
    all: Vec<A>,
    sorted: BTreeSet<A>,
    loopbacks: Vec<A>,
    own: Option<A>,
}

impl<A: Family> Addresses<A> {
    pub fn all(&self) -> &[A] {
        &self.all
    }

    pub fn contains(&self, address: A) -> bool {
        self.sorted.contains(&address) || Core(address) == Core::itself()
    }

    /// Those that do not depend on any link.
    pub fn loopbacks(&self) -> &[A] {
        &self.loopbacks
    }

    /// The one that stands for the whole router.
    pub fn own(&self) -> Option<A> {
        self.own
    }

    /// Returns those that have come or gone.
    pub fn set(&mut self, all: Vec<A>) -> BTreeSet<A> {
        self.all = all;
        &std::mem::replace(&mut self.sorted, self.all.iter().copied().collect()) ^ &self.sorted
    }

    pub fn set_loopbacks(&mut self, loopbacks: Vec<A>) {
        self.loopbacks = loopbacks;
    }

    pub fn set_own(&mut self, own: Option<A>) {
        self.own = own;
    }
}
