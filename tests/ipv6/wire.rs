//! Every message in IPv6, against bytes that were worked out by hand from the RFCs' figures and
//! `docs/protocol.md`. The checksums are pnet's.

use std::net::Ipv6Addr;
use std::time::Duration;

use cbtd::forward::CoreMap;
use cbtd::types::{Channel, Core, Group, RouterId, TreeKey};
use cbtd::wire::bootstrap::{Advertisement, Bootstrap, Candidate, RangeCores};
use cbtd::wire::extension::{Interest, Role, Subscription, TreeList};
use cbtd::wire::igmp::{self, Query, Record, RecordType, Version};
use cbtd::wire::introduction::Introduction;
use cbtd::wire::ip::{CBT, IGMP, Packet};
use cbtd::wire::link_state::{Fact, Update};
use cbtd::wire::pulse::Pulse;
use cbtd::wire::reach::{ForwardedMessage, Obstacle, Receipt, Verdict};
use cbtd::wire::{Malformed, cbt};
use pnet::packet::ip::IpNextHeaderProtocol;

const NEAR: &str = "fe800000 00000000 00000000 00000001";
const ALL: &str = "ff020000 00000000 00000000 00000114";
const GROUP: &str = "ff050000 00000000 00000000 00010007";
const CORE: &str = "20010db8 00000000 00000000 0000000c";
const HOST: &str = "20010db8 00000000 00000000 0000000a";
const ANY: &str = "00000000 00000000 00000000 00000000";

pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

fn address(text: &str) -> Ipv6Addr {
    <[u8; 16]>::try_from(hex(text)).unwrap().into()
}

fn group() -> Group<Ipv6Addr> {
    Group::new(address(GROUP)).unwrap()
}

/// The whole packet around `message`, whose checksum is left at zero.
fn on_the_wire(next_header: u8, message: &str) -> Vec<u8> {
    let mut message = hex(message);
    let sum = pnet::util::ipv6_checksum(
        &message,
        1,
        &[],
        &address(NEAR),
        &address(ALL),
        IpNextHeaderProtocol(next_header),
    );
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    let (first, options) =
        if next_header == 58 { (0, hex("3a00 05020000 0100")) } else { (7, Vec::new()) };
    let length = options.len() + message.len();
    [hex(&format!("6c000000 {length:04x} {first:02x}01 {NEAR} {ALL}")), options, message].concat()
}

fn around(protocol: u8, payload: &[u8]) -> Vec<u8> {
    Packet {
        source: address(NEAR),
        destination: cbt::ALL_CBT_ROUTERS.v6,
        protocol,
        ttl: 1,
        payload,
    }
    .encode()
}

