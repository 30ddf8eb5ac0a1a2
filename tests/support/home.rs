//! A home gateway between a provider and two set-top boxes.

use super::{Net, Node, Router};

/// ```text
/// provider 192.0.2.1 ── wan[gateway]br0 ── the boxes, 192.168.1.2 and .3
/// ```
///
/// `br0` snoops, and has a querier of its own. The provider also sends from 198.51.100.7, which no
/// route of the gateway leads to.
pub struct Home {
    pub provider: Node,
    pub gateway: Node,
    pub boxes: [Node; 2],
}

impl Home {
    /// The provider's `eth0` is a veth, or else a TUN device, as PPPoE's or a VPN's is.
    pub fn new(net: &Net, is_ethernet: bool) -> Self {
        let [provider, gateway] = ["provider", "gateway"].map(|name| net.node(name));
        match is_ethernet {
            true => net.link((&provider, "eth0", ""), (&gateway, "wan", "")),
            false => net.tun_link((&provider, "eth0"), (&gateway, "wan")),
        }
        provider.batch("address add 192.0.2.1/24 dev eth0\naddress add 198.51.100.7/32 dev eth0\nroute add default dev eth0");
        gateway.batch(
            "address add 192.0.2.2/24 dev wan\n\
             link add br0 type bridge mcast_snooping 1 mcast_querier 1 mcast_igmp_version 3 mcast_query_response_interval 10\n\
             address add 192.168.1.1/24 dev br0\nlink set br0 up",
        );
        let boxes = [2, 3].map(|host| {
            let (node, port) = (net.node(&format!("box{host}")), format!("lan{host}"));
            net.link((&node, "eth0", &format!("192.168.1.{host}/24")), (&gateway, &port, ""));
            gateway.ip(&format!("link set {port} master br0"));
            node.ip("route add default via 192.168.1.1");
            node
        });
        Self { provider, gateway, boxes }
    }

    /// Starts the command that the manual gives.
    pub fn start(&self) -> Router {
        let manual = include_str!("../../docs/iptv.md");
        self.gateway.router_with(
            manual.lines().find_map(|line| line.strip_prefix("sudo cbtd run ")).expect("a recipe"),
        )
    }
}
