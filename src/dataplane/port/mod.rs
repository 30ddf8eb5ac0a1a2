//! The kinds of port. Each is a `Writer` and a `Reader`, and knows the engine only as its `Intake`.

pub mod answers;
mod congestion;
pub mod device;
pub mod held;
pub mod ipip;
pub mod mesh;
pub mod pair;
pub mod programs;
pub mod tap;
pub mod transit;
pub mod tunnel;
