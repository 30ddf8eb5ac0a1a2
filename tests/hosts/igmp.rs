//! What hosts say in IGMP, and what then arrives on their link.

use std::net::Ipv4Addr;
use std::time::Duration;

use nix::sys::socket::setsockopt;
use nix::{setsockopt_impl, sockopt_impl};
use serde_json::json;

use crate::frames::{Igmp, LEAVE, QUERY, V1_REPORT, V2_REPORT, V3_REPORT};
use crate::support::shapes::{ALL, Chain, SLOW_TICKS, config};
use crate::support::{Lan, Net, Node, Router, SILENCE, Sender, Stream};
use crate::support::{sandbox, wait_for_wire, wait_until};
use crate::{ADDRESS, GROUP};

/// Longer than a router waits for an answer after a leave.
pub const LAST_MEMBER_TIME: Duration = Duration::from_secs(3);

sockopt_impl!(BlockSource, SetOnly, libc::IPPROTO_IP, libc::IP_BLOCK_SOURCE, libc::ip_mreq_source);

/// ```text
/// source (10.0.1.2 and .3) --- router --- lan (10.0.0.0/24)
/// ```
pub struct Edge {
    pub source: Node,
    pub router: Router,
    pub lan: Lan,
}

impl Edge {
    pub fn new(net: &Net, interfaces: &str, snooping: bool) -> Self {
        let (router, lan) = (net.router("r", interfaces), net.lan("lan", snooping));
        router.node.become_core();
        let source = net.host_behind(&router, 1);
        source.ip("address add 10.0.1.3/24 dev eth0");
        lan.attach((&router.node, "eth1", "10.0.0.1/24"));
        router.wait_for_elections(&["eth0", "eth1"]);
        Self { source, router, lan }
    }

    /// Host 10.0.0.N on the LAN, which speaks this version of IGMP.
    pub fn host(&self, net: &Net, n: u8, version: u8) -> Node {
        let host = net.host_on(&self.lan, &format!("host{n}"), &format!("10.0.0.{n}/24"));
        force_version(&host, version);
        // Before version 3, a host that hears another's report drops its own, even the first. So
        // no host may repeat its report at a random time, when another may be about to join.
        if version < 3 {
            host.sysctl("net.ipv4.igmp_qrv", "1");
        }
        host
    }

    fn senders(&self, group: &str) -> [Sender; 2] {
        [2, 3].map(|n| self.source.sender_at(Ipv4Addr::new(10, 0, 1, n), group))
    }
}

pub fn force_version(host: &Node, version: u8) {
    host.sysctl("net.ipv4.conf.eth0.force_igmp_version", &version.to_string());
}

#[test]
fn hosts_of_each_version_receive_across_three_routers() {
    sandbox(|net| {
        let Chain { hosts: [h1, _, h3], routers: [r1, ..] } = &Chain::new(net);
        // A version 1 host cannot say that it leaves, so it comes last.
        for version in [3, 2, 1] {
            r1.wait_for_no("groups");
            force_version(h1, version);
            let (receiver, sender) = (h1.receiver("eth0", GROUP), h3.sender("eth0", GROUP));
            sender.wait_for_path(&[&receiver]);
            sender.assert_delivery(&[&receiver], 50, 1000);
            r1.wait_for_row("members", "group", ADDRESS, json!({"version": version}));
        }
    });
}

