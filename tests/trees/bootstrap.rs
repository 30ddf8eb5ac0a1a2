//! Cores that find themselves, and fail over.
//!
//! ```text
//! h1 - r1 ---- r2 - h2     rN has the loopback 10.255.0.N. The link from rA to rB is
//!      | \    / |          10.0.AB.0/24, and every router has a link to every other.
//!      r3 ---- r4
//! ```

use std::collections::BTreeSet;
use std::process::Stdio;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::support::shapes::{ALL, FAST};
use crate::support::{Net, Node, Receiver, Router, Sender, sandbox, wait_until, wait_within};

const GROUP: &str = "239.1.1.1:5000";

/// The routers' nodes, and the two hosts.
fn mesh(net: &Net) -> ([Node; 4], [Node; 2]) {
    let nodes = [1, 2, 3, 4].map(|n| net.node(&format!("r{n}")));
    for (b, far) in (1..).zip(&nodes) {
        far.ip(&format!("address add 10.255.0.{b}/32 dev lo"));
        for (a, near) in (1..b).zip(&nodes) {
            let address = |end| format!("10.0.{a}{b}.{end}");
            let ends = [a, b].map(|end| format!("{}/24", address(end)));
            net.link((near, &format!("eth{b}"), &ends[0]), (far, &format!("eth{a}"), &ends[1]));
            near.ip(&format!("route add 10.255.0.{b} via {}", address(b)));
            far.ip(&format!("route add 10.255.0.{a} via {}", address(a)));
        }
    }
    let hosts = [1, 2].map(|n| {
        let host = net.node(&format!("h{n}"));
        let [near, far] = [1, 2].map(|end| format!("10.0.{n}.{end}/24"));
        net.link((&nodes[n - 1], "eth0", &near), (&host, "eth0", &far));
        host
    });
    (nodes, hosts)
}

/// Sends until a datagram arrives.
#[track_caller]
fn flows_within(limit: Duration, sender: &Sender, receiver: &Receiver) {
    wait_within(limit, "a datagram arrives", || {
        sender.send(100);
        receiver.recv(Duration::from_millis(20)).is_some()
    });
}

fn core_of(router: &Router) -> Option<String> {
    let row = router.row("groups", "group", "239.1.1.1")?;
    Some(row["core"].as_str()?.to_owned()).filter(|_| row["state"] == "on-tree")
}

/// r3 and r4 stand for both roles with these priorities, as (BSR, core). Returns all that runs once
/// r3 roots the group.
fn with_roles(
    net: &Net,
    timers: &str,
    priorities: [(u8, u8); 2],
) -> ([Router; 4], Sender, Receiver) {
    let (nodes, [h1, h2]) = mesh(net);
    let [r3, r4] = priorities.map(|(bsr, core)| {
        format!("{{candidate_bsr: {{priority: {bsr}}}, candidate_core: {{priority: {core}}}}}")
    });
    let roles = ["{}", "{}", &r3, &r4];
    let routers = [0, 1, 2, 3].map(|i| {
        nodes[i].router(&format!("interfaces: [{ALL}]\ntimers: {timers}\nbootstrap: {}", roles[i]))
    });
    let (sender, receiver) = (h1.sender("eth0", GROUP), h2.receiver("eth0", GROUP));
    wait_for_set(&routers, priorities, &[3, 4]);
    delivers_through(&routers, "10.255.0.3", &sender, &receiver);
    (routers, sender, receiver)
}

/// Waits until the `living` candidates, r1 and r2 all know the best BSR and every core among them.
/// Until then, a change of BSR may yet empty the set and move the group.
#[track_caller]
fn wait_for_set(routers: &[Router; 4], priorities: [(u8, u8); 2], living: &[usize]) {
    let bsr = living.iter().max_by_key(|n| priorities[*n - 3].0).unwrap();
    let roles = living.iter().map(|n| ("core", n)).chain([("bsr", bsr)]);
    let expected: BTreeSet<_> = roles.map(|(role, n)| format!("{role} 10.255.0.{n}")).collect();
    wait_until(&format!("every router knows {expected:?}"), || {
        [1, 2].iter().chain(living).all(|n| {
            let name = |row: &Value| format!("{} {}", row["role"], row["address"]).replace('"', "");
            let rows = routers[n - 1].show("cores");
            rows.as_array().unwrap().iter().map(name).collect::<BTreeSet<_>>() == expected
        })
    });
}

