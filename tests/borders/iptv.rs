//! A home gateway.

use std::time::Duration;

use serde_json::json;

use crate::support::{
    Background, Capture, Frame, Home, Node, Router, Stream, finish, recipe, sandbox, sandbox_for,
    wait_until,
};

const GROUP: &str = "239.1.1.1:5000";
const CHANNEL: &str = "232.1.1.1:5000";
const FAR: [u8; 4] = [198, 51, 100, 7];

fn joined(router: &Router) -> serde_json::Value {
    router.show("border")[0]["joined"].clone()
}

#[track_caller]
fn wait_for_joins(router: &Router, expected: serde_json::Value) {
    wait_until(&format!("{expected} is joined upstream"), || joined(router) == expected);
}

/// The IP packets that reach the provider, on either kind of link.
fn inbound(wire: &Capture) -> Vec<Vec<u8>> {
    let packet = |frame: Frame| {
        if frame.bytes[0] >> 4 == 4 { Some(frame.bytes) } else { frame.ipv4().map(<[u8]>::to_vec) }
    };
    wire.frames().into_iter().filter(|frame| !frame.outgoing).filter_map(packet).collect()
}

fn streams_arrive_and_only_igmp_leaves(is_ethernet: bool) {
    sandbox(|net| {
        let home = Home::new(net, is_ethernet);
        let (wire, mut router, [one, two]) =
            (home.provider.capture("eth0"), home.start(), &home.boxes);
        let (group, channel) =
            (one.receiver("eth0", GROUP), two.source_receiver("eth0", CHANNEL, &[FAR.into()]));
        wait_for_joins(&router, json!(["239.1.1.1", "(198.51.100.7,232.1.1.1)"]));
        router.wait_for_finding("239.1.1.1", "upstream_silent", true);
        for (address, receiver) in [(GROUP, &group), (CHANNEL, &channel)] {
            let sender = home.provider.sender_at(FAR.into(), address);
            sender.wait_for_path(&[receiver]);
            sender.assert_delivery(&[receiver], 100, 1316);
        }
        ["239.1.1.1", "232.1.1.1"]
            .into_iter()
            .for_each(|question| router.wait_for_no_fault(question));
        let _ssdp = one.receiver("eth0", "239.255.255.250:1900");
        for address in ["239.255.255.250:1900", GROUP, "239.9.9.9:9"] {
            two.sender("eth0", address).assert_stopped(&[], || router.received());
        }
        let packets = inbound(&wire);
        assert!(!packets.is_empty() && packets.iter().all(|packet| packet[9] == 2));
        assert_eq!(joined(&router).as_array().unwrap().len(), 2);
        // Not even the first joins had to wait for an election.
        assert!(!router.stop_and_read_log().contains("cannot join"));
    });
}

#[test]
fn streams_arrive_over_ethernet_and_only_igmp_leaves() {
    streams_arrive_and_only_igmp_leaves(true);
}

#[test]
fn streams_arrive_over_a_tun_device_and_only_igmp_leaves() {
    streams_arrive_and_only_igmp_leaves(false);
}

#[test]
#[ignore = "needs ffmpeg"]
fn an_ffmpeg_stream_arrives_whole() {
    sandbox_for(Duration::from_secs(150), |net| {
        let file = net.folder().join("film.ts").display().to_string();
        let ffmpeg = |node: &Node, line: &str| {
            finish(node.command("ffmpeg").args(["-nostdin", "-v", "error"]).args(line.split(' ')))
                .success()
        };
        for is_ethernet in [true, false] {
            let home = Home::new(net, is_ethernet);
            let router = home.start();
            ffmpeg(
                &home.provider,
                &format!("-y -f lavfi -i testsrc=d=4 -c:v mpeg2video -g 5 {file}"),
            );
            let sums = |input: &str| {
                let lines = ffmpeg(
                    &home.boxes[0],
                    &format!("-analyzeduration 1M -i {input} -frames:v 75 -f framecrc -"),
                );
                Vec::from_iter(
                    lines
                        .lines()
                        .filter(|line| line.starts_with("0,"))
                        .map(|line| line.rsplit(' ').next().unwrap().to_owned()),
                )
            };
            let seen = std::thread::scope(|scope| {
                let watcher = scope.spawn(|| sums("udp://239.1.1.1:5000?timeout=20000000"));
                wait_for_joins(&router, json!(["239.1.1.1"]));
                ffmpeg(
                    &home.provider,
                    &format!(
                        "-re -i {file} -c copy -f mpegts udp://239.1.1.1:5000?ttl=8&pkt_size=1316"
                    ),
                );
                watcher.join().unwrap()
            });
            assert_eq!((seen.len(), &seen), (75, &sums(&file)));
        }
    });
}

