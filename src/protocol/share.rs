//! Keeps the last part of a shared table for those who hold little of it, so that whoever comes first
//! cannot take it all. Nothing that exists is ever evicted.

/// Who holds entries. Each may fill more of a table than the one before, so that what a host is refused
/// is left for its neighbours, and what a router has granted finds room at its parent.
#[derive(Clone, Copy)]
pub enum Share {
    Host,
    /// All hosts of one link.
    Link,
    /// The routers beyond one link.
    Router,
}

impl Share {
    /// How many entries are kept back from one that holds many.
    fn reserve(self, limit: usize) -> usize {
        match self {
            Self::Host => limit / 16,
            Self::Link => limit / 32,
            Self::Router => limit / 64,
        }
    }

    /// Whether one that has `held` entries gets another, in a table with `used` of `limit`. In the
    /// reserve, each gets a third of what it finds free, so it takes many to exhaust it.
    pub fn admits(self, held: usize, used: usize, limit: usize) -> bool {
        let free = limit.saturating_sub(used);
        free > self.reserve(limit) || held < free.div_ceil(2)
    }

    /// Whether a table is so full that some are refused.
    pub fn is_tight(used: usize, limit: usize) -> bool {
        limit.saturating_sub(used) <= Self::Host.reserve(limit)
    }
}
