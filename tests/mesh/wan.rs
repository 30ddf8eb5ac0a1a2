//! Streams over lines that lose and fill up, and past relays that die. The virtual-time tests of
//! `src/forward/repair_tests.rs` and `cargo bench --bench wan` hold the exact shares and times.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use cbtd::lab::Impairment;
use serde_json::json;

use crate::paths::{path, sharing, trace, two_sites};
use crate::support::regions::{EAST, Regions, WEST};
use crate::support::{Cloud, Feed, Node, Router, Stream, finish, sandbox, wait_until};
use crate::{GROUP, sender, settle};

const OTHER: &str = "239.2.2.2:5000";

/// A round trip of 40 ms.
pub fn wan(loss: f64, rate: Option<u64>) -> [Impairment; 2] {
    [Impairment { delay: Duration::from_millis(20), loss, rate }; 2]
}

/// `a` in the west and `b` in the east, with these keys of `mesh`.
fn pair(regions: &Regions, keys: &str) -> ([Node; 2], [Router; 2]) {
    regions.wan.set(wan(0.0, None));
    let nodes = [(WEST, "a"), (EAST, "b")].map(|(at, name)| regions.machine(at, name));
    let routers = nodes.each_ref().map(|node| {
        let mesh = format!("mesh: {{peers: 10.1.1.2, key_file: key, name: {}, {keys}}}", node.name);
        node.router(&(mesh + "\nmetrics: {listen: '127.0.0.1:9707'}"))
    });
    Router::wait_for_mesh(&routers, 2);
    (nodes, routers)
}

#[test]
fn loss_is_repaired_in_order_and_peers_trace_and_the_metrics_count_it() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let ([a, b], routers) = pair(&regions, "");
        let (sender, member) = (sender(&a, GROUP), b.receiver("eth0", GROUP));
        settle(&sender, &[&member]);
        regions.wan.set(wan(5.0, None));
        for feed in [Feed::new(1316, 200.0, 4), Feed::new(8000, 100.0, 4)] {
            let [got] = feed.run(&sender.socket, [&member.socket]);
            assert!(got.share() >= 0.98 && got.is_in_order(), "{} of {}", got.share(), feed.size);
        }
        regions.wan.set(wan(0.0, None));
        let row = &routers[1].peers(&["direct"])[0];
        let [rtt, loss, repaired] =
            ["rtt_ms", "loss_percent", "repaired"].map(|key| row[key].as_f64().unwrap());
        assert!(rtt >= 39.9 && (1.0..12.0).contains(&loss) && repaired > 80.0, "{row}");
        routers[1].wait_for_finding("239.1.1.1", "lossy_link", false);
        let found = trace(&routers[1], "239.1.1.1");
        assert!(found["hops"][0]["link"]["repaired"].as_f64().unwrap() >= repaired, "{found}");
        let (mut http, mut metrics) =
            (b.run(|| TcpStream::connect("127.0.0.1:9707")).unwrap(), String::new());
        http.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")
            .and_then(|()| http.read_to_string(&mut metrics))
            .unwrap();
        let reading = |name: &str| {
            let prefix = format!("cbtd_link_{name}{{interface=\"mesh:a\"}} ");
            let value = metrics.lines().find_map(|line| line.strip_prefix(&prefix));
            value.expect(&metrics).parse::<f64>().unwrap()
        };
        assert!(reading("repaired_total") >= repaired && reading("round_trip_seconds") >= 0.0399);
        assert!((0.01..0.12).contains(&reading("loss_ratio")));
    });
}

