//! Every parser of control packets: no panic, and what parses survives being encoded.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use cbtd::diagnose::overview::Overview;
use cbtd::forward::flows::{Fate, FlowKey, Flows, Part, Passage};
use cbtd::protocol::msnip::{Application, Host, HostTimers};
use cbtd::types::{Family, Time};
use cbtd::wire::ip::{CBT, HEADER, IGMP, PIM, Packet};
use cbtd::wire::{cbt, checksum, dvmrp, igmp, mtrace, pim};

use super::Choices;
use super::messages::lift;

/// Takes the input as a message, as an IP packet, and as the choices for a message.
pub fn check(input: &[u8]) -> usize {
    let mut message = input.to_vec();
    if message.len() >= 4 {
        checksum::fill(&mut message, 2);
    }
    let mut packet = input.to_vec();
    if packet.len() >= HEADER {
        let header = usize::from(packet[0] & 15) * 4;
        checksum::fill(&mut packet[..header.clamp(HEADER, input.len())], 10);
    }
    check_flow(input);
    Overview::decode(input);
    check_packet::<Ipv4Addr>(&packet);
    check_packet::<Ipv6Addr>(input);
    check_family::<Ipv4Addr>(input, &message) + check_family::<Ipv6Addr>(input, &message)
}

/// Takes the input as datagrams of RTP and of MPEG-TS, with the pauses between them.
fn check_flow(input: &[u8]) {
    let (mut flows, mut now, mut input) = (Flows::default(), Time::ZERO, Choices(input));
    let key = FlowKey { group: [239, 1, 1, 1].into(), port: Some(1), source: [10, 0, 0, 1].into() };
    flows.set_limit(1);
    while !input.is_empty() {
        let rtp = vec![
            0x80,
            input.pick(&[33, 96]),
            input.pick(&[0, 0, 0, 99, 255]),
            input.byte() % 8,
            input.byte(),
            0,
            0,
            0,
            0,
            0,
            0,
            1,
        ];
        let mut mpegts =
            [&[0x47, 0, input.byte() % 2, input.byte()][..], &[0x47; 184]].concat().repeat(8);
        mpegts.truncate(input.pick(&[1316, 1472, 1, 190, 0]));
        now = now + Duration::from_millis(input.pick(&[0, 1, 600, 20_000]));
        let flow = flows
            .enter(now, key, Passage { arrival: None, fate: Fate::Forwarded, joins: 0 })
            .unwrap();
        flow.inspect(input.pick(&[1, 2]), if input.flag() { &rtp } else { &mpegts }, Part::WHOLE);
        let losses = flows.read(now, None).next().unwrap().losses.unwrap_or_default();
        assert!(
            losses.settled <= losses.recent && losses.percent(losses.settled) <= 100.0,
            "{losses:?}"
        );
    }
}

fn check_family<A: Family>(input: &[u8], message: &[u8]) -> usize {
    let built = [false, true].map(|is_cbt| Choices(input).message::<A>(is_cbt));
    let own = A::made_up(1);
    let outside = [Some(Choices(input).pim(own)), (!A::IS_V6).then(|| Choices(input).dvmrp(own))];
    built
        .iter()
        .chain(outside.iter().flatten())
        .map(Vec::as_slice)
        .chain([message])
        .map(check_message::<A>)
        .sum()
}

fn check_packet<A: Family>(bytes: &[u8]) {
    if let Ok(packet) = Packet::<A>::parse(bytes) {
        let bytes = packet.encode();
        let again = Packet::<A>::parse(&bytes);
        // IPv6 may write another checksum that adds up too, and gives only MLD its Router Alert.
        assert!(if A::IS_V6 {
            again.map_or(packet.protocol == IGMP, |again| again.encode() == bytes)
        } else {
            again == Ok(packet)
        });
    }
    if let Some(decoded) = cbtd::decode::decode(bytes) {
        assert!(!decoded.to_string().contains(char::is_control));
    }
}

fn check_message<A: Family>(payload: &[u8]) -> usize {
    for protocol in [CBT, IGMP, PIM] {
        let (source, destination) = (A::made_up(1), cbt::ALL_CBT_ROUTERS.get());
        check_packet::<A>(&Packet { source, destination, protocol, ttl: 1, payload }.encode());
    }
    let cbt = cbt::Message::<A>::parse(payload).inspect(|message| {
        assert_eq!(cbt::Message::parse(&message.encode()).as_ref(), Ok(message));
    });
    let igmp = igmp::Message::<A>::parse(payload).inspect(|message| {
        assert_eq!(igmp::Message::parse(&message.encode()).as_ref(), Ok(message));
        let mut host = Host::new(Time::ZERO, HostTimers::default(), 1);
        host.register(Application(1), Choices(&[]).group());
        host.handle_message(Time::ZERO, lift([10, 0, 0, 1]), message);
        host.handle_timeout(Time::ZERO + Duration::from_secs(100));
    });
    if let Ok(message) = pim::Message::<A>::parse(payload) {
        // A Register's data is not kept, so what is written is always a Null-Register.
        let is_data = matches!(message, pim::Message::Register { is_null: false, .. });
        assert!(is_data || pim::Message::parse(&message.encode()) == Ok(message));
    }
    if let Ok(message) = <dvmrp::Message>::parse(payload) {
        assert_eq!(dvmrp::Message::parse(&message.encode()), Ok(message));
    }
    if let Ok(trace) = <mtrace::Trace>::parse(payload) {
        assert_eq!(mtrace::Trace::parse(&trace.encode()), Ok(trace));
    }
    usize::from(cbt.is_ok()) + usize::from(igmp.is_ok())
}