#[test]
fn hosts_of_all_versions_share_a_group() {
    sandbox(|net| {
        let edge = Edge::new(net, ALL, false);
        let link = edge.router.node.capture("eth1");
        // One at a time, so that no report suppresses another.
        let [v1, v2, v3] = [(1, V1_REPORT), (2, V2_REPORT), (3, V3_REPORT)].map(|(v, report)| {
            let receiver = edge.host(net, 10 + v, v).receiver("eth0", GROUP);
            link.wait_for("the host's report", |frame| frame.is_igmp(report));
            receiver
        });
        let sender = edge.source.sender("eth0", GROUP);
        sender.wait_for_path(&[&v1, &v2, &v3]);
        sender.assert_delivery(&[&v1, &v2, &v3], 50, 1000);
        edge.router.wait_for_row("members", "group", ADDRESS, json!({"version": 1}));

        // The version 1 host may take 10 s to answer, so the others' leaves must not count.
        let stream = Stream::start(sender, v1);
        stream.wait_for_flow();
        drop((v2, v3));
        link.wait_for("the version 2 leave", |frame| frame.is_igmp(LEAVE));
        stream.run_for(LAST_MEMBER_TIME);
        stream.assert_unbroken();
    });
}

/// Of two hosts one leaves, and the other loses nothing. Then the other leaves too.
pub fn assert_leaves_are_separate(net: &Net, edge: &Edge, version: u8) {
    let [stays, leaves] = [10, 11].map(|n| edge.host(net, n, version));
    let staying = stays.receiver("eth0", GROUP);
    let stream = Stream::start(edge.source.sender("eth0", GROUP), staying);
    stream.wait_for_flow();
    // A version 2 host says that it leaves only if the last report was its own.
    let link = stays.capture("eth0");
    wait_until("the router asks who is left", || {
        let wire = leaves.capture("eth0");
        let leaving = leaves.receiver("eth0", GROUP);
        // If the other host has just answered a query, this one's report is suppressed.
        wire.wait_for("a report", |frame| {
            frame.is_igmp(V2_REPORT) || frame.outgoing && frame.is_igmp(V3_REPORT)
        });
        drop(leaving);
        stream.run_for(SILENCE);
        link.count(|f| f.is_igmp(QUERY) && f.payload().unwrap()[4..8] == [239, 1, 1, 1]) > 0
    });
    stream.run_for(LAST_MEMBER_TIME);
    stream.assert_unbroken();
    drop(stream);
    edge.router.wait_for_no("members");
}

#[test]
fn a_version_2_leave_costs_the_other_host_nothing() {
    sandbox(|net| assert_leaves_are_separate(net, &Edge::new(net, ALL, false), 2));
}

#[test]
fn a_version_3_leave_costs_the_other_host_nothing() {
    sandbox(|net| assert_leaves_are_separate(net, &Edge::new(net, ALL, false), 3));
}

#[test]
fn a_hundred_quick_leaves_that_end_in_a_join_keep_flowing() {
    sandbox(|net| {
        // With fast leave, each cycle also prunes the branch and grows it again.
        let interfaces = ["{name: 'eth*', igmp: {fast_leave: true}}", ALL, ALL];
        let configs = interfaces.map(|interfaces| config(interfaces, SLOW_TICKS));
        let Chain { hosts: [h1, h2, h3], .. } = &Chain::with(net, configs, 1500);
        let streams = [(h1, GROUP), (h2, "239.1.1.2:5000")].map(|(host, group)| {
            // Version 2 sends each join and leave at once, where version 3 would merge them.
            force_version(host, 2);
            let link = host.capture("eth0");
            for _ in 0..100 {
                let _member = host.receiver("eth0", group);
                link.wait_for("a report", |frame| frame.is_igmp(V2_REPORT));
                link.clear();
            }
            Stream::start(h3.sender("eth0", group), host.receiver("eth0", group))
        });
        for stream in &streams {
            stream.run_for(SILENCE);
        }
        // What flowed until now may have been the last of the previous cycle.
        let marks = streams.each_ref().map(Stream::mark);
        streams[0].run_for(LAST_MEMBER_TIME);
        for (stream, mark) in streams.iter().zip(marks) {
            stream.assert_unbroken_since(mark);
        }
    });
}

