//! Routers in rows and columns, each with a name of its own.

use nix::sched::{CloneFlags, unshare};

use super::{Net, Node, Router, Wire};

/// Router 0 is the core, in the top left corner, and has the sender 10.0.0.2. Routes lead left, and
/// then up. A router's interfaces are `north`, `south`, `west`, `east` and `lan`.
pub struct Grid {
    pub routers: Vec<Router>,
    pub sender: Node,
    /// The link that leads to the router which was named for it.
    pub wire: Wire,
}

/// Gives the routers that this thread starts from now on this host name.
pub fn set_host_name(name: &str) {
    unshare(CloneFlags::CLONE_NEWUTS).unwrap();
    nix::unistd::sethostname(name).unwrap();
}

impl Grid {
    /// The link by which router `wired` reaches the core can lose frames.
    pub fn new(
        net: &Net,
        [columns, rows]: [usize; 2],
        wired: usize,
        name: impl Fn(usize) -> String,
    ) -> Self {
        let nodes = Vec::from_iter((0..columns * rows).map(|index| net.node(&format!("r{index}"))));
        let (sender, mut wire) = (net.node("sender"), None);
        net.link((&sender, "eth0", "10.0.0.2/24"), (&nodes[0], "lan", "10.0.0.1/24"));
        sender.ip("route add default via 10.0.0.1");
        for (index, node) in nodes.iter().enumerate() {
            let west = (index % columns != 0).then(|| (1, index - 1, ["east", "west"]));
            let north = index.checked_sub(columns).map(|other| (2, other, ["south", "north"]));
            for (order, (kind, other, [theirs, own])) in west.into_iter().chain(north).enumerate() {
                let [near, far] = [2, 1].map(|end| format!("10.{kind}.{index}.{end}/24"));
                let ends = ((&nodes[other], theirs, &*far), (node, own, &*near));
                match order == 0 && index == wired {
                    true => wire = Some(net.wire(ends.0, ends.1)),
                    false => net.link(ends.0, ends.1),
                }
                if order == 0 {
                    node.ip(&format!("route add default via 10.{kind}.{index}.1"));
                }
            }
        }
        let start = |(index, node): (usize, &Node)| {
            set_host_name(&name(index));
            node.router("interfaces: '*'\ncores: {groups: 239.0.0.0/8, address: 10.0.0.1}")
        };
        Self { routers: nodes.iter().enumerate().map(start).collect(), sender, wire: wire.unwrap() }
    }

    /// A host on the `lan` of a router other than the first.
    pub fn host(&self, net: &Net, index: usize) -> Node {
        let host = net.node(&format!("h{index}"));
        let [own, router] = [2, 1].map(|end| format!("10.3.{index}.{end}/24"));
        net.link((&host, "eth0", &own), (&self.routers[index].node, "lan", &router));
        host
    }

    /// From now on, the wire loses every hundredth datagram of each UDP port.
    pub fn lose_one_percent(&self) {
        let mut counts = std::collections::BTreeMap::<_, u32>::new();
        self.wire.lose(move |frame| {
            let Some(udp) = frame.payload().filter(|_| frame.is_udp()) else { return false };
            let count = counts.entry([udp[2], udp[3]]).or_default();
            *count += 1;
            *count % 100 == 50
        });
    }
}
