//! Real hosts and real routers in throwaway namespaces, for tests and benchmarks.
//!
//! ```ignore
//! sandbox(|net| {
//!     let [a, r, b] = ["a", "r", "b"].map(|name| net.node(name));
//!     net.link((&a, "eth0", "10.0.1.2/24"), (&r, "eth1", "10.0.1.1/24"));
//!     net.link((&b, "eth0", "10.0.2.2/24"), (&r, "eth2", "10.0.2.1/24"));
//!     let _router = r.router("interfaces: [{name: eth1}, {name: eth2}]\n...");
//!     let receiver = b.receiver("eth0", "239.1.1.1:5000");
//!     let sender = a.sender("eth0", "239.1.1.1:5000");
//!     sender.wait_for_path(&[&receiver]);
//!     sender.assert_delivery(&[&receiver], 100, 1472);
//! });
//! ```
//!
//! Everything here panics with the reason when it cannot do its job.

// Each test binary uses its own part of this.
#![allow(dead_code, unused_imports)]

mod capture;
mod cloud;
mod crowd;
mod domain;
pub mod dual_stack;
mod feed;
pub mod grid;
mod home;
mod network;
pub mod overlay;
pub mod regions;
mod router;
pub mod row;
pub mod rtp;
mod sandbox;
pub mod shapes;
mod stream;
mod stub;
pub mod studio;
mod tool;
mod udp;
mod wire;

use std::thread;
use std::time::{Duration, Instant};

pub use capture::{Capture, Frame, wait_for_wire};
pub use cloud::Cloud;
pub use crowd::Crowd;
pub use domain::Domain;
pub use feed::{Feed, Reception};
pub use home::Home;
pub use network::{End, Lan, Net, Node, veth_command};
pub use router::Router;
pub use sandbox::{is_sandboxed, sandbox, sandbox_for, sandbox_main};
pub use stream::Stream;
pub use stub::Stub;
pub use tool::{Background, Outcome, cbtd, finish};
pub use udp::{Receiver, Sender, assert_silent_after};
pub use wire::Wire;

/// The binary under test.
pub const CBTD: &str = env!("CARGO_BIN_EXE_cbtd");

/// How long anything that should happen may take, on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(15);

/// How long a test still listens for what should not happen, after its control has arrived.
pub const SILENCE: Duration = Duration::from_millis(150);

/// Polls `condition` until it holds, for at most [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    wait_within(PATIENCE, what, condition);
}

/// Polls `condition` until it holds, for at most `limit`.
#[track_caller]
pub fn wait_within(limit: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < limit, "waited {limit:?} in vain until {what}");
        thread::sleep((start.elapsed() / 4).clamp(Duration::from_millis(1), SILENCE / 3));
    }
}

/// The YAML example with this number, from 0, on a page of the manual.
pub fn recipe(page: &str, number: usize) -> String {
    let text =
        std::fs::read_to_string(format!("{}/docs/{page}.md", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let mut examples = text.split("```").filter_map(|block| block.strip_prefix("yaml\n"));
    examples.nth(number).expect("the page has that many examples").to_owned()
}
