//! Data goes where the settings let it, and nowhere else. All runs on the defaults, in both families.

mod chain;
mod gateway;
mod masquerade;
mod relays;
mod wrapped;
