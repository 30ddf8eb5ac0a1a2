//! Tunnels and TAP ports.

use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

use crate::row::{CORE, FULL, config, wait_for_elections};
use crate::support::{Net, sandbox, wait_until};
use crate::{CHANNEL, GROUP};

/// Two sites with both families, and only the family of `ends` between them.
fn tunnel_carries_both(net: &Net, ends: [&str; 2], encapsulation: &str) {
    let [r1, r2, h1, h2] = ["r1", "r2", "h1", "h2"].map(|name| net.node_with_ipv6(name));
    net.link(
        (&r1, "below", &format!("{}/24", ends[0])),
        (&r2, "below", &format!("{}/24", ends[1])),
    );
    r2.batch(&format!("address add {CORE}/128 dev lo\naddress add 10.255.0.1/32 dev lo"));
    let routers = [(1, &r1, &h1), (2, &r2, &h2)].map(|(n, node, host)| {
        net.link((node, "eth0", &format!("10.0.{n}.1/24")), (host, "eth0", &format!("10.0.{n}.2/24")));
        node.ip(&format!("address add fd01:{n}::1/64 dev eth0"));
        host.ip(&format!("address add fd01:{n}::2/64 dev eth0"));
        let (local, remote) = (ends[n - 1], ends[2 - n]);
        let tunnel = format!("{{name: far, type: tunnel, local: '{local}', remote: '{remote}', encapsulation: {encapsulation}}}");
        let both = config(&format!("{{name: eth0}}, {tunnel}")).replace("cores: [", "cores: [{groups: 239.0.0.0/8, address: 10.255.0.1}, ");
        let behind = [format!("10.0.{}.0/24", 3 - n), format!("fd01:{}::/64", 3 - n), "10.255.0.1".into(), CORE.into()];
        let routes = behind.map(|prefix| format!("{{prefix: '{prefix}', via: '{remote}'}}"));
        node.router(&format!("{both}\nroutes: [{}]", routes[..if n == 1 { 4 } else { 2 }].join(", ")))
    });
    routers.iter().for_each(wait_for_elections);
    let v4 = |from: &crate::support::Node, to: &crate::support::Node, group| {
        (from.sender("eth0", group), to.receiver("eth0", group))
    };
    let flows = [
        // A sender that is no member, a branch, and a channel.
        (h1.sender6("eth0", GROUP), h2.receiver6("eth0", GROUP, &[])),
        (h2.sender6("eth0", "[ff05::2:7]:5000"), h1.receiver6("eth0", "[ff05::2:7]:5000", &[])),
        (h2.sender6("eth0", CHANNEL), h1.receiver6("eth0", CHANNEL, &["fd01:2::2"])),
        v4(&h1, &h2, "239.1.1.1:5000"),
        v4(&h2, &h1, "239.2.2.2:5000"),
    ];
    for (sender, receiver) in &flows {
        sender.wait_for_path(&[receiver]);
        [FULL, 4000].into_iter().for_each(|size| sender.assert_delivery(&[receiver], 10, size));
    }
    for router in &routers {
        assert_eq!(router.sum_counters(|row| row["counter"] == "messages_malformed"), 0);
    }
}

#[test]
fn both_families_cross_ip_in_ipv4() {
    sandbox(|net| tunnel_carries_both(net, ["192.0.2.1", "192.0.2.2"], "ipip"));
}

#[test]
fn both_families_cross_ip_in_ipv6() {
    sandbox(|net| tunnel_carries_both(net, ["2001:db8::1", "2001:db8::2"], "ipip"));
}

#[test]
fn both_families_cross_udp_over_ipv4() {
    sandbox(|net| tunnel_carries_both(net, ["192.0.2.1", "192.0.2.2"], "udp"));
}

#[test]
fn both_families_cross_udp_over_ipv6() {
    sandbox(|net| tunnel_carries_both(net, ["2001:db8::1", "2001:db8::2"], "udp"));
}

#[test]
fn a_tap_port_answers_solicitations_and_pings_and_carries_groups() {
    sandbox(|net| {
        let [node, far] = ["r", "far"].map(|name| net.node_with_ipv6(name));
        net.link((&node, "eth0", "fd01:1::1/64"), (&far, "eth0", "fd01:1::2/64"));
        node.ip(&format!("address add {CORE}/128 dev lo"));
        let router =
            node.router(&config("{name: eth0}, {name: tap0, type: tap, address: 'fd01:9::1/64'}"));
        wait_for_elections(&router);
        node.ip("address add fd01:9::2/64 dev tap0");

        // The kernel finds the MAC, checks the checksum and puts the fragments together.
        let ping =
            node.run(|| Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6))).unwrap();
        ping.connect(&"[fd01:9::1]:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
        ping.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let (ping, mut answer) = (std::net::UdpSocket::from(ping), [0; 4000]);
        for size in [8, 3000] {
            let request = [&[128, 0, 0, 0][..], &vec![7; size]].concat();
            wait_until("the port answers a ping", || {
                ping.send(&request).is_ok()
                    && ping
                        .recv(&mut answer)
                        .is_ok_and(|length| answer[0] == 129 && answer[4..length] == request[4..])
            });
        }
        assert!(node.ip("neighbour show fd01:9::1").contains("router"));

        for ((from, out), (to, at)) in
            [((&far, "eth0"), (&node, "tap0")), ((&node, "tap0"), (&far, "eth0"))]
        {
            let group = format!("[ff05::1:{}]:5000", out.len() + at.starts_with('t') as usize);
            let (sender, member) = (from.sender6(out, &group), to.receiver6(at, &group, &[]));
            sender.wait_for_path(&[&member]);
            sender.assert_delivery(&[&member], 20, FULL);
        }
    });
}
