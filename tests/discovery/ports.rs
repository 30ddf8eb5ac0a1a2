//! Broadcasts, and single ports of a link's own groups.

use crate::messages::Talker;
use crate::sites::{host, two_lans};
use crate::support::{Cloud, Node, Router, SILENCE, cbtd, finish, sandbox, wait_until};

const LISTED: &str = "broadcast:56700,224.0.0.7:8001";

/// What `a` sends to the listed ports must reach `b` once. `subnet` is `a`'s broadcast address.
fn assert_crosses(a: &Node, b: &Node, subnet: &str) {
    let bulbs = ["0.0.0.0:56700", "0.0.0.0:56701"].map(|own| Talker::new(b, own));
    let (phone, echo) = (Talker::new(a, "0.0.0.0:0"), Talker::new(a, "0.0.0.0:56700"));
    socket2::SockRef::from(&phone.0).bind_device(Some(b"eth0")).unwrap();
    let is_waiting = |talker: &Talker| talker.0.recv(&mut [0; 99]).is_ok();
    [&bulbs[0], &bulbs[1], &echo].iter().for_each(|talker| talker.0.set_nonblocking(true).unwrap());
    wait_until("a broadcast crosses", || {
        phone.send(b"probe", "255.255.255.255:56700");
        is_waiting(&bulbs[0])
    });
    let send = |text: &str| {
        ["255.255.255.255", subnet].map(|to| phone.send(text.as_bytes(), format!("{to}:56700")))
    };
    phone.send(b"unlisted", "255.255.255.255:56701");
    (0..5).for_each(|_| _ = send("hello"));
    let [mut crossed, mut echoed] = [0; 2];
    let mut count = || {
        for (talker, count) in [(&bulbs[0], &mut crossed), (&echo, &mut echoed)] {
            let mut buffer = [0; 99];
            while let Ok(length) = talker.0.recv(&mut buffer) {
                *count += usize::from(buffer[..length] == *b"hello");
            }
        }
        [crossed, echoed]
    };
    wait_until("ten broadcasts cross", || count()[0] >= 10);
    std::thread::sleep(SILENCE);
    // The sender's own kernel gives it one copy.
    assert_eq!((count(), is_waiting(&bulbs[1])), ([10, 10], false));

    let [listed, other] = ["224.0.0.7:8001", "224.0.0.7:8002"]
        .map(|group| (a.sender("eth0", group).with_ttl(1), b.receiver("eth0", group)));
    other.0.assert_barred(&[&other.1], (&listed.0, &listed.1));
    listed.0.assert_delivery(&[&listed.1], 10, 2000);
}

#[test]
fn listed_ports_cross_once_with_one_router_and_with_two() {
    sandbox(|net| {
        let ([a, b], nodes) = two_lans(net, ["r1", "r2"]);
        // Each is the DR of one LAN.
        let config = |own, other| {
            let relay = format!("relay: [{LISTED}]");
            format!(
                "interfaces: [{{name: eth{own}, preference: 1, {relay}}}, {{name: eth{other}, {relay}}}]\n\
                 cores: {{groups: 239.0.0.0/8, address: 10.0.1.1}}"
            )
        };
        let first = nodes[0].router(&config(1, 2));
        assert_crosses(&a, &b, "10.0.1.255");
        first.wait_for_no_fault("broadcast");
        let second = nodes[1].router(&config(2, 1));
        second.wait_for_elections(&["eth2"]);
        ["eth1", "eth2"].into_iter().for_each(|name| first.wait_for_agreement(name, &second, name));
        assert_crosses(&a, &b, "10.0.1.255");
        assert_crosses(&b, &a, "10.0.2.255");
    });
}

#[test]
fn flags_alone_relay_across_a_mesh_name_a_machine_and_serve_metrics() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let flags =
            |name| format!("--relay mdns --relay {LISTED} --name {name} --metrics 127.0.0.1:9707");
        let routers = [cloud.join(&a, &flags("attic")), cloud.join(&b, &flags("cellar"))];
        Router::wait_for_mesh(&routers, 1);
        assert!(routers[0].row("peers", "name", "cellar").is_some());
        a.run(|| std::net::TcpStream::connect("127.0.0.1:9707")).unwrap();
        assert_crosses(&a, &b, "10.1.0.255");
        let (sender, receiver) = (b.sender("eth0", crate::MDNS), a.receiver("eth0", crate::MDNS));
        sender.wait_for_path(&[&receiver]);
        sender.assert_delivery(&[&receiver], 5, 100);
    });
}

#[test]
fn a_bulbs_answer_returns_through_masquerade() {
    sandbox(|net| {
        let node = net.node("r");
        let [a, b] = [1, 2].map(|n| host(net, &node, &format!("eth{n}"), n));
        let relay = "relay: broadcast:56700";
        let router = node.router(&format!(
            "interfaces: [{{name: eth1, {relay}}}, {{name: eth2, masquerade: true, {relay}}}]"
        ));
        router.wait_for_elections(&["eth1", "eth2"]);
        let (phone, bulb) = (Talker::new(&a, "0.0.0.0:0"), Talker::new(&b, "0.0.0.0:56700"));
        phone.send(b"who is there?", "10.0.1.255:56700");
        let seen_as = bulb.expect(b"who is there?");
        assert_eq!(seen_as.ip().to_string(), "10.0.2.1");
        bulb.send(b"a bulb", seen_as);
        assert_eq!(phone.expect(b"a bulb").to_string(), "10.0.2.2:56700");
    });
}

#[test]
fn routing_protocols_stay_refused() {
    for (entry, complaint) in [
        ("broadcast:67", "never relayed"),
        ("broadcast:520", "never relayed"),
        ("224.0.0.9:5000", "never relayed"),
        ("[ff02::1:6]:6696", "never relayed"),
        ("224.0.0.7", "name a UDP port"),
        ("broadcast", "expected a UDP port"),
    ] {
        // Without an interface no router starts, even if the entry is taken.
        finish(&mut cbtd(&format!("run --relay {entry}"))).assert_failure(2, complaint);
    }
}