/// One of each CBT message, with its bytes.
fn cbt_messages() -> Vec<(cbt::Message<Ipv6Addr>, String)> {
    use cbt::Message as M;
    let [near, core, host] = [NEAR, CORE, HOST].map(address);
    let (tree, wildcard) = (TreeKey::Group(group()), TreeKey::Wildcard(Core(core)));
    let channel = TreeKey::Channel(Channel { source: host, group: group() });
    let join = |tree, target| M::Join(cbt::Join { tree, target, originator: near });
    let (range, site) =
        ("ff05::/16".parse().unwrap(), "02000010 ff050000 00000000 00000000 00000000");
    let candidate = Candidate { core: Core(core), holdtime: 150, priority: 192 };
    let ranges = vec![RangeCores { groups: range, total: 1, cores: vec![candidate] }];
    let (router, subnet) = (RouterId(0x0102_0304), "2001:db8::/64".parse().unwrap());
    let introduction = Introduction {
        asks: true,
        pace: [Duration::from_secs(1); 9],
        addresses: vec![near, host],
        subnets: vec![subnet],
        sought: vec![core.into()],
        ..Introduction::default()
    };
    let pulse = Pulse {
        router,
        link: 2,
        serial: 5,
        introduction: Some(introduction.into()),
        ..Pulse::default()
    };
    let facts = vec![Fact::CandidateAddress(core), Fact::Unreachable(host, Obstacle::Loop)];
    let inquiry = format!("2f10 0000 16000000 {HOST}");
    let relay = ForwardedMessage {
        hops_left: 64,
        nonce: 9,
        source: host,
        destination: core,
        payload: hex(&inquiry),
    };
    vec![
        (M::Hello { preference: 7 }, "2010 0000 07000000".into()),
        (join(tree, core), format!("2110 0000 {GROUP} {CORE} {NEAR} 00000000")),
        (join(wildcard, core), format!("2110 0000 {ANY} {CORE} {NEAR} 00000000")),
        (M::Ack { tree, originator: near }, format!("2210 0000 {GROUP} {NEAR} 00000000")),
        (M::Quit { tree: wildcard, child: near }, format!("2310 0000 {CORE} {NEAR}")),
        (M::EchoRequest { child: near }, format!("2410 0000 {NEAR}")),
        (
            M::EchoReply { parent: near, trees: vec![tree, wildcard] },
            format!("2510 0000 {NEAR} {GROUP} {CORE}"),
        ),
        (M::Flush(vec![tree]), format!("2610 0000 {GROUP}")),
        (M::FlushAll, format!("2610 0000 {ANY}")),
        (
            M::Bootstrap(
                Bootstrap { tag: 0x1234, hash_mask_length: 126, priority: 64, bsr: host, ranges }
                    .into(),
            ),
            format!("2710 0000 1234 7e 40 0200 {HOST} {site} 01010000 0200 {CORE} 0096 c000"),
        ),
        (
            M::Advertisement(Advertisement { candidate, ranges: vec![range] }.into()),
            format!("2810 0000 01 c0 0096 0200 {CORE} {site}"),
        ),
        (join(channel, host), format!("2f10 0000 01000000 {GROUP} {HOST} {HOST} {NEAR}")),
        (
            M::Ack { tree: channel, originator: near },
            format!("2f10 0000 02000000 {GROUP} {HOST} {NEAR}"),
        ),
        (
            M::Quit { tree: channel, child: near },
            format!("2f10 0000 03000000 {GROUP} {HOST} {NEAR}"),
        ),
        (
            M::EchoReply { parent: near, trees: vec![channel] },
            format!("2f10 0000 05000000 {NEAR} {GROUP} {HOST}"),
        ),
        (M::Flush(vec![channel]), format!("2f10 0000 06000000 {GROUP} {HOST}")),
        (
            M::Subscribe(Subscription { holdtime: 150, ranges: vec![range] }.into()),
            format!("2f10 0000 1000 0096 {site}"),
        ),
        (
            M::Interest(
                Interest { first: Group::FIRST, last: Group::LAST, groups: vec![group()] }.into(),
            ),
            format!("2f10 0000 11000000 ff{} {} {GROUP}", "00".repeat(15), "ff".repeat(16)),
        ),
        (
            M::Pulse(pulse.into()),
            format!(
                "2f10 0000 18 200000 01020304 0002 0005 00000000 00000000 01 00 0200010100 00 {ANY} {} {NEAR} {HOST} 20010db8{} 40 {CORE} 80",
                "000003e8".repeat(9),
                "00".repeat(12)
            ),
        ),
        (
            M::Update(Update { router, serial: 5, part: 0, parts: 1, facts }.into()),
            format!("2f10 0000 1c 000102 01020304 00000005 07 {CORE} 0b {HOST} 02"),
        ),
        (
            M::TreeList(TreeList { role: Role::Child, trees: vec![(tree, core)] }.into()),
            format!("2f10 0000 1e 000000 00 {GROUP} {CORE}"),
        ),
        (
            M::Forwarded(relay.into()),
            format!("2f10 0000 15 400000 00000009 {HOST} {CORE} {inquiry}"),
        ),
        (M::Inquiry { sender: host }, inquiry),
        (
            M::Receipt(Receipt { verdict: Verdict::Missing, nonce: 9, reporter: core }),
            format!("2f10 0000 17 010000 00000009 {CORE}"),
        ),
    ]
}

/// Those messages as packets.
pub fn cbt_packets() -> Vec<Vec<u8>> {
    cbt_messages().iter().map(|(_, bytes)| on_the_wire(7, bytes)).collect()
}

