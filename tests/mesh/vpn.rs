//! A mesh inside a VPN.

use std::net::{IpAddr, UdpSocket};
use std::process::Stdio;
use std::time::Duration;

use crate::support::regions::{EAST, Regions, WEST};
use crate::support::{
    Background, Cloud, Frame, Net, Node, PATIENCE, Router, finish, sandbox, sandbox_for, wait_until,
};
use crate::{CHANNEL, GROUP, assert_heard, sender};

const FLAGS: &str = "--peer 100.64.0.1 --over vpn0 --relay mdns";

fn is_of_mesh(frame: &Frame) -> bool {
    frame.is_udp()
        && frame
            .payload()
            .is_some_and(|udp| udp[..4].chunks(2).any(|port| port == 2189_u16.to_be_bytes()))
}

/// A program with a default socket on `from` is heard at its VPN address, and gets an answer there.
fn assert_answered(from: &Node, to: &Node) {
    let member = to.receiver("eth0", GROUP);
    assert_heard(&sender(from, GROUP), &[&member]);
    let [asker, answerer] =
        [from, to].map(|node| node.run(|| UdpSocket::bind("0.0.0.0:0")).unwrap());
    [&asker, &member.socket]
        .iter()
        .for_each(|socket| socket.set_read_timeout(Some(PATIENCE)).unwrap());
    asker.send_to(b"who?", GROUP).unwrap();
    let source = member.socket.recv_from(&mut [0; 9]).unwrap().1;
    assert_eq!(source.ip(), IpAddr::from(from.address("vpn0")));
    answerer.send_to(b"I", source).unwrap();
    assert_eq!(asker.recv(&mut [0; 9]).unwrap(), 1);
}

#[test]
fn the_mesh_uses_its_device_alone_also_while_that_is_absent_down_or_new() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b, stranger] = cloud.machines();
        // Without the VPN, the default route would lead to the peer too.
        cloud.node.ip("route add 100.64.0.1 via 10.1.0.2");
        let wires = ["to1", "to2"].map(|name| cloud.node.capture(name));
        let routers = [&a, &b].map(|node| node.router_with(FLAGS));
        routers[1].wait_for_finding("239.1.1.1", "interface_absent", true);
        for _ in 0..2 {
            net.tun_link((&a, "vpn0"), (&b, "vpn0"));
            [(&a, 1), (&b, 2)].iter().for_each(|(node, n)| {
                _ = node.ip(&format!("address add 100.64.0.{n}/24 dev vpn0"))
            });
            wait_until("they are peers", || {
                routers.iter().all(|router| router.peers(&["direct"]).len() == 1)
            });
            assert_answered(&b, &a);
            assert_heard(
                &a.sender("vpn0", "239.2.2.2:5000"),
                &[&b.receiver("vpn0", "239.2.2.2:5000")],
            );
            assert_heard(
                &sender(&a, CHANNEL),
                &[&b.source_receiver("eth0", CHANNEL, &[a.address("vpn0")])],
            );
            b.ip("link set vpn0 down");
            wait_until("the peer is gone", || {
                routers.iter().all(|router| router.peers(&["direct"]).is_empty())
            });
            [&a, &b].iter().for_each(|node| _ = node.ip("link delete vpn0"));
        }
        assert_eq!(wires.each_ref().map(|wire| wire.count(is_of_mesh)), [0, 0]);

        let before = routers[0].dropped("unknown_peer");
        let caller = stranger.router_with("--peer 10.1.0.2 --plaintext");
        wait_until("its calls are counted", || routers[0].dropped("unknown_peer") >= before + 2);
        assert!(caller.peers(&["direct"]).is_empty());
    });
}

/// Two machines on one LAN, also joined by a device `vpn0`.
fn on_one_lan(net: &Net) -> [Router; 2] {
    let lan = net.lan("lan", false);
    let [a, b] = [1, 2].map(|n| net.host_on(&lan, &format!("m{n}"), &format!("192.168.1.{n}/24")));
    net.tun_link((&a, "vpn0"), (&b, "vpn0"));
    let routers = [(&a, 1), (&b, 2)].map(|(node, n)| {
        node.batch(&format!(
            "route replace default via 192.168.1.9\naddress add 100.64.0.{n}/24 dev vpn0"
        ));
        node.router_with(&format!("{FLAGS},ssdp"))
    });
    Router::wait_for_mesh(&routers, 1);
    routers
}

