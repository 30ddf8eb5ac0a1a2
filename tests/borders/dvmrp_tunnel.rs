//! The manual's tunnel, to a far end that behaves as mrouted on Linux does.
//!
//! ```text
//! host --- border --- far     cbtd does not run on the border's `wan`, 192.0.2.1.
//! ```

use std::net::Ipv4Addr;

use cbtd::wire::ip::Packet;
use serde_json::json;

use crate::dvmrp::{ANSWER, PROBE, REPORT};
use crate::script::Script;
use crate::support::{
    Net, Node, PATIENCE, Receiver, Router, SILENCE, assert_silent_after, sandbox, wait_until,
};
use crate::{CHANNEL, GROUP};

const BORDER: &str = "192.0.2.1";
const SOURCE: Ipv4Addr = Ipv4Addr::new(10, 99, 2, 2);

struct Tunnel {
    host: Node,
    border: Router,
    /// The far end hears and sends its messages only beside the tunnel.
    messages: Script,
    data: Script,
}

impl Tunnel {
    fn new(net: &Net) -> Self {
        let [host, node, far] = ["host", "border", "far"].map(|name| net.node(name));
        net.link((&host, "eth0", "10.0.1.2/24"), (&node, "eth1", "10.0.1.1/24"));
        net.link((&node, "wan", "192.0.2.1/24"), (&far, "eth0", "192.0.2.254/24"));
        let (messages, data) = (Script::at(far.clone(), 2), Script::at(far, 4));
        let border = node.router(
            "interfaces: [{name: eth1}, {name: mbone, type: tunnel, local: 192.0.2.1, remote: 192.0.2.254}]\n\
             border: {upstream: mbone, protocol: dvmrp, advertise: [10.0.0.0/16]}",
        );
        border.wait_for_row("border", "upstream", "mbone", json!({"state": "forwarding"}));
        Self { host, border, messages, data }
    }

    fn peer(&self) {
        self.messages.say(BORDER, PROBE);
        self.messages.say(BORDER, REPORT);
        self.messages.expect(ANSWER);
    }

    /// Wraps a datagram with this in its checksum field.
    fn send(&self, group: &str, checksum: u16, text: &[u8; 5]) {
        let destination = group.split(':').next().unwrap().parse().unwrap();
        let header = [9, 5000, 13, checksum].map(u16::to_be_bytes).concat();
        let payload = &[&header[..], text].concat();
        let packet = Packet { source: SOURCE, destination, protocol: 17, ttl: 9, payload };
        self.data.send(BORDER, &packet.encode());
    }

    #[track_caller]
    fn wait_for_path(&self, group: &str, member: &Receiver) {
        wait_until(&format!("{group} comes in"), || {
            self.send(group, 0, b"probe");
            member.recv(SILENCE).is_some()
        });
        member.drain();
    }
}

#[test]
fn a_far_end_that_waits_to_be_spoken_to_is_probed_beside_the_tunnel_and_in_it() {
    sandbox(|net| {
        let tunnel = Tunnel::new(net);
        tunnel.messages.expect("1301");
        tunnel.data.expect("4....... ........ ..02.... c0000201 e0000004");
        tunnel.peer();
        tunnel.wait_for_path(GROUP, &tunnel.host.receiver("eth0", GROUP));
    });
}

#[test]
fn a_channel_follows_dvmrps_route_to_its_source() {
    sandbox(|net| {
        let tunnel = Tunnel::new(net);
        let (border, question) = (&tunnel.border, "232.1.1.1 --source 10.99.2.2");
        let member = tunnel.host.source_receiver("eth0", CHANNEL, &[SOURCE]);
        border.wait_for_finding(question, "no_route", true);
        tunnel.peer();
        tunnel.wait_for_path(CHANNEL, &member);
        border.wait_for_no_fault(question);

        // A longer unicast prefix overrules it, and a shorter one does not.
        border.node.batch("route add default via 10.0.1.9\nroute add 10.99.2.0/24 via 10.0.1.9");
        border.wait_for_row("border", "upstream", "mbone", json!({"joined": []}));
        border.node.ip("route del 10.99.2.0/24");
        tunnel.wait_for_path(CHANNEL, &member);

        tunnel.messages.say(BORDER, "13020000 000eff03 ff0000 0a63a0");
        border.wait_for_row("border", "upstream", "mbone", json!({"joined": []}));
    });
}

#[test]
fn a_checksum_that_the_far_ends_kernel_left_unfinished_is_finished() {
    sandbox(|net| {
        let tunnel = Tunnel::new(net);
        let member = tunnel.host.receiver("eth0", GROUP);
        tunnel.peer();
        tunnel.wait_for_path(GROUP, &member);
        // Linux leaves the sum of the pseudo-header there: 0a63 + 0202 + ef01 + 0101 + 17 + 13.
        tunnel.send(GROUP, 0xfc85, b"hello");
        assert_eq!(member.recv(PATIENCE).unwrap(), b"hello");
        // A datagram that is damaged stays so.
        tunnel.send(GROUP, 0xfc86, b"hello");
        tunnel.send(GROUP, 0, b"after");
        assert_silent_after(&[&member], || member.expect(b"after"));
    });
}
