//! Two routers, and each kind of link between them.

use std::sync::Arc;
use std::thread;

use tun_tap::{Iface, Mode};

use crate::support::shapes::{ALL, CORE, SLOW_TICKS, config};
use crate::support::{Net, Node, Router};

/// What joins r1 to r2. Both call it `far`.
#[derive(Clone, Copy, PartialEq)]
pub enum Joint {
    /// A tunnel with this encapsulation, from 192.0.2.1 to 198.51.100.1.
    Tunnel(&'static str),
    /// A TAP port of this router, whose device is moved to the other router.
    Tap(usize),
    /// TUN devices without the MULTICAST flag, as WireGuard has them.
    Tun,
    /// A macvlan at each end of a veth.
    Macvlan,
}

/// The routers' own addresses on the network below a tunnel.
pub const ENDS: [&str; 2] = ["192.0.2.1", "198.51.100.1"];

/// ```text
/// h1                  h2     A link is 10.0.12.0/24. A tunnel crosses `middle`, which runs no
/// |                   |      cbtd and knows no address of either site. r1's kernel has no route
/// r1 ---- middle ---- r2     to the core, which is at r2 or behind it.
/// ```
pub struct Sites {
    pub hosts: [Node; 2],
    pub routers: [Router; 2],
    pub middle: Node,
}

/// The entry of `interfaces` for a tunnel.
pub fn tunnel(name: &str, local: &str, remote: &str, encapsulation: &str) -> String {
    format!(
        "{{name: {name}, type: tunnel, local: {local}, remote: {remote}, \
         encapsulation: {encapsulation}}}"
    )
}

/// A configuration with every `eth`, these other interfaces, and this way to the core.
pub fn site_config(interfaces: &str, way: Option<&str>, timers: &str) -> String {
    let route = way.map_or(String::new(), |way| format!("{{prefix: {CORE}/32, {way}}}"));
    format!("{}\nroutes: [{route}]", config(&format!("{interfaces}, {ALL}"), timers))
}

impl Joint {
    /// The configuration of r1 (0) or r2 (1).
    pub fn config(self, side: usize, timers: &str) -> String {
        let far = match self {
            Self::Tunnel(encapsulation) => tunnel("far", ENDS[side], ENDS[1 - side], encapsulation),
            Self::Tap(owner) if owner == side => {
                format!("{{name: far, type: tap, address: 10.0.12.{}/24}}", side + 1)
            }
            _ => "{name: far}".to_owned(),
        };
        let way = if matches!(self, Self::Tunnel(_)) { "interface: far" } else { "via: 10.0.12.2" };
        site_config(&far, (side == 0).then_some(way), timers)
    }
}

impl Sites {
    /// With the core at r2.
    pub fn new(net: &Net, joint: Joint) -> Self {
        let sites = Self::without_core(net, joint, SLOW_TICKS);
        sites.routers[1].node.become_core();
        sites
    }

    pub fn without_core(net: &Net, joint: Joint, timers: &str) -> Self {
        let start = |side| net.node(&format!("r{}", side + 1)).router(&joint.config(side, timers));
        let (routers, middle) = ([0, 1].map(start), net.node("middle"));
        let nodes = routers.each_ref().map(|router| &router.node);
        let raise = |side: usize| {
            let address = format!("address add 10.0.12.{}/24 dev far", side + 1);
            nodes[side].batch(&format!("{address}\nlink set far up"));
        };
        match joint {
            Joint::Tunnel(_) => {
                middle.sysctl("net.ipv4.ip_forward", "1");
                for (node, (name, end)) in nodes.iter().zip(["one", "two"].iter().zip(ENDS)) {
                    plug_in(net, node, &middle, name, end);
                }
            }
            Joint::Tap(owner) => {
                move_tap(&routers[owner], "far", nodes[1 - owner]);
                raise(1 - owner);
            }
            Joint::Tun => {
                join_by_tun(nodes);
                (0..2).for_each(raise);
            }
            Joint::Macvlan => {
                net.link((nodes[0], "below", ""), (nodes[1], "below", ""));
                for (side, node) in nodes.iter().enumerate() {
                    node.ip("link add far link below type macvlan mode bridge");
                    raise(side);
                }
            }
        }
        let hosts = [0, 1].map(|side| net.host_behind(&routers[side], side + 1));
        routers.iter().for_each(|router| router.wait_for_elections(&["eth0", "far"]));
        Self { hosts, routers, middle }
    }
}

/// Gives `node` the address `end`, which ends in .1, on a link `wan` to `middle`.
pub fn plug_in(net: &Net, node: &Node, middle: &Node, name: &str, end: &str) {
    let gateway = format!("{end}00");
    net.link((node, "wan", &format!("{end}/24")), (middle, name, &format!("{gateway}/24")));
    node.ip(&format!("route add 192.0.0.0/2 via {gateway}"));
}

/// Hands a router's TAP device to another node, where it arrives down.
pub fn move_tap(router: &Router, name: &str, to: &Node) {
    crate::wait_for_state(router, name, "up");
    let mut holder = to.command("sleep").arg("60").spawn().unwrap();
    router.node.ip(&format!("link set {name} netns {}", holder.id()));
    holder.kill().and_then(|()| holder.wait()).unwrap();
}

/// Copies packets between two TUN devices, as a VPN does.
fn join_by_tun(nodes: [&Node; 2]) {
    let [a, b] = nodes.map(|node| {
        let device = node.run(|| Iface::without_packet_info("far", Mode::Tun)).expect("a TUN");
        node.ip("link set far multicast off");
        Arc::new(device)
    });
    for (from, to) in [(Arc::clone(&a), Arc::clone(&b)), (b, a)] {
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length) = from.recv(&mut buffer) {
                // This fails while the other device is still down.
                let _ = to.send(&buffer[..length]);
            }
        });
    }
}