#[test]
fn machines_on_one_lan_hear_each_other_once() {
    sandbox(|net| {
        let [a, b] = on_one_lan(net);
        let (sender, member) = (sender(&a.node, GROUP), b.node.receiver("eth0", GROUP));
        wait_until("the mesh carries it too", || {
            sender.wait_for_path(&[&member]);
            b.row("flows", "source", "100.64.0.1").is_some()
        });
        sender.assert_delivery(&[&member], 200, 100);
    });
}

#[test]
fn a_channel_with_the_vpn_address_is_heard_on_the_senders_lan_and_machine() {
    sandbox(|net| {
        let routers = on_one_lan(net);
        let [inside, outside] = ["vpn0", "eth0"].map(|name| routers[0].node.address(name));
        for group in [CHANNEL, GROUP] {
            let members =
                routers.each_ref().map(|to| to.node.source_receiver("eth0", group, &[inside]));
            assert_heard(&sender(&routers[0].node, group), &members.each_ref());
        }
        let question = format!("232.1.1.2 --source {outside}");
        let _member = routers[1].node.source_receiver("eth0", "232.1.1.2:5000", &[outside]);
        wait_until("the cure names the VPN address", || {
            let findings = crate::support::row::findings(&routers[1], &question);
            findings.iter().any(|finding| finding["cure"].to_string().contains("Join 100.64.0.1"))
        });
    });
}

#[test]
fn a_search_from_the_same_lan_comes_once() {
    sandbox(|net| {
        let ([a, b], ssdp) = (on_one_lan(net), "239.255.255.250:1900");
        let (device, asker) = (b.node.receiver("eth0", ssdp), sender(&a.node, ssdp));
        // Only the mesh brings what is sent on the VPN's device.
        let control = a.node.sender("vpn0", ssdp);
        control.wait_for_path(&[&device]);
        let search = b"M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nMAN: \"ssdp:discover\"\r\nMX: 1\r\nST: ssdp:all\r\n\r\n";
        for _ in 0..3 {
            asker.socket.send(search).unwrap();
            device.expect(search);
            control.assert_delivery(&[&device], 1, 64);
        }
    });
}

/// Two machines in a cloud, joined by a device `vpn0`.
fn in_a_vpn(net: &Net, cloud: &Cloud, flags: &str) -> [Router; 2] {
    let [a, b] = cloud.machines();
    net.tun_link((&a, "vpn0"), (&b, "vpn0"));
    let routers = [(&a, 1), (&b, 2)].map(|(node, n)| {
        node.batch(&format!(
            "address add 100.64.0.{n}/24 dev vpn0\naddress add fd64::{n}/64 dev vpn0"
        ));
        node.router_with(flags)
    });
    Router::wait_for_mesh(&routers, 1);
    routers
}

#[test]
fn a_lan_host_that_sends_the_same_bytes_hides_no_other_machine() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = in_a_vpn(net, &cloud, FLAGS);
        let member = b.node.receiver("eth0", GROUP);
        let [far, near] = [(&a.node, "eth0"), (&cloud.node, "to2")].map(|(node, device)| {
            let socket = node.run(|| UdpSocket::bind((node.address(device), 5000))).unwrap();
            socket.connect(GROUP).map(|()| socket).unwrap()
        });
        assert_heard(&sender(&a.node, GROUP), &[&member]);
        for socket in [&far, &near, &near, &far].into_iter().cycle().take(40) {
            socket.send(b"the same").unwrap();
            member.expect(b"the same");
        }
        assert!(b.findings("239.1.1.1").iter().all(|(code, _)| code != "far_end_silent"));
    });
}

