//! Containers as Docker and Kubernetes wire them, in namespaces.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use serde_json::json;

use crate::support::{Cloud, Net, Node, Router, sandbox};
use crate::{GROUP, assert_all_pairs, assert_heard, sender};

/// Adds a container to a bridge, which it makes if the container is host 2 of `subnet`.
fn bridged(net: &Net, node: &Node, bridge: &str, subnet: &str, host: u8) -> Node {
    if host == 2 {
        node.batch(&format!(
            "link add {bridge} up type bridge\naddress add {subnet}.1/24 dev {bridge}"
        ));
    }
    let (container, port) = (net.node(&format!("{}-{host}", node.name)), format!("veth{host}"));
    net.link((&container, "eth0", &format!("{subnet}.{host}/24")), (node, &port, ""));
    node.ip(&format!("link set {port} master {bridge}"));
    container.ip(&format!("route add default via {subnet}.1"));
    container.sysctl("net.ipv4.conf.all.rp_filter", "1");
    container
}

/// A pod as Calico makes it: one address, a veth without any, and a route.
fn routed(net: &Net, node: &Node, address: &str, port: &str) -> Node {
    let pod = net.node(&format!("{}-{port}", node.name));
    net.link((&pod, "eth0", &format!("{address}/32")), (node, port, ""));
    pod.batch("route add 169.254.1.1 dev eth0\nroute add default via 169.254.1.1");
    node.ip(&format!("route add {address} dev {port}"));
    pod
}

#[test]
fn containers_hear_each_other_although_each_is_172_17_0_2() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let [one, two, beside] = [(&a, 2), (&b, 2), (&b, 3)]
            .map(|(node, host)| bridged(net, node, "docker0", "172.17.0", host));
        let routers = [&a, &b].map(|node| cloud.join(node, "-i docker0"));
        Router::wait_for_mesh(&routers, 1);
        let all = [&one, &two, &beside, &a, &b];
        let members = all.map(|node| node.receiver("eth0", GROUP));
        for (index, node) in all.iter().enumerate() {
            let others = members.iter().enumerate().filter(|(other, _)| *other != index);
            assert_heard(&sender(node, GROUP), &Vec::from_iter(others.map(|(_, one)| one)));
        }
        // With no member on its own machine, the data goes to the core in IP-in-IP.
        let (far, sender) =
            (two.receiver("eth0", "239.2.2.2:5000"), sender(&one, "239.2.2.2:5000"));
        one.disable_offloads("eth0");
        assert_heard(&sender, &[&far]);
        let _theirs = two.source_receiver("eth0", crate::CHANNEL, &[one.address("eth0")]);
        let question = "232.1.1.1 --source 172.17.0.2";
        crate::support::wait_until("a channel is known to be ambiguous", || {
            routers[1].findings(question).contains(&("source_ambiguous".into(), true))
        });
    });
}

#[test]
fn bridged_and_routed_pods_hear_each_other() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let first = bridged(net, &a, "cni0", "10.244.1", 2);
        let routers = [&a, &b].map(|node| cloud.join(node, "-i cni* -i cali*"));
        Router::wait_for_mesh(&routers, 1);
        let [second, third] = [("10.244.2.7", "cali1"), ("10.244.2.9", "cali2")]
            .map(|(address, port)| routed(net, &b, address, port));
        assert_all_pairs(&[&first, &second, &third]);
        let _members = [&first, &second].map(|node| node.receiver("eth0", GROUP));
        routers.iter().for_each(|router| router.wait_for_no_fault("239.1.1.1"));
    });
}

#[test]
fn a_pod_that_sends_while_its_link_opens_is_not_blamed_for_its_ttl() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let node = cloud.machine();
        let router = cloud.join(&node, "-i cali*");
        let (member, names) =
            (node.receiver("eth0", GROUP), [1, 2, 3, 4].map(|n| format!("new{n}")));
        let pods = names
            .iter()
            .zip(1..)
            .map(|(name, n)| routed(net, &node, &format!("10.244.0.{n}"), name));
        let senders = Vec::from_iter(pods.map(|pod| sender(&pod, GROUP)));
        let is_open = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for sender in
                    senders.iter().cycle().take(100_000).take_while(|_| !is_open.load(Relaxed))
                {
                    // It fails while the link is down.
                    let _ = sender.socket.send(b"early");
                    std::thread::sleep(Duration::from_micros(50));
                }
            });
            let rename =
                |name| format!("link set {name} down\nlink set {name} name cali-{name} up\n");
            node.batch(&String::from_iter(names.iter().map(rename)));
            for name in &names {
                router.wait_for_row(
                    "interfaces",
                    "name",
                    &format!("cali-{name}"),
                    json!({"state": "up"}),
                );
            }
            is_open.store(true, Relaxed);
        });
        senders[0].wait_for_path(&[&member]);
        assert_eq!(router.dropped("ttl_expired"), 0);
    });
}
