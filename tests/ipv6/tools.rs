//! `send`, `recv`, `decode` and the dissector, with tshark as the judge of our packets.

use std::fs::File;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use serde_json::Value;

use crate::row::{FULL, Row, packet, usual};
use crate::support::{Background, cbtd, finish, sandbox};
use crate::{CHANNEL, GROUP, wire};

fn tshark(file: &Path, filter: &str, field: &str) -> Vec<String> {
    let script = concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/contrib/cbt.lua");
    let mut command = Command::new("tshark");
    command.arg("-nr").arg(file).args(["-X", script, "-Y", filter, "-T", "fields", "-e", field]);
    finish(&mut command).success().lines().map(str::to_owned).collect()
}

fn decoded(file: &Path) -> Vec<Value> {
    let lines = finish(cbtd("decode --json").arg(file)).success();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn send_and_recv_take_ipv6_groups_and_channels_and_decode_reads_what_they_cause() {
    sandbox(|net| {
        let row = Row::new(net);
        let (lan, trunk) = (row.hosts[2].capture("eth0"), row.nodes[0].capture("eth2"));
        let (_routers, [h1, _, h3]) = (row.start([&usual(); 3].map(String::as_str)), &row.hosts);
        for (group, options) in [(GROUP, ""), (CHANNEL, "--source fd01:1::2 -i eth0")] {
            let sender =
                Background::start(&mut h1.cbtd(&format!("send {group} -r 200 -d 20s")), "sending");
            let report =
                finish(&mut h3.cbtd(&format!("recv {group} -n 20 -t 15s --json {options}"))).json();
            assert!(
                report["senders"][0]["source"] == "fd01:1::2"
                    && report["senders"][0]["duplicates"] == 0,
                "{report}"
            );
            sender.signal(nix::sys::signal::Signal::SIGINT);
            sender.finish().success();
        }
        finish(&mut h3.cbtd(&format!("recv {GROUP} --source 10.0.0.1")))
            .assert_failure(1, "another address family");
        let file = net.folder().join("capture.pcap");
        for (capture, kinds) in [
            (lan, &["MLD query", "MLD report", "MLD router_advertisement"][..]),
            (trunk, &["CBT join_request", "IPIP data"]),
        ] {
            capture.write_pcap(&file);
            let lines = decoded(&file);
            let ours = lines.iter().filter(|line| line["source"].as_str().unwrap().contains(':'));
            let seen: Vec<_> = ours
                .map(|line| format!("{} {}", line["protocol"], line["type"]).replace('"', ""))
                .collect();
            assert!(
                kinds.iter().all(|kind| seen.contains(&kind.to_string()))
                    && !seen.concat().contains("malformed"),
                "{seen:?}"
            );
        }
    });
}

#[test]
#[ignore = "needs tshark"]
fn the_dissector_and_decode_agree_on_every_message() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(File::create(&file).unwrap(), header).unwrap();
    let mut packets = wire::cbt_packets();
    let count = packets.len();
    packets.push([&packets[0][..23], &[9], &packets[0][24..]].concat());
    for bytes in &packets {
        writer
            .write_packet(&PcapPacket::new(Duration::ZERO, bytes.len() as u32, &bytes[..]).unwrap())
            .unwrap();
    }
    drop(writer);
    let ours = decoded(file.path());
    for (field, key) in [
        ("message", "type"),
        ("tree", "tree"),
        ("originator6", "originator"),
        ("bsr6", "bsr"),
        ("witness6", "witness"),
    ] {
        let theirs = tshark(file.path(), "cbt", &format!("cbt.{field}"));
        let pairs: Vec<_> = ours[..count]
            .iter()
            .zip(theirs)
            .filter_map(|(ours, theirs)| Some((ours[key].as_str()?, theirs)))
            .collect();
        assert!(
            !pairs.is_empty() && pairs.iter().all(|(ours, theirs)| theirs.starts_with(ours)),
            "{pairs:?}"
        );
    }
    assert_eq!(
        tshark(file.path(), "_ws.expert.severity >= warning", "frame.number"),
        [packets.len().to_string()]
    );
    assert_eq!(ours[count]["reason"], "bad_checksum");
}

#[test]
#[ignore = "needs tshark"]
fn tshark_finds_no_fault_in_our_mld_icmpv6_and_encapsulation() {
    sandbox(|net| {
        let row = Row::new(net);
        let [h1, h2, h3] = &row.hosts;
        row.nodes[1].ip("link set eth0 mtu 1280");
        let captures = [h3.capture("eth0"), row.nodes[0].capture("eth2")];
        let older = usual().replace("'eth*'}", "'eth*', igmp: {mld_version: 1}}");
        let mut routers = row.start([&older, &usual(), &usual()]);
        let (member, stranger) = (h3.receiver6("eth0", GROUP, &[]), h1.sender6("eth0", GROUP));
        stranger.wait_for_path(&[&member]);
        stranger.assert_delivery(&[&member], 3, FULL);
        let (narrow, sender) = (h2.receiver6("eth0", GROUP, &[]), h3.sender6("eth0", GROUP));
        sender.wait_for_path(&[&narrow]);
        sender.send(FULL);
        captures[0].wait_for("Packet Too Big", |frame| {
            packet(frame, 58).is_some_and(|icmp| icmp[40] == 2)
        });
        drop(member);
        captures[0].wait_for("a query for the group", |frame| {
            packet(frame, 0).is_some_and(|mld| mld[48] == 130 && mld[56] == 0xff)
        });
        routers[2].stop();
        let wanted = [
            &[
                "icmpv6.type == 130 && icmpv6.mld.qqi == 125",
                "icmpv6.type == 151",
                "icmpv6.type == 153",
                "icmpv6.mtu == 1280",
                "cbt",
            ][..],
            &[
                "icmpv6.type == 130 && !icmpv6.mld.qqi",
                "ipv6.fraghdr.nxt == 41 && udp.length == 1460",
                "ipv6.hopopts.nxt == 41 && udp",
            ],
        ];
        for (capture, wanted) in captures.iter().zip(wanted) {
            let file = net.folder().join("capture.pcap");
            capture.write_pcap(&file);
            wanted.iter().for_each(|filter| {
                assert!(!tshark(&file, filter, "frame.number").is_empty(), "{filter}")
            });
            let faults = "ipv6 && (_ws.expert.severity >= warning || _ws.malformed || icmpv6.checksum.status == 0)";
            assert_eq!(tshark(&file, faults, "_ws.expert.message"), [""; 0]);
        }
    });
}
