//! TAP ports, with Linux hosts on their wire.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::delivery::assert_all_kinds;
use crate::sites::{move_tap, site_config};
use crate::support::shapes::{ALL, CORE, SLOW_TICKS, config};
use crate::support::{Background, CBTD, Net, Node, Router, Stream, finish, sandbox, wait_until};
use crate::{GROUP, counted, reload, wait_for_state};

const TAP: &str = "{name: tap0, type: tap, address: 10.9.0.1/24}";

/// A core with the TAP port `tap0`, and a host on an ordinary interface.
fn core_with_tap(net: &Net) -> (Router, Node) {
    let router = net.router("r", &format!("{TAP}, {ALL}"));
    router.node.become_core();
    let host = net.host_behind(&router, 1);
    (router, host)
}

/// A host, 10.9.0.2, that has the device as its `eth0`.
fn guest_of(net: &Net, router: &Router) -> Node {
    let guest = net.node("guest");
    move_tap(router, "tap0", &guest);
    wait_for_state(router, "tap0", "down");
    guest.batch("link set tap0 name eth0\naddress add 10.9.0.2/24 dev eth0\nlink set eth0 up");
    guest
}

#[test]
fn a_host_that_holds_the_device_talks_to_one_on_an_ordinary_interface() {
    sandbox(|net| {
        let (router, host) = core_with_tap(net);
        let guest = guest_of(net, &router);
        assert_all_kinds(&host, &guest.receiver("eth0", GROUP));
        assert_all_kinds(&guest, &host.receiver("eth0", GROUP));
    });
}

#[test]
fn a_device_that_was_made_before_stays_in_its_bridge_over_a_restart() {
    sandbox(|net| {
        let lan = net.lan("r", true);
        lan.node.batch("tuntap add tap0 mode tap\nlink set tap0 master br0");
        lan.node.become_core();
        let mut router = lan.node.router(&config(&format!("{TAP}, {ALL}"), SLOW_TICKS));
        let (host, guest) =
            (net.host_behind(&router, 1), net.host_on(&lan, "guest", "10.9.0.2/24"));
        assert_all_kinds(&host, &guest.receiver("eth0", GROUP));
        router.restart();
        assert_all_kinds(&guest, &host.receiver("eth0", GROUP));
    });
}

#[test]
fn the_routers_own_machine_can_be_a_host_on_the_wire() {
    sandbox(|net| {
        let (core, node) = (net.router("core", ALL), net.node("r"));
        let router = node.router(&config(&format!("{TAP}, {ALL}"), SLOW_TICKS));
        core.node.become_core();
        net.link((&node, "eth1", "10.0.12.1/24"), (&core.node, "eth1", "10.0.12.2/24"));
        wait_for_state(&router, "tap0", "up");
        node.batch("route add default via 10.0.12.2\naddress add 10.9.0.2/24 dev tap0");
        let host = net.host_behind(&core, 1);
        for ((from, out), (to, into)) in
            [((&node, "tap0"), (&host, "eth0")), ((&host, "eth0"), (&node, "tap0"))]
        {
            let (sender, receiver) = (from.sender(out, GROUP), to.receiver(into, GROUP));
            sender.wait_for_path(&[&receiver]);
            sender.assert_delivery(&[&receiver], 50, 1472);
        }
    });
}

#[test]
#[ignore = "needs ping"]
fn it_answers_ping_for_its_own_address_alone() {
    sandbox(|net| {
        let (router, _) = core_with_tap(net);
        let guest = guest_of(net, &router);
        let ping = |arguments: &str| {
            finish(guest.command("ping").args(["-c2", "-i0.01"]).args(arguments.split(' ')))
        };
        for size in [0, 57, 1472, 20_000] {
            let report = ping(&format!("-W10 -s{size} 10.9.0.1")).success();
            assert!(report.contains(" 2 received") && !report.contains("wrong"), "{report}");
        }
        assert!(guest.ip("neighbor").contains("10.9.0.1 dev eth0 lladdr 02:cb:0a:09:00:01"));
        assert_eq!(ping("-W0.2 10.9.0.3").code, Some(1));
    });
}

#[test]
fn it_asks_for_a_next_hop_and_counts_what_it_gives_up() {
    sandbox(|net| {
        let router = net.node("r").router(&site_config(TAP, Some("via: 10.9.0.7"), SLOW_TICKS));
        let (guest, host) = (guest_of(net, &router), net.host_behind(&router, 1));
        router.wait_for_elections(&["eth0", "tap0"]);
        let (capture, sender) = (guest.capture("eth0"), host.sender("eth0", GROUP));
        sender.send(100);
        wait_until("it gives up", || counted(&router, "unsent", "send_failed") == 1);

        guest.ip("address add 10.9.0.7/24 dev eth0");
        let datagram = sender.send(100);
        let frame = capture.wait_for("IP-in-IP", |frame| frame.protocol() == Some(4));
        assert!(frame.bytes.starts_with(&guest.mac("eth0")) && frame.bytes.ends_with(&datagram));
    });
}

