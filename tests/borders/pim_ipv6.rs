//! PIM over IPv6. No other router that speaks it is at hand, so the referees are RFC 7761's figures,
//! pnet's checksum and tshark.

use std::net::{Ipv6Addr, SocketAddrV6};
use std::process::Command;

use pnet::packet::ip::IpNextHeaderProtocols::Pim;
use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::TIMERS;
use crate::script::{hex, starts_as};
use crate::support::{Capture, Net, Node, Router, SILENCE, finish, sandbox, wait_until};

const GROUP: &str = "[ff05::7]:5000";
const CHANNEL: &str = "[ff3e::8000:7]:5000";

/// An address as it is written in a message.
fn digits(address: &str) -> String {
    format!("{:032x}", address.parse::<Ipv6Addr>().unwrap().to_bits())
}

fn group_set(group: &str, flags: u8, root: &str) -> String {
    format!("02000080 {} 00010000 02000{flags}80 {}", digits(group), digits(root))
}

/// ```text
/// host --- border --- peer     `peer` is fe80::fe, the RP and the sender 2001:db8:9::fe.
/// ```
struct Row {
    host: Node,
    border: Router,
    peer: Node,
    link: Capture,
}

impl Row {
    fn new(net: &Net, keys: &str) -> Self {
        let [host, node, peer] = ["host", "border", "peer"].map(|name| net.node_with_ipv6(name));
        net.link((&host, "eth0", "2001:db8:1::2/64"), (&node, "eth0", "2001:db8:1::1/64"));
        net.link((&node, "up0", "2001:db8:2::1/64"), (&peer, "eth0", "2001:db8:9::fe/64"));
        peer.batch("address add fe80::fe/64 dev eth0\nroute add default via fe80::1 dev eth0");
        node.batch("address flush dev up0 scope link\naddress add fe80::1/64 dev up0\nroute add default via fe80::fe dev up0");
        let link = peer.capture("eth0");
        let border = node.router(&format!(
            "ipv6: true\ninterfaces: [{{name: eth0}}, {{name: up0}}]\ntimers: {TIMERS}\n\
             cores: {{groups: 'ff00::/8', address: '2001:db8:1::1'}}\n\
             border: {{upstream: up0, protocol: pim, {keys}}}"
        ));
        let row = Self { host, border, peer, link };
        row.expect("2000.... 00010002 000b");
        row.say("fe80::fe", "ff02::d", "20000000 00010002 ffff");
        row
    }

    fn say(&self, from: &str, to: &str, message: &str) {
        let index = self.peer.run(|| nix::net::if_::if_nametoindex("eth0")).unwrap();
        let ([from, to], mut bytes) = ([from, to].map(|end| end.parse().unwrap()), hex(message));
        let sum = pnet::util::ipv6_checksum(&bytes, 1, &[], &from, &to, Pim);
        bytes[2..4].copy_from_slice(&sum.to_be_bytes());
        let open = || Socket::new(Domain::IPV6, Type::RAW, Some(103.into()));
        let socket = self.peer.run(open).unwrap();
        socket.bind(&SocketAddrV6::new(from, 0, 0, index).into()).unwrap();
        socket.send_to(&bytes, &SocketAddrV6::new(to, 0, 0, index).into()).unwrap();
    }

    fn hears(&self, from: &str, to: &str, pattern: &str) -> bool {
        let whole = format!("86dd 6....... ....67.. {} {} {pattern}", digits(from), digits(to));
        self.link.count(|frame| starts_as(&frame.bytes[12..], &whole)) > 0
    }

    #[track_caller]
    fn expect(&self, pattern: &str) {
        wait_until(pattern, || self.hears("fe80::1", "ff02::d", pattern));
    }
}