#[test]
fn ipv6_works_inside_the_vpn() {
    sandbox(|net| {
        let [a, b] = in_a_vpn(net, &Cloud::new(net), "--peer fd64::1 --over vpn0 --ipv6");
        let group = "[ff05::7]:5000";
        assert_heard(&a.node.sender6("eth0", group), &[&b.node.receiver6("eth0", group, &[])]);
        assert!(b.row("flows", "source", "fd64::1").is_some());
    });
}

/// Default sockets hear once under this input chain, which drops the VPN's addresses on other devices.
fn assert_heard_under(chain: &str) {
    sandbox(|net| {
        let [a, b] = in_a_vpn(net, &Cloud::new(net), FLAGS);
        let rules = format!(
            "table ip vpn {{ chain input {{ type filter hook input priority 0; {chain}; }}; }}"
        );
        finish(b.node.command("nft").arg(rules)).success();
        let (sender, member) = (sender(&a.node, GROUP), b.node.receiver("eth0", GROUP));
        // The tests' receivers otherwise take only what arrives where they have joined.
        socket2::SockRef::from(&member.socket).set_multicast_all_v4(true).unwrap();
        assert_heard(&sender, &[&member]);
        let said = String::from_utf8(b.cbtd(&["explain", "239.1.1.1", "--json"]).stdout).unwrap();
        assert!(said.contains("must join on vpn0"), "{said}");
        assert_heard(&sender, &[&member, &b.node.receiver("vpn0", GROUP)]);
    });
}

#[test]
#[ignore = "needs nft"]
fn default_sockets_hear_once_under_tailscales_rule_against_forged_sources() {
    assert_heard_under("iifname != vpn0 ip saddr 100.64.0.0/10 drop");
}

#[test]
#[ignore = "needs nft"]
fn default_sockets_hear_once_where_only_the_vpn_is_let_in() {
    assert_heard_under("policy drop; iifname { lo, vpn0 } accept");
}

#[test]
fn explain_says_that_the_vpn_has_no_address() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        net.tun_link((&a, "vpn0"), (&b, "vpn0"));
        let router = b.router_with(FLAGS);
        router.wait_for_finding("239.1.1.1", "interface_down", true);
        b.ip("address add 100.64.0.2/24 dev vpn0");
        wait_until("the finding has gone", || {
            router.findings("239.1.1.1").iter().all(|(code, _)| code != "interface_down")
        });
    });
}

fn run(node: &Node, folder: &std::path::Path, script: &str) -> String {
    finish(node.command("sh").args(["-ec", script]).current_dir(folder)).success()
}

fn daemon(node: &Node, folder: &std::path::Path, script: &str) -> Background {
    let script = format!("echo started >&2; exec {script} >{}.log 2>&1", node.name);
    let daemon =
        Background::start(node.command("sh").args(["-ec", &script]).current_dir(folder), "started");
    wait_until("the VPN has its device", || node.ip("link").contains("vpn0"));
    daemon
}

fn nebula([seed, robot]: [&Node; 2], folder: &std::path::Path) -> [Background; 2] {
    run(seed, folder, "nebula-cert ca -name test");
    [(seed, 1), (robot, 2)].map(|(node, n)| {
        run(node, folder, &format!("nebula-cert sign -name m{n} -ip 100.64.0.{n}/24"));
        let role = if n == 1 { "am_lighthouse: true" } else { "hosts: [100.64.0.1]" };
        let config = format!(
            "pki: {{ca: ca.crt, cert: m{n}.crt, key: m{n}.key}}\nstatic_host_map: {{100.64.0.1: ['{}:4242']}}\n\
             lighthouse: {{{role}}}\nlisten: {{host: 0.0.0.0, port: 4242}}\ntun: {{dev: vpn0}}\n\
             firewall: {{outbound: [{any}], inbound: [{any}]}}\n",
            seed.address("eth0"),
            any = "{port: any, proto: any, host: any}"
        );
        std::fs::write(folder.join(format!("m{n}.yml")), config).unwrap();
        daemon(node, folder, &format!("nebula -config m{n}.yml"))
    })
}