#[test]
fn only_the_sources_that_a_socket_includes_reach_its_link() {
    sandbox(|net| {
        let edge = Edge::new(net, ALL, false);
        let (host, [a, b]) = (edge.host(net, 10, 3), edge.senders(GROUP));
        let link = host.capture("eth0");
        let only_a = host.source_receiver("eth0", GROUP, &[a.address]);
        wait_for_wire(&link, [&a, &b], [true, false]);
        let only_b = edge.host(net, 11, 3).source_receiver("eth0", GROUP, &[b.address]);
        wait_for_wire(&link, [&a, &b], [true, true]);
        drop(only_a);
        wait_for_wire(&link, [&a, &b], [false, true]);
        b.wait_for_path(&[&only_b]);
        b.assert_delivery(&[&only_b], 50, 1000);
    });
}

#[test]
fn a_blocked_source_stays_off_the_link_until_another_host_wants_it() {
    sandbox(|net| {
        let edge = Edge::new(net, ALL, false);
        let (host, [a, b]) = (edge.host(net, 10, 3), edge.senders(GROUP));
        let (link, receiver) = (host.capture("eth0"), host.receiver("eth0", GROUP));
        wait_for_wire(&link, [&a, &b], [true, true]);

        let raw = |address: Ipv4Addr| libc::in_addr { s_addr: address.to_bits().to_be() };
        let request = libc::ip_mreq_source {
            imr_multiaddr: raw(ADDRESS.parse().unwrap()),
            imr_interface: raw(host.address("eth0")),
            imr_sourceaddr: raw(a.address),
        };
        setsockopt(&receiver.socket, BlockSource, &request).unwrap();
        wait_for_wire(&link, [&a, &b], [false, true]);

        let _all = edge.host(net, 11, 3).receiver("eth0", GROUP);
        wait_for_wire(&link, [&a, &b], [true, true]);
    });
}

#[test]
fn all_six_record_types_take_effect() {
    sandbox(|net| {
        let edge = Edge::new(net, ALL, false);
        let host = edge.host(net, 10, 3);
        let (link, [a, b]) = (host.capture("eth0"), edge.senders(GROUP));
        let (is_in, is_ex, to_in, to_ex, allow, block) = (1, 2, 3, 4, 5, 6);
        // The steps of RFC 9776 §6.4. No host answers the router's queries.
        for (kind, source, heard) in [
            (is_in, &a, [true, false]),
            (allow, &b, [true, true]),
            (block, &a, [false, true]),
            (is_ex, &a, [false, true]),
            (to_ex, &b, [true, false]),
            (to_in, &b, [false, true]),
        ] {
            let group = ADDRESS.parse().unwrap();
            let report = Igmp::v3_report(host.address("eth0"), kind, group, &[source.address]);
            host.inject("eth0", &report.frame());
            let mode = if kind == is_ex || kind == to_ex { "exclude" } else { "include" };
            edge.router.wait_for_row("members", "group", ADDRESS, json!({"mode": mode}));
            wait_for_wire(&link, [&a, &b], heard);
        }
    });
}

#[test]
fn untidy_reports_count() {
    sandbox(|net| {
        let edge = Edge::new(net, ALL, false);
        let host = edge.host(net, 10, 3);
        let (link, from) = (host.capture("eth0"), host.address("eth0"));
        let blemishes: [fn(&mut Igmp); 6] = [
            |report| report.padding = 18,
            |report| report.message.extend([1, 2, 3, 4]),
            |report| report.tos = 0,
            |report| report.tos = 0xb9,
            |report| report.router_alert = false,
            |report| report.source = Ipv4Addr::UNSPECIFIED,
        ];
        for (n, blemish) in (0..).zip(blemishes) {
            let [v2, v3] = [2, 3].map(|version| Ipv4Addr::new(239, 1, version, n));
            for (group, mut report) in
                [(v2, Igmp::v2_report(from, v2)), (v3, Igmp::v3_report(from, 4, v3, &[]))]
            {
                println!("reporting {group}");
                blemish(&mut report);
                host.inject("eth0", &report.frame());
                wait_for_wire(&link, [&edge.source.sender("eth0", &format!("{group}:9"))], [true]);
            }
        }
    });
}
