//! What others may ask of the running router: the control socket, `show`, `explain`, `trace` and metrics.

mod border;
pub(super) mod calls;
pub mod client;
mod clients;
mod explain;
pub(super) mod http;
mod metrics;
mod peers;
pub(super) mod reload;
mod roles;
pub(super) mod server;
mod show;
pub(super) mod trace;