fn converse(net: &Net) -> Capture {
    let row = Row::new(net, "rps: {groups: 'ff05::/16', address: '2001:db8:9::fe'}");
    let Row { host, border, peer, .. } = &row;
    let far = "2001:db8:9::fe";
    for (group, address, flags, sources) in
        [(GROUP, "ff05::7", 7, &[][..]), (CHANNEL, "ff3e::8000:7", 4, &[far])]
    {
        let (member, sender) =
            (host.receiver6("eth0", group, sources), peer.sender6("eth0", group));
        row.expect(&format!(
            "2300.... 0200 {} 00010015 {}",
            digits("fe80::fe"),
            group_set(address, flags, far)
        ));
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 20, 1452);
    }

    let near = "2001:db8:1::2";
    let sender = host.sender6("eth0", "[ff05::8]:5000");
    wait_until("a Register comes", || {
        sender.send(100);
        std::thread::sleep(SILENCE);
        row.hears("2001:db8:2::1", far, "2100.... 00000000 6")
    });
    row.say(
        far,
        "2001:db8:2::1",
        &format!("22000000 02000080 {} 0200 {}", digits("ff05::8"), digits(near)),
    );
    border.wait_for_outside("flows", json!({"group": "ff05::8", "state": "unwanted"}));
    for (group, address) in [("[ff05::8]:5000", "ff05::8"), (CHANNEL, "ff3e::8000:7")] {
        let (member, sender) =
            (peer.receiver6("eth0", group, &[near]), host.sender6("eth0", group));
        row.say(
            "fe80::fe",
            "ff02::d",
            &format!(
                "23000000 0200 {} 0001ffff {}",
                digits("fe80::1"),
                group_set(address, 4, near)
            ),
        );
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 20, 1452);
    }
    wait_until("a Null-Register comes", || row.hears("2001:db8:2::1", far, "2100.... 40000000 6"));
    row.link
}

#[test]
fn groups_and_channels_cross_both_ways() {
    sandbox(|net| drop(converse(net)));
}

#[test]
fn each_scope_id_has_a_bsr_of_its_own() {
    sandbox(|net| {
        let row = Row::new(net, "");
        let announce = |priority: u8, flags: u8, range: &str, rp: &str| {
            let [range, rp] = [range, rp].map(digits);
            let message = format!(
                "24000000 00017e{priority:02x} 0200 {rp} 0200{flags:02x}10 {range} 01010000 0200 {rp} 00960000"
            );
            row.say("fe80::fe", "ff02::d", &message);
        };
        announce(9, 1, "ff05::", "2001:db8:9::5");
        // This is the same zone, whose BSR it does not beat.
        announce(8, 1, "ff15::", "2001:db8:9::6");
        announce(7, 1, "ff08::", "2001:db8:9::8");
        announce(1, 0, "ff0e::", "2001:db8:9::e");
        announce(1, 0x80, "ff1e::", "2001:db8:9::e");
        let _members = ["ff05::7", "ff15::7", "ff08::7", "ff0e::7", "ff1e::7"]
            .map(|group| row.host.receiver6("eth0", &format!("[{group}]:5000"), &[]));
        for scope in ["5", "8", "e"] {
            let set = group_set(&format!("ff0{scope}::7"), 7, &format!("2001:db8:9::{scope}"));
            let set = hex(&set);
            row.link.wait_for("the join", |frame| {
                frame.bytes.windows(set.len()).any(|part| part == set)
            });
        }
        row.border.wait_for_finding("ff15::7", "no_rp", true);
        row.border.wait_for_finding("ff1e::7", "bidirectional_range", true);
    });
}

#[test]
#[ignore = "needs tshark"]
fn tshark_finds_every_message_sound() {
    sandbox(|net| {
        let file = net.folder().join("pim.pcap");
        converse(net).write_pcap(&file);
        let mut command = Command::new("tshark");
        command.arg("-nr").arg(file).args(["-Y", "pim", "-T", "fields"]);
        command.args(
            ["pim.type", "pim.cksum.status", "_ws.malformed"].iter().flat_map(|one| ["-e", one]),
        );
        let lines = finish(&mut command).success();
        let kinds = std::collections::BTreeSet::from_iter(lines.lines());
        // A Null-Register holds a second PIM header, of version 0, which tshark does not check.
        assert_eq!(Vec::from_iter(kinds), ["0\t1\t", "1\t1\t", "1,0\t1,2\t", "2\t1\t", "3\t1\t"]);
    });
}
