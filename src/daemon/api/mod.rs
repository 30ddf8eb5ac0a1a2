//! The running router's API: the control socket, `show`, `explain`, `trace`, reload and metrics.

mod border;
pub(super) mod calls;
pub mod client;
mod clients;
pub mod crawl;
mod explain;
pub(super) mod exporter;
mod health;
pub mod http;
mod metrics;
mod overview;
mod peers;
mod process;
pub(super) mod reload;
mod roles;
pub(super) mod server;
mod show;
pub(super) mod trace;