#[test]
fn each_cbt_message_has_its_bytes_and_a_checksum_that_covers_the_addresses() {
    for ((message, _), mut bytes) in cbt_messages().into_iter().zip(cbt_packets()) {
        assert_eq!(around(CBT, &message.encode()), bytes, "{message:?}");
        let payload = Packet::<Ipv6Addr>::parse(&bytes).unwrap().payload;
        assert_eq!(<cbt::Message>::parse(payload), Err(Malformed::BadVersion));
        assert_eq!(cbt::Message::parse(payload), Ok(message));
        bytes[23] ^= 1;
        assert_eq!(Packet::<Ipv6Addr>::parse(&bytes), Err(Malformed::BadChecksum));
    }
}

#[test]
fn each_mld_message_has_its_bytes() {
    use igmp::Message as M;
    let older = Query {
        version: Version::V2,
        group: None,
        max_response: Duration::from_secs(40),
        suppress: false,
        robustness: 0,
        interval: Duration::ZERO,
        sources: Vec::new(),
    };
    // 40,000 is (0x1000 + 0x388) << 3, so its code is 0x8388.
    let newer = Query {
        version: Version::V3,
        group: Some(group()),
        suppress: true,
        robustness: 2,
        interval: Duration::from_secs(125),
        sources: vec![address(HOST)],
        ..older
    };
    let record = Record { kind: RecordType::Allow, group: group(), sources: vec![address(HOST)] };
    for (message, bytes) in [
        (M::Query(older), format!("8200 0000 9c40 0000 {ANY}")),
        (M::Query(newer), format!("8200 0000 8388 0000 {GROUP} 0a7d 0001 {HOST}")),
        (M::V2Report(group()), format!("8300 0000 00000000 {GROUP}")),
        (M::Leave(group()), format!("8400 0000 00000000 {GROUP}")),
        (M::V3Report(vec![record]), format!("8f00 0000 0000 0001 0500 0001 {GROUP} {HOST}")),
        (
            M::RouterAdvertisement { interval: 20, query_interval: 125, robustness: 2 },
            "9714 0000 007d 0002".into(),
        ),
        (M::RouterTermination, "9900 0000 00000000".into()),
    ] {
        let bytes = on_the_wire(58, &bytes);
        assert_eq!(around(IGMP, &message.encode()), bytes, "{message:?}");
        assert_eq!(M::parse(Packet::<Ipv6Addr>::parse(&bytes).unwrap().payload), Ok(message));
    }
}

#[test]
fn mld_needs_a_link_local_source_one_hop_and_router_alert() {
    let report = hex(&format!("8300 0000 00000000 {GROUP}"));
    let good = around(IGMP, &report);
    let with = |at: usize, value| [&good[..at], &[value], &good[at + 1..]].concat();
    let global = Packet {
        source: address(HOST),
        destination: address(GROUP),
        protocol: IGMP,
        ttl: 1,
        payload: &report,
    }
    .encode();
    for (bytes, fault) in [
        (with(7, 2), Malformed::NoRouterAlert),
        (with(42, 1), Malformed::NoRouterAlert),
        (global, Malformed::BadAddress),
        (with(41, 9), Malformed::Truncated),
    ] {
        assert_eq!(Packet::<Ipv6Addr>::parse(&bytes), Err(fault));
    }
}

#[test]
fn the_longest_messages_fit_the_least_mtu() {
    type V6 = Ipv6Addr;
    let one = address(HOST);
    let trees = vec![(TreeKey::Group(group()), one); TreeList::<V6>::capacity(1280)];
    let lists =
        [TreeKey::Group(group()), TreeKey::Channel(Channel { source: one, group: group() })].map(
            |tree| cbt::Message::EchoReply {
                parent: one,
                trees: vec![tree; cbt::list_capacity(tree, 1280)],
            },
        );
    for message in
        [cbt::Message::TreeList(TreeList { role: Role::Child, trees }.into())].iter().chain(&lists)
    {
        assert!((1100..=1280).contains(&around(CBT, &message.encode()).len()), "{message:?}");
    }
}

#[test]
fn the_hash_takes_the_xor_of_an_addresses_words() {
    // ff05::1:7 under a mask of 126 bits gives 0xff040004, and 2001:db8::c gives 0x20010db4.
    let step = |value: u64| (1_103_515_245 * value + 12_345) % (1 << 32);
    let map = CoreMap::default().with_learned(Vec::new(), 126);
    assert_eq!(
        u64::from(map.hash(group(), Core(address(CORE)))),
        step(step(0xff04_0004) ^ 0x2001_0db4) % (1 << 31)
    );
}