#[test]
fn with_repair_off_loss_stays_and_is_named() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let ([a, b], routers) = pair(&regions, "repair: off");
        let (sender, member) = (sender(&a, GROUP), b.receiver("eth0", GROUP));
        settle(&sender, &[&member]);
        regions.wan.set(wan(10.0, None));
        let stream = Stream::start(sender, member);
        routers[1].wait_for_finding("239.1.1.1", "unrepaired", true);
        wait_until("trace names the loss", || {
            trace(&routers[1], "239.1.1.1 --interval 2s")["verdict"]["code"] == "unrepaired"
        });
        stream.wait_for_flow();
        let row = &routers[1].peers(&["direct"])[0];
        assert!(row["repaired"] == 0 && row["unrepaired"].as_u64() > Some(0), "{row}");
    });
}

#[test]
fn a_full_line_drops_whole_datagrams_of_the_heavy_flow_and_both_ends_say_so() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let ([a, b], routers) = pair(&regions, "");
        let flows = [GROUP, OTHER].map(|group| (sender(&a, group), b.receiver("eth0", group)));
        flows.iter().for_each(|(sender, member)| settle(sender, &[member]));
        regions.wan.set(wan(0.0, Some(2000)));
        let run =
            |index: usize, feed: Feed| feed.run(&flows[index].0.socket, [&flows[index].1.socket]);
        let ([heavy], [light]) = thread::scope(|scope| {
            let heavy = scope.spawn(|| run(0, Feed::new(8000, 55.0, 10)));
            routers
                .iter()
                .for_each(|router| router.wait_for_finding("239.1.1.1", "congested", true));
            let light = run(1, Feed::new(200, 50.0, 6));
            (heavy.join().unwrap(), light)
        });
        // The line has room for 0.5 of the heavy flow, which its sender's kernel cuts into fragments.
        assert!(
            heavy.share() > 0.3 && light.share() > 0.95,
            "{} and {}",
            heavy.share(),
            light.share()
        );
        assert!(routers[0].sum_counters(|row| row["reason"] == "congested") > 500);
    });
}

#[test]
fn a_slow_peer_does_not_starve_another() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, slow, fast] = cloud.machines();
        let routers = [&a, &slow, &fast].map(|node| cloud.join(node, ""));
        Router::wait_for_mesh(&routers, 3);
        let (sender, members) =
            (sender(&a, GROUP), [&slow, &fast].map(|node| node.receiver("eth0", GROUP)));
        settle(&sender, &members.each_ref());
        for command in [
            "qdisc add dev eth0 root handle 1: htb",
            "class add dev eth0 parent 1: classid 1:1 htb rate 2mbit",
            "filter add dev eth0 parent 1: protocol ip u32 match ip dst 10.2.0.2 flowid 1:1",
        ] {
            finish(a.command("tc").args(command.split(' '))).success();
        }
        let feed = Feed::new(1316, 1000.0, 8);
        let [slow, fast] =
            feed.run(&sender.socket, members.each_ref().map(|member| &member.socket));
        assert!(
            fast.share() > 0.95 && slow.share() > 0.08,
            "{} and {}",
            fast.share(),
            slow.share()
        );
    });
}

#[test]
fn the_outer_packet_has_the_inner_dscp_over_either_family() {
    for peer in ["10.1.0.2", "[fd00:1::2]"] {
        sandbox(|net| {
            let cloud = Cloud::new(net);
            let [a, b] = cloud.machines();
            let flags = format!("--peer {peer}:2189 --key-file {}", cloud.key.display());
            let _routers = [&a, &b].map(|node| node.router_with(&flags));
            let (wire, sender, member) =
                (cloud.node.capture("to2"), sender(&a, GROUP), b.receiver("eth0", GROUP));
            settle(&sender, &[&member]);
            // Linux reads the second as "low delay", and the third has an ECN bit.
            for (size, tos) in [(900, 0xb8), (1000, 0x90), (1100, 0x29), (1200, 0)] {
                socket2::SockRef::from(&sender.socket).set_tos_v4(tos).unwrap();
                wire.clear();
                sender.assert_delivery(&[&member], 1, size);
                let frame = wire.wait_for("the datagram", |frame| {
                    (size + 100..size + 150).contains(&frame.bytes.len())
                });
                let ip = &frame.bytes[14..];
                let outer = if ip[0] >> 4 == 6 { ip[0] << 4 | ip[1] >> 4 } else { ip[1] };
                assert_eq!(u32::from(outer), tos & 0xfc);
            }
        });
    }
}

