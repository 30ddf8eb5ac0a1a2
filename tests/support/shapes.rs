//! Networks that several tests use. Routers start before their links, as under containerlab.

use super::{Lan, Net, Node, Router};

/// The core of 239.0.0.0/8.
pub const CORE: &str = "10.255.0.1";

/// Every interface whose name starts with `eth`.
pub const ALL: &str = "{name: 'eth*'}";
/// [`ALL`], with an IGMP query every second.
pub const ALL_QUERYING_OFTEN: &str = "{name: 'eth*', igmp: {query_interval: 1s}}";

/// The RFC's timers with a short election. A step that waits for a periodic tick fails a test.
pub const SLOW_TICKS: &str = "{holdtime: 500ms}";
/// The default timers.
pub const DEFAULT: &str = "{}";
/// The profile that finds a silent failure in under a second.
pub const FAST: &str = "{profile: fast}";

/// A configuration with [`CORE`]. `interfaces` is the inside of a YAML list.
pub fn config(interfaces: &str, timers: &str) -> String {
    format!(
        "interfaces: [{interfaces}]\ncores: [{{groups: 239.0.0.0/8, address: {CORE}}}]\n\
         timers: {timers}"
    )
}

impl Node {
    /// Gives this node the address [`CORE`].
    pub fn become_core(&self) {
        self.ip(&format!("address add {CORE}/32 dev lo"));
    }
}

impl Net {
    /// A router in a new node, with [`SLOW_TICKS`].
    pub fn router(&self, name: &str, interfaces: &str) -> Router {
        self.node(name).router(&config(interfaces, SLOW_TICKS))
    }

    /// Host `hN`, 10.0.N.2 on its `eth0`, linked to `eth0` of the router, which is 10.0.N.1.
    pub fn host_behind(&self, router: &Router, n: usize) -> Node {
        let host = self.node(&format!("h{n}"));
        let [near, far] = [1, 2].map(|end| format!("10.0.{n}.{end}/24"));
        self.link((&router.node, "eth0", &near), (&host, "eth0", &far));
        host
    }

    /// A host with `address` on its `eth0`.
    pub fn host_on(&self, lan: &Lan, name: &str, address: &str) -> Node {
        let host = self.node(name);
        lan.attach((&host, "eth0", address));
        host
    }
}

/// ```text
/// h1          h2          h3     The link from rA to rB is 10.0.AB.0/24.
/// |           |           |      On it, rA is .A and calls it ethB.
/// r1 -------- r2 -------- r3     r3 is the core.
/// ```
pub struct Chain {
    /// h1 to h3.
    pub hosts: [Node; 3],
    /// r1 to r3.
    pub routers: [Router; 3],
}

impl Chain {
    /// With default preferences.
    pub fn new(net: &Net) -> Self {
        Self::with(net, [ALL; 3].map(|interfaces| config(interfaces, SLOW_TICKS)), 1500)
    }

    /// With a configuration for each router, and an MTU between routers.
    pub fn with(net: &Net, configs: [String; 3], mtu: u32) -> Self {
        let routers = [0, 1, 2].map(|i| net.node(&format!("r{}", i + 1)).router(&configs[i]));
        let [r1, r2, r3] = routers.each_ref().map(|router| &router.node);
        r3.become_core();
        net.link_with_mtu((r1, "eth2", "10.0.12.1/24"), (r2, "eth1", "10.0.12.2/24"), mtu);
        net.link_with_mtu((r2, "eth3", "10.0.23.2/24"), (r3, "eth2", "10.0.23.3/24"), mtu);
        r1.ip("route add default via 10.0.12.2");
        r2.ip("route add default via 10.0.23.3");
        r3.ip("route add default via 10.0.23.2");
        let hosts = [0, 1, 2].map(|i| net.host_behind(&routers[i], i + 1));
        routers[0].wait_for_elections(&["eth0", "eth2"]);
        routers[1].wait_for_elections(&["eth0", "eth1", "eth3"]);
        routers[2].wait_for_elections(&["eth0", "eth2"]);
        Self { hosts, routers }
    }
}

/// ```text
///            r2 -- wire        Named and numbered as a `Chain`. r1 is the core.
///           /         \        r4's route to it leads through r2, with metric 10,
/// h1 --- r1            r4 --- h4
///           \         /        and through r3, with metric 20.
///            r3 ------
/// ```
pub struct Diamond {
    /// h1 and h4.
    pub hosts: [Node; 2],
    /// r1 to r4.
    pub routers: [Router; 4],
    /// A bridge, so that the link can fail with or without loss of carrier.
    wire: Lan,
    /// The wire's port towards r4.
    port: String,
}

impl Diamond {
    /// With these `timers` on every router.
    pub fn new(net: &Net, timers: &str) -> Self {
        let routers = ["r1", "r2", "r3", "r4"].map(|n| net.node(n).router(&config(ALL, timers)));
        let [r1, r2, r3, r4] = routers.each_ref().map(|router| &router.node);
        r1.become_core();
        let wire = net.lan("wire", false);
        wire.attach((r2, "eth4", "10.0.24.2/24"));
        let port = wire.attach((r4, "eth2", "10.0.24.4/24"));
        net.link((r1, "eth2", "10.0.12.1/24"), (r2, "eth1", "10.0.12.2/24"));
        net.link((r1, "eth3", "10.0.13.1/24"), (r3, "eth1", "10.0.13.3/24"));
        net.link((r3, "eth4", "10.0.34.3/24"), (r4, "eth3", "10.0.34.4/24"));
        r2.ip("route add default via 10.0.12.1");
        r3.ip("route add default via 10.0.13.1");
        r4.ip("route add default via 10.0.24.2 metric 10");
        r4.ip("route add default via 10.0.34.3 metric 20");
        let hosts = [net.host_behind(&routers[0], 1), net.host_behind(&routers[3], 4)];
        routers[0].wait_for_elections(&["eth0", "eth2", "eth3"]);
        routers[1].wait_for_elections(&["eth1", "eth4"]);
        routers[2].wait_for_elections(&["eth1", "eth4"]);
        routers[3].wait_for_elections(&["eth0", "eth2", "eth3"]);
        Self { hosts, routers, wire, port }
    }

    /// Takes r4's carrier towards r2 away, or gives it back.
    pub fn set_carrier(&self, on: bool) {
        self.wire.node.ip(&format!("link set {} {}", self.port, if on { "up" } else { "down" }));
    }

    /// Makes the link from r2 to r4 drop every frame while it keeps its carrier, or mends it.
    pub fn set_silent(&self, silent: bool) {
        let setting = if silent { "nomaster" } else { "master br0" };
        self.wire.node.ip(&format!("link set {} {setting}", self.port));
    }

    /// Points r4's preferred route at r2 or r3, as a routing daemon would.
    pub fn route_through(&self, n: u8) {
        self.routers[3].node.ip(&format!("route replace default via 10.0.{n}4.{n} metric 10"));
    }
}
