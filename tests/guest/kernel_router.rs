//! Bursts towards Linux's own multicast routing, which drops a long GSO frame that has DF set.

use std::fs;
use std::process::Stdio;

use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};

use crate::boot::NEW;
use crate::support::shapes::ALL;
use crate::support::{Net, Node, PATIENCE, Router, wait_until};
use crate::{GROUP, assert_burst};

/// ```text
/// h1 --- r --- kernel --- h2     `kernel` runs smcroute, and looks to r like any member.
/// ```
///
/// `join` makes the link from r's `eth1` to the kernel router's `in`. That one's way on is narrower.
#[expect(clippy::zombie_processes)]
fn bursts_cross(net: &Net, join: impl FnOnce(&Router, &Node)) {
    let (r, kernel, h2) = (net.router("r", ALL), net.node("kernel"), net.node("h2"));
    r.node.become_core();
    let h1 = net.host_behind(&r, 1);
    join(&r, &kernel);
    net.link_with_mtu((&kernel, "out", "10.0.2.1/24"), (&h2, "eth0", "10.0.2.2/24"), 1280);
    let sender = h1.sender("eth0", GROUP);

    // While it is only a host, it does get long frames.
    let (member, link) = (kernel.receiver("in", GROUP), kernel.capture("in"));
    sender.wait_for_path(&[&member]);
    wait_until("a run leaves as one frame", || {
        assert_burst(&r, &sender, &member, 1200);
        link.count(|frame| frame.bytes.len() > 2000) != 0
    });

    let file = net.folder().join("smcroute.conf");
    fs::write(&file, "mroute from in source 10.0.1.2 group 239.1.1.1 to out\n").unwrap();
    let mut smcroute = kernel.command("smcrouted");
    smcroute.args(["-n", "-f"]).arg(file).arg("-u").arg(net.folder().join("smcroute.sock"));
    smcroute.arg("-P").arg(net.folder().join("smcroute.pid")).stdin(Stdio::null()).spawn().unwrap();
    let beyond = h2.receiver("eth0", GROUP);
    sender.wait_for_path(&[&beyond]);
    wait_until("r has noticed the router", || {
        r.signal(Signal::SIGSTOP);
        (0..40).for_each(|_| drop(sender.send(1200)));
        // Being longer, this one joins no run.
        let last = sender.send(1240);
        r.signal(Signal::SIGCONT);
        let arrivals = std::iter::repeat_with(|| beyond.recv(PATIENCE).expect("the last arrives"));
        arrivals.take_while(|datagram| *datagram != last).count() == 40
    });
    for size in [20, 100, 600, 1200, 1200] {
        assert_burst(&r, &sender, &beyond, size);
    }
    setsockopt(&sender.socket, sockopt::UdpGsoSegment, &500).unwrap();
    sender.send(20_200).chunks(500).for_each(|datagram| beyond.expect(datagram));
}

#[test]
#[ignore = "boots a guest"]
fn bursts_cross_a_kernel_router_behind_a_veth() {
    NEW.test(|net| {
        bursts_cross(net, |r, kernel| {
            net.link((&r.node, "eth1", "10.0.12.1/24"), (kernel, "in", "10.0.12.2/24"));
        })
    });
}

#[test]
#[ignore = "boots a guest"]
fn bursts_cross_a_kernel_router_behind_a_bridge() {
    NEW.test(|net| {
        bursts_cross(net, |r, kernel| {
            let lan = net.lan("lan", false);
            lan.attach((&r.node, "eth1", "10.0.12.1/24"));
            lan.attach((kernel, "in", "10.0.12.2/24"));
        })
    });
}
