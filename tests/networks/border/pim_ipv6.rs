//! PIM over IPv6. No other router that speaks it is at hand, so the referees are RFC 7761's figures,
//! pnet's checksum and tshark.

use std::net::{Ipv6Addr, SocketAddrV6};
use std::process::Command;

use pnet::packet::ip::IpNextHeaderProtocols::Pim;
use serde_json::json;
use socket2::{Domain, Socket, Type};

use super::TIMERS;
use super::script::{hex, starts_as};
use crate::support::{Capture, Net, SILENCE, finish, sandbox, wait_until};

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
fn converse(net: &Net) -> Capture {
    let [host, node, peer] = ["host", "border", "peer"].map(|name| net.node_with_ipv6(name));
    net.link((&host, "eth0", "2001:db8:1::2/64"), (&node, "eth0", "2001:db8:1::1/64"));
    net.link((&node, "up0", "2001:db8:2::1/64"), (&peer, "eth0", "2001:db8:9::fe/64"));
    peer.batch("address add fe80::fe/64 dev eth0\nroute add default via fe80::1 dev eth0");
    node.batch("address flush dev up0 scope link\naddress add fe80::1/64 dev up0\nroute add default via fe80::fe dev up0");
    let link = peer.capture("eth0");
    let border = node.router(&format!(
        "ipv6: true\ninterfaces: [{{name: eth0}}, {{name: up0}}]\ntimers: {TIMERS}\n\
         cores: {{groups: 'ff05::/16', address: '2001:db8:1::1'}}\n\
         border: {{upstream: up0, protocol: pim, rps: {{groups: 'ff05::/16', address: '2001:db8:9::fe'}}}}"
    ));
    let index = peer.run(|| nix::net::if_::if_nametoindex("eth0")).unwrap();
    let say = |from: &str, to: &str, message: &str| {
        let ([from, to], mut bytes) = ([from, to].map(|one| one.parse().unwrap()), hex(message));
        let sum = pnet::util::ipv6_checksum(&bytes, 1, &[], &from, &to, Pim);
        bytes[2..4].copy_from_slice(&sum.to_be_bytes());
        let socket = peer.run(|| Socket::new(Domain::IPV6, Type::RAW, Some(103.into()))).unwrap();
        socket.bind(&SocketAddrV6::new(from, 0, 0, index).into()).unwrap();
        socket.send_to(&bytes, &SocketAddrV6::new(to, 0, 0, index).into()).unwrap();
    };
    let hears = |from: &str, to: &str, pattern: &str| {
        let whole = format!("86dd 6....... ....67.. {} {} {pattern}", digits(from), digits(to));
        link.count(|frame| starts_as(&frame.bytes[12..], &whole)) > 0
    };
    let expect = |pattern: &str| wait_until(pattern, || hears("fe80::1", "ff02::d", pattern));

    expect("2000.... 00010002 000b");
    say("fe80::fe", "ff02::d", "20000000 00010002 ffff");
    let far = "2001:db8:9::fe";
    for (group, address, flags, sources) in
        [(GROUP, "ff05::7", 7, &[][..]), (CHANNEL, "ff3e::8000:7", 4, &[far])]
    {
        let (member, sender) =
            (host.receiver6("eth0", group, sources), peer.sender6("eth0", group));
        expect(&format!(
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
        hears("2001:db8:2::1", far, "2100.... 00000000 6")
    });
    say(
        far,
        "2001:db8:2::1",
        &format!("22000000 02000080 {} 0200 {}", digits("ff05::8"), digits(near)),
    );
    border.wait_for_outside("flows", json!({"group": "ff05::8", "state": "unwanted"}));
    for (group, address) in [("[ff05::8]:5000", "ff05::8"), (CHANNEL, "ff3e::8000:7")] {
        let (member, sender) =
            (peer.receiver6("eth0", group, &[near]), host.sender6("eth0", group));
        say(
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
    wait_until("a Null-Register comes", || hears("2001:db8:2::1", far, "2100.... 40000000 6"));
    link
}

#[test]
fn groups_and_channels_cross_both_ways() {
    sandbox(|net| drop(converse(net)));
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