#[track_caller]
fn delivers_through(routers: &[Router; 4], core: &str, sender: &Sender, receiver: &Receiver) {
    wait_until("the group has the expected core", || core_of(&routers[1]).as_deref() == Some(core));
    sender.wait_for_path(&[receiver]);
    sender.assert_delivery(&[receiver], 20, 1000);
}

#[test]
fn four_routers_started_with_interfaces_alone_deliver_within_15_seconds() {
    sandbox(|net| {
        let (nodes, [h1, h2]) = mesh(net);
        let (sender, receiver) = (h1.sender("eth0", GROUP), h2.receiver("eth0", GROUP));
        let start = Instant::now();
        let routers = nodes.each_ref().map(|node| {
            let mut command = node.cbtd("run -i eth0 -i eth1 -i eth2 -i eth3 -i eth4 --socket");
            command.arg(net.folder().join(&node.name)).stderr(Stdio::null()).spawn().unwrap()
        });
        flows_within(Duration::from_secs(15).saturating_sub(start.elapsed()), &sender, &receiver);
        for mut router in routers {
            router.kill().and_then(|()| router.wait()).unwrap();
        }
    });
}

#[test]
fn a_lone_router_without_configuration_routes_between_its_links() {
    sandbox(|net| {
        let (nodes, [h1, _]) = mesh(net);
        let router = nodes[0].router(&format!("interfaces: [{ALL}]\ntimers: {FAST}"));
        let (sender, receiver) = (h1.sender("eth0", GROUP), nodes[2].receiver("eth1", GROUP));
        sender.wait_for_path(&[&receiver]);
        wait_until("it logs its choice", || {
            router.log().contains("bootstrap candidate address=10.255.0.1")
        });
    });
}

fn survives_the_death_of(victim: usize, priorities: [(u8, u8); 2], successor: &str) {
    sandbox(|net| {
        let (mut routers, sender, receiver) = with_roles(net, FAST, priorities);
        routers[victim].kill();
        receiver.drain();
        flows_within(Duration::from_secs(3), &sender, &receiver);
        wait_for_set(&routers, priorities, &[if victim == 2 { 4 } else { 3 }]);
        delivers_through(&routers, successor, &sender, &receiver);
        routers[victim].restart();
        wait_for_set(&routers, priorities, &[3, 4]);
        delivers_through(&routers, "10.255.0.3", &sender, &receiver);
    });
}

#[test]
fn delivery_resumes_within_3_seconds_of_killing_the_core() {
    survives_the_death_of(2, [(1, 1), (9, 2)], "10.255.0.4");
}

#[test]
fn delivery_goes_on_when_the_bsr_is_killed() {
    survives_the_death_of(3, [(1, 1), (9, 2)], "10.255.0.3");
}

#[test]
fn delivery_resumes_within_3_seconds_of_killing_a_router_that_is_both() {
    survives_the_death_of(2, [(9, 1), (1, 2)], "10.255.0.4");
}

/// On the default timers, anything but a withdrawal would take minutes.
#[test]
fn a_core_that_stops_cleanly_hands_over_without_any_timer() {
    sandbox(|net| {
        for (timers, priorities) in [("{}", [(1, 1), (9, 2)]), (FAST, [(9, 1), (1, 2)])] {
            let (mut routers, sender, receiver) = with_roles(net, timers, priorities);
            assert!(routers[2].stop().success());
            flows_within(Duration::from_secs(2), &sender, &receiver);
            wait_for_set(&routers, priorities, &[4]);
            delivers_through(&routers, "10.255.0.4", &sender, &receiver);
        }
    });
}