#[test]
fn the_trees_stay_whole_while_the_gateway_elects_itself() {
    sandbox(|net| {
        let home = Home::new(net, true);
        let stream = Stream::start(
            home.provider.sender("eth0", GROUP),
            home.boxes[0].receiver("eth0", GROUP),
        );
        // On `auto` the election is over too soon to tell which came first.
        let router = home.gateway.router(
            "interfaces: br0\nborder: {upstream: wan, direction: in}\ntimers: {profile: rfc}",
        );
        stream.wait_for_flow();
        assert_eq!(
            router.row("cores", "role", "bsr"),
            None,
            "the first picture has waited for the election"
        );
        router.wait_for_row("cores", "role", "bsr", json!({}));
        stream.run_for(Duration::from_secs(2));
        stream.assert_unbroken();
        assert_eq!(joined(&router), json!(["239.1.1.1"]));
    });
}

#[test]
fn an_igmpv2_box_gets_a_source_specific_group_beside_one_that_names_the_source() {
    sandbox(|net| {
        let home = Home::new(net, true);
        let (router, [old, new]) = (home.start(), &home.boxes);
        old.sysctl("net.ipv4.conf.eth0.force_igmp_version", "2");
        let (sender, any) =
            (home.provider.sender_at(FAR.into(), CHANNEL), old.receiver("eth0", CHANNEL));
        sender.wait_for_path(&[&any]);
        assert_eq!(joined(&router), json!(["232.1.1.1"]));
        router.wait_for_no_fault("232.1.1.1");
        let named = new.source_receiver("eth0", CHANNEL, &[FAR.into()]);
        sender.wait_for_path(&[&named]);
        sender.assert_delivery(&[&any, &named], 20, 1316);
        drop(any);
        wait_for_joins(&router, json!(["(198.51.100.7,232.1.1.1)"]));
        sender.wait_for_path(&[&named]);
    });
}

#[test]
fn the_last_leave_ends_a_stream_without_waiting_and_no_leave_cuts_another_box() {
    sandbox(|net| {
        let home = Home::new(net, true);
        // Only tracking can end a membership before this test does.
        let router = home.gateway.router("interfaces: {name: br0, igmp: {last_member_query_interval: 20s}}\nborder: {upstream: wan, direction: in}");
        let watch = || {
            Stream::start(
                home.provider.sender("eth0", GROUP),
                home.boxes[0].receiver("eth0", GROUP),
            )
        };
        let stream = watch();
        stream.run_for(Duration::from_secs(2));
        for version in ["0", "0", "2"] {
            home.boxes[1].sysctl("net.ipv4.conf.eth0.force_igmp_version", version);
            let zapper = home.boxes[1].receiver("eth0", "239.1.1.1:5001");
            stream.run_for(Duration::from_millis(200));
            drop(zapper);
            stream.run_for(Duration::from_millis(200));
        }
        stream.assert_unbroken();
        home.boxes[1].sysctl("net.ipv4.conf.eth0.force_igmp_version", "0");
        let others = [
            home.boxes[1].receiver("eth0", "239.2.2.2:5000"),
            home.boxes[1].source_receiver("eth0", CHANNEL, &[FAR.into()]),
        ];
        wait_for_joins(&router, json!(["239.1.1.1", "239.2.2.2", "(198.51.100.7,232.1.1.1)"]));
        drop(others);
        wait_for_joins(&router, json!(["239.1.1.1"]));
    });
}

