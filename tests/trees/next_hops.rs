//! Routes that do not name the address that the next router speaks from.
//!
//! ```text
//! h1 --- r1 === r2 --- h2     Unconfigured. Each test makes the middle link and its routes.
//! ```

use crate::support::row::*;
use crate::support::{Net, Node, sandbox};

/// `connect` gets each router's node with its number and the other's.
fn cross(link: impl FnOnce(&Net, &Node, &Node), connect: impl Fn(&Node, u8, u8)) {
    sandbox(|net| {
        let nodes = ["r1", "r2"].map(|name| net.node(name));
        let hosts = [host(net, &nodes[0], 1), host(net, &nodes[1], 2)];
        link(net, &nodes[0], &nodes[1]);
        connect(&nodes[0], 1, 2);
        connect(&nodes[1], 2, 1);
        let routers = nodes.each_ref().map(|node| node.router(UNCONFIGURED));
        assert_all_cross(&routers, &hosts);
    });
}

fn veth(net: &Net, a: &Node, b: &Node) {
    net.link((a, "eth1", ""), (b, "eth1", ""));
}

fn vpn(net: &Net, a: &Node, b: &Node) {
    net.tun_link((a, "eth1"), (b, "eth1"));
}

#[test]
fn a_vpn_route_without_a_next_hop() {
    cross(vpn, |node, own, other| {
        node.batch(&format!(
            "address add 10.9.0.{own}/24 dev eth1\nroute add 10.0.{other}.0/24 dev eth1"
        ));
    });
}

#[test]
fn a_vpn_with_host_addresses_whose_routes_are_in_a_table_of_their_own() {
    cross(vpn, |node, own, _| {
        node.batch(&format!(
            "address add 100.64.0.{own}/32 dev eth1\nroute add default dev eth1 table 51820\n\
             rule add not fwmark 51820 table 51820\nrule add table main suppress_prefixlength 0"
        ));
    });
}

#[test]
fn an_ethernet_route_without_a_next_hop() {
    cross(veth, |node, own, other| {
        node.batch(&format!(
            "address add 10.9.0.{own}/24 dev eth1\nroute add 10.0.{other}.0/24 dev eth1"
        ));
    });
}

#[test]
fn host_addresses_with_onlink() {
    cross(veth, |node, own, other| {
        node.batch(&format!(
            "address add 10.9.0.{own}/32 dev eth1\n\
             route add 10.0.{other}.0/24 via 10.9.0.{other} dev eth1 onlink"
        ));
    });
}

#[test]
fn an_ipv6_next_hop_on_a_link_without_ipv4() {
    cross(veth, |node, own, other| {
        node.sysctl("net.ipv6.conf.eth1.disable_ipv6", "0");
        node.batch(&format!(
            "address add fe80::{own}/64 dev eth1 nodad\n\
             route add 10.0.{other}.0/24 via inet6 fe80::{other} dev eth1"
        ));
    });
}

#[test]
fn a_next_hop_that_is_the_neighbours_second_address() {
    cross(veth, |node, own, other| {
        node.batch(&format!(
            "address add 10.9.0.{own}/24 dev eth1\naddress add 10.9.0.1{own}/24 dev eth1\n\
             route add 10.0.{other}.0/24 via 10.9.0.1{other}"
        ));
    });
}

#[test]
fn a_neighbour_that_changes_its_mac_while_idle_is_still_reached() {
    sandbox(|net| {
        let row = Row::new(net);
        let routers = row.start(&with_core());
        routers[0].wait_for_elections(&["eth0", "eth2"]);
        routers[1].wait_for_elections(&["eth1", "eth3"]);
        // r1 is the DR there, so r2 has nothing more to say.
        row.nodes[1].ip("link set eth1 address 02:00:00:00:00:77");
        assert_flows(&flows(&row.hosts[1], &row.hosts[0], 1));
    });
}

#[test]
fn a_netmask_so_wide_that_it_covers_what_lies_behind_the_neighbour() {
    cross(veth, |node, own, _| {
        node.ip(&format!("address add 10.9.0.{own}/{} dev eth1", if own == 1 { 8 } else { 24 }));
        if own != 1 {
            node.ip("route add 10.0.1.0/24 via 10.9.0.1");
        }
    });
}

#[test]
fn routes_that_a_policy_table_throws_back_or_a_rule_picks_by_destination() {
    cross(veth, |node, own, other| {
        let exception =
            ["route add throw 10.0.0.0/8 table 52", "rule add pref 9 to 10.0.0.0/8 lookup main"];
        node.batch(&format!(
            "address add 10.9.0.{own}/24 dev eth1\nroute add default via 10.9.0.{other}\n\
             route add blackhole default table 52\n{}\nrule add pref 52 lookup 52",
            exception[usize::from(own == 1)]
        ));
    });
}
