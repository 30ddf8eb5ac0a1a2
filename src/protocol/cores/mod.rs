//! Which routers are cores, whether they are reachable, and which of their groups have members.

mod bootstrap;
mod encapsulation;
mod publisher;
mod reachability;
mod subscriptions;
mod zones;

pub use bootstrap::{BootstrapView, Bsr};
pub(super) use bootstrap::{CoreDiscovery, CoreDiscoveryMut, CoreEvent};
pub(super) use encapsulation::Encapsulation;
pub use encapsulation::EncapsulationState;
pub(super) use publisher::Publisher;
pub use reachability::Unreachable;
pub use subscriptions::InterestView;
pub(super) use subscriptions::Subscriptions;
