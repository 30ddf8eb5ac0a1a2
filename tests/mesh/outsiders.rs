//! A machine of a mesh serves a LAN that has a router outside the mesh too.
//!
//! ```text
//! far --- cloud --- .1 -+- .66 machine
//!                       +- .9 host
//!                       +- gateway --- camera
//! ```

use serde_json::json;

use crate::support::{Cloud, Lan, Net, Node, Router, sandbox, wait_until};
use crate::{GROUP, assert_heard, sender};

const CAMERA: &str = "239.2.2.2:5000";
const CAMERA_V6: &str = "[ff15::2]:5000";

struct Site {
    lan: Lan,
    far: Node,
    machine: Node,
    host: Node,
    gateway: Node,
    camera: Node,
}

/// The gateway's link-local address sorts as its IPv4 address does.
fn site(net: &Net, cloud: &Cloud, gateway_at: u8) -> Site {
    let (far, lan) = (cloud.machine(), net.lan("lan", false));
    lan.attach((&cloud.node, "lan", "10.9.0.1/24"));
    let [machine, host, gateway] = [("machine", 66), ("host", 9), ("gateway", gateway_at)].map(|(name, at)| {
        let node = net.node_with_ipv6(name);
        node.sysctl("net.ipv6.conf.default.addr_gen_mode", "1");
        lan.attach((&node, "eth0", &format!("10.9.0.{at}/24")));
        node.batch(&format!(
            "address add fe80::{at}/64 dev eth0\naddress add fd00:9::{at}/64 dev eth0\nroute add default via 10.9.0.1"
        ));
        node
    });
    let camera = net.node_with_ipv6("camera");
    net.link((&gateway, "eth1", "10.8.0.1/24"), (&camera, "eth0", "10.8.0.2/24"));
    gateway.ip("address add fd00:8::1/64 dev eth1");
    camera.ip("address add fd00:8::2/64 dev eth0");
    Site { lan, far, machine, host, gateway, camera }
}

impl Site {
    fn start_gateway(&self) -> Router {
        self.gateway.router_with("-i eth0 -i eth1 --ipv6")
    }

    #[track_caller]
    fn assert_camera_is_seen(&self) {
        assert_heard(&self.camera.sender("eth0", CAMERA), &[&self.host.receiver("eth0", CAMERA)]);
        let viewer = self.host.receiver6("eth0", CAMERA_V6, &[]);
        assert_heard(&self.camera.sender6("eth0", CAMERA_V6), &[&viewer]);
    }

    #[track_caller]
    fn assert_programs_are_in_the_mesh(&self) {
        for [from, to] in [[&self.far, &self.machine], [&self.machine, &self.far]] {
            assert_heard(&sender(from, GROUP), &[&to.receiver("eth0", GROUP)]);
        }
    }
}

#[test]
fn the_lans_own_router_keeps_its_hosts_through_a_restart_and_the_mesh_its_programs() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let site = site(net, &cloud, 254);
        let mut gateway = site.start_gateway();
        gateway.wait_for_elections(&["eth0"]);
        let routers = [cloud.join(&site.far, ""), cloud.join(&site.machine, "-i eth0 --ipv6")];
        routers[1].wait_for_finding("239.1.1.1", "outside_mesh", true);
        assert!(gateway.stop().success());
        gateway.restart();
        site.assert_camera_is_seen();
        site.assert_programs_are_in_the_mesh();
        routers[1].wait_for_finding("239.1.1.1", "outside_mesh", true);
    });
}

fn the_lans_own_router_takes_both_roles_from_a_mesh_that_was_there_first(gateway_at: u8) {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let site = site(net, &cloud, gateway_at);
        let routers = [cloud.join(&site.far, ""), cloud.join(&site.machine, "-i eth0 --ipv6")];
        Router::wait_for_mesh(&routers, 1);
        routers[1].wait_for_elections(&["eth0"]);
        let (gateway, own) = (site.start_gateway(), format!("10.9.0.{gateway_at}"));
        site.assert_camera_is_seen();
        gateway.wait_for_row("interfaces", "name", "eth0", json!({"dr": own, "querier": own}));
    });
}

#[test]
fn a_later_router_with_a_lower_address_gets_the_lan() {
    the_lans_own_router_takes_both_roles_from_a_mesh_that_was_there_first(5);
}

#[test]
fn a_later_router_with_a_higher_address_gets_the_lan() {
    the_lans_own_router_takes_both_roles_from_a_mesh_that_was_there_first(254);
}

/// With no other machine to serve its programs for, it stays on the link, and loses each election.
#[test]
fn a_machine_that_is_alone_in_its_mesh_is_not_elected_when_the_lans_router_restarts() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let site = site(net, &cloud, 254);
        let (mut gateway, machine) =
            (site.start_gateway(), cloud.join(&site.machine, "-i eth0 --ipv6"));
        machine.wait_for_elections(&["eth0"]);
        gateway.restart();
        site.assert_camera_is_seen();
    });
}

#[test]
fn the_mesh_serves_the_hosts_again_once_the_lans_router_has_gone() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let site = site(net, &cloud, 254);
        let mut gateway =
            site.gateway.router("interfaces: [{name: eth0}]\ntimers: {profile: fast}");
        let routers = [cloud.join(&site.far, ""), cloud.join(&site.machine, "-i eth0")];
        wait_until("the link is ceded", || routers[1].log().contains("outside_mesh"));
        gateway.kill();
        assert_heard(&sender(&site.far, GROUP), &[&site.host.receiver("eth0", GROUP)]);
    });
}

#[test]
fn a_machine_that_is_cut_off_from_the_mesh_leaves_the_lan_to_one_that_is_in_it() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let site = site(net, &cloud, 254);
        // It has no route to its peer.
        let stranded = cloud.join(&net.host_on(&site.lan, "stranded", "10.9.0.3/24"), "-i eth0");
        stranded.wait_for_elections(&["eth0"]);
        let _routers = [cloud.join(&site.far, ""), cloud.join(&site.machine, "-i eth0")];
        assert_heard(&sender(&site.far, GROUP), &[&site.host.receiver("eth0", GROUP)]);
    });
}