#[test]
fn the_ports_address_can_be_the_core() {
    sandbox(|net| {
        let yaml = |interfaces: &str| config(interfaces, SLOW_TICKS).replace(CORE, "10.9.0.1");
        let core = net.node("core").router(&yaml(&format!("{TAP}, {ALL}")));
        let other = net.node("other").router(&yaml(&format!("{{name: tap0}}, {ALL}")));
        move_tap(&core, "tap0", &other.node);
        other.node.batch("address add 10.9.0.2/24 dev tap0\nlink set tap0 up");
        let (h1, h2) = (net.host_behind(&core, 1), net.host_behind(&other, 2));
        assert_all_kinds(&h2, &h1.receiver("eth0", GROUP));
        assert_all_kinds(&h1, &h2.receiver("eth0", GROUP));
    });
}

#[test]
fn reloads_add_readdress_and_remove_it_and_a_deleted_device_comes_back() {
    sandbox(|net| {
        let router = net.router("r", ALL);
        router.node.become_core();
        let host = net.host_behind(&router, 1);
        let with = |tap: &str| reload(&router, &config(&format!("{tap}, {ALL}"), SLOW_TICKS));
        let stream_to =
            |guest: &Node| Stream::start(host.sender("eth0", GROUP), guest.receiver("eth0", GROUP));
        with(TAP);
        let guest = guest_of(net, &router);
        let stream = stream_to(&guest);
        stream.wait_for_flow();

        with("{name: tap0, type: tap, address: 10.9.0.9/24, igmp: {query_interval: 1s}}");
        router.wait_for_row("interfaces", "name", "tap0", json!({"dr": "10.9.0.9"}));
        stream.wait_for_flow();
        drop(stream);

        guest.ip("link del eth0");
        wait_until("the device is back", || router.node.has_carrier("tap0"));
        router.node.ip("link set tap0 mtu 1400");
        router.wait_for_row("interfaces", "name", "tap0", json!({"mtu": 1400}));
        let guest = guest_of(net, &router);
        stream_to(&guest).wait_for_flow();

        with("{name: tap0}");
        wait_for_state(&router, "tap0", "absent");
        assert!(!guest.ip("link").contains("eth0"));
    });
}

#[test]
#[ignore = "needs setpriv"]
fn a_missing_capability_is_named_and_a_prepared_device_needs_none() {
    sandbox(|net| {
        let (node, file) = (net.node("r"), net.folder().join("cbtd.yml"));
        let socket = net.folder().join("cbtd.sock");
        std::fs::write(&file, format!("interfaces: [{TAP}]\ncontrol_socket: {socket:?}")).unwrap();
        let run_until = |line| {
            let mut command = node.command("setpriv");
            command.args(["--bounding-set=-all,+net_raw", CBTD, "run", "-c"]).arg(&file);
            let router = Background::start(&mut command, line);
            router.signal(nix::sys::signal::Signal::SIGTERM);
            router.finish().success();
        };
        run_until("CAP_NET_ADMIN");
        node.batch("tuntap add tap0 mode tap user 0\nlink set tap0 up");
        run_until("interface is up");
    });
}

#[test]
fn what_the_kernel_drops_at_a_full_device_is_counted_wherever_the_device_is() {
    sandbox(|net| {
        let (router, host) = core_with_tap(net);
        let receiver = host.receiver("eth0", GROUP);
        let flood = |node: &Node, device: &str| {
            let sender = node.sender(device, GROUP);
            sender.wait_for_path(&[&receiver]);
            let before = counted(&router, "dropped", "overrun");
            router.signal(Signal::SIGSTOP);
            // The device's queue holds 1,000.
            (0..3000).for_each(|_| drop(sender.send(64)));
            router.signal(Signal::SIGCONT);
            wait_until("the loss is counted", || {
                counted(&router, "dropped", "overrun") >= before + 1500
            });
        };
        wait_for_state(&router, "tap0", "up");
        router.node.ip("address add 10.9.0.3/24 dev tap0");
        flood(&router.node, "tap0");
        flood(&guest_of(net, &router), "eth0");
    });
}

#[test]
fn the_port_follows_the_mtu_of_a_device_that_was_moved_away() {
    sandbox(|net| {
        let (router, _host) = core_with_tap(net);
        guest_of(net, &router).ip("link set eth0 mtu 1300");
        router.wait_for_row("interfaces", "name", "tap0", json!({"mtu": 1300}));
    });
}
