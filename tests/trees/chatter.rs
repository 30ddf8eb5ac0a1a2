//! Control traffic at rest. A stream stands for the passing time.

use std::time::Duration;

use crate::support::row::*;
use crate::support::shapes::CORE;
use crate::support::{Stream, sandbox};

const QUIT: u8 = 3;
const ECHO_REQUEST: u8 = 4;

#[test]
fn routers_that_are_each_others_parents_send_an_echo_once_an_interval() {
    sandbox(|net| {
        let lan = net.lan("lan", false);
        let nodes = [1, 2, 3].map(|n| net.node(&format!("r{n}")));
        // The default of a minute would only make the test longer.
        let config =
            format!("{UNCONFIGURED}\ntimers: {{echo_interval: 5s, echo_rtx_interval: 200ms}}");
        let hosts = [1, 2, 3].map(|n: u8| {
            let node = &nodes[usize::from(n) - 1];
            lan.attach((node, "eth1", &format!("10.8.0.{n}/24")));
            node.ip(&format!("address add 10.255.0.{n}/32 dev lo"));
            for other in (1..=3).filter(|other| *other != n) {
                node.ip(&format!("route add 10.255.0.{other} via 10.8.0.{other}"));
            }
            host(net, node, n)
        });
        let routers = nodes.each_ref().map(|node| node.router(&config));
        wait_for_cores(&routers, 3);
        let _members = hosts.each_ref().map(|host| flows(host, host, 1));
        let stream =
            Stream::start(hosts[0].sender("eth0", GROUP), hosts[1].receiver("eth0", GROUP));
        stream.wait_for_flow();
        let (capture, start) = (nodes[0].capture("eth1"), std::time::Instant::now());
        stream.run_for(Duration::from_secs(9));
        // The DR asks each of its two parents, and the others ask once.
        let rounds = (start.elapsed().as_secs_f64() / 4.5).ceil() as usize;
        let echoes = capture.count(|frame| frame.is_cbt(ECHO_REQUEST));
        assert!((1..=4 * rounds).contains(&echoes), "{echoes} echoes in {rounds} rounds");
    });
}

#[test]
fn a_standby_router_does_not_quit_what_the_lans_members_get() {
    sandbox(|net| {
        let (lan, nodes) = (net.lan("lan", false), ["dr", "standby"].map(|name| net.node(name)));
        nodes[0].become_core();
        let sender = host(net, &nodes[0], 1).sender("eth0", GROUP);
        lan.attach((&nodes[0], "eth1", "10.8.0.1/24"));
        lan.attach((&nodes[1], "eth1", "10.8.0.2/24"));
        nodes[1].ip(&format!("route add {CORE} via 10.8.0.1"));
        let routers = nodes.each_ref().map(|node| node.router(&with_core()));
        routers[0].wait_for_agreement("eth1", &routers[1], "eth1");
        let member = net.host_on(&lan, "member", "10.8.0.9/24");
        let at_standby = nodes[1].capture("eth1");
        let stream = Stream::start(sender, member.receiver("eth0", GROUP));
        stream.run_for(Duration::from_secs(4));
        assert!(at_standby.count(|frame| frame.is_udp()) > 0);
        assert_eq!(at_standby.count(|frame| frame.is_cbt(QUIT)), 0);
    });
}
