//! Where a stream loses packets, by its own numbers.

use std::thread;
use std::time::Duration;

use serde_json::json;

use crate::page::{serve, state};
use crate::support::{Background, finish, rtp, sandbox, wait_until, wait_within};
use crate::{GROUP, at_each_hop, chain, verdict};

/// A loss is compared once it is 3 s old, and is a fault once it has come in two seconds.
const LONG: Duration = Duration::from_secs(30);

#[test]
fn trace_tells_a_loss_before_the_first_router_from_one_on_a_link() {
    sandbox(|net| {
        let (grid, host) = chain(net);
        let (last, other) = (&grid.routers[5], "239.2.2.2:6000");
        for (group, skips) in
            [(GROUP, (|_| false) as fn(u32) -> bool), (other, |number| number % 50 == 25)]
        {
            let (sender, member) =
                (grid.sender.sender("eth0", group), host.receiver("eth0", group));
            sender.wait_for_path(&[&member]);
            std::mem::forget(member);
            rtp::stream(sender, skips);
        }
        wait_within(LONG, "the first router is named", || {
            verdict(last, "239.2.2.2")[..2] == ["r0", "lost_before"]
        });
        assert_eq!(at_each_hop(last, 5004, "lost"), [0; 6]);
        last.wait_for_no_fault("239.1.1.1");
        last.wait_for_finding("239.2.2.2", "stream_loss", true);

        grid.lose_one_percent();
        wait_within(LONG, "the link is named", || {
            let [router, code, cause] = verdict(last, "239.1.1.1 --source 10.0.0.2");
            [router, code] == ["r3", "lost_between"] && cause.contains("from r2 to r3 has lost")
        });
    });
}

#[test]
fn a_restart_a_wrap_and_a_time_without_members_are_no_loss() {
    sandbox(|net| {
        let (grid, host) = chain(net);
        let (sender, mut member) =
            (grid.sender.sender("eth0", GROUP), host.receiver("eth0", GROUP));
        let send = |ssrc, numbers: std::ops::Range<u32>| {
            Vec::from_iter(
                numbers
                    .map(|number| rtp::packet(ssrc, number))
                    .inspect(|packet| _ = sender.socket.send(packet).unwrap()),
            )
        };
        sender.wait_for_path(&[&member]);
        for (ssrc, numbers) in [(1, 65_500..65_560), (2, 700..730)] {
            send(ssrc, numbers).iter().for_each(|packet| member.expect(packet));
        }
        drop(member);
        grid.routers[1..].iter().for_each(|router| router.wait_for_no("groups"));
        send(2, 730..760);
        member = host.receiver("eth0", GROUP);
        sender.wait_for_path(&[&member]);
        send(2, 760..790).iter().for_each(|packet| member.expect(packet));
        assert_eq!(at_each_hop(&grid.routers[0], 5004, "lost"), [0; 6]);
        send(2, 792..795).iter().for_each(|packet| member.expect(packet));
        assert_eq!(at_each_hop(&grid.routers[0], 5004, "lost"), [2; 6]);
    });
}

