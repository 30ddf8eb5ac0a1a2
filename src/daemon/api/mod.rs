//! The running router's API: the control socket, `show`, `explain`, `trace`, reload and metrics.

mod border;
pub(super) mod calls;
pub mod client;
mod clients;
mod explain;
pub(super) mod http;
mod metrics;
mod peers;
mod process;
pub(super) mod reload;
mod roles;
pub(super) mod server;
mod show;
pub(super) mod trace;