fn wireguard([seed, robot]: [&Node; 2], folder: &std::path::Path) -> [Background; 2] {
    run(
        seed,
        folder,
        "umask 077; for n in 1 2; do wg genkey | tee private$n | wg pubkey > public$n; done",
    );
    let endpoint = format!("endpoint {}:4242", seed.address("eth0"));
    [(seed, 1, ""), (robot, 2, &*endpoint)].map(|(node, n, endpoint)| {
        let (peer, wait) = (3 - n, "until [ -S /run/wireguard/vpn0.sock ]; do sleep 0.1; done");
        // Each keeps its control socket in a /run of its own.
        let script = format!(
            "mount -t tmpfs none /run; wireguard-go -f vpn0 & {wait}
             wg set vpn0 listen-port 4242 private-key private{n} peer $(cat public{peer}) allowed-ips 100.64.0.{peer}/32 {endpoint}
             ip address add 100.64.0.{n}/24 dev vpn0; ip link set vpn0 up; wait"
        );
        daemon(node, folder, &format!("unshare --mount sh -ec '{script}'"))
    })
}

fn assert_all_works_from_behind_nat(vpn: fn([&Node; 2], &std::path::Path) -> [Background; 2]) {
    sandbox_for(Duration::from_secs(150), |net| {
        let regions = Regions::new(net);
        let (seed, home) = (regions.machine(WEST, "seed"), regions.home(EAST, "home", ""));
        let robot = home.machine("robot", 10);
        {
            let routers = [&seed, &robot].map(|node| regions.join(node, ""));
            Router::wait_for_mesh(&routers, 1);
            routers[0].wait_for_finding("239.1.1.1 --source 192.168.1.10", "behind_nat", false);
        }
        let (wan, _daemons) =
            (regions.nodes[EAST].capture("wan"), vpn([&seed, &robot], net.folder()));
        let routers = [&seed, &robot].map(|node| node.router_with(FLAGS));
        Router::wait_for_mesh(&routers, 1);
        for (from, to) in [(&robot, &seed), (&seed, &robot)] {
            assert_answered(from, to);
            let (speaker, ear) =
                (sender(from, "224.0.0.251:5353"), to.receiver("eth0", "224.0.0.251:5353"));
            speaker.wait_for_path(&[&ear]);
            speaker.assert_delivery(&[&ear], 5, 1400);
        }

        let manual = include_str!("../../docs/vpn.md");
        let setting =
            manual.lines().find_map(|line| line.strip_prefix("export CYCLONEDDS_URI=")).unwrap();
        let ddsperf = |node: &Node, arguments: &str| {
            let mut command = node.command("ddsperf");
            command
                .args(arguments.split(' '))
                .env("CYCLONEDDS_URI", setting.trim_matches('\'').replace("tailscale0", "vpn0"));
            command
        };
        let mut publisher =
            ddsperf(&robot, "-D 30 pub 100Hz size 1k").stdout(Stdio::null()).spawn().unwrap();
        let outcome = finish(&mut ddsperf(&seed, "-D 6 -Q minmatch:1 -Q samples:100 sub"));
        publisher.kill().and(publisher.wait()).unwrap();
        assert!(outcome.success().contains("lost 0"));

        let is_of_vpn = |frame: &Frame| {
            frame.is_udp()
                && frame.payload().unwrap()[..4]
                    .chunks(2)
                    .any(|port| port == 4242_u16.to_be_bytes())
        };
        // The routers of the first mesh have left datagrams on the way.
        let frames =
            Vec::from_iter(wan.frames().into_iter().skip_while(|frame| !is_of_vpn(frame)).skip(20));
        assert!(
            frames.len() > 500 && frames.iter().all(|frame| !frame.is_udp() || is_of_vpn(frame))
        );
    });
}

#[test]
#[ignore = "needs nebula, nft and ddsperf"]
fn over_nebula_groups_mdns_answers_and_dds_work_from_behind_nat() {
    assert_all_works_from_behind_nat(nebula);
}

#[test]
#[ignore = "needs wireguard-go, wg, nft and ddsperf"]
fn over_wireguard_groups_mdns_answers_and_dds_work_from_behind_nat() {
    assert_all_works_from_behind_nat(wireguard);
}
