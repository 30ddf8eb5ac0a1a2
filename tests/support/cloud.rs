//! A network that carries only unicast, and the machines of a mesh on it.

use std::cell::Cell;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use super::{Net, Node, PATIENCE, Router, cbtd, finish, wait_within};

/// One unicast router. Machine N is 10.N.0.2 on its `eth0`, and filters by the way back, strictly.
pub struct Cloud<'a> {
    net: &'a Net,
    /// The unicast router. Its `toN` leads to machine N.
    pub node: Node,
    /// A file with a key.
    pub key: PathBuf,
    count: Cell<u8>,
}

impl<'a> Cloud<'a> {
    pub fn new(net: &'a Net) -> Self {
        let (node, key) = (net.node_with_ipv6("cloud"), net.folder().join("key"));
        node.sysctl("net.ipv4.ip_forward", "1");
        node.sysctl("net.ipv6.conf.all.forwarding", "1");
        fs::write(&key, finish(&mut cbtd("keygen")).success()).unwrap();
        Self { net, node, key, count: Cell::new(0) }
    }

    /// The next machine.
    pub fn machine(&self) -> Node {
        let n = self.count.get() + 1;
        self.count.set(n);
        let node = self.net.node_with_ipv6(&format!("m{n}"));
        self.net.link(
            (&node, "eth0", &format!("10.{n}.0.2/24")),
            (&self.node, &format!("to{n}"), &format!("10.{n}.0.1/24")),
        );
        self.node.ip(&format!("address add fd00:{n}::1/64 dev to{n}"));
        node.batch(&format!(
            "route add default via 10.{n}.0.1\naddress add fd00:{n}::2/64 dev eth0\nroute add default via fd00:{n}::1"
        ));
        node.sysctl("net.ipv4.conf.all.rp_filter", "1");
        node
    }

    /// The next few.
    pub fn machines<const N: usize>(&self) -> [Node; N] {
        std::array::from_fn(|_| self.machine())
    }

    /// Starts a router as the README does, with machine 1 as its peer, and with these flags too.
    pub fn join(&self, node: &Node, flags: &str) -> Router {
        node.router_with(&format!("--peer 10.1.0.2 --key-file {} {flags}", self.key.display()))
    }
}

impl Router {
    /// The rows of `show peers` that have one of these states.
    pub fn peers(&self, states: &[&str]) -> Vec<serde_json::Value> {
        let rows = self.show("peers").as_array().expect("an array of rows").clone();
        rows.into_iter().filter(|row| states.iter().any(|state| row["state"] == *state)).collect()
    }

    /// Waits until these routers are one mesh of no others, and agree on as many `cores`.
    #[track_caller]
    pub fn wait_for_mesh<'r>(routers: impl IntoIterator<Item = &'r Self>, cores: usize) {
        let routers = Vec::from_iter(routers);
        let limit = PATIENCE + Duration::from_secs(routers.len() as u64);
        wait_within(limit, &format!("{} routers agree on {cores} cores", routers.len()), || {
            let view = |router: &&Self| {
                let rows = router.peers(&["self", "direct", "relayed"]);
                let mut peers: Vec<_> = rows
                    .iter()
                    .map(|row| (row["address"].to_string(), row["is_core"] == true))
                    .collect();
                peers.sort();
                peers
            };
            let first = view(&routers[0]);
            first.len() == routers.len()
                && first.iter().filter(|(_, is_core)| *is_core).count() >= cores
                && routers[1..].iter().all(|router| view(router) == first)
        });
    }
}