#[test]
fn each_upstream_of_the_recipe_is_asked_for_its_own_groups_and_outlives_the_other() {
    sandbox(|net| {
        let (home, second) = (Home::new(net, true), net.node("second"));
        net.link((&second, "eth0", "203.0.113.1/24"), (&home.gateway, "wan2", "203.0.113.2/24"));
        let router = home.gateway.router(&recipe("iptv", 0));
        let cases = [
            (&home.provider, &second, "232.1.1.1:5000"),
            (&home.provider, &second, GROUP),
            (&second, &home.provider, "239.2.2.2:5000"),
        ];
        let members = cases.map(|(right, wrong, group)| {
            let (sender, receiver) =
                (right.sender("eth0", group), home.boxes[0].receiver("eth0", group));
            sender.wait_for_path(&[&receiver]);
            wrong.sender("eth0", group).assert_stopped(&[&receiver], || router.dropped("boundary"));
            router.wait_for_no_fault(group.trim_end_matches(":5000"));
            (sender, receiver)
        });
        let rows = router.show("border");
        assert_eq!(
            [&rows[0]["joined"], &rows[1]["joined"]],
            [&json!(["232.1.1.1", "239.1.1.1"]), &json!(["239.2.2.2"])]
        );
        home.gateway.ip("link set wan down");
        router.wait_for_row("border", "upstream", "wan", json!({"state": "down"}));
        members[2].0.assert_delivery(&[&members[2].1], 10, 100);
        home.gateway.ip("link set wan up");
        members.iter().for_each(|(sender, receiver)| sender.wait_for_path(&[receiver]));
    });
}

/// An IGMPv2 general query from 192.0.2.1 (RFC 2236 §2).
fn old_query() -> Vec<u8> {
    let mut header =
        [0x46, 0, 0, 32, 0, 0, 0, 0, 1, 2, 0, 0, 192, 0, 2, 1, 224, 0, 0, 1, 148, 4, 0, 0];
    cbtd::wire::checksum::fill(&mut header, 10);
    [
        &[1, 0, 0x5e, 0, 0, 1, 2, 0, 0, 0, 0, 1, 8, 0][..],
        &header,
        &[0x11, 1, 0xee, 0xfe, 0, 0, 0, 0],
    ]
    .concat()
}

#[test]
fn an_old_querier_is_asked_for_a_channels_group_unless_the_version_may_not_fall_back() {
    sandbox(|net| {
        let home = Home::new(net, true);
        let _member = home.boxes[0].source_receiver("eth0", CHANNEL, &[FAR.into()]);
        for (falls_back, report, version) in [(true, 0x16, 2), (false, 0x22, 3)] {
            let interfaces = format!(
                "interfaces: [{{name: br0}}, {{name: wan, igmp: {{fall_back: {falls_back}}}}}]"
            );
            let router = home
                .gateway
                .router(&format!("{interfaces}\nborder: {{upstream: wan, direction: in}}"));
            wait_for_joins(&router, json!(["(198.51.100.7,232.1.1.1)"]));
            let wire = home.provider.capture("eth0");
            home.provider.inject("eth0", &old_query());
            // In IGMPv3, a record of type 1 answers a query. A repeat of the join may come before it
            // in the same report.
            wire.wait_for("the answer", |frame| {
                let mut records = frame.payload().unwrap_or_default().iter().skip(8).step_by(12);
                frame.is_igmp(report) && (version == 2 || records.any(|kind| *kind == 1))
            });
            assert_eq!(router.show("border")[0]["version"], version);
        }
    });
}

#[test]
fn a_border_that_only_sends_takes_nothing_and_says_so() {
    sandbox(|net| {
        let home = Home::new(net, true);
        let router =
            home.gateway.router("interfaces: {name: br0}\nborder: {upstream: wan, direction: out}");
        let [inside, outside] =
            [&home.boxes[0], &home.provider].map(|node| node.receiver("eth0", GROUP));
        home.boxes[0].sender("eth0", GROUP).wait_for_path(&[&outside]);
        home.provider
            .sender("eth0", GROUP)
            .assert_stopped(&[&inside], || router.dropped("boundary"));
        router.wait_for_finding("239.1.1.1 --interface wan", "one_way", true);
        assert_eq!(joined(&router), json!([]));
    });
}

