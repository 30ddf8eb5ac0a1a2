//! What `cbtd send --msnip` puts on its link. Every periodic timer is longer than a test waits.

use std::collections::BTreeSet;
use std::process::Command;
use std::thread;
use std::time::Duration;

use super::{CHANNEL, GROUP, GROUP_MAP, REPORT, SOLICITATION, listen};
use crate::support::shapes::{Chain, SLOW_TICKS};
use crate::support::studio::managing;
use crate::support::{
    Background, Capture, Frame, Net, Node, PATIENCE, SILENCE, finish, sandbox, wait_until,
};

/// Longer than a host waits before it decides that no router speaks MSNIP.
const FIRST_WAIT: Duration = Duration::from_millis(1200);

/// `source` is silent but while one of `listeners`, in turn, has joined.
fn sends_only_for(source: &Node, group: &str, listeners: &[&Node]) -> Background {
    let link = source.capture("eth0");
    let sender = source.send_on_demand(group);
    thread::sleep(FIRST_WAIT);
    for listener in listeners {
        assert_eq!(link.count(Frame::is_udp), 0, "data before {} joined", listener.name);
        let receiver = listen(listener, group, source);
        assert!(receiver.recv(PATIENCE).is_some(), "nothing reaches {}", listener.name);
        link.assert_none_before("a TRANSMIT", Frame::is_transmit, Frame::is_udp);
        link.clear();
        drop(receiver);
        // A sender that waits for a CPU is silent too.
        link.wait_for("a HOLD", Frame::is_hold);
        wait_for_silence(&link);
    }
    sender
}

fn wait_for_silence(link: &Capture) {
    wait_until("the sender stops", || {
        link.clear();
        thread::sleep(SILENCE * 2);
        link.count(Frame::is_udp) == 0
    });
}

fn across_three_routers(net: &Net, group: &str) {
    let Chain { hosts: [h1, h2, h3], routers } = &Chain::managed(net, SLOW_TICKS);
    let _sender = sends_only_for(h1, group, &[h3]);

    let (at2, at3) = (listen(h2, group, h1), listen(h3, group, h1));
    assert!(at2.recv(PATIENCE).is_some() && at3.recv(PATIENCE).is_some());
    let link = h1.capture("eth0");
    drop(at3);
    routers[2].wait_for_no("members");
    wait_for_silence(&h3.capture("eth0"));
    assert_eq!(link.count(Frame::is_hold), 0, "a HOLD before the last leave");
    drop(at2);
    link.wait_for("a HOLD", Frame::is_hold);
    wait_for_silence(&link);
}

#[test]
fn a_channels_sender_transmits_from_the_first_join_to_the_last_leave() {
    sandbox(|net| across_three_routers(net, CHANNEL));
}

#[test]
fn a_groups_sender_transmits_from_the_first_join_to_the_last_leave() {
    sandbox(|net| across_three_routers(net, GROUP));
}

/// The sender shares a snooping LAN with r1, another router and a neighbour.
fn on_a_lan(net: &Net, group: &str) {
    let Chain { hosts: [_, _, h3], routers: [r1, r2, _r3] } = &Chain::managed(net, SLOW_TICKS);
    let (lan, r4) = (net.lan("lan", true), net.node("r4").router(&managing(SLOW_TICKS)));
    lan.attach_together(&[(&r1.node, "eth5", "10.0.5.1/24"), (&r4.node, "eth5", "10.0.5.4/24")]);
    r2.node.ip("route add 10.0.5.0/24 via 10.0.12.1");
    r4.node.ip("route add default via 10.0.5.1");
    let h4 = net.host_behind(&r4, 4);
    let [source, neighbor] = [10, 11].map(|n| net.host_on(&lan, "host", &format!("10.0.5.{n}/24")));
    r1.wait_for_elections(&["eth5"]);
    r4.wait_for_elections(&["eth0", "eth5"]);
    sends_only_for(&source, group, &[&neighbor, &h4, h3]);
}

#[test]
fn a_channels_receivers_count_on_the_senders_lan_and_behind_each_of_its_routers() {
    sandbox(|net| on_a_lan(net, CHANNEL));
}

#[test]
fn a_groups_receivers_count_on_the_senders_lan_and_behind_each_of_its_routers() {
    sandbox(|net| on_a_lan(net, GROUP));
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_the_three_messages_as_they_are_meant() {
    sandbox(|net| {
        let router = net.node("r").router(&managing(SLOW_TICKS));
        let (h1, h2) = (net.host_behind(&router, 1), net.node("h2"));
        net.link((&router.node, "eth2", "10.0.2.1/24"), (&h2, "eth0", "10.0.2.2/24"));
        router.wait_for_elections(&["eth0", "eth2"]);
        let link = h1.capture("eth0");
        let (_sender, _receiver) = (h1.send_on_demand(CHANNEL), listen(&h2, CHANNEL, &h1));
        let frames = [SOLICITATION, GROUP_MAP, REPORT]
            .map(|kind| link.wait_for("each message", |frame| frame.is_igmp(kind)));
        let destinations = frames.each_ref().map(|frame| frame.ipv4().unwrap()[16..20].to_vec());
        assert_eq!(destinations, [[224, 0, 0, 22], [224, 0, 0, 1], [10, 0, 1, 2]]);

        // Wireshark decodes MSNIP only when it is addressed to 224.0.0.22.
        let copies = h2.capture("lo");
        for mut frame in frames.clone() {
            frame.bytes[30..34].copy_from_slice(&[224, 0, 0, 22]);
            h2.inject("lo", &frame.bytes);
        }
        let file = net.folder().join("msnip.pcap");
        copies.write_pcap(&file);
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-T", "fields", "-e", "ip.ttl", "-e", "ip.opt.ra", "-r"]).arg(&file);
        for field in "type checksum.status holdtime16 genid count rec_type maddr netmask".split(' ')
        {
            tshark.arg("-e").arg(format!("msnip.{field}"));
        }
        let output = finish(&mut tshark).success();
        let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        let generation = u16::from_be_bytes(*frames[0].payload().unwrap().last_chunk().unwrap());
        let expected = [
            "1 0 0x23 1 2 232.0.0.0,239.0.0.0 8,9".to_owned(),
            format!("1 0 0x24 1 121 {generation}"),
            "1 0 0x25 1 1 1 232.1.1.1".to_owned(),
        ];
        assert_eq!(BTreeSet::from_iter(output.lines().map(words)), expected.into());
    });
}
