//! What Wireshark's dissectors make of the IGMP and IP-in-IP that a router sends.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use crate::GROUP;
use crate::frames::QUERY;
use crate::support::shapes::{ALL_QUERYING_OFTEN, Chain, SLOW_TICKS, config};
use crate::support::{Capture, Net, finish, sandbox};

/// The distinct values of the blank-separated `fields`, in the frames that match `filter`.
fn tshark(file: &Path, filter: &str, fields: &str) -> Vec<String> {
    let mut command = Command::new("tshark");
    command.args(["-n", "-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]);
    // Our random payload is no protocol's.
    command.args(["-d", "udp.port==5000,data", "-T", "fields", "-E", "separator=/s"]);
    command.args(fields.split_whitespace().flat_map(|field| ["-e", field]));
    let output = finish(command.args(["-Y", filter, "-r"]).arg(file)).success();
    BTreeSet::from_iter(output.lines().map(|line| line.trim().to_owned())).into_iter().collect()
}

/// Writes the capture, and fails if tshark warns of any frame that matches `ours`.
fn faultless(net: &Net, capture: &Capture, ours: &str) -> impl Fn(&str, &str) -> Vec<String> {
    let (file, ours) = (net.folder().join("capture.pcap"), ours.to_owned());
    capture.write_pcap(&file);
    let query =
        move |filter: &str, fields: &str| tshark(&file, &format!("{ours} && ({filter})"), fields);
    let faults =
        query("_ws.malformed || _ws.expert.severity >= warning", "frame.number _ws.expert");
    assert_eq!(faults, [""; 0]);
    query
}

#[test]
#[ignore = "needs tshark"]
fn tshark_finds_no_fault_in_our_igmp() {
    sandbox(|net| {
        let mut router = net.router("r", ALL_QUERYING_OFTEN);
        router.node.become_core();
        let host = net.host_behind(&router, 1);
        let link = host.capture("eth0");
        let source = "10.9.9.9".parse().unwrap();
        let members =
            (host.receiver("eth0", GROUP), host.source_receiver("eth0", "239.1.1.2:9", &[source]));
        for group in ["239.1.1.1", "239.1.1.2"] {
            router.wait_for_row("members", "group", group, serde_json::json!({}));
        }
        drop(members);
        router.wait_for_no("members");
        for version in [2, 1] {
            let interfaces = format!("{{name: eth0, igmp: {{version: {version}}}}}");
            router.write_config(&config(&interfaces, SLOW_TICKS));
            router.restart();
            link.wait_for("an older query", |frame| {
                let is_version = |igmp: &[u8]| igmp.len() == 8 && (igmp[1] == 0) == (version == 1);
                frame.is_igmp(QUERY) && frame.payload().is_some_and(is_version)
            });
        }
        link.wait_for("a router advertisement", |frame| frame.is_igmp(0x30));

        let query = faultless(net, &link, "ip.src == 10.0.1.1 && ip.proto == 2");
        assert_eq!(query("ip", "ip.ttl ip.checksum.status ip.opt.ra"), ["1 1 0"]);
        assert_eq!(
            query(
                "igmp.type == 0x11",
                "igmp.version igmp.checksum.status ip.dst igmp.maddr igmp.saddr"
            ),
            [
                "1 1 224.0.0.1 0.0.0.0",
                "2 1 224.0.0.1 0.0.0.0",
                "3 1 224.0.0.1 0.0.0.0",
                "3 1 239.1.1.1 239.1.1.1",
                "3 1 239.1.1.2 239.1.1.2 10.9.9.9",
            ]
        );
    });
}

#[test]
#[ignore = "needs tshark"]
fn tshark_finds_no_fault_in_our_ip_in_ip() {
    sandbox(|net| {
        let Chain { hosts: [h1, _, h3], routers } = &Chain::new(net);
        let (sender, receiver) = (h1.sender("eth0", GROUP), h3.receiver("eth0", GROUP));
        sender.wait_for_path(&[&receiver]);
        receiver.drain();
        let link = routers[1].node.capture("eth1");
        for size in [5, 1452, 1472, 8000] {
            sender.assert_delivery(&[&receiver], 3, size);
        }
        let query = faultless(net, &link, "ip.proto == 4");
        assert_eq!(
            query("udp", "ip.src ip.dst ip.checksum.status udp.checksum.status"),
            ["10.0.12.1,10.0.1.2 10.255.0.1,239.1.1.1 1,1 1"]
        );
        assert_eq!(query("udp", "udp.length"), ["13", "1460", "1480", "8008"]);
    });
}
