//! What is not there yet when the router starts, as at boot.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Child;

use serde_json::json;

use crate::support::shapes::{ALL, SLOW_TICKS, config};
use crate::support::{Net, Node, Router, cbtd, finish, sandbox, wait_until};
use crate::{GROUP, project};

/// A router with metrics on `listen`, which has carried a datagram between two hosts.
fn exporter(net: &Net, node: &Node, listen: &str) -> Router {
    let router =
        node.router(&format!("{}\nmetrics: {{listen: '{listen}'}}", config(ALL, SLOW_TICKS)));
    node.become_core();
    let (h1, h2) = (net.host_behind(&router, 1), net.node("h2"));
    net.link((node, "eth1", "10.0.2.1/24"), (&h2, "eth0", "10.0.2.2/24"));
    h1.sender("eth0", GROUP).wait_for_path(&[&h2.receiver("eth0", GROUP)]);
    router
}

fn serves_metrics(node: &Node, listen: &str) -> bool {
    let Ok(mut stream) = node.run(|| TcpStream::connect(listen)) else { return false };
    let mut answer = String::new();
    let _ = stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n");
    stream.read_to_string(&mut answer).is_ok() && answer.contains("cbtd_build_info")
}

#[test]
fn the_metrics_address_may_come_later_and_go_and_return() {
    sandbox(|net| {
        // The port needs a privilege that the router has given up by then.
        let (node, listen) = (net.node("r"), "10.0.9.1:80");
        let router = exporter(net, &node, listen);
        wait_until("the wait is logged", || {
            router.log().contains("metrics wait for their address")
        });
        for _ in 0..2 {
            assert!(!serves_metrics(&node, listen));
            net.link((&node, "mgmt", "10.0.9.1/24"), (&net.node("switch"), "port", ""));
            assert!(serves_metrics(&node, listen));
            assert!(!serves_metrics(&node, "10.0.1.1:80"), "they are served on another address");
            node.ip("link delete mgmt");
        }
    });
}

#[test]
fn the_metrics_address_may_be_in_ipv6_and_absent_or_tentative() {
    sandbox(|net| {
        for is_tentative in [false, true] {
            let (node, switch, listen) = (net.node("r"), net.node("switch"), "[2001:db8::1]:9707");
            net.link((&node, "mgmt", ""), (&switch, "port", ""));
            // Without carrier, the check for duplicates cannot end.
            switch.ip("link set port down");
            wait_until("the carrier is gone", || !node.has_carrier("mgmt"));
            let add = || {
                node.sysctl("net.ipv6.conf.mgmt.disable_ipv6", "0");
                node.ip("address add 2001:db8::1/64 dev mgmt");
                assert!(node.ip("address show tentative").contains("2001:db8::1"));
            };
            is_tentative.then(add);
            let _router = exporter(net, &node, listen);
            (!is_tentative).then(add);
            switch.ip("link set port up");
            wait_until("the metrics are served", || serves_metrics(&node, listen));
        }
    });
}

/// Starts a router, and returns once it has tried in vain and sleeps.
fn start_waiting(net: &Net, node: &Node, socket: &Path) -> Child {
    let file = net.folder().join("cbtd.yml");
    fs::write(&file, "interfaces: [{name: eth0}]\nmetrics: {listen: '127.0.0.1:9707'}").unwrap();
    let mut run = node.cbtd("run -c");
    let mut router = run.arg(file).arg("--socket").arg(socket).spawn().unwrap();
    wait_until("the router waits", || {
        assert_eq!(router.try_wait().unwrap(), None, "it gave up");
        let call = fs::read_to_string(format!("/proc/{}/syscall", router.id())).unwrap_or_default();
        call.starts_with(&format!("{} ", libc::SYS_clock_nanosleep))
    });
    router
}

fn assert_comes_up(mut router: Child, node: &Node, socket: &Path) {
    wait_until("the metrics are served", || serves_metrics(node, "127.0.0.1:9707"));
    finish(cbtd("show interfaces --socket").arg(socket)).success();
    router.kill().and_then(|()| router.wait()).unwrap();
}

#[test]
fn a_metrics_port_that_is_briefly_taken_is_waited_for() {
    sandbox(|net| {
        let (node, socket) = (net.node("r"), net.folder().join("not/yet/there/cbtd.sock"));
        let holder = node.run(|| TcpListener::bind("127.0.0.1:9707")).unwrap();
        let router = start_waiting(net, &node, &socket);
        drop(holder);
        assert_comes_up(router, &node, &socket);
    });
}

#[test]
fn a_router_that_is_still_stopping_is_waited_for() {
    sandbox(|net| {
        let mut old = net.router("r", ALL);
        let new = start_waiting(net, &old.node, &old.socket);
        assert!(old.stop().success());
        assert_comes_up(new, &old.node, &old.socket);
    });
}

#[test]
fn the_tun_device_a_tunnels_address_and_a_candidates_address_may_come_later() {
    sandbox(|net| {
        // The sandbox has mounts of its own.
        let (tun, kept) = (Path::new("/dev/net/tun"), net.folder().join("tun"));
        File::create(&kept).unwrap();
        File::options().write(true).open(tun).expect("this needs access to /dev/net/tun");
        cbtd::sys::mount::bind(tun, &kept).unwrap();
        cbtd::sys::mount::tmpfs(tun.parent().unwrap()).unwrap();
        let router = net.node("r").router(
            "interfaces:
  - {name: tap0, type: tap, address: 10.9.0.1/24}
  - {name: far, type: tunnel, local: 192.0.2.1, remote: 192.0.2.2}
bootstrap: {candidate_bsr: {address: 192.0.2.1}, candidate_core: {address: 192.0.2.1}}",
        );
        let becomes = |name, state| {
            router.wait_for_row("interfaces", "name", name, json!({"state": state}));
        };
        becomes("tap0", "failed");
        becomes("far", "no-address");

        File::create(tun).unwrap();
        cbtd::sys::mount::bind(&kept, tun).unwrap();
        becomes("tap0", "up");
        net.link((&router.node, "wan", "192.0.2.1/24"), (&net.node("far"), "wan", ""));
        becomes("far", "up");
        router.wait_for_row("cores", "role", "core", json!({"address": "192.0.2.1"}));
    });
}

#[test]
fn the_unit_never_gives_up_and_starts_after_the_tun_module() {
    let unit = fs::read_to_string(project("packaging/cbtd.service")).unwrap();
    // systemd ignores these keys in another section.
    let section = unit.split("\n[").next().unwrap();
    let has = |key: &str, word| {
        let mut values = section.lines().filter_map(|line| line.strip_prefix(key));
        values.any(|value| value.split(' ').any(|one| one == word))
    };
    assert!(has("StartLimitIntervalSec=", "0") && unit.contains("\nRestart=on-failure\n"));
    assert!(has("Wants=", "modprobe@tun.service") && has("After=", "modprobe@tun.service"));
}
