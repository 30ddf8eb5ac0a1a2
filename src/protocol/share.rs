//! Fair shares of a table with a limit. The last entries are reserved for users that hold few, so
//! that the first to come cannot take them all. Existing entries are never evicted.

/// A kind of user. Each may fill more of a table than the one before, so that what a host is
/// refused is left for its neighbours, and a join accepted here finds room at the parent.
#[derive(Clone, Copy)]
pub enum Share {
    Host,
    /// All hosts of one link.
    Link,
    /// The routers beyond one link.
    Router,
}

impl Share {
    /// How many entries are kept back from a user that holds many.
    fn reserve(self, limit: usize) -> usize {
        match self {
            Self::Host => limit / 16,
            Self::Link => limit / 32,
            Self::Router => limit / 64,
        }
    }

    /// Whether a user with `held` entries gets another, in a table with `used` of `limit`. In the
    /// reserve, each gets a third of what it finds free, so it takes many users to exhaust it.
    pub fn admits(self, held: usize, used: usize, limit: usize) -> bool {
        let free = limit.saturating_sub(used);
        free > self.reserve(limit) || held < free.div_ceil(2)
    }

    /// Whether a table is so full that some users are refused.
    pub fn is_tight(used: usize, limit: usize) -> bool {
        limit.saturating_sub(used) <= Self::Host.reserve(limit)
    }
}
