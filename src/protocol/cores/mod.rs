//! Which routers are cores, whether they are reached, and which of their groups have members.

mod bootstrap;
mod encapsulation;
mod objections;
mod publisher;
mod subscriptions;
mod zones;

pub use bootstrap::{BootstrapView, Bsr};
pub(super) use bootstrap::{CoreDiscovery, Discovering, News};
pub(super) use encapsulation::Encapsulation;
pub use encapsulation::Passage;
pub use objections::Objection;
pub(super) use publisher::Publisher;
pub use subscriptions::InterestView;
pub(super) use subscriptions::Subscriptions;