#[test]
fn a_second_router_on_the_lan_takes_neither_the_core_nor_the_role_away_before_an_election() {
    sandbox(|net| {
        let home = Home::new(net, true);
        let (mut router, member) = (home.start(), home.boxes[0].receiver("eth0", GROUP));
        let sender = home.provider.sender("eth0", GROUP);
        sender.wait_for_path(&[&member]);
        let _second = home.boxes[1].router("interfaces: {name: eth0}");
        router.wait_for_row("neighbors", "address", "192.168.1.3", json!({}));
        sender.wait_for_path(&[&member]);
        let log = router.stop_and_read_log();
        assert!(!log.contains("yields") && !log.contains("cannot join"), "{log}");
    });
}

#[test]
fn a_relayed_group_is_not_fetched_and_a_source_inside_is_named() {
    sandbox(|net| {
        let (home, inside) = (Home::new(net, true), net.node("inside"));
        net.link((&inside, "eth0", "192.168.2.2/24"), (&home.gateway, "br1", "192.168.2.1/24"));
        let router = home.gateway.router(
            "interfaces: {name: 'br*', relay: 239.255.0.1}\nborder: {upstream: wan, direction: in}",
        );
        let _members =
            ["239.255.0.1:7400", CHANNEL].map(|group| home.boxes[0].receiver("eth0", group));
        router.wait_for_row("members", "group", "239.255.0.1", json!({}));
        wait_for_joins(&router, json!(["232.1.1.1"]));
        inside.sender("eth0", CHANNEL).send(64);
        router.wait_for_finding("232.1.1.1", "inside_source", true);
    });
}

#[test]
fn joins_are_renewed_where_nobody_queries_in_the_upstreams_own_version() {
    sandbox(|net| {
        let home = Home::new(net, true);
        let _member = home.boxes[0].receiver("eth0", GROUP);
        for (version, report, other) in [(3, 0x22, 0x16), (2, 0x16, 0x22)] {
            let wire = home.provider.capture("eth0");
            let _router = home.gateway.router(&format!(
                "interfaces: [{{name: br0}}, {{name: wan, igmp: {{version: {version}, query_interval: 1s}}}}]\n\
                 border: {{upstream: wan, direction: in}}"
            ));
            // A join itself is sent twice.
            wait_until("the join is renewed", || wire.count(|frame| frame.is_igmp(report)) >= 5);
            assert_eq!(wire.count(|frame| frame.is_igmp(other)), 0);
        }
    });
}

#[test]
#[ignore = "needs ffmpeg"]
fn a_viewer_gets_a_channel_over_http_from_ffmpeg_on_the_gateway() {
    sandbox(|net| {
        let home = Home::new(net, true);
        let router = home.gateway.router(&recipe("iptv", 1));
        let manual = include_str!("../../docs/iptv.md");
        let streamer = manual.lines().find(|line| line.starts_with("while ffmpeg")).unwrap();
        let feed = "exec ffmpeg -nostdin -v error -re -f lavfi -i testsrc=d=60 -c:v mpeg2video -g 5 \
            -f mpegts 'udp://239.1.1.1:5000?ttl=8&pkt_size=1316'";
        let _programs =
            [(&home.gateway, streamer), (&home.provider, feed)].map(|(node, script)| {
                Background::start(
                    node.command("sh").args(["-c", &format!("echo started >&2; {script}")]),
                    "started",
                )
            });
        let wire = home.boxes[0].capture("eth0");
        wait_until("the streamer listens", || {
            finish(home.gateway.command("ss").arg("-ltn")).success().contains(":8001")
        });
        let watch = "-nostdin -v error -analyzeduration 1M -i http://192.168.1.1:8001 -frames:v 25 -f framecrc -";
        let frames = finish(home.boxes[0].command("ffmpeg").args(watch.split(' '))).success();
        assert_eq!(frames.lines().filter(|line| line.starts_with("0,")).count(), 25);
        assert_eq!((joined(&router), wire.count(Frame::is_udp)), (json!(["239.1.1.1"]), 0));
    });
}
