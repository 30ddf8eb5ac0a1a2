//! Several routers that masquerade onto one LAN, each for a board with the same address.

use crate::support::dual_stack::*;
use crate::support::{PATIENCE, sandbox};

fn each_board_arrives_with_its_own_routers_address(relay: &str, groups: &[String]) {
    sandbox(|net| {
        let (lan, listener) = (net.lan("lan", false), net.node_with_ipv6("listener"));
        lan.attach((&listener, "eth0", ""));
        number(1, (&listener, "eth0", 9));
        let (boards, routers): (Vec<_>, Vec<_>) = (1..=3)
            .map(|n| {
                let node = router_node(net, &format!("r{n}"));
                lan.attach((&node, "eth1", ""));
                number(1, (&node, "eth1", n));
                let entries =
                    format!("{{name: eth1, masquerade: true, {relay}}}, {{name: eth0, {relay}}},");
                (host(net, &node, "eth0", 7), node.router(&config(&entries, "")))
            })
            .unzip();
        wait_for_cores_on_the_lan(&routers);
        for group in groups {
            let member = receiver(&listener, group);
            member.socket.set_read_timeout(Some(PATIENCE)).unwrap();
            for (n, board) in (1..).zip(&boards) {
                let sender = sender(board, group);
                sender.wait_for_path(&[&member]);
                let (sent, mut buffer) = (sender.send(64), [0; 99]);
                let mut arrivals = std::iter::repeat_with(|| {
                    let (length, from) = member.socket.recv_from(&mut buffer).unwrap();
                    (buffer[..length] == sent).then_some(from.ip().to_string())
                });
                let from = arrivals.find_map(|from| from).unwrap();
                assert!(
                    [format!("10.0.1.{n}"), format!("fd00:1::{n}")].contains(&from),
                    "board {n} arrives in {group} as {from}"
                );
            }
        }
    });
}

/// All routers have the same address towards their boards, so none may stand with that one.
fn wait_for_cores_on_the_lan(routers: &[crate::support::Router]) {
    crate::support::wait_until("all cores are on the LAN", || {
        routers.iter().all(|router| {
            let rows = router.show("cores");
            let cores = rows.as_array().unwrap().iter().filter(|row| row["role"] == "core");
            let cores = Vec::from_iter(cores.filter_map(|row| row["address"].as_str()));
            cores.len() == 6
                && cores
                    .iter()
                    .all(|core| core.starts_with("10.0.1.") || core.starts_with("fd00:1:"))
        })
    });
}

#[test]
fn a_masqueraded_source_does_not_depend_on_the_core() {
    let groups =
        (0..8).flat_map(|k| [format!("239.1.{k}.{}", k * 4), format!("ff05::{k}:{}", k * 4 + 4)]);
    each_board_arrives_with_its_own_routers_address("", &Vec::from_iter(groups));
}

#[test]
fn a_masqueraded_source_of_a_relayed_group_does_not_depend_on_the_dr() {
    each_board_arrives_with_its_own_routers_address(
        "relay: [mdns, ssdp]",
        &["224.0.0.251", "ff05::c"].map(String::from),
    );
}
