//! Faults of a mesh. m2 is asked, about a sender on m3, and the fault is another router's.

use std::fs;

use crate::row::{column, named};
use crate::support::row::wait_for_cores;
use crate::support::{Cloud, Node, Router, Stream, cbtd, finish, sandbox, wait_until};
use crate::{CHANNEL, GROUP};

const FROM_M3: &str = "239.1.1.1 --source 10.3.0.2";

/// m1 has this in `mesh`, and these other lines. m2 joins it, and `third` is what runs on m3.
fn unheard(
    (keys, rest): (&str, &str),
    third: impl FnOnce(&Cloud, &Node) -> Option<Router>,
    (code, culprit): (&str, &str),
) {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [m1, m2, m3] = cloud.machines();
        let first = named(&m1).router(&format!("mesh: {{key_file: key, {keys}}}\n{rest}"));
        let routers = [first, cloud.join(named(&m2), "")];
        Router::wait_for_mesh(&routers, 1);
        let _third = third(&cloud, named(&m3));
        let _stream = Stream::start(m3.sender("eth0", GROUP), m2.receiver("eth0", GROUP));
        routers[1].blames(FROM_M3, code, culprit);
    });
}

#[test]
fn peer_refused() {
    unheard(("peers: 10.3.0.2", ""), |_, _| None, ("peer_refused", "m1"));
}

#[test]
fn peer_unresolved() {
    unheard(("peers: m3.invalid", ""), |_, _| None, ("peer_unresolved", "m1"));
}

#[test]
fn peer_unreachable() {
    let cut = |cloud: &Cloud, _: &Node| {
        cloud.node.ip("route add unreachable 10.3.0.2");
        None
    };
    unheard(("peers: 10.3.0.2", ""), cut, ("peer_unreachable", "m1"));
}

#[test]
fn peer_silent() {
    let cut = |cloud: &Cloud, _: &Node| {
        cloud.node.ip("route add blackhole 10.3.0.2");
        None
    };
    unheard(("peers: 10.3.0.2", ""), cut, ("peer_silent", "m1"));
}

#[test]
fn wrong_key() {
    let stranger = |cloud: &Cloud, m3: &Node| {
        let key = cloud.key.with_extension("other");
        fs::write(&key, finish(&mut cbtd("keygen")).success()).unwrap();
        Some(m3.router_with(&format!("--peer 10.1.0.2 --key-file {}", key.display())))
    };
    unheard(("", ""), stranger, ("wrong_key", "m1"));
}

#[test]
fn peer_limit() {
    unheard(("", "limits: {peers: 2}"), |cloud, m3| Some(cloud.join(m3, "")), ("peer_limit", "m1"));
}

/// Every router knows of it, so the one that is asked tells.
#[test]
fn peer_lost() {
    let stopped = |cloud: &Cloud, m3: &Node| {
        let mut router = cloud.join(m3, "");
        wait_until("it knows all", || router.peers(&["direct"]).len() == 2);
        router.stop();
        None
    };
    unheard(("", ""), stopped, ("peer_lost", "m2"));
}

/// A router that is alone has no other to ask.
#[test]
fn mesh_alone() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        cloud.join(named(&cloud.machine()), "").blames(FROM_M3, "mesh_alone", "m1");
    });
}

/// The sender's link at m1 has another router as its DR.
#[test]
fn outside_mesh() {
    sandbox(|net| {
        let (cloud, other) = (Cloud::new(net), net.node("other"));
        let [m1, m2] = cloud.machines();
        let lan = net.lan("lan", false);
        lan.attach((&other, "eth0", "10.0.0.1/24"));
        lan.attach((&m1, "eth1", "10.0.0.2/24"));
        let other = [named(&other).router("interfaces: {name: eth0, preference: 1}")];
        let routers = [cloud.join(named(&m1), "-i eth1"), cloud.join(named(&m2), "")];
        Router::wait_for_mesh(&routers, 2);
        wait_for_cores(&other, 1);
        let host = net.host_on(&lan, "h", "10.0.0.9/24");
        // With m2 as its core, a group's tree does not pass m1.
        for core in routers[1].peers(&["self", "direct"]) {
            let has_that_core = |group: &String| {
                let rows = routers[1].cbtd(&["show", "cores", group, "--json"]).stdout;
                let rows: Vec<serde_json::Value> = serde_json::from_slice(&rows).unwrap();
                rows.iter()
                    .any(|row| row["chosen_by"].is_string() && row["address"] == core["address"])
            };
            let group = (0..=255).map(|n| format!("239.1.{n}.1")).find(has_that_core).unwrap();
            let to = format!("{group}:5000");
            let _stream = Stream::start(host.sender("eth0", &to), m2.receiver("eth0", &to));
            routers[1].blames(&format!("{group} --source 10.0.0.9"), "outside_mesh", "m1");
        }
    });
}

/// Every router knows of it, so the one that is asked tells.
#[test]
fn source_ambiguous() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let machines = cloud.machines::<3>();
        for (n, machine) in machines[..2].iter().enumerate() {
            let container = net.node(&format!("c{n}"));
            net.link((machine, "eth1", "172.17.0.1/16"), (&container, "eth0", "172.17.0.2/16"));
        }
        let routers =
            [0, 1, 2].map(|n| cloud.join(named(&machines[n]), if n < 2 { "-i eth1" } else { "" }));
        let _member = machines[2].source_receiver("eth0", CHANNEL, &[[172, 17, 0, 2].into()]);
        routers[2].blames("232.1.1.1", "source_ambiguous", "m3");
    });
}

#[test]
fn a_mesh_is_crossed_in_both_families_and_a_routers_name_stays_text() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let machines = cloud.machines::<3>();
        named(&machines[0]);
        nix::unistd::sethostname("m\x1b[2J\u{202e}").unwrap();
        let routers = machines.each_ref().map(|machine| cloud.join(machine, "--ipv6"));
        Router::wait_for_mesh(&routers, 1);
        let [_, from, to] = &machines;
        let _v4 = Stream::start(from.sender("eth0", GROUP), to.receiver("eth0", GROUP));
        let group = "[ff05::1:7]:5000";
        let _v6 = Stream::start(from.sender6("eth0", group), to.receiver6("eth0", group, &[]));
        for question in ["239.1.1.1 --source 10.2.0.2", "ff05::1:7 --source fd00:2::2"] {
            let trace = routers[2].finds_delivery(question);
            let places = column(&trace, "sender_on");
            assert!(places.as_array().unwrap()[1..].contains(&"this machine".into()), "{trace:#}");
        }
        let mut trace = cbtd("trace 239.1.1.1 --source 10.2.0.2 --socket");
        let text = finish(trace.arg(&routers[2].socket)).success();
        assert!(text.contains("Hop 2") && !text.contains(['\x1b', '\u{202e}']), "{text}");
    });
}
