//! Which routers are cores, whether they are reached, and which of their groups have members.

mod bootstrap;
mod encapsulation;
mod publisher;
mod roll;
mod standings;
mod subscriptions;

pub use bootstrap::{BootstrapView, Bsr};
pub(super) use bootstrap::{CoreDiscovery, Discovering, News};
pub(super) use encapsulation::Encapsulation;
pub use encapsulation::Passage;
pub(super) use publisher::Publisher;
pub(super) use roll::{Own, RollCalls};
pub use standings::Objection;
pub use subscriptions::InterestView;
pub(super) use subscriptions::Subscriptions;
