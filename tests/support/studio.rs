//! A network whose routers speak MSNIP.

use super::shapes::{ALL, Chain, config};
use super::{Background, Frame, Net, Node};

/// A configuration that manages all channels, and the groups below 239.128.0.0.
pub fn managing(timers: &str) -> String {
    format!("{}\nmsnip: {{ranges: [232.0.0.0/8, 239.0.0.0/9]}}", config(ALL, timers))
}

impl Chain {
    /// With MSNIP on every router, and routes to h1's side.
    pub fn managed(net: &Net, timers: &str) -> Self {
        let chain = Self::with(net, [(); 3].map(|()| managing(timers)), 1500);
        chain.routers[1].node.ip("route add 10.0.1.0/24 via 10.0.12.1");
        chain
    }
}

impl Node {
    /// `cbtd send --msnip` to `GROUP:PORT`, 100 datagrams a second for a minute at most.
    pub fn send_on_demand(&self, group: &str) -> Background {
        Background::start(&mut self.cbtd(&format!("send {group} --msnip -r 100 -d 60s")), "sending")
    }
}

impl Frame {
    /// Whether it is an MSNIP report that starts a sender.
    pub fn is_transmit(&self) -> bool {
        self.is_igmp(0x25) && self.payload().unwrap()[4] == 1
    }

    /// Whether it is an MSNIP report that stops a sender.
    pub fn is_hold(&self) -> bool {
        self.is_igmp(0x25) && self.payload().unwrap()[4] == 2
    }
}
