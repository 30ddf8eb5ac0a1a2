//! Real routers under floods, and under faults that go on and on.

#[path = "../support/mod.rs"]
mod support;

mod flood;
mod soak;
mod stalls;

const GROUP: &str = "239.1.1.1:5000";
