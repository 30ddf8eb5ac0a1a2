//! Bytes worked out from the figures of RFC 7761 §4.9.

use super::*;
use crate::wire::hex;

fn ip<A: Family>(text: &str) -> A {
    text.parse().ok().unwrap()
}

fn channel_of<A: Family>(source: &str, group: &str) -> Channel<A> {
    Channel { source: ip(source), group: Group::new(ip(group)).unwrap() }
}

/// Checks both directions. `figure` has a checksum of zero.
fn assert_layout<A: Family>(message: Message<A>, figure: &str) {
    let mut bytes = message.encode();
    assert_eq!(Message::parse(&bytes), Ok(message));
    bytes[2..4].fill(0);
    assert_eq!(bytes, hex(figure));
}

const SOURCE: &str = "20010db8 00000000 00000000 00000001";
const GROUP: &str = "ff050000 00000000 00000000 00000007";

#[test]
fn a_hello_matches_its_figure() {
    let hello = Hello {
        holdtime: Some(105),
        prune_delay: Some([500, 2500]),
        priority: Some(0),
        generation: Some(0x0102_0304),
        addresses: vec!["2001:db8::1".parse().unwrap()],
        border: None,
    };
    let figure = format!(
        "20000000 00010002 0069 00020004 01f409c4 00130004 00000000 00140004 01020304 00180012 0200 {SOURCE}"
    );
    assert_layout::<Ipv6Addr>(Message::Hello(hello), &figure);
}

#[test]
fn a_borders_option_is_told_from_another_makers_of_the_same_type() {
    let prefixes = vec!["10.0.0.0/16".parse().unwrap()];
    let border = Some(BorderOption { interval: 750, is_proxy: true, prefixes });
    let figure = "20000000 fea5000f 63627464 02ee0001 0100 0a000000 10";
    assert_layout::<Ipv4Addr>(Message::Hello(Hello { border, ..Hello::default() }), figure);
    let foreign = Message::<Ipv6Addr>::parse(&hex("20000000 fea50002 0102"));
    assert_eq!(foreign, Ok(Message::Hello(Hello::default())));
}

#[test]
fn a_bootstrap_messages_flags_match_their_figure() {
    let figure =
        "24000000 00011e00 01000a630009 0100010e efc00000 00000000 01008010 efc10000 00000000";
    let message = Message::<Ipv4Addr>::parse(&checksummed::<Ipv4Addr>(hex(figure))).unwrap();
    let bidirectional = ["239.193.0.0/16".parse().unwrap()].into();
    let expected = RangeFlags { is_scoped: true, bidirectional };
    assert!(matches!(&message, Message::Bootstrap { flags, .. } if *flags == expected));
    assert_layout(message, figure);
    let no_scope_id = format!("24000000 00017e00 0200 {SOURCE} 0200010c {GROUP} 00000000");
    assert_eq!(Message::<Ipv6Addr>::parse(&hex(&no_scope_id)), Err(Malformed::BadField));
}

#[test]
fn joins_and_prunes_match_their_figure() {
    let Channel { source, group } = channel_of::<Ipv6Addr>("2001:db8::1", "ff05::7");
    let set = GroupSet {
        range: group.address().into(),
        joins: vec![Root::Shared(source), Root::Source(source)],
        prunes: vec![Root::SourceOnShared(source)],
    };
    let message = JoinPrune { upstream: source, holdtime: 210, groups: vec![set] };
    let (empty, group, root) = JoinPrune::<Ipv6Addr>::SIZES;
    assert_eq!(Message::JoinPrune(message.clone()).encode().len(), empty + group + 3 * root);
    let figure = format!(
        "23000000 0200 {SOURCE} 000100d2 02000080 {GROUP} 00020001 02000780 {SOURCE} 02000480 {SOURCE} 02000580 {SOURCE}"
    );
    assert_layout(Message::JoinPrune(message), &figure);
}

#[test]
fn asserts_and_register_stops_match_their_figures() {
    let channel = channel_of::<Ipv4Addr>("10.0.0.1", "239.1.1.1");
    let ends = "01000020 ef010101 0100 0a000001";
    assert_layout(Message::RegisterStop(channel), &format!("22000000 {ends}"));
    assert_layout(
        Message::Assert(channel, Metric::CANCEL),
        &format!("25000000 {ends} ffffffff ffffffff"),
    );
    let metric = Metric { is_shared: false, preference: 110, cost: 20 };
    let figure = format!("25000000 02000080 {GROUP} 0200 {SOURCE} 0000006e 00000014");
    assert_layout::<Ipv6Addr>(
        Message::Assert(channel_of("2001:db8::1", "ff05::7"), metric),
        &figure,
    );
}

#[test]
fn a_registers_checksum_covers_its_header_alone() {
    let v4 = register::<Ipv4Addr>(ip("10.0.0.1"), ip("10.0.0.2"), &[7; 30]).unwrap();
    assert_eq!(v4[20..28], hex("2100deff 00000000"));
    // 2001+0db8+1 and 2001+0db8+2, length 8, next header 103 and 2100 add up to 7ce4.
    let v6 = register::<Ipv6Addr>(ip("2001:db8::1"), ip("2001:db8::2"), &[7; 50]).unwrap();
    assert_eq!(v6[40..48], hex("2100831b 00000000"));
    assert!(Packet::<Ipv6Addr>::parse(&v6).is_ok());
    assert_eq!(register::<Ipv4Addr>(ip("10.0.0.1"), ip("10.0.0.2"), &[7; 65_508]), None);
}

#[test]
fn faults_are_named() {
    let parse = |text| Message::<Ipv4Addr>::parse(&checksummed::<Ipv4Addr>(hex(text)));
    assert_eq!(parse("10000000"), Err(Malformed::BadVersion));
    assert_eq!(parse("26000000"), Err(Malformed::UnknownType));
    assert_eq!(parse("20000000 00010004 0069"), Err(Malformed::Truncated));
    let wild_without_rpt =
        "23000000 01000a000001 000100d2 01000020ef010101 00010000 010006200a000002";
    assert_eq!(parse(wild_without_rpt), Err(Malformed::BadField));
    assert_eq!(Message::<Ipv4Addr>::parse(&hex("20000000")), Err(Malformed::BadChecksum));
}