/// It must be the missing data that has made the router move. The keepalives would take two seconds.
#[track_caller]
fn assert_moved_for_silence(router: &Router, peer: &str) {
    wait_until("the log, which lags, gives the cause", || {
        let log = router.log();
        let noticed = log.find(&format!("a peer's data has broken off peer={peer}"));
        noticed.is_some_and(|at| log[at..].contains("the parent is silent"))
    });
}

#[test]
fn a_site_goes_on_at_once_when_its_leader_dies() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let (mut routers, members) = two_sites(&regions);
        let sender = sender(&routers[1].node, GROUP);
        settle(&sender, &Vec::from_iter(&members));
        wait_until("three members follow one", || sharing(&routers) == 3);
        let [leader, follower] = ["direct", "site"]
            .map(|why| (2..6).find(|at| path(&routers[*at])["why"] == why).unwrap());
        let stream = Stream::start(sender, routers[follower].node.receiver("eth0", GROUP));
        stream.run_for(Duration::from_millis(500));
        routers[leader].kill();
        stream.run_for(Duration::from_millis(500));
        assert_moved_for_silence(&routers[follower], &routers[leader].node.name);
        stream.assert_no_duplicates();
    });
}

#[test]
fn a_broken_direct_path_is_gone_round_and_is_used_again_once_it_is_back() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let nodes: [_; 3] = cloud.machines();
        let yaml =
            |node: &Node| format!("mesh: {{peers: 10.1.0.2, key_file: key, name: {}}}", node.name);
        let routers = nodes.each_ref().map(|node| node.router(&yaml(node)));
        Router::wait_for_mesh(&routers, 3);
        let stream = Stream::start(sender(&nodes[1], GROUP), nodes[2].receiver("eth0", GROUP));
        let comes_from = |node: &Node| {
            routers[2].wait_for_row(
                "paths",
                "group",
                "239.1.1.1",
                json!({"parent": node.name, "state": "on-tree"}),
            )
        };
        comes_from(&nodes[1]);
        stream.run_for(Duration::from_millis(500));
        cloud.node.ip("rule add from 10.2.0.2 to 10.3.0.2 blackhole");
        comes_from(&nodes[0]);
        stream.wait_for_flow();
        let mark = stream.mark();
        cloud.node.ip("rule del from 10.2.0.2 to 10.3.0.2 blackhole");
        comes_from(&nodes[1]);
        assert_moved_for_silence(&routers[2], &nodes[1].name);
        stream.assert_unbroken_since(mark);
    });
}

#[test]
fn a_relay_that_stalls_is_gone_round_and_keeps_its_branch() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let (routers, members) = two_sites(&regions);
        let sender = sender(&routers[1].node, GROUP);
        settle(&sender, &Vec::from_iter(&members));
        wait_until("three members follow one", || sharing(&routers) == 3);
        let [leader, follower] = ["direct", "site"]
            .map(|why| routers[2..].iter().find(|router| path(router)["why"] == why).unwrap());
        let stream = Stream::start(sender, follower.node.receiver("eth0", GROUP));
        stream.run_for(Duration::from_millis(500));
        let before = leader.log().len();
        leader.signal(nix::sys::signal::SIGSTOP);
        wait_until("it goes to the origin", || path(follower)["why"] == "direct");
        leader.signal(nix::sys::signal::SIGCONT);
        let mark = stream.mark();
        wait_until("the site shares a copy again", || sharing(&routers) == 3);
        assert!(!leader.log()[before..].contains("left the tree"), "{}", leader.log());
        stream.assert_unbroken_since(mark + 50);
    });
}