#[test]
#[ignore = "needs ffmpeg and tshark"]
fn with_ffmpeg_each_hop_counts_what_tshark_does_and_trace_and_the_page_name_the_link() {
    sandbox(|net| {
        let (grid, host) = chain(net);
        let last = &grid.routers[5];
        let feeds = [
            ("rtp_mpegts", "rtp", "239.1.1.1:5004", ""),
            ("mpegts", "udp", "239.1.1.2:5000", "&pkt_size=1316"),
            ("mpegts", "udp", "239.1.1.3:5002", ""),
        ];
        let _members = feeds.map(|(_, _, group, _)| {
            let member = host.receiver("eth0", &group.replace(":500", ":600"));
            grid.sender.sender("eth0", &group.replace(":500", ":600")).wait_for_path(&[&member]);
            member
        });
        // A capture then shows datagrams, and not runs.
        grid.routers[..5].iter().for_each(|router| router.node.disable_offloads("east"));
        let wires = Vec::from_iter(
            grid.routers
                .iter()
                .zip(["lan", "west", "west", "west", "west", "west"])
                .map(|(router, name)| router.node.capture(name)),
        );
        grid.lose_one_percent();
        let _page = serve(last);
        let senders = feeds.map(|(format, scheme, group, options)| {
            let input =
                "-nostdin -nostats -re -f lavfi -i testsrc=d=60 -c:v mpeg2video -g 1 -q:v 2";
            let output = format!("{scheme}://{group}?ttl=16{options}");
            Background::start(
                grid.sender.command("ffmpeg").args(input.split(' ')).args(["-f", format, &output]),
                "Output",
            )
        });
        for group in ["239.1.1.1", "239.1.1.2", "239.1.1.3"] {
            wait_within(LONG, "trace names the link", || {
                verdict(last, group)[..2] == ["r3", "lost_between"]
            });
        }
        wait_until("the page names it", || {
            state(last)["faults"][0]["cause"]
                .as_str()
                .is_some_and(|cause| cause.contains("from r2 to r3"))
        });
        for sender in senders {
            sender.signal(nix::sys::signal::Signal::SIGINT);
            sender.finish();
        }
        thread::sleep(crate::support::SILENCE);

        let count = |index: usize| {
            let file = net.folder().join(format!("{index}.pcap"));
            wires[index].write_pcap(&file);
            let tshark = |arguments: &str| {
                finish(
                    std::process::Command::new("tshark")
                        .arg("-r")
                        .arg(&file)
                        .args(arguments.split(' ')),
                )
                .success()
            };
            let streams = tshark("-d udp.port==5004,rtp -q -z rtp,streams");
            let line = streams.lines().find(|line| line.contains("239.1.1.1")).unwrap();
            let rtp: u64 = line
                .split(" (")
                .next()
                .unwrap()
                .split_whitespace()
                .last()
                .unwrap()
                .parse()
                .unwrap();
            let skips = tshark(
                "-d udp.port==5000,mp2t -Y udp.dstport==5000 -T fields -e mp2t.analysis.skips",
            );
            [rtp, skips.split([',', '\n']).filter_map(|count| count.parse::<u64>().ok()).sum()]
        };
        let expected = Vec::from_iter((0..6).map(count));
        assert!(
            expected[..3] == [[0, 0]; 3] && expected[3].iter().all(|count| *count > 0),
            "{expected:?}"
        );
        for (column, port, kind) in [(0, 5004, "rtp"), (1, 5000, "mpegts")] {
            assert_eq!(
                at_each_hop(last, port, "lost"),
                Vec::from_iter(expected.iter().map(|counts| json!(counts[column])))
            );
            assert_eq!(at_each_hop(last, port, "kind"), [kind; 6]);
        }
        // tshark does not follow packets that are cut between datagrams.
        assert_eq!(at_each_hop(last, 5002, "lost")[..3], [0; 3]);
    });
}

#[test]
fn a_transport_stream_in_fragments_is_whole_until_a_datagram_is_missing() {
    sandbox(|net| {
        let (grid, host) = chain(net);
        let (sender, member) = (grid.sender.sender("eth0", GROUP), host.receiver("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        let packets =
            (0..200_u8).flat_map(|n| [&[0x47, 1, 0, 0x10 | (n % 16)][..], &[0xff; 184]].concat());
        let packets = Vec::from_iter(packets);
        // Long and short datagrams take turns. The 15th of the long ones is left out.
        for (index, datagrams) in packets.chunks(11 * 188).enumerate() {
            let (long, short) = datagrams.split_at(datagrams.len().min(10 * 188));
            for datagram in [long, short].into_iter().skip(usize::from(index == 14)) {
                sender.socket.send(datagram).unwrap();
                member.expect(datagram);
            }
        }
        assert_eq!(at_each_hop(&grid.routers[0], 5004, "lost"), [10; 6]);
    });
}

#[test]
fn without_a_source_trace_goes_on_past_the_core_to_the_link_that_loses() {
    sandbox(|net| {
        let (grid, host) = chain(net);
        for (index, router) in grid.routers[..5].iter().enumerate() {
            router.node.ip(&format!("route add 10.3.5.0/24 via 10.1.{}.2", index + 1));
        }
        host.ip("route add default via 10.3.5.1");
        let (sender, member) = (host.sender("eth0", GROUP), grid.sender.receiver("eth0", GROUP));
        let _own = host.receiver("eth0", GROUP);
        grid.routers[5].wait_for_row("groups", "group", "239.1.1.1", json!({"state": "on-tree"}));
        sender.wait_for_path(&[&member]);
        grid.lose_one_percent();
        rtp::stream(sender, |_| false);
        wait_within(LONG, "the link is named", || {
            verdict(&grid.routers[0], "239.1.1.1")[..2] == ["r2", "lost_between"]
        });
    });
}
